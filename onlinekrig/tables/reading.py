"""Whole files as columns or records. What was skipped or looks doubtful is a `KrigingWarning`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.field.space import Space
from onlinekrig.tables import formats, sensors, wanted as wants
from onlinekrig.tables.style import Bounds, Column, Style, Wanted, matched
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.values import Values, gaps, records_of
from onlinekrig.tables.writing import unguarded


def open_table(source: str, wanted: Wanted, style: Style) -> Table:
    return formats.parse(*formats.load(source, Bounds()), wanted, style, Bounds())


def warn_of(origin: Origin) -> None:
    for note in origin.notes:
        warnings.warn(note, KrigingWarning, stacklevel=3)
    origin.notes.clear()


def read_points(source: str, wanted: Wanted, style: Style) -> tuple[dict[str, Array], Origin]:
    """Every wanted column, without a gap."""
    columns, origin = _read(source, wanted, style)
    for name, column in columns.items():
        if gaps(column).any():
            raise InputError(f"{origin.at(int(gaps(column).argmax()))}: {name} is missing")
    return columns, origin


def read_columns(source: str, names: Sequence[str], style: Style | None = None) -> dict[str, Array]:
    """Each column as numbers, ISO 8601 times or text, whichever its cells show."""
    return _read(source, dict.fromkeys(names, Column()), style or Style())[0]


def _read(source: str, wanted: Wanted, style: Style) -> tuple[dict[str, Array], Origin]:
    table = open_table(source, wanted, style)
    _require(table.select(wanted), wanted, table)
    columns = Values(wanted, style).read(table)
    warn_of(table.origin)
    return {name: _whole(columns[name]) for name in wanted}, table.origin


def _require(found: Mapping[str, Any], wanted: Wanted, table: Table) -> None:
    for name in wanted:
        if name not in found:
            raise table.lacks(name)


def _whole(column: Array) -> Array:
    """Whole numbers are written back as they came."""
    is_whole = column.dtype.kind == "f" and (np.abs(column) < 2**53).all() and (column == np.floor(column)).all()
    return column.astype(np.int64) if is_whole else column


def read_observations(
    source: str, space: Space, responses: Sequence[str], style: Style, positions: str | None = None
) -> tuple[dict[str, Array], Origin]:
    """The rows that have every factor and some response."""
    wanted = wants.of_model(space, responses)
    if positions is None:
        table = open_table(source, wanted, style)
        _require(table.select(wanted), wanted, table)
        columns = Values(wanted, style).read(table)
    else:
        factors = wants.of_model(space)
        listing = open_table(positions, factors, replace(style, sheet=None))
        known = sensors.Positions(listing, factors, style)
        warn_of(listing.origin)
        named = {known.column: Column("sensor", known.rows.keys())} | wanted
        table = open_table(source, dict.fromkeys(known.rows, Column("number")) | named, style)
        table = sensors.lengthened(table, known.rows, known.column, responses, named)
        columns = known.placed(Values(named, style).read(table), table)
        _require(columns, wanted, table)
    origin, lines = table.origin, np.asarray(table.origin.lines, int)
    dropped = np.all([gaps(columns[name]) for name in responses], axis=0)
    origin.skipped(lines[dropped].tolist(), f"without {' or '.join(responses)}")
    for name in space.names:
        origin.skipped(lines[gaps(columns[name]) & ~dropped].tolist(), f"without {name}")
        dropped |= gaps(columns[name])
    origin.lines = lines[~dropped].tolist()
    warn_of(origin)
    return {name: columns[name][~dropped] for name in wanted}, origin


def as_records(table: Table, values: Values, faults: dict[int, str] | None = None) -> list[dict[str, Any]]:
    """The wanted columns. The first record also has the names of the others, for suggestions."""
    records = records_of(values.read(table, faults), len(table.origin.lines))
    used = set(matched(table.names, values.wanted, table.origin.source).values())
    for record in records[:1]:
        record.update({name: None for at, name in enumerate(table.names) if name and at not in used} | record)
    return records


def read_table(source: str, style: Style | None = None) -> dict[str, Array]:
    """Every named column, as the text of its cells: only the caller knows whether "007" is a number."""
    table = open_table(source, {}, style or Style())
    warn_of(table.origin)
    return {
        name: np.array(["" if cell is None else unguarded(str(cell)) for cell in cells], object)
        for name, cells in table.select({name: Column() for name in table.names if name}).items()
    }
