"""A study as rows and as a summary, the same for the command line and the service."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import IO, Any

import numpy as np

from onlinekrig import tables
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.study import Study
from onlinekrig.design.trials import Trial
from onlinekrig.field.columns import label
from onlinekrig.tables.style import NUMBER, TEXT, Column

Row = dict[str, Any]


def of_study(plan: StudyPlan) -> dict[str, Column]:
    wanted = {"id": NUMBER, "status": TEXT, "reason": TEXT} | dict.fromkeys(plan.space.names, NUMBER)
    for name, levels in plan.space.factors.items():
        if isinstance(levels, list) and not all(type(level) in (int, float) for level in levels):
            wanted[name] = Column("text", frozenset(map(label, levels)))
    return wanted | dict.fromkeys(plan.responses, Column("number", ("failed",)))


def rows_of(plan: StudyPlan, trials: Sequence[Trial]) -> list[Row]:
    """In the form that `Study.tell_table` reads. A response that was not measured is None."""
    return [
        {"id": t.id, **t.params, **dict.fromkeys(plan.responses), **t.values, "status": t.status, "reason": t.reason}
        for t in trials
    ]


def write_sheet(plan: StudyPlan, trials: Sequence[Trial], file: IO[str], with_status: bool = True) -> None:
    rows, names = rows_of(plan, trials), ["id", *plan.space.names, *plan.responses, *["status", "reason"] * with_status]
    tables.write_csv({name: np.array([row[name] for row in rows], object) for name in names}, file)


def results_of(plan: StudyPlan, rows: Sequence[Mapping[str, Any]]) -> list[Row]:
    """Rows of a filled-in sheet, for `Study.tell_table`. The word "failed" may stand for a response."""
    results = []
    for row in rows:
        result = dict(row)
        if any(str(result.get(name)).strip().lower() == "failed" for name in plan.responses):
            result["status"] = "failed"
        results.append(result)
    return results


def is_allowed(plan: StudyPlan, trial: Trial) -> bool:
    """Whether a trial has a result that keeps the limits and, but for rounding, the constraints."""
    return (
        trial.status == "done"
        and all(
            (low is None or low <= trial.values[name]) and (high is None or trial.values[name] <= high)
            for name, (low, high) in plan.limits.items()
        )
        and bool(plan.region.holds(plan.space.encode([trial.params]), 1e-3)[0])
    )


def progress_of(plan: StudyPlan, trials: Sequence[Trial]) -> list[float | None]:
    """For each trial, the best allowed value measured up to it; None where there is none."""
    best: float | None = None
    found = []
    for trial in trials:
        value = trial.value if plan.optimizes and is_allowed(plan, trial) else None
        if value is not None and (best is None or plan.sign * value < plan.sign * best):
            best = value
        found.append(best)
    return found


def summary_of(study: Study) -> dict[str, Any]:
    """As JSON, with None for what is not known. It fits the model, so it costs as much as an ask."""
    plan, trials, best = study._plan, study.trials, study.best
    spec, statuses = plan.to_spec(), [trial.status for trial in trials]
    return {
        "factors": list(plan.space.names),
        "responses": list(plan.responses),
        "goal": spec["goal"],
        "trials": len(trials),
        **{status: statuses.count(status) for status in ("done", "failed", "pending", "expired")},
        "best": best and _finite(asdict(best)),
        "outlook": _finite(asdict(study.outlook)),
        "progress": progress_of(plan, trials),
        "candidates": plan.candidates and len(plan.candidates),
        "spec": {key: value for key, value in spec.items() if key != "candidates"},
    }


def _finite(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in fields.items()}
