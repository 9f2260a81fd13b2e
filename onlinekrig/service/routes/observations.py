"""Readings in, and predictions out."""

import asyncio
import io
import re
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from onlinekrig import tables
from onlinekrig.errors import InputError
from onlinekrig.inference.portable import latent_of
from onlinekrig.service import device_times, records
from onlinekrig.service.bodies import Wide, parse_json, parse_records, read_body, style_of
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.events import to_json
from onlinekrig.service.hub import Hub
from onlinekrig.service.originals import Originals
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import (
    READINGS_BODY,
    RECORDS_BODY,
    Key,
    TheHub,
    TheModel,
    answer,
    body_of,
    digest_of,
    fitted_state,
    noted,
)
from onlinekrig.service.served import ServedModel
from onlinekrig.snapshot import Snapshot
from onlinekrig.storage import entries
from onlinekrig.storage.spec import Section, validate
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State
from onlinekrig.tables.fields import NO_FIELDS, Fields
from onlinekrig.tables.style import RESPONSE, TEXT, Column
from onlinekrig.tables.table import Origin

router = APIRouter(prefix="/v1/models/{name}", tags=["observations"])
_INLINE_BYTES = 1 << 18  # a larger body is parsed off the event loop
_EXPORT_ROWS = 20_000  # written at a time, which bounds the memory of an export
_ID = re.compile("[0-9]{1,18}")  # so many digits always fit an int64
_MEDIA_TYPES = {"json": "application/json", "jsonl": "application/x-ndjson", "csv": "text/csv"}


class Forgetting(Section):
    ids: list[Annotated[int, Field(ge=-1, lt=2**63)]]


class _Sent(NamedTuple):
    """The table in a request. Its `digest` is worked out only if the request has a key."""

    rows: list[Any]
    origin: Origin
    digest: str
    originals: Originals


async def _read_table(
    request: Request,
    hub: Hub,
    wanted: dict[str, Column],
    key: str | None = None,
    wide: Wide | None = None,
    fields: Fields = NO_FIELDS,
) -> _Sent:
    body = await read_body(request, hub.limits)
    style = style_of(request)
    parse = partial(parse_records, body, hub.limits, wanted, style, wide, fields)
    if len(body) < _INLINE_BYTES and body.startswith((b"[", b"{")):
        rows, origin = parse()
    else:
        rows, origin = await asyncio.to_thread(parse)
    digest = digest_of(request, body) if key else ""
    return _Sent(rows=rows, origin=origin, digest=digest, originals=Originals(body, style, rows, origin))


async def _read_points(request: Request, hub: Hub, model: ServedModel) -> tuple[list[Any], Origin]:
    used = {*model.state.space.names, model.spec.sensor_column}
    known_columns = records.wanted_columns(model.state, model.spec)
    sent = await _read_table(request, hub, {name: column for name, column in known_columns.items() if name in used})
    return sent.rows, sent.origin


@router.post("/observations", openapi_extra=READINGS_BODY)
async def observe(model: TheModel, request: Request, hub: TheHub, key: Key = None) -> Response:
    """Absorb readings, all or none. The answer comes once they are durable, with each one's id and score.

    `set_aside` lists the rows that the model does not use, with the reason.
    """
    state = model.state
    spec = model.spec
    wide = Wide(sensors=spec.sensors, sensor_column=spec.sensor_column, responses=state.setup.responses)
    sent = await _read_table(request, hub, records.wanted_columns(state, spec), key, wide, spec.field_paths)
    if warning := device_times.zone_warning(sent.rows, state, spec):
        sent.origin.notes.append(warning)
    with sent.origin.located():
        reply = await asyncio.wrap_future(model.observe(sent.rows, key or None, sent.digest, sent.originals.text_of))
    return noted(reply, sent.origin.notes)


@router.post("/correct", openapi_extra=READINGS_BODY)
async def correct(model: TheModel, request: Request, hub: TheHub, key: Key = None) -> Response:
    """Replace responses. Each row has the `id` of an observation and the new values."""
    wanted = {"id": TEXT} | dict.fromkeys(model.state.setup.responses, RESPONSE)
    sent = await _read_table(request, hub, wanted, key, fields=model.spec.field_paths.only(wanted))
    ids = [_id_of(record, row) for row, record in enumerate(sent.rows)]
    with sent.origin.located():
        reply = await asyncio.wrap_future(
            model.correct(ids, sent.rows, key or None, sent.digest, sent.originals.text_of)
        )
    return noted(reply, sent.origin.notes)


def _id_of(record: Any, row: int) -> int:
    given = record.get("id") if isinstance(record, dict) else None
    if not isinstance(given, int | str) or not _ID.fullmatch(str(given)):  # CSV gives text
        raise InputError(f"row {row}: it needs the id of an observation, as a whole number")
    return int(given)


@router.post("/forget", openapi_extra=body_of(Forgetting))
async def forget(model: TheModel, request: Request, hub: TheHub, key: Key = None) -> Response:
    """Take observations back, as if they had never come."""
    body = await read_body(request, hub.limits)
    ids = validate(Forgetting, parse_json(body)).ids
    if len(ids) > hub.limits.rows:
        raise Refusal(413, f"{len(ids):,} ids are more than the limit of {hub.limits.rows:,}", retry_after=1)
    return answer(await asyncio.wrap_future(model.forget(ids, key or None, digest_of(request, body))))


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
    latent: Annotated[
        bool, Query(description="Also give the Gaussian on the transformed scale, from which any quantile follows.")
    ] = False,
) -> Response:
    """`mean`, `std` and `status` at each point, and the `version` that gave them."""
    rows, origin = await _read_points(request, hub, model)
    state = await fitted_state(hub, model)

    def compute() -> bytes:
        predicted = Snapshot(state).predict(records.point_columns(rows, state, model.spec), include_noise=include_noise)
        arrays = {"mean": predicted.mean, "std": predicted.std, "status": predicted.status}
        if quantile is not None:
            arrays["quantile"] = predicted.quantile(quantile)
        if exceedance is not None:
            arrays["exceedance"] = predicted.exceedance(exceedance)
        if len(state.setup.responses) == 1:
            arrays = {name: array.ravel() for name, array in arrays.items()}
        body: dict[str, Any] = arrays | {"version": state.version}
        if latent:
            body["latent"] = latent_of(predicted, arrays["mean"].shape)
        return to_json(body)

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
    rows, origin = await _read_points(request, hub, model)
    if n * len(rows) > hub.limits.rows:
        raise Refusal(413, f"{n * len(rows):,} values are more than the limit of {hub.limits.rows:,}", retry_after=1)
    state = await fitted_state(hub, model)

    def compute() -> bytes:
        values = Snapshot(state).simulate(records.point_columns(rows, state, model.spec), n, seed=seed)
        if len(state.setup.responses) == 1:
            values = values.reshape(n, len(rows))
        return to_json({"realizations": values, "version": state.version})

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
    """The observations, with their ids. A reading below or above a limit is a text such as "<0.5"."""
    state, seq = model.writer.published
    batches = _logged(hub, model, seq) if history else _held(state)
    write = {"json": _as_json, "jsonl": _as_json_lines, "csv": _as_csv}[format]
    return StreamingResponse(write(state, model.spec, batches), media_type=_MEDIA_TYPES[format])


def _held(state: State) -> Iterator[Batch]:
    held = state.readings.all()
    for first in range(0, len(held), _EXPORT_ROWS):
        yield held[first : first + _EXPORT_ROWS]


def _logged(hub: Hub, model: ServedModel, last: int) -> Iterator[Batch]:
    for _, entry in hub.log.entries(model.writer.stream, 0, last):
        if entry.kind == "observe":
            batch = entries.batch_of(entry)
            yield batch[batch.id >= 0]  # a skipped row has no id


def _as_csv(state: State, spec: ServedSpec, batches: Iterator[Batch]) -> Iterator[bytes]:
    def text_of(batch: Batch, header: bool) -> bytes:
        text = io.StringIO()
        tables.write_csv(records.observation_table(state, batch, spec), text, header=header)
        return text.getvalue().encode()

    no_rows = state.readings.take(np.empty(0, int))
    yield text_of(no_rows, header=True)
    for batch in batches:
        yield text_of(batch, header=False)


def _as_json_lines(state: State, spec: ServedSpec, batches: Iterator[Batch]) -> Iterator[bytes]:
    for rows in _records_by_batch(state, spec, batches):
        yield b"".join(to_json(row) + b"\n" for row in rows)


def _as_json(state: State, spec: ServedSpec, batches: Iterator[Batch]) -> Iterator[bytes]:
    """One list, sent in pieces."""
    has_begun = False
    for rows in _records_by_batch(state, spec, batches):
        without_brackets = to_json(rows)[1:-1]
        yield (b"," if has_begun else b"[") + without_brackets
        has_begun = True
    yield b"]" if has_begun else b"[]"


def _records_by_batch(state: State, spec: ServedSpec, batches: Iterator[Batch]) -> Iterator[list[dict[str, Any]]]:
    for batch in batches:
        if len(batch):
            yield records.rows_of(records.observation_table(state, batch, spec))
