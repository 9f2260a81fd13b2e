"""The flag for times that a windowed model holds no readings of."""

from dataclasses import replace

import numpy as np
import pytest

import onlinekrig as ok
from onlinekrig.model import fitted_state_of, model_holding
from onlinekrig.storage import model_file
from onlinekrig_workers.excerpts import Excerpter

OUTSIDE = ok.Status.OUTSIDE_TIME.value
REACH = 2 * np.log(50)  # where an exponential of scale 2 is down to 2%


def model_at(times, covariance=None, **options):
    model = ok.Model(["x", "t"], "z", covariance=covariance or ok.Exponential(1, [1, 2]), noise=0.1, **options)
    random = np.random.default_rng(0)
    model.observe({"x": random.random(len(times)), "t": times, "z": random.normal(size=len(times))})
    return model


def flags(model, times):
    return model.predict({"x": 0.5, "t": times}).status.tolist()


def test_the_flag_agrees_with_the_distance_to_every_reading():
    random = np.random.default_rng(1)
    times = np.cumsum(np.where(random.random(5000) < 0.005, random.uniform(5, 60, 5000), 0.05))
    model = model_at(random.permutation(times), window=800.0, neighbors=4)
    model.forget(model.ids[::3])
    held = fitted_state_of(model).readings.all().x[:, 1]
    asked = random.uniform(times[0], times[-1] + 30, 400)
    distance = np.abs(asked[:, None] - held).min(axis=1)
    is_clear = np.abs(distance / REACH - 1) > 0.06
    expected = (OUTSIDE * ((asked < held.min()) | (distance > REACH)))[is_clear].tolist()
    assert 50 < np.count_nonzero(expected) < 300
    assert flags(model, asked[is_clear]) == expected
    unasked = (model_holding(replace(fitted_state_of(model))) for _ in expected)  # each searches anew
    assert [flags(each, [time])[0] for each, time in zip(unasked, asked[is_clear], strict=True)] == expected


def test_without_a_window_time_is_a_factor_like_any_other():
    assert flags(model_at(np.arange(20.0)), [-100, 100]) == [0, 0]


def in_time(scale):
    return ok.Exponential(1, scale, on=["t"])


@pytest.mark.parametrize(
    ("covariance", "ordinary", "too_far"),
    [
        (in_time(0.01), 1, 2),  # the next reading is ordinary, though the field has forgotten by then
        (in_time(2) + ok.Exponential(100, 1, on=["x"]), 7, 9),  # what lasts does not hide what has faded
        (in_time(2) + in_time(20), 60, 70),
        (ok.Exponential(1, 1, on=["x"]), 90, 110),  # ten windows
        (ok.Power(exponent=1, variance=1, scale=1), 90, 110),
    ],
)
def test_how_far_a_forecast_is_ordinary(covariance, ordinary, too_far):
    model = model_at(np.arange(20.0), covariance, window=10.0)
    assert flags(model, [9, 10, 19 + ordinary, 19 + too_far]) == [OUTSIDE, 0, 0, OUTSIDE]


def test_maps_are_flagged_and_an_update_follows_the_window(tmp_path):
    model = model_at(np.arange(20.0), window=20.0, neighbors=2)
    grid = ok.Grid({"t": [1.0, 15.0, 60.0], "x": (0, 1, 2)})
    drawn = ok.simulate_grid(model, grid, tmp_path / "drawn", seed=0)
    for mapped in (drawn, ok.predict_grid(model, grid, tmp_path / "a")):
        assert mapped["status"].values.tolist() == [[0, 0], [0, 0], [OUTSIDE, OUTSIDE]]

    # Readings far away in space are nobody's neighbours, and yet they bring the map's time into reach.
    ahead = ok.Grid({"x": (0, 1, 2), "t": 29.0})
    model = model_at(np.arange(20.0), window=100.0, neighbors=2)
    assert ok.predict_grid(model, ahead, tmp_path / "b")["status"].values.tolist() == [OUTSIDE, OUTSIDE]
    model.observe({"x": 1000.0, "t": [25.0], "z": 0.0})
    assert ok.predict_grid(model, ahead, tmp_path / "b", update=True)["status"].values.tolist() == [0, 0]


def test_the_outline_of_a_large_model_flags_without_its_readings(tmp_path):
    model = model_at(np.arange(40.0), window=20.0, neighbors=4)
    state = fitted_state_of(model)
    with (tmp_path / "outline").open("w+b") as file:
        file.write(Excerpter(state, state.engine).outline())
        file.seek(0)
        outline = model_file.read(file, "the outline")
    assert not len(outline.readings)
    worker = model_holding(outline.holding(outline.readings, state.engine))
    assert flags(worker, [5, 30, 41, 90]) == flags(model, [5, 30, 41, 90]) == [OUTSIDE, 0, 0, OUTSIDE]
