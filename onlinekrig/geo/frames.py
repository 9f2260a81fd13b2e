"""GeoDataFrames and GeoSeries of points as tables whose columns are a model's east and north."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.extras import require
from onlinekrig.field.columns import geometry_of
from onlinekrig.field.east_north import east_and_north_of, east_first
from onlinekrig.geo.crs import crs_name, crs_of, crs_text, reprojected
from onlinekrig.stream.state import State

_HEIGHT = "z"  # the factor that a point's third coordinate gives
_COMPARED_READINGS = 1000
_FAR_IN_SPANS = 10.0  # points so far from the readings are likelier to be in another CRS than to be meant
_SAME_COORDINATE = 1e-9  # relative


def with_coordinates(state: State, points: Any) -> tuple[State, Any]:
    """The points as a plain frame in the model's CRS, and the state, which takes their CRS if it has none.

    Anything without geometry is returned as it is, and so is a frame whose own columns give other coordinates.
    """
    shapes = geometry_of(points)
    if shapes is None:
        return state, points
    import pandas as pd  # loaded already, by geopandas

    table = (
        pd.DataFrame(points).drop(columns=shapes.name)
        if hasattr(points, "columns")
        else pd.DataFrame(index=points.index)
    )
    missing = [name for name in state.space.names if name not in (*table.columns, *table.index.names)]
    pair = _east_and_north(state, missing)
    if pair is None or (not set(pair) & set(missing) and not _repeats_geometry(table, pair, shapes)):
        return state, table
    east, north, height = _coordinates(shapes)
    source, target = crs_text(shapes.crs), crs_of(state)
    if source and target:
        east, north = reprojected(east, north, source, target)
    elif source:
        _warn_if_far(state, pair, np.column_stack([east, north]), source)
        state = replace(state, setup=replace(state.setup, crs=source))
    columns = {pair[0]: east, pair[1]: north}
    if _HEIGHT in missing and _HEIGHT not in pair and not np.isnan(height).all():
        columns[_HEIGHT] = height
    return state, table.assign(**columns)


def _east_and_north(state: State, missing: list[str]) -> tuple[str, str] | None:
    """By the factors' roles and names, or else the only two that the frame lacks."""
    pair = east_and_north_of(state.space)
    return east_first(*missing) if pair is None and len(missing) == 2 else pair


def _repeats_geometry(table: Any, pair: tuple[str, str], shapes: Any) -> bool:
    """Whether the frame's own east and north are those of its points, and so are in their CRS."""
    if not set(pair) <= set(table.columns) or not (shapes.geom_type == "Point").all():
        return False
    own = table[list(pair)].to_numpy()
    return own.dtype.kind in "fiu" and np.allclose(own, np.column_stack([shapes.x, shapes.y]), _SAME_COORDINATE, 0)


def _coordinates(shapes: Any) -> Floats:
    """(3, n) east, north and height. A MultiPoint of one point, as shapefiles often have, is that point."""
    shapely = require("shapely", "geo", "a GeoDataFrame")
    geometries = np.asarray(shapes.array)
    counts = shapely.get_num_coordinates(geometries)
    is_point = (counts == 1) & shapes.geom_type.isin(["Point", "MultiPoint"]).to_numpy()
    if not is_point.all():
        row = int(is_point.argmin())
        if not counts[row]:
            raise InputError(f"row {row}: the geometry is missing or empty; leave such rows out")
        raise InputError(
            f"row {row}: the geometry is a {shapes.geom_type.iloc[row]}, not a Point; "
            "give points, as from .centroid, .representative_point() or .explode()"
        )
    return np.asarray(shapely.get_coordinates(geometries, include_z=True).T)


def _warn_if_far(state: State, pair: tuple[str, str], places: Floats, crs: str) -> None:
    """A model without a CRS cannot reproject, so its readings have to be in that of the points."""
    held = state.readings.recent(_COMPARED_READINGS).x[:, [state.space.index(name) for name in pair]]
    if not len(held) or not len(places):
        return
    span = np.ptp(held, axis=0).max()
    apart = np.abs(np.median(places, axis=0) - np.median(held, axis=0)).max()
    if span > 0 and apart > _FAR_IN_SPANS * span:
        message = (
            f"the points are in {crs_name(crs)} and lie far from the model's readings, whose CRS is not known, so "
            "nothing was reprojected; make the model with crs=..."
        )
        warnings.warn(message, KrigingWarning, stacklevel=4)
