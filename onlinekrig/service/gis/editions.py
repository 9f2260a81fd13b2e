"""One whole version of a map, which never changes while requests read it.

A grid's store is updated in place. But zarr replaces a file and never writes into one, so hard links to
the files of a finished store keep that version, at no cost in space until a chunk is replaced.
"""

import itertools
import math
import os
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from onlinekrig.arrays import Bools
from onlinekrig.errors import InputError
from onlinekrig.inference import coverage
from onlinekrig.maps.geotiff import raster_dims
from onlinekrig.maps.location import PRIVATE, Location
from onlinekrig.maps.nodes import Nodes
from onlinekrig.maps.tiles import Content
from onlinekrig.service.config import GridSpec
from onlinekrig.service.gis.scratch import Scratch
from onlinekrig.service.placement import Placement, placement_of
from onlinekrig.stream.state import State

OVERVIEW_STRIDE = 8  # an overview has every so many nodes along east and north
_OVERVIEW_ABOVE_NODES = 1 << 20  # east by north; a smaller map is read in milliseconds
_SHORTEST_THINNED = 512  # nodes along an axis; a shorter one would become too coarse
_STORE = "map.zarr"  # in an edition's folder, beside a file for each array of its overview


@dataclass(frozen=True, eq=False)
class Edition:
    """A finished store, and what the model was when it was written."""

    files: Scratch
    spec: GridSpec
    version: int  # of the model
    time: str | float | None  # if the map is of one time
    outside: Bools  # for each of its times, whether no reading speaks for it
    content: Content
    angular: dict[str, bool]  # by response
    placement: Placement | None

    @classmethod
    def of(cls, files: Scratch, spec: GridSpec, state: State, nodes: Nodes, content: Content) -> "Edition":
        return cls(
            files=files,
            spec=spec,
            version=state.version,
            time=_fixed_time(nodes),
            outside=outside_times(state, nodes),
            content=content,
            angular=dict(zip(state.setup.responses, state.setup.angular, strict=True)),
            placement=placement_of(state.space, {"": spec}, state.setup.crs),
        )

    @property
    def tag(self) -> str:
        """Unique to this edition."""
        return self.files.path.name

    @property
    def store(self) -> Path:
        return self.files.path / _STORE

    @property
    def layers(self) -> list[str]:
        """Its arrays, in the order of a GeoTIFF's bands."""
        return ["mean", "std", *(name for layer in self.content.layers for name in layer.arrays), "status"]

    @cached_property
    def dataset(self) -> Any:
        """Lazy, and good only while the edition is held."""
        return Location.of(self.store).dataset(chunks=None).set_coords(["crs"] if self.placement else [])

    def overview(self, layer: str) -> Any:
        """A thinned DataArray of a layer, or None if the map is small enough to need none."""
        file = self._overview_file(layer)
        if not file.exists():
            return None
        thinned = self.dataset[layer].isel({dim: slice(None, None, step) for dim, step in self._strides().items()})
        return thinned.copy(deep=False, data=np.load(file, mmap_mode="r"))

    def copy_from(self, store: Path) -> None:
        """Take the files of a finished store, which nobody may be writing."""
        shutil.copytree(store, self.store, ignore=shutil.ignore_patterns(PRIVATE), copy_function=_link_or_copy)

    def write_overview(self, nodes: Nodes, earlier: "Edition | None" = None) -> None:
        """Thin a large map, for images that show much of it. Only tiles that `earlier` does not share are read."""
        if math.prod(nodes.shape) <= _OVERVIEW_ABOVE_NODES or not (strides := self._strides()):
            return
        steps = [strides.get(dim, 1) for dim in nodes.axes]
        if earlier is not None and earlier.dataset.attrs["layout"] != self.dataset.attrs["layout"]:
            earlier = None
        for layer in self.layers:
            array = Location.of(self.store).array(layer)
            shape = [math.ceil(size / step) for size, step in itertools.zip_longest(array.shape, steps, fillvalue=1)]
            thinned = np.lib.format.open_memmap(self._overview_file(layer), "w+", array.dtype, tuple(shape))
            if earlier is not None:
                thinned[...] = np.load(earlier._overview_file(layer), mmap_mode="r")
            sides = array.shards or array.chunks
            for tile in np.ndindex(*(math.ceil(size / side) for size, side in zip(array.shape, sides, strict=True))):
                key = f"{layer}/{array.metadata.encode_chunk_key(tile)}"
                if earlier is not None and _is_same_file(self.store / key, earlier.store / key):
                    continue
                spans = list(map(_thinned_span, tile, sides, steps))
                thinned[tuple(there for _, there in spans)] = array[tuple(here for here, _ in spans)]

    def _overview_file(self, layer: str) -> Path:
        return self.files.path / f"{self.layers.index(layer)}.npy"

    def _strides(self) -> dict[str, int]:
        """Those of the overview along east and north. Empty if there is to be none."""
        try:
            sizes = {dim: self.dataset.sizes[dim] for dim in raster_dims(self.dataset)}
        except InputError:  # no image can be drawn of it
            return {}
        if math.prod(sizes.values()) <= _OVERVIEW_ABOVE_NODES:
            return {}
        return {dim: OVERVIEW_STRIDE for dim, size in sizes.items() if size >= _SHORTEST_THINNED}


def outside_times(state: State, nodes: Nodes) -> Bools:
    """Which of a grid's times get the status OUTSIDE_TIME. A grid without time counts as having one."""
    if state.space.time_index is None or not coverage.applies(state):
        return np.zeros(1, bool)
    name = state.space.names[state.space.time_index]
    times = nodes.axes[name] if name in nodes.axes else np.array([nodes.fixed[name]])
    is_outside = coverage.outside(state, times)
    return np.zeros(len(times), bool) if is_outside is None else is_outside


def _thinned_span(tile: int, side: int, step: int) -> tuple[slice, slice]:
    """Along one dimension, the nodes of a tile that an overview has: in the map, and in the overview."""
    first, stop = math.ceil(tile * side / step), math.ceil((tile + 1) * side / step)
    return slice(first * step, (tile + 1) * side, step), slice(first, stop)


def _fixed_time(nodes: Nodes) -> str | float | None:
    space = nodes.space
    name = None if space.time_index is None else space.names[space.time_index]
    if name is None or name not in nodes.fixed:
        return None
    if name not in space.datetimes:
        return nodes.fixed[name]
    return str(np.datetime_as_string(space.decode_column(name, np.array([nodes.fixed[name]])), timezone="UTC")[0])


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # a file system without hard links
        shutil.copyfile(source, target)


def _is_same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)
