"""Readings in, and predictions out."""

import asyncio
import re
from functools import partial
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.inference import queries
from onlinekrig.inference.portable import latent_of
from onlinekrig.service import device_times, moments, records
from onlinekrig.service.bodies import Wide, parse_json, parse_records, read_body, style_of
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.events import to_json
from onlinekrig.service.hub import Hub
from onlinekrig.service.originals import Originals
from onlinekrig.service.past import times_of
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
from onlinekrig.storage.spec import Section, validate
from onlinekrig.stream.state import State
from onlinekrig.tables.fields import NO_FIELDS, Fields
from onlinekrig.tables.style import RESPONSE, TEXT, Column
from onlinekrig.tables.table import Origin

router = APIRouter(prefix="/v1/models/{name}", tags=["observations"])
_INLINE_BYTES = 1 << 18  # a larger body is parsed off the event loop
_ID = re.compile("[0-9]{1,18}")  # so many digits always fit an int64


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
    known = records.wanted_columns(model.state, model.spec)
    wanted = {name: column._replace(takes_now=column.is_clock) for name, column in known.items() if name in used}
    sent = await _read_table(request, hub, wanted)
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
    """`mean`, `std` and `status` at each point, and the `version` that gave them.

    A time may be any that the log holds, `now`, or the like of `now+1h`. One that is not held has 512 in its `status`.
    """
    rows, origin = await _read_points(request, hub, model)
    state = await fitted_state(hub, model)
    with origin.located():
        x = await asyncio.to_thread(_encoded, rows, state, model.spec)

    def compute() -> bytes:
        predicted = hub.past.predict(model, state, x, include_noise)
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
        return noted(await hub.past.in_turn(state, times_of(state, x), compute), origin.notes)


def _encoded(rows: list[Any], state: State, spec: ServedSpec) -> Floats:
    """(n, factors) the points, whose time may be "now" or relative to that."""
    _, x = state.space.encode(records.point_columns(moments.resolved(rows, state), state, spec))
    return x


@router.post("/simulate", openapi_extra=RECORDS_BODY)
async def simulate(
    model: TheModel,
    request: Request,
    hub: TheHub,
    n: Annotated[int, Query(ge=1, le=1000)] = 1,
    seed: Annotated[int | None, Query(ge=0, le=2**53)] = None,
) -> Response:
    """`realizations`: n conditional draws of the field, each with a value for each point, and each point's `status`."""
    rows, origin = await _read_points(request, hub, model)
    if n * len(rows) > hub.limits.rows:
        raise Refusal(413, f"{n * len(rows):,} values are more than the limit of {hub.limits.rows:,}", retry_after=1)
    state = await fitted_state(hub, model)
    with origin.located():
        x = await asyncio.to_thread(_encoded, rows, state, model.spec)
    times = times_of(state, x)

    def compute() -> bytes:
        values, status = queries.realizations_encoded(hub.past.state_at(model, state, times), x, n, seed)
        if len(state.setup.responses) == 1:
            values, status = values.reshape(n, len(rows)), status.ravel()
        return to_json({"realizations": values, "status": status, "version": state.version})

    with origin.located():
        return noted(await hub.past.in_turn(state, times, compute), origin.notes)
