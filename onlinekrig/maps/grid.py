"""Grids of factor values, and their division into tiles."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import times
from onlinekrig.field.columns import as_array
from onlinekrig.field.space import LARGEST_NUMBER, Space
from onlinekrig.maps.crs import Georeference, georeference, parse_crs

MAX_NODES = 10**11
MAX_AXIS = 10**8
MAX_TILE_NODES = 1 << 24
Region = tuple[slice, ...]


class Grid:
    """For each factor `(start, stop, count)` with both ends included, a list of values, or one
    fixed value. A factor given as a DataArray, an array over the grid, or in `covariates` varies
    from node to node. Nodes where `mask` is true are not computed. `crs`, such as "EPSG:28992", says
    what the horizontal factors are in; it labels the map and changes no value.
    """

    def __init__(
        self, axes: Mapping[str, Any], *, covariates: Mapping[str, Any] | None = None, mask: Any = None, crs: Any = None
    ) -> None:
        if not isinstance(axes, Mapping):
            raise InputError("a grid is a mapping such as {'x': (0, 1, 100), 'y': 0.5}")
        self._axes: dict[str, Any] = {}
        self._fixed: dict[str, Any] = {}
        self._covariates, self._mask = dict(covariates or {}), _checked_mask(mask)
        self._crs = None if crs is None else parse_crs(crs)
        for name, given in axes.items():
            if getattr(given, "dims", (name,)) not in ((name,), ()) or (
                not isinstance(given, tuple) and _rank(name, given) > 1
            ):
                self._covariates[name] = given
            elif isinstance(given, tuple):
                self._axes[name] = _checked_range(name, given)
            elif np.ndim(given) == 0:
                self._fixed[name] = given
            else:
                self._axes[name] = as_array(given, name)
        if not self._axes or not all(self.shape):
            raise InputError("a grid needs at least one factor with a range or values, and none empty")
        if math.prod(self.shape) > MAX_NODES:
            raise InputError(f"the grid has {math.prod(self.shape):.1e} nodes; the limit is {MAX_NODES:.0e}")

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis[2] if isinstance(axis, tuple) else len(axis) for axis in self._axes.values())

    def __repr__(self) -> str:
        described = [f"{name}: {size:,}" for name, size in zip(self.dims, self.shape, strict=True)]
        described += [
            f"{name} = {value:.8g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in self._fixed.items()
        ]
        placed = [] if self._crs is None else [self._crs.name]
        return f"<Grid {', '.join([*described, *self._covariates, *placed])}>"


def _checked_mask(mask: Any) -> Any:
    if mask is None:
        return None
    mask = mask if hasattr(mask, "dtype") else as_array(mask, "the mask")
    if mask.dtype.kind not in "biuf":
        raise InputError("the mask must be an array of true and false, with true where a node is not computed")
    return mask


def _rank(name: str, given: Any) -> int:
    try:
        return int(np.ndim(given))
    except ValueError:
        raise InputError(f"the grid's {name} has rows of unequal length") from None


def _checked_range(name: str, given: tuple[Any, ...]) -> tuple[Any, Any, int]:
    whole = len(given) == 3 and isinstance(given[2], int | np.integer) and not isinstance(given[2], bool)
    if not whole or not 1 <= given[2] <= MAX_AXIS:
        raise InputError(
            f"{name}: a tuple is (start, stop, count), with a whole count from 1 to "
            f"{MAX_AXIS:.0e}; give values as a list"
        )
    return given[0], given[1], int(given[2])


@dataclass(frozen=True)
class Nodes:
    """A grid in a model's numbers."""

    space: Space
    axes: dict[str, Floats]
    fixed: dict[str, float]
    fields: dict[str, Any]  # arrays over the grid, possibly lazy: covariates, and the mask as ""
    crs: Georeference | None = None

    @classmethod
    def of(cls, grid: Grid, space: Space) -> "Nodes":
        if not isinstance(grid, Grid):
            raise InputError(f"the grid must be an ok.Grid, not {type(grid).__name__}")
        given = [*grid._axes, *grid._fixed, *grid._covariates]
        for name in given:
            if name not in space.names:
                raise unknown_name("factor", name, space.names)
        if sorted(given) != sorted(space.names):
            odd = [name for name in space.names if given.count(name) != 1]
            raise InputError(
                f"the grid must give each factor once, as a range, values or one value; see {', '.join(odd)}"
            )
        axes, fixed = {}, {}
        for name, axis in grid._axes.items():
            if isinstance(axis, tuple) and name in space.levels:
                raise InputError(f"{name} is a category; give its levels as a list")
            space, values = _encoded(space, name, np.array(axis[:2], object) if isinstance(axis, tuple) else axis)
            axes[name] = np.linspace(values[0], values[1], axis[2]) if isinstance(axis, tuple) else values
            if not np.diff(np.sort(axes[name])).all():  # xarray could not select along it
                raise InputError(f"the grid's {name} has the same value more than once")
        for name, value in grid._fixed.items():
            space, values = _encoded(space, name, as_array([np.asarray(value)[()]], name))
            fixed[name] = float(values[0])
        coordinates = {name: space.decode_column(name, values) for name, values in axes.items()}
        fields = grid._covariates | ({} if grid._mask is None else {"": grid._mask})
        return cls(
            space,
            axes,
            fixed,
            {name: _over(coordinates, name, field, name in space.levels) for name, field in fields.items()},
            georeference(grid._crs, space, grid.dims),
        )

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
                fields[name] = self.space.encode_column(name, values.ravel())[1].reshape(values.shape)
            else:
                fields[name] = values.astype(float)
        return Nodes(self.space, axes, self.fixed, fields)

    def points(self, index: Sequence[Array]) -> Floats:
        """(n, d) the nodes at some indices, one array for each dimension."""
        x = np.empty((len(index[0]), len(self.space.names)))
        dims = list(self.axes)
        for column, name in enumerate(self.space.names):
            if name in self.axes:
                x[:, column] = self.axes[name][index[dims.index(name)]]
            else:
                x[:, column] = self.fixed[name] if name in self.fixed else self.fields[name][tuple(index)]
        return x

    def cell_edges(self, name: str) -> Floats:
        """(2, count): each cell reaches halfway to the next node. Categories have no width."""
        values = self.axes[name]
        if len(values) < 2 or name in self.space.levels:
            return np.array([values, values])
        edges = np.concatenate(
            [[1.5 * values[0] - values[1] / 2], (values[1:] + values[:-1]) / 2, [1.5 * values[-1] - values[-2] / 2]]
        )
        return np.sort([edges[:-1], edges[1:]], axis=0)


def _encoded(space: Space, name: str, values: Array) -> tuple[Space, Floats]:
    space, encoded = space.encode_column(name, values)
    limit = 90 if space.lonlat and name == space.lonlat[1] else LARGEST_NUMBER
    if not (np.abs(encoded) <= limit).all():
        raise InputError(f"the grid's {name} must be finite and within ±{limit:g}")
    return space, encoded


def _over(coordinates: dict[str, Array], name: str, field: Any, categorical: bool) -> Any:
    """An array with the grid's shape. A DataArray is matched by its coordinates."""
    what, shape = name or "the mask", tuple(map(len, coordinates.values()))
    if not hasattr(field, "dims"):
        field = field if hasattr(field, "shape") else np.asarray(field)
        if field.shape != shape:
            raise InputError(f"{what} has shape {field.shape}, but the grid has {shape}")
        return field
    for dim in field.dims:
        if dim not in coordinates:
            raise InputError(f"{what} has the dimension {dim!r}, which the grid lacks")
        wanted = coordinates[dim]
        if dim not in field.coords:
            if field.sizes[dim] != len(wanted):
                raise InputError(
                    f"{what} has {field.sizes[dim]} values along {dim} and no coordinates; the grid has {len(wanted)}"
                )
        elif not np.array_equal(field[dim].values, wanted):
            field = _matched(field, dim, wanted, what, discrete=categorical or not name)
    missing = {dim: len(values) for dim, values in coordinates.items() if dim not in field.dims}
    return field.expand_dims(missing).transpose(*coordinates).data


def _matched(field: Any, dim: str, wanted: Array, what: str, discrete: bool) -> Any:
    if wanted.dtype.kind == "O":
        if absent := set(wanted) - set(field[dim].values):
            raise InputError(f"{what} lacks the level {min(absent)!r} of {dim}")
        return field.sel({dim: wanted})
    field = field.sortby(dim)
    own, asked = (v if v.dtype.kind != "M" else times.to_seconds(v, None, dim) for v in (field[dim].values, wanted))
    slack = 1e-6 * np.ptp(own) / len(own)
    if asked.min() < own[0] - slack or asked.max() > own[-1] + slack:
        raise InputError(f"{what} does not cover the grid along {dim}")
    field, asked = field.assign_coords({dim: own}), np.clip(asked, own[0], own[-1])
    nearest = field.sel({dim: asked}, method="nearest")
    return nearest if discrete or np.abs(nearest[dim].values - asked).max() <= slack else field.interp({dim: asked})


@dataclass(frozen=True)
class Tiling:
    """A tile is one stored object, which only one task writes. Its patches are recomputed separately."""

    shape: tuple[int, ...]
    patch: tuple[int, ...]
    chunk: tuple[int, ...]
    tile: tuple[int, ...]  # a shard of chunks, or the chunk itself

    @classmethod
    def choose(
        cls,
        shape: tuple[int, ...],
        chunks: Sequence[int] | None = None,
        shards: Sequence[int] | None = None,
        depth: int = 1,
    ) -> "Tiling":
        """`depth` is how many values a node holds."""
        nodes = math.prod(shape)
        chunk = (
            _grown((1,) * len(shape), shape, min(max(nodes // 12, 4096), 65536, (1 << 21) // depth))
            if chunks is None
            else _sizes(chunks, shape, "chunks")
        )
        tile = _grown(chunk, shape, (1 << 20) // depth) if nodes > 1 << 28 else chunk
        if shards is not None:
            tile = _sizes(shards, shape, "shards")
            if any(outer % inner for outer, inner in zip(tile, chunk, strict=True)):
                raise InputError(f"shards {tile} must be whole multiples of chunks {chunk}")
        patch = list(chunk)
        while math.prod(patch) > max(4096, nodes >> 17) and any(side % 2 == 0 for side in patch):
            patch[patch.index(max(side for side in patch if side % 2 == 0))] //= 2
        tiling = cls(shape, tuple(patch), chunk, tile)
        if math.prod(tiling.patches) > 1 << 23:
            raise InputError(f"chunks of {chunk} are too small for a grid of {nodes:.1e} nodes")
        return tiling

    @property
    def patches(self) -> tuple[int, ...]:
        return tuple(-(-size // side) for size, side in zip(self.shape, self.patch, strict=True))

    def regions(self, patches: Array) -> list[Region]:
        starts = np.column_stack(np.unravel_index(patches, self.patches)) * self.patch
        stops = np.minimum(starts + self.patch, self.shape)
        return [tuple(map(slice, *ends)) for ends in zip(starts.tolist(), stops.tolist(), strict=True)]

    def by_tile(self, patches: Array) -> Iterator[Array]:
        """Some patches' numbers, tile by tile."""
        index = np.unravel_index(patches, self.patches)
        tiles = np.ravel_multi_index(
            [i // (t // p) for i, t, p in zip(index, self.tile, self.patch, strict=True)], self.patches
        )
        order = np.argsort(tiles, kind="stable")
        bounds = np.flatnonzero(np.diff(tiles[order], prepend=-1, append=-1))
        for at in range(len(bounds) - 1):
            yield patches[order[bounds[at] : bounds[at + 1]]]


def _sizes(given: Sequence[int], shape: tuple[int, ...], what: str) -> tuple[int, ...]:
    sizes = np.asarray(given)
    if (
        sizes.shape != (len(shape),)
        or sizes.dtype.kind not in "iu"
        or sizes.min() < 1
        or sizes.prod(dtype=float) > MAX_TILE_NODES
    ):
        raise InputError(
            f"{what} needs one positive count for each of the grid's {len(shape)} dimensions, at "
            f"most {MAX_TILE_NODES:,} nodes in all"
        )
    return tuple(sizes.tolist())


def _grown(sides: tuple[int, ...], shape: tuple[int, ...], nodes: int) -> tuple[int, ...]:
    """Double the shortest side until the box holds about this many nodes, or the grid."""
    grown = list(sides)
    while 2 * math.prod(grown) <= nodes and (short := [at for at in range(len(shape)) if grown[at] < shape[at]]):
        grown[min(reversed(short), key=grown.__getitem__)] *= 2
    return tuple(grown)
