"""Screening a state's readings, and keeping its engine in step with the verdicts.

Only a model that estimates something assumes that a reading is a copy or a stray. All readings are screened at each
fit, and between fits when a new one gives reason to.
"""

from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.stream import pooling
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.screening import verdicts
from onlinekrig.stream.screening.copies import find_copies, grouped, place_tolerances
from onlinekrig.stream.screening.covariates import with_real_covariates
from onlinekrig.stream.screening.strays import Extent, ordinary_extent
from onlinekrig.stream.screening.verdicts import CHANCE_TIES, COPIES, FENCES, TOLERANCES, UNUSED_STRAYS
from onlinekrig.stream.setup import AT_MOST_CONSTANT_DRIFTS
from onlinekrig.stream.state import State

# A batch is searched for copies as it arrives if the model holds few readings, or few for each of its rows.
# Otherwise the search would cost more than absorbing it, and waits for the next fit.
_ALWAYS_SEARCHED = 5000
_SEARCHED_PER_ROW = 100


def extent_of(state: State) -> Extent:
    """The extent of the held readings without the strays. O(n log n), once for each state."""
    if "extent" not in state.derived:
        store = state.readings.store
        slots = store.live_slots()
        x, y = store["x"][slots], store["y"][slots]
        state.derived["extent"] = with_real_covariates(ordinary_extent(state.space, x), state.setup, state.space, x, y)
    extent: Extent = state.derived["extent"]
    return extent


def are_strays(state: State, x: Floats) -> Bools:
    """(n,) which of these places of held readings are strays."""
    return extent_of(state).excludes(state.space, x)


def counted(state: State, batch: Batch) -> Batch:
    """Held readings without the copies and the strays: those that a fit and its scores rest on."""
    if not state.estimated:
        return batch
    left_out = verdicts.are_copies(state.memory, batch) | are_strays(state, batch.x)[:, None]
    if not left_out.any():
        return batch
    batch = replace(batch, y=np.where(left_out, np.nan, batch.y))
    return batch[batch.measured.any(axis=1)]


def screened(state: State) -> State:
    """The state with fresh verdicts on all its readings, and without an engine, which they would not match."""
    batch = state.readings.all()
    tolerances = place_tolerances(state.space, batch.x)
    pairs, has_chance_ties = find_copies(state.space, batch, tolerances)
    found: dict[str, Array] = {
        COPIES: verdicts.keys_of(batch).ravel()[pairs],
        CHANCE_TIES: np.ones(int(has_chance_ties), np.int64),
        TOLERANCES: tolerances,
    }
    if _reaches_far(state):
        extent = extent_of(state).widened()
        found[UNUSED_STRAYS] = batch.id[are_strays(state, batch.x)]
        found[FENCES] = np.concatenate([extent.low, extent.high, [extent.meridian]])
    return replace(state, engine=None, memory=verdicts.noting(state.memory, found))


def _reaches_far(state: State) -> bool:
    """Whether a reading bends the predictions however far away it lies, as it does through a drift's slope."""
    covariance = state.setup.covariance
    is_intrinsic = covariance is not None and any(term.is_intrinsic for term in covariance.leaves())
    return is_intrinsic or state.setup.drift not in AT_MOST_CONSTANT_DRIFTS


def after_adding(state: State, batch: Batch) -> State:
    """The state that has just absorbed a batch, screened again if that may have brought a copy or a stray."""
    if TOLERANCES not in state.memory or state.engine is None:
        return state
    if _passes_fences(state, batch) or _may_hold_copies(state, batch):
        return _in_step(state, screened(state))
    return state


def _passes_fences(state: State, batch: Batch) -> bool:
    fences = state.memory.get(FENCES)
    if fences is None:
        return False
    low, high = fences[:-1].reshape(2, -1)
    return bool(Extent(low, high, fences[-1]).excludes(state.space, batch.x).any())


def _may_hold_copies(state: State, batch: Batch) -> bool:
    """Whether a reading of the batch shares its place and a value with another one."""
    always = 0 if CHANCE_TIES in state.memory else _ALWAYS_SEARCHED
    if len(state.readings) > max(always, _SEARCHED_PER_ROW * len(batch)):
        return False
    store = state.readings.store
    if len(batch) == 1:
        is_equal = store["y"] == batch.y
        if np.count_nonzero(is_equal) <= 1:  # the usual case in a stream: only the reading itself
            return False
    else:
        is_equal = np.isin(store["y"], batch.y)
    slots = np.flatnonzero(is_equal.any(axis=1))
    slots = slots[store.alive(slots)]
    coordinates = state.space.coordinates(store["x"][slots])
    rows, _ = grouped(zip(coordinates.T, state.memory[TOLERANCES], strict=True), len(slots))
    return bool(len(rows) and np.isin(store["id"][slots[rows]], batch.id).any())


def after_removing(state: State, gone: Batch) -> State:
    """The state that has just lost these readings. The earliest copy of each takes its place."""
    if not verdicts.any_unused(state.memory):
        return state
    gone_keys = np.sort(verdicts.keys_of(gone).ravel())
    pairs = verdicts.copy_pairs(state.memory)
    pairs = pairs[~verdicts.is_among(pairs[:, 0], gone_keys)]
    orphans = np.flatnonzero(verdicts.is_among(pairs[:, 1], gone_keys))
    _, first, family = np.unique(pairs[orphans, 1], return_index=True, return_inverse=True)
    heirs = pairs[orphans[first], 0]
    pairs[orphans, 1] = heirs[family]
    found = {COPIES: pairs[pairs[:, 0] != pairs[:, 1]]}
    if UNUSED_STRAYS in state.memory:
        found[UNUSED_STRAYS] = np.setdiff1d(state.memory[UNUSED_STRAYS], gone.id)
    after = state.with_memory(verdicts.noting(state.memory, found))
    return _in_step(state, after, np.unique(heirs // gone.y.shape[1]))


def _in_step(before: State, after: State, ids: Ints | None = None) -> State:
    """`after`, with the engine of `before` brought in line with its verdicts. Only those on `ids` can differ."""
    engine = before.engine
    if engine is None:
        return after
    batch = after.readings.all() if ids is None else after.readings.take(after.readings.slots_of(ids))
    batch = batch[(verdicts.are_unused(before.memory, batch) != verdicts.are_unused(after.memory, batch)).any(axis=1)]
    if len(batch):
        old, new = before.engine_rows(batch)[0], after.engine_rows(batch)[0]
        engine = pooling.add(engine, new[new.count > old.count])
        engine = pooling.take_back(engine, old[old.count > new.count], after.rows)
    return after.holding(after.readings, engine)
