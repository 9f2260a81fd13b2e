"""Keeping a state's readings and its engine in step while observations come and go."""

from dataclasses import replace
from functools import partial

from onlinekrig.arrays import Ints
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import Noise, Rows
from onlinekrig.stream import engine_choice, pooling
from onlinekrig.stream.observations.kind import Absorb, Absorbed
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.scoring import Scores, scored
from onlinekrig.stream.state import State

SCORED_ROWS = 4096  # the scores of a larger batch may be put off until the user asks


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
    state = without(state, state.readings.expired(state.setup.window))
    return tidied(state), scores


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
    if state.engine is None:
        return state
    rows, _ = state.engine_rows(gone)
    return state.holding(state.readings, pooling.take_back(state.engine, rows, state.rows))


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
    channels = state.channels.without_unused_matrices(state.readings.store["channel"])
    engine = state.engine
    if engine is not None:
        noise = Noise(engine.prior.noise.variances, channels.batches)
        engine = engine.with_prior(replace(engine.prior, noise=noise))
    return replace(state, channels=channels, engine=engine)
