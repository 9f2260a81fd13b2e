"""A family that the product does not have is one class and one line of registration."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import poch

import dense
import onlinekrig as ok
from onlinekrig.field.covariances import FAMILIES, Parameter, Radial, Term, register
from onlinekrig.field.covariances.parameters import Angles, Scales
from onlinekrig.field.covariances.traits import LOG_FREQUENCY_STEP, Spectrum
from onlinekrig.field.profiles import Profile
from onlinekrig.storage.spec import ModelSpec


@dataclass(frozen=True, repr=False)
class RationalQuadratic(Term):
    """variance · (1 + r² / 2α)^-α."""

    family = "rational_quadratic"
    shape_name = "alpha"

    alpha: Parameter = None
    variance: Parameter = None
    scale: Scales = None
    angle: Angles = None

    @classmethod
    def profile(cls, s, order, shape):
        return poch(shape, order) / (-2 * shape) ** order * (1 + s / (2 * shape)) ** (-shape - order)

    @classmethod
    def smoothness(cls, shape):
        return math.inf

    @classmethod
    def spectrum(cls, shape, dimension, extent):
        # It is the mean of exp(-τ s / 2), where τ has a Gamma distribution with mean 1.
        magnitudes = np.exp(np.arange(-12, 4, LOG_FREQUENCY_STEP))
        masses = magnitudes ** (2 * shape) * np.exp(-shape * magnitudes**2)
        return Spectrum(magnitudes, masses / masses.sum())


@pytest.fixture(autouse=True)
def registered():
    register(RationalQuadratic)
    yield
    del FAMILIES[RationalQuadratic.family]


def formula(alpha, variance, scale):
    return lambda a, b: variance * (1 + cdist(a / scale, b / scale) ** 2 / (2 * alpha)) ** -alpha


ALPHA, VARIANCE, SCALE, NOISE = 0.7, 2.0, 0.15, 0.01
KNOWN = RationalQuadratic(ALPHA, VARIANCE, SCALE)
KERNEL = formula(ALPHA, VARIANCE, SCALE)


def observed(rng, rows, **options):
    x = rng.random((rows, 2))
    y = dense.sample(KERNEL, x, rng, NOISE)
    model = ok.Model(["x", "y"], "z", **options)
    model.observe(x, y)
    return model, x, y


def test_both_engines_predict_as_a_dense_solve(neighbors, rng):
    model, x, y = observed(rng, 80, covariance=KNOWN, noise=NOISE, neighbors=neighbors)
    at = rng.random((20, 2))
    dense.assert_matches(model.predict(at), dense.krige(KERNEL, x, y, at, NOISE))


def test_it_combines_with_other_families(neighbors, rng):
    covariance = KNOWN * ok.Exponential(1, 2) + ok.Matern(1.5, 0.5, 0.3)
    model, x, y = observed(rng, 60, covariance=covariance, noise=NOISE, neighbors=neighbors)

    def kernel(a, b):
        return KERNEL(a, b) * dense.matern(0.5, 1, 2)(a, b) + dense.matern(1.5, 0.5, 0.3)(a, b)

    at = rng.random((20, 2))
    dense.assert_matches(model.predict(at), dense.krige(kernel, x, y, at, NOISE))


def test_its_slopes_are_those_of_the_mean(rng):
    model, _, _ = observed(rng, 60, covariance=KNOWN, noise=NOISE)
    at, step = rng.random((5, 2)), np.array([1e-5, 0])
    expected = (model.predict(at + step).mean - model.predict(at - step).mean) / 2e-5
    np.testing.assert_allclose(model.predict(ok.Derivative(at, "x")).mean, expected, rtol=1e-5, atol=1e-5)


def test_the_fit_finds_the_most_likely_parameters_its_own_among_them(rng):
    model, x, y = observed(rng, 350, covariance=RationalQuadratic(scale=ok.Estimate()))
    found = model.covariance
    assert isinstance(found, RationalQuadratic)

    def cost(parameters):
        *of_term, noise = parameters
        return dense.restricted_cost(formula(*of_term)(x, x) + noise * np.eye(len(x)), dense.constant(x), y)

    best = np.array([found.alpha, found.variance, found.scale, model.noise])
    nearby = [best * np.exp(step) for step in np.vstack([np.eye(4), -np.eye(4)]) * 0.1]
    assert cost(best) < min(map(cost, [[ALPHA, VARIANCE, SCALE, NOISE], *nearby]))


@pytest.mark.parametrize("method", ["cholesky", "sequential", "spectral"])
def test_realizations_have_its_covariance(method):
    at = np.array([[0, 0], [0.05, 0], [0.2, 0.1], [1, 0.5]])
    model = ok.Model(["x", "y"], "z", covariance=KNOWN, noise=0, drift=None)
    count = 800
    drawn = model.simulate(at, count, seed=1, conditional=False, method=method)
    standard_error = VARIANCE * math.sqrt(2 / count)
    np.testing.assert_allclose(drawn.T @ drawn / count, KERNEL(at, at), atol=3 * standard_error)
    # A short increment tells this family from any other with the same sill.
    increment = 2 * (VARIANCE - KERNEL(at, at)[0, 1])
    assert np.mean((drawn[:, 1] - drawn[:, 0]) ** 2) == pytest.approx(increment, rel=0.15)


def test_a_saved_model_predicts_as_it_did(rng, tmp_path):
    model, _, _ = observed(rng, 60, covariance=RationalQuadratic(ok.Estimate(2, (0.5, 5))))
    model.save(tmp_path / "model.okm")
    loaded = ok.load(tmp_path / "model.okm")
    assert loaded.covariance == model.covariance
    at = rng.random((10, 2))
    dense.assert_matches(loaded.predict(at), model.predict(at))


def from_term(**term):
    return ok.from_spec({"factors": ["x"], "noise": 0, "covariance": term})


def test_a_spec_states_it_and_checks_its_own_parameter():
    assert from_term(family="Rational_Quadratic", alpha=ALPHA, variance=VARIANCE, scale=SCALE).covariance == KNOWN
    for term, message in [
        ({"family": "rational_quadratic", "alpha": -1}, "^covariance: alpha must be above 0"),
        ({"family": "rational_quadratic", "alpha": True}, r"^covariance\.alpha: 'True' does not fit"),
        ({"family": "rational_quadratic", "alpah": 1}, r"^covariance\.alpah: .*did you mean 'alpha'"),
        ({"family": "matern", "alpha": 1}, r"^covariance\.alpha: matern has no such parameter"),
    ]:
        with pytest.raises(ok.InputError, match=message):
            from_term(**term)


def test_the_schema_lists_it():
    term = ModelSpec.model_json_schema()["$defs"]["TermSpec"]
    assert {"matern", "rational_quadratic", "sum"} <= set(term["properties"]["family"]["enum"])
    assert term["properties"]["alpha"]["anyOf"] == term["properties"]["nu"]["anyOf"]
    assert term["additionalProperties"] is False


def test_a_family_that_is_not_registered_is_an_error():
    class Stranger(Radial):
        family = "stranger"

    with pytest.raises(ok.InputError, match="no covariance family named 'stranger'"):
        ok.Model(["x"], covariance=Stranger(1, 1), noise=0)
    with pytest.raises(ok.InputError, match="no covariance family named 'stranger'"):
        Profile("stranger")
    with pytest.raises(ok.InputError, match=r"^covariance\.family: 'stranger' does not fit"):
        from_term(family="stranger")


@pytest.mark.parametrize(("name", "message"), [("matern", "already"), ("sum", "already"), ("Cauchy", "lower case")])
def test_a_name_that_would_be_mistaken_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        register(type("Other", (Radial,), {"family": name}))
