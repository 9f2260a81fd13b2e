"""The live page in Chromium, against a real service."""

import io
import os
import re
import shutil
import signal
import socket
import subprocess
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from matplotlib.image import imread, imsave
from playwright.sync_api import expect, sync_playwright

from commands import COMMAND, refusal
from serving import FIXED, Service, as_rows, until

FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
HOSTILE = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture(scope="module")
def tiles():
    """The address of a server of grey tiles, on loopback."""
    imsave(grey := io.BytesIO(), np.full((256, 256, 3), 0.8), format="png")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "image/png")
            self.end_headers()
            self.wfile.write(grey.getvalue())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def service(tmp_path_factory, tiles):
    config = {"basemap": {"tiles": tiles + "/{z}/{x}/{y}.png", "attribution": HOSTILE}}
    with Service(tmp_path_factory.mktemp("page"), config=config) as running:
        yield running


@contextmanager
def visit(browser, url, path="/", tolerated="(?!)", tiles=None, **device):
    """A page that must log no error but the tolerated, open no dialog and ask no host but that of `tiles`."""
    with browser.new_context(**{"viewport": {"width": 1300, "height": 900}} | device) as context:
        page, problems, asked = context.new_page(), [], []
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: (problems.append("a dialog opened"), dialog.dismiss()))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(url + path)
        yield page
    assert [problem for problem in problems if not re.search(tolerated, problem)] == []
    assert asked and all(each.startswith((url + "/", f"{tiles or url}/", "data:")) for each in asked)


def create(service, name, rows, **spec):
    service.call("PUT", f"/v1/models/{name}", FIXED | spec)
    return service.call("POST", f"/v1/models/{name}/observations", rows)


def chart(page, name):
    return page.get_by_role("group" if name == "Map" else "img", name=name, exact=True)


def trace(page, name, label):
    """The x and y that plotly has drawn under a label."""
    expect(chart(page, name)).to_contain_text(label)
    found = "(node, label) => node.data.filter(each => each.name === label).map(({x, y}) => [x, y])[0]"
    return chart(page, name).evaluate(found, label)


def pin(page, sensor):
    return page.locator(f".pin[data-key='sensor {sensor}']")


def pixels(page, name):
    return imread(io.BytesIO(chart(page, name).screenshot()))[:, :, :3]


def mean_under_pointer(page, name="Map"):
    """In the middle of the map, or of the curve."""
    if name == "Curve":
        _, values = trace(page, name, "estimate")
        return values[len(values) // 2]
    chart(page, name).hover(force=True)
    return float(re.match(r"(\S+) ±", page.locator(".tip:visible").inner_text())[1])


def test_maps_are_drawn_the_right_way_up_and_follow_the_stream(browser, service, rng):
    x = rng.random((60, 2))
    axes = {"x": {"start": 0, "stop": 1, "count": 12}, "y": [0.1, 0.2]}
    create(service, "plane", as_rows(x, 2 * x[:, 0] - x[:, 1]))
    with visit(browser, service.url, "/#/models/plane") as page:
        expect(page.locator("#field")).to_have_attribute("data-version", "1")
        light = pixels(page, "Map").mean(2)
        rows, columns = light.shape
        (upper_left, upper_right), (lower_left, lower_right) = (
            [np.median(light[int(v * rows) :, int(u * columns) :][:20, :20]) for u in (0.3, 0.65)] for v in (0.15, 0.7)
        )
        assert upper_left < lower_left < upper_right < lower_right
        page.get_by_label("Show", exact=True).select_option(label="Uncertainty")
        expect(page.locator("#field > .legend")).to_contain_text("standard deviation of z")
        assert len(np.unique(pixels(page, "Map").reshape(-1, 3), axis=0)) > 200
        service.call("POST", "/v1/models/plane/observations", [{"x": 0.5, "y": 0.5, "z": 50, "sensor": "s7"}])
        expect(page.locator("#field")).to_have_attribute("data-version", "2")
        expect(page.locator("#anomalies")).to_contain_text("s7")
        expect(page.locator("nav [aria-current]")).to_contain_text("61 readings")
        assert mean_under_pointer(page) > 5
        service.call("PUT", "/v1/models/plane/grids/coarse", {"axes": axes})
        chart(page, "Map").click()
        expect(page.locator("#history")).to_contain_text("95% between")
        page.get_by_text("Details").click()
        expect(page.locator("#covariance")).to_contain_text("Matern")
        expect(page.locator("#grids")).to_contain_text("12 × 2")
        page.set_viewport_size({"width": 380, "height": 800})
        until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 380, 10, "a narrow layout")


@pytest.mark.long
def test_a_slice_is_chosen_and_time_follows_now(browser, service, rng):
    def readings(t):
        return [
            {"x": a, "y": b, "t": t, "soil": soil, "z": t + shift, "w": -t - shift}
            for soil, shift in (("clay", 0), ("sand", 100))
            for a, b in rng.random((12, 2)).tolist()
        ]

    covariance = {"family": "gaussian", "variance": 1e4, "scale": [9, 9, 9, 1]}
    rows = [row for t in range(4) for row in readings(t)]
    factors = ["x", "y", "t", "soil"]
    create(service, "soil", rows, factors=factors, categories=["soil"], responses=["z", "w"], covariance=covariance)
    with visit(browser, service.url, "/#/models/soil") as page:

        def shows(value, name="Map"):
            until(lambda: abs(mean_under_pointer(page, name) - value) < 0.3, 30, f"a mean of {value}")

        shows(3)
        service.call("POST", "/v1/models/soil/observations", readings(4))
        shows(4)
        page.get_by_role("slider", name="t").fill("50")
        shows(1)
        expect(page.get_by_label("now")).not_to_be_checked()
        page.get_by_label("soil", exact=True).select_option(label="sand")
        shows(101)
        page.get_by_label("Response").select_option(label="w")
        shows(-101)
        page.get_by_label("now").check()
        shows(-104)
        page.get_by_label("Across").select_option(label="t")
        expect(page.get_by_role("slider", name="x")).to_be_visible()
        page.get_by_label("Up", exact=True).select_option(label="none (a curve)")
        shows(-102, "Curve")


def test_a_curve_has_its_band_and_hostile_names_stay_text(browser, service):
    factor, response = HOSTILE, "</h2><script>alert(2)</script>"
    create(service, "odd", [{factor: at, response: 1.0} for at in (0, 0.1, 2)], factors=[factor], responses=[response])
    service.call("POST", "/v1/models/odd/observations", [{factor: 0.1, response: 5, "sensor": HOSTILE}])
    service.call("POST", "/api/v2/write", content=HOSTILE)
    with visit(browser, service.url, "/#/models/odd") as page:
        expect(page.locator("#anomalies")).to_contain_text(HOSTILE)
        x, y = (np.array(each[:-1]).reshape(2, -1) for each in trace(page, "Curve", "95% band"))
        expect(chart(page, "Curve").locator(".ytitle")).to_have_text(response)
        expect(chart(page, "Curve").locator(".xtitle")).to_have_text(factor)
        width = y[1, ::-1] - y[0]
        assert x[0, -1] == 2 and width[len(width) // 2] > 2 * width[-1] > 0  # narrow at the last reading
        assert page.locator("main img, main script").count() == 0
        page.get_by_role("link", name="Rejected messages").click()
        expect(page.locator("td code")).to_have_text(HOSTILE)
        assert page.locator("main img, main script").count() == 0


@pytest.mark.long
def test_token_then_empty_states_then_disconnection(browser, tmp_path):
    with (
        Service(tmp_path, env={"ONLINEKRIG_TOKEN": "to write", "ONLINEKRIG_READ_TOKEN": "only to read"}) as locked,
        visit(browser, locked.url, tolerated="401|net::ERR_") as page,
    ):
        assert locked.http.get("/v1/models/any/view").status_code == 401
        assert locked.http.get("/v1/view").status_code == 401
        for token, outcome in (("wröng ✓", "did not accept"), ("only to read", "No models yet")):
            page.get_by_label("Token").fill(token)
            page.get_by_role("button", name="Connect").click()
            expect(page.get_by_text(outcome)).to_be_visible()
        locked.call("PUT", "/v1/models/new", FIXED, headers={"Authorization": "Bearer to write"})
        page.reload()
        expect(page.get_by_text("No readings yet")).to_be_visible()
        expect(page.locator("#standing")).to_contain_text("All is well")
        locked.kill()
        expect(page.locator("#connection")).to_have_text("Disconnected")
        expect(page.get_by_role("alert")).to_contain_text("does not answer")
        expect(page.locator("#standing")).to_have_text("The present state is unknown")
        locked.start()
        expect(page.locator("#connection")).to_have_text("Live")


@pytest.mark.long
def test_a_lost_broker_shows_before_any_alert_does(browser, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        mqtt = {"host": "127.0.0.1", "port": deaf.getsockname()[1], "topics": {"air/#": "air"}}
        config = {"models": {"air": FIXED}, "mqtt": mqtt, "alerts": {"fire_after": "1h"}}
        with Service(tmp_path, config=config) as alone, visit(browser, alone.url) as page:
            expect(page.locator("#standing")).to_contain_text("The MQTT broker has been away")
            expect(page.locator("#standing h2")).to_have_text("1 warning")


@pytest.mark.long
def test_the_reference_shows_every_operation(browser, service):
    paths = service.call("GET", "/openapi.json")["paths"]
    assert not any(path.endswith("/view") for path in paths)
    with visit(browser, service.url, "/docs") as page:
        expect(page.locator(".opblock")).to_have_count(sum(map(len, paths.values())))


def test_the_libraries_come_from_their_packages_under_a_strict_policy(service, tiles):
    from onlinekrig.service.page_files import LIBRARIES

    for name in LIBRARIES:
        sent = service.http.get(f"/static/{name}")
        assert sent.headers["content-encoding"] == "gzip" and len(sent.content) > 10_000
        assert service.http.get(f"/static/{name}", headers={"If-None-Match": sent.headers["etag"]}).status_code == 304
    policy = f"default-src 'self'; img-src 'self' data: blob: {tiles}; style-src 'self' 'unsafe-inline'; "
    assert sent.headers["content-security-policy"] == policy + "frame-ancestors 'none'"
    assert service.http.get("/static/lib/redoc.standalone.js").status_code == 404
    assert service.http.get("/v1/view?typo=1").status_code == 422
    refused = service.http.put("/v1/models/typo", json=FIXED | {"units": {"zz": "m"}})
    assert refused.status_code == 422 and "units" in refused.text


@pytest.mark.parametrize("address", ["/{z}/{x}/{y}", "http://a;b/{z}/{x}/{y}", "http://*/{z}/{x}/{y}", "http://a/{z}"])
def test_a_basemap_needs_one_host_and_its_placeholders(address):
    from onlinekrig import InputError
    from onlinekrig.service.config import Settings
    from onlinekrig.storage.spec import validate

    with pytest.raises(InputError, match=r"basemap\.tiles"):
        validate(Settings, {"basemap": {"tiles": address}})


@pytest.mark.long
def test_an_operator_sees_alerts_sensors_and_their_history(browser, service, rng):
    names = [HOSTILE, *(f"s{number}" for number in range(1, 12))]
    sensors = {name: {"x": number % 4, "y": number // 4} for number, name in enumerate(names)}
    latest = int(time.time()) - 2 * 86400
    rows = [
        {"sensor": name, "t": datetime.fromtimestamp(latest - 3600 * hour, UTC).isoformat(), "z": z}
        for hour in range(15, -1, -1)
        for name, at in sensors.items()
        if name != "s5" or hour > 9
        for z in [20 + 10 * at["x"] + rng.normal(0, 0.1)]
    ]
    covariance = {"family": "gaussian", "variance": 400, "scale": [4, 4, 1e5]}
    alerts = {"high": {"above": 45, "at": sensors["s3"], "fire_after": 0}}
    spec = {"sensors": sensors, "alerts": alerts, "units": {"z": "<b>µg</b>"}, "window": "1d"}
    create(service, "air", rows, factors=["x", "y", "t"], covariance=covariance, **spec)
    with visit(browser, service.url, "/#/models/air") as page:
        for said in ("1 open alert", "stale: the latest is 2 days old", "1 silent"):
            expect(page.locator("#standing")).to_contain_text(said)
        expect(pin(page, "s5").locator("i")).to_have_class("silent")
        expect(page.locator("#sensors tbody tr").first).to_contain_text("s5")
        colour = "node => getComputedStyle(node).backgroundColor.match(/\\d+/g).map(Number)[1]"
        greens = [pin(page, name).locator("i").evaluate(colour) for name in names[:4]]
        assert greens == sorted(set(greens))
        pin(page, HOSTILE).click()
        expect(page.locator(".leaflet-tooltip").last).to_contain_text(HOSTILE)
        expect(page.locator("#history .latest")).to_contain_text(re.compile(r"^(19\.9|20)"))
        own = [row["z"] for row in rows if row["sensor"] == HOSTILE]
        until(lambda: trace(page, "History", "readings")[1] == own[::-1], 30, "the sensor's readings")
        assert trace(page, "History", "forecast")[1][1] == pytest.approx(20, abs=0.5)
        for said in ("limit 45 <b>µg</b>", "no readings"):  # the day begins before the first reading
            expect(chart(page, "History")).to_contain_text(said)
        assert trace(page, "History", "estimate")[1][0] is None
        assert page.locator("main img, main script").count() == 0

        def shown_times():
            return chart(page, "History").evaluate("node => node.layout.xaxis.range")

        whole, box = shown_times(), chart(page, "History").bounding_box()
        page.mouse.move(box["x"] + 200, box["y"] + 100)
        page.mouse.down()
        page.mouse.move(box["x"] + 350, box["y"] + 250, steps=3)
        page.mouse.up()
        zoomed = until(lambda: shown_times() != whole and shown_times(), 30, "a zoom")
        later = {"sensor": HOSTILE, "t": datetime.fromtimestamp(latest + 3600, UTC).isoformat(), "z": 20.0}
        service.call("POST", "/v1/models/air/observations", [later])
        until(lambda: len(trace(page, "History", "readings")[1]) > len(own), 30, "the new reading")
        assert shown_times() == zoomed
        page.mouse.dblclick(box["x"] + 200, box["y"] + 100)
        until(lambda: shown_times()[0] < zoomed[0] and shown_times()[1] > whole[1], 30, "the whole span")
        page.locator("#standing a", has_text="high").click()
        expect(page.locator("#history")).to_contain_text("x 3, y 0")
        expect(page.locator("#history .latest")).to_contain_text(re.compile(r"^(49\.9|50)"))
    service.call("DELETE", "/v1/models/air")


@pytest.mark.long
def test_a_thousand_vanes_on_a_basemap_are_pinched_on_a_phone(browser, service, tiles, rng):
    places = rng.random((1000, 2)) * [2, 1] + [4, 52]
    sensors = {f"v{number}": {"x": x, "y": y} for number, (x, y) in enumerate(places.tolist())}
    rows = [{"sensor": name, "z": (30 * (at["x"] - 5)) % 360} for name, at in sensors.items()]
    spec = {"covariance": {"family": "exponential", "variance": 1, "scale": 200}, "neighbors": 8, "transform": "angle"}
    create(service, "wind", rows, lonlat=["x", "y"], sensors=sensors, **spec)
    phone = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
    with visit(browser, service.url, "/#/models/wind", tiles=tiles, **phone) as page:

        def spread():
            return abs(pin(page, "v0").bounding_box()["x"] - pin(page, "v1").bounding_box()["x"])

        expect(page.locator(".pane .pin")).to_have_count(1000)
        expect(page.locator(".basemap .leaflet-tile-loaded").first).to_be_attached()
        expect(page.locator(".leaflet-control-attribution")).to_have_text(HOSTILE)
        expect(page.locator("#field > .legend")).to_contain_text("270° W")
        expect(page.locator("#sensors tbody tr")).to_have_count(50)
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        chart(page, "Map").scroll_into_view_if_needed()
        before, box, session = spread(), chart(page, "Map").bounding_box(), page.context.new_cdp_session(page)
        for kind, reach in (("touchStart", 20), ("touchMove", 40), ("touchMove", 80), ("touchEnd", 0)):
            fingers = [{"x": 195 + side * reach, "y": box["y"] + 120} for side in (-1, 1) if reach]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
        until(lambda: spread() == pytest.approx(4 * before, rel=0.1), 30, "a zoom by four")
        version = service.call("POST", "/v1/models/wind/observations", [{"x": 7, "y": 54, "z": 5}])["version"]
        expect(page.locator("#field")).to_have_attribute("data-version", str(version))
        assert spread() == pytest.approx(4 * before, rel=0.1)
        page.get_by_label("Find a sensor").fill("v999")
        expect(page.locator("#sensors tbody tr")).to_have_count(1)
    service.call("DELETE", "/v1/models/wind")


def test_a_projected_slice_is_placed_on_the_earth_either_way_round():
    from onlinekrig.service.placement import Placement
    from onlinekrig.service.view_earth import earth_of

    east, north = {"low": 499_000, "high": 501_000}, {"low": -1000, "high": 1000}
    for names, axes in ((["e", "n"], [east, north]), (["n", "e"], [north, east])):
        earth = earth_of(Placement("e", "n", "EPSG:32631"), names, axes)
        middle = earth["count"] ** 2 // 2  # the zone's central meridian, on the equator
        assert [earth["longitude"][middle], earth["latitude"][middle]] == pytest.approx([3, 0], abs=1e-6)
        assert [earth["across"][0], earth["up"][0]] == pytest.approx([axis["low"] for axis in axes], abs=1)
    assert earth_of(Placement("e", "n"), ["e", "time"], [east, north]) is None


def test_a_view_is_bounded_equals_predictions_and_is_not_sent_twice(service, rng):
    x = rng.random((25_000, 2))
    create(service, "large", as_rows(x, np.sin(5 * x[:, 0]) + x[:, 1]), neighbors=8)
    view = service.call("GET", "/v1/models/large/view?along=1&along=0")
    shown = view["slice"]
    assert len(shown["mean"]) < 5200 and len(shown["readings"]["at"]) <= 1000 and len(view["rates"]) == 120
    ys, xs = (np.linspace(axis["low"], axis["high"], axis["count"]).tolist() for axis in shown["axes"])
    predicted = service.call("POST", "/v1/models/large/predict", [{"x": a, "y": b} for b in ys for a in xs])
    np.testing.assert_allclose([shown["mean"], shown["std"]], [predicted["mean"], predicted["std"]], atol=1e-8)
    assert service.call("GET", f"/v1/models/large/view?along=1&along=0&have={view['digest']}")["slice"] is None
    for query in "along=2 along=0&along=0 hold=1 hold=1:nan hold=1:1e200 hold=-1:0 along=0&hold=0:1 response=1".split():  # noqa: SIM905
        assert service.http.get(f"/v1/models/large/view?{query}").status_code == 422, query
    assert service.http.get("/static/..%2Fapp.py").status_code == 404


def test_a_view_does_not_wait_for_the_first_fit():
    from onlinekrig import Model
    from onlinekrig.model import state_of
    from onlinekrig.service.views import Choice, slice_of

    model = Model(["lat", "lon"], "z", lonlat=("lon", "lat"))
    model.observe([[10.0, 20.0]], [1.0])
    assert slice_of(state_of(model), Choice((), (), 0), [])["axes"] == []
    model.observe([[11.0, 22.0]], [2.0])
    shown = slice_of(state_of(model), Choice((), (), 0), [1])
    assert "first estimate" in shown["note"] and "mean" not in shown
    assert shown["readings"]["at"].tolist() == [[22, 11], [20, 10]]  # longitude runs across
    assert shown["readings"]["anomalous"].tolist() == [True, False]


@pytest.mark.long
def test_the_live_demo_shows_maps_anomalies_and_refits_and_leaves_nothing(browser, tmp_path):
    assert "--live" in refusal("demo", "--no-browser")
    command, env = [*COMMAND, "demo", "--live", "--no-browser", "--port", "0"], os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=env) as demo:
        try:
            with visit(browser, re.search(r"http://\S+", demo.stderr.readline())[0]) as page:
                expect(page.locator("#anomalies")).to_contain_text("station-")
                expect(page.locator("#standing")).to_contain_text("station-42")
                expect(chart(page, "History")).to_contain_text("limit 50 µg/m³")
                page.get_by_text("Details").click()
                expect(page.locator("#refits")).to_contain_text("The innovations do not match")
                assert 0 < mean_under_pointer(page) < 80
                assert list(tmp_path.glob("onlinekrig-demo-*"))
            demo.send_signal(signal.SIGINT)
            assert demo.wait(40) == 0
            assert "Traceback" not in demo.stderr.read()
        finally:
            demo.kill()
    assert not list(tmp_path.glob("onlinekrig-demo-*"))


def test_a_study_shows_its_progress(browser, service):
    path, markup = "/v1/studies/baking", "<img src=x>"
    spec = {"space": {"heat": {"low": 20, "high": 80}, "tin": ["round", markup]}, "goal": "maximize", "noise": 0.1}
    service.call("PUT", path, spec | {"seed": 0})
    with visit(browser, service.url, "/#/studies/baking") as page:
        expect(page.locator("#best")).to_contain_text("No usable result")
        expect(chart(page, "Progress")).to_contain_text("trial")
        empty = pixels(page, "Progress")
        rows = service.call("POST", f"{path}/ask?count=12")
        results = [row | {"value": 90 - (row["heat"] - 55) ** 2 / 30} for row in rows[:10]]
        service.call("POST", f"{path}/tell", [*results, {"id": 10, "status": "failed", "reason": markup}])
        study = service.call("GET", path)
        expect(page.locator("nav [aria-current]")).to_contain_text("10 of 12 trials done")
        expect(page.locator("#best dd").first).to_have_text(str(study["best"]["id"]))
        expect(page.locator("#best")).to_contain_text("±")
        expect(page.locator("#outlook")).to_contain_text(study["outlook"]["text"])
        expect(page.locator("#trials tbody tr")).to_have_count(12)
        expect(page.locator("#trials small")).to_have_text(markup)
        assert not page.locator("main img").count()
        expect(chart(page, "Progress").locator(".point")).to_have_count(10)
        coloured = [(np.ptp(picture, axis=2) > 0.25).sum() for picture in (empty, pixels(page, "Progress"))]
        assert coloured[1] > coloured[0] + 500
    service.call("DELETE", path)


def test_a_study_of_several_goals_shows_its_front(browser, service):
    path, goal = "/v1/studies/brewing", {"yield": "maximize", "pH": {"target": 7}}
    service.call("PUT", path, {"space": {"x": {"low": 0, "high": 9}}, "goal": goal, "noise": 0})
    service.call("POST", f"{path}/tell", content="x,yield,pH\n0,1,7\n1,8,6\n2,7,9\n3,9,2\n")
    assert [member["values"]["pH"] for member in service.call("GET", path)["front"]] == [2, 6, 7]
    with visit(browser, service.url, "/#/studies/brewing") as page:
        expect(page.locator("main")).to_contain_text("maximize yield, bring pH to 7 over x")
        expect(page.locator("#best tbody tr")).to_have_count(3)
        expect(page.locator("#best tbody tr").nth(1)).to_contain_text("most balanced")
        expect(chart(page, "Progress").locator(".point")).to_have_count(4 + 3)
    service.call("DELETE", path)


def test_a_study_with_a_cheap_version_draws_only_the_real_one(browser, service):
    path, versions = "/v1/studies/casting", {"versions": ["model", "bench"], "costs": [1, 10]}
    service.call("PUT", path, {"space": {"x": {"low": 0, "high": 9}, "by": versions}})
    rows = "x,by,value,value_std\n0,model,700,\n1,model,800,\n2,bench,7,0.5\n3,bench,<2,\n"
    service.call("POST", f"{path}/tell", content=rows)
    with visit(browser, service.url, "/#/studies/casting") as page:
        expect(page.locator("main")).to_contain_text(re.compile(r"Cost spent\s*22"))
        expect(page.locator("#trials")).to_contain_text("7 ± 0.5")
        expect(page.locator("#trials")).to_contain_text("<2")
        expect(chart(page, "Progress").locator(".point")).to_have_count(2)
    service.call("DELETE", path)
