"""The connection to a real mosquitto: its session, its filters, TLS and publishing."""

import datetime
import ipaddress
import re
import subprocess
import time
from contextlib import closing, contextmanager
from itertools import product

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from paho.mqtt import subscribe
from paho.mqtt.client import topic_matches_sub

import onlinekrig as ok
from brokers import Broker
from commands import refusal
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig.service.mqtt import Subscriber
from onlinekrig.service.mqtt_session import Session
from onlinekrig.storage.log import Log
from onlinekrig_workers.service_cluster import ServiceCluster
from serving import FIXED, Service, until

SPEC = FIXED | {"sensors": {"roof": {"x": 0.1, "y": 0.2}}}
COPIES = "allow_duplicate_messages true"  # one for each filter that matches; the default from mosquitto 2.1


@contextmanager
def subscribed(folder, port, topic="air/{sensor}", wait=True, **more):
    """A hub in this process, with its subscriber."""
    mqtt = {"host": "127.0.0.1", "port": port, "topics": {topic: "air"}} | more
    settings = Settings.model_validate({"models": {"air": SPEC}, "mqtt": mqtt})
    with closing(Hub(folder / "data", settings, ServiceCluster())) as hub, Subscriber(hub, settings.mqtt):
        if wait:
            settle(hub)
        yield hub


def settle(hub):
    """Wait until the broker has answered all that was sent to it so far."""
    hub.broker.publish("settled", b"").result(60)


def held(hub, last):
    """All readings, once the reading `last` is in. Messages keep their order."""
    return until(lambda: last in (z := hub.get("air").state.readings.all().y.ravel().tolist()) and z, 60)


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.name.startswith("onlinekrig")]


def released_session(folder, broker, *filters):
    """What release 0.1 left behind: a session by the shipped id, and no record of its filters."""
    with closing(Log(folder / "data")) as log:
        log.create("mqtt", "onlinekrig", {})
    broker.publish("left", "1", retain=True)
    options = {"hostname": "127.0.0.1", "port": broker.port, "client_id": "onlinekrig", "clean_session": False}
    subscribe.simple([*filters, "left"], qos=1, **options)


def test_a_dropped_filter_is_unsubscribed_and_its_backlog_is_taken(tmp_path, caplog):
    with Broker(tmp_path, COPIES) as broker:
        with subscribed(tmp_path, broker.port, "+/{sensor}"):
            pass
        broker.publish("air/roof", "1")
        with subscribed(tmp_path, broker.port) as hub:
            broker.publish("other/roof", "7")
            broker.publish("air/roof", "2", "2", "3", "9")
            assert held(hub, 9) == [1, 2, 2, 3, 9]
            assert hub.log.notes(None, "rejected", 10) == []
        with subscribed(tmp_path, broker.port) as hub:
            assert hub.broker.session_lost is None
        assert broker.said("Received UNSUBSCRIBE") == 1
    assert not warnings(caplog)


def test_a_filter_stays_recorded_until_the_broker_has_dropped_it(tmp_path):
    with closing(Log(tmp_path)) as log:
        Session(log, None, ["a/#"]).connected(is_present=False)
        Session(log, None, ["a/+"]).connected(is_present=True)  # and killed before any answer
        session = Session(log, None, ["b"])
        session.connected(is_present=True)
        assert session.stale_filters() == ["a/#", "a/+"]
        session.unsubscribed(["a/#"])
        assert Session(log, None, ["b"]).stale_filters() == ["a/+"]


def test_a_released_folder_keeps_its_session_and_loses_unrecorded_filters(tmp_path, caplog):
    with Broker(tmp_path, COPIES) as broker:
        released_session(tmp_path, broker, "air/#", "+/+/old", "air/roof")
        broker.publish("air/gate", '{"x": 0, "y": 0, "z": 1}')
        with subscribed(tmp_path, broker.port) as hub:
            broker.publish("air/gate", '{"x": 0, "y": 0, "z": 2}')  # a wider filter is gone at once
            broker.publish("soil/a/old", "7")  # the others go once they show
            broker.publish("air/roof", '{"z": 3, "message_id": 1}', '{"z": 4, "message_id": 2}')
            held(hub, 4)
            settle(hub)
            broker.publish("soil/b/old", "8")
            broker.publish("air/roof", "5", "5", "9")
            assert held(hub, 9) == [1, 2, 3, 4, 5, 5, 9]
            assert [note["payload"] for note in hub.log.notes(None, "rejected", 10)] == ["soil/a/old 7"]
            assert hub.broker.session_lost is None
    assert not warnings(caplog)


def test_the_suspects_are_all_the_filters_that_match_but_the_wanted(tmp_path):
    every = {"/".join(levels) for depth in range(1, 5) for levels in product("ab+#", repeat=depth)}
    matching = {each for each in every if "#" not in each[:-1] and topic_matches_sub(each, "a/b/a")}
    with closing(Log(tmp_path)) as log:
        session = Session(log, "adopted", ["a/+/a"])
        session.connected(is_present=True)
        assert set(session.suspects("a/b/a")) == matching - {"a/+/a"}
        assert session.suspects("a/b/a") == session.suspects("a/" * 40) == session.suspects("a" * 300) == []
        assert sum(len(session.suspects(f"{n}/b/c/d")) for n in range(5000)) < 21_000


def test_a_publisher_with_the_products_name_leaves_the_backlog_alone(tmp_path, caplog):
    with Broker(tmp_path) as broker:
        for folder in (tmp_path, tmp_path / "another"):
            with subscribed(folder, broker.port):
                pass
        assert len(set(re.findall(r" as (onlinekrig[0-9a-f]{12}) ", broker.messages.read_text()))) == 2
        broker.publish("air/roof", "2", "3", "4")
        broker.publish("air/roof", "5", client_id="onlinekrig")
        with subscribed(tmp_path, broker.port) as hub:
            assert held(hub, 5) == [2, 3, 4, 5]
    assert not warnings(caplog)


def test_an_erased_session_is_reported_and_remembered(tmp_path, caplog):
    with Broker(tmp_path) as broker:
        released_session(tmp_path, broker, "air/+")
        broker.publish("air/roof", "5", client_id="onlinekrig")
        before = time.time()
        with subscribed(tmp_path, broker.port) as hub:
            lost = hub.broker.session_lost
        with subscribed(tmp_path, broker.port) as hub:
            assert before <= lost == hub.broker.session_lost
    assert caplog.text.count("lost the session of the client id onlinekrig,") == 1


def test_what_is_published_waits_for_the_broker(tmp_path):
    with Broker(tmp_path) as broker:
        broker.publish("out/old", "0", retain=True)
        listener = {"hostname": "127.0.0.1", "port": broker.port, "client_id": "listener", "clean_session": False}
        subscribe.simple("out/#", qos=1, **listener)
        with subscribed(tmp_path, broker.port) as hub:
            broker.stop()
            until(lambda: not hub.broker.connected)
            first, unwanted, last = (hub.broker.publish("out/new", text) for text in "123")
            assert unwanted.cancel() and not first.done()
            broker.start()
            last.result(60)
            heard = subscribe.simple("out/#", qos=1, msg_count=2, retained=False, **listener)
            assert [message.payload for message in heard] == [b"1", b"3"]

            broker.stop()
            until(lambda: not hub.broker.connected)
            *waiting, surplus = (hub.broker.publish("out/new", "4") for _ in range(1001))
            assert "1,000 messages are waiting" in str(surplus.exception(0))
            for topic in ("", "out/#", "a\0b"):
                with pytest.raises(ok.InputError, match="cannot be published"):
                    hub.broker.publish(topic, "5")
    assert all(isinstance(each.exception(0), ConnectionError) for each in [*waiting, hub.broker.publish("out", "6")])


def certify(folder, name, signer=None, host=None, passphrase=None):
    """Write NAME.crt and NAME.key. Without a signer, it is an authority. Returns what it signs with."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, issuer_key = signer or (subject, key)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    builder = builder.add_extension(x509.BasicConstraints(signer is None, None), critical=True)
    if host:
        builder = builder.add_extension(x509.SubjectAlternativeName([host]), critical=False)
    pem = serialization.Encoding.PEM
    lock = serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption()
    (folder / f"{name}.crt").write_bytes(builder.sign(issuer_key, hashes.SHA256()).public_bytes(pem))
    (folder / f"{name}.key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, lock))
    return subject, key


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    authority = certify(folder, "ca")
    certify(folder, "other-ca")
    certify(folder, "broker", authority, x509.IPAddress(ipaddress.ip_address("127.0.0.1")))
    certify(folder, "misnamed", authority, x509.DNSName("broker.example"))
    certify(folder, "client", authority)
    certify(folder, "locked", authority, passphrase=b"a phrase")
    return folder


def tls_lines(keys, name="broker"):
    return f"cafile {keys}/ca.crt", f"certfile {keys}/{name}.crt", f"keyfile {keys}/{name}.key"


def test_tls_with_a_client_certificate(tmp_path, keys):
    ca, cert, key = (str(keys / name) for name in ("ca.crt", "client.crt", "client.key"))
    with (
        Broker(tmp_path, *tls_lines(keys), "require_certificate true") as broker,
        subscribed(tmp_path, broker.port, ca_file=ca, cert_file=cert, key_file=key) as hub,
    ):
        broker.publish("air/roof", *map(str, range(200)), tls={"ca_certs": ca, "certfile": cert, "keyfile": key})
        assert held(hub, 199) == list(range(200))


@pytest.mark.parametrize(
    ("certificate", "ca_file", "demand", "cause"),
    [
        ("broker", "other-ca.crt", "false", "not trusted.*mqtt.ca_file"),
        ("broker", "the system's", "false", "not trusted.*mqtt.ca_file"),
        ("misnamed", "ca.crt", "false", "for another host.*mqtt.host"),
        ("broker", "ca.crt", "true", "client certificate.*mqtt.cert_file"),
        ("broker", None, "false", "set mqtt.tls"),
    ],
)
def test_tls_that_fails_is_refused_with_its_cause(tmp_path, keys, caplog, certificate, ca_file, demand, cause):
    settings = {"ca_file": str(keys / ca_file)} if str(ca_file).endswith(".crt") else {"tls": bool(ca_file)}
    with (
        Broker(tmp_path, *tls_lines(keys, certificate), f"require_certificate {demand}") as broker,
        subscribed(tmp_path, broker.port, wait=False, username="u", password="secret", **settings) as hub,
    ):
        until(lambda: warnings(caplog))
        assert re.search(cause, warnings(caplog)[0]) and "secret" not in caplog.text
        assert not hub.broker.connected and not broker.said("New client connected")


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"ca_file": "absent.crt"}, "mqtt.ca_file"),
        ({"ca_file": "client.key"}, "mqtt.ca_file"),
        ({"key_file": "client.key"}, "needs a cert_file"),
        ({"cert_file": "client.crt", "key_file": "broker.key"}, "mqtt.cert_file"),
        ({"cert_file": "locked.crt", "key_file": "locked.key"}, "without a passphrase"),
    ],
)
def test_unusable_tls_files_stop_the_start(tmp_path, keys, files, cause):
    paths = {setting: str(keys / name) for setting, name in files.items()}
    with pytest.raises(ok.InputError, match=cause), subscribed(tmp_path, Broker(tmp_path).port, wait=False, **paths):
        pass


@pytest.mark.long
def test_a_service_logs_in_over_tls_and_shows_what_becomes_of_the_broker(tmp_path, keys):
    broker = Broker(tmp_path, *tls_lines(keys), f"password_file {tmp_path}/logins", persistence=False)
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "logins", "service", "from-the-env"], check=True)
    ca = str(keys / "ca.crt")
    mqtt = {"host": "127.0.0.1", "port": broker.port, "topics": {"air/{sensor}": "air"}, "ca_file": ca}
    config = {"models": {"air": SPEC}, "mqtt": mqtt | {"username": "service"}, "read_token": "for-reading"}
    env = {"ONLINEKRIG_MQTT_PASSWORD": "from-the-env"}

    def health():
        return service.call("GET", "/healthz")

    def metric(name):
        text = service.http.get("/metrics", auth=("", "for-reading")).text
        return float(re.search(rf"^onlinekrig_{re.escape(name)} (\S+)", text, re.MULTILINE)[1])

    with broker, Service(tmp_path, config=config, env=env) as service:
        until(lambda: health()["status"] == "ok")
        assert health()["mqtt"] == {"connected": True, "lost_seconds": None, "session_lost_seconds_ago": None}
        assert health()["last_reading_seconds_ago"] is None and broker.said("u'service'")
        assert (metric("mqtt_connected"), metric("mqtt_session_lost_timestamp_seconds")) == (1, 0)
        broker.publish("air/roof", "1", tls={"ca_certs": ca})
        until(lambda: health()["last_reading_seconds_ago"] is not None)
        arrived = time.time()

        broker.stop()
        until(lambda: health()["status"] == "degraded")
        assert health()["mqtt"]["lost_seconds"] >= 0 and not health()["mqtt"]["connected"]
        assert metric("mqtt_connected") == 0
        assert not re.search(rf"air|127\.0|{broker.port}", service.http.get("/healthz").text)
        broker.start()
        until(lambda: health()["status"] == "ok")
        assert "lost the session" in service.messages.read_text()
        assert "from-the-env" not in service.messages.read_text()

        service.kill()
        service.start()
        assert 0 < health()["mqtt"]["session_lost_seconds_ago"] < time.time() - arrived
        assert metric("mqtt_session_lost_timestamp_seconds") > arrived
        assert time.time() - arrived <= metric('last_reading_age_seconds{model="air"}')
        assert time.time() - arrived <= health()["last_reading_seconds_ago"]

    (tmp_path / "both.toml").write_text('[mqtt]\npassword = "in-the-file"')
    assert "give one" in refusal("serve", "--data", tmp_path / "d", "--config", tmp_path / "both.toml", env=env)
