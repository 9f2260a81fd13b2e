"""Readings that only say on which side of a limit they lie, as laboratories write them: "<0.5" or ">200"."""

import math
import re
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.field.columns import as_array, as_numbers, is_number

BELOW, MEASURED, ABOVE = -1, 0, 1

_SIGN = re.compile(r"\s*(?:([<≤＜])|[>≥＞])=?\s*")


def split_limit(text: str) -> tuple[int, str]:
    """BELOW, ABOVE or MEASURED, and the text without its sign. Whether that is a number is left to the caller."""
    sign = _SIGN.match(text)
    if sign is None:
        return MEASURED, text
    return (BELOW if sign[1] else ABOVE), text[sign.end() :]


def as_readings(values: Any, what: str) -> tuple[Floats, Ints | None]:
    """As `as_numbers`, but a limit gives its number. Also the side of each value, or None if none is a limit."""
    array = as_array(values, what)
    if array.dtype.kind != "O":
        return as_numbers(array, what), None
    numbers = array.copy()
    sides = np.zeros(array.shape, np.int64)
    for at, value in np.ndenumerate(array):
        if isinstance(value, str):
            side, rest = split_limit(value)
            if side and is_number(rest) and math.isfinite(float(rest)):
                sides[at], numbers[at] = side, rest
    return as_numbers(numbers, what), sides if sides.any() else None
