"""What senders hand to a model, with the text that is kept if it cannot be used."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from onlinekrig.arrays import Ints
from onlinekrig.service.events import to_json
from onlinekrig.service.records import Record

Note = tuple[str, dict[str, Any]]  # for the log: its kind and its body
MAX_KEPT_PAYLOAD = 1 << 16  # how much of a rejected message is kept


@dataclass(frozen=True)
class Message:
    """Readings from a sender that cannot be answered, such as an MQTT publisher.

    A `key` that was seen before marks a repeat. If the `digest` differs, its values replace the earlier ones.
    """

    payload: str  # as it arrived; it is kept if the message is rejected
    records: Sequence[Record]
    key: str | None = None
    digest: str = ""
    text_of: Callable[[int], str] | None = None  # the part of the payload that is one record's, if it has several
    envelope: Mapping[str, Any] = field(default_factory=dict)  # what else a replay needs, such as the topic
    number: int | None = None  # of its note among the rejected, if it is being replayed


class Rejected(NamedTuple):
    """A message that no model has taken."""

    payload: str
    reason: str
    envelope: Mapping[str, Any]
    model: str | None = None  # that it was for, if that exists


class Sent(NamedTuple):
    """Records, the way by which they came, and the text that each came in."""

    rows: Sequence[Record]
    source: str
    text_of: Callable[[int], str]

    @classmethod
    def over_http(cls, rows: Sequence[Record], text_of: Callable[[int], str] | None) -> "Sent":
        return cls(rows, "http", text_of or (lambda row: to_json(rows[row]).decode()))

    @classmethod
    def of(cls, messages: Sequence[Message], source: str) -> "Sent":
        places = [(message, row) for message in messages for row in range(len(message.records))]

        def text_of(position: int) -> str:
            message, row = places[position]
            return message.payload if message.text_of is None else message.text_of(row)

        return cls([message.records[row] for message, row in places], source, text_of)

    def only(self, rows: Ints) -> "Sent":
        return Sent([self.rows[row] for row in rows], self.source, lambda position: self.text_of(rows[position]))


def rejection(source: str, model: str | None, payload: str, reason: str, **more: Any) -> Note:
    """The log's note of a message or a reading that could not be used."""
    note = {"source": source, "model": model, "reason": reason, "payload": payload[:MAX_KEPT_PAYLOAD]}
    if len(payload) > MAX_KEPT_PAYLOAD:
        more["cut"] = True
    return "rejected", note | more
