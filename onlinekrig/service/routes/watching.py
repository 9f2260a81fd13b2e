"""Seeing what goes on: events, anomalies, rejected messages, health and metrics."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import TheHub, TheModel, answer
from onlinekrig.version import __version__

router = APIRouter(tags=["watching"])
_KEEP_ALIVE_SECONDS = 15


@router.get(
    "/v1/models/{name}/events",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/event-stream": {}}}},
)
async def events(
    model: TheModel,
    hub: TheHub,
    request: Request,
    last: Annotated[int | None, Header(alias="Last-Event-ID", ge=0)] = None,
    seconds: Annotated[float | None, Query(ge=0, description="End the stream after this long.")] = None,
) -> StreamingResponse:
    """Server-sent events: `observations` with every score, `anomaly`, `correct`, `forget`, `refit` and
    `grid`. `gap` says that some were missed.
    """
    listeners: set[object] = request.app.state.listeners
    if len(listeners) >= hub.limits.event_streams:
        raise Refusal(429, f"{len(listeners)} event streams are open already", 5)
    first = model.events.latest if last is None else min(last, model.events.latest)

    async def stream() -> AsyncIterator[bytes]:
        seen, began, spoke, token = first, time.monotonic(), time.monotonic(), object()
        listeners.add(token)
        try:
            yield b": open\n\n"
            while not hub.stopping.is_set() and hub.models.get(model.name) is model:
                found = model.events.after(seen)
                if (found[0].number - 1 if found else model.events.dropped) > seen:
                    yield b"event: gap\ndata: {}\n\n"
                seen = found[-1].number if found else max(seen, model.events.dropped)
                if found or time.monotonic() - spoke > _KEEP_ALIVE_SECONDS:
                    yield (
                        b"".join(
                            b"id: %d\nevent: %s\ndata: %s\n\n" % (e.number, e.kind.encode(), e.data) for e in found
                        )
                        or b":\n\n"
                    )
                    spoke = time.monotonic()
                if seconds is not None and time.monotonic() - began >= seconds:
                    return
                await asyncio.sleep(0.05)
        finally:
            listeners.discard(token)

    return StreamingResponse(stream(), media_type="text/event-stream", headers={"Cache-Control": "no-store"})


@router.get("/v1/models/{name}/anomalies")
async def anomalies(model: TheModel) -> Response:
    """The latest 200 readings, since the service started, whose score passed the model's threshold."""
    return answer(list(model.anomalies)[::-1])


@router.get("/v1/rejected")
def rejected(
    hub: TheHub,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    before: Annotated[int | None, Query(ge=0, le=2**53)] = None,
) -> Response:
    """Messages that could be neither used nor answered, newest first, with the reason. Page by `number`."""
    return answer(hub.log.notes(None, "rejected", limit, before))


@router.get("/healthz")
async def health(hub: TheHub) -> Response:
    """Answers while the service is up. `workers` says whether it is connected to dask."""
    return answer({"status": "ok", "version": __version__, "workers": hub.cluster.connected})


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(hub: TheHub) -> Response:
    """For Prometheus."""
    for gauge in (hub.metrics.held, hub.metrics.queued):
        gauge.clear()
    for model in hub.all_models():
        hub.metrics.held.labels(model.name).set(len(model.state.readings))
        hub.metrics.queued.labels(model.name).set(model.writer.queued_rows)
    return Response(generate_latest(hub.metrics.registry), media_type=CONTENT_TYPE_LATEST)
