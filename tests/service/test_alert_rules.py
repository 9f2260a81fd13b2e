"""Rules in a hub whose clocks the test turns by hand."""

import re
import time

import numpy as np
import pytest
from wall_clock import set_wall_clock

from onlinekrig.errors import InputError
from onlinekrig.service.config import ServedSpec, Settings
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.storage.log import StorageError
from onlinekrig.storage.spec import validate
from onlinekrig_workers.service_cluster import ServiceCluster

SENSORS = {f"s{number}": {"x": float(number)} for number in range(4)}
AIR = {
    "factors": ["x", "time"],
    "responses": "pm10",
    "covariance": {"family": "exponential", "variance": 100, "scale": [0.3, 600]},
    "noise": 0.1,
    "valid": [0, 1000],
    "sensors": SENSORS,
    "grids": {"line": {"axes": {"x": {"start": 0, "stop": 3, "count": 7}, "time": "now"}}},
}
HIGH = {"above": 50, "at": {"x": 0}}
MQTT = {"host": "127.0.0.1", "topics": {"air/#": "air"}}  # it is never connected to


class Rig:
    def __init__(self, folder, monkeypatch):
        self.folder, self.now, self.round, self.settings = folder, time.time(), 0, {}
        set_wall_clock(monkeypatch, lambda: self.now)
        self.open()

    def open(self):
        self.hub = Hub(self.folder, validate(Settings, self.settings), ServiceCluster(None))

    def restart(self):
        """The keeper was never started, so it saves nothing at the end, as in a kill."""
        self.hub.close()
        self.open()

    def put(self, spec=AIR, **rules):
        self.hub.put("air", validate(ServedSpec, spec | {"alerts": rules}))

    def send(self, **values):
        """A round, ten minutes after the last. A sensor reads 20 unless told otherwise; None leaves it out."""
        self.round += 1
        stamp = str(np.datetime64("2026-03-01T00:00") + 10 * self.round)
        values = dict.fromkeys(SENSORS, 20 + self.round / 10) | values
        rows = [{"sensor": name, "time": stamp, "pm10": value} for name, value in values.items() if value is not None]
        self.hub.get("air").observe(rows).result()

    def wait(self, seconds=0):
        """The state after evaluating the present, and again after so long."""
        keeper = self.hub.alerts
        for pause in (0, 0, seconds):
            self.now += pause
            keeper.look(self.now, self.now)
            while keeper.evaluator.work():
                pass
        return self.answer()["state"]

    def answer(self):
        return self.hub.alerts.described(None, 100)

    def told(self, key="state"):
        return [message[key] for message in self.answer()["history"][::-1]]

    def why(self, rule=0):
        return self.answer()["rules"][rule]["text"]


@pytest.fixture
def rig(tmp_path, monkeypatch):
    running = Rig(tmp_path, monkeypatch)
    yield running
    running.hub.close()


def test_a_level_waits_both_ways_and_fires_once_over_a_restart(rig):
    rig.put(high=HIGH)
    assert rig.answer()["state"] == rig.wait(100) == "unknown" and "no readings" in rig.why()
    rig.send(s0=60)
    assert rig.wait(59) == "pending"
    rig.send()
    assert rig.wait(59) == "ok" and rig.told() == []
    rig.send(s0=60)
    assert rig.wait(61) == "firing"
    rig.restart()
    assert rig.answer()["state"] == rig.wait(61) == "firing"
    rig.send()
    assert rig.wait(599) == "firing"
    assert rig.wait(2) == "ok"
    assert rig.told("text") == [
        "Firing air/high: the chance that pm10 is above 50 at x = 0 is 100%.",
        "Resolved air/high: the chance that pm10 is above 50 at x = 0 is 0%.",
    ]
    assert rig.told("number") == [1, 2] and len(set(rig.told("alert"))) == 1


def test_a_silent_model_fires_and_its_levels_are_no_longer_fine(rig):
    rig.put(high=HIGH, low={"below": 1, "at": {"x": 3}}, quiet={"when": "silent_model", "longer_than": "5min"})
    rig.send(s0=60)
    rig.wait(61)
    rig.send()  # the level is no longer passed, but the silence begins before that has lasted
    rig.wait(301)
    rig.restart()
    rig.wait(3600)
    assert [rule["state"] for rule in rig.answer()["rules"]] == ["firing", "unknown", "firing"]
    assert rig.why(1) == "No reading has arrived for more than 5 min."
    assert rig.told("rule") == ["high", "quiet"]
    for _ in range(3):
        rig.send()
        rig.wait(250)
    assert rig.wait() == "ok" and rig.told() == ["firing"] * 2 + ["resolved"] * 2


def test_a_model_that_never_had_a_reading_is_silent(rig):
    rig.put(quiet={"when": "silent_model", "longer_than": 100})
    assert [rig.wait(99), rig.wait(2), rig.wait(61)] == ["unknown", "pending", "firing"]


def test_old_readings_are_no_all_clear_without_a_rule_on_silence(rig):
    rig.put(high=HIGH)
    rig.send()
    rig.send()
    assert [rig.wait(1799), rig.wait(2)] == ["ok", "unknown"]


def test_a_time_that_no_reading_speaks_for_is_no_all_clear(rig):
    rig.put(soon=HIGH | {"ahead": "10min"}, far=HIGH | {"ahead": "30d"})
    rig.send()
    rig.wait()
    assert [rule["state"] for rule in rig.answer()["rules"]] == ["ok", "unknown"]
    assert "say nothing about that time" in rig.why(1)


def test_a_level_does_not_resolve_because_its_sensor_has_died(rig):
    rig.put(high=HIGH)
    for _ in range(2):
        rig.send(s0=60)
        rig.wait(61)
    for _ in range(3):
        rig.send(s0=None)
        assert rig.wait(601) == "firing"
        rig.restart()
    rig.wait()
    assert rig.answer()["rules"][0]["chance"] < 0.1 and "nearest sensor, s0" in rig.why()
    rig.hub.get("air").set_sensor("s0", "muted").result()
    assert rig.wait(601) == "ok"


def test_a_sensor_is_silent_by_the_clock_also_over_restarts(rig):
    rig.put(quiet={"when": "silent_sensor", "longer_than": "10min", "clear_after": 0})
    for _ in range(3):
        rig.send(s1=None if rig.round else 20, s2=None)  # one stops, and one never begins
        rig.wait(350)
        rig.restart()
    assert rig.wait() == "firing" and rig.told("sensor") == ["s1", "s2"]
    rig.send(s2=None)
    rig.hub.get("air").set_sensor("s2", "muted").result()
    assert rig.wait() == "ok" and rig.told() == ["firing"] * 2 + ["resolved"] * 2


def test_a_sick_sensor_and_one_that_misses_its_reports(rig):
    rig.put(sick={"when": "sick_sensor"}, quiet={"when": "silent_sensor", "sensors": ["s0", "s1"]})
    assert rig.wait() == "unknown"
    for _ in range(3):
        rig.send()
    assert rig.wait() == "ok"
    for _ in range(7):
        rig.send(s1=None, s2=None, s3=-5)
    rig.wait(61)
    assert rig.told("text") == [
        "Firing air/sick: at sensor s3, the status is invalid.",
        "Firing air/quiet: at sensor s1, the usual reports are missing.",
    ]
    rig.send()
    assert rig.wait(601) == "ok"


def test_changing_removing_and_deleting_resolve_what_was_open(rig):
    rig.put(a=HIGH, b=HIGH, c={"above": 50, "grid": "line"}, d=HIGH)
    rig.send(s0=60)
    rig.wait(61)
    with pytest.raises(InputError, match=r"alerts\.c\.grid"):
        rig.hub.put_grid(rig.hub.get("air"), "line", None)
    moved = {"line": {"axes": {"x": [2, 3], "time": "now"}}}
    rig.put(AIR | {"grids": moved}, a=HIGH | {"above": 70}, c={"above": 50, "grid": "line"}, d=HIGH)
    rig.wait(61)
    rig.hub.delete("air")
    rig.restart()
    rig.put(d=HIGH)  # another model of the same name
    rig.wait()
    assert sorted(rig.told("text")[4:]) == [
        "Resolved air/a: the rule was changed.",
        "Resolved air/b: the rule was removed.",
        "Resolved air/c: the rule was changed.",
        "Resolved air/d: the model was deleted.",
    ]
    assert rig.answer()["open"] == []


def test_a_large_grid_takes_turns_and_is_given_up_with_its_rule(rig):
    fine = AIR | {"grids": {"line": {"axes": {"x": {"start": 0, "stop": 3, "count": 900_000}, "time": "now"}}}}
    rig.put(fine, everywhere={"above": 50, "grid": "line"}, high=HIGH)
    rig.send(s0=60)
    keeper = rig.hub.alerts
    for _ in range(3):
        keeper.look(rig.now, rig.now)
        assert keeper.evaluator.work()
    assert [rule["state"] for rule in rig.answer()["rules"]] == ["unknown", "pending"]
    rig.put(fine, high=HIGH)
    keeper.look(rig.now, rig.now)
    assert [keeper.evaluator.work(), keeper.evaluator.work()] == [True, False]


def test_an_error_in_one_rule_is_shown_and_resolves_nothing(rig, monkeypatch):
    rig.put(high=HIGH, other=HIGH | {"above": 90})
    rig.send(s0=60)
    rig.wait(61)
    monkeypatch.setattr("onlinekrig.service.alerts.levels.estimates", lambda *_: 1 / 0)
    rig.send()
    rig.wait(601)
    assert [rule["state"] for rule in rig.answer()["rules"]] == ["firing", "unknown"]
    assert "ZeroDivisionError" in rig.why(1)


def test_a_full_disk_does_not_silence_an_alert(rig, monkeypatch):
    def refuse(*_):
        raise StorageError("the disk is full")

    rig.put(high=HIGH)
    rig.send(s0=60)
    with monkeypatch.context() as patch:
        patch.setattr(rig.hub.log, "commit", refuse)
        assert rig.wait(61) == "firing"
    [first] = rig.told("id")
    rig.wait()
    rig.restart()
    assert rig.wait(61) == "firing" and rig.told("id") == [first]


def test_the_broker_and_its_session_are_watched_by_default(rig):
    rig.settings = {"mqtt": MQTT}
    rig.restart()
    assert rig.wait(61) == "firing"
    rig.hub.broker.found()
    rig.hub.broker.session_lost = lost_at = rig.now
    assert rig.wait(601) == "ok"
    rig.restart()
    rig.hub.broker.found()
    rig.hub.broker.session_lost = lost_at
    assert rig.wait(61) == "ok" and rig.told("kind") == ["lost_broker", "lost_session"] * 2
    rig.settings = {"mqtt": MQTT, "alerts": {"broker": False}}
    rig.restart()
    assert rig.wait(61) == "ok" and rig.answer()["rules"] == []


def test_a_place_with_a_category_on_the_sphere_for_one_of_several_responses(rig):
    spec = {
        "factors": ["lon", "lat", "floor"],
        "lonlat": ["lon", "lat"],
        "categories": {"floor": ["low", "top"]},
        "responses": ["a", "b"],
        "covariance": {"family": "exponential", "variance": 1, "scale": 50},
        "noise": 0.01,
    }
    place = {"lon": 179.5, "lat": 60, "floor": "top"}
    rig.put(spec, **{name: {"above": 5, "at": place, "response": name} for name in "ab"})
    rig.hub.get("air").observe([place | {"a": 1, "b": 9}]).result()
    rig.wait(61)
    assert rig.told("rule") == ["b"] and rig.told("place") == [place]


PLANE = {"factors": ["x", "y"], "responses": "z"}


@pytest.mark.parametrize(
    ("rule", "key", "spec"),
    [
        ({}, "r: ", AIR),
        ({"abov": 1}, "r.abov", AIR),
        ({"above": "high", "at": {"x": 0}}, "r.above", AIR),
        ({"above": 1}, "at and grid", AIR),
        (HIGH | {"grid": "line"}, "at and grid", AIR),
        (HIGH | {"below": 1}, "r.below", AIR),
        (HIGH | {"chance": 80}, "r.chance", AIR),
        (HIGH | {"response": "pm25"}, "r.response", AIR),
        (HIGH | {"ahead": "soon"}, "r.ahead", AIR),
        (HIGH | {"fire_after": -1}, "r.fire_after", AIR),
        (HIGH | {"clear_after": "10"}, "r.clear_after", AIR),
        (HIGH | {"sensors": ["s0"]}, "r.sensors", AIR),
        (HIGH | {"webhook": "http://127.0.0.1/"}, "r.webhook", AIR),
        (HIGH | {"at": {"x": 0, "time": 0}}, "r.at", AIR),
        (HIGH | {"at": {"east": 0}}, "r.at", AIR),
        (HIGH, "r.at: give a value for y", PLANE),
        ({"above": 1, "at": {"x": 0, "y": 0}, "ahead": "1h"}, "r.ahead", PLANE),
        ({"above": 1, "at": {"x": 0, "y": 0}}, "r.response", PLANE | {"responses": ["a", "b"]}),
        ({"above": 1, "at": {"x": 0, "y": 0}}, "z is an angle", PLANE | {"transform": "angle"}),
        ({"above": 1, "grid": "none"}, "r.grid", AIR),
        (
            {"above": 1, "grid": "g"},
            "coarser",
            PLANE | {"grids": {"g": {"axes": {key: {"start": 0, "stop": 1, "count": 1001} for key in "xy"}}}},
        ),
        ({"when": "sick"}, "r.when", AIR),
        ({"when": "sick_sensor"}, "r.when", AIR | {"sensor_health": False}),
        ({"when": "sick_sensor", "sensors": ["s9"]}, "r.sensors", AIR),
        ({"when": "sick_sensor", "above": 1}, "r.above", AIR),
        ({"when": "silent_model"}, "r.longer_than", AIR),
        ({"when": "silent_sensor", "longer_than": 0}, "r.longer_than", AIR),
    ],
)
def test_a_wrong_rule_is_refused_by_its_key(rig, rule, key, spec):
    with pytest.raises(InputError, match=re.escape(key)) as refusal:
        rig.put(spec, r=rule)
    assert "alerts.r" in str(refusal.value) and not rig.hub.models


def test_rules_have_plain_names_and_a_limit(rig):
    with pytest.raises(Refusal, match="cannot name a rule"):
        rig.put(**{"a/b": HIGH})
    with pytest.raises(Refusal, match="at most 100 rules"):
        rig.put(**{f"r{number}": HIGH for number in range(101)})


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"alerts": "http://127.0.0.1/secret"}, "alerts"),
        ({"alerts": {"webhook": ["http://127.0.0.1/secret"]}}, "alerts.webhook"),
        ({"alerts": {"webhook": "ftp://127.0.0.1/secret"}}, "alerts.webhook"),
        ({"alerts": {"webhook": "http://127.0.0.1:secret/"}}, "alerts.webhook"),
        ({"alerts": {"fire_after": "soon"}}, "alerts.fire_after"),
        ({"alerts": {"topic": "alerts"}}, "alerts.topic"),
        ({"alerts": {"topic": "alerts/#"}, "mqtt": MQTT}, "alerts.topic"),
        ({"alerts": {"topic": "air/alerts"}, "mqtt": MQTT}, "come back as readings"),
    ],
)
def test_wrong_settings_stop_the_start_and_keep_the_secret(tmp_path, settings, key):
    with pytest.raises(InputError, match=re.escape(key)) as refusal:
        Hub(tmp_path, validate(Settings, settings), ServiceCluster(None))
    assert "secret" not in str(refusal.value)
