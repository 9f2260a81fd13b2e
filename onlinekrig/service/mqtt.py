"""Readings from an MQTT broker, acknowledged only once they are durable.

One thread reads what has arrived, commits it as a group and acknowledges it. While it cannot commit it
does not read, so the backlog stays with the broker; and as it reconnects only between groups, no
acknowledgement can reach a later connection, where the packet id might mean another message.
"""

import logging
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import orjson
from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from onlinekrig.errors import InputError
from onlinekrig.service.bodies import parse_records
from onlinekrig.service.config import MqttSettings
from onlinekrig.service.hub import Hub
from onlinekrig.service.mqtt_deliveries import Delivery, Serials
from onlinekrig.service.mqtt_topics import Topics
from onlinekrig.service.records import wanted_columns
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.served import MAX_KEPT_PAYLOAD, Message, ServedModel
from onlinekrig.storage.log import StorageError
from onlinekrig.tables.style import TEXT

Result = TypeVar("Result")
_SOURCE = "mqtt"
_GROUP_MESSAGES, _GROUP_BYTES = 1000, 4 << 20
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0
_IDENTIFYING = ("message_id", "time", "timestamp")
_logger = logging.getLogger("onlinekrig.mqtt")


class _Stopped(Exception):
    pass


class Subscriber:
    def __init__(self, hub: Hub, settings: MqttSettings) -> None:
        self._hub, self._settings, self._topics = hub, settings, Topics(settings.topics)
        self._client, self._serials = _client_for(settings), Serials(hub.log, settings.client_id)
        self._client.on_connect, self._client.on_subscribe = self._connected, self._subscribed
        self._client.on_message = self._arrived
        self._inbox: list[MQTTMessage] = []
        self._pause, self._trouble = _FIRST_PAUSE, ""
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._hub.stopping.set()
        self._thread.join()

    def _run(self) -> None:
        broker = f"the broker at {self._settings.host} port {self._settings.port}"
        while not self._hub.stopping.is_set():
            try:
                self._client.connect(self._settings.host, self._settings.port)
                while not self._hub.stopping.is_set():
                    alive = self._gather()
                    self._settle()
                    if not alive:
                        raise ConnectionError("the connection ended")
            except _Stopped:
                break
            except OSError as error:
                self._wait(f"{broker}: {error}")
            except Exception:  # nothing was acknowledged, so the broker sends it again
                _logger.exception("messages could not be handled")
                self._hub.stopping.wait(_LONGEST_PAUSE)
            self._inbox.clear()
        self._client.disconnect()

    def _wait(self, trouble: str) -> None:
        if trouble != self._trouble:
            _logger.warning("%s; trying again until it works", trouble)
        self._hub.stopping.wait(self._pause)
        self._pause, self._trouble = min(2 * self._pause, _LONGEST_PAUSE), trouble

    def _recovered(self) -> None:
        if self._trouble:
            _logger.warning("taking messages again")
        self._pause, self._trouble = _FIRST_PAUSE, ""

    def _connected(self, client: Client, _: Any, flags: ConnectFlags, reason: ReasonCode, __: Any) -> None:
        if reason.is_failure:
            raise ConnectionError(f"it refused the connection: {reason}")
        if not flags.session_present:
            self._patiently(self._serials.new_session)
        client.subscribe([(each, 1) for each in self._topics.filters])

    def _subscribed(self, _: Client, __: Any, ___: int, granted: list[ReasonCode], ____: Any) -> None:
        self._recovered()
        for each, reason in zip(self._topics.filters, granted, strict=False):
            if reason.value != 1:
                _logger.warning("the broker did not grant QoS 1 for %s (%s), so readings can be lost", each, reason)

    def _arrived(self, _: Client, __: Any, message: MQTTMessage) -> None:
        self._inbox.append(message)

    def _gather(self) -> bool:
        """Read what has arrived. Returns whether the connection still stands."""
        size = 0
        while len(self._inbox) < _GROUP_MESSAGES and size < _GROUP_BYTES:
            count = len(self._inbox)
            if self._client.loop(0 if count else 0.2):
                return False
            if len(self._inbox) == count:
                break
            size += sum(len(message.payload) for message in self._inbox[count:])
        return True

    def _settle(self) -> None:
        # A retained message is a copy of an old one, which the broker sends at every subscription.
        deliveries = [Delivery(m.topic, bytes(m.payload), m.mid, bool(m.dup)) for m in self._inbox if not m.retain]
        if deliveries:
            self._store(deliveries)
        for message in self._inbox:
            self._client.ack(message.mid, message.qos)
        self._inbox.clear()

    def _store(self, deliveries: list[Delivery]) -> None:
        by_model: dict[ServedModel, list[Message]] = {}
        rejected = []
        for delivery, serial in zip(deliveries, self._patiently(lambda: self._serials.of(deliveries)), strict=True):
            text = f"{delivery.topic} {delivery.payload[:MAX_KEPT_PAYLOAD].decode(errors='backslashreplace')}"
            try:
                name, from_topic = self._topics.route(delivery.topic)
                model = self._hub.get(name)
                records = [from_topic | record for record in self._records(model, delivery.payload)]
            except (InputError, Refusal) as error:
                rejected.append((text, str(error).replace("the body", "the message")))
                continue
            key = f"{_SOURCE}:{delivery.digest if _identifies_itself(model, records) else serial}"
            by_model.setdefault(model, []).append(Message(text, records, key))
        for model, messages in by_model.items():
            rejected += self._hand_over(model, messages)
        self._patiently(lambda: self._hub.reject(_SOURCE, rejected))
        self._recovered()

    def _records(self, model: ServedModel, payload: bytes) -> list[dict[str, Any]]:
        limits, responses = self._hub.limits, model.state.setup.responses
        if len(payload) > limits.body_bytes:
            raise InputError(f"the message is larger than {limits.body_bytes:,} bytes")
        if len(responses) == 1 and len(payload) < 100:
            with suppress(orjson.JSONDecodeError):
                if type(number := orjson.loads(payload)) in (int, float):
                    return [{responses[0]: number}]
        marks = dict.fromkeys(_IDENTIFYING, TEXT)
        records, _ = parse_records(payload, limits, marks | wanted_columns(model.state, model.spec))
        if not records or not all(isinstance(record, dict) for record in records):
            raise InputError("a list must hold one or more objects")
        return records

    def _hand_over(self, model: ServedModel, messages: list[Message]) -> list[tuple[str, str]]:
        """Returns (payload, reason) for those that the model could neither use nor keep."""
        try:
            self._patiently(partial(_take, model, messages))
        except _Stopped:
            raise
        except Exception as error:  # one message must not block all that follow it for ever
            if len(messages) == 1:
                return [(messages[0].payload, str(error) or type(error).__name__)]
            return [each for message in messages for each in self._hand_over(model, [message])]
        return []

    def _patiently(self, commit: Callable[[], Result]) -> Result:
        """Outlast a full disk or a full queue."""
        while True:
            try:
                return commit()
            except (StorageError, Refusal) as error:
                if isinstance(error, Refusal) and error.retry_after is None:
                    raise
                if self._hub.stopping.is_set():
                    raise _Stopped from None
                self._wait(str(error) if isinstance(error, StorageError) else "a model's queue is full")


def _take(model: ServedModel, messages: list[Message]) -> None:
    model.take_messages(messages, _SOURCE).result()


def _identifies_itself(model: ServedModel, records: list[dict[str, Any]]) -> bool:
    """Equal readings with a time or an id are one reading, even if the publisher sent it twice."""
    space = model.state.space
    names = _IDENTIFYING if space.time_index is None else (*_IDENTIFYING, space.names[space.time_index])
    return all(any(record.get(name) is not None for name in names) for record in records)


def _client_for(settings: MqttSettings) -> Client:
    if not settings.host or not settings.client_id or not 0 < settings.port < 65536:
        raise InputError("mqtt: host and client_id cannot be empty, and the port is from 1 to 65535")
    if settings.password is not None and settings.username is None:
        raise InputError("mqtt: a password needs a username")
    client = Client(CallbackAPIVersion.VERSION2, settings.client_id, clean_session=False, manual_ack=True)
    client.on_socket_open = _send_at_once
    if settings.username is not None:
        client.username_pw_set(settings.username, settings.password)
    if settings.tls or settings.ca_file:
        try:
            client.tls_set(settings.ca_file)
        except OSError as error:
            raise InputError(f"mqtt.ca_file: cannot use {settings.ca_file}: {error.strerror}") from None
    return client


def _send_at_once(_: Client, __: Any, connection: Any) -> None:
    """The broker waits for acknowledgements, which are too small to leave on their own."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
