"""The live page in Chromium, against a real service."""

import io
import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
from matplotlib.image import imread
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
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("page")) as running:
        yield running


@contextmanager
def visit(browser, url, path="/", tolerated="(?!)"):
    """A page that must log no error but the tolerated, open no dialog and ask no other host."""
    with browser.new_context(viewport={"width": 1300, "height": 900}) as context:
        page, problems, asked = context.new_page(), [], []
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: (problems.append("a dialog opened"), dialog.dismiss()))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(url + path)
        yield page
    assert [problem for problem in problems if not re.search(tolerated, problem)] == []
    assert asked and all(each.startswith(url + "/") for each in asked)


def create(service, name, rows, **spec):
    service.call("PUT", f"/v1/models/{name}", FIXED | spec)
    return service.call("POST", f"/v1/models/{name}/observations", rows)


def chart(page, name):
    return page.get_by_role("img", name=name, exact=True)


def pixels(page, name):
    return imread(io.BytesIO(chart(page, name).screenshot()))[:, :, :3]


def mean_under_pointer(page, name="Mean"):
    chart(page, name).hover()
    return float(re.search(r"mean (\S+),", page.locator(".tip:visible").inner_text())[1])


def test_maps_are_drawn_the_right_way_up_and_follow_the_stream(browser, service, rng):
    x = rng.random((60, 2))
    axes = {"x": {"start": 0, "stop": 1, "count": 12}, "y": [0.1, 0.2]}
    create(service, "plane", as_rows(x, 2 * x[:, 0] - x[:, 1]))
    with visit(browser, service.url, "/#/models/plane") as page:
        expect(page.locator("#field")).to_have_attribute("data-version", "1")
        light = pixels(page, "Mean").mean(2)
        rows, columns = light.shape
        (upper_left, upper_right), (lower_left, lower_right) = (
            [np.median(light[int(v * rows) :, int(u * columns) :][:20, :20]) for u in (0.3, 0.65)] for v in (0.15, 0.7)
        )
        assert upper_left < lower_left < upper_right < lower_right
        assert len(np.unique(pixels(page, "Uncertainty").reshape(-1, 3), axis=0)) > 200
        service.call("POST", "/v1/models/plane/observations", [{"x": 0.5, "y": 0.5, "z": 50, "sensor": "s7"}])
        expect(page.locator("#field")).to_have_attribute("data-version", "2")
        expect(page.locator("#anomalies")).to_contain_text("s7")
        expect(page.locator("nav [aria-current]")).to_contain_text("61 readings")
        assert mean_under_pointer(page) > 5
        service.call("PUT", "/v1/models/plane/grids/coarse", {"axes": axes})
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

        def shows(value, name="Mean"):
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
        expect(page.locator("figure h2")).to_contain_text(response)
        red, green, _ = pixels(page, "Curve").transpose(2, 0, 1)
        band = ((green - red > 0.05) & (red > 0.7)).sum(0)
        assert band[len(band) // 2] > 50 and band[len(band) // 2] > 2 * band[-17]  # narrow at the last reading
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
        for token, outcome in (("wröng ✓", "did not accept"), ("only to read", "No models yet")):
            page.get_by_label("Token").fill(token)
            page.get_by_role("button", name="Connect").click()
            expect(page.get_by_text(outcome)).to_be_visible()
        locked.call("PUT", "/v1/models/new", FIXED, headers={"Authorization": "Bearer to write"})
        page.reload()
        expect(page.get_by_text("No readings yet")).to_be_visible()
        locked.kill()
        expect(page.locator("#connection")).to_have_text("Disconnected")
        expect(page.get_by_role("alert")).to_contain_text("does not answer")
        locked.start()
        expect(page.locator("#connection")).to_have_text("Live")


def test_the_reference_shows_every_operation(browser, service):
    paths = service.call("GET", "/openapi.json")["paths"]
    assert not any(path.endswith("/view") for path in paths)
    with visit(browser, service.url, "/docs") as page:
        expect(page.locator("details")).to_have_count(sum(map(len, paths.values())))
        page.locator("summary", has_text="Create a model").click()
        page.get_by_role("link", name="ServedSpec").click()
        expect(page.locator("#ServedSpec")).to_be_in_viewport()


def test_a_view_is_bounded_equals_predictions_and_is_not_sent_twice(service, rng):
    x = rng.random((25_000, 2))
    create(service, "large", as_rows(x, np.sin(5 * x[:, 0]) + x[:, 1]), neighbors=8)
    view = service.call("GET", "/v1/models/large/view?along=1&along=0")
    shown = view["slice"]
    assert len(shown["mean"]) < 5200 and len(shown["sensors"]["at"]) <= 1000 and len(view["rates"]) == 120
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
    assert shown["sensors"]["at"].tolist() == [[22, 11], [20, 10]]  # longitude runs across
    assert shown["sensors"]["anomalous"].tolist() == [True, False]


@pytest.mark.long
def test_the_live_demo_shows_maps_anomalies_and_refits_and_leaves_nothing(browser, tmp_path):
    assert "--live" in refusal("demo", "--no-browser")
    command, env = [*COMMAND, "demo", "--live", "--no-browser", "--port", "0"], os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=env) as demo:
        try:
            with visit(browser, re.search(r"http://\S+", demo.stderr.readline())[0]) as page:
                expect(page.locator("#anomalies")).to_contain_text("station-")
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
        coloured = [(np.ptp(picture, axis=2) > 0.25).sum() for picture in (empty, pixels(page, "Progress"))]
        assert coloured[1] > coloured[0] + 500
    service.call("DELETE", path)
