"""Keeping all of a service's alerts current: a thread that looks at every rule a few times a second."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from onlinekrig.service.alerts.evaluator import Evaluator
from onlinekrig.service.alerts.findings import Finding, Findings, unknown
from onlinekrig.service.alerts.model_rules import ModelRules
from onlinekrig.service.alerts.outbox import Outbox, Sender, progress_key
from onlinekrig.service.alerts.receivers import Topic, Webhook
from onlinekrig.service.alerts.watch import STATES, Message, Watch
from onlinekrig.service.broker import Broker
from onlinekrig.service.config import Settings
from onlinekrig.service.events import to_json
from onlinekrig.service.metrics import Metrics
from onlinekrig.service.served import ServedModel
from onlinekrig.storage.log import Log, StorageError
from onlinekrig_workers.refit_scheduler import error_text

_LOOK_SECONDS = 0.25  # between looks
_REST_PER_WORK = 20  # with very many rules and sensors the looks are rarer, so that they take 5% of a core
_SAVE_SECONDS = 60  # between savings of what each model's rules remember
_LAST_WORD_SECONDS = 2  # that a stop waits for a message that is being sent
_OPEN = "alerts.open"  # the fact that keeps the open alerts; it is of no stream, so it outlives a deleted model
_SESSION = "alerts.session"  # and the one that says which loss of the session has been told
_logger = logging.getLogger("onlinekrig.alerts")

Key = tuple[int | None, str]  # a model's stream, or None for the service; and a rule's name


class _Shown(NamedTuple):
    """What the last look found, for other threads to read."""

    rules: dict[Key, dict[str, Any]]
    opened: list[Message]


class AlertKeeper:
    """It restores the open alerts from the log. `start` begins to evaluate and to send."""

    def __init__(
        self,
        log: Log,
        settings: Settings,
        models: Callable[[], list[ServedModel]],
        broker: Broker | None,
        stopping: threading.Event,
    ) -> None:
        settings.alerts.check_durations("alerts")
        self._log = log
        self._waits = settings.alerts.waits()
        self._models = models
        self._broker = broker if settings.alerts.broker else None
        self._stopping = stopping
        self.evaluator = Evaluator(stopping)
        self._outbox = Outbox(log)
        self._senders = self._senders_for(settings, broker)
        self._rules: dict[int, ModelRules] = {}  # by stream
        self._watches: dict[Key, Watch] = {
            (stream, stored["rule"]): Watch(**stored) for stream, stored in log.recall(None, _OPEN) or ()
        }
        self._told_session: float | None = log.recall(None, _SESSION)
        self._untold: list[Message] = []
        self._saved_at = time.monotonic()
        self._trouble: str | None = None  # why the last look failed
        self._show()
        self._thread = threading.Thread(target=self._loop, name="alerts", daemon=True)

    def start(self) -> None:
        for thread in (self._thread, self.evaluator.thread, *(sender.thread for sender in self._senders)):
            thread.start()

    def close(self) -> None:
        """Call it once `stopping` is set, and before the log is closed."""
        if self._thread.ident is None:
            return
        self._thread.join()
        self.evaluator.thread.join()
        for sender in self._senders:
            sender.thread.join(_LAST_WORD_SECONDS)
        self._save_memories()

    def described(self, model: ServedModel | None, history: int) -> dict[str, Any]:
        """The answer of the routes: all alerts, or one model's and the service's own."""

        def is_wanted(message: Message) -> bool:
            return model is None or message["model"] in (None, model.name)

        shown = self._shown
        rules = self._described_rules(shown, self._models() if model is None else [model])
        return {
            "state": max((rule["state"] for rule in rules), key=STATES.index, default="ok"),
            "open": list(filter(is_wanted, shown.opened)),
            "rules": rules,
            "history": list(islice(filter(is_wanted, self._outbox.newest_first()), history)),
            "delivery": {sender.name: sender.described() for sender in self._senders},
        }

    def measure(self, metrics: Metrics) -> None:
        """Set the gauges. The service's own alerts have an empty `model`."""
        described = self.described(None, history=0)
        for gauge in (metrics.alerts, metrics.alert_rules):
            gauge.clear()
        for rule in described["rules"]:
            metrics.alerts.labels(rule["model"] or "", rule["rule"]).set(0)
            for state in STATES:
                metrics.alert_rules.labels(rule["model"] or "", rule["rule"], state).set(state == rule["state"])
        for message in described["open"]:
            metrics.alerts.labels(message["model"] or "", message["rule"]).inc()
        for receiver, delivery in described["delivery"].items():
            metrics.alerts_waiting.labels(receiver).set(delivery["waiting"])
            metrics.alerts_dropped.labels(receiver).set(delivery["dropped"])

    def _described_rules(self, shown: _Shown, models: list[ServedModel]) -> list[dict[str, Any]]:
        """Those in force, of which the newest may not have been looked at."""
        in_force: dict[Key, tuple[str | None, str]] = {}
        if self._broker is not None:
            in_force = {(None, kind): (None, kind) for kind in ("lost_broker", "lost_session")}
        for model in models:
            for name, rule in model.spec.alerts.items():
                in_force[model.writer.stream, name] = (model.name, rule.kind)
        rules = [
            shown.rules.get(key) or Watch(owner, key[1], kind, None, []).described()
            for key, (owner, kind) in in_force.items()
        ]
        if self._trouble is None:
            return rules
        failed = {"state": "unknown", "text": f"It cannot be evaluated: {self._trouble}"}
        return [rule if rule["state"] == "firing" else rule | failed for rule in rules]

    def _senders_for(self, settings: Settings, broker: Broker | None) -> list[Sender]:
        webhook, topic = settings.alerts.webhook, settings.alerts.topic
        receivers = {
            "webhook": None if webhook is None else Webhook(webhook),
            "mqtt": None if topic is None else Topic(topic, broker, settings.mqtt),
        }
        senders = []
        for name, deliver in receivers.items():
            if deliver is not None:
                senders.append(Sender(name, deliver, self._outbox, self._log, self._stopping))
            elif self._log.recall(None, progress_key(name)) is not None:
                self._log.remember(None, progress_key(name), None)
        return senders

    def _loop(self) -> None:
        while not self._stopping.is_set():
            began = time.thread_time()
            try:
                self.look(time.monotonic(), time.time())
                self._trouble = None
            except Exception as error:  # it is shown, and the next look may succeed
                if self._trouble != error_text(error):
                    _logger.exception("alerts could not be evaluated")
                self._trouble = error_text(error)
            self._stopping.wait(max(_LOOK_SECONDS, _REST_PER_WORK * (time.thread_time() - began)))

    def look(self, clock: float, now: float) -> None:
        """Advance every rule, and tell of what fires and resolves. `clock` is monotonic, and `now` Unix time."""
        models = {model.writer.stream: model for model in self._models()}
        for deleted in self._rules.keys() - models.keys():
            self._rules.pop(deleted).give_up()
        in_force = self._look_at_broker(clock, now)
        for model in models.values():
            in_force += self._look_at_model(model, clock, now)
        for key in self._watches.keys() - in_force:
            is_deleted = key[0] is not None and key[0] not in models
            why = "the model was deleted" if is_deleted else "the rule was removed"
            self._untold += self._watches.pop(key).end(why, now)
        if self._untold or clock - self._saved_at > _SAVE_SECONDS:
            self._save_memories()  # first, so that no restart takes an old reading for the end of a silence
            self._saved_at = clock
        self._tell(list(models.values()))
        self._show()

    def _look_at_model(self, model: ServedModel, clock: float, now: float) -> list[Key]:
        stream, spec = model.writer.stream, model.spec
        if stream not in self._rules:
            if not spec.alerts:
                return []
            self._rules[stream] = ModelRules(model, self._log, self.evaluator, now)
        rules = self._rules[stream]
        for name, definition in rules.look(spec, now).items():
            rule = spec.alerts[name]
            watch = self._watch((stream, name), model.name, rule.kind, definition, now)
            try:
                findings = rules.findings(name, watch.opened, now)
            except Exception as error:  # one rule's trouble must not stop the others
                findings = unknown(f"it cannot be evaluated: {error_text(error)}")
            self._untold += watch.advance(findings, rule.waits(), clock, now)
        return [(stream, name) for name in spec.alerts]

    def _look_at_broker(self, clock: float, now: float) -> list[Key]:
        if self._broker is None:
            return []
        waits = self._waits
        is_lost = not self._broker.connected
        connection = Finding(is_lost, f"the MQTT broker is {'not connected' if is_lost else 'connected'}")
        # A loss of the session is an event, so it fires at once. It resolves when there has been no other for a while.
        lost_at = self._broker.session_lost
        session = Finding(False, "the MQTT broker keeps the session")
        if lost_at not in (None, self._told_session):
            session = Finding(True, "the MQTT broker has dropped the session, and any readings that waited in it")
            self._told_session = lost_at
        findings = {
            "lost_broker": (connection, waits),
            "lost_session": (session.doubted(connection.text if is_lost else None), waits._replace(fire=0.0)),
        }
        for kind, (finding, own_waits) in findings.items():
            watch = self._watch((None, kind), None, kind, None, now)
            self._untold += watch.advance(Findings(finding), own_waits, clock, now)
        return [(None, kind) for kind in findings]

    def _watch(self, key: Key, model: str | None, kind: str, definition: Any, now: float) -> Watch:
        """A rule's watch, which starts afresh if the rule has changed."""
        if key in self._watches and self._watches[key].definition != definition:
            self._untold += self._watches.pop(key).end("the rule was changed", now)
        if key not in self._watches:
            self._watches[key] = Watch(model, key[1], kind, definition, [])
        return self._watches[key]

    def _save_memories(self) -> None:
        for rules in self._rules.values():
            with suppress(StorageError):  # a later look tries again
                rules.save()

    def _tell(self, models: list[ServedModel]) -> None:
        """Store the new messages and the alerts that are then open in one transaction, and announce them."""
        messages, self._untold = self._untold, []
        if not messages and self._outbox.is_saved:
            return
        opened = [(stream, watch.stored()) for (stream, _), watch in self._watches.items() if watch.opened]
        try:
            self._outbox.add(messages, {_OPEN: opened, _SESSION: self._told_session})
        except StorageError as error:
            if messages:
                _logger.warning("alerts are sent before they are stored, so a restart may repeat them: %s", error)
        for message in messages:
            for model in models:
                if message["model"] in (None, model.name):
                    model.events.publish("alert", to_json(message))

    def _show(self) -> None:
        opened = [message for watch in self._watches.values() for message in watch.opened.values()]
        self._shown = _Shown(
            rules={key: watch.described() for key, watch in self._watches.items()},
            opened=sorted(opened, key=lambda message: -message["number"]),
        )
