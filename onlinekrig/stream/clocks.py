"""Keeping one wrong clock from moving a window. `timeline` has the rules; this applies them to a state."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools
from onlinekrig.stream import timeline
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.set_aside import IS_OLD
from onlinekrig.stream.state import State
from onlinekrig.stream.timeline import SHORTEST_RUN, Clock, Timeline

_WITNESSES = 4096  # how many of the latest readings speak for those held, which bounds the cost


class Ruling(NamedTuple):
    """What a batch has shown about the time."""

    clock: Clock
    latest: float  # readings after this time are too new
    afresh: bool = False  # whether earlier rulings were on weak grounds, so that their readings are judged again
    stray: float = -np.inf  # readings up to this time lie alone, far before all others


def is_guarded(state: State) -> bool:
    """Whether the state has a window that goes by time."""
    return state.setup.window is not None and state.readings.time is not None


def rule(state: State, batch: Batch) -> Ruling:
    """Judge the time by a batch that is not empty, the readings held, and those set aside."""
    clock = state.clock
    column = state.readings.time
    assert column is not None
    times = batch.x[:, column]
    if clock.floor <= times.min() and times.max() <= clock.horizon:
        return Ruling(clock, clock.horizon)

    aside = state.aside
    known = state.readings.recent(_WITNESSES) + batch
    too_old = aside.batch[aside.why == IS_OLD]
    everything = Timeline.of(known + aside.waiting + too_old, column)
    position = np.arange(len(everything))
    witnesses = everything[position < len(known)]
    step = timeline.usual_step(witnesses.time) or clock.step
    leap = timeline.leap_allowed(witnesses, state.setup.window, step)
    if leap == np.inf or len(everything) < SHORTEST_RUN:  # too early to tell: the first reading is believed
        first = everything.time[everything.id.argmin()]
        return Ruling(Clock(step=step), latest=first + leap)

    agreed = everything.middle() if clock.agreed == -np.inf else _unless_outvoted(everything, clock.agreed, leap)
    afresh = agreed != clock.agreed
    line = everything if afresh else everything[position < len(everything) - len(too_old)]
    stray = _stray_until(line, agreed, leap)
    agreed = timeline.walked_on(line, agreed, leap)
    jumped, run_from = timeline.confirmed_jump(line, agreed, leap, int(batch.id[0]), clock.run_from)
    if jumped > agreed:
        if not timeline.usual_step(witnesses.time):  # a window so short that it does not show the pace
            step = timeline.usual_step(line.time) or step
            leap = timeline.leap_allowed(witnesses, state.setup.window, step)
        agreed = timeline.walked_on(line[line.time >= jumped], jumped, leap)

    rests_on_one = len(line[np.abs(line.time - agreed) <= leap].senders) == 1
    floor = agreed - leap if rests_on_one else -np.inf
    clock = Clock(agreed=agreed, step=step, run_from=run_from, floor=floor, horizon=agreed + leap)
    return Ruling(clock, clock.horizon, afresh, stray)


def _unless_outvoted(line: Timeline, agreed: float, leap: float) -> float:
    """The agreed time; or, if only one sender ever was near it, that of several others which have reported since."""
    near = line[np.abs(line.time - agreed) <= leap]
    if len(near.senders) != 1:
        return agreed
    behind = line[(line.time < agreed - leap) & (line.id > near.id.max()) & (line.sender != near.senders[0])]
    moves_about = not line.is_network and len(line[line.id <= near.id.max()].senders) > 1
    return behind.middle() if len(behind.senders) > 1 and not moves_about else agreed


def _stray_until(line: Timeline, agreed: float, leap: float) -> float:
    """The last time before a leap up to which there are only a reading or two, or those of one sensor of many."""
    times = np.sort(line.time[line.time <= agreed])
    stray = -np.inf
    for last in np.flatnonzero(np.diff(times) > leap)[:SHORTEST_RUN]:
        early = line[line.time <= times[last]]
        if len(early) < SHORTEST_RUN or (line.is_network and len(early.senders) == 1):
            stray = float(times[last])
    return stray


def behind_window(state: State, batch: Batch) -> Bools:
    """Which readings are dated before the window as it stands."""
    readings = state.readings
    window = state.setup.window
    assert readings.time is not None and readings.spans is not None and window is not None
    times = batch.x[:, readings.time]
    if isinstance(window, float):
        return np.asarray(times <= readings.latest(readings.time) - window)
    return np.asarray(times < (readings.spans[:, 0].min() if len(readings) >= window else -np.inf))


def after_forgetting(state: State) -> Clock:
    """The clock of a state that has lost readings. A time that none of the rest has reached is agreed no more."""
    column = state.readings.time
    if column is None or not is_guarded(state) or state.readings.latest(column) >= state.clock.agreed:
        return state.clock
    return replace(state.clock, agreed=-np.inf, floor=-np.inf, horizon=-np.inf)


def trusted_time(state: State) -> float:
    """The latest time held that is not a wrong clock's; -inf if there is none. O(n) without a window."""
    column = state.space.time_index
    if column is None or not len(state.readings):
        return -np.inf
    if is_guarded(state):
        return state.readings.latest(column)
    if "trusted_time" not in state.derived:
        state.derived["trusted_time"] = _latest_ordinary(state, column)
    return float(state.derived["trusted_time"])


def earliest_time(state: State) -> float:
    """The first time held by a state that has a time factor; inf if there is none. O(n) without a window."""
    if is_guarded(state):
        return state.readings.earliest()
    store = state.readings.store
    return float(store["x"][store.live_slots(), state.space.time_index].min(initial=np.inf))


def _latest_ordinary(state: State, column: int) -> float:
    """A model without a window holds wild times too, so they are told from the others here."""
    store = state.readings.store
    slots = store.live_slots()
    if len(slots) > _WITNESSES:
        slots = slots[np.argpartition(store["x"][slots, column], -_WITNESSES)[-_WITNESSES:]]
    line = Timeline.of(state.readings.take(slots), column)
    leap = timeline.leap_allowed(line, None, timeline.usual_step(line.time))
    agreed = timeline.walked_on(line, line.middle(), leap)
    jumped, _ = timeline.confirmed_jump(line, agreed, leap, first_new=0, run_from=0)
    agreed = timeline.walked_on(line[line.time >= jumped], jumped, leap)
    return float(line.time[line.time <= agreed + leap].max())
