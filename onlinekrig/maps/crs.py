"""Where a grid lies on the Earth, in the attributes of the CF (Climate and Forecast) conventions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.east_north import east_first, named_east_and_north, spatial_factors
from onlinekrig.field.space import Space
from onlinekrig.geo.crs import WGS84, CrsLike, check_within, crs_name, parse_crs, same_crs

__all__ = [
    "CrsLike",
    "Georeference",
    "georeference",
    "horizontal_factors",
    "named_east_and_north",
    "parse_crs",
    "spatial_factors",
]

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


@dataclass(frozen=True)
class Georeference:
    """The attributes that place a stored map."""

    name: str  # such as EPSG:28992
    mapping: dict[str, Any]  # the attributes of the grid mapping variable
    axes: dict[str, dict[str, str]]  # those of the two horizontal coordinates, by factor

    def check(self, values: Mapping[str, Floats]) -> None:
        """Object to a grid's values, by factor, if they do not belong in this CRS."""
        east, north = self.axes
        if east in values and north in values:
            check_within(values[east], values[north], self.name, f"the grid's {east} and {north}")


def crs_of_map(of_grid: Any, of_model: str | None, space: Space) -> Any:
    """The grid's CRS, or else the model's, as `georeference` takes it. The two must agree."""
    if of_model is None or (of_grid is None and of_model == WGS84 and space.lonlat):
        return of_grid
    if of_grid is not None and not same_crs(of_grid, of_model):
        raise InputError(
            f"the grid is in {of_grid.name}, but the model is in another CRS, {crs_name(of_model)}; "
            "give the grid in the model's"
        )
    return parse_crs(of_model) if of_grid is None else of_grid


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


def horizontal_factors(space: Space, dims: Sequence[str]) -> Sequence[str]:
    """East and north: as the model declares them, or by their names, or the grid's two numeric dimensions."""
    numeric = spatial_factors(space)
    pair = space.lonlat or named_east_and_north(numeric) or [dim for dim in dims if dim in numeric]
    if len(pair) != 2:
        raise InputError("a CRS needs to know which factors run east and north; name them x and y")
    return space.lonlat or east_first(*pair)


def _projected_axes(crs: Any) -> tuple[dict[str, str], dict[str, str]]:
    """The attributes of the east and the north coordinate in a projected CRS."""
    metres = crs.axis_info[0].unit_conversion_factor
    units = "m" if metres == 1 else f"{metres:.15g} m"
    return (
        {"standard_name": "projection_x_coordinate", "units": units, "axis": "X"},
        {"standard_name": "projection_y_coordinate", "units": units, "axis": "Y"},
    )
