"""`map` with a covariate raster, a mask and a GeoTIFF as the result."""

import os
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import shapely
import xarray as xr
from distributed import Client
from pyproj import Transformer
from typer.main import get_command

import onlinekrig as ok
from onlinekrig.cli import app
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.geo.rasters import open_raster

LEFT, TOP = 180_000, 331_000
AREA = shapely.Polygon([(LEFT + 10, TOP - 10), (LEFT + 990, TOP - 10), (LEFT + 10, TOP - 970)])
SPEC = 'noise = 1e-4\n[covariance]\nfamily = "exponential"\nvariance = 1e-4\nscale = 200\n'
CENTRES = {"y": (TOP - 20, TOP - 980, 25), "x": (LEFT + 20, LEFT + 980, 25)}
GIVEN = "soil.gpkg --response zinc --spec spec.toml --covariate dist=river.tif"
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
    Path("spec.toml").write_text(SPEC)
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


@pytest.mark.filterwarnings("ignore::onlinekrig.KrigingWarning")
def test_a_cell_in_metres_on_points_in_degrees_asks_for_a_projection(cells):
    geopandas.read_file("soil.gpkg").to_crs(4326).to_file("soil.geojson")
    command = f"{MAP.replace('soil.gpkg', 'soil.geojson')} --spec spec.toml --out zinc.tif"
    with pytest.raises(InputError, match=r"--cell 40 is in degrees.*--crs"):
        run(command)
    run(f"{command} --crs EPSG:28992")
    with rasterio.open("zinc.tif") as made:
        assert (made.res, made.shape, made.crs.to_epsg()) == ((40, 40), (25, 25), 28992)


def truth(cells):
    return pytest.approx(np.where(cells == -9999, np.nan, 5 - 3 * cells), abs=0.05, nan_ok=True)


def linear_model():
    """It predicts 5 - 3 h everywhere."""
    covariance = ok.Exponential(1, 200, on=["x", "y"])
    model = ok.Model(["x", "y", "h"], "z", covariance=covariance, noise=0.01, drift=["1", "h"])
    points = np.random.default_rng(0).random((9, 3))
    model.observe(points * [1000, -1000, 1] + [LEFT, TOP, 0], 5 - 3 * points[:, 2])
    return model


def test_a_saved_model_maps_like_a_raster_and_predicts_at_points(cells):
    write_raster(cells)
    run(f"fit {GIVEN} --missing=-9999 --out zinc.krig")
    run("map zinc.krig --covariate dist=river.tif --missing=-9999 --like river.tif --out zinc.nc")
    assert xr.load_dataset("zinc.nc")["mean"].values == truth(cells)
    assert not list(Path().glob(".*"))
    Path("at.csv").write_text(f"x,y\n{LEFT + 100},{TOP - 60}\n")
    run("predict zinc.krig --covariate dist=river.tif --missing=-9999 --at at.csv --out p.csv --plot p.png")
    assert pd.read_csv("p.csv")["mean"].values == truth(cells[1, 2:3])


def test_a_table_takes_the_crs_of_the_raster_whose_values_replace_its_column(cells):
    soil = geopandas.read_file("soil.gpkg")
    soil.get_coordinates().assign(zinc=soil.zinc, dist=7).to_csv("soil.csv", index=False)
    with pytest.warns(KrigingWarning, match="its column dist is not used"):
        run(f"map {GIVEN.replace('gpkg', 'csv')} --factors x,y --grid x={LEFT + 100} --out v.zarr")
    assert xr.open_zarr("v.zarr")["mean"].dims == ("y",)


@pytest.mark.parametrize(("driver", "name"), [("AAIGrid", "r.asc"), ("netCDF", "r.nc"), ("GTiff", "r.tif")])
def test_each_format_is_sampled_with_its_no_data_scale_and_offset(cells, driver, name):
    with rasterio.open("river.tif", "r+") as file:
        file.scales, file.offsets = [2.0], [1.0]
    rasterio.shutil.copy("river.tif", name, driver=driver)
    found = open_raster(name).sample(LEFT + np.array([20, 100, 120, 1000, 1001]), TOP - np.array([20, 60, 60, 60, 60]))
    wanted = np.array([np.nan, cells[1, 2], cells[1, 2:4].mean(), cells[1, 24], np.nan])
    assert found == pytest.approx(2 * wanted + 1, nan_ok=True)


def test_only_rasters_of_the_named_formats_are_opened(cells):
    rasterio.shutil.copy("river.tif", "other.tif", driver="VRT")
    with pytest.raises(InputError, match="is no GeoTIFF"):
        open_raster("other.tif")


@pytest.mark.parametrize("form", ["masked", "no data"])
def test_declared_gaps_of_an_array_are_empty(cells, form):
    with rioxarray.open_rasterio("river.tif") as opened:
        h = np.ma.masked_equal(cells, -9999) if form == "masked" else opened.squeeze()
        maps = ok.predict_grid(linear_model(), ok.Grid(CENTRES, covariates={"h": h}), "m.zarr")
    assert maps["mean"].values == truth(cells)
    assert maps["status"].values[0, 0] == ok.Status.EMPTY


def test_an_array_reaches_to_the_edges_of_its_cells(cells):
    with rioxarray.open_rasterio("river.tif") as opened:
        grid = ok.Grid({"y": [TOP - 999], "x": [LEFT + 1, LEFT + 999], "h": opened.squeeze()})
        assert ok.predict_grid(linear_model(), grid, "m.zarr")["mean"].values[0] == truth(cells[-1, [0, -1]])


@pytest.mark.parametrize("as_file", [True, False])
def test_a_covariate_in_another_crs_is_reprojected(cells, as_file):
    lon, lat = np.linspace(5.6, 5.9, 31), np.linspace(51.1, 50.8, 31)
    h = xr.DataArray(lon + 2 * lat[:, None] - 107, {"y": lat, "x": lon}, ["y", "x"]).rio.write_crs(4326)
    h.rio.to_raster("h.tif")
    with pytest.warns(KrigingWarning, match="from EPSG:4326 to EPSG:28992"):
        grid = ok.Grid(CENTRES, covariates={"h": "h.tif" if as_file else h}, crs=28992)
        maps = ok.predict_grid(linear_model(), grid, "m.zarr")
    lon, lat = Transformer.from_crs(28992, 4326, always_xy=True).transform(*np.meshgrid(maps["x"], maps["y"]))
    assert maps["mean"].values == pytest.approx(5 - 3 * (lon + 2 * lat - 107), abs=1e-6)


@pytest.mark.long
def test_worker_processes_read_the_raster_and_an_update_notices_changes(cells):
    def update(area):
        grid = ok.Grid(CENTRES, covariates={"h": "river.tif"}, within=area)
        due.clear()
        how = {"update": True, "chunks": (5, 5), "progress": lambda *counts: due.append(counts)}
        return ok.predict_grid(model, grid, "m.zarr", client, **how).load()

    model, due, everywhere = linear_model(), [], AREA.envelope.buffer(50)
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": os.getcwd()}
    with Client(n_workers=1, threads_per_worker=2, processes=True, **local) as client:
        masked = update(AREA)
        assert (masked["status"].values[-5:, -5:] == ok.Status.MASKED).all()
        assert masked["mean"].values[:10, :10] == truth(cells[:10, :10])
        update(AREA)
        assert not due
        assert update(everywhere)["mean"].values == truth(cells)
        write_raster(cells[::-1], nodata=-9999)
        assert update(everywhere)["mean"].values == truth(cells[::-1])
