"""What both export formats read from a map's Dataset: its orientation, its attributes, and its values in blocks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.maps.crs import named_east_and_north
from onlinekrig.maps.tiling import Region

TILE_SIDE = 256  # pixels along each side of a tile in an exported file, as is usual for GeoTIFF
_BLOCK_VALUES = 1 << 22  # in memory at a time: 32 MB
# These mean nothing outside the store.
_BOOKKEEPING = ("onlinekrig_format", "onlinekrig_factor", "complete", "layout", "signature", "tiling")


def numeric_dims(dataset: Any, dims: Sequence[str]) -> list[str]:
    """Those of `dims` that have numbers as their coordinates."""
    return [dim for dim in dims if dim in dataset.coords and dataset[dim].dtype.kind in "fiu"]


def east_and_north(dataset: Any) -> tuple[str, str] | None:
    """The two horizontal dimensions, by their CF attributes or else by their names."""
    numeric = numeric_dims(dataset, dataset.dims)
    by_axis = {dataset[dim].attrs.get("axis"): dim for dim in numeric}
    if "X" in by_axis and "Y" in by_axis:
        return by_axis["X"], by_axis["Y"]
    return named_east_and_north(numeric)


def grid_mapping(dataset: Any) -> str | None:
    """The name of the coordinate that holds the CRS, if there is one."""
    return next((name for name in dataset.coords if "crs_wkt" in dataset[name].attrs), None)


def exported_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes that describe the map, in types that NetCDF has: numbers, lists of them, and text."""
    exported = {}
    for key, value in attributes.items():
        if key in _BOOKKEEPING or key.startswith("_"):
            continue
        is_numeric = np.asarray(value).dtype.kind in "fiu" and np.ndim(value) < 2
        exported[key] = value if is_numeric else str(value)
    return exported


def block_sides(shape: tuple[int, ...], values: int) -> list[int]:
    """The sides of a box of at most `values` values, made of whole tiles in the last two dimensions.

    From one tile it grows along the leading dimensions first, and only then takes more tiles.
    """
    dims = list(range(len(shape)))
    leading = dims[:-2]
    tiled = dims[-2:]
    sides = [min(shape[dim], TILE_SIDE) if dim in tiled else 1 for dim in dims]
    for dim in [*reversed(leading), *reversed(tiled)]:
        times_that_fit = max(values // math.prod(sides), 1)
        sides[dim] = min(shape[dim], sides[dim] * times_that_fit)
    return sides


def blocks(variable: Any, dims: Sequence[str]) -> Iterator[tuple[Region, Array]]:
    """Regions that cover a variable, each with its values. Both have their dimensions in the order of `dims`."""
    shape = tuple(variable.sizes[dim] for dim in dims)
    slices_by_dim = [
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, block_sides(shape, _BLOCK_VALUES), strict=True)
    ]
    for region in itertools.product(*slices_by_dim):
        block = variable.isel(dict(zip(dims, region, strict=True))).compute(scheduler="synchronous")
        yield region, block.transpose(*dims).values
