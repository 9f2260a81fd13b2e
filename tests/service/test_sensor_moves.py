"""Adding, moving and deleting one sensor."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hub_in_process import InProcess, Named, held_up
from numpy.testing import assert_allclose
from sensor_network import SENSORS, lines, rows, stamp

from serving import FIXED

THERE = {"x": 2.5, "y": 1.5}


@pytest.fixture
def service(tmp_path):
    with InProcess(tmp_path) as running:
        yield running


def places(model, sensor="s0"):
    return [(row["x"], row["y"]) for row in model.exported() if row["sensor"] == sensor]


def test_a_sensor_is_added_muted_and_deleted(service):
    model = service.model("air")
    reading = [{"sensor": "roof/2", "time": stamp(0), "pm10": 20}]
    assert model.request("POST", "/observations", reading).status_code == 422
    model.call("PUT", "/sensors/roof/2", THERE | {"verdict": "muted"})
    model.observe(rows(0) + reading)
    listed = service.start() and model.sensors()["roof/2"]
    assert (listed["x"], listed["status"], listed["readings"]) == (2.5, "muted", 1)
    model.call("DELETE", "/sensors/roof/2")
    assert service.start() and list(model.sensors()) == list(SENSORS) and model.held() == 13
    assert model.request("DELETE", "/sensors/roof/2").status_code == 404
    assert model.request("POST", "/sensors/roof/2").headers["allow"] == "DELETE, PUT"
    assert model.request("POST", "/observations", reading).status_code == 422
    model.call("PUT", "/sensors/roof/2", THERE)
    assert model.sensors()["roof/2"]["readings"] == 1


def test_late_readings_are_placed_by_their_own_time(service):
    model = service.model("air")
    model.observe(rows(0))
    assert model.call("PUT", "/sensors/s0", THERE | {"from": stamp(3)})["replaced"] == 0
    model.call("PUT", "/sensors/s0", {"x": 9, "from": "2098-01-01"})
    service.start()
    model.observe(rows(3, 1))
    model.write(lines(4, 2))
    assert places(model) == [(0, 0), (2.5, 1.5), (0, 0), (2.5, 1.5), (0, 0)]
    assert model.sensors()["s0"]["x"] == 2.5
    model.call("PUT", "/sensors/s1", THERE)
    model.observe([rows(5)[1], rows(-1)[1]])
    assert places(model, "s1")[-3:] == [(1, 0), (2.5, 1.5), (1, 0)]


@pytest.mark.parametrize("health", [True, False])
def test_a_backdated_move_gives_the_model_that_knew_of_it(service, monkeypatch, health):
    model, knowing = (service.model(name, window="4h", sensor_health=health) for name in ("air", "knowing"))
    move = THERE | {"from": stamp(2)}
    knowing.call("PUT", "/sensors/s0", move)
    for each in (model, knowing):
        for hour in range(7):
            each.observe([*rows(hour), {"sensor": "s0", "x": 7, "y": 7, "time": stamp(hour + 0.5), "pm10": 25}])
    with ThreadPoolExecutor() as pool, held_up(monkeypatch) as waiting:
        answer = pool.submit(model.call, "PUT", "/sensors/s0", move, headers={"Idempotency-Key": "move"})
        assert waiting.wait(60)
        for each in (model, knowing):
            each.observe(rows(7))
    assert answer.result()["replaced"] == 6
    service.start()
    assert model.exported() == knowing.exported() and model.sensors() == knowing.sensors()
    assert_allclose(model.forecast(7), knowing.forecast(7), rtol=1e-7)
    for each in (model, knowing):
        each.patch(window="1d")
    assert model.exported() == knowing.exported()

    assert model.call("PUT", "/sensors/s0", SENSORS["s0"] | {"from": stamp(2)})["replaced"] == 6
    assert model.call("PUT", "/sensors/s0", move, headers={"Idempotency-Key": "move"}) == answer.result()
    assert "former_positions" not in model.patch(window="2d")["spec"]
    assert sum((row["x"], row["y"]) == (0, 0) for row in model.exported()) == 8


def test_a_move_can_be_corrected_in_its_place_and_in_its_time(service):
    model = service.model("air")
    model.observe(rows(0, 1, 2, 3))
    for x, hour, expected in [(25, 2, [0, 0, 25, 25]), (2.5, 2, [0, 0, 2.5, 2.5]), (2.5, 1, [0, 2.5, 2.5, 2.5])]:
        model.call("PUT", "/sensors/s0", {"x": x, "from": stamp(hour)})
        assert [x for x, _ in places(model)] == expected
    assert len(model.call("GET")["spec"]["former_positions"]["s0"]) == 1


def test_a_move_into_a_dirtier_place_is_no_fault(service):
    """The same readings raise an alarm in a model that gets the new position but is not told of a move."""
    grid = {f"s{i}": {"x": i % 5, "y": i // 5} for i in range(20)}
    told, untold = (service.model(name, sensors=grid, window="6h", noise=0.1) for name in ("told", "untold"))
    told.call("PUT", "/sensors/s7", {"x": 3.5, "y": 2.5, "from": stamp(30)})
    rng = np.random.default_rng(3)
    for hour in range(45):
        at = grid | ({"s7": {"x": 3.5, "y": 2.5}} if hour >= 30 else {})
        batch = [
            {"sensor": name, "time": stamp(hour), "pm10": 20 + 4 * place["x"] + np.sin(hour / 5) + rng.normal(0, 0.3)}
            for name, place in at.items()
        ]
        told.observe(batch)
        untold.observe([row | at[row["sensor"]] for row in batch])
        if hour == 33:
            told.observe([{"sensor": "s7", "time": stamp(29.5), "pm10": 28 + np.sin(29.5 / 5)}])
    assert {sensor["status"] for sensor in told.sensors().values()} == {"ok"}
    assert abs(told.sensors()["s7"]["offset"]) < 0.5
    assert untold.sensors()["s7"]["status"] != "ok"


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"X": 1}, "did you mean 'x'"),
        ({"x": "north"}, "x"),
        ({"x": None}, "x"),
        ({"x": 1, "from": "yesterday"}, "from: "),
        ({"x": 1, "from": 1.79e12}, "from: "),
        ({"x": 1, "time": stamp(0)}, "as `from`"),
        ({"from": stamp(0)}, "position"),
        ({}, "verdict"),
    ],
)
def test_a_bad_position_changes_nothing(service, body, cause):
    model = service.model("air")
    model.observe(rows(0))
    before = model.call("GET")["spec"]
    refused = model.request("PUT", "/sensors/s0", body)
    assert refused.status_code == 422 and cause in refused.json()["detail"]
    assert model.call("GET")["spec"] == before


def test_readings_without_ids_from_a_shared_place_are_not_guessed_at(service):
    model = service.model("air", sensor_health=False, sensors=SENSORS | {"s1": SENSORS["s0"]})
    model.observe(rows(0, 1))
    refused = model.request("PUT", "/sensors/s0", THERE | {"from": stamp(1)})
    assert refused.status_code == 422 and "cannot be told apart" in refused.text
    assert model.sensors()["s0"]["x"] == 0


def test_without_time_a_position_holds_for_later_readings(service):
    model = Named(service, "flat")
    model.call("PUT", "", FIXED | {"sensors": {"s0": {"x": 0, "y": 0}}})
    model.observe([{"sensor": "s0", "z": 1}])
    assert "no time factor" in model.request("PUT", "/sensors/s0", THERE | {"from": 3}).text
    model.call("PUT", "/sensors/s0", THERE)
    model.observe([{"sensor": "s0", "z": 2}])
    assert places(model) == [(0, 0), (2.5, 1.5)]


def test_a_move_in_numeric_time_to_a_new_level(service):
    model = Named(service, "rooms")
    spec = FIXED | {"factors": ["room", "t"], "categories": ["room"], "sensors": {"a": {"room": "hall"}}}
    model.call("PUT", "", spec)
    model.observe([{"sensor": "a", "t": t, "z": t} for t in range(4)])
    assert model.request("PUT", "/sensors/a", {"room": "attic", "from": stamp(0)}).status_code == 422
    assert model.call("PUT", "/sensors/a", {"room": "attic", "from": 2})["replaced"] == 2
    model.observe([{"sensor": "a", "t": 1.5, "z": 1}])
    assert service.start() and [row["room"] for row in model.exported()] == ["hall", "hall", "attic", "attic", "hall"]
