import numpy as np
import pytest
from distributed import Client, LocalCluster

import onlinekrig as ok

XY = ["x", "y"]
AXES = {"x": (0, 1, 8), "y": (0, 1, 6)}
NODES = np.mgrid[0:1:8j, 0:1:6j].reshape(2, -1).T
ROUGH = ok.Exponential(1.0, 0.3) + ok.Nugget(0.1)


def observed(rng, covariance=ROUGH, responses="z", **options):
    x = 0.05 + 0.9 * rng.random((40, 2))
    model = ok.Model(XY, responses, covariance=covariance, noise=0.05, **options)
    model.observe({"x": x[:, 0], "y": x[:, 1], "z": 2 + np.sin(4 * x[:, 0]), "w": x[:, 1]})
    return model


def assert_pointwise(dataset, model, at=NODES, **options):
    stored = dataset["simulation"].transpose("realization", ...).values
    expected = model.simulate(at, len(stored), seed=7, method="spectral", **options)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(stored.reshape(expected.shape), expected, atol=1e-7)


MODELS = {
    "exact": {"drift": 1},
    "local": {"neighbors": 8, "transform": "log"},
    "intrinsic": {"covariance": ok.Power(2, 1.0, 1.0), "neighbors": 12},
    "responses": {
        "covariance": ok.Coregional(ok.Gaussian(1.0, [0.4, 0.2], 30), [[1, 1], [1, 2]]),
        "responses": ["z", "w"],
    },
    "lonlat": {"covariance": ok.Exponential(1.0, 50.0), "lonlat": XY},
}


@pytest.mark.parametrize("name", MODELS)
def test_tiles_equal_pointwise_simulation(rng, tmp_path, name):
    model = observed(rng, **MODELS[name])
    dataset = ok.simulate_grid(model, ok.Grid(AXES), tmp_path / "map", 2, seed=7, chunks=(5, 4))
    assert dataset["simulation"].dims[:3] == ("x", "y", "realization") and dataset.attrs["seed"] == 7
    assert_pointwise(dataset, model)


def test_one_seed_whatever_the_chunks_and_the_workers(rng, tmp_path):
    model, grid = observed(rng, neighbors=8), ok.Grid(AXES)
    whole = ok.simulate_grid(model, grid, tmp_path / "whole", 2, seed=7)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        tiled = ok.simulate_grid(model, grid, tmp_path / "tiled", 2, client, seed=7, chunks=(2, 3), shards=(4, 3))
    np.testing.assert_allclose(tiled["simulation"], whole["simulation"], atol=1e-7)


def test_a_mask_that_covers_a_tile(rng, tmp_path):
    model, hidden = observed(rng, neighbors=8), NODES[:, 0] < 0.6
    grid = ok.Grid(AXES, mask=hidden.reshape(8, 6))
    dataset = ok.simulate_grid(model, grid, tmp_path / "map", seed=7, chunks=(4, 6))
    values = dataset["simulation"].values.ravel()
    assert np.isnan(values[hidden]).all() and (dataset["status"].values.ravel()[hidden] == ok.Status.MASKED).all()
    np.testing.assert_allclose(values[~hidden], model.simulate(NODES[~hidden], seed=7, method="spectral")[0], atol=1e-7)


@pytest.mark.parametrize(
    ("covariance", "conditional", "partial"),
    [(ROUGH, True, True), (ROUGH, False, False), (ok.Power(1, 1.0, 1.0), True, False)],
    ids=["conditional", "unconditional", "intrinsic"],
)
def test_an_update_equals_a_full_run(rng, tmp_path, covariance, conditional, partial):
    model, due = observed(rng, covariance, neighbors=5), []
    shared = model.observe([[0, 0], [1, 1]], [2, 2], noise=[[0.2, 0.15], [0.15, 0.2]])
    options = {"seed": 7, "conditional": conditional, "chunks": (4, 3)}
    ok.simulate_grid(model, ok.Grid(AXES), tmp_path / "map", **options)
    model.forget(shared.ids[:1])
    model.observe([[0.02, 0.01], [-9000, 0]], [5, 1])
    dataset = ok.simulate_grid(
        model, ok.Grid(AXES), tmp_path / "map", update=True, progress=lambda _, total: due.append(total), **options
    )
    assert_pointwise(dataset, model, conditional=conditional)
    assert (due[0] < 4) == partial


def test_one_conditional_realization_has_the_variogram_across_tiles_too(rng, tmp_path):
    model, x = ok.Model(XY, covariance=ok.Spherical(1.0, 8.0), noise=0), 199 * rng.random((30, 2))
    model.observe(x, rng.normal(size=30))
    grid = ok.Grid({"x": (0, 199, 200), "y": (0, 199, 200)})
    field = ok.simulate_grid(model, grid, tmp_path / "map", seed=7, chunks=(100, 100))["simulation"].values[..., 0]
    for lag in 1, 2, 4, 8:
        for turned in field, field.T:
            halves, expected = (turned[lag:] - turned[:-lag]) ** 2 / 2, 1.5 * lag / 8 - 0.5 * (lag / 8) ** 3
            assert halves.mean() == pytest.approx(expected, rel=0.15)
            assert halves[99].mean() < 2 * expected


def test_quantile_and_exceedance_layers(rng, tmp_path):
    model = observed(rng, neighbors=8, transform="log")
    layers = ["quantile:0.9", "exceedance:2.5"]
    maps = ok.predict_grid(model, ok.Grid(AXES), tmp_path / "map", layers=layers, include_noise=True)
    expected = model.predict(NODES, include_noise=True)
    np.testing.assert_allclose(maps["mean"].values.ravel(), expected.mean)
    np.testing.assert_allclose(maps["quantile_0.9"].values.ravel(), expected.quantile(0.9))
    np.testing.assert_allclose(maps["exceedance_2.5"].values.ravel(), expected.exceedance(2.5))


def test_refusals_write_nothing(rng, tmp_path):
    model, grid, store = observed(rng, transform="log"), ok.Grid(AXES), tmp_path / "map"
    for layer, message in {"quantile:90": "between 0 and 1", "exceedance:nan": "finite", "cell_mean": "linear"}.items():
        with pytest.raises(ok.InputError, match=message):
            ok.predict_grid(model, grid, store, layers=layer)
    with pytest.raises(ok.InputError, match="at most 1000 realizations"):
        ok.simulate_grid(model, grid, store, 1001)
    with pytest.raises(ok.InputError, match="exponent 7"):
        ok.simulate_grid(observed(rng, ok.Power(9, 1.0, 1.0)), grid, store)
    assert not store.exists()
