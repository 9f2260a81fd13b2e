"""Masks, reference systems, and exports read back by libraries other than those that wrote them."""

import sys
import tracemalloc

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from typer.testing import CliRunner

import onlinekrig as ok
from onlinekrig.cli import app
from onlinekrig.maps import datasets

AXES = {"x": (1000, 1600, 7), "y": (5000, 5200, 5)}


def fitted(factors=("x", "y"), low=(1000, 5000), span=(600, 200), **more):
    model = ok.Model(factors, "z", covariance=ok.Exponential(variance=1, scale=200), noise=0.01, **more)
    rng = np.random.default_rng(0)
    model.observe(low + span * rng.random((30, len(factors))), rng.normal(size=30))
    return model


def read_geotiff(path):
    """Bands, the centres of the pixels, and the GeoTIFF keys, without GDAL."""
    with tifffile.TiffFile(path) as file:
        bands, keys = file.asarray(), file.geotiff_metadata
    (width, height, _), (*_, left, top, _) = keys["ModelPixelScale"], keys["ModelTiepoint"]
    rows, columns = (np.arange(size) + 0.5 for size in bands.shape[-2:])
    return bands, left + width * columns, top - height * rows, keys


def test_masked_nodes_are_flagged_and_follow_updates(tmp_path, neighbors):
    model, store = fitted(neighbors=neighbors), tmp_path / "map.zarr"
    mask = np.add.outer(np.arange(7), np.arange(5)) < 5  # it covers one chunk whole

    def check(mask, given):
        masked = ok.predict_grid(model, ok.Grid(AXES, mask=given), store, update=True, chunks=(4, 2)).load()
        whole = model.predict(masked).to_xarray()
        np.testing.assert_array_equal(masked["status"], np.where(mask, ok.Status.MASKED, 0))
        for name in ("mean", "std"):
            np.testing.assert_allclose(masked[name], whole[name].where(~mask), atol=1e-9)

    check(mask, mask)
    model.observe([[1500, 5150]], [4.0])
    check(mask, mask)
    labelled = xr.DataArray(~mask, {"x": np.linspace(1000, 1600, 7), "y": np.linspace(5000, 5200, 5)}, ["x", "y"])
    check(~mask, labelled.T[::-1])
    check(np.repeat(np.arange(7) > 3, 5).reshape(7, 5), xr.DataArray([False, True], {"x": [1000, 1700]}, "x"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": np.zeros((5, 7), bool)}, "the mask has shape"),
        ({"mask": "sea"}, "true and false"),
        ({"mask": xr.DataArray([True, False], {"x": [1000, 1200]}, "x")}, "does not cover"),
        ({"crs": "EPSG:1"}, "not a known CRS"),
        ({"crs": "EPSG:4978"}, "neither projected nor geographic"),
    ],
)
def test_a_bad_mask_or_crs_is_refused_before_writing(tmp_path, options, cause):
    with pytest.raises(ok.InputError, match=cause):
        ok.predict_grid(fitted(), ok.Grid(AXES, **options), tmp_path / "map.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "axes", [AXES, {"y": (5200, 5000, 5), "x": (1600, 1000, 7)}, {"y": [5000, 5100, 5050], "x": (1000, 1600, 7)}]
)
def test_a_geotiff_has_each_value_at_its_place(tmp_path, axes):
    model = fitted()
    ok.predict_grid(model, ok.Grid(axes, crs="EPSG:28992"), tmp_path / "map.zarr")
    ok.export_map(tmp_path / "map.zarr", tmp_path / "map.tif")
    bands, x, y, keys = read_geotiff(tmp_path / "map.tif")
    assert keys["ProjectedCSTypeGeoKey"] == 28992 and y[0] > y[-1] == 5000 and x[-1] > x[0] == 1000
    expected = model.predict(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    np.testing.assert_allclose(bands.reshape(3, -1), [expected.mean, expected.std, expected.status], atol=1e-9)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.tif", "map.zarr"]


def test_netcdf_follows_cf(tmp_path):
    mask = np.eye(7, 5, dtype=bool)
    dataset = ok.predict_grid(fitted(), ok.Grid(AXES, crs=28992, mask=mask), tmp_path / "map.zarr")
    assert set(dataset.data_vars) == {"mean", "std", "status"}
    assert pyproj.CRS.from_cf(dataset["crs"].attrs).to_epsg() == 28992
    ok.export_map(dataset, tmp_path / "map.nc")
    with h5py.File(tmp_path / "map.nc") as file:
        np.testing.assert_array_equal(file["mean"], dataset["mean"].T)
        np.testing.assert_array_equal(file["status"], 32 * mask.T)
        assert file["status"].attrs["flag_masks"].dtype == file["status"].dtype
        assert (file["y"].attrs["standard_name"], file["y"].attrs["units"]) == (b"projection_y_coordinate", b"m")
        assert file.attrs["Conventions"] == b"CF-1.11" and "layout" not in file.attrs
    with rasterio.open(f"netcdf:{tmp_path / 'map.nc'}:std") as raster:
        assert raster.crs.to_epsg() == 28992 and tuple(raster.bounds) == (950, 4975, 1650, 5225)
        np.testing.assert_array_equal(raster.read(1), dataset["std"].T[::-1])
    with pytest.raises(ok.InputError, match="another CRS"):
        ok.predict_grid(fitted(), ok.Grid(AXES, crs=32631), tmp_path / "map.zarr", update=True)


def test_longitude_and_latitude_imply_wgs84_without_pyproj(tmp_path, monkeypatch):
    model, axes = fitted(["b", "a"], (50, 4), (3, 2), lonlat=["a", "b"]), {"b": (50, 53, 4), "a": (4, 6, 3)}
    with pytest.raises(ok.InputError, match="is projected"):
        ok.predict_grid(model, ok.Grid(axes, crs=28992), tmp_path / "map.zarr")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pyproj", None)
        dataset = ok.predict_grid(model, ok.Grid(axes), tmp_path / "map.zarr")
    assert pyproj.CRS.from_cf(dataset["crs"].attrs) == pyproj.CRS(4326)
    ok.export_map(dataset["mean"], tmp_path / "map.tif")
    band, x, y, keys = read_geotiff(tmp_path / "map.tif")
    assert keys["GeographicTypeGeoKey"] == 4326
    np.testing.assert_array_equal(band, dataset["mean"].sel(a=x, b=y))


def test_times_and_categories_become_bands_and_coordinates(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(datasets, "_BLOCK_VALUES", 70)
    days = np.array(["2025-01-01", "2025-01-02", "2025-01-04"], "datetime64[us]")
    covariance = ok.Exponential(variance=1, scale=[200, 200, 1e5, 1, 1])
    model = ok.Model(["x", "y", "time", "soil", "crop"], "z", covariance=covariance, noise=0.1)
    rows = {"x": [1000, 1500, 1200], "y": [5000, 5100, 5200], "time": days, "soil": ["clay", "sand", "clay"]}
    model.observe(rows | {"crop": "rye"}, rng.normal(size=3))
    grid = ok.Grid({"time": days, **AXES, "soil": ["clay", "sand"], "crop": "rye"})
    dataset = ok.predict_grid(model, grid, tmp_path / "map.zarr").transpose("time", "soil", "y", "x")
    for name in ("map.nc", "map.tif"):
        ok.export_map(tmp_path / "map.zarr", tmp_path / name, variables=["mean"])
    with xr.open_dataset(tmp_path / "map.nc") as back:
        xr.testing.assert_equal(back, dataset[["mean"]])
        assert "ancillary_variables" not in back["mean"].attrs
    bands = tifffile.imread(tmp_path / "map.tif")
    np.testing.assert_array_equal(bands.reshape(3, 2, 5, 7), dataset["mean"][..., ::-1, :])
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.descriptions[3] == "mean time=2025-01-02T00:00:00 soil=sand"
        assert raster.tags()["crop"] == "rye"


@pytest.mark.parametrize("name", ["map.nc", "map.tif"])
def test_a_map_is_streamed(tmp_path, monkeypatch, name):
    monkeypatch.setattr(datasets, "_BLOCK_VALUES", 1 << 16)
    x, y = np.arange(1100.0), np.arange(900.0)
    large = xr.Dataset({"mean": (("x", "y"), np.add.outer(x * 1000, y))}, {"x": x, "y": y})
    large.to_zarr(tmp_path / "map.zarr", zarr_format=3, consolidated=False, encoding={"mean": {"chunks": (200, 200)}})
    ok.export_map(large.head(2), tmp_path / name)  # so that imports are not counted
    tracemalloc.start()
    try:
        ok.export_map(tmp_path / "map.zarr", tmp_path / name)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.7 * large["mean"].nbytes
    back = xr.load_dataset(tmp_path / name)["mean"] if name == "map.nc" else tifffile.imread(tmp_path / name)[::-1]
    np.testing.assert_array_equal(back, large["mean"].T)


def test_a_refused_export_names_its_cause_and_keeps_the_old_file(tmp_path, monkeypatch):
    store, old = tmp_path / "map.zarr", tmp_path / "old.tif"
    dataset = ok.predict_grid(fitted(), ok.Grid(AXES), store).load()
    old.write_text("kept")

    def refused(cause, source=store, path=old, **options):
        with pytest.raises(ok.InputError, match=cause):
            ok.export_map(source, path, **options)

    refused("must end in", path=tmp_path / "map.png")
    refused("folder does not exist", path=tmp_path / "no" / "map.nc")
    refused("is not a map", tmp_path)
    refused("did you mean 'mean'", variables=["means"])
    refused("evenly spaced values of x", dataset.isel(x=[0, 1, 3]))
    refused("evenly spaced values of y", dataset.isel(y=[0]))
    refused("east and north", dataset.isel(y=0))
    refused("Upgrade", dataset.assign_attrs(onlinekrig_format=99))
    for module in ("rasterio", "netCDF4", "pyproj"):
        monkeypatch.setitem(sys.modules, module, None)
    refused(r"onlinekrig\[geotiff\]")
    refused(r"onlinekrig\[netcdf\]", path=tmp_path / "map.nc")
    with pytest.raises(ImportError, match=r"onlinekrig\[crs\]"):
        ok.Grid(AXES, crs=28992)
    zarr.open_group(store).update_attributes({"complete": False})
    refused("not complete")
    assert old.read_text() == "kept" and len(list(tmp_path.iterdir())) == 2


def test_the_commands_map_with_a_crs_and_export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted().save("z.krig")
    for command in (
        "map z.krig --out z.zarr --grid x=1000:1600:7 --grid y=5000:5200:5 --crs EPSG:28992",
        "export z.zarr z.tif --variable std",
    ):
        assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    band, *_, keys = read_geotiff(tmp_path / "z.tif")
    assert keys["ProjectedCSTypeGeoKey"] == 28992
    assert band[0, 0] == pytest.approx(fitted().predict([[1000, 5200]]).std[0])
