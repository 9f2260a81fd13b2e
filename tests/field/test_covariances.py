import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels

import onlinekrig as ok
from onlinekrig.field.sites import Sites


def matrix(covariance, a, b):
    model = ok.Model([f"x{i}" for i in range(a.shape[1])], covariance=covariance, noise=0)
    prior = model.snapshot()._state.engine.prior
    return prior.cross(Sites.points(a), Sites.points(b), np.zeros(a.shape[1]))


@given(nu=st.floats(0.1, 12), decades=st.floats(-6, 2))
def test_matern_equals_scikit_learn_at_any_nu_and_distance(nu, decades):
    a, b = np.random.default_rng(0).random((2, 20, 3)) * 10**decades
    expected = 2.5 * kernels.Matern([0.3, 1, 2], nu=nu)(a, b)
    np.testing.assert_allclose(matrix(ok.Matern(nu, 2.5, [0.3, 1, 2]), a, b), expected, atol=1e-12)


def test_matern_tends_to_gaussian_without_overflow(rng):
    a = rng.random((30, 2))
    np.testing.assert_allclose(matrix(ok.Matern(900, 1, 0.3), a, a), kernels.RBF(0.3)(a), atol=1e-3)


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        (ok.Exponential, lambda r: np.exp(-r)),
        (ok.Gaussian, lambda r: np.exp(-(r**2) / 2)),
        (ok.Spherical, lambda r: (1 - 1.5 * r + 0.5 * r**3) * (r < 1)),
        (ok.Cubic, lambda r: (1 - 7 * r**2 + 35 / 4 * r**3 - 7 / 2 * r**5 + 3 / 4 * r**7) * (r < 1)),
        (ok.Wendland, lambda r: (1 - r) ** 4 * (1 + 4 * r) * (r < 1)),
    ],
)
def test_families_follow_their_formulas(family, formula, rng):
    a = rng.random((50, 2))
    np.testing.assert_allclose(matrix(family(3, 0.4), a, a), 3 * formula(cdist(a, a) / 0.4), atol=1e-13)


def test_angle_turns_the_first_scale_counter_clockwise():
    along, across = np.array([[np.sqrt(3), 1], [-1, np.sqrt(3)]]) / 2
    found = matrix(ok.Exponential(1, [10, 1], angle=30), np.zeros((1, 2)), np.array([10 * along, across]))
    np.testing.assert_allclose(found, np.exp(-1), rtol=1e-13)


def test_sums_products_and_subsets_of_factors(rng):
    a = rng.random((25, 3))
    covariance = (ok.Gaussian(2, 0.5, on=["x2", "x0"]) + ok.Nugget(0.3, on="x1")) * ok.Exponential(
        1.5, 0.7
    ) + ok.Nugget(0.1)
    expected = (2 * kernels.RBF(0.5)(a[:, [0, 2]]) + 0.3 * np.eye(25)) * 1.5 * np.exp(
        -cdist(a, a) / 0.7
    ) + 0.1 * np.eye(25)
    np.testing.assert_allclose(matrix(covariance, a, a), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ok.Matern(nu=0), "nu must be above 0"),
        (lambda: ok.Gaussian(variance=-1), "variance must be above 0"),
        (lambda: ok.Gaussian(scale=[1, np.nan]), "scale must be finite"),
        (lambda: ok.Gaussian() + 1, "another covariance"),
        (lambda: ok.Estimate(5, bounds=(1, 2)), "between"),
        (lambda: ok.Model(["x", "y"], "z", covariance=ok.Gaussian(scale=[1, 2, 3])), "3 scales"),
        (lambda: ok.Model(["x", "y"], "z", covariance=ok.Gaussian(on=["X"])), "did you mean 'x'"),
        (lambda: ok.Model(["x"], covariance=ok.Gaussian(angle=10)), "angle"),
        (lambda: ok.Model(["x"], drift=["__import__('os')"]), "drift term"),
        (lambda: ok.Model(["x"], mean=3.0), "drift=None"),
        (lambda: ok.Model(["x", "x"]), "twice"),
        (lambda: ok.Model(["x"], neighbors=0), "whole number"),
    ],
)
def test_bad_arguments_name_their_cause(make, message):
    with pytest.raises(ok.InputError, match=message):
        make()
