"""A grid checked against a model's factors, and put into the model's numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import times
from onlinekrig.field.columns import as_array
from onlinekrig.field.space import LARGEST_NUMBER, Space
from onlinekrig.maps.crs import Georeference, crs_of_map, georeference
from onlinekrig.maps.grid import EvenAxis, Grid, GridDefinition, definition_of
from onlinekrig.maps.tiling import Region

MASK = ""  # the mask's key in `Nodes.fields`, which no factor can have
_LARGEST_LATITUDE = 90
_ROUNDING = 1e-6  # of a raster's cell: coordinates that differ by less are the same


@dataclass(frozen=True)
class Nodes:
    """A grid in a model's numbers: times are seconds, and levels are their codes."""

    space: Space  # the model's, with any levels that only the grid has
    axes: dict[str, Floats]  # the values along each dimension, in order
    fixed: dict[str, float]
    fields: dict[str, Any]  # arrays over the grid, possibly lazy: the covariates, and the mask under MASK
    crs: Georeference | None = None

    @classmethod
    def of(cls, grid: Grid, space: Space, model_crs: str | None = None) -> "Nodes":
        """The nodes of a grid, which must give each factor of `space` once."""
        definition = definition_of(grid)
        _check_factors(definition, space)
        axes = {}
        for name, axis in definition.axes.items():
            space, axes[name] = _encoded_axis(space, name, axis)
        fixed = {}
        for name, value in definition.fixed.items():
            scalar = np.asarray(value)[()]  # out of an array or a DataArray without dimensions
            space, encoded = _encoded(space, name, as_array([scalar], name))
            fixed[name] = float(encoded[0])

        coordinates = {name: space.decode_column(name, values) for name, values in axes.items()}
        fields = {
            name: _over_grid(raster, coordinates, what=name, discrete=name in space.levels)
            for name, raster in definition.covariates.items()
        }
        if definition.mask is not None:
            fields[MASK] = _over_grid(definition.mask, coordinates, what="the mask", discrete=True)
        crs = georeference(crs_of_map(definition.crs, model_crs, space), space, grid.dims)
        if crs is not None:
            crs.check(axes | {name: np.array([value]) for name, value in fixed.items()})
        return cls(space=space, axes=axes, fixed=fixed, fields=fields, crs=crs)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def cut(self, region: Region) -> "Nodes":
        """The part in a region, with its fields in memory and as numbers."""
        axes = {name: values[part] for (name, values), part in zip(self.axes.items(), region, strict=True)}
        fields = {}
        for name, field in self.fields.items():
            values = np.asarray(field[region])
            if name in self.space.levels:
                _, codes = self.space.encode_column(name, values.ravel())
                fields[name] = codes.reshape(values.shape)
            else:
                fields[name] = values.astype(float)
        return Nodes(space=self.space, axes=axes, fixed=self.fixed, fields=fields)

    def points(self, index: Sequence[Array]) -> Floats:
        """(n, d) the factors at n nodes. `index` has an array (n,) of positions for each dimension."""
        x = np.empty((len(index[0]), len(self.space.names)))
        dims = list(self.axes)
        for column, name in enumerate(self.space.names):
            if name in self.axes:
                x[:, column] = self.axes[name][index[dims.index(name)]]
            elif name in self.fixed:
                x[:, column] = self.fixed[name]
            else:
                x[:, column] = self.fields[name][tuple(index)]
        return x

    def cell_edges(self, name: str) -> Floats:
        """(2, count) the low and the high edge of each cell along a dimension.

        A cell reaches halfway to the next node, and the end cells reach as far outward as inward.
        Categories, and a dimension of one node, have no width.
        """
        values = self.axes[name]
        if len(values) < 2 or name in self.space.levels:
            return np.array([values, values])
        before_first = 1.5 * values[0] - values[1] / 2
        midpoints = (values[1:] + values[:-1]) / 2
        after_last = 1.5 * values[-1] - values[-2] / 2
        edges = np.concatenate([[before_first], midpoints, [after_last]])
        return np.sort([edges[:-1], edges[1:]], axis=0)  # the axis may descend


def _check_factors(definition: GridDefinition, space: Space) -> None:
    given = [*definition.axes, *definition.fixed, *definition.covariates]
    for name in given:
        if name not in space.names:
            raise unknown_name("factor", name, space.names)
    not_once = [name for name in space.names if given.count(name) != 1]
    if not_once:
        raise InputError(
            f"the grid must give each factor once, as a range, values or one value; see {', '.join(not_once)}"
        )


def _encoded_axis(space: Space, name: str, axis: EvenAxis | Array) -> tuple[Space, Floats]:
    """The values along a dimension as numbers, and the space with any levels that they add."""
    if isinstance(axis, EvenAxis):
        if name in space.levels:
            raise InputError(f"{name} is a category; give its levels as a list")
        space, ends = _encoded(space, name, np.array((axis.start, axis.stop), object))
        values = np.linspace(ends[0], ends[1], axis.count)
    else:
        space, values = _encoded(space, name, axis)
    if (np.diff(np.sort(values)) == 0).any():  # xarray could not select along it
        raise InputError(f"the grid's {name} has the same value more than once")
    return space, values


def _encoded(space: Space, name: str, values: Array) -> tuple[Space, Floats]:
    """`Space.encode_column`, with a check that the values are in range."""
    space, encoded = space.encode_column(name, values)
    is_latitude = space.lonlat and name == space.lonlat[1]
    limit = _LARGEST_LATITUDE if is_latitude else LARGEST_NUMBER
    if not (np.abs(encoded) <= limit).all():
        raise InputError(f"the grid's {name} must be finite and within ±{limit:g}")
    return space, encoded


def _over_grid(raster: Any, coordinates: dict[str, Array], what: str, discrete: bool) -> Any:
    """A covariate or the mask as an array of the grid's shape, still lazy if it was.

    `what` names it in messages. Values that are `discrete` are never interpolated.
    """
    if hasattr(raster, "dims"):
        return _data_array_over_grid(raster, coordinates, what, discrete)
    if not hasattr(raster, "shape"):
        raster = np.asarray(raster)
    shape = tuple(map(len, coordinates.values()))
    if raster.shape != shape:
        raise InputError(f"{what} has shape {raster.shape}, but the grid has {shape}")
    return raster


def _data_array_over_grid(raster: Any, coordinates: dict[str, Array], what: str, discrete: bool) -> Any:
    """Match a DataArray to the grid by its coordinates, and repeat it along the dimensions that it lacks."""
    for dim in raster.dims:
        if dim not in coordinates:
            raise InputError(f"{what} has the dimension {dim!r}, which the grid lacks")
        wanted = coordinates[dim]
        if dim not in raster.coords:
            if raster.sizes[dim] != len(wanted):
                raise InputError(
                    f"{what} has {raster.sizes[dim]} values along {dim} and no coordinates; the grid has {len(wanted)}"
                )
        elif np.array_equal(raster[dim].values, wanted):
            continue
        elif wanted.dtype.kind == "O":
            raster = _at_levels(raster, dim, wanted, what)
        else:
            raster = _resampled(raster, dim, wanted, what, discrete)
    missing = {dim: len(values) for dim, values in coordinates.items() if dim not in raster.dims}
    return raster.expand_dims(missing).transpose(*coordinates).data


def _at_levels(raster: Any, dim: str, levels: Array, what: str) -> Any:
    """A DataArray at the grid's levels of a categorical dimension."""
    absent = set(levels) - set(raster[dim].values)
    if absent:
        raise InputError(f"{what} lacks the level {min(absent)!r} of {dim}")
    return raster.sel({dim: levels})


def _resampled(raster: Any, dim: str, wanted: Array, what: str, discrete: bool) -> Any:
    """A DataArray at the grid's numbers or times along a dimension."""
    raster = raster.sortby(dim)
    own = _as_numbers(raster[dim].values, dim)
    asked = _as_numbers(wanted, dim)
    slack = _ROUNDING * np.ptp(own) / len(own)
    if asked.min() < own[0] - slack or asked.max() > own[-1] + slack:
        raise InputError(f"{what} does not cover the grid along {dim}")
    raster = raster.assign_coords({dim: own})
    asked = np.clip(asked, own[0], own[-1])
    nearest = raster.sel({dim: asked}, method="nearest")
    # Where the nodes coincide, interpolation would only spread the raster's NaNs to their neighbours.
    if discrete or np.abs(nearest[dim].values - asked).max() <= slack:
        return nearest
    return raster.interp({dim: asked})


def _as_numbers(values: Array, dim: str) -> Array:
    return times.to_seconds(values, None, dim) if values.dtype.kind == "M" else values
