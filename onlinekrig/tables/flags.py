"""Warnings about readings below or above a limit that a table would otherwise lose without a word."""

from collections.abc import Sequence
from typing import Any

from onlinekrig.field.limits import speaks_of_limit
from onlinekrig.tables.style import Style, Wanted, folded
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.text import excerpt

FLAG_COLUMN = "censored"  # as the keyword of `Model.observe`, which a user may well try as a column
_LIMIT_FLAGS = frozenset(["<", ">", "<=", ">=", "≤", "≥", "U", "UJ", "ND", "BDL", "<LOD", "<LOQ"])
_OTHER_FLAGS = frozenset([None, "", "-", "=", "NA", "B", "E", "J"])  # which stand beside those in such a column
_SAMPLED_CELLS = 20  # enough to rule out a column of numbers or names, without a pass over it


def note_unused_flags(table: Table, wanted: Wanted) -> None:
    """Note a column that marks limits beside the responses. It is not read, as it does not say which it is about."""
    if not any(column.takes_limits for column in wanted.values()):
        return
    unused = set(table.other_names(wanted))
    for name, cells in zip(table.names, table.columns, strict=True):
        if name in unused and (folded(name) == FLAG_COLUMN or _holds_flags(cells)):
            table.origin.notes.append(about_unused_flags(table.origin.source, name))


def about_unused_flags(source: str, name: str) -> str:
    return (
        f"{source}: the column {excerpt(name)!r} is not used; if it marks readings below or above a limit, "
        "write those as <0.5 or >200 in the response's own column"
    )


def _holds_flags(cells: Sequence[Any]) -> bool:
    known = _LIMIT_FLAGS | _OTHER_FLAGS
    try:
        if not known.issuperset(cells[:_SAMPLED_CELLS]):
            return False
        present = set(cells)
    except TypeError:  # a cell of JSON may be a list
        return False
    return present <= known and not present.isdisjoint(_LIMIT_FLAGS)


def note_dropped_limits(name: str, cells: Sequence[Any], origin: Origin, style: Style) -> None:
    """Note the cells of a response that the user has named as gaps, although they stand for limits."""
    named = {text.lower() for text in style.missing_in(name) if speaks_of_limit(text)}
    if not named:
        return
    lines = [line for line, cell in zip(origin.lines, cells, strict=True) if str(cell).strip().lower() in named]
    if lines:
        origin.notes.append(
            f"{origin.source}: {name} is taken as missing in {origin.listed(lines)}; if those readings lay beyond "
            "a limit, leaving them out biases the result, so write them as <0.5 or >200"
        )
