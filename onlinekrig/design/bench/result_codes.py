"""Missing-value codes, such as -999, among the results that a study is told."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.design.notes import Notes
from onlinekrig.design.trials import Trial
from onlinekrig.field.codes import SENTINELS, codes_in
from onlinekrig.field.columns import is_number

_SMALLEST_LONE_CODE = 999  # a single 99 is too often a yield or a purity


def without_codes(
    responses: Sequence[str], trials: Sequence[Trial], rows: Sequence[Mapping[str, Any]], notes: Notes, keep: bool
) -> list[dict[str, Any]]:
    """The rows with None for each usual code that is far from the other results, unless told to `keep` it.

    A number that only looks like a code stays, with a note.
    """
    cleaned = [dict(row) for row in rows]
    for name in responses:
        told = {at: float(row[name]) for at, row in enumerate(rows) if _is_one_number(row.get(name))}
        suspects = {value for value in told.values() if value % 1 == 0 or value in SENTINELS}
        if not suspects:
            continue
        held = [trial.values[name] for trial in trials if name in trial.values]
        ordinary = np.array(held + [value for value in told.values() if value not in SENTINELS])
        # A code must be repeated to be found, which those that are seldom real need not be.
        lone = [value for value in suspects if value < 0 or value >= _SMALLEST_LONE_CODE]
        found = codes_in(np.array([*held, *told.values(), *lone]), is_response=True)
        doubtful = {code.value for code in found if code.is_sure}
        for at, value in told.items():
            if value in SENTINELS and not keep and _is_far(value, ordinary):
                cleaned[at][name] = None
                notes.add(
                    f"{name} = {value:g} is left out as a missing-value code; "
                    "if it was measured, tell it alone and ask to replace it",
                    at,
                )
            elif value in SENTINELS or value in doubtful:
                notes.add(f"{name} = {value:g} is taken as a number, although it looks like a missing-value code", at)
    return cleaned


def _is_one_number(cell: Any) -> bool:
    return isinstance(cell, str | int | float | np.number) and is_number(cell) and bool(np.isfinite(float(cell)))


def _is_far(value: float, others: np.ndarray) -> bool:
    """Whether no other result is even of this size."""
    return bool(np.abs(others - value).min(initial=np.inf) > abs(value) / 2)
