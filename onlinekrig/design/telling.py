"""Turning what users tell into events, so that a repeat changes nothing.

A *result* is the part of an event that says how a trial ended: its status, value, values and reason.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.design.history import Draft, Event
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.space import LARGEST_NUMBER, Params
from onlinekrig.design.trials import WAITING, Trial
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import as_numbers

_LONGEST_REASON = 2000  # characters
_SHEET_PRECISION = 1e-13  # relative; a spreadsheet keeps 15 digits


def failure(reason: str) -> Event:
    """The result of a run that gave no value."""
    return {"status": "failed", "value": None, "values": {}, "reason": str(reason)[:_LONGEST_REASON]}


def outcome(plan: StudyPlan, value: Any) -> Event:
    """The result for a number, or for a mapping by response. It is a failure if a number is not finite."""
    given = value if isinstance(value, Mapping) else {plan.response: value}
    values = {}
    for name in plan.responses:
        if name not in given:
            raise InputError(f"the result needs {', '.join(plan.responses)}; {unknown_name('response', name, given)}")
        numbers = as_numbers(given[name], name)
        if numbers.size != 1:
            raise InputError(f"{name} must be one number, not {numbers.size}")
        number = float(numbers.item())
        if math.isnan(number) or abs(number) >= LARGEST_NUMBER:
            return failure(f"{name} was {number}")
        values[name] = number
    return {"status": "done", "value": values[plan.response], "values": values, "reason": ""}


def is_failed(cell: object) -> bool:
    """Whether a cell of a table holds the word "failed"."""
    return str(cell).strip().lower() == "failed"


class Teller:
    """Adds results to a draft. With `replace`, they may overwrite those of trials that are done."""

    def __init__(self, plan: StudyPlan, draft: Draft, replace: bool = False) -> None:
        self._plan = plan
        self._draft = draft
        self._replace = replace

    def tell(self, which: Trial | int | Mapping[str, Any], result: Event) -> int:
        """Give a result to a trial, to an id, or to the params of any point. Returns the trial's id."""
        if isinstance(which, Mapping):
            return self._tell_params(which, result)
        return self._tell_id(which.id if isinstance(which, Trial) else which, result)

    def tell_rows(self, rows: Sequence[Mapping[str, Any]]) -> list[int]:
        """Record the rows of a table that have a result. Returns the ids of their trials, each once."""
        told: dict[int, None] = {}  # a set that keeps its order
        for position, row in enumerate(rows):
            try:
                result = self._result_in(row)
                if result is None:
                    continue
                if _is_empty(row.get("id")):
                    # Equal rows of one table are replicates, so each needs a trial of its own.
                    trial_id = self._tell_params(row, result, excluded=told)
                else:
                    trial_id = self._tell_id(_id_in(row), result)
                    self._correct_params(trial_id, row)
                told[trial_id] = None
            except InputError as error:
                raise InputError(f"row {position}: {error}") from None
        return list(told)

    def _tell_id(self, given: object, result: Event) -> int:
        trials = self._draft.trials
        if isinstance(given, bool) or not isinstance(given, int | np.integer) or not 0 <= given < len(trials):
            raise InputError(f"the study has no trial with id {given!r}")
        trial_id = int(given)
        held = trials[trial_id]
        if _has_result(held, result):
            return trial_id
        if held.status == "done" and not self._replace:
            raise InputError(
                f"trial {trial_id} already has the result {held.value!r}; ask to replace it if that was wrong"
            )
        self._draft.add({"id": trial_id, **result})
        return trial_id

    def _tell_params(self, given: Mapping[str, Any], result: Event, excluded: Collection[int] = ()) -> int:
        """Give the result to a trial at these params, or else to a new one."""
        params = self._plan.space.checked(given)
        held = self._trial_at(params, result, excluded)
        if held is not None:
            return self._tell_id(held.id, result)
        trial_id = len(self._draft.trials)
        self._draft.add({"id": trial_id, "params": params, **result})
        return trial_id

    def _trial_at(self, params: Params, result: Event, excluded: Collection[int]) -> Trial | None:
        """The first trial at these params that has this result already, or else the first that can take it."""
        here = [trial for trial in self._draft.trials if trial.id not in excluded and _same(trial.params, params)]
        for trial in here:
            if _has_result(trial, result):
                return trial
        for trial in here:
            if trial.status in WAITING or self._replace:
                return trial
        return None

    def _result_in(self, row: Mapping[str, Any]) -> Event | None:
        """A row's result, or None if it is not filled in yet."""
        plan = self._plan
        if is_failed(row.get("status")):
            return failure("" if _is_empty(row.get("reason")) else row["reason"])
        empty = [name for name in plan.responses if name in row and _is_empty(row[name])]
        if plan.response in empty:
            return None
        if empty:
            raise InputError(f"it needs all of {', '.join(plan.responses)}, or the status 'failed'")
        return outcome(plan, row)

    def _correct_params(self, trial_id: int, row: Mapping[str, Any]) -> None:
        """Take the factors that a row states. What was run may differ from what was asked, as a dial has steps."""
        space = self._plan.space
        asked = self._draft.trials[trial_id].params
        stated = {name: row[name] for name in space.names if not _is_empty(row.get(name))}
        params = space.checked(asked | stated)
        if not _same(params, asked):
            self._draft.amend({"id": trial_id, "params": params})


def _id_in(row: Mapping[str, Any]) -> int | float:
    """A row's id, which a table may hold as a float or as text. A fraction is left to be refused as unknown."""
    if np.ndim(row["id"]):
        raise InputError("id must be one number")
    given = float(as_numbers(row["id"], "id"))
    return int(given) if given.is_integer() else given


def _is_empty(cell: object) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "<NA>")


def _has_result(trial: Trial, result: Event) -> bool:
    return bool(trial.status == result["status"] and _same(trial.values, result["values"]))


def _same(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two mappings hold the same values, but for the digits that a spreadsheet drops."""
    for name, value in first.items():
        other = second[name]
        if isinstance(value, float) and isinstance(other, float):
            if not math.isclose(value, other, rel_tol=_SHEET_PRECISION):
                return False
        elif value != other:
            return False
    return True
