"""Where a grid lies on the Earth, in the attributes of the CF (Climate and Forecast) conventions."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.field.space import Space


class CrsObject(Protocol):
    """A coordinate reference system of pyproj, rasterio or a like library."""

    def to_wkt(self) -> str: ...


CrsLike: TypeAlias = str | int | tuple[str, str] | Mapping[str, Any] | CrsObject
"""Whatever pyproj takes: a code such as "EPSG:28992" or 28992, WKT, PROJ parameters, or a CRS object."""

_EAST = re.compile(r"(?i)(utm_?)?(x|east|easting|lon|lng|long|longitude)(_.*|coord)?")
_NORTH = re.compile(r"(?i)(utm_?)?(y|north|northing|lat|latitude)(_.*|coord)?")
_GEOGRAPHIC_AXES = (
    {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
)
# Spelt out, so that a map in longitude and latitude needs no pyproj.
_WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]',
}
_QUOTED_CHARACTERS = 80  # of a CRS in a message; WKT runs to thousands


@dataclass(frozen=True)
class Georeference:
    """The attributes that place a stored map."""

    name: str  # such as EPSG:28992
    mapping: dict[str, Any]  # the attributes of the grid mapping variable
    axes: dict[str, dict[str, str]]  # those of the two horizontal coordinates, by factor


def parse_crs(given: CrsLike) -> Any:
    """The pyproj CRS for what a user gave. It must be projected, or geographic and in degrees."""
    pyproj = require("pyproj", "crs", "a CRS")
    try:
        crs = pyproj.CRS.from_user_input(given)
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        quoted = str(given)[:_QUOTED_CHARACTERS]
        raise InputError(f"{quoted!r} is not a known CRS; give one such as 'EPSG:28992', or WKT") from None
    if not crs.is_projected and not crs.is_geographic:
        raise InputError(f"the CRS {crs.name} is neither projected nor geographic, so it cannot place a map")
    if crs.is_geographic and not math.isclose(crs.axis_info[0].unit_conversion_factor, math.radians(1)):
        raise InputError(f"the CRS {crs.name} is in {crs.axis_info[0].unit_name}; a geographic one must be in degrees")
    return crs


def named_east_and_north(names: Sequence[str]) -> tuple[str, str] | None:
    """The horizontal pair, if names such as x and y or lon and lat leave no doubt."""
    east = [name for name in names if _EAST.fullmatch(str(name))]
    north = [name for name in names if _NORTH.fullmatch(str(name))]
    if len(east) == 1 and len(north) == 1:
        return east[0], north[0]
    return None


def georeference(crs: Any, space: Space, dims: Sequence[str]) -> Georeference | None:
    """How a grid with the dimensions `dims` is placed, or None if it is not.

    `crs` is from `parse_crs`, or None, which for longitude and latitude means EPSG:4326.
    """
    if crs is None:
        if not space.lonlat:
            return None
        axes = dict(zip(space.lonlat, _GEOGRAPHIC_AXES, strict=True))
        return Georeference(name="EPSG:4326", mapping=_WGS84, axes=axes)
    if space.lonlat and not crs.is_geographic:
        raise InputError(f"the model is in longitude and latitude, but the CRS {crs.name} is projected")
    attributes = _GEOGRAPHIC_AXES if crs.is_geographic else _projected_axes(crs)
    axes = dict(zip(horizontal_factors(space, dims), attributes, strict=True))
    return Georeference(name=crs.to_string(), mapping=crs.to_cf(), axes=axes)


def spatial_factors(space: Space) -> list[str]:
    """Those that could run east or north: all but categories and times."""
    return [name for name in space.names if name not in (*space.levels, *space.datetimes, space.time)]


def horizontal_factors(space: Space, dims: Sequence[str]) -> Sequence[str]:
    """East and north: as the model declares them, or by their names, or the grid's two numeric dimensions."""
    numeric = spatial_factors(space)
    pair = space.lonlat or named_east_and_north(numeric) or [dim for dim in dims if dim in numeric]
    if len(pair) != 2:
        raise InputError("a CRS needs to know which factors run east and north; name them x and y")
    first, second = pair
    is_east_first = space.lonlat or _EAST.fullmatch(first) or _NORTH.fullmatch(second)
    if not is_east_first and (_NORTH.fullmatch(first) or _EAST.fullmatch(second)):  # one name is enough to tell
        return second, first
    return pair


def _projected_axes(crs: Any) -> tuple[dict[str, str], dict[str, str]]:
    """The attributes of the east and the north coordinate in a projected CRS."""
    metres = crs.axis_info[0].unit_conversion_factor
    units = "m" if metres == 1 else f"{metres:.15g} m"
    return (
        {"standard_name": "projection_x_coordinate", "units": units, "axis": "X"},
        {"standard_name": "projection_y_coordinate", "units": units, "axis": "Y"},
    )
