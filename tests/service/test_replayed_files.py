"""Telegraf sends its whole file again at each start, here over weeks of a clock that the test moves."""

import sqlite3
import time
from contextlib import closing, contextmanager

import pytest
from fastapi.testclient import TestClient

from onlinekrig.service.app import create_app
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig_workers.service_cluster import ServiceCluster

DAY = 86400
START = 1_750_000_000
SPEC = {
    "factors": ["x", "time"],
    "responses": ["z"],
    "covariance": {"family": "exponential", "variance": 1, "scale": [1, DAY]},
    "noise": 0.01,
}


@pytest.fixture
def on_day(tmp_path, monkeypatch):
    """Gives a client of a service that has started on that day, and has tidied its log."""

    @contextmanager
    def started(day, spec):
        monkeypatch.setattr(time, "time", lambda: START + day * DAY)
        settings = Settings.model_validate({"models": {"air": SPEC | spec}})
        with closing(Hub(tmp_path, settings, ServiceCluster())) as hub:
            hub.tidy()
            with TestClient(create_app(hub, loopback=False)) as http:
                yield http

    return started


def write(http, days):
    lines = [f"air,x=1 z={day} {START + day * DAY}" for day in days]
    assert http.post("/api/v2/write?precision=s", content="\n".join(lines)).status_code == 204


def held(http):
    return [row["z"] for row in http.get("/v1/models/air/observations").json()]


@pytest.mark.parametrize(
    "spec",
    [{"window": "14d", "retention": "90d"}, {"window": "14d", "retention": "1d"}, {"window": 20, "retention": 0}, {}],
)
def test_a_replay_on_day_8_doubles_nothing_and_brings_nothing_back(on_day, spec):
    with on_day(0, spec) as http:
        write(http, [-2, -1, 0])
        http.post("/v1/models/air/forget", json={"ids": [1]}).raise_for_status()
    with on_day(8, spec) as http:
        write(http, [-2, -1, 0, 8])
        assert held(http) == [-2, 0, 8]


def test_history_is_not_doubled_once_it_has_left_the_window(on_day):
    spec = {"window": "2d", "retention": "90d"}
    with on_day(0, spec) as http:
        for day in range(-5, 1):
            write(http, [day])
    with on_day(80, spec) as http:
        write(http, range(-5, 1))
        assert len(http.get("/v1/models/air/observations?history=true").json()) == 6
        assert http.get("/v1/rejected").json() == []


def test_receipts_go_once_their_readings_have_and_requests_keep_a_week(on_day, tmp_path, monkeypatch):
    with on_day(0, {"window": "14d", "retention": "1d"}) as http:
        monkeypatch.setattr(Hub, "_clock_jump", lambda hub: 0)  # these days really pass
        for day in range(30):
            monkeypatch.setattr(time, "time", lambda day=day: START + day * DAY)
            http.app.state.hub.tidy()
            write(http, range(max(day - 13, 0), day + 1))
            assert held(http) == list(range(max(day - 13, 0), day + 1))
            http.post("/v1/models/air/forget", json={"ids": []}, headers={"Idempotency-Key": str(day)})
    with closing(sqlite3.connect(tmp_path / "log.sqlite")) as db:
        kinds = [key.partition(":")[0] for (key,) in db.execute("SELECT key FROM receipts")]
    assert 14 <= kinds.count("influx") <= 16 and kinds.count("http") == 8
