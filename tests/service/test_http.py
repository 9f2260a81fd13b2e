import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families

import onlinekrig as ok
from serving import FIXED, Service, as_rows

CONFIG = """
[models.yard]
factors = ["x", "y", "time"]
responses = "z"
noise = 0.01
covariance = { family = "exponential", variance = 1, scale = [1, 1, "1h"] }
stamp_on_arrival = true
sensors = { gate = { x = 0.0, y = 1.0 }, 7 = { x = 2.0, y = 3.0 } }
"""
ROWS = [{"x": 0.1, "y": 0.2, "z": 1.5}, {"x": 0.3, "y": 0.4, "z": -2.0}]
CSV = b"x,y,z\n0.1,0.2,1.5\n0.3,0.4,-2\n"
LINES = "".join(json.dumps(row) + "\n" for row in ROWS).encode()


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("http")
    (folder / "service.toml").write_text(CONFIG)
    with Service(folder, "--config", folder / "service.toml") as running:
        yield running
    assert "Traceback" not in running.messages.read_text()


@pytest.fixture
def model(service):
    service.call("PUT", "/v1/models/m", FIXED)
    yield "/v1/models/m"
    service.call("DELETE", "/v1/models/m")


def held(service, model):
    return [{name: row[name] for name in "xyz"} for row in service.call("GET", f"{model}/observations")]


def events_of(service, model, after):
    text = service.http.get(f"{model}/events?seconds=0", headers={"Last-Event-ID": str(after)}).text
    blocks = [dict(line.split(": ", 1) for line in block.splitlines()) for block in text.split("\n\n")]
    return [block for block in blocks if "event" in block]


def test_a_model_is_created_once_described_and_removed(service):
    path, spec = "/v1/models/Life", FIXED | {"window": 500}
    assert [service.http.put(path, json=spec).status_code for _ in range(2)] == [201, 200]
    for change in ({"noise": 0.5}, {"window": 500.0}):
        refused = service.http.put(path, json=spec | change)
        assert refused.status_code == 409 and next(iter(change)) in refused.text
    assert service.http.put(path.lower(), json=spec).status_code == 409
    service.call("POST", f"{path}/observations", ROWS)
    described = service.call("PUT", path, spec | {"anomaly_score": 2})
    assert (described["observations"], described["version"], described["spec"]["anomaly_score"]) == (2, 1, 2)
    assert described["parameters"]["noise"] == [0.01]
    assert "Life" in [each["name"] for each in service.call("GET", "/v1/models")]
    service.call("DELETE", path)
    assert service.http.get(path).status_code == 404
    assert "Life" not in service.http.get("/metrics").text
    assert service.call("PUT", path, spec)["observations"] == 0


def test_a_bad_spec_is_refused_by_its_key(service):
    for key, value in {"windw": 3, "retention": "1h", "sensors": {"a": {"q": 1}}}.items():
        refused = service.http.put("/v1/models/bad", json=FIXED | {key: value})
        assert refused.status_code == 422 and refused.json()["detail"].startswith(key)
    assert service.http.get("/v1/models/bad").status_code == 404


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        pytest.param(json.dumps(ROWS).encode(), {}, id="json"),
        pytest.param(LINES, {}, id="lines"),
        pytest.param(b"\xef\xbb\xbf\n" + LINES.replace(b"\n", b"\r\n\r\n"), {}, id="lines-windows"),
        pytest.param(CSV, {}, id="csv"),
        pytest.param(b'z, other, y, x\r\n1.5, "a,b", 0.2, 0.1\r\n\r\n-2, , 0.4, 0.3', {}, id="csv-loose"),
        pytest.param(CSV.decode().encode("utf-16"), {}, id="csv-utf16"),
        pytest.param(gzip.compress(LINES), {"Content-Encoding": "gzip"}, id="gzip"),
        pytest.param(gzip.compress(CSV[:9]) + gzip.compress(CSV[9:]), {}, id="gzip-members"),
    ],
)
def test_every_format_gives_the_same_rows(service, model, body, headers):
    assert service.call("POST", f"{model}/observations", content=body, headers=headers)["ids"] == [0, 1]
    assert held(service, model) == ROWS


def test_a_large_gzip_body_and_a_lone_object(service, model, rng):
    rows = [row | {"note": rng.bytes(2000).hex()} for row in as_rows(rng.random((100, 2)), rng.random(100))]
    service.call("POST", f"{model}/observations", content=gzip.compress(json.dumps(rows).encode()))
    service.call("POST", f"{model}/observations", content=json.dumps(ROWS[0], indent=2))
    assert [row["z"] for row in held(service, model)] == [row["z"] for row in [*rows, ROWS[0]]]


def test_a_table_without_a_header_takes_its_names_from_the_query(service, model):
    body = b"0.1 0.2 3\n0.4 0.5 6\n"
    assert "?columns=x,y,z" in service.http.post(f"{model}/observations", content=body).json()["detail"]
    assert service.http.post(f"{model}/observations?columns=x,y,z", content=body).is_success
    assert [row["z"] for row in held(service, model)] == [3, 6]


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b"", 400, "empty"),
        (json.dumps(ROWS).encode()[:-1], 400, "not valid JSON"),
        (LINES + b'{"x": 1,', 400, "line 3"),
        (gzip.compress(CSV, mtime=0)[:-5], 400, "cut short"),
        (b"\x1f\x8b" + CSV, 400, "not valid gzip"),
        (CSV + b"0.5,0.5", 422, "line 4 has 2 fields"),
        (CSV + b"0.5,0.5,1,2", 422, "line 4 has 4 fields"),
        (b"x,y,z,z\n1,2,3,4", 422, "'z' more than once"),
        (CSV + b"0.5,0.5,warm", 422, "line 4, column z"),
        (CSV + b"0.5,inf,1", 422, "line 4"),
        (CSV + b"0.5,,1", 422, "line 4: y is missing"),
        (LINES + b'{"x": 1, "y": 1, "Z": 1}', 422, "did you mean 'Z'"),
        (LINES + b'{"x": 1, "y": 1, "z": [1]}', 422, "row 2"),
        (LINES + b'{"x": 1, "y": 1, "z": 1, "noise": -1}', 422, "row 2"),
        (b"[[1, 2, 3]]", 422, "row 0"),
    ],
)
def test_one_bad_row_refuses_the_whole_batch(service, model, body, status, words):
    refused = service.http.post(f"{model}/observations", content=body)
    assert refused.status_code == status and words in refused.json()["detail"]
    assert service.call("GET", model)["version"] == 0


def test_scores_and_predictions_are_those_of_textbook_kriging(service, rng):
    path, x, z, at = "/v1/models/simple", rng.random((20, 2)), rng.normal(size=20), rng.random((5, 2))
    service.call("PUT", path, FIXED | {"drift": "none"})
    reply = service.call("POST", f"{path}/observations", as_rows(x, z))
    both = np.vstack([x, at])
    r = np.sqrt(3) * np.linalg.norm(both[:, None] - both, axis=2) / 0.3
    covariance = (1 + r) * np.exp(-r)
    own, cross = covariance[:20, :20] + 0.01 * np.eye(20), covariance[20:, :20]
    factor = np.linalg.cholesky(own)
    np.testing.assert_allclose(reply["score"], np.linalg.solve(factor, z), atol=1e-8)
    np.testing.assert_allclose(reply["std"], np.diag(factor), atol=1e-8)
    variance = 1 - np.diag(cross @ np.linalg.solve(own, cross.T))
    for query, noise in (("", 0), ("?include_noise=true", 0.01)):
        predicted = service.call("POST", f"{path}/predict{query}", as_rows(at, at[:, 0]))
        np.testing.assert_allclose(predicted["mean"], cross @ np.linalg.solve(own, z), atol=1e-8)
        np.testing.assert_allclose(predicted["std"], np.sqrt(variance + noise), atol=1e-8)
        assert predicted["version"] == reply["version"]


def test_a_repeated_key_counts_once(service, model):
    def send(route, body, key):
        return service.http.post(f"{model}/{route}", json=body, headers={"Idempotency-Key": key})

    assert send("observations", [{"x": 1}], "a").status_code == 422  # which does not use the key up
    assert send("observations", ROWS, "a").json() == send("observations", ROWS, "a").json()
    assert send("observations", ROWS[:1], "a").status_code == 409
    assert [send("forget", {"ids": [0]}, key).status_code for key in "bbc"] == [200, 200, 422]
    assert held(service, model) == ROWS[1:]


def test_correcting_forgetting_and_exporting(service, model, tmp_path):
    more = [{"x": 0.9, "y": 0.9, "z": None}, {"x": 0.7, "y": 0.1, "z": 3.0, "noise": 0.25}]
    reply = service.call("POST", f"{model}/observations", ROWS + more)
    assert (reply["ids"], reply["accepted"], reply["skipped"]) == ([0, 1, -1, 2], 3, 1)
    assert service.http.post(f"{model}/correct", json=[{"id": 0, "z": 9}, {"id": 8, "z": 9}]).status_code == 422
    service.call("POST", f"{model}/correct", content="id,z\n1,0.5\n")
    service.call("POST", f"{model}/forget", {"ids": [0]})
    expected = [{"id": 1, "x": 0.3, "y": 0.4, "z": 0.5, "noise": None}, {"id": 2} | more[1]]
    exported = {form: service.http.get(f"{model}/observations?format={form}").text for form in ("json", "jsonl", "csv")}
    assert json.loads(exported["json"]) == list(map(json.loads, exported["jsonl"].splitlines())) == expected
    assert pd.read_csv(io.StringIO(exported["csv"])).equals(pd.DataFrame(expected))
    assert [row["z"] for row in service.call("GET", f"{model}/observations?history=true")] == [1.5, -2.0, 3.0]

    mean = service.call("POST", f"{model}/predict", ROWS)["mean"]
    service.call("PUT", "/v1/models/copy", FIXED)
    service.call("POST", "/v1/models/copy/observations", content=exported["csv"])
    np.testing.assert_allclose(service.call("POST", "/v1/models/copy/predict", ROWS)["mean"], mean)
    (tmp_path / "m.krig").write_bytes(service.http.get(f"{model}/file").content)
    np.testing.assert_allclose(ok.load(tmp_path / "m.krig").predict(pd.DataFrame(ROWS)).mean.ravel(), mean)


def test_sensors_of_the_config_file_send_only_their_ids(service):
    path, before = "/v1/models/yard", pd.Timestamp.now("UTC")
    service.call("POST", f"{path}/observations", [{"sensor": "gate", "z": 1}, {"sensor": 7, "z": 2, "y": 9}])
    refused = service.http.post(f"{path}/observations", json={"sensor": "gat", "z": 1})
    assert refused.status_code == 422 and "did you mean 'gate'" in refused.text
    refused = service.http.post(f"{path}/observations", json={"sensor": "gate", "time": 1e30, "z": 1})
    assert refused.status_code == 422 and "seconds since 1970" in refused.text
    assert service.call("PUT", f"{path}/sensors", content="sensor,x,y\nshed,4,5\n") == {"sensors": 1}
    service.call("POST", f"{path}/observations", content="sensor,time,z\nshed,2024-05-01T12:00:00+02:00,3\n")
    rows = service.call("GET", f"{path}/observations")
    assert [(row["x"], row["y"]) for row in rows] == [(0, 1), (2, 9), (4, 5)]
    assert before - pd.Timedelta("1ms") <= pd.Timestamp(rows[0]["time"]) <= pd.Timestamp.now("UTC")
    assert pd.Timestamp(rows[2]["time"]) == pd.Timestamp("2024-05-01T10:00Z")


def test_the_event_stream_carries_scores_and_can_be_resumed(service, model):
    with service.http.stream("GET", f"{model}/events") as stream:
        lines = stream.iter_lines()
        assert next(lines) == ": open"
        reply = service.call("POST", f"{model}/observations", [ROWS[0], ROWS[0] | {"z": 40, "sensor": "s1"}])
        number = next(line for line in lines if line).removeprefix("id: ")
        assert next(lines) == "event: observations"
        assert json.loads(next(lines).removeprefix("data: ")) == reply
    service.call("POST", f"{model}/forget", {"ids": [1]})
    anomaly, forgotten = events_of(service, model, number)
    assert (anomaly["event"], forgotten["event"]) == ("anomaly", "forget")
    (listed,) = service.call("GET", f"{model}/anomalies")
    assert listed == json.loads(anomaly["data"])
    assert (listed["id"], listed["sensor"], listed["score"]) == (1, "s1", reply["score"][1])
    assert [each["event"] for each in events_of(service, model, 0)] == ["gap", "observations", "anomaly", "forget"]


def test_metrics_count_what_was_committed(service, model):
    for _ in range(2):
        service.call("POST", f"{model}/observations", ROWS, headers={"Idempotency-Key": "once"})
    service.call("POST", f"{model}/forget", {"ids": [0]})
    samples = [s for each in text_string_to_metric_families(service.http.get("/metrics").text) for s in each.samples]
    own = {sample.name: sample.value for sample in samples if sample.labels == {"model": "m"}}
    assert (own["onlinekrig_readings_total"], own["onlinekrig_observations"]) == (2, 1)
    assert {"route": "/v1/models/{name}/forget", "status": "200"} in [sample.labels for sample in samples]


def test_a_model_without_observations_cannot_estimate(service):
    service.call("PUT", "/v1/models/empty", {"factors": ["x", "y"], "responses": ["z"]})
    for route in ("predict", "refits"):
        assert service.http.post(f"/v1/models/empty/{route}", json=ROWS).status_code == 409
