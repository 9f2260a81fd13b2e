"""A DataArray that names its CRS, as a raster that can be sampled in another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.east_north import named_east_and_north
from onlinekrig.field.no_data import without_no_data
from onlinekrig.geo.crs import crs_name, crs_text
from onlinekrig.geo.sampling import in_raster_crs, sampled


def stated_crs(array: Any) -> str | None:
    """The CRS in a DataArray's grid mapping, as rioxarray and our own maps keep it."""
    for coordinate in getattr(array, "coords", {}).values():
        if "crs_wkt" in coordinate.attrs:
            return crs_text(coordinate.attrs["crs_wkt"])
    return None


@dataclass(frozen=True)
class RasterArray:
    """Values over north and east, both rising. They stay lazy if they were."""

    name: str
    array: Any
    crs: str

    @classmethod
    def of(cls, name: str, array: Any, crs: str) -> "RasterArray":
        array = array.squeeze()
        pair = named_east_and_north(array.dims)
        if pair is None or array.ndim != 2 or not set(pair) <= set(array.coords) or array.dtype.kind not in "biuf":
            raise InputError(
                f"{name} is in another CRS, {crs_name(crs)}, and only numbers over two coordinates such as x and y "
                f"can be reprojected; it has {array.dtype} over {', '.join(map(str, array.dims))}"
            )
        return cls(name, array.sortby(list(pair)).transpose(*pair[::-1]), crs)

    def sample(self, east: Floats, north: Floats, crs: str | None = None, discrete: bool = False) -> Floats:
        """As `RasterFile.sample`."""
        rows, columns = (_with_edges(self.array[dim].values.astype(float)) for dim in self.array.dims)
        east, north = in_raster_crs(east, north, crs, self.crs, columns[0])
        return sampled(self._window, self.array.shape, _in_cells(north, rows), _in_cells(east, columns), discrete)

    def _window(self, rows: slice, columns: slice) -> Floats:
        return np.asarray(without_no_data(self.array[rows, columns]), float)


def _with_edges(centres: Floats) -> Floats:
    return np.concatenate([[1.5 * centres[0] - centres[1] / 2], centres, [1.5 * centres[-1] - centres[-2] / 2]])


def _in_cells(values: Floats, centres_and_edges: Floats) -> Floats:
    count = len(centres_and_edges) - 2
    counted = np.concatenate([[0], np.arange(count) + 0.5, [count]])
    return np.asarray(np.interp(values, centres_and_edges, counted, left=np.nan, right=np.nan))
