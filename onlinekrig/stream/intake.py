"""Checking the responses and the ids that users pass to `observe`, `correct` and `forget`."""

from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field.alignment import Pairing, id_labels, labels_of
from onlinekrig.field.columns import as_array, is_named, library_of, named_columns
from onlinekrig.field.functionals import leading_table
from onlinekrig.field.limits import ABOVE, BELOW, MEASURED, as_readings
from onlinekrig.field.space import LARGEST_NUMBER, Space
from onlinekrig.stream.constraints import SupportVectors
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.setup import Setup

MAX_SUPPORT_READINGS = 3000  # each change costs a quadratic program in O(n³)


def paired(at: Any, setup: Setup, space: Space, **given: Any) -> tuple[Any, ...]:
    """The points, and then the other arguments, with all pandas objects among them in the same order of rows."""
    pairing = Pairing()
    used = (*space.names, *setup.responses, setup.sensor or "")
    table = leading_table(at)
    points = pairing.aligned(table, "X", used)
    return points if table is at else at, *(pairing.aligned(each, name, used) for name, each in given.items())


def paired_with_ids(given_ids: Any, setup: Setup, **given: Any) -> list[Any]:
    """The arguments of `correct` in the order of the ids. Labels are ids only in an index named so, as ours are."""
    is_index = library_of(given_ids) == "pandas" and labels_of(given_ids) is None
    labels = given_ids if is_index else labels_of(given_ids)
    by_id = [own for own in map(labels_of, given.values()) if own is not None and own.name == "id"]
    if by_id and not is_index and getattr(labels, "name", None) != "id":
        labels = id_labels(ids(given_ids))
    pairing = Pairing(labels)
    return [pairing.aligned(each, name, setup.responses) for name, each in given.items()]


def responses(y: Any, count: int, setup: Setup, named: int | None = None, censored: Any = None) -> tuple[Floats, Ints]:
    """The values as a (count, responses) array, with NaN for those that were not measured, and `Batch.censored`.

    `named` is the response of functionals that name theirs; they take one value for each row.
    """
    names = setup.responses
    values, sides = _from_table(y, count, names, named)
    too_large = np.abs(values) > LARGEST_NUMBER
    if too_large.any():
        row, column = np.argwhere(too_large)[0]
        raise InputError(
            f"row {row}: {names[column]} is {values[row, column]}; a response must be a finite "
            f"number within ±{LARGEST_NUMBER:g}, or NaN where it is missing"
        )
    if censored is not None:
        sides = _with_given_sides(sides, censored, count, names, named)
    if sides is None or not sides.any():
        return values, np.empty((count, 0), np.int64)
    return values, np.where(np.isnan(values), MEASURED, sides)


def _with_given_sides(
    written: Ints | None, censored: Any, count: int, names: tuple[str, ...], named: int | None
) -> Ints:
    """The sides that `censored` gives, together with those that were `written` in the values."""
    if not is_named(censored):
        array = as_array(censored, "censored")
        if array.dtype.kind == "b" and array.any():
            raise InputError("censored takes -1 (below the limit), 0 or 1 (above); True does not tell which side")
        censored = np.full((count, len(names) if named is None else 1), array) if array.ndim == 0 else array
    try:
        given = np.nan_to_num(_from_table(censored, count, names, named)[0])
    except InputError as error:
        raise InputError(f"censored must be shaped like y: {error}") from None
    unknown = ~np.isin(given, (BELOW, MEASURED, ABOVE))
    if unknown.any():
        row, column = np.argwhere(unknown)[0]
        raise InputError(
            f"row {row}: censored is {given[row, column]:g}; it takes -1 (below the limit), 0 or 1 (above)"
        )
    sides = given.astype(np.int64)
    if written is None:
        return sides
    if (sides * written < 0).any():
        raise InputError(f"row {np.argwhere(sides * written < 0)[0, 0]}: censored contradicts the value's own < or >")
    return np.where(written, written, sides)


def _from_table(y: Any, count: int, names: tuple[str, ...], named: int | None) -> tuple[Floats, Ints | None]:
    """The values, and the sides of those written as limits; None if none is."""
    return _from_columns(y, count, names, named) if is_named(y) else _from_array(y, count, names, named)


def _from_columns(y: Any, count: int, names: tuple[str, ...], named: int | None) -> tuple[Floats, Ints | None]:
    """From a frame, a mapping or records. A response without a column was not measured."""
    first_record = y[0] if isinstance(y, list | tuple) else y
    available: Any = getattr(y, "columns", first_record)
    present = [name for name in names if name in available]
    if named is not None and set(present) - {names[named]}:
        raise InputError(
            "a functional that names its response takes one value for each row: give y as "
            f"an array, or as the column {names[named]} alone"
        )
    wanted = present or names  # with none present, asking for all raises the error that names them
    values = np.full((count, len(names)), np.nan)
    sides = None
    for name, column in zip(wanted, named_columns(y, wanted), strict=True):
        if column.size != count:
            raise InputError(f"{name} has {column.size} values for {count} points")
        values[:, names.index(name)], written = as_readings(column, name)
        if written is not None:
            sides = np.zeros(values.shape, np.int64) if sides is None else sides
            sides[:, names.index(name)] = written
    return values, sides


def _from_array(y: Any, count: int, names: tuple[str, ...], named: int | None) -> tuple[Floats, Ints | None]:
    shape = (count, len(names))
    given, written = as_readings(y, names[0] if len(names) == 1 else "y")
    if len(names) > 1 and named is None:
        if given.shape != shape:
            raise InputError(f"y has shape {given.shape}, but {count} points need {shape}")
        return given, written
    is_column = given.shape in ((count,), (count, 1)) or (given.ndim == 0 and count == 1)
    if not is_column:
        raise InputError(f"y has shape {given.shape}, but {count} points need {(count,)}")
    values = np.full(shape, np.nan)
    values[:, 0 if named is None else named] = given.ravel()
    if written is None:
        return values, None
    sides = np.zeros(shape, np.int64)
    sides[:, 0 if named is None else named] = written.ravel()
    return values, sides


def ids(given: Any) -> Ints:
    """One id, or a sequence or set of them, as an array."""
    if isinstance(given, set):
        given = sorted(given)
    listed = np.atleast_1d(as_array(given, "ids"))
    if listed.ndim != 1 or (listed.size and listed.dtype.kind not in "iu"):
        raise InputError("ids must be whole numbers, as `observe` returned them")
    return listed.astype(np.int64)


def check_batch(batch: Batch, setup: Setup, held: int) -> None:
    """Refuse a batch that a kind of reading cannot take, or that with `held` others is too much for the method."""
    for kind in setup.kinds:
        kind.check(batch)
    if isinstance(setup.method, SupportVectors):
        observations = held + len(batch)
        if isinstance(setup.window, int):
            observations = min(observations, setup.window)
        if observations * len(setup.responses) > MAX_SUPPORT_READINGS:
            raise InputError(f"support-vector regression takes at most {MAX_SUPPORT_READINGS:,} readings; use a window")
