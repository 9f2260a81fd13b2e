"""Telegraf's resends and the time of the last reading, over weeks of a clock that the test moves."""

import sqlite3
import zipfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from fastapi.testclient import TestClient
from wall_clock import set_wall_clock

from onlinekrig.service.app import create_app
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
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
        set_wall_clock(monkeypatch, lambda: START + day * DAY)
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
            set_wall_clock(monkeypatch, lambda day=day: START + day * DAY)
            http.app.state.hub.tidy()
            write(http, range(max(day - 13, 0), day + 1))
            assert held(http) == list(range(max(day - 13, 0), day + 1))
            http.post("/v1/models/air/forget", json={"ids": []}, headers={"Idempotency-Key": str(day)})
    with closing(sqlite3.connect(tmp_path / "log.sqlite")) as db:
        kinds = [key.partition(":")[0] for (key,) in db.execute("SELECT key FROM receipts")]
    assert 14 <= kinds.count("influx") <= 16 and kinds.count("http") == 8


def test_a_full_queue_has_each_version_of_telegraf_send_again(on_day):
    with on_day(0, {}) as http:
        http.app.state.hub.get("air").writer.close(Refusal(429, "the queue is full", retry_after=1))
        for path, status in (("/write", 503), ("/api/v2/write", 429), ("/api/v3/write_lp", 429)):
            answer = http.post(path, content="air,x=1 z=1")
            assert (answer.status_code, answer.headers["Retry-After"]) == (status, "1")


def test_only_an_accepted_reading_is_the_last_and_its_time_outlasts_the_history(on_day):
    spec = {"window": "2d", "retention": "1d", "valid": [-1, 1]}
    with on_day(0, spec) as http:
        assert http.get("/healthz").json()["last_reading_seconds_ago"] is None
        write(http, [0])
    with on_day(2, spec) as http:
        write(http, [0, 2])  # a repeat, and one that is invalid
        health = http.get("/healthz").json()
        assert (health["status"], health["mqtt"], health["last_reading_seconds_ago"]) == ("ok", None, 2 * DAY)
        assert f'onlinekrig_last_reading_age_seconds{{model="air"}} {2 * DAY}' in http.get("/metrics").text
        http.delete("/v1/models/air").raise_for_status()
        assert "age_seconds{" not in http.get("/metrics").text


def test_a_released_folder_knows_its_last_reading(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures" / "data-1.zip") as archive:
        archive.extractall(tmp_path)
    with closing(sqlite3.connect(tmp_path / "log.sqlite")) as db:
        *_, (stream, written) = db.execute("SELECT stream, at FROM entries WHERE kind = 'observe' ORDER BY seq")
    with closing(Hub(tmp_path, Settings(), ServiceCluster())) as hub:
        (model,) = [each for each in hub.all_models() if each.writer.stream == stream]
        assert model.last_reading_at == pytest.approx(written, abs=0.001, rel=0)
