"""Coordinate reference systems: naming, comparing and converting them, and what can lie in one."""

import math
import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Protocol, TypeAlias

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.extras import require
from onlinekrig.field.east_north import check_lonlat_order, east_and_north_of
from onlinekrig.stream.state import State


class CrsObject(Protocol):
    """A coordinate reference system of pyproj, rasterio or a like library."""

    def to_wkt(self) -> str: ...


CrsLike: TypeAlias = str | int | tuple[str, str] | Mapping[str, Any] | CrsObject
"""Whatever pyproj takes: a code such as "EPSG:28992" or 28992, WKT, PROJ parameters, or a CRS object."""

WGS84 = "EPSG:4326"
_QUOTED_CHARACTERS = 80  # of a CRS in a message; WKT runs to thousands
_MARGIN = 0.5  # of the size of a CRS's area of use; countries stretch one UTM zone about so far
_CACHED = 32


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


def crs_text(given: CrsLike | None) -> str | None:
    """A CRS as a model keeps it: its code if it has one, and else WKT. Heights play no part."""
    if given is None or (isinstance(given, str) and given == WGS84):
        return given
    crs = parse_crs(given)
    if len(crs.axis_info) > 2:
        crs = crs.to_2d()
    if crs.equals(WGS84, ignore_axis_order=True):
        return WGS84
    code = crs.to_authority(min_confidence=90)  # the same but for names, as in a .prj file
    return ":".join(code) if code else str(crs.to_wkt())


def crs_name(crs: CrsLike) -> str:
    """A CRS in a few words, for a message."""
    return crs if isinstance(crs, str) and re.fullmatch(r"\w+:\w+", crs) else str(parse_crs(crs).name)


def is_geographic(crs: CrsLike) -> bool:
    """Whether its coordinates are degrees of longitude and latitude."""
    return (isinstance(crs, str) and crs == WGS84) or bool(parse_crs(crs).is_geographic)


def same_crs(first: CrsLike, second: CrsLike) -> bool:
    """Whether east and north mean the same in both."""
    one, other = crs_text(first), crs_text(second)
    return one == other or bool(parse_crs(first).equals(parse_crs(second), ignore_axis_order=True))


def crs_of(state: State) -> str | None:
    """What a model's east and north are in. Longitude and latitude are WGS 84 unless it says otherwise."""
    return state.setup.crs or (WGS84 if state.space.lonlat else None)


def reprojected(east: Floats, north: Floats, source: CrsLike, target: CrsLike) -> tuple[Floats, Floats]:
    """Points in another CRS. A gap stays one, and a point that has no place there is refused."""
    if same_crs(source, target):
        return east, north
    pyproj = require("pyproj", "crs", "a CRS")
    try:
        transformer = pyproj.Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"there is no way from {crs_name(source)} to {crs_name(target)}") from None
    x, y = np.array(transformer.transform(east.tolist(), north.tolist()), float)
    known = ~np.isnan(east + north)
    lost = known & ~(np.isfinite(x) & np.isfinite(y))
    if lost.any():
        row = lost.argmax()
        raise InputError(f"row {row}: ({east[row]:.10g}, {north[row]:.10g}) has no place in {crs_name(target)}")
    return np.where(known, x, np.nan), np.where(known, y, np.nan)


def check_new_model(state: State) -> State:
    """The state, if its `lonlat` and `crs` make sense. A stored model is not asked, so it opens without pyproj."""
    check_lonlat_order(state.space.lonlat)
    crs = state.setup.crs
    if crs is not None and not is_geographic(crs) and state.space.lonlat:
        raise InputError(f"the model is in longitude and latitude, but the CRS {crs_name(crs)} is projected")
    return state


def check_points(state: State, x: Floats, whose: str = "") -> None:
    """`check_within` for (n, d) points of a model that has a CRS."""
    pair = state.setup.crs and east_and_north_of(state.space)
    if state.setup.crs and pair:
        east, north = (x[:, state.space.index(name)] for name in pair)
        check_within(east, north, state.setup.crs, " and ".join(pair) + whose)


def warn_if_swapped(state: State, points: Mapping[str, Array], whose: str) -> None:
    """Warn of points to predict that lie away from the readings, but among them with east and north exchanged."""
    pair = east_and_north_of(state.space) if crs_of(state) else None
    if pair is None or not len(state.readings) or not all(len(points.get(name, ())) for name in pair):
        return
    observed = state.readings.all().x[:, [state.space.index(name) for name in pair]]
    margin = np.ptp(observed, axis=0).max()
    box = (*(observed.min(axis=0) - margin), *(observed.max(axis=0) + margin))
    east, north = (float(np.median(points[name])) for name in pair)
    if not _holds(box, east, north) and _holds(box, north, east):
        message = f"{' and '.join(pair)}{whose} look swapped, as only the other way round do they lie near the readings"
        warnings.warn(message, KrigingWarning, stacklevel=3)


def check_within(east: Floats, north: Floats, crs: str, what: str) -> None:
    """Refuse degrees that are none, and warn if most points are far from where the CRS is used.

    The warnings hold no numbers of the points, so that Python shows each once however long the stream.
    """
    east, north = east[~np.isnan(east)], north[~np.isnan(north)]
    if not east.size or not north.size:
        return
    geographic, box = _domain(crs)
    are_degrees = could_be_degrees(east, north)
    if geographic and not are_degrees:
        cause = "they look swapped" if could_be_degrees(north, east) else "give their own CRS by --crs or crs="
        raise InputError(
            f"{what} reach {np.abs(east).max():.10g} and {np.abs(north).max():.10g}, which are not degrees of "
            f"longitude and latitude as in {crs_name(crs)}; {cause}"
        )
    middle = float(np.median(east)), float(np.median(north))
    if geographic:
        middle = (middle[0] + 180) % 360 - 180, middle[1]
    if not geographic and are_degrees and (east.size > 1 or not _holds(box, *middle)):
        doubt = "look like degrees of longitude and latitude, but the CRS is projected"
    elif _holds(box, *middle):
        return
    elif _holds(box, *middle[::-1]):
        doubt = "look swapped, as they lie outside the area of the CRS and would lie inside it the other way round"
    else:
        doubt = "lie far outside the area where the CRS is used"
    warnings.warn(f"{what} {doubt} ({crs_name(crs)}); check --crs or crs=", KrigingWarning, stacklevel=4)


def could_be_degrees(east: Floats, north: Floats) -> bool:
    """Whether no value is too large for a longitude or a latitude."""
    return not (np.abs(east) > 360).any() and not (np.abs(north) > 90).any()


def _holds(box: tuple[float, ...] | None, east: float, north: float) -> bool:
    return box is None or (box[0] <= east <= box[2] and box[1] <= north <= box[3])


@lru_cache(maxsize=_CACHED)
def _domain(text: str) -> tuple[bool, tuple[float, ...] | None]:
    """Whether a CRS is geographic, and the left, bottom, right and top of its area with a margin, if known."""
    if text == WGS84:
        return True, None
    crs = parse_crs(text)
    if crs.area_of_use is None:
        return crs.is_geographic, None
    bounds = crs.area_of_use.bounds
    if crs.is_projected:
        pyproj = require("pyproj", "crs", "a CRS")
        try:
            bounds = pyproj.Transformer.from_crs(WGS84, crs, always_xy=True).transform_bounds(*bounds)
        except pyproj.exceptions.ProjError:  # a projection that PROJ can name but not compute
            return False, None
    left, bottom, right, top = bounds
    if not np.isfinite(bounds).all() or left > right:  # the last crosses the date line
        return crs.is_geographic, None
    across, up = _MARGIN * (right - left), _MARGIN * (top - bottom)
    return crs.is_geographic, (left - across, bottom - min(up, across), right + across, top + min(up, across))
