import itertools
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from types import SimpleNamespace

import httpx
import numpy as np
import pandas as pd
import psutil
import pytest

import onlinekrig as ok
from commands import refusal, run_command
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig.service.sent import Message
from onlinekrig.storage.log import Commit, Entry, Log
from onlinekrig.storage.log_file import FORMAT
from onlinekrig_workers.service_cluster import ServiceCluster
from serving import FIXED, Service, as_rows, until

MODEL = "/v1/models/m"
AT = [{"x": x, "y": 1 - x} for x in (0.1, 0.35, 0.5, 0.9)]


def query(service, sql):
    with closing(sqlite3.connect(f"file:{service.data / 'log.sqlite'}?mode=ro", uri=True)) as db:
        return db.execute(sql).fetchall()


def assert_predicts_as_library(service, path, spec, rows, at=AT):
    model = ok.from_spec(spec)
    model.observe(pd.DataFrame(rows))
    expected, served = model.predict(pd.DataFrame(at)), service.call("POST", f"{path}/predict", at)
    for name in ("mean", "std"):
        np.testing.assert_allclose(np.ravel(served[name]), getattr(expected, name).ravel(), atol=1e-7)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def test_kills_under_concurrent_writers_lose_and_double_nothing(tmp_path, rng):
    specs = {"local": FIXED | {"neighbors": 12}, "windowed": FIXED | {"window": 150}}
    service, done = Service(tmp_path, config={"models": specs}).start(), threading.Event()
    acknowledged, resent = {name: [] for name in specs}, set()

    def write(writer, name):
        own = np.random.default_rng(writer)
        with httpx.Client(base_url=service.url, timeout=60, trust_env=False) as http:
            for batch in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
                count, key, replies = own.integers(1, 20), f"{writer}-{batch}", []
                rows = as_rows(own.random((count, 2)), own.normal(size=count))
                while len(replies) < (2 if batch % 5 == 0 else 1):  # as if an answer had been lost
                    try:
                        sent = http.post(f"/v1/models/{name}/observations", json=rows, headers={"Idempotency-Key": key})
                        replies.append(sent.raise_for_status().json())
                    except httpx.TransportError:
                        if done.wait(0.05) and service.process.poll() is not None:
                            raise
                        resent.add(key)
                assert replies[0] == replies[-1]
                acknowledged[name] += zip(replies[0]["ids"], rows, strict=True)

    try:
        with ThreadPoolExecutor(4) as pool:
            writers = [pool.submit(write, number, name) for number, name in enumerate([*specs] * 2)]
            try:
                for _ in range(3):
                    goal = len(acknowledged["local"]) + 100
                    until(lambda goal=goal: len(acknowledged["local"]) > goal or any(w.done() for w in writers))
                    time.sleep(rng.uniform(0, 0.3))
                    service.kill()
                    service.start()
            finally:
                done.set()
            for writer in writers:
                writer.result()
        assert len(resent) >= 3
        for name, spec in specs.items():
            ids, rows = zip(*sorted(acknowledged[name], key=lambda each: each[0]), strict=True)
            assert ids == tuple(range(len(ids)))
            expected = [{"id": number, **row, "noise": None} for number, row in enumerate(rows)]
            assert service.call("GET", f"/v1/models/{name}/observations?history=true") == expected
            assert service.call("GET", f"/v1/models/{name}/observations") == expected[-spec.get("window", 0) :]
            assert_predicts_as_library(service, f"/v1/models/{name}", spec, rows)
    finally:
        service.kill()


@pytest.mark.long
def test_a_restart_needs_only_the_snapshot_and_the_tail_and_leaves_no_worker(tmp_path, rng):
    spec = {
        "factors": ["x", "soil", "time"],
        "responses": ["a", "b"],
        "categories": ["soil"],
        "covariance": {
            "family": "coregional",
            "terms": [{"family": "exponential", "variance": 1, "scale": [0.5, 2, "1d"]}],
            "matrix": [[1, 0.5], [0.5, 1]],
        },
        "refit": False,
    }

    def rows(count, day, soils):
        return [
            {"x": x, "soil": str(rng.choice(soils)), "time": f"2024-03-{day:02}T{row % 24:02}:30:00.25+01:00"}
            | {"a": np.sin(4 * x) + rng.normal(0, 0.3), "b": None if row % 3 else x + rng.normal(0, 0.3)}
            for row, x in enumerate(rng.random(count).tolist())
        ]

    def everything():
        described = service.call("GET", MODEL)
        routes = ("observations", "refits")
        return [described[key] for key in ("version", "parameters", "spec", "skipped")] + [
            service.call("GET", f"{MODEL}/{route}") for route in routes
        ]

    with Service(tmp_path) as service:
        service.call("PUT", MODEL, spec)
        service.call("POST", f"{MODEL}/observations", rows(45, 1, ["clay", "sand"]))
        until(lambda: query(service, "SELECT snapshot FROM streams")[0][0], what="the snapshot after a refit")
        tail = [*rows(20, 2, ["peat", "clay"]), {"x": 0, "soil": "clay", "time": "2024-03-02", "a": None}]
        reply = service.call("POST", f"{MODEL}/observations", tail, headers={"Idempotency-Key": "tail"})
        service.call("POST", f"{MODEL}/correct", [{"id": 1, "b": 0.5}, {"id": 48, "a": None}])
        service.call("POST", f"{MODEL}/forget", {"ids": [2, 50]})
        service.call("PUT", f"{MODEL}/sensors", [{"sensor": "s", "x": 0.5, "soil": "peat"}])
        with closing(sqlite3.connect(service.data / "log.sqlite")) as db:
            first_snapshot = db.execute("SELECT * FROM snapshots").fetchall()
        assert service.call("POST", f"{MODEL}/refits?wait=true")["outcome"] == "accepted"
        service.call("POST", f"{MODEL}/observations", rows(5, 3, ["loam"]))
        at = rows(6, 2, ["peat", "sand", "loam"])
        before, predicted = everything(), service.call("POST", f"{MODEL}/predict", at)

        workers = psutil.Process(service.process.pid).children(recursive=True)
        assert workers
        service.kill()
        until(lambda: not any(map(alive, workers)), 30, "the end of the workers")
        # As if the kill had come before the second snapshot, with all that precedes the first one gone.
        with closing(sqlite3.connect(service.data / "log.sqlite")) as db, db:
            db.executemany("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?, ?)", first_snapshot)
            db.execute("UPDATE streams SET snapshot = ?", (first_snapshot[0][1],))
            db.execute("DELETE FROM entries WHERE seq <= ?", (first_snapshot[0][1],))
        service.start()
        assert service.call("POST", f"{MODEL}/observations", tail, headers={"Idempotency-Key": "tail"}) == reply
        assert everything() == before
        after = service.call("POST", f"{MODEL}/predict", at)
        np.testing.assert_allclose([after["mean"], after["std"]], [predicted["mean"], predicted["std"]], atol=1e-8)
        fitted = {key: before[1][key] for key in ("covariance", "noise")}
        assert_predicts_as_library(service, MODEL, spec | fitted, before[4], at)

        until(lambda: service.call("GET", "/healthz")["workers"], what="the workers")
        workers = psutil.Process(service.process.pid).children(recursive=True)
        with service.http.stream("GET", f"{MODEL}/events") as stream:
            assert service.stop() == 0
            stream.read()  # it was ended, not cut
        until(lambda: not any(map(alive, workers)), 30, "the end of the workers")
        assert service.messages.read_text().count("\n") == 1, service.messages.read_text()
        assert query(service, "SELECT snapshot FROM streams") == query(service, "SELECT max(seq) FROM entries")


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs prlimit")
@pytest.mark.long
def test_a_full_disk_refuses_corrupts_nothing_and_recovers(tmp_path, rng):
    spec, kept = FIXED | {"neighbors": 8}, []

    def send(rows, key):
        return service.http.post(f"{MODEL}/observations", json=rows, headers={"Idempotency-Key": str(key)})

    with Service(tmp_path, config={"models": {"m": spec}}) as service:
        process = psutil.Process(service.process.pid)
        unlimited = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (400_000, unlimited[1]))
        for batch in range(100):
            rows = as_rows(rng.random((200, 2)), rng.normal(size=200))
            if not (response := send(rows, batch)).is_success:
                break
            kept += rows
        assert kept and response.status_code == 507 and "Retry-After" in response.headers
        process.rlimit(psutil.RLIMIT_FSIZE, (10_000, unlimited[1]))
        assert service.http.put("/v1/models/other", json=FIXED).status_code == 507
        assert service.http.delete(MODEL).status_code == 507
        assert service.http.post(f"{MODEL}/forget", json={"ids": [0]}).status_code == 507
        assert_predicts_as_library(service, MODEL, spec, kept)

        process.rlimit(psutil.RLIMIT_FSIZE, unlimited)
        assert send(rows, batch).json()["ids"][0] == len(kept)
        kept += rows
        assert_predicts_as_library(service, MODEL, spec, kept)
        process.rlimit(psutil.RLIMIT_FSIZE, ((service.data / "log.sqlite-wal").stat().st_size + 9000, unlimited[1]))
        assert send(rows, "half written").status_code == 507
        service.kill()
        service.start()
        assert query(service, "PRAGMA integrity_check") == [("ok",)]
        assert [(each["name"], each["observations"]) for each in service.call("GET", "/v1/models")] == [
            ("m", len(kept))
        ]
        assert_predicts_as_library(service, MODEL, spec, kept)


@pytest.mark.long
def test_a_folder_in_use_can_be_backed_up_but_not_served_and_retention_trims_it(tmp_path, rng):
    spec, copy, sent = FIXED | {"window": 40}, Service(tmp_path / "copy"), []
    with Service(
        tmp_path, config={"models": {"m": spec | {"retention": "1d"}, "brief": spec | {"retention": 0}}}
    ) as first:

        def send():
            sent.extend(rows := as_rows(rng.random((5, 2)), rng.normal(size=5)))
            first.call("POST", f"{MODEL}/observations", rows)

        for _ in range(10):
            send()
        first.call("POST", "/v1/models/brief/observations", sent)
        assert "in use" in refusal("serve", "--data", first.data, "--port", 0)
        with ThreadPoolExecutor() as pool:
            backup = pool.submit(run_command, "backup", copy.data, "--data", first.data)
            while not backup.done():
                send()
                time.sleep(0.005)
            backup.result()
    assert "already holds" in refusal("backup", copy.data, "--data", first.data)
    with copy:
        until(lambda: not copy.call("GET", "/v1/models/brief/observations?history=true"), what="the trimming")
        copy.kill()
        copy.start()
        assert_predicts_as_library(copy, "/v1/models/brief", spec, sent[:50])
        count = len(history := copy.call("GET", f"{MODEL}/observations?history=true"))
        assert count > 50 and count % 5 == 0 and [row["z"] for row in history] == [row["z"] for row in sent[:count]]
        assert_predicts_as_library(copy, MODEL, spec, sent[:count])


def test_retention_does_not_follow_a_clock_that_is_put_forward(tmp_path, rng, monkeypatch):
    settings = Settings.model_validate({"models": {"m": FIXED | {"window": 40, "retention": "1d"}}})
    wall_clock, steady_clock, week = time.time, time.monotonic, 7 * 86400
    with closing(Hub(tmp_path, settings, ServiceCluster())) as hub:
        writer = hub.get("m").writer
        hub.get("m").observe(as_rows(rng.random((5, 2)), rng.normal(size=5))).result()
        # Only these clocks: a jump in the whole process would strand the timers of the embedded cluster.
        clocks = SimpleNamespace(time=lambda: wall_clock() + week, monotonic=steady_clock)
        monkeypatch.setattr("onlinekrig.service.hub.time", clocks)
        monkeypatch.setattr("onlinekrig.storage.log.time", clocks)
        hub.tidy()
        assert len(list(hub.log.entries(writer.stream))) == 1
        clocks.monotonic = lambda: steady_clock() + week  # now the week has really passed
        hub.tidy()
        assert not list(hub.log.entries(writer.stream))


@pytest.mark.long
def test_a_newer_or_damaged_log_is_refused_and_left_alone(tmp_path):
    with closing(Log(tmp_path)) as log:
        log.commit(log.create("model", "m", FIXED).id, Commit([Entry("observe", b"scrambled")]))
    with pytest.raises(ok.InputError, match="entry 1 of the log"):
        Hub(tmp_path, Settings(), ServiceCluster())
    with closing(sqlite3.connect(tmp_path / "log.sqlite")) as db:
        db.execute(f"PRAGMA user_version = {FORMAT + 1}")
    before = (tmp_path / "log.sqlite").read_bytes()
    assert "Upgrade onlinekrig" in refusal("serve", "--data", tmp_path, "--port", 0)
    assert (tmp_path / "log.sqlite").read_bytes() == before


def test_a_revised_message_replaces_all_of_its_earlier_rows(tmp_path):
    with closing(Hub(tmp_path, Settings.model_validate({"models": {"m": FIXED}}), ServiceCluster())) as hub:
        model = hub.get("m")
        for values, rejected, held in (([1, None], 0, [1]), ([2, "warm"], 1, [1]), ([3, 4], 0, [3, 4])):
            rows = [point | {"z": z} for point, z in zip(AT, values, strict=False)]
            assert model.take_messages([Message("", rows, "key", str(values))], "test").result() == rejected
            assert model.state.readings.all().y.ravel().tolist() == held
