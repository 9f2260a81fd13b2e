"""From the rows and ids that a user gives the client to the JSON that the service reads."""

import math
from collections.abc import Mapping, Sequence, Set
from datetime import date
from typing import Any, TypeAlias

import numpy as np
import orjson
from numpy.typing import ArrayLike

from onlinekrig.aliases import Columns, Frame, Records
from onlinekrig.errors import InputError
from onlinekrig.field.alignment import Pairing
from onlinekrig.field.no_data import without_no_data

NamedRows: TypeAlias = Frame | Columns | Records
"""Rows whose columns have names: a data frame, a mapping of columns, one record or a list of records."""

ObservationIds: TypeAlias = ArrayLike | Set[int]
"""One id or several, as `observe` returned them. A set is taken in rising order."""


def as_ids(ids: Any) -> list[int]:
    listed = np.atleast_1d(sorted(ids) if isinstance(ids, set) else ids)
    if listed.ndim != 1 or (listed.size and listed.dtype.kind not in "iu"):
        raise InputError("ids must be whole numbers, as `observe` returned them")
    return list(listed.tolist())


def as_records(rows: Any) -> list[dict[str, Any]]:
    """A dict for each row."""
    if _has_columns(rows):
        rows = _records_of_columns(rows)
    if not isinstance(rows, list | tuple) or not all(isinstance(record, Mapping) for record in rows):
        raise InputError("rows need names: give a data frame, a mapping of columns or a list of records")
    for row, record in enumerate(rows):
        for name, value in record.items():
            if isinstance(value, float | np.floating) and math.isinf(value):  # JSON would make it a missing value
                raise InputError(f"row {row}: {name} is {value}; it must be finite")
    return [{str(name): value for name, value in record.items()} for record in rows]


def is_named(values: Any) -> bool:
    """Whether these values say which column each belongs to."""
    is_records = isinstance(values, list | tuple) and len(values) > 0 and isinstance(values[0], Mapping)
    return is_records or _has_columns(values)


def response_columns(y: Any, count: int, responses: Sequence[str]) -> Columns:
    """Name the columns of `count` rows of values in the order of the responses."""
    values = np.asarray(without_no_data(y), object)
    shape = (count, len(responses))
    # Flat values are unambiguous if there is only one row or only one response.
    fits_flat = values.ndim <= 1 and 1 in shape and values.size == math.prod(shape)
    if values.shape != shape and not fits_flat:
        raise InputError(f"y has shape {values.shape}, but these ids need {shape}")
    return dict(zip(responses, values.reshape(shape).T, strict=True))


def to_json(body: object) -> bytes:
    try:
        return orjson.dumps(body, default=_json_form)
    except TypeError as error:
        raise InputError(f"this cannot be sent as JSON: {error}") from None


def _has_columns(rows: object) -> bool:
    return isinstance(rows, Mapping) or hasattr(rows, "columns")


def _records_of_columns(table: Any) -> list[dict[str, Any]]:
    """A single value in place of a column stands for every row. With only such values there is one row."""
    given = {name: table[name] for name in getattr(table, "columns", table)}
    if any(isinstance(value, Mapping) for value in given.values()):  # a device's message, whose lists are no columns
        return [given]
    if isinstance(table, Mapping):
        given = {name: without_no_data(each) for name, each in Pairing().aligned(given, "the rows", given).items()}
    columns = {
        name: list(column.values if hasattr(column, "dims") else column)
        for name, column in given.items()
        if np.ndim(column)
    }
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the columns differ in length: {lengths}")
    count = max(lengths.values(), default=1)
    return [given | {name: column[row] for name, column in columns.items()} for row in range(count)]


def _json_form(value: Any) -> Any:
    """A stand-in for a value that orjson cannot write: a missing value of pandas, a time, or a NumPy value."""
    if value is np.ma.masked or str(value) in ("NaT", "<NA>"):
        return None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[us]"))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError
