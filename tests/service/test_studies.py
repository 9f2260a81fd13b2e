import io
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pytest

from serving import Service

SPEC = {"space": {"x": {"low": 0, "high": 1}, "kind": ["a", "b"]}, "goal": "maximize", "noise": 0}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    config = {"studies": {"configured": SPEC}, "limits": {"studies": 3}}
    with Service(tmp_path_factory.mktemp("studies"), config=config) as running:
        yield running
    assert "Traceback" not in running.messages.read_text()


@pytest.mark.long
def test_a_loop_survives_a_kill(service):
    path, key = "/v1/studies/configured", {"Idempotency-Key": "first"}
    first = service.call("POST", f"{path}/ask?count=8", headers=key)
    rows = [row | {"value": (row["kind"] == "b") - (row["x"] - 0.6) ** 2} for row in first[:6]]
    told = service.call("POST", f"{path}/tell", rows)
    told += service.call("POST", f"{path}/tell", content="id,value,reason\n6,failed,spilt\n7,,\n")
    assert [(row["status"], row["reason"]) for row in told] == [("done", "")] * 6 + [("failed", "spilt")]
    before = service.call("GET", path)
    service.kill()
    service.start()
    assert service.call("GET", f"{path}/trials") == [*told, first[7]]
    assert service.call("POST", f"{path}/ask?count=8", headers=key) == [*told, first[7]]
    assert service.call("POST", f"{path}/tell", rows) == told[:6]
    assert service.call("GET", path) == before
    assert before["best"]["value"] == max(row["value"] for row in rows) == before["progress"][-1]
    assert service.call("GET", "/v1/studies")[0].items() >= {"name": "configured", "trials": 8, "done": 6}.items()
    with ThreadPoolExecutor(6) as threads:
        asked = list(threads.map(lambda _: service.call("POST", f"{path}/ask")[0], range(6)))
    assert sorted(row["id"] for row in asked) == list(range(8, 14))
    assert len({(row["x"], row["kind"]) for row in asked}) == 6
    sheet = service.http.get(f"{path}/trials?format=csv").text
    assert sheet.startswith("id,x,kind,value,status,reason\n")
    assert service.call("POST", f"{path}/tell", content=sheet) == told


def test_results_from_a_bench(service):
    path = "/v1/studies/bench"
    pool = [{"x": 0.2, "y": 0.8}, {"x": 0.9, "y": 0.9}]
    made = service.call("PUT", path, {"candidates": pool, "constraints": ["x + y = 1"]})
    assert "row 1: a candidate that breaks" in made["warnings"][0]
    service.http.delete(path)
    service.call("PUT", path, SPEC | {"limits": {"cost": {"high": 5}}, "seed": 0})
    book = openpyxl.load_workbook(io.BytesIO(service.http.post(f"{path}/ask?count=3&format=xlsx").content))
    shown = [row[1].value for row in book.active.rows][1:]
    assert shown == [row["x"] for row in service.call("GET", f"{path}/trials")] == [round(x, 3) for x in shown]
    book.active["D2"], file = 1.5, io.BytesIO()
    book.save(file)
    report = service.call("POST", f"{path}/tell?report=true", content=file.getvalue())
    assert report["trials"][0]["value"] == 1.5
    assert "rows 3, 4: there is no result" in report["warnings"][0] and "no cost yet" in report["warnings"][1]
    (told,) = service.call("POST", f"{path}/tell", {"id": 0, "cost": "<2", "value": 1.5, "value_std": 0.1})
    assert (told["cost"], told["value_std"]) == ("<2.0", 0.1) and "known only" in told["warnings"][0]
    assert service.call("POST", f"{path}/tell", told) == service.call("GET", f"{path}/trials")[:1]
    (earlier,) = service.call("POST", f"{path}/tell", {"id": "A1", "x": 7, "kind": "a", "value": 9, "cost": 1})
    assert (earlier["id"], earlier["earlier_id"], len(earlier["warnings"])) == (3, "A1", 2)
    assert [row["status"] for row in service.call("POST", f"{path}/withdraw?id=1&id=2")] == ["withdrawn"] * 2
    assert service.http.post(f"{path}/withdraw?id=0").status_code == 422
    summary = service.call("GET", path)
    assert (summary["withdrawn"], summary["best"]["id"], summary["best"]["chance"]) == (2, 0, 1)
    service.http.delete(path)


def test_replicates_are_marked(service):
    path = "/v1/studies/rivals"
    service.call("PUT", path, {"space": {"kind": list("abcd")}, "goal": "maximize", "noise": 1, "seed": 0})
    try:
        service.call("POST", f"{path}/tell", content="kind,value\na,20\nb,19.8\nc,3\nd,0\n")
        asked = service.call("POST", f"{path}/ask?count=4")
        assert {(row["kind"], row["replicate_of"]) for row in asked} == {("a", 0), ("b", 1)}
        told = service.call("POST", f"{path}/tell", [row | {"value": 20} for row in asked])
        assert [row["replicate_of"] for row in told] == [row["replicate_of"] for row in asked]
    finally:
        service.call("DELETE", path)


def test_names_limits_and_refusals(service):
    def status(method, path, body=None):
        return service.http.request(method, f"/v1/studies/{path}", json=body).status_code

    assert [status("PUT", "s", SPEC), status("PUT", "s", SPEC), status("PUT", "S", SPEC)] == [201, 200, 409]
    assert status("PUT", "s", SPEC | {"goal": "explore"}) == 409
    assert [status("PUT", "a b", SPEC), status("PUT", "t", {}), status("PUT", "t", SPEC | {"gaol": 1})] == [422] * 3
    assert [status("PUT", "t", SPEC), status("PUT", "u", SPEC), status("GET", "u")] == [201, 429, 404]
    assert [status("POST", "s/ask?count=101"), status("POST", "s/ask", {"count": 2})] == [422, 422]
    good = {"x": 0.5, "kind": "a", "value": 1}
    for bad in (3, {"id": [0, 1], "value": 1}, {"id": 9, "value": 1}, good | {"kind": "A"}, good | {"value": "high"}):
        assert status("POST", "s/tell", [good, bad]) == 422
    assert service.call("GET", "/v1/studies/s/trials") == []
    assert [status("POST", "s/tell", good), status("POST", "s/tell", {"id": 0, "value": 2})] == [200, 422]
    assert service.call("POST", "/v1/studies/s/tell?replace=true", {"id": 0, "value": 2})[0]["value"] == 2
    assert [status("DELETE", "s"), status("POST", "s/ask"), status("PUT", "s", SPEC)] == [204, 404, 201]
    assert service.call("GET", "/v1/studies/s")["trials"] == 0
    assert status("DELETE", "t") == 204  # so that later tests have room


@pytest.mark.long
def test_a_cheap_and_a_real_version(service):
    path = "/v1/studies/versions"
    space = {"x": {"low": 0, "high": 1}, "by": {"versions": ["model", "bench"], "costs": [1, 10]}}
    assert service.http.put(path, json={"space": space, "noise": 0}).status_code == 201
    rows = service.call("POST", f"{path}/ask?count=11")
    service.call("POST", f"{path}/tell", [row | {"value": row["x"] - 50 * (row["by"] == "model")} for row in rows])
    summary = service.call("GET", path)
    assert (summary["spent"], summary["best"]["params"]["by"], summary["spec"]["space"]["by"]) == (
        38,
        "bench",
        space["by"],
    )
    assert min(value for value in summary["progress"] if value is not None) >= 0
    assert len(service.call("POST", f"{path}/ask?count=2")) == 2
    assert service.http.delete(path).is_success
