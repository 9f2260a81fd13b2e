"""Means and totals over polygons, against dense solves that share no code with them."""

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import onlinekrig as ok
from onlinekrig.cli import app

RING = shapely.box(0.1, 0.2, 0.7, 0.8) - shapely.box(0.3, 0.4, 0.5, 0.6)
ISLANDS = shapely.box(0, 0, 0.2, 0.2) | shapely.box(0.9, 0.8, 1.3, 1.0)
X = np.random.default_rng(0).random((40, 2))
Z = np.sin(4 * X[:, 0]) + X[:, 1]


def model_of(y=Z, x=X, scale=0.3, nugget=0.0, noise=0.05, **options):
    covariance = ok.Exponential(1.0, scale)
    covariance = covariance + ok.Nugget(nugget) if nugget else covariance
    model = ok.Model(["x", "y"], "z", covariance=covariance, noise=noise, **options)
    model.observe(x, y)
    return model


def nodes_in(shape, step):
    axis = np.arange(step / 2, 1.4, step)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    return nodes[shapely.contains_xy(shape, *nodes.T)]


def dense(nodes, x=X, z=Z, scale=0.3, noise=0.05):
    """Ordinary kriging's means and error covariance."""
    ones = np.ones((len(x), 1))
    system = np.block([[np.exp(-cdist(x, x) / scale) + noise * np.eye(len(x)), ones], [ones.T, 0]])
    right = np.vstack([np.exp(-cdist(x, nodes) / scale), np.ones(len(nodes))])
    weights = np.linalg.solve(system, right)
    return z @ weights[:-1], np.exp(-cdist(nodes, nodes) / scale) - right.T @ weights


@pytest.mark.parametrize("shape", [RING, ISLANDS])
@pytest.mark.parametrize(("scale", "nugget"), [(0.3, 0.0), (0.3, 0.5), (0.03, 0.0)])
def test_it_is_block_kriging(shape, scale, nugget):
    means, covariance = dense(nodes_in(shape, 0.0125), scale=scale, noise=0.05 + nugget)
    found = model_of(scale=scale, nugget=nugget).predict_areas(shape, exceedances=[means.mean()]).iloc[0]
    std = covariance.mean() ** 0.5
    assert found["mean"] == pytest.approx(means.mean(), abs=0.05 * std)
    assert found["std"] == pytest.approx(std, rel=0.02)
    assert found["upper"] - found["lower"] == pytest.approx(3.92 * std, rel=0.02)
    assert found.iloc[-2] == pytest.approx(0.5, abs=0.02)
    assert [found["total"], found["total_std"]] == pytest.approx(
        [found["mean"] * shape.area, found["std"] * shape.area]
    )


def test_a_linear_variogram_is_the_limit_of_a_long_exponential_one():
    model = ok.Model(["x", "y"], "z", covariance=ok.Power(1, 1e-3, 1.0), noise=1e-5)
    model.observe(X, Z)
    _, covariance = dense(nodes_in(RING, 0.0125), scale=1e3, noise=1e-5)
    assert model.predict_areas(RING)["std"][0] == pytest.approx(covariance.mean() ** 0.5, rel=0.02)


def test_a_covariance_far_shorter_than_the_cells_keeps_its_integral():
    found = model_of([0.0], [[5.0, 5.0]], scale=1e-4, drift=None).predict_areas(RING)
    assert found["std"][0] == pytest.approx((2 * np.pi * 1e-8 / RING.area) ** 0.5, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("transform", ["log", 0.5])
def test_under_a_transform_it_is_the_mean_of_the_back_transformed_field(transform):
    y = np.exp(Z)
    model = model_of(y, transform=transform)
    means = model.simulate(nodes_in(RING, 0.025), 8000, seed=1).mean(axis=1)
    if transform == "log":
        centre, covariance = dense(nodes_in(RING, 0.025))
        means = np.exp(np.random.default_rng(1).multivariate_normal(centre, covariance, 8000, method="cholesky")).mean(
            1
        )
    found = model.predict_areas(RING, exceedances=[np.quantile(means, 0.8)])
    assert found["mean"][0] == pytest.approx(means.mean(), rel=0.01)
    assert found["std"][0] == pytest.approx(means.std(), rel=0.04)
    assert [found["lower"][0], found["upper"][0]] == pytest.approx(np.quantile(means, [0.025, 0.975]), rel=0.025)
    assert found.iloc[0, -2] == pytest.approx(0.2, abs=0.025)
    assert found.equals(
        model.predict_areas([ISLANDS, RING], exceedances=[np.quantile(means, 0.8)])[1:].reset_index(drop=True)
    )


def test_a_tiny_polygon_is_a_point_without_its_nugget_and_a_sliver_is_a_line():
    model = model_of(nugget=0.2)
    sliver = shapely.Polygon([(0, 0), (1, 1), (1, 1 + 1e-9), (0, 1e-9)])
    found = model.predict_areas([shapely.box(0.5, 0.5, 0.5 + 1e-9, 0.5 + 1e-9), sliver, None])
    point = model.predict([[0.5, 0.5]])
    means, covariance = dense(np.linspace([0.001, 0.001], [0.999, 0.999], 500), noise=0.25)
    assert found["mean"][:2].tolist() == pytest.approx([point.mean[0], means.mean()], abs=0.005)
    assert found["std"][:2].tolist() == pytest.approx(
        [(point.variance[0] - 0.2) ** 0.5, covariance.mean() ** 0.5], rel=0.02
    )
    assert found["status"].tolist() == [0, 0, ok.Status.EMPTY]


def in_space(points):
    lon, lat = np.radians(points + np.array([9, 60])).T
    return 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def test_on_the_sphere_areas_are_square_metres_and_polygons_are_reprojected():
    model = ok.Model(["lat", "lon"], "z", lonlat=("lon", "lat"), covariance=ok.Exponential(1.0, 50.0), noise=0.05)
    model.observe({"lon": 9 + X[:, 0], "lat": 60 + X[:, 1]}, Z)
    shape = shapely.segmentize(shapely.box(9.1, 60.1, 9.6, 60.9), 0.01)
    fields = geopandas.GeoDataFrame({"Area": ["north"]}, geometry=[shape], crs=4326, index=[7]).to_crs(32632)
    found = model.predict_areas(fields)
    nodes = nodes_in(shapely.box(0.1, 0.1, 0.6, 0.9), 0.02)
    weights = np.cos(np.radians(60 + nodes[:, 1])) / np.cos(np.radians(60 + nodes[:, 1])).sum()
    means, covariance = dense(in_space(nodes), in_space(X), scale=50.0)
    assert found["area"][7] == pytest.approx(
        abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]), rel=1e-5
    )
    assert [found["mean"][7], found["std"][7]] == pytest.approx(
        [weights @ means, (weights @ covariance @ weights) ** 0.5], rel=0.02
    )
    assert found["polygon_Area"][7] == "north"
    assert found.geometry.equals(fields.geometry)


def test_covariates_held_factors_and_several_responses(tmp_path):
    pixels = np.tile(np.arange(0.01, 1, 0.02) ** 2, (50, 1))
    pixels[25, 20] = pixels[2, 45] = -9999  # in the ring's hole, and in the corner
    layout = {"width": 50, "height": 50, "transform": rasterio.Affine(0.02, 0, 0, 0, -0.02, 1), "nodata": -9999}
    with rasterio.open(tmp_path / "w.tif", "w", count=1, dtype="float64", **layout) as raster:
        raster.write(pixels, 1)
    covariance = ok.Exponential(1e-4, 0.3, on=["x", "y"])
    model = ok.Model(["x", "y", "w", "depth"], ["a", "b"], covariance=covariance, noise=1e-6, drift=["1", "w", "depth"])
    w, depth = X[:, 0] ** 2, np.arange(40) % 3
    model.observe(np.column_stack([X, w, depth]), np.column_stack([10 * w + depth, -w]))
    shapes, covariates = [RING, shapely.box(0.5, 0.5, 1, 1)], {"w": tmp_path / "w.tif"}
    with pytest.warns(ok.KrigingWarning, match="feature 1, reach where a covariate's raster has no data"):
        found = model.predict_areas(shapes, hold={"depth": 2}, covariates=covariates)
    average = (nodes_in(RING, 0.005)[:, 0] ** 2).mean()
    assert [found["mean_a"][0], found["mean_b"][0]] == pytest.approx([10 * average + 2, -average], rel=0.002)
    assert found["status_a"].tolist() == [0, ok.Status.EMPTY | ok.Status.MASKED]
    assert np.isnan(found["total_a"][1])
    with pytest.raises(ok.InputError, match="--hold depth=VALUE"):
        model.predict_areas(shapes, covariates=covariates)


def test_it_agrees_with_gstat():
    """The numbers are gstat's for vgm(1, "Exp", 0.3, 0.2), with 5,000 regular points in the triangle."""
    i, j = np.mgrid[:6, :5].reshape(2, -1)
    x = np.column_stack([i / 5 + np.sin(7 * j) / 20, j / 4 + np.cos(5 * i) / 20])
    model = model_of(np.sin(4 * x[:, 0]) + x[:, 1], x, nugget=0.2, noise=0)
    found = model.predict_areas(shapely.Polygon([(0.1, 0.1), (0.9, 0.3), (0.4, 0.8)]))
    assert found["mean"][0] == pytest.approx(1.082126, rel=0.002)
    assert found["std"][0] == pytest.approx(0.0478864**0.5, rel=0.01)


@pytest.mark.long
def test_intervals_cover_the_means_of_simulated_lognormal_fields():
    places = np.vstack([X, nodes_in(RING, 0.025)])
    random = np.random.default_rng(2)
    fields = random.multivariate_normal(
        np.zeros(len(places)), np.exp(-cdist(places, places) / 0.3), 50, method="cholesky"
    )
    covered = 0
    for field in np.exp(fields):
        found = model_of(field[: len(X)], noise=0, transform="log").predict_areas(RING, level=0.8)
        covered += found["lower"][0] < field[len(X) :].mean() < found["upper"][0]
    assert 34 <= covered <= 46  # 40, give or take 2.8


@pytest.mark.long
def test_with_many_readings_the_uncertainty_is_not_understated():
    random = np.random.default_rng(5)
    x = random.uniform([0.05, 0.15], [0.75, 0.85], (2600, 2))
    z = np.sin(4 * x[:, 0]) + random.normal(0, 0.5, len(x))
    means, covariance = dense(nodes_in(RING, 0.01), x, z, noise=0.25)
    best = covariance.mean() ** 0.5
    for neighbors in ("auto", 12):
        found = model_of(z, x, noise=0.25, neighbors=neighbors).predict_areas(RING)
        assert 0.95 * np.hypot(best, found["mean"][0] - means.mean()) < found["std"][0] < 1.3 * best


def test_predict_takes_polygons_and_writes_them_back(tmp_path):
    covariance = ok.Exponential(1.0, 300.0)
    model = ok.Model(["x", "y", "depth"], "zinc", covariance=covariance, noise=0.05, transform="log", crs=28992)
    model.observe(np.column_stack([1000 * X + [180_000, 330_000], np.arange(40) % 3]), np.exp(Z))
    model.save(tmp_path / "soil.krig")
    shapes = geopandas.GeoSeries([RING, ISLANDS], crs=28992).affine_transform([1000, 0, 0, 1000, 180_000, 330_000])
    fields = geopandas.GeoDataFrame({"name": ["ring", None]}, geometry=shapes).to_crs(4326)
    fields.to_file(tmp_path / "fields.geojson")
    command = ["predict", f"{tmp_path}/soil.krig", "--at", f"{tmp_path}/fields.geojson", "--hold", "depth=1"]
    outputs = ["--out", f"{tmp_path}/means.gpkg", "--plot", f"{tmp_path}/field.png"]
    done = CliRunner().invoke(app, [*command, "--exceedance", "3", *outputs])
    assert done.exit_code == 0, done.exception
    assert (tmp_path / "field.png").read_bytes().startswith(b"\x89PNG")
    written = geopandas.read_file(tmp_path / "means.gpkg")
    expected = model.predict_areas(fields, hold={"depth": 1}, exceedances=[3])
    assert written.crs == fields.crs
    for name in ("area", "mean", "total_std", "exceedance_3"):
        assert written[name].tolist() == pytest.approx(expected[name].tolist(), rel=0.02)
    lines = CliRunner().invoke(app, command).stdout.splitlines()
    assert lines[0] == "name,area,mean,std,lower,upper,total,total_std,status"
    assert [line.split(",")[0] for line in lines[1:]] == ["ring", ""]


def test_what_has_no_answer_is_refused():
    with pytest.raises(ok.InputError, match="between 0 and 1, not 95"):
        model_of().predict_areas(RING, level=95)
    with pytest.raises(ok.InputError, match="is an angle"):
        model_of(transform="angle").predict_areas(RING)
    with pytest.raises(ok.InputError, match="polygons are in degrees"):
        model_of(x=X * 1e5).predict_areas(geopandas.GeoSeries([RING], crs=4326))
