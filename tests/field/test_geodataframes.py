"""GeoDataFrames and GeoSeries of points are observed and predicted at."""

import numpy as np
import pandas as pd
import pytest

import onlinekrig as ok
from onlinekrig.model import state_of

geopandas = pytest.importorskip("geopandas")

PLAIN = pd.DataFrame({"x": [0.0, 900, 100, 800], "y": [0.0, 50, 700, 950]}, index=list("dcba")).add([180_000, 330_000])
LEAD = [10.0, 20, 40, 30]
SAMPLES = geopandas.GeoDataFrame(
    {"lead": LEAD}, PLAIN.index, geometry=geopandas.points_from_xy(PLAIN.x, PLAIN.y), crs=28992
)


def new_model(factors=("x", "y"), scale=500, **options):
    return ok.Model(factors, "lead", covariance=ok.Exponential(100, scale), noise=0, **options)


def held(model):
    return state_of(model).readings.all().x


@pytest.mark.parametrize("options", [{}, {"crs": 28992}])
def test_points_in_another_crs_are_reprojected(options):
    model = new_model(**options)
    model.observe(SAMPLES[:2])
    model.observe(SAMPLES.geometry[2:].to_crs(4326), SAMPLES.lead[2:][::-1])
    assert held(model) == pytest.approx(PLAIN.values, abs=0.01)
    for at in (SAMPLES, SAMPLES.to_crs(3857).geometry, PLAIN):
        assert model.predict(at).mean == pytest.approx(LEAD, abs=0.01)
    assert model.snapshot().predict_mean(SAMPLES.to_crs(4326)) == pytest.approx(LEAD, abs=0.01)


def test_the_geometry_gives_the_factors_that_run_east_and_north():
    model = new_model(["northing", "easting"])
    model.observe(SAMPLES)
    assert held(model).tolist() == PLAIN[["y", "x"]].values.tolist()
    model = new_model(["a", "b"], lonlat=["b", "a"])
    model.observe(SAMPLES)
    assert held(model) == pytest.approx(SAMPLES.to_crs(4326).get_coordinates().values[:, ::-1])


def test_a_frames_own_coordinates_count_whatever_its_geometry():
    model = new_model()
    model.observe(SAMPLES.join(PLAIN).set_geometry(SAMPLES.buffer(5)).to_crs(4326))
    assert held(model).tolist() == PLAIN.values.tolist()


def test_a_model_without_a_crs_does_not_silently_mix_two():
    model = new_model()
    model.observe(PLAIN, LEAD)
    assert model.predict(SAMPLES).mean == pytest.approx(LEAD)
    for call in (model.predict, model.observe):
        with pytest.warns(ok.KrigingWarning, match="EPSG:4326.*crs="):
            call(SAMPLES.to_crs(4326))


def test_other_geometries_are_refused_by_name():
    model = new_model()
    with pytest.raises(ok.InputError, match="row 0: the geometry is a Polygon"):
        model.observe(SAMPLES.set_geometry(SAMPLES.buffer(5)))
    with pytest.raises(ok.InputError, match="row 1: the geometry is missing"):
        model.observe(SAMPLES.set_geometry(SAMPLES.geometry.mask(SAMPLES.lead == 20)))
    assert state_of(model).setup.crs is None


def test_a_result_keeps_the_geometry():
    model, at = new_model(), SAMPLES.to_crs(4326).rename_geometry("place")
    model.observe(SAMPLES)
    result = model.predict(at).to_frame(at)
    assert result.crs == at.crs
    assert result.geometry.equals(at.geometry)
    assert np.allclose(result["mean"], LEAD, atol=0.01)
