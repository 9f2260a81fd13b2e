"""Maps and sensors over HTTP, opened with GDAL and a browser as their users would."""

import io
import math
import os
import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
from matplotlib import colormaps
from PIL import Image
from rasterio.warp import transform

from serving import Service, until

WRITE, READ = "token-for-writing", "token-for-reading"
GDAL = {"GDAL_HTTP_HEADERS": f"Authorization: Bearer {READ}", "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
RECIPES = (Path(__file__).parents[2] / "docs/dashboards.md").read_text("utf-8")
TOWER = (5.387206, 52.155174)  # at Amersfoort, which the Dutch grid puts at 155,000 m east and 463,000 m north
ISLAND = (-178.0, -17.0)


def span(start, stop, count):
    return {"start": start, "stop": stop, "count": count}


def bump(scale):
    return {"covariance": {"family": "gaussian", "variance": 9, "scale": scale}, "noise": 1e-4, "drift": "none"}


# North comes first among the factors, east runs backwards, and the peak is off the middle.
AXES = {"north_m": span(461_000, 468_000, 71), "east_m": span(162_000, 152_000, 101)}
DUTCH_GRID = {"axes": AXES, "crs": "EPSG:28992", "layers": {"risk": "exceedance:5", "high": "quantile:0.9"}, "every": 0}
DUTCH = bump(800) | {
    "factors": ["north_m", "east_m"],
    "responses": "pm10",
    "units": {"pm10": "µg/m³"},
    "sensors": {"tower": {"east_m": 155_000, "north_m": 463_000}, "mute": {"east_m": 1e5, "north_m": 4e5}, "lost": {}},
    "grids": {"g": DUTCH_GRID},
}
PACIFIC = bump(100) | {
    "factors": ["a", "b"],
    "lonlat": ["b", "a"],
    "responses": "z",
    "sensors": {"island": {"b": 182, "a": -17}},
    "sensor_health": False,
    "grids": {"g": {"axes": {"b": span(175, 185, 101), "a": span(-10, -20, 101)}, "every": 0}},
}
AIR, SEA = "/v1/models/air", "/v1/models/sea"
MAP = f"{AIR}/grids/g"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder and the origin of a web site other than the service."""
    folder = tmp_path_factory.mktemp("site")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield folder, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def service(tmp_path_factory, site):
    limits = {"map_values": 100_000, "timed_map_nodes": 1000}
    config = {"token": WRITE, "read_token": READ, "allowed_origins": [site[1]], "limits": limits}
    with Service(tmp_path_factory.mktemp("gis"), config=config) as running, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        running.http.headers["Authorization"] = f"Bearer {WRITE}"
        create(running, AIR, DUTCH, [{"sensor": "tower", "pm10": 10}])
        create(running, SEA, PACIFIC, [{"sensor": "island", "z": 10}])
        yield running


def create(service, model, spec, rows):
    service.call("PUT", model, spec)
    service.call("POST", f"{model}/observations", rows)
    for grid in spec.get("grids", ()):
        until(lambda grid=grid: service.call("GET", f"{model}/grids/{grid}")["current"], what="a map")


def fetch(service, path, **query):
    """The answer, once the service no longer says when to retry."""

    def attempt():
        answer = service.http.get(path, params=query)
        return None if answer.status_code == 503 and "retry-after" in answer.headers else [answer]

    return until(attempt)[0]


def bands(answer):
    assert answer.status_code == 200, answer.text
    with rasterio.MemoryFile(answer.content) as file, file.open() as raster:
        return dict(zip(raster.descriptions, raster.read(), strict=True))


def pixels(answer):
    assert answer.status_code == 200, answer.text
    return np.asarray(Image.open(io.BytesIO(answer.content)))


def coloured(values, low, high, colours="viridis"):
    return colormaps[colours](np.clip((values - low) / (high - low), 0, 1), bytes=True)


def tile_at(lon, lat, z):
    x, y = (lon + 180) / 360, (1 - math.asinh(math.tan(math.radians(lat))) / math.pi) / 2
    return f"tiles/{z}/{int(x * 2**z)}/{int(y * 2**z)}.png"


@pytest.mark.parametrize(("model", "peak"), [(AIR, TOWER), (SEA, ISLAND)])
def test_gdal_finds_the_peak_of_a_geotiff_at_its_place_on_the_earth(service, model, peak):
    with rasterio.Env(**GDAL), rasterio.open(f"/vsicurl/{service.url}{model}/grids/g/map.tif") as raster:
        mean = raster.read(1)
        x, y = raster.xy(*np.unravel_index(mean.argmax(), mean.shape))
        (lon,), (lat,) = transform(raster.crs, "EPSG:4326", [x], [y])
        assert raster.transform.a > 0 > raster.transform.e and raster.descriptions[:2] == ("mean", "std")
    assert (math.remainder(lon, 360), lat) == pytest.approx(peak, abs=1e-4)
    assert mean.max() == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(("model", "peak", "zoom"), [(AIR, TOWER, 12), (SEA, ISLAND, 5)])
def test_gdal_finds_the_peak_of_the_tiles_at_its_place_on_the_earth(service, model, peak, zoom):
    source = re.search(r"```xml\n(.*?)```", RECIPES, re.DOTALL)[1]
    source = source.replace("http://localhost:8000/v1/models/air/grids/latest", f"{service.url}{model}/grids/g")
    source = source.replace("<TileLevel>16", f"<TileLevel>{zoom}").replace("TOKEN", READ)
    with rasterio.open(source) as raster:
        (x,), (y,) = transform("EPSG:4326", raster.crs, [peak[0]], [peak[1]])
        row, column = raster.index(x, y)
        red, green, _, alpha = raster.read(window=((row - 40, row + 41), (column - 40, column + 41)))
    brightness = red.astype(int) + green  # it rises along viridis, but for a dip at its dark end
    assert np.argwhere(brightness == brightness.max()).mean(axis=0) == pytest.approx([40, 40], abs=1)
    assert alpha.min() == 255 and brightness.max() > 450 > 200 > brightness.min()


def test_images_show_the_geotiff_on_the_scale_of_their_legend(service):
    tiff = bands(fetch(service, f"{MAP}/map.tif"))
    assert list(tiff) == ["mean", "std", "risk", "high", "status"]
    assert list(bands(fetch(service, f"{MAP}/map.tif", layer="high"))) == ["high"]
    cases = [({}, 0, 10), ({"layer": "risk"}, 0, 1), ({"min": 2, "max": 4}, 2, 4), ({"layer": "std"}, 0, 3)]
    for query, low, high in cases:
        legend, answer = fetch(service, f"{MAP}/legend.json", **query).json(), fetch(service, f"{MAP}/map.png", **query)
        assert (legend["min"], legend["max"]) == pytest.approx((low, high), abs=0.11)
        assert (float(answer.headers["x-color-min"]), float(answer.headers["x-color-max"])) == (
            legend["min"],
            legend["max"],
        )
        colours = "magma_r" if legend["layer"] == "std" else "viridis"
        np.testing.assert_array_equal(
            pixels(answer), coloured(tiff[legend["layer"]], legend["min"], legend["max"], colours)
        )
    legend = fetch(service, f"{MAP}/legend.json").json()
    assert (legend["colors"][0], legend["colors"][-1], legend["unit"]) == ("#440154", "#fde724", "µg/m³")
    assert legend["extent"] == [151_950, 460_950, 162_050, 468_050]
    assert legend["bounds"] == pytest.approx([5.3426, 52.1367, 5.4903, 52.2006], abs=1e-3)
    assert pixels(fetch(service, f"{MAP}/map.png", width=202)).shape == (142, 202, 4)


def test_tiles_share_one_scale_and_are_transparent_off_the_grid(service):
    far_from_the_peak = pixels(fetch(service, f"{MAP}/{tile_at(5.47, 52.19, 16)}"))
    assert (far_from_the_peak == coloured(np.zeros(1), 0, 10)).all()
    assert set(pixels(fetch(service, f"{MAP}/{tile_at(*TOWER, 9)}"))[..., 3].ravel()) == {0, 255}
    assert not pixels(fetch(service, f"{MAP}/{tile_at(-170, -50, 4)}")).any()
    world = pixels(fetch(service, f"{SEA}/grids/g/tiles/0/0/0.png"))
    assert np.flatnonzero(world[..., 3].any(axis=0)).tolist() == [0, 1, 2, 3, 252, 253, 254, 255]


def test_a_reader_keeps_its_version_while_the_map_moves_on(service):
    model, path = "/v1/models/moving", "/v1/models/moving/grids/g/map.tif"
    create(service, model, DUTCH, [{"sensor": "tower", "pm10": 10}])
    first, head = fetch(service, path), service.http.head(path)
    assert (head.headers["etag"], int(head.headers["content-length"])) == (first.headers["etag"], len(first.content))
    assert service.http.get(path, headers={"If-None-Match": first.headers["etag"]}).status_code == 304
    service.call("POST", f"{model}/observations", {"east_m": 160_000, "north_m": 467_000, "pm10": 20})
    until(lambda: service.call("GET", f"{model}/grids/g")["current"])
    parts = [service.http.get(path, headers={"Range": f"bytes={part}"}) for part in ("0-999", "1000-")]
    assert {part.status_code for part in parts} == {206} and b"".join(part.content for part in parts) == first.content
    second = service.http.get(path, headers={"If-None-Match": first.headers["etag"]})
    assert bands(second)["mean"].max() == pytest.approx(20, abs=0.01)
    assert int(second.headers["x-model-version"]) == int(first.headers["x-model-version"]) + 1
    assert service.http.get(path, headers={"Range": "bytes=9-", "If-Range": first.headers["etag"]}).status_code == 200

    service.call("PUT", f"{model}/grids/g", {"axes": {"east_m": [1, 2, 3], "north_m": [1, 2]}})
    assert bands(fetch(service, path))["mean"].shape == (2, 3)  # at once, and never the map of the grid that was
    service.call("POST", f"{model}/forget", {"ids": [0, 1]})
    assert fetch(service, path).status_code == 409


@pytest.mark.long
def test_responses_angles_and_further_axes(service):
    model = "/v1/models/wind"
    spec = {"factors": ["x", "y", "level"], "responses": ["speed", "heading"], "categories": {"level": ["low", "high"]}}
    spec |= {"transform": ["none", "angle"], "covariance": {"family": "exponential"}, "refit": False}
    grids = {"g": {"axes": {"level": ["low", "high"], "x": [0, 1, 0.25], "y": span(0, 1, 4)}}}
    random = np.random.default_rng(0)
    rows = [
        {"x": x, "y": y, "level": level, "speed": 3 * x + y + (level == "high"), "heading": (340 + 40 * y) % 360}
        for (x, y), level in zip(random.random((24, 2)).tolist(), ["low", "high"] * 12, strict=True)
    ]
    create(service, model, spec | {"grids": grids}, rows)
    assert "at=level:low" in fetch(service, f"{model}/grids/g/map.png").json()["detail"]
    assert "evenly spaced" in fetch(service, f"{model}/grids/g/map.tif").json()["detail"]
    nodes = [{"x": x, "y": y, "level": "high"} for y in (1, 2 / 3, 1 / 3, 0) for x in (0, 0.25, 1)]
    predicted = np.reshape(service.call("POST", f"{model}/predict", nodes)["mean"], (4, 3, 2))
    for column, (response, colours) in enumerate([("speed", "viridis"), ("heading", "twilight")]):
        legend = fetch(service, f"{model}/grids/g/legend.json", at="level:high", response=response).json()
        image = pixels(
            fetch(service, f"{model}/grids/g/map.png", at="level:high", response=response, width=6, height=4)
        )
        expected = coloured(predicted[..., column], legend["min"], legend["max"], colours)
        np.testing.assert_array_equal(image, expected[:, [0, 1, 1, 2, 2, 2]])  # cells reach halfway to the next node
    assert (legend["cyclic"], legend["min"], legend["max"], legend["bounds"]) == (True, 0, 360, None)
    for unplaced in ("grids/g/tiles/0/0/0.png", "sensors.geojson"):
        answer = fetch(service, f"{model}/{unplaced}")
        assert answer.status_code == 409 and "`crs`" in answer.text


@pytest.mark.long
def test_a_map_for_any_time_that_the_log_holds(service):
    model, day = "/v1/models/timed", "2024-05-{:02}T00:00:00Z".format
    places = {"a": {"x": 0, "y": 0}, "b": {"x": 1, "y": 0}, "c": {"x": 0, "y": 1}}
    axes = {"x": span(0, 1, 3), "y": span(0, 1, 3)}
    grids = {"g": {"axes": axes | {"time": "now"}}, "old": {"axes": axes | {"time": day(3)}}}
    grids["large"] = {"axes": {"x": span(0, 1, 40), "y": span(0, 1, 40), "time": "now"}}
    covariance = {"family": "exponential", "variance": 100, "scale": [1, 1, "12h"]}
    spec = {"factors": ["x", "y", "time"], "responses": "z", "covariance": covariance, "noise": 1e-4, "window": "5d"}
    service.call("PUT", model, spec)
    for n in range(1, 21):
        rows = [place | {"time": day(n), "z": n + place["x"]} for place in places.values()]
        service.call("POST", f"{model}/observations", rows)
    service.call("PUT", model, spec | {"grids": grids})
    path = f"{model}/grids/g/map.tif"
    for time, n in ((day(3), 3), ("now-17d", 3), ("now", 20)):
        answer = fetch(service, path, time=time)
        assert bands(answer)["mean"][-1, [0, 2]] == pytest.approx([n, n + 1], abs=0.01)
        assert answer.headers["x-map-time"][:19] == day(n)[:19] and not bands(answer)["status"].any()
    assert fetch(service, path, time="now").headers["etag"] == answer.headers["etag"]
    ahead = service.call("POST", f"{model}/predict", {"x": 0, "y": 0, "time": "2024-05-20T01:00Z"})
    assert bands(fetch(service, path, time="now+1h"))["std"][-1, 0] == pytest.approx(ahead["std"][0])
    service.call("POST", f"{model}/correct", {"id": 57, "z": 22})
    assert bands(fetch(service, path, time="now"))["mean"][-1, 0] == pytest.approx(22, abs=0.01)
    assert fetch(service, f"{model}/grids/g/legend.json", time=day(3)).json()["max"] < 12
    outside = [fetch(service, path, time=time) for time in ("2023-01-01", "now+300d")]
    for answer in (*outside, fetch(service, f"{model}/grids/old/map.png")):
        assert answer.status_code == 422 and "outside what the model holds" in answer.text
    assert fetch(service, f"{model}/grids/large/map.png", time="now").status_code == 413


def test_gdal_reads_the_sensors(service):
    pyogrio.set_gdal_config_options(GDAL)
    try:
        about, _, points, columns = pyogrio.raw.read(f"{service.url}{AIR}/sensors.geojson")
    finally:
        pyogrio.set_gdal_config_options(dict.fromkeys(GDAL))
    table = dict(zip(about["fields"], columns, strict=True))
    assert about["crs"] == "EPSG:4326" and table["id"].tolist() == ["tower", "mute", "lost"]
    assert np.frombuffer(points[0][5:]) == pytest.approx(TOWER, abs=1e-4) and points[2] is None
    assert table["status"].tolist() == ["ok", "silent", "silent"]
    np.testing.assert_array_equal([table["value"], table["pm10"]], [[10, np.nan, np.nan]] * 2)
    (island,) = service.call("GET", f"{SEA}/sensors.geojson")["features"]
    assert (island["geometry"]["coordinates"], island["properties"]["value"]) == (list(ISLAND), 10)


def test_a_sensors_latest_value_goes_by_time_for_each_response(service):
    model = "/v1/models/late"
    spec = {"factors": ["lon", "lat", "t"], "lonlat": ["lon", "lat"], "time": "t", "responses": ["a", "b"]}
    service.call("PUT", model, spec | {"sensor": "name"})
    assert service.call("GET", f"{model}/sensors.geojson")["features"] == []
    rows = [{"t": 3, "a": 30}, {"t": 2, "a": 20, "b": "<2"}, {"t": 1, "a": 10, "b": 1}]
    service.call("POST", f"{model}/observations", [row | {"lon": 5, "lat": 52, "name": "s"} for row in rows])
    (feature,) = service.call("GET", f"{model}/sensors.geojson")["features"]
    wanted = {"value": 30, "value_time": 3, "censored": 0, "b": 2, "value_time_b": 2, "censored_b": -1}
    assert wanted.items() <= feature["properties"].items()
    service.call("DELETE", model)


@pytest.mark.parametrize(
    ("tail", "status", "cause"),
    [
        ("map.png?colour=red", 422, "colour"),
        ("map.tif?layer=meen", 422, "mean"),
        ("map.png?response=no2", 422, "pm10"),
        ("map.png?min=3&max=3", 422, "below max"),
        ("map.png?min=nan", 422, "finite"),
        ("map.png?width=100000", 422, "2048"),
        ("map.png?at=depth:1", 422, "further axes"),
        ("map.png?time=now", 422, "no time factor"),
        ("tiles/2/4/0.png", 422, "0 to 3"),
        ("tiles/99/0/0.png", 422, "30"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(service, tail, status, cause):
    answer = service.http.get(f"{MAP}/{tail}")
    assert answer.status_code == status and cause in answer.json()["detail"]


def test_a_bad_crs_and_too_large_a_geotiff_are_refused(service):
    for crs, cause in (("EPSG:0", "not a known CRS"), ("+proj=longlat +nadgrids=mine.gsb", "names no file")):
        answer = service.http.put(f"{AIR}/grids/bad", json={"axes": AXES, "crs": crs})
        assert answer.status_code == 422 and cause in answer.text
    service.call("PUT", f"{AIR}/grids/fine", {"axes": AXES | {"east_m": span(0, 1, 500)}})
    assert fetch(service, f"{AIR}/grids/fine/map.tif").status_code == 413
    assert bands(fetch(service, f"{AIR}/grids/fine/map.tif", layer="mean"))["mean"].shape == (71, 500)
    service.call("DELETE", f"{AIR}/grids/fine")
    assert fetch(service, f"{AIR}/grids/fine/map.png").status_code == 404


@pytest.mark.long
def test_the_leaflet_recipe_works_from_another_origin(service, site):
    from playwright.sync_api import sync_playwright
    from xstatic.pkg import leaflet

    chromium = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    script = re.search(r"```js\n(.*?)```", RECIPES, re.DOTALL)[1]
    script = script.replace("http://localhost:8000", service.url).replace("grids/latest", "grids/g")
    style, library = (next(Path(leaflet.BASE_DIR).rglob(f"leaflet.{end}")).read_text("utf-8") for end in ("css", "js"))
    (site[0] / "index.html").write_text(
        f'<style>{style}</style><div id="map" style="height:500px"></div><script>{library}</script>'
        f'<script type="module">{script.replace("TOKEN", READ)}</script>',
        "utf-8",
    )
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        page = browser.new_page(viewport={"width": 700, "height": 520})
        page.goto(site[1])
        page.wait_for_selector("path.leaflet-interactive", state="attached", timeout=90_000)
        tiles = "[...document.querySelectorAll('.leaflet-tile')]"
        page.wait_for_function(f"{tiles}.length && {tiles}.every(tile => tile.naturalWidth == 256)", timeout=90_000)
        assert page.locator("path.leaflet-interactive").count() == 2


@pytest.mark.long
def test_without_extras_images_work_and_geotiff_says_what_to_install(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules.update(rasterio=None, pyproj=None)\n")
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    with Service(tmp_path, env={"PYTHONPATH": path}) as plain:
        create(plain, SEA, PACIFIC, [{"sensor": "island", "z": 10}])
        answer = fetch(plain, f"{SEA}/grids/g/map.tif")
        assert answer.status_code == 501 and "onlinekrig[geotiff]" in answer.text
        for image in ("map.png", tile_at(*ISLAND, 5)):
            assert pixels(fetch(plain, f"{SEA}/grids/g/{image}")).any()
        assert plain.call("GET", f"{SEA}/sensors.geojson")["features"]
        assert "onlinekrig[crs]" in plain.http.put(AIR, json=DUTCH).text
