"""A polygon cut into ever smaller cells, each with one node and its exact area, for averaging over it."""

import math
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.extras import require
from onlinekrig.inference.area_moments import AreaNodes

_ASPECT = math.sqrt(2)  # a cell that is halved keeps its shape
_MARGINS = np.array([0.0137, 0.0291])  # odd shares of the extent, so that nodes do not fall on gridded readings
_MOST_HALVINGS = 90  # cells are then near the resolution of a float
_NODES_FOR_AREA = 192  # even a continent's area is then right to 0.1%
_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669437999014  # of WGS 84, in metres


class _Level(NamedTuple):
    """Equal rectangles, measured from the polygon's corner."""

    size: Floats  # (2,)
    whole: Floats  # (n, 2) the lower corners of those that lie inside
    cut: Floats  # (k, 2) and of those on the edge
    pieces: Array  # (k,) the polygon's part in each of the latter


class Cells:
    """The cells of one polygon that has an area. With `degrees`, it is in longitude and latitude."""

    def __init__(self, shape: Any, degrees: bool) -> None:
        self._shapely = require("shapely", "geo", "averaging over polygons")
        self._shape = shape
        self._degrees = degrees
        west, south, east, north = shape.bounds
        self._corner = np.array([west, south])
        self._stretch = np.array([math.cos(math.radians((south + north) / 2)) if degrees else 1.0, 1.0])
        local = self._shapely.transform(shape, lambda points: (points - self._corner) * self._stretch)
        extent = max((east - west) * self._stretch[0], north - south)
        size = extent * (1 + 2 * _MARGINS.max()) * np.array([_ASPECT, 1.0])
        pieces = np.array([self._shapely.make_valid(local)], object)
        self._levels = [_Level(size, np.empty((0, 2)), -extent * _MARGINS[None], pieces)]

    def area(self) -> float:
        """In square metres on the ellipsoid for degrees, and else in the coordinates' unit squared."""
        return float(self.nodes(_NODES_FOR_AREA).areas.sum() if self._degrees else self._shape.area)

    def count_inside(self, places: Floats) -> int:
        """How many of these (n, 2) places lie in the polygon."""
        west, south, east, north = self._shape.bounds
        x, y = places[(places[:, 1] >= south) & (places[:, 1] <= north)].T
        if self._degrees:
            x = west + (x - west) % 360
        near = (x >= west) & (x <= east)
        return int(self._shapely.intersects_xy(self._shape, x[near], y[near]).sum())

    def nodes(self, count: int) -> AreaNodes:
        """At least `count` nodes, and fewer than twice as many."""
        while _count(self._levels[-1]) < count and len(self._levels) <= _MOST_HALVINGS:
            self._levels.append(self._halved(self._levels[-1]))
        level = next((level for level in self._levels if _count(level) >= count), self._levels[-1])
        shapely = self._shapely
        centres = shapely.centroid(level.pieces)
        outside = ~shapely.intersects(level.pieces, centres)  # as in a hole, where a covariate may have no value
        centres[outside] = shapely.point_on_surface(level.pieces[outside])
        local = np.concatenate([level.whole + level.size / 2, shapely.get_coordinates(centres)])
        areas = np.concatenate([np.full(len(level.whole), level.size.prod()), shapely.area(level.pieces)])
        places = self._corner + local / self._stretch
        sides = np.sqrt(areas)[:, None] / self._stretch
        if self._degrees:
            areas = areas / self._stretch[0] * _square_metres_per_square_degree(places[:, 1])
        return AreaNodes(places, areas, sides)

    def _halved(self, level: _Level) -> _Level:
        shapely = self._shapely
        step = np.where(np.arange(2) == level.size.argmax(), level.size / 2, 0.0)
        size = level.size - step
        corners = np.concatenate([level.cut, level.cut + step])
        pieces = shapely.intersection(np.tile(level.pieces, 2), shapely.box(*corners.T, *(corners + size).T))
        areas = shapely.area(pieces)
        is_whole = np.isclose(areas, size.prod(), rtol=1e-9, atol=0)
        is_cut = (areas > 0) & ~is_whole
        whole = np.concatenate([level.whole, level.whole + step, corners[is_whole]])
        return _Level(size, whole, corners[is_cut], pieces[is_cut])


def _count(level: _Level) -> int:
    return len(level.whole) + len(level.cut)


def _square_metres_per_square_degree(latitude: Floats) -> Floats:
    radians = np.radians(latitude)
    flattening = (1 - _ECCENTRICITY_SQUARED) / (1 - _ECCENTRICITY_SQUARED * np.sin(radians) ** 2) ** 2
    return np.asarray(math.radians(_EQUATOR_RADIUS) ** 2 * flattening * np.cos(radians))
