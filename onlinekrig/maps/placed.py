"""Rasters and polygons over a grid, whose values are worked out only for the nodes that a worker asks for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.extras import require
from onlinekrig.geo.arrays import RasterArray
from onlinekrig.geo.crs import is_geographic
from onlinekrig.geo.rasters import RasterFile
from onlinekrig.maps.tiling import Region

_MARGIN = 1e-6  # gives the box of a single row of nodes an area


@dataclass(frozen=True)
class Placed:
    """A raster's values at the nodes, or a mask that is true outside a polygon. It is small enough to send."""

    source: Any  # a RasterFile, a RasterArray or a shapely geometry
    east: Floats  # these two broadcast to the shape
    north: Floats
    shape: tuple[int, ...]
    crs: str | None
    discrete: bool = False

    def part(self, region: Region) -> "Placed":
        """The same for some of the nodes, with nothing read yet."""
        east, north = (_cut(values, region) for values in (self.east, self.north))
        shape = tuple(len(range(size)[side]) for size, side in zip(self.shape, region, strict=True))
        return replace(self, east=east, north=north, shape=shape)

    def __getitem__(self, region: Region) -> Array:
        part = self.part(region)
        east, north = np.broadcast_arrays(part.east, part.north)
        if isinstance(self.source, RasterFile | RasterArray):
            values = self.source.sample(east.ravel(), north.ravel(), self.crs, self.discrete).reshape(east.shape)
        else:
            values = part._outside()
        return np.broadcast_to(values, part.shape)

    def _outside(self) -> Array:
        shapely = require("shapely", "geo", "a mask of polygons")
        turns = np.array([0, -360, 360] if self.crs and is_geographic(self.crs) else [0])  # longitudes may start at 0
        polygon = shapely.from_wkb(self.source.wkb)  # a copy, as threads cannot share a prepared geometry
        shapely.prepare(polygon)
        outside = np.array(True)
        for turn in turns:
            east = self.east + turn
            box = shapely.box(east.min(), self.north.min(), east.max() + _MARGIN, self.north.max() + _MARGIN)
            if polygon.intersects(box):
                outside = outside & ~shapely.intersects_xy(polygon, east, self.north)
        return outside

    def __dask_tokenize__(self) -> Iterable[Any]:
        """What an update compares, to notice a changed raster or polygon."""
        if isinstance(self.source, RasterArray):
            return self.source.array.__dask_tokenize__(), self.crs, self.discrete
        source = repr(replace(self.source, name="")) if isinstance(self.source, RasterFile) else self.source.wkb_hex
        return source, self.crs, self.discrete


def _cut(values: Floats, region: Region) -> Floats:
    return values[tuple(side if size > 1 else slice(None) for size, side in zip(values.shape, region, strict=True))]
