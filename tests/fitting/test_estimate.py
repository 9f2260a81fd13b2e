import numpy as np
import pytest
from scipy.optimize import minimize

import dense
import onlinekrig as ok


@pytest.mark.parametrize("n", [700, 3000], ids=["exact", "vecchia"])
def test_known_parameters_are_recovered(n, rng):
    x = rng.random((n, 2))
    kernel = lambda a, b: dense.matern(1.5, 4.0, np.array([0.2, 0.07]))(a, b)  # noqa: E731
    model = ok.Model(["a", "b"], covariance=ok.Matern(1.5, scale=[None, None]))
    model.observe(x, 50 + dense.sample(kernel, x, rng, 0.04))
    np.testing.assert_allclose(model.covariance.scale, [0.2, 0.07], rtol=0.3)
    assert model.covariance.variance == pytest.approx(4.0, rel=0.5)
    assert model.noise == pytest.approx(0.04, rel=0.2)


def test_the_estimate_is_the_optimum_of_the_restricted_likelihood(rng):
    x = rng.random((320, 2))
    y = dense.sample(dense.matern(0.5, 2.0, 0.2), x, rng, 0.2)
    distances = np.linalg.norm(x[:, None] - x, axis=2)

    def cost(logs):
        variance, scale, noise = np.exp(logs)
        return dense.restricted_cost(variance * np.exp(-distances / scale) + noise * np.eye(320), dense.constant(x), y)

    model = ok.Model(["a", "b"], covariance=ok.Exponential(scale=ok.Estimate()))
    model.observe(x, y)
    ours = cost(np.log([model.covariance.variance, model.covariance.scale, model.noise]))
    assert ours < minimize(cost, np.log([2.0, 0.2, 0.2])).fun + 0.05


def test_given_numbers_stay_and_bounds_hold(rng):
    x = rng.random((60, 1))
    model = ok.Model(["a"], covariance=ok.Matern(2.5, 3.0, ok.Estimate(bounds=(0.01, 0.02))), noise=0.125)
    model.observe(x, x[:, 0])
    assert (model.covariance.nu, model.covariance.variance, model.noise) == (2.5, 3.0, 0.125)
    assert model.covariance.scale == pytest.approx(0.02)


def test_nothing_need_be_given(rng):
    x, at = rng.random((150, 2)), rng.random((500, 2))
    truth = lambda p: np.sin(6 * p[:, 0]) * np.cos(3 * p[:, 1])  # noqa: E731
    model = ok.Model(["a", "b"])
    model.observe(x, truth(x) + rng.normal(0, 0.05, 150))
    predicted = model.predict(at)
    assert np.sqrt(np.mean((predicted.mean - truth(at)) ** 2)) < 0.04
    assert np.mean(np.abs(predicted.mean - truth(at)) < 1.96 * predicted.std) > 0.85
