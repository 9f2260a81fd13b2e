"""The factors of a study, and the unit cube in which it searches.

Users see *params*: a value for each factor, by name. The search sees *points*: rows of an array, with
numbers scaled to [0, 1] and categories as the numbers of their levels.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from onlinekrig.aliases import Level
from onlinekrig.arrays import Array, Floats
from onlinekrig.design.fidelity import Fidelity, Versions
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import as_numbers, distinct_names, is_number, label

MAX_FACTORS = 100
MAX_LEVELS = 1000
LARGEST_NUMBER = 1e100  # squares and products of smaller numbers stay finite
_LARGEST_INTEGER = 2**53  # beyond it, a float skips whole numbers
_MOST_DISTANCES = 1 << 22  # held at a time, which is 32 MB

Params: TypeAlias = dict[str, Any]
"""A value for each factor, by name: a float, an int, or one of the factor's levels."""


def is_real(value: object) -> bool:
    """Whether this is a number of Python or NumPy. Text that spells a number is not."""
    return isinstance(value, int | float | np.number)


@dataclass(frozen=True)
class Range:
    """A numeric factor of a `Study`, with both ends included.

    In a study's space, `(low, high)` is short for a continuous range and `range(...)` for an integer one.

    Parameters
    ----------
    low, high : float
        The least and the greatest value, in the factor's own units. `low` must be below `high`.
    log : bool, default False
        Search and model the factor on a logarithmic scale. `low` must then be positive.
    integer : bool, default False
        Suggest only whole numbers. Both ends must then be whole.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> space = {"rate": ok.Range(1e-4, 1, log=True), "layers": ok.Range(1, 8, integer=True)}
    >>> (trial,) = ok.Study(space, seed=0).ask()
    >>> 1e-4 <= trial.params["rate"] <= 1, type(trial.params["layers"])
    (True, <class 'int'>)
    """

    low: float
    high: float
    log: bool = False
    integer: bool = False

    def __post_init__(self) -> None:
        are_numbers = all(is_real(end) and abs(end) < LARGEST_NUMBER for end in (self.low, self.high))
        if not are_numbers or not self.low < self.high:
            raise InputError(f"a range needs finite numbers with low < high, not ({self.low!r}, {self.high!r})")
        if self.log and self.low <= 0:
            raise InputError(f"a log-scaled range must be positive, not from {self.low}")
        if self.integer and not all(end % 1 == 0 and abs(end) <= _LARGEST_INTEGER for end in (self.low, self.high)):
            raise InputError(f"an integer range needs whole ends, not ({self.low}, {self.high})")
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))

    @property
    def _ends(self) -> tuple[float, float]:
        """The values, or their logarithms, that map to 0 and 1."""
        low, high = self.low, self.high
        if self.integer:  # so that the first and last integers get as wide a share as the others
            low, high = low - 0.5, high + 0.5
        if self.log:
            return math.log(low), math.log(high)
        return low, high

    def to_unit(self, values: Floats) -> Floats:
        """Map values of the factor to the unit interval, in which a study searches.

        Parameters
        ----------
        values : ndarray
            Values in the factor's own units, of any shape.

        Returns
        -------
        ndarray
            Of the same shape. An integer maps to the middle of its share of [0, 1], and a value
            outside the range may map outside it.
        """
        low, high = self._ends
        scaled = np.log(values) if self.log else values
        return np.asarray((scaled - low) / (high - low))

    def from_unit(self, unit: Floats) -> Floats:
        """Map places in the unit interval to values of the factor.

        Parameters
        ----------
        unit : ndarray
            Places in [0, 1], of any shape. One outside it gives the nearer end.

        Returns
        -------
        ndarray
            Values within the range, of the same shape, and rounded if the factor is an integer.
        """
        low, high = self._ends
        values = low + unit * (high - low)
        if self.log:
            values = np.exp(values)
        # Round-off must not move a suggestion off an end of the range.
        values = np.where(unit <= 0, self.low, values)
        values = np.where(unit >= 1, self.high, values)
        if self.integer:
            values = np.round(values)
        return np.asarray(np.clip(values, self.low, self.high))


Factor: TypeAlias = Range | Fidelity | tuple[float, float] | range | Sequence[Level | None] | Array
"""One factor of a study: a `Range`, a pair (low, high), a `range` of integers, a list of levels, or a `Fidelity`."""


class DesignSpace:
    """The checked factors of a study. It converts between params and points."""

    def __init__(self, given: Mapping[str, Factor] | None) -> None:
        if not isinstance(given, Mapping):
            raise InputError("a study's space is a mapping such as {'x': (0.0, 1.0), 'kind': ['a', 'b']}")
        self.names = distinct_names(list(given), "factors", MAX_FACTORS)
        self.factors = {name: _checked_factor(name, given[name]) for name in self.names}
        self.versions = Versions.among(given, self.factors)
        # The same factors by their column in a point, and a mask over the columns for each kind.
        in_order = list(self.factors.values())
        self.ranges = {column: factor for column, factor in enumerate(in_order) if isinstance(factor, Range)}
        self.levels = {column: factor for column, factor in enumerate(in_order) if isinstance(factor, list)}
        self.numeric = np.array([isinstance(factor, Range) for factor in in_order])
        self.continuous = np.array([isinstance(factor, Range) and not factor.integer for factor in in_order])

    def checked(self, params: Mapping[str, Any]) -> Params:
        """A plain value for every factor. Numbers may lie outside their range, as earlier results can."""
        found: Params = {}
        for name, factor in self.factors.items():
            if name not in params:
                raise unknown_name("factor", name, params)
            if isinstance(factor, Range):
                found[name] = _checked_number(name, factor, params[name])
            else:
                found[name] = _checked_level(name, factor, params[name])
        return found

    def encode(self, rows: Sequence[Params]) -> Floats:
        """(n, d) the points of checked params."""
        points = np.empty((len(rows), len(self.names)))
        for column, (name, factor) in enumerate(self.factors.items()):
            if isinstance(factor, Range):
                points[:, column] = factor.to_unit(np.array([row[name] for row in rows], float))
            else:
                codes = {label(level): code for code, level in enumerate(factor)}
                points[:, column] = [codes[label(row[name])] for row in rows]
        return points

    def decode(self, point: Floats) -> Params:
        """The params of one point."""
        params: Params = {}
        for (name, factor), coordinate in zip(self.factors.items(), point, strict=True):
            if not isinstance(factor, Range):
                params[name] = factor[int(coordinate)]
            elif factor.integer:
                params[name] = int(factor.from_unit(coordinate))
            else:
                params[name] = float(factor.from_unit(coordinate))
        return params

    def from_cube(self, cube: Floats) -> Floats:
        """(n, d) points of the space, from uniform points of the unit cube."""
        points = cube.copy()
        for column, levels in self.levels.items():
            points[:, column] = np.minimum(np.floor(cube[:, column] * len(levels)), len(levels) - 1)
        return self.rounded(points)

    def rounded(self, points: Floats) -> Floats:
        """A copy of the points, with every number inside its range and every integer whole."""
        points = points.copy()
        for column, factor in self.ranges.items():
            if factor.integer:
                points[:, column] = factor.to_unit(factor.from_unit(points[:, column]))
            else:
                points[:, column] = np.clip(points[:, column], 0, 1)
        return points

    def distances(self, points: Floats, others: Floats) -> Floats:
        """(n,) from each point to the nearest of the others. Two levels of a category are 1 apart."""
        if len(points) * len(others) > _MOST_DISTANCES and len(points) > 1:
            return np.concatenate([self.distances(half, others) for half in np.array_split(points, 2)])
        squared = cdist(points[:, self.numeric], others[:, self.numeric], "sqeuclidean")
        for column in self.levels:
            squared += points[:, column, None] != others[:, column]  # the Hamming distance
        return np.asarray(np.sqrt(squared.min(axis=1, initial=np.inf)))


def _checked_number(name: str, factor: Range, value: Any) -> int | float:
    number = as_numbers(value, name)
    is_finite = number.ndim == 0 and abs(number) < LARGEST_NUMBER
    if not is_finite or (factor.log and number <= 0) or (factor.integer and number % 1 != 0):
        kind = "whole" if factor.integer else "finite"
        if factor.log:
            kind += ", positive"
        raise InputError(f"{name} = {str(value)[:80]} must be a {kind} number")
    return int(number) if factor.integer else float(number)


def _checked_level(name: str, levels: list[Any], value: Any) -> Any:
    """The level as it was declared, however the value spells it."""
    labels = [label(level) for level in levels]
    wanted = label(value)
    if wanted not in labels and is_number(value):  # a sheet may write the level 2.5 as "2.50"
        wanted = label(float(value))
    if wanted not in labels:
        raise unknown_name(f"level of {name}", value, labels)
    return levels[labels.index(wanted)]


def _checked_factor(name: str, given: Any) -> Range | list[Any]:
    """A `Range`, or a list of levels, from any way of writing a factor."""
    if isinstance(given, Fidelity):
        given = list(given.costs)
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
    if not all(map(_fits_json, levels)) or len(set(map(label, levels))) < len(levels):
        raise InputError(f"{name}: levels must be distinct texts or numbers")
    return levels


def _fits_json(level: object) -> bool:
    if isinstance(level, float):
        return math.isfinite(level)
    return level is None or isinstance(level, str | int)
