"""Alerts from a real service to a real mosquitto and a webhook, all on loopback."""

import json
import logging
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

import onlinekrig as ok
from brokers import Broker
from onlinekrig.service.alerts.outbox import Outbox, Sender
from onlinekrig.service.alerts.receivers import Webhook
from onlinekrig.storage.log import MAX_NOTES, Log
from serving import FIXED, Service, until

SECRET = "a-secret-path"
AT_ONCE = {"fire_after": 0, "clear_after": 0}
HIGH = {"above": 5, "at": {"x": 0.5, "y": 0.5}} | AT_ONCE
SPEC = FIXED | {"sensors": {"a": {"x": 0.5, "y": 0.5}}, "alerts": {"high": HIGH}}


class Receiver(ThreadingHTTPServer):
    """A webhook. It answers `status` once `may_answer` is set, and has `taken` what it answered with 200."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/{SECRET}"
        self.status, self.asked, self.taken, self.may_answer = 200, [], [], threading.Event()
        self.may_answer.set()

    def handle_error(self, *_):
        """A killed service leaves a broken connection."""


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server.status
        assert self.headers["Idempotency-Key"] == body["id"]
        self.server.asked.append((self.path, body))
        self.server.may_answer.wait()
        if status == 200:
            self.server.taken.append(body)
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def hook():
    with Receiver() as receiver:
        threading.Thread(target=receiver.serve_forever, args=(0.02,), daemon=True).start()
        yield receiver
        receiver.may_answer.set()
        receiver.shutdown()


@pytest.fixture
def log(tmp_path):
    opened = Log(tmp_path)
    yield opened
    opened.close()


@contextmanager
def sending(hook, outbox, log, start=True):
    stopping = threading.Event()
    sender = Sender("webhook", Webhook(hook.url), outbox, log, stopping)
    if start:
        sender.thread.start()
    try:
        yield sender
    finally:
        stopping.set()
        if start:
            sender.thread.join()


def add(outbox, *texts):
    outbox.add([{"id": f"id-{len(text)}", "text": text} for text in texts], {})


def ids(messages):
    return [message["id"] for message in messages]


def test_a_redirect_is_a_failure_and_a_refused_message_is_passed_over(hook, log, caplog):
    caplog.set_level(logging.DEBUG)
    outbox = Outbox(log)
    add(outbox, "from before there was a webhook")
    with sending(hook, outbox, log) as sender:
        hook.status = 307
        add(outbox, "first")
        assert "redirects are not followed" in until(lambda: sender.described()["error"])
        hook.status = 400
        until(lambda: sender.described()["dropped"])
        hook.status = 200
        add(outbox, "<!channel> & all")
        until(lambda: sender.described() == {"waiting": 0, "dropped": 1, "error": None})
    assert [body["text"] for body in hook.taken] == ["&lt;!channel&gt; &amp; all"]
    assert {path for path, _ in hook.asked} == {f"/{SECRET}"}
    assert "answered 307" in caplog.text and SECRET not in caplog.text


def test_the_outbox_is_bounded_and_counts_what_it_drops(hook, log, monkeypatch):
    monkeypatch.setitem(MAX_NOTES, "alert", 3)
    outbox = Outbox(log)
    with sending(hook, outbox, log, start=False):
        add(outbox, *"abcde")
    log.prune(None)
    assert len(log.notes(None, "alert", 10)) == len(outbox.newest_first()) == 3
    with sending(hook, Outbox(log), log) as sender:
        until(lambda: sender.described() == {"waiting": 0, "dropped": 2, "error": None})
    assert [body["text"] for body in hook.taken] == ["c", "d", "e"]


def test_an_alert_reaches_the_routes_the_stream_the_metrics_and_the_webhook(tmp_path, hook):
    quiet = {"when": "silent_model", "longer_than": 0.2} | AT_ONCE
    models = {"air": SPEC, "idle": FIXED | {"alerts": {"quiet": quiet}}}
    config = {"models": models, "alerts": {"webhook": hook.url}, "token": "a-test-token"}
    with Service(tmp_path, config=config) as service, ok.Client(service.url, "a-test-token") as client:
        assert service.http.get("/v1/alerts").status_code == 401
        service.http.headers["Authorization"] = "Bearer a-test-token"
        assert service.http.get("/v1/alerts?state=firing").status_code == 422
        assert service.http.get("/v1/models/none/alerts").status_code == 404
        refusal = service.http.put("/v1/models/air", json=SPEC | {"alerts": {"high": HIGH | {"ahead": "1h"}}})
        assert refusal.status_code == 422 and "alerts.high.ahead" in refusal.text
        until(lambda: hook.taken)
        assert client.alerts("air")["state"] == "unknown"

        events = client.events("air", seconds=90)
        client.observe("air", [{"sensor": "a", "z": 9}])
        firing = next(data for kind, data in events if kind == "alert")
        assert until(lambda: client.alerts("air")["open"]) == [firing] == until(lambda: hook.taken[1:])
        assert [alert["rule"] for alert in service.call("GET", "/v1/alerts")["open"]] == ["high", "quiet"]
        metrics = service.http.get("/metrics").text
        assert 'onlinekrig_alerts{model="air",rule="high"} 1.0' in metrics
        assert 'onlinekrig_alert_rules{model="air",rule="high",state="ok"} 0.0' in metrics

        service.call("DELETE", "/v1/models/air")
        [resolved] = until(lambda: hook.taken[2:])
        assert (resolved["state"], resolved["alert"]) == ("resolved", firing["id"])
        assert service.call("GET", "/v1/alerts?limit=1")["history"] == [resolved]
        until(lambda: 'model="air"' not in service.http.get("/metrics").text)
    assert "Traceback" not in service.messages.read_text()


@contextmanager
def listening(broker, topic):
    """The messages on a topic. The session is kept, so none is missed while the broker restarts."""
    heard = []
    client = Client(CallbackAPIVersion.VERSION2, "listener", clean_session=False)
    client.on_message = lambda _, __, message: heard.append(json.loads(message.payload))
    client.reconnect_delay_set(1, 1)
    client.connect("127.0.0.1", broker.port)
    client.subscribe(topic, 1)
    client.loop_start()
    until(lambda: broker.said("Sending SUBACK to listener"))
    try:
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()


@pytest.mark.long
def test_kills_a_hanging_webhook_and_a_lost_broker_lose_nothing_and_fire_nothing_twice(tmp_path, hook):
    with Broker(tmp_path) as broker, listening(broker, "onlinekrig/alerts") as heard:
        config = {
            "models": {"air": SPEC},
            "mqtt": {"host": "127.0.0.1", "port": broker.port, "topics": {"air/{sensor}": "air"}},
            "alerts": {"webhook": hook.url, "topic": "onlinekrig/alerts", "fire_after": 3, "clear_after": 0},
        }
        with Service(tmp_path, config=config) as service:

            def answer():
                return service.call("GET", "/v1/alerts")

            def told(rule):
                return [message["state"] for message in answer()["history"][::-1] if message["rule"] == rule]

            until(lambda: broker.said("Sending SUBACK to onlinekrig"))
            hook.status = 503
            hook.may_answer.clear()
            broker.publish("air/a", "9")
            until(lambda: hook.asked and "high" in [message["rule"] for message in heard])
            service.kill()
            hook.may_answer.set()
            service.start()
            assert "high" in [alert["rule"] for alert in answer()["open"]]
            assert until(lambda: answer()["delivery"]["webhook"]["error"]) == "it answered 503"

            broker.stop()
            until(lambda: told("lost_broker")[-1:] == ["firing"])
            service.call("POST", "/v1/models/air/correct", [{"id": 0, "z": 1}])
            until(lambda: "resolved" in told("high"))
            service.kill()
            assert SECRET not in service.messages.read_text()
            broker.start()
            hook.status = 200
            service.start()
            until(lambda: answer()["state"] == "ok" and not any(to["waiting"] for to in answer()["delivery"].values()))

            history = answer()["history"][::-1]
            assert told("high") == ["firing", "resolved"] and told("lost_broker")[-1] == "resolved"
            assert ids(hook.taken) == ids(history)
            until(lambda: list(dict.fromkeys(ids(heard))) == ids(history))
            assert service.call("GET", "/v1/rejected") == []
            assert SECRET not in json.dumps(answer()) + service.http.get("/metrics").text
