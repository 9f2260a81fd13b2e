"""Sorting a batch into the readings that a model takes and those that it sets aside."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Ints
from onlinekrig.stream import absorbing, bad_values, clocks
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.set_aside import IS_NEW, IS_OLD, TAKEN, as_texts
from onlinekrig.stream.state import State


class Triage(NamedTuple):
    """A batch on its way in. Its rows all have a measured value."""

    state: State  # without the `evicted` readings, and knowing of all that are set aside so far
    taken: Batch  # the batch with NaN for each value that is set aside
    why: Ints  # for each row the position of its reason, which is TAKEN for none
    may_be_old: Bools | None = None  # rows that are too old, if the window does not hold them in the end
    admitted: Batch | None = None  # earlier readings, which are to be taken after all
    evicted: Batch | None = None  # readings that were held, and have turned out to be too new


def knows(state: State, ids: Ints) -> Bools:
    """Which of these observations the state holds or keeps aside."""
    return np.asarray((state.readings.locate(ids) >= 0) | np.isin(ids, state.aside.batch.id))


def without_bad_values(state: State, batch: Batch, codes: bool = True) -> Batch:
    """The batch with NaN for each value that is invalid, or a code if those are looked for."""
    why = bad_values.find(state.setup, state.readings, batch, codes)
    return batch if why is None else replace(batch, y=np.where(why, np.nan, batch.y))


def sort(state: State, batch: Batch) -> Triage:
    """Judge first the values and then the times."""
    why_by_value = bad_values.find(state.setup, state.readings, batch)
    if why_by_value is None:
        triage = Triage(state, batch, np.zeros(len(batch), np.int64))
    else:
        why = why_by_value.max(axis=1)
        bad = replace(batch, y=np.where(why_by_value, batch.y, np.nan))
        state = setting_aside(state, bad[why != TAKEN], why[why != TAKEN])
        triage = Triage(state, replace(batch, y=np.where(why_by_value, np.nan, batch.y)), why)
    return _by_time(triage, is_whole=why_by_value is None) if clocks.is_guarded(state) else triage


def _by_time(triage: Triage, is_whole: bool) -> Triage:
    state, batch, why = triage.state, triage.taken, triage.why
    column = state.readings.time
    assert column is not None
    timed = batch if is_whole else batch[batch.measured.any(axis=1)]
    if not len(timed):
        return triage
    if len(state.aside.batch):
        state = replace(state, aside=state.aside.without(state.aside.sent_again(timed)))
    ruling = clocks.rule(state, timed)
    if ruling.clock is not state.clock:
        state = replace(state, clock=ruling.clock)

    evicted = None
    if ruling.afresh and state.readings.latest(column) > ruling.latest:
        held = state.readings.all()
        evicted = held[held.x[:, column] > ruling.latest]
        state = absorbing.tidied(absorbing.without(state, state.readings.slots_of(evicted.id)))
        state = setting_aside(state, evicted, np.full(len(evicted), IS_NEW))

    admitted = None
    aside = state.aside
    if len(aside.batch):
        is_due = aside.why == IS_NEW
        if evicted is not None:
            is_due |= (aside.why == IS_OLD) & (aside.batch.x[:, column] > ruling.stray)
        is_due &= aside.batch.x[:, column] <= ruling.latest
        if is_due.any():
            admitted = aside.batch[is_due]
            admitted = admitted[np.argsort(admitted.id)]
            state = replace(state, aside=aside.without(is_due))

    times = batch.x[:, column]
    is_new = times > ruling.latest
    if np.count_nonzero(is_new):
        is_new &= batch.measured.any(axis=1)
        state = setting_aside(state, batch[is_new], np.full(np.count_nonzero(is_new), IS_NEW))
        batch = replace(batch, y=np.where(is_new[:, None], np.nan, batch.y))
        why = np.where(is_new, IS_NEW, why)
    may_be_old = clocks.behind_window(state, batch) | (times <= ruling.stray)
    return Triage(state, batch, why, may_be_old if np.count_nonzero(may_be_old) else None, admitted, evicted)


def sort_corrections(state: State, batch: Batch) -> tuple[State, Batch]:
    """The state that has set aside what it cannot take of corrected readings, and the batch with NaN for that.

    A correction is trusted not to be a code. It cannot change a time, so a reading that was untimely stays so.
    """
    why_by_value = bad_values.find(state.setup, state.readings, batch, codes=False)
    if why_by_value is None:
        why_by_value = np.zeros(batch.y.shape, np.int64)
    if clocks.is_guarded(state):
        is_held = state.readings.locate(batch.id) >= 0
        is_ahead = batch.x[:, state.readings.time] > max(state.clock.horizon, clocks.trusted_time(state))
        is_new = np.isin(batch.id, state.aside.waiting.id) | (is_ahead & (state.clock.horizon > -np.inf))
        by_time = np.select([is_held, is_new, clocks.behind_window(state, batch)], [TAKEN, IS_NEW, IS_OLD], TAKEN)
        why_by_value = np.where(why_by_value, why_by_value, by_time[:, None]) * batch.measured
    why = why_by_value.max(axis=1)
    state = replace(state, aside=state.aside.without(np.isin(state.aside.batch.id, batch.id)))
    refused = replace(batch, y=np.where(why_by_value, batch.y, np.nan))
    state = setting_aside(state, refused[why != TAKEN], why[why != TAKEN])
    return state, replace(batch, y=np.where(why_by_value, np.nan, batch.y))


def noting_too_old(after: State, triage: Triage) -> tuple[State, Ints]:
    """Set aside the readings that came too late for the window, and give every row's reason.

    They are absorbed like any others, for their scores; `after` is the state that has dropped them again.
    """
    if triage.may_be_old is None:
        return after, triage.why
    batch = triage.taken
    is_old = triage.may_be_old & batch.measured.any(axis=1) & (after.readings.locate(batch.id) < 0)
    after = setting_aside(after, batch[is_old], np.full(np.count_nonzero(is_old), IS_OLD))
    return after, np.where(is_old, IS_OLD, triage.why)


def setting_aside(state: State, batch: Batch, why: Ints) -> State:
    """The state that has counted and kept these readings, and told its kinds of them."""
    if not len(batch):
        return state
    state = replace(state, aside=state.aside.adding(batch, why))
    for kind in state.kinds:
        memory = kind.note_set_aside(state, batch, as_texts(why))
        if memory is not None:
            state = state.with_memory(memory)
    return state
