"""A grid checked against a model's factors, and put into the model's numbers."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, KrigingWarning, unknown_name
from onlinekrig.field import times
from onlinekrig.field.columns import as_array
from onlinekrig.field.no_data import without_no_data
from onlinekrig.field.space import LARGEST_NUMBER, Space
from onlinekrig.geo.arrays import RasterArray, stated_crs
from onlinekrig.geo.crs import crs_name, same_crs
from onlinekrig.geo.polygons import read_polygons
from onlinekrig.geo.rasters import RasterFile, open_raster
from onlinekrig.maps.crs import Georeference, crs_of_map, georeference, horizontal_factors
from onlinekrig.maps.grid import EvenAxis, Grid, GridDefinition, definition_of
from onlinekrig.maps.placed import Placed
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
        crs = georeference(crs_of_map(definition.crs, model_crs, space), space, grid.dims)
        if crs is not None:
            crs.check(axes | {name: np.array([value]) for name, value in fixed.items()})
        bare = cls(space=space, axes=axes, fixed=fixed, fields={}, crs=crs)
        system = crs.name if crs else None
        fields = {
            name: bare._field(raster, coordinates, name, discrete=name in space.levels)
            for name, raster in definition.covariates.items()
        }
        if definition.within is not None:
            fields[MASK] = bare._placed(read_polygons(definition.within, system).union, discrete=True)
        if definition.mask is not None:
            fields[MASK] = bare._field(definition.mask, coordinates, "the mask", discrete=True)
        return replace(bare, fields=fields)

    def _field(self, given: Any, coordinates: dict[str, Array], what: str, discrete: bool) -> Any:
        """A covariate or a mask over these nodes. A file or a DataArray in another CRS is reprojected."""
        if isinstance(given, str | os.PathLike):
            given = open_raster(os.fspath(given))
        is_file = isinstance(given, RasterFile)
        own = self.crs and (given.crs if is_file else stated_crs(given))
        if self.crs and own and not same_crs(own, self.crs.name):
            given = given if is_file else RasterArray.of(what, given, own)
            message = f"{given.name} is reprojected from {crs_name(own)} to {crs_name(self.crs.name)}"
            warnings.warn(message, KrigingWarning, stacklevel=5)
        elif not is_file:
            return _over_grid(without_no_data(given), coordinates, what, discrete)
        return self._placed(given, discrete)

    def _placed(self, source: Any, discrete: bool) -> Placed:
        """A raster or a polygon over these nodes."""
        along = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij", sparse=True), strict=True))
        along |= {name: np.full([1] * len(self.axes), value) for name, value in self.fixed.items()}
        pair = horizontal_factors(self.space, list(self.axes))
        if not set(pair) <= set(along):
            raise InputError(f"a raster's file or polygons need {' and '.join(pair)} as ranges or values")
        return Placed(source, along[pair[0]], along[pair[1]], self.shape, self.crs.name if self.crs else None, discrete)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def cut(self, region: Region, later: bool = False) -> "Nodes":
        """The part in a region, with its fields in memory and as numbers. With `later`, files wait for `loaded`."""
        axes = {name: values[part] for (name, values), part in zip(self.axes.items(), region, strict=True)}
        fields = {
            name: field.part(region) if _can_wait(field) else self._encoded_field(name, field[region])
            for name, field in self.fields.items()
        }
        part = Nodes(space=self.space, axes=axes, fixed=self.fixed, fields=fields)
        return part if later else part.loaded()

    def loaded(self) -> "Nodes":
        """A part with its rasters and polygons read. No raster is opened if every node is masked."""
        fields = dict(self.fields)
        whole = tuple(slice(None) for _ in self.axes)
        is_wanted = True
        for name in sorted(fields, key=lambda name: name != MASK):
            if isinstance(fields[name], Placed):
                fields[name] = self._encoded_field(name, fields[name][whole]) if is_wanted else np.zeros(self.shape)
            if name == MASK:
                is_wanted = not fields[name].all()
        return replace(self, fields=fields)

    def _encoded_field(self, name: str, values: Any) -> Floats:
        values = np.asarray(values)
        if name not in self.space.levels:
            return np.asarray(values.astype(float))
        known = values == values  # NaN is no level
        codes = np.full(values.shape, np.nan)
        if known.any():
            codes[known] = self.space.encode_column(name, values[known])[1]
        return codes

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


def _can_wait(field: Any) -> bool:
    """Whether a worker can read a field for itself. An array would have to be sent whole."""
    return isinstance(field, Placed) and not isinstance(field.source, RasterArray)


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
    # A raster reaches to the edges of its end cells; a series of times ends at its last.
    has_cells = len(own) > 1 and wanted.dtype.kind != "M"
    before, after = (np.diff(own)[[0, -1]] / 2 if has_cells else np.zeros(2)) + slack
    if asked.min() < own[0] - before or asked.max() > own[-1] + after:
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
