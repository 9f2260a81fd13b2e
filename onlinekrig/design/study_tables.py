"""A study as rows and as a summary, the same for the command line and the service."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import chain
from typing import IO, Any

import numpy as np

from onlinekrig import tables
from onlinekrig.design.answers.front import progress_of
from onlinekrig.design.bench.told_rows import std_columns
from onlinekrig.design.choosing.contexts import fixed_in
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.factors import Ordered
from onlinekrig.design.settings.fidelity import CHEAP, REAL
from onlinekrig.design.settings.space import Range
from onlinekrig.design.study import Study, plan_of
from onlinekrig.design.trials import FINISHED, STATUSES, Best, Outlook, Recommendation, Trial, with_status
from onlinekrig.field.columns import label
from onlinekrig.tables.style import NUMBER, TEXT, Column
from onlinekrig.tables.workbooks import workbook_of


def of_study(plan: StudyPlan) -> dict[str, Column]:
    """The columns that a study asks of a table, and how each is to be read."""
    wanted = {"id": TEXT, "status": TEXT, "reason": TEXT}
    for name, factor in plan.space.factors.items():
        if isinstance(factor, Range) or all(type(level) in (int, float) for level in factor):
            wanted[name] = NUMBER
        else:
            wanted[name] = Column("text", frozenset(map(label, factor)))
    for name in plan.responses:
        wanted[name] = Column("number", ("failed",), takes_limits=True)
    return wanted | dict.fromkeys(std_columns(plan).values(), NUMBER)


def write_csv(columns: Mapping[str, Sequence[Any]], file: IO[str]) -> None:
    """Write the `columns_of` some trials."""
    tables.write_csv({name: np.array(cells, object) for name, cells in columns.items()}, file)


def as_workbook(columns: Mapping[str, Sequence[Any]]) -> bytes:
    """The `columns_of` some trials as an xlsx file."""
    return workbook_of(columns, "trials")


def check_fits_workbook(plan: StudyPlan) -> None:
    """Refuse names and levels that a workbook cannot hold, before any trial is asked for and left pending."""
    factors = plan.space.factors.values()
    listed = [each.levels if isinstance(each, Ordered) else each for each in factors if not isinstance(each, Range)]
    as_workbook({"text": [*plan.space.names, *plan.responses, *chain.from_iterable(listed)]})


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
        "spent": plan.spent(trials),
        "versions": _versions_of(plan, trials),
        "best": None if best is None else _as_json(best),
        "front": [_as_json(member) for member in study.front] if len(plan.goals) > 1 else None,
        "outlook": _as_json(study.outlook),
        "progress": progress_of(plan, trials),
        "candidates": None if candidates is None else len(candidates),
        "spec": spec,
    }


def _versions_of(plan: StudyPlan, trials: Sequence[Trial]) -> dict[str, Any] | None:
    """The factor that is a fidelity, and the level, the cost and the finished runs of each version."""
    versions = plan.space.versions
    if versions is None:
        return None
    finished = [versions.of(trial.params) for trial in with_status(trials, *FINISHED)]
    return {"factor": versions.name} | {
        role: {"level": versions.levels[version], "cost": versions.costs[version], "runs": finished.count(version)}
        for role, version in (("cheap", CHEAP), ("real", REAL))
    }


def best_in(study: Study, fixed: Sequence[str]) -> dict[str, Any]:
    """The best settings for a context, which texts such as "oven=135" give, as JSON."""
    best = study.best_for(fixed_in(fixed))
    return {"best": None if best is None else _as_json(best)}


def _as_json(result: Best | Outlook | Recommendation) -> dict[str, Any]:
    """The fields by name, with None for a number that is not finite."""
    return _finite(asdict(result))


def _finite(fields: dict[str, Any]) -> dict[str, Any]:
    for name, value in fields.items():
        if isinstance(value, dict):
            _finite(value)
        elif isinstance(value, float) and not math.isfinite(value):
            fields[name] = None
    return fields
