"""From lines of InfluxDB line protocol to the records of models."""

import hashlib
import time
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from onlinekrig.errors import InputError
from onlinekrig.service import device_times, line_protocol
from onlinekrig.service.hub import Hub
from onlinekrig.service.line_protocol import Point
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.sent import Message, Rejected
from onlinekrig.service.served import ServedModel

SOURCE = "influx"


@dataclass
class _Reading:
    """The lines that InfluxDB would merge into one point: those with one measurement, tags and timestamp."""

    point: Point  # with the fields of all of them
    key: str | None  # lines without a time are never merged, nor known again
    lines: list[str] = field(default_factory=list)


def by_model(
    hub: Hub, body: bytes, bucket: str, precision: str, arrived: float | None = None
) -> tuple[dict[ServedModel, list[Message]], list[Rejected]]:
    """The messages for each model, and the lines that reach none. They `arrived` now, or at these Unix seconds."""
    most = hub.limits.rows
    lines = list(islice(line_protocol.parse(body, precision), most + 1))
    if len(lines) > most:
        raise Refusal(413, f"there are more lines than the limit of {most:,}; send them in parts", retry_after=1)
    arrived = time.time() if arrived is None else arrived
    # No model has a longer name than this, and the sender can make it any length.
    envelope = {"bucket": bucket[:80], "precision": precision, "arrived": arrived}
    readings, rejected = _merge_lines(lines, dict(hub.models), envelope)
    messages: dict[ServedModel, list[Message]] = {}
    for (model, _), reading in readings.items():
        record = _record(model, reading.point, arrived)
        fields = model.spec.field_paths.of_record(reading.point.fields)
        digest = _hash([fields.get(name) for name in model.state.setup.responses])
        message = Message("\n".join(reading.lines), [record], key=reading.key, digest=digest, envelope=envelope)
        messages.setdefault(model, []).append(message)
    return messages, rejected


def _merge_lines(
    lines: list[tuple[str, Point | InputError]], models: dict[str, ServedModel], envelope: dict[str, Any]
) -> tuple[dict[tuple[ServedModel, str | int], _Reading], list[Rejected]]:
    """Readings by their model and their key, or their line's number if they have none; and the rejected lines."""
    bucket = envelope["bucket"]
    readings: dict[tuple[ServedModel, str | int], _Reading] = {}
    rejected = []
    for number, (line, point) in enumerate(lines):
        if isinstance(point, InputError):
            is_garbled = str(point) == line_protocol.NOT_TEXT
            rejected.append(Rejected(line, str(point), envelope | {"garbled": True} if is_garbled else envelope))
            continue
        model = models.get(point.measurement) or models.get(bucket)
        if model is None:
            names = f"the measurement {point.measurement[:80]!r} nor the bucket {bucket!r}"
            rejected.append(Rejected(line, f"neither {names} names a model", envelope))
            continue
        key = _key_of(model, point)
        reading = readings.setdefault((model, key or number), _Reading(point, key))
        reading.lines.append(line)
        reading.point.fields.update(point.fields)
    return readings, rejected


def _key_of(model: ServedModel, point: Point) -> str | None:
    """What a point is known again by. A sensor or a time that `fields` finds among its fields counts as a tag."""
    state, spec = model.state, model.spec
    time_name = device_times.name_of_time(state)
    identity: tuple[Any, ...] = (point.measurement, sorted(point.tags.items()), point.nanoseconds)
    if point.nanoseconds is None:
        record = spec.field_paths.of_record({**point.tags, **point.fields})
        is_plain = time_name in record and time_name not in spec.fields
        if is_plain or not device_times.is_absolute(device_times.own_time(record, state, spec)):
            return None
        identity += (sorted(point.fields.items()),)  # with a time of its own, an equal line is the same reading
    elif spec.fields:
        fields = spec.field_paths.of_record(point.fields)
        names = [name for name in (spec.sensor_column, time_name) if name in spec.field_paths.paths]
        identity += tuple(fields[name] for name in names if name in fields and name not in point.fields)
    return f"{SOURCE}:{_hash(identity)}"


def _record(model: ServedModel, point: Point, arrived: float) -> dict[str, Any]:
    """A point's tags and fields. Unless they give the time factor, it is the timestamp, or else the arrival."""
    state, spec = model.state, model.spec
    record = spec.field_paths.of_record({**point.tags, **point.fields})
    name = device_times.name_of_time(state)
    if name is None or name in record:
        return record
    if point.nanoseconds is not None:
        record[name] = device_times.as_time(state, point.nanoseconds)
    elif not device_times.is_absolute(device_times.own_time(record, state, spec)):
        record[name] = device_times.as_time(state, round(arrived * 10**9))
    return record


def _hash(value: object) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=16).hexdigest()
