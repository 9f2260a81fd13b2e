"""The GDAL in rasterio's wheel may be too old for these stores. That in pyogrio's is not, but has no compressors."""

import ctypes
from pathlib import Path

import pyogrio
import pytest
import zarr

import onlinekrig as ok


@pytest.mark.parametrize("crs", ["EPSG:28992", None])
def test_gdal_places_a_store_with_or_without_a_crs(crs, tmp_path, monkeypatch):
    libraries = list(Path(pyogrio.__file__).parents[1].glob("pyogrio.libs/libgdal*"))
    if pyogrio.__gdal_version__ < (3, 12) or not libraries:
        pytest.skip("it needs GDAL 3.12 from pyogrio's wheel for Linux")
    create = zarr.Group.create_array
    monkeypatch.setattr(zarr.Group, "create_array", lambda *given, **k: create(*given, **k | {"compressors": None}))
    model = ok.Model(["east_m", "north_m", "depth"], covariance=ok.Exponential(1, 500), noise=0.01)
    model.observe([[100, 2000, 0]], [1.0])
    grid = ok.Grid({"north_m": (2000, 2300, 4), "east_m": (100, 140, 5), "depth": 0}, crs=crs)
    mapped = ok.predict_grid(model, grid, tmp_path / "map.zarr")
    assert (mapped["east_m"].attrs["axis"], mapped["north_m"].attrs["axis"]) == ("X", "Y")

    gdal, corner_and_steps = ctypes.CDLL(str(libraries[0])), (ctypes.c_double * 6)()
    gdal.GDALAllRegister()
    gdal.GDALOpen.restype = ctypes.c_void_p
    raster = ctypes.c_void_p(gdal.GDALOpen(f'ZARR:"{tmp_path}/map.zarr":/mean'.encode(), 0))
    gdal.CPLGetLastErrorMsg.restype = ctypes.c_char_p
    assert raster.value and gdal.GDALGetGeoTransform(raster, corner_and_steps) == 0, gdal.CPLGetLastErrorMsg()
    gdal.GDALClose(raster)
    assert list(corner_and_steps) == [95, 10, 0, 1950, 0, 100]


@pytest.mark.parametrize(("east", "north"), [("rechts", "northing"), ("x", "hoch"), ("lng", "lat")])
def test_one_telling_name_is_enough_and_no_listed_name_has_a_blank(east, north, tmp_path):
    model = ok.Model([north, east, "std dev"], covariance=ok.Exponential(1, 5), noise=0.01)
    model.observe([[1, 2, 0]], [1.0])
    grid = ok.Grid({north: (0, 3, 4), east: (0, 4, 5), "std dev": 0}, crs="EPSG:4326")
    mapped = ok.predict_grid(model, grid, tmp_path / "map.zarr")
    assert (mapped[east].attrs["axis"], mapped[north].attrs["axis"]) == ("X", "Y")
    assert mapped["mean"].encoding["coordinates"] == "crs" and "std" in mapped.data_vars
