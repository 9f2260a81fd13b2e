from functools import partial

import numpy as np
import pytest
from fields import assert_same_predictions, fitted, survey, warnings_with

import onlinekrig as ok
from onlinekrig.field.space import Space
from onlinekrig.fitting.sites_apart import occupied_ranges
from onlinekrig.maps.default_grid import default_grid
from onlinekrig.maps.grid import definition_of
from onlinekrig.model import state_of
from onlinekrig.plots.map_plots import data_of
from onlinekrig.stream.screening.strays import ordinary_extent

UTM = np.array([5e5, 5.7e6])
X, Y = survey(60, noise=0.05)
AT = survey(30, seed=1)[0]
QUICK = {"covariance": ok.Matern(2.5, scale=ok.Estimate())}
FAULTS = {"lost fix": lambda x: 0 * x, "slipped point": lambda x: x * [10, 1], "swapped": lambda x: x[:, ::-1]}


def strays_in(x, **declared):
    space = Space.declare([f"x{at}" for at in range(x.shape[1])], **declared)
    return np.flatnonzero(ordinary_extent(space, x).excludes(space, x)).tolist()


def test_a_lost_fix_changes_neither_the_fit_nor_the_extent():
    clean, model = fitted(X + UTM, Y), fitted(np.r_[[[0, 0]], X + UTM], np.r_[1.0, Y])
    assert model.covariance == clean.covariance and model.noise == clean.noise
    assert_same_predictions(model, clean, AT + UTM, 1e-2)
    assert definition_of(default_grid(state_of(model))) == definition_of(default_grid(state_of(clean)))
    assert data_of(state_of(model))[0]["x"].min() > UTM[0]
    np.testing.assert_allclose(model.variogram().distance, clean.variogram().distance)
    (warning,) = warnings_with(model, "stray")
    assert "id 0 at x = 0, y = 0" in warning and not warnings_with(clean, "stray")


def test_a_remote_reading_still_informs_its_own_surroundings():
    model = fitted(np.r_[X, [[5000, 50]]], np.r_[Y, 3.0], **QUICK)
    assert model.predict([[5000, 50]]).mean[0] == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_faults_are_found_in_metres_and_in_degrees(fault, count):
    for places, declared in ((X + UTM, {}), (X / 100 + np.array([8, 47]), {"lonlat": ("x0", "x1")})):
        assert strays_in(np.r_[fault(places[:count]), places[count:]], **declared) == list(range(count))


def test_the_date_line_parts_nothing():
    x = X / 100 + np.array([179.02, -17])
    x[:, 0] = (x[:, 0] + 180) % 360 - 180
    assert (x[:, 0] < 0).any() and strays_in(np.r_[x, [[0, 0]]], lonlat=("x0", "x1")) == [60]


def test_dates_of_a_clock_that_was_reset_are_strays():
    times = np.datetime64("2024-03-01T00") + np.arange(100).astype("m8[h]")
    y = np.sin(np.arange(100) / 7) + np.random.default_rng(0).normal(0, 0.05, 100)
    reset = np.datetime64("1970-01-01T00") + np.arange(8).astype("m8[h]")
    clean = fitted({"t": times}, y, ["t"], **QUICK)
    model = fitted({"t": np.r_[times, reset]}, np.r_[y, y[:8]], ["t"], **QUICK)
    assert model.covariance == clean.covariance
    assert warnings_with(model, "id 100 at t = 1970-01-01T00:00:00")


@pytest.mark.parametrize("options", [{"drift": 1, **QUICK}, {"covariance": ok.Power(1.5, scale=1)}])
def test_a_stray_does_not_tilt_a_drift_whenever_it_comes(options):
    clean, streamed = (fitted(X + UTM, Y, refit=None, **options) for _ in range(2))
    streamed.observe([[0, 0]], [1.0])
    loaded = fitted(np.r_[X + UTM, [[0, 0]]], np.r_[Y, 1.0], refit=None, **options)
    for model in (streamed, loaded):
        assert_same_predictions(model, clean, AT + UTM)
        assert warnings_with(model, "left out of the fit, the predictions")
        model.forget([60])
        assert_same_predictions(model, clean, AT + UTM)


def test_strays_count_again_once_they_have_become_a_second_site():
    model = fitted(X, Y, refit=None, drift=1, **QUICK)
    second_site = X[:6] + np.array([2000, 0])
    for place, value in zip(second_site, Y[:6] + 5, strict=True):
        model.observe([place], [value])
    np.testing.assert_allclose(model.predict(second_site).mean, Y[:6] + 5, atol=0.15)
    assert not warnings_with(model, "stray")


@pytest.mark.parametrize("offset", [(1e5, 1e5), (0, 5.7e6)])
def test_two_sites_far_apart_are_fitted_as_two_near_ones(offset):
    is_second = np.arange(60)[:, None] >= 40
    near, far = (fitted(X + is_second * np.array(shift), Y, **QUICK) for shift in ((500, 500), offset))
    assert far.covariance.scale == pytest.approx(near.covariance.scale, rel=0.1)
    assert not warnings_with(far, "stray")


def test_a_factor_that_is_held_near_two_settings_keeps_its_extent():
    x = np.c_[X[:, 0], 10 * (np.arange(60) % 2) + X[:, 1] / 1e4]
    np.testing.assert_array_equal(occupied_ranges(Space.declare(["x", "y"]), x), np.ptp(x, axis=0))


def test_clusters_tails_and_designs_have_no_strays():
    assert not strays_in(np.r_[survey(200)[0], X[:8] + 1e5])
    assert not strays_in(np.geomspace(1e-6, 1e6, 13)[:, None])
    assert not strays_in(np.repeat([0.0, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000], 3)[:, None])
    assert not strays_in(np.c_[X, np.arange(60) == 7])
    rng = np.random.default_rng(0)
    draws = [rng.random, rng.standard_normal, rng.standard_exponential]
    draws += [partial(rng.lognormal, 0, sigma) for sigma in (1, 2, 3)]
    for count in (15, 100, 2000):
        alarms = [bool(strays_in(draw(size=(count, 1)))) for draw in draws for _ in range(40)]
        assert np.mean(alarms) <= 1 / 40
