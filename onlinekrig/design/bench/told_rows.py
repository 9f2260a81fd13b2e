"""Reading what users tell: the id, the settings and the result of each row.

A *result* is the part of an event that says how a trial ended: its status, value, values and reason, and
perhaps `std` and `censored`. One that has only side responses has the status "pending".
"""

import math
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.design.history import Event
from onlinekrig.design.notes import Notes
from onlinekrig.design.plan import SHEET_COLUMNS, StudyPlan
from onlinekrig.design.settings import rounding
from onlinekrig.design.settings.factors import LARGEST_NUMBER, Range, checked_level, checked_number, is_real
from onlinekrig.design.settings.space import DesignSpace, Params
from onlinekrig.design.trials import STATUSES
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import as_numbers, is_number, label
from onlinekrig.field.limits import as_readings
from onlinekrig.tables.style import folded
from onlinekrig.tables.text import excerpt

_LONGEST_TEXT = 2000  # characters of a reason, an id or a level that are kept
_NEAR_MISS = 0.75  # difflib's likeness of two names; one slip in four letters
_ERROR_BAR_WORDS = {"std", "sd", "se", "sem", "stdev", "stddev", "stderr", "sigma", "err", "error", "uncertainty", "±"}


class Row(NamedTuple):
    """One row that was told."""

    position: int
    id: str | None
    stated: Params  # the factors that it gives
    misfits: dict[str, str]  # why, for each of those that the model has no place for
    result: Event | None  # None if it is not filled in


def verdict(status: str, reason: object) -> Event:
    """The result of a run that gave no value: "failed" or "withdrawn"."""
    return {"status": status, "value": None, "values": {}, "reason": str(reason)[:_LONGEST_TEXT]}


def std_columns(plan: StudyPlan) -> dict[str, str]:
    """The column of each response's error bars, unless a factor or a response has that name."""
    taken = {*plan.space.names, *plan.responses}
    return {name: f"{name}_std" for name in plan.responses if f"{name}_std" not in taken}


def is_empty(cell: object) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "<NA>")


def result_in(plan: StudyPlan, cells: Mapping[str, Any]) -> Event | None:
    """A row's result, or None if it is not filled in yet."""
    result = _measurements(plan, cells)
    values = result["values"]
    endless = {name: values.pop(name) for name in list(values) if abs(values[name]) >= LARGEST_NUMBER}
    status = _word(cells.get("status"))
    has_failed_assay = any(_word(cells.get(name)) == "failed" for name in plan.responses)
    if status != "withdrawn" and _word(cells.get(plan.response)) == "failed":
        status = "failed"
    if status in ("failed", "withdrawn"):
        return verdict(status, "" if is_empty(cells.get("reason")) else cells["reason"]) | result
    if endless:
        return verdict("failed", ", ".join(f"{name} was {number}" for name, number in endless.items())) | result
    if not any(name in cells for name in plan.responses):
        needed = ", ".join(plan.responses)
        raise InputError(f"the result needs {needed}; {unknown_name('response', plan.response, cells)}")
    if not values:
        return verdict("failed", "") if has_failed_assay and plan.response not in cells else None
    value = values.get(plan.response)
    return {"status": "pending" if value is None else "done", "value": value, "reason": ""} | result


def row_of(plan: StudyPlan, position: int, cells: Mapping[str, Any], result: Event | None) -> Row:
    """The id and the settings in some cells, with their result."""
    given = cells.get("id", "")
    if np.ndim(given):
        raise InputError("id must be one number or text")
    space = plan.space
    stated: Params = {}
    misfits = {}
    for column, (name, factor) in enumerate(space.factors.items()):
        if name not in cells:
            continue
        if not is_empty(cells[name]):
            stated[name], misfit = _setting(space, column, cells[name])
            if misfit:
                misfits[name] = misfit
        elif not isinstance(factor, Range):  # None and "nan" can be levels
            alike = [level for level in factor if is_empty(level)]
            if alike:
                stated[name] = cells[name] if cells[name] in alike else alike[0]
    return Row(position, None if is_empty(given) else label(given).strip()[:_LONGEST_TEXT], stated, misfits, result)


def note_near_misses(plan: StudyPlan, rows: Sequence[Mapping[str, Any]], notes: Notes) -> None:
    """Note the columns that are not used, but seem meant to be, and the words for a status that mean nothing."""
    present = dict.fromkeys(name for row in rows for name in row)
    error_bars = std_columns(plan)
    names = [*plan.space.names, *plan.responses, *SHEET_COLUMNS]
    absent = {folded(name): name for name in names if name not in present}
    lacking_bars = {name: column for name, column in error_bars.items() if column not in present}
    for name in present:
        if name in names or name in error_bars.values():
            continue
        meant = _error_bar_meant(folded(name), lacking_bars) or _name_meant(folded(name), absent)
        if meant:
            notes.add(f"the column {excerpt(name)!r} is not used; if it is {meant}, give it that name")
    for position, row in enumerate(rows):
        if not is_empty(row.get("status")) and _word(row["status"]) not in STATUSES:
            notes.add(f"the status {excerpt(row['status'])!r} is ignored; only failed and withdrawn count", position)


def _error_bar_meant(name: str, columns: Mapping[str, str]) -> str | None:
    """The column of error bars that a name such as "yield sd" or "error" suggests."""
    for response, column in columns.items():
        if name.replace(folded(response), "").strip(" ().-") in _ERROR_BAR_WORDS:
            return column
    return None


def _name_meant(name: str, absent: Mapping[str, str]) -> str | None:
    """The absent column that a name misspells, or extends as "heat (°C)" does."""
    for spelling, known in absent.items():
        if known not in SHEET_COLUMNS and name.startswith((f"{spelling} (", f"{spelling} [", f"{spelling}(")):
            return known
    close = get_close_matches(name, absent, n=1, cutoff=_NEAR_MISS)
    return absent[close[0]] if close else None


def _word(cell: object) -> str:
    return str(cell).strip().lower()


def _measurements(plan: StudyPlan, cells: Mapping[str, Any]) -> Event:
    """The `values` of the responses that are filled in, and their `std` and `censored` if any has those."""
    values, std, censored = {}, {}, {}
    for name in plan.responses:
        cell = cells.get(name)
        if is_empty(cell) or _word(cell) == "failed":
            continue
        numbers, sides = as_readings(cell, name)
        number = _one(numbers, name)
        if not math.isnan(number):
            values[name] = number
            if sides is not None:
                censored[name] = int(sides.item())
    for name, column in std_columns(plan).items():
        if not is_empty(cells.get(column)):
            std[name] = _one(as_numbers(cells[column], column), column)
            if not 0 <= std[name] < LARGEST_NUMBER:
                raise InputError(f"{column} must be a standard deviation, from zero up, not {std[name]}")
    return {"values": values} | {key: found for key, found in (("std", std), ("censored", censored)) if found}


def _one(numbers: Any, name: str) -> float:
    if numbers.size != 1:
        raise InputError(f"{name} must be one number, not {numbers.size}")
    return float(numbers.item())


def _setting(space: DesignSpace, column: int, cell: Any) -> tuple[Any, str]:
    """A factor's plain value, and why the model has no place for it, if it has none."""
    name = space.names[column]
    factor = space.factors[name]
    if not isinstance(factor, Range):
        return _level(name, factor, cell)
    try:
        return _unrounded(space, column, checked_number(name, factor, space.axes[column], cell)), ""
    except InputError:
        if not is_number(cell) or not abs(float(cell)) < LARGEST_NUMBER:
            raise
    if factor.log and float(cell) <= 0:
        return float(cell), f"{name} = {label(cell)} has no place on a log scale"
    return float(cell), ""  # a fraction, for a factor that is whole today


def _unrounded(space: DesignSpace, column: int, number: float) -> float:
    """The setting that a fraction stands for, as 0.13 does for the step 0.125, or else the number."""
    if column not in space.lattices or not number % 1:
        return number
    setting = rounding.nearest_setting(space, column, number)
    return setting if rounding.rounds_to(setting, number) else number


def _level(name: str, levels: list[Any], cell: Any) -> tuple[Any, str]:
    try:
        return checked_level(name, levels, cell), ""
    except InputError as error:
        is_plain = isinstance(cell, str) or (is_real(cell) and np.isfinite(cell))
        if not is_plain or folded(cell) in map(folded, levels):  # a slip of case is no other level
            raise
        misfit = str(error)
    if is_number(cell):
        rounded = [level for level in levels if isinstance(level, float) and rounding.rounds_to(level, float(cell))]
        if len(rounded) == 1 and float(cell) % 1:
            return rounded[0], ""
    return label(cell)[:_LONGEST_TEXT], misfit
