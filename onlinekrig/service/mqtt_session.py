"""What the data folder remembers of its session with the broker.

A session outlives the service, with every filter that it was ever given, and MQTT has no way to list them.
So they are recorded before they are subscribed to, and struck off once the broker has dropped them.
"""

import secrets
import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import product

from onlinekrig.storage.log import Log, Stream

_NAME = "onlinekrig"  # the whole client id in release 0.1, and the start of those that are made up
_RANDOM_BYTES = 6  # the id stays within the 23 letters and digits that every broker must take
_DEEPEST = 8  # levels of a topic; about 3 * 2 ** levels filters can match it
_LONGEST = 256  # characters of a topic, which bounds what is remembered of those filters
_MOST_SWEPT = 20_000  # filters that one run unsubscribes from on suspicion


@dataclass(frozen=True)
class _Record:
    """The spec of the session's stream. Release 0.1 stored an empty one, which the defaults describe."""

    made_up: bool = False  # whether the client id is the service's own choice
    begun: bool = True  # whether the broker should have the session
    filters: list[str] = field(default_factory=list)  # that it may hold
    complete: bool = False  # whether it holds no others
    lost_at: float | None = None


class Session:
    """The session of a client id, or with None the folder's own. `filters` are those that it should hold."""

    def __init__(self, log: Log, client_id: str | None, filters: Sequence[str]) -> None:
        stream = _stream_of(log, client_id)
        self.client_id = client_id or stream.name
        self._stream = stream.id
        self._log = log
        self._filters = list(filters)
        self._record = _Record(**stream.spec)
        self._swept: set[str] = set()

    @property
    def lost_at(self) -> float | None:
        """When the broker was last found without the session."""
        return self._record.lost_at

    @property
    def begun(self) -> bool:
        return self._record.begun

    @property
    def is_known(self) -> bool:
        """Whether all of its filters are recorded, as they are if this folder saw it begin."""
        return self._record.complete

    def connected(self, is_present: bool) -> None:
        """Record the broker's word on whether it had the session, and the filters that are about to be added."""
        record = self._record
        if not is_present:
            record = replace(record, filters=[], complete=True, lost_at=time.time() if record.begun else record.lost_at)
        self._save(replace(record, begun=True, filters=sorted({*record.filters, *self._filters})))

    def stale_filters(self) -> list[str]:
        """Those to unsubscribe from on connecting: the dropped ones, and unrecorded ones that would be wider."""
        dropped = {each for each in self._record.filters if each not in self._filters}
        return sorted(dropped.union(*map(self.suspects, self._filters)))

    def suspects(self, topic: str) -> list[str]:
        """If filters may be unrecorded, all that could match a topic and are not wanted. None is given twice."""
        levels = topic.split("/")
        is_too_large = len(levels) > _DEEPEST or len(topic) > _LONGEST
        if self.is_known or is_too_large or len(self._swept) >= _MOST_SWEPT or topic in self._swept:
            return []
        found = set(_filters_matching(levels)) - self._swept
        self._swept |= found
        return sorted(found.difference(self._filters))

    def unsubscribed(self, filters: Iterable[str]) -> None:
        gone = set(filters)
        self._save(replace(self._record, filters=[each for each in self._record.filters if each not in gone]))

    def _save(self, record: _Record) -> None:
        if record != self._record:
            self._log.respecify(self._stream, asdict(record))
            self._record = record


def _stream_of(log: Log, client_id: str | None) -> Stream:
    """Whoever connects with a session's id takes it over or erases it, so a new folder makes up its own."""
    for stream in log.streams("mqtt"):
        if stream.name.lower() == (client_id or _NAME).lower() or (client_id is None and stream.spec.get("made_up")):
            return stream
    name = client_id or _NAME + secrets.token_hex(_RANDOM_BYTES)
    return log.create("mqtt", name, asdict(_Record(made_up=client_id is None, begun=False)))


def _filters_matching(levels: list[str]) -> Iterable[str]:
    """Every filter that matches all that a topic or a filter does."""
    choices = [{level, "+"} for level in levels if level != "#"]
    for depth in range(len(choices) + 1):
        for start in product(*choices[:depth]):
            yield "/".join((*start, "#"))
            if depth == len(levels):
                yield "/".join(start)
