"""The division of a grid into tiles, chunks and patches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError

Region: TypeAlias = tuple[slice, ...]
"""A box of nodes: a slice for each dimension of the grid."""

Sides: TypeAlias = tuple[int, ...]
"""The size of a box: a count of nodes for each dimension of the grid."""

MAX_TILE_NODES = 1 << 24  # a task holds a whole tile in memory
MAX_PATCHES = 1 << 23  # the client holds a row of the ledger for each

# A default chunk is large enough to be worth a task, yet even a small map has several for its threads.
_FEWEST_CHUNKS = 12
_SMALLEST_CHUNK_NODES = 4096
_LARGEST_CHUNK_NODES = 65536
_LARGEST_CHUNK_VALUES = 1 << 21  # 16 MB, for nodes that hold many realizations

# The chunks of a very large grid are packed into shards, so that there are fewer files.
_SHARDED_ABOVE_NODES = 1 << 28
_SHARD_VALUES = 1 << 20

# Small patches let a live map redo little. On a very large grid they grow, to keep the ledger short.
_PATCH_NODES = 4096
_USUAL_MOST_PATCHES = 1 << 17


@dataclass(frozen=True)
class Tiling:
    """Three nested boxes that each cover the grid.

    A tile is one stored object, which only one task writes. A chunk is what zarr compresses
    together. A patch is the least that an update recomputes. Patches are numbered in C order.
    """

    shape: Sides  # of the grid
    patch: Sides
    chunk: Sides
    tile: Sides  # a shard of chunks, or the chunk itself

    @classmethod
    def choose(
        cls, shape: Sides, chunks: Sequence[int] | None = None, shards: Sequence[int] | None = None, depth: int = 1
    ) -> "Tiling":
        """The tiling with the user's `chunks` and `shards`, or defaults. A node holds `depth` values."""
        nodes = math.prod(shape)
        chunk = _default_chunk(shape, depth) if chunks is None else _checked_sides(chunks, shape, "chunks")
        if shards is not None:
            tile = _checked_sides(shards, shape, "shards")
            if any(outer % inner != 0 for outer, inner in zip(tile, chunk, strict=True)):
                raise InputError(f"shards {tile} must be whole multiples of chunks {chunk}")
        elif nodes > _SHARDED_ABOVE_NODES:
            tile = _grown(chunk, shape, _SHARD_VALUES // depth)
        else:
            tile = chunk
        patch = _shrunk(chunk, max(_PATCH_NODES, nodes // _USUAL_MOST_PATCHES))
        tiling = cls(shape=shape, patch=patch, chunk=chunk, tile=tile)
        if math.prod(tiling.patches) > MAX_PATCHES:
            raise InputError(f"chunks of {chunk} are too small for a grid of {nodes:.1e} nodes")
        return tiling

    @property
    def patches(self) -> tuple[int, ...]:
        """How many patches lie along each dimension. The last may be cut short by the grid's edge."""
        return tuple((size + side - 1) // side for size, side in zip(self.shape, self.patch, strict=True))

    @property
    def tiles(self) -> tuple[int, ...]:
        """How many tiles lie along each dimension."""
        return tuple((size + side - 1) // side for size, side in zip(self.shape, self.tile, strict=True))

    def tiles_of(self, patches: Array) -> Array:
        """The number of the tile that each of these patches lies in. Tiles are numbered in C order."""
        patch_index = np.unravel_index(patches, self.patches)
        patches_in_tile = [tile // patch for tile, patch in zip(self.tile, self.patch, strict=True)]
        tile_index = [along // count for along, count in zip(patch_index, patches_in_tile, strict=True)]
        return np.asarray(np.ravel_multi_index(tile_index, self.tiles))

    def regions(self, patches: Array) -> list[Region]:
        """The box of nodes of each patch with these numbers."""
        starts = np.column_stack(np.unravel_index(patches, self.patches)) * self.patch
        stops = np.minimum(starts + self.patch, self.shape)
        return [tuple(map(slice, start, stop)) for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)]

    def by_tile(self, patches: Array) -> Iterator[Array]:
        """Group patch numbers by the tile that they lie in, with the tiles in C order."""
        tiles = self.tiles_of(patches)
        order = np.argsort(tiles, kind="stable")
        # No tile has the number -1, so the first group's start and the last one's end show as changes too.
        bounds = np.flatnonzero(np.diff(tiles[order], prepend=-1, append=-1))
        for start, stop in pairwise(bounds):
            yield patches[order[start:stop]]


def covering(shape: Sides, nodes: int) -> list[Region]:
    """Boxes of at most so many nodes each, which together fill a box of this shape."""
    sides = _grown((1,) * len(shape), shape, nodes)
    tiling = Tiling(shape=shape, patch=sides, chunk=sides, tile=sides)
    return tiling.regions(np.arange(math.prod(tiling.patches)))


def _default_chunk(shape: Sides, depth: int) -> Sides:
    nodes = max(math.prod(shape) // _FEWEST_CHUNKS, _SMALLEST_CHUNK_NODES)
    nodes = min(nodes, _LARGEST_CHUNK_NODES, _LARGEST_CHUNK_VALUES // depth)
    one_node = (1,) * len(shape)
    return _grown(one_node, shape, nodes)


def _checked_sides(given: Sequence[int], shape: Sides, what: str) -> Sides:
    sides = np.asarray(given)
    if (
        sides.shape != (len(shape),)
        or sides.dtype.kind not in "iu"
        or sides.min() < 1
        or sides.prod(dtype=float) > MAX_TILE_NODES
    ):
        raise InputError(
            f"{what} needs one positive count for each of the grid's {len(shape)} dimensions, at "
            f"most {MAX_TILE_NODES:,} nodes in all"
        )
    return tuple(sides.tolist())


def _grown(sides: Sides, shape: Sides, nodes: int) -> Sides:
    """Double the shortest side while the box holds at most `nodes` nodes, and does not cover the grid."""
    grown = list(sides)
    while 2 * math.prod(grown) <= nodes:
        # From the last dimension, which wins a tie because its values are adjacent in memory.
        growable = [dim for dim in reversed(range(len(shape))) if grown[dim] < shape[dim]]
        if not growable:
            break
        shortest = min(growable, key=lambda dim: grown[dim])
        grown[shortest] *= 2
    return tuple(grown)


def _shrunk(sides: Sides, nodes: int) -> Sides:
    """Halve the longest even side until the box holds at most `nodes` nodes, so that it divides `sides`."""
    shrunk = list(sides)
    while math.prod(shrunk) > nodes:
        even = [side for side in shrunk if side % 2 == 0]
        if not even:
            break
        shrunk[shrunk.index(max(even))] //= 2
    return tuple(shrunk)
