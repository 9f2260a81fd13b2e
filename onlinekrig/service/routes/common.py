"""What the routes share."""

import asyncio
import hashlib
import time
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from typing import Annotated, Any

from fastapi import Depends, Header, Path, Request, Response
from fastapi.dependencies.models import Dependant
from pydantic import BaseModel

from onlinekrig.errors import unknown_name
from onlinekrig.service.bodies import STYLE_PARAMETERS
from onlinekrig.service.events import to_json
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.served import ServedModel
from onlinekrig.storage.spec import Section
from onlinekrig.stream import refits
from onlinekrig.stream.state import State

POLL_SECONDS = 0.02  # between looks at a refit that a request waits for
_FIT_WAIT_SECONDS = 60
_FEW_ROWS = 100  # parameters from fewer rows are too rough to answer with, once there are twice as many
SCHEMAS: set[type[Section]] = set()  # of bodies that routes parse themselves, for the OpenAPI document


async def _hub(request: Request) -> Hub:
    hub: Hub = request.app.state.hub
    return hub


TheHub = Annotated[Hub, Depends(_hub)]
Name = Annotated[str, Path(description="Up to 64 letters, digits, '_', '-' and inner '.'.")]
Key = Annotated[
    str | None, Header(alias="Idempotency-Key", max_length=255, description="A request that repeats a key counts once.")
]


async def _model(name: Name, hub: TheHub) -> ServedModel:
    return hub.get(name)


TheModel = Annotated[ServedModel, Depends(_model)]


def refuse_unknown_parameters(request: Request, also: Collection[str] = ()) -> None:
    """Refuse a query parameter that the route does not declare, and that is not among `also`."""
    route = request.scope["route"]
    known = [*also, *_declared_parameters(route.dependant)]
    known += [each["name"] for each in (route.openapi_extra or {}).get("parameters", ()) if each["in"] == "query"]
    for name in request.query_params:
        if name not in known:
            raise unknown_name("query parameter", name, known)


def _declared_parameters(dependant: Dependant) -> Iterator[str]:
    yield from (parameter.alias for parameter in dependant.query_params)
    for each in dependant.dependencies:
        yield from _declared_parameters(each)


async def _only_known_parameters(request: Request) -> None:
    refuse_unknown_parameters(request)


STRICT = Depends(_only_known_parameters)  # among a route's `dependencies`, it gives 422 for an unknown parameter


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


def _table_body(record: dict[str, Any], example: list[dict[str, Any]]) -> dict[str, Any]:
    """The OpenAPI description of a body that is a table. `record` is the schema of one row in JSON."""
    content = {
        "application/json": {"schema": {"anyOf": [{"type": "array", "items": record}, record]}, "example": example},
        "application/x-ndjson": {"schema": {"type": "string"}},
        "text/csv": {"schema": {"type": "string"}},
    }
    return {"parameters": STYLE_PARAMETERS, "requestBody": {"required": True, "content": content}}


_READING = {
    "type": "object",
    "description": 'A response is a number, null if not measured, or a limit as text, such as "<0.5" or ">200".',
}
RECORDS_BODY = _table_body({"type": "object"}, [{"x": 0.5, "y": 0.5, "z": 1.2}])
READINGS_BODY = _table_body(_READING, [{"x": 0.5, "y": 0.5, "z": 1.2}, {"x": 0.9, "y": 0.1, "z": "<0.5"}])


def body_of(schema: type[Section], example: dict[str, Any] | None = None) -> dict[str, Any]:
    """The OpenAPI description of a JSON body that a route parses itself. The schema is added to `SCHEMAS`."""
    SCHEMAS.add(schema)
    content: dict[str, Any] = {"schema": {"$ref": f"#/components/schemas/{schema.__name__}"}}
    if example:
        content["example"] = example
    return {"requestBody": {"required": True, "content": {"application/json": content}}}


def digest_of(request: Request, body: bytes) -> str:
    """A hash that tells a repeated request from another with the same key."""
    target = request.url.path.encode()
    query = request.scope["query_string"]
    if query:  # it says how the body is read
        target += b"?" + query
    return hashlib.sha256(target + b"\n" + body).hexdigest()


def answer(body: Any, status: int = 200) -> Response:
    """A JSON response. Bytes are taken to be JSON already."""
    return Response(body if isinstance(body, bytes) else to_json(body), status, media_type="application/json")


def noted(body: bytes, notes: list[str]) -> Response:
    """An answer that is a JSON object, with `warnings` about the table if there are any."""
    if notes:  # spliced in, so that a long reply need not be parsed again
        body = body.removesuffix(b"}") + b',"warnings":' + to_json(notes) + b"}"
    return answer(body)


async def outcome_of(work: Future[Any], hub: Hub, model: ServedModel) -> Any:
    """Wait for background work on a model, unless the service stops or the model is deleted first."""
    while not work.done():
        if hub.stopping.is_set():
            raise Refusal(503, "the service is shutting down", retry_after=5)
        hub.refuse_deleted(model)
        await asyncio.sleep(POLL_SECONDS)
    return work.result()


async def fitted_state(hub: Hub, model: ServedModel) -> State:
    """A state to predict from.

    Readers do not wait for refits, unless the parameters are missing or rest on a handful of rows.
    """
    deadline = time.monotonic() + _FIT_WAIT_SECONDS
    while True:
        state = model.state
        if state.parameters is None and not len(state.readings):
            raise Refusal(409, f"the model {model.name} has no observations to estimate its parameters from")
        refits_fail = hub.scheduler.turn(model).failures > 0
        can_wait = time.monotonic() < deadline and not refits_fail and not hub.stopping.is_set()
        if state.parameters is None:
            if not can_wait:
                message = f"the parameters of {model.name} are not estimated yet; see its refits"
                raise Refusal(503, message, retry_after=5)
        elif not (can_wait and _refit_is_worth_waiting_for(state)):
            if state.engine is None:
                return await asyncio.to_thread(state.with_engine, state.parameters)
            return state
        await asyncio.sleep(POLL_SECONDS)


def _refit_is_worth_waiting_for(state: State) -> bool:
    """Whether the parameters are only provisional, and a refit is coming to replace them."""
    rows = len(state.readings)
    fitted_rows = state.watch.fitted_rows
    is_provisional = bool(state.watch.needed) or (fitted_rows < _FEW_ROWS and rows >= 2 * fitted_rows)
    return is_provisional and rows > 0 and bool(refits.due(state))
