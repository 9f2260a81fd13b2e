"""A study as rows and as a summary, the same for the command line and the service."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import IO, Any

import numpy as np

from onlinekrig import tables
from onlinekrig.design import repeats
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.space import Range
from onlinekrig.design.study import Study, plan_of
from onlinekrig.design.telling import is_failed
from onlinekrig.design.trials import STATUSES, Best, Outlook, Trial
from onlinekrig.field.columns import label
from onlinekrig.tables.style import NUMBER, TEXT, Column

Row = dict[str, Any]


def of_study(plan: StudyPlan) -> dict[str, Column]:
    """The columns that a study asks of a table, and how each is to be read."""
    wanted = {"id": NUMBER, "status": TEXT, "reason": TEXT}
    for name, factor in plan.space.factors.items():
        if isinstance(factor, Range) or all(type(level) in (int, float) for level in factor):
            wanted[name] = NUMBER
        else:
            wanted[name] = Column("text", frozenset(map(label, factor)))
    for name in plan.responses:
        wanted[name] = Column("number", ("failed",))
    return wanted


def rows_of(plan: StudyPlan, trials: Sequence[Trial]) -> list[Row]:
    """The trials in the form that `Study.tell_table` reads. A response that was not measured is None."""
    rows = []
    for trial in trials:
        responses = {name: trial.values.get(name) for name in plan.responses}
        rows.append({"id": trial.id, **trial.params, **responses, "status": trial.status, "reason": trial.reason})
    for name, column in repeats.marks(plan, trials).items():
        rows = [row | {name: original} for row, original in zip(rows, column, strict=True)]
    return rows


def write_sheet(plan: StudyPlan, trials: Sequence[Trial], file: IO[str], with_status: bool = True) -> None:
    """Write the trials as CSV."""
    names = ["id", *plan.space.names, *plan.responses]
    if with_status:
        names += ["status", "reason"]
    names += repeats.marks(plan, trials)
    rows = rows_of(plan, trials)
    tables.write_csv({name: np.array([row[name] for row in rows], object) for name in names}, file)


def results_of(plan: StudyPlan, rows: Sequence[Mapping[str, Any]]) -> list[Row]:
    """Rows of a filled-in sheet, for `Study.tell_table`. The word "failed" may stand for a response."""
    results = []
    for row in rows:
        result = dict(row)
        if any(is_failed(row.get(name)) for name in plan.responses):
            result["status"] = "failed"
        results.append(result)
    return results


def progress_of(plan: StudyPlan, trials: Sequence[Trial]) -> list[float | None]:
    """For each trial, the best feasible value measured up to it; None where there is none."""
    if not plan.optimizes:
        return [None] * len(trials)
    feasible_values = {trial.id: trial.value for trial in plan.feasible(trials)}
    best: float | None = None
    progress = []
    for trial in trials:
        value = feasible_values.get(trial.id)
        if value is not None and (best is None or plan.sign * value < plan.sign * best):
            best = value
        progress.append(best)
    return progress


def summary_of(study: Study) -> dict[str, Any]:
    """The state of a study as JSON, with None for what is not known. It costs as much as an ask."""
    plan = plan_of(study)
    trials = study.trials
    best = study.best
    statuses = [trial.status for trial in trials]
    spec = plan.to_spec()
    candidates = spec.pop("candidates")  # there can be too many to show
    return {
        "factors": list(plan.space.names),
        "responses": list(plan.responses),
        "goal": spec["goal"],
        "trials": len(trials),
        **{status: statuses.count(status) for status in STATUSES},
        "best": None if best is None else _as_json(best),
        "outlook": _as_json(study.outlook),
        "progress": progress_of(plan, trials),
        "candidates": None if candidates is None else len(candidates),
        "spec": spec,
    }


def _as_json(result: Best | Outlook) -> dict[str, Any]:
    """The fields by name, with None for a number that is not finite."""
    fields = asdict(result)
    for name, value in fields.items():
        if isinstance(value, float) and not math.isfinite(value):
            fields[name] = None
    return fields
