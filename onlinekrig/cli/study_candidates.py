"""Reading the table of `onlinekrig study new --candidates`. It loads NumPy, so import it only when it is needed."""

import math
import re
from collections.abc import Iterable
from typing import Any

from onlinekrig.design.plan import SHEET_COLUMNS
from onlinekrig.design.study_spec import FidelitySpec, StudySpec
from onlinekrig.errors import InputError
from onlinekrig.storage.spec import validate
from onlinekrig.tables import numbers, reading
from onlinekrig.tables.style import NUMBER, TEXT, Column, Style, folded
from onlinekrig.tables.table import Table
from onlinekrig.tables.values import Values

_CODE = re.compile(r"0\d|\d{16}")  # a leading zero, or more digits than a float keeps
_DECIMAL = re.compile(r"[.,]\d{1,2}$|[eE]")  # three digits after the mark could be a group of thousands


def with_candidates(spec: StudySpec, source: str, style: Style) -> StudySpec:
    """The spec with the rows of a table as its candidates. If it has no space, it gets the one that they span."""
    table = reading.open_table(source, dict.fromkeys(spec.space or (), Column()), style)
    columns = _read_columns(table, _factor_names(spec, table), style)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if not rows:
        raise InputError(f"{source} lists no candidate")
    document = spec.model_dump()
    if not _settings(spec):
        spanned = {name: _factor_spanning(column) for name, column in columns.items()}
        document["space"] = spanned | (document["space"] or {})
    return validate(StudySpec, document | {"candidates": rows})


def _settings(spec: StudySpec) -> list[str]:
    """The factors of the spec but for a fidelity, whose column a table of candidates may lack."""
    return [name for name, factor in (spec.space or {}).items() if not isinstance(factor, FidelitySpec)]


def _factor_names(spec: StudySpec, table: Table) -> list[str]:
    """Without a space, every named column is a factor, but for the responses and a sheet's own columns."""
    if spec.space and _settings(spec):
        present = set(map(folded, table.names))
        return [name for name in spec.space if name in _settings(spec) or folded(name) in present]
    sought = spec.goal if isinstance(spec.goal, dict) else [spec.response]
    others = {folded(name) for name in ("", *SHEET_COLUMNS, *sought, *spec.limits)}
    return [name for name in table.names if folded(name) not in others]


def _read_columns(table: Table, names: list[str], style: Style) -> dict[str, list[Any]]:
    """Each column as texts, floats or integers, as its cells are written. No cell may be empty."""
    wanted = dict.fromkeys(names, TEXT)
    cells = table.select(wanted)
    for name in cells:
        if _are_numbers(cells[name]):
            wanted[name] = NUMBER
    found = Values(wanted, style).read(table)
    reading.warn_of(table.origin)

    columns = {}
    for name in wanted:
        if name not in found:
            raise table.lacks(name)
        values = found[name].tolist()
        for row, value in enumerate(values):
            if value is None or (isinstance(value, float) and math.isnan(value)):
                raise InputError(f"{table.origin.at(row)}: {name} is empty")
        if wanted[name] == NUMBER and not any(_DECIMAL.search(str(cell)) for cell in cells[name]):
            values = [int(value) if value.is_integer() else value for value in values]
        columns[name] = values
    return columns


def _are_numbers(cells: Iterable[Any]) -> bool:
    """Whether every cell that is filled in reads as a number, and none looks like a code."""
    texts = [str(cell).strip() for cell in cells]
    filled = [text for text in texts if text.lower() not in numbers.MISSING]
    return all(numbers.readings(text) and not _CODE.match(text) for text in filled)


def _factor_spanning(column: list[Any]) -> list[Any] | dict[str, Any]:
    """The spec of a range if the column holds numbers that vary, and else of its levels."""
    if isinstance(column[0], str) or min(column) == max(column):
        return list(dict.fromkeys(column))
    return {"low": min(column), "high": max(column), "integer": all(isinstance(value, int) for value in column)}
