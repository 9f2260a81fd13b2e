"""A band of a GeoTIFF, an ESRI ASCII grid or a NetCDF file, which is read a window at a time.

GDAL gets only a local file, and only the driver that the file's first bytes call for. So it follows no address.
"""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from onlinekrig.aliases import PathLike
from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.extras import require
from onlinekrig.geo.crs import WGS84, crs_text
from onlinekrig.geo.sampling import in_raster_crs, sampled

_SIGNATURES = {
    "GTiff": re.compile(rb"II[*+]\x00|MM\x00[*+]"),
    "netCDF": re.compile(rb"CDF[\x01\x02\x05]|\x89HDF"),
    "AAIGrid": re.compile(rb"(?i)\s*(ncols|nrows|[xy]llc|cellsize)"),
}
_GDAL_SETTINGS = {"GDAL_CACHEMAX": 1 << 26, "AAIGRID_DATATYPE": "Float64"}  # bytes; and no digit is lost
_SURVEY_SIDE = 512  # cells along a side of the sample in which codes are looked for
_USUAL_CODES = (-99999, -32768, -32767, -9999, -999, -9999.9, -999.9, 9999, 32767, 65535, 99999, -(2**31))
_HUGE = 1e19  # no measure is so large, but the fill values of floats are
_FAR = 10  # spans of the other values, beyond which any repeated value looks like a code
_FEWEST_OTHERS = 3  # distinct values, without which there is no span to judge by


@dataclass(frozen=True)
class RasterFile:
    """Where a raster is, and how it lies. It holds no values and no open file, so it can be sent to workers."""

    name: str  # as the user gave it
    file: str
    driver: str
    variable: str | None  # of a NetCDF file
    band: int = 1
    crs: str | None = None
    shape: tuple[int, int] = (0, 0)  # rows and columns
    transform: tuple[float, ...] = ()  # east = a column + b row + c, and north = d column + e row + f
    stamps: tuple[tuple[int, int], ...] = ()  # the size and the time of the file, and of those beside it
    missing: tuple[float, ...] = ()  # codes for no data that the file does not declare
    usual: tuple[float, float] = (-np.inf, np.inf)  # a usual code outside this range is no measure

    def sample(self, east: Floats, north: Floats, crs: str | None = None, discrete: bool = False) -> Floats:
        """The values at points in `crs`, which None takes to be the raster's. NaN off the raster and on no data."""
        a, b, c, d, e, f = self.transform
        west = c + min(a * self.shape[1], 0) + min(b * self.shape[0], 0)
        east, north = in_raster_crs(np.asarray(east, float), np.asarray(north, float), crs, self.crs, west)
        column, row = np.linalg.inv([[a, b], [d, e]]) @ np.array([east - c, north - f])
        with _opened(self) as dataset:
            if os.path.getsize(self.file) != self.stamps[0][0]:
                raise InputError(f"{self.name} has changed while it was in use, or differs on a worker")
            return sampled(partial(self._window, dataset), self.shape, row, column, discrete)

    def _window(self, dataset: Any, rows: slice, columns: slice) -> Floats:
        stored = _stored(self, dataset, window=((rows.start, rows.stop), (columns.start, columns.stop)))
        _refuse_codes(self, stored)
        return np.asarray(stored * dataset.scales[self.band - 1] + dataset.offsets[self.band - 1])


def open_raster(path: PathLike, missing: Sequence[float] = ()) -> RasterFile:
    """A raster whose values are to be used. One of several bands or variables is named after a colon.

    A code for no data that is neither declared nor among `missing` is objected to.
    """
    return _surveyed(replace(raster_layout(path, any_band=False), missing=tuple(missing)))


def raster_layout(path: PathLike, any_band: bool = True) -> RasterFile:
    """A raster of which no value has been read."""
    name = os.fspath(path)
    file, part = file_and_part(name)
    driver = _driver_of(file)
    is_band = part is not None and part.isdecimal()
    raster = RasterFile(name, str(file.absolute()), driver, None if is_band else part, int(part or 1) if is_band else 1)
    if raster.variable is not None and driver != "netCDF":
        raise InputError(f"{name}: a band is named by its number, as in {file}:1")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dataset has no geotransform")  # refused below
        with _opened(raster) as dataset:
            variables = [each.rpartition(":")[2] for each in dataset.subdatasets] if not dataset.count else []
            if not variables:
                return _described(raster, dataset, needs_one_band=not any_band and not is_band)
    if not any_band:
        raise InputError(f"{file} has the variables {', '.join(variables)}; name one, as in {file}:{variables[0]}")
    return raster_layout(f"{file}:{variables[0]}")


def file_and_part(name: str) -> tuple[Path, str | None]:
    """The file that a name such as dem.nc:height gives, and what follows its colon."""
    file, colon, part = name.rpartition(":")
    if colon and not os.path.isfile(name) and os.path.isfile(file):
        return Path(file), part
    return Path(name).expanduser(), None


def _driver_of(file: Path) -> str:
    if not file.is_file():
        raise InputError(f"{file}: there is no such file; a raster must be a local file")
    with file.open("rb") as opened:
        head = opened.read(64)
    for driver, signature in _SIGNATURES.items():
        if signature.match(head):
            return driver
    raise InputError(f"{file} starts with {head[:16]!r}, and is no GeoTIFF, ESRI ASCII grid or NetCDF file")


def _described(raster: RasterFile, dataset: Any, needs_one_band: bool) -> RasterFile:
    bands = sum(meaning.name != "alpha" for meaning in dataset.colorinterp)
    if (needs_one_band and bands > 1) or not 1 <= raster.band <= dataset.count:
        raise InputError(f"{raster.name} has {bands} bands; name one, as in {Path(raster.file).name}:1")
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(f"{raster.name} does not say where its cells lie, or they are not evenly spaced")
    crs = None
    if dataset.crs and (dataset.crs.is_projected or dataset.crs.is_geographic):
        crs = crs_text(dataset.crs.to_wkt())
    elif "degrees_east" in dataset.tags().values():
        crs = WGS84
    stem = Path(raster.file).with_suffix("")
    beside = [f"{raster.file}.aux.xml", f"{raster.file}.msk", f"{stem}.prj", f"{stem}.tfw"]
    stats = [os.stat(each) for each in (raster.file, *beside) if os.path.isfile(each)]
    stamps = tuple((each.st_size, each.st_mtime_ns) for each in stats)
    return replace(raster, crs=crs, shape=dataset.shape, transform=tuple(dataset.transform)[:6], stamps=stamps)


@contextmanager
def _opened(raster: RasterFile) -> Iterator[Any]:
    rasterio = require("rasterio", "geo", "reading a raster")
    if not os.path.isfile(raster.file):
        raise InputError(f"{raster.file} is not there; on a cluster, every worker must see it under that path")
    for mask in (Path(raster.file + ending) for ending in (".msk", ".MSK")):
        if mask.is_file() and _driver_of(mask) != "GTiff":  # GDAL would open it with any driver
            raise InputError(f"{mask} is no TIFF")
    address = raster.file if raster.variable is None else f'NETCDF:"{raster.file}":{raster.variable}'
    try:
        with (
            rasterio.Env(**_GDAL_SETTINGS),
            rasterio.open(address, driver=raster.driver, OVERVIEW_LEVEL="NONE") as dataset,
        ):
            yield dataset
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{raster.name} cannot be read: {error.__cause__ or error}") from None


def _stored(raster: RasterFile, dataset: Any, **part: Any) -> Floats:
    """Values before their scale and offset, with NaN for no data."""
    cells = dataset.read(raster.band, masked=True, **part)
    if cells.dtype.kind not in "fiu":
        raise InputError(f"{raster.name} holds {cells.dtype}, and not real numbers")
    values = cells.astype(float).filled(np.nan)
    return np.where(np.isfinite(values) & ~_is_among(values, raster.missing), values, np.nan)


def _is_among(values: Floats, codes: Sequence[float]) -> Any:
    """A code such as -999.9 is another number in single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes, np.float32).tolist()])


def _are_usual_codes(values: Floats) -> Any:
    return _is_among(values, _USUAL_CODES) | (np.abs(values) > _HUGE)


@lru_cache(maxsize=16)
def _surveyed(raster: RasterFile) -> RasterFile:
    """The raster with the range of its measures, from an even sample of its cells."""
    with _opened(raster) as dataset:
        cells = _stored(raster, dataset, out_shape=tuple(min(side, _SURVEY_SIDE) for side in raster.shape))
    values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    is_measure = ~_are_usual_codes(values)
    measures, counts = values[is_measure], counts[is_measure]
    if len(measures):
        span = measures[-1] - measures[0]
        raster = replace(raster, usual=(float(measures[0] - span), float(measures[-1] + span)))
        _refuse_codes(raster, values)
    for end, others in ((0, measures[1:]), (-1, measures[:-1])) if len(measures) > _FEWEST_OTHERS else ():
        if measures[end] and counts[end] > 1 and np.abs(others - measures[end]).min() > _FAR * np.ptp(others):
            warnings.warn(_objection(raster, measures[end]), KrigingWarning, stacklevel=3)
    return raster


def _refuse_codes(raster: RasterFile, stored: Floats) -> None:
    far = stored[(stored < raster.usual[0]) | (stored > raster.usual[1])]
    codes = far[_are_usual_codes(far)]
    if len(codes):
        raise InputError(_objection(raster, codes[0]))


def _objection(raster: RasterFile, code: float) -> str:
    return (
        f"{raster.name} holds {code:.9g}, far from its other values, which looks like an undeclared code for no data; "
        f"give --missing={code:.9g}, or declare it as the file's nodata"
    )
