"""Drawing a plane of a map: its colour scale, the whole of it as a PNG, and web tiles."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.field.angles import FULL_TURN
from onlinekrig.service.gis.planes import Plane

MOST_PIXELS = 2048  # along a side of a whole map's image
_TILE_PIXELS = 256
_COLOURS = {"value": "viridis", "chance": "viridis", "deviation": "magma_r", "angle": "twilight"}  # as in `plot`
_LEGEND_COLOURS = 17
_SAME_VALUES = 1e-9  # relative; a smaller range is round-off, and not worth colours
_OUTLINE_POINTS = 33  # along each side of a map, whose edges bend in longitude and latitude


class Scale(NamedTuple):
    """Values from `low` to `high` get the colours of a matplotlib colour map, and those beyond its ends' colours."""

    colours: str
    low: float
    high: float
    cyclic: bool

    @classmethod
    def of(cls, plane: Plane) -> "Scale":
        """That of a whole plane. Its ends are round numbers, so most readings leave it as it is."""
        kind = plane.kind
        if kind == "angle":
            low, high = 0.0, float(FULL_TURN)
        elif kind == "chance":
            low, high = 0.0, 1.0
        else:
            low, high = _rounded_outward(*plane.extremes() or (0.0, 1.0))
        return cls(_COLOURS[kind], low, high, cyclic=kind == "angle")

    def between(self, low: float | None, high: float | None) -> "Scale":
        """With the ends that a request gives."""
        if self.cyclic and (low, high) not in ((None, None), (self.low, self.high)):
            raise InputError("the colours of an angle go once around from 0 to 360, so min and max cannot be chosen")
        scale = self._replace(low=self.low if low is None else low, high=self.high if high is None else high)
        if not 0 < scale.high - scale.low < math.inf:
            raise InputError(
                f"min must be below max, and their difference finite; they are {scale.low:g} and {scale.high:g}"
            )
        return scale

    def rgba(self, values: Floats) -> Array:
        """Bytes, with NaN transparent."""
        from matplotlib import colormaps  # slow to load

        shares = (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low)
        return np.asarray(colormaps[self.colours](shares, bytes=True))


def _rounded_outward(low: float, high: float) -> tuple[float, float]:
    """To the second digit of their difference."""
    if high - low <= _SAME_VALUES * abs(high):
        margin = abs(high) / 10 or 1.0
        low, high = low - margin, high + margin
    digits = 1 - math.floor(math.log10(high - low))
    step = 10.0**-digits
    return round(math.floor(low / step) * step, digits), round(math.ceil(high / step) * step, digits)


def whole_map(plane: Plane, width: int | None, height: int | None) -> Floats:
    """The values of an image in the grid's own coordinates, north up. By default a pixel is a node, if they fit."""
    columns, rows = plane.east.count, plane.north.count
    zoom = min(width / columns if width else height / rows if height else 1, MOST_PIXELS / max(columns, rows))
    east = plane.east.pixel_centres(width or max(round(columns * zoom), 1))
    north = plane.north.pixel_centres(height or max(round(rows * zoom), 1))
    return plane.at(east[None, :], north[::-1, None])


def tile(plane: Plane, z: int, x: int, y: int) -> Floats:
    """The values of a Web Mercator tile, with y counted from the north."""
    centres = (np.arange(_TILE_PIXELS) + 0.5) / _TILE_PIXELS
    lon = ((x + centres) / 2**z - 0.5) * FULL_TURN
    lat = np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * (y + centres) / 2**z))))
    return plane.at_lonlat(lon[None, :], lat[:, None])


def write_png(values: Floats, scale: Scale, path: Path) -> None:
    Image.fromarray(scale.rgba(values)).save(path, "PNG", compress_level=3)


def legend(plane: Plane, scale: Scale) -> dict[str, Any]:
    """What a client needs to label an image and to place it."""
    colours = scale.rgba(np.linspace(scale.low, scale.high, _LEGEND_COLOURS))
    return {
        "layer": plane.layer,
        "response": plane.response,
        "min": scale.low,
        "max": scale.high,
        "cyclic": scale.cyclic,
        "colors": [f"#{bytes(colour[:3]).hex()}" for colour in colours],
        "extent": [plane.east.low, plane.north.low, plane.east.high, plane.north.high],
        "bounds": _bounds(plane),
        "layers": plane.edition.layers,
        "version": plane.edition.version,
        "time": plane.edition.time,
    }


def _bounds(plane: Plane) -> list[float] | None:
    """West, south, east and north in WGS84. Across the date line, east is beyond 180."""
    placement = plane.edition.placement
    if placement is None:
        return None
    mesh = np.meshgrid(*(np.linspace(axis.low, axis.high, _OUTLINE_POINTS) for axis in (plane.east, plane.north)))
    lon, lat = placement.to_lonlat(*mesh)
    known = np.isfinite(lon) & np.isfinite(lat)
    if not known.any():
        return None
    lon, lat = lon[known], np.clip(lat[known], -90, 90)
    if not placement.in_degrees and np.ptp(np.mod(lon, FULL_TURN)) < np.ptp(lon) - 1:
        lon = np.mod(lon, FULL_TURN)
    return [float(lon.min()), float(lat.min()), float(lon.max()), float(lat.max())]
