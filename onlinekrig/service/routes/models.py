"""Creating, describing and removing models, and their refits and grids."""

import asyncio
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from onlinekrig.report import Report
from onlinekrig.service.bodies import parse_json, read_body
from onlinekrig.service.config import GridSpec, ServedSpec
from onlinekrig.service.gis.atlas import grid_named
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import STRICT, Name, TheHub, TheModel, answer, body_of, fitted_state, outcome_of
from onlinekrig.service.served import ServedModel
from onlinekrig.service.spec_changes import SpecChange
from onlinekrig.storage import model_file
from onlinekrig.storage.spec import covariance_to, validate

router = APIRouter(prefix="/v1/models", tags=["models"])
Limit = Annotated[int, Query(ge=1, le=1000)]
_RATE_SECONDS = 10  # a model's rate is the mean over so many
_EXAMPLE_GRID = {"axes": {"x": {"start": 0, "stop": 1, "count": 100}, "y": [0.25, 0.75]}}
_CREATED: dict[int | str, dict[str, Any]] = {201: {"description": "Created.", "content": {"application/json": {}}}}
_REBUILDING: dict[int | str, dict[str, Any]] = {
    202: {"description": "Accepted and durable; the rebuild is under way.", "content": {"application/json": {}}}
}
_PART_OF_SPEC = {
    "schema": {
        "type": "object",
        "description": "Any keys of a model's spec. Objects are merged, and null removes a key.",
    },
    "example": {"anomaly_score": 5},
}
_PATCH_BODY = {
    "requestBody": {
        "required": True,
        "content": {"application/json": _PART_OF_SPEC, "application/merge-patch+json": _PART_OF_SPEC},
    }
}


def summary(hub: Hub, model: ServedModel) -> dict[str, Any]:
    """What the list of models says of each."""
    state = model.state
    return {
        "name": model.name,
        "factors": state.space.names,
        "responses": state.setup.responses,
        "observations": len(state.readings),
        "skipped": state.skipped,
        "set_aside": dict(state.aside.counts),
        "version": state.version,
        "engine": None if state.engine is None else state.engine.name,
        "refitting": hub.scheduler.turn(model).running or None,
        "rate": sum(model.events.rates()[-_RATE_SECONDS:]) / _RATE_SECONDS,
    }


def described(hub: Hub, model: ServedModel) -> dict[str, Any]:
    """A model's summary, with its parameters and its spec."""
    rebuilds = model.rebuilds.described()  # first, so that all else is at least as new as it says
    fitted = model.state.parameters
    parameters = None
    if fitted is not None:
        parameters = {
            "covariance": covariance_to(fitted.covariance),
            "text": repr(fitted.covariance),
            "noise": fitted.noise,
        }
    spec = model.spec.model_dump(mode="json", exclude_defaults=True)
    space = model.state.space
    others = {*space.datetimes, *space.levels, *space.forms}
    numeric = [name for name in space.names if space.settled and name not in others]
    return summary(hub, model) | {"numeric": numeric, "parameters": parameters, "spec": spec} | rebuilds


@router.get("")
async def list_models(hub: TheHub) -> Response:
    """Every model, in brief."""
    return answer([summary(hub, model) for model in hub.all_models()])


@router.put(
    "/{name}", openapi_extra=body_of(ServedSpec, {"factors": ["x", "y"], "responses": ["z"]}), responses=_CREATED
)
async def put_model(name: Name, request: Request, hub: TheHub) -> Response:
    """Create a model from its spec. Repeating it is safe."""
    document = parse_json(await read_body(request, hub.limits))
    new = await asyncio.to_thread(lambda: hub.put(name, validate(ServedSpec, document)))
    return answer(described(hub, hub.get(name)), 201 if new else 200)


@router.patch("/{name}", openapi_extra=_PATCH_BODY, responses=_REBUILDING, dependencies=[STRICT])
async def patch_model(model: TheModel, request: Request, hub: TheHub, wait: bool = False) -> Response:
    """Change part of the spec, as in a JSON merge patch. The model is rebuilt from its log if need be.

    That happens in the background, and GET shows it as `rebuilding` and then as `last_rebuild`.
    With `wait`, the answer comes once it is done.
    """
    body = await read_body(request, hub.limits)
    job = await asyncio.to_thread(lambda: hub.rebuilder.ask(model, SpecChange.patching(parse_json(body))))
    if job is not None and not wait and not job.is_quick:
        return answer(described(hub, model) | {"warnings": job.warnings}, 202)
    if job is not None:
        await outcome_of(job.outcome, hub, model)
    return answer(described(hub, model) | {"warnings": [] if job is None else job.warnings})


@router.get("/{name}")
async def describe_model(model: TheModel, hub: TheHub) -> Response:
    """Its spec, the count of observations held, its parameters and its version."""
    return answer(described(hub, model))


@router.delete("/{name}", status_code=204)
def delete_model(name: Name, hub: TheHub) -> None:
    """Remove the model with its log and its maps."""
    hub.delete(name)


@router.get("/{name}/report")
async def report(model: TheModel, hub: TheHub) -> Response:
    """Standard errors, cross-validated skill and warnings."""
    state = await fitted_state(hub, model)
    return answer(await asyncio.to_thread(lambda: Report(state).to_dict()))


@router.get("/{name}/file", response_class=Response, responses={200: {"content": {"application/zip": {}}}})
def model_as_file(model: TheModel) -> Response:
    """The model as a file that `ok.load` and the commands read."""
    return Response(
        model_file.to_bytes(model.state),
        media_type="application/zip",
        headers={"Content-Disposition": f'attachment; filename="{model.name}.krig"'},
    )


@router.get("/{name}/refits")
def list_refits(model: TheModel, hub: TheHub, limit: Limit = 100) -> Response:
    """The history, newest first, with the reason and the outcome of each."""
    return answer(hub.log.notes(model.writer.stream, "refit", limit))


@router.post("/{name}/refits", responses={202: {"description": "Queued.", "content": {"application/json": {}}}})
async def force_refit(model: TheModel, hub: TheHub, wait: bool = False) -> Response:
    """Refit from scratch. With `wait`, the answer is its record in the history."""
    if not model.state.estimated or not len(model.state.readings):
        raise Refusal(409, f"the model {model.name} has no observations, or no parameter left to estimate")
    if len(hub.scheduler.turn(model).asked) >= hub.limits.queued_requests:
        raise Refusal(429, "a refit is already queued", retry_after=5)
    outcome = hub.scheduler.force(model)
    if not wait:
        return answer({"queued": True}, 202)
    return answer(await outcome_of(outcome, hub, model))


@router.get("/{name}/grids")
async def list_grids(model: TheModel, hub: TheHub) -> Response:
    """Every registered grid."""
    return answer([hub.maps.describe(model, name, spec) for name, spec in model.spec.grids.items()])


@router.put("/{name}/grids/{grid}", openapi_extra=body_of(GridSpec, _EXAMPLE_GRID), responses=_CREATED)
async def put_grid(model: TheModel, grid: Name, request: Request, hub: TheHub) -> Response:
    """Register a grid, which is then kept current in zarr."""
    spec = validate(GridSpec, parse_json(await read_body(request, hub.limits)))
    new = await asyncio.to_thread(hub.put_grid, model, grid, spec)
    return answer(hub.maps.describe(model, grid, grid_named(model, grid)), 201 if new else 200)


@router.get("/{name}/grids/{grid}")
async def describe_grid(model: TheModel, grid: Name, hub: TheHub) -> Response:
    """Where its store is in the data folder, and whether it is current."""
    return answer(hub.maps.describe(model, grid, grid_named(model, grid)))


@router.delete("/{name}/grids/{grid}", status_code=204)
def delete_grid(model: TheModel, grid: Name, hub: TheHub) -> None:
    """Stop keeping it, and remove its store."""
    grid_named(model, grid)  # refuses an unknown one
    hub.put_grid(model, grid, None)
