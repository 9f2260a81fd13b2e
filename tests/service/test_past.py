"""The past of long logs: its cost, its bounds, retention, and data folders of format 1."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

import onlinekrig as ok
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig.service.recent import Recent
from onlinekrig.service.refusals import Refusal
from onlinekrig.storage import entries
from onlinekrig.storage.history import History, joined
from onlinekrig.stream import refits
from onlinekrig_workers.service_cluster import ServiceCluster

OUTSIDE = ok.Status.OUTSIDE_TIME.value
PLACES = np.array([[0, 0], [3, 0], [0, 3], [3, 3], [1, 2], [2, 1]], float)
COVARIANCE = {"family": "exponential", "variance": 25, "scale": [5, 5, 12]}
SPEC = {"factors": ["x", "y", "t"], "responses": "z", "covariance": COVARIANCE, "noise": 0.25, "neighbors": "auto"}


def network(hours):
    random = np.random.default_rng(0)
    x = np.column_stack([np.tile(PLACES, (len(hours), 1)), np.repeat(hours, len(PLACES))])
    waves, phase = random.normal(size=(50, 3)) / [5, 5, 12], random.uniform(0, 2 * np.pi, 50)
    z = 20 + np.cos(x @ waves.T + phase).sum(axis=1) + random.normal(0, 0.5, len(x))
    named = enumerate(zip(*x.T.tolist(), z.tolist(), strict=True))
    return [dict(zip("xytz", values, strict=True)) | {"station": f"s{at % len(PLACES)}"} for at, values in named]


def opened(folder, limits=None, **keys):
    settings = {"models": {"m": SPEC | {"window": 24.0} | keys}, "limits": limits or {}}
    return closing(Hub(folder, Settings.model_validate(settings), ServiceCluster()))


def stream(hub, records, batch):
    for first in range(0, len(records), batch):
        hub.get("m").observe(records[first : first + batch]).result()


def points(hours, place=(1.5, 1.0)):
    return np.column_stack([np.tile(place, (len(hours), 1)), hours])


def predicted(hub, hours, **options):
    model = hub.get("m")
    return hub.past.predict(model, model.state, points(hours, **options))


def holding_all(records, **options):
    model = ok.Model(["x", "y", "t"], "z", covariance=ok.Exponential(25, [5, 5, 12]), noise=0.25, **options)
    model.observe(records)
    return model


@pytest.fixture
def entries_read(monkeypatch):
    read, arrays_of = [], entries.arrays_of
    monkeypatch.setattr(entries, "arrays_of", lambda entry: read.append(entry.kind) or arrays_of(entry))
    return read


@pytest.mark.long
def test_a_year_agrees_with_a_model_that_holds_it_all_and_a_day_reads_little(tmp_path, entries_read):
    records = network(np.r_[0:4000, 5500:8760])
    with opened(tmp_path, neighbors=16) as hub:
        stream(hub, records, 144)
        predicted(hub, [1000.0])
        assert 0 < len(entries_read) < len(records) / 144 / 3
        entries_read.clear()
        stream(hub, network(np.array([8760])), 6)
        predicted(hub, [1001.0])
        assert not entries_read

        hours = np.arange(0.5, 8760, 7)
        year, whole = predicted(hub, hours), holding_all(records, neighbors=16).predict(points(hours))
        in_gap = (hours > 4050) & (hours < 5450)
        is_held = (hours < 4040) | ((hours > 5500) & (hours < 8740))
        assert (year.status[in_gap] == OUTSIDE).all() and not year.status[is_held].any()
        np.testing.assert_allclose(year.mean[is_held], whole.mean[is_held], atol=0.02)
        np.testing.assert_allclose(year.std[is_held], whole.std[is_held], rtol=0.01)

    with opened(tmp_path, {"history_readings": 20_000}, neighbors=16) as hub:
        entries_read.clear()
        with pytest.raises(Refusal, match="limit is 20,000"):
            predicted(hub, hours)
        assert not entries_read
        assert (predicted(hub, -1000 * hours - 100).status == OUTSIDE).all()  # times without readings cost nothing


@pytest.mark.long
def test_a_mended_bias_and_a_steady_one_are_taken_off_as_by_a_model_that_holds_all(tmp_path):
    records = network(np.arange(2400))
    for row in records:
        row["z"] += 25 * (row["station"] == "s4" and 300 <= row["t"] < 1700) - 15 * (row["station"] == "s0")
    clean = holding_all(network(np.arange(2400)), neighbors=24)
    with opened(tmp_path, sensor="station", neighbors=24) as hub:
        stream(hub, records, 144)
        hours = np.arange(100.0, 2300, 25)
        for place in PLACES[[0, 4]]:
            error = predicted(hub, hours, place=place).mean - clean.predict(points(hours, place)).mean
            assert np.sqrt(np.mean(error**2)) < 3, error.round(1)


@pytest.mark.long
def test_estimated_parameters_serve_the_past(tmp_path):
    records = network(np.arange(120))
    with opened(tmp_path, covariance=None, noise=None, sensor="station", transform="log", window=48.0) as hub:
        stream(hub, records, 720)
        model = hub.get("m")
        model.swap(refits.fit(model.state, refits.ASKED, threads=1), model.state, {"outcome": "accepted"})
        found = predicted(hub, np.r_[0:120, 121, 900], place=PLACES[4])
    assert (found.status & OUTSIDE).tolist() == [0] * 121 + [OUTSIDE]
    assert found.mean[:120] == pytest.approx([row["z"] for row in records[4::6]], abs=1.5)


def test_sensors_that_report_in_a_burst_are_paced_by_their_rounds(tmp_path):
    records = [row | {"t": row["t"] + 1e-5 * (at % 6)} for at, row in enumerate(network(np.arange(100)))]
    with opened(tmp_path) as hub:
        stream(hub, records, 120)
        found = predicted(hub, [10.5, 50.0])
    np.testing.assert_allclose(found.mean, holding_all(records).predict(points([10.5, 50.0])).mean, atol=1e-6)


def test_what_retention_has_dropped_is_flagged(tmp_path):
    with opened(tmp_path, retention=0) as hub:
        stream(hub, network(np.arange(60)), 60)
        assert predicted(hub, [5.0, 40.0]).status.tolist() == [0, 0]
        hub.tidy()
        assert predicted(hub, [5.0, 35.0, 40.0]).status.tolist() == [OUTSIDE, OUTSIDE, 0]


def test_entries_of_format_1_get_their_spans_once(tmp_path, entries_read):
    records = network(np.arange(60))
    with opened(tmp_path) as hub:
        for first in range(0, len(records), 30):
            stream(hub, records[first : first + 30], 30)
            hub.get("m").correct([first], [{"z": -1}]).result()
            hub.get("m").forget([first + 1]).result()
    with closing(sqlite3.connect(tmp_path / "log.sqlite")) as db, db:
        spans = db.execute("SELECT earliest, latest FROM entries ORDER BY seq").fetchall()
        db.execute("UPDATE entries SET earliest = NULL, latest = NULL, width = NULL")
    with opened(tmp_path) as hub:
        writer = hub.get("m").writer
        history = History(hub.log, writer.stream, *writer.published)
        for _ in range(2):
            entries_read.clear()
            found = joined(part.batch for part in history.standing((10, 10)))
            assert found.id.tolist() == [60, 62, 63, 64, 65] and found.y[0, 0] == -1
        assert sorted(entries_read) == ["correct", "forget", "observe"]
        assert [entry.span for _, entry in hub.log.entries(writer.stream)] == spans


@pytest.mark.parametrize(
    "keys",
    [
        {"transform": "angle"},
        {"robust": True},
        {"neighbors": None, "drift": 1},
        {"method": "nonnegative"},
        {"floor": 0},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_other_kinds_of_model_have_a_past_too(tmp_path, keys):
    records = [row | {"z": max(row["z"] - 15, 0)} for row in network(np.arange(40))]
    with opened(tmp_path, **keys) as hub:
        stream(hub, records, 60)
        found = predicted(hub, [3.0, 39.0])
    whole = holding_all(records, **keys)
    whole.fit()
    expected = whole.predict(points([3.0, 39.0]))
    np.testing.assert_allclose(found.quantile(0.9), expected.quantile(0.9), atol=0.1)


def test_the_cache_drops_what_was_used_longest_ago():
    cache = Recent(room=10)
    for key in "aab":
        cache.put(key, key, 4)
    cache.get("a")
    cache.put("c", "c", 4)
    cache.put("d", "d", 11)
    assert [cache.get(key) for key in "abcd"] == ["a", None, "c", None]
