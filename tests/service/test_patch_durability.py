"""Rebuilds of a real service: with fits on a worker, with maps, and with SIGKILL."""

import random
import threading
import time

import httpx
import numpy as np
import pytest
import xarray as xr
from hub_in_process import Named
from numpy.testing import assert_allclose
from sensor_network import SPEC, rows, stamp

import onlinekrig as ok
from onlinekrig.stream.refits import ASKED
from serving import FIXED, on_steered_cluster, until

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with on_steered_cluster(tmp_path_factory.mktemp("rebuilds")) as running:
        yield running


def wave(count, seed):
    rng = np.random.default_rng(seed)
    return [{"x": x, "z": np.exp(np.sin(6 * x) + rng.normal(0, 0.1))} for x in rng.random(count).tolist()]


def test_a_rebuild_is_fitted_before_the_swap_and_resumed_after_a_kill(service):
    model, fresh = Named(service, "wave"), Named(service, "fresh")
    spec = {"factors": ["x"], "responses": "z", "covariance": {"family": "matern", "nu": 1.5}, "refit": False}
    change = {"window": 100, "transform": "log"}
    points = [{"x": 0.2}, {"x": 0.7}]
    model.call("PUT", "", spec | {"window": 40})
    fresh.call("PUT", "", spec | change)
    for each in (model, fresh):
        each.observe(wave(80, seed=0))
        each.call("POST", "/predict", points)
    old = model.call("POST", "/predict", points)

    failing, holding = service.folder / "z.fail", service.folder / "z.hold"
    failing.touch()
    assert "no room for the fit" in model.request("PATCH", "?wait=true", change).text
    failing.unlink()
    holding.touch()
    assert model.request("PATCH", "", change).status_code == 202
    until(lambda: model.call("GET")["rebuilding"]["stage"] == "fitting")
    service.kill()
    service.start()
    until(lambda: model.call("GET")["rebuilding"]["stage"] == "fitting")
    assert model.call("POST", "/predict", points)["mean"] == pytest.approx(old["mean"])
    for each in (model, fresh):
        each.observe(wave(5, seed=1))
    holding.unlink()
    assert model.settled()["observations"] == 85
    assert_allclose(*(each.call("POST", "/predict", points)["mean"] for each in (model, fresh)), rtol=1e-4)

    assert model.patch(responses=["z", "w"])["responses"] == ["z", "w"]
    model.observe([row | {"w": 2 * row["z"]} for row in wave(30, seed=2)])
    assert np.isfinite(model.call("POST", "/predict", points)["mean"]).all()


def test_a_backdated_move_of_an_estimated_model_keeps_it_answering(service):
    model = Named(service, "estimated")
    model.create(covariance={"family": "exponential", "scale": [5, 5, "6h"]}, window="2h")
    for hour in range(3):
        model.observe(rows(hour))
    model.forecast(2)
    assert model.call("PUT", "/sensors/s0", {"x": 0.5, "from": stamp(1)})["replaced"] == 2
    assert model.call("GET")["parameters"] is not None
    until(lambda: ASKED in [refit["reason"] for refit in model.call("GET", "/refits")], what="a refit")
    assert model.patch(window=30)["observations"] == 30 and model.sensors()["s0"]["readings"] == 3


def test_maps_follow_the_rebuilt_model(service):
    model = Named(service, "mapped")
    model.call("PUT", "", FIXED | {"window": 1, "grids": {"g": {"axes": {"x": [0, 0.5], "y": [0, 1]}, "every": 0}}})
    model.observe([{"x": 0, "y": 0, "z": 1}, {"x": 1, "y": 1, "z": 3}])
    both = {"family": "coregional", "terms": [FIXED["covariance"]], "matrix": [[1, 0.5], [0.5, 1]]}
    for change in ({}, {"window": 2}, {"responses": ["z", "w"], "covariance": both, "drift": "none"}):
        model.patch(**change)
        store = until(lambda: (grid := model.call("GET", "/grids/g"))["current"] and grid["store"], what="the map")
        with xr.open_zarr(service.data / store, consolidated=False, chunks=None) as drawn:
            expected = model.call("POST", "/predict", [{"x": 0, "y": 0}])["mean"][0]
            assert_allclose(drawn["mean"].sel(x=0, y=0).values, expected, rtol=1e-5)


def test_a_kill_at_any_moment_leaves_one_whole_model(service):
    """While readings pour in and the window and a sensor go to and fro, nothing is lost, doubled or misplaced."""
    model = Named(service, "killed")
    model.call("PUT", "", SPEC | {"window": 24})
    windows, chance = [24, 60], random.Random(0)
    hours, asked = [0], [24]

    def feed():
        while True:
            model.observe(rows(hours[0]), headers={"Idempotency-Key": str(hours[0])})
            hours[0] += 1
            time.sleep(0.05)

    def patch():
        while True:
            window = windows[asked[-1] == windows[0]]
            asked.append(window)
            model.call("PATCH", "?wait=true", {"window": window, "noise": window})
            model.call("PUT", "/sensors/s0", {"x": -len(asked), "from": stamp(0)})

    def until_killed(work):
        try:
            work()
        except httpx.TransportError:
            return

    for _ in range(3):
        threads = [threading.Thread(target=until_killed, args=(work,)) for work in (feed, patch)]
        enough = len(asked) + 3
        for thread in threads:
            thread.start()
        until(lambda enough=enough: len(asked) >= enough)
        time.sleep(chance.random() / 5)
        service.kill()
        for thread in threads:
            thread.join()
        service.start()
        model.observe(rows(hours[0]), headers={"Idempotency-Key": str(hours[0])})
        hours[0] += 1
        described = model.settled()
        window, sent = described["spec"]["window"], 12 * hours[0]
        assert described["parameters"]["noise"] == [window] and described["last_rebuild"]["outcome"] == "done"
        assert [row["id"] for row in model.exported()] == list(range(sent))[-window:]
        assert {row["x"] for row in model.exported() if row["sensor"] == "s0"} == {model.sensors()["s0"]["x"]}
    with ok.Client(service.url) as client:
        assert client.change("killed", {"window": None})["observations"] == 12 * hours[0]
    assert len({row["x"] for row in model.exported() if row["sensor"] == "s0"}) == 1
