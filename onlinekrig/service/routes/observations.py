"""Readings in, and predictions out."""

import asyncio
import hashlib
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from onlinekrig import tables
from onlinekrig.errors import InputError
from onlinekrig.service import records
from onlinekrig.service.bodies import Wide, parse_json, parse_records, read_body, style_of
from onlinekrig.service.events import to_json
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import RECORDS_BODY, TheHub, TheModel, answer, body_of, fitted_state, noted
from onlinekrig.service.served import ServedModel
from onlinekrig.snapshot import Snapshot
from onlinekrig.storage import entries
from onlinekrig.storage.spec import Section, validate
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State
from onlinekrig.tables.style import TEXT, Column
from onlinekrig.tables.table import Origin

router = APIRouter(prefix="/v1/models/{name}", tags=["observations"])
Key = Annotated[
    str | None, Header(alias="Idempotency-Key", max_length=255, description="A request that repeats a key counts once.")
]
_INLINE_BYTES = 1 << 18  # a larger body is parsed off the event loop
_EXPORT_ROWS = 20_000


class Forgetting(Section):
    ids: list[Annotated[int, Field(ge=-1, lt=2**63)]]


async def _records(
    request: Request, hub: Hub, wanted: dict[str, Column], key: str | None = None, wide: Wide | None = None
) -> tuple[list[Any], Origin, str]:
    body = await read_body(request, hub.limits)
    parse = partial(parse_records, body, hub.limits, wanted, style_of(request), wide)
    inline = len(body) < _INLINE_BYTES and body[:1] in (b"[", b"{")
    rows, origin = parse() if inline else await asyncio.to_thread(parse)
    return rows, origin, _digest(request, body) if key else ""


async def _points(request: Request, hub: Hub, model: ServedModel) -> tuple[list[Any], Origin]:
    wanted = records.wanted_columns(model.state, model.spec)
    used = {*model.state.space.names, model.spec.sensor_column}
    return (await _records(request, hub, {name: wanted[name] for name in wanted if name in used}))[:2]


def _digest(request: Request, body: bytes) -> str:
    query = request.scope["query_string"]  # it says how the body is read
    return hashlib.sha256(request.url.path.encode() + (query and b"?" + query) + b"\n" + body).hexdigest()


@router.post("/observations", openapi_extra=RECORDS_BODY)
async def observe(model: TheModel, request: Request, hub: TheHub, key: Key = None) -> Response:
    """Absorb readings, all or none. The answer comes once they are durable, with each one's id and score."""
    state, spec = model.state, model.spec
    wide = Wide(spec.sensors, spec.sensor_column, state.setup.responses)
    rows, origin, digest = await _records(request, hub, records.wanted_columns(state, spec), key, wide)
    with origin.located():
        return noted(await asyncio.wrap_future(model.observe(rows, key or None, digest)), origin.notes)


@router.post("/correct", openapi_extra=RECORDS_BODY)
async def correct(model: TheModel, request: Request, hub: TheHub, key: Key = None) -> Response:
    """Replace responses. Each row has the `id` of an observation and the new values."""
    wanted = {"id": TEXT} | dict.fromkeys(model.state.setup.responses, Column("number"))
    rows, origin, digest = await _records(request, hub, wanted, key)
    ids = [row.get("id") if isinstance(row, dict) else None for row in rows]
    for row, given in enumerate(ids):
        if not isinstance(given, int | str) or not re.fullmatch("[0-9]{1,18}", str(given)):  # CSV gives text
            raise InputError(f"row {row}: it needs the id of an observation, as a whole number")
    with origin.located():
        done = model.correct([int(str(each)) for each in ids], rows, key or None, digest)
        return noted(await asyncio.wrap_future(done), origin.notes)


@router.post("/forget", openapi_extra=body_of(Forgetting))
async def forget(model: TheModel, request: Request, hub: TheHub, key: Key = None) -> Response:
    """Take observations back, as if they had never come."""
    body = await read_body(request, hub.limits)
    ids = validate(Forgetting, parse_json(body)).ids
    if len(ids) > hub.limits.rows:
        raise Refusal(413, f"{len(ids):,} ids are more than the limit of {hub.limits.rows:,}", 1)
    return answer(await asyncio.wrap_future(model.forget(ids, key or None, _digest(request, body))))


@router.post("/predict", openapi_extra=RECORDS_BODY)
async def predict(
    model: TheModel,
    request: Request,
    hub: TheHub,
    include_noise: bool = False,
    quantile: Annotated[float | None, Query(gt=0, lt=1, description="Also give this quantile.")] = None,
    exceedance: Annotated[
        float | None, Query(allow_inf_nan=False, description="Also give the probability of passing this.")
    ] = None,
) -> Response:
    """`mean`, `std` and `status` at each point, and the `version` that gave them."""
    rows, origin = await _points(request, hub, model)
    state = await fitted_state(hub, model)

    def compute() -> bytes:
        predicted = Snapshot(state).predict(records.point_columns(rows, state, model.spec), include_noise=include_noise)
        arrays = {"mean": predicted.mean, "std": predicted.std, "status": predicted.status}
        arrays |= {} if quantile is None else {"quantile": predicted.quantile(quantile)}
        arrays |= {} if exceedance is None else {"exceedance": predicted.exceedance(exceedance)}
        flat = len(state.setup.responses) == 1
        return to_json(
            {name: array.ravel() if flat else array for name, array in arrays.items()} | {"version": state.version}
        )

    with origin.located():
        return noted(await asyncio.to_thread(compute), origin.notes)


@router.post("/simulate", openapi_extra=RECORDS_BODY)
async def simulate(
    model: TheModel,
    request: Request,
    hub: TheHub,
    n: Annotated[int, Query(ge=1, le=1000)] = 1,
    seed: Annotated[int | None, Query(ge=0, le=2**53)] = None,
) -> Response:
    """`realizations`: n conditional draws of the field, each with a value for each point."""
    rows, origin = await _points(request, hub, model)
    if n * len(rows) > hub.limits.rows:
        raise Refusal(413, f"{n * len(rows):,} values are more than the limit of {hub.limits.rows:,}", 1)
    state = await fitted_state(hub, model)

    def compute() -> bytes:
        values = Snapshot(state).simulate(records.point_columns(rows, state, model.spec), n, seed=seed)
        return to_json(
            {
                "realizations": values.reshape(n, len(rows)) if len(state.setup.responses) == 1 else values,
                "version": state.version,
            }
        )

    with origin.located():
        return noted(await asyncio.to_thread(compute), origin.notes)


@router.get(
    "/observations",
    response_class=StreamingResponse,
    responses={200: {"content": {"application/json": {}, "application/x-ndjson": {}, "text/csv": {}}}},
)
def export(
    model: TheModel,
    hub: TheHub,
    format: Literal["json", "jsonl", "csv"] = "json",
    history: Annotated[
        bool, Query(description="Every reading that the log retains, as it was sent, not only those held.")
    ] = False,
) -> StreamingResponse:
    """The observations, with their ids."""
    kinds = {"json": "application/json", "jsonl": "application/x-ndjson", "csv": "text/csv"}
    state, seq = model.writer.published
    return StreamingResponse(
        _written(state, _logged(hub, model, seq) if history else _held(state), format), media_type=kinds[format]
    )


def _held(state: State) -> Iterator[Batch]:
    held = state.readings.all()
    for first in range(0, len(held), _EXPORT_ROWS):
        yield held[first : first + _EXPORT_ROWS]


def _logged(hub: Hub, model: ServedModel, last: int) -> Iterator[Batch]:
    for _, entry in hub.log.entries(model.writer.stream, 0, last):
        if entry.kind == "observe":
            batch = entries.batch_of(entry)
            yield batch[batch.id >= 0]


def _written(state: State, batches: Iterator[Batch], form: str) -> Iterator[bytes]:
    if form == "csv":
        for number, batch in enumerate(chain([state.readings.take(np.empty(0, int))], batches)):
            text = io.StringIO()
            tables.write_csv(records.observation_table(state, batch), text, header=not number)
            yield text.getvalue().encode()
        return
    opening = b"["
    for batch in filter(len, batches):
        rows = records.rows_of(records.observation_table(state, batch))
        yield opening + to_json(rows)[1:-1] if form == "json" else b"".join(to_json(row) + b"\n" for row in rows)
        opening = b","
    if form == "json":
        yield b"[]" if opening == b"[" else b"]"
