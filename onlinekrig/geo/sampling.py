"""Values of a raster at points: between its cells' centres, and out to the edges of its cells."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.geo.crs import crs_name, is_geographic, parse_crs, same_crs

_BLOCK = 1024  # cells along a side of the most that is read at once
_ROUNDING = 1e-6  # of a cell: places that differ by less are the same


def in_raster_crs(east: Floats, north: Floats, crs: str | None, own: str | None, west: float) -> tuple[Floats, Floats]:
    """Points in a raster's `own` CRS, with longitudes counted from its `west` edge. What has no place there is NaN."""
    transformer, has_longitudes = _way(crs, own)
    if transformer is not None:
        moved = np.array(transformer.transform(east.tolist(), north.tolist()), float)
        east, north = np.where(np.isfinite(moved), moved, np.nan)
    if has_longitudes:
        east = east - 360 * np.floor((east - west) / 360 + _ROUNDING**2)
    return east, north


@lru_cache(maxsize=32)
def _way(crs: str | None, own: str | None) -> tuple[Any, bool]:
    """The transformer to the raster's CRS if one is needed, and whether the result is in degrees."""
    if crs is None or own is None or same_crs(crs, own):
        known = own or crs
        return None, known is not None and is_geographic(known)
    pyproj = require("pyproj", "geo", "reprojecting a raster")
    try:
        return pyproj.Transformer.from_crs(parse_crs(crs), parse_crs(own), always_xy=True), is_geographic(own)
    except pyproj.exceptions.ProjError:
        raise InputError(f"there is no way from {crs_name(crs)} to {crs_name(own)}") from None


def sampled(
    read: Callable[[slice, slice], Floats], shape: tuple[int, int], row: Floats, column: Floats, discrete: bool
) -> Floats:
    """The values at places that are counted in cells from the raster's corner. `read` gives a window of it.

    A place has a value if the cell that holds it has one. It is bilinear in those of the four cells around it
    that have data, unless the values are `discrete`.
    """
    values = np.full(len(row), np.nan)
    places, sizes = np.array([row, column]), np.array(shape)[:, None]
    inside = np.flatnonzero(((places >= -_ROUNDING) & (places <= sizes + _ROUNDING)).all(axis=0))
    centred = np.clip(places[:, inside] - 0.5, 0, sizes - 1)
    centred = np.where(np.abs(centred - centred.round()) < _ROUNDING, centred.round(), centred)
    blocks = centred.astype(np.int64) // _BLOCK
    keys = blocks[0] * shape[1] + blocks[1]
    order = np.argsort(keys, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else ():
        at = centred[:, group]
        first, last = at.min(axis=1).astype(int), np.ceil(at.max(axis=1)).astype(int)
        window = read(slice(int(first[0]), int(last[0]) + 1), slice(int(first[1]), int(last[1]) + 1))
        values[inside[group]] = _in_window(window, at - first[:, None], discrete)
    return values


def _in_window(window: Floats, at: Floats, discrete: bool) -> Floats:
    own = np.asarray(window[tuple(np.floor(at + 0.5).astype(int))])
    if discrete:
        return own
    low, high = np.floor(at).astype(int), np.ceil(at).astype(int)
    share = at - low
    total, weights = np.zeros(len(own)), np.zeros(len(own))
    for rows, row_weight in (low[0], 1 - share[0]), (high[0], share[0]):
        for columns, column_weight in (low[1], 1 - share[1]), (high[1], share[1]):
            corner = window[rows, columns]
            weight = np.where(np.isnan(corner), 0.0, row_weight * column_weight)
            total += weight * np.nan_to_num(corner)
            weights += weight
    return np.asarray(np.divide(total, weights, out=np.full(len(own), np.nan), where=~np.isnan(own)))
