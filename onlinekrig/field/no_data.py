"""Arrays that declare which of their values are no data: by a mask, or by the attributes of the CF conventions.

Libraries are recognized by what their objects offer, so that none of them has to be imported.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError

_CODE_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")  # CF's two, and those of raster readers
_PACKING_KEYS = ("scale_factor", "add_offset", "_Unsigned")


def without_no_data(values: Any) -> Any:
    """The values with NaN for all that they declare to be no data, and with an undecoded scale and offset applied.

    An xarray object stays one, and a dask array stays lazy. What declares nothing is returned as it is.
    """
    if np.ma.isMaskedArray(values):
        return _filled(values)
    if _is_netcdf_variable(values):
        return without_no_data(_read_decoded(values))
    if _is_masked_dask_array(values):
        return values.map_blocks(_filled, meta=_filled(values._meta))
    attributes = _coding_attributes(values)
    if not attributes:
        return values
    if not hasattr(values, "dims") or not hasattr(values, "encoding"):
        return _decoded(np.asarray(values), attributes)
    decoded = values.copy(deep=False, data=_decoded(values.data, attributes))
    decoded.attrs = {key: value for key, value in values.attrs.items() if key not in attributes}
    return decoded


def declares_no_data(values: Any) -> bool:
    """Whether a gap in these values is declared, also if xarray has already made it NaN."""
    if np.ma.isMaskedArray(values) or _is_netcdf_variable(values) or _is_masked_dask_array(values):
        return True
    described = [getattr(values, name, None) for name in ("attrs", "encoding")]
    return any(isinstance(each, Mapping) and key in each for each in described for key in _CODE_KEYS)


def _is_netcdf_variable(values: Any) -> bool:
    return hasattr(type(values), "set_auto_maskandscale") and hasattr(values, "dtype")


def _is_masked_dask_array(values: Any) -> bool:
    return hasattr(type(values), "map_blocks") and np.ma.isMaskedArray(getattr(values, "_meta", None))


def _read_decoded(variable: Any) -> Any:
    """A netCDF4 variable as that library decodes it, even if its owner has turned decoding off."""
    masks, scales = variable.mask, variable.scale
    variable.set_auto_maskandscale(True)
    try:
        return variable[...]
    finally:
        variable.set_auto_mask(masks)
        variable.set_auto_scale(scales)


def _filled(values: Any) -> Array:
    """A masked array as a plain one, with the gap that suits its type: NaN, NaT or None."""
    data = np.asarray(np.ma.getdata(values))
    if data.dtype.kind in "fiub":
        return np.where(np.ma.getmaskarray(values), np.nan, data.astype(float))
    if data.dtype.kind in "mM":
        return np.where(np.ma.getmaskarray(values), np.array("NaT", data.dtype), data)
    return np.where(np.ma.getmaskarray(values), np.array(None), data.astype(object))


def _coding_attributes(values: Any) -> dict[str, Any]:
    """Those attributes of an array of numbers that still have to be applied to it."""
    attributes = getattr(values, "attrs", None)
    if not isinstance(attributes, Mapping) or getattr(getattr(values, "dtype", None), "kind", "O") not in "fiu":
        return {}
    return {key: attributes[key] for key in (*_CODE_KEYS, *_PACKING_KEYS) if attributes.get(key) is not None}


def _decoded(stored: Any, attributes: dict[str, Any]) -> Any:
    """The codes are compared with the values as stored, before those are scaled."""
    numbers = stored.astype(float)
    for code in (code for key in _CODE_KEYS for code in _numbers(attributes, key)):
        is_code = numbers == code
        if stored.dtype.kind == "f":
            with np.errstate(over="ignore"):  # a code such as -999.9 is another number in single precision
                is_code = is_code | (numbers == float(np.float32(code)))
        numbers = np.where(is_code, np.nan, numbers)
    if stored.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
        numbers = numbers % 2.0 ** (8 * stored.dtype.itemsize)
    scale, offset = _numbers(attributes, "scale_factor"), _numbers(attributes, "add_offset")
    if len(scale) > 1 or len(offset) > 1:
        raise InputError("the array has several values for scale_factor or add_offset; select one band, or decode it")
    return numbers * (scale[0] if scale else 1.0) + (offset[0] if offset else 0.0)


def _numbers(attributes: dict[str, Any], key: str) -> list[float]:
    """The distinct numbers of an attribute, which files also hold as lists and as text."""
    try:
        return list({float(each) for each in np.ravel(attributes.get(key, ())) if each is not None})
    except ValueError:
        if key in _CODE_KEYS:
            return []  # text such as "none", which no number equals
        raise InputError(f"the array's {key} is {attributes[key]!r}, which is not a number") from None
