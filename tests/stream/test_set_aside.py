"""Wrong clocks and impossible values: what is set aside, and that nothing else is lost."""

import pickle
import warnings

import numpy as np
import pytest

import onlinekrig as ok
from onlinekrig.storage import entries
from onlinekrig.stream import changes, clocks, refits, set_aside

pytestmark = pytest.mark.filterwarnings("ignore:readings were set aside")

FUTURE = 1e6
WEEK = 168
windows = pytest.mark.parametrize("window", [24.0, 200])


def new_model(window=24.0, **settings):
    return ok.Model(["x", "t"], "z", covariance=ok.Exponential(4.0, [5.0, 9.0]), noise=0.1, window=window, **settings)


def rows(hours, sensors=range(8)):
    return [{"x": s, "t": t, "z": 20 + np.sin(s + t / 5), "unit": f"s{s}"} for t in hours for s in sensors]


def send(model, readings, size):
    for first in range(0, len(readings), size):
        model.observe(readings[first : first + size])


def assert_holds(model, readings):
    """The model equals one without a guard that was given those of the readings that its window has room for."""
    window = model._state.setup.window
    ordered = sorted(readings, key=lambda row: row["t"])
    latest = ordered[-1]["t"]
    expected = ordered[-window:] if isinstance(window, int) else [row for row in ordered if row["t"] > latest - window]
    assert sorted(model._state.readings.all().x[:, 1]) == [row["t"] for row in expected]
    fresh = new_model(None)
    fresh.observe(expected)
    np.testing.assert_allclose(model.predict([[2.5, latest]]).mean, fresh.predict([[2.5, latest]]).mean)


@windows
@pytest.mark.parametrize("size", [1, 8, 1000])
@pytest.mark.parametrize("position", [0, 1, 40, 80])
def test_a_wild_time_is_set_aside_wherever_it_comes(window, size, position):
    model, good = new_model(window), rows(range(10))
    send(model, good[:position] + rows([FUTURE], [0]) + good[position:], size)
    assert_holds(model, good)
    assert model.set_aside()[["t", "reason"]].to_numpy().tolist() == [[FUTURE, "too new"]]


@windows
@pytest.mark.parametrize("size", [1, 8, 1000])
def test_two_sensors_that_stay_ahead_do_not_move_the_window(window, size):
    model = new_model(window)
    stream = [row | {"t": row["t"] + FUTURE * (row["x"] > 5 and row["t"] > 4)} for row in rows(range(15))]
    send(model, stream, size)
    assert_holds(model, [row for row in stream if row["t"] < FUTURE])


def test_neither_a_burst_nor_a_fast_clock_moves_the_window():
    model = new_model()
    model.observe(rows(range(10)))
    assert set(model.observe(rows(FUTURE + np.arange(60) / 60, [0])).set_aside) == {"too new"}
    for hour in range(10, 20):
        send(model, rows([9 + 4 * (hour - 9)], [0]) + rows([hour], range(1, 8)), 1)
    assert clocks.trusted_time(model._state) <= 19 + 6


@pytest.mark.parametrize("error", [365 * 24, FUTURE])
def test_a_backlog_under_a_wrong_year_does_not_move_the_window(error):
    model = new_model()
    model.observe(rows(range(10)))
    send(model, rows(error + np.arange(48), [0]), 1)
    model.observe(rows([10]))
    assert_holds(model, rows(range(11)))


@windows
def test_a_network_outvotes_the_sensor_that_came_first(window):
    model = new_model(window)
    model.observe(rows(FUTURE + np.arange(6), [0]))
    send(model, rows(range(6), range(1, 8)), 1)
    assert_holds(model, rows(range(6), range(1, 8)))


@windows
@pytest.mark.parametrize("size", [1, 8, 1000])
@pytest.mark.parametrize(("before", "after"), [(8, 8), (1, 1), (8, 1)])
def test_a_stream_that_resumes_after_a_week_loses_nothing(window, size, before, after):
    model = new_model(window)
    stream = rows(range(-900, -890), range(before)) + rows(range(WEEK - 890, WEEK - 860), range(after))
    send(model, stream[:-1], size)
    model.observe(stream[-1:])
    if after == before or isinstance(window, float):
        assert_holds(model, stream)
    assert len(model.set_aside()) == 0


def test_a_logger_slower_than_its_window_is_followed():
    model = new_model(2.0)
    send(model, rows(range(0, 40, 10), [0]), 1)
    for hour in range(40, 100, 10):
        assert model.observe(rows([hour], [0])).set_aside.tolist() == [""]
    assert_holds(model, rows([90], [0]))


@windows
def test_a_shuffled_replay_sets_nothing_aside(window, rng):
    model, stream = new_model(window), rows(range(40)) + rows(range(500, 530))
    seen = model.observe([stream[row] for row in rng.permutation(len(stream))])
    assert set(seen.set_aside) == {""}
    assert_holds(model, stream)


def test_a_reading_sent_again_while_it_waits_is_taken_once():
    model = new_model()
    model.observe(rows(range(10), [0]))
    for _ in range(4):
        assert model.observe(rows([WEEK], [0])).set_aside.tolist() == ["too new"]
    send(model, rows([WEEK + 1, WEEK + 2], [0]), 1)
    assert_holds(model, rows(range(WEEK, WEEK + 3), [0]))


@pytest.mark.parametrize("window", [24.0, 40])
def test_a_reading_that_is_too_old_keeps_its_id_and_its_score(window):
    model = new_model(window)
    first = model.observe(rows([-FUTURE], [0]) + rows(range(10)))
    assert first.set_aside.tolist() == ["too old"] + [""] * 80
    with pytest.warns(ok.KrigingWarning, match="too old"):
        seen = model.observe(rows([-50, 10], [1]))
    assert (seen.ids.tolist(), seen.set_aside.tolist(), seen.skipped) == ([81, 82], ["too old", ""], 0)
    assert np.isfinite(seen.score).all()


def test_files_and_the_log_keep_what_waits():
    state = replayed = new_model()._state
    for batch in (rows(range(10)), rows([WEEK], [0]), rows([FUTURE], [1]), rows([WEEK], range(2, 8))):
        checked = changes.check(state, batch, None)
        replayed = entries.replay(replayed, entries.observed(state, checked))
        replayed = pickle.loads(pickle.dumps(ok.Snapshot(replayed)))._state
        outcome = changes.take_in(*checked)
        state = outcome.state
    assert outcome.admitted.id.tolist() == [80]
    for each in (state, replayed):
        assert each.readings.all().id.tolist() == [80, *range(82, 88)]
        assert (each.aside.batch.id.tolist(), each.aside.counts, each.clock) == ([81], {"too new": 2}, state.clock)


@pytest.mark.parametrize("code", [-9999, 9999, -999, 1e30, float(np.float32(9.96921e36))])
def test_codes_are_set_aside_only_by_models_of_streams(code):
    stream = rows(range(3)) + [row | {"z": code} for row in rows([3], [0])]
    assert new_model().observe(stream).set_aside.tolist() == [""] * 24 + ["missing-value code"]
    assert set(new_model(None).observe(stream).set_aside) == {""}
    near = [row | {"z": code * (0.8 + row["x"] / 20)} for row in stream[:-1]]
    assert set(new_model().observe(near + stream[-1:]).set_aside) == {""}


def test_a_code_is_scored_and_can_be_corrected_or_forgotten():
    model = new_model()
    model.observe(rows(range(3)))
    seen = model.observe([row | {"z": -9999} for row in rows([3], [0, 1])] + rows([3], [2]))
    assert seen.outlier.tolist() == [True, True, False]
    model.correct(seen.ids[:1], [rows([3], [0])[0]["z"]])
    model.forget(seen.ids[1])
    assert_holds(model, rows(range(3)) + rows([3], [0, 2]))
    assert len(model.set_aside()) == 0


def test_only_the_invalid_value_of_a_row_is_set_aside():
    model = ok.Model(["x"], ["a", "b"], valid=[(1, 100), (None, 5)], transform=["log", None])
    seen = model.observe([0, 1, 2, 3], [[1, 5], [-3, 2], [101, 6], [np.nan, np.nan]])
    assert (seen.set_aside.tolist(), model.ids.tolist(), model.skipped) == (["", "invalid", "invalid", ""], [0, 1], 1)
    np.testing.assert_array_equal(model.set_aside()[["a", "b"]], [[-3, np.nan], [101, 6]])


def test_the_list_is_bounded_but_the_count_is_not_and_a_warning_as_error_changes_nothing():
    model = new_model(valid=(0, 10))
    with warnings.catch_warnings(action="error"), pytest.raises(ok.KrigingWarning, match="invalid"):
        model.observe(rows([0]))
    model.observe(rows(range(200)))
    listed = model.set_aside()
    assert (len(listed), listed.index[-1], listed.attrs["counts"]) == (set_aside.MOST_OTHERS, 1599, {"invalid": 1600})


def test_without_a_window_a_wild_time_is_held_but_not_trusted():
    model = new_model(None)
    model.observe(rows(range(10)) + rows([FUTURE], [0]))
    assert (len(model), clocks.trusted_time(model._state)) == (81, 9)


def test_a_refit_on_too_few_rows_keeps_the_parameters():
    model = ok.Model(["x", "t"], "z", covariance=ok.Exponential(scale=[5.0, 9.0]), noise=0.1)
    model.observe(rows(range(10)))
    before = model.covariance
    model.forget(model.ids[3:])
    assert refits.due(model._state) == ""
    with pytest.warns(ok.KrigingWarning, match="too few"):
        model.fit()
    assert model.covariance == before


@windows
def test_a_wrong_clock_is_found_in_a_table_sorted_by_sensor(window):
    model, good = new_model(window), sorted(rows(range(20), range(7)), key=lambda row: row["x"])
    model.observe(good + rows(FUTURE + np.arange(20), [7]))
    model.observe(rows([FUTURE + 20], [7]))
    assert_holds(model, good)


def test_a_sensor_is_known_by_its_id_wherever_it_is():
    model = new_model(sensor="unit")
    model.observe(rows(range(10)))
    assert set(model.observe([row | {"unit": "s0"} for row in rows([FUTURE])]).set_aside) == {"too new"}
    assert set(model.set_aside()["unit"]) == {"s0"}


def test_a_log_entry_of_the_first_release_is_taken_whole():
    state = new_model()._state
    columns = changes.check(state, [rows([0])[0] | {"z": -9999}], None).batch.columns()
    del columns["sensor"], columns["offset"]
    assert entries.replay(state, entries._pack("observe", {}, columns)).readings.all().y.tolist() == [[-9999]]
