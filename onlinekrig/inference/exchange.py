"""Results as columns, as data frames, as xarray Datasets and as text.

pandas, polars and xarray load slowly, so each is imported only when a result is asked for in its form.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from onlinekrig.aliases import Frame
from onlinekrig.arrays import Array
from onlinekrig.errors import InputError
from onlinekrig.field.columns import geometry_of, library_of
from onlinekrig.field.labelled import Cells

if TYPE_CHECKING:
    import xarray

DataFrame: TypeAlias = Any
"""A pandas DataFrame, or a polars one where the caller gave one to imitate."""


def as_frame(columns: dict[str, Array], like: Frame | None) -> DataFrame:
    """A pandas frame, with the index and any geometry of `like`; or a polars frame, if `like` is one."""
    if like is not None:
        _check_like(like, rows=len(next(iter(columns.values()))))
    if library_of(like) == "polars":
        import polars

        return polars.DataFrame(columns, nan_to_null=True)
    import pandas as pd

    frame = pd.DataFrame(columns, index=getattr(like, "index", None))
    shapes = geometry_of(like)
    if shapes is None:
        return frame
    name = shapes.name or "geometry"
    frame[name] = shapes.array.copy()
    return frame.set_geometry(name)  # geopandas adds this method to every frame


def _check_like(like: DataFrame, rows: int) -> None:
    if library_of(like) not in ("pandas", "polars") or not hasattr(like, "shape"):
        raise InputError(f"like must be a pandas or polars frame, not {type(like).__name__}")
    if len(like) != rows:
        raise InputError(f"like has {len(like)} rows, but the result has {rows}")


def as_dataset(
    arrays: dict[str, Array], responses: tuple[str, ...], cells: Cells | None, version: int
) -> "xarray.Dataset":
    """Arrays of shape (n,) or (n, responses) as a Dataset over `cells`, or else along `point`."""
    import xarray

    first = next(iter(arrays.values()))
    if cells is None:
        cells = Cells(sizes={"point": len(first)}, coordinates={})
    sizes = dict(cells.sizes)
    # A coordinate with the name of a result would clash with it.
    coordinates = {name: values for name, values in cells.coordinates.items() if name not in arrays}
    if first.ndim == 2:
        sizes["response"] = len(responses)
        coordinates["response"] = list(responses)
    variables = {name: (list(sizes), array.reshape(tuple(sizes.values()))) for name, array in arrays.items()}
    dataset = xarray.Dataset(variables, coords=coordinates, attrs={"model_version": version})

    # By the CF conventions, each variable names the coordinate that holds its reference system.
    with_crs = [name for name, values in coordinates.items() if "crs_wkt" in getattr(values, "attrs", ())]
    if with_crs:
        for name in arrays:
            dataset[name].attrs["grid_mapping"] = with_crs[0]
    return dataset


def named_arrays(responses: tuple[str, ...], **arrays: Array) -> dict[str, Array]:
    """Flat columns named by quantity, such as `mean`; with several responses, such as `mean_zinc`."""
    if len(responses) == 1 or all(array.ndim == 1 for array in arrays.values()):
        return {name: array.reshape(len(array)) for name, array in arrays.items()}
    columns = {}
    for position, response in enumerate(responses):
        for name, array in arrays.items():
            columns[f"{name}_{response}"] = array[:, position]
    return columns


def brief_repr(result: object, **arrays: Array) -> str:
    """A repr that shows only the ends of long arrays."""
    listed = (
        f"{name}={np.array2string(array, precision=4, threshold=6, separator=', ')}" for name, array in arrays.items()
    )
    return f"{type(result).__name__}({', '.join(listed)})"
