"""Opening a GIS file of features. GDAL gets only the local file that was named, and only in a few formats.

Left to itself, GDAL follows addresses, and reads formats that point to other files. So the format is told here
from the file's first bytes.
"""

import os
import re
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from onlinekrig.aliases import PathLike
from onlinekrig.arrays import Array
from onlinekrig.errors import InputError
from onlinekrig.extras import require

_HEAD = 1024  # bytes, which are what GDAL tells a format by
_SHAPEFILE = b"\x00\x00\x27\x0a\x00\x00\x00\x00"
_SIGNATURES = {".gpkg": b"SQLite format 3\x00", ".shp": _SHAPEFILE, ".fgb": b"fgb\x03fgb"}
_LINKED_CRS = re.compile(rb'"crs"\s*:\s*\{(?:[^{}]|\{[^{}]*\})*?"type"\s*:\s*"(?:link|url)', re.IGNORECASE)


class Layer(NamedTuple):
    """Features, with east first in their coordinates."""

    shapes: Array  # of shapely geometries, or None for a feature without one
    columns: dict[str, Array]
    crs: str | None


def read_layer(path: PathLike) -> Layer:
    """The features of a GeoJSON, GeoPackage, FlatGeobuf or shapefile, which may be zipped.

    One of several layers is named after a colon, as in farm.gpkg:fields.
    """
    pyogrio = require("pyogrio", "geo", "reading a GIS file")
    shapely = require("shapely", "geo", "reading a GIS file")
    file, layer = file_and_layer(path)
    try:
        address = _address_of(file)
        meta, _, geometry, values = pyogrio.raw.read(address, layer=_chosen(pyogrio, address, file, layer))
        shapes = shapely.from_wkb(geometry, on_invalid="raise")
    except (OSError, RuntimeError, zipfile.BadZipFile, shapely.errors.ShapelyError) as error:
        raise InputError(f"{file} cannot be read: {error}") from None
    return Layer(shapes, dict(zip(map(str, meta["fields"]), values, strict=True)), meta["crs"])


def file_and_layer(path: PathLike) -> tuple[Path, str | None]:
    """The file that a path names, and the layer after its colon if it has one."""
    file, colon, layer = os.fspath(path).rpartition(":")
    if colon and not os.path.isfile(path) and os.path.isfile(file):
        return Path(file), layer
    return Path(path), None


def _chosen(pyogrio: Any, address: str, file: Path, layer: str | None) -> str:
    names = [str(name) for name, geometry in pyogrio.list_layers(address) if geometry is not None]
    if not names:
        raise InputError(f"{file} has no features with a geometry")
    if layer is None and len(names) == 1:
        return names[0]
    if layer is None or layer not in names:
        raise InputError(f"{file} has the layers {', '.join(names)}; name one, as in {file}:{names[0]}")
    return layer


def _address_of(file: Path) -> str:
    """What to give GDAL so that only the driver of the file's format takes it."""
    if not file.is_file():
        raise InputError(f"{file}: there is no such file")
    whole, suffix = str(file.absolute()), file.suffix.lower()
    if "!" in whole:  # pyogrio takes what follows for a member of an archive
        raise InputError(f"{whole}: GDAL cannot open a path with a '!' in it; rename it")
    with file.open("rb") as opened:
        head = opened.read(_HEAD)
    if suffix in _SIGNATURES and head.startswith(_SIGNATURES[suffix]):
        return whole
    if suffix == ".zip":
        return f"/vsizip/{whole}/{_zipped_shapefile(file)}"
    if head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
        if _LINKED_CRS.search(file.read_bytes()):
            raise InputError(f"{file} gives its CRS as a link, which is not followed; name it, as in EPSG:28992")
        return f"GeoJSON:{whole}"
    raise InputError(f"{file} starts with {head[:16]!r}, and is no GeoJSON, GeoPackage, FlatGeobuf or shapefile")


def _zipped_shapefile(file: Path) -> str:
    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name]
        if len(members) != 1:
            raise InputError(f"{file} holds {len(members)} shapefiles; unpack it, and name one")
        with archive.open(members[0]) as opened:
            if "!" in members[0] or opened.read(len(_SHAPEFILE)) != _SHAPEFILE:
                raise InputError(f"{members[0]} in {file} is no shapefile")
    return members[0]
