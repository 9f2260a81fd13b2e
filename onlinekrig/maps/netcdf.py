"""Writing a map as NetCDF-4 that follows the CF conventions."""

from typing import Any

import numpy as np
import xarray

from onlinekrig.extras import require
from onlinekrig.geo.names import as_word, for_netcdf, renamed
from onlinekrig.maps.datasets import TILE_SIDE, block_sides, blocks, east_and_north, exported_attributes, grid_mapping
from onlinekrig.maps.map_store import CONVENTIONS


def write_netcdf(dataset: Any, path: str) -> None:
    """Write the coordinates through xarray, which encodes times and text, then each variable block by block."""
    netcdf4 = require("netCDF4", "netcdf", "export to NetCDF")
    dataset = _with_legal_names(_with_axes(dataset))
    _write_coordinates(dataset, path)
    with netcdf4.Dataset(path, "a") as file:
        for dim in set(dataset.dims) - set(file.dimensions):  # those without coordinates
            file.createDimension(dim, dataset.sizes[dim])
        for name in dataset.data_vars:
            _write_variable(file, dataset, name)


def _with_axes(dataset: Any) -> Any:
    """With the attributes by which GDAL places the pixels. Without a CRS it wants more than `axis`."""
    pair = east_and_north(dataset)
    for dim, axis in zip(pair or (), "XY", strict=False):
        needed = {"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate"}
        if str(dataset[dim].attrs.get("units", "")).startswith("degree"):
            del needed["standard_name"]
        dataset = dataset.assign_coords({dim: dataset[dim].variable.copy(deep=False)})
        dataset[dim].attrs = needed | dataset[dim].attrs
    return dataset


def _with_legal_names(dataset: Any) -> Any:
    """With each name that NetCDF cannot hold cleaned, and kept as `long_name`."""
    listed = [name for name in dataset.coords if name not in dataset.dims]  # blanks part these in `coordinates`

    def clean(name: str) -> str:
        return as_word(name) if name in listed and name.split() != [name] else for_netcdf(name)

    new_names = renamed(map(str, dict.fromkeys([*dataset.variables, *dataset.dims])), clean)
    dataset = dataset.rename(new_names).copy()
    for name, new in new_names.items():
        if new in dataset.variables:
            dataset[new].attrs.setdefault("long_name", name)
    return dataset


def _write_coordinates(dataset: Any, path: str) -> None:
    variables = {}
    for name, coordinate in dataset.coords.items():
        values = coordinate.values
        if values.dtype.kind == "T":  # NumPy's strings of any length, which netCDF4 takes only as objects
            values = values.astype(object)
        variables[name] = (coordinate.dims, values, exported_attributes(coordinate.attrs))
    # As plain variables, or xarray would list the scalars in a global attribute that CF lacks.
    frame = xarray.Dataset(variables, attrs={"Conventions": CONVENTIONS} | exported_attributes(dataset.attrs))
    frame.to_netcdf(path, engine="netcdf4", encoding={name: {"_FillValue": None} for name in variables})


def _write_variable(file: Any, dataset: Any, name: str) -> None:
    array = dataset[name]
    dims = _in_cf_order(array.dims, east_and_north(dataset))
    shape = tuple(array.sizes[dim] for dim in dims)
    stored = file.createVariable(
        name,
        array.dtype.str[1:],  # without the mark of byte order, so in the machine's
        dims,
        compression="zlib",
        complevel=1,
        chunksizes=block_sides(shape, TILE_SIDE**2) if shape else None,
        fill_value=np.nan if array.dtype.kind == "f" else False,
    )
    stored.setncatts(_variable_attributes(array, list(dataset.data_vars), grid_mapping(dataset)))
    for region, values in blocks(array.variable, dims):
        stored[region] = values


def _in_cf_order(dims: tuple[str, ...], horizontal: tuple[str, str] | None) -> list[str]:
    """The dimensions with north and then east at the end, which GDAL needs."""
    if horizontal is None:
        return list(dims)
    east, north = horizontal
    return [dim for dim in dims if dim not in horizontal] + [dim for dim in (north, east) if dim in dims]


def _variable_attributes(array: Any, exported: list[str], mapping: str | None) -> dict[str, Any]:
    """A variable's attributes, with its links to other variables cut down to those that the file has."""
    attributes = exported_attributes(array.attrs)
    if "flag_masks" in attributes:  # CF wants them in the variable's own type
        attributes["flag_masks"] = np.array(attributes["flag_masks"], array.dtype)
    links = {
        "ancillary_variables": [name for name in attributes.get("ancillary_variables", "").split() if name in exported],
        "coordinates": [name for name in array.coords if name not in array.dims],
        "grid_mapping": [mapping] if mapping else [],
    }
    kept = {key: value for key, value in attributes.items() if key not in links}
    return kept | {key: " ".join(names) for key, names in links.items() if names}
