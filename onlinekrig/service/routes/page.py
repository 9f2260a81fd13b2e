"""The live page, the API reference, and the data that only the page needs."""

import asyncio
import hashlib
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Annotated
from weakref import WeakKeyDictionary

import orjson
from fastapi import APIRouter, Query, Response

from onlinekrig.errors import InputError
from onlinekrig.field.space import MAX_FACTORS
from onlinekrig.service.events import to_json
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import TheHub, TheModel, answer
from onlinekrig.service.routes.models import summary
from onlinekrig.service.served import ServedModel
from onlinekrig.service.views import Choice, slice_of

router = APIRouter(include_in_schema=False)
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_FILES = {
    file.name: (file.read_bytes(), _TYPES[ending])
    for file in files("onlinekrig.service").joinpath("static").iterdir()
    if (ending := file.name.rpartition(".")[2]) in _TYPES
}
_KEPT_SLICES, _MOST_WAITING = 4, 16  # for each model


@dataclass
class _Slices:
    """One model's latest slices, each as (version and latest anomaly, digest, JSON)."""

    kept: dict[Choice, tuple[object, str, bytes]] = field(default_factory=dict)
    computing: asyncio.Lock = field(default_factory=asyncio.Lock)
    waiting: int = 0


_slices: WeakKeyDictionary[ServedModel, _Slices] = WeakKeyDictionary()


@router.get("/static/{name}")
async def static(name: str) -> Response:
    if name not in _FILES:
        raise Refusal(404, "there is no such file")
    content, media_type = _FILES[name]
    return Response(content, media_type=media_type, headers={"Cache-Control": "no-cache"})


@router.get("/")
async def page() -> Response:
    return await static("index.html")


@router.get("/docs")
async def reference() -> Response:
    return await static("reference.html")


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
    try:
        held = sorted((int(column), float(value)) for column, value in (each.split(":") for each in hold))
    except ValueError:
        raise InputError("hold takes COLUMN:VALUE, both numbers") from None
    digest, content = await _slice(model, Choice(tuple(along), tuple(held), response))
    fitted = model.state.parameters
    return answer(
        summary(hub, model)
        | {
            "covariance": fitted and repr(fitted.covariance),
            "estimated": model.state.estimated,
            "anomaly_score": model.spec.anomaly_score,
            "rates": model.events.rates(),
            "digest": digest,
            "slice": None if have == digest else orjson.Fragment(content),
        }
    )


async def _slice(model: ServedModel, choice: Choice) -> tuple[str, bytes]:
    """One at a time, so that viewers share a result and cannot take every thread."""
    slices = _slices.setdefault(model, _Slices())
    if slices.waiting >= _MOST_WAITING:
        raise Refusal(429, "too many views of this model are being drawn", 1)
    slices.waiting += 1
    try:
        async with slices.computing:
            state, anomalies = model.state, list(model.anomalies)
            stamp, kept = (state.version, anomalies[-1:]), slices.kept.pop(choice, None)
            if kept is None or kept[0] != stamp:
                names = state.setup.responses[choice.response : choice.response + 1]
                ids = [anomaly["id"] for anomaly in anomalies if anomaly["response"] in names]
                content = await asyncio.to_thread(lambda: to_json(slice_of(state, choice, ids)))
                kept = stamp, hashlib.blake2b(content, digest_size=12).hexdigest(), content
            slices.kept = dict([*slices.kept.items(), (choice, kept)][-_KEPT_SLICES:])
            return kept[1:]
    finally:
        slices.waiting -= 1
