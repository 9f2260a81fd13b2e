"""Sensors' ids and health, against one real service."""

import random

import pytest
from sensor_network import SENSORS, Air, lines, rows, stamp

from serving import Service

TOKENS = {"token": "a-test-token", "read_token": "a-read-token"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("sensors"), config=TOKENS) as running:
        yield authorized(running)


def authorized(service):
    service.http.headers["Authorization"] = f"Bearer {TOKENS['token']}"
    return service


def restart(service, end):
    end()
    authorized(service.start())


@pytest.fixture
def air(service):
    model = Air(service)
    yield model
    model.call("DELETE")


def noisy(hours, **offsets):
    chance = random.Random(0)
    return [row | {"pm10": row["pm10"] + chance.gauss(0, 1) + offsets.get(row["sensor"], 0)} for row in rows(*hours)]


def exported(air, column="sensor", query=""):
    return [row[column] for row in air.call("GET", f"/observations{query}")]


def test_the_id_is_kept_from_every_way_in(air):
    air.create()
    air.observe([{"sensor": "s0", "time": stamp(0), "pm10": 20}])
    air.call("POST", "/observations", content=f"Sensor,time,pm10\ns1,{stamp(0)},21\n")
    air.call("POST", "/observations", content=f"time,s2,s3\n{stamp(0)},22,23\n")
    air.write(lines(0)[4:5])
    here = {"x": 1.5, "y": 0.5, "time": stamp(0), "pm10": 21}
    air.observe([here, here | {"sensor": 7, "x": 2.5}])
    sent = ["s0", "s1", "s2", "s3", "s4", None, "7"]
    assert exported(air) == exported(air, query="?history=true") == sent
    assert air.request("GET", "/observations?format=csv").text.splitlines()[1].endswith(",s0")
    sensors = air.sensors()
    assert list(sensors) == [*SENSORS, "7"]
    assert (sensors["7"]["x"], sensors["s3"]["x"], sensors["s3"]["readings"]) == (2.5, 3, 1)
    assert sensors["s3"]["last_seen"].startswith(stamp(0).removesuffix("Z"))
    assert (sensors["s9"]["status"], sensors["s9"]["readings"], sensors["s9"]["offset"]) == ("silent", 0, None)
    assert air.request("POST", "/observations", [here | {"sensor": "x" * 201}]).status_code == 422
    assert air.held() == len(sent)


def test_sensor_names_the_column_of_ids(air):
    spec = {"sensors": {}, "sensor": "station"}
    air.create(**spec)
    air.create(**spec)
    air.call("POST", "/observations", content=f"station,x,y,time,pm10\n007,0,0,{stamp(0)},20\n")
    assert exported(air, "station") == list(air.sensors()) == ["007"]
    for contradiction in ({"sensor_column": "other"}, {"sensor_health": False}):
        assert air.request("PUT", "", air.call("GET")["spec"] | contradiction).status_code == 422


def test_a_biased_sensor_is_found_and_kept_off_the_map(air, service):
    air.create()
    for hour in range(0, 48, 4):
        air.observe(noisy(range(hour + 4), s5=30)[12 * hour :])
    sensors = air.sensors()
    assert [name for name, sensor in sensors.items() if sensor["status"] != "ok"] == ["s5"]
    assert air.mean_at(1, 1, 47) == pytest.approx(rows(47)[5]["pm10"], abs=5)
    assert 'onlinekrig_sensors{model="air",status="ok"} 11.0' in service.http.get("/metrics").text


@pytest.mark.long
def test_a_verdict_is_guarded_and_durable(air, service):
    air.create()
    air.call("PUT", "/sensors/s11", {"verdict": "muted"})  # before its first reading
    air.observe(noisy(range(3)))
    reader = {"Authorization": f"Bearer {TOKENS['read_token']}"}
    version = air.call("GET")["version"]
    assert air.request("GET", "/sensors", headers=reader).status_code == 200
    assert air.request("PUT", "/sensors/s5", {"verdict": "muted"}, headers=reader).status_code == 403
    assert air.request("PUT", "/sensors/s5", {"verdict": "muted"}, headers={"Authorization": ""}).status_code == 401
    assert air.request("PUT", "/sensors/s5", {"verdict": "broken"}).status_code == 422
    assert air.request("PUT", "/sensors/s55", {"verdict": "muted"}).status_code == 404
    assert air.call("GET")["version"] == version

    key = {"Idempotency-Key": "mute"}
    answers = [air.call("PUT", "/sensors/s5", {"verdict": "muted"}, headers=key) for _ in range(2)]
    assert answers[0] == answers[1] and answers[0]["version"] == version + 1
    air.observe(rows(3, s5=60))
    before = air.sensors(), air.mean_at(1, 1, 3)
    assert before[0]["s5"]["status"] == before[0]["s11"]["status"] == "muted" and before[1] < 30
    restart(service, service.kill)
    assert (air.sensors(), air.mean_at(1, 1, 3)) == before
    air.call("PUT", "/sensors/s5", {"verdict": "healthy"})
    assert air.sensors()["s5"]["status"] == "ok"


@pytest.mark.long
def test_health_begins_when_sensors_are_listed_and_leaves_the_past_alone(air, service):
    air.create(sensors={})
    air.observe([row | SENSORS[row["sensor"]] for row in rows(0)])
    assert air.call("GET", "/sensors") == [] and "sensor" not in air.call("GET", "/observations")[0]
    assert air.request("PUT", "/sensors/s0", {"verdict": "muted"}).status_code == 409
    air.call("PUT", "/sensors", [{"sensor": name} | place for name, place in SENSORS.items()])
    air.observe(rows(1))
    mean = air.mean_at(1, 1, 1)
    for end in (service.kill, service.stop):  # from the log, and then from a snapshot
        restart(service, end)
        assert exported(air) == [None] * 12 + list(SENSORS)
        assert air.mean_at(1, 1, 1) == pytest.approx(mean, rel=1e-9)


def test_health_can_be_declined(air):
    air.create(sensor_health=False)
    air.observe(rows(0))
    assert "sensor" not in air.call("GET", "/observations")[0]
    assert air.sensors()["s1"] == {"id": "s1", "x": 1, "y": 0, "status": None}


def test_a_factor_called_sensor_stays_a_factor(air):
    covariance = {"family": "exponential", "variance": 50, "scale": 5}
    air.create(factors=["x", "y", "sensor"], categories=["sensor"], covariance=covariance, window=None)
    air.observe(rows(0))
    assert exported(air) == list(SENSORS)
    assert air.sensors()["s1"]["status"] is None
