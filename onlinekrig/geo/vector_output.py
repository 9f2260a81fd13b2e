"""Writing features as a GeoPackage, GeoJSON or a shapefile."""

import json
import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.extras import require
from onlinekrig.files import sync
from onlinekrig.geo.names import as_word, cleaned

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile"}
_SHAPEFILE_NAME_BYTES = 10
_LONG_NAMES = ".names.json"  # beside a shapefile, which has no place for them
_STALE = {".shp": (".prj", ".qix", ".sbn", ".sbx", ".qpj", _LONG_NAMES), ".gpkg": (".gpkg-wal", ".gpkg-shm")}
# So that ten letters still tell quantile_0.05 from quantile_0.95.
_ABBREVIATIONS = {"quantile_": "q", "exceedance_": "exc", "predicted_": "p_"}
_QUOTED_CHARACTERS = 200


def is_vector_name(path: Path | None) -> bool:
    """Whether a file's ending asks for one of these formats."""
    return path is not None and path.suffix.lower() in _DRIVERS


def write_features(path: Path, shapes: Array, columns: Mapping[str, Array], crs: str | None) -> None:
    """Write shapely geometries with their columns, which may be masked. The old file stays until the new is whole.

    The parts of a shapefile are moved into place one by one, with the .shp last.
    """
    pyogrio = require("pyogrio", "geo", f"writing {path}")
    shapely = require("shapely", "geo", f"writing {path}")
    ending = path.suffix.lower()
    if ending == ".geojson" and crs is not None and not re.fullmatch(r"(EPSG|OGC):\w+", crs):
        raise InputError(f"{path}: GeoJSON can name a CRS only by an EPSG code, and this has none; write a .gpkg")
    names = _field_names(list(columns), ending)
    changed = {new: name for name, new in names.items() if new != name}
    fields = [_as_field(column, has_times=ending != ".shp") for column in columns.values()]
    taken = {name.casefold() for name in names.values()}
    own_columns = {"FID": _unused("fid", taken), "GEOMETRY_NAME": _unused("geom", taken)}
    target = path.resolve()
    with tempfile.TemporaryDirectory(prefix=".partial", dir=target.parent) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        draft = Path(folder, f"draft{ending}")
        if "!" in folder or folder.startswith("/vsi"):  # these would make GDAL look for an archive
            raise InputError(f"{path}: GDAL cannot write to a folder of this name")
        try:
            pyogrio.raw.write(
                str(draft),
                shapely.to_wkb(shapes),
                [np.ma.getdata(field) for field in fields],
                list(names.values()),
                field_mask=[np.ma.getmaskarray(field) for field in fields],
                layer=as_word(path.stem),
                driver=_DRIVERS[ending],
                geometry_type=_geometry_type(shapes),
                crs=crs,
                encoding="UTF-8",
                layer_options=own_columns if ending == ".gpkg" else None,
                layer_metadata={f"long_name_{new}": changed[new] for new in changed} if ending == ".gpkg" else None,
            )
        except RuntimeError as error:  # the base of pyogrio's errors
            raise InputError(f"{path} could not be written: {str(error)[:_QUOTED_CHARACTERS]}") from None
        if changed and ending == ".shp":
            draft.with_suffix(_LONG_NAMES).write_text(json.dumps(changed, ensure_ascii=False, indent=1), "utf-8")
        _move_into_place(draft, target)
    if changed:
        listed = ", ".join(f"{name} as {new}" for new, name in changed.items())
        warnings.warn(f"{path} cannot hold every name, so it has {listed}", KrigingWarning, stacklevel=2)


def _field_names(names: list[str], ending: str) -> dict[str, str]:
    if ending == ".shp":
        return cleaned(names, _for_shapefile, most_bytes=_SHAPEFILE_NAME_BYTES)
    return cleaned(names, str)  # GDAL does not tell upper case from lower


def _for_shapefile(name: str) -> str:
    if len(name.encode()) > _SHAPEFILE_NAME_BYTES:
        for word, short in _ABBREVIATIONS.items():
            name = name.replace(word, short)
    return name if re.fullmatch(r"\w+", name) else as_word(name.replace("-", "m"))


def _unused(name: str, taken: set[str]) -> str:
    return cleaned([name], str, taken)[name]


def _as_field(column: Array, has_times: bool) -> Array:
    """A column in a type that GDAL has. Objects become text, and so do times of day if the format has none."""
    if column.dtype.kind in "fiub" or column.dtype == "datetime64[D]" or (column.dtype.kind == "M" and has_times):
        return column
    cells = np.ma.array(column).astype(str).tolist() if column.dtype.kind == "M" else column.tolist()
    return np.ma.array(np.array([str(cell) for cell in cells], object), mask=[cell is None for cell in cells])


def _geometry_type(shapes: Array) -> str:
    """The layer's type as GDAL names it."""
    shapely = require("shapely", "geo", "writing features")
    kinds, first = np.unique(shapely.get_type_id(shapes), return_index=True)
    names = {shapes[index].geom_type for index in first[kinds >= 0]} or {"Point"}
    if len(names) > 1:
        return "Unknown"
    return str(names.pop()) + (" Z" if shapely.has_z(shapes).any() else "")


def _move_into_place(draft: Path, target: Path) -> None:
    parts = sorted(draft.parent.iterdir(), key=lambda part: part == draft)
    for part in parts:
        sync(part)
    for ending in _STALE.get(draft.suffix, ()):  # of the old file, and wrong for the new
        target.with_suffix(ending).unlink(missing_ok=True)
    for part in parts:
        part.replace(target if part == draft else target.with_suffix(part.name.removeprefix(draft.stem)))
    sync(target.parent)
