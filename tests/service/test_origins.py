import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient

from onlinekrig.errors import InputError
from onlinekrig.service.config import Settings
from onlinekrig.service.guards import Guard
from onlinekrig.service.metrics import Metrics
from onlinekrig.storage.spec import validate

LISTED, OTHER, READ = "https://maps.example.org", "https://maps.example.org:8443", "token-for-reading"
ALLOWED = "access-control-allow-origin"
PREFLIGHT = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "authorization"}


def guarded(loopback, origins=("HTTPS://Maps.example.org:443/",)):
    app = FastAPI()
    app.get("/fine")(lambda: "fine")
    app.get("/crash")(lambda: 1 / 0)
    settings = validate(Settings, {"allowed_origins": list(origins), "read_token": READ})
    app.add_middleware(Guard, settings=settings, loopback=loopback, metrics=Metrics())
    return TestClient(app, "http://localhost", raise_server_exceptions=False)


@pytest.mark.parametrize("loopback", [True, False])
def test_a_listed_origin_can_read_every_answer_and_still_needs_its_token(loopback):
    http = guarded(loopback)
    asked = http.options("/fine", headers=PREFLIGHT | {"Origin": LISTED})
    assert (asked.status_code, asked.headers[ALLOWED]) == (200, LISTED)
    assert "authorization" in asked.headers["access-control-allow-headers"]
    assert "access-control-allow-credentials" not in asked.headers
    cases = [("GET", "/fine", READ, 200), ("GET", "/fine", "wrong", 401), ("PUT", "/fine", READ, 403)]
    cases += [("OPTIONS", "/fine", "wrong", 401), ("GET", "/absent", READ, 404), ("GET", "/crash", READ, 500)]
    for method, path, token, status in cases:
        answer = http.request(method, path, headers={"Origin": LISTED, "Authorization": f"Bearer {token}"})
        assert (answer.status_code, answer.headers[ALLOWED], answer.headers["vary"]) == (status, LISTED, "Origin")


@pytest.mark.parametrize("loopback", [True, False])
@pytest.mark.parametrize("origins", [[LISTED], []])
def test_any_other_origin_can_read_nothing(loopback, origins):
    http = guarded(loopback, origins)
    asked = http.options("/fine", headers=PREFLIGHT | {"Origin": OTHER})
    answer = http.get("/fine", headers={"Origin": OTHER, "Authorization": f"Bearer {READ}"})
    assert asked.is_client_error and answer.status_code == (403 if loopback else 200)
    assert ALLOWED not in asked.headers and ALLOWED not in answer.headers


def test_a_listed_origin_does_not_excuse_a_foreign_host():
    assert (
        guarded(True).options("/fine", headers=PREFLIGHT | {"Origin": LISTED, "Host": "a.example"}).status_code == 403
    )


@pytest.mark.parametrize("origin", ["*", "https://*.example.org", "null", "example.org", "https://example.org/maps"])
def test_only_whole_origins_can_be_listed(origin):
    with pytest.raises(InputError, match="not an origin"):
        validate(Settings, {"allowed_origins": [origin]})
