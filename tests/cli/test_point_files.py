"""Points in GIS files, as observations and as --at; their CRS; and what `predict` writes back."""

import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

import onlinekrig as ok
from onlinekrig.cli import app
from onlinekrig.field.east_north import direction_of, named_east_and_north
from onlinekrig.model import state_of
from onlinekrig.plots import figures

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

COMMAND = get_command(app)
PLACES = np.random.default_rng(0).random((12, 2)) * 1000 + [180_000, 330_000]
ZINC = np.sin(PLACES[:, 0] / 300) + np.cos(PLACES[:, 1] / 400)
EXACT = "--spec exact.toml"  # which gives each reading back at its place


def run(line):
    COMMAND.main(line.split(), standalone_mode=False)


def fit(source, options=""):
    run(f"fit {source} {EXACT} {options} --out m.krig")
    return state_of(ok.load("m.krig"))


@pytest.fixture(autouse=True)
def soil(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("exact.toml").write_text(
        'responses = "zinc"\nnoise = 0\ncovariance = {family = "exponential", variance = 1, scale = 500}'
    )
    frame = geopandas.GeoDataFrame({"zinc": ZINC, "X": range(12)}, geometry=shapely.points(PLACES), crs=28992)
    frame.to_file("soil.gpkg")
    return frame


@pytest.mark.parametrize("name", ["a!b.gpkg", "s.geojson", "s.shp", "s.shp.zip"])
def test_each_format_gives_x_and_y_and_its_crs(soil, name):
    soil.to_file(name.replace("!", ""))
    Path(name.replace("!", "")).rename(name)
    state = fit(name)
    assert (state.space.names, state.space.lonlat, state.setup.crs) == (("x", "y"), None, "EPSG:28992")
    np.testing.assert_allclose(state.readings.all().x, PLACES)


def test_degrees_lie_on_the_sphere_unless_crs_reprojects_them(soil):
    soil.to_crs(4326).to_file("s.geojson")
    assert fit("s.geojson").space.lonlat == ("x", "y")
    np.testing.assert_allclose(fit("s.geojson", "--crs EPSG:28992").readings.all().x, PLACES, atol=0.01, rtol=0)
    with pytest.raises(ok.InputError, match="cannot move to another CRS"):
        run("predict m.krig --crs EPSG:32631 --at soil.gpkg")


def test_a_file_without_a_crs_is_taken_as_it_stands(soil):
    Path("s.geojson").write_text(json.dumps(soil.__geo_interface__, sort_keys=True))
    soil.to_file("s.shp")
    Path("s.prj").unlink()
    for name in ("s.geojson", "s.shp"):
        with pytest.warns(ok.KrigingWarning, match="names no CRS"):
            assert fit(name).setup.crs is None
        np.testing.assert_allclose(fit(name, "--crs EPSG:28992").readings.all().x, PLACES)


def test_layers_heights_multipoints_and_nulls(soil):
    soil.set_geometry(soil.buffer(5)).to_file("all.gpkg", layer="plots")
    soil.to_file("all.gpkg", layer="old")
    shapes = [shapely.MultiPoint([(*place, 7)]) for place in PLACES[:11]]
    soil.set_geometry([*shapes, None], crs=28992).assign(zinc=[None, *ZINC[1:]]).to_file("all.gpkg", layer="new")
    with pytest.warns(ok.KrigingWarning, match="read the layer 'old'.*--sheet"):
        assert len(fit("all.gpkg").readings) == 12
    with pytest.warns(ok.KrigingWarning, match=r"without (x \(feature 12|zinc \(feature 1)\)"):
        x = fit("all.gpkg", "--sheet new --factors x,y,z").readings.all().x
    np.testing.assert_allclose(x, np.column_stack([PLACES[1:11], np.full(10, 7)]))
    with pytest.raises(ok.InputError, match="feature 1: a Polygon"):
        fit("all.gpkg", "--sheet plots")


def test_gdal_opens_nothing_but_the_file_itself(soil):
    virtual = '<OGRVRTDataSource><OGRVRTLayer name="soil"><SrcDataSource>soil.gpkg</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>'  # noqa: E501
    with zipfile.ZipFile("v.zip", "w") as archive:
        archive.writestr("v.shp", virtual)
    with pytest.raises(ok.InputError, match="neither a shapefile nor"):
        fit("v.zip")
    link = {"type": "link", "properties": {"href": "soil.prj"}}
    Path("link.geojson").write_text(json.dumps(soil.__geo_interface__ | {"crs": link}))
    with pytest.raises(ok.InputError, match="as a link"):
        fit("link.geojson")
    Path("quoting.geojson").write_text(json.dumps({"name": virtual} | soil[:5].__geo_interface__))
    assert len(fit("quoting.geojson", "--crs EPSG:28992").readings) == 5


@pytest.mark.parametrize(
    ("east", "north"),
    [
        ("SITE_LONGITUDE", "SITE_LATITUDE"),
        ("Long (deg E)", "Lat (deg N)"),
        ("decimalLongitude", "decimalLatitude"),
        ("UTM_E", "UTM_N"),
        ("POINT_X", "POINT_Y"),
        ("Rechtswert", "Hochwert"),
        ("utmx", "ycoord"),
    ],
)
def test_east_and_north_are_known_by_name(east, north):
    assert named_east_and_north([north, "plate", "wind_east", east, "lat_error"]) == (east, north)
    with pytest.raises(ok.InputError, match="swapped"):
        ok.Model([east, north], "v", lonlat=[north, east])
    assert not any(map(direction_of, ["plate", "longevity", "max", "n", "x1", "Total N", "year"]))


def test_coordinates_outside_their_crs_are_objected_to():
    def observe(places, **placing):
        ok.Model(["a", "b"], **placing).observe(places, ZINC)

    degrees = PLACES / 1e5 + [3, 48]
    with warnings.catch_warnings(action="error"):
        observe(PLACES, crs=28992)
    with pytest.warns(ok.KrigingWarning, match="look like degrees"):
        observe(degrees, crs=28992)
    with pytest.warns(ok.KrigingWarning, match="look swapped"):
        observe(PLACES[:, ::-1] + [5.3e6, 3e5], crs=32631)
    with pytest.raises(ok.InputError, match="not degrees"):
        observe(PLACES, crs=4326)
    with pytest.raises(ok.InputError, match="look swapped"):
        observe(degrees + np.array([0, 70]), lonlat=["a", "b"])


def test_swapped_points_and_grids_are_objected_to(soil):
    soil.to_crs(4326).to_file("s.geojson")
    Path("at.csv").write_text("x,y\n50.96,5.75\n")
    with pytest.warns(ok.KrigingWarning, match="x and y of at.csv look swapped"):
        run(f"predict s.geojson {EXACT} --at at.csv --out out.csv")
    with pytest.warns(ok.KrigingWarning, match="x and y of the grid look swapped"):
        run(f"map s.geojson {EXACT} --grid x=50.96:50.97:2 --grid y=5.74:5.75:2 --out map.zarr")


@pytest.mark.parametrize("name", ["at.gpkg", "at.shp"])
def test_dates_keep_their_type(name):
    pyogrio = pytest.importorskip("pyogrio")
    days = np.array(["2024-05-06", "NaT"], "datetime64[D]")
    shapes = shapely.to_wkb(shapely.points(PLACES[:2]))
    pyogrio.raw.write(name, shapes, [days], ["day"], geometry_type="Point", crs="EPSG:28992")
    run(f"predict soil.gpkg {EXACT} --at {name} --out new_{name}")
    np.testing.assert_array_equal(pyogrio.raw.read(f"new_{name}")[3][0], days, strict=True)


def test_other_columns_follow_the_results_as_they_were_written():
    x, y = PLACES[0]
    Path("at.csv").write_text(f"id,y,mean,x,note\n007,{y},1.50,{x},=1+1\n")
    pd.DataFrame({"id": ["007"], "x": x, "y": y}).to_json("at.json", orient="records")
    run(f"predict soil.gpkg {EXACT} --at at.csv --out out.csv")
    header, row = (line.split(",") for line in Path("out.csv").read_text().splitlines())
    assert header == ["x", "y", "mean", "std", "id", "input_mean", "note"]
    assert row[4:] == ["007", "1.50", "'=1+1"]
    run(f"simulate soil.gpkg {EXACT} --at at.csv --out out.csv")
    assert Path("out.csv").read_text().startswith("x,y,zinc_0\n")
    run(f"predict soil.gpkg {EXACT} --at at.json --out out.gpkg")
    written = geopandas.read_file("out.gpkg")
    assert (written.crs, written["id"][0], written.geometry.x[0]) == (28992, "007", pytest.approx(x))


@pytest.mark.parametrize("name", ["out.gpkg", "out.geojson", "out.shp", "out.csv"])
def test_points_in_another_crs_are_written_as_they_came(soil, name):
    at = soil.to_crs(4326).assign(visits=pd.array([None, *range(11)], "Int64"))
    at.loc[3, "geometry"] = None
    at.to_file("at.gpkg")
    with pytest.warns(ok.KrigingWarning, match="without geometry|cannot hold every name"):
        run(f"predict soil.gpkg {EXACT} --at at.gpkg --quantile 0.05 --quantile 0.95 --out {name}")
    written = pd.read_csv(name) if name == "out.csv" else geopandas.read_file(name)
    np.testing.assert_allclose(written["mean"], np.where(np.arange(12) == 3, np.nan, ZINC), atol=1e-4)
    np.testing.assert_allclose(written["x"] if name == "out.csv" else written.geometry.x, at.geometry.x)
    np.testing.assert_array_equal(written["visits"], [np.nan, *range(11)])
    if name == "out.shp":
        assert json.loads(Path("out.names.json").read_text()) == {"q0_05": "quantile_0.05", "q0_95": "quantile_0.95"}
    assert not list(Path().glob(".partial*"))


def test_pictures_have_the_layers_that_were_asked_for(monkeypatch):
    titles = []
    monkeypatch.setattr(figures, "save_figure", lambda figure, _: titles.append({a.get_title() for a in figure.axes}))
    run(f"predict soil.gpkg {EXACT} --at soil.gpkg --exceedance 1 --include-noise --plot p.png --out out.csv")
    grid = "--grid x=180000:181000:4 --grid y=330000:331000:4"
    run(f"map soil.gpkg {EXACT} {grid} --layer quantile:0.9 --plot p.png --out map.zarr")
    assert titles[0] == {"", "zinc: mean", "zinc: standard deviation of a reading", "zinc: exceedance_1"}
    assert titles[1] == {"", "zinc: mean", "zinc: standard deviation", "zinc: quantile_0.9"}
    ok.export_map("map.zarr", "map.tif")
    with pytest.importorskip("rasterio").open("map.tif") as raster:
        assert raster.crs.to_epsg() == 28992
