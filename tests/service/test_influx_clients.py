"""The unmodified Python clients of InfluxDB 1, 2 and 3, against a real service."""

import json
from contextlib import closing
from datetime import UTC, datetime

import influxdb
import influxdb_client
import influxdb_client_3
import pytest
from influxdb_client.client.write_api import SYNCHRONOUS

import onlinekrig as ok
from serving import FIXED, Service

WRITE, READ = "token:for-writing", "token-for-reading"
TIMED = FIXED | {"factors": ["x", "y", "time"], "covariance": FIXED["covariance"] | {"scale": [1, 1, 3600]}}
NOON = datetime(2025, 6, 1, 12, tzinfo=UTC)
WRITE_PATHS = ("/write", "/api/v2/write", "/api/v3/write_lp")


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    config = {"token": WRITE, "read_token": READ, "limits": {"rows": 20}, "allowed_origins": ["http://allowed.example"]}
    with Service(tmp_path_factory.mktemp("guarded"), config=config) as running:
        running.token = WRITE
        yield running


@pytest.fixture(scope="module")
def unguarded(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("unguarded")) as running:
        running.token = ""
        yield running


@pytest.fixture(params=["guarded", pytest.param("unguarded", marks=pytest.mark.long)])
def service(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


def new_model(service, name):
    """Returns a function that gives its readings as (time, z)."""
    path, login = f"/v1/models/{name}", ("anyone", WRITE)
    service.call("PUT", path, TIMED, auth=login)
    return lambda: [(row["time"][:19], row["z"]) for row in service.call("GET", f"{path}/observations", auth=login)]


def point(z):
    return {"measurement": "dust", "tags": {"x": str(z)}, "fields": {"y": 0.5, "z": z}, "time": NOON}


def at_noon(count):
    return [("2025-06-01T12:00:00", z) for z in range(count)]


def test_version_1_writes_and_pings(service):
    held = new_model(service, "one")
    login = {"password": service.token} if service.token else {}
    for gzip in (False, True):
        with closing(influxdb.InfluxDBClient("127.0.0.1", service.port, database="one", gzip=gzip, **login)) as client:
            assert client.ping() == ok.__version__
            for z, precision in enumerate([None, "n", "u", "ms", "s", "m", "h"]):
                client.write_points([point(z + 7 * gzip)], precision, retention_policy="autogen", consistency="all")
    with closing(influxdb.InfluxDBClient("127.0.0.1", service.port)) as client:
        client.write({"points": [point(0), point(14)]}, {"db": "one", "u": "me", "p": service.token})
    assert held() == at_noon(15)
    assert not service.token or service.token not in service.messages.read_text()


@pytest.mark.filterwarnings("ignore:This method is deprecated")
def test_version_2_writes_and_pings(service):
    held = new_model(service, "two")
    for gzip, token in ((False, service.token), (True, f"user-of-1.8:{service.token}")):
        with influxdb_client.InfluxDBClient(service.url, token, org="any", enable_gzip=gzip) as client:
            assert client.ping() and client.version() == ok.__version__ and client.health().status == "pass"
            for z, precision in enumerate(["ns", "us", "ms", "s"]):
                client.write_api(SYNCHRONOUS).write("two", record=point(z + 4 * gzip), write_precision=precision)
    assert held() == at_noon(8)


def version_3(service, token, database="", **options):
    return influxdb_client_3.InfluxDBClient3(service.url, token=token, database=database, **options)


def test_version_3_writes_and_pings(service):
    held = new_model(service, "three")
    ways = [
        {},
        {"write_use_v2_api": False},
        {"write_use_v2_api": False, "enable_gzip": True, "gzip_threshold": 0, "auth_scheme": "Bearer"},
        {"write_use_v2_api": False, "write_no_sync": True, "write_accept_partial": False, "org": "any"},
    ]
    for way, options in enumerate(ways):
        with version_3(service, service.token, "three", **options) as client:
            assert client.get_server_version() == ok.__version__
            for z, precision in enumerate(["ns", "us", "ms", "s"]):
                client.write(point(z + 4 * way), write_precision=precision)
    assert held() == at_noon(16)


def test_version_3_guesses_the_precision_and_can_refuse_a_part(guarded):
    held = new_model(guarded, "guessed")
    lines = [f"guessed,x={z} y=0,z={z} {int(NOON.timestamp()) * 1000**z}" for z in range(4)]
    with version_3(guarded, WRITE, "guessed", write_use_v2_api=False, write_accept_partial=False) as client:
        with pytest.raises(influxdb_client_3.InfluxDBError) as raised:
            client.write([lines[3], "guessed z="])
        assert "nothing was written" in raised.value.message and "'guessed z='" in raised.value.message
    assert held() == []
    guarded.call("POST", "/api/v3/write_lp", content="\n".join([*lines, "guessed z="]), auth=("", WRITE))
    assert held() == at_noon(4)


@pytest.mark.parametrize(
    ("token", "count", "code", "cause"),
    [
        ("wrong", 1, "unauthorized", "send a valid token"),
        (READ, 1, "forbidden", "this token may only read"),
        (WRITE, 21, "request too large", "there are more lines"),
    ],
)
def test_each_client_and_telegraf_can_read_an_error(guarded, token, count, code, cause):
    points = [point(z) for z in range(count)]
    with closing(influxdb.InfluxDBClient("127.0.0.1", guarded.port, password=token, database="d")) as client:
        with pytest.raises(influxdb.exceptions.InfluxDBClientError) as raised:
            client.write_points(points)
        assert json.loads(raised.value.content)["error"].startswith(cause)
    with influxdb_client.InfluxDBClient(guarded.url, token, org="any") as client:
        with pytest.raises(influxdb_client.rest.ApiException) as raised:
            client.write_api(SYNCHRONOUS).write("d", record=points)
        message = raised.value.message
        assert message.startswith(cause)
        assert json.loads(raised.value.body) == {"code": code, "message": message, "error": message, "detail": message}
    with version_3(guarded, token, "d", write_use_v2_api=False) as client:
        with pytest.raises(influxdb_client_3.InfluxDBError) as raised:
            client.write(points)
        assert raised.value.message == f"{code}: {message}"


def test_a_slip_in_the_query_is_refused_and_shows_no_token(guarded):
    held = new_model(guarded, "slips")
    for path in ("/write", "/api/v3/write_lp"):
        for query, status in (({"precison": "s"}, 422), ({"precision": "d"}, 403)):
            answer = guarded.http.post(path, params=query, content="slips x=0,y=0,z=1 5", auth=("", WRITE))
            assert answer.status_code == status and "precision" in answer.json()["error"]
    answer = guarded.http.post("/write", params={"p": WRITE, "pp": WRITE})
    assert answer.status_code == 422 and WRITE not in answer.text + guarded.http.get("/metrics", auth=("", READ)).text
    assert guarded.http.get("/v1/models", params={"p": WRITE}).status_code == 401
    assert held() == []


def test_ping_needs_no_token(guarded):
    assert guarded.http.head("/ping").status_code == 204
    assert guarded.call("GET", "/ping?verbose=true") == {"version": ok.__version__}


@pytest.mark.parametrize(
    "headers",
    [
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Referer": "http://elsewhere.example/page"},
        {"Referer": "http://[broken"},
        {"Origin": "http://allowed.example"},
    ],
)
def test_a_password_reads_but_not_for_another_sites_page(guarded, headers):
    own = {"Sec-Fetch-Site": "same-origin", "Origin": guarded.url, "Referer": f"{guarded.url}/"}
    assert guarded.http.get("/v1/models", auth=("grafana", READ), headers=own).status_code == 200
    refused = guarded.http.get("/v1/models", auth=("grafana", READ), headers=headers)
    assert refused.status_code == 401 and refused.headers["WWW-Authenticate"] == "Bearer"
    assert guarded.http.get("/v1/models", headers=headers | {"Authorization": f"Bearer {READ}"}).status_code == 200


@pytest.mark.parametrize("login", [b"Basic", b"Basic !!!", b"Basic \xff\xfe", b"Basic Og==", b"Token :", b"Digest x"])
def test_a_malformed_login_is_no_token(guarded, login):
    for path in WRITE_PATHS:
        assert guarded.http.post(f"{path}?p=%ff", headers={"Authorization": login}).status_code == 401
