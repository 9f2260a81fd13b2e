"""The live page, the API reference, and the data that only the page needs."""

import asyncio
import hashlib
import re
import time
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple
from weakref import WeakKeyDictionary

import orjson
from fastapi import APIRouter, Query, Request, Response

from onlinekrig.errors import InputError
from onlinekrig.field.space import MAX_FACTORS
from onlinekrig.service import page_files
from onlinekrig.service.events import to_json
from onlinekrig.service.glance import glance
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import STRICT, TheHub, TheModel, answer
from onlinekrig.service.routes.models import summary
from onlinekrig.service.served import ServedModel
from onlinekrig.service.views import Choice, view_of

router = APIRouter(include_in_schema=False)
_TAKES_GZIP = re.compile(r"\bgzip(?!\s*;\s*q=0(?![.0]*[1-9]))")
_KEPT_SLICES = 4  # for each model, so that a few viewers with different choices do not displace each other
_MOST_WAITING = 16  # requests for slices of one model


class _Slice(NamedTuple):
    made_from: object  # the model's version, spec and latest anomaly; the slice is stale once they differ
    digest: str
    content: bytes  # JSON


@dataclass
class _Slices:
    """One model's slices, with the one that was asked for longest ago first."""

    kept: dict[Choice, _Slice] = field(default_factory=dict)
    computing: asyncio.Lock = field(default_factory=asyncio.Lock)
    waiting: int = 0


_slices: WeakKeyDictionary[ServedModel, _Slices] = WeakKeyDictionary()


@router.get("/static/{name:path}")
def static(name: str, request: Request) -> Response:
    """A browser asks each time whether its copy is current, so an upgrade shows at once."""
    file = page_files.read(name)
    headers = {"Cache-Control": "no-cache", "ETag": file.etag, "Vary": "Accept-Encoding"}
    if file.etag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    if _TAKES_GZIP.search(request.headers.get("accept-encoding", "")):
        return Response(file.gzipped, media_type=file.media_type, headers=headers | {"Content-Encoding": "gzip"})
    return Response(file.content, media_type=file.media_type, headers=headers)


@router.get("/")
def page(request: Request) -> Response:
    return static("index.html", request)


@router.get("/docs")
def reference(request: Request) -> Response:
    return static("reference.html", request)


@router.get("/v1/view", dependencies=[STRICT])
def overview(hub: TheHub) -> Response:
    """How every model and the broker stand, by the service's `clock`."""
    now, broker = time.time(), hub.broker
    lost_since = None if broker is None else broker.lost_since
    return answer(
        {
            "clock": now,
            "models": [summary(hub, model) | glance(model) for model in hub.all_models()],
            "broker": None if broker is None else {"lost_for": None if lost_since is None else now - lost_since},
        }
    )


@router.get("/v1/models/{name}/view")
async def view(
    model: TheModel,
    hub: TheHub,
    along: Annotated[list[int], Query(max_length=2, default_factory=list)],
    hold: Annotated[list[str], Query(max_length=MAX_FACTORS, default_factory=list)],
    response: Annotated[int, Query(ge=0)] = 0,
    have: str = "",
) -> Response:
    """`hold` is COLUMN:VALUE. The slice is left out if its digest is the one that the page says it has."""
    held = sorted(_parse_hold(text) for text in hold)
    current = await _slice_in_turn(model, Choice(along=tuple(along), held=tuple(held), response=response))
    fitted = model.state.parameters
    details = {
        "covariance": None if fitted is None else repr(fitted.covariance),
        "estimated": model.state.estimated,
        "anomaly_score": model.spec.anomaly_score,
        "clock": time.time(),
        "units": model.spec.units,
        "angular": model.state.setup.angular,
        "limits": _limits(model),
        "basemap": None if hub.settings.basemap is None else hub.settings.basemap.model_dump(),
        "sensor_column": model.state.setup.sensor,
        "rates": model.events.rates(),
        "digest": current.digest,
        "slice": None if have == current.digest else orjson.Fragment(current.content),
    }
    return answer(summary(hub, model) | await asyncio.to_thread(glance, model) | details)


def _limits(model: ServedModel) -> list[dict[str, Any]]:
    """The levels of the model's alerts, and the place of each that has one."""
    first = model.state.setup.responses[0]
    return [
        {"rule": name, "kind": rule.kind, "value": rule.level, "response": rule.response or first, "at": rule.at}
        for name, rule in model.spec.alerts.items()
        if rule.level is not None
    ]


def _parse_hold(text: str) -> tuple[int, float]:
    try:
        column, value = text.split(":")
        return int(column), float(value)
    except ValueError:
        raise InputError("hold takes COLUMN:VALUE, both numbers") from None


async def _slice_in_turn(model: ServedModel, choice: Choice) -> _Slice:
    """A model's slices are made one at a time, so that viewers share a result and cannot take every thread."""
    slices = _slices.setdefault(model, _Slices())
    if slices.waiting >= _MOST_WAITING:
        raise Refusal(429, "too many views of this model are being drawn", retry_after=1)
    slices.waiting += 1
    try:
        async with slices.computing:
            current = await _up_to_date(model, choice, slices.kept.pop(choice, None))
            slices.kept[choice] = current
            if len(slices.kept) > _KEPT_SLICES:
                del slices.kept[next(iter(slices.kept))]
            return current
    finally:
        slices.waiting -= 1


async def _up_to_date(model: ServedModel, choice: Choice, kept: _Slice | None) -> _Slice:
    """The kept slice if it is still current, or else a new one."""
    state, spec = model.state, model.spec
    anomalies = list(model.anomalies)
    made_from = (state.version, spec, anomalies[-1:])
    if kept is not None and kept.made_from == made_from:
        return kept
    shown = state.setup.responses[choice.response : choice.response + 1]  # `view_of` refuses a wrong number
    ids = [anomaly["id"] for anomaly in anomalies if anomaly["response"] in shown]
    content = await asyncio.to_thread(lambda: to_json(view_of(state, spec, choice, ids)))
    return _Slice(made_from, digest=hashlib.blake2b(content, digest_size=12).hexdigest(), content=content)
