"""Writing a map as GeoTIFF, with a band for each variable and each value of its further dimensions."""

import itertools
import math
import re
from typing import Any

import numpy as np

from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.geo.names import as_word, renamed
from onlinekrig.maps.datasets import TILE_SIDE, blocks, east_and_north, exported_attributes, grid_mapping, numeric_dims

MAX_BANDS = 10_000  # GDAL keeps state for each, and no GIS is usable with more
_SPACING_TOLERANCE = 1e-6  # of a pixel: how far a node may lie from an even spacing
_CREATION_OPTIONS = {
    "driver": "GTiff",
    "dtype": "float64",
    "nodata": np.nan,
    "tiled": True,
    "blockxsize": TILE_SIDE,
    "blockysize": TILE_SIDE,
    "interleave": "band",
    "bigtiff": "if_safer",
    "compress": "deflate",
    "zlevel": 1,
}
_GDAL_SETTINGS = {
    "GDAL_CACHEMAX": 1 << 26,  # bytes; the default grows with the machine's memory
    "GDAL_PAM_ENABLED": "NO",  # no second file beside the one that is moved into place
}
_RASTERIO_ARGUMENTS = ("bidx", "ns")  # of its `update_tags`


def write_geotiff(dataset: Any, path: str) -> None:
    """Write every variable of a Dataset, north up."""
    rasterio = require("rasterio", "geotiff", "export to GeoTIFF")
    east, north = raster_dims(dataset)
    dataset, east_step = _evenly_spaced(dataset, east, rising=True)
    dataset, north_step = _evenly_spaced(dataset, north, rising=False)
    # A node is the centre of its pixel, and the transform starts from a corner.
    left = float(dataset[east][0]) - east_step / 2
    top = float(dataset[north][0]) - north_step / 2

    pixels = dataset.sizes[east] * dataset.sizes[north]
    band_count = sum(array.size // pixels for array in dataset.data_vars.values())
    if band_count > MAX_BANDS:
        raise InputError(f"the GeoTIFF would have {band_count:,} bands; the limit is {MAX_BANDS:,}. Select fewer")
    mapping = grid_mapping(dataset)
    profile = {
        "width": dataset.sizes[east],
        "height": dataset.sizes[north],
        "count": band_count,
        "crs": dataset[mapping].attrs["crs_wkt"] if mapping else None,
        "transform": rasterio.Affine(east_step, 0, left, 0, north_step, top),
    }
    with rasterio.Env(**_GDAL_SETTINGS):
        with rasterio.open(path, "w", **profile, **_CREATION_OPTIONS) as file:
            _write_tags(file, dataset, mapping)
            next_band = 1  # GDAL counts from one
            for name in dataset.data_vars:
                next_band += _write_bands(file, dataset[name], east, north, first_band=next_band)
        with rasterio.open(path) as file:
            if mapping and not file.crs:  # GDAL drops, without a word, a CRS that the format cannot express
                raise InputError("a GeoTIFF cannot hold this map's CRS; export to NetCDF")


def _write_tags(file: Any, dataset: Any, mapping: str | None) -> None:
    """Keep the map's attributes and its fixed factors as tags of the file."""
    tags = exported_attributes(dataset.attrs)
    for name, coordinate in dataset.coords.items():
        if not coordinate.dims and name != mapping:
            tags[name] = coordinate.values[()]
    tags.pop("Conventions", None)
    new_names = renamed(map(str, tags), _as_tag_name)
    for key, value in tags.items():
        file.update_tags(**{new_names.get(key, str(key)): _as_text(value)})
    file.update_tags(**{f"{new}_long_name": name for name, new in new_names.items()})


def _as_tag_name(name: str) -> str:
    """GDAL takes an equals sign or a colon for the end of a tag's name."""
    if name in _RASTERIO_ARGUMENTS:
        return f"{name}_"
    return as_word(name) if re.search(r"[=:\x00-\x1f]", name) else name


def _write_bands(file: Any, array: Any, east: str, north: str, first_band: int) -> int:
    """Write one variable into consecutive bands, and return how many it took."""
    further = [dim for dim in array.dims if dim not in (east, north)]
    further_shape = [array.sizes[dim] for dim in further]
    bands = first_band + np.arange(math.prod(further_shape)).reshape(further_shape)
    labels = [[f"{dim}={_as_text(value)}" for value in array[dim].values] for dim in further]
    for band, label in enumerate(itertools.product(*labels), first_band):
        file.set_band_description(band, " ".join([array.name, *label]))
    for region, values in blocks(array.variable, [*further, north, east]):
        *further_slices, rows, columns = region
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        planes = values.reshape(-1, *values.shape[-2:]).astype(float, copy=False)
        file.write(planes, np.ravel(bands[tuple(further_slices)]).tolist(), window=window)
    return int(bands.size)


def _as_text(value: Any) -> str:
    """A value for a tag or a band's description. A time loses the zeros that end its fraction of a second."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "us")).rstrip("0").rstrip(".")
    return str(value)


def raster_dims(dataset: Any) -> tuple[str, str]:
    """The dimensions of the image's columns and of its rows, which every variable must have."""
    arrays = list(dataset.data_vars.values())
    pair = east_and_north(dataset)
    # Without a CRS any two numeric dimensions will do. With one, a section such as x by depth would be misplaced.
    if pair is None and not grid_mapping(dataset):
        numeric = numeric_dims(dataset, [dim for dim in arrays[0].dims if dim != "realization"])
        if len(numeric) == 2:
            pair = numeric[0], numeric[1]
    if pair is None or not all(set(pair) <= set(array.dims) for array in arrays):
        raise InputError(
            f"a GeoTIFF needs dimensions that run east and north, such as x and y, but the map has "
            f"{', '.join(dataset.dims) or 'none'}; export to NetCDF"
        )
    return pair


def _evenly_spaced(dataset: Any, dim: str, rising: bool) -> tuple[Any, float]:
    """The map sorted along a dimension, and its signed step. Uneven values are refused."""
    values = dataset[dim].values
    ordered = np.sort(values).astype(float)
    even, step = np.linspace(ordered[0], ordered[-1], len(ordered), retstep=True)
    # Large coordinates, above all in float32, can be no more even than their last digits.
    rounding = 2 * float(np.spacing(np.abs(values).max())) if values.dtype.kind == "f" else 0.0
    if not step > 0 or np.abs(ordered - even).max() > _SPACING_TOLERANCE * step + rounding:
        raise InputError(f"a GeoTIFF needs two or more evenly spaced values of {dim}; export to NetCDF")
    index = dataset.indexes[dim]
    if not index.is_monotonic_increasing and not index.is_monotonic_decreasing:
        dataset = dataset.sortby(dim)
    if dataset.indexes[dim].is_monotonic_increasing != rising:
        dataset = dataset.isel({dim: slice(None, None, -1)})
    return dataset, float(step if rising else -step)
