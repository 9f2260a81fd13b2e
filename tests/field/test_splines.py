from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.optimize import minimize

import dense
import linear
import onlinekrig as ok
from linear import both_feeds, feed, line, plane, power


def polynomials(degree):
    def basis(x):
        picks = combinations_with_replacement(range(x.shape[1] + 1), degree)
        return np.column_stack([dense.linear(x)[:, list(pick)].prod(axis=1) for pick in picks])

    return basis


@both_feeds
@pytest.mark.parametrize(("exponent", "d"), [(0.4, 1), (1, 3), (2, 2), (2.7, 4), (4, 2), (5, 3)])
def test_an_even_polynomial_in_the_covariance_changes_nothing(exponent, d, streamed, neighbors, rng):
    x, y, at = rng.random((24, d)), rng.normal(size=24), rng.random((5, d))
    degree = int(exponent // 2)

    def shifted(a, b):
        even = np.polynomial.polynomial.polyval(dense.cdist(a, b) ** 2, [3, -2, 1][: degree + 1])
        return power(exponent, 1.5)(a / 0.7, b / 0.7) + even

    model = ok.Model(list("abcd"[:d]), covariance=ok.Power(exponent, 1.5, 0.7), noise=0.01, neighbors=neighbors)
    expected = dense.krige(shifted, x, y, at, 0.01, polynomials(degree))
    dense.assert_matches(feed(model, x, y, streamed).predict(at), expected, 1e-7)


@both_feeds
def test_half_the_distance_is_brownian_motion(streamed, neighbors):
    model = line(ok.Power(1, 0.5, 1), neighbors)
    feed(model, np.array([0.0, 1.0, 5.0]), np.array([0.0, 2.0, -2.0]), streamed)
    dense.assert_matches(model.predict([-3, 0.5, 2, 7]), ([0, 1, 1, -2], [3, 0.25, 0.75, 2]))


@both_feeds
def test_the_cube_is_the_natural_cubic_spline(streamed, neighbors, rng):
    x, y, at = np.cumsum(0.2 + rng.random(15)), rng.normal(size=15), np.linspace(1.3, 8, 20)
    model = feed(line(ok.Power(3, 1, 1), neighbors), x, y, streamed)
    spline = CubicSpline(x, y, bc_type="natural")
    np.testing.assert_allclose(model.predict(at).mean, spline(at), atol=1e-7)
    np.testing.assert_allclose(model.predict_mean(ok.Derivative(at, "u")), spline(at, 1), atol=1e-7)
    area = model.predict_mean(ok.Block([2.0], [7.0], integral=True))
    np.testing.assert_allclose(area, spline.integrate(2, 7), atol=5e-3)


@both_feeds
@pytest.mark.parametrize(("exponent", "name"), [(2, "thin_plate_spline"), (3, "cubic"), (5, "quintic")])
def test_splines_equal_scipy_in_any_frame(exponent, name, streamed, neighbors, rng):
    x, y, at = rng.random((20, 2)), rng.normal(size=20), rng.random((6, 2))
    expected = RBFInterpolator(x, y, kernel=name)(at)
    for turn, shift in [(np.eye(2), 0), (np.array([[600, 800], [-800, 600]]), 5e6)]:
        model = feed(plane(ok.Power(exponent, 1, 1), neighbors), x @ turn + shift, y, streamed)
        np.testing.assert_allclose(model.predict(at @ turn + shift).mean, expected, atol=1e-6)


def test_a_streamed_thin_plate_with_slopes_predicts_blocks(neighbors, rng):
    """The thin plate has no point slopes, so these are differences over a short base."""
    x, sloped, lower = rng.random((12, 2)), rng.random((5, 2)), rng.random((3, 2)) * 0.7
    y, base = rng.normal(size=17), np.array([0.01, 0])
    model = feed(plane(ok.Power(2, 1, 1), neighbors, 0.01), x, y[:12], True)
    feed(model, sloped, y[12:], True, wrap=lambda p: 50 * (ok.Value(p + base) - ok.Value(p - base)))
    slopes = [(np.array([p + base, p - base]), np.array([50, -50])) for p in sloped]
    blocks = linear.means(lower, lower + 0.3, 20)
    expected = linear.krige(power(2), linear.values(x) + slopes, y, blocks, 0.01, dense.linear)
    got = model.predict(ok.Block(lower, lower + 0.3))
    np.testing.assert_allclose(got.mean, expected[0], atol=5e-3)
    np.testing.assert_allclose(got.variance, expected[1], rtol=0.02)


def test_a_streamed_cubic_plate_with_point_slopes_predicts_blocks(neighbors, rng):
    x, sloped, lower = rng.random((12, 2)), rng.random((5, 2)), rng.random((3, 2)) * 0.7
    y = rng.normal(size=17)
    model = plane(ok.Power(3, 1, 1), neighbors, 0.01)
    feed(model, sloped, y[12:], True, wrap=lambda p: ok.Derivative(p, "v"))
    feed(model, x, y[:12], True)
    observed = linear.values(x) + linear.derivatives(sloped, [1], 1e-5)
    blocks = linear.means(lower, lower + 0.3, 20)
    expected = linear.krige(power(3), observed, y, blocks, 0.01, dense.linear)
    got = model.predict(ok.Block(lower, lower + 0.3))
    np.testing.assert_allclose(got.mean, expected[0], atol=1e-3)
    np.testing.assert_allclose(got.variance, expected[1], rtol=0.01)


@pytest.mark.parametrize(("exponent", "d"), [(0.6, 1), (1.4, 2), (3, 2), (2.6, 3), (4.8, 2)])
def test_reml_finds_the_exponent_that_a_dense_search_finds(exponent, d, rng):
    x = rng.random((120, d))
    basis = polynomials(int(exponent // 2))(x)
    contrasts = np.linalg.svd(basis)[0][:, basis.shape[1] :]
    inner = contrasts.T @ power(exponent)(x, x) @ contrasts
    y = contrasts @ np.linalg.cholesky(inner) @ rng.normal(size=len(inner)) + 3 * basis[:, -1]
    even = 2 * (exponent // 2)
    steer = ok.Estimate(bounds=(even, even + 2)) if even else None
    model = ok.Model(list("abc"[:d]), covariance=ok.Power(steer), noise=0)
    fitted = feed(model, x, y).covariance

    def cost(point):
        return dense.restricted_cost(power(point[0], np.exp(point[1]))(x, x), basis, y)

    found = [fitted.exponent, np.log(fitted.variance / fitted.scale**fitted.exponent)]
    best = minimize(cost, [exponent, 0], bounds=[(even + 0.05, even + 1.95), (-5, 5)], tol=1e-5)
    assert cost(found) < best.fun + 0.3
    assert fitted.exponent == pytest.approx(exponent, abs=0.5)


def test_an_estimated_exponent_stays_between_the_even_numbers_around_its_start(rng):
    x = rng.random((80, 2))
    y = np.sin(4 * x[:, 0]) * x[:, 1]
    assert feed(plane(ok.Power(), None, drift=0), x, y).covariance.exponent < 2
    assert feed(plane(ok.Power(ok.Estimate(3)), None), x, y).covariance.exponent > 3


@both_feeds
def test_a_drift_function_is_called_only_where_it_is_asked(streamed, neighbors, rng):
    def logarithm(x):
        return np.log(x[:, 0])

    x, at = rng.uniform(0.01, 1, (2, 10, 2))
    model = feed(plane(ok.Power(2, 1, 1), neighbors, drift=["1", "u", "v", logarithm]), x, logarithm(x), streamed)
    np.testing.assert_allclose(model.predict_mean(at), logarithm(at), atol=1e-8)


def test_a_line_of_data_does_not_determine_a_plate(neighbors):
    x = np.outer(np.arange(5.0), [1, 2])
    got = feed(plane(ok.Power(2, 1, 1), neighbors), x, x[:, 0]).predict([[1.5, 3], [1.5, 0]])
    np.testing.assert_allclose(got.mean, [1.5, np.nan])
    assert got.status[1] == ok.Status.EMPTY


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: plane(ok.Power(3, 1, 1), None, drift=0), "Power.* drift of degree 1"),
        (lambda: plane(ok.Power(4, 1, 1), None, drift=1), "Power.* drift of degree 2"),
        (lambda: plane(ok.Power(1, 1, 1), None, drift=None), "Power.* drift of degree 0"),
        (lambda: plane(ok.Power(1), None, criterion="ml"), "intrinsic"),
        (lambda: ok.Power(1) * ok.Gaussian(), "Power is intrinsic"),
        (lambda: plane(ok.Power(3), None, categories=["v"]), "Power.* category"),
        (lambda: plane(ok.Power(ok.Estimate(3)), None, categories=["v"]), "Power.* category"),
    ],
)
def test_impossible_splines_are_refused_by_name(make, cause):
    with pytest.raises(ok.InputError, match=cause):
        make()
