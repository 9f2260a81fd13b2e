"""From an MQTT message to the records of a model."""

import logging
import re
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakSet

import orjson

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.limits import speaks_of_limit
from onlinekrig.service import device_times
from onlinekrig.service.bodies import parse_records
from onlinekrig.service.config import Limits, ServedSpec
from onlinekrig.service.hub import Hub
from onlinekrig.service.mqtt_deliveries import Delivery
from onlinekrig.service.mqtt_topics import Topics
from onlinekrig.service.originals import Originals
from onlinekrig.service.records import wanted_columns
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.sent import MAX_KEPT_PAYLOAD, Message, Rejected
from onlinekrig.service.served import ServedModel
from onlinekrig.stream.state import State
from onlinekrig.tables.fields import MESSAGE_ID
from onlinekrig.tables.style import TEXT, Style
from onlinekrig.tables.table import Origin

SOURCE = "mqtt"
_RESPONSE = "response"  # the wildcard of a topic filter that says which response a bare reading is
_BARE_BYTES = 100  # a longer payload is not tried as a single reading
_BARE_GAPS = ("nan", "-nan", "none", "null")  # what devices publish when a measurement fails
# Firmware prints a failed measurement into JSON as nan. Strings are matched too, so that they are passed over.
_STRING_OR_NAN = re.compile(rb'("(?:\\.|[^"\\])*+"?)|-?\bnan\b', re.IGNORECASE | re.DOTALL)
_IDENTIFYING = (MESSAGE_ID, "time", "timestamp")  # keys that tell equal readings apart
_logger = logging.getLogger("onlinekrig.mqtt")
_warned_of_zone: WeakSet[ServedModel] = WeakSet()


def read(
    hub: Hub, topics: Topics, delivery: Delivery, serial: int | str, arrived: float
) -> tuple[ServedModel, Message] | Rejected:
    """A delivery's model and its message, or else why it has none. `arrived` is in seconds since 1970."""
    kept = delivery.payload[: 4 * MAX_KEPT_PAYLOAD + 4]  # enough for the note to be cut, whatever the characters
    text = f"{delivery.topic} {kept.decode(errors='backslashreplace')}"
    envelope: dict[str, Any] = {"topic": delivery.topic, "serial": serial, "arrived": arrived}
    if text.encode() != b"%s %s" % (delivery.topic.encode(), kept):
        envelope["garbled"] = True
    model = None
    try:
        name, from_topic = topics.route(delivery.topic)
        model = hub.get(name)
        state, spec = model.state, model.spec
        payload = _as_table(delivery, from_topic, state, spec)
        sent, origin = _records(payload, hub.limits, state, spec)
        defaults = spec.field_paths.of_record(dict(from_topic))
        records = [defaults | record for record in sent]
        _place_local_times(model, records, arrived)
    except (InputError, Refusal) as error:
        reason = str(error).replace("the body", "the message")
        return Rejected(text, reason, envelope, None if model is None else model.name)
    originals = Originals(payload, Style(), sent, origin)
    text_of = partial(_text_of_record, delivery.topic, originals) if len(records) > 1 else None
    identity = delivery.digest if _identifies_itself(state, records) else serial
    return model, Message(text, records, key=f"{SOURCE}:{identity}", text_of=text_of, envelope=envelope)


def _as_table(delivery: Delivery, from_topic: dict[str, str], state: State, spec: ServedSpec) -> bytes:
    """The payload as a request's body could be: a bare reading becomes an object, and nan in JSON null."""
    payload = delivery.payload
    if payload.lstrip().startswith((b"{", b"[")):
        return _STRING_OR_NAN.sub(lambda found: found[1] or b"null", payload) if b"nan" in payload.lower() else payload
    if len(payload) >= _BARE_BYTES:
        return payload
    text = payload.decode(errors="replace").strip().strip('"')
    value: Any = text
    with suppress(orjson.JSONDecodeError):
        value = orjson.loads(text)
    if text.lower() in _BARE_GAPS:
        value = None
    elif type(value) not in (int, float) and ("\n" in text or not speaks_of_limit(text)):  # a bool is no number
        return payload
    response = _response_of(delivery.topic, from_topic, state, spec)
    return orjson.dumps(spec.field_paths.as_sent({response: value}))


def _response_of(topic: str, from_topic: dict[str, str], state: State, spec: ServedSpec) -> str:
    """Which response a bare reading is. The topic names it, by its own name or by a path in `fields`."""
    responses = state.setup.responses
    by_level = {name: name for name in responses}
    by_level |= {path: name for name in responses for path in spec.field_paths.paths.get(name, ())}
    if _RESPONSE in from_topic and _RESPONSE not in (*state.space.names, spec.sensor_column):
        if from_topic[_RESPONSE] not in by_level:
            raise unknown_name("response", from_topic[_RESPONSE], by_level)
        return by_level[from_topic[_RESPONSE]]
    if len(responses) == 1:
        return responses[0]
    levels = topic.split("/")
    for name in (*state.space.names, spec.sensor_column):  # a sensor may be called like a response
        if name in from_topic and from_topic[name] in levels:
            levels.remove(from_topic[name])
    named = {by_level[level] for level in levels if level in by_level}
    if len(named) != 1:
        raise InputError(f"the topic of a bare reading must name one response (there is: {', '.join(by_level)})")
    return named.pop()


def _records(payload: bytes, limits: Limits, state: State, spec: ServedSpec) -> tuple[list[dict[str, Any]], Origin]:
    if len(payload) > limits.body_bytes:
        raise InputError(f"the message is larger than {limits.body_bytes:,} bytes")
    wanted = dict.fromkeys(_IDENTIFYING, TEXT) | wanted_columns(state, spec)
    records, origin = parse_records(payload, limits, wanted, fields=spec.field_paths)
    if not records or not all(isinstance(record, dict) for record in records):
        raise InputError("a list must hold one or more objects")
    return records, origin


def _place_local_times(model: ServedModel, records: list[dict[str, Any]], arrived: float) -> None:
    """Check a device's local time against the arrival. Several records are a backlog, of which that says nothing."""
    state, spec = model.state, model.spec
    if model not in _warned_of_zone and (warning := device_times.zone_warning(records, state, spec)):
        _warned_of_zone.add(model)
        _logger.warning("%s: %s", model.name, warning)
    name = device_times.name_of_time(state)
    local = device_times.local_time(records[0], state, spec) if len(records) == 1 else None
    if name is not None and local is not None:
        records[0][name] = device_times.placed(local, spec.timezone, arrived)


def _text_of_record(topic: str, originals: Originals, row: int) -> str:
    return f"{topic} {originals.text_of(row)}"


def _identifies_itself(state: State, records: list[dict[str, Any]]) -> bool:
    """Equal readings with a time or an id are one reading, even if the publisher sent it twice."""
    names = (*_IDENTIFYING, device_times.name_of_time(state))
    return all(any(name is not None and record.get(name) is not None for name in names) for record in records)
