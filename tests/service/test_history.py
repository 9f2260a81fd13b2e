"""Series, the past and paged observations, against one real service."""

import csv
import io
import json
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from sensor_network import FUTURE, SENSORS, SPEC, Air, readings, rows, seconds, stamp

import dense
import onlinekrig as ok
from serving import Service

OUTSIDE = ok.Status.OUTSIDE_TIME.value
KERNEL = dense.matern(0.5, 50, np.array([5, 5, 6 * 3600]))
PLAIN = {"window": "1d", "sensor_health": False}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("history")) as running:
        yield running


@pytest.fixture
def air(service):
    model = Air(service)
    yield model
    model.call("DELETE")


def stream(air, records, batch=96):
    return [each for at in range(0, len(records), batch) for each in air.observe(records[at : at + batch])["ids"]]


def series(air, first, last, place="x=1.5&y=0.5", **query):
    listed = "".join(f"&{name}={value}" for name, value in ({"every": "1h"} | query).items())
    return air.call("GET", f"/series?{place}&from={stamp(first)}&to={stamp(last)}{listed}")


def column(points, name):
    return np.array([point[name] for point in points])


def solved(records, hours, place=(1.5, 0.5), scale=float):
    """Textbook kriging of all these readings."""
    x = [[*SENSORS[row["sensor"]].values(), datetime.fromisoformat(row["time"]).timestamp()] for row in records]
    at = np.array([[*place, seconds(hour)] for hour in hours])
    origin = [0, 0, seconds(0)]
    return dense.krige(KERNEL, np.array(x) - origin, np.array([scale(row["pm10"]) for row in records]), at - origin, 1)


def test_the_past_is_kriged_from_the_readings_as_they_now_stand(air):
    air.create(**PLAIN, valid=[0, 500])
    sent = rows(*range(72))
    sent[20]["pm10"], sent[33]["pm10"], sent[41]["pm10"], sent[50]["pm10"] = 90, 80, 70, 999
    air.observe(sent[:60])
    for value in (55, 21):
        air.call("POST", "/correct", [{"id": 20, "pm10": value}])
    air.call("POST", "/correct", [{"id": 33, "pm10": None}])
    air.call("POST", "/forget", {"ids": [41]})
    air.observe([{"sensor": "s0", "time": FUTURE, "pm10": 400}])
    stream(air, sent[60:120] + sent[132:])
    for _ in range(2):  # a logger's backlog, which is too old for the window, and comes twice
        assert air.observe(sent[120:132])["accepted"] == 0
    sent[20]["pm10"] = 21
    standing = [row for number, row in enumerate(sent) if number not in (33, 41, 50)]

    points = series(air, 0, 71)
    assert [point["time"][:19] for point in points] == [stamp(hour)[:19] for hour in range(72)]
    assert not column(points, "status").any()
    mean, variance = solved(standing, range(72))
    # The window is hours 48 to 71. Its later half is answered by itself, with a mean of its own.
    np.testing.assert_allclose(column(points, "mean")[:59], mean[:59], atol=1e-6)
    np.testing.assert_allclose(column(points, "std")[:59] ** 2, variance[:59], atol=1e-6)
    np.testing.assert_allclose(column(points, "mean"), mean, atol=0.02)
    np.testing.assert_allclose(column(points, "upper"), mean + 1.96 * np.sqrt(variance), atol=0.02)

    at = [{"x": 1.5, "y": 0.5, "time": time} for time in ("now", stamp(3), "now-2d", stamp(70))]
    assert air.call("POST", "/predict", at)["mean"] == pytest.approx(column(points, "mean")[[71, 3, 23, 70]])
    drawn = air.call("POST", "/simulate?n=1000&seed=0", at)
    assert np.mean(drawn["realizations"], axis=0) == pytest.approx(mean[[71, 3, 23, 70]], abs=0.3)
    assert drawn["status"] == [0] * 4

    late = {"sensor": "s5", "time": stamp(2.5), "pm10": 60}  # what was kept in memory must not hide it
    air.observe([late])
    assert series(air, 2, 3, every="30min")[1]["mean"] == pytest.approx(solved([*standing, late], [2.5])[0][0])


@pytest.mark.parametrize("window", ["1d", 288, None])
def test_times_that_no_reading_speaks_for_are_flagged(air, window):
    air.create(**PLAIN | {"window": window})
    stream(air, rows(*range(12), *range(200, 240)))
    expected = {-500: OUTSIDE, -1: OUTSIDE, 0: 0, 5.5: 0, 14: 0, 100: OUTSIDE, 199: 0, 216: 0, 245: 0, 300: OUTSIDE}
    answer = air.call("POST", "/predict", [{"x": 1, "y": 1, "time": stamp(hour)} for hour in expected])
    assert answer["status"] == list(expected.values())
    assert [series(air, hour, hour)[0]["status"] for hour in expected] == list(expected.values())
    table = "x,y,time\n1,1,now+1h\n1,1,NOW + 30d\n"
    for route in ("/predict", "/simulate"):
        assert air.call("POST", route, content=table)["status"] == [0, OUTSIDE]
    assert air.request("POST", "/observations", [{"sensor": "s0", "time": "now", "pm10": 1}]).status_code == 422


def test_faulty_and_muted_sensors_stay_out_of_the_past(air):
    air.create(window="1d")
    chance = random.Random(0)
    sent = [row for hour in range(120) for row in rows(hour, **({"s5": 90} if 40 <= hour < 60 else {}))]
    sent = [row | {"pm10": row["pm10"] + chance.gauss(0, 0.3)} for row in sent]
    stream(air, sent)
    truth = [readings(hour)["s5"] for hour in range(30, 70)]
    assert column(series(air, 30, 69, "sensor=s5"), "mean") == pytest.approx(truth, abs=1.5)

    before = series(air, 10, 10, "sensor=s0")[0]
    air.call("PUT", "/sensors/s0", {"verdict": "muted"})
    _, variance = solved([row for row in sent[:480] if row["sensor"] != "s0"], [10], place=(0, 0))
    assert series(air, 10, 10, "sensor=s0")[0]["std"] == pytest.approx(np.sqrt(variance[0]), rel=0.02)
    air.call("PUT", "/sensors/s0", {"verdict": "auto"})
    assert series(air, 10, 10, "sensor=s0")[0] == pytest.approx(before)


def test_the_band_follows_a_transform_across_the_edge_of_the_window(air):
    air.create(**PLAIN, transform="log")
    stream(air, sent := rows(*range(40)))
    points = series(air, 0, 39, level=0.5)
    mean, variance = solved(sent, range(40), scale=np.log)
    for name, sign in (("lower", -1), ("upper", 1)):
        np.testing.assert_allclose(np.log(column(points, name)), mean + sign * 0.67449 * np.sqrt(variance), atol=0.01)
    with ok.Client(air.service.url) as client:
        predicted = client.predict("air", {"x": 1.5, "y": 0.5, "time": ["now", stamp(2)]})
        assert predicted.quantile(0.75) == pytest.approx(column(points, "upper")[[39, 2]])
        first = datetime.fromtimestamp(seconds(0), UTC)
        assert client.series("air", {"x": 1.5, "y": 0.5}, first, "now", timedelta(hours=1)) == series(air, 0, 39)
        assert client.series("air", "s1") == air.call("GET", "/series?x=1&y=0")


def test_ways_to_ask_for_a_series(air):
    air.create(**PLAIN)
    assert air.request("GET", "/series?x=1&y=0").status_code == 409
    stream(air, rows(*range(30)))
    expected = series(air, 27, 30, "x=1&y=0")
    for query in (
        f"sensor=s1&from={seconds(27)}000&to={seconds(30)}000&every=3600000ms",
        f"sensor=s5&at.y=0&from={seconds(27)}&to=now+1h&every=60m",
        f"x=1&y=0&from={stamp(28)[:-1]}+01:00&to=now%2B1h&every=1h",
    ):
        assert air.call("GET", f"/series?{query}") == expected
    assert [point["time"][:19] for point in series(air, 0, 5, every="2h")] == [stamp(h)[:19] for h in (0, 2, 4, 5)]
    usual = air.call("GET", "/series?sensor=s1")
    assert (usual[0]["time"][:19], usual[-1]["time"][:19], len(usual)) == (stamp(6)[:19], stamp(29)[:19], 23 * 12 + 1)

    for query, status, words in (
        ("x=1", 422, "lacks y"),
        ("x=1&y=a", 422, "y"),
        ("x=1&y=0&y=1", 422, "twice"),
        ("x=1&y=0&time=now", 422, "from and to"),
        ("sensor=s99", 422, "s99"),
        ("sensor=s1&evry=1h", 422, "did you mean 'every'"),
        ("sensor=s1&response=no2", 422, "no2"),
        ("sensor=s1&from=now&to=now-1h", 422, "later"),
        ("sensor=s1&from=yesterday", 422, "from"),
        ("sensor=s1&to=nan", 422, "to"),
        ("sensor=s1&to=now+1", 422, "unit"),
        ("sensor=s1&every=0s", 422, "every"),
        ("sensor=s1&every=NaT", 422, "every"),
        ("sensor=s1&from=now-1y&every=1s", 413, "every"),
    ):
        refused = air.request("GET", f"/series?{query}")
        assert refused.status_code == status and words in refused.json()["detail"], query


def test_a_series_in_plain_numbers_with_several_responses_and_a_factor_called_level(air):
    covariance = {"family": "exponential", "variance": 1, "scale": [1, 1, 5]}
    spec = {"factors": ["level", "room", "t"], "responses": ["a", "b"], "covariance": covariance, "noise": 0.1}
    air.call("PUT", "", spec | {"window": 10, "categories": {"room": ["=hall", "attic"]}})
    place = {"level": 2, "room": "=hall"}
    sent = [place | {"t": t, "a": np.sin(t / 3), "b": "<0" if t == 7 else t / 9} for t in range(40)]
    stream(air, sent, 5)
    whole = ok.Model(spec["factors"], ["a", "b"], covariance=ok.Exponential(1, [1, 1, 5]), noise=0.1)
    whole.observe(sent)
    expected = whole.predict({"level": 2, "room": "=hall", "t": [4, 6.5, 9]}).mean
    query = "/series?at.level=2&room==hall&from=4&to=now-30&every=2.5"
    points = air.call("GET", query)
    assert column(points, "time").tolist() == [4, 6.5, 9]
    np.testing.assert_allclose(column(points, "mean"), expected, atol=0.01)
    assert column(air.call("GET", query + "&response=b"), "mean") == pytest.approx(column(points, "mean")[:, 1])
    assert ",'=hall," in air.request("GET", "/observations?format=csv&until=3&limit=1").text
    assert "at.level" in air.request("GET", "/series?level=0.5&room=attic").text
    at = [{"level": 2, "room": "=hall", "t": t} for t in (4, "now-30")]
    np.testing.assert_allclose(air.call("POST", "/predict", at)["mean"], column(points, "mean")[[0, 2]])


def test_a_model_without_time_has_no_series_and_no_range(air):
    covariance = {"family": "exponential", "variance": 1, "scale": 1}
    air.call("PUT", "", SPEC | {"factors": ["x", "y"], "window": None, "covariance": covariance})
    air.observe(rows(0))
    for tail in ("/series?x=1&y=1", "/observations?since=0"):
        refused = air.request("GET", tail)
        assert refused.status_code == 422 and "no time factor" in refused.text


_READERS = {
    "json": json.loads,
    "jsonl": lambda text: list(map(json.loads, text.splitlines())),
    "csv": lambda text: list(csv.DictReader(io.StringIO(text))),
}


def paged_ids(air, query, form="json"):
    pages, url = [], f"{air.path}/observations?format={form}&{query}"
    while url:
        answer = air.service.http.get(url).raise_for_status()
        pages.append([int(row["id"]) for row in _READERS[form](answer.text)])
        url = answer.links.get("next", {}).get("url")
    return pages


@pytest.mark.parametrize("health", [True, False])
def test_observations_are_filtered_and_paged_in_and_behind_the_window(air, health):
    air.create(window="6h", sensor_health=health, valid=[0, 100])
    assert air.call("GET", "/observations?since=now-1h&sensor=s0") == []
    sent = rows(*range(16))
    sent[36]["pm10"] = 500
    air.observe(sent[:48])
    air.call("POST", "/forget", {"ids": [12]})
    air.call("POST", "/correct", [{"id": 24, "pm10": 7}])
    stream(air, sent[48:], 24)
    of_s0 = list(range(0, 192, 12))
    standing = [each for each in of_s0 if each not in (12, 36)]
    assert paged_ids(air, "sensor=s0") == [of_s0[10:]]
    assert paged_ids(air, "sensor=s0&sensor=s1&from=now") == [[180, 181]]
    assert paged_ids(air, f"sensor=s0&since={stamp(14)}") == [of_s0[14:]]
    assert paged_ids(air, f"sensor=s0&until={stamp(11)}") == [standing[:10]]
    assert paged_ids(air, "sensor=s0&history=true&to=now-12h") == [of_s0[:4]]
    hour_two = f"/observations?sensor=s0&from={seconds(2)}000&to={stamp(2)}"
    assert [air.call("GET", hour_two + more)[0]["pm10"] for more in ("", "&history=true")] == [7, sent[24]["pm10"]]
    wanted = {"since=now-9d": standing, "history=1": of_s0, "": of_s0[10:]}
    for form, (query, ids) in zip(_READERS, wanted.items(), strict=True):
        for order, ordered in (("oldest", ids), ("newest", ids[::-1])):
            pages = paged_ids(air, f"sensor=s0&{query}&limit=3&order={order}", form)
            assert pages == [ordered[at : at + 3] for at in range(0, len(ids), 3)]

    first = air.request("GET", "/observations?sensor=s0&from=now-2h&to=now&limit=2")
    air.observe(rows(16, 17))
    assert [row["id"] for row in air.service.call("GET", first.links["next"]["url"])] == [180]
    for query in ("sinse=now", "sensor=s99", "since=now&from=now", "since=now&until=now-1h", "cursor=x", "limit=0"):
        assert air.request("GET", f"/observations?{query}").status_code == 422, query
    assert air.request("GET", "/observations?limit=999999999").status_code == 413
