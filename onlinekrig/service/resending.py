"""Readings that are sent again although they have a receipt.

A repeat has no effect, unless the model lacks a reading that it would now hold: one that it set aside, or
that a wrong clock pushed out of the window. What a user took back stays away.
"""

from collections.abc import Sequence

import numpy as np

from onlinekrig.arrays import Bools, Ints
from onlinekrig.errors import InputError
from onlinekrig.service import device_times, records
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.records import Record
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.writer import Draft
from onlinekrig.storage import entries
from onlinekrig.storage.log import Receipt
from onlinekrig.stream import changes
from onlinekrig.stream.state import State

_NO_ROWS = np.empty(0, np.int64)


def receipt_key(key: str) -> str:
    """Under which the answer to an Idempotency-Key is kept."""
    return f"http:{key}"


def refuse_other_request(receipt: Receipt, digest: str) -> None:
    if receipt.digest != digest:
        raise Refusal(409, "this Idempotency-Key was already used for another request")


def withdraw(draft: Draft, ids: Ints) -> None:
    """Log that these readings have come again, whether or not the model still knows of them.

    Else they would count twice: one that waits for its time, and one that a longer window brings back.
    """
    if len(ids):
        entry = entries.forgotten(ids, if_known=True)
        draft.record(entries.replay(draft.state, entry), entry)


def note_taken_back(draft: Draft, ids: Ints) -> None:
    """Remember that a user removed these observations, for as long as their receipts can last."""
    if draft.state.space.time_index is not None:  # without times, nothing that has gone is taken again
        draft.commit.receipts |= {_key(each): Receipt("", b"") for each in ids[ids >= 0].tolist()}


def is_set_aside(state: State, ids: Ints) -> Bools:
    """Which of these observations the model keeps aside, and holds no part of."""
    return np.asarray(np.isin(ids, state.aside.batch.id) & (state.readings.locate(ids) < 0))


def rows_to_take_again(draft: Draft, spec: ServedSpec, rows: Sequence[Record], ids: Ints) -> Ints:
    """The positions of the repeated rows that should be observed anew. `ids` are those in their receipts."""
    state = draft.state
    is_aside = is_set_aside(state, ids)
    lacking = np.flatnonzero((ids >= 0) & (state.readings.locate(ids) < 0))
    candidates = [
        row for row in lacking.tolist() if is_aside[row] or _may_be_pushed_out(draft, spec, rows[row], ids[row])
    ]
    if not candidates:
        return _NO_ROWS
    # A trial, which is thrown away. The earlier copies go first, since a reading must not confirm its own time.
    if is_aside.any():
        state = changes.forget(state, ids[is_aside])
    try:
        checked = records.checked(state, [rows[row] for row in candidates], spec)
        after, _ = changes.observe(checked.state, checked.batch)
    except InputError:  # the table of sensors has changed since
        return _NO_ROWS
    return np.array(candidates)[after.readings.locate(checked.batch.id) >= 0]


def _may_be_pushed_out(draft: Draft, spec: ServedSpec, record: Record, given_id: int) -> bool:
    """Whether a reading that has gone may have gone by a wrong clock."""
    state = draft.state
    if device_times.own_time(record, state, spec) is None:  # it would be stamped as a new reading
        return False
    window = state.setup.window
    if isinstance(window, int) and len(state.readings) >= window:
        return False
    return draft.receipt(_key(given_id)) is None


def _key(given_id: int) -> str:
    return f"taken-back:{given_id}"
