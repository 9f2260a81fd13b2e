"""Users' arrays, frames and records as checked NumPy columns.

Frames are recognized by what they offer, so that neither pandas nor polars has to be imported.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.alignment import Pairing
from onlinekrig.field.labelled import flat_columns, is_labelled
from onlinekrig.field.no_data import without_no_data

NUMERIC_KINDS = "fiub"  # NumPy's letters for floats, signed and unsigned integers, and booleans
QUOTED_LENGTH = 80  # how many characters of a bad value a message repeats

_CATEGORICAL_TYPES = ("CategoricalDtype", "Categorical", "Enum")  # of pandas, and two of polars


def distinct_names(given: Any, what: str, most: int) -> tuple[str, ...]:
    """One name or several as a tuple, checked to be distinct and at most `most`. Messages call them `what`."""
    is_one = isinstance(given, str) or not hasattr(given, "__iter__")
    names = [given] if is_one else list(given)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{what} must be one or more names, not {given!r}")
    if len(names) > most:
        raise InputError(f"{len(names)} {what} are more than the limit of {most}")
    if len(set(names)) < len(names):
        raise InputError(f"{what} name {max(names, key=names.count)!r} twice")
    return tuple(names)


def label(value: Any) -> str:
    """A category's level as text, so that 3, 3.0 and "3" are one level."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if is_whole else value)


def is_missing(value: Any) -> bool:
    """Whether this is None, or the marker that NumPy or pandas has for a missing value. Text never is."""
    if value is None or value is np.ma.masked:
        return True
    return not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT")


def is_number(value: Any) -> bool:
    """Whether `float` accepts this, as it does the text of a number."""
    try:
        float(value)
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def library_of(table: Any) -> str:
    """The library behind an object or its base class: "pandas", "polars", or empty for any other."""
    for kind in type(table).__mro__:
        package = kind.__module__.partition(".")[0]
        if package in ("pandas", "polars"):
            return package
    return ""


def geometry_of(table: Any) -> Any:
    """The GeoSeries of a GeoDataFrame that has one, or a GeoSeries itself; None for anything else."""
    return getattr(table, "geometry", None) if hasattr(type(table), "to_crs") else None


def is_named(table: Any) -> bool:
    """Whether this is a data frame, a dataset, a mapping or a list of records."""
    if type(table).__name__ == "LazyFrame":
        raise InputError("a lazy frame has no rows yet; pass the result of its collect()")
    is_records = isinstance(table, list | tuple) and len(table) > 0 and isinstance(table[0], Mapping)
    return is_records or isinstance(table, Mapping) or hasattr(table, "columns")


def categorical_columns(table: Any, names: Sequence[str]) -> list[str]:
    """Those of `names` whose type in a frame says that they are categories, even if of numbers."""
    if not library_of(table) or not hasattr(table, "columns"):
        return []
    types = dict(zip(table.columns, table.dtypes, strict=True))
    return [name for name in names if type(types.get(name)).__name__ in _CATEGORICAL_TYPES]


def named_columns(table: Any, names: Sequence[str]) -> list[Array]:
    """The columns of these names. A pandas index counts as columns, and the cells of an xarray object as rows."""
    if is_labelled(table):
        return flat_columns(table, names)
    if isinstance(table, list | tuple):
        table = _records_as_columns(table, names)
    elif isinstance(table, Mapping):
        table = Pairing().aligned(table, "the table", names)
    present = _column_names(table)
    indexed = _index_names(table)
    columns = []
    for name in names:
        if name in present:
            columns.append(_as_column(table[name], name))
        elif name in indexed:
            columns.append(_as_column(table.index.get_level_values(name), name))
        else:
            raise unknown_name("column", name, present + indexed)
    return columns


def as_array(values: Any, what: str) -> Array:
    """Anything like an array as one, with NaN for what it declares to be no data. Messages call it `what`."""
    if isinstance(values, list | tuple):
        if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, values))):
            values = [np.nan if each is np.ma.masked else without_no_data(each) for each in values]
    elif type(values) is not np.ndarray:
        values = without_no_data(values)
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{what}: the rows differ in length") from None
    if array.dtype.kind == "U":  # NumPy has turned any numbers beside the text into text too
        return np.asarray(values, dtype=object)
    return array


def as_numbers(values: Any, what: str) -> Floats:
    """A float64 copy, with None as NaN. Anything else that is no number is refused, with its row."""
    array = as_array(values, what)
    if array.dtype.kind in NUMERIC_KINDS:
        return array.astype(float)
    numbers = np.empty(array.shape)
    for at, value in np.ndenumerate(array):
        if value is None or str(value) == "<NA>":
            numbers[at] = np.nan
        elif array.dtype.kind == "O" and is_number(value):
            numbers[at] = float(value)
        else:
            row = f"row {at[0]}: " if at else ""
            raise InputError(f"{row}{what} = {str(value)[:QUOTED_LENGTH]!r} is not a number")
    return numbers


def as_records(table: Any, names: Sequence[str] | None = None) -> list[dict[str, Any]]:
    """A frame, a mapping of columns or a list of records, as records of plain values.

    `names` picks columns of a frame or a mapping; records keep all their keys.
    """
    is_list = isinstance(table, list | tuple)
    if is_list and all(isinstance(record, Mapping) for record in table):
        return [dict(record) for record in table]
    if is_list or not is_named(table):
        raise InputError("a table must be a data frame, a mapping of columns or a list of records")
    if names is None:
        names = _column_names(table)
    try:
        broadcast = np.broadcast_arrays(*named_columns(table, names))
    except InputError:  # a kind of ValueError, which already says what is wrong
        raise
    except ValueError:
        raise InputError("the table's columns differ in length") from None
    columns = [np.atleast_1d(column).tolist() for column in broadcast]
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


def _records_as_columns(records: Sequence[Any], names: Sequence[str]) -> dict[str, list[Any]]:
    for row, record in enumerate(records):
        for name in names:
            if not isinstance(record, Mapping) or name not in record:
                raise InputError(f"row {row}: {name} is missing")
    return {name: [record[name] for record in records] for name in names}


def _column_names(table: Any) -> list[Any]:
    """The columns of a frame, or the keys of a mapping."""
    return list(getattr(table, "columns", table))


def _index_names(table: Any) -> list[Any]:
    """The named levels of a pandas index; none for any other table."""
    index = getattr(table, "index", None)
    return [name for name in getattr(index, "names", ()) if name is not None]


def _as_column(values: Any, name: str) -> Array:
    """One column, or one value for all rows, as an array."""
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "time_zone", None):  # polars would drop the zone on the way to NumPy
        values = [np.datetime64("NaT", "us") if value is None else value for value in values.to_list()]
    column = as_array(values, name)
    if column.ndim > 1:
        raise InputError(f"{name} has shape {column.shape}; it must be one column")
    return column
