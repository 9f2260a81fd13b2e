"""Rows that have no place, because a factor is masked or is declared to be no data there."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Bools
from onlinekrig.field.alignment import Pairing
from onlinekrig.field.columns import as_array, is_missing
from onlinekrig.field.labelled import is_labelled, masked_columns
from onlinekrig.field.no_data import declares_no_data


def with_stand_ins(points: Any, names: Sequence[str]) -> tuple[Any, Bools | None]:
    """The points with an ordinary value in each declared gap, and which rows had one; None if none had.

    The caller must discard those rows. A NaN that nothing declares stays, and is refused as a mistake.
    """
    if type(points) is np.ndarray:
        return points, None
    table = masked_columns(points, names) if is_labelled(points) else points
    if isinstance(table, Mapping):
        return _columns_with_stand_ins(table, names) or (points, None)
    if not declares_no_data(points) or hasattr(points, "columns"):
        return points, None
    array = as_array(points, "the points")
    gaps = _gaps(array)
    if array.ndim not in (1, 2) or not gaps.any():
        return array, None
    if array.ndim == 1:
        return _filled(array, gaps), gaps
    return np.column_stack(list(map(_filled, array.T, gaps.T))), np.asarray(gaps.any(axis=1))


def _columns_with_stand_ins(table: Mapping[str, Any], names: Sequence[str]) -> tuple[Any, Bools] | None:
    declaring = [name for name in names if declares_no_data(table.get(name))]
    if not declaring:
        return None
    filled = dict(Pairing().aligned(table, "the points", names))
    found = []
    for name in declaring:
        column = np.atleast_1d(as_array(filled[name], name))
        gaps = _gaps(column)
        if column.ndim == 1 and gaps.any():
            filled[name] = _filled(column, gaps)
            found.append(gaps)
    if not found or len({len(gaps) for gaps in found} - {1}) > 1:  # columns of unlike lengths are refused later
        return None
    return filled, np.asarray(np.any(np.broadcast_arrays(*found), axis=0))


def _gaps(values: Array) -> Bools:
    if values.dtype.kind == "O":
        return np.asarray(np.vectorize(is_missing, otypes=[bool])(values))
    return np.asarray(np.not_equal(values, values))  # true of NaN and NaT alone


def _filled(column: Array, gaps: Bools) -> Array:
    if gaps.all():
        return column if column.dtype.kind == "O" else np.zeros_like(column)
    return column[np.where(gaps, np.argmin(gaps), np.arange(len(column)))]
