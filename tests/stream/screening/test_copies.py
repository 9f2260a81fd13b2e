import numpy as np
import pytest
from fields import assert_same_predictions, fitted, survey, warnings_with

import onlinekrig as ok
from onlinekrig.model import state_of
from onlinekrig.stream import changes
from onlinekrig.stream.screening.copies import find_copies, place_tolerances

X, Y = survey(60)
AT = np.r_[X[:10], survey(20, seed=1)[0]]
QUICK = {"covariance": ok.Matern(2.5, scale=ok.Estimate())}


def copies_in(x, y):
    state, batch = changes.check(state_of(ok.Model([f"x{at}" for at in range(x.shape[1])])), x, y)
    return find_copies(state.space, batch, place_tolerances(state.space, batch.x)).pairs


@pytest.mark.parametrize("count", [3, 60])
def test_pasted_rows_fit_predict_and_validate_as_the_clean_data_do(count):
    clean, model = fitted(X, Y), fitted(np.r_[X, X[:count]], np.r_[Y, Y[:count]])
    assert_same_predictions(model, clean, AT)
    assert model.report().cross_validation["v"] == pytest.approx(clean.report().cross_validation["v"])
    left_out = clean.cross_validate().mean
    np.testing.assert_allclose(model.cross_validate().mean, np.r_[left_out, left_out[:count]], atol=1e-6)
    (warning,) = warnings_with(model, "copies")
    assert warning.startswith(f"{count} observations") and "id 60 repeats id 0" in warning
    assert len(model.ids) == 60 + count and not warnings_with(clean, "copies")


@pytest.mark.parametrize(
    "retyped", [lambda a: a * (1 + 3e-16), lambda a: a.astype(np.float32).astype(float), lambda a: a.round(4)]
)
def test_copies_may_differ_by_round_off(retyped):
    pairs = copies_in(np.r_[X, retyped(X[:20])], np.r_[Y, retyped(Y[:20])])
    assert pairs.tolist() == [[60 + row, row] for row in range(20)]


@pytest.mark.parametrize("west", [0, -180])
def test_poles_and_seams_count_once(west):
    lon, lat = (axis.ravel() for axis in np.meshgrid(west + np.arange(0, 361, 45.0), np.arange(-90, 91, 22.5)))
    y = 5 * np.cos(np.radians(lat)) ** 2 + np.random.default_rng(0).normal(0, 0.5, len(lon))
    y[lon == west + 360], y[lat == 90], y[lat == -90] = y[lon == west], y[-9], y[0]
    x, distinct = np.c_[lon, lat], (lon < west + 360) & ((abs(lat) < 90) | (lon == west))
    options = {"lonlat": ("x", "y"), **QUICK}
    assert_same_predictions(fitted(x, y, **options), fitted(x[distinct], y[distinct], **options), x + np.array([7, 0]))


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"neighbors": 20}])
@pytest.mark.parametrize("step", [1, 7])
def test_streamed_copies_change_nothing_even_without_a_refit(step, options):
    clean, model = (fitted(X, Y, refit=None, **QUICK, **options) for _ in range(2))
    for first in range(0, 21, step):
        model.observe(X[first : first + step] + 1e-12, Y[first : first + step])
    assert_same_predictions(model, clean, AT)
    assert warnings_with(model, "21 observations are copies")


def test_a_copy_takes_the_place_of_an_original_that_leaves(tmp_path):
    clean = fitted(X, Y, refit=None, **QUICK)
    model = fitted(np.r_[X, X[:5], X[:5]], np.r_[Y, Y[:5], Y[:5]], refit=None, **QUICK)
    model.forget([0, 1, 61, 62])
    model.save(tmp_path / "model.krig")
    model = ok.load(tmp_path / "model.krig")
    assert_same_predictions(model, clean, AT)
    assert warnings_with(model, "6 observations are copies")
    model.forget([60, 65])
    clean.forget([0])
    model.correct([63], [Y[3] + 1])
    clean.observe(X[[3]], [Y[3] + 1])
    assert_same_predictions(model, clean, AT)


def test_a_window_moves_from_the_originals_to_their_copies():
    clean, model = (fitted(X, Y, refit=None, window=window, **QUICK) for window in (None, 70))
    for first in range(0, 60, 4):
        model.observe(X[first : first + 4], Y[first : first + 4])
    assert model.ids.tolist() == list(range(50, 120))
    assert_same_predictions(model, clean, AT)


def replicated(step, seed, times=3):
    x, truth = survey(40, seed, noise=0)
    y = np.tile(truth, times) + np.random.default_rng(seed).normal(0, 0.3, 40 * times)
    return np.tile(x, (times, 1)), (y / step).round() * step


@pytest.mark.parametrize("times", [2, 5, 40])
@pytest.mark.parametrize("step", [1e-9, 0.01, 0.1, 0.5, 2])
def test_rounded_replicates_are_no_copies_until_their_file_comes_twice(step, times):
    for seed in range(5):
        x, y = replicated(step, seed, times)
        assert not len(copies_in(x, y))
        assert copies_in(np.r_[x, x], np.r_[y, y])[:, 0].tolist() == list(range(len(y), 2 * len(y)))


def test_copies_are_found_among_true_replicates_but_dry_days_are_not():
    x, y = replicated(1e-6, 0)
    assert copies_in(np.r_[x, x[:3]], np.r_[y, y[:3]]).tolist() == [[120, 0], [121, 1], [122, 2]]
    assert not len(copies_in(x, np.maximum(y - np.median(y), 0)))


def test_equal_values_at_close_times_are_no_copies():
    seconds = 1.7e9 + np.r_[np.arange(500.0), 3e7 + np.arange(500.0)]
    assert not len(copies_in(seconds[:, None], np.sin(seconds / 200).round()))


def test_a_function_that_is_evaluated_twice_is_still_interpolated():
    y = np.sin(X[:, 0] / 20) + np.cos(X[:, 1] / 30)
    np.testing.assert_allclose(fitted(np.r_[X, X], np.r_[y, y]).predict(X).mean, y, atol=1e-3)


def test_equal_readings_of_two_sensors_do_not_make_the_noise_vanish():
    model = ok.Model(["x", "y"], "v", sensor="by", **QUICK)
    x = np.r_[X, X[:10]]
    model.observe({"x": x[:, 0], "y": x[:, 1], "v": np.r_[Y, Y[:10]], "by": ["a"] * 60 + ["b"] * 10})
    assert model.noise > 0.03 and not warnings_with(model, "copies")


def test_each_response_has_its_own_copies():
    model = ok.Model(["x", "y"], ["repeated", "measured"], **QUICK)
    model.observe(np.r_[X, X], np.c_[np.r_[Y, Y], np.r_[Y, Y] + np.random.default_rng(5).normal(0, 0.2, 120)])
    assert (model.noise > 0.02).all() and warnings_with(model, "60 observations are copies")


def test_a_given_covariance_and_noise_count_every_reading():
    given = ok.Matern(2.5, 1, 30)
    twice = fitted(np.r_[X, X], np.r_[Y, Y], covariance=given, noise=0.1)
    assert_same_predictions(twice, fitted(X, Y, covariance=given, noise=0.05), AT)
