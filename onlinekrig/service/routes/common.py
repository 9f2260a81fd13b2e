"""What the routes share."""

import asyncio
import time
from typing import Annotated, Any

from fastapi import Depends, Path, Request, Response
from pydantic import BaseModel

from onlinekrig.service.bodies import STYLE_PARAMETERS
from onlinekrig.service.events import to_json
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.served import ServedModel
from onlinekrig.storage.spec import Section
from onlinekrig.stream import refits
from onlinekrig.stream.state import State

_FIT_WAIT_SECONDS = 60
SCHEMAS: set[type[Section]] = set()  # of bodies that routes parse themselves, for the OpenAPI document


async def _hub(request: Request) -> Hub:
    hub: Hub = request.app.state.hub
    return hub


TheHub = Annotated[Hub, Depends(_hub)]
Name = Annotated[str, Path(description="Up to 64 letters, digits, '_', '-' and inner '.'.")]


async def _model(name: Name, hub: TheHub) -> ServedModel:
    return hub.get(name)


TheModel = Annotated[ServedModel, Depends(_model)]


class Problem(BaseModel):
    detail: str


PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": Problem, "description": text}
    for status, text in {
        400: "Malformed.",
        401: "No valid token.",
        403: "Not allowed.",
        404: "No such thing.",
        409: "In conflict with what exists.",
        413: "Too large.",
        415: "An unsupported encoding.",
        422: "Cannot be used; nothing was changed.",
        429: "Too much is waiting; see Retry-After.",
        503: "Not ready; see Retry-After.",
        507: "The log cannot be written; nothing was changed.",
    }.items()
}
RECORDS_BODY = {
    "parameters": STYLE_PARAMETERS,
    "requestBody": {
        "required": True,
        "content": {
            "application/json": {
                "schema": {"anyOf": [{"type": "array", "items": {"type": "object"}}, {"type": "object"}]},
                "example": [{"x": 0.5, "y": 0.5, "z": 1.2}],
            },
            "application/x-ndjson": {"schema": {"type": "string"}},
            "text/csv": {"schema": {"type": "string"}},
        },
    },
}


def body_of(schema: type[Section], example: dict[str, Any] | None = None) -> dict[str, Any]:
    SCHEMAS.add(schema)
    content = {"schema": {"$ref": f"#/components/schemas/{schema.__name__}"}} | (
        {"example": example} if example else {}
    )
    return {"requestBody": {"required": True, "content": {"application/json": content}}}


def answer(body: Any, status: int = 200) -> Response:
    return Response(body if isinstance(body, bytes) else to_json(body), status, media_type="application/json")


def noted(body: bytes, notes: list[str]) -> Response:
    """An answer that is a JSON object, with `warnings` about the table if there are any."""
    return answer(body[:-1] + b',"warnings":' + to_json(notes) + b"}" if notes else body)


async def fitted_state(hub: Hub, model: ServedModel) -> State:
    """Readers do not wait for refits, unless the parameters are missing or rest on a handful of rows."""
    deadline = time.monotonic() + _FIT_WAIT_SECONDS
    while True:
        state, turn = model.state, hub.scheduler.turn(model)
        if state.parameters is None and not len(state.readings):
            raise Refusal(409, f"the model {model.name} has no observations to estimate its parameters from")
        provisional = state.watch.needed or (
            state.watch.fitted_rows < 100 and len(state.readings) >= 2 * state.watch.fitted_rows
        )
        patient = time.monotonic() < deadline and not turn.failures and not hub.stopping.is_set()
        if state.parameters is not None and not (provisional and patient and len(state.readings) and refits.due(state)):
            return state if state.engine is not None else await asyncio.to_thread(state.with_engine, state.parameters)
        if not patient:
            raise Refusal(503, f"the parameters of {model.name} are not estimated yet; see its refits", 5)
        await asyncio.sleep(0.02)
