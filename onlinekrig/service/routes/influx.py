"""Readings in InfluxDB line protocol.

Telegraf drops its whole batch on any 4xx but 401, 403, 413 and 429, so no other is ever sent.
"""

import asyncio
import hashlib
import time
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
from onlinekrig.service.served import Message, ServedModel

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
        raise refusal if refusal.status == 413 else Refusal(403, str(refusal)) from None
    if precision and precision not in line_protocol.NANOSECONDS:
        raise Refusal(403, str(unknown_name("precision", precision, line_protocol.NANOSECONDS)))
    by_model, rejected = await asyncio.to_thread(_sort, hub, body, bucket, precision or "ns")
    for model, messages in by_model.items():
        try:
            await asyncio.wrap_future(model.take_messages(messages, _SOURCE))
        except Refusal as refusal:
            if refusal.status != 404:
                raise
            rejected += [(message.payload, str(refusal)) for message in messages]
    await asyncio.to_thread(hub.reject, _SOURCE, rejected)
    return Response(status_code=204)


def _sort(
    hub: Hub, body: bytes, bucket: str, precision: str
) -> tuple[dict[ServedModel, list[Message]], list[tuple[str, str]]]:
    """The messages of each model, and (line, reason) for those of none."""
    lines = list(islice(line_protocol.parse(body, precision), hub.limits.rows + 1))
    if len(lines) > hub.limits.rows:
        raise Refusal(413, f"there are more lines than the limit of {hub.limits.rows:,}; send them in parts", 1)
    merged: dict[tuple[ServedModel, str | int], tuple[list[str], Point]] = {}
    rejected, models = [], dict(hub.models)
    for number, (line, point) in enumerate(lines):
        if isinstance(point, InputError):
            rejected.append((line, str(point)))
        elif model := models.get(point.measurement) or models.get(bucket):
            identity = point.measurement, sorted(point.tags.items()), point.nanoseconds
            key = number if point.nanoseconds is None else f"{_SOURCE}:{_hash(identity)}"
            texts, first = merged.setdefault((model, key), ([], point))
            texts.append(line)
            first.fields.update(point.fields)
        else:
            names = f"the measurement {point.measurement[:80]!r} nor the bucket {bucket[:80]!r}"
            rejected.append((line, f"neither {names} names a model"))
    by_model: dict[ServedModel, list[Message]] = {}
    now = time.time_ns()
    for (model, key), (texts, point) in merged.items():
        by_model.setdefault(model, []).append(
            Message(
                "\n".join(texts),
                [_record(model, point, now)],
                key if isinstance(key, str) else None,
                _hash([point.fields.get(name) for name in model.state.setup.responses]),
            )
        )
    return by_model, rejected


def _record(model: ServedModel, point: Point, now: int) -> dict[str, Any]:
    space, record = model.state.space, {**point.tags, **point.fields}
    if space.time_index is not None:
        name, nanoseconds = space.names[space.time_index], now if point.nanoseconds is None else point.nanoseconds
        if space.settled and name not in space.datetimes:
            record.setdefault(name, nanoseconds / 10**9)
        else:
            record.setdefault(name, (_EPOCH + timedelta(microseconds=nanoseconds // 1000)).isoformat())
    return record


def _hash(value: object) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=16).hexdigest()
