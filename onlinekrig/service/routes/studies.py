"""Design loops: creating studies, asking and telling."""

import asyncio
import io
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response

from onlinekrig.design import study_tables
from onlinekrig.design.bench.sheet_digits import SHEET_DIGITS
from onlinekrig.design.bench.trial_rows import columns_of, rows_of
from onlinekrig.design.choosing.contexts import fixed_in
from onlinekrig.design.notes import EMPTY_ROW
from onlinekrig.design.study import told_to
from onlinekrig.design.study_spec import StudyChange, StudySpec
from onlinekrig.design.trials import MAX_TRIALS, Trial
from onlinekrig.errors import InputError
from onlinekrig.service.bodies import parse_json, parse_records, read_body, style_of
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import RECORDS_BODY, Key, Name, TheHub, answer, body_of
from onlinekrig.service.studies import ServedStudy
from onlinekrig.storage.spec import validate
from onlinekrig.tables.table import Origin
from onlinekrig.tables.workbooks import MEDIA_TYPE

router = APIRouter(prefix="/v1/studies", tags=["studies"])
Format = Literal["json", "csv", "xlsx"]
Fixed = Annotated[list[str] | None, Query(description="NAME=VALUE, for a factor that is held. Repeat it for more.")]
_MOST_ASKED = 100  # the study answers nothing else meanwhile
_LONGEST_WARNINGS = 2000  # characters; proxies refuse long headers
_EXAMPLE = {"space": {"x": {"low": 0, "high": 1}, "kind": ["a", "b"]}, "goal": "maximize"}
_CREATED: dict[int | str, dict[str, Any]] = {201: {"description": "Created.", "content": {"application/json": {}}}}
_ROWS: dict[int | str, dict[str, Any]] = {200: {"content": {"application/json": {}, "text/csv": {}, MEDIA_TYPE: {}}}}


async def _study(name: Name, hub: TheHub) -> ServedStudy:
    return hub.studies.get(name)


TheStudy = Annotated[ServedStudy, Depends(_study)]


def _answer_trials(served: ServedStudy, trials: Sequence[Trial], form: Format = "json") -> Response:
    if form == "json":
        return answer(rows_of(served.plan, trials))
    columns = columns_of(served.plan, trials, earlier=served.trials)
    if form == "xlsx":
        return Response(study_tables.as_workbook(columns), media_type=MEDIA_TYPE)
    text = io.StringIO()
    study_tables.write_csv(columns, text)
    return Response(text.getvalue(), media_type="text/csv")


def _told(served: ServedStudy, rows: Sequence[Any], origin: Origin, replace: bool, report: bool) -> Response:
    """Record the rows, and answer with their trials and with all that there is to say about them."""
    with origin.located():
        told, notes = told_to(served.study, lambda teller: teller.tell_rows(rows), replace)
    trials = rows_of(served.plan, told)
    lines = [*origin.notes, *notes.lines(origin)]
    if report:
        return answer({"trials": trials, "warnings": lines})
    remarks = notes.without(EMPTY_ROW)
    for row in trials:
        if about := remarks.about(row["id"]):
            row.setdefault("warnings", about)
    response = answer(trials)
    if lines:  # a list has no place for those that are about no trial
        response.headers["Table-Warnings"] = _as_header("; ".join(lines))
    return response


def _check_rows(rows: Sequence[Any]) -> None:
    if len(rows) > MAX_TRIALS:
        raise Refusal(413, f"a study can hold at most {MAX_TRIALS:,} trials", 1)
    for position, row in enumerate(rows):
        if isinstance(row, dict) and isinstance(row.get("warnings"), list):  # an answer may be told back
            del row["warnings"]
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
    is_new, warnings = await asyncio.to_thread(lambda: hub.studies.put(name, validate(StudySpec, parse_json(body))))
    served = hub.studies.get(name)
    summary = await hub.studies.work(served, served.described)
    return answer(summary | {"warnings": warnings} if warnings else summary, 201 if is_new else 200)


@router.get("/{name}")
async def describe_study(served: TheStudy, hub: TheHub) -> Response:
    """Its spec, its progress, the best point with its uncertainty, and whether more runs will pay."""
    return answer(await hub.studies.work(served, served.described))


@router.patch("/{name}", openapi_extra=body_of(StudyChange, {"space": {"x": {"low": 0, "high": 2}}}))
async def change_study(served: TheStudy, request: Request, hub: TheHub) -> Response:
    """Give factors other ranges, steps or levels. No result is lost, and repeating it is safe."""
    change = validate(StudyChange, parse_json(await read_body(request, hub.limits)))
    return answer(await hub.studies.work(served, lambda: served.change_space(change.factors())))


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
    digits: int | None = None,
    fixed: Fixed = None,
    same: Annotated[list[str] | None, Query(description="A factor that gets one value in all these trials.")] = None,
) -> Response:
    """New pending trials, once they are durable; fewer only if the space is used up."""
    if (await read_body(request, hub.limits)).strip() not in (b"", b"{}"):
        raise InputError("ask takes no body; give the number of trials as ?count=N, and a context as ?fixed=NAME=VALUE")

    def choose() -> Response:
        if format == "xlsx":
            study_tables.check_fits_workbook(served.plan)
        shown = SHEET_DIGITS if digits is None and format != "json" else digits
        trials = served.study.ask(count, key=key or None, fixed=fixed_in(fixed or ()), digits=shown, same=same or ())
        return _answer_trials(served, trials, format)

    return await hub.studies.work(served, choose)


@router.post("/{name}/tell", openapi_extra=RECORDS_BODY)
async def tell(
    served: TheStudy, request: Request, hub: TheHub, replace: bool = False, report: bool = False
) -> Response:
    """Record results, all or none. A row has an `id` or the factors, and the responses or the `status` failed.

    The answer lists their trials. With `report`, it is an object of those `trials` and all `warnings`.
    """
    body = await read_body(request, hub.limits)

    def record() -> Response:
        rows, origin = parse_records(body, hub.limits, study_tables.of_study(served.plan), style_of(request))
        _check_rows(rows)
        return _told(served, rows, origin, replace, report)

    return await hub.studies.work(served, record)


@router.post("/{name}/withdraw")
async def withdraw(
    served: TheStudy, hub: TheHub, id: Annotated[list[int], Query()], reason: str = "", replace: bool = False
) -> Response:
    """Take trials back without a verdict. One that has ended needs `replace`."""
    rows = [{"id": each, "status": "withdrawn", "reason": reason} for each in id]
    return await hub.studies.work(served, lambda: _told(served, rows, Origin("", lines=[]), replace, report=False))


@router.get("/{name}/best")
async def best_for(served: TheStudy, hub: TheHub, fixed: Fixed = None) -> Response:
    """The best settings for a context. Their `id` is null if they were never run."""
    return answer(await hub.studies.work(served, lambda: study_tables.best_in(served.study, fixed or ())))


@router.get("/{name}/trials", responses=_ROWS)
async def list_trials(served: TheStudy, hub: TheHub, format: Format = "json") -> Response:
    """Every trial, in the form that `tell` reads."""
    return await hub.studies.work(served, lambda: _answer_trials(served, served.study.trials, format))
