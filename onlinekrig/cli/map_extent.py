"""The grid that `map --cell`, `--like`, `--mask` and `--covariate` describe."""

import math
import warnings
from typing import Any

import numpy as np

from onlinekrig.cli.covariates import Rasters, horizontal_pair, without
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.geo.crs import crs_name, crs_of, is_geographic, same_crs
from onlinekrig.geo.polygons import read_polygons
from onlinekrig.geo.rasters import RasterFile
from onlinekrig.maps.default_grid import default_axes
from onlinekrig.maps.grid import Grid
from onlinekrig.stream.screening import review
from onlinekrig.stream.state import State

_ROUNDING = 1e-3  # of a cell: an edge that passes a multiple by less, as after reprojecting, needs no further cell
_LEAST_SKEW = 1e-12  # of a cell for each cell; a raster with less is not rotated
_DEFAULT_NODES = 250_000


def grid_for(
    state: State, axes: dict[str, Any], rasters: Rasters, mask: str | None, cell: float | None, like: RasterFile | None
) -> Grid:
    """The axes of --grid, completed. A model without a CRS takes that of `like`."""
    without(state.space, rasters)  # refuses a name that is no factor
    if like and like.crs and (own := crs_of(state)) and not same_crs(own, like.crs):
        raise InputError(
            f"--like {like.name} is in {crs_name(like.crs)}, but the model is in {crs_name(own)}; use --cell, "
            "or give the readings as a GIS file and no --crs, so that they are reprojected"
        )
    crs = state.setup.crs or (like.crs if like else None)
    polygons = read_polygons(mask, crs or crs_of(state)) if mask else None
    if polygons or cell or like:
        pair = east, north = horizontal_pair(state.space, rasters)
        x = state.readings.all().x
        points = x[~review.are_strays(state, x)][:, [state.space.index(name) for name in pair]]
        if not len(points):
            raise InputError("the model holds no observations to map")
        if polygons and not polygons.contains(*points.T).any():
            _object_to_mask(str(mask), has_crs=bool(crs or crs_of(state)) or polygons.crs is None)
        left, bottom, right, top = polygons.bounds if polygons else (*points.min(axis=0), *points.max(axis=0))
        if east in axes or north in axes:
            if cell or like:
                raise InputError(f"--cell and --like set {east} and {north}, so --grid cannot give them too")
        elif like:
            axes = axes | dict(zip((north, east), _axes_like(like), strict=True))
        else:
            if cell and (own := crs_of(state)) and is_geographic(own) and cell > min(right - left, top - bottom) > 0:
                raise InputError(
                    f"--cell {cell:g} is in degrees here, and wider than the map; for metres, give the readings "
                    "as a GIS file and a projected --crs, such as their UTM zone's"
                )
            size = cell or float(f"{math.sqrt((right - left) * (top - bottom) / _DEFAULT_NODES):.1g}")
            axes = axes | {north: _cells(bottom, top, size), east: _cells(left, right, size)}
    axes = default_axes(state, axes, sampled=list(rasters))
    covariates: dict[str, Any] = dict(rasters)
    return Grid(axes, covariates=covariates, crs=crs, within=polygons)


def _object_to_mask(mask: str, has_crs: bool) -> None:
    if not has_crs:
        raise InputError(f"no reading lies inside {mask}, and the readings name no CRS to take it to; give --crs")
    warnings.warn(f"no reading lies inside {mask}; check its CRS and theirs", KrigingWarning, stacklevel=2)


def _cells(low: float, high: float, size: float) -> tuple[float, float, int]:
    """The centres of the cells, with edges on multiples of `size`, that cover a span."""
    first = math.floor(low / size + _ROUNDING)
    count = max(math.ceil(high / size - _ROUNDING) - first, 1)
    return (first + 0.5) * size, (first + count - 0.5) * size, count


def _axes_like(raster: RasterFile) -> tuple[tuple[float, float, int], ...]:
    """The centres of a raster's rows and of its columns."""
    width, skew, left, other_skew, height, top = raster.transform
    if not np.allclose([skew / width, other_skew / height], 0, atol=_LEAST_SKEW):
        raise InputError(f"--like {raster.name}: it is rotated, and a map runs north and east; use --cell")
    sides = zip((top, left), (height, width), raster.shape, strict=True)
    return tuple((edge + step / 2, edge + step * (count - 0.5), count) for edge, step, count in sides)
