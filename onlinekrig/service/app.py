"""The FastAPI application."""

from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.utils import get_openapi

from onlinekrig.errors import InputError
from onlinekrig.service.gis.atlas import Atlas
from onlinekrig.service.guards import Guard, refusal_response
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes import (
    alerts,
    common,
    exports,
    influx,
    maps,
    models,
    observations,
    page,
    rejected,
    sensors,
    series,
    studies,
    variation,
    watching,
)
from onlinekrig.storage.log import StorageError
from onlinekrig.version import __version__


def create_app(hub: Hub, loopback: bool) -> FastAPI:
    """`loopback` says that the service listens only on this machine, where requests by other pages are refused."""
    app = FastAPI(title="onlinekrig", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.hub = hub
    app.state.listeners = set()  # a token for each open event stream
    app.state.atlas = Atlas(hub)
    of_models = (observations, exports, series, alerts, influx, maps, models, sensors)
    for routes in (*of_models, studies, variation, watching, rejected):
        app.include_router(routes.router, responses=common.PROBLEMS)
    app.include_router(page.router)
    for kind in (Refusal, InputError, StorageError, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    app.add_middleware(Guard, settings=hub.settings, loopback=loopback, metrics=hub.metrics)
    document = _openapi_document(app)
    app.openapi = lambda: document  # type: ignore[method-assign]  # FastAPI would overwrite `openapi_schema`
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    return refusal_response(_as_refusal(error), request.scope["path"])


def _as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, RequestValidationError):
        return Refusal(422, "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors()))
    if isinstance(error, StorageError):
        return Refusal(507, str(error), retry_after=30)
    return Refusal(422, str(error))


def _openapi_document(app: FastAPI) -> dict[str, Any]:
    """FastAPI's description of the routes, with the token and the bodies that routes parse themselves."""
    document = get_openapi(
        title=app.title,
        version=app.version,
        routes=app.routes,
        description="Kriging models that stay current while readings arrive.",
    )
    components = document["components"]
    for schema in sorted(common.SCHEMAS, key=lambda each: each.__name__):
        described = schema.model_json_schema(ref_template="#/components/schemas/{model}")
        components["schemas"] |= described.pop("$defs", {})
        components["schemas"][schema.__name__] = described
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    return document | {"security": [{}, {"token": []}]}
