"""What can be tried. Inside, a point is a row: numbers scaled to [0, 1], categories as level numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import as_numbers, distinct_names, is_number, label

MAX_FACTORS, MAX_LEVELS = 100, 1000
Params = dict[str, Any]


@dataclass(frozen=True)
class Range:
    """A numeric factor, both ends included. `(low, high)` and `range(...)` are short forms."""

    low: float
    high: float
    log: bool = False
    integer: bool = False

    def __post_init__(self) -> None:
        numbers = all(isinstance(end, int | float | np.number) and abs(end) < 1e100 for end in (self.low, self.high))
        if not numbers or not self.low < self.high:
            raise InputError(f"a range needs finite numbers with low < high, not ({self.low!r}, {self.high!r})")
        if self.log and self.low <= 0:
            raise InputError(f"a log-scaled range must be positive, not from {self.low}")
        if self.integer and (self.low % 1 or self.high % 1 or max(-self.low, self.high) > 2**53):
            raise InputError(f"an integer range needs whole ends, not ({self.low}, {self.high})")
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))

    @property
    def _ends(self) -> tuple[float, float]:
        """Each integer gets an equal share of the unit interval, the first and last too."""
        low, high = self.low - self.integer / 2, self.high + self.integer / 2
        return (math.log(low), math.log(high)) if self.log else (low, high)

    def to_unit(self, values: Floats) -> Floats:
        low, high = self._ends
        return np.asarray(((np.log(values) if self.log else values) - low) / (high - low))

    def from_unit(self, unit: Floats) -> Floats:
        low, high = self._ends
        values = np.exp(low + unit * (high - low)) if self.log else low + unit * (high - low)
        values = np.where(unit >= 1, self.high, np.where(unit <= 0, self.low, values))
        return np.asarray(np.clip(np.round(values) if self.integer else values, self.low, self.high))


class DesignSpace:
    def __init__(self, given: Mapping[str, Any]) -> None:
        if not isinstance(given, Mapping):
            raise InputError("a study's space is a mapping such as {'x': (0.0, 1.0), 'kind': ['a', 'b']}")
        self.names = distinct_names(list(given), "factors", MAX_FACTORS)
        self.factors = {name: _factor(name, given[name]) for name in self.names}
        self.ranges = {at: factor for at, factor in enumerate(self.factors.values()) if isinstance(factor, Range)}
        self.levels = {at: factor for at, factor in enumerate(self.factors.values()) if isinstance(factor, list)}
        self.numeric = np.array([at in self.ranges for at in range(len(self.names))])
        self.continuous = np.array([at in self.ranges and not self.ranges[at].integer for at in range(len(self.names))])

    def checked(self, params: Mapping[str, Any]) -> Params:
        """Plain values for every factor. Numbers may lie outside their range, as earlier results do."""
        found: Params = {}
        for name, factor in self.factors.items():
            if name not in params:
                raise unknown_name("factor", name, params)
            value = params[name]
            if isinstance(factor, list):
                keys = [label(level) for level in factor]
                key = label(float(value)) if label(value) not in keys and is_number(value) else label(value)
                if key not in keys:
                    raise unknown_name(f"level of {name}", value, keys)
                found[name] = factor[keys.index(key)]
                continue
            number = as_numbers(value, name)
            if (
                number.ndim
                or not abs(number) < 1e100
                or (factor.log and number <= 0)
                or (factor.integer and number % 1)
            ):
                kind = "whole" if factor.integer else "finite"
                raise InputError(f"{name} = {str(value)[:80]} must be a {kind}{', positive' * factor.log} number")
            found[name] = int(number) if factor.integer else float(number)
        return found

    def encode(self, rows: Sequence[Params]) -> Floats:
        points = np.empty((len(rows), len(self.names)))
        for at, (name, factor) in enumerate(self.factors.items()):
            if isinstance(factor, Range):
                points[:, at] = factor.to_unit(np.array([row[name] for row in rows], float))
            else:
                codes = {label(level): code for code, level in enumerate(factor)}
                points[:, at] = [codes[label(row[name])] for row in rows]
        return points

    def decode(self, point: Floats) -> Params:
        return {
            name: factor[int(value)]
            if isinstance(factor, list)
            else (int if factor.integer else float)(factor.from_unit(value))
            for (name, factor), value in zip(self.factors.items(), point, strict=True)
        }

    def from_cube(self, cube: Floats) -> Floats:
        """Points of the space from uniform points of the unit cube."""
        points = cube.copy()
        for at, levels in self.levels.items():
            points[:, at] = np.minimum(np.floor(cube[:, at] * len(levels)), len(levels) - 1)
        return self.rounded(points)

    def rounded(self, points: Floats) -> Floats:
        points = points.copy()
        for at, factor in self.ranges.items():
            points[:, at] = (
                factor.to_unit(factor.from_unit(points[:, at])) if factor.integer else np.clip(points[:, at], 0, 1)
            )
        return points

    def distances(self, points: Floats, others: Floats) -> Floats:
        """(n,) from each point to the nearest of the others. Two levels of a category are 1 apart."""
        if len(points) * len(others) > 1 << 22 and len(points) > 1:
            return np.concatenate([self.distances(half, others) for half in np.array_split(points, 2)])
        squared = cdist(points[:, self.numeric], others[:, self.numeric], "sqeuclidean")
        for at in self.levels:
            squared += points[:, at, None] != others[:, at]
        return np.asarray(np.sqrt(squared.min(axis=1, initial=np.inf)))


def _factor(name: str, given: Any) -> Range | list[Any]:
    try:
        if isinstance(given, Range):
            return given
        if isinstance(given, range) and given.step == 1 and len(given) > 1:
            return Range(given[0], given[-1], integer=True)
        if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], str):
            return Range(*given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if not isinstance(given, list | tuple | range | np.ndarray) or not 1 <= len(given) <= MAX_LEVELS:
        raise InputError(f"{name}: give (low, high), an ok.Range, or a list of 1 to {MAX_LEVELS} levels")
    levels = [level.item() if isinstance(level, np.generic) else level for level in given]
    plain = all(
        level is None or isinstance(level, str | int) or (isinstance(level, float) and math.isfinite(level))
        for level in levels
    )
    if not plain or len(set(map(label, levels))) < len(levels):
        raise InputError(f"{name}: levels must be distinct texts or numbers")
    return levels
