"""Seeing what goes on: events, anomalies, rejected messages, health and metrics."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from onlinekrig.service import sensor_health
from onlinekrig.service.events import Event
from onlinekrig.service.health import summary
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import TheHub, TheModel, answer
from onlinekrig.service.served import ServedModel
from onlinekrig.version import __version__

router = APIRouter(tags=["watching"])
_KEEP_ALIVE_SECONDS = 15  # proxies close a stream that is silent for long
_POLL_SECONDS = 0.05  # between looks for new events
# In an event stream, a line that begins with a colon is a comment.
_OPENED = b": open\n\n"
_KEEP_ALIVE = b":\n\n"
_GAP = b"event: gap\ndata: {}\n\n"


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
    """Server-sent events: `observations` with every score, `anomaly`, `correct`, `forget`, `sensor`,
    `refit`, `grid` and `alert`. `gap` says that some were missed.
    """
    listeners: set[object] = request.app.state.listeners
    if len(listeners) >= hub.limits.event_streams:
        raise Refusal(429, f"{len(listeners)} event streams are open already", retry_after=5)
    seen = model.events.latest if last is None else min(last, model.events.latest)
    stream = _event_stream(hub, model, seen, seconds, listeners)
    return StreamingResponse(stream, media_type="text/event-stream", headers={"Cache-Control": "no-store"})


async def _event_stream(
    hub: Hub, model: ServedModel, seen: int, seconds: float | None, listeners: set[object]
) -> AsyncIterator[bytes]:
    """The events after number `seen`, until the time is up, the model is deleted or the service stops."""
    began = time.monotonic()
    last_sent = began
    token = object()
    listeners.add(token)
    try:
        yield _OPENED
        while not hub.stopping.is_set() and hub.models.get(model.name) is model:
            found = model.events.after(seen)
            last_unavailable = found[0].number - 1 if found else model.events.dropped
            if last_unavailable > seen:
                yield _GAP
            if found:
                seen = found[-1].number
                yield b"".join(_formatted(event) for event in found)
                last_sent = time.monotonic()
            else:
                seen = max(seen, model.events.dropped)
                if time.monotonic() - last_sent > _KEEP_ALIVE_SECONDS:
                    yield _KEEP_ALIVE
                    last_sent = time.monotonic()
            if seconds is not None and time.monotonic() - began >= seconds:
                return
            await asyncio.sleep(_POLL_SECONDS)
    finally:
        listeners.discard(token)


def _formatted(event: Event) -> bytes:
    return b"id: %d\nevent: %s\ndata: %s\n\n" % (event.number, event.kind.encode(), event.data)


@router.get("/v1/models/{name}/anomalies")
async def anomalies(model: TheModel) -> Response:
    """The latest 200 readings, since the service started, whose score passed the model's threshold."""
    return answer(list(model.anomalies)[::-1])


@router.get("/healthz")
async def health(hub: TheHub) -> Response:
    """Answers 200 while the service is up, since a restart would not bring a broker back.

    `status` is `degraded` while the MQTT broker is lost. `workers` says whether dask is connected.
    """
    return answer(summary(hub.broker, hub.all_models()) | {"version": __version__, "workers": hub.cluster.connected})


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(hub: TheHub) -> Response:
    """For Prometheus."""
    for gauge in (hub.metrics.held, hub.metrics.queued, hub.metrics.set_aside, hub.metrics.sensors):
        gauge.clear()  # so that deleted models go
    for model in hub.all_models():
        hub.metrics.held.labels(model.name).set(len(model.state.readings))
        hub.metrics.queued.labels(model.name).set(model.writer.queued_rows)
        for reason, count in model.state.aside.counts.items():
            hub.metrics.set_aside.labels(model.name, reason).set(count)
        for status, count in sensor_health.counts(model.state, model.spec).items():
            hub.metrics.sensors.labels(model.name, status).set(count)
    hub.alerts.measure(hub.metrics)
    return Response(generate_latest(hub.metrics.registry), media_type=CONTENT_TYPE_LATEST)
