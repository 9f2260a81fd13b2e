"""Line protocol, the client and `feed`, against one real service."""

import gzip
import json
import os
import random
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest

import onlinekrig as ok
from commands import COMMAND, refusal, run_command
from serving import FIXED, Service, as_rows, until

TOKEN = "a-test-token"
ENV = {"ONLINEKRIG_TOKEN": TOKEN}
TIMED = FIXED | {
    "factors": ["x", "y", "time"],
    "covariance": {"family": "exponential", "variance": 1, "scale": [1, 1, 3600]},
    "sensors": {"north mast": {"x": 0.25, "y": 0.75}},
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("ways"), env=ENV, config={"limits": {"rows": 300}}) as running:
        yield running


@pytest.fixture
def client(service):
    with ok.Client(service.url, TOKEN) as connected:
        yield connected


def get(service, path):
    return service.call("GET", path, headers={"Authorization": f"Bearer {TOKEN}"})


def held(service, name, *columns):
    return [tuple(row[c] for c in columns) for row in get(service, f"/v1/models/{name}/observations")]


def write(service, text, encoding="gzip", **query):
    body = gzip.compress(text.encode()) if isinstance(text, str) else text
    headers = {"Authorization": f"Token {TOKEN}", "Content-Encoding": encoding}
    return service.http.post("/api/v2/write", content=body, params={"org": "o"} | query, headers=headers).status_code


def test_influx_points_count_once_and_newer_fields_win(service, client):
    client.create("air", TIMED)
    batch = "air,sensor=north\\ mast z=1.5 1700000000000000000\nother,x=0.5,y=0.1 z=2i,ok=t 1700000060500000000\n"
    assert [write(service, batch, bucket="air") for _ in range(2)] == [204, 204]
    first, second = (0.25, 0.75, "2023-11-14T22:13:20.000000Z"), (0.5, 0.1, "2023-11-14T22:14:20.500000Z")
    assert held(service, "air", "x", "y", "time", "z") == [(*first, 1.5), (*second, 2)]
    assert write(service, "other,y=0.1,x=0.5 z=3 1700000060500", bucket="air", precision="ms") == 204
    assert write(service, "air x=0.9,z=7 5\nair y=0.8,z=4 5\nair x=1,y=1,z=5\nair x=1,y=1,z=5", precision="s") == 204
    assert sorted(held(service, "air", "z", "x")) == [(1.5, 0.25), (3, 0.5), (4, 0.9), (5, 1), (5, 1)]


def test_influx_keeps_bad_lines_and_never_makes_telegraf_drop_a_batch(service, client):
    client.create("soil", FIXED)
    bad = {"soil x=": "field=value", "cpu idle=3 1": "names a model", "soil x=1,z=2 2": "'y'"}
    assert write(service, "\n".join(["soil x=0,y=0,z=1 1", *bad, "soil x=1,y=0,z=2 3"])) == 204
    kept = {note["payload"]: note["reason"] for note in get(service, "/v1/rejected")}
    assert all(cause in kept[line] for line, cause in bad.items())
    line = "soil x=0,y=1,z=3 4\n"
    assert write(service, line * 301) == 413
    assert write(service, line, precision="h") == write(service, line, "zstd") == 403
    assert write(service, gzip.compress(line.encode())[:-4]) == 403
    assert write(service, "") == 204
    assert held(service, "soil", "z") == [(1,), (2,)]


def test_the_client_agrees_with_the_library(client, rng):
    x, z, at = rng.random((30, 2)), rng.normal(size=30), pd.DataFrame(rng.random((5, 2)), columns=["x", "y"])
    z[4], model = np.nan, ok.from_spec(FIXED)
    client.create("twin", FIXED)
    events = client.events("twin")
    frame = pd.DataFrame(as_rows(x, z))
    forms = [frame[:10], {name: frame[name].to_numpy()[10:20] for name in frame}, as_rows(x, z)[20:29]]
    for rows in [*forms, as_rows(x, z)[29]]:
        seen, expected = client.observe("twin", rows), model.observe(rows)
        np.testing.assert_array_equal(seen.ids, expected.ids)
        np.testing.assert_allclose(seen.score, expected.score.ravel(), atol=1e-9)
    client.correct("twin", [1, 2], [0.5, 0.6])
    client.correct("twin", 3, {"z": 0.7})
    client.forget("twin", np.arange(5, 8))
    model.correct([1, 2, 3], [0.5, 0.6, 0.7])
    model.forget([5, 6, 7])
    got, expected = client.predict("twin", at, include_noise=True), model.predict(at, include_noise=True)
    np.testing.assert_allclose([got.mean, got.std], [expected.mean.ravel(), expected.std.ravel()], atol=1e-9)
    assert client.describe("twin")["observations"] == len(model)
    kinds = (kind for kind, _ in events if kind != "anomaly")
    assert [next(kinds) for _ in range(7)] == ["observations"] * 4 + ["correct"] * 2 + ["forget"]
    assert list(client.events("twin", seconds=0.1)) == []


def test_the_client_sends_times_and_refits(service, client, rng):
    client.create("dated", TIMED)
    noon = pd.DataFrame({"time": pd.to_datetime(["2024-06-01 12:00"]).tz_localize("Europe/Berlin")})
    client.observe("dated", noon.assign(sensor="north mast", z=1))
    for _ in range(2):
        client.observe("dated", {"time": np.array(["2024-06-01T10"], "M8[ns]"), "x": 0, "y": 0, "z": 2}, key="k")
    assert held(service, "dated", "time") == [("2024-06-01T10:00:00.000000Z",)] * 2
    client.create("free", FIXED | {"noise": None, "refit": None})
    client.observe("free", as_rows(rng.random((20, 2)), rng.normal(size=20)))
    assert client.refit("free") in [
        {key: value for key, value in note.items() if key not in ("number", "at")}
        for note in get(service, "/v1/models/free/refits")
    ]


def test_the_client_names_refusals(service, client):
    client.create("strict", FIXED)
    for call, cause in [
        (lambda: client.observe("strict", {"x": 1, "z": 1}), "'y'"),
        (lambda: client.observe("strict", {"x": 1, "y": 1, "z": np.inf}), "finite"),
        (lambda: client.observe("strict", {"x": [1], "y": [1, 2]}), "differ in length"),
        (lambda: client.observe("strict", np.ones((2, 3))), "need names"),
        (lambda: client.observe("strict", {"x": np.ones(301), "y": 1, "z": 1}), "limit"),
        (lambda: client.correct("strict", [1, 2], [1.0]), "shape"),
        (lambda: client.events("strikt"), "did you mean 'strict'"),
        (lambda: ok.Client(service.url).describe("strict"), "token"),
        (lambda: ok.Client("127.0.0.1:1"), "not a URL"),
    ]:
        with pytest.raises(ok.InputError, match=cause):
            call()
    assert client.describe("strict")["observations"] == 0


def test_retries_repeat_the_key_and_honour_retry_after(monkeypatch):
    keys, pauses, statuses = [], [], [None, 429, 200, 503]

    class Flaky(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            keys.append(self.headers["Idempotency-Key"])
            if status := statuses.pop(0):
                self.send_response(status)
                self.send_header("Retry-After", "7" if status == 429 else "600")
                self.end_headers()
                self.wfile.write(b"{}")

    with HTTPServer(("127.0.0.1", 0), Flaky) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(time, "sleep", pauses.append)
        with ok.Client(f"http://127.0.0.1:{server.server_port}") as client:
            client.forget("m", [1])
            with pytest.raises(ConnectionError, match="503"):
                client.forget("m", [1])
        server.shutdown()
    assert keys[0] == keys[1] == keys[2] != keys[3] and pauses[1:] == [7]


def test_the_client_loads_neither_the_service_nor_dask():
    code = "import sys, onlinekrig as ok; ok.Client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "httpx" in loaded and not {"onlinekrig.service", "fastapi", "dask", "numba"} & set(loaded)


def feeding(service, table, name):
    return "feed", table, "--to", f"{service.url}/v1/models/{name}", "--state", table.parent / "state"


@pytest.mark.long
def test_feed_keeps_refused_rows_and_resumes(service, client, tmp_path):
    client.create("fed", FIXED | {"neighbors": 8})
    lines = [f"{i / 400},0.5,{i}" for i in range(400)]
    lines[7], lines[350] = "0.1,0.5,broken", "0.1,0.5"
    table = tmp_path / "t.csv"
    table.write_text("x,y,zinc\n0,0,1\n")
    assert "no column named 'z'" in refusal(*feeding(service, table, "fed"), env=ENV)
    table.write_text("\n".join(["x,y,z", *lines]))
    assert "sent 398 rows, but 2" in refusal(*feeding(service, table, "fed"), env=ENV)
    [kept] = (tmp_path / "state").glob("*.refused.jsonl")
    notes = [json.loads(line) for line in kept.read_text().splitlines()]
    assert sorted((note["line"], note["text"]) for note in notes) == [(9, lines[7]), (352, lines[350])]
    with table.open("a") as file:
        file.write("\n0,0,400\n")
    assert "sent 1 new" in run_command(*feeding(service, table, "fed"), env=ENV).stderr
    assert held(service, "fed", "z") == [(i,) for i in range(401) if i not in (7, 350)]


def test_feed_reads_toa5(service, client, tmp_path):
    client.create("mast", TIMED)
    table = tmp_path / "mast.dat"
    table.write_bytes(
        b'"TOA5","north mast","CR1000"\r\n"TIMESTAMP","RECORD","z"\r\n"TS","RN","\xb0C"\r\n"","","Avg"\r\n'
        b'"2024-06-01 10:00:00",0,1.5\r\n"2024-06-01 10:01:00",1,"NAN"\r\n'
    )
    run_command(*feeding(service, table, "mast"), env=ENV)
    assert held(service, "mast", "x", "time", "z") == [(0.25, "2024-06-01T10:00:00.000000Z", 1.5)]


@pytest.mark.long
def test_follow_is_exactly_once_across_rotations_and_kills_of_either_side(service, client, tmp_path):
    client.create("log", FIXED | {"neighbors": 8})
    table, chance, done, written = tmp_path / "log.jsonl", random.Random(0), threading.Event(), []

    def log():
        while not done.wait(0.005):
            line = json.dumps({"x": chance.random(), "y": chance.random(), "z": len(written)}) + "\n"
            with table.open("a", buffering=1) as file:
                file.write(line[:20])
                file.flush()
                time.sleep(0.002)
                file.write(line[20:])
            written.append((len(written),))
            if len(written) % 100 == 0:
                table.rename(f"{table}.{len(written)}")

    def count():
        return client.describe("log")["observations"]

    def start():
        command = [*COMMAND, *map(str, feeding(service, table, "log")), "--follow"]
        return subprocess.Popen(command, env=os.environ | ENV, stderr=subprocess.PIPE, text=True)

    logger, feeder = threading.Thread(target=log), start()
    try:
        assert "following" in feeder.stderr.readline()
        assert "another onlinekrig feed" in refusal(*feeding(service, table, "log"), "--follow", env=ENV)
        logger.start()
        for victim in ("feeder", "service", "feeder", "feeder"):
            before = count()
            until(lambda before=before: count() > before, 30)
            time.sleep(chance.random() * 0.1)
            if victim == "service":
                service.kill()
                service.start()
            else:
                feeder.kill()
                feeder.wait()
                feeder = start()
        done.set()
        logger.join()
        until(lambda: count() >= len(written), 30)
        assert held(service, "log", "z") == written
    finally:
        done.set()
        feeder.kill()
        feeder.wait()
