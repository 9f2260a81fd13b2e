"""Results as data frames and as xarray Datasets."""

from typing import Any

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError
from onlinekrig.field.columns import library_of
from onlinekrig.field.labelled import Cells


def as_frame(columns: dict[str, Array], like: Any) -> Any:
    """A pandas frame, with the index of `like`; or a polars frame, if `like` is one."""
    count = len(next(iter(columns.values())))
    if like is not None and (library_of(like) not in ("pandas", "polars") or not hasattr(like, "shape")):
        raise InputError(f"like must be a pandas or polars frame, not {type(like).__name__}")
    if like is not None and len(like) != count:
        raise InputError(f"like has {len(like)} rows, but the result has {count}")
    if library_of(like) == "polars":
        import polars

        return polars.DataFrame(columns, nan_to_null=True)
    import pandas as pd

    return pd.DataFrame(columns, index=getattr(like, "index", None))


def as_dataset(arrays: dict[str, Array], responses: tuple[str, ...], cells: Cells | None, version: int) -> Any:
    import xarray

    first = next(iter(arrays.values()))
    sizes, coordinates = cells or Cells({"point": len(first)}, {})
    if first.ndim == 2:
        sizes, coordinates = sizes | {"response": len(responses)}, coordinates | {"response": list(responses)}
    variables = {name: (list(sizes), array.reshape(tuple(sizes.values()))) for name, array in arrays.items()}
    kept = {name: values for name, values in coordinates.items() if name not in arrays}
    mapping = next((name for name in kept if "crs_wkt" in getattr(kept[name], "attrs", ())), None)
    dataset = xarray.Dataset(variables, kept, {"model_version": version})
    for name in arrays if mapping else ():
        dataset[name].attrs["grid_mapping"] = mapping
    return dataset
