"""Models, snapshots and forecasters survive pickle and deepcopy."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from operator import methodcaller

import numpy as np
import pandas as pd
import pytest

import onlinekrig as ok

FIXED = {"covariance": ok.Matern(nu=1.5, variance=2.0, scale=0.4), "noise": 0.05}


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.fixture(params=[pickled, copy.deepcopy])
def copied(request):
    return request.param


def filled(rng, **options):
    model = ok.Model(["a", "b"], **options)
    x = rng.random((40, 2))
    model.observe(x, 2 + np.sin(4 * x[:, 0]) + rng.normal(0, 0.1, 40))
    return model


def assert_predict_alike(first, second, at):
    one, other = first.predict(at), second.predict(at)
    np.testing.assert_allclose([one.mean, one.std], [other.mean, other.std], atol=1e-8)
    assert one.version == other.version


@pytest.mark.parametrize(
    "options",
    [
        {"neighbors": None},
        {"neighbors": 8},
        {"window": 30},
        {"transform": "log", "robust": True},
        {"drift": ["1", methodcaller("prod", axis=1)]},
        {"bounds": ok.Bound(upper=2.8, at=[[0.4, 0.5]])},
        {"method": ok.SupportVectors()},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_copy_predicts_the_same_and_goes_on_alike(rng, copied, options):
    model, at = filled(rng, **FIXED, **options), rng.random((9, 2))
    model.forget(model.ids[:2])
    twin = copied(model)
    assert type(twin) is ok.Model and twin.engine == model.engine
    assert_predict_alike(model, twin, at)
    assert model.observe([[0.5, 0.5]], [2.9]).ids == twin.observe([[0.5, 0.5]], [2.9]).ids
    assert_predict_alike(model, twin, at)


@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy, copy.copy])
@pytest.mark.parametrize("neighbors", [None, 8])
def test_a_copy_is_independent(rng, duplicate, neighbors):
    model, at = filled(rng, **FIXED, neighbors=neighbors), rng.random((9, 2))
    before = model.predict(at).mean
    twin = duplicate(model)
    twin.observe(at, np.full(9, 5.0))
    twin.forget([0, 1])
    np.testing.assert_array_equal(model.predict(at).mean, before)
    changed = twin.predict(at).mean
    model.observe(at, np.full(9, -5.0))
    np.testing.assert_array_equal(twin.predict(at).mean, changed)
    assert (len(model), len(twin)) == (49, 47)


def test_copying_does_not_fit_a_model(rng, copied):
    model = filled(rng, covariance=ok.Gaussian())
    twin = copied(model)
    assert "not estimated yet" in repr(model) and repr(twin) == repr(model)
    assert_predict_alike(model, twin, rng.random((9, 2)))
    assert copied(model).covariance == model.covariance


def test_an_empty_copy_still_learns_times_and_categories(copied):
    model = ok.Model(["when", "site"], covariance=ok.Exponential(1.0, ["2h", 1.0]), noise=0.1, window="1d")
    twin = copied(model)
    rows = pd.DataFrame({"when": pd.date_range("2024-01-01", periods=4, freq="h"), "site": list("abab")})
    for each in (model, twin):
        each.observe(rows, [1.0, 2.0, 1.5, 2.5])
    assert_predict_alike(model, twin, rows)


def test_deepcopy_keeps_a_drift_function_that_pickle_cannot(rng):
    model = filled(rng, **FIXED, drift=["1", lambda x: x[:, 0] ** 2])
    assert_predict_alike(model, copy.deepcopy(model), rng.random((9, 2)))


@pytest.mark.parametrize("neighbors", [None, 8])
def test_a_copied_snapshot_holds_its_own_version(rng, copied, neighbors):
    model = filled(rng, **FIXED, neighbors=neighbors)
    snapshot = model.snapshot()
    model.observe([[0.5, 0.5]], [9.0])
    model.forget([0])
    twin = copied(snapshot)
    assert type(twin) is ok.Snapshot and twin.ids.tolist() == list(range(40))
    assert_predict_alike(snapshot, twin, rng.random((9, 2)))


def test_a_copied_forecaster_keeps_its_latest_lags(copied):
    forecaster = ok.Forecaster(lags=2, **FIXED)
    forecaster.observe(np.sin(0.5 * np.arange(30)))
    expected = forecaster.forecast(3).mean
    twin = copied(forecaster)
    forecaster.observe(5.0)
    np.testing.assert_allclose(twin.forecast(3).mean, expected, atol=1e-8)


def test_another_process_predicts_the_same(rng):
    model, at = filled(rng, **FIXED), rng.random((9, 2))
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        predictions = list(pool.map(methodcaller("predict", at), [model, model.snapshot()]))
    for prediction in predictions:
        np.testing.assert_allclose(prediction.mean, model.predict(at).mean, atol=1e-9)


def test_importing_the_model_loads_no_heavy_library():
    heavy = {"clarabel", "dask", "matplotlib", "pandas", "pydantic", "xarray", "zarr"}
    script = "import sys; from onlinekrig import Model; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not heavy & set(loaded.split())
