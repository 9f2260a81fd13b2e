"""`map --out FILE.tif` and `FILE.nc`: the workers write a store beside the file, which is then exported."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from onlinekrig.cli import console
from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.geo.rasters import file_and_part
from onlinekrig.maps.export import export_map
from onlinekrig.maps.grid import Grid
from onlinekrig.maps.location import Location
from onlinekrig.maps.map_store import MapStore

_LIBRARIES = {".tif": ("rasterio", "geo"), ".tiff": ("rasterio", "geo"), ".nc": ("netCDF4", "netcdf")}


def check_out(out: str, inputs: list[str], overwrite: bool, update: bool) -> None:
    """Refuse, before the fit, a store or a file that cannot be written."""
    path = Path(out).expanduser()
    if path.suffix.lower() not in _LIBRARIES:
        MapStore.existing(Location.of(out), overwrite, update)
        return
    if "://" in out:
        raise InputError(f"{out}: a {path.suffix} file must be local; only a zarr store can have a URL")
    require(*_LIBRARIES[path.suffix.lower()], f"writing {out}")
    console.check_output(path, *(str(file_and_part(each)[0]) for each in inputs))
    if update:
        raise InputError(f"--update needs a zarr store; give --overwrite to write {out} again")
    if path.exists() and not overwrite:
        raise InputError(f"{out} exists; give --overwrite to replace it")


def check_fits(out: str, grid: Grid) -> None:
    """Refuse, before the fit, a grid that is no image if a GeoTIFF is to hold it."""
    if Path(out).suffix.lower() in (".tif", ".tiff") and sum(size > 1 for size in grid.shape) < 2:
        raise InputError(f"{out}: a GeoTIFF needs two or more nodes along both east and north, not {grid}; write .nc")


@contextmanager
def store_for(out: str) -> Iterator[str]:
    """The store to write. For a file it is a passing one, exported if the block ends without an error."""
    path = Path(out).expanduser()
    if path.suffix.lower() not in _LIBRARIES:
        yield out
        return
    with tempfile.TemporaryDirectory(".partial", ".map-", path.absolute().parent) as folder:
        store = str(Path(folder, "map.zarr"))
        yield store
        export_map(store, path)
