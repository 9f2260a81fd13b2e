"""Readings that are intervals: limits, rounded readings and zeros."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri
from scipy.stats import truncnorm

import onlinekrig as ok
from onlinekrig.fitting.lattice import find_lattice
from onlinekrig.model import fitted_state_of, model_holding
from onlinekrig.storage import entries
from onlinekrig.stream import changes
from onlinekrig.stream.intervals import truncated

GIVEN = {"covariance": ok.Exponential(variance=1, scale=0.4), "noise": 0.04}


def field(seed, count, targets=100, noise=0.2):
    """Places, readings, targets and the truth there, of a Matérn field of variance 1."""
    rng = np.random.default_rng(seed)
    x = rng.random((count + targets, 2))
    lags = cdist(x, x) / 0.3 * np.sqrt(3)
    truth = np.linalg.cholesky((1 + lags) * np.exp(-lags) + 1e-9 * np.eye(len(x))) @ rng.normal(size=len(x))
    return x[:count], truth[:count] + rng.normal(0, noise, count), x[count:], truth[count:]


def fitted(x, y, censored=None, **options):
    model = ok.Model(["a", "b"][: np.shape(x)[1]], "v", **options)
    model.observe(x, y, censored=censored)
    return model


def below(y, share=0.4):
    limit = np.quantile(y, share)
    return np.maximum(y, limit), -(y < limit).astype(int)


def warns(model, text):
    return any(text in warning for warning in model.report().warnings)


def test_truncated_moments_and_quantiles_are_those_of_scipy():
    low = np.array([-np.inf, -np.inf, 8, -0.3, 2, -np.inf])
    high = np.array([0.5, -12, np.inf, 0.4, 2.001, 9])
    mean, variance = truncated.moments(low, high)
    np.testing.assert_allclose(mean, truncnorm.mean(low, high), atol=1e-8)
    np.testing.assert_allclose(variance, truncnorm.var(low, high), rtol=1e-3)
    np.testing.assert_allclose(truncated.quantile(low, high, np.full(6, 0.3)), truncnorm.ppf(0.3, low, high))


@pytest.mark.parametrize("neighbors", [None, 30])
def test_limits_and_rounding_agree_with_a_gibbs_sampler(neighbors):
    x, y, at, _ = field(1, 16, 10)
    side = np.select([y < np.quantile(y, 0.35), y > np.quantile(y, 0.85)], [-1, 1])
    read = np.where(side, np.clip(y, *np.quantile(y, [0.35, 0.85])), np.round(y))
    low = np.select([side < 0, side > 0], [-np.inf, read], read - 0.5)
    high = np.select([side < 0, side > 0], [read, np.inf], read + 0.5)
    precision = np.linalg.inv(np.exp(-cdist(x, x) / 0.4) + 0.04 * np.eye(16))
    rng, draws = np.random.default_rng(0), np.tile(y, (8000, 1))
    for i in np.tile(np.arange(16), 30):
        mean, std = draws[:, i] - draws @ precision[i] / precision[i, i], precision[i, i] ** -0.5
        draws[:, i] = mean + std * ndtri(rng.uniform(ndtr((low[i] - mean) / std), ndtr((high[i] - mean) / std)))
    cross = np.exp(-cdist(at, x) / 0.4)
    means = draws @ precision @ cross.T
    std = np.sqrt(means.var(axis=0) + 1 - np.einsum("ij,jk,ik->i", cross, precision, cross))

    predicted = fitted(x, read, side, drift=None, rounding=1, neighbors=neighbors, **GIVEN).predict(at)
    np.testing.assert_allclose(predicted.mean, means.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(predicted.std, std, rtol=0.03)


def test_non_detects_beat_dropping_them_and_half_the_limit():
    x, y, at, truth = field(2, 120)
    read, side = below(np.exp(2 * y))
    options = {"transform": "log", "covariance": ok.Matern(1.5)}
    model = fitted(x, [f"<{value}" if each else value for value, each in zip(read, side, strict=True)], **options)
    rivals = fitted(x[side == 0], read[side == 0], **options), fitted(x, np.where(side, read / 2, read), **options)
    own, *others = (np.std(np.log(each.predict(at).quantile(0.5)) - 2 * truth) for each in (model, *rivals))
    assert own < 0.9 * min(others)
    assert model.noise == pytest.approx(0.16, rel=0.5)
    assert model.report().cross_validation["v"]["coverage"] > 0.88


def test_whole_degrees_are_found_and_the_intervals_hold():
    def temperature(t):
        return 20 + 2 * np.sin(t[:, 0] / 60) + np.sin(t[:, 0] / 23)

    times = np.arange(0, 301.0, 2)[:, None]
    model = fitted(times, temperature(times).round())
    predicted = model.predict(times + 0.5)
    errors = predicted.mean - temperature(times + 0.5)
    assert np.mean(np.abs(errors) < 1.96 * predicted.std) > 0.85
    assert errors.std() < 0.15  # rounding itself errs by 0.29
    assert warns(model, "steps of 1,")


def test_a_step_is_found_in_any_unit(rng):
    whole = rng.integers(50, 70, 200)
    for values, step in [(np.float32(whole / 10 + 273.15), 0.1), (((whole - 32) / 1.8).round(1), 1 / 1.8)]:
        lattice = find_lattice(values.astype(float))
        assert lattice.step == pytest.approx(step, rel=0.01)
        assert lattice.holds(values).all()
    assert find_lattice(np.repeat(rng.random(30), 2)) is None


def test_exact_whole_numbers_and_counts_are_taken_as_they_stand(rng):
    x = np.indices((7, 7)).reshape(2, -1).T
    for y in (x[:, 0] + 2.0 * x[:, 1], rng.poisson(3, 49), x[:, 0] > 2):
        parameters = fitted_state_of(fitted(x, y, covariance=ok.Matern(2.5))).parameters
        assert (parameters.lattices, parameters.floored) == ((), ())


def test_rain_is_never_negative_until_a_reading_is(tmp_path):
    def rain(x):
        return 16 * np.maximum(np.sin(7 * x[:, 0]) * np.cos(6 * x[:, 1]) - 0.3, 0) ** 1.5

    x, at = np.random.default_rng(0).random((2, 100, 2))
    model = fitted(x, rain(x).round(1))
    predicted = model.predict(at)
    assert predicted.quantile(0.01).min() >= 0
    assert np.mean((predicted.exceedance(0) > 0.5) == (rain(at) > 0)) > 0.85
    assert warns(model, "floor=None")
    plain, slopes = fitted(x, rain(x).round(1), floor=None), ok.Derivative(at, "a")
    with pytest.warns(ok.KrigingWarning, match="ignores the assumed floor"):
        np.testing.assert_allclose(model.predict(slopes).mean, plain.predict(slopes).mean, atol=1e-6)
        grid = ok.Grid({"a": (0, 1, 3), "b": (0, 1, 3)})
        assert ok.predict_grid(model, grid, tmp_path / "rain.zarr", layers=["slope:a"])["slope_a"].notnull().all()
    model.save(tmp_path / "rain.krig")
    np.testing.assert_allclose(ok.load(tmp_path / "rain.krig").predict(at).mean, predicted.mean, atol=1e-6)
    model.observe([[0.5, 0.5]], [-1.0])
    assert not warns(model, "floor=None")


def test_non_detects_of_a_positive_quantity_are_not_predicted_below_zero():
    x, at = np.random.default_rng(0).random((2, 80, 2))
    plume = 50 * np.exp(-((x - 0.3) ** 2).sum(axis=1) / 0.03 + np.random.default_rng(1).normal(0, 0.3, 80))
    model = fitted(x, np.maximum(plume, 0.5), censored=-(plume < 0.5).astype(int))
    assert model.predict(at).quantile(0.01).min() >= 0
    assert 0 <= model.predict([[0.9, 0.9]]).mean[0] < 0.5
    assert warns(model, "floor=None")


@pytest.mark.parametrize("neighbors", [None, 30])
def test_a_stream_with_a_window_and_revisions_ends_near_one_batch(neighbors):
    x, y, at, _ = field(3, 50)
    read, side = below(y)
    model = ok.Model(["a", "b"], "v", window=30, neighbors=neighbors, **GIVEN)
    for row in range(50):
        assert not model.observe(x[[row]], read[[row]], censored=side[[row]]).outlier.any()
    model.correct(49, ["<-1"])
    model.forget(48)
    read[49], side[49] = -1, -1
    kept = [*range(20, 48), 49]
    whole = fitted(x[kept], read[kept], side[kept], neighbors=neighbors, **GIVEN)
    np.testing.assert_allclose(model.predict(at).mean, whole.predict(at).mean, atol=0.03)


def test_a_replay_gives_the_same_state():
    x, y, at, _ = field(4, 24)
    read, side = below(y)
    state = replayed = fitted_state_of(ok.Model(["a", "b"], "v", **GIVEN))
    for rows in np.split(np.arange(24), [10, 11, 14]):
        checked = changes.check(state, x[rows], read[rows], censored=side[rows])
        replayed = entries.replay(replayed, entries.observed(state, checked))
        state = changes.take_in(*checked).state
    assert np.array_equal(model_holding(state).predict(at).mean, model_holding(replayed).predict(at).mean)


def test_each_response_has_its_own_limits_beside_sensors_and_a_spike():
    x, y, at, truth = field(5, 60)
    read, side = below(y)
    read[np.argmax(y)] += 30
    model = ok.Model(["a", "b"], ["u", "v"], covariance=ok.Matern(1.5), robust=True, sensor="s")
    model.observe(x, np.c_[read, x[:, 0] + y], censored={"u": side}, sensor=np.arange(60) % 4)
    predicted = model.predict(at).mean[:, 0]
    assert np.std(predicted - truth) < 0.5
    assert predicted.min() < read.min() - 0.2


def test_a_large_model_takes_limits():
    rng = np.random.default_rng(6)
    x = rng.random((2100, 1))
    read, side = below(np.sin(6 * x[:, 0]) + rng.normal(0, 0.2, 2100), 0.2)
    model = fitted(x, read, side, covariance=ok.Matern(2.5, 1, 0.4), noise=0.04)
    at = np.linspace(0.1, 0.9, 9)[:, None]
    np.testing.assert_allclose(model.predict(at).mean, np.sin(6 * at[:, 0]), atol=0.1)


@pytest.mark.parametrize(
    ("y", "censored", "options", "message"),
    [
        ([1, 2], [0, 2], {}, "row 1: censored is 2"),
        ([1, 2], [True, False], {}, "which side"),
        ([1, 2], [0, 0, 0], {}, "shaped like y"),
        (["<1", 2], [1, 0], {}, "contradicts"),
        ([1, -2], None, {"floor": 0}, "cannot be negative"),
        ([1, 0], None, {"transform": "log"}, "floor=0"),
        ([1, 2], None, {"rounding": -1}, "positive step"),
    ],
)
def test_bad_input_is_refused(y, censored, options, message):
    with pytest.raises(ok.InputError, match=message):
        fitted([[0.0], [1.0]], y, censored, **options)
