import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline, CubicSpline

import dense
import linear
import onlinekrig as ok
from linear import both_feeds, feed, gaussian, line, plane, power


def turned(a, b):
    cos, sin = np.cos(np.radians(30)), np.sin(np.radians(30))
    axes = np.array([[cos, -sin], [sin, cos]])
    return gaussian(2, np.array([1.0, 0.5]))(a @ axes, b @ axes)


def cycle(a, b):
    return np.exp(-2 * np.sin(np.pi * (a[:, :1] - b[:, 0]) / 1.7) ** 2 / 1.5**2)


def wave(x):
    return np.sin(2 * x[:, 0] + x[:, 1])


CASES = {
    "anisotropic": (ok.Gaussian(2, [1.0, 0.5], 30), turned, 0, dense.constant),
    "product": (
        ok.Periodic(1.7, 1, 1.5, on=["u"]) * ok.Gaussian(2, 0.7, on=["v"]) + ok.Gaussian(1, 2),
        lambda a, b: cycle(a, b) * gaussian(2, 0.7)(a[:, 1:], b[:, 1:]) + gaussian(1, 2)(a, b),
        None,
        dense.no_drift,
    ),
    "drift": (
        ok.Matern(5.5, 1, 0.8),
        dense.matern(5.5, 1, 0.8),
        ["1", "u", "u^2*v", wave],
        lambda x: np.column_stack([dense.linear(x[:, 0]), x[:, 0] ** 2 * x[:, 1], wave(x)]),
    ),
    "intrinsic": (
        ok.Power(7, 0.01, 1),
        power(7, 0.01),
        3,
        lambda x: np.column_stack([x[:, 0] ** i * x[:, 1] ** j for i in range(4) for j in range(4 - i)]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_derivatives_observed_and_predicted_equal_differences(case, neighbors, rng):
    covariance, kernel, drift, basis = CASES[case]
    x, sloped, bent, at = (2 * rng.random((n, 2)) for n in (14, 4, 3, 3))
    y = rng.normal(size=21)
    model = feed(plane(covariance, neighbors, 0.05, drift=drift), x, y[:14])
    feed(model, sloped, y[14:18], True, wrap=lambda p: ok.Derivative(p, "u"))
    model.observe(ok.Derivative(bent, ["u", "v"]), y[18:])
    observed = linear.values(x) + linear.derivatives(sloped, [0], 0.01) + linear.derivatives(bent, [0, 1], 0.01)
    for wanted, columns in [
        (at, []),
        (ok.Derivative(at, "v"), [1]),
        (ok.Derivative(at, "u", 2), [0, 0]),
        (ok.Derivative(at, ["v", "u"]), [0, 1]),
    ]:
        expected = linear.krige(kernel, observed, y, linear.derivatives(at, columns, 0.01), 0.05, basis)
        dense.assert_matches(model.predict(wanted), expected, 5e-4)
        np.testing.assert_allclose(model.predict_mean(wanted), expected[0], rtol=5e-4, atol=5e-4)


@pytest.mark.parametrize(
    "covariance",
    [
        ok.Matern(1.5, 1, 0.5),
        ok.Matern(2, 1, 0.5),
        ok.Cubic(1, 0.9),
        ok.Wendland(1, 0.9),
        ok.Power(2.5, 1, 1),
        ok.Power(4, 1, 1),
    ],
    ids=repr,
)
def test_a_slope_is_the_limit_of_differences(covariance, neighbors, rng):
    x, at, step = rng.random((15, 2)), rng.random((4, 2)), np.array([1e-5, 0])
    model = feed(plane(covariance, neighbors, 0.01), x, rng.normal(size=15))
    slope = model.predict(ok.Derivative(at, "u"))
    differences = (model.predict_mean(at + step) - model.predict_mean(at - step)) / 2e-5
    np.testing.assert_allclose(slope.mean, differences, atol=1e-4)
    secant = model.predict((ok.Value(at + step) - ok.Value(at - step)) * 5e4)
    np.testing.assert_allclose(slope.variance, secant.variance, rtol=0.02)


@pytest.mark.parametrize("order", [1, 2, 3, 5, 8])
def test_high_orders_have_the_gaussian_s_moments(order, neighbors):
    model = feed(line(ok.Gaussian(3, 2), neighbors, drift=None), [0.0], [1.0])
    hermite = np.polynomial.HermiteE.basis(order)(0.4) * np.exp(-0.08) * (-0.5) ** order
    prior = np.prod(np.arange(1, 2 * order, 2)) / 4**order
    got = model.predict(ok.Derivative([0.8], "u", order))
    dense.assert_matches(got, ([hermite], [3 * (prior - hermite**2)]))


@pytest.mark.parametrize("drift", [0, 1])
def test_slopes_on_the_sphere_are_per_degree(drift, neighbors, rng):
    x, sloped, at = ([170, 40] + 20 * rng.random((n, 2)) for n in (12, 3, 3))
    y = rng.normal(size=15)
    model = plane(ok.Gaussian(1, 600), neighbors, 0.01, lonlat=("u", "v"), drift=drift)
    feed(model, x, y[:12]).observe(ok.Derivative(sloped, "u"), y[12:])
    observed = linear.values(x) + linear.derivatives(sloped, [0], 0.1)
    for names, columns in [("u", [0]), ("v", [1]), (["u", "v"], [0, 1])]:
        expected = linear.krige(
            lambda a, b: gaussian(1, 600)(linear.on_sphere(a), linear.on_sphere(b)),
            observed,
            y,
            linear.derivatives(at, columns, 0.1),
            0.01,
            lambda p: dense.linear(linear.on_sphere(p) / 6000)[:, : 1 + 3 * drift],
        )
        dense.assert_matches(model.predict(ok.Derivative(at, names)), expected, 1e-5)


@pytest.mark.parametrize("covariance", [ok.Power(3, 1, 1), ok.Gaussian(1, 1, on=["u"])], ids=repr)
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_a_drift_function_is_differentiated_in_any_unit(covariance, unit, neighbors, rng):
    def physics(x):
        return np.sin(x[:, 0] / unit) * np.exp(x[:, 1] / unit)

    x, at = rng.random((12, 2)) * unit, rng.random((3, 2)) * unit
    model = plane(covariance, neighbors, 1e-3 * max(unit, 1) ** 3, drift=["1", "u", "v", physics])
    got = feed(model, x, physics(x)).predict_mean(ok.Derivative(at, "v"))
    np.testing.assert_allclose(got, physics(at) / unit, rtol=1e-5)


@both_feeds
def test_values_and_slopes_give_hermite_interpolation(streamed, neighbors, rng):
    x, (y, slopes), at = np.arange(6.0), rng.normal(size=(2, 6)), np.linspace(0, 5, 17)
    model = feed(line(ok.Power(3, 1, 1), neighbors), x, y, streamed)
    feed(model, x, slopes, streamed, wrap=lambda p: ok.Derivative(p, "u"))
    np.testing.assert_allclose(model.predict(at).mean, CubicHermiteSpline(x, y, slopes)(at), atol=1e-8)


def test_end_slopes_give_the_clamped_spline(neighbors, rng):
    x, y, at = np.arange(6.0), rng.normal(size=6), np.linspace(0, 5, 17)
    model = line(ok.Power(3, 1, 1), neighbors)
    model.observe(ok.Derivative([0.0, 5.0], "u"), [1.0, -2.0])
    expected = CubicSpline(x, y, bc_type=((1, 1.0), (1, -2.0)))(at)
    np.testing.assert_allclose(feed(model, x, y).predict(at).mean, expected, atol=1e-8)


@pytest.mark.parametrize("neighbors", [None, 12])
def test_a_wall_without_flux_holds_beside_noisy_values(neighbors, rng):
    x, wall = rng.random((30, 2)), np.column_stack([np.zeros(6), np.linspace(0, 1, 6)])
    model = feed(plane(ok.Matern(2.5, 1, 0.4), neighbors, 0.1), x, 3 * x[:, 0])
    model.observe(ok.Derivative(wall, "u"), np.zeros(6), noise=0)
    dense.assert_matches(model.predict(ok.Derivative(wall, "u")), (np.zeros(6), np.zeros(6)), 1e-7)
    assert (model.predict(ok.Derivative(wall, "v")).variance > 0.1).all()


@both_feeds
def test_a_measured_derivative_is_integrated(streamed, neighbors):
    x, at = np.linspace(0, 4, 17), np.array([1.0, 2.5, 4.0])
    model = line(ok.Matern(3.5, 1, 2), neighbors)
    feed(model, x, np.cos(x), streamed, wrap=lambda p: ok.Derivative(p, "u"))
    assert (model.predict(at).status == ok.Status.EMPTY).all()
    rise = model.predict(ok.Value(at) - ok.Value(0 * at))
    np.testing.assert_allclose(rise.mean, np.sin(at), atol=1e-3)
    model.observe([0.0], [10.0])
    np.testing.assert_allclose(model.predict(at).mean, 10 + np.sin(at), atol=1e-3)


def test_a_known_mean_has_no_slope(neighbors):
    model = line(ok.Gaussian(1, 1), neighbors, drift=None, mean=7.0)
    model.observe(ok.Derivative([0.0], "u"), [1.0])
    np.testing.assert_allclose(model.predict_mean([1.0]), 7 + np.exp(-0.5))
    np.testing.assert_allclose(model.predict_mean(ok.Derivative([50.0], "u")), 0, atol=1e-12)


@pytest.mark.parametrize("covariance", [ok.Power(ok.Estimate(3)), ok.Gaussian()], ids=repr)
def test_values_and_slopes_get_a_noise_each(covariance, rng):
    x, at = 6 * rng.random(50), np.linspace(1, 5, 9)
    model = ok.Model(["u"], covariance=covariance)
    model.observe(x[:25], np.sin(x[:25]) + 0.05 * rng.normal(size=25))
    model.observe(ok.Derivative(x[25:], "u"), np.cos(x[25:]) + 0.3 * rng.normal(size=25))
    assert 0.025 < np.sqrt(model.noise) < 0.1
    np.testing.assert_allclose(model.predict_mean(ok.Derivative(at, "u")), np.cos(at), atol=0.3)


def test_an_estimated_nu_stays_above_the_order_observed(rng):
    x, bent = np.arange(25.0), ok.Derivative([3.5, 9.5], "u", 2)
    model = feed(line(ok.Matern(), None, 0.01), x, np.cumsum(rng.normal(size=25)))
    model.observe(bent, [1.0, -1.0], noise=0)
    np.testing.assert_allclose(model.predict_mean(bent), [1, -1], atol=1e-6)
    assert model.covariance.nu > 2


def test_roughness_matters_only_along_its_own_factors(neighbors):
    covariance = ok.Exponential(1, 1, on=["u"]) * ok.Gaussian(1, 1, on=["v"])
    model = feed(plane(covariance, neighbors, drift=None), [[0.0, 0.0]], [1.0])
    got = model.predict(ok.Derivative([[1.0, 1.0]], "v"))
    dense.assert_matches(got, ([-np.exp(-1.5)], [1 - np.exp(-3)]))


@pytest.mark.parametrize(
    ("covariance", "order", "name"),
    [
        (ok.Exponential(1, 1), 1, "Exponential"),
        (ok.Spherical(1, 1), 1, "Spherical"),
        (ok.Matern(1, 1, 1), 1, "Matern"),
        (ok.Matern(1.5, 1, 1), 2, "Matern"),
        (ok.Cubic(1, 1), 2, "Cubic"),
        (ok.Power(2, 1, 1), 1, "Power"),
        (ok.Gaussian(1, 1) + ok.Nugget(0.1), 1, "Nugget"),
        (ok.Exponential(), 1, "Exponential"),
        (ok.Power(), 1, "Power"),
    ],
)
def test_too_rough_a_covariance_is_refused_by_name(covariance, order, name, neighbors):
    model = feed(line(covariance, neighbors), [0.0, 1.0, 2.0], [0.0, 1.0, 0.0])
    slope = ok.Derivative([0.5], "u", order)
    for call in (lambda: model.observe(slope, [1.0]), lambda: model.predict(slope)):
        with pytest.raises(ok.InputError, match=f"{name}.* too rough"):
            call()
    assert len(model) == 3


def test_a_category_has_no_derivative():
    model = plane(ok.Gaussian(1, 1), None, categories=["v"])
    with pytest.raises(ok.InputError, match="v is a category"):
        model.observe(ok.Derivative({"u": [0.0], "v": ["a"]}, "v"), [1.0])
