"""xarray's Datasets and DataArrays as flat columns, a row for each cell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError, unknown_name


class Cells(NamedTuple):
    """The dimensions that rows were flattened from, in C order, and their coordinates."""

    sizes: dict[str, int]
    coordinates: dict[str, Any]


def is_labelled(given: Any) -> bool:
    """Whether this is a Dataset, or a DataArray with more to it than its values."""
    return hasattr(given, "coords") and (hasattr(given, "data_vars") or len(given.coords) > 0)


def cells_of(table: Any, names: Sequence[str]) -> Cells:
    variables = _variables(table)
    sizes = _sizes(_chosen(variables, names), list(variables.values()))
    return Cells(sizes, {name: c.variable for name, c in table.coords.items() if set(c.dims) <= set(sizes)})


def flat_columns(table: Any, names: Sequence[str]) -> list[Array]:
    variables, sizes = _variables(table), cells_of(table, names).sizes
    return [_flat(variables[name], sizes) for name in names]


def flat_readings(
    table: Any, y: Any, noise: Any, factors: Sequence[str], responses: Sequence[str]
) -> tuple[dict[str, Array], Any, Any]:
    """Factors, responses and noise over the same cells, though each may lack some dimensions."""
    variables, source = _variables(table), table if y is None else y
    if y is None and set(factors) & set(responses):
        raise InputError("y is missing; it can be left out only if X has the responses as named columns")
    measured = _measured(source, factors, responses) if hasattr(source, "coords") else {}
    by_cell = [*measured.values(), *([noise.variable] if hasattr(noise, "coords") else [])]
    _check_aligned([each for each in (table, y, noise) if hasattr(each, "coords")])
    sizes = _sizes([*by_cell, *_chosen(variables, factors)], [*measured.values(), *variables.values()])
    points = {name: _flat(variables[name], sizes) for name in factors}
    if measured:
        y = {name: _flat(variable, sizes) for name, variable in measured.items()}
        empty = np.all([np.not_equal(column, column) for column in y.values()], axis=0)
        if empty.any() and not empty.all():
            # An empty cell is skipped, so its factors may be missing too, as a height is at sea.
            rows = np.where(empty, np.argmin(empty), np.arange(len(empty)))
            points = {name: column[rows] for name, column in points.items()}
    return points, y, _flat(noise.variable, sizes) if hasattr(noise, "coords") else noise


def _variables(table: Any) -> dict[str, Any]:
    if hasattr(table, "data_vars"):
        return dict(table.variables)
    return {table.name: table.variable} | dict(table.coords.variables)


def _chosen(variables: dict[str, Any], names: Sequence[str]) -> list[Any]:
    for name in names:
        if name not in variables:
            raise unknown_name("variable or coordinate", name, filter(None, variables))
    return [variables[name] for name in names]


def _measured(source: Any, factors: Sequence[str], responses: Sequence[str]) -> dict[str, Any]:
    if not hasattr(source, "data_vars") and len(responses) == 1 and source.name not in factors:
        return {responses[0]: source.variable}
    variables = _variables(source)
    present = [name for name in responses if name in variables] or responses
    return dict(zip(present, _chosen(variables, present), strict=True))


def _sizes(used: list[Any], every: list[Any]) -> dict[str, int]:
    """The dimensions of the variables in use, ordered as in the first variable with the most of them."""
    sizes = {dim: size for variable in used for dim, size in variable.sizes.items()}
    widest = max(every, key=lambda variable: len(set(variable.dims) & set(sizes)))
    return {dim: sizes[dim] for dim in (*widest.dims, *sizes) if dim in sizes}


def _flat(variable: Any, sizes: dict[str, int]) -> Array:
    return np.asarray(variable.to_base_variable().set_dims(sizes).values).ravel()


def _check_aligned(given: list[Any]) -> None:
    for at, one in enumerate(given):
        for other in given[:at]:
            for dim in set(one.dims) & set(other.dims):
                indexed = dim in one.indexes and dim in other.indexes
                if one.sizes[dim] != other.sizes[dim] or (indexed and not one.indexes[dim].equals(other.indexes[dim])):
                    raise InputError(f"X, y and noise differ along {dim}; align them first, as with xarray.align")
