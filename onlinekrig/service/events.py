"""Recent events of one model, for its event stream, and its rate of ingestion."""

import threading
import time
from collections import deque
from itertools import islice
from typing import Any, NamedTuple

import orjson

_KEPT_BYTES = 4 << 20
_RATE_SECONDS = 120


def to_json(value: Any) -> bytes:
    """Arrays become lists, and what is not finite becomes null."""
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY, default=lambda array: array.tolist())


class Event(NamedTuple):
    number: int
    kind: str
    data: bytes


class Events:
    """Bounded by size. Numbers start from the clock, so they still rise after a restart."""

    def __init__(self) -> None:
        self._lock, self._bytes = threading.Lock(), 0
        self._kept: deque[Event] = deque()
        self._arrivals: dict[int, int] = {}
        self.latest = self.dropped = time.time_ns() // 1000

    def publish(self, kind: str, data: bytes) -> None:
        with self._lock:
            self.latest += 1
            self._kept.append(Event(self.latest, kind, data))
            self._bytes += len(data) + 200
            while self._bytes > _KEPT_BYTES and len(self._kept) > 1:
                oldest = self._kept.popleft()
                self._bytes, self.dropped = self._bytes - len(oldest.data) - 200, oldest.number

    def after(self, number: int) -> list[Event]:
        with self._lock:
            return list(islice(reversed(self._kept), max(self.latest - number, 0)))[::-1]

    def count(self, rows: int) -> None:
        now = int(time.monotonic())
        with self._lock:
            if now not in self._arrivals:
                self._arrivals = {second: n for second, n in self._arrivals.items() if second > now - _RATE_SECONDS - 1}
            self._arrivals[now] = self._arrivals.get(now, 0) + rows

    def rates(self) -> list[int]:
        """Readings in each of the last whole seconds, oldest first."""
        now = int(time.monotonic())
        return [self._arrivals.get(second, 0) for second in range(now - _RATE_SECONDS, now)]
