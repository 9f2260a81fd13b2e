"""Messages as devices shape them, by every way in, and their replay. A real service and a real mosquitto."""

import json
import re
import sqlite3
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import httpx
import pytest

import onlinekrig as ok
from brokers import Broker
from commands import run_command
from serving import FIXED, Service, until

PAGE = (Path(__file__).parents[2] / "docs" / "devices.md").read_text("utf-8")
SHOWN = tomllib.loads("\n".join(re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)))
ROOF, GATE = {"roof": {"x": 0, "y": 1}}, {"gate": {"x": 2, "y": 3}}
AIR = {"factors": ["x", "y", "time"], "responses": "pm10", "sensors": ROOF, "noise": 1, "refit": False}
AIR["covariance"] = {"family": "exponential", "variance": 50, "scale": [5, 5, "6h"]}
PAIR = AIR | {"responses": ["pm10", "pm25"], "covariance": {"family": "exponential"}, "noise": None}
NESTED = {"pm10": "object.dust.pm10", "sensor": "device.name", "time": "ts"}
SECONDS, STORED = 1_790_000_000, "2026-09-21T14:13:20.000000Z"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture(scope="module")
def service(tmp_path_factory, broker):
    """The page's examples are served as they stand."""
    models = {name: AIR | keys for name, keys in SHOWN["models"].items()}
    models["esphome"] = PAIR | SHOWN["models"]["esphome"]
    topics = SHOWN["mqtt"]["topics"] | {
        f"{name}/{{sensor}}/#": name for name in ("own", "levels", "late", "old", "far")
    }
    mqtt = {"host": "127.0.0.1", "port": broker.port, "topics": topics}
    with Service(tmp_path_factory.mktemp("devices"), config={"models": models, "mqtt": mqtt}) as running:
        until(lambda: broker.said("Sending SUBACK to onlinekrig"), what="the subscription")
        yield running


def publish(broker, topic, *payloads):
    """Returns once the service has made them durable."""
    expected = broker.said("Received PUBACK from onlinekrig") + len(payloads)
    broker.publish(topic, *[json.dumps(each) if isinstance(each, dict) else each for each in payloads])
    until(lambda: broker.said("Received PUBACK from onlinekrig") == expected, what="every acknowledgement")


def put(service, name, spec):
    service.call("PUT", f"/v1/models/{name}", spec)


def write(service, *lines, **query):
    assert service.http.post("/api/v2/write", content="\n".join(lines).encode("latin-1"), params=query).is_success


def held(service, name, *columns):
    return [tuple(row[each] for each in columns) for row in service.call("GET", f"/v1/models/{name}/observations")]


def rejected(service, start):
    """The notes whose payload begins so, the oldest first."""
    return [note for note in service.call("GET", "/v1/rejected?limit=1000")[::-1] if note["payload"].startswith(start)]


def replay(service, **chosen):
    return service.call("POST", "/v1/rejected/replay", chosen)


def nested(value, sensor="roof", **more):
    return {"ts": SECONDS * 1000, "device": {"name": sensor}, "object": {"dust": {"pm10": value}}, **more}


def tasmota(local, chip="SDS0X1"):
    stamp = local.strftime("%Y-%m-%dT%H:%M:%S")
    return f'{{"Time":"{stamp}","{chip}":{{"PM2.5":7.1,"PM10":12.4}},"AM2301":{{"Humidity":nan}},"TempUnit":"C"}}'


def test_tasmota(service, broker):
    now = datetime.now(ZoneInfo("Europe/Berlin")).replace(microsecond=0)
    later = now + timedelta(seconds=1)
    publish(broker, "tele/roof/SENSOR", tasmota(now), tasmota(now), tasmota(later, "PMS5003"))
    rows = held(service, "tasmota", "sensor", "time", "pm10")
    assert [(sensor, datetime.fromisoformat(at), value) for sensor, at, value in rows] == [
        ("roof", moment.astimezone(UTC), 12.4) for moment in (now, later)
    ]


def test_a_local_time_is_not_misplaced_in_silence(service, broker):
    put(service, "far", AIR | {"fields": {"pm10": "SDS0X1.PM10"}})  # `Time` is `time`, whatever the case
    now = datetime.now(UTC).replace(microsecond=0)
    messages = [tasmota(now.astimezone(ZoneInfo(zone))) for zone in ("Asia/Tokyo", "America/Lima")]
    publish(broker, "far/roof", *messages)
    first, second = rejected(service, "far/")
    assert "9 h after" in first["reason"] and "5 h before" in second["reason"] and "timezone" in second["reason"]
    assert not held(service, "far", "time") and "far: times that state no zone" in service.messages.read_text()
    posted = {"sensor": "roof", "Time": "2026-01-01T10:00:00", "SDS0X1": {"PM10": 1}}
    assert "read as UTC" in service.call("POST", "/v1/models/far/observations", posted)["warnings"][0]
    service.call("DELETE", "/v1/models/far")
    put(service, "far", AIR | {"fields": {"pm10": "SDS0X1.PM10"}, "timezone": "Asia/Tokyo"})
    assert replay(service, numbers=[first["number"]])["replayed"] == [first["number"]]
    assert [datetime.fromisoformat(at) for (at,) in held(service, "far", "time")] == [now]


def test_esphome(service, broker):
    publish(broker, "esphome/roof/sensor/pm_10/state", "12.0", "nan", "12.0", "None")
    publish(broker, "esphome/roof/sensor/pm_2_5/state", "12.0")
    publish(broker, "esphome/roof/sensor/wifi_signal/state", "-67")
    assert held(service, "esphome", "pm10", "pm25") == [(12, None), (12, None), (None, 12)]
    assert service.call("GET", "/v1/models/esphome")["skipped"] == 2
    [note] = rejected(service, "esphome/")
    assert "no response named 'wifi_signal'" in note["reason"]


def test_one_topic_for_each_response_needs_no_wildcard(service, broker):
    put(service, "levels", PAIR | {"stamp_on_arrival": True, "sensors": {"pm25": ROOF["roof"]}})
    publish(broker, "levels/pm25/pm10", "1", {"timestamp": SECONDS, "pm10": 3})
    publish(broker, "levels/pm25/pm25", "<2", {"timestamp": SECONDS, "pm25": 3})
    publish(broker, "levels/pm25/rssi", "5")
    assert held(service, "levels", "pm10", "pm25") == [(1, None), (3, None), (None, "<2.0"), (None, 3)]
    assert ["must name one response" in note["reason"] for note in rejected(service, "levels/")] == [True]


def test_zigbee2mqtt(service, broker):
    broker.publish("zigbee2mqtt/bridge/state", '{"state":"online"}')
    broker.publish("zigbee2mqtt/roof/availability", '{"state":"online"}')
    state = {"linkquality": 87, "pm10": 9, "update": {"state": "idle"}, "last_seen": "2026-09-21T16:13:20+02:00"}
    publish(
        broker, "zigbee2mqtt/roof", state, state, state | {"last_seen": SECONDS * 1000 + 500}, state | {"pm10": None}
    )
    assert held(service, "zigbee", "time", "pm10") == [(STORED, 9), ("2026-09-21T14:13:20.500000Z", 9)]
    assert not rejected(service, "zigbee2mqtt/")


def test_the_things_stack(service, broker):
    header = {
        "end_device_ids": {"device_id": "roof", "application_ids": {"application_id": "air"}},
        "correlation_ids": ["as:up:01", "gs:uplink:02"],
        "received_at": "2026-09-21T14:13:20.123456789Z",
    }
    bare = {"f_cnt": 7, "rx_metadata": [{"rssi": -97, "timestamp": 2_463_457_000}]}
    uplink = header | {"uplink_message": bare | {"f_port": 2, "decoded_payload": {"pm10": 18.5}}}
    broker.publish("v3/air@ttn/devices/roof/join", json.dumps(header | {"join_accept": {"session_key_id": "AYc="}}))
    publish(broker, "v3/air@ttn/devices/roof/up", uplink, uplink, header | {"uplink_message": bare})
    with ok.Client(service.url) as client:
        assert len(client.observe("lorawan", uplink).ids) == 1  # its lists are no columns
    assert held(service, "lorawan", "sensor", "time", "pm10") == [("roof", "2026-09-21T14:13:20.123456Z", 18.5)] * 2
    [note] = rejected(service, "v3/")
    assert "fields.pm10: no key named 'uplink_message.decoded_payload.pm10'" in note["reason"]


def test_a_devices_own_timestamp_is_its_time(service, broker):
    put(service, "own", AIR | {"stamp_on_arrival": True})
    publish(broker, "own/roof", {"timestamp": "2026-09-21T14:13:20Z", "pm10": 6}, {"timestamp": SECONDS, "pm10": 7})
    write(service, *[f"own,sensor=roof pm10=8,timestamp={SECONDS}000i"] * 2)
    service.call("POST", "/v1/models/own/observations", content=f"sensor,timestamp,pm10\nroof,{SECONDS},9\n")
    assert held(service, "own", "time", "pm10") == [(STORED, value) for value in (6, 7, 8, 9)]


def test_noise_is_the_variance_unless_fields_points_it_elsewhere(service):
    put(service, "loud", AIR)
    write(service, "loud,sensor=roof pm10=22,noise=4 1")
    put(service, "loud", AIR | {"fields": {"noise": "variance"}})
    write(service, "loud,sensor=roof pm10=22,noise=-95 2", "loud,sensor=roof pm10=22,noise=65.2,variance=2 3")
    row = {"sensor": "roof", "time": STORED, "pm10": 22}
    service.call("POST", "/v1/models/loud/observations", [row | {"Noise": "loud"}, row | {"variance": 0.5}])
    service.call("POST", "/v1/models/loud/observations", content=f"sensor,time,pm10,NOISE\nroof,{STORED},22,-95\n")
    assert held(service, "loud", "noise") == [(4,), (None,), (2,), (None,), (0.5,), (None,)]


def test_fields_hold_for_requests_lines_and_corrections(service):
    path = "/v1/models/ways"
    put(service, "ways", AIR | {"fields": NESTED, "sensors": ROOF | GATE})
    service.call("POST", f"{path}/observations", [nested(1), {"sensor": "roof", "time": STORED, "pm10": 2}])
    service.call("POST", f"{path}/observations", content="\n".join(json.dumps(nested(each)) for each in (3, "<4")))
    service.call("POST", f"{path}/observations", content=f"Device.Name;ts;object.dust.pm10\nroof;{SECONDS};5,5\n")
    lines = [f'ways device.name="{name}",object.dust.pm10=6 {SECONDS}' for name in ("roof", "gate")]
    for sent in (lines, lines, [lines[1].replace("=6", "=7")]):
        write(service, *sent, precision="s")
    service.call("POST", f"{path}/correct", [{"id": 0, "object": {"dust": {"pm10": 8}}}, {"id": 1, "pm10": 9}])
    expected = [("roof", STORED, value) for value in (8, 9, 3, "<4.0", 5.5, 6)] + [("gate", STORED, 7)]
    assert held(service, "ways", "sensor", "time", "pm10") == expected
    for record, cause in [
        (nested(1) | {"object": {"dust": {"pm_10": 1}}, "pm10": 1}, "did you mean 'object.dust.pm_10'"),
        (nested(1) | {"device": {}}, "fields.sensor: no key named 'device.name'"),
        (nested(1, sensor=None), "'device.name' is empty"),
        (nested([1, 2]), "one value"),
    ]:
        refused = service.http.post(f"{path}/observations", json=record)
        assert refused.status_code == 422 and cause in refused.text
    refused = service.http.put(path, json=AIR | {"fields": {"pm1": "a"}})
    assert refused.status_code == 422 and "did you mean 'pm10'" in refused.text


@pytest.mark.long
def test_feed_follows_fields(service, tmp_path):
    put(service, "fed", AIR | {"fields": NESTED | {"noise": "var", "x": "y", "y": "x"}})
    put(service, "stamped", AIR)
    records = [
        nested(1, noise=65, var=2, x=5, y=6, rx=[{"rssi": -90}]),
        nested(2, "nobody"),
        nested(3, ts="2026-09-21T14:13:20Z"),
    ]
    (tmp_path / "fed").write_text("".join(json.dumps(record) + "\n" for record in records))
    rows = [{"timestamp": SECONDS * 1000}, {"time": STORED, "timestamp": {"nanos": 5}}]
    (tmp_path / "stamped").write_text("".join(json.dumps(row | {"sensor": "roof", "pm10": 4}) + "\n" for row in rows))
    for name, status in [("fed", 2), ("stamped", 0)]:
        url = f"{service.url}/v1/models/{name}"
        run_command("feed", tmp_path / name, "--to", url, "--state", tmp_path / "state", status=status)
    assert held(service, "fed", "x", "y", "time", "pm10", "noise") == [(6, 5, STORED, 1, 2), (0, 1, STORED, 3, None)]
    assert held(service, "stamped", "time", "pm10") == [(STORED, 4)] * 2


def test_a_replay_follows_each_mending_and_keeps_the_arrival(service, broker):
    began = time.time()
    publish(broker, "late/gate/living room", "1", "1", *[{"timestamp": SECONDS, "dust": {"v": 2}}] * 2)
    write(service, f"other,sensor=gate pm10=3 {SECONDS}000", "late,sensor=gate pm10=4", bucket="late", precision="ms")
    ended = time.time()
    numbers = [note["number"] for note in rejected(service, ("late", "other"))]
    assert len(numbers) == 6 and service.http.post("/v1/rejected/replay", json={"model": "late"}).status_code == 404

    spec = AIR | {"stamp_on_arrival": True}
    put(service, "late", spec)
    assert [each["number"] for each in replay(service, model="late")["rejected"]] == numbers
    notes = rejected(service, ("late", "other"))
    assert [note["number"] for note in notes] == numbers and all("'gate'" in note["reason"] for note in notes)

    put(service, "late", spec | {"sensors": ROOF | GATE})
    answer = replay(service, model="late")
    assert answer["replayed"] == numbers[:2] + numbers[4:] and "fields" in answer["rejected"][0]["reason"]
    put(service, "late", spec | {"sensors": ROOF | GATE, "fields": {"pm10": "dust.v"}})
    with ok.Client(service.url) as client:
        answer = client.replay("late")
    assert (answer["replayed"], answer["repeats"], answer["rejected"]) == ([numbers[2]], [numbers[3]], [])

    assert replay(service, numbers=numbers)["unknown"] == numbers and not rejected(service, ("late", "other"))
    publish(broker, "late/gate/living room", {"timestamp": SECONDS, "dust": {"v": 2}})
    write(service, f"other,sensor=gate pm10=3 {SECONDS}", bucket="late", precision="s")
    rows = sorted(held(service, "late", "pm10", "time"))
    assert [value for value, _ in rows] == [1, 1, 2, 3, 4] and rows[2][1] == rows[3][1] == STORED
    assert all(began <= datetime.fromisoformat(rows[row][1]).timestamp() <= ended for row in (0, 1, 4))


def test_a_replay_never_undoes_a_newer_line(service):
    put(service, "order", PAIR)
    for fields in ("pm10=1 1", "pm10=2 1", "pm10=3 2", "pm25=4 3", "pm10=5 4"):
        write(service, f"order,sensor=gate {fields}", precision="s")
    put(service, "order", PAIR | {"sensors": GATE})
    write(service, *[f"order,sensor=gate {each}" for each in ("pm10=6 2", "pm10=7 3", "pm10=5 4")], precision="s")
    answer = replay(service, model="order")
    assert held(service, "order", "pm10", "pm25") == [(6, None), (7, 4), (5, None), (2, None)]
    assert (len(answer["replayed"]), len(answer["repeats"])) == (3, 1)
    assert ["may be newer" in each["reason"] for each in answer["rejected"]] == [True]


def test_what_was_not_kept_whole_is_refused(service):
    write(service, f'part x=0,y=0,z=1,note="{"a" * 70_000}"', 'part x=0,y=0,z=2,note="\xe9"', "part x=0,y=0,z=-3")
    put(service, "part", FIXED | {"valid": [0, 100], "sensors": ROOF})
    service.call("POST", "/v1/models/part/observations", content="when,roof\n1,-4\n")  # a wide table
    first = replay(service, model="part")
    assert len(first["set_aside"]) == 1 and not first["replayed"]
    causes = ["first 65,536 characters", "not UTF-8", "set aside as invalid", "set aside as invalid"]
    again = replay(service, model="part")["rejected"]
    assert all(cause in each["reason"] for cause, each in zip(causes, again, strict=True))
    assert not held(service, "part", "z") and rejected(service, "part")[0]["cut"] is True
    assert service.http.post("/v1/rejected/replay?model=part", json={}).status_code == 422


@pytest.mark.long
def test_notes_of_the_release_are_replayed_where_nothing_is_in_doubt(service):
    put(service, "old", AIR | {"stamp_on_arrival": True})
    service.call("POST", "/v1/models/old/observations", {"sensor": "roof", "time": STORED, "pm10": 9})
    line = "old,sensor=roof pm10="
    taken = ["old/roof 1", 'old/roof/a b {"pm10": 2}', f"{line}3 {SECONDS * 10**9}", f"{line}4"]
    refused = {
        "old/roof/a b 5": "where its topic ends",
        f"{line}6 {SECONDS}": "precision",
        "old/roof " + "7" * 65_527: "characters",
        'old/roof {"pm10": 8, "a": "\\xe9"}': "UTF-8",
        f"{line}9 {SECONDS * 10**9 + 1}": "equal reading",
    }
    service.stop()
    with closing(sqlite3.connect(service.data / "log.sqlite")) as db, db:
        for payload in [*taken, *refused]:
            source = "influx" if payload.startswith(line) else "mqtt"
            note = {"at": SECONDS, "source": source, "model": None, "reason": "no model", "payload": payload}
            db.execute("INSERT INTO notes (kind, body) VALUES ('rejected', ?)", (json.dumps(note),))
    answer = replay(service.start(), numbers=[note["number"] for note in rejected(service, "old")])
    assert held(service, "old", "pm10", "time") == [(value, STORED) for value in (9, 1, 2, 3, 4)]
    assert all(cause in each["reason"] for cause, each in zip(refused.values(), answer["rejected"], strict=True))


@pytest.mark.long
def test_kills_and_rival_calls_double_no_replayed_reading(service):
    count = 10_400  # more than one call tries
    write(service, *[f"killed x={row % 7},y=0,z={row}" for row in range(count)])  # without times, so without keys
    first = replay(service, after=rejected(service, "killed")[-1]["number"] - count)
    rest = replay(service, after=first["next"])
    assert (len(first["rejected"]), len(rest["rejected"]), rest["next"]) == (10_000, 400, None)
    put(service, "killed", FIXED)

    def attempt(_=None):
        with suppress(httpx.TransportError):
            httpx.post(f"{service.url}/v1/rejected/replay", json={"model": "killed"}, timeout=120, trust_env=False)

    def taken():
        return service.call("GET", "/v1/models/killed")["observations"]

    for _ in range(2):
        before, caller = taken(), threading.Thread(target=attempt)
        caller.start()
        until(lambda before=before: taken() > before)
        service.kill()
        caller.join()
        service.start()
    assert 0 < taken() < count
    with ThreadPoolExecutor(3) as callers:
        list(callers.map(attempt, range(3)))
    assert sorted(held(service, "killed", "z")) == [(row,) for row in range(count)]
    assert not rejected(service, "killed")
