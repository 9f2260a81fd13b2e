"""The live page, the API reference, and the data that only the page needs."""

import asyncio
import hashlib
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Annotated, NamedTuple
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
_KEPT_SLICES = 4  # for each model, so that a few viewers with different choices do not displace each other
_MOST_WAITING = 16  # requests for slices of one model


def _read_static_files() -> dict[str, tuple[bytes, str]]:
    """The content and the media type of each, by name. No request can then reach the file system."""
    found = {}
    for file in files("onlinekrig.service").joinpath("static").iterdir():
        ending = file.name.rpartition(".")[2]
        if ending in _TYPES:
            found[file.name] = (file.read_bytes(), _TYPES[ending])
    return found


_FILES = _read_static_files()


class _Slice(NamedTuple):
    made_from: object  # the model's version and its latest anomaly; the slice is stale once they differ
    digest: str
    content: bytes  # JSON


@dataclass
class _Slices:
    """One model's slices, with the one that was asked for longest ago first."""

    kept: dict[Choice, _Slice] = field(default_factory=dict)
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
    held = sorted(_parse_hold(text) for text in hold)
    current = await _slice_in_turn(model, Choice(along=tuple(along), held=tuple(held), response=response))
    fitted = model.state.parameters
    details = {
        "covariance": None if fitted is None else repr(fitted.covariance),
        "estimated": model.state.estimated,
        "anomaly_score": model.spec.anomaly_score,
        "rates": model.events.rates(),
        "digest": current.digest,
        "slice": None if have == current.digest else orjson.Fragment(current.content),
    }
    return answer(summary(hub, model) | details)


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
    state = model.state
    anomalies = list(model.anomalies)
    made_from = (state.version, anomalies[-1:])
    if kept is not None and kept.made_from == made_from:
        return kept
    shown = state.setup.responses[choice.response : choice.response + 1]  # `slice_of` refuses a wrong number
    ids = [anomaly["id"] for anomaly in anomalies if anomaly["response"] in shown]
    content = await asyncio.to_thread(lambda: to_json(slice_of(state, choice, ids)))
    return _Slice(made_from, digest=hashlib.blake2b(content, digest_size=12).hexdigest(), content=content)
