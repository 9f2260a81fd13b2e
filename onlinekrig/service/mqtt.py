"""Readings from an MQTT broker, acknowledged only once they are durable.

One thread reads what has arrived, commits it as a group and acknowledges it. While it cannot commit it
does not read, so the backlog stays with the broker; and as it reconnects only between groups, no
acknowledgement can reach a later connection, where the packet id might mean another message.
"""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from onlinekrig.service import mqtt_client, mqtt_messages
from onlinekrig.service.config import MqttSettings
from onlinekrig.service.hub import Hub
from onlinekrig.service.mqtt_deliveries import Delivery, Serials
from onlinekrig.service.mqtt_session import Session
from onlinekrig.service.mqtt_topics import Topics
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.sent import Message, Rejected
from onlinekrig.service.served import ServedModel
from onlinekrig.storage.log import StorageError

Result = TypeVar("Result")
_SOURCE = mqtt_messages.SOURCE
_AT_LEAST_ONCE = 1  # the QoS at which the broker keeps a message until it is acknowledged
_GROUP_MESSAGES = 1000  # these two bound what is committed together
_GROUP_BYTES = 4 << 20
_POLL_SECONDS = 0.2  # the wait for a first message, and so how soon a stop is noticed
_FIRST_PAUSE = 0.1  # seconds before another try; it doubles while the trouble lasts
_LONGEST_PAUSE = 5.0
_FILTERS_AT_ONCE = 8  # in one request to unsubscribe; some brokers take no more
_SESSION_LOST = (
    "the broker has lost the session of the client id %s, so readings that were published while the service was away "
    "are gone; the broker may have restarted without persistence, or another client may have used this id"
)
_logger = logging.getLogger("onlinekrig.mqtt")


class _Stopped(Exception):
    """The service stopped while a commit was being retried."""


class Subscriber:
    """Takes messages from the broker in a thread of its own, for the length of a `with` block."""

    def __init__(self, hub: Hub, settings: MqttSettings) -> None:
        assert hub.broker is not None
        mqtt_client.check(settings)
        self._hub = hub
        self._broker = hub.broker
        self._settings = settings
        self._topics = Topics(settings.topics)
        self._session = Session(hub.log, settings.client_id, self._topics.filters)
        self._broker.session_lost = self._session.lost_at
        self._client = mqtt_client.client_for(settings, self._session.client_id)
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = self._on_subscribe
        self._client.on_message = self._on_message
        self._client.on_unsubscribe = self._on_unsubscribe
        self._client.on_publish = self._on_publish
        self._serials = Serials(hub.log, self._session.client_id)
        self._unsubscribing: dict[int, list[str]] = {}  # filters by packet id
        self._previous: tuple[str, bytes] | None = None  # the topic and the payload of the latest message
        self._was_answered = False  # whether the broker has accepted this connection
        self._inbox: list[MQTTMessage] = []  # read, but not yet acknowledged
        self._pause = _FIRST_PAUSE
        self._trouble = ""  # what was last warned of, so that it is not repeated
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
                self._serve_one_connection()
            except _Stopped:
                break
            except OSError as error:
                self._broker.lost()
                self._wait(f"{broker}: {mqtt_client.explained(error)}")
            except Exception:  # nothing was acknowledged, so the broker sends it again
                self._broker.lost()
                _logger.exception("messages could not be handled")
                self._hub.stopping.wait(_LONGEST_PAUSE)
            self._inbox.clear()
        self._client.disconnect()
        self._broker.close()

    def _serve_one_connection(self) -> None:
        self._was_answered = False
        self._unsubscribing.clear()
        self._client.connect(self._settings.host, self._settings.port)
        while not self._hub.stopping.is_set():
            is_connected = self._fill_inbox()
            self._store_and_acknowledge()
            if not is_connected:
                cause = "the connection ended" if self._was_answered else mqtt_client.unanswered(self._settings)
                raise ConnectionError(cause)
            while self._broker.connected and (outgoing := self._broker.next_to_send()):
                self._broker.sent(outgoing, self._client.publish(outgoing.topic, outgoing.payload, _AT_LEAST_ONCE).mid)

    def _wait(self, trouble: str) -> None:
        """Pause before another try, and warn if the trouble is new."""
        if trouble != self._trouble:
            _logger.warning("%s; trying again until it works", trouble)
        self._hub.stopping.wait(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self._trouble = trouble

    def _recovered(self) -> None:
        if self._trouble:
            _logger.warning("taking messages again")
        self._pause = _FIRST_PAUSE
        self._trouble = ""

    # paho calls these five from within `_fill_inbox`.

    def _on_connect(
        self, client: Client, userdata: Any, flags: ConnectFlags, reason: ReasonCode, properties: Any
    ) -> None:
        if reason.is_failure:
            raise ConnectionError(f"it refused the connection: {reason}")
        self._was_answered = True
        if not flags.session_present:
            if self._session.begun:
                _logger.warning(_SESSION_LOST, self._session.client_id)
            self._patiently(self._serials.new_session)
        self._patiently(lambda: self._session.connected(flags.session_present))
        self._broker.session_lost = self._session.lost_at
        # In this order, a message that comes between the two is sent twice rather than lost.
        client.subscribe([(topic_filter, _AT_LEAST_ONCE) for topic_filter in self._topics.filters])
        self._unsubscribe(self._session.stale_filters())

    def _on_subscribe(
        self, client: Client, userdata: Any, packet: int, granted: list[ReasonCode], properties: Any
    ) -> None:
        self._broker.found()
        self._recovered()
        for topic_filter, reason in zip(self._topics.filters, granted, strict=False):
            if reason.value != _AT_LEAST_ONCE:
                _logger.warning(
                    "the broker did not grant QoS 1 for %s (%s), so readings can be lost", topic_filter, reason
                )

    def _on_message(self, client: Client, userdata: Any, message: MQTTMessage) -> None:
        self._inbox.append(message)
        content = (message.topic, bytes(message.payload))
        # A second copy, or a topic that was not asked for, may come by a filter that was never recorded.
        if not self._session.is_known and (content == self._previous or not self._topics.matches(message.topic)):
            self._unsubscribe(self._session.suspects(message.topic))
        self._previous = content

    def _on_unsubscribe(
        self, client: Client, userdata: Any, packet: int, reasons: list[ReasonCode], properties: Any
    ) -> None:
        filters = self._unsubscribing.pop(packet, [])
        self._patiently(lambda: self._session.unsubscribed(filters))

    def _on_publish(self, client: Client, userdata: Any, packet: int, reason: ReasonCode, properties: Any) -> None:
        self._broker.confirm(packet)

    def _unsubscribe(self, filters: list[str]) -> None:
        for first in range(0, len(filters), _FILTERS_AT_ONCE):
            some = filters[first : first + _FILTERS_AT_ONCE]
            _, packet = self._client.unsubscribe(some)
            if packet is not None:
                self._unsubscribing[packet] = some

    def _fill_inbox(self) -> bool:
        """Read what has arrived, up to one group. Returns whether the connection still stands."""
        size = 0
        while len(self._inbox) < _GROUP_MESSAGES and size < _GROUP_BYTES:
            count = len(self._inbox)
            error_code = self._client.loop(timeout=0 if count else _POLL_SECONDS)
            if error_code:
                return False
            if len(self._inbox) == count:
                break
            size += sum(len(message.payload) for message in self._inbox[count:])
        return True

    def _store_and_acknowledge(self) -> None:
        deliveries = [
            Delivery(
                topic=message.topic, payload=bytes(message.payload), packet=message.mid, duplicate=bool(message.dup)
            )
            for message in self._inbox
            if not message.retain  # that is a copy of an old one, which the broker sends at every subscription
        ]
        if deliveries:
            self._store(deliveries)
        for message in self._inbox:
            self._client.ack(message.mid, message.qos)
        self._inbox.clear()

    def _store(self, deliveries: list[Delivery]) -> None:
        """Make each delivery durable: in its model, or among the rejected messages."""
        serials = self._patiently(lambda: self._serials.of(deliveries))
        by_model: dict[ServedModel, list[Message]] = {}
        rejected = []
        arrived = time.time()
        for delivery, serial in zip(deliveries, serials, strict=True):
            found = mqtt_messages.read(self._hub, self._topics, delivery, serial, arrived)
            if isinstance(found, Rejected):
                rejected.append(found)
            else:
                by_model.setdefault(found[0], []).append(found[1])
        for model, messages in by_model.items():
            rejected += self._hand_over(model, messages)
        self._patiently(lambda: self._hub.reject(_SOURCE, rejected))
        self._recovered()

    def _hand_over(self, model: ServedModel, messages: list[Message]) -> list[Rejected]:
        """Give messages to a model. Returns those that it could neither use nor keep."""
        try:
            self._patiently(lambda: model.take_messages(messages, _SOURCE).result())
        except _Stopped:
            raise
        except Exception as error:  # one message must not block all that follow it for ever
            if len(messages) == 1:
                return [Rejected(messages[0].payload, str(error) or type(error).__name__, messages[0].envelope)]
            rejected = []
            for message in messages:
                rejected += self._hand_over(model, [message])
            return rejected
        return []

    def _patiently(self, commit: Callable[[], Result]) -> Result:
        """Call `commit` again and again while the disk or a model's queue is full."""
        while True:
            try:
                return commit()
            except StorageError as error:
                trouble = str(error)
            except Refusal as refusal:
                if refusal.retry_after is None:
                    raise
                trouble = "a model's queue is full"
            if self._hub.stopping.is_set():
                raise _Stopped
            self._wait(trouble)
