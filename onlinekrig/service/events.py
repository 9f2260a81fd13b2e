"""Recent events of one model, for its event stream, and its rate of ingestion."""

import threading
import time
from collections import deque
from itertools import islice
from typing import Any, NamedTuple

import orjson

_KEPT_BYTES = 4 << 20  # of events, for listeners that are behind or that reconnect
_OVERHEAD_BYTES = 200  # about what Python needs for an event besides its data
_RATE_SECONDS = 120  # how far back the page draws the rate


def to_json(value: Any) -> bytes:
    """Arrays become lists, and what is not finite becomes null."""
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY, default=lambda array: array.tolist())


class Event(NamedTuple):
    number: int
    kind: str
    data: bytes  # JSON

    @property
    def size(self) -> int:
        return len(self.data) + _OVERHEAD_BYTES


class Events:
    """Keeps the latest events up to a total size, and counts the readings of each second.

    `latest` is the number of the newest event, and `dropped` that of the newest that is no longer kept.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: deque[Event] = deque()
        self._kept_bytes = 0
        self._arrivals: dict[int, int] = {}  # readings, by second
        self.latest = time.time_ns() // 1000  # from the clock, so that numbers still rise after a restart
        self.dropped = self.latest

    def publish(self, kind: str, data: bytes) -> None:
        with self._lock:
            self.latest += 1
            event = Event(self.latest, kind, data)
            self._kept.append(event)
            self._kept_bytes += event.size
            while self._kept_bytes > _KEPT_BYTES and len(self._kept) > 1:
                oldest = self._kept.popleft()
                self._kept_bytes -= oldest.size
                self.dropped = oldest.number

    def after(self, number: int) -> list[Event]:
        """The kept events that have a higher number, oldest first."""
        with self._lock:
            newest_first = list(islice(reversed(self._kept), max(self.latest - number, 0)))
        return newest_first[::-1]

    def count(self, rows: int) -> None:
        """Add readings to the count of the present second."""
        now = int(time.monotonic())
        with self._lock:
            if now not in self._arrivals:
                oldest = now - _RATE_SECONDS
                self._arrivals = {second: count for second, count in self._arrivals.items() if second >= oldest}
            self._arrivals[now] = self._arrivals.get(now, 0) + rows

    def rates(self) -> list[int]:
        """Readings in each of the last whole seconds, oldest first."""
        now = int(time.monotonic())
        return [self._arrivals.get(second, 0) for second in range(now - _RATE_SECONDS, now)]
