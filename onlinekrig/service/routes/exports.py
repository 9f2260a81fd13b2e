"""Observations out."""

import io
import math
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Query, Request
from fastapi.responses import StreamingResponse

from onlinekrig import tables
from onlinekrig.errors import InputError
from onlinekrig.service import moments, records
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.events import to_json
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import STRICT, TheHub, TheModel
from onlinekrig.service.selection import Cursor, Selection
from onlinekrig.storage.history import ALL_TIME, History
from onlinekrig.storage.log_spans import Span
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State

router = APIRouter(prefix="/v1/models/{name}", tags=["observations"])
_MEDIA_TYPES = {"json": "application/json", "jsonl": "application/x-ndjson", "csv": "text/csv"}
_LINK = {"description": 'With `limit`, the next page as `<URL>; rel="next"`.', "schema": {"type": "string"}}


@router.get(
    "/observations",
    response_class=StreamingResponse,
    responses={200: {"content": {media: {} for media in _MEDIA_TYPES.values()}, "headers": {"Link": _LINK}}},
    dependencies=[STRICT],
)
def export(
    model: TheModel,
    request: Request,
    hub: TheHub,
    format: Literal["json", "jsonl", "csv"] = "json",
    history: Annotated[
        bool, Query(description="Every reading that the log retains, as it was sent, not only those held.")
    ] = False,
    sensor: Annotated[list[str] | None, Query(description="Only this sensor's; repeat it for several.")] = None,
    since: Annotated[str | None, Query(description=f"Only from this time on. {moments.HELP}")] = None,
    until: Annotated[str | None, Query(description="Only up to and including this time.")] = None,
    start: Annotated[str | None, Query(alias="from", description="The same as `since`.")] = None,
    stop: Annotated[str | None, Query(alias="to", description="The same as `until`.")] = None,
    order: Annotated[Literal["oldest", "newest"], Query(description="Which come first, by arrival.")] = "oldest",
    limit: Annotated[int | None, Query(ge=1, description="The most rows; a `Link` header leads on.")] = None,
    cursor: Annotated[str | None, Query(description="From the `Link` header.")] = None,
) -> StreamingResponse:
    """The observations, with their ids. A reading below or above a limit is a text such as "<0.5".

    A range of time that reaches behind the window also gives those that have left it, as they now stand.
    """
    if limit is not None and limit > hub.limits.rows:
        raise Refusal(413, f"a page can have at most {hub.limits.rows:,} rows", retry_after=1)
    state, seq = model.writer.published
    spec = model.spec
    span = _span(state, {"since": since, "from": start}, {"until": until, "to": stop})
    selection = Selection(
        History(hub.log, model.writer.stream, state, seq),
        spec,
        as_sent=history,
        sensors=sensor or (),
        span=span,
        newest_first=order == "newest",
        after=None if cursor is None else Cursor.parse(cursor),
    )
    batches, following = (selection.batches(), None) if limit is None else selection.page(limit)
    headers = {} if following is None else {"Link": _link(request, span, following)}
    write = {"json": _as_json, "jsonl": _as_json_lines, "csv": _as_csv}[format]
    return StreamingResponse(write(state, spec, batches), media_type=_MEDIA_TYPES[format], headers=headers)


def _span(state: State, *ends: dict[str, str | None]) -> Span:
    """The range of time, from each end's two names with their values."""
    span = list(ALL_TIME)
    for end, named in enumerate(ends):
        given = {name: text for name, text in named.items() if text is not None}
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} mean the same; give one")
        for name, text in given.items():
            if state.space.settled:  # else there are no readings, and no telling what a time looks like
                span[end] = moments.moment(state, text, name)
    if span[0] > span[1]:
        raise InputError("the range of time ends before it begins")
    return span[0], span[1]


def _link(request: Request, span: Span, cursor: Cursor) -> str:
    """Its times are numbers, so that "now" does not move from page to page."""
    ends = {name: repr(time) for name, time in zip(("since", "until"), span, strict=True) if math.isfinite(time)}
    url = request.url.remove_query_params(["from", "to"]).include_query_params(**ends, cursor=cursor)
    return f'<{url}>; rel="next"'


def _as_csv(state: State, spec: ServedSpec, batches: Iterable[Batch]) -> Iterator[bytes]:
    def text_of(batch: Batch, header: bool) -> bytes:
        text = io.StringIO()
        tables.write_csv(records.observation_table(state, batch, spec), text, header=header)
        return text.getvalue().encode()

    no_rows = state.readings.take(np.empty(0, int))
    yield text_of(no_rows, header=True)
    for batch in batches:
        yield text_of(batch, header=False)


def _as_json_lines(state: State, spec: ServedSpec, batches: Iterable[Batch]) -> Iterator[bytes]:
    for rows in _records_by_batch(state, spec, batches):
        yield b"".join(to_json(row) + b"\n" for row in rows)


def _as_json(state: State, spec: ServedSpec, batches: Iterable[Batch]) -> Iterator[bytes]:
    """One list, sent in pieces."""
    has_begun = False
    for rows in _records_by_batch(state, spec, batches):
        without_brackets = to_json(rows)[1:-1]
        yield (b"," if has_begun else b"[") + without_brackets
        has_begun = True
    yield b"]" if has_begun else b"[]"


def _records_by_batch(state: State, spec: ServedSpec, batches: Iterable[Batch]) -> Iterator[list[dict[str, Any]]]:
    for batch in batches:
        if len(batch):
            yield records.rows_of(records.observation_table(state, batch, spec))
