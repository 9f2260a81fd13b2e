"""Turning what users tell into events, so that a repeat changes nothing and nothing is lost without a note."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from onlinekrig.design.bench import told_rows
from onlinekrig.design.bench.recognition import Recognizer, is_same, same
from onlinekrig.design.bench.result_codes import without_codes
from onlinekrig.design.bench.told_rows import Row, verdict
from onlinekrig.design.history import Draft, Event
from onlinekrig.design.notes import EMPTY_ROW, Notes
from onlinekrig.design.plan import SHEET_COLUMNS, StudyPlan
from onlinekrig.design.settings import rounding
from onlinekrig.design.settings.space import Params
from onlinekrig.design.trials import WAITING, Trial
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.limits import with_side

_WITHOUT_VALUE = ("failed", "withdrawn")
_ROUNDED = "the settings are taken as those of a trial that was asked for, rounded"
_OUTSIDE = "lies outside the study's ranges or levels"


def failure(reason: str) -> Event:
    """The result of a run that gave no value."""
    return verdict("failed", reason)


def outcome(plan: StudyPlan, value: Any) -> Event:
    """The result for a number, or for a mapping by response. NaN for the first response is a failure."""
    cells = _by_response(plan, value)
    result = told_rows.result_in(plan, cells)
    if plan.response in cells and (result is None or result["status"] == "pending"):
        return (result or {"values": {}}) | {"status": "failed", "value": None, "reason": f"{plan.response} was nan"}
    if result is None:
        raise InputError(f"the result needs a number for one of {', '.join(plan.responses)}")
    return result


class Teller:
    """Adds results to a draft. With `replace`, they may overwrite those that trials have."""

    def __init__(self, plan: StudyPlan, draft: Draft, replace: bool = False) -> None:
        self._plan = plan
        self._draft = draft
        self._replace = replace
        self.notes = Notes()

    def tell_value(self, which: Trial | int | Mapping[str, Any], value: Any, std: Any = None) -> int:
        """Like `tell`, for a number or a mapping by response, with error bars in the same form."""
        plan = self._plan
        cells = _by_response(plan, value)
        columns = told_rows.std_columns(plan)
        for name, each in ({} if std is None else _by_response(plan, std)).items():
            if name not in columns:
                raise unknown_name("response", name, columns)
            if name not in cells:
                raise InputError(f"an error bar of {name} needs its value beside it")
            cells[columns[name]] = each
        (cleaned,) = self._screened([cells])
        result = outcome(plan, cleaned)
        if cleaned.get(plan.response) is not cells.get(plan.response):
            result["reason"] = f"{plan.response} was {cells[plan.response]}, a missing-value code"
        return self.tell(which, result)

    def tell(self, which: Trial | int | Mapping[str, Any], result: Event) -> int:
        """Give a result to a trial, to an id, or to the params of any point. Returns the trial's id."""
        trials = self._draft.trials
        if isinstance(which, Mapping):
            row = told_rows.row_of(self._plan, 0, {**which, "id": None}, result)
            return self._tell_settings(Recognizer(self._plan, trials, [row]), row, which, excluded=())
        given = which.id if isinstance(which, Trial) else which
        if isinstance(given, bool) or not isinstance(given, int | np.integer) or not 0 <= given < len(trials):
            raise InputError(f"the study has no trial with id {given!r}")
        self._update(trials[given], Row(0, None, {}, {}, result), trials[given].params)
        return int(given)

    def tell_rows(self, table: Sequence[Mapping[str, Any]]) -> list[int]:
        """Record the rows that have a result. Returns the ids of their trials, each once."""
        rows = list(self._rows_in(self._screened(table)))
        known = Recognizer(self._plan, self._draft.trials, rows)
        told = self.notes.row_of_trial
        for row in rows:
            if row.result is None:
                continue
            with _in_row(row.position):
                held = known.own_trial(row, insists=self._replace and len(table) == 1)
                if held is None:  # equal rows of one table are replicates, so each needs a trial of its own
                    trial_id = self._tell_settings(known, row, table[row.position], excluded=told)
                else:
                    trial_id = self._tell_own(known, row, self._draft.trials[held.id])
            if trial_id in told:
                self.notes.add(f"trial {trial_id} is in the table more than once", row.position)
            told[trial_id] = row.position
        return list(told)

    def _screened(self, table: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        told_rows.note_near_misses(self._plan, table, self.notes)
        keep = self._replace and len(table) == 1
        return without_codes(self._plan.responses, self._draft.trials, table, self.notes, keep)

    def _rows_in(self, table: Sequence[Mapping[str, Any]]) -> Iterator[Row]:
        """The rows, also those without a result, as they help to tell whose ids the table has."""
        for position, cells in enumerate(table):
            with _in_row(position):
                result = told_rows.result_in(self._plan, cells)
                if result is None:
                    self.notes.add(EMPTY_ROW, position)
                try:
                    yield told_rows.row_of(self._plan, position, cells, result)
                except InputError:
                    if result is not None:
                        raise

    def _tell_own(self, known: Recognizer, row: Row, held: Trial) -> int:
        """Give a row's result to the trial that it names. What was run may differ from what was asked."""
        params = held.params | row.stated
        if same(params, held.params):
            params = held.params
        else:
            for misfit in self._misfits(params):
                raise InputError(misfit)
            params = self._as_run(known, row, held, params)
        assert row.result is not None
        could_be_meant = [other for other in known.earlier(row) if other.id != held.id and self._can_take(other, row)]
        if self._update(held, row, params) and could_be_meant and not known.is_complete(row):
            self.notes.add(
                f"id {row.id} is taken as trial {held.id}; the earlier result with that id is trial "
                f"{could_be_meant[0].id}",
                row.position,
            )
        return held.id

    def _as_run(self, known: Recognizer, row: Row, held: Trial, params: Params) -> Params:
        """The params that a trial has after a row has stated these."""
        changed = known.changed_factors(params, held)
        if changed and rounding.is_coarsely_written(params, held.params):
            if held.status in WAITING and self._could_be_run(params):
                self.notes.add("the rounded settings are recorded in place of those that were asked for", row.position)
                return params
            if held.status in WAITING:
                self.notes.add(_ROUNDED, row.position)
            return held.params
        for name in changed:
            was, now = (_brief(each[name]) for each in (held.params, params))
            self.notes.add(f"trial {held.id} is recorded with {name} = {now} in place of {was}", row.position)
        if changed:
            return known.candidate_for(params)
        if self._plan.candidates or held.status not in WAITING:
            return held.params
        # A dial has steps, so rounded numbers are what was run. Listed settings are only written shortly.
        space = self._plan.space
        return held.params | {
            name: params[name] for name, free in zip(space.names, space.continuous, strict=True) if free
        }

    def _could_be_run(self, params: Params) -> bool:
        plan = self._plan
        return params in plan.candidates if plan.candidates else bool(plan.allowed([Trial(0, params)]))

    def _tell_settings(self, known: Recognizer, row: Row, cells: Mapping[str, Any], excluded: Collection[int]) -> int:
        """Give the result to a trial at the row's settings, or else to a new one."""
        for name in self._plan.space.names:
            if name not in row.stated:
                raise InputError(f"{name} is empty") if name in cells else unknown_name("factor", name, cells)
        params = row.stated if row.misfits else known.candidate_for(row.stated)
        here = [trial for trial in known.at_settings(row, params) if trial.id not in excluded]
        held = self._taker(here, row)
        if held is None:
            return self._add(known, row, params)
        is_rounded = not same(held.params, row.stated)
        params = self._as_run(known, row, held, params) if is_rounded else held.params
        if self._update(held, row, params) and is_rounded:
            self.notes.add(_ROUNDED, row.position)
        return held.id

    def _taker(self, here: Sequence[Trial], row: Row) -> Trial | None:
        """The first trial that has the row's result already, or else the first that can take it."""
        result = row.result
        assert result is not None
        for trial in here:
            is_alike = trial.status == result["status"] or (trial.status == "aside" and not trial.values)
            if same(result["values"], trial.values) and (result["values"] or is_alike):
                return trial
        takers = [trial for trial in here if self._can_take(trial, row)]
        return next(iter(takers or (here if self._replace else ())), None)

    def _can_take(self, trial: Trial, row: Row) -> bool:
        """Whether a row only adds to what a trial has."""
        assert row.result is not None
        values = row.result["values"]
        if row.result["status"] in _WITHOUT_VALUE or trial.status in _WITHOUT_VALUE:
            return trial.status in WAITING
        return all(is_same(value, trial.values.get(name, value)) for name, value in values.items())

    def _add(self, known: Recognizer, row: Row, params: Params) -> int:
        assert row.result is not None
        if row.result["status"] == "withdrawn" and row.id is None and not row.result["values"]:
            raise InputError("no pending trial has these settings")
        event = {"id": len(self._draft.trials), "params": params, **row.result}
        if "std" in event:
            event["std"] = {name: error for name, error in event["std"].items() if name in event["values"]}
        if row.misfits and event["status"] != "withdrawn":
            event |= {"status": "aside", "reason": next(iter(row.misfits.values()))}
        elif event["status"] == "pending":
            event |= {"status": "aside", "reason": f"{self._plan.response} is missing"}
        if row.id is not None:
            event["earlier_id"] = row.id
            self.notes.add(_about_foreign_id(collides=known.numbered(row) is not None), row.position)
        if not same(params, row.stated):
            self.notes.add("the settings are taken as those of a candidate, rounded", row.position)
        self._draft.add(event)
        self._note_state(event["id"], row)
        return int(event["id"])

    def _update(self, held: Trial, row: Row, params: Params) -> bool:
        """Merge a row's result into a trial. Returns whether that changed it."""
        assert row.result is not None
        merged = self._merged(held, row.result) | self._ending(held, row, params) | {"params": params}
        merged["value"] = merged["values"].get(self._plan.response) if merged["status"] in ("done", "aside") else None
        changes = {key: value for key, value in merged.items() if value != getattr(held, key)}
        if changes:
            self._draft.add({"id": held.id, **changes})
            self._note_state(held.id, row)
        return bool(changes)

    def _merged(self, held: Trial, result: Event) -> Event:
        """The `values`, `std` and `censored` of both. Where they disagree, the new ones need `replace`."""
        values, std, censored = dict(held.values), dict(held.std), dict(held.censored)
        may_overwrite = self._replace or (held.status in _WITHOUT_VALUE and result["status"] == "done")
        for name, value in result["values"].items():
            side = result.get("censored", {}).get(name, 0)
            if name in values and not (is_same(value, values[name]) and side == censored.get(name, 0)):
                if not may_overwrite:
                    raise self._refusal(held, name)
                for older in (values, std, censored):
                    older.pop(name, None)
            values.setdefault(name, value)
            if side:
                censored[name] = side
        for name, error in result.get("std", {}).items():
            if name in values and not is_same(error, std.setdefault(name, error)):
                if not may_overwrite:
                    raise InputError(
                        f"trial {held.id} already has the error bar {std[name]!r} for {name}; "
                        "ask to replace it if that was wrong"
                    )
                std[name] = error
        return {"values": values, "std": std, "censored": censored}

    def _ending(self, held: Trial, row: Row, params: Params) -> Event:
        """The status and the reason that a trial has after a row."""
        result = row.result
        assert result is not None
        status = result["status"]
        unchanged = {"status": held.status, "reason": held.reason}
        if status == "pending":
            return unchanged
        if held.status in ("aside", "withdrawn") and status != "withdrawn":
            for misfit in self._misfits(params):
                return {"status": held.status, "reason": held.reason or misfit}
        if status == held.status:
            return {"status": status, "reason": result["reason"] if self._replace else held.reason or result["reason"]}
        if status in _WITHOUT_VALUE and held.status in ("done", "aside", "failed") and not self._replace:
            raise self._refusal(held, self._plan.response)
        if held.status in _WITHOUT_VALUE and not self._replace:
            if status == "done" and same(result["values"], held.values):  # an old sheet must not undo a verdict
                self.notes.add(
                    f"trial {held.id} stays {held.status}; ask to replace it to use its result", row.position
                )
                return unchanged
            self.notes.add(f"trial {held.id} was {held.status}, and is now {status}", row.position)
        return {"status": status, "reason": result["reason"]}

    def _misfits(self, params: Params) -> list[str]:
        """Why the model has no place for these params, if it has none."""
        return list(told_rows.row_of(self._plan, 0, params, None).misfits.values())

    def _refusal(self, held: Trial, name: str) -> InputError:
        if name not in held.values:
            return InputError(f"trial {held.id} has the status {held.status}; ask to replace it if that was wrong")
        value = with_side(held.values[name], held.censored.get(name, 0))
        which = "" if name == self._plan.response else f" for {name}"
        return InputError(f"trial {held.id} already has the result {value}{which}; ask to replace it if that was wrong")

    def _note_state(self, trial_id: int, row: Row) -> None:
        """Say what a trial that has just changed lacks, or why it counts for less than the user may think."""
        assert row.result is not None
        plan = self._plan
        trial = self._draft.trials[trial_id]
        remarks = [
            f"{name} is known only to lie {'below' if side < 0 else 'above'} a bound, which stands in for it"
            for name, side in row.result.get("censored", {}).items()
        ]
        if trial.status == "aside":
            remarks.append(f"the result is kept, but set aside: {trial.reason}")
        elif trial.status in _WITHOUT_VALUE:
            if plan.response in row.result["values"]:
                remarks.append(f"the run is {trial.status}, so its {plan.response} is kept but not used")
        else:
            missing = [name for name in plan.responses if name not in trial.values]
            if missing:
                remarks.append(f"there is no {' or '.join(missing)} yet, which can be told later; the rest is kept")
            if trial.status == "done" and not plan.allowed([trial]):
                where = "breaks a constraint" if rounding.within_ranges(plan.space, trial.params) else _OUTSIDE
                remarks.append(f"the run {where}, so it teaches the model but cannot be the best")
        for remark in remarks:
            self.notes.add(remark, row.position)


def _about_foreign_id(collides: bool) -> str:
    if not collides:
        return "the id is no trial's, so the row is a new trial, which keeps it as earlier_id"
    return (
        "the id is that of a trial which this row does not seem to be, so the row is a new trial, which keeps it as "
        "earlier_id; if the row was run in place of that trial, withdraw that one"
    )


def _by_response(plan: StudyPlan, value: Any) -> dict[str, Any]:
    """One result as cells. A function may return a `status` of its own, which is no verdict of a sheet."""
    if not isinstance(value, Mapping):
        return {plan.response: value}
    return {name: cell for name, cell in value.items() if name not in SHEET_COLUMNS}


def _brief(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


@contextmanager
def _in_row(position: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"row {position}: {error}") from None
