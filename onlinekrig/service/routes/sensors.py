"""A model's sensors: where they stand, how they are, and an operator's word on them."""

import asyncio
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path, Request, Response
from pydantic import ConfigDict, Field

from onlinekrig.errors import InputError
from onlinekrig.field.columns import label
from onlinekrig.service import records, sensor_changes, sensor_health
from onlinekrig.service.bodies import parse_json, parse_records, read_body, style_of
from onlinekrig.service.config import Cell, ServedSpec
from onlinekrig.service.events import to_json
from onlinekrig.service.routes.common import (
    RECORDS_BODY,
    STRICT,
    Key,
    TheHub,
    TheModel,
    answer,
    body_of,
    digest_of,
    noted,
    outcome_of,
    refuse_unknown_parameters,
)
from onlinekrig.service.sensor_changes import Placement
from onlinekrig.storage.spec import Section, validate

router = APIRouter(prefix="/v1/models/{name}/sensors", tags=["models"])


SensorId = Annotated[str, Path(description="Its id.")]


class SensorChange(Section):
    """A verdict, a position, or both. The further keys are the factors of the position."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Cell] = Field(init=False)

    verdict: Literal["muted", "healthy", "auto"] | None = None
    since: Cell | None = Field(
        None, alias="from", description="The time of the move; by default after its last reading."
    )


@router.get("")
def list_sensors(model: TheModel) -> Response:
    """Each sensor that is listed or has sent a reading: its `id`, its position and its health."""
    return answer(sensor_health.listing(model.state, model.spec))


@router.put("", openapi_extra=RECORDS_BODY)
async def put_sensors(model: TheModel, request: Request, hub: TheHub) -> Response:
    """Replace the table of sensors: a row for each, with its id and the factors that it stands at."""
    id_column = model.spec.sensor_column
    factors = model.state.space.names
    body = await read_body(request, hub.limits)
    known_columns = records.wanted_columns(model.state, model.spec)
    wanted = {name: known_columns[name] for name in (id_column, *factors)}
    rows, origin = await asyncio.to_thread(parse_records, body, hub.limits, wanted, style_of(request))
    sensors = _sensors_of(rows, id_column, factors)
    await asyncio.to_thread(hub.amend, model, {"sensors": sensors})
    return noted(to_json({"sensors": len(sensors)}), origin.notes)


def _sensors_of(rows: list[Any], id_column: str, factors: Sequence[str]) -> dict[str, dict[str, Cell]]:
    """The `sensors` of a spec from the rows of a table, checked as a spec's are."""
    sensors = {}
    for row, record in enumerate(rows):
        if not isinstance(record, dict) or record.get(id_column) is None or label(record[id_column]) in sensors:
            raise InputError(f"row {row}: each sensor needs an id of its own under {id_column!r}")
        sensors[label(record[id_column])] = {name: record[name] for name in factors if record.get(name) is not None}
    return validate(ServedSpec, {"factors": list(factors), "sensors": sensors}).sensors


@router.put("/{sensor:path}", openapi_extra=body_of(SensorChange, {"verdict": "muted"}))
async def put_sensor(model: TheModel, sensor: SensorId, request: Request, hub: TheHub, key: Key = None) -> Response:
    """Add a sensor or move it, mute it, declare it healthy, or with `auto` leave it to the model.

    A move `from` an earlier time re-places the readings since. The answer comes once all is durable.
    """
    body = await read_body(request, hub.limits)
    change = validate(SensorChange, parse_json(body))
    digest = digest_of(request, body)
    position = dict(change.model_extra or {})
    if position:
        refuse_unknown_parameters(request)
        asked = Placement(sensor, position, change.since, change.verdict)
        job = await asyncio.to_thread(sensor_changes.place, hub, model, asked, key or None, digest)
        return answer(await outcome_of(job.outcome, hub, model))
    if change.verdict is None or change.since is not None:
        raise InputError("give a `verdict`, or the factors of the sensor's position with an optional `from`")
    return answer(await asyncio.wrap_future(model.set_sensor(sensor, change.verdict, key or None, digest)))


@router.delete("/{sensor:path}", status_code=204, dependencies=[STRICT])
async def delete_sensor(model: TheModel, sensor: SensorId, hub: TheHub) -> None:
    """Take a sensor off the list. Its readings stay."""
    job = await asyncio.to_thread(sensor_changes.remove, hub, model, sensor)
    await outcome_of(job.outcome, hub, model)
