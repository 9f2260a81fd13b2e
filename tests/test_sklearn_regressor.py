import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import onlinekrig as ok
from onlinekrig.model import state_of
from onlinekrig.sklearn import KrigingRegressor

FIXED = {"covariance": ok.Matern(nu=1.5, variance=2.0, scale=0.4), "noise": 0.05}


def test_passes_every_check_of_scikit_learn(monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check skips itself
    results = check_estimator(KrigingRegressor(ok.Exponential(scale=3.0)), on_fail=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] != "passed"] == []


def test_batches_equal_a_gaussian_process_on_all_rows(rng, neighbors):
    X, y, at = rng.random((60, 2)), rng.normal(size=60), rng.random((9, 2))
    ours = KrigingRegressor(**FIXED, drift=None, neighbors=neighbors)
    for rows in np.split(np.arange(60), [1, 25]):
        ours.partial_fit(X[rows], y[rows])
    theirs = GaussianProcessRegressor(2.0 * kernels.Matern(0.4, nu=1.5), alpha=0.05, optimizer=None).fit(X, y)
    mean, std = theirs.predict(at, return_std=True)
    np.testing.assert_allclose(ours.predict(at, return_std=True), (mean, std), atol=1e-9)
    np.testing.assert_allclose(ours.predict(at), mean, atol=1e-9)
    np.testing.assert_allclose(ours.predict(at, True, include_noise=True)[1] ** 2, std**2 + 0.05)
    assert len(ours.fit(X[:7], y[:7]).model_) == 7


def test_a_pickled_regressor_goes_on_learning(rng):
    frame, y = pd.DataFrame(rng.random((30, 2)), columns=["u", "v"]), rng.normal(size=30)
    first = KrigingRegressor(**FIXED, drift=["1", "u*v"]).fit(frame[:20], y[:20])
    second = pickle.loads(pickle.dumps(first))
    results = [each.partial_fit(frame[20:], y[20:]).predict(frame) for each in (first, second)]
    np.testing.assert_allclose(*results)
    assert second.model_.factors == ["u", "v"]


def test_a_search_over_a_pipeline_finds_the_noise(rng):
    X = rng.random((80, 1))
    y = np.sin(6 * X[:, 0]) + 0.1 * rng.normal(size=80)
    pipeline = make_pipeline(StandardScaler(), KrigingRegressor(ok.Gaussian(variance=1, scale=1)))
    search = GridSearchCV(pipeline, {"krigingregressor__noise": [100.0, 0.01]}, cv=3).fit(X, y)
    assert search.best_params_ == {"krigingregressor__noise": 0.01}


def test_a_refused_batch_changes_nothing():
    regressor = KrigingRegressor(FIXED["covariance"], noise=0).fit([[0.0], [1.0]], [1.0, 2.0])
    with pytest.raises(ok.InputError):
        regressor.partial_fit([[0.5], [1.0]], [1.0, 3.0])
    assert len(regressor.model_) == 2


def test_assumptions_can_be_turned_off_and_older_pickles_made_none():
    regressor = KrigingRegressor(**FIXED, rounding=0.5, floor=None).fit([[0.0], [1.0]], [1.0, 2.0])
    setup = state_of(regressor.model_).setup
    assert (setup.rounding, setup.floor) == ((0.5,), (None,))
    older = KrigingRegressor.__new__(KrigingRegressor)
    older.__setstate__({key: value for key, value in regressor.__getstate__().items() if key != "rounding"})
    assert older.get_params()["rounding"] is None


@pytest.mark.filterwarnings("ignore:readings were set aside")
@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log", "valid": (0, 7), "refit": None},
        {"bounds": ok.Bound(upper=5), "time": "x0"},
        {"method": "nonnegative"},
        {"drift": None, "mean": 3.0, "categories": ["x1"]},
        {"lonlat": ["x0", "x1"]},
    ],
)
def test_the_models_other_options_reach_it(options):
    points = np.column_stack([np.linspace(0, 2, 12), np.arange(12) % 2])
    values = np.exp(points[:, 0])
    given = {"covariance": ok.Exponential(1, 2), "noise": 0.01} | options
    model = ok.Model(["x0", "x1"], **given)
    model.observe(points, values)
    regressor = clone(KrigingRegressor(**given)).fit(points, values)
    assert regressor.predict(points[::2]) == pytest.approx(model.predict_mean(points[::2]))
