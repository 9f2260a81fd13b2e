"""Masks and declared no-data values are honoured at every door."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import onlinekrig as ok
from onlinekrig import client_payloads
from onlinekrig.field.no_data import without_no_data
from onlinekrig.sklearn import KrigingRegressor

POINTS = np.random.default_rng(0).integers(0, 200, (12, 2)) / 2
VALUES = POINTS.sum(axis=1)
GAP = np.arange(12) == 3
FILE_NUMBERS = itertools.count()  # a file that is still open cannot be made again


def new_model():
    return ok.Model(["x", "y"], "v", covariance=ok.Exponential(100, 50), noise=0.01)


def coded(values):
    return np.where(GAP, -9999, values)


def masked(values, _):
    return np.ma.masked_equal(coded(values), -9999)


def packed(values, _):
    attributes = {"_FillValue": -9999, "scale_factor": 0.5, "add_offset": 10}
    return xr.DataArray(coded((values - 10) * 2).astype("i2"), dims="row", attrs=attributes)


def single_precision(values, _):
    return xr.DataArray(np.where(GAP, -999.9, values).astype("f4"), dims="row", attrs={"missing_value": [-1, -999.9]})


def netcdf(values, folder):
    netcdf4 = pytest.importorskip("netCDF4")
    file = netcdf4.Dataset(folder / f"{next(FILE_NUMBERS)}.nc", "w", diskless=True)
    file.createDimension("row", 12)
    variable = file.createVariable("v", "i2", "row", fill_value=-9999)
    variable.scale_factor = 0.5
    variable[:] = np.ma.masked_array(values, GAP)
    variable.set_auto_maskandscale(False)
    return variable


KINDS = [masked, packed, single_precision, netcdf]


def assert_holds_all_but_the_gap(model):
    expected = new_model()
    expected.observe(POINTS[~GAP], VALUES[~GAP])
    assert len(model) == 11
    assert model.predict(POINTS).mean == pytest.approx(expected.predict(POINTS).mean)


@pytest.mark.parametrize(
    "kind",
    [*KINDS, lambda values, _: list(masked(values, _)), lambda values, _: pd.Series(values, dtype="Float64").mask(GAP)],
)
def test_a_gap_in_a_response_is_not_observed(kind, tmp_path):
    model = new_model()
    model.observe(POINTS, kind(VALUES, tmp_path))
    assert_holds_all_but_the_gap(model)
    model = new_model()
    model.correct(model.observe(POINTS, VALUES + 1).ids, kind(VALUES, tmp_path))
    assert_holds_all_but_the_gap(model)


@pytest.mark.parametrize("kind", KINDS)
def test_a_gap_in_a_factor_is_skipped_and_predicted_as_empty(kind, tmp_path):
    model, table = new_model(), {"x": kind(POINTS[:, 0], tmp_path), "y": POINTS[:, 1]}
    assert model.observe(table, VALUES).ids[3] == -1
    assert_holds_all_but_the_gap(model)
    assert np.array_equal(model.predict(table).status == ok.Status.EMPTY, GAP)
    assert np.array_equal(np.isnan(model.predict_mean(table)), GAP)
    assert np.array_equal(np.isnan(model.simulate(table, seed=0)[0]), GAP)


def test_masked_points_and_an_undecoded_dataset():
    points = np.ma.masked_equal(np.column_stack([coded(POINTS[:, 0]), POINTS[:, 1]]), -9999)
    dataset = xr.Dataset({"x": packed(POINTS[:, 0], None), "y": ("row", POINTS[:, 1]), "v": ("row", VALUES)})
    for given, y in [(points, VALUES), (dataset, None), (xr.decode_cf(dataset), None)]:
        model = new_model()
        model.observe(given, y)
        assert_holds_all_but_the_gap(model)
        assert np.array_equal(np.isnan(model.predict(given).mean), GAP)


def test_a_nan_that_nothing_declares_is_still_refused():
    with pytest.raises(ok.InputError, match="row 3: x is nan"):
        new_model().observe({"x": np.where(GAP, np.nan, POINTS[:, 0]), "y": masked(POINTS[:, 1], None)}, VALUES)


@pytest.mark.parametrize("kind", KINDS)
def test_a_gap_in_the_noise_leaves_the_models_own(kind, tmp_path):
    model, expected = new_model(), new_model()
    model.observe(POINTS, VALUES, noise=kind(np.full(12, 20.0), tmp_path))
    expected.observe(POINTS, VALUES, noise=np.where(GAP, 0.01, 20.0))
    assert model.predict(POINTS).std == pytest.approx(expected.predict(POINTS).std)


@pytest.mark.parametrize("kind", KINDS)
def test_the_regressor_and_the_client_honour_gaps(kind, tmp_path):
    values = kind(VALUES, tmp_path)
    regressor = KrigingRegressor(ok.Exponential(100, 50), noise=0.01).fit(POINTS, values)
    assert_holds_all_but_the_gap(regressor.model_)
    assert regressor.score(POINTS, values) > 0.999
    points = np.ma.masked_array(POINTS, np.outer(GAP, [True, False]))
    assert np.array_equal(np.isnan(regressor.predict(points)), GAP)
    assert_holds_all_but_the_gap(regressor.fit(points, VALUES).model_)

    for columns in ({"v": values}, client_payloads.response_columns(values, 12, ["v"])):
        sent = client_payloads.to_json(client_payloads.as_records(columns)).decode()
        assert (
            sent
            == "[" + ",".join('{"v":null}' if gap else f'{{"v":{v}}}' for v, gap in zip(VALUES, GAP, strict=True)) + "]"
        )


def test_masked_times_and_texts_keep_their_type():
    days = without_no_data(np.ma.masked_array(np.array(["2024-01-01", "2024-01-02"], "M8[D]"), [False, True]))
    assert days.astype(str).tolist() == ["2024-01-01", "NaT"]
    assert without_no_data(np.ma.masked_array(["clay", "x"], [False, True])).tolist() == ["clay", None]


def test_a_raster_is_observed_without_its_no_data(tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    cells = np.arange(16.0).reshape(4, 4)
    cells[0] = -9999
    raster = xr.DataArray(cells, {"y": np.arange(4.0), "x": np.arange(4.0)}, ["y", "x"])
    raster.rio.write_crs(25832).rio.write_nodata(-9999).rio.to_raster(tmp_path / "h.tif")
    model = new_model()
    with rioxarray.open_rasterio(tmp_path / "h.tif") as opened:
        model.observe(opened.squeeze())
    assert len(model) == 12
