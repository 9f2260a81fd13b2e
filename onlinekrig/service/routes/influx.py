"""Readings in InfluxDB line protocol, by the routes of its versions 1, 2 and 3.

Telegraf drops its whole batch on any 4xx but 401, 403, 413 and 429, so nothing that it sends gets another.
"""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse

from onlinekrig.errors import unknown_name
from onlinekrig.service import line_messages, line_protocol
from onlinekrig.service.bodies import read_body
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import STRICT, TheHub
from onlinekrig.service.sent import Rejected
from onlinekrig.version import __version__

router = APIRouter(tags=["observations"])
_SOURCE = line_messages.SOURCE
_BODY = {"requestBody": {"content": {"text/plain": {"schema": {"type": "string"}, "example": "air,x=1,y=2 z=0.5"}}}}
_PRECISIONS_2 = {name: name for name in line_protocol.NANOSECONDS}  # from a version's names to the parser's
_PRECISIONS_1 = _PRECISIONS_2 | {"n": "ns", "u": "us", "m": "m", "h": "h"}
_PRECISIONS_3 = _PRECISIONS_2 | {
    "auto": line_protocol.AUTO,
    "nanosecond": "ns",
    "microsecond": "us",
    "millisecond": "ms",
    "second": "s",
}
_IDENTITY = {"X-Influxdb-Version": __version__, "X-Influxdb-Build": "onlinekrig"}

Fallback = Annotated[str, Query(description="The model for lines whose measurement names none.")]
Ignored = Annotated[str, Query(description="Ignored.")]


@router.post("/write", status_code=204, openapi_extra=_BODY, dependencies=[STRICT])
async def write_1(
    request: Request,
    hub: TheHub,
    db: Fallback = "",
    precision: Annotated[str, Query(json_schema_extra={"enum": list(_PRECISIONS_1)})] = "ns",
    p: Annotated[str, Query(description="The token, if no header has it.")] = "",
    u: Ignored = "",
    rp: Ignored = "",
    consistency: Ignored = "",
) -> Response:
    """Absorb line protocol as InfluxDB 1 does. The answer comes once each line is durable."""
    try:
        return await _absorb(request, hub, db, _precision(precision or "ns", _PRECISIONS_1))
    except Refusal as refusal:
        if refusal.status != 429:
            raise
        # Telegraf's output for this version drops its batch on every 4xx.
        raise Refusal(503, str(refusal), refusal.retry_after) from None


@router.post("/api/v2/write", status_code=204, openapi_extra=_BODY)
async def write(
    request: Request,
    hub: TheHub,
    bucket: Fallback = "",
    precision: Annotated[str, Query(json_schema_extra={"enum": list(_PRECISIONS_2)})] = "ns",
) -> Response:
    """Absorb InfluxDB line protocol. The answer comes once each line is durable, in a model or in `/v1/rejected`."""
    return await _absorb(request, hub, bucket, _precision(precision or "ns", _PRECISIONS_2))


@router.post("/api/v3/write_lp", status_code=204, openapi_extra=_BODY, dependencies=[STRICT])
async def write_3(
    request: Request,
    hub: TheHub,
    db: Fallback = "",
    precision: Annotated[str, Query(json_schema_extra={"enum": list(_PRECISIONS_3)})] = "auto",
    accept_partial: Annotated[
        bool, Query(description="If false, refuse all lines when one is malformed or names no model.")
    ] = True,
    no_sync: Annotated[bool, Query(description="Ignored: the answer always waits for the disk.")] = False,
    org: Ignored = "",
    org_id: Annotated[str, Query(alias="orgID", description="Ignored.")] = "",
) -> Response:
    """Absorb line protocol as InfluxDB 3 does. The answer comes once each line is durable."""
    return await _absorb(request, hub, db, _precision(precision or "auto", _PRECISIONS_3), accept_partial)


@router.get("/ping", status_code=204, responses={200: {"description": "With `verbose`."}}, dependencies=[STRICT])
@router.head("/ping", status_code=204, responses={200: {"description": "With `verbose`."}}, dependencies=[STRICT])
async def ping(verbose: bool = False, wait_for_leader: Ignored = "", u: Ignored = "", p: Ignored = "") -> Response:
    """How InfluxDB's clients test a connection. The version, in `X-Influxdb-Version`, is onlinekrig's."""
    if verbose:
        return JSONResponse({"version": __version__}, headers=_IDENTITY)
    return Response(status_code=204, headers=_IDENTITY)


@router.get("/health", dependencies=[STRICT])
async def influx_health() -> Response:
    """The same, in the words of InfluxDB 2. `/healthz` says more."""
    body = {"name": "onlinekrig", "message": "ready for writes", "status": "pass", "checks": [], "version": __version__}
    return JSONResponse(body, headers=_IDENTITY)


def _precision(given: str, known: dict[str, str]) -> str:
    if given not in known:
        raise Refusal(403, str(unknown_name("precision", given, known)))
    return known[given]


async def _absorb(request: Request, hub: Hub, fallback: str, precision: str, accept_partial: bool = True) -> Response:
    try:
        body = await read_body(request, hub.limits)
    except Refusal as refusal:
        if refusal.status == 413:
            raise
        raise Refusal(403, str(refusal)) from None
    by_model, rejected = await asyncio.to_thread(line_messages.by_model, hub, body, fallback, precision)
    if rejected and not accept_partial:
        line, reason = rejected[0].payload, rejected[0].reason
        raise Refusal(400, f"nothing was written, as accept_partial is false and {line[:200]!r} is unusable: {reason}")
    for model, messages in by_model.items():
        try:
            await asyncio.wrap_future(model.take_messages(messages, _SOURCE))
        except Refusal as refusal:
            if refusal.status != 404:  # the model was deleted meanwhile
                raise
            rejected += [Rejected(message.payload, str(refusal), message.envelope) for message in messages]
    await asyncio.to_thread(hub.reject, _SOURCE, rejected)
    return Response(status_code=204)
