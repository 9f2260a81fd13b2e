"""Polygons, from a GIS file, a GeoDataFrame or shapely geometries, in the CRS that the work is done in."""

import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from onlinekrig.aliases import PathLike
from onlinekrig.arrays import Array, Bools, Floats
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.extras import require
from onlinekrig.geo.crs import crs_text
from onlinekrig.geo.vectors import read_layer

PolygonSource: TypeAlias = Any
"""The path of a GIS file, a GeoDataFrame or GeoSeries, or one or several shapely geometries."""

_PIECES = 64  # edges are cut to this share of a polygon's extent, as a straight line bends in another CRS
_LONGEST_EDGE = 180.0  # degrees of longitude; a longer edge has jumped over the antimeridian


@dataclass(frozen=True)
class Polygons:
    """Valid polygons and multipolygons, with east first. A feature that has no area is an empty one."""

    shapes: Array  # of shapely geometries
    columns: dict[str, Array] = field(default_factory=dict)  # the attributes
    crs: str | None = None

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def union(self) -> Any:
        """All of them as one shapely geometry."""
        return _shapely().union_all(self.shapes)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north."""
        west, south, east, north = map(float, _shapely().total_bounds(self.shapes))
        return west, south, east, north

    def contains(self, east: Floats, north: Floats) -> Bools:
        """Which points lie in a polygon, or on its edge."""
        shapely = _shapely()
        # On a copy, as threads cannot share a prepared geometry.
        union = shapely.from_wkb(self.union.wkb)
        shapely.prepare(union)
        return np.asarray(shapely.intersects_xy(union, east, north))


def read_polygons(source: PolygonSource, crs: str | None = None) -> Polygons:
    """The polygons of a file, a GeoDataFrame or shapely geometries; reprojected if they have a CRS and `crs` is given.

    Those that cross themselves are repaired, with a warning.
    """
    shapely = _shapely()
    layer = polygons_as_given(source)
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the polygons"
    shapes = np.array([shapely.Polygon() if shape is None else shape for shape in layer.shapes], object)
    is_other = (shapely.get_dimensions(shapes) < 2) & ~shapely.is_empty(shapes)
    if is_other.any():
        row = int(np.argmax(is_other))
        raise InputError(f"{name}: feature {row} is a {shapes[row].geom_type}, but polygons are needed")
    if shapely.is_empty(shapes).all():
        raise InputError(f"{name}: there is no polygon")
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(f"{name}: a corner is not a finite number")
    shapes = shapely.force_2d(shapes)
    invalid = np.flatnonzero(~shapely.is_valid(shapes))
    if len(invalid):
        reason = shapely.is_valid_reason(shapes[invalid[0]])
        message = f"{name}: {len(invalid):,} invalid polygons were repaired, such as feature {invalid[0]} ({reason})"
        warnings.warn(message, KrigingWarning, stacklevel=2)
    shapes = _repaired(shapes)
    if crs is not None and layer.crs is not None:
        shapes = _reprojected(shapes, layer.crs, crs, name)
    return Polygons(shapes, dict(layer.columns), crs or layer.crs)


def file_and_layer(path: PathLike) -> tuple[str, str | None]:
    """The file that a path such as farm.gpkg:fields names, and the layer after its colon if it has one."""
    file, colon, layer = os.fspath(path).rpartition(":")
    if colon and not os.path.isfile(path) and os.path.isfile(file):
        return file, layer
    return os.fspath(path), None


def polygons_as_given(source: Any) -> Polygons:
    """The geometries, attributes and CRS of any source, unchecked."""
    if isinstance(source, Polygons):
        return source
    if isinstance(source, str | os.PathLike):
        layer = read_layer(*file_and_layer(os.fspath(source)), "Polygon")
        for note in layer.notes:
            warnings.warn(f"{note}; name a layer after a colon, as in FILE:LAYER", KrigingWarning, stacklevel=3)
        return Polygons(layer.shapes, layer.fields, layer.crs)
    if hasattr(source, "geometry") and hasattr(source, "crs"):  # a GeoDataFrame or a GeoSeries
        names = [name for name in getattr(source, "columns", ()) if name != source.geometry.name]
        columns = {str(name): source[name].to_numpy() for name in names}
        return Polygons(np.asarray(source.geometry, object), columns, crs_text(source.crs))
    shapely = _shapely()
    listed = list(source) if isinstance(source, list | tuple | np.ndarray) else [source]
    for shape in listed:
        if shape is not None and not isinstance(shape, shapely.Geometry):
            raise InputError(
                f"polygons are a GIS file, a GeoDataFrame or shapely geometries, not {type(shape).__name__}"
            )
    return Polygons(np.array(listed, object))


def _shapely() -> Any:
    return require("shapely", "geo", "reading polygons")


def _repaired(shapes: Array) -> Array:
    shapely = _shapely()
    repaired = shapes.copy()
    is_collection = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    for row in np.flatnonzero(is_collection | ~shapely.is_valid(shapes)):
        # Each part by itself, so that where two overlap is inside, and not a hole.
        parts = shapely.get_parts(shapely.make_valid(shapely.get_parts(shapes[row])))
        with_area = parts[shapely.area(parts) > 0]
        repaired[row] = shapely.union_all(with_area) if len(with_area) else shapely.Polygon()
    return repaired


def _reprojected(shapes: Array, source: str, target: str, name: str) -> Array:
    shapely = _shapely()
    pyproj = require("pyproj", "geo", "reprojecting polygons")
    try:
        own, wanted = pyproj.CRS(source), pyproj.CRS(target)
        if own.equals(wanted, ignore_axis_order=True):
            return shapes
        transformer = pyproj.Transformer.from_crs(own, wanted, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"{name} cannot be reprojected: {error}") from None
    west, south, east, north = shapely.bounds(shapes).T
    extents = np.nan_to_num(np.hypot(east - west, north - south), nan=1.0)
    dense = shapely.segmentize(shapes, extents / _PIECES)
    moved = shapely.transform(dense, lambda points: np.column_stack(transformer.transform(*points.T)))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(
            f"{name}: coordinates such as {shapely.get_coordinates(shapes)[0].tolist()} cannot be taken from "
            f"{own.name} to {wanted.name}; give the polygons their true CRS (GeoJSON without one is in degrees)"
        )
    if wanted.is_geographic:
        moved = np.array([_in_one_piece(shape) for shape in moved], object)
    return _repaired(moved)


def _in_one_piece(shape: Any) -> Any:
    """A polygon that reprojection tore at the antimeridian, with longitudes that run on past 180°."""
    shapely = _shapely()
    if not (np.abs(np.diff(shapely.get_coordinates(shape)[:, 0])) > _LONGEST_EDGE).any():
        return shape
    return shapely.transform(shape, lambda points: np.column_stack([points[:, 0] % 360, points[:, 1]]))
