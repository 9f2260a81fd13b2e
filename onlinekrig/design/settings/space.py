"""The factors of a study, and the unit cube in which it searches.

Users see *params*: a value for each factor, by name. The search sees *points*: rows of an array, with
numbers and ordered words scaled to [0, 1], and categories as the numbers of their levels.
"""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from onlinekrig.arrays import Floats
from onlinekrig.design.settings.axes import Axis, Lattice, Listed
from onlinekrig.design.settings.factors import (
    LARGEST_NUMBER as LARGEST_NUMBER,
    Factor as Factor,
    Range as Range,
    RankedLevels,
    axis_of,
    checked_factor,
    checked_level,
    checked_number,
    factor_spec,
    is_real as is_real,
)
from onlinekrig.design.settings.fidelity import Versions
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import distinct_names, label

MAX_FACTORS = 100
_MOST_DISTANCES = 1 << 22  # held at a time, which is 32 MB

Params: TypeAlias = dict[str, Any]
"""A value for each factor, by name: a float, an int, or one of the factor's levels."""


class DesignSpace:
    """The checked factors of a study. It converts between params and points.

    `dropped` has the levels, by factor, that are no longer suggested. Earlier trials may have them.
    """

    def __init__(self, given: Mapping[str, Factor] | None, dropped: Mapping[str, list[Any]] | None = None) -> None:
        if not isinstance(given, Mapping):
            raise InputError("a study's space is a mapping such as {'x': (0.0, 1.0), 'kind': ['a', 'b']}")
        self.names = distinct_names(list(given), "factors", MAX_FACTORS)
        self.factors = {name: checked_factor(name, given[name]) for name in self.names}
        self.versions = Versions.among(given, self.factors)
        self.dropped = dict(dropped or {})
        # The same factors by their column in a point.
        self.ranges: dict[int, Range] = {}
        self.levels: dict[int, list[Any]] = {}  # of the categories
        self.axes: dict[int, Axis] = {}  # of all others, ordered words included
        self._in_use: dict[int, list[int]] = {}  # the numbers of the levels that are not dropped
        for column, (name, factor) in enumerate(self.factors.items()):
            if isinstance(factor, Range):
                self.ranges[column] = factor
                self.axes[column] = axis_of(factor)
                continue
            gone = set(map(label, self.dropped.get(name, ())))
            self._in_use[column] = [code for code, level in enumerate(factor) if label(level) not in gone]
            if isinstance(factor, RankedLevels):
                self.axes[column] = Listed(self._in_use[column], log=False)
            else:
                self.levels[column] = factor
        self.lattices = {column: axis for column, axis in self.axes.items() if isinstance(axis, Lattice)}
        # Masks over the columns.
        columns = np.arange(len(self.names))
        self.numeric = np.isin(columns, list(self.axes))
        self.continuous = self.numeric & ~np.isin(columns, list(self.lattices))
        self.free = np.ones(len(columns), bool)  # the factors that are not held
        self.held: Params = {}
        self.held_point = np.zeros(len(columns))  # its free coordinates mean nothing

    def holding(self, fixed: Mapping[str, Any]) -> "DesignSpace":
        """The same space, in which every point that is drawn or rounded has these values."""
        space = copy.copy(self)
        space.held = self.held | self.some_checked(fixed)
        space.free = np.array([name not in space.held for name in self.names])
        (space.held_point,) = self.encode([self.decode(self.from_cube(np.zeros((1, len(self.names))))[0]) | space.held])
        return space

    @property
    def held_text(self) -> str:
        return ", ".join(f"{name} = {value}" for name, value in self.held.items())

    def some_checked(self, fixed: Mapping[str, Any]) -> Params:
        """Like `checked`, for only some of the factors."""
        if not isinstance(fixed, Mapping):
            raise InputError("fixed must be a mapping of factors to values, such as {'oven': 135}")
        for name in fixed:
            if name not in self.factors:
                raise unknown_name("factor", name, self.names)
        return {name: self._checked_value(self.names.index(name), value) for name, value in fixed.items()}

    def check_settable(self, name: str, value: Any) -> None:
        """Refuse a checked value that the factor cannot be set to."""
        column = self.names.index(name)
        if not self._allows(column, value):
            factor = self.factors[name]
            if isinstance(factor, Range):
                raise InputError(f"{name} = {value} is outside its range, from {factor.low:g} to {factor.high:g}")
            raise InputError(f"the level {value!r} of {name} was dropped")
        if column in self.ranges and column in self.lattices:
            axis = self.lattices[column]
            nearest = axis.plain(float(axis.from_unit(axis.to_unit(np.array(value, float)))))
            if nearest != value:
                raise InputError(f"{name} cannot be set to {value}; the nearest setting is {nearest}")

    def contains(self, params: Params, names: Collection[str] | None = None) -> bool:
        """Whether checked params, or the named ones, lie within the ranges and have no dropped level."""
        return all(
            self._allows(column, params[name])
            for column, name in enumerate(self.names)
            if names is None or name in names
        )

    def _allows(self, column: int, value: Any) -> bool:
        if column in self.ranges:
            return bool(self.ranges[column].low <= value <= self.ranges[column].high)
        return label(value) not in map(label, self.dropped.get(self.names[column], ()))

    def to_spec(self) -> dict[str, Any]:
        """The factors as JSON, without the dropped levels."""
        spec = {}
        for column, (name, factor) in enumerate(self.factors.items()):
            if isinstance(factor, Range) or name not in self.dropped:
                spec[name] = factor_spec(factor)
            else:
                spec[name] = factor_spec(type(factor)(factor[code] for code in self._in_use[column]))
        if self.versions is not None:
            spec[self.versions.name] = self.versions.to_spec()
        return spec

    def checked(self, params: Mapping[str, Any]) -> Params:
        """A plain value for every factor. Numbers may lie outside their range, as earlier results can."""
        found: Params = {}
        for column, name in enumerate(self.names):
            if name not in params:
                raise unknown_name("factor", name, params)
            found[name] = self._checked_value(column, params[name])
        return found

    def _checked_value(self, column: int, value: Any) -> Any:
        name = self.names[column]
        factor = self.factors[name]
        if isinstance(factor, Range):
            return checked_number(name, factor, self.axes[column], value)
        return checked_level(name, factor, value)

    def encode(self, rows: Sequence[Params]) -> Floats:
        """(n, d) the points of checked params."""
        points = np.empty((len(rows), len(self.names)))
        for column, (name, factor) in enumerate(self.factors.items()):
            if isinstance(factor, Range):
                points[:, column] = [row[name] for row in rows]
            else:
                codes = {label(level): code for code, level in enumerate(factor)}
                points[:, column] = [codes[label(row[name])] for row in rows]
            if column in self.axes:
                points[:, column] = self.axes[column].to_unit(points[:, column])
        return points

    def decode(self, point: Floats) -> Params:
        """The params of one point."""
        params: Params = {}
        for column, (name, factor) in enumerate(self.factors.items()):
            axis = self.axes.get(column)
            number = point[column] if axis is None else axis.plain(float(axis.from_unit(point[column])))
            params[name] = number if isinstance(factor, Range) else factor[int(number)]
        return params | self.held  # as they were given, without round-off

    def setting_count(self, column: int) -> int:
        """How many values a factor can be set to, or 0 if it is continuous and free."""
        if not self.free[column]:
            return 1
        return self.axes[column].count if column in self.axes else len(self._in_use[column])

    def settings(self, column: int) -> Floats:
        """The coordinates of all the values that a factor can be set to. A free continuous one has none."""
        if not self.free[column]:
            return self.held_point[[column]]
        if column in self.lattices:
            return self.lattices[column].places(np.arange(self.lattices[column].count, dtype=float))
        return np.array(self._in_use.get(column, ()), float)

    def from_cube(self, cube: Floats) -> Floats:
        """(n, d) points of the space, from uniform points of the unit cube."""
        points = cube.copy()
        for column in range(len(self.names)):
            if column in self.levels or isinstance(self.axes[column], Listed):  # each level is as likely as another
                settings = self.settings(column)
                points[:, column] = settings[np.minimum(cube[:, column] * len(settings), len(settings) - 1).astype(int)]
        return self.rounded(points)

    def rounded(self, points: Floats) -> Floats:
        """A copy of the points, with every number inside its range and on its steps, and the held values in place.

        A dropped level of a category gives way to the first that is in use.
        """
        points = np.where(self.continuous, np.clip(points, 0, 1), points)
        for column, axis in self.lattices.items():
            points[:, column] = axis.places(axis.numbers(points[:, column]))
        for column in self.levels:
            if self.names[column] in self.dropped:
                in_use = self._in_use[column]
                points[~np.isin(points[:, column], in_use), column] = in_use[0]
        return np.where(self.free, points, self.held_point)

    def distances(self, points: Floats, others: Floats) -> Floats:
        """(n,) from each point to the nearest of the others. Two levels of a category are 1 apart."""
        if len(points) * len(others) > _MOST_DISTANCES and len(points) > 1:
            return np.concatenate([self.distances(half, others) for half in np.array_split(points, 2)])
        return np.asarray(np.sqrt(self.squared_distances(points, others).min(axis=1, initial=np.inf)))

    def squared_distances(self, points: Floats, others: Floats) -> Floats:
        """(n, m) from each point to each of the others."""
        squared = cdist(points[:, self.numeric], others[:, self.numeric], "sqeuclidean")
        for column in self.levels:
            squared += points[:, column, None] != others[:, column]  # the Hamming distance
        return np.asarray(squared)
