"""The factors of a model, and how users' columns become numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import times
from onlinekrig.field.columns import (
    as_array,
    as_numbers,
    categorical_columns,
    distinct_names,
    is_missing,
    is_named,
    is_number,
    label,
    named_columns,
)
from onlinekrig.field.labelled import is_labelled

EARTH_RADIUS_KM = 6371.0088
MAX_FACTORS = 200
LARGEST_NUMBER = 1e100  # so that squares and their sums stay finite
_YEAR_10000 = 253_402_300_800.0  # in seconds since 1970
_TIME_NAMES = ("time", "t", "timestamp", "datetime", "date")


class Axis(NamedTuple):
    """What takes one scale: a number, a category, or longitude and latitude together."""

    kind: Literal["number", "category", "sphere"]
    factors: tuple[int, ...]
    coordinates: tuple[int, ...]


@dataclass(frozen=True)
class Space:
    """Named factors. A point is a float64 row: times in seconds, categories as level numbers."""

    names: tuple[str, ...]
    lonlat: tuple[str, str] | None = None
    time: str | None = None
    timezone: str | None = None
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    closed: frozenset[str] = frozenset()  # categories whose levels were declared
    datetimes: frozenset[str] = frozenset()
    settled: bool = False  # whether data have shown which factors are times and categories

    @classmethod
    def declare(
        cls,
        factors: Sequence[str],
        lonlat: Sequence[str] | None = None,
        time: str | None = None,
        timezone: str | None = None,
        categories: Mapping[str, Sequence[Any] | None] | Sequence[str] | None = None,
    ) -> "Space":
        names = distinct_names(factors, "factors", MAX_FACTORS)
        if not isinstance(categories, Mapping):
            categories = dict.fromkeys([categories] if isinstance(categories, str) else categories or ())
        special = [*(lonlat or ()), *([time] if time else []), *categories]
        for name in special:
            if name not in names:
                raise unknown_name("factor", name, names)
        if len(set(special)) < len(special):
            raise InputError("a factor can be only one of longitude, latitude, time and category")
        if lonlat is not None and len(lonlat) != 2:
            raise InputError("lonlat takes two factors: longitude, then latitude")
        if timezone is not None:
            times.check_zone(timezone)
        levels = {
            name: () if given is None else tuple(dict.fromkeys(map(label, given))) for name, given in categories.items()
        }
        closed = frozenset(name for name in levels if levels[name])
        pair = None if lonlat is None else (lonlat[0], lonlat[1])
        return cls(names, pair, time, timezone, levels, closed)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise unknown_name("factor", name, self.names)
        return self.names.index(name)

    @cached_property
    def time_index(self) -> int | None:
        """The factor that orders the stream: declared, or the datetime, or named like a time."""
        dated = [name for name in self.names if name in self.datetimes]
        named = [n for n in self.names if n.lower() in _TIME_NAMES and n not in self.levels]
        found = [self.time] if self.time else dated or named
        return self.names.index(found[0]) if found else None

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        sphere = tuple(map(self.index, self.lonlat or ()))
        axes = []
        for column, name in enumerate(self.names):
            if column not in sphere:
                axes.append(Axis("category" if name in self.levels else "number", (column,), (column,)))
            elif column == min(sphere):
                axes.append(Axis("sphere", sphere, (*sphere, len(self.names))))
        return tuple(axes)

    def axes_on(self, names: Sequence[str] | None) -> tuple[Axis, ...]:
        """The axes of some factors, in the order given; None stands for all."""
        if names is None:
            return self.axes
        columns = [self.index(name) for name in names]
        axes = tuple(dict.fromkeys(a for c in columns for a in self.axes if c in a.factors))
        if sum(len(axis.factors) for axis in axes) != len(columns):
            raise InputError(f"on={list(names)} must name longitude and latitude together")
        return axes

    def coordinates(self, x: Floats) -> Floats:
        """(n, d) points as Euclidean coordinates: lon and lat become three, in km."""
        if self.lonlat is None:
            return x
        lon, lat = map(self.index, self.lonlat)
        east = np.mod(x[:, lon], 360.0)
        z = np.column_stack([x, EARTH_RADIUS_KM * sindg(x[:, lat])])
        z[:, lon] = EARTH_RADIUS_KM * cosdg(x[:, lat]) * cosdg(east)
        z[:, lat] = EARTH_RADIUS_KM * cosdg(x[:, lat]) * sindg(east)
        return z

    def encode(self, points: Any) -> tuple["Space", Floats]:
        """A checked (n, d) copy of users' points, and this space with any levels they add."""
        numeric = isinstance(points, np.ndarray) and points.dtype.kind == "f" and not self.levels
        if numeric and points.ndim == 2 and points.shape[1] == len(self.names):
            space, x = self, np.array(points, dtype=float, order="C")
        else:
            columns = self._columns(points)
            space = self if self.settled else self._with_categories(categorical_columns(points, self.names))
            x = np.empty((len(columns[0]), len(columns)))
            for at, (name, column) in enumerate(zip(self.names, columns, strict=True)):
                space, x[:, at] = space.encode_column(name, column)
        self._check(x)
        return (space if space.settled or not len(x) else replace(space, settled=True)), x

    def _with_categories(self, names: Sequence[str]) -> "Space":
        new = {name: () for name in names if name not in (*self.levels, self.time, *(self.lonlat or ()))}
        return replace(self, levels={**self.levels, **new}) if new else self

    def encode_column(self, name: str, values: Array) -> tuple["Space", Floats]:
        if name in self.levels:
            return self._encode_levels(name, values)
        if values.dtype.kind in "fiub" or not len(values):
            return self, values.astype(float)
        first = values[0]
        dated = isinstance(first, date | np.datetime64) or times.ISO_DATE.match(str(first))
        if dated:
            if self.settled and name not in self.datetimes:
                raise InputError(f"row 0: {name} is a time here, but has been a number so far")
            learnt = self if self.settled else replace(self, datetimes=self.datetimes | {name})
            return learnt, times.to_seconds(values, self.timezone, name)
        may_be_category = not self.settled and name != self.time and name not in (self.lonlat or ())
        if may_be_category and all(is_missing(v) or (isinstance(v, str) and not is_number(v)) for v in values):
            return replace(self, levels={**self.levels, name: ()})._encode_levels(name, values)
        return self, as_numbers(values, name)

    def decode(self, x: Floats) -> dict[str, Array]:
        """Columns by name, with times (in UTC) and categories as users know them."""
        return {name: self.decode_column(name, x[:, at]) for at, name in enumerate(self.names)}

    def decode_column(self, name: str, values: Floats) -> Array:
        if name in self.levels:
            return np.asarray(np.array(self.levels[name], dtype=object)[values.astype(int)])
        return times.to_datetimes(values) if name in self.datetimes else values

    def _encode_levels(self, name: str, values: Array) -> tuple["Space", Floats]:
        codes = {level: code for code, level in enumerate(self.levels[name])}
        encoded = np.empty(len(values))
        for row, value in enumerate(values):
            level = label(value)
            if level in ("", "nan", "<NA>") or value is None:
                raise InputError(f"row {row}: {name} is missing")
            if level not in codes and name in self.closed:
                raise InputError(f"row {row}: {unknown_name(f'level of {name}', level, codes)}")
            encoded[row] = codes.setdefault(level, len(codes))
        if len(codes) == len(self.levels[name]):
            return self, encoded
        return replace(self, levels={**self.levels, name: tuple(codes)}), encoded

    def _columns(self, points: Any) -> list[Array]:
        if is_named(points) or is_labelled(points):
            columns = named_columns(points, self.names)
            try:
                return [np.atleast_1d(column) for column in np.broadcast_arrays(*columns)]
            except ValueError:
                lengths = {name: c.size for name, c in zip(self.names, columns, strict=True)}
                raise InputError(f"the factors differ in length: {lengths}") from None
        table = as_array(points, "the points")
        d = len(self.names)
        if table.ndim == 1 and (d == 1 or not table.size):
            table = table.reshape(-1, d)
        if table.ndim != 2 or table.shape[1] != d:
            raise InputError(
                f"the points have shape {table.shape}, not (n, {d}): "
                f"one row for each point, with the columns {', '.join(self.names)}"
            )
        return list(table.T)

    def _check(self, x: Floats) -> None:
        if len(x) and not np.abs(x).max() <= LARGEST_NUMBER:
            row, column = np.argwhere(~(np.abs(x) <= LARGEST_NUMBER))[0]
            raise InputError(
                f"row {row}: {self.names[column]} is {x[row, column]}; "
                f"a factor must be a finite number within ±{LARGEST_NUMBER:g}"
            )
        for name in self.datetimes:  # a time in milliseconds would empty a window for good
            if (beyond := np.abs(x[:, self.index(name)]) > _YEAR_10000).any():
                raise InputError(f"row {beyond.argmax()}: {name} is no time; give ISO 8601, or seconds since 1970")
        if self.lonlat is not None:
            latitude = x[:, self.index(self.lonlat[1])]
            if (np.abs(latitude) > 90).any():
                row = np.argmax(np.abs(latitude) > 90)
                raise InputError(f"row {row}: {self.lonlat[1]} = {latitude[row]} is beyond ±90°")
