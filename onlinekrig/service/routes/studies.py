"""Design loops: creating studies, asking and telling."""

import asyncio
import io
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response

from onlinekrig.design import study_tables
from onlinekrig.design.study_spec import StudySpec
from onlinekrig.design.trials import MAX_TRIALS, Trial
from onlinekrig.errors import InputError
from onlinekrig.service.bodies import parse_json, parse_records, read_body, style_of
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import RECORDS_BODY, Key, Name, TheHub, answer, body_of
from onlinekrig.service.studies import ServedStudy
from onlinekrig.storage.spec import validate

router = APIRouter(prefix="/v1/studies", tags=["studies"])
Format = Literal["json", "csv"]
_MOST_ASKED = 100  # the study answers nothing else meanwhile
_LONGEST_WARNINGS = 2000  # characters; proxies refuse long headers
_EXAMPLE = {"space": {"x": {"low": 0, "high": 1}, "kind": ["a", "b"]}, "goal": "maximize"}
_CREATED: dict[int | str, dict[str, Any]] = {201: {"description": "Created.", "content": {"application/json": {}}}}
_ROWS: dict[int | str, dict[str, Any]] = {200: {"content": {"application/json": {}, "text/csv": {}}}}


async def _study(name: Name, hub: TheHub) -> ServedStudy:
    return hub.studies.get(name)


TheStudy = Annotated[ServedStudy, Depends(_study)]


def _answer_trials(served: ServedStudy, trials: Sequence[Trial], form: Format = "json") -> Response:
    if form == "json":
        return answer(study_tables.rows_of(served.plan, trials))
    text = io.StringIO()
    study_tables.write_sheet(served.plan, trials, text)
    return Response(text.getvalue(), media_type="text/csv")


def _check_rows(rows: Sequence[Any]) -> None:
    if len(rows) > MAX_TRIALS:
        raise Refusal(413, f"a study can hold at most {MAX_TRIALS:,} trials", 1)
    for position, row in enumerate(rows):
        if not isinstance(row, dict) or any(isinstance(cell, dict | list) for cell in row.values()):
            raise InputError(f"row {position}: it must be an object of numbers and texts")


def _as_header(text: str) -> str:
    """The text with escapes for all that is not printable ASCII."""
    without_quotes = ascii(text)[1:-1]
    return without_quotes[:_LONGEST_WARNINGS]


@router.get("")
async def list_studies(hub: TheHub) -> Response:
    """Every study, in brief."""
    return answer([served.brief() for served in hub.studies.all()])


@router.put("/{name}", openapi_extra=body_of(StudySpec, _EXAMPLE), responses=_CREATED)
async def put_study(name: Name, request: Request, hub: TheHub) -> Response:
    """Create a study from its spec. Repeating it is safe."""
    body = await read_body(request, hub.limits)
    is_new = await asyncio.to_thread(lambda: hub.studies.put(name, validate(StudySpec, parse_json(body))))
    served = hub.studies.get(name)
    return answer(await hub.studies.work(served, served.described), 201 if is_new else 200)


@router.get("/{name}")
async def describe_study(served: TheStudy, hub: TheHub) -> Response:
    """Its spec, its progress, the best point with its uncertainty, and whether more runs will pay."""
    return answer(await hub.studies.work(served, served.described))


@router.delete("/{name}", status_code=204)
def delete_study(name: Name, hub: TheHub) -> None:
    """Remove the study with its trials."""
    hub.studies.delete(name)


@router.post("/{name}/ask", responses=_ROWS)
async def ask(
    served: TheStudy,
    request: Request,
    hub: TheHub,
    count: Annotated[int, Query(ge=1, le=_MOST_ASKED)] = 1,
    format: Format = "json",
    key: Key = None,
) -> Response:
    """New pending trials, once they are durable; fewer only if the space is used up."""
    if (await read_body(request, hub.limits)).strip() not in (b"", b"{}"):
        raise InputError("ask takes no body; give the number of trials as ?count=N")

    def choose() -> Response:
        return _answer_trials(served, served.study.ask(count, key=key or None), format)

    return await hub.studies.work(served, choose)


@router.post("/{name}/tell", openapi_extra=RECORDS_BODY)
async def tell(served: TheStudy, request: Request, hub: TheHub, replace: bool = False) -> Response:
    """Record results, all or none. A row has an `id` or the factors, and the responses or the `status` failed."""
    body = await read_body(request, hub.limits)

    def record() -> Response:
        rows, origin = parse_records(body, hub.limits, study_tables.of_study(served.plan), style_of(request))
        _check_rows(rows)
        with origin.located():
            told = served.study.tell_table(study_tables.results_of(served.plan, rows), replace=replace)
            response = _answer_trials(served, told)
        if origin.notes:  # the answer is a list, with no place for them
            response.headers["Table-Warnings"] = _as_header("; ".join(origin.notes))
        return response

    return await hub.studies.work(served, record)


@router.get("/{name}/trials", responses=_ROWS)
async def list_trials(served: TheStudy, hub: TheHub, format: Format = "json") -> Response:
    """Every trial, in the form that `tell` reads."""
    return await hub.studies.work(served, lambda: _answer_trials(served, served.study.trials, format))
