"""Keeping a state's readings and its engine in step while observations come and go."""

from dataclasses import replace
from functools import partial

import numpy as np

from onlinekrig.arrays import Ints
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import Noise, Rows
from onlinekrig.stream import engine_choice, pooling
from onlinekrig.stream.intervals import propagation
from onlinekrig.stream.observations.kind import Absorb, Absorbed
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.scoring import QUANTITIES, Scores, scored, with_noise
from onlinekrig.stream.screening import review
from onlinekrig.stream.state import State

SCORED_ROWS = 4096  # the scores of a larger batch may be put off until the user asks


def absorb_in_steps(state: State, batch: Batch, step: int | None, eager: bool) -> tuple[State, Scores | None]:
    """`absorb` for `step` rows at a time, or all. The scores are (3, n, responses), or None if any step has none."""
    if not len(batch):
        return state, _shaped_like(batch, [])
    if step is None or step >= len(batch):
        state, scores = absorb(state, batch, eager)
        return state, None if scores is None else _shaped_like(batch, [scores])
    pieces = []
    starts = range(0, len(batch), step)
    for first in starts:
        state, scores = absorb(state, batch[first : first + step], eager)
        if scores is not None:
            pieces.append(scores)
    return state, _shaped_like(batch, pieces) if len(pieces) == len(starts) else None


def _shaped_like(batch: Batch, pieces: list[Scores]) -> Scores:
    """The scores of the measured values as (3, n, responses), with NaN for the other values."""
    shape = (QUANTITIES, *batch.y.shape)
    if len(pieces) == 1 and pieces[0].shape[1] == batch.y.size:
        return pieces[0].reshape(shape)
    scores = np.full(shape, np.nan)
    if pieces:
        scores[:, batch.measured] = np.hstack(pieces)
    return scores


def scores_of_outsiders(state: State, batch: Batch) -> Scores:
    """The (3, measured values) scores of readings that are not absorbed. NaN where a transform cannot take one."""
    engine = state.fitted_engine
    with np.errstate(all="ignore"):
        rows, _ = state.engine_rows(batch, doubted=False)
        forecast = with_noise(engine.screen(rows.sites), engine.prior.noise.of(rows))
        return scored(state, rows, forecast).table


def absorb(state: State, batch: Batch, eager: bool = False) -> tuple[State, Scores | None]:
    """Add a batch, and drop what falls out of the window. Counters and the version stay as they are.

    The scores are (3, measured values), or None if there is no engine yet or they were put off.
    """
    scores = None
    if state.engine is None:
        state = state.holding(state.readings.append(batch), None)
    else:
        readings, engine, scores, memory = _through_kinds(state, state.engine, batch, eager)
        state = state.holding(readings, engine)
        if memory is not None:
            state = state.with_memory(memory)
        state = review.after_adding(state, batch)
    state = without(state, state.readings.expired(state.setup.window))
    state = tidied(state)
    if state.readings.may_hold("stand_in") and propagation.is_due(batch.id, len(state.readings)):
        state = state.settled()
    return state, scores


def settled_after_revising(state: State, ids: Ints) -> State:
    """The state whose intervals no longer rest on what these readings said before, if that is affordable."""
    if state.readings.may_hold("censored", "stand_in") and propagation.is_due_after_revising(ids, len(state.readings)):
        return state.settled()
    return state


def _through_kinds(state: State, engine: Engine, batch: Batch, eager: bool) -> Absorbed:
    """Pass the batch through each kind of reading in turn, and at last into the engine."""
    rows, _ = state.engine_rows(batch)
    new_pools = pooling.count_new_pools(engine, rows)
    engine = engine_choice.before_adding(state.setup, state.space, engine, rows, new_pools)

    def into_engine(passed_on: Batch) -> Absorbed:
        if passed_on is batch:
            grown, scores = _add_rows(state, engine, rows, new_pools, eager)
        else:
            changed, _ = state.engine_rows(passed_on)
            grown, scores = _add_rows(state, engine, changed, pooling.count_new_pools(engine, changed), eager)
        return Absorbed(state.readings.append(passed_on), grown, scores)

    proceed: Absorb = into_engine
    for kind in reversed(state.kinds):
        proceed = partial(kind.absorb, state, engine, proceed=proceed)
    return proceed(batch)


def _add_rows(state: State, engine: Engine, rows: Rows, new_pools: int, eager: bool) -> tuple[Engine, Scores | None]:
    """Add rows and score them, unless there are many and their scores would cost far more than adding them."""
    if len(rows) > SCORED_ROWS:
        has_replicates = new_pools < len(rows)
        # With every parameter given there is no refit policy to feed, and a local engine needs no forecast to grow.
        needs_no_scores = not state.estimated and state.setup.window is None and not engine.uses_all_rows
        if has_replicates or (needs_no_scores and not eager):
            return pooling.add(engine, rows), None
    engine, forecast = pooling.add_scored(engine, rows, new_pools)
    return engine, scored(state, rows, forecast).table


def without(state: State, slots: Ints) -> State:
    """Remove the observations in these slots from the readings and from the engine."""
    if not len(slots):
        return state
    gone = state.readings.take(slots)
    state = state.holding(state.readings.remove(slots), state.engine)
    if state.engine is not None:
        rows, _ = state.engine_rows(gone)
        state = state.holding(state.readings, pooling.take_back(state.engine, rows, state.rows))
    return review.after_removing(state, gone)


def tidied(state: State) -> State:
    """Switch engine if the row count crossed the limit, and compact deleted rows."""
    readings = state.readings.compacted()
    engine = state.engine
    if engine is not None:
        engine = engine_choice.after_change(state.setup, state.space, engine)
    was_compacted = readings is not state.readings
    if not was_compacted and engine is state.engine:
        return state
    state = state.holding(readings, engine)
    if was_compacted and state.channels.batches:
        return _without_unused_matrices(state)
    return state


def _without_unused_matrices(state: State) -> State:
    """Drop the noise matrices whose rows have all gone. The readings have just been compacted."""
    in_use = np.concatenate([state.readings.store["channel"], state.aside.batch.channel])
    channels = state.channels.without_unused_matrices(in_use)
    engine = state.engine
    if engine is not None:
        noise = Noise(engine.prior.noise.variances, channels.batches)
        engine = engine.with_prior(replace(engine.prior, noise=noise))
    return replace(state, channels=channels, engine=engine)
