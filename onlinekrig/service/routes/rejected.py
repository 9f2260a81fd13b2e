"""Messages that could not be used: listing them, and trying them again."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from onlinekrig.service import replay
from onlinekrig.service.bodies import parse_json, read_body
from onlinekrig.service.routes.common import STRICT, TheHub, answer, body_of
from onlinekrig.storage.spec import Section, validate

router = APIRouter(prefix="/v1/rejected", tags=["watching"])
Number = Annotated[int, Field(ge=0, le=2**53)]


class Replaying(Section):
    """Which rejected messages to try again. Without a key, all."""

    numbers: list[Number] | None = Field(None, max_length=10_000, description="As `GET /v1/rejected` gives them.")
    model: str | None = Field(None, description="Only those for this model.")
    after: Number = Field(0, description="Only higher numbers: the `next` of an earlier answer.")


@router.get("")
def rejected(
    hub: TheHub,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    before: Annotated[int | None, Query(ge=0, le=2**53)] = None,
) -> Response:
    """Unusable messages and readings that were set aside, newest first, with the reason. Page by `number`."""
    return answer(hub.log.notes(None, "rejected", limit, before))


@router.post("/replay", dependencies=[STRICT], openapi_extra=body_of(Replaying, {"numbers": [1, 2]}))
async def replay_rejected(request: Request, hub: TheHub) -> Response:
    """Try rejected messages again, the oldest first, with the topic, precision and time of arrival that they had.

    The numbers under `replayed`, `set_aside` and `repeats` have left the list. Those under `rejected` stay, and
    `unknown` ones were not in it. If `next` is not null, call again with it as `after`. Repeating a call is safe.
    """
    body = await read_body(request, hub.limits)

    def run() -> Response:
        chosen = validate(Replaying, parse_json(body))
        return answer(replay.replay(hub, chosen.numbers, chosen.model, chosen.after))

    return await asyncio.to_thread(run)
