import gzip
import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import closing
from functools import partial

import pytest

from commands import refusal
from onlinekrig.service.bodies import parse_json
from onlinekrig.service.refusals import Refusal
from serving import FIXED, Service, until

WRITE, READ = "token-for-writing", "token-for-reading"
LIMITS = {
    "body_bytes": 4096,
    "rows": 10,
    "queued_rows": 12,
    "queued_requests": 3,
    "grid_nodes": 100,
    "grids": 1,
    "models": 2,
    "event_streams": 1,
}
MODEL, ROW = "/v1/models/m", {"x": 0.1, "y": 0.2, "z": 1}
GRID = {"axes": {"x": {"start": 0, "stop": 1, "count": 10}, "y": [0, 1]}}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    config = {"read_token": READ, "limits": LIMITS, "models": {"m": FIXED}}
    with Service(tmp_path_factory.mktemp("guards"), config=config, env={"ONLINEKRIG_TOKEN": WRITE}) as running:
        running.http.headers["Authorization"] = f"Bearer {WRITE}"
        yield running


@pytest.fixture
def spare(service):
    service.call("PUT", "/v1/models/spare", FIXED)
    yield "/v1/models/spare"
    service.call("DELETE", "/v1/models/spare")


def assert_limited(response, status):
    assert response.status_code == status, response.text
    assert int(response.headers["Retry-After"]) > 0 and response.json()["detail"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:1"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "elsewhere.example"}, 403),
        ({"Host": "localhost.elsewhere.example"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "[::1"}, 400),
    ],
)
def test_foreign_host_and_origin_headers_are_refused(service, headers, status):
    before = service.call("GET", MODEL)["version"]
    assert service.http.get("/healthz", headers=headers).status_code == status
    assert service.http.post(f"{MODEL}/observations", json=ROW, headers=headers).status_code == status
    assert service.call("GET", MODEL)["version"] == before + (status == 200)


def test_every_route_asks_for_the_token_that_it_needs(service):
    def status(method, path, token):
        return service.http.request(method, path, json=[ROW], headers={"Authorization": token}).status_code

    for template, operations in service.call("GET", "/openapi.json")["paths"].items():
        path = template.replace("{name}", "absent").replace("{grid}", "predict")
        for method in operations:
            if path in ("/", "/docs", "/healthz", "/health", "/ping"):
                assert status(method, path, "") == (204 if path == "/ping" else 200)
                continue
            assert {status(method, path, token) for token in ("", f"Bearer {WRITE}x", f"Basic {WRITE}")} == {401}, path
            reads = method == "get" or template.endswith(
                ("/predict", "/simulate", "/sensitivity", "/failure-probability")
            )
            assert (status(method, path, f"Bearer {READ}") == 403) != reads, (method, path)
            assert status(method, path, f"Token {WRITE}") not in (401, 403)
    assert status("POST", f"{MODEL}/predict", f"Bearer {READ}") == 200


@pytest.mark.long
def test_another_address_needs_a_token_and_a_token_needs_length(tmp_path):
    assert "needs a token" in refusal("serve", "--data", tmp_path / "data", "--host", "0.0.0.0", "--port", 0)
    assert "8 characters" in refusal("serve", "--data", tmp_path / "data", env={"ONLINEKRIG_TOKEN": "short"})
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize("name", ["%2e%2e", "..%2Fout", "%2Ftmp", "..%5Cout", "a%00b", "a%0A", ".a", "a.", "a" * 65])
def test_names_cannot_leave_the_data_folder(service, name):
    before = set(service.folder.rglob("*"))
    assert service.http.put(f"/v1/models/{name}", json=FIXED).status_code in (404, 422)
    assert service.http.put(f"{MODEL}/grids/{name}", json=GRID).status_code in (404, 422)
    assert service.http.delete(f"/v1/models/{name}").status_code == 404
    assert service.http.delete(f"{MODEL}/grids/{name}").status_code == 404
    assert set(service.folder.rglob("*")) == before
    assert [model["name"] for model in service.call("GET", "/v1/models")] == ["m"]


def test_a_spec_cannot_place_a_store(service):
    assert service.http.put(MODEL, json=FIXED | {"grids": {"../../out": GRID}}).status_code == 422
    assert service.http.put(f"{MODEL}/grids/g", json=GRID | {"store": "../out"}).status_code == 422
    assert service.call("GET", f"{MODEL}/grids") == []


def test_the_limits_on_a_body(service, spare):
    full = json.dumps(ROW).encode().ljust(4096)
    too_many = (json.dumps([ROW] * 11), (json.dumps(ROW) + "\n") * 11, "x,y,z\n" + "1,2,3\n" * 11)
    for route in ("observations", "predict", "correct"):
        for body in (full + b" ", iter([full, b" "]), gzip.compress(full + b" "), *too_many):
            assert_limited(service.http.post(f"{spare}/{route}", content=body), 413)
    assert_limited(service.http.post(f"{spare}/forget", json={"ids": [0] * 11}), 413)
    assert_limited(service.http.put(spare, content=full + b" "), 413)
    assert service.http.post(f"{spare}/predict", content=full, headers={"Content-Encoding": "br"}).status_code == 415
    assert service.http.put(spare, content="[" * 1500 + "]" * 1500).status_code == 400
    for body in (full, gzip.compress(full), json.dumps([ROW] * 10)):
        service.call("POST", f"{spare}/observations", content=body)
    assert service.call("GET", spare)["observations"] == 12


def test_json_that_would_swell_in_memory_is_not_parsed():
    with pytest.raises(Refusal, match="objects and lists"):
        parse_json(b"[" + b"{}," * 2_000_000 + b"{}]")


def test_the_limits_on_models_grids_and_streams(service, spare):
    assert_limited(service.http.put("/v1/models/third", json=FIXED), 429)
    assert_limited(service.http.put(f"{spare}/grids/a", json={"axes": GRID["axes"] | {"y": list(range(11))}}), 413)
    service.call("PUT", f"{spare}/grids/a", GRID)
    assert_limited(service.http.put(f"{spare}/grids/b", json=GRID), 429)
    with service.http.stream("GET", f"{spare}/events") as stream:
        lines = stream.iter_lines()
        next(lines)
        assert_limited(service.http.get(f"{MODEL}/events"), 429)
    until(lambda: service.http.get(f"{MODEL}/events?seconds=0").is_success, what="room for a stream")


@pytest.mark.parametrize("rows", [10, 1], ids=["queued_rows", "queued_requests"])
def test_a_full_queue_refuses_at_once_and_loses_nothing(service, spare, rows):
    with ThreadPoolExecutor(12) as pool, closing(sqlite3.connect(service.data / "log.sqlite")) as db:
        db.execute("BEGIN IMMEDIATE")  # to the writer, a disk that has stalled
        send = partial(pool.submit, service.http.post, f"{spare}/observations", json=[ROW] * rows)
        sent = [send()]
        wait(sent, timeout=1)  # until the writer has stalled; before that it could take all into one group
        sent += [send() for _ in range(11)]
        assert_limited(next(as_completed(sent)).result(), 429)
        assert service.call("GET", spare)["observations"] == 0
        db.rollback()
        statuses = [each.result().status_code for each in sent]
    assert set(statuses) == {200, 429}
    assert service.call("GET", spare)["observations"] == rows * statuses.count(200)
