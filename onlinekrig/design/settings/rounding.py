"""What a written number may stand for: 0.33 is any setting from 0.325 to 0.335."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.design.settings.factors import ListedRange
from onlinekrig.design.settings.region import Region
from onlinekrig.design.settings.space import DesignSpace, Params, Range, is_real

_SHEET_DIGITS = 15  # a spreadsheet keeps no more
_WIDEST_SHARE = 0.05  # of a range; a setting that is further off was changed, not rounded
_ROUND_OFF = 1e-9  # relative


def digits_of(number: float) -> tuple[int, int]:
    """The powers of ten of a number's first and last digits, as (0, -2) for 1.25. Trailing zeros do not count."""
    written = Decimal(f"{number:.{_SHEET_DIGITS}g}").normalize()
    return written.adjusted(), int(written.as_tuple().exponent)


def rounds_to(number: float, written: float) -> bool:
    """Whether `written` is the number with fewer digits, but at least two."""
    first, last = digits_of(written)
    return bool(written) and abs(number - written) <= 10.0 ** min(last, first - 1) / 2 * (1 + _ROUND_OFF)


def coarse_half_unit(written: float) -> float:
    """Half the last digit as it stands, and at most a half."""
    return 10.0 ** min(digits_of(written)[1], 0) / 2 * (1 + _ROUND_OFF)


def is_coarsely_written(params: Params, original: Params) -> bool:
    """Whether the params are the original ones with fewer digits, however few."""
    return all(
        value == original[name]
        or (
            isinstance(value, float)
            and is_real(original[name])
            and abs(value - original[name]) <= coarse_half_unit(value)
        )
        for name, value in params.items()
    )


def half_unit(factor: Range, last_digit: int) -> float:
    """How far a setting may lie from a number whose last digit has this power of ten.

    A number counts as having two digits of the range's size, since in 0 to 1 nobody means 0.46 by 0.5.
    """
    size = max(abs(factor.low), abs(factor.high))
    second_digit = math.ceil(math.log10(size)) - 2
    return min(10.0 ** min(last_digit, second_digit) / 2, _WIDEST_SHARE * (factor.high - factor.low))


class Box(NamedTuple):
    """(d,) the ends of the part of the unit cube whose points round to some params."""

    low: Floats
    high: Floats

    @classmethod
    def around(cls, space: DesignSpace, params: Params, coarse: bool = False) -> "Box":
        """With `coarse`, a fraction counts by its own digits alone."""
        low, high = dict(params), dict(params)
        for column, factor in space.ranges.items():
            name = space.names[column]
            if not factor.integer:
                half = half_unit(factor, digits_of(params[name])[1]) * (1 + _ROUND_OFF)
                if coarse and params[name] % 1:
                    half = coarse_half_unit(params[name])
                low[name] -= half
                high[name] += half
        return cls(*space.encode([low, high]))

    def agrees(self, point: Floats) -> Bools:
        """(d,) the factors in which a point rounds to the params."""
        return (self.low <= point) & (point <= self.high)

    def find(self, points: Floats) -> Ints:
        """The indices of the points that lie in it."""
        found = np.flatnonzero((self.low[0] <= points[:, 0]) & (points[:, 0] <= self.high[0]))
        return np.asarray(found[self.agrees(points[found]).all(axis=1)])


def nearest_setting(space: DesignSpace, column: int, value: float) -> float:
    """The step, whole number or listed value that is nearest."""
    axis = space.axes[column]
    return axis.plain(float(axis.from_unit(axis.to_unit(np.array(value, float)))))


def within_ranges(space: DesignSpace, params: Params) -> bool:
    """Whether the params are within today's ranges and levels, but for rounding at an end. Steps do not count."""
    moved = dict(params)
    for column, factor in space.ranges.items():
        name = space.names[column]
        value = params[name]
        if (factor.integer and value % 1) or (isinstance(factor, ListedRange) and value not in factor.values):
            return False
        end = min(max(value, factor.low), factor.high)
        if end != value and abs(end - value) <= half_unit(factor, digits_of(value)[1]):
            moved[name] = end
    return space.contains(moved)


def within_constraints(region: Region, rows: Sequence[Params], points: Floats, least_slack: float) -> Bools:
    """(n,) whether each row meets the constraints but for rounding, or to within `least_slack` in the unit cube."""
    space = region.space
    excess = points @ region.normals.T - region.bounds
    excess = np.where(region.equal, np.abs(excess), excess)
    is_broken = excess > least_slack
    holds = np.asarray(~is_broken.any(axis=1))
    # Reading digits is slow, and most rows that break a constraint do so by more than any rounding.
    may_hold = (excess <= np.abs(region.normals) @ _widest_halves(space) + least_slack).all(axis=1)
    for row in np.flatnonzero(may_hold & ~holds).tolist():
        holds[row] = all(
            excess[row, rule] <= _slack(region, rule, rows[row]) for rule in np.flatnonzero(is_broken[row]).tolist()
        )
    return holds


def allowed_candidates(region: Region, rows: Sequence[Params], least_slack: float) -> Bools:
    """(n,) the candidates that meet the constraints but for rounding.

    One that lies a last digit away from an exact one was not rounded: both are points of a full grid.
    """
    space = region.space
    points = space.encode(rows)
    allowed = within_constraints(region, rows, points, least_slack)
    is_exact = region.holds(points, least_slack)
    rounded = np.flatnonzero(allowed & ~is_exact)
    if len(rounded) and is_exact.any():
        tied = [column for column in space.ranges if space.continuous[column] and region.normals[:, column].any()]
        last_digits = [2 * _halves(space, rows[row], tied) for row in rounded.tolist()]
        # A grid has one spacing. Rows with more digits than the usual must not make it seem finer.
        spacing = np.maximum(np.median(last_digits, axis=0), least_slack)
        distances, _ = KDTree(points[is_exact][:, tied] / spacing).query(points[rounded][:, tied] / spacing, p=np.inf)
        allowed[rounded[distances < 1.5]] = False  # they are whole numbers of digits apart
    return allowed


def _slack(region: Region, rule: int, params: Params) -> float:
    """The most by which rounding can have carried these params past one constraint."""
    normal = region.normals[rule]
    columns = np.flatnonzero((normal != 0) & region.space.continuous).tolist()
    slack = float(np.abs(normal[columns]) @ _halves(region.space, params, columns))
    # 0.125 + 0.875 can be written as 0.13 + 0.88, but 0.51 + 0.50 more likely just breaks an upper bound.
    return slack * (1 + _ROUND_OFF if region.equal[rule] else 1 - _ROUND_OFF)


def _halves(space: DesignSpace, params: Params, columns: list[int]) -> Floats:
    """Half a last digit, in the unit cube, of each of some linear factors that were written together.

    Numbers lose their trailing zeros, so 50 beside 33.33 has as many decimals, or as many digits.
    """
    digits = [digits_of(params[space.names[column]]) for column in columns]
    finest = min((last for _, last in digits), default=0)
    longest = max((first - last for first, last in digits), default=0)
    halves = []
    for column, (first, _) in zip(columns, digits, strict=True):
        factor = space.ranges[column]
        last = max(finest, first - longest) if params[space.names[column]] else finest
        halves.append(half_unit(factor, last) / (factor.high - factor.low))
    return np.array(halves)


def _widest_halves(space: DesignSpace) -> Floats:
    """(d,) a bound on `_halves`, whatever the digits."""
    widest = np.zeros(len(space.names))
    for column, factor in space.ranges.items():
        if space.continuous[column]:
            widest[column] = half_unit(factor, digits_of(factor.high - factor.low)[0]) / (factor.high - factor.low)
    return widest
