"""Peak memory of `onlinekrig map` with a covariate raster and a thin mask, into GeoTIFF, against its nodes."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import shapely

from common import arguments, row

_LEFT, _TOP, _SIDE = 150_000, 460_000, 10_000  # metres in the Dutch grid
_ROWS_AT_ONCE = 256
_COMMAND = "map soil.gpkg --response zinc --covariate dist=river.tif --mask area.gpkg --like river.tif --out zinc.tif"


def _write_inputs(folder: Path, cells: int) -> None:
    """A raster of as many cells as the map has nodes, 150 readings, and a diagonal strip of about 1% of the area."""
    size = _SIDE / cells
    place = {"crs": "EPSG:28992", "transform": rasterio.Affine(size, 0, _LEFT, 0, -size, _TOP)}
    layout = {"dtype": "float32", "tiled": True, "compress": "deflate", "zlevel": 1}
    with (
        rasterio.Env(GDAL_CACHEMAX=1 << 24),
        rasterio.open(folder / "river.tif", "w", "GTiff", cells, cells, 1, **place, **layout) as file,
    ):
        for first in range(0, cells, _ROWS_AT_ONCE):
            rows = np.arange(first, min(first + _ROWS_AT_ONCE, cells))
            file.write(np.tile(rows[:, None] / cells, cells), 1, window=((first, first + len(rows)), (0, cells)))
    rng = np.random.default_rng(0)
    across, down = rng.random((2, 150))
    zinc = 5 - 3 * down + np.sin(9 * across) + rng.normal(0, 0.1, 150)
    points = geopandas.points_from_xy(_LEFT + _SIDE * across, _TOP - _SIDE * down)
    geopandas.GeoDataFrame({"zinc": zinc}, geometry=points, crs=28992).to_file(folder / "soil.gpkg")
    strip = shapely.LineString([(_LEFT, _TOP), (_LEFT + _SIDE, _TOP - _SIDE)]).buffer(35)
    geopandas.GeoSeries([strip], crs=28992).to_file(folder / "area.gpkg")


def memory(sides: tuple[int, ...]) -> None:
    row("nodes", "peak MB", "CPU seconds")
    for cells in sides:
        with tempfile.TemporaryDirectory() as folder:
            _write_inputs(Path(folder), cells)
            command = [sys.executable, "-m", "onlinekrig", *_COMMAND.split()]
            _, status, used = os.wait4(subprocess.Popen(command, cwd=folder).pid, 0)
            if status:
                raise SystemExit("the map failed")
            row(f"{cells**2:,}", used.ru_maxrss / 1024, used.ru_utime + used.ru_stime)


if __name__ == "__main__":
    arguments(__doc__, {"memory": partial(memory, (1000, 3162, 10_000))}, {"small": partial(memory, (500, 2000))})
