"""pandas, polars and xarray give what plain arrays give."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import onlinekrig as ok

# Across the night when Berlin's clocks show 02:00 to 03:00 twice.
UTC = np.datetime64("2025-10-25T23:00", "us") + np.arange(8) * np.timedelta64(30, "m")
SOIL = ["clay", "sand", "sand", "clay", "peat", "clay", "sand", "peat"]
Z = [1, 4, None, 2, 7, 3, 5, 6]


def new_model(factors, responses="z", scale=0.7, **more):
    return ok.Model(factors, responses, covariance=ok.Exponential(variance=1, scale=scale), noise=0.1, **more)


def pandas_frame(time=UTC, soil=SOIL):
    zoned = pd.DatetimeIndex(time, tz="UTC").tz_convert("Europe/Berlin")
    return pd.DataFrame({"time": zoned, "soil": pd.Categorical(soil), "z": pd.array(Z, "Int64")})


def polars_frame(time=UTC, soil=SOIL):
    zoned = pl.Series(time).dt.replace_time_zone("UTC").dt.convert_time_zone("Europe/Berlin")
    return pl.DataFrame({"time": zoned, "soil": pl.Series(soil).cast(pl.String).cast(pl.Categorical), "z": Z})


def indexed_frame(**columns):
    return pandas_frame(**columns).set_index("time")


frames = pytest.mark.parametrize("frame", [pandas_frame, polars_frame, indexed_frame])


@frames
@pytest.mark.parametrize("soil", [SOIL, [1, 2, 2, 1, 30, 1, 2, 30]], ids=["words", "numbers"])
def test_zones_categoricals_and_nulls(frame, soil):
    plain, framed = (new_model(["time", "soil"], scale=[3600, 1], timezone=zone) for zone in (None, "Asia/Tokyo"))
    columns = {"time": UTC, "soil": SOIL, "z": np.array(Z, float)}
    plain.observe(columns)
    assert framed.observe(frame(soil=soil)).skipped == 1
    np.testing.assert_allclose(framed.predict(frame(soil=soil)).mean, plain.predict(columns).mean)
    np.testing.assert_allclose(
        framed.predict({"time": "2025-10-26T01:10Z", "soil": soil[0]}).mean,
        plain.predict({"time": "2025-10-26T01:10Z", "soil": "clay"}).mean,
    )


@frames
@pytest.mark.parametrize("row", [0, 3])
def test_a_null_factor_is_refused_by_row(frame, row):
    model, gap = new_model(["time", "soil"]), np.arange(8) == row
    with pytest.raises(ok.InputError, match=f"row {row}: time = 'NaT'"):
        model.observe(frame(time=np.where(gap, np.datetime64("NaT", "us"), UTC)))
    soil = np.where(gap, None, SOIL).tolist()
    for table in (frame(soil=soil), pl.DataFrame({"time": UTC, "soil": soil, "z": Z})):
        with pytest.raises(ok.InputError, match=f"row {row}: soil is missing"):
            model.observe(table)
    assert len(model) == 0


def test_results_line_up_with_their_frames():
    model, indexed, polar = new_model(["time", "soil"], scale=[3600, 1]), indexed_frame(), polars_frame()
    assert model.observe(polar).to_frame(polar)["id"].to_list() == [0, 1, -1, 2, 3, 4, 5, 6]
    prediction = model.predict(indexed)
    np.testing.assert_array_equal(indexed.join(prediction.to_frame(indexed))["std"], prediction.std)
    np.testing.assert_array_equal(polar.hstack(prediction.to_frame(polar))["mean"], prediction.mean)
    assert list(prediction.to_frame()) == ["mean", "std", "status"]
    assert prediction.to_xarray().sizes == {"point": 8}
    with pytest.raises(ok.InputError, match="like has 3 rows"):
        prediction.to_frame(polar[:3])
    with pytest.raises(ok.InputError, match="collect"):
        model.observe(polar.lazy())


@settings(max_examples=15)
@given(st.permutations(["x", "y", "run"]), st.integers(0, 99), st.sampled_from(["array", "dataset", "apart"]))
def test_gridded_readings_equal_their_rows(order, seed, form):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((3, 3, 2)) < 0.3, np.nan, rng.normal(size=(3, 3, 2)))
    z = xr.DataArray(values, {"x": rng.random(3), "y": rng.random(3)}, ["x", "y", "run"], "z").transpose(*order)
    noise = xr.DataArray([0.1, 0.2, 0.7], {"y": z.y}, "y")
    dataset = xr.Dataset({"unrelated": ("other", [1, 2]), "z": z})
    rows = xr.Dataset({"z": z, "noise": noise}).to_dataframe(order).reset_index()
    gridded, plain = new_model(["x", "y"]), new_model(["x", "y"])
    arguments = {"array": [z.rename(None)], "dataset": [dataset], "apart": [dataset.transpose(), z]}[form]
    seen = gridded.observe(*arguments, noise=noise)
    expected = plain.observe(rows[["x", "y"]].to_numpy(), rows["z"].to_numpy(), noise=rows["noise"].to_numpy())
    np.testing.assert_array_equal(seen.ids, expected.ids)
    np.testing.assert_allclose(seen.forecast, expected.forecast)
    mapped = gridded.predict(dataset).to_xarray()
    assert mapped["mean"].dims == tuple(dim for dim in order if dim != "run")
    x, y = z.x.item(2), z.y.item(0)
    assert mapped["mean"].sel(x=x, y=y) == pytest.approx(plain.predict([[x, y]]).mean[0])


def test_stations_over_time_with_two_responses(rng):
    stations = xr.Dataset(
        {"a": (("time", "station"), rng.random((4, 3))), "b": (("station", "time"), rng.random((3, 4)))},
        {"time": UTC[:4], "station": ["p", "q", "r"], "x": ("station", [0.0, 0.4, 1.0])},
    )
    covariance = ok.Coregional(ok.Exponential(variance=1, scale=[1, 3600]), [[1, 0.5], [0.5, 1]])
    model = ok.Model(["x", "time"], ["a", "b"], covariance=covariance, noise=0)
    model.observe(stations)
    mean = model.predict(stations).to_xarray()["mean"]
    for name in "ab":
        xr.testing.assert_allclose(mean.sel(response=name, drop=True), stations[name].transpose("time", "station"))


def test_an_empty_cell_may_lack_its_factors():
    land = xr.Dataset({"z": ("x", [np.nan, 1, 2]), "height": ("x", [np.nan, 5, 6])}, {"x": [0.0, 1, 2]})
    model = new_model(["x", "height"])
    assert model.observe(land).ids.tolist() == [-1, 0, 1]
    with pytest.raises(ok.InputError, match="row 0: height is nan"):
        model.observe(land.assign(z=land.z.fillna(0)))


def test_xarray_that_does_not_fit_is_refused():
    z = xr.DataArray([1.0, 2.0], {"x": [0.0, 1.0]}, "x", "z")
    with pytest.raises(ok.InputError, match="differ along x"):
        new_model(["x"]).observe(z.to_dataset(), z[::-1])
    with pytest.raises(ok.InputError, match="did you mean 'x'"):
        new_model(["X"]).observe(z)
    with pytest.raises(ok.InputError, match="no variable or coordinate named 'zinc'"):
        new_model(["x"], "zinc").observe(z.to_dataset())
    with pytest.raises(ok.InputError, match="no variable or coordinate named 'z'"):
        new_model(["x"]).observe(z.x)
