"""Users' arrays, frames and records as checked NumPy columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.labelled import flat_columns, is_labelled


def distinct_names(given: Any, what: str, most: int) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)
    if not listed or not all(isinstance(name, str) and name for name in listed):
        raise InputError(f"{what} must be one or more names, not {given!r}")
    if len(listed) > most:
        raise InputError(f"{len(listed)} {what} are more than the limit of {most}")
    if len(set(listed)) < len(listed):
        raise InputError(f"{what} name {max(listed, key=listed.count)!r} twice")
    return tuple(listed)


def label(value: Any) -> str:
    """A category's level as text, so that 3, 3.0 and "3" are one level."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)


def is_missing(value: Any) -> bool:
    return value is None or (not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT"))


def library_of(table: Any) -> str:
    """The package behind an object or its base class, found without importing any."""
    packages = (kind.__module__.partition(".")[0] for kind in type(table).__mro__)
    return next((package for package in packages if package in ("pandas", "polars")), "")


def is_named(table: Any) -> bool:
    """Whether this is a data frame, a dataset, a mapping or a list of records."""
    if type(table).__name__ == "LazyFrame":
        raise InputError("a lazy frame has no rows yet; pass the result of its collect()")
    records = isinstance(table, list | tuple) and len(table) > 0 and isinstance(table[0], Mapping)
    return records or isinstance(table, Mapping) or hasattr(table, "columns")


def categorical_columns(table: Any, names: Sequence[str]) -> list[str]:
    """Those of a frame's columns whose type says that they are categories, even if of numbers."""
    if not library_of(table) or not hasattr(table, "columns"):
        return []
    types = dict(zip(table.columns, table.dtypes, strict=True))
    return [name for name in names if type(types.get(name)).__name__ in ("CategoricalDtype", "Categorical", "Enum")]


def named_columns(table: Any, names: Sequence[str]) -> list[Array]:
    """A pandas index counts as columns, and the cells of an xarray object as rows."""
    if is_labelled(table):
        return flat_columns(table, names)
    if isinstance(table, list | tuple):
        for row, record in enumerate(table):
            for name in names:
                if not isinstance(record, Mapping) or name not in record:
                    raise InputError(f"row {row}: {name} is missing")
        table = {name: [record[name] for record in table] for name in names}
    present = list(getattr(table, "columns", table))
    indexed = [name for name in getattr(getattr(table, "index", None), "names", ()) if name is not None]
    columns = []
    for name in names:
        if name not in present and name not in indexed:
            raise unknown_name("column", name, present + indexed)
        column = table[name] if name in present else table.index.get_level_values(name)
        if getattr(getattr(column, "dtype", None), "time_zone", None):
            # polars would drop the zone on the way to NumPy
            column = [np.datetime64("NaT", "us") if value is None else value for value in column.to_list()]
        columns.append(as_array(column, name))
        if columns[-1].ndim > 1:
            raise InputError(f"{name} has shape {columns[-1].shape}; it must be one column")
    return columns


def as_array(values: Any, what: str) -> Array:
    if np.ma.isMaskedArray(values):
        return np.asarray(np.ma.filled(values.astype(float), np.nan))
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{what}: the rows differ in length") from None
    # NumPy would turn the numbers beside a text into text too.
    return np.asarray(values, dtype=object) if array.dtype.kind == "U" else array


def as_numbers(values: Any, what: str) -> Floats:
    """A float64 copy, with None as NaN; anything else that is no number is refused by row."""
    array = as_array(values, what)
    if array.dtype.kind in "fiub":
        return array.astype(float)
    numbers = np.empty(array.shape)
    for at, value in np.ndenumerate(array):
        if value is None or str(value) == "<NA>":
            numbers[at] = np.nan
        elif array.dtype.kind == "O" and is_number(value):
            numbers[at] = float(value)
        else:
            row = f"row {at[0]}: " if at else ""
            raise InputError(f"{row}{what} = {str(value)[:80]!r} is not a number")
    return numbers


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def as_records(table: Any, names: Sequence[str] | None = None) -> list[dict[str, Any]]:
    """A frame, a mapping of columns or a list of records, as records of plain values."""
    if isinstance(table, list | tuple) and all(isinstance(record, Mapping) for record in table):
        return [dict(record) for record in table]
    if not is_named(table) or isinstance(table, list | tuple):
        raise InputError("a table must be a data frame, a mapping of columns or a list of records")
    names = list(getattr(table, "columns", table)) if names is None else names
    try:
        columns = [np.atleast_1d(column).tolist() for column in np.broadcast_arrays(*named_columns(table, names))]
    except ValueError as error:
        raise error if isinstance(error, InputError) else InputError("the table's columns differ in length") from None
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]
