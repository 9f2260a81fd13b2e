"""Warnings about readings that look like missing-value codes or dates in digits, and are taken as they are."""

import re
import warnings

import numpy as np

from onlinekrig.field.codes import CodeWarning, codes_in
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State

_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?")
_FEWEST_ROWS = 3  # fewer show nothing, and a stream of single readings should not pay for the search


def about_codes(state: State, batch: Batch) -> list[str]:
    """A sentence for each code among these readings."""
    space, setup = state.space, state.setup
    found = []
    is_value = ~batch.parts.any(axis=(1, 2))  # slopes and sums are in other units
    for at, name in enumerate(setup.responses):
        if setup.valid is None or not np.isfinite(setup.valid[at]).all():  # else the user has said what is possible
            measured = is_value & (batch.censored[:, at] == 0) if batch.censored.size else is_value
            found += [(name, code, "replace it by NaN") for code in codes_in(batch.y[measured, at], is_response=True)]
    for at, name in enumerate(space.names):
        if name not in space.levels and name not in space.datetimes:
            found += [(name, code, "drop those rows") for code in codes_in(batch.x[:, at], is_response=False)]
    return [
        f"{name} = {code} looks like a missing-value code, and is used as it is. If it marks a gap, {remedy}, "
        f"or read the table with --missing {name}={code}."
        for name, code, remedy in found
    ]


def warn_of_codes(state: State, batch: Batch) -> None:
    """Warn the caller of `observe` of the codes in a batch. What was set aside has its own warning."""
    if len(batch) >= _FEWEST_ROWS:
        for text in about_codes(state, batch[~np.isin(batch.id, state.aside.batch.id)]):
            warnings.warn(text, CodeWarning, stacklevel=3)
        clock = state.space.time_index
        if clock is not None and not state.space.datetimes and all(map(_is_compact_date, batch.x[:, clock])):
            warnings.warn(
                f"{state.space.names[clock]} = {batch.x[0, clock]:.0f} looks like a date, and is used as a number; "
                "if it is a date, give it as a datetime or as text like 2025-03-04.",
                CodeWarning,
                stacklevel=3,
            )


def _is_compact_date(value: float) -> bool:
    return bool(_COMPACT_DATE.fullmatch(f"{value:.15g}"))
