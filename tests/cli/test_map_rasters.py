"""`map` with a covariate raster, a mask and a GeoTIFF as the result."""

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from typer.main import get_command

from onlinekrig.cli import app
from onlinekrig.errors import InputError, KrigingWarning

LEFT, TOP = 180_000, 331_000
AREA = shapely.Polygon([(LEFT + 10, TOP - 10), (LEFT + 990, TOP - 10), (LEFT + 10, TOP - 970)])
MAP = "map soil.gpkg --response zinc --covariate dist=river.tif --mask area.geojson --cell 40"


def run(line):
    get_command(app).main(line.split(), standalone_mode=False)


def write_raster(cells, **more):
    place = {"crs": "EPSG:28992", "transform": rasterio.Affine(40, 0, LEFT, 0, -40, TOP)}
    with rasterio.open("river.tif", "w", "GTiff", 25, 25, 1, dtype="float64", **place, **more) as file:
        file.write(cells, 1)


@pytest.fixture
def cells(tmp_path, monkeypatch):
    rng = np.random.default_rng(3)
    monkeypatch.chdir(tmp_path)
    cells = rng.random((25, 25))
    rows, columns = np.divmod(rng.choice(np.arange(50, 625), 30, replace=False), 25)
    zinc = 5 - 3 * cells[rows, columns] + rng.normal(0, 0.01, 30)
    points = geopandas.points_from_xy([*(LEFT + 20 + 40 * columns), LEFT - 50], [*(TOP - 20 - 40 * rows), TOP])
    geopandas.GeoDataFrame({"zinc": [*zinc, 4.0]}, geometry=points, crs=28992).to_file("soil.gpkg")
    geopandas.GeoSeries([AREA], crs=28992).to_crs(4326).to_file("area.geojson")
    cells[0, 0] = -9999
    write_raster(cells, nodata=-9999)
    return cells


def test_the_map_follows_the_covariate_inside_the_mask(cells):
    with pytest.warns(KrigingWarning, match="skipped 1 row off river.tif"):
        run(f"{MAP} --out zinc.tif")
    with rasterio.open("zinc.tif") as made, rasterio.open("river.tif") as given:
        assert (made.transform, made.crs) == (given.transform, given.crs)
        mean = made.read(1)
    centres = 20 + 40 * np.arange(25)
    wanted = shapely.intersects_xy(AREA, LEFT + centres, TOP - centres[:, None]) & (cells != -9999)
    assert (np.isfinite(mean) == wanted).all()
    assert mean[wanted] == pytest.approx(5 - 3 * cells[wanted], abs=0.05)
    with pytest.raises(InputError, match="--overwrite"):
        run(f"{MAP} --out zinc.tif")


def test_an_input_and_an_undeclared_code_are_refused(cells):
    with pytest.raises(InputError, match="is an input"):
        run(f"{MAP} --out river.tif --overwrite")
    write_raster(cells)
    with pytest.raises(InputError, match="--missing=-9999"):
        run(f"{MAP} --out zinc.tif")
