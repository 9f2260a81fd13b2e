"""Which times a model's readings speak for. A prediction for another gets the status OUTSIDE_TIME.

A time is covered if it is not before the first reading, and some reading is within `reach` of it.
"""

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.stream import clocks, timeline
from onlinekrig.stream.state import State

_STRETCHES = "coverage.stretches"  # in a state's memory: (k, 2) the first and the last time of each covered stretch
_STEPS_AHEAD = 1.5  # the next reading at the usual pace is an ordinary forecast, however fast the field forgets
_WINDOWS_AHEAD = 10  # a window shows nothing of what lasts so much longer than itself
_READINGS_PER_SEARCH = 2000  # sorting so many costs about as much as one search near some times
_RECENT = 256  # readings that settle most questions for a model without a window


def applies(state: State) -> bool:
    """Whether the state gives the status. Without a window, time is a factor like any other, unless it is `pinned`."""
    return clocks.is_guarded(state) or _STRETCHES in state.memory


def flagged(state: State, x: Floats) -> Bools | None:
    """Which of these points get the status; None if none does."""
    return outside(state, x[:, state.space.time_index]) if applies(state) else None


def outside(state: State, times: Floats) -> Bools | None:
    """Which of these times are not covered; None if all are. The state has an engine and a time factor."""
    if not len(times):
        return None
    stretches = state.memory.get(_STRETCHES, state.derived.get(_STRETCHES))
    if stretches is not None:
        is_outside = ~_within(stretches, times)
        return is_outside if np.count_nonzero(is_outside) else None
    if not len(state.readings):
        return np.ones(len(times), bool)
    known, distance = _some_times(state), reach(state)
    first, last = (times[0], times[0]) if len(times) == 1 else (times.min(), times.max())
    if max(known[0], known[-1] - distance) <= first and last <= known[-1] + distance:  # about now, as is usual
        return None
    # A stream's state is asked once or twice, and a look at all its readings would not pay. Another's is asked often.
    state.derived["time_searches"] = state.derived.get("time_searches", 0) + 1
    if state.derived["time_searches"] * _READINGS_PER_SEARCH >= len(state.readings):
        state.derived[_STRETCHES] = _all_stretches(state)
        return outside(state, times)
    is_outside = ~_within(_stretches(known, distance), times)
    if is_outside.any():
        doubtful = times[is_outside]
        near = _times_near(state, doubtful.min() - distance, doubtful.max() + distance)
        is_outside[is_outside] = ~_within(_stretches(np.union1d(known, near), distance), doubtful)
    return is_outside if is_outside.any() else None


def pinned(state: State) -> State:
    """The state with its coverage written down, which holds without a window and without the readings."""
    if _STRETCHES in state.memory:
        return state
    return state.with_memory({**state.memory, _STRETCHES: _all_stretches(state)})


def _all_stretches(state: State) -> Floats:
    """O(n log n)."""
    return _stretches(np.unique(_times_near(state, -np.inf, np.inf)), reach(state))


def reach(state: State) -> float:
    """How far in time a reading speaks for."""
    window = state.setup.window
    distance = state.fitted_engine.prior.kernel.time_reach
    if isinstance(window, float):
        distance = min(distance, _WINDOWS_AHEAD * window)
    elif window is not None and len(state.readings) >= window:
        known = _some_times(state)
        distance = min(distance, _WINDOWS_AHEAD * (known[-1] - known[0]) or np.inf)
    step = state.clock.step if window is not None else timeline.usual_step(_some_times(state))
    return float(max(distance, _STEPS_AHEAD * step))


def _some_times(state: State) -> Floats:
    """Rising times of a few held readings. With a window, the first and the last of all are among them."""
    if "some_times" not in state.derived:
        readings = state.readings
        if readings.spans is None:
            times = readings.recent(_RECENT).x[:, state.space.time_index]
            times = times if len(times) else _times_near(state, -np.inf, np.inf)
        else:
            times = readings.spans[np.isfinite(readings.spans)]
        state.derived["some_times"] = np.sort(times)
    known: Floats = state.derived["some_times"]
    return known


def _times_near(state: State, start: float, stop: float) -> Floats:
    """The times of all held readings from `start` to `stop`, and perhaps of others. O(n) without a window."""
    readings = state.readings
    if readings.spans is not None:
        return readings.near(start, stop)[1]
    times = readings.store["x"][readings.store.live_slots(), state.space.time_index]
    return np.append(times[(start <= times) & (times <= stop)], times.min(initial=np.inf))


def _stretches(times: Floats, distance: float) -> Floats:
    """(k, 2) what these rising times cover."""
    times = times[np.isfinite(times)]
    if not len(times):
        return np.empty((0, 2))
    before_gap = np.flatnonzero(np.diff(times) > 2 * distance)
    starts = np.append(times[0], times[before_gap + 1] - distance)
    return np.column_stack([starts, np.append(times[before_gap], times[-1]) + distance])


def _within(stretches: Floats, times: Floats) -> Bools:
    starts, stops = stretches.T
    return np.asarray(starts.searchsorted(times, "right") > stops.searchsorted(times, "left"))
