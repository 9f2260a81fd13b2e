"""A map as a NetCDF or GeoTIFF file, written block by block."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.extras import require
from onlinekrig.files import replacing
from onlinekrig.maps.crs import named_east_and_north
from onlinekrig.maps.map_store import FORMAT, Location
from onlinekrig.version import __version__

MAX_BANDS = 10_000
_BLOCK_VALUES = 1 << 22  # in memory at a time
_TILE = 256
_BOOKKEEPING = ("onlinekrig_format", "complete", "layout", "signature", "tiling")
_FIRST = ("mean", "std", "simulation")


def export_map(source: Any, path: str | Path, *, variables: Sequence[str] | None = None) -> None:
    """Write a map to NetCDF (.nc) or GeoTIFF (.tif), replacing the file atomically.

    `source` is a zarr store, or a Dataset or DataArray such as a slice of one. Memory does not
    grow with the map.
    """
    writers: dict[str, Callable[[Any, str], None]] = {".nc": _netcdf, ".tif": _geotiff, ".tiff": _geotiff}
    target = Path(path).expanduser()
    if target.suffix.lower() not in writers:
        raise InputError(f"{path}: the name must end in .nc for NetCDF, or .tif for GeoTIFF")
    if target.is_dir() or not target.absolute().parent.is_dir():
        raise InputError(f"{path} is a folder" if target.is_dir() else f"{path}: its folder does not exist")
    dataset = _chosen(_opened(source), variables)
    with replacing(target) as file:
        writers[target.suffix.lower()](dataset, file.name)
        with open(file.name, "rb+") as written:  # the libraries write by name, to a file of their own
            os.fsync(written.fileno())


def _opened(source: Any) -> Any:
    if isinstance(source, xarray.DataArray):
        source = source.to_dataset(name=source.name or "value")
    if not isinstance(source, xarray.Dataset):
        location = Location.of(source)
        if "zarr.json" not in location.entries():
            raise InputError(f"{source} is not a map; give the zarr store that `map` wrote")
        try:
            source = xarray.open_zarr(location.url, consolidated=False, zarr_format=3, chunks=None)
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(f"{source} is not a map, or is damaged: {error}") from None
    if (stored := source.attrs.get("onlinekrig_format", FORMAT)) not in range(FORMAT + 1):
        raise InputError(
            f"the map has format {stored}; this version ({__version__}) reads up to {FORMAT}. Upgrade onlinekrig"
        )
    if not source.attrs.get("complete", True):
        raise InputError("the map is not complete; wait for it, or finish it with an update")
    return source.set_coords([name for name in source.data_vars if "crs_wkt" in source[name].attrs])


def _chosen(dataset: Any, variables: Sequence[str] | None) -> Any:
    """Unless they are listed: mean and std, then the layers by name, then status."""
    usual = sorted(dataset.data_vars, key=lambda name: (name == "status", name not in _FIRST, name))
    names = usual if variables is None else [variables] if isinstance(variables, str) else list(variables)
    for name in names:
        if name not in usual:
            raise unknown_name("variable", name, usual)
        if dataset[name].dtype.kind not in "fiu":
            raise InputError(f"{name} holds {dataset[name].dtype}, and only numbers can be exported")
    if not names or not all(dataset[name].size for name in names):
        raise InputError("there is nothing to export: the selection is empty")
    return dataset[names]


def _east_and_north(dataset: Any) -> tuple[str, str] | None:
    numeric = [dim for dim in dataset.dims if dim in dataset.coords and dataset[dim].dtype.kind in "fiu"]
    marked = {dataset[dim].attrs.get("axis"): dim for dim in numeric}
    return (marked["X"], marked["Y"]) if {"X", "Y"} <= set(marked) else named_east_and_north(numeric)


def _mapping(dataset: Any) -> str | None:
    return next((name for name in dataset.coords if "crs_wkt" in dataset[name].attrs), None)


def _sides(shape: tuple[int, ...], values: int) -> list[int]:
    """A box of at most so many values: whole tiles in the last two dimensions, then depth, then more tiles."""
    sides = [min(size, _TILE) if at >= len(shape) - 2 else 1 for at, size in enumerate(shape)]
    for at in [*reversed(range(len(shape) - 2)), *reversed(range(len(shape))[-2:])]:
        sides[at] = min(shape[at], sides[at] * max(values // math.prod(sides), 1))
    return sides


def _blocks(variable: Any, dims: Sequence[str]) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """Regions and their values, with the dimensions in the order of `dims`."""
    shape = tuple(variable.sizes[dim] for dim in dims)
    cuts = [
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, _sides(shape, _BLOCK_VALUES), strict=True)
    ]
    for region in itertools.product(*cuts):
        block = variable.isel(dict(zip(dims, region, strict=True))).compute(scheduler="synchronous")
        yield region, block.transpose(*dims).values


def _attributes(given: dict[str, Any]) -> dict[str, Any]:
    """Those that describe the map, in types that NetCDF has."""
    return {
        key: value if np.asarray(value).dtype.kind in "fiu" and np.ndim(value) < 2 else str(value)
        for key, value in given.items()
        if key not in _BOOKKEEPING and not key.startswith("_")
    }


def _netcdf(dataset: Any, path: str) -> None:
    netcdf4 = require("netCDF4", "netcdf", "export to NetCDF")
    last, mapping = (_east_and_north(dataset) or ())[::-1], _mapping(dataset)  # CF's order, which GDAL needs
    coordinates = {
        name: (c.dims, c.values.astype(object) if c.dtype.kind == "T" else c.values, _attributes(c.attrs))
        for name, c in dataset.coords.items()
    }
    # As plain variables, or xarray would list the scalars in a global attribute that CF lacks.
    frame = xarray.Dataset(coordinates, attrs={"Conventions": "CF-1.11"} | _attributes(dataset.attrs))
    frame.to_netcdf(path, engine="netcdf4", encoding={name: {"_FillValue": None} for name in coordinates})
    with netcdf4.Dataset(path, "a") as file:
        for dim in set(dataset.dims) - set(file.dimensions):
            file.createDimension(dim, dataset.sizes[dim])
        for name, array in dataset.data_vars.items():
            dims = [dim for dim in array.dims if dim not in last] + [dim for dim in last if dim in array.dims]
            stored = file.createVariable(
                name,
                array.dtype.str[1:],  # in the machine's byte order
                dims,
                compression="zlib",
                complevel=1,
                chunksizes=_sides(tuple(array.sizes[dim] for dim in dims), _TILE**2) or None,
                fill_value=np.nan if array.dtype.kind == "f" else False,
            )
            stored.setncatts(_variable_attributes(array, list(dataset.data_vars), mapping))
            for region, values in _blocks(array.variable, dims):
                stored[region] = values


def _variable_attributes(array: Any, exported: list[str], mapping: str | None) -> dict[str, Any]:
    attributes = _attributes(array.attrs)
    if "flag_masks" in attributes:
        attributes["flag_masks"] = np.array(attributes["flag_masks"], array.dtype)
    links = {
        "ancillary_variables": [name for name in attributes.get("ancillary_variables", "").split() if name in exported],
        "coordinates": [name for name in array.coords if name not in array.dims],
        "grid_mapping": [mapping] if mapping else [],
    }
    kept = {key: value for key, value in attributes.items() if key not in links}
    return kept | {key: " ".join(names) for key, names in links.items() if names}


def _geotiff(dataset: Any, path: str) -> None:
    rasterio = require("rasterio", "geotiff", "export to GeoTIFF")
    east, north = _raster_dims(dataset)
    dataset, width = _evenly_spaced(dataset, east, rising=True)
    dataset, height = _evenly_spaced(dataset, north, rising=False)
    # A node is the centre of its pixel, and the transform starts from a corner.
    left, top = float(dataset[east][0]) - width / 2, float(dataset[north][0]) - height / 2
    further = {name: [dim for dim in dataset[name].dims if dim not in (east, north)] for name in dataset.data_vars}
    shapes = {name: [dataset.sizes[dim] for dim in dims] for name, dims in further.items()}
    if (count := sum(map(math.prod, shapes.values()))) > MAX_BANDS:
        raise InputError(f"the GeoTIFF would have {count:,} bands; the limit is {MAX_BANDS:,}. Select fewer")
    mapping = _mapping(dataset)
    profile = {
        "driver": "GTiff",
        "width": dataset.sizes[east],
        "height": dataset.sizes[north],
        "count": count,
        "dtype": "float64",
        "nodata": np.nan,
        "crs": mapping and dataset[mapping].attrs["crs_wkt"],
        "transform": rasterio.Affine(width, 0, left, 0, height, top),
    }
    layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band", "bigtiff": "if_safer"}
    with rasterio.Env(GDAL_CACHEMAX=1 << 26, GDAL_PAM_ENABLED="NO"):
        with rasterio.open(path, "w", **profile, **layout, compress="deflate", zlevel=1) as file:
            held = {name: c.values[()] for name, c in dataset.coords.items() if not c.dims and name != mapping}
            for key, value in (_attributes(dataset.attrs) | held).items():
                if key not in ("Conventions", "bidx", "ns"):  # the last two are arguments of `update_tags`
                    file.update_tags(**{key: _text(value)})
            first = 1
            for name, dims in further.items():
                bands = first + np.arange(math.prod(shapes[name])).reshape(shapes[name])
                labels = [[f"{dim}={_text(value)}" for value in dataset[dim].values] for dim in dims]
                for band, label in enumerate(itertools.product(*labels), first):
                    file.set_band_description(band, " ".join([name, *label]))
                for (*depth, rows, columns), values in _blocks(dataset[name].variable, [*dims, north, east]):
                    window = ((rows.start, rows.stop), (columns.start, columns.stop))
                    planes = values.reshape(-1, *values.shape[-2:]).astype(float, copy=False)
                    file.write(planes, np.ravel(bands[tuple(depth)]).tolist(), window=window)
                first += bands.size
        with rasterio.open(path) as file:
            if mapping and not file.crs:
                raise InputError("a GeoTIFF cannot hold this map's CRS; export to NetCDF")


def _text(value: Any) -> str:
    """A time loses the zeros that end its fraction of a second."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "us")).rstrip("0").rstrip(".")
    return str(value)


def _raster_dims(dataset: Any) -> tuple[str, str]:
    arrays = list(dataset.data_vars.values())
    dims = [dim for dim in arrays[0].dims if dim in dataset.coords and dim != "realization"]
    numeric = [dim for dim in dims if dataset[dim].dtype.kind in "fiu"]
    pair = _east_and_north(dataset)
    # A section such as x by depth is not a map, whatever its CRS says.
    if pair is None and len(numeric) == 2 and not _mapping(dataset):
        pair = numeric[0], numeric[1]
    if pair is None or not all(set(pair) <= set(array.dims) for array in arrays):
        raise InputError(
            f"a GeoTIFF needs dimensions that run east and north, such as x and y, but the map has "
            f"{', '.join(dataset.dims) or 'none'}; export to NetCDF"
        )
    return pair


def _evenly_spaced(dataset: Any, dim: str, rising: bool) -> tuple[Any, float]:
    """The map sorted along a dimension, and its signed step."""
    values = dataset[dim].values
    ordered = np.sort(values).astype(float)
    even, step = np.linspace(ordered[0], ordered[-1], len(ordered), retstep=True)
    rounding = 2 * float(np.spacing(np.abs(values).max())) if values.dtype.kind == "f" else 0.0
    if not step > 0 or np.abs(ordered - even).max() > 1e-6 * step + rounding:
        raise InputError(f"a GeoTIFF needs two or more evenly spaced values of {dim}; export to NetCDF")
    if not dataset.indexes[dim].is_monotonic_increasing and not dataset.indexes[dim].is_monotonic_decreasing:
        dataset = dataset.sortby(dim)
    if dataset.indexes[dim].is_monotonic_increasing != rising:
        dataset = dataset.isel({dim: slice(None, None, -1)})
    return dataset, float(step if rising else -step)
