"""The kind of reading that comes from a named sensor."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import CORRELATED, GIVEN, Rows
from onlinekrig.field.sites import stack_padded
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.stream.observations.angle import with_centred_angles
from onlinekrig.stream.observations.kind import Absorb, Absorbed, Estimator, Memory, ReadingKind, SomeState, StateView
from onlinekrig.stream.observations.robust import far_from_median
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.scoring import SCORE, scored, with_noise
from onlinekrig.stream.sensors import survey
from onlinekrig.stream.sensors.holding import holding_back
from onlinekrig.stream.sensors.inspection import Inspection, as_it_stands, inspect, rounds
from onlinekrig.stream.sensors.panel import FEWEST_WITNESSES
from onlinekrig.stream.sensors.roster import NEXT_ID, ROSTER, WAITING, Roster, counted, next_id, times_of, uncounted
from onlinekrig.stream.sensors.screen import without_suspects
from onlinekrig.stream.sensors.tracks import Scale
from onlinekrig.stream.sensors.treatment import FAULTY, NOISY, UNUSED, Treatment, held_by, revised

_SWAMPING = 1e6  # an unused value gets this many times its own square as noise, so that it surprises no later kind
_REFITS = 2  # at most, without the faults that the previous estimate brought to light
# An estimate is made again if this share of the readings left or joined it, or moved by this share of their spread.
_NOTABLE_SHARE = 0.002
_NOTABLE_OFFSET = 0.05
_NO_IDS: Ints = np.empty(0, np.int64)


@dataclass(frozen=True)
class SensorHealth(ReadingKind):
    """Readings are judged in rounds, of one for each sensor, so that each is compared with others of its time."""

    judges_readings: ClassVar[bool] = True

    transformed: tuple[bool, ...]  # by response; such values must stay positive
    angular: tuple[bool, ...]  # by response

    def to_rows(self, batch: Batch, rows: Rows) -> Rows:
        if not batch.offset.shape[1]:
            return rows
        y = rows.y - batch.offset[:, : batch.y.shape[1]][batch.measured]
        if any(self.transformed):
            y = np.where(np.array(self.transformed)[rows.sites.response] & (y <= 0), rows.y, y)
        return replace(rows, y=y)

    def weigh(self, state: StateView, batch: Batch, rows: Rows) -> Rows:
        """A reading with less weight becomes a row with a given noise, and an unused one gets a count of zero.

        Correlated errors keep their matrix.
        """
        if not batch.offset[:, batch.y.shape[1] :].any():
            return rows
        treatment, measured = Treatment.of(batch), batch.measured
        extra, flags = treatment.extra_noise[measured], treatment.flags[measured]
        noise = state.noise(state.fitted_parameters).of(rows)
        size = rows.y**2 + noise
        extra = np.where(flags & UNUSED, _SWAMPING * np.where(size > 0, size, 1.0), extra)
        lighter = (extra > 0) & (rows.channel > CORRELATED)
        weight = np.where(lighter, 1 / np.where(lighter, noise + extra, 1.0), rows.weight)
        weighed = Rows.of(rows.sites, rows.y, weight, np.where(lighter, GIVEN, rows.channel))
        return replace(weighed, count=np.where(lighter & (flags & UNUSED > 0), 0, rows.count))

    def absorb(self, state: StateView, engine: Engine, batch: Batch, proceed: Absorb) -> Absorbed:
        roster = counted(state, batch)
        treatment = as_it_stands(state, batch, roster)
        known_faults = treatment.flags & UNUSED > 0
        before = state.memory.get(WAITING, _NO_IDS)
        inspection, waiting = _inspected(state, batch, roster, finish=False)
        treated = inspection.treatment_of(state, batch, treatment).given_to(batch)

        absorbed = proceed(treated)
        scores = _rescored(state, engine, treated, absorbed.scores, known_faults)
        after = state.holding(absorbed.readings, absorbed.engine)
        if inspection.findings:
            after = _with_findings(after, inspection, before, except_ids=batch.id)
        if scores is not None and len(waiting):
            after = holding_back(after, treated, scores[SCORE], waiting, roster)
        memory = _remembered(absorbed.memory or state.memory, inspection, roster, waiting, state, batch)
        return Absorbed(after.readings, after.fitted_engine, scores, memory)

    def note_set_aside(self, state: StateView, batch: Batch, reasons: Array) -> Memory | None:
        named = batch.sensor >= 0
        if not named.any():
            return None
        roster = Roster.of(state, copy=True)
        sensor = batch.sensor[named]
        # Their own times may be what is wrong with them.
        times = times_of(state, batch)[named]
        if (roster.readings > 0).any():
            has_wrong_time = np.char.startswith(np.asarray(reasons, str)[named], "too ")
            times = np.where(has_wrong_time, roster.last_seen[roster.readings > 0].max(), times)
        starting = roster.invalid_run[sensor] == 0
        roster.invalid_since[sensor[starting]] = np.inf
        np.minimum.at(roster.invalid_since, sensor[starting], times[starting])
        np.add.at(roster.invalid_run, sensor, 1)
        return {**state.memory, ROSTER: roster.packed}

    def for_fitting(self, batch: Batch) -> Batch:
        """Leave out the faults. Before any reading was judged, leave out the values that no field would give."""
        if not batch.offset.shape[1]:
            return replace(batch, y=np.where(np.column_stack([far_from_median(y) for y in batch.y.T]), np.nan, batch.y))
        unfit = Treatment.of(batch).flags & (UNUSED | NOISY) > 0
        unfit[:, (unfit | ~batch.measured).all(axis=0)] = False  # a poor estimate is better than none
        return replace(batch, y=np.where(unfit, np.nan, batch.y))

    def refine(
        self, state: StateView, batch: Batch, parameters: Parameters, estimate: Estimator, afresh: bool
    ) -> Parameters:
        """Readings that came before any fit are judged under the first estimate, which is then made again."""
        has_time = state.space.time_index is not None
        if has_time and (not len(batch) or batch.id.max() < next_id(state)):
            return parameters
        batch = with_centred_angles(batch, self.angular)
        state = state.holding(Readings.of(batch, time=None, windowed=False), None)
        used = self.for_fitting(batch)
        if has_time:
            screened = without_suspects(state, used, self.angular)
            if _differ_much(used, screened):
                used, parameters = screened, estimate(screened, None)
        guide = parameters if has_time else survey.fitted_with_levels(state, used, parameters)
        for _ in range(_REFITS):
            reviewed = self.review(state.with_engine(guide).settled())
            judged = reviewed.readings.all()
            previous, used = used, self.for_fitting(judged)
            if not _differ_much(previous, used):
                break
            guide = parameters = estimate(judged, None if afresh else parameters)
        return parameters if has_time else survey.allowing_for_offsets(reviewed, parameters)

    def review(self, state: SomeState) -> SomeState:
        """Judge the readings that came while there was no engine. Earlier findings stand."""
        state = state.with_memory(Scale.without_stale_tracks(state))
        new = uncounted(state)
        if not len(new) and state.space.time_index is not None:
            return state
        roster = counted(state, new)
        if state.space.time_index is None:
            inspection, waiting = survey.inspect(state, roster), _NO_IDS
        else:
            inspection, waiting = _inspected(state, new, roster, finish=True)
        treatment = inspection.treatment_of(state, new, as_it_stands(state, new, roster))
        after = revised(state, state.readings.slots_of(new.id), treatment, always=True)
        after = _with_findings(after, inspection, state.memory.get(WAITING, _NO_IDS), except_ids=new.id)
        return after.with_memory(_remembered(state.memory, inspection, roster, waiting, state, new))

    def outliers(self, batch: Batch) -> Bools:
        return np.asarray(Treatment.of(batch).flags[batch.measured] & FAULTY > 0)


def _inspected(state: StateView, batch: Batch, roster: Roster, finish: bool) -> tuple[Inspection, Ints]:
    """Judge the rounds that a new batch completes, or with `finish` all. Also gives the ids that wait on."""
    if state.space.time_index is None or len(state.sensor_names) <= FEWEST_WITNESSES:
        return Inspection(), _NO_IDS
    can_be_judged = (batch.sensor >= 0) & ~batch.parts.any(axis=(1, 2))
    new = batch if can_be_judged.all() else batch[can_be_judged]
    earlier = state.memory.get(WAITING, _NO_IDS)
    reporting = np.count_nonzero((roster.readings > 0) & ~roster.silent())
    # A batch from half the network is a round of its own. Single messages wait for as many as there are sensors.
    finish = finish or bool(2 * len(new) > reporting)
    if not finish and len(earlier) + len(new) < reporting:
        return Inspection(), np.concatenate([earlier, new.id])

    slots = state.readings.locate(earlier)
    pending = _joined(state.readings.take(slots[slots >= 0]), new) if len(earlier) else new
    cut = rounds(pending.sensor, times_of(state, pending))
    waiting = _NO_IDS
    if not finish and len(cut) > 1 and 2 * len(cut[-1]) <= reporting:
        waiting = pending.id[cut.pop()]
    return inspect(state, pending, cut, roster), waiting


def _joined(first: Batch, second: Batch) -> Batch:
    columns = second.columns()
    return Batch.from_columns({name: stack_padded(column, columns[name]) for name, column in first.columns().items()})


def _with_findings(state: SomeState, inspection: Inspection, waited: Ints, except_ids: Ints) -> SomeState:
    """Revise the held readings that waited for this inspection, and those of sensors of which it changed the view."""
    slots = state.readings.locate(waited)
    sensors = inspection.sensors_to_revise()
    if len(sensors):
        slots = np.union1d(slots, held_by(state, sensors))
    slots = slots[slots >= 0]
    if not len(slots):
        return state
    slots = slots[~np.isin(state.readings.store["id"][slots], except_ids)]
    held = state.readings.take(slots)
    return revised(state, slots, inspection.treatment_of(state, held, Treatment.of(held)))


def _rescored(state: StateView, engine: Engine, batch: Batch, scores: Floats | None, known: Bools) -> Floats | None:
    """Score unused values by the model's own noise, not by the one that swamps them.

    Those of a `known` fault get no score, as they are no news and must not call for a refit.
    """
    unused = Treatment.of(batch).flags[batch.measured] & UNUSED > 0
    if scores is None or not unused.any():
        return scores
    rows = state.engine_rows(batch, doubted=False)[0][unused]
    scores = scores.copy()
    scores[:, unused] = scored(state, rows, with_noise(engine.screen(rows.sites), engine.prior.noise.of(rows))).table
    scores[SCORE, unused & known[batch.measured]] = np.nan
    return scores


def _remembered(
    memory: Memory, inspection: Inspection, roster: Roster, waiting: Ints, state: StateView, new: Batch
) -> Memory:
    following = np.array([max(next_id(state), new.id.max(initial=-1) + 1)], np.int64)
    return {**memory, **inspection.memory, ROSTER: roster.packed, WAITING: waiting, NEXT_ID: following}


def _differ_much(before: Batch, after: Batch) -> bool:
    """Whether two versions of the readings to fit differ enough to change the parameters."""
    first, second = (batch.y - Treatment.of(batch).offset for batch in (before, after))
    both = ~np.isnan(first) & ~np.isnan(second)
    if np.mean(np.isnan(first) != np.isnan(second)) > _NOTABLE_SHARE:
        return True
    for old, new, used in zip(first.T, second.T, both.T, strict=True):
        if used.any() and np.std(old[used] - new[used]) > _NOTABLE_OFFSET * np.std(new[used]):
            return True
    return False
