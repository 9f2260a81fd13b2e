"""A layer of a GeoJSON file, a GeoPackage or a shapefile, which may be zipped.

GDAL never sees the user's path. It opens a copy, under a name of ours, of a local file whose first bytes
show one of these formats. So no URL, virtual path or VRT reaches it.
"""

import json
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from onlinekrig.aliases import PathLike
from onlinekrig.arrays import Array
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.extras import require
from onlinekrig.geo.crs import WGS84, could_be_degrees, crs_text

_HEAD_BYTES = 1 << 16
_SHAPEFILE, _SQLITE, _ZIP = b"\x00\x00\x27\x0a", b"SQLite format 3\x00", b"PK\x03\x04"
_GEOJSON = re.compile(
    rb'(?s)(\xef\xbb\xbf)?\s*\{(?=.*"type"\s*:\s*"FeatureCollection"|.*?"features"\s*:\s*\[.{0,4000}"coordinates")'
)
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
_MOST_UNZIPPED_BYTES = 1 << 31  # a shapefile's own limit
_UNDEFINED_CRS = re.compile(r'ENGCRS|LOCAL_CS|\w+\["Undefined')  # how a GeoPackage says that it has none
_PLAIN_TIME = re.compile(r"NaT|\d{4}-\d\d-\d\d(T[\d:.]+)?")
_QUOTED_CHARACTERS = 200


class UnknownLayer(InputError):
    """The file has no layer of that name."""


@dataclass(frozen=True)
class Layer:
    """The features of one layer."""

    shapes: Array  # of shapely, with None for a feature that has none
    fields: dict[str, Array]  # masked where a value is null; times are text
    crs: str | None
    notes: list[str]  # for the user
    time_types: dict[str, str]  # NumPy's type for each field of dates or times

    def typed_fields(self) -> dict[str, Array]:
        """The fields with dates and times as such, to be written again. Times that name a zone stay text."""
        typed = dict(self.fields)
        for name, dtype in self.time_types.items():
            texts = [str(time or "NaT") for time in typed[name].tolist()]
            if all(map(_PLAIN_TIME.fullmatch, texts)):
                typed[name] = np.ma.array(np.array(texts, dtype), mask=np.ma.getmaskarray(typed[name]))
        return typed


def vector_format(source: PathLike) -> str | None:
    """One of "geojson", "gpkg", "shp" and "zip" if this is a local file of that kind, and else None."""
    try:
        if not Path(source).is_file():  # a pipe could not be read again
            return None
        with Path(source).open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(_ZIP):
            with zipfile.ZipFile(source) as archive:
                return "zip" if _zipped_layers(archive) else None
    except (OSError, ValueError, zipfile.BadZipFile):
        return None
    if head.startswith(_SHAPEFILE):
        return "shp"
    if head.startswith(_SQLITE):
        return "gpkg"
    return "geojson" if _GEOJSON.match(head) else None


def read_layer(source: PathLike, name: str | None, kind: str, encoding: str | None = None) -> Layer:
    """The layer that is named, or else the first that holds the `kind` of geometry, such as "Point"."""
    pyogrio = require("pyogrio", "geo", f"reading {source}")
    shapely = require("shapely", "geo", f"reading {source}")
    notes: list[str] = []
    with tempfile.TemporaryDirectory() as folder, _refusing_damage(source):
        copies, stated = _copies(Path(source), Path(folder))
        layers = {}
        for title, path in copies.items():
            for own_title, geometry in pyogrio.list_layers(path):
                if geometry is not None:
                    layers[own_title if path.endswith(".gpkg") else title] = (path, own_title, geometry)
        path, own_title, _ = layers[_chosen(layers, name, kind, source, notes)]
        is_geojson = path.startswith("GeoJSON:")
        options = {"DATE_AS_STRING": "YES"} if is_geojson else {"encoding": encoding if path.endswith(".shp") else None}
        about, _, geometries, columns = pyogrio.raw.read(path, layer=own_title, datetime_as_string=True, **options)
        shapes = shapely.from_wkb(geometries)
    crs = stated if is_geojson else about["crs"]
    if is_geojson and crs is None and could_be_degrees(*shapely.get_coordinates(shapes).T):
        crs = WGS84  # as the standard says; but some programs write projected numbers all the same
    fields = {
        str(field): _with_nulls(column, dtype)
        for field, column, dtype in zip(about["fields"], columns, about["dtypes"], strict=True)
    }
    times = {name: str(dtype) for name, dtype in zip(fields, about["dtypes"], strict=True) if "datetime" in str(dtype)}
    return Layer(shapes, fields, None if crs is None or _UNDEFINED_CRS.match(crs) else crs_text(crs), notes, times)


def _chosen(layers: dict[str, Any], name: str | None, kind: str, source: PathLike, notes: list[str]) -> str:
    if name is not None:
        for title in sorted(layers, key=lambda title: title != name):
            if title.casefold() == name.casefold():
                return title
        raise UnknownLayer(f"{source}: {unknown_name('layer', name, layers)}")
    if not layers:
        raise InputError(f"{source} has no layer with geometry")
    suitable = [title for title, (_, _, geometry) in layers.items() if kind in geometry]
    suitable = suitable or [title for title, (_, _, geometry) in layers.items() if geometry == "Unknown"]
    if len(suitable) > 1:
        notes.append(f"{source}: read the layer {suitable[0]!r}, and not {', '.join(map(repr, suitable[1:]))}")
    return (suitable or list(layers))[0]


def _with_nulls(column: Array, dtype: str) -> Array:
    """A field in its own type. pyogrio gives whole numbers and truth values as floats if any is null."""
    if column.dtype.kind == "O":
        cells = [json.dumps(cell.tolist()) if isinstance(cell, np.ndarray) else cell for cell in column]
        return np.ma.array(np.array(cells, object), mask=[cell is None for cell in cells])
    if column.dtype.kind == "f" and str(dtype).startswith(("int", "bool")):
        return np.ma.array(np.nan_to_num(column).astype(dtype), mask=np.isnan(column))
    return np.ma.array(column, mask=column != column)


def _copies(source: Path, folder: Path) -> tuple[dict[str, str], str | None]:
    """What GDAL may open, by title, and the CRS that a GeoJSON file states."""
    kind = vector_format(source)
    if kind == "geojson":
        stated = _copy_geojson(source, folder / "0.geojson")
        return {source.stem: f"GeoJSON:{folder / '0.geojson'}"}, stated
    if kind == "zip":
        with zipfile.ZipFile(source) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNZIPPED_BYTES:
                raise InputError(f"{source} holds more than {_MOST_UNZIPPED_BYTES:,} bytes; unzip it")
            copies = {}
            for number, member in enumerate(_zipped_layers(archive)):
                stem = PurePosixPath(member).stem
                title = member if stem in copies else stem
                copies[title] = _copy(member, archive.namelist(), archive.open, folder / str(number))
            return copies, None
    if kind is None:
        raise InputError(f"{source} is no local GeoJSON file, GeoPackage or shapefile")
    beside = [str(path) for path in source.parent.iterdir()]
    return {source.stem: _copy(str(source), beside, lambda name: open(name, "rb"), folder / "0")}, None


def _zipped_layers(archive: zipfile.ZipFile) -> list[str]:
    names = [name for name in archive.namelist() if not PurePosixPath(name).name.startswith(".")]  # macOS adds such
    return [name for name in names if name.lower().endswith((".shp", ".gpkg"))]


def _copy(main: str, beside: list[str], opened: Callable[[str], IO[bytes]], stem: Path) -> str:
    """Copy a shapefile or a GeoPackage with the files that belong to it, and return the copy's path."""
    with opened(main) as file:
        head = file.read(len(_SQLITE))
    if head.startswith(_SHAPEFILE):
        by_lower_name = {name.lower(): name for name in beside}
        base = main.rpartition(".")[0].lower()
        parts = {".shp": main} | {end: by_lower_name[base + end] for end in _SIDECARS if base + end in by_lower_name}
        if lacking := [end for end in (".shx", ".dbf") if end not in parts]:
            raise InputError(f"the shapefile {main} lacks its {' and '.join(lacking)} file")
    elif head == _SQLITE:  # a GIS that has it open keeps the latest edits in a second file
        parts = {".gpkg": main} | ({".gpkg-wal": f"{main}-wal"} if f"{main}-wal" in beside else {})
    else:
        raise InputError(f"{main} is neither a shapefile nor a GeoPackage")
    for ending, name in parts.items():
        with opened(name) as file, stem.with_suffix(ending).open("wb") as copy:
            shutil.copyfileobj(file, copy)
    return str(stem.with_suffix(next(iter(parts))))


def _copy_geojson(source: Path, copy: Path) -> str | None:
    """Copy it without any `crs` member, as GDAL would fetch one that is a link. Return the name of the file's."""

    def without_crs(members: dict[str, Any]) -> dict[str, Any]:
        for key in [key for key, value in members.items() if key.lower() == "crs" and isinstance(value, dict)]:
            stated.append(members.pop(key))
        return members

    stated: list[dict[str, Any]] = []
    copy.write_text(json.dumps(json.loads(source.read_bytes(), object_hook=without_crs)))
    described = [crs.get("properties", {}) for crs in stated]
    names = {each.get("name") or (f"EPSG:{each['code']}" if "code" in each else None) for each in described}
    if None in names or len(names) > 1:
        raise InputError(f"{source} gives its CRS as a link, or gives several; name one, such as EPSG:28992")
    return str(names.pop()) if names else None


@contextmanager
def _refusing_damage(source: PathLike) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Measured|Several features with id")  # neither is used
            yield
    except InputError:
        raise
    except Exception as error:  # for a damaged file these libraries raise nearly anything
        raise InputError(f"{source} cannot be read as GIS data: {str(error)[:_QUOTED_CHARACTERS]}") from None
