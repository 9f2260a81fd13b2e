"""PATCH, and edits of the config file. A rebuilt model is compared with a fresh one that got the same requests."""

import numpy as np
import pytest
from hub_in_process import InProcess, Named, held_up
from numpy.testing import assert_allclose
from sensor_network import FUTURE, SENSORS, SPEC, lines, rows, stamp

from onlinekrig.service import rebuilding
from onlinekrig.storage.log import StorageError
from onlinekrig.stream import refits

MATERN = {"family": "matern", "nu": 1.5, "variance": 30, "scale": [4, 4, "9h"]}


@pytest.fixture
def service(tmp_path):
    with InProcess(tmp_path) as running:
        yield running


def assert_alike(model, fresh, hour):
    assert model.exported() == fresh.exported()
    assert_allclose(model.forecast(hour), fresh.forecast(hour), rtol=1e-7)


def eventful(model, hours):
    """With a spike, a limit, a given noise, a skipped row, a code, a wrong clock, a correction and a muted sensor."""
    for hour in hours:
        batch = rows(hour, s5=90) if hour % 4 == 1 else rows(hour)
        batch[0]["noise"] = 4
        batch[1]["pm10"] = [None, -9999, "<25", 21][hour % 4]
        ids = model.observe(batch)["ids"]
        if hour % 4 == 0:
            model.call("POST", "/correct", [{"id": ids[3], "pm10": 24.5}])
            model.call("POST", "/forget", {"ids": [ids[4]]})
            model.observe([{"sensor": "s9", "time": FUTURE, "pm10": 20 + hour}])


@pytest.mark.parametrize(
    ("before", "change"),
    [
        ({"window": "2h"}, {"window": "6h"}),
        ({}, {"window": 30}),
        ({"window": "2h"}, {"window": None}),
        ({}, {"covariance": MATERN, "noise": 0.3}),
        ({}, {"transform": "log", "noise": 0.01}),
        ({}, {"valid": [0, 60]}),
        ({"valid": [0, 23]}, {"valid": None, "robust": True}),
        ({"noise": 0}, {"noise": 2}),
        ({}, {"sensor_health": False}),
    ],
)
def test_a_rebuilt_model_equals_a_fresh_one(service, before, change):
    model, fresh = service.model("air", **before), service.model("fresh", **before | change)
    for each in (model, fresh):
        for hour in range(8):
            batch = rows(hour, s5=90) if hour == 5 else rows(hour)
            batch[0]["noise"], batch[1]["pm10"] = 4, [None, -9999, 21][hour % 3]
            each.observe(batch)
    version = model.call("GET")["version"]
    answer = model.patch(**change)
    assert answer["version"] > version and answer["last_rebuild"]["outcome"] == "done"
    assert answer["spec"] == fresh.call("GET")["spec"]
    assert_alike(model, fresh, 7)
    for each in (model, fresh):
        each.observe(rows(8))
    service.start()
    assert_alike(model, fresh, 8)
    assert model.sensors() == fresh.sensors()


@pytest.mark.parametrize("most_single_entries", [10_000, 2])
def test_revisions_and_what_was_set_aside_come_through(service, monkeypatch, most_single_entries):
    monkeypatch.setattr(rebuilding, "_MOST_SINGLE_ENTRIES", most_single_entries)
    plain = {"sensor_health": False}
    model, fresh = service.model("air", window="2h", **plain), service.model("fresh", window="1d", **plain)
    for each in (model, fresh):
        eventful(each, range(8))
        late = each.observe(rows(-1)[:2], headers={"Idempotency-Key": "late"})
        each.call("POST", "/correct", [{"id": 91, "pm10": 9999}])
    model.patch(window="1d")
    assert model.exported() == fresh.exported()
    assert_allclose(model.forecast(7), fresh.forecast(7), rtol=1e-3)  # limits are settled by iteration
    assert model.call("GET")["set_aside"] == fresh.call("GET")["set_aside"]
    assert model.observe(rows(-1)[:2], headers={"Idempotency-Key": "late"})["ids"] == late["ids"]
    assert model.held() == fresh.held()


def test_a_long_log_keeps_a_fault_that_began_before_the_window(service, monkeypatch):
    model = service.model("air", window="3h", noise=0.1)
    rng = np.random.default_rng(0)
    for hour in range(60):
        bias = {"s5": 6 * (hour >= 45)}
        model.observe(
            [row | {"pm10": row["pm10"] + rng.normal(0, 0.3) + bias.get(row["sensor"], 0)} for row in rows(hour)]
        )
    before = model.sensors()
    monkeypatch.setattr(rebuilding, "_MOST_JUDGED_READINGS", 12 * 45)
    assert model.patch(window="5h")["observations"] == 60
    after = model.sensors()
    assert [sensor["status"] for sensor in after.values()] == ["ok"] * 5 + ["biased"] + ["ok"] * 6
    assert (after["s5"]["since"], after["s5"]["readings"]) == (before["s5"]["since"], 60)


def test_changes_during_a_rebuild_are_caught_up_with(service, monkeypatch):
    model, fresh = service.model("air", window="2h"), service.model("fresh", window="1d", robust=True)
    for each in (model, fresh):
        each.observe(rows(0))
        each.call("PUT", "/sensors/s2", {"verdict": "muted"})
        for hour in (1, 2, 3):
            each.observe(rows(hour))
    with held_up(monkeypatch) as waiting:
        assert model.request("PATCH", "", {"window": "1d", "robust": True}).status_code == 202
        assert waiting.wait(60)
        for each in (model, fresh):
            each.call("PUT", "/sensors/new", {"x": 9, "y": 9})
            eventful(each, [4, 5])
            each.observe([{"sensor": "new", "time": stamp(5), "pm10": 22}])
            each.call("PUT", "/sensors/s3", {"verdict": "muted"})
            assert each.request("PATCH", "", {"anomaly_score": 6}).status_code == 200
        during = model.call("GET")
        assert during["spec"]["window"] == "2h" and during["rebuilding"]["keys"] == ["robust", "window"]
    assert model.settled()["spec"] == fresh.call("GET")["spec"]
    assert_alike(model, fresh, 5)
    assert model.sensors() == fresh.sensors() and model.sensors()["s2"]["status"] == "muted"


def test_a_second_patch_waits_its_turn_and_a_failure_changes_nothing(service, monkeypatch):
    model = service.model("air")
    model.observe(rows(0, 1))
    with held_up(monkeypatch) as waiting:
        for change in ({"transform": "log", "anomaly_score": 9}, {"window": 20}, {"window": 20}, {"anomaly_score": 7}):
            answer = model.call("PATCH", "", change)
        assert answer["rebuilding"]["queued"] == 2 and waiting.wait(60)
        model.observe(rows(2, s0=-1))
    spec = model.settled()["spec"]
    assert ("transform" in spec, spec["window"], spec["anomaly_score"], model.held()) == (False, 20, 7, 20)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"factors": ["x", "time"]}, "factors cannot change"),
        ({"responses": ["no2"]}, "can only be added"),
        ({"responses": ["no2", "pm10"]}, "can only be added"),
        ({"transform": "log", "anomaly_score": 9}, "observation 14: pm10 is -2"),
        ({"noise": 0}, "conflicts with"),
        ({"time": "x"}, "time factor"),
        ({"categories": ["x"]}, "as a number"),
        ({"windw": None}, "did you mean 'window'"),
        ({"window": "soon"}, "not a duration"),
        ({"window": None, "retention": "1d"}, "needs a model with a window"),
        ([], "takes an object"),
    ],
)
def test_what_cannot_work_is_refused_at_once(service, change, cause):
    model = service.model("air")
    model.observe(rows(0) + rows(1, s2=-2) + rows(1, s2=3)[2:3])
    before = model.call("GET") | {"rate": 0}
    refused = model.request("PATCH", "", change)
    assert refused.status_code == 422 and cause in refused.json()["detail"]
    assert model.call("GET") | {"rate": 0} == before


def test_an_unusable_reading_counts_only_within_the_new_window(service):
    model = service.model("air", window="2h")
    for hour in range(6):
        model.observe(rows(hour, s2=-2) if hour == 0 else rows(hour))
    refused = model.request("PATCH", "?wait=true", {"window": "1d", "transform": "log"})
    assert refused.status_code == 422 and "observation 2: pm10 is -2" in refused.text
    assert service.start() and model.call("GET")["last_rebuild"]["outcome"] == "failed" and model.held() == 24
    assert model.patch(window="4h", transform="log")["observations"] == 48
    assert np.isfinite(model.forecast(5)).all()


def test_keys_that_need_no_rebuild_apply_at_once(service):
    model = service.model("air", covariance=MATERN)
    model.observe(rows(0))
    change = {"sensors": {"s0": None, "s1": {"x": 8}}, "retention": "9d", "timezone": "Asia/Tokyo"}
    answer = model.request("PATCH", "", change)
    spec = answer.json()["spec"]
    assert answer.status_code == 200 and spec["sensors"]["s1"] == {"x": 8, "y": 0} and "s0" not in spec["sensors"]
    service.start()
    model.observe([{"sensor": "s1", "time": "2026-09-22T09:00:00", "pm10": 20}])
    assert model.exported()[-1]["time"].startswith("2026-09-22T00:00")
    assert "retention" not in model.call("PATCH", "", {"retention": None})["spec"]
    covariance = model.patch(covariance={"family": "exponential"})["spec"]["covariance"]
    assert covariance == {"family": "exponential", "variance": 30, "scale": [4, 4, "9h"]}
    assert "PATCH" in model.request("PUT", "", SPEC).json()["detail"]
    assert model.request("PATCH", "?wiat=true", {}).status_code == 422


def test_an_added_response_is_missing_in_earlier_readings(service):
    both = {
        "responses": ["pm10", "no2"],
        "covariance": {"family": "coregional", "terms": [MATERN | {"variance": 1}], "matrix": [[50, 20], [20, 30]]},
    }
    model, fresh = service.model("air", responses="pm10"), service.model("fresh", **both)
    for each in (model, fresh):
        each.observe(rows(0))
        each.observe(rows(1, s1="<25"))
    model.patch(**both)
    for each in (model, fresh):
        each.observe([row | {"no2": 7} for row in rows(2)])
        each.call("POST", "/correct", [{"id": 3, "no2": 9}])
    assert_alike(model, fresh, 2)
    assert model.exported("?history=true") == fresh.exported("?history=true")
    assert model.patch(window="9d")["observations"] == 36 and model.exported()[3]["no2"] == 9


def test_the_past_is_answered_under_the_new_spec(service):
    change = {"transform": "log", "noise": 0.01}
    model, fresh = service.model("air", window="2h", noise=0), service.model("fresh", window="2h", **change)
    for hour in range(12):
        model.observe(rows(hour, s2=-2) if hour == 0 else rows(hour))
        fresh.observe(rows(hour, s2=None) if hour == 0 else rows(hour))
    model.forecast(8)
    model.patch(**change)
    for each in (model, fresh):
        each.call("PUT", "/sensors/s0", {"x": 0.4, "y": 0.6, "from": stamp(0)})
    assert_allclose(model.forecast(8), fresh.forecast(8), rtol=1e-6)
    assert model.call("POST", "/predict", [{"x": 0.4, "y": 0.6, "time": stamp(3)}])["std"][0] < 3


def test_a_level_can_be_added_and_the_old_ones_keep_their_meaning(service):
    model = Named(service, "soil")
    covariance = {"family": "exponential", "variance": 1, "scale": 1}
    model.call(
        "PUT",
        "",
        {"factors": ["x", "kind"], "categories": {"kind": ["sand", "clay"]}, "covariance": covariance, "noise": 1},
    )
    model.observe([{"x": 0, "kind": "clay", "y": 1}, {"x": 1, "kind": "sand", "y": 2}])
    assert "'clay'" in model.request("PATCH", "", {"categories": {"kind": ["sand"]}}).text
    model.patch(categories={"kind": ["loam", "clay", "sand"]})
    model.observe([{"x": 2, "kind": "loam", "y": 3}])
    assert service.start() and [row["kind"] for row in model.exported()] == ["clay", "sand", "loam"]


def test_first_readings_may_come_during_a_rebuild(service, monkeypatch):
    model, fresh = service.model("air", window="1h"), service.model("fresh")
    with held_up(monkeypatch) as waiting:
        model.call("PATCH", "", {"window": "7d"})
        assert waiting.wait(60)
        for each in (model, fresh):
            each.observe(rows(0, 1, 2))
    model.settled()
    assert_alike(model, fresh, 2)


def test_pruned_readings_stay_if_they_are_held_and_the_lost_ones_are_counted(service):
    model = service.model("air", window="3h", retention=0, valid=[0, 100])
    for hour in range(5):
        model.observe(rows(hour, s7=150) if hour == 4 else rows(hour))
    model.call("PUT", "/sensors/s2", {"verdict": "muted"})
    service.hub.tidy()
    assert model.exported("?history=true") == []
    model.call("POST", "/correct", [{"id": 30, "pm10": 25}])
    model.observe(rows(5)[:6])
    answer = model.patch(window="1d", valid=None)
    assert "dropped 36 earlier readings" in answer["warnings"][0] == answer["last_rebuild"]["warnings"][0]
    assert [row["id"] for row in model.exported()] == list(range(36, 66))
    assert model.exported()[55 - 36]["pm10"] == 150
    assert (model.sensors()["s2"]["status"], model.sensors()["s2"]["readings"]) == ("muted", 3)
    assert model.patch(window="2h")["warnings"] == []


def test_nothing_is_pruned_during_a_rebuild(service, monkeypatch):
    model = service.model("air", window="1h", retention=0)
    with held_up(monkeypatch) as waiting:
        model.call("PATCH", "", {"window": "1d"})
        assert waiting.wait(60)
        model.observe(rows(0, 1, 2))
        service.hub.tidy()
    assert model.settled()["observations"] == 36


def test_a_line_that_was_overwritten_outside_the_window_comes_back_once(service):
    model = service.model("air", window="2h")
    for hour in range(5):
        model.write(lines(hour))
    model.write(lines(0, s0=33)[:1])
    assert service.start() and model.patch(window="1d")["observations"] == 60
    assert [row["pm10"] for row in model.exported() if row["sensor"] == "s0"][-1] == 33
    model.write(lines(1))
    assert model.held() == 60


def test_a_full_disk_at_the_swap_leaves_the_old_model(service, monkeypatch):
    model = service.model("air", window="1h")
    model.observe(rows(0, 1))
    commit = service.hub.log.commit

    def refuse_snapshots(stream, group):
        if group.snapshot is not None:
            raise StorageError("the disk is full")
        return commit(stream, group)

    monkeypatch.setattr(service.hub.log, "commit", refuse_snapshots)
    assert model.request("PATCH", "?wait=true", {"window": "1d"}).status_code == 507
    assert (model.held(), service.start() and model.settled()["spec"]["window"]) == (12, "1h")


def test_a_shutdown_puts_a_rebuild_off_and_a_deletion_ends_it(service, monkeypatch):
    model, doomed = service.model("air", window="1h"), service.model("doomed", window="1h")
    with held_up(monkeypatch) as waiting:
        for each in (model, doomed):
            each.observe(rows(0, 1))
            each.call("PATCH", "", {"window": "1d"})
        assert waiting.wait(60)
        worker = service.hub.get("doomed").rebuilds.worker
        doomed.call("DELETE")
        doomed.create(window="1h")
        worker.join(60)
        assert not worker.is_alive()
        service.start()
        assert model.call("GET")["rebuilding"]["keys"] == ["window"] and model.held() == 12
    assert model.settled()["observations"] == 24
    assert doomed.settled()["spec"]["window"] == "1h" and doomed.call("GET")["last_rebuild"] is None


def test_a_refit_of_the_old_model_is_not_used_after_the_swap(service):
    model = service.model("air")
    model.observe(rows(0))
    served = service.hub.get("air")
    base = served.state
    model.patch(noise=5)
    record = served.swap(refits.Fit(base.parameters, rows=12, since=0), base, {"outcome": "accepted"})
    assert record["outcome"] == "rejected" and model.call("GET")["parameters"]["noise"] == [5]


def test_the_config_file_changes_only_what_was_edited_in_it(service, caplog):
    configured = SPEC | {"window": "1h"}
    model = Named(service.start(air=configured), "air")
    model.observe(rows(0, 1, 2))
    model.patch(noise=3, anomaly_score=5)
    model.call("PUT", "/sensors/new", {"x": 7, "y": 7})
    model.call("PUT", "/sensors/s1", {"x": 8, "from": stamp(1)})
    model.call("DELETE", "/sensors/s2")
    changed = model.call("GET")["spec"]
    service.start(air=configured)
    assert model.settled()["spec"] == changed and "unlike the config file: noise, sensors" in caplog.text

    edited = configured | {"window": "1d", "sensors": SENSORS | {"s3": {"x": 5, "y": 5}, "more": {"x": 6, "y": 6}}}
    for _ in range(2):
        service.start(air=edited)
    described = model.settled()
    sensors = changed["sensors"] | {"s3": {"x": 5, "y": 5}, "more": {"x": 6, "y": 6}}
    assert described["spec"] == changed | {"window": "1d", "sensors": sensors} and described["observations"] == 36
    service.start(air={key: value for key, value in edited.items() if key != "window"})
    assert "window" not in model.settled()["spec"]
    with pytest.raises(ValueError, match=r"models\.air: factors cannot change"):
        service.start(air=edited | {"factors": ["y", "x", "time"]})
