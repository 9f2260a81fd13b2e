"""Readings in InfluxDB line protocol.

Telegraf drops its whole batch on any 4xx but 401, 403, 413 and 429, so no other is ever sent.
"""

import asyncio
import hashlib
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.service import line_protocol
from onlinekrig.service.bodies import read_body
from onlinekrig.service.hub import Hub
from onlinekrig.service.line_protocol import Point
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import TheHub
from onlinekrig.service.sent import Message
from onlinekrig.service.served import ServedModel

router = APIRouter(tags=["observations"])
_SOURCE = "influx"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BODY = {"requestBody": {"content": {"text/plain": {"schema": {"type": "string"}, "example": "air,x=1,y=2 z=0.5"}}}}


@router.post("/api/v2/write", status_code=204, openapi_extra=_BODY)
async def write(
    request: Request,
    hub: TheHub,
    bucket: Annotated[str, Query(description="The model for lines whose measurement names none.")] = "",
    precision: Annotated[str, Query(json_schema_extra={"enum": list(line_protocol.NANOSECONDS)})] = "ns",
) -> Response:
    """Absorb InfluxDB line protocol. The answer comes once each line is durable, in a model or in `/v1/rejected`."""
    try:
        body = await read_body(request, hub.limits)
    except Refusal as refusal:
        if refusal.status == 413:
            raise
        raise Refusal(403, str(refusal)) from None
    if precision and precision not in line_protocol.NANOSECONDS:
        raise Refusal(403, str(unknown_name("precision", precision, line_protocol.NANOSECONDS)))
    by_model, rejected = await asyncio.to_thread(_messages_by_model, hub, body, bucket, precision or "ns")
    for model, messages in by_model.items():
        try:
            await asyncio.wrap_future(model.take_messages(messages, _SOURCE))
        except Refusal as refusal:
            if refusal.status != 404:  # the model was deleted meanwhile
                raise
            rejected += [(message.payload, str(refusal)) for message in messages]
    await asyncio.to_thread(hub.reject, _SOURCE, rejected)
    return Response(status_code=204)


@dataclass
class _Reading:
    """The lines that InfluxDB would merge into one point: those with one measurement, tags and timestamp."""

    point: Point  # with the fields of all of them
    key: str | None  # lines without a timestamp are never merged, nor known again
    lines: list[str] = field(default_factory=list)


def _messages_by_model(
    hub: Hub, body: bytes, bucket: str, precision: str
) -> tuple[dict[ServedModel, list[Message]], list[tuple[str, str]]]:
    """The messages for each model, and (line, reason) for the lines that reach none."""
    most = hub.limits.rows
    lines = list(islice(line_protocol.parse(body, precision), most + 1))
    if len(lines) > most:
        raise Refusal(413, f"there are more lines than the limit of {most:,}; send them in parts", retry_after=1)
    readings, rejected = _merge_lines(lines, dict(hub.models), bucket)
    by_model: dict[ServedModel, list[Message]] = {}
    now = time.time_ns()
    for (model, _), reading in readings.items():
        values = [reading.point.fields.get(name) for name in model.state.setup.responses]
        message = Message(
            payload="\n".join(reading.lines),
            records=[_record(model, reading.point, now)],
            key=reading.key,
            digest=_hash(values),
        )
        by_model.setdefault(model, []).append(message)
    return by_model, rejected


def _merge_lines(
    lines: list[tuple[str, Point | InputError]], models: dict[str, ServedModel], bucket: str
) -> tuple[dict[tuple[ServedModel, str | int], _Reading], list[tuple[str, str]]]:
    """Readings by their model and their key, or their line's number if they have none; and the rejected lines."""
    readings: dict[tuple[ServedModel, str | int], _Reading] = {}
    rejected = []
    for number, (line, point) in enumerate(lines):
        if isinstance(point, InputError):
            rejected.append((line, str(point)))
            continue
        model = models.get(point.measurement) or models.get(bucket)
        if model is None:
            names = f"the measurement {point.measurement[:80]!r} nor the bucket {bucket[:80]!r}"
            rejected.append((line, f"neither {names} names a model"))
            continue
        key = _key_of(point)
        reading = readings.setdefault((model, key or number), _Reading(point, key))
        reading.lines.append(line)
        reading.point.fields.update(point.fields)
    return readings, rejected


def _key_of(point: Point) -> str | None:
    if point.nanoseconds is None:
        return None
    identity = (point.measurement, sorted(point.tags.items()), point.nanoseconds)
    return f"{_SOURCE}:{_hash(identity)}"


def _record(model: ServedModel, point: Point, now: int) -> dict[str, Any]:
    """A point's tags and fields. Unless they give the time factor, it is the timestamp, or else `now`."""
    space = model.state.space
    record: dict[str, Any] = {**point.tags, **point.fields}
    if space.time_index is None:
        return record
    name = space.names[space.time_index]
    nanoseconds = now if point.nanoseconds is None else point.nanoseconds
    if space.settled and name not in space.datetimes:
        record.setdefault(name, nanoseconds / line_protocol.NANOSECONDS["s"])
    else:
        since_epoch = timedelta(microseconds=nanoseconds // line_protocol.NANOSECONDS["us"])
        record.setdefault(name, (_EPOCH + since_epoch).isoformat())
    return record


def _hash(value: object) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=16).hexdigest()
