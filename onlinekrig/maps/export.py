"""Exporting a map: opening it, choosing its variables, and replacing the file."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import xarray

from onlinekrig.aliases import PathLike
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.files import replacing
from onlinekrig.maps.geotiff import write_geotiff
from onlinekrig.maps.location import METADATA, Location
from onlinekrig.maps.map_store import FORMAT
from onlinekrig.maps.netcdf import write_netcdf
from onlinekrig.version import __version__

MapSource: TypeAlias = PathLike | xarray.Dataset | xarray.DataArray
"""The path or the URL of a map's zarr store, or an xarray object such as a slice of a map."""

_WRITERS: dict[str, Callable[[Any, str], None]] = {".nc": write_netcdf, ".tif": write_geotiff, ".tiff": write_geotiff}
_LEADING_VARIABLES = ("mean", "std", "simulation")


def export_map(source: MapSource, path: PathLike, *, variables: Sequence[str] | None = None) -> None:
    """Write a map to a NetCDF or a GeoTIFF file.

    The map is copied in blocks of at most 32 MB, so memory does not grow with it. An existing file
    is replaced only once the new one is whole.

    Parameters
    ----------
    source : str, Path, xarray.Dataset or xarray.DataArray
        The zarr store that `predict_grid` or `simulate_grid` wrote, or an xarray object, such as a
        slice of what they return.
    path : str or Path
        The file to write, in a folder that exists. Its ending chooses the format:

        - ``.nc``: compressed NetCDF-4 with every coordinate, and with north and east as the last
          dimensions. It needs the extra ``onlinekrig[netcdf]``.
        - ``.tif`` or ``.tiff``: tiled, compressed float64 GeoTIFF, north up, with each node at the
          centre of its pixel and NaN as no-data. East and north must each have two or more evenly
          spaced values. Further dimensions become further bands, up to 10,000. It needs the extra
          ``onlinekrig[geotiff]``.
    variables : sequence of str, optional
        The arrays to write, in the order of a GeoTIFF's bands. By default all: ``mean`` and
        ``std``, the layers by name, then ``status``.

    Raises
    ------
    InputError
        If the source is not a complete map, a variable is unknown or not numeric, the format
        cannot hold the map, or its extra is not installed.

    Examples
    --------
    >>> import tempfile
    >>> import xarray as xr
    >>> import onlinekrig as ok
    >>> zinc = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"y": [0, 10], "x": [0, 10]}, name="zinc")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ok.export_map(zinc, f"{folder}/zinc.nc")
    ...     print(xr.load_dataset(f"{folder}/zinc.nc")["zinc"].values)
    [[1. 2.]
     [3. 4.]]
    """
    target = Path(path).expanduser()
    write = _WRITERS.get(target.suffix.lower())
    if write is None:
        raise InputError(f"{path}: the name must end in .nc for NetCDF, or .tif for GeoTIFF")
    if target.is_dir():
        raise InputError(f"{path} is a folder")
    if not target.absolute().parent.is_dir():
        raise InputError(f"{path}: its folder does not exist")
    dataset = _with_variables(_complete_map(source), variables)
    with replacing(target) as file:
        write(dataset, file.name)
        with open(file.name, "rb+") as written:  # the libraries write by name, to a file of their own
            os.fsync(written.fileno())


def _complete_map(source: MapSource) -> Any:
    """The source as a Dataset with its CRS among the coordinates, if it is finished and in a known format."""
    dataset = _as_dataset(source)
    stored_format = dataset.attrs.get("onlinekrig_format", FORMAT)
    if stored_format not in range(FORMAT + 1):
        raise InputError(
            f"the map has format {stored_format}; this version ({__version__}) reads up to {FORMAT}. Upgrade onlinekrig"
        )
    if not dataset.attrs.get("complete", True):
        raise InputError("the map is not complete; wait for it, or finish it with an update")
    is_store = "onlinekrig_format" in dataset.attrs  # which cannot list a fixed factor whose name has a blank
    fixed = [name for name in dataset.data_vars if is_store and dataset[name].attrs.get("long_name") == name]
    return dataset.set_coords(fixed + [name for name in dataset.data_vars if "crs_wkt" in dataset[name].attrs])


def _as_dataset(source: MapSource) -> Any:
    if isinstance(source, xarray.Dataset):
        return source
    if isinstance(source, xarray.DataArray):
        return source.to_dataset(name=source.name or "value")
    location = Location.of(source)
    if METADATA not in location.entries():
        raise InputError(f"{source} is not a map; give the zarr store that `map` wrote")
    try:
        return xarray.open_zarr(location.url, consolidated=False, zarr_format=3, chunks=None)
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"{source} is not a map, or is damaged: {error}") from None


def _with_variables(dataset: Any, variables: Sequence[str] | None) -> Any:
    """The dataset with only these variables, in their order, or with all in the usual order."""
    available = sorted(dataset.data_vars, key=_usual_place)
    if variables is None:
        names = available
    elif isinstance(variables, str):
        names = [variables]
    else:
        names = list(variables)
    for name in names:
        if name not in available:
            raise unknown_name("variable", name, available)
        if dataset[name].dtype.kind not in "fiu":
            raise InputError(f"{name} holds {dataset[name].dtype}, and only numbers can be exported")
    if not names or any(dataset[name].size == 0 for name in names):
        raise InputError("there is nothing to export: the selection is empty")
    return dataset[names]


def _usual_place(name: str) -> tuple[int, str]:
    """A key that sorts mean and std first, then the layers by name, then status."""
    if name in _LEADING_VARIABLES:
        return 0, name
    if name == "status":
        return 2, name
    return 1, name
