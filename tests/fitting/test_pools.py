"""Fits to dense noisy data, which rest on pools of rows."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.optimize import minimize

import dense
import onlinekrig as ok


def series(rng, nu=2.5, scale=0.1):
    """A Matérn field on the unit interval, drawn on knots far finer than its scale."""
    knots = np.linspace(0, 1, 500)
    spline = CubicSpline(knots, dense.sample(dense.matern(nu, 1.0, scale), knots[:, None], rng))
    return lambda x: spline(x[:, 0])


def plane(rng):
    axis = np.linspace(0, 1, 40)
    knots = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    spline = RectBivariateSpline(axis, axis, dense.sample(dense.matern(2.5, 1.0, 0.3), knots, rng).reshape(40, 40))
    return lambda x: spline.ev(x[:, 0], x[:, 1])


def holding(x, y, **given):
    model = ok.Model(["a", "b"][: x.shape[1]], **given)
    model.observe(x, y)
    return model


def error(model, at, truth):
    return np.sqrt(np.mean((model.predict(at).mean - truth) ** 2))


def exact_cost(x, y, bins=400):
    """The restricted likelihood of a Matérn 5/2 series, from the means of bins too narrow to hide any of it."""
    which = (x[:, 0] * bins).astype(int)
    counts = np.bincount(which)
    centres, means = (np.bincount(which, x[:, 0]) / counts)[:, None], np.bincount(which, y) / counts
    squares = np.sum((y - means[which]) ** 2)

    def cost(logs):
        variance, scale, noise = np.exp(logs)
        gram = dense.matern(2.5, variance, scale)(centres, centres) + np.diag(noise / counts)
        scatter = ((len(y) - bins) * np.log(noise) + squares / noise) / 2
        return dense.restricted_cost(gram, dense.constant(centres), means) + scatter

    return cost


@pytest.mark.long
def test_a_faint_series_gets_the_exact_estimate_and_its_standard_errors(rng):
    x = rng.random((20_000, 1))
    y = series(rng)(x) + rng.normal(0, 3, len(x))
    model = holding(x, y, covariance=ok.Matern(2.5))
    cost = exact_cost(x, y)
    best = minimize(cost, np.log([1.0, 0.1, 9.0]), method="L-BFGS-B", options={"eps": 1e-5, "ftol": 1e-12})
    found = {each.name: each for each in model.report().parameters}
    values, errors = np.array([[found[name].value, found[name].std_error] for name in ("variance", "scale", "noise")]).T
    assert cost(np.log(values)) < best.fun + 0.5

    steps = 0.02 * np.eye(3)
    curvature = [
        [cost(best.x + a + b) - cost(best.x + a - b) - cost(best.x - a + b) + cost(best.x - a - b) for a in steps]
        for b in steps
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 0.04**2)))
    np.testing.assert_allclose(errors / values, expected, rtol=0.5)


def test_the_default_fit_of_a_noisy_plane_is_as_good_as_the_true_parameters(rng):
    field, x, at = plane(rng), rng.random((40_000, 2)), rng.random((600, 2))
    y = field(x) + rng.normal(0, 1, len(x))
    model = holding(x, y)
    true = holding(x, y, covariance=ok.Matern(2.5, 1.0, 0.3), noise=1.0)
    assert error(model, at, field(at)) < 1.1 * error(true, at, field(at))
    assert model.noise == pytest.approx(1.0, rel=0.03)
    predicted = model.predict(at)
    assert 0.88 < np.mean(np.abs(predicted.mean - field(at)) < 1.96 * predicted.std) < 0.995


def test_the_slope_across_a_pool_is_not_taken_for_noise(rng):
    x = rng.random((10_000, 1))
    model = holding(x, 100 * x[:, 0] + series(rng)(x) + rng.normal(0, 0.05, len(x)), covariance=ok.Matern(2.5), drift=1)
    assert model.noise == pytest.approx(0.0025, rel=0.05)
    assert model.covariance.scale == pytest.approx(0.1, rel=0.35)


def test_a_curved_covariate_changes_nothing(rng):
    x = np.column_stack([rng.random(10_000), rng.normal(size=10_000)])
    y = series(rng)(x) + rng.normal(0, 1, len(x))
    plain = holding(x[:, :1], y, covariance=ok.Matern(2.5))
    model = holding(x, y + 5 * x[:, 1] ** 2, covariance=ok.Matern(2.5, on=["a"]), drift=["1", "b", "b^2"])
    assert model.covariance.scale == pytest.approx(plain.covariance.scale, rel=0.1)
    assert model.noise == pytest.approx(plain.noise, rel=0.03)


def test_a_drift_function_need_have_no_value_between_the_readings(rng):
    x = rng.random((3000, 1))
    listed = lambda points: np.where(np.isin(points[:, 0], x) | (points[:, 0] == 0), points[:, 0], np.nan)  # noqa: E731
    model = holding(x, series(rng)(x) + rng.normal(0, 1, len(x)), covariance=ok.Matern(2.5), drift=["1", listed])
    assert model.noise == pytest.approx(1.0, rel=0.1)


def test_readings_with_their_own_noise_are_pooled_by_it(rng):
    field, x, at = series(rng), rng.random((20_000, 1)), rng.random((300, 1))
    noise = rng.choice([4.0, 400.0], len(x))
    y = field(x) + rng.normal(0, np.sqrt(noise))
    fitted, true = ok.Model(["a"], covariance=ok.Matern(2.5)), ok.Model(["a"], covariance=ok.Matern(2.5, 1.0, 0.1))
    for model in (fitted, true):
        model.observe(x, y, noise=noise)
    assert error(fitted, at, field(at)) < 1.1 * error(true, at, field(at))


def test_each_response_keeps_its_own_noise(rng):
    x = rng.random((6000, 1))
    shared = series(rng)(x)
    y = np.column_stack([shared, series(rng)(x) - shared]) + rng.normal(0, [0.5, 2.0], (len(x), 2))
    model = holding(x, y, responses=["u", "v"], covariance=ok.Coregional(ok.Matern(2.5)))
    np.testing.assert_allclose(model.noise, [0.25, 4.0], rtol=0.06)
    assert model.covariance.term.scale == pytest.approx(0.1, rel=0.35)


def test_a_refit_from_earlier_parameters_agrees_with_a_fresh_fit(rng):
    x = rng.random((16_000, 1))
    y = series(rng)(x) + rng.normal(0, 2, len(x))
    streamed = holding(x[:10_000], y[:10_000], covariance=ok.Matern(2.5))
    streamed.fit()
    streamed.observe(x[10_000:], y[10_000:])
    streamed.predict(x[:1])
    fresh = holding(x, y, covariance=ok.Matern(2.5))
    assert streamed.covariance.scale == pytest.approx(fresh.covariance.scale, rel=0.05)
    assert streamed.noise == pytest.approx(fresh.noise, rel=0.003)


def test_quiet_readings_do_not_shrink_the_fields_intervals_to_nothing(rng):
    field, x = plane(rng), rng.random((10_000, 2))
    model = holding(x, field(x) + rng.normal(0, np.where(x[:, 0] < 0.5, 0.1, 1.0)))
    quiet, loud = rng.random((2, 400, 2)) * [0.4, 1] + np.array([[[0, 0]], [[0.6, 0]]])
    predicted = model.predict(quiet)
    assert np.mean(np.abs(predicted.mean - field(quiet)) < 1.96 * predicted.std) > 0.88
    assert predicted.std.mean() < 0.7 * model.predict(loud).std.mean()


@pytest.mark.long
def test_pools_hide_no_factor_of_weak_effect(rng):
    x = rng.random((6300, 12))
    weak = np.sin(3 * x[:, 5:10]).sum(axis=1)
    truth = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4] + weak
    model = ok.Model(list("abcdefghijkl"), neighbors=None)
    model.observe(x[300:], truth[300:] + rng.normal(0, 0.5, 6000))
    assert error(model, x[:300], truth[:300]) < 0.6 * weak.std()
