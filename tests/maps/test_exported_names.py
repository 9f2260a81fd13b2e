"""Names that a format cannot hold, and maps that GDAL must place."""

import numpy as np
import pytest
import xarray as xr

import onlinekrig as ok

pytest.importorskip("netCDF4")
rasterio = pytest.importorskip("rasterio")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mapped(axes, crs=None, **options):
    points = np.random.default_rng(0).random((20, len(axes)))
    model = ok.Model(list(axes), "z", covariance=ok.Exponential(variance=1, scale=1), noise=0.01)
    model.observe(points, points[:, 0])
    return ok.predict_grid(model, ok.Grid(axes, crs=crs), "map.zarr", **options)


def test_names_are_cleaned_and_kept_as_long_names():
    axes = {"%clay": (0, 1, 5), "mg/kg": (0, 1, 4), "sample depth": 0.5, "con": 0.2}
    mapped(axes)
    maps = mapped(axes, update=True)
    assert maps["mean"].dims == ("%clay", "mg/kg") and set(maps.coords) == set(axes)
    assert {"mg_kg", "con_"} <= set(xr.open_zarr("map.zarr").coords)
    for source in ("map.zarr", maps):
        ok.export_map(source, "map.nc")
        exported = xr.load_dataset("map.nc")
        assert {each.attrs["long_name"] for each in exported["mean"].coords.values()} == set(axes)
        np.testing.assert_array_equal(exported["mean"].transpose("percent_clay", "mg_kg"), maps["mean"])
    ok.export_map("map.zarr", "map.tif")
    with rasterio.open("map.tif") as raster:
        assert (raster.shape, raster.tags()["sample depth"]) == ((4, 5), "0.5")


def test_gdal_places_netcdf_without_a_crs():
    mapped({"x": (0, 9, 10), "y": (0, 12, 7)})
    ok.export_map("map.zarr", "map.nc")
    with rasterio.open("NETCDF:map.nc:mean") as raster:
        assert tuple(raster.bounds) == (-0.5, -1, 9.5, 13)


def test_latitude_may_come_first_but_not_in_metres():
    with pytest.raises(ok.InputError, match="not degrees"):
        mapped({"y": (150_000, 150_500, 3), "x": (150_000, 150_500, 3)}, crs=4326)
    mapped({"SITE_LATITUDE": (50, 51, 3), "SITE_LONGITUDE": (8, 9, 3)}, crs=4326)
    ok.export_map("map.zarr", "map.tif")
    with rasterio.open("map.tif") as raster:
        assert tuple(raster.bounds) == (7.75, 49.75, 9.25, 51.25)
