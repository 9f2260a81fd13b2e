"""A GIS file of points as a table, with the geometry in the columns x, y and z."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.geo import vectors
from onlinekrig.geo.crs import check_within, reprojected
from onlinekrig.tables.style import Style, folded
from onlinekrig.tables.table import Origin, Table

AXES = ("x", "y")
_POINT, _MULTIPOINT = 0, 4  # shapely's numbers for these types


@dataclass(frozen=True)
class PointFile:
    """The features of a file, and where each lies."""

    source: str
    layer: vectors.Layer
    places: Floats  # (n, 3) east, north and height, with NaN for what is not given

    @classmethod
    def read(cls, source: str, style: Style) -> "PointFile":
        """The layer that `style.sheet` names, or the first of points. Any other geometry is refused."""
        layer = vectors.read_layer(source, style.sheet, "Point", style.encoding)
        shapely = require("shapely", "geo", f"reading {source}")
        counts = shapely.get_num_coordinates(layer.shapes)
        unfit = (counts > 1) | ((counts > 0) & ~np.isin(shapely.get_type_id(layer.shapes), (_POINT, _MULTIPOINT)))
        if unfit.any():
            row = unfit.argmax()
            raise InputError(
                f"{source}, feature {row + 1}: a {layer.shapes[row].geom_type} of {counts[row]} points is not one "
                "point; choose a layer of points with --sheet, or take centroids in a GIS"
            )
        places = np.full((len(counts), 3), np.nan)
        places[counts > 0] = shapely.get_coordinates(layer.shapes, include_z=True)
        return cls(source, layer, places)

    def table(self, crs: str | None, axes: Sequence[str] = AXES) -> Table:
        """The fields, and the geometry under the names `axes`, reprojected if both `crs` and its own are known.

        A field that has the name of an axis gives way, and gets the ending "_field". A field z keeps its name.
        """
        own = self.layer.crs
        notes = [f"{note}; --sheet NAME picks another" for note in self.layer.notes]
        origin = Origin(self.source, range(1, len(self.places) + 1), "feature", notes, crs=crs or own)
        east, north, height = self.places.T
        if own and crs:
            with origin.located():
                if own != crs:
                    check_within(east, north, own, f"the points of {self.source}")
                east, north = reprojected(east, north, own, crs)
        columns = {name: cells_of(np.ma.masked_invalid(axis)) for name, axis in zip(axes, (east, north), strict=False)}
        taken = set(map(folded, axes))
        for name, field in self.layer.fields.items():
            columns[f"{name}_field" if folded(name) in taken else name] = cells_of(field)
        if not np.isnan(height).all():
            columns["geometry_z" if "z" in map(folded, columns) else "z"] = cells_of(np.ma.masked_invalid(height))
        return Table(origin, list(columns), list(columns.values()))


def cells_of(field: Array) -> list[Any]:
    """A masked column as the cells of a table: numbers, text, and None for a null."""
    if field.dtype == np.float32:  # by its shortest text, so that -9999.9 stays that
        field = field.astype(str).astype(float)
    return [cell.hex() if isinstance(cell, bytes) else cell for cell in field.tolist()]
