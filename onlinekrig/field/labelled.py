"""xarray's Datasets and DataArrays as flat columns, with a row for each cell.

They are recognized by their attributes, so that xarray, which loads slowly, need not be imported.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.no_data import declares_no_data, without_no_data

_Variable: TypeAlias = Any  # an xarray.Variable: values with named dimensions


class Cells(NamedTuple):
    """The dimensions that rows were flattened from, in C order, and their coordinates."""

    sizes: dict[str, int]
    coordinates: dict[str, _Variable]


def is_labelled(given: Any) -> bool:
    """Whether this is a Dataset, or a DataArray that has coordinates."""
    return _is_xarray(given) and (_is_dataset(given) or len(given.coords) > 0)


def cells_of(table: Any, names: Sequence[str]) -> Cells:
    """The cells that the named variables or coordinates span together."""
    variables = _variables(table)
    sizes = _sizes(_chosen(variables, names), list(variables.values()))
    coordinates = {name: each.variable for name, each in table.coords.items() if set(each.dims) <= set(sizes)}
    return Cells(sizes, coordinates)


def flat_columns(table: Any, names: Sequence[str]) -> list[Array]:
    """The named variables or coordinates, each with a row for every cell that they span together."""
    variables = _variables(table)
    sizes = cells_of(table, names).sizes
    return [_flat(variables[name], sizes) for name in names]


def masked_columns(table: Any, names: Sequence[str]) -> dict[str, Array]:
    """`flat_columns` by name, masked where they have the gaps that they declare; empty if none declares any."""
    variables = _variables(table)
    if not any(map(declares_no_data, _chosen(variables, names))):
        return {}
    return _with_masks(dict(zip(names, flat_columns(table, names), strict=True)), variables)


def _with_masks(columns: dict[str, Array], variables: dict[str, _Variable]) -> dict[str, Array]:
    return {
        name: np.ma.masked_array(column, np.not_equal(column, column)) if declares_no_data(variables[name]) else column
        for name, column in columns.items()
    }


def flat_readings(
    table: Any, y: Any, noise: Any, factors: Sequence[str], responses: Sequence[str]
) -> tuple[dict[str, Array], Any, Any]:
    """Factors, responses and noise flattened over the same cells, though each may lack some dimensions.

    With `y` None, the responses are in `table`. A `y` or `noise` that is not from xarray is returned as it is.
    """
    variables = _variables(table)
    if y is None and set(factors) & set(responses):
        raise InputError("y is missing; it can be left out only if X has the responses as named columns")
    source = table if y is None else y
    measured = _measured(source, factors, responses) if _is_xarray(source) else {}
    _check_aligned([each for each in (table, y, noise) if _is_xarray(each)])

    used = list(measured.values())
    if _is_xarray(noise):
        used.append(noise.variable)
    used += _chosen(variables, factors)
    sizes = _sizes(used, [*measured.values(), *variables.values()])

    points = {name: _flat(variables[name], sizes) for name in factors}
    if measured:
        y = {name: _flat(variable, sizes) for name, variable in measured.items()}
        points = _with_empty_cells_filled(points, y)
    if _is_xarray(noise):
        noise = _flat(noise.variable, sizes)
    return _with_masks(points, variables), y, noise


def _is_xarray(given: Any) -> bool:
    return hasattr(given, "coords")


def _is_dataset(given: Any) -> bool:
    return hasattr(given, "data_vars")


def _variables(table: Any) -> dict[str, _Variable]:
    """The data and the coordinates of a Dataset or a DataArray, by name."""
    if _is_dataset(table):
        return dict(table.variables)
    return {table.name: table.variable} | dict(table.coords.variables)


def _chosen(variables: dict[str, _Variable], names: Sequence[str]) -> list[_Variable]:
    for name in names:
        if name not in variables:
            raise unknown_name("variable or coordinate", name, [known for known in variables if known])
    return [variables[name] for name in names]


def _measured(source: Any, factors: Sequence[str], responses: Sequence[str]) -> dict[str, _Variable]:
    """The responses that `source` holds. A DataArray is a model's only response, whatever its name."""
    if not _is_dataset(source) and len(responses) == 1 and source.name not in factors:
        return {responses[0]: source.variable}
    variables = _variables(source)
    # If none is there, asking for them all gives the right message.
    present = [name for name in responses if name in variables] or responses
    return dict(zip(present, _chosen(variables, present), strict=True))


def _with_empty_cells_filled(points: dict[str, Array], y: dict[str, Array]) -> dict[str, Array]:
    """The factors, with those of the first measured cell in every cell that has no response.

    Such a cell is skipped anyway, so its own factors may be missing, as a height is at sea.
    """
    # Only NaN differs from itself, and this test works for arrays of objects too.
    empty = np.all([np.not_equal(column, column) for column in y.values()], axis=0)
    if empty.all() or not empty.any():
        return points
    first_measured = np.argmin(empty)
    rows = np.where(empty, first_measured, np.arange(len(empty)))
    return {name: column[rows] for name, column in points.items()}


def _sizes(used: list[_Variable], every: list[_Variable]) -> dict[str, int]:
    """The dimensions of the `used` variables, ordered as in the first of `every` that has the most of them."""
    sizes = {dim: size for variable in used for dim, size in variable.sizes.items()}
    widest = max(every, key=lambda variable: len(set(variable.dims) & set(sizes)))
    return {dim: sizes[dim] for dim in (*widest.dims, *sizes) if dim in sizes}


def _flat(variable: _Variable, sizes: dict[str, int]) -> Array:
    """The variable broadcast over these dimensions, as one column."""
    return np.asarray(without_no_data(variable.to_base_variable()).set_dims(sizes).values).ravel()


def _check_aligned(given: list[Any]) -> None:
    """Refuse objects that share a dimension but not its length or its labels."""
    for earlier, later in combinations(given, 2):
        for dim in set(later.dims) & set(earlier.dims):
            same = later.sizes[dim] == earlier.sizes[dim]
            if same and dim in later.indexes and dim in earlier.indexes:
                same = later.indexes[dim].equals(earlier.indexes[dim])
            if not same:
                raise InputError(f"X, y and noise differ along {dim}; align them first, as with xarray.align")
