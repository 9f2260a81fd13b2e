"""Missing-value codes: numbers that stand for a gap. Tables, `observe` and streams all judge them from here."""

import re
from itertools import product
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.errors import KrigingWarning

# Rows of nines, the ends of 16-bit integers, and the fill values of netCDF, GRIB and float32 rasters.
# 999 itself is left out, as it is too often a real reading. A change here would alter the replay of stored logs.
_OF_EITHER_SIGN = (9999, 9999.9, 9999.99, 99999, 999999, 32767, 1e20, 9.999e20, 1e30, 1e35, 1e36, 1e37, 1e38)
_FILL_VALUES = (9.96921e36, 3.4028235e38)
_CODES = np.outer([1, -1], _OF_EITHER_SIGN + _FILL_VALUES).ravel()
_CODES = np.append(_CODES, [-999, -999.9, -999.99, -32768, 65535])
SMALLEST_CODE = np.abs(_CODES).min()
_FLOAT32_ROUND_OFF = 2e-7
_COMPARED_AT_ONCE = 1024

# What loggers and survey programs write for a gap; 1e21 is GSLIB's trimming limit. Even one of these is suspect.
SENTINELS = frozenset([*_CODES.tolist(), -999.25, -7999, 1e21, -1e21])
HUGE = 1e30  # a number of this size or more is taken for a sentinel too
_NINES = re.compile(r"(?:-9|-?99+)(?:\.9+)?")

_MOST_AT_ONE_END = 4  # distinct values that may lie beyond the ordinary ones, on each side
# How far a value must lie from the ordinary ones, in units of their range.
_FAR_FOR_NINES = 1.5  # 999 beside directions of 0 to 360 is at 1.8
_FAR = 5
_FAR_FOR_ZERO = 10  # which is so often real
_FEWEST_ORDINARY = 5  # distinct values, before they show a range
_FEWEST_SET_POINTS = 10  # a factor with fewer distinct values is likely a design
_FEWEST_ALONE = 3  # rows of nothing but nines
_FEWEST_TO_SHOW_SIGN = 20  # so many distinct values without a negative one show a quantity that has none
_STEPS_BELOW_ZERO = 20  # and a code lies this many of their steps below them


class CodeWarning(KrigingWarning):
    """Some readings look like missing-value codes."""


class Code(NamedTuple):
    """A value that looks like a code."""

    value: float
    is_sure: bool  # whether it is far, repeated, and also spelt as codes are

    def __str__(self) -> str:
        return f"{self.value:.7g}" if abs(self.value) > 1e15 else f"{self.value:.15g}"


def is_conventional(values: Floats) -> Bools:
    """Which values are among the codes that a stream sets aside at first sight, if they are far from the rest."""
    found = np.abs(values) >= SMALLEST_CODE
    large = values[found]
    matches = np.zeros(len(large), bool)
    for codes in np.array_split(_CODES, 1 if len(large) <= _COMPARED_AT_ONCE else len(_CODES)):  # to bound the memory
        matches |= (np.abs(large[:, None] - codes) <= _FLOAT32_ROUND_OFF * np.abs(codes)).any(axis=1)
    found[found.copy()] = matches
    return np.asarray(found)


def codes_in(column: Floats, is_response: bool) -> list[Code]:
    """The values of a column that are repeated and far from all the others, or are sentinels and apart from them."""
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    total = len(values)
    ends = sorted({*range(total)[:_MOST_AT_ONE_END], *range(total)[-_MOST_AT_ONE_END:]})
    suspects = [at for at in ends if counts[at] > 1 or _is_sentinel(values[at])]
    if not suspects:
        return []
    is_all_codes = len(ends) == total and all(map(_is_spelt_as_code, values)) and _are_apart(values)
    if is_all_codes and counts.min() >= _FEWEST_ALONE and (is_response or total == 1):
        return [Code(float(value), True) for value in values]
    found = {at: False for at in suspects if _is_sentinel(values[at]) and _is_apart(values, at)}
    for below, above in product(range(_MOST_AT_ONE_END + 1), repeat=2):
        end = total - above
        outer = [at for at in suspects if counts[at] > 1 and not below <= at < end]
        if below >= end or not outer:
            continue
        ordinary = values[below:end]
        # All that was cut off must be far, or the cut has only made the range look small.
        nearest = [at for at in (below - 1, end) if 0 <= at < total]
        if all(_is_far(values[at], ordinary, is_response) for at in nearest):
            for at in outer:
                if _is_far(values[at], ordinary, is_response) and (
                    is_response or not _is_set_point(values, counts, at)
                ):
                    found[at] = _is_spelt_as_code(values[at])
    return [Code(float(values[at]), is_sure) for at, is_sure in sorted(found.items())]


def _is_sentinel(value: float) -> bool:
    return value in SENTINELS or abs(value) >= HUGE


def _is_spelt_as_code(value: float) -> bool:
    return _is_sentinel(value) or bool(_NINES.fullmatch(f"{value:.7g}"))


def _is_apart(values: Floats, at: int) -> bool:
    """Whether, among sorted values, this one has none within a tenth of it, and only sentinels beyond it."""
    beyond = values[at + 1 :] if values[at] > 0 else values[:at]
    neighbors = [values[other] for other in (at - 1, at + 1) if 0 <= other < len(values)]
    return all(map(_is_sentinel, beyond)) and all(abs(other - values[at]) > abs(values[at]) / 10 for other in neighbors)


def _are_apart(values: Floats) -> bool:
    """Whether sorted values differ in size, as purities of 99, 99.9 and 99.99 do not."""
    return bool((np.diff(values) > np.abs(values[1:]) / 2).all())


def _is_far(value: float, ordinary: Floats, is_response: bool) -> bool:
    """Whether a value is far from these sorted, distinct ones. One that is spelt as a code needs less evidence."""
    low, high = ordinary[0], ordinary[-1]
    distance = max(low - value, value - high)
    if value < 0 <= low and len(ordinary) >= _FEWEST_TO_SHOW_SIGN and (value % 1 == 0 or _is_spelt_as_code(value)):
        step = np.median(np.diff(ordinary[:_FEWEST_TO_SHOW_SIGN]))
        if distance > _STEPS_BELOW_ZERO * step:
            return True
    if _is_spelt_as_code(value) and distance > max(_FAR_FOR_NINES * (high - low), abs(value) / 2):
        return is_response or len(ordinary) > 2 or _is_sentinel(value)
    times = _FAR_FOR_ZERO if value == 0 else _FAR
    return len(ordinary) >= _FEWEST_ORDINARY and bool(distance > times * (high - low))


def _is_set_point(values: Floats, counts: Ints, at: int) -> bool:
    """Whether a factor's value is one of a design's levels, which are all repeated, and few or equally often."""
    if _is_spelt_as_code(values[at]) or counts.min() == 1:
        return False
    return len(values) < _FEWEST_SET_POINTS or (values[at] >= 0 and counts.min() == counts.max())
