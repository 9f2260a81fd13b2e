"""A real service and a real mosquitto, on loopback."""

import json
import random
import resource
import threading
import time
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

import onlinekrig as ok
from brokers import Broker
from onlinekrig.service.mqtt_deliveries import Delivery, Serials
from onlinekrig.service.mqtt_topics import Topics
from onlinekrig.storage.log import Log
from serving import FIXED, Service, until

SPEC = FIXED | {"sensors": {"a": {"x": 0.1, "y": 0.2}, "b": {"x": 0.7, "y": 0.9}}}


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture(scope="module")
def service(tmp_path_factory, broker):
    names = ["plain", "full", "killed", "aside", "limits"]
    topics = {f"{name}/{{sensor}}": name for name in [*names, "absent"]}
    mqtt = {"host": "127.0.0.1", "port": broker.port, "topics": topics}
    models = dict.fromkeys(names, SPEC) | {"aside": SPEC | {"valid": [0, 100]}}
    with Service(tmp_path_factory.mktemp("mqtt"), config={"models": models, "mqtt": mqtt}) as running:
        until(lambda: broker.said("Sending SUBACK to onlinekrig"), 20, "the subscription")
        yield running


def held(service, name, last):
    """All rows, once the reading `last` is in. Messages keep their order."""

    def rows():
        found = service.call("GET", f"/v1/models/{name}/observations")
        return any(row["z"] == last for row in found) and found

    return until(rows, 40)


def test_forms_identity_and_malformed_messages(service, broker):
    stamped = '{"z": 2, "time": "2024-06-01T10:00:00Z"}'
    bad = [b"\xff\xfe\x00", b"", b"{broken", b"[1]", b'{"z": "high"}', b'{"zinc": 1}']
    broker.publish("absent/a", "1")
    broker.publish("plain/c", "1")
    broker.publish("plain/a", "1.5", "1.5", *bad, stamped, stamped, '[{"z": 3, "x": 0.5}, {"z": 4}]')
    broker.publish("plain/b", stamped, "9")
    rows = [(row["x"], row["z"]) for row in held(service, "plain", 9)]
    assert rows == [(0.1, 1.5), (0.1, 1.5), (0.1, 2), (0.5, 3), (0.1, 4), (0.7, 2), (0.7, 9)]
    until(lambda: broker.said("Received PUBACK from onlinekrig") == 15, 20, "every acknowledgement")
    kept = {note["payload"]: note["reason"] for note in service.call("GET", "/v1/rejected")}
    assert len(kept) == len(bad) + 2
    assert "no model" in kept["absent/a 1"] and "no sensor" in kept["plain/c 1"]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="it needs Linux to limit a running process's files")
def test_nothing_is_acknowledged_or_lost_while_the_log_cannot_be_written(service, broker):
    usual, acknowledged = resource.getrlimit(resource.RLIMIT_FSIZE), broker.said("Received PUBACK from onlinekrig")
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (4000, usual[1]))
    try:
        broker.publish("full/a", *["1"] * 50, "9")
        until(lambda: "cannot be written" in service.messages.read_text(), 20)
        assert broker.said("Received PUBACK from onlinekrig") == acknowledged
    finally:
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, usual)
    assert [row["z"] for row in held(service, "full", 9)] == [1] * 50 + [9]


@pytest.mark.long
def test_kills_and_a_broker_restart_lose_and_double_nothing(service, broker):
    chance, sent = random.Random(0), []

    def send(count):
        """Few distinct readings and no ids, so that only the delivery tells them apart."""
        rows = [
            {"x": chance.randrange(4) / 4, "y": chance.randrange(4) / 4, "z": chance.randrange(2)} for _ in range(count)
        ]
        sent.extend(rows)
        broker.publish("killed/a", *map(json.dumps, rows))

    def count():
        return service.call("GET", "/v1/models/killed")["observations"]

    broker.publish("killed/a", '{"x": 2, "y": 2, "z": 5}', retain=True)
    sent.append({"x": 2, "y": 2, "z": 5})
    redelivered = 0
    for turn in range(4):
        before, sender = count(), threading.Thread(target=send, args=(600,))
        sender.start()
        while count() == before:
            time.sleep(0.002)
        time.sleep(chance.random() * 0.02)
        service.kill()
        sender.join()
        if turn == 1:
            redelivered += broker.said(" (d1")
            broker.stop()
        service.start()
        if turn == 1:
            broker.start()
    send(600)
    redelivered += broker.said(" (d1")
    broker.stop()
    broker.start()
    sent.append({"x": 3, "y": 3, "z": 9})
    broker.publish("killed/a", json.dumps(sent[-1]))
    rows = held(service, "killed", 9)
    assert Counter((r["x"], r["y"], r["z"]) for r in rows) == Counter((r["x"], r["y"], r["z"]) for r in sent)
    assert redelivered
    model, at = ok.from_spec(FIXED), [{"x": 0.3, "y": 0.4}, {"x": 0.9, "y": 0.1}]
    model.observe(sent)
    got, expected = service.call("POST", "/v1/models/killed/predict", at), model.predict(at)
    np.testing.assert_allclose([got["mean"], got["std"]], [expected.mean.ravel(), expected.std.ravel()], atol=1e-8)
    assert service.stop() == 0
    service.start()  # the other tests share it, in any order


def test_only_a_recent_delivery_of_this_session_can_be_repeated(tmp_path):
    new, again = Delivery("t", b"1", 7, False), Delivery("t", b"1", 7, True)
    with closing(Log(tmp_path)) as log:
        first, second = Serials(log, "c").of([new, new])
        serials = Serials(log, "c")
        assert first != second and serials.of([again]) == [second]
        unseen = serials.of([again._replace(packet=8), again._replace(payload=b"2")])
        assert min(unseen) > second
        [before] = serials.of([new])
        serials.new_session()
        [after] = Serials(log, "c").of([again])
        serials = Serials(log, "c")
        serials.of([new._replace(packet=9)] * 65_534)
        assert before < after < serials.of([again])[0]


def test_topics():
    topics = Topics({"a/{sensor}/+": "one", "b/{site}/#": "two", "a/x": "three"})
    assert topics.filters == ["a/+/+", "b/+/#", "a/x"]
    assert topics.route("a/s1/t") == ("one", {"sensor": "s1"})
    assert topics.route("b/k") == topics.route("b/k/l/m") == ("two", {"site": "k"})
    with pytest.raises(ok.InputError, match="no filter"):
        topics.route("a/y")
    for filters in (["a/#/b"], ["a+"], ["s{sensor}"], [""], ["a/+", "+/b"], ["a", "a/#"]):
        with pytest.raises(ok.InputError, match=r"mqtt\.topics"):
            Topics(dict.fromkeys(filters, "m"))


def test_the_topic_names_the_sensor_and_a_reading_set_aside_keeps_its_text(service, broker):
    broker.publish("aside/a", "1", "-5", '[{"z": 2}, {"z": 200, "note": "hot"}]')
    broker.publish("aside/b", "3")
    assert [(row["sensor"], row["z"]) for row in held(service, "aside", 3)] == [("a", 1), ("a", 2), ("b", 3)]
    notes = [note for note in service.call("GET", "/v1/rejected") if note["model"] == "aside"]
    assert [(note["source"], note["reason"], note["payload"]) for note in notes] == [
        ("mqtt", "invalid", 'aside/a {"z":200,"note":"hot"}'),
        ("mqtt", "invalid", "aside/a -5"),
    ]


def test_a_bare_message_may_be_a_limit(service, broker):
    broker.publish("limits/a", "< 0,5", '">200"', "ND", '{"z": "0.25 U"}', "z\n<2", "9")
    assert [row["z"] for row in held(service, "limits", 9)] == ["<0.5", ">200.0", "<0.25", "<2.0", 9]
    notes = until(lambda: [note for note in service.call("GET", "/v1/rejected") if note["payload"] == "limits/a ND"])
    assert "as in <0.5" in notes[0]["reason"]
