import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.svm import SVR

import dense
import onlinekrig as ok

KERNEL, MATERN = dense.matern(1.5, 2.0, 0.4), ok.Matern(1.5, 2.0, 0.4)


@pytest.fixture
def data(rng):
    x = rng.random((30, 2))
    return x, 5 + np.sin(5 * x[:, 0]) + 2 * x[:, 1] + rng.normal(0, 0.2, 30), rng.random((12, 2))


def fitted(x, y, C, epsilon, responses="y", **options):
    options = {"covariance": MATERN, "noise": 0.04} | options
    model = ok.Model(["a", "b"], responses, method=ok.SupportVectors(C, epsilon), **options)
    model.observe(x, y)
    return model


def scikit(x, y, at, C, epsilon):
    return SVR(kernel="precomputed", C=C, epsilon=epsilon, tol=1e-9).fit(KERNEL(x, x), y).predict(KERNEL(at, x))


def primal(gram, cross, basis, target_basis, y, C, epsilon):
    """SLSQP on ½|w|² + C Σ slack, where the product solves the dual."""
    contrasts = np.linalg.svd(basis)[0][:, basis.shape[1] :]
    to_dual = contrasts @ np.linalg.inv(np.linalg.cholesky(contrasts.T @ gram @ contrasts)).T
    fit, (n, m) = np.hstack([gram @ to_dual, basis]), to_dual.shape
    rows = np.block([[fit, np.eye(n)], [-fit, np.eye(n)], [np.zeros((n, n)), np.eye(n)]])
    limits = np.concatenate([y - epsilon, -y - epsilon, np.zeros(n)])
    found = minimize(
        lambda v: (v[:m] @ v[:m] / 2 + (C * v[n:]).sum(), np.r_[v[:m], np.zeros(n - m), C * np.ones(n)]),
        np.r_[np.zeros(n), np.abs(y)],
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda v: rows @ v - limits, "jac": lambda v: rows},
        options={"ftol": 1e-13, "maxiter": 500},
    ).x
    return np.hstack([cross @ to_dual, target_basis]) @ found[:n]


@pytest.mark.parametrize(("C", "epsilon"), [(0.3, 0.1), (3, 0), (1000, 0.3)])
def test_equals_scikit_learn(data, C, epsilon):
    x, y, at = data
    np.testing.assert_allclose(fitted(x, y, C, epsilon).predict(at).mean, scikit(x, y, at, C, epsilon), atol=1e-4)


def test_the_defaults_follow_the_noise(data):
    x, y, at = data
    np.testing.assert_allclose(fitted(x, y, None, None).predict_mean(at), scikit(x, y, at, 7.5, 0.122), atol=1e-4)
    with pytest.raises(ok.InputError, match="give C"):
        fitted(x, y, None, None, noise=0).predict(at)


@pytest.mark.parametrize("coupling", [0, 0.7])
def test_each_response_has_its_own_bias_cost_and_tube(data, coupling):
    x, y, at = data
    both, matrix = np.column_stack([y, np.cos(4 * x[:, 0]) - 40]), np.array([[1, coupling], [coupling, 1]])
    both[:10, 1] = np.nan
    model = fitted(x, both, [2, 0.5], [0.1, 0.02], ["y", "z"], covariance=ok.Coregional(MATERN, matrix))
    held = ~np.isnan(both.T.ravel())
    expected = primal(
        np.kron(matrix, KERNEL(x, x))[np.ix_(held, held)],
        np.kron(matrix, KERNEL(at, x))[:, held],
        np.repeat(np.eye(2), len(x), axis=0)[held],
        np.repeat(np.eye(2), len(at), axis=0),
        both.T.ravel()[held],
        np.repeat([2, 0.5], len(x))[held],
        np.repeat([0.1, 0.02], len(x))[held],
    )
    np.testing.assert_allclose(model.predict(at).mean.T.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("covariance", "kernel"),
    [(MATERN, KERNEL), (ok.Power(3, 2.0, 0.4), lambda a, b: 2 * (cdist(a, b) / 0.4) ** 3)],
    ids=["matern", "power"],
)
def test_a_linear_drift_is_not_regularized(data, covariance, kernel):
    x, y, at = data
    mean = fitted(x, y, 2, 0.1, covariance=covariance, drift=1).predict_mean(at)
    expected = primal(kernel(x, x), kernel(at, x), dense.linear(x), dense.linear(at), y, 2, 0.1)
    np.testing.assert_allclose(mean, expected, atol=1e-4)
    tilted = fitted(x, y + x @ [1e3, -50], 2, 0.1, covariance=covariance, drift=1).predict_mean(at)
    np.testing.assert_allclose(tilted, mean + at @ [1e3, -50], atol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(data, unit):
    x, y, at = data
    model = fitted(x / unit, y * unit, 3 / unit, 0.1 * unit, covariance=ok.Matern(1.5, 2 * unit**2, 0.4 / unit))
    np.testing.assert_allclose(model.predict_mean(at / unit) / unit, scikit(x, y, at, 3, 0.1), atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"covariance": None, "noise": None}], ids=["given", "estimated"])
def test_a_constant_is_reproduced(data, options):
    x, _, at = data
    np.testing.assert_allclose(fitted(x, np.full(len(x), 3.0), None, None, **options).predict_mean(at), 3, atol=1e-6)


def test_no_variance_is_claimed(data):
    x, y, at = data
    model = fitted(x, y, None, None, covariance=ok.Matern(1.5), noise=None)
    for predicted in model.predict(at), model.predict(at, include_noise=True):
        assert np.isfinite(predicted.mean).all() and (predicted.status == ok.Status.NO_VARIANCE).all()
        assert np.isnan([predicted.std, *predicted.interval(), predicted.exceedance(6)]).all()
    for call in model.cross_validate, lambda: model.simulate(at):
        with pytest.raises(ok.InputError, match="defined for kriging"):
            call()


def test_too_many_readings_are_refused(rng):
    with pytest.raises(ok.InputError, match="at most 3,000"):
        fitted(np.tile(rng.random((10, 2)), (301, 1)), rng.random(3010), 1, 0.1).predict([[0, 0]])


@pytest.mark.parametrize("given", [{"C": 0}, {"C": []}, {"C": "1"}, {"C": [[1], 2]}, {"epsilon": -1}, {"C": np.nan}])
def test_bad_parameters_are_refused(given):
    with pytest.raises(ok.InputError, match=next(iter(given))):
        ok.SupportVectors(**given)


@pytest.mark.parametrize("options", [{"neighbors": 5}, {"robust": True}, {"transform": "log"}, {"bounds": ok.Bound(0)}])
def test_what_does_not_combine_is_refused(options):
    with pytest.raises(ok.InputError, match=r"support vectors|kriging alone"):
        ok.Model(["a"], method=ok.SupportVectors(), **options)
