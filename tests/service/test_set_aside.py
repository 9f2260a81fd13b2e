"""Wrong clocks and impossible values, against one real service: nothing that was acknowledged vanishes unseen."""

import json
import random

import pytest
import xarray
from sensor_network import FUTURE, FUTURE_LINE, Air, lines, rows, seconds, stamp

import onlinekrig as ok
from commands import run_command
from serving import Service, until

WEEK = 7 * 24  # hours; the model's window


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("aside")) as running:
        yield running


@pytest.fixture
def air(service):
    model = Air(service)
    yield model
    model.call("DELETE")


def reasons_and_texts(air):
    return [(note["reason"], note["payload"]) for note in air.rejected()]


def test_one_reading_from_the_future_does_not_empty_the_window(air):
    air.create(robust=True)
    air.observe(rows(*range(10)))
    wrong = {"sensor": "s0", "time": FUTURE, "pm10": 20}
    answer = air.observe([wrong])
    assert (answer["accepted"], answer["skipped"]) == (0, 0)
    assert answer["set_aside"] == [{"row": 0, "reason": "too new"}]
    assert air.observe(rows(10))["set_aside"] == []
    assert air.held() == 132
    [note] = air.rejected()
    assert (note["source"], note["id"], json.loads(note["payload"])) == ("http", answer["ids"][0], wrong)


def test_robust_model_keeps_discounting_a_repeated_code(air):
    air.create(robust=True)
    air.observe(rows(*range(10)))
    for hour in range(10, 14):
        air.write(lines(hour, s5=-9999))
        assert 10 < air.mean_at(1.5, 1.5, hour) < 35
    assert air.held() == 120 + 4 * 11
    assert reasons_and_texts(air) == [("missing-value code", lines(hour, s5=-9999)[5]) for hour in range(10, 14)]


def test_lines_sent_again_after_one_wrong_clock_are_held_once(air):
    air.create()
    air.write(lines(*range(10)))
    for _ in range(20):  # a reading does not confirm its own time
        air.write([FUTURE_LINE])
    air.write(lines(*range(10)))
    assert air.held() == 120
    assert reasons_and_texts(air) == [("too new", FUTURE_LINE)]


def test_readings_lost_to_a_wrong_clock_can_be_sent_again(air):
    air.create()
    key = {"Idempotency-Key": "early"}
    air.write(lines(*range(9)))
    first = air.observe(rows(9), headers=key)
    air.call("POST", "/forget", {"ids": [0]})
    # A gateway stamps every sensor's readings alike, so the model has to believe it.
    wrong = air.observe(rows(50 * WEEK, 50 * WEEK + 1))["ids"]
    assert air.held() == 24
    air.write(lines(10))
    assert reasons_and_texts(air) == [("too old", line) for line in lines(10)]
    assert air.observe(rows(9), headers=key) == first

    air.call("POST", "/forget", {"ids": wrong})
    for _ in range(2):
        air.write(lines(*range(9), 10))
        again = air.observe(rows(9), headers=key)
        assert air.held() == 132 - 1  # the one that was forgotten stays away
    assert again["accepted"] == 12 and min(again["ids"]) > max(wrong)


@pytest.mark.parametrize("window", ["3h", 30])
def test_a_repeat_does_not_bring_back_what_left_the_window_in_time(air, window):
    air.create(window=window)
    for hour in range(8):
        air.write(lines(hour))
    before = air.call("GET")["version"]
    air.write(lines(*range(8)))
    assert (air.call("GET")["version"], air.rejected()) == (before, [])


def test_a_reading_that_waited_for_its_time_counts_once(air):
    air.create()
    air.write(lines(*range(3)))
    resumed = lines(2 * WEEK, 2 * WEEK + 1)
    for line in resumed + resumed:
        air.write([line])
    assert air.held() == 24


@pytest.mark.long
def test_refit_on_few_rows_does_not_replace_good_parameters(air):
    chance = random.Random(0)

    def send(*hours):
        return air.observe([row | {"pm10": 5 * row["pm10"] + chance.gauss(0, 2)} for row in rows(*hours)])["ids"]

    air.create(window="1d", covariance={"family": "exponential"}, noise="estimate", refit=False)
    ids = send(*range(12))
    air.mean_at(1, 1, 11)
    good = until(lambda: air.call("GET")["parameters"])
    air.observe([{"sensor": "s0", "time": FUTURE, "pm10": 100}])
    ids += send(12)
    assert air.held() == 156
    air.call("POST", "/forget", {"ids": ids[:-1]})
    record = air.call("POST", "/refits?wait=true")
    assert (record["observations"], record["outcome"]) == (1, "rejected") and "too few" in record["detail"]
    assert air.call("GET")["parameters"] == good


@pytest.mark.long
def test_reading_too_old_for_the_window_is_listed_and_counted_across_a_kill(air, service):
    air.create(valid=[0, 1000])
    air.observe(rows(0))
    in_1970 = f"air,sensor=s0 pm10=22 {seconds(0) + 60}"
    air.write([in_1970])
    table = f'sensor;time;pm10;remark\n# a comment\ns1;{stamp(1)};21,5;\ns2;{stamp(1)};-3,5;"wet\nfilter"\n'
    answer = air.call("POST", "/observations", content=table)
    assert (answer["accepted"], answer["set_aside"]) == (1, [{"row": 1, "reason": "invalid"}])
    assert 'onlinekrig_rejected_total{source="http"}' in service.http.get("/metrics").text
    service.kill()
    service.start()
    assert reasons_and_texts(air) == [("too old", in_1970), ("invalid", f's2;{stamp(1)};-3,5;"wet\nfilter"')]
    assert (air.held(), air.call("GET")["set_aside"]) == (13, {"too old": 1, "invalid": 1})
    assert 'onlinekrig_set_aside{model="air",reason="too old"} 1.0' in service.http.get("/metrics").text
    assert len(air.call("GET", "/observations?history=true")) == 15


def test_a_line_that_is_revised_to_an_invalid_value_is_listed(air):
    air.create(valid=[0, 1000])
    air.write(lines(0, s1=-5))
    air.write(lines(0, s2=-5))
    assert reasons_and_texts(air)[0] == ("invalid", lines(0, s1=-5)[1])
    assert [text for _, text in reasons_and_texts(air)[1:]] == [lines(0, s2=-5)[2]]
    values = {row["sensor"]: row["pm10"] for row in air.call("GET", "/observations")}
    assert values["s1"] > 0 and min(values.values()) > 0


@pytest.mark.parametrize("window", ["7d", None])
def test_now_of_a_map_is_not_a_wrong_clock(air, service, window):
    air.create(window=window, grids={"g": {"axes": {"x": [0, 1], "y": [0, 1], "time": "now"}, "every": 0}})
    air.write(lines(*range(10)))
    air.write([FUTURE_LINE])
    until(lambda: air.call("GET", "/grids/g")["current"])
    shown = xarray.open_zarr(service.data / air.call("GET", "/grids/g")["store"])
    assert str(shown["time"].values).startswith(stamp(9).removesuffix("Z"))


def test_client_and_feed_say_what_was_set_aside(air, service, tmp_path):
    air.create(valid=[0, 1000])
    with ok.Client(service.url) as client:
        seen = client.observe("air", rows(0, s1=-5))
    assert seen.set_aside.tolist() == ["", "invalid"] + [""] * 10
    table = tmp_path / "t.csv"
    table.write_text(f"sensor,time,pm10\ns0,{stamp(1)},20\ns1,{stamp(1)},5000\n")
    said = run_command("feed", table, "--to", service.url + air.path, "--state", tmp_path / "state").stderr
    assert "set rows aside (1 invalid)" in said
    [kept] = (tmp_path / "state").glob("*.set-aside.jsonl")
    assert json.loads(kept.read_text()) == {
        "file": str(table),
        "line": 3,
        "reason": "invalid",
        "text": f"s1,{stamp(1)},5000",
    }
