import numpy as np
import pytest

import dense
import onlinekrig as ok
from linear import both_feeds, feed, line, plane, power

COVARIANCE, KERNEL = ok.Matern(1.5, 2.0, 0.3), dense.matern(1.5, 2.0, 0.3)


def wave(x):
    return np.sin(3 * x[:, 0])


def quadratic(x):
    u, v = x.T
    return np.column_stack([u**0, u, v, u * u, u * v, v * v])


DRIFTS = {
    "constant": (0, dense.constant),
    "linear": (1, dense.linear),
    "quadratic": (2, quadratic),
    "terms": (["1", "u*v", "v^2"], lambda x: quadratic(x)[:, [0, 4, 5]]),
    "no constant": (["u"], lambda x: x[:, :1]),
    "function": (["1", wave], lambda x: dense.linear(wave(x))),
}
each_drift = pytest.mark.parametrize(("drift", "basis"), DRIFTS.values(), ids=DRIFTS)


def gls(gram, basis, y):
    weighted = np.linalg.solve(gram, basis)
    covariance = np.linalg.inv(basis.T @ weighted)
    return covariance @ weighted.T @ y, covariance


@each_drift
@both_feeds
def test_universal_kriging_and_its_drift_equal_dense_solves(drift, basis, streamed, neighbors, rng):
    x, y, at = 1 + rng.random((20, 2)), rng.normal(size=20), 1 + rng.random((6, 2))
    model = feed(plane(COVARIANCE, neighbors, 0.1, drift=drift), x, y, streamed)
    expected = dense.krige(KERNEL, x, y, at, 0.1, basis)
    dense.assert_matches(model.predict(at), expected)
    np.testing.assert_allclose(model.predict_mean(at), expected[0], atol=1e-9)

    estimate = model.drift_estimate()
    coefficients, covariance = gls(KERNEL(x, x) + 0.1 * np.eye(20), basis(x), y)
    np.testing.assert_allclose(estimate.coefficients, coefficients, rtol=1e-7)
    np.testing.assert_allclose(estimate.covariance, covariance, rtol=1e-7)
    np.testing.assert_allclose(estimate.std**2, covariance.diagonal(), rtol=1e-7)

    residuals = feed(plane(COVARIANCE, neighbors, 0.1, drift=None), x, y - basis(x) @ coefficients)
    rebuilt = residuals.predict_mean(at) + basis(at) @ coefficients
    np.testing.assert_allclose(model.predict_mean(at), rebuilt, atol=1e-8)


@each_drift
def test_a_drift_function_added_to_the_data_is_added_far_away(drift, basis, neighbors, rng):
    x, y, at = rng.random((20, 2)), rng.normal(size=20), rng.uniform(-50, 50, (6, 2))
    coefficients = rng.normal(size=basis(x).shape[1])
    before, after = (
        feed(plane(COVARIANCE, neighbors, 0.1, drift=drift), x, each).predict(at)
        for each in (y, y + basis(x) @ coefficients)
    )
    dense.assert_matches(after, (before.mean + basis(at) @ coefficients, before.variance), 1e-8)


def test_as_many_rows_as_terms_is_pure_interpolation(neighbors, rng):
    x, y, at = rng.random((3, 2)), rng.normal(size=3), rng.random((4, 2))
    model = feed(plane(COVARIANCE, neighbors, drift=1), x, y)
    coefficients = np.linalg.solve(dense.linear(x), y)
    assert model.drift_estimate().terms == ["1", "u", "v"]
    np.testing.assert_allclose(model.drift_estimate().coefficients, coefficients)
    np.testing.assert_allclose(model.predict_mean(at), dense.linear(at) @ coefficients)


@both_feeds
@pytest.mark.parametrize(("covariance", "kernel"), [(COVARIANCE, KERNEL), (ok.Power(2, 1, 1), power(2))])
def test_the_dual_form_reproduces_its_own_span(covariance, kernel, streamed, neighbors, rng):
    x, at = rng.random((20, 2)), rng.uniform(-1, 2, (8, 2))
    dual = np.linalg.svd(dense.linear(x))[0][:, 3:] @ rng.normal(size=17)
    model = feed(plane(covariance, neighbors, drift=1), x, kernel(x, x) @ dual, streamed)
    np.testing.assert_allclose(model.predict_mean(at), kernel(at, x) @ dual, atol=1e-8)


@both_feeds
def test_a_grey_box_reproduces_its_physics_far_from_the_data(streamed, neighbors, rng):
    def truth(x):
        return 3 - 2 * wave(x) + 0.5 * x[:, 1]

    x, at = rng.random((15, 2)), rng.uniform(100, 200, (5, 2))
    covariance = ok.Matern(1.5, 2.0, 0.3, on=["u"])
    model = feed(plane(covariance, neighbors, 0.1, drift=["1", wave, "v"]), x, truth(x), streamed)
    np.testing.assert_allclose(model.predict_mean(at), truth(at), rtol=1e-9)
    assert model.drift_estimate().terms == ["1", "wave", "v"]


@pytest.mark.parametrize("intrinsic", [False, True])
def test_the_local_drift_of_many_rows_is_close_to_gls(intrinsic, rng):
    x = np.column_stack([rng.random((2100, 2)), rng.normal(size=2100)])
    r = dense.cdist(x[:, :2], x[:, :2])
    gram = np.exp(-r / 0.1) + 0.1 * np.eye(2100)
    y = np.linalg.cholesky(gram) @ rng.normal(size=2100) + 5 + 2 * x[:, 2]
    covariance = (ok.Power(1, 1, 0.1, on=["u", "v"]), ok.Exponential(1, 0.1, on=["u", "v"]))
    model = ok.Model(["u", "v", "w"], covariance=covariance[not intrinsic], drift=["1", "w"], noise=0.1)
    estimate = feed(model, x, y).drift_estimate()
    assert model.engine == "local"
    gram = 100 - r / 0.1 + 0.1 * np.eye(2100) if intrinsic else gram
    coefficients, spread = gls(gram, dense.linear(x[:, 2]), y)
    known = slice(int(intrinsic), None)
    std = np.sqrt(spread.diagonal())
    assert np.isnan(estimate.coefficients[0]) == intrinsic
    assert (np.abs(estimate.coefficients - coefficients) < 0.3 * std)[known].all()
    np.testing.assert_allclose(estimate.std[known], std[known], rtol=0.1)


def test_the_local_drift_of_many_rows_may_be_empty(rng):
    model = feed(plane(COVARIANCE, 8, 0.1, drift=None), rng.random((2100, 2)), rng.random(2100))
    assert model.drift_estimate().coefficients.shape == (0,)


def test_terms_that_the_data_cannot_tell_apart_are_flagged(neighbors, rng):
    x = np.column_stack([rng.random(10), np.full(10, 2.0)])
    y = rng.normal(size=10)
    model = feed(plane(COVARIANCE, neighbors, 0.1, drift=1), x, y)
    coefficients, _ = gls(KERNEL(x, x) + 0.1 * np.eye(10), dense.linear(x[:, 0]), y)
    np.testing.assert_allclose(model.drift_estimate().coefficients, [np.nan, coefficients[1], np.nan])
    assert model.predict([[0.5, 2.0], [0.5, 3.0]]).status.tolist() == [0, ok.Status.DRIFT_LOWERED]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"drift": ["1", "w"]}, "drift term 'w'"),
        ({"drift": ["u + 1"]}, "drift term"),
        ({"drift": 13}, "degree"),
        ({"drift": 1, "mean": 2.0}, "known mean needs drift=None"),
    ],
)
def test_an_impossible_drift_is_refused(options, cause):
    with pytest.raises(ok.InputError, match=cause):
        line(COVARIANCE, None, **options)


def test_a_failing_drift_function_leaves_the_model_as_it_was(neighbors):
    def positive(x):
        return np.where(x[:, 0] > 0, x[:, 0], np.nan)

    model = feed(line(COVARIANCE, neighbors, drift=["1", positive]), [1.0, 2.0], [1.0, 3.0])
    with pytest.raises(ok.InputError, match="positive is not finite"):
        model.observe([-1.0], [0.0])
    assert len(model) == 2
    np.testing.assert_allclose(model.predict_mean([3.0]), 5)
