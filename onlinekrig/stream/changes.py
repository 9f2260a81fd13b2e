"""Observing, forgetting and correcting. A change that fails leaves the state it was given whole."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field import functionals
from onlinekrig.field.columns import is_named
from onlinekrig.field.labelled import flat_readings, is_labelled
from onlinekrig.field.sites import Sites
from onlinekrig.field.unplaced import with_stand_ins
from onlinekrig.fitting.policy import Watch
from onlinekrig.stream import absorbing, clocks, engine_choice, intake, pooling, refits, sensor_ids, set_aside, triage
from onlinekrig.stream.conflicts import refuse_conflicts
from onlinekrig.stream.intervals.kind import with_guesses
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.scoring import FORECAST, QUANTITIES, SCORE, Scores
from onlinekrig.stream.screening import review
from onlinekrig.stream.sensors import reporting
from onlinekrig.stream.state import State

SKIPPED = -1  # the id of a row with no measured response

_WINDOW_STEP = 256  # observations by which an exact engine may outgrow its window
_SURELY_FITS = 10_000  # observations that the exact engine can hold, so that their distinct sites need no counting


class Checked(NamedTuple):
    """A valid batch with its ids, and the state that is ready to take it."""

    state: State
    batch: Batch


class Outcome(NamedTuple):
    """What became of a batch."""

    state: State
    scores: Scores | None  # (3, n, responses), or None if they were put off
    batch: Batch
    why: Ints | None  # the position of each row's reason, if the model sets any readings aside
    taken_after_all: Batch | None
    held_in_error: Batch | None

    @property
    def reasons(self) -> Array:
        """For each row why it, or a value of it, was set aside; empty if it was taken."""
        return set_aside.as_texts(np.zeros(len(self.batch), np.int64) if self.why is None else self.why)

    @property
    def admitted(self) -> Batch:
        """Earlier readings that had been set aside for their time, and that this batch has confirmed."""
        return self.taken_after_all or self.batch[:0]

    @property
    def evicted(self) -> Batch:
        """Earlier readings that were held, and that this batch has shown to be too new."""
        return self.held_in_error or self.batch[:0]

    @property
    def evicted_reasons(self) -> Array:
        return set_aside.as_texts(np.full(len(self.evicted), set_aside.IS_NEW))


def check(state: State, at: Any, y: Any, noise: Any = None, sensor: Any = None, censored: Any = None) -> Checked:
    """Parse the arguments of `Model.observe`, and raise `InputError` if the model cannot take them.

    `sensor` gives the sensors' ids if they are not a column; None among them is a reading of no sensor.
    """
    setup = state.setup
    if type(at) is not np.ndarray or noise is not None or sensor is not None or censored is not None:
        given = {"y": y, "noise": noise, "sensor": sensor, "censored": censored}
        at, y, noise, sensor, censored = intake.paired(at, setup, state.space, **given)
    if is_labelled(at):
        sensor_column = (setup.sensor,) if setup.sensor and sensor is None else ()
        at, y, noise = flat_readings(at, y, noise, state.space.names + sensor_column, setup.responses)
    at, unplaced = with_stand_ins(at, state.space.names)
    space, x, parts = functionals.encode(at, state.space, setup.responses)
    if y is None:
        if not is_named(at) or set(setup.responses) & set(space.names):
            raise InputError("y is missing; it can be left out only if X has the responses as named columns")
        y = at
    values, sides = intake.responses(y, len(x), setup, functionals.named_response(at, setup.responses), censored)
    if unplaced is not None:
        values = np.where(unplaced[:, None], np.nan, values)
        sides = np.where(unplaced[:, None], 0, sides)
    channels, weight, channel = state.channels.assign(x, parts, values, noise, setup)
    state, sensors = _number_sensors(state, at, y, sensor, len(x))
    unjudged = np.empty((len(x), 0))
    batch = Batch(
        id=_new_ids(state.next_id, values),
        x=x,
        parts=parts,
        y=values,
        weight=weight,
        channel=channel,
        doubt=unjudged,
        sensor=sensors,
        offset=unjudged,
        censored=sides,
        stand_in=unjudged,
    )
    usable = triage.without_bad_values(state, batch)
    intake.check_batch(usable, setup, held=len(state.readings))

    if space is not state.space or channels is not state.channels:
        state = adapted(replace(state, space=space, channels=channels), state)
    if parts.shape[1]:
        state = _smooth_enough(state, Sites(x, np.zeros(len(x), np.int32), parts))
    refuse_conflicts(state, usable)
    _refuse_overflow(state, usable)
    return Checked(state, batch)


def with_sensor(state: State, column: str) -> State:
    """The same version of a model, which tells sensors apart from now on. The readings held belong to none."""
    if column in state.space.names:
        raise InputError(f"sensor names a column of its own, but {column!r} is a factor")
    return replace(state, setup=state.setup.with_sensor(column))


def _number_sensors(state: State, at: Any, y: Any, given: Any, count: int) -> tuple[State, Ints]:
    """The state with any new sensors' ids, and the number of each reading's sensor."""
    column = state.setup.sensor
    if column is None and given is not None:
        raise InputError(sensor_ids.NO_SENSOR_COLUMN)
    if column is None or not count:
        return state, np.full(count, sensor_ids.NO_SENSOR)
    if given is None:
        given = sensor_ids.column_in(at, y, column)
    names, numbers = state.sensor_names.encode(given, count, column)
    return (state if names is state.sensor_names else replace(state, sensor_names=names)), numbers


def _new_ids(first: int, values: Floats) -> Ints:
    """Consecutive ids for the rows that have a measured value, and SKIPPED for the others."""
    missing = np.isnan(values)
    if not np.count_nonzero(missing):
        return np.arange(first, first + len(values))
    kept = np.flatnonzero(~missing.all(axis=1))
    ids = np.full(len(values), SKIPPED)
    ids[kept] = np.arange(first, first + len(kept))
    return ids


def _smooth_enough(state: State, sites: Sites) -> State:
    """Refuse derivatives that no fit would allow. If only the present fit does not, or has a floor, discard it."""
    has_floor = state.parameters is not None and state.parameters.floored
    if state.engine is not None and not has_floor:
        with suppress(InputError):
            state.engine.prior.check(sites)
            return state
    state.trial_prior().check(sites)
    if state.estimated:
        return replace(state, parameters=None, engine=None, calibrator=None)
    return state


def _refuse_overflow(state: State, batch: Batch) -> None:
    """Refuse now what an exact engine that is not built yet would refuse later."""
    setup = state.setup
    if state.engine is not None or setup.neighbors is not None or setup.window is not None:
        return
    if len(state.readings) + len(batch) > _SURELY_FITS:
        new, _ = state.measured_rows(batch)
        pools, _ = (state.rows() + new).pooled()
        engine_choice.check_exact_size(len(pools))


def adapted(state: State, before: State) -> State:
    """Bring the readings and the engine up to date, after the factors or the channels learnt from a batch."""
    if state.space.settled and not before.space.settled:
        state = _with_settled_space(state)
    if state.parameters is None:
        return state
    prior = state.prior(state.parameters)
    engine = state.engine
    if engine is None or not len(engine) or prior.drift.variables != engine.prior.drift.variables:
        return state.with_engine(state.parameters)
    return replace(state, engine=engine.with_prior(prior))


def _with_settled_space(state: State) -> State:
    """Make the checks that had to wait until the first batch showed which factors are times or categories."""
    window = state.setup.window
    time = state.space.time_index
    state.trial_prior()
    if isinstance(window, float) and time is None:
        raise InputError("a window by duration needs a time factor; name it with time=...")
    engine_choice.check_neighborhood(state.setup, state.space)
    return replace(state, readings=Readings.of(state.readings.all(), time, windowed=window is not None))


def observe(state: State, batch: Batch, eager: bool = False) -> tuple[State, Scores | None]:
    """The next state and the scores of `take_in`."""
    outcome = take_in(state, batch, eager)
    return outcome.state, outcome.scores


def take_in(state: State, batch: Batch, eager: bool = False, trusting: bool = False) -> Outcome:
    """Absorb a checked batch, apart from the readings that must be set aside.

    The scores are None where they would need a fit, or cost far more than absorbing the batch;
    `score_later` gives them. `eager` is for a caller that will read them anyway, so that a bulk
    load is not absorbed twice. `trusting` sets nothing aside, to replay what release 0.1 took.
    """
    is_kept = batch.id >= 0
    kept = batch if np.count_nonzero(is_kept) == len(batch) else batch[is_kept]
    why = None
    admitted = evicted = None
    if not trusting and (state.setup.expects_faults or state.setup.valid is not None):
        sorted_out = triage.sort(state, kept)
        admitted, evicted = sorted_out.admitted, sorted_out.evicted
        after, watch, scores = _absorb_sorted(sorted_out, kept, _window_step(state), eager)
        after, why = triage.noting_too_old(after, sorted_out)
    else:
        after, watch, scores = _absorb_watched(state, kept, _window_step(state), eager)
    if kept is not batch:
        scores = None if scores is None else _spread(scores, is_kept)
        if why is not None:
            why_of_kept, why = why, np.zeros(len(batch), np.int64)
            why[is_kept] = why_of_kept

    # Spelt out, as `replace` is slow enough to count for single rows.
    following = State(
        setup=state.setup,
        space=state.space,
        readings=after.readings,
        aside=after.aside,
        channels=after.channels,
        estimated=state.estimated,
        parameters=state.parameters,
        engine=after.engine,
        watch=watch,
        version=state.version + 1,
        next_id=state.next_id + len(kept),
        skipped=state.skipped + len(batch) - len(kept),
        calibrator=state.calibrator,
        sensor_names=state.sensor_names,
        clock=after.clock,
        memory=after.memory,
    )
    return Outcome(following, scores, batch, why, admitted, evicted)


def _absorb_watched(state: State, batch: Batch, step: int | None, eager: bool) -> tuple[State, Watch, Scores | None]:
    """The state with rows that all have a value, the watch that has seen them, and their scores."""
    after, scores = absorbing.absorb_in_steps(state, batch, step, eager)
    watch = state.watch
    if state.estimated and state.parameters is not None:
        watch = watch.after(np.empty(0) if scores is None else scores[SCORE].ravel(), state.next_id, len(batch))
        watch = _noting_need(watch, state, batch, None if scores is None else scores[FORECAST])
    return after, watch, scores


def _absorb_sorted(
    sorted_out: triage.Triage, batch: Batch, step: int | None, eager: bool
) -> tuple[State, Watch, Scores | None]:
    """`_absorb_watched` for the earlier readings that are admitted, and then for what is taken of the batch."""
    state, taken = sorted_out.state, sorted_out.taken
    if sorted_out.admitted is not None:
        state, watch, _ = _absorb_watched(state, sorted_out.admitted, step, eager=False)
        state = replace(state, watch=watch)
    if taken is batch:
        return _absorb_watched(state, batch, step, eager)
    has_value = np.asarray(taken.measured.any(axis=1))
    after, watch, scores = _absorb_watched(state, taken[has_value], step, eager)
    if scores is None or state.engine is None:
        return after, watch, None
    scores = _spread(scores, has_value)
    left_out = replace(batch, y=np.where(taken.measured, np.nan, batch.y))
    scores[:, left_out.measured] = absorbing.scores_of_outsiders(state, left_out)
    return after, watch, scores


def _spread(scores: Scores, rows: Bools) -> Scores:
    """The scores of some rows among those of all, with NaN for the others."""
    spread = np.full((QUANTITIES, len(rows), scores.shape[2]), np.nan)
    spread[:, rows] = scores
    return spread


def score_later(state: State, batch: Batch, fitted: Callable[[], State]) -> Scores:
    """The scores that `take_in` put off, given the same state and batch.

    If that state had no engine, they are under the parameters of the state that `fitted` gives.
    """
    if state.engine is None:
        state = state.with_engine(fitted().fitted_parameters).settled()
    step = _window_step(state) or _scored_observations(state)
    is_kept = batch.id >= 0
    kept = batch[is_kept]
    _, _, scores = _absorb_sorted(triage.sort(state, kept), kept, step, eager=False)
    assert scores is not None, "steps of this size are always scored"
    return _spread(scores, is_kept)


def _scored_observations(state: State) -> int:
    """How many observations are sure to be scored as they are absorbed."""
    return absorbing.SCORED_ROWS // len(state.setup.responses)


def _window_step(state: State) -> int | None:
    """How many observations to absorb at a time, so that an exact engine stays near its window; None for all."""
    if state.setup.window is None or state.engine is None:
        return None
    if not engine_choice.wants_all_rows(state.setup, state.space, len(state.engine)):
        return None
    return min(_WINDOW_STEP, _scored_observations(state))


def _noting_need(watch: Watch, state: State, batch: Batch, forecast: Floats | None) -> Watch:
    """The watch, with a call for a refit if the state's parameters cannot serve the batch."""
    if watch.needed:
        return watch
    reason = refits.needed_for(state.fitted_parameters, batch, forecast)
    return replace(watch, needed=reason) if reason else watch


def forget(state: State, ids: Ints) -> State:
    """The state without these observations, held or set aside. The ids of skipped rows are passed over."""
    ids = np.unique(ids[ids != SKIPPED])
    slots = state.readings.slots_of(ids[~_only_aside(state, ids)])
    after = absorbing.settled_after_revising(absorbing.tidied(absorbing.without(state, slots)), ids)
    return replace(
        after,
        aside=state.aside.without(np.isin(state.aside.batch.id, ids)),
        clock=clocks.after_forgetting(after),
        version=state.version + 1,
        watch=state.watch.after_revising(len(slots)),
    )


def overrule(state: State, sensor: Any, verdict: str) -> State:
    """The next state, with an operator's verdict on a sensor: "muted", "healthy" or "auto"."""
    if state.setup.sensor is None:
        raise InputError(sensor_ids.NO_SENSOR_COLUMN)
    return replace(reporting.overrule(state, sensor, verdict), version=state.version + 1)


def _only_aside(state: State, ids: Ints) -> Bools:
    """Which ids are those of readings that are kept aside, and of which no value is held."""
    if not len(state.aside.batch):
        return np.zeros(len(ids), bool)
    return np.asarray(np.isin(ids, state.aside.batch.id) & (state.readings.locate(ids) < 0))


def readings_with(state: State, ids: Ints) -> Batch:
    """The observations with these ids, held or set aside. Any other id is an `InputError`."""
    is_aside = _only_aside(state, ids)
    held = state.readings.take(state.readings.slots_of(ids[~is_aside]))
    if not is_aside.any():
        return held
    kept = state.aside.batch
    position = {each: row for row, each in enumerate(kept.id.tolist())}
    both = held + kept[[position[each] for each in ids[is_aside].tolist()]]
    return both[np.argsort(np.argsort(is_aside, kind="stable"))]


def correct(state: State, ids: Ints, y: Any, noise: Any = None, censored: Any = None) -> State:
    """The state with other values for held observations, and with another noise if that is given.

    An observation whose values are all NaN is forgotten. One that was set aside is judged again.
    """
    values, sides = intake.responses(y, len(ids), state.setup, censored=censored)
    if len(np.unique(ids)) < len(ids):
        raise InputError("an id is listed twice, so its correction is ambiguous")
    batch = replace(readings_with(state, ids), y=values, censored=sides, stand_in=np.empty((len(ids), 0)))
    batch = batch.without_doubts()
    slots = state.readings.slots_of(ids[~_only_aside(state, ids)])
    intake.check_batch(triage.without_bad_values(state, batch, codes=False), state.setup, held=0)

    changed = state
    if noise is not None:
        channels, weight, channel = state.channels.assign(batch.x, batch.parts, values, noise, state.setup)
        batch = replace(batch, weight=weight, channel=channel)
        changed = adapted(replace(state, channels=channels), state)
    changed, batch = triage.sort_corrections(changed, batch)
    changed = absorbing.without(changed, slots)
    refuse_conflicts(changed, batch)

    batch = batch[batch.measured.any(axis=1)]
    engine = changed.engine
    if engine is not None:
        batch = with_guesses(changed, batch)
        engine = pooling.add(engine, changed.engine_rows(batch)[0])
    changed = review.after_adding(changed.holding(changed.readings.append(batch, corrected=True), engine), batch)
    if len(slots) < len(ids):  # some were not held before, so the window may be too full
        changed = absorbing.without(changed, changed.readings.expired(state.setup.window))
    changed = absorbing.settled_after_revising(absorbing.tidied(changed), ids)

    watch = state.watch.after_revising(len(ids))
    if state.estimated and state.parameters is not None:
        watch = _noting_need(watch, changed, batch, forecast=None)
    return replace(changed, version=state.version + 1, watch=watch)
