"""The surrogate of two versions, against the textbook's equations and against differences."""

import numpy as np
import pytest

import onlinekrig as ok
from onlinekrig.design.choosing.cheap_gain import CheapGain
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.surrogates.cokriging import Cokriging
from onlinekrig.design.surrogates.cokriging_learner import CokrigingLearner
from onlinekrig.design.surrogates.discrepancy import Comparison
from onlinekrig.design.surrogates.learner import NO_BEND
from onlinekrig.field.profiles import Profile

SPACE = DesignSpace({"a": (0, 1), "by": ok.Fidelity({"cheap": 1, "real": 5}), "b": (0, 1), "kind": ["p", "q"]})


def points(count, version, seed):
    return SPACE.versions.moved(SPACE.from_cube(np.random.default_rng(seed).random((count, 4))), version)


def wave(x):
    return np.sin(5 * x[:, 0]) + np.cos(4 * x[:, 2]) + 0.3 * x[:, 3]


def fitted(cheap_version, noise=0.01, cheap_noise=0.1):
    random = np.random.default_rng(0)
    cheap, real = points(30, 0, seed=1), points(12, 1, seed=2)
    y = [
        cheap_version(cheap) + random.normal(0, cheap_noise, 30),
        wave(real) + 0.3 * real[:, 0] ** 2 + random.normal(0, np.sqrt(noise), 12),
    ]
    return CokrigingLearner(SPACE, noise, NO_BEND).fit(np.vstack([cheap, real]), np.concatenate(y), np.full(42, np.nan))


@pytest.fixture(scope="module")
def model():
    return fitted(lambda x: 7 - 2 * wave(x))


def textbook(model, x, is_cheap):
    """The joint posterior at these points, from the bordered system."""
    rows, fit = model.engine.rows, model.discrepancy
    x, is_cheap = np.vstack([rows.sites.x, x])[:, [0, 2, 3]], np.concatenate([rows.sites.response == 1, is_cheap])
    squared_gaps = (x[:, None] - x) ** 2
    element = model.engine.prior.kernel.elements[0]
    shared = model.engine.prior.kernel.sills[1] * element.profile(squared_gaps @ element.scales**-2, 0)
    own = fit.variance * element.profile(squared_gaps @ fit.scales**-2, 0) + fit.slope_std**2 * shared
    own += fit.tilt * np.exp(-squared_gaps.sum(axis=2) / 200)
    loadings = np.where(is_cheap, 1, fit.slope)
    prior = np.outer(loadings, loadings) * shared + np.outer(~is_cheap, ~is_cheap) * own
    n, basis = len(rows), np.column_stack([is_cheap, ~is_cheap])
    system = np.block([[prior[:n, :n] + np.diag(1 / rows.weight), basis[:n]], [basis[:n].T, np.zeros((2, 2))]])
    sides = np.vstack([prior[:n, n:], basis[n:].T])
    weights = np.linalg.solve(system, sides)
    return rows.y @ weights[:n], prior[n:, n:] - weights.T @ sides, weights[:n].T


def test_the_posterior_is_the_textbooks(model):
    at = points(5, 0, seed=3)
    mean, covariance, weights = textbook(model, np.vstack([at, at]), np.arange(10) >= 5)
    real, cheap = np.arange(5), np.arange(5, 10)
    for found, expected in zip(model.kriged(at), (mean[real], covariance[real, real], weights[real]), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_allclose(model.covariance(at, at), covariance[:5, :5], atol=1e-8)
    np.testing.assert_allclose(model.duals(model.engine.rows.y[None])[0], model.engine.dual, atol=1e-6)

    reading = covariance[cheap, cheap] + model.cheap_noise
    change = (covariance[real, cheap] - covariance[0, cheap]) ** 2 / reading
    np.testing.assert_allclose(model.cheap_moments(at, at[:1]).variance, change, atol=1e-8)
    left = covariance[1, 1] - covariance[1, 6] ** 2 / reading[1]
    assert model.believing(at[1:2]).moments(at[1:2]).variance == pytest.approx(left)


def test_slopes_match_differences(model):
    at, leader = points(6, 0, seed=4), points(1, 1, seed=5)
    gain = CheapGain(model, leader, float(model.moments(leader).mean[0]))
    moments = model.moments(at, slopes=True)
    pairs = [
        (lambda x: model.moments(x).mean, moments.mean_slope),
        (lambda x: model.moments(x).variance, moments.variance_slope),
        (lambda x: gain(x, False)[0], gain(at, True)[1]),
    ]
    for function, slopes in pairs:
        for column in (0, 2):
            step = 1e-5 * np.eye(4)[column]
            difference = (function(at + step) - function(at - step)) / 2e-5
            np.testing.assert_allclose(slopes[:, column], difference, rtol=2e-3, atol=1e-6)


def test_the_gradient_of_the_likelihood_matches_differences():
    random = np.random.default_rng(0)
    x, root = random.random((7, 2)), random.normal(0, 0.1, (7, 7))
    given_noise = np.array([0.01, np.nan, np.nan, 0.0, 0.2, np.nan, 0.01])
    values, cheap = random.normal(size=(2, 7))
    comparison = Comparison(
        (x[:, None] - x) ** 2, values, given_noise, cheap, root @ root.T, np.array([0.3, 2.0]), Profile("gaussian")
    )
    theta = np.array([-0.7, -1.0, -2.0, -3.0, -0.5, 0.2])
    differences = [
        comparison.cost(theta + step).value - comparison.cost(theta - step).value for step in 1e-6 * np.eye(6)
    ]
    np.testing.assert_allclose(comparison.cost(theta).gradient, np.array(differences) / 2e-6, rtol=1e-4, atol=1e-6)


def test_a_reversed_version_gets_its_slope_and_an_unrelated_one_is_dismissed(model):
    assert model.discrepancy.slope * model.warp.size / model.cheap_warp.size == pytest.approx(-0.5, abs=0.07)
    assert not isinstance(fitted(lambda x: np.sin(11 * x[:, 0] * x[:, 2] + 1)), Cokriging)


@pytest.mark.parametrize("cheap_noise", [0.0, 0.3])
def test_the_cheap_version_of_an_exact_experiment_may_be_noisy(cheap_noise):
    found = fitted(wave, noise=0.0, cheap_noise=cheap_noise)
    assert np.sqrt(found.cheap_noise) * found.cheap_warp.size == pytest.approx(cheap_noise, rel=0.5, abs=1e-4)
