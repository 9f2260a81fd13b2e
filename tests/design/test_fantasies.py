import numpy as np
import pytest

import dense
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.surrogates.fantasies import Fantasies
from onlinekrig.design.surrogates.learner import Learner

SQUARE = DesignSpace({"x": (0.0, 1.0), "y": (0.0, 1.0)})


@pytest.fixture
def fitted(rng):
    x = rng.random((12, 2))
    y = np.sin(5 * x[:, 0]) + x[:, 1]
    model = Learner(SQUARE, 0.01, (0.0,), may_be_smooth=False).fit(x, y)
    covariance = model.engine.prior.kernel.covariance
    return model, dense.matern(2.5, covariance.variance, np.array(covariance.scale))


def grown(model, pending, rng, draws):
    """Some points at once, and the others one by one."""
    fantasies = Fantasies.of(model, pending[:2], rng, draws)
    for point in pending[2:]:
        fantasies = fantasies.adding(point[None], rng)
    return fantasies


def test_each_draw_gives_the_posterior_of_a_dense_solve(fitted, rng):
    model, kernel = fitted
    pending, at = rng.random((5, 2))[[0, 1, 2, 3, 3]], rng.random((6, 2))
    fantasies = grown(model, pending, rng, 4)
    forecast = fantasies.at(at)
    for draw in range(4):
        readings = np.append(model.engine.rows.y, model.moments(pending).mean + fantasies.shifts[:, draw])
        mean, variance = dense.krige(kernel, fantasies.rows, readings, np.vstack([at, fantasies.rows]), model.noise)[:2]
        np.testing.assert_allclose(np.append(forecast.means[:, draw], fantasies.row_means[:, draw]), mean, atol=1e-8)
        np.testing.assert_allclose(forecast.variance, variance[:6], atol=1e-8)


def test_the_draws_have_the_covariance_of_the_pending_readings(fitted, rng):
    model, _ = fitted
    pending = 0.9 + 0.3 * rng.random((4, 2))
    expected = model.covariance(pending, pending) + model.noise * np.eye(4)
    np.testing.assert_allclose(np.cov(grown(model, pending, rng, 20_000).shifts), expected, atol=0.02 * expected.max())


def test_the_gradient_equals_finite_differences(fitted, rng):
    fantasies, at = grown(fitted[0], rng.random((3, 2)), rng, 8), rng.random((5, 2))
    by_means, by_variance, by_weights = rng.normal(size=(5, 8)), rng.normal(size=5), rng.normal(size=(5, 15))

    def score(points):
        _, means, variance, weights = fantasies.at(points)
        return np.vecdot(by_means, means) + by_variance * variance + np.vecdot(by_weights, weights)

    steps = [(score(at + h) - score(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    gradient = fantasies.gradient(fantasies.at(at), by_means, by_variance, by_weights)
    np.testing.assert_allclose(gradient, np.transpose(steps), rtol=1e-5, atol=1e-5)
