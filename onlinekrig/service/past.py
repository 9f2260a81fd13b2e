"""Answering for times that have left a model's window, from the readings in its log.

Time is cut into *stretches* of equal length. A time is kriged from the readings of its stretch and of one
on either side, so its answer does not depend on what else is asked. Recent stretches are kept in memory.
"""

import asyncio
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.inference import coverage, queries
from onlinekrig.inference.results import Prediction, gathered
from onlinekrig.service.config import Limits
from onlinekrig.service.recent import Recent
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.served import ServedModel
from onlinekrig.storage.history import REVISING_KINDS, History, Logged, joined
from onlinekrig.storage.log_spans import Span
from onlinekrig.stream import clocks, hindsight, timeline
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensors import moves
from onlinekrig.stream.sensors.roster import Roster
from onlinekrig.stream.state import State

Result = TypeVar("Result")

# A stretch holds at least so many readings, which pins the mean down, and so many of each sensor, as the
# nearer ones screen off the rest.
_STRETCH_ROWS, _STRETCH_STEPS = 2000, 24
_FEWEST_ROWS = 100  # in a stretch of a model whose cost grows with the cube of their number
_STEPS_BEFORE, _STEPS_AFTER = 72, 12  # around a stretch, to learn what is usual for a sensor, and to see a fault out
_MOST_EMPTY = 64  # stretches that are passed over in search of the far side of a gap
_KEPT_READINGS = 300_000  # in all stretches, at about 100 bytes each
_READINGS_IN_STATES, _MOST_STATES = 200_000, 4  # that are kept; even a small one may have a large factor
_LEAST_CHARGE = 100  # readings that a stretch counts as, so that empty ones are bounded too
_NUMBERS_IN_A_READING = 12
_AT_ONCE = 2  # requests; more would take the threads that parse new readings
_RECENT, _RECENT_ROUNDS = 4096, 3  # so many readings show the network's pace, and so many of each sensor


class _Stretch(NamedTuple):
    """The judged readings of one stretch, and what they were made from."""

    judged: hindsight.Judged
    grounds: tuple[Any, ...]  # from `_grounds_of`
    first_entry: int | None
    last_entry: int  # it has all that the log had up to this one


class Past:
    """Gives the states that answer for any time. `state` is always a fitted one of `model`, and times are encoded.

    Whatever they predict for a time that no reading speaks for has the status OUTSIDE_TIME.
    """

    def __init__(self, limits: Limits, stopping: threading.Event) -> None:
        self.limits = limits
        self.stopping = stopping
        self._turns = asyncio.Semaphore(_AT_ONCE)
        self.stretches: Recent[_Stretch] = Recent(_KEPT_READINGS)
        self.states: Recent[tuple[list[_Stretch], State]] = Recent(_READINGS_IN_STATES)  # each with its sources

    async def in_turn(self, state: State, times: Floats, work: Callable[[], Result]) -> Result:
        """Do work for these times off the event loop. If it needs the log, it waits for others that do."""
        if not len(times) or times.min() >= _window_answers_from(state):
            return await asyncio.to_thread(work)
        async with self._turns:
            return await asyncio.to_thread(work)

    def predict(self, model: ServedModel, state: State, x: Floats, include_noise: bool = False) -> Prediction:
        """The prediction at (n, factors) encoded points, whatever their times."""
        pieces = [
            (rows, queries.predict_encoded(own, x[rows], include_noise))
            for rows, own in self.states_at(model, state, times_of(state, x))
        ]
        return gathered(pieces)

    def states_at(self, model: ServedModel, state: State, times: Floats) -> Iterator[tuple[Ints, State]]:
        """For groups of these times in turn, their positions and the state that answers for them."""
        is_past = times < _window_answers_from(state)
        if not is_past.any() or not is_past.all():
            yield np.flatnonzero(~is_past), _present(state, times[~is_past])
        if is_past.any():
            reader = _Reader(self, model, state)
            rows = np.flatnonzero(is_past)
            numbers = reader.stretch_of(times[rows])
            reader.check_cost(np.unique(numbers))
            for number in np.unique(numbers).tolist():
                yield rows[numbers == number], reader.state_for(number, number)

    def state_at(self, model: ServedModel, state: State, times: Floats) -> State:
        """One state that answers for all of these times, as a map or a simulation needs."""
        if not len(times) or times.min() >= _window_answers_from(state):
            return _present(state, times)
        reader = _Reader(self, model, state)
        latest = min(times.max(), max(clocks.trusted_time(state), times.min()))  # nothing is held beyond it
        first, last = reader.stretch_of(np.array([times.min(), latest])).tolist()
        reader.check_span(first, last)
        return reader.state_for(first, last)


def times_of(state: State, x: Floats) -> Floats:
    """The times of encoded points; zeros if the model has no time factor."""
    column = state.space.time_index
    return np.zeros(len(x)) if column is None else x[:, column]


def _present(state: State, times: Floats) -> State:
    """The state itself, which flags these times if it has to. Without a window it would not."""
    if state.space.time_index is None or coverage.applies(state) or coverage.outside(state, times) is None:
        return state
    if "pinned" not in state.derived:
        state.derived["pinned"] = coverage.pinned(state)
    pinned: State = state.derived["pinned"]
    return pinned


def _window_answers_from(state: State) -> float:
    """The earliest time for which the readings that have left the window hardly matter."""
    if not clocks.is_guarded(state) or state.next_id == len(state.readings):
        return -math.inf
    if not len(state.readings):
        return math.inf
    earliest, latest = state.readings.earliest(), clocks.trusted_time(state)
    return earliest + min(coverage.reach(state), (latest - earliest) / 2, _pace_of(state).length)


class _Pace(NamedTuple):
    step: float  # between two readings of one sensor
    rate: float  # of all readings
    length: float  # of a stretch


def _pace_of(state: State) -> _Pace:
    if "pace" not in state.derived:
        state.derived["pace"] = _measured_pace(state)
    pace: _Pace = state.derived["pace"]
    return pace


def _measured_pace(state: State) -> _Pace:
    """Lengths are powers of two, so that they seldom change while the window moves."""
    assert state.readings.time is not None and state.setup.window is not None
    recent = state.readings.recent(max(_RECENT, _RECENT_ROUNDS * len(state.sensor_names)))
    line = timeline.Timeline.of(recent, state.readings.time)
    gaps = np.diff(np.unique(line.time))
    step = _step_of_a_sender(line) or state.clock.step or float(gaps.min() if len(gaps) else state.setup.window)
    # Outages do not count as time, as the past is to be sized by the network at work.
    rate = max(len(line), 1) / (np.minimum(gaps, _STRETCH_STEPS * step).sum() + step)
    length = max(_STRETCH_ROWS / rate, _STRETCH_STEPS * step)
    if state.setup.needs_all_rows:
        length = max(len(state.readings) / 4, _FEWEST_ROWS) / rate
    return _Pace(step=step, rate=rate, length=2.0 ** math.ceil(math.log2(length)))


def _step_of_a_sender(line: timeline.Timeline) -> float:
    """The usual time between two readings of one sensor, which may be far longer than between any two; or zero."""
    if not line.is_network:
        return timeline.usual_step(line.time)
    ordered = line[np.lexsort((line.time, line.sender))]
    gaps = np.diff(ordered.time)
    own = gaps[(np.diff(ordered.sender) == 0) & (gaps > 0)]
    return float(np.median(own)) if len(own) else 0.0


def _grounds_of(state: State) -> tuple[Any, ...]:
    """What the judging of a stretch depends on, apart from its readings."""
    verdicts = Roster.of(state).verdict
    return state.setup, state.parameters, (np.trim_zeros(verdicts, "b").tolist(), moves.known(state.memory).tolist())


class _Reader:
    """Reads one model's log for one request."""

    def __init__(self, past: Past, model: ServedModel, state: State) -> None:
        self._past = past
        self._state = state
        self._history = History(model.writer.log, model.writer.stream, state, model.writer.published.seq)
        self._pace = _pace_of(state)
        self._edge = state.readings.earliest()  # what is later is held, or else the model has set it aside
        self._grounds = _grounds_of(state)
        self._read = 0
        self._checked: dict[int, _Stretch] = {}  # the latest few, as neighbouring times share them

    def stretch_of(self, times: Floats) -> Floats:
        """Whole numbers, which may be too large for integers."""
        return np.floor(times / self._pace.length)

    def _span(self, first: float, last: float) -> Span:
        return first * self._pace.length, (last + 1) * self._pace.length

    def check_cost(self, numbers: Floats) -> None:
        """Refuse at once what would read too much, if the network has always kept its present pace."""
        needed = np.unique([numbers - 1, numbers, numbers + 1]).tolist()
        rows = self._pace.rate * self._pace.length
        if len(needed) * rows > self._past.limits.history_readings:
            self._refuse_beyond_limit(rows * sum(bool(self._history.numbers(self._span(n, n))) for n in needed))

    def check_span(self, first: float, last: float) -> None:
        start, stop = self._span(first - 1, last + 1)
        self._refuse_beyond_limit(max((stop - start) * self._pace.rate, (last - first) * _LEAST_CHARGE))

    def _refuse_beyond_limit(self, readings: float) -> None:
        most = self._past.limits.history_readings
        if readings > most:
            message = f"these times rest on about {readings:,.0f} logged readings, and the limit is {most:,}"
            raise Refusal(413, f"{message}; ask for fewer times, or for a shorter range", retry_after=60)

    def state_for(self, first: float, last: float) -> State:
        """The state for the times in these stretches. It is the present one if the log adds nothing."""
        state = self._state
        start, stop = self._span(first, last)
        distance = max(coverage.reach(state), self._pace.length)
        distance = min(distance, _MOST_EMPTY * self._pace.length)
        if not self._history.numbers((start - distance, min(stop + distance, self._edge))):
            return state
        inner = range(int(first), int(last) + 1)
        beyond = math.ceil(distance / self._pace.length)
        numbers = [*self._beside(inner[0], -1, beyond)[::-1], *inner, *self._beside(inner[-1], 1, beyond)]
        stretches = [self._stretch(number) for number in numbers if number * self._pace.length <= self._edge]
        span = self._span(numbers[0], numbers[-1])
        key = (self._history.stream, state.version, span)
        sources, built = self._past.states.get(key) or ([], state)
        if list(map(id, sources)) != list(map(id, stretches)):
            built = self._built(stretches, span)
            size = max(len(built.readings), _READINGS_IN_STATES // _MOST_STATES)
            self._past.states.put(key, (stretches, built), size)
        return built

    def _beside(self, number: int, direction: int, most: int) -> list[int]:
        """The next stretch; or in a gap, as many as it takes to have a fair number of readings."""
        found: list[int] = []
        wanted = self._pace.rate * self._pace.length / 4
        while wanted > 0 and len(found) < most:
            number += direction
            found.append(number)
            is_in_window = self._span(number, number)[1] > self._edge
            wanted -= math.inf if is_in_window else len(self._stretch(number).judged.batch)
        return found

    def _built(self, stretches: list[_Stretch], span: Span) -> State:
        state = self._state
        logged = joined(hindsight.up_to_date(state, stretch.judged) for stretch in stretches)
        logged = logged[hindsight.have_left(state, logged)]
        held = state.readings.between(*span)
        if not len(logged) or len(logged) + len(held) < timeline.SHORTEST_RUN:  # so few, all alone, are a wrong clock's
            return state
        return hindsight.state_of(state, logged + held)

    def _stretch(self, number: int) -> _Stretch:
        if number not in self._checked:
            if self._past.stopping.is_set():
                raise Refusal(503, "the service is shutting down", retry_after=5)
            key = (self._history.stream, self._pace.length, number)
            start, stop = self._span(number, number)
            around = (start - _STEPS_BEFORE * self._pace.step, stop + _STEPS_AFTER * self._pace.step)
            stretch = self._past.stretches.get(key)
            if stretch is None or not self._still_holds(stretch, around):
                stretch = self._judged((start, stop), around)
                batch, tracks = stretch.judged
                size = _LEAST_CHARGE + len(batch) + sum(each.packed.size for each in tracks) // _NUMBERS_IN_A_READING
                self._past.stretches.put(key, stretch, size)
            if len(self._checked) > 2 * _MOST_EMPTY or self._read > _KEPT_READINGS:
                self._checked = {near: kept for near, kept in self._checked.items() if abs(near - number) <= 2}
            self._checked[number] = stretch
        return self._checked[number]

    def _still_holds(self, stretch: _Stretch, around: Span) -> bool:
        """Whether nothing has come, changed or been dropped since. Readings within the window do not count."""
        setup, parameters, verdicts = stretch.grounds
        if setup is not self._state.setup or parameters is not self._state.parameters or verdicts != self._grounds[-1]:
            return False
        if stretch.first_entry is not None and not any(self._history.log.numbered([stretch.first_entry])):
            return False
        numbers = self._history.numbers((around[0], min(around[1], self._edge)), ["observe", *REVISING_KINDS])
        return max(numbers, default=0) <= stretch.last_entry

    def _judged(self, span: Span, around: Span) -> _Stretch:
        state = self._state
        parts = [Logged(state.readings.take(np.empty(0, int)), np.empty(0, np.int64))]
        for part in self._history.standing(around):
            self._read += int(np.count_nonzero(times_of(state, part.batch.x) >= span[0]))
            self._refuse_beyond_limit(self._read)
            parts.append(part)
        logged = Logged(joined(part.batch for part in parts), np.concatenate([part.entry for part in parts]))
        is_newer = logged.batch.id >= state.next_id  # they came after this state, which may not know their sensors
        last_entry = int(logged.entry[is_newer].min(initial=self._history.last + 1)) - 1
        logged = logged.only(~is_newer & ~np.isin(logged.batch.id, state.aside.waiting.id))

        batch, tracks = hindsight.judged(state, hindsight.usable(state, _each_once(logged)))
        times = times_of(state, batch.x)
        own = hindsight.Judged(batch[(span[0] <= times) & (times < span[1])], tracks)
        first_entry = int(logged.entry[0]) if len(logged.entry) else None
        return _Stretch(judged=own, grounds=self._grounds, first_entry=first_entry, last_entry=last_entry)


def _each_once(logged: Logged) -> Batch:
    """Without the readings that a later entry repeats, as one does when a sender tries again."""
    batch = logged.batch
    contents = np.column_stack([batch.x, np.nan_to_num(batch.y, nan=np.inf), batch.sides, batch.sensor])
    _, alike = np.unique(contents, axis=0, return_inverse=True)
    latest = np.zeros(len(batch), np.int64)
    np.maximum.at(latest, alike.ravel(), logged.entry)
    return batch[logged.entry == latest[alike.ravel()]]
