"""Turning what users tell into events, so that a repeat changes nothing."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.trials import Event, Trial, apply
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import as_numbers


def failure(reason: str) -> Event:
    return {"status": "failed", "value": None, "values": {}, "reason": str(reason)[:2000]}


def outcome(plan: StudyPlan, value: Any) -> Event:
    given = value if isinstance(value, Mapping) else {plan.response: value}
    values = {}
    for name in plan.responses:
        if name not in given:
            raise InputError(f"the result needs {', '.join(plan.responses)}; {unknown_name('response', name, given)}")
        number = as_numbers(given[name], name)
        if number.size != 1:
            raise InputError(f"{name} must be one number, not {number.size}")
        if not abs(number.item()) < 1e100:
            return failure(f"{name} was {number.item()}")
        values[name] = float(number.item())
    return {"status": "done", "value": values[plan.response], "values": values, "reason": ""}


def tell(
    plan: StudyPlan,
    trials: list[Trial],
    events: list[Event],
    which: Any,
    result: Event,
    replace: bool,
    told: Collection[int] = (),
) -> int:
    """Add the event, if any, to both lists; returns the trial's id. Params match none of `told`."""
    event: Event = {}
    if isinstance(which, Mapping):
        params = plan.space.checked(which)
        here = [trial for trial in trials if trial.id not in told and _same(trial.params, params)]
        matching = [t for t in here if _has(t, result)] or [
            t for t in here if t.status in ("pending", "expired") or replace
        ]
        number, event = (matching[0].id, {}) if matching else (len(trials), {"params": params})
    else:
        number = which.id if isinstance(which, Trial) else which
        if isinstance(number, bool) or not isinstance(number, int | np.integer) or not 0 <= number < len(trials):
            raise InputError(f"the study has no trial with id {number!r}")
    if number < len(trials):
        held = trials[number]
        if _has(held, result):
            return int(number)
        if held.status == "done" and not replace:
            raise InputError(
                f"trial {number} already has the result {held.value!r}; ask to replace it if that was wrong"
            )
    events.append({"id": int(number), **event, **result})
    apply(trials, events[-1])
    return int(number)


def tell_rows(
    plan: StudyPlan, trials: list[Trial], events: list[Event], rows: Sequence[Mapping[str, Any]], replace: bool
) -> list[int]:
    told: dict[int, None] = {}  # equal rows of one table are replicates, not repeats
    for at, row in enumerate(rows):
        try:
            failed = str(row.get("status")).strip().lower() == "failed"
            if not failed and plan.response in row and _is_empty(row[plan.response]):
                continue
            if not failed and any(_is_empty(row[name]) for name in plan.responses if name in row):
                raise InputError(f"it needs all of {', '.join(plan.responses)}, or the status 'failed'")
            result = failure("" if _is_empty(row.get("reason")) else row["reason"]) if failed else outcome(plan, row)
            told[_tell_row(plan, trials, events, row, result, replace, told)] = None
        except InputError as error:
            raise InputError(f"row {at}: {error}") from None
    return list(told)


def _tell_row(
    plan: StudyPlan,
    trials: list[Trial],
    events: list[Event],
    row: Mapping[str, Any],
    result: Event,
    replace: bool,
    told: Collection[int],
) -> int:
    if _is_empty(row.get("id")):
        return tell(plan, trials, events, row, result, replace, told)
    if np.ndim(row["id"]):
        raise InputError("id must be one number")
    given = float(as_numbers(row["id"], "id"))
    number = tell(plan, trials, events, int(given) if given.is_integer() else given, result, replace)
    # What was run may differ from what was asked, as when a dial has coarse steps.
    stated = {name: row[name] for name in plan.space.names if name in row and not _is_empty(row[name])}
    params = plan.space.checked(trials[number].params | stated)
    if not _same(params, trials[number].params):
        if not events or events[-1]["id"] != number:
            events.append({"id": number})
        events[-1]["params"] = params
        apply(trials, events[-1])
    return number


def _is_empty(value: Any) -> bool:
    return value is None or str(value).strip() in ("", "nan", "<NA>")


def _has(trial: Trial, result: Event) -> bool:
    return bool(trial.status == result["status"] and _same(trial.values, result["values"]))


def _same(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """A spreadsheet keeps 15 digits."""
    return all(
        math.isclose(value, second[name], rel_tol=1e-13)
        if isinstance(value, float) and isinstance(second[name], float)
        else value == second[name]
        for name, value in first.items()
    )
