"""The messages of all alerts, which are both their history and what is still to be sent."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import tenacity

from onlinekrig.service.alerts.watch import Message
from onlinekrig.storage.log import MAX_NOTES, Commit, Log, StorageError

_NOTE = "alert"
_BACK_OFF = tenacity.wait_exponential(multiplier=0.5, max=60)  # seconds
_IDLE_SECONDS = 0.1  # between looks for a new message
_logger = logging.getLogger("onlinekrig.alerts")


class Undelivered(Exception):
    """A receiver has not taken a message. The text is fit to be shown, and holds no address."""


class Unacceptable(Undelivered):
    """A receiver has refused this very message, so sending it again would only hold up the next."""


class Outbox:
    """Keeps the latest messages, numbered without gaps. One thread adds to it, and any may read."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._lock = threading.Lock()
        most = MAX_NOTES[_NOTE]
        self._messages: deque[Message] = deque(reversed(log.notes(None, _NOTE, most)), maxlen=most)
        self._unsaved: deque[Message] = deque(maxlen=most)
        self.latest: int = self._messages[-1]["number"] if self._messages else 0

    @property
    def is_saved(self) -> bool:
        return not self._unsaved

    def add(self, messages: list[Message], facts: dict[str, Any]) -> None:
        """Number the messages, make them durable together with the facts, and offer them to the senders.

        A full disk must not silence alerts. So they are offered even if this raises, and saved by a later call.
        """
        for number, message in enumerate(messages, self.latest + 1):
            message["number"] = number
        self._unsaved += messages
        try:
            self._log.commit(None, Commit(notes=[(_NOTE, message) for message in self._unsaved], facts=facts))
            self._unsaved.clear()
        finally:
            with self._lock:
                self._messages += messages
                self.latest += len(messages)

    def after(self, number: int) -> Message | None:
        """The oldest kept message with a higher number."""
        with self._lock:
            newer = min(self.latest - number, len(self._messages))
            return self._messages[-newer] if newer > 0 else None

    def newest_first(self) -> list[Message]:
        with self._lock:
            return list(reversed(self._messages))


class Sender:
    """Hands the messages to one receiver, in order and in a thread of its own. `deliver` raises `Undelivered`.

    How far it has got is stored after each, so a kill can repeat one message and lose none.
    """

    def __init__(
        self, name: str, deliver: Callable[[Message], None], outbox: Outbox, log: Log, stopping: threading.Event
    ) -> None:
        self.name = name
        self._deliver = deliver
        self._outbox = outbox
        self._log = log
        self._stopping = stopping
        stored = log.recall(None, progress_key(name))
        # A new receiver is not sent the history.
        self._sent: int = outbox.latest if stored is None else min(stored["sent"], outbox.latest)
        self._dropped: int = 0 if stored is None else stored["dropped"]
        self._error: str | None = None
        self._store_progress()
        self.thread = threading.Thread(target=self._loop, name=f"alerts to {name}", daemon=True)

    def described(self) -> dict[str, Any]:
        return {"waiting": self._outbox.latest - self._sent, "dropped": self._dropped, "error": self._error}

    def _loop(self) -> None:
        retrying = tenacity.Retrying(
            wait=_BACK_OFF,
            stop=tenacity.stop_when_event_set(self._stopping),
            sleep=self._pause,
            before_sleep=self._note_failure,
        )
        with suppress(tenacity.RetryError):  # the service is stopping
            while not self._stopping.is_set():
                retrying(self._send_next)

    def _pause(self, seconds: float) -> None:
        self._stopping.wait(seconds)

    def _send_next(self) -> None:
        message = self._outbox.after(self._sent)
        if message is None or self._stopping.is_set():
            self._pause(_IDLE_SECONDS)
            return
        dropped = message["number"] - self._sent - 1  # the outbox overflowed
        try:
            self._deliver(message)
            self._error = None
        except Unacceptable as refusal:
            self._error = str(refusal)
            dropped += 1
        if dropped:
            _logger.warning("%d alerts never reached the %s: %s", dropped, self.name, self._error or "too many waited")
        self._dropped += dropped
        self._sent = message["number"]
        self._store_progress()

    def _store_progress(self) -> None:
        with suppress(StorageError):  # then a restart repeats messages, under their ids
            self._log.remember(None, progress_key(self.name), {"sent": self._sent, "dropped": self._dropped})

    def _note_failure(self, attempt: tenacity.RetryCallState) -> None:
        assert attempt.outcome is not None
        error = attempt.outcome.exception()
        text = str(error) if isinstance(error, Undelivered) else type(error).__name__  # its text may hold the address
        if text != self._error:
            _logger.warning("an alert has not reached the %s: %s; trying again until it does", self.name, text)
        self._error = text


def progress_key(receiver: str) -> str:
    """Of the fact that says how far a receiver has been served."""
    return f"alerts.sent.{receiver}"
