"""The factors of a model, and how users' columns become numbers."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, KrigingWarning, unknown_name
from onlinekrig.field import times, written
from onlinekrig.field.columns import (
    NUMERIC_KINDS,
    QUOTED_LENGTH,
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

EARTH_RADIUS_KM = 6371.0088  # the mean radius
MAX_FACTORS = 200
LARGEST_NUMBER = 1e100  # so that squares and their sums stay finite
_YEAR_10000 = 253_402_300_800.0  # in seconds since 1970
_TIME_NAMES = ("time", "t", "timestamp", "datetime", "date")
_MISSING_LEVELS = ("", "nan", "<NA>")

# The names of the factors that are categories, or each name with its levels (None leaves them open).
Categories = Mapping[str, Sequence[Any] | None] | Sequence[str] | None


class Axis(NamedTuple):
    """What takes one scale: a number, a category, or longitude and latitude together."""

    kind: Literal["number", "category", "sphere"]
    factors: tuple[int, ...]  # its columns in a point
    coordinates: tuple[int, ...]  # its columns in `Space.coordinates`


@dataclass(frozen=True)
class Space:
    """Named factors. A point is a float64 row: times in seconds, categories as level numbers.

    A space learns from the data: the first rows show which factors are times and categories, and later
    rows may add levels. It is immutable, so the methods that encode return the space that results.
    """

    names: tuple[str, ...]
    lonlat: tuple[str, str] | None = None  # the factors that are longitude and latitude, in degrees
    time: str | None = None  # the factor that was declared to be the time
    timezone: str | None = None  # for times that state none
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of each category, by their numbers
    closed: frozenset[str] = frozenset()  # categories whose levels were declared
    datetimes: frozenset[str] = frozenset()  # factors that came as dates and times
    forms: Mapping[str, str] = field(default_factory=dict)  # of factors that came as the like of 01:30 or 10%
    settled: bool = False  # whether data have shown which factors are times and categories
    capital_t_is_time: bool = False  # only in models that were stored while that was the rule; T is a temperature

    @classmethod
    def declare(
        cls,
        factors: Sequence[str],
        lonlat: Sequence[str] | None = None,
        time: str | None = None,
        timezone: str | None = None,
        categories: Categories = None,
    ) -> "Space":
        """The space that a user describes, after checking the description."""
        names = distinct_names(factors, "factors", MAX_FACTORS)
        given_levels = _levels_by_category(categories)
        special = list(lonlat or ())
        if time:
            special.append(time)
        special += given_levels
        for name in special:
            if name not in names:
                raise unknown_name("factor", name, names)
        if len(set(special)) < len(special):
            raise InputError("a factor can be only one of longitude, latitude, time and category")
        if lonlat is not None and len(lonlat) != 2:
            raise InputError("lonlat takes two factors: longitude, then latitude")
        if timezone is not None:
            times.check_zone(timezone)
        levels = {name: _distinct_labels(given) for name, given in given_levels.items()}
        return cls(
            names=names,
            lonlat=None if lonlat is None else (lonlat[0], lonlat[1]),
            time=time,
            timezone=timezone,
            levels=levels,
            closed=frozenset(name for name in levels if levels[name]),
        )

    def index(self, name: str) -> int:
        """The column of a factor."""
        if name not in self.names:
            raise unknown_name("factor", name, self.names)
        return self.names.index(name)

    @cached_property
    def time_index(self) -> int | None:
        """The factor that orders the stream: the one declared, else the first datetime, else one named like a time."""
        if self.time:
            return self.names.index(self.time)
        for column, name in enumerate(self.names):
            if name in self.datetimes:
                return column
        for column, name in enumerate(self.names):
            is_time_name = self.capital_t_is_time if name == "T" else name.lower() in _TIME_NAMES
            if is_time_name and name not in self.levels:
                return column
        return None

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The axes, in the order of their first factors."""
        sphere = tuple(map(self.index, self.lonlat or ()))
        axes = []
        for column, name in enumerate(self.names):
            if column not in sphere:
                axes.append(Axis("category" if name in self.levels else "number", (column,), (column,)))
            elif column == min(sphere):
                axes.append(Axis("sphere", factors=sphere, coordinates=(*sphere, len(self.names))))
        return tuple(axes)

    def axes_on(self, names: Sequence[str] | None) -> tuple[Axis, ...]:
        """The axes of some factors, in the order given; None stands for all."""
        if names is None:
            return self.axes
        columns = [self.index(name) for name in names]
        axes = tuple(dict.fromkeys(axis for column in columns for axis in self.axes if column in axis.factors))
        if sum(len(axis.factors) for axis in axes) != len(columns):
            raise InputError(f"on={list(names)} must name longitude and latitude together")
        return axes

    def coordinates(self, x: Floats) -> Floats:
        """(n, d) points as Euclidean coordinates.

        Longitude and latitude become three coordinates in km: two in their own columns, and one more at the end.
        """
        if self.lonlat is None:
            return x
        lon, lat = map(self.index, self.lonlat)
        east = np.mod(x[:, lon], 360.0)
        north = x[:, lat]
        from_axis = EARTH_RADIUS_KM * cosdg(north)
        coordinates = np.column_stack([x, EARTH_RADIUS_KM * sindg(north)])
        coordinates[:, lon] = from_axis * cosdg(east)
        coordinates[:, lat] = from_axis * sindg(east)
        return coordinates

    def encode(self, points: Any) -> tuple["Space", Floats]:
        """This space with what it learns from users' points, and a checked (n, d) copy of them."""
        if self._is_encoded(points):
            space = self
            x = np.array(points, dtype=float, order="C")
        else:
            space, x = self._encode_table(points)
        self.check_points(x)
        if len(x) and not space.settled:
            space = replace(space, settled=True)
        return space, x

    def encode_column(self, name: str, values: Array) -> tuple["Space", Floats]:
        """This space with what it learns from one factor's values, and those values as numbers."""
        if name in self.levels:
            return self._encode_levels(name, values)
        if values.dtype.kind in NUMERIC_KINDS or not len(values):
            return self, values.astype(float)
        if isinstance(values[0], date | np.datetime64) or times.ISO_DATE.match(str(values[0])):
            return self._encode_times(name, values)
        form = self.forms.get(name) or self._new_form(name, values)
        if form is not None:
            # Among the first durations, a plain number has no known unit.
            takes_plain = form != written.DURATION or name in self.forms
            numbers = written.as_numbers_in(form, values, name, takes_plain)
            return (self if self.settled else replace(self, forms={**self.forms, name: form})), numbers
        if not self.settled and self._may_become_category(name) and all(map(_may_be_level, values)):
            _warn_if_numeric(name, values)
            return self._with_categories([name])._encode_levels(name, values)
        return self, as_numbers(values, name)

    def decode(self, x: Floats) -> dict[str, Array]:
        """Columns by name, with times (in UTC) and categories as users know them."""
        return {name: self.decode_column(name, x[:, column]) for column, name in enumerate(self.names)}

    def decode_column(self, name: str, values: Floats) -> Array:
        """One factor's numbers as users know them."""
        if name in self.levels:
            return np.asarray(np.array(self.levels[name], dtype=object)[values.astype(int)])
        if name in self.datetimes:
            return times.to_datetimes(values)
        return values

    def _is_encoded(self, points: Any) -> bool:
        """Whether these are an (n, d) array of floats that can be taken as they are."""
        if self.levels or type(points) is not np.ndarray:  # a subclass may have a mask
            return False
        return points.dtype.kind == "f" and points.ndim == 2 and points.shape[1] == len(self.names)

    def _encode_table(self, points: Any) -> tuple["Space", Floats]:
        columns = self._named_columns(points) if is_named(points) or is_labelled(points) else self._columns(points)
        space = self
        if not self.settled:
            space = self._with_categories(categorical_columns(points, self.names))
        x = np.empty((len(columns[0]), len(columns)))
        for at, (name, column) in enumerate(zip(self.names, columns, strict=True)):
            space, x[:, at] = space.encode_column(name, column)
        return space, x

    def _named_columns(self, points: Any) -> list[Array]:
        """The factors' columns of a table with names, where one value may stand for all rows."""
        columns = named_columns(points, self.names)
        try:
            return [np.atleast_1d(column) for column in np.broadcast_arrays(*columns)]
        except ValueError:
            lengths = {name: column.size for name, column in zip(self.names, columns, strict=True)}
            raise InputError(f"the factors differ in length: {lengths}") from None

    def _columns(self, points: Any) -> list[Array]:
        """The columns of an (n, d) array, which may be flat if it has one factor or no rows."""
        table = as_array(points, "the points")
        factors = len(self.names)
        if table.ndim == 1 and (factors == 1 or not table.size):
            table = table.reshape(-1, factors)
        if table.ndim != 2 or table.shape[1] != factors:
            raise InputError(
                f"the points have shape {table.shape}, not (n, {factors}): "
                f"one row for each point, with the columns {', '.join(self.names)}"
            )
        return list(table.T)

    def _new_form(self, name: str, values: Array) -> str | None:
        """The form that the first data show. Later, only degrees can be told to mean what plain numbers did."""
        if name in (self.lonlat or ()):
            return written.DEGREES
        if name in self.datetimes:
            return None
        if values.dtype.kind == "m":
            return None if self.settled else written.DURATION
        form = written.form_of((value for value in values if isinstance(value, Hashable)), name)
        return form if not self.settled or form == written.DEGREES else None

    def _may_become_category(self, name: str) -> bool:
        return name not in self.levels and name != self.time and name not in (self.lonlat or ())

    def _with_categories(self, names: Sequence[str]) -> "Space":
        """This space with those of `names` that have no other role as categories, so far without levels."""
        new = {name: () for name in names if self._may_become_category(name)}
        return replace(self, levels={**self.levels, **new}) if new else self

    def _encode_times(self, name: str, values: Array) -> tuple["Space", Floats]:
        space = self
        if not self.settled:
            space = replace(self, datetimes=self.datetimes | {name})
        elif name not in self.datetimes:
            raise InputError(f"row 0: {name} is a time here, but has been a number so far")
        return space, times.to_seconds(values, self.timezone, name)

    def _encode_levels(self, name: str, values: Array) -> tuple["Space", Floats]:
        """Number a category's values. New levels get the next numbers, unless its levels were declared."""
        numbers = {level: number for number, level in enumerate(self.levels[name])}
        encoded = np.empty(len(values))
        for row, value in enumerate(values):
            level = label(value)
            if value is None or level in _MISSING_LEVELS:
                raise InputError(f"row {row}: {name} is missing")
            if level not in numbers and name in self.closed:
                raise InputError(f"row {row}: {unknown_name(f'level of {name}', level, numbers)}")
            encoded[row] = numbers.setdefault(level, len(numbers))
        if len(numbers) == len(self.levels[name]):
            return self, encoded
        return replace(self, levels={**self.levels, name: tuple(numbers)}), encoded

    def check_points(self, x: Floats) -> None:
        """Refuse numbers that are not finite, times that are implausible, and latitudes beyond the poles."""
        # Written with "not", so that NaN fails too.
        if len(x) and not np.abs(x).max() <= LARGEST_NUMBER:
            row, column = np.argwhere(~(np.abs(x) <= LARGEST_NUMBER))[0]
            raise InputError(
                f"row {row}: {self.names[column]} is {x[row, column]}; "
                f"a factor must be a finite number within ±{LARGEST_NUMBER:g}"
            )
        for name in self.datetimes:
            # A time in milliseconds would empty a window for good.
            too_late = np.abs(x[:, self.index(name)]) > _YEAR_10000
            if too_late.any():
                raise InputError(f"row {too_late.argmax()}: {name} is no time; give ISO 8601, or seconds since 1970")
        if self.lonlat is not None:
            name = self.lonlat[1]
            latitude = x[:, self.index(name)]
            beyond_pole = np.abs(latitude) > 90
            if beyond_pole.any():
                row = beyond_pole.argmax()
                would_fit = np.abs(x[:, self.index(self.lonlat[0])]).max() <= 90 and np.abs(latitude).max() <= 360
                hint = "; longitude and latitude look swapped, and lonlat takes longitude first" if would_fit else ""
                raise InputError(f"row {row}: {name} = {latitude[row]} is beyond ±90°{hint}")


def _levels_by_category(categories: Categories) -> Mapping[str, Sequence[Any] | None]:
    if isinstance(categories, Mapping):
        return categories
    if isinstance(categories, str):
        return {categories: None}
    return dict.fromkeys(categories or ())


def _distinct_labels(levels: Sequence[Any] | None) -> tuple[str, ...]:
    return () if levels is None else tuple(dict.fromkeys(map(label, levels)))


def _warn_if_numeric(name: str, values: Array) -> None:
    example = written.numeric_example(value for value in values if isinstance(value, str))
    if example is not None:
        warnings.warn(
            f"{name} is taken as a category, although values such as {example[:QUOTED_LENGTH]!r} look like numbers or "
            "dates; write those as 1.5 or 2025-03-04, or declare it among the categories",
            KrigingWarning,
            stacklevel=2,
        )


def _may_be_level(value: Any) -> bool:
    """Whether a value is text that is no number, or is missing and so says nothing."""
    return is_missing(value) or (isinstance(value, str) and not is_number(value))
