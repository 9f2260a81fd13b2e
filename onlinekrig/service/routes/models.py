"""Creating, describing and removing models, and their refits and grids."""

import asyncio
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from onlinekrig.errors import unknown_name
from onlinekrig.report import Report
from onlinekrig.service.bodies import parse_json, read_body
from onlinekrig.service.config import GridSpec, ServedSpec
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import POLL_SECONDS, Name, TheHub, TheModel, answer, body_of, fitted_state
from onlinekrig.service.served import ServedModel
from onlinekrig.storage import model_file
from onlinekrig.storage.spec import covariance_to, validate

router = APIRouter(prefix="/v1/models", tags=["models"])
Limit = Annotated[int, Query(ge=1, le=1000)]
_RATE_SECONDS = 10  # a model's rate is the mean over so many
_EXAMPLE_GRID = {"axes": {"x": {"start": 0, "stop": 1, "count": 100}, "y": [0.25, 0.75]}}
_CREATED: dict[int | str, dict[str, Any]] = {201: {"description": "Created.", "content": {"application/json": {}}}}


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
    fitted = model.state.parameters
    parameters = None
    if fitted is not None:
        parameters = {
            "covariance": covariance_to(fitted.covariance),
            "text": repr(fitted.covariance),
            "noise": fitted.noise,
        }
    spec = model.spec.model_dump(mode="json", exclude_defaults=True)
    return summary(hub, model) | {"parameters": parameters, "spec": spec}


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
    while not outcome.done():
        if hub.stopping.is_set():
            raise Refusal(503, "the service is shutting down", retry_after=5)
        if hub.models.get(model.name) is not model:
            raise Refusal(404, f"the model {model.name} was deleted")
        await asyncio.sleep(POLL_SECONDS)
    return answer(outcome.result())


def _grid(model: ServedModel, grid: str) -> GridSpec:
    if grid not in model.spec.grids:
        raise Refusal(404, str(unknown_name("grid", grid, model.spec.grids)))
    return model.spec.grids[grid]


@router.get("/{name}/grids")
async def list_grids(model: TheModel, hub: TheHub) -> Response:
    """Every registered grid."""
    return answer([hub.maps.describe(model, name, spec) for name, spec in model.spec.grids.items()])


@router.put("/{name}/grids/{grid}", openapi_extra=body_of(GridSpec, _EXAMPLE_GRID), responses=_CREATED)
async def put_grid(model: TheModel, grid: Name, request: Request, hub: TheHub) -> Response:
    """Register a grid, which is then kept current in zarr."""
    spec = validate(GridSpec, parse_json(await read_body(request, hub.limits)))
    new = await asyncio.to_thread(hub.put_grid, model, grid, spec)
    return answer(hub.maps.describe(model, grid, _grid(model, grid)), 201 if new else 200)


@router.get("/{name}/grids/{grid}")
async def describe_grid(model: TheModel, grid: Name, hub: TheHub) -> Response:
    """Where its store is in the data folder, and whether it is current."""
    return answer(hub.maps.describe(model, grid, _grid(model, grid)))


@router.delete("/{name}/grids/{grid}", status_code=204)
def delete_grid(model: TheModel, grid: Name, hub: TheHub) -> None:
    """Stop keeping it, and remove its store."""
    _grid(model, grid)  # refuses an unknown one
    hub.put_grid(model, grid, None)
