"""Where a model's places are on the Earth: two of its factors, to and from WGS84 longitude and latitude."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.field.east_north import east_and_north_of
from onlinekrig.field.space import Space
from onlinekrig.geo.crs import WGS84
from onlinekrig.maps.crs import horizontal_factors, parse_crs
from onlinekrig.service.config import GridSpec, Range

NOT_PLACED = "nothing says where it is on the Earth; give the model `lonlat`, or a grid a `crs`"

_KEPT_TRANSFORMERS = 64
# PROJ opens files that a definition names, and no request may name a path.
_NAMES_A_FILE = re.compile(r"(?i)(init|grids|file|model)\s*=|PARAMETERFILE|PROJ4_GRIDS|\{")


@dataclass(frozen=True)
class Placement:
    """The factors that run east and north, and their CRS. Without one they are WGS84 degrees, which needs no pyproj.

    A place that a projection cannot express comes out as infinite.
    """

    east: str
    north: str
    crs: str | int | None = None

    @property
    def in_degrees(self) -> bool:
        return self.crs is None or bool(_transformer(self.crs).source_crs.is_geographic)

    def to_lonlat(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        """Longitudes are as they come, so those of a model may lie beyond ±180."""
        return self._transformed(east, north, "FORWARD")

    def from_lonlat(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        return self._transformed(lon, lat, "INVERSE")

    def _transformed(self, x: Floats, y: Floats, direction: str) -> tuple[Floats, Floats]:
        if self.crs is not None:
            x, y = _transformer(self.crs).transform(x, y, direction=direction)
        return np.asarray(x, float), np.asarray(y, float)


def placement_of(space: Space, grids: Mapping[str, GridSpec], crs: str | None) -> Placement | None:
    """By the first of the grids that has a `crs`, or else by the model's `crs` or `lonlat`. None if there is none."""
    for grid in grids.values():
        if grid.crs is not None:
            dims = [name for name, axis in grid.axes.items() if isinstance(axis, Range | list)]
            east, north = horizontal_factors(space, dims)
            return Placement(east, north, grid.crs)
    if crs not in (None, WGS84) and (pair := east_and_north_of(space)):
        return Placement(*pair, crs)
    pair = east_and_north_of(space) if crs else space.lonlat
    return None if pair is None else Placement(*pair)


def check_crs(crs: str | int | None) -> None:
    """Refuse a CRS that would have files opened, or that cannot be related to longitude and latitude."""
    if isinstance(crs, str) and _NAMES_A_FILE.search(crs):
        raise InputError("crs: give a code such as 'EPSG:28992', or WKT or a PROJ string that names no file")
    if crs is not None:
        _transformer(crs)


@lru_cache(maxsize=_KEPT_TRANSFORMERS)
def _transformer(crs: str | int) -> Any:
    """To WGS84, with east first on both sides. Threads may share it."""
    source = parse_crs(crs)
    pyproj = require("pyproj", "crs", "a CRS")
    try:
        return pyproj.Transformer.from_crs(source, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"the CRS {source.name} cannot be related to longitude and latitude on the Earth") from None
