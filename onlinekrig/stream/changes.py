"""Observing, forgetting and correcting. A change that fails leaves the state it was given whole."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.exact import ExactEngine, check_size
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.rows import CORRELATED, EXACT, Noise
from onlinekrig.errors import InputError
from onlinekrig.field import functionals
from onlinekrig.field.columns import is_named
from onlinekrig.field.labelled import flat_readings, is_labelled
from onlinekrig.field.sites import Sites
from onlinekrig.inference.finishing import scored
from onlinekrig.stream import intake, pooling
from onlinekrig.stream.conflicts import refuse_conflicts
from onlinekrig.stream.observations import robust
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.state import AUTO_EXACT_ROWS, State

_SCORED_ROWS = 4096  # the scores of a larger batch may be put off until the user asks

Scores: TypeAlias = Floats  # (3, n, responses): forecast, standard deviation and score


class Checked(NamedTuple):
    """A valid batch with ids, -1 for a skipped row, and the state that is ready to take it."""

    state: State
    batch: Batch


def check(state: State, at: Any, y: Any, noise: Any = None) -> Checked:
    setup = state.setup
    if is_labelled(at):
        at, y, noise = flat_readings(at, y, noise, state.space.names, setup.responses)
    space, x, parts = functionals.encode(at, state.space, setup.responses)
    if y is None and (not is_named(at) or set(setup.responses) & set(space.names)):
        raise InputError("y is missing; it can be left out only if X has the responses as named columns")
    values = intake.responses(at if y is None else y, len(x), setup, functionals.named_response(at, setup.responses))
    channels, weight, channel = state.channels.assign(x, parts, values, noise, setup)
    missing, ids = np.isnan(values), np.arange(state.next_id, state.next_id + len(x))
    if np.count_nonzero(missing):
        measured = ~missing.all(axis=1)
        ids = np.where(measured, state.next_id - 1 + np.cumsum(measured), -1)
    batch = Batch(ids, x, parts, values, weight, channel, np.empty((len(x), 0)))
    intake.check_beyond_gaussian(batch, setup, len(state.readings))
    if space is not state.space or channels is not state.channels:
        state = adapted(replace(state, space=space, channels=channels), state)
    if parts.shape[1]:
        state = _smooth_enough(state, Sites(x, np.zeros(len(x), np.int32), parts))
    _refuse_conflicts(state, batch)
    if (
        setup.neighbors is None
        and setup.window is None
        and state.engine is None
        and len(state.readings) + len(batch) > 10_000
    ):
        check_size(len((state.rows() + batch.readings()[0]).pooled()[0]))
    return Checked(state, batch)


def _smooth_enough(state: State, sites: Sites) -> State:
    """Refuse derivatives that no fit would allow; if only this fit does not, discard it."""
    if state.engine is not None:
        with suppress(InputError):
            state.engine.prior.check(sites)
            return state
    state.trial_prior().check(sites)
    return replace(state, parameters=None, engine=None, calibrator=None) if state.estimated else state


def adapted(state: State, before: State) -> State:
    """After the factors or the channels have learnt something from a batch."""
    setup, space = state.setup, state.space
    if space.settled and not before.space.settled:
        state.trial_prior()
        if isinstance(setup.window, float) and space.time_index is None:
            raise InputError("a window by duration needs a time factor; name it with time=...")
        if isinstance(setup.neighbors, Neighborhood):
            Plan.given(setup.neighbors, space)
        state = replace(state, readings=Readings.of(state.readings.all(), space.time_index, setup.window is not None))
    if state.parameters is None:
        return state
    prior, engine = state.prior(state.parameters), state.engine
    if engine is None or not len(engine) or prior.drift.variables != engine.prior.drift.variables:
        return state.with_engine(state.parameters)
    return replace(state, engine=replace(engine, prior=prior))


def observe(state: State, batch: Batch, eager: bool = False) -> tuple[State, Scores | None]:
    """Scores are None where they would need a fit, or cost far more than absorbing the batch.

    `eager` is for a caller that will read them anyway, so that a bulk load is not absorbed twice.
    """
    kept = batch.id >= 0
    held = batch if np.count_nonzero(kept) == len(kept) else batch[kept]
    after, first_id, watch, step, pieces = state, state.next_id, state.watch, _step(state) or len(held) or 1, []
    for first in range(0, len(held), step):
        after, piece = _absorb(after, held[first : first + step] if step < len(held) else held, eager)
        pieces.append(piece)
    found = [piece for piece in pieces if piece is not None]
    scores = _spread_over(batch, found) if len(found) == len(pieces) else None
    if state.estimated and state.parameters is not None:
        watch = watch.after(np.empty(0) if scores is None else scores[2].ravel(), first_id, len(held))
        watch = replace(watch, needed=watch.needed or _need(state, held, None if scores is None else scores[0][kept]))
    return State(
        state.setup,
        state.space,
        after.readings,
        after.channels,
        state.estimated,
        state.parameters,
        after.engine,
        watch,
        state.version + 1,
        first_id + len(held),
        state.skipped + len(batch) - len(held),
        state.calibrator,
    ), scores


def score_later(state: State, batch: Batch, fitted: Callable[[], State]) -> Scores:
    """The scores that `observe` put off, under the parameters that the model has by now."""
    if state.engine is None:
        state = state.with_engine(fitted().fitted_parameters)
    held, pieces, after = batch[batch.id >= 0], [], state
    step = _step(state) or _SCORED_ROWS // len(state.setup.responses)
    for first in range(0, len(held), step):
        after, piece = _absorb(after, held[first : first + step])
        assert piece is not None
        pieces.append(piece)
    return _spread_over(batch, pieces)


def _step(state: State) -> int | None:
    """A long batch must not swell the exact engine beyond its window, so it goes in steps."""
    windowed = state.setup.window is not None and state.engine is not None and state.wants_exact(len(state.engine))
    return min(256, _SCORED_ROWS // len(state.setup.responses)) if windowed else None


def _spread_over(batch: Batch, pieces: list[Floats]) -> Scores:
    if len(pieces) == 1 and pieces[0].shape[1] == batch.y.size:
        return pieces[0].reshape(3, *batch.y.shape)
    scores = np.full((3, *batch.y.shape), np.nan)
    scores[:, ~np.isnan(batch.y)] = np.hstack([np.empty((3, 0)), *pieces])
    return scores


def forget(state: State, ids: Ints) -> State:
    slots = state.readings.slots_of(np.unique(ids[ids != -1]))
    after = _settled(_without(state, slots))
    return replace(after, version=state.version + 1, watch=state.watch.after_revising(len(slots)))


def correct(state: State, ids: Ints, y: Any, noise: Any = None) -> State:
    values = intake.responses(y, len(ids), state.setup)
    if len(np.unique(ids)) < len(ids):
        raise InputError("an id is listed twice, so its correction is ambiguous")
    slots = state.readings.slots_of(ids)
    batch, changed = replace(state.readings.take(slots), y=values, doubt=np.empty((len(ids), 0))), state
    intake.check_beyond_gaussian(batch, state.setup, 0)
    if noise is not None:
        channels, weight, channel = state.channels.assign(batch.x, batch.parts, values, noise, state.setup)
        batch, changed = (
            replace(batch, weight=weight, channel=channel),
            adapted(replace(state, channels=channels), state),
        )
    changed = _without(changed, slots)
    _refuse_conflicts(changed, batch)
    batch = batch[~np.isnan(values).all(axis=1)]
    engine = None if changed.engine is None else pooling.add(changed.engine, changed.engine_rows(batch)[0])
    changed = _settled(replace(changed, readings=changed.readings.append(batch, corrected=True), engine=engine))
    watch = state.watch.after_revising(len(ids))
    if state.estimated and state.parameters is not None:
        watch = replace(watch, needed=watch.needed or _need(changed, batch, None))
    return replace(changed, version=state.version + 1, watch=watch)


def _refuse_conflicts(state: State, batch: Batch) -> None:
    if np.count_nonzero(batch.channel == EXACT):
        form = state.setup.covariance
        nugget = form is not None and any(leaf.family == "nugget" for leaf in form.leaves())
        refuse_conflicts(state, batch, nugget)


def _need(state: State, batch: Batch, forecast: Floats | None) -> str:
    """Why the fitted parameters cannot serve these rows, if they cannot."""
    parameters = state.parameters
    assert parameters is not None
    measured = ~np.isnan(batch.y)
    if not parameters.variance_known.all():
        as_forecast = False if forecast is None else np.abs(batch.y - forecast) <= 1e-12 * np.abs(batch.y)
        if (measured & ~parameters.variance_known & ~np.asarray(as_forecast)).any():
            return "the variance was not known yet"
    used = batch.channel[measured & (batch.channel >= 0)]
    if len(used) and (used.max() >= len(parameters.noise_known) or not parameters.noise_known[used].all()):
        return "a new kind of observation came, whose noise was not known"
    return ""


def _absorb(state: State, batch: Batch, eager: bool = False) -> tuple[State, Floats | None]:
    engine, scores, readings = state.engine, None, None
    if engine is not None:
        rows = state.engine_rows(batch)[0]
        new = pooling.distinct_and_new(engine, rows)
        # A window may bring the count back under the limit, so it gets some leeway here.
        expected = len(engine) + new - (state.setup.window is not None) * min(new, AUTO_EXACT_ROWS)
        if isinstance(engine, ExactEngine) and not state.wants_exact(expected):
            engine = state.engine_for(engine.prior, engine.live_rows(), expected, rows.sites.x)
        # With every parameter given there is no refit policy to feed, and the local engine needs no forecast.
        bulk = not state.estimated and state.setup.window is None and not isinstance(engine, ExactEngine)
        if state.setup.robust:
            readings, engine, scores = robust.absorb(state, engine, batch)
        elif len(rows) > _SCORED_ROWS and ((bulk and not eager) or new < len(rows)):
            engine = pooling.add(engine, rows)
        else:
            engine, forecast = pooling.add_scored(engine, rows, new)
            scores = scored(state, rows, forecast)[0]
    state = state.holding(state.readings.append(batch) if readings is None else readings, engine)
    return _settled(_without(state, state.readings.expired(state.setup.window))), scores


def _without(state: State, slots: Ints) -> State:
    if not len(slots):
        return state
    gone, engine = state.readings.take(slots), state.engine
    state = replace(state, readings=state.readings.remove(slots))
    return (
        state
        if engine is None
        else replace(state, engine=pooling.take_back(engine, state.engine_rows(gone)[0], state.rows))
    )


def _settled(state: State) -> State:
    """With the kind of engine that suits its size, and without waste."""
    engine, readings = state.engine, state.readings.tidied()
    if engine is not None and isinstance(engine, ExactEngine) != state.wants_exact(len(engine)):
        engine = state.engine_for(engine.prior, engine.live_rows(), len(engine))
    if readings is state.readings and engine is state.engine:
        return state
    channels = state.channels
    if readings is not state.readings and channels.batches:  # drop matrices whose rows have all gone
        numbers = CORRELATED - readings.store["channel"].ravel()
        starts = [first for first, _ in channels.batches]
        used = {len(starts) - 1, *(np.searchsorted(starts, numbers[numbers >= 0], "right") - 1).tolist()}
        channels = replace(channels, batches=tuple(channels.batches[at] for at in sorted(used)))
        if engine is not None:
            engine = replace(
                engine, prior=replace(engine.prior, noise=Noise(engine.prior.noise.variances, channels.batches))
            )
    return replace(state, readings=readings, engine=engine, channels=channels)
