"""Where a grid lies on the Earth, in the attributes of the CF conventions."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.field.space import Space

_EAST = re.compile(r"(?i)(utm_?)?(x|east|easting|lon|long|longitude)(_.*|coord)?")
_NORTH = re.compile(r"(?i)(utm_?)?(y|north|northing|lat|latitude)(_.*|coord)?")
_DEGREES = (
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


@dataclass(frozen=True)
class Georeference:
    name: str  # such as EPSG:28992
    mapping: dict[str, Any]  # the attributes of the grid mapping variable
    axes: dict[str, dict[str, str]]  # those of the two horizontal coordinates, by factor


def parse_crs(given: Any) -> Any:
    """A pyproj CRS from a code, WKT, a PROJ string or a CRS object."""
    pyproj = require("pyproj", "crs", "a CRS")
    try:
        crs = pyproj.CRS.from_user_input(given)
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        raise InputError(f"{str(given)[:80]!r} is not a known CRS; give one such as 'EPSG:28992', or WKT") from None
    if not crs.is_projected and not crs.is_geographic:
        raise InputError(f"the CRS {crs.name} is neither projected nor geographic, so it cannot place a map")
    if crs.is_geographic and not math.isclose(crs.axis_info[0].unit_conversion_factor, math.radians(1)):
        raise InputError(f"the CRS {crs.name} is in {crs.axis_info[0].unit_name}; a geographic one must be in degrees")
    return crs


def named_east_and_north(names: Sequence[str]) -> tuple[str, str] | None:
    """The horizontal pair, if names such as x and y or lon and lat leave no doubt."""
    east, north = ([name for name in names if pattern.fullmatch(str(name))] for pattern in (_EAST, _NORTH))
    return (east[0], north[0]) if len(east) == len(north) == 1 else None


def georeference(crs: Any, space: Space, dims: Sequence[str]) -> Georeference | None:
    """`crs` is from `parse_crs`, or None, which for longitude and latitude means EPSG:4326."""
    if crs is None:
        return space.lonlat and Georeference("EPSG:4326", _WGS84, dict(zip(space.lonlat, _DEGREES, strict=True)))
    if space.lonlat and not crs.is_geographic:
        raise InputError(f"the model is in longitude and latitude, but the CRS {crs.name} is projected")
    numeric = [name for name in space.names if name not in (*space.levels, *space.datetimes, space.time)]
    pair = space.lonlat or named_east_and_north(numeric) or [dim for dim in dims if dim in numeric]
    if len(pair) != 2:
        raise InputError("a CRS needs to know which factors run east and north; name them x and y")
    metres = crs.axis_info[0].unit_conversion_factor
    units = "m" if metres == 1 else f"{metres:.15g} m"
    projected = [{"standard_name": f"projection_{a}_coordinate", "units": units, "axis": a.upper()} for a in "xy"]
    axes = dict(zip(pair, _DEGREES if crs.is_geographic else projected, strict=True))
    return Georeference(crs.to_string(), crs.to_cf(), axes)
