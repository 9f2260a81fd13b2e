"""The FastAPI application."""

from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.utils import get_openapi

from onlinekrig.errors import InputError
from onlinekrig.service.guards import Guard, refusal_response
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes import common, influx, models, observations, page, studies, watching
from onlinekrig.storage.log import StorageError
from onlinekrig.version import __version__


def create_app(hub: Hub, loopback: bool) -> FastAPI:
    app = FastAPI(title="onlinekrig", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.hub, app.state.listeners = hub, set()
    for routes in (observations, influx, models, studies, watching):
        app.include_router(routes.router, responses=common.PROBLEMS)
    app.include_router(page.router)
    for kind in (Refusal, InputError, StorageError, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    app.add_middleware(Guard, settings=hub.settings, loopback=loopback, metrics=hub.metrics)
    document = _document(app)
    app.openapi = lambda: document  # type: ignore[method-assign]  # FastAPI would overwrite `openapi_schema`
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = Refusal(422, "; ".join(f"{found['loc'][-1]}: {found['msg']}" for found in error.errors()))
    elif not isinstance(error, Refusal):
        error = Refusal(507, str(error), 30) if isinstance(error, StorageError) else Refusal(422, str(error))
    return refusal_response(error)


def _document(app: FastAPI) -> dict[str, Any]:
    document = get_openapi(
        title=app.title,
        version=app.version,
        routes=app.routes,
        description="Kriging models that stay current while readings arrive.",
    )
    components = document["components"]
    for schema in sorted(common.SCHEMAS, key=lambda each: each.__name__):
        described = schema.model_json_schema(ref_template="#/components/schemas/{model}")
        components["schemas"] |= described.pop("$defs", {}) | {schema.__name__: described}
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    return document | {"security": [{}, {"token": []}]}
