"""Readings in InfluxDB line protocol.

Telegraf drops its whole batch on any 4xx but 401, 403, 413 and 429, so no other is ever sent.
"""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from onlinekrig.errors import unknown_name
from onlinekrig.service import line_messages, line_protocol
from onlinekrig.service.bodies import read_body
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import TheHub
from onlinekrig.service.sent import Rejected

router = APIRouter(tags=["observations"])
_SOURCE = line_messages.SOURCE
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
    by_model, rejected = await asyncio.to_thread(line_messages.by_model, hub, body, bucket, precision or "ns")
    for model, messages in by_model.items():
        try:
            await asyncio.wrap_future(model.take_messages(messages, _SOURCE))
        except Refusal as refusal:
            if refusal.status != 404:  # the model was deleted meanwhile
                raise
            rejected += [Rejected(message.payload, str(refusal), message.envelope) for message in messages]
    await asyncio.to_thread(hub.reject, _SOURCE, rejected)
    return Response(status_code=204)
