import numpy as np
import pytest
import xarray

import onlinekrig as ok

X, Y = np.linspace(0, 1, 6), np.linspace(0, 1, 5)
AXES = {"x": (0, 1, 6), "y": (0, 1, 5)}
SMOOTH = ok.Matern(2.5, 1.0, 0.5, on=["x", "y"])


@pytest.fixture(params=[None, 12], ids=["exact", "local"])
def neighbors(request):
    """Fewer neighbours than rows, so that a grid must also choose the same ones."""
    return request.param


@pytest.fixture
def store(tmp_path):
    return tmp_path / "map.zarr"


def mesh(**axes):
    spread = np.meshgrid(*axes.values(), indexing="ij")
    return {name: values.ravel() for name, values in zip(axes, spread, strict=True)}


def cells(at, **half):
    return ok.Block(*(at | {k: at[k] + side * h for k, h in half.items()} for side in (-1, 1)))


def observed(rng, factors=("x", "y"), responses="a", covariance=SMOOTH, **options):
    x, y, w = rng.random((3, 40))
    model = ok.Model(factors, responses, covariance=covariance, noise=0.01, **options)
    model.observe(
        {"x": x, "y": y, "w": w, "soil": rng.choice(["clay", "sand"], 40)}
        | {"time": np.datetime64("2024-03-01") + (y * 86400).astype("timedelta64[s]")}
        | {"a": np.sin(4 * x) + y + 3 * w, "b": np.where(w < 0.6, x * y, np.nan)}
    )
    return model


def assert_layer(maps, name, expected):
    stored = maps[name], maps["std" if name == "mean" else f"{name}_std"]
    for array, values in zip(stored, (expected.mean, expected.std), strict=True):
        assert np.isfinite(values).all()
        np.testing.assert_allclose(array.values.reshape(values.shape), values, atol=1e-8 * np.abs(values).max())


@pytest.mark.parametrize("covariance", [SMOOTH, ok.Power(5, 1.0, 1.0)], ids=["matern", "spline"])
def test_slopes_and_cell_means_equal_the_functionals(rng, neighbors, covariance, store):
    model, at = observed(rng, covariance=covariance, neighbors=neighbors), mesh(y=Y, x=X)
    layers = ["slope:x", "slope:y,y", "slope:x,y", "cell_mean"]
    grid = ok.Grid({"y": AXES["y"], "x": AXES["x"]})
    maps = ok.predict_grid(model, grid, store, layers=layers, chunks=(3, 4))
    assert_layer(maps, "slope_x", model.predict(ok.Derivative(at, "x")))
    assert_layer(maps, "slope_y_y", model.predict(ok.Derivative(at, "y", 2)))
    assert_layer(maps, "slope_x_y", model.predict(ok.Derivative(at, ["x", "y"])))
    assert_layer(maps, "cell_mean", model.predict(cells(at, x=0.1, y=0.125)))


def test_cells_of_an_uneven_falling_axis_reach_halfway(rng, neighbors, store):
    model = observed(rng, neighbors=neighbors)
    maps = ok.predict_grid(model, ok.Grid({"x": [0.9, 0.5, 0.4], "y": 0.3}), store, layers="cell_mean", chunks=(2,))
    boxes = ok.Block({"x": [0.7, 0.45, 0.35], "y": 0.3}, {"x": [1.1, 0.7, 0.45], "y": 0.3})
    assert_layer(maps, "cell_mean", model.predict(boxes))


def test_several_responses(rng, neighbors, store):
    linked = ok.Coregional(SMOOTH, [[1, 0.8], [0.8, 2]])
    model = observed(rng, responses=["a", "b"], covariance=linked, neighbors=neighbors)
    layers = {"gap": "combination:a=1,b=-1", "twice": "combination:b=1,b=1"}
    layers |= {"dx": "slope:x", "cell": "cell_mean"}
    maps, at = ok.predict_grid(model, ok.Grid(AXES), store, layers=layers), mesh(x=X, y=Y)
    a, b = (ok.Value(at, response=name) for name in "ab")
    assert maps["gap"].dims == ("x", "y") and maps["dx"].dims == ("x", "y", "response")
    assert list(maps["response"].values) == ["a", "b"]
    assert_layer(maps, "mean", model.predict(at))
    assert_layer(maps, "gap", model.predict(a - b))
    assert_layer(maps, "twice", model.predict(2 * b))
    assert_layer(maps, "dx", model.predict(ok.Derivative(at, "x")))
    assert_layer(maps, "cell", model.predict(cells(at, x=0.1, y=0.125)))


def raster(x=X, y=Y):
    """Bilinear, so that interpolating it is exact."""
    return xarray.DataArray(np.outer(x, 1 + y), {"x": x, "y": y}, ("x", "y"))


COVARIATES = {
    "array": raster().values,
    "DataArray": raster(),
    "transposed": raster().T,
    "falling": raster(y=Y[::-1]),
    "finer": raster(np.linspace(-0.1, 1.1, 32), np.linspace(0, 1, 24)).T,
    "lazy": raster().chunk(2),
}


@pytest.mark.parametrize("form", COVARIATES)
def test_a_covariate_is_matched_to_the_nodes(rng, neighbors, form, store):
    model = observed(rng, ["x", "w", "y"], drift=["1", "w"], neighbors=neighbors)
    grid = ok.Grid(AXES, covariates={"w": COVARIATES[form]})
    maps = ok.predict_grid(model, grid, store, layers=["slope:x", "cell_mean"], chunks=(4, 3))
    at = mesh(x=X, y=Y) | {"w": raster().values.ravel()}
    assert_layer(maps, "mean", model.predict(at))
    assert_layer(maps, "slope_x", model.predict(ok.Derivative(at, "x")))
    assert_layer(maps, "cell_mean", model.predict(cells(at, x=0.1, y=0.125)))


@pytest.mark.parametrize("form", ["array", "transposed"])
def test_a_gap_in_a_covariate_blanks_that_node_alone(rng, neighbors, form, store):
    model = observed(rng, ["x", "y", "w"], drift=["1", "w"], neighbors=neighbors)
    w = raster()
    w[0, 0] = w[2, 3] = np.nan
    grid = ok.Grid(AXES | {"w": w.values if form == "array" else w.T})
    maps = ok.predict_grid(model, grid, store, layers=["slope:x"])
    gaps = np.isnan(w.values)
    np.testing.assert_array_equal(maps["status"].values != 0, gaps)
    at = {name: values[~gaps.ravel()] for name, values in mesh(x=X, y=Y).items()}
    at["w"] = w.values[~gaps]
    for name, target in {"mean": at, "slope_x": ok.Derivative(at, "x")}.items():
        assert np.isnan(maps[name].values[gaps]).all()
        np.testing.assert_allclose(maps[name].values[~gaps], model.predict(target).mean, atol=1e-8)


@pytest.mark.parametrize(
    ("w", "message"), [(raster().values.T, "shape"), (raster(x=X / 2), "does not cover the grid along x")]
)
def test_a_covariate_that_does_not_fit_is_refused(rng, w, message, store):
    model = observed(rng, ["x", "y", "w"], drift=["1", "w"])
    with pytest.raises(ok.InputError, match=message):
        ok.predict_grid(model, ok.Grid(AXES | {"w": w}), store)


def test_datetime_and_category_axes(rng, neighbors, store):
    covariance = ok.Matern(2.5, 1.0, [0.5, "12h", 2.0])
    model = observed(rng, ["x", "time", "soil"], covariance=covariance, neighbors=neighbors)
    grid = ok.Grid({"soil": ["sand", "clay"], "time": ("2024-03-01", "2024-03-02", 5), "x": 0.4})
    maps = ok.predict_grid(model, grid, store, layers=["slope:time", "cell_mean"])
    times = np.datetime64("2024-03-01T00:00:00") + np.arange(5) * np.timedelta64(6, "h")
    np.testing.assert_array_equal(maps["time"].values, times)
    assert list(maps["soil"].values) == ["sand", "clay"]
    at = mesh(soil=["sand", "clay"], time=times) | {"x": 0.4}
    assert_layer(maps, "mean", model.predict(at))
    assert_layer(maps, "slope_time", model.predict(ok.Derivative(at, "time")))
    assert_layer(maps, "cell_mean", model.predict(cells(at, time=np.timedelta64(3, "h"))))


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        (["slop:x"], "slope"),
        (["slope"], "needs numeric factors"),
        (["slope:soil"], "needs numeric factors"),
        (["slope:q"], "'q'"),
        (["slope:x,x,x"], "too rough"),
        (["cell_mean:x"], "takes no argument"),
        (["combination:q=1"], "needs responses"),
        (["combination:a=nan"], "not a finite number"),
        (["combination:a=0"], "no weight"),
        (["slope:x", "slope:x"], "taken"),
        ({"mean": "slope:x"}, "taken"),
        ({"a/b": "slope:x"}, "cannot name"),
    ],
)
def test_a_bad_layer_is_refused_before_anything_is_written(rng, layers, message, store):
    model = observed(rng, ["x", "y", "soil"])
    with pytest.raises(ok.InputError, match=message):
        ok.predict_grid(model, ok.Grid(AXES | {"soil": "clay"}), store, layers=layers)
    assert not store.exists()
