"""Making a served model anew from its log, under another spec or with its readings at other places."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice, pairwise

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.service import successors
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.relocation import Relocation
from onlinekrig.service.spec_changes import SpecChange
from onlinekrig.service.writer import Published, Writer
from onlinekrig.storage import entries, history
from onlinekrig.storage.history import History, Logged
from onlinekrig.stream import changes, refits, triage
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensor_ids import NO_SENSOR
from onlinekrig.stream.sensors.roster import ROSTER, VERDICTS, Roster, counted, uncounted
from onlinekrig.stream.set_aside import CODE, IS_CODE, IS_OLD
from onlinekrig.stream.state import State

# So that years of log take minutes, one with more entries than this is given to the new model in large batches,
_MOST_SINGLE_ENTRIES = 10_000
_MOST_JUDGED_READINGS = 50_000  # and only so many of the latest readings are judged in the order of their arrival
_PRUNED = 0  # stands for the entry of a reading that only the model still has


class Rebuild:
    """One new state, from the log as far as the writer has published it. `catch_up` adds what comes later.

    `progress` is told how many readings were just read. It may raise, to end the work.
    """

    def __init__(self, writer: Writer, before: ServedSpec, change: SpecChange, progress: Callable[[int], None]) -> None:
        after = change.applied_to(before)
        self._writer = writer
        self._progress = progress
        self.reached = writer.published  # of the old model
        old = self._old = self.reached.state
        self._history = History(writer.log, writer.stream, old, self.reached.seq)
        self._relocation = Relocation(before, after, change.moved, old.space, self._first_named)
        self._blank = successors.blank(replace(old, space=self._relocation.space), before, after)
        self._known = _known_readings(old)
        self._moved: list[tuple[Ints, Floats]] = []
        self._is_short = True  # whether each entry of the log is taken by itself
        self._readings = 0  # that the log and the old model have
        self.state = self._blank

    # What can be told without reading the whole log

    def try_on_held(self) -> None:
        """Raise `InputError` if the readings that the old model has already show that the change cannot work."""
        self._checked(self._take(self._blank, self._conformed(self._known, self._old)))
        self._moved.clear()

    def moves_any(self) -> bool:
        """Whether any reading so far lies at the wrong place."""
        earliest = self._relocation.earliest
        if earliest == np.inf:
            return False
        logged = (each.batch for each in self._history.standing((earliest, np.inf)))
        return self._moves(self._known, self._old) or any(self._moves(batch, self._old) for batch in logged)

    def moves_any_since(self, target: Published) -> bool:
        """Whether a reading that came after this rebuild began lies at the wrong place."""
        if self._relocation.earliest == np.inf:
            return False
        later = self._writer.log.entries(self._writer.stream, self.reached.seq, target.seq, kinds=["observe"])
        return any(self._moves(entries.batch_of(entry), target.state) for _, entry in later)

    def _moves(self, batch: Batch, old: State) -> bool:
        return bool(self._relocation.applied_to(batch, old.sensor_names)[1].any())

    def _first_named(self) -> int:
        """The id of the first reading that was stored with its sensor's."""
        never = np.iinfo(np.int64).max
        if not self._old.sensor_names:
            return never
        first = self._known.id[self._known.sensor != NO_SENSOR].min(initial=never)
        for batch, _ in self._history.as_sent():
            first = batch.id[batch.sensor != NO_SENSOR].min(initial=first)
            if first <= batch.id[-1]:
                break
        return int(first)

    def lost(self) -> int:
        """How many readings the retention has dropped, if the new window might reach back to them; else zero."""
        old = self._old
        oldest = next((each.batch for each in self._history.as_sent()), self._known[:0])
        first_logged = int(oldest.id[0]) if len(oldest) else old.next_id
        unlogged = self._known[self._known.id < first_logged]
        lost = first_logged - len(unlogged)
        window, was = self._blank.setup.window, old.setup.window
        if not lost or was is None or (type(window) is type(was) and window is not None and window <= was):
            return 0
        if isinstance(window, int) and old.next_id - lost >= window:
            return 0
        column = old.space.time_index
        if isinstance(window, float) and column is not None and len(oldest):
            is_covered = oldest.x[0, column] <= old.readings.latest(column) - window
            return 0 if is_covered else lost
        return lost

    # The readings of the log

    def read_log(self) -> None:
        """Give the new state all readings. It has an engine afterwards if its parameters are given."""
        arrivals = self._writer.log.entries(self._writer.stream, last=self.reached.seq, kinds=["observe"])
        self._is_short = next(islice(arrivals, _MOST_SINGLE_ENTRIES, None), None) is None
        state = self._blank
        for _, batch in self._arrivals():
            state = self._take(state, batch)
            self._readings += len(batch)
            self._progress(len(batch))
        state = self._with_verdicts(self._checked(state))
        if not state.estimated and state.space.settled:
            has_intervals = state.readings.may_hold("censored") or 0.0 in state.setup.floor
            order_matters = has_intervals or any(kind.judges_readings for kind in state.kinds)
            judged = self._judged_on_arrival(state, state.fitted_parameters) if order_matters else None
            state = judged or refits.refit(state, refits.ASKED)
        self.state = state

    def adopt(self, fit: refits.Fit) -> None:
        """Put estimated parameters in use. A sensor's fault may have begun before the window, so the log is asked."""
        state = self.state
        if (
            state.setup.sensor is not None
            and state.space.time_index is not None
            and self._readings > len(state.readings)
        ):
            state = self._judged_on_arrival(state, fit.parameters) or state
        self.state = refits.adopt(state, fit)

    def _arrivals(self) -> Iterator[tuple[int, Batch]]:
        """Every reading as it now stands, in the order of ids: in batches, each with the number of its first entry."""
        self._moved = []
        for logged in self._with_pruned(self._history.standing()):
            batch = self._conformed(logged.batch, self._old)
            cuts = (np.flatnonzero(np.diff(logged.entry)) + 1).tolist() if self._is_short else []
            for first, end in pairwise([0, *cuts, len(batch)]):
                yield int(logged.entry[first]), batch[first:end]

    def _with_pruned(self, standing: Iterator[Logged]) -> Iterator[Logged]:
        """The log's readings, and among them those that the old model has and the log has dropped."""
        rest = self._known
        for logged in standing:
            count = int(rest.id.searchsorted(logged.batch.id[-1], "right"))
            passed, rest = rest[:count], rest[count:]
            pruned = passed[~np.isin(passed.id, logged.batch.id)]
            both = Logged(pruned + logged.batch, np.concatenate([np.full(len(pruned), _PRUNED), logged.entry]))
            yield both.only(np.argsort(both.batch.id))
        if len(rest):
            yield Logged(rest, np.full(len(rest), _PRUNED))

    def _conformed(self, batch: Batch, old: State) -> Batch:
        """Readings of the old model as the new one would have logged them. Notes those that it re-places."""
        batch, is_moved = self._relocation.applied_to(batch, old.sensor_names)
        if is_moved.any():
            self._moved.append((batch.id[is_moved], batch.x[is_moved]))
        return history.under_noise(batch, history.exact_responses(old), self._blank)

    def _take(self, state: State, batch: Batch) -> State:
        """The state with readings that keep their ids."""
        if not len(batch):
            return state
        if state.setup.sensor is None:
            batch = replace(batch, sensor=np.full(len(batch), NO_SENSOR))
        outcome = changes.take_in(replace(state, next_id=int(batch.id[0])), batch)
        state = outcome.state
        if outcome.why is None or not (outcome.why == IS_CODE).any():
            return state
        real = batch[(outcome.why == IS_CODE) & np.isin(batch.id, self._no_codes) & triage.knows(state, batch.id)]
        if not len(real):
            return state
        counts = Counter(state.aside.counts) - Counter({CODE: len(real)})
        state = replace(state, aside=replace(state.aside, counts=dict(counts)))
        return changes.correct(state, real.id, real.y, censored=real.sides)

    @cached_property
    def _no_codes(self) -> Ints:
        """The readings that are real even if they look like missing-value codes, as a correction has said so.

        If the log has dropped it, it shows in that the old model looked for codes, and yet holds the reading.
        """
        old = self._old
        corrections = self._writer.log.entries(self._writer.stream, last=self.reached.seq, kinds=["correct"])
        ids = [np.empty(0, np.int64), *(entries.arrays_of(entry)["ids"] for _, entry in corrections)]
        if old.setup.expects_faults and old.setup.valid == self._blank.setup.valid:
            ids.append(old.readings.all().id)
        return np.setdiff1d(np.concatenate(ids), old.aside.batch.id[old.aside.why == IS_CODE])

    def _checked(self, state: State) -> State:
        """Refuse a state that holds, or may come to hold, a reading that it cannot use. Older ones do not matter."""
        successors.refuse_unusable(self._blank, state.readings.all())
        successors.refuse_unusable(self._blank, state.aside.waiting)
        is_old = state.aside.why == IS_OLD
        try:
            successors.refuse_unusable(self._blank, state.aside.batch[is_old])
        except InputError:  # they could come back if the clock turned out to be wrong
            return replace(state, aside=state.aside.without(is_old))
        return state

    def _judged_on_arrival(self, unjudged: State, parameters: Parameters) -> State | None:
        """That state made again by an engine that judges each reading as it comes.

        None if it holds too many for that, or cannot take some that have left its window.
        """
        if len(unjudged.readings) > _MOST_JUDGED_READINGS:
            return None
        overruled = self._writer.log.entries(self._writer.stream, last=self.reached.seq, kinds=["overrule"])
        verdicts = [(number, entries.header_of(entry)) for number, entry in overruled][::-1]
        state = self._with_verdicts(self._blank, apart_from={header["sensor"] for _, header in verdicts})
        moved, to_come = self._moved, self._readings
        try:
            for number, batch in self._arrivals():
                while verdicts and verdicts[-1][0] < number:
                    state = _overruled(state, verdicts.pop()[1])
                to_come -= len(batch)
                if state.engine is None and to_come < _MOST_JUDGED_READINGS:
                    state = self._checked(state).with_parameters(parameters)
                    state = refits.judged_afresh(state) if len(state.readings) else state.with_engine(parameters)
                if state.engine is not None:
                    successors.refuse_unusable(state, triage.without_bad_values(state, batch))
                state = self._take(state, batch)
                self._progress(0)
        except InputError:
            return None
        finally:
            self._moved = moved
        for _, header in reversed(verdicts):
            state = _overruled(state, header)
        return None if state.engine is None else self._with_verdicts(state)

    def _with_verdicts(self, state: State, apart_from: Collection[str] = ()) -> State:
        """The state with the operator's verdicts as they stand in the old one."""
        names = self._old.sensor_names
        verdict = Roster.of(self._old).verdict
        left_out = {names.number_of(sensor) for sensor in apart_from}
        for number in set(np.flatnonzero(verdict != Roster.of(state).verdict).tolist()) - left_out:
            state = _overruled(state, {"sensor": names[number], "verdict": VERDICTS[int(verdict[number])]})
        return state

    # What only the old model knows, and what it has been told meanwhile

    def recall_sensors(self) -> None:
        """Keep what the old model knew of when each sensor reported, where the new one has seen less of it."""
        state, old = self.state, self._old
        if state.setup.sensor is None or old.setup.sensor is None or state.engine is None:
            return
        roster, earlier = Roster.of(state, copy=True), counted(old, uncounted(old))
        roster.verdict_since[:] = earlier.verdict_since
        is_unseen = (roster.readings == 0) & (roster.invalid_run == 0)
        which = (earlier.readings > roster.readings) & (is_unseen | (state.setup.valid == old.setup.valid))
        for name in ("readings", "last_seen", "interval", "irregularity"):
            getattr(roster, name)[which] = getattr(earlier, name)[which]
        self.state = state.with_memory({**state.memory, ROSTER: roster.packed})

    def catch_up(self, target: Published, spec: ServedSpec) -> None:
        """Make the changes that the old model has had since, up to `target`. `spec` is the new one as it stands."""
        old = target.state
        state = successors.in_step(self.state, old.space, old, spec)
        count = 0
        for _, entry in self._writer.log.entries(self._writer.stream, self.reached.seq, target.seq):
            count += 1
            if entry.kind == "observe":
                batch = entries.batch_of(entry)
                batch = self._conformed(batch[batch.id >= 0], old)
                successors.refuse_unusable(state, triage.without_bad_values(state, batch))
                state = self._take(state, batch)
            elif entry.kind in ("forget", "correct"):
                state = _revised(state, entries.arrays_of(entry))
            elif entry.kind == "overrule":
                state = _overruled(state, entries.header_of(entry))
        if self.reached.state.version + count != old.version:
            raise RuntimeError("the log lacks changes that came while the model was rebuilt")
        self.state = replace(state, version=old.version, next_id=old.next_id, skipped=old.skipped)
        self.reached = target

    def moved(self) -> tuple[Ints, Floats]:
        """The ids of the readings that were re-placed, and their points."""
        nothing = self._known[:0]
        ids, x = zip((nothing.id, nothing.x), *self._moved, strict=True)
        return np.concatenate(ids), np.concatenate(x)


def _known_readings(state: State) -> Batch:
    """Those that a state holds or keeps aside, as they came, by id. Some have values in both places."""
    parts = state.readings.all().unjudged() + state.aside.batch
    _, first, which = np.unique(parts.id, return_index=True, return_inverse=True)
    y = np.full((len(first), parts.y.shape[1]), np.nan)
    np.fmax.at(y, which, parts.y)
    return replace(parts[first], y=y)


def _revised(state: State, arrays: dict[str, Array]) -> State:
    """After a forgetting or a correction of the old model. The new one may not have all of its readings."""
    wanted = triage.knows(state, arrays["ids"])
    ids = arrays["ids"][wanted]
    if "y" not in arrays or not len(ids):
        return changes.forget(state, ids)
    added = ((0, 0), (0, len(state.setup.responses) - arrays["y"].shape[1]))
    sides = np.pad(arrays["censored"][wanted], added) if "censored" in arrays else None
    return changes.correct(state, ids, np.pad(arrays["y"][wanted], added, constant_values=np.nan), censored=sides)


def _overruled(state: State, header: dict[str, object]) -> State:
    return state if state.setup.sensor is None else changes.overrule(state, header["sensor"], str(header["verdict"]))
