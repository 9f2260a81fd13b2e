"""The sheets that `onlinekrig study` reads and writes. It loads NumPy, so import it only when it is needed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from onlinekrig.cli import console
from onlinekrig.cli.options import TableOptions
from onlinekrig.design import study_tables
from onlinekrig.design.study import Study, plan_of
from onlinekrig.design.trials import Trial
from onlinekrig.errors import InputError
from onlinekrig.field.columns import label
from onlinekrig.files import replacing
from onlinekrig.tables import reading
from onlinekrig.tables.numbers import MISSING
from onlinekrig.tables.table import Origin
from onlinekrig.tables.values import Values

SHEET_ENDINGS = (".csv", ".xlsx")
REPORT_ENDINGS = (".txt", ".json", ".log", ".md")


def ending_of(out: Path | None) -> str:
    return "" if out is None else out.suffix.lower()


def check_output(study: Study, out: Path | None, endings: Sequence[str]) -> None:
    """Refuse a name that promises another format, and a sheet that holds results which the study lacks."""
    console.check_output(out)
    if ending_of(out) not in ("", *endings):
        raise InputError(f"{out}: this is not written as {ending_of(out)}; end the name in {' or '.join(endings)}")
    plan = plan_of(study)
    if ending_of(out) == ".xlsx":
        study_tables.check_fits_workbook(plan)
    if out is None or not out.is_file():
        return
    columns = study_tables.of_study(plan)
    try:  # as cells, since a result that `tell` would refuse must not be lost either
        cells = reading.open_table(str(out), columns, TableOptions().style()).select(columns)
    except InputError:
        return
    trials = {str(trial.id): trial for trial in study.trials}
    for name in plan.responses:
        for trial_id, cell in zip(cells.get("id", ()), cells.get(name, ()), strict=False):
            trial = trials.get(label(trial_id).strip())
            if trial is not None and _is_untold(trial, name, str(cell).strip().lower()):
                raise InputError(f"{out} has results that were not told yet; tell them, or give --out another name")


def _is_untold(trial: Trial, name: str, cell: str) -> bool:
    if cell in ("", "nan", "none") or name in trial.values or trial.status == "failed":
        return False
    return trial.status != "done" or cell not in ("failed", *MISSING)


@contextmanager
def sheet_writer(out: Path | None) -> Iterator[Callable[[Mapping[str, Sequence[Any]]], object]]:
    """A function that writes columns as a workbook, if `out` is named like one, and else as CSV."""
    if out is not None and ending_of(out) == ".xlsx":
        with replacing(out) as file:
            yield lambda columns: file.write(study_tables.as_workbook(columns))
    else:
        with console.output(out) as text:
            yield partial(study_tables.write_csv, file=text)


def read_sheet(study: Study, source: str, options: TableOptions) -> tuple[list[dict[str, Any]], Origin]:
    """The rows of a table for `Study.tell_table`, and where in the file each came from."""
    plan = plan_of(study)
    columns = study_tables.of_study(plan)
    style = options.style()
    table = reading.open_table(source, columns, style)
    if table.select(columns).keys().isdisjoint([*plan.responses, "status"]):
        raise table.lacks(plan.response)
    rows = reading.as_records(table, Values(columns, style))
    reading.warn_of(table.origin)
    return rows, table.origin
