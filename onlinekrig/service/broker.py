"""The MQTT broker as the rest of the service sees it: how the connection stands, and a way to publish."""

import threading
import time
from collections import deque
from concurrent.futures import Future
from typing import NamedTuple

from onlinekrig.errors import InputError

_MOST_UNCONFIRMED = 1000  # messages that may wait while the broker is away
_LONGEST_TOPIC = 65_535  # bytes, as MQTT sets it


class Outgoing(NamedTuple):
    topic: str
    payload: bytes | str
    confirmed: Future[None]


class Broker:
    """Any thread may read it and publish. The subscriber's thread, which alone uses the connection, does the rest."""

    def __init__(self) -> None:
        self.lost_since: float | None = time.time()  # Unix time; from the start until the first connection
        self.session_lost: float | None = None  # when the broker was last found to have dropped the session
        self._lock = threading.Lock()
        self._waiting: deque[Outgoing] = deque()
        self._sent: dict[int, Future[None]] = {}  # by packet id
        self._is_closed = False

    @property
    def connected(self) -> bool:
        """Whether the broker has taken the subscriptions, and the connection has not ended since."""
        return self.lost_since is None

    def publish(self, topic: str, payload: bytes | str) -> Future[None]:
        """Send a message at QoS 1, in order, as soon as there is a connection.

        The future ends once the broker has it. It fails with `ConnectionError` if too many are waiting, or
        if the service stops first. It can be cancelled until the message is sent.
        """
        check_topic(topic)
        confirmed: Future[None] = Future()
        with self._lock:
            if self._is_closed:
                confirmed.set_exception(ConnectionError("the service is shutting down"))
            elif len(self._waiting) + len(self._sent) >= _MOST_UNCONFIRMED:
                confirmed.set_exception(ConnectionError(f"{_MOST_UNCONFIRMED:,} messages are waiting for the broker"))
            else:
                self._waiting.append(Outgoing(topic, payload, confirmed))
        return confirmed

    def found(self) -> None:
        self.lost_since = None

    def lost(self) -> None:
        if self.lost_since is None:
            self.lost_since = time.time()

    def next_to_send(self) -> Outgoing | None:
        while self._waiting:
            outgoing = self._waiting.popleft()
            if outgoing.confirmed.set_running_or_notify_cancel():
                return outgoing
        return None

    def sent(self, outgoing: Outgoing, packet: int) -> None:
        self._sent[packet] = outgoing.confirmed

    def confirm(self, packet: int) -> None:
        if confirmed := self._sent.pop(packet, None):
            confirmed.set_result(None)

    def close(self) -> None:
        """Fail what the broker has not confirmed, and all that is published from now on."""
        with self._lock:
            self._is_closed = True
        unconfirmed = [*self._sent.values(), *(outgoing.confirmed for outgoing in iter(self.next_to_send, None))]
        self._sent.clear()
        for confirmed in unconfirmed:
            confirmed.set_exception(ConnectionError("the service stopped before the broker confirmed the message"))


def check_topic(topic: str) -> None:
    """Refuse a topic that cannot be published to. A broker would end the connection over it, again and again."""
    if not 0 < len(topic.encode(errors="replace")) <= _LONGEST_TOPIC or not topic.isprintable() or {*topic} & {*"+#"}:
        raise InputError(f"{topic[:200]!r} cannot be published to: a topic is printable text without '+' and '#'")
