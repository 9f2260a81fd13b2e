"""From the note of a rejected message back to the message, as it would be read if it came now."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from onlinekrig.errors import InputError
from onlinekrig.service import device_times, line_messages, line_protocol, mqtt_messages
from onlinekrig.service.hub import Hub
from onlinekrig.service.line_protocol import Point
from onlinekrig.service.mqtt_deliveries import Delivery
from onlinekrig.service.mqtt_topics import Topics
from onlinekrig.service.sent import MAX_KEPT_PAYLOAD, Message, Rejected
from onlinekrig.service.served import ServedModel

Kept = Mapping[str, Any]  # a note, as `GET /v1/rejected` lists it
_SURELY_NANOSECONDS = 2**63 // 1000  # in any coarser unit, so large a timestamp is out of range
# A topic may hold spaces too, so the end of one is known only before JSON, or at the only space.
_TOPIC = re.compile(r"[^ ]*(?= [^ ]*\Z)|[^\n]*?(?= [{\[])")
_EARLIER_RELEASE = "an earlier release kept this message"


class NotReplayable(Exception):
    """The note does not hold all that came, whatever is mended."""


class KeptMessages:
    """Reads notes with the hub's present models and topic filters."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._topics = Topics({} if hub.settings.mqtt is None else hub.settings.mqtt.topics)

    def is_for(self, note: Kept, name: str) -> bool:
        """Whether the message was meant for this model, then or now."""
        if note["model"] == name:
            return True
        if "id" in note:
            return False
        if note["source"] == mqtt_messages.SOURCE:
            topic = _topic_of(note)
            return topic is not None and self._topics.matches(topic) and self._topics.route(topic)[0] == name
        measurement = re.split("[ ,]", note["payload"], maxsplit=1)[0]  # no model's name needs an escape
        return name == (measurement if measurement in self._hub.models else note.get("bucket"))

    def read(self, note: Kept) -> tuple[ServedModel, list[Message]]:
        """The model and the messages, each with a key. Raises `InputError` if they still reach none."""
        _check_whole(note)
        arrived = note.get("arrived", note["at"])
        read = self._published if note["source"] == mqtt_messages.SOURCE else self._written
        model, messages = read(note, arrived)
        number = note["number"]
        return model, [
            replace(message, number=number, key=message.key or f"replay:{number}:{position}")
            for position, message in enumerate(messages)
        ]

    def _published(self, note: Kept, arrived: float) -> tuple[ServedModel, list[Message]]:
        topic = _topic_of(note)
        if topic is None:
            raise NotReplayable(f"{_EARLIER_RELEASE} without marking where its topic ends")
        delivery = Delivery(topic, note["payload"][len(topic) + 1 :].encode(), packet=0, duplicate=False)
        serial = note.get("serial", f"replay:{note['number']}")
        found = mqtt_messages.read(self._hub, self._topics, delivery, serial, arrived)
        if isinstance(found, Rejected):
            raise InputError(found.reason)
        model, message = found
        state, spec = model.state, model.spec
        name = device_times.name_of_time(state)
        if name is not None and spec.stamp_on_arrival:
            stamp = {name: device_times.as_time(state, round(arrived * 10**9))}
            records = [
                {**record, **stamp} if device_times.own_time(record, state, spec) is None else record
                for record in message.records
            ]
            message = replace(message, records=records)
        return model, [message]

    def _written(self, note: Kept, arrived: float) -> tuple[ServedModel, list[Message]]:
        body = note["payload"].encode()
        if "precision" not in note:
            for _, point in line_protocol.parse(body):
                timestamp = point.nanoseconds if isinstance(point, Point) else None
                if timestamp is not None and abs(timestamp) < _SURELY_NANOSECONDS:
                    raise NotReplayable(f"{_EARLIER_RELEASE} without the precision of its timestamp")
        bucket = note.get("bucket", note["model"] or "")
        by_model, rejected = line_messages.by_model(self._hub, body, bucket, note.get("precision", "ns"), arrived)
        if rejected:
            raise InputError(rejected[0].reason)
        if len(by_model) != 1:
            raise NotReplayable("it holds no line")
        return by_model.popitem()


def _topic_of(note: Kept) -> str | None:
    if "topic" in note:
        return str(note["topic"])
    found = _TOPIC.match(note["payload"])
    return found[0] if found else None


def _check_whole(note: Kept) -> None:
    if "id" in note:
        raise NotReplayable(
            f"this is no message, but the reading {note['id']}, which the model set aside as {note['reason']}; "
            "correct it, or have it sent again"
        )
    payload = note["payload"]
    is_unmarked = "arrived" not in note  # an earlier release did not say what it had done to a payload
    if note.get("cut") or (is_unmarked and len(payload.encode()) >= MAX_KEPT_PAYLOAD):
        raise NotReplayable(f"only its first {MAX_KEPT_PAYLOAD:,} characters were kept")
    if note.get("garbled") or (is_unmarked and re.search(r"\\x[89a-f][0-9a-f]", payload)):
        raise NotReplayable("it is not UTF-8 text, so its bytes were not kept as they came")
