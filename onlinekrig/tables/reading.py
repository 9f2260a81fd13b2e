"""Whole files as columns or records. What was skipped or looks doubtful is a `KrigingWarning`.

A `source` is the path of a file, or "-" for standard input.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Bools
from onlinekrig.errors import KrigingWarning
from onlinekrig.field.space import Space
from onlinekrig.geo.vectors import vector_format
from onlinekrig.tables import formats, sensors
from onlinekrig.tables.fields import NO_FIELDS, Fields
from onlinekrig.tables.point_files import PointFile
from onlinekrig.tables.style import RESPONSE, Bounds, Column, Style, Wanted
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.values import Values, check_no_gaps, gaps, records_of
from onlinekrig.tables.wanted import of_model
from onlinekrig.tables.writing import unguarded

_LARGEST_EXACT_INTEGER = 2**53  # in a float


def open_table(source: str, wanted: Wanted, style: Style, fields: Fields = NO_FIELDS) -> Table:
    """The raw cells of a file, under the names that `fields` gives."""
    if vector_format(source):
        return fields.of_table(PointFile.read(source, style).table(style.crs), wanted)
    raw, name = formats.load(source, Bounds())
    return fields.of_table(formats.parse(raw, name, fields.in_header(wanted), style, Bounds()), wanted)


def warn_of(origin: Origin) -> None:
    """Issue a table's notes as warnings, each only once."""
    for note in origin.notes:
        warnings.warn(note, KrigingWarning, stacklevel=3)
    origin.notes.clear()


def read_points(source: str, wanted: Wanted, style: Style) -> tuple[dict[str, Array], Origin]:
    """Every wanted column, and where the rows came from. A gap is refused."""
    table = open_table(source, wanted, style)
    return points_of(table, wanted, style), table.origin


def points_of(table: Table, wanted: Wanted, style: Style) -> dict[str, Array]:
    """`read_points` of a table that is open."""
    _check_present(table.select(wanted), wanted, table, NO_FIELDS)
    columns = Values(wanted, style).read(table)
    warn_of(table.origin)
    points = {name: _as_integers_if_whole(columns[name]) for name in wanted}
    check_no_gaps(points, table.origin)
    return points


def read_columns(
    source: str,
    names: Sequence[str],
    style: Style | None = None,
    response: str | None = None,
    fields: Fields = NO_FIELDS,
) -> dict[str, Array]:
    """Each named column as numbers, ISO 8601 times or text, whichever its cells show. `response` may hold limits."""
    wanted = {name: RESPONSE if name == response else Column() for name in names}
    columns, _ = _read_and_warn(source, wanted, style or Style(), fields.only(names))
    return columns


def read_table(source: str, style: Style | None = None) -> dict[str, Array]:
    """Every named column, as the text of its cells: only the caller knows whether "007" is a number."""
    table = open_table(source, {}, style or Style())
    warn_of(table.origin)
    every_column = {name: Column() for name in table.names if name}
    return {
        name: np.array(["" if cell is None else unguarded(str(cell)) for cell in cells], object)
        for name, cells in table.select(every_column).items()
    }


def read_observations(
    source: str,
    space: Space,
    responses: Sequence[str],
    style: Style,
    positions: str | None = None,
    sensor: str | None = None,
    fields: Fields = NO_FIELDS,
) -> tuple[dict[str, Array], Origin]:
    """The rows that have every factor and some response, and where they came from.

    `positions` is the source of a table of sensors, which supplies the factors that the rows lack.
    `sensor` is a further column to read, of the sensors' ids. A wide table has them in its header.
    """
    wanted = of_model(space, responses)
    if sensor is not None:
        wanted.setdefault(sensor, sensors.ID_COLUMN)
    if positions is None:
        columns, origin = _read_wanted(source, wanted, style, fields)
    else:
        factors = of_model(space)
        listing = open_table(positions, factors, replace(style, sheet=None))  # the sheet is the main table's
        known = sensors.Positions(listing, factors, style, sensor)
        warn_of(listing.origin)
        columns, origin = _read_by_sensor(source, wanted, responses, style, known, fields)
    kept = _keep_complete_rows(columns, origin, space.names, responses)
    warn_of(origin)
    return {name: columns[name][kept] for name in wanted}, origin


def as_records(table: Table, values: Values, faults: dict[int, str] | None = None) -> list[dict[str, Any]]:
    """The wanted columns, row by row. `faults` is as in `Values.read`.

    The first record also has the names of the other columns, so that an error can suggest one.
    """
    records = records_of(values.read(table, faults), len(table.origin.lines))
    if records:
        for name in table.other_names(values.wanted):
            records[0].setdefault(name, None)
    return records


def _read_and_warn(
    source: str, wanted: Wanted, style: Style, fields: Fields = NO_FIELDS
) -> tuple[dict[str, Array], Origin]:
    columns, origin = _read_wanted(source, wanted, style, fields)
    warn_of(origin)
    return {name: _as_integers_if_whole(columns[name]) for name in wanted}, origin


def _read_wanted(source: str, wanted: Wanted, style: Style, fields: Fields) -> tuple[dict[str, Array], Origin]:
    """The wanted columns of a table that must have them all."""
    table = open_table(source, wanted, style, fields)
    _check_present(table.select(wanted), wanted, table, fields)
    return Values(wanted, style).read(table), table.origin


def _read_by_sensor(
    source: str, wanted: Wanted, responses: Sequence[str], style: Style, known: sensors.Positions, fields: Fields
) -> tuple[dict[str, Array], Origin]:
    """The wanted columns of a wide or a long table, completed from the sensors' positions."""
    in_long_table = {known.column: Column("sensor", words=known.rows.keys()), **wanted}
    if wanted.get(known.column) is sensors.ID_COLUMN:  # the listed ids are never gaps, whatever they are
        in_long_table[known.column] = Column("sensor", words=known.rows.keys())
    in_either = dict.fromkeys(known.rows, RESPONSE) | in_long_table
    table = open_table(source, in_either, style, fields)
    table = sensors.lengthened(table, known.rows, known.column, responses, in_long_table)
    columns = known.placed(Values(in_long_table, style).read(table), table)
    for name, column in wanted.items():
        if column is sensors.ID_COLUMN:  # without a column of their own, the instruments are the listed sensors
            columns.setdefault(name, columns[known.column])
    _check_present(columns, wanted, table, fields)
    return columns, table.origin


def _check_present(found: Mapping[str, Any], wanted: Wanted, table: Table, fields: Fields) -> None:
    for name in wanted:
        if name not in found:
            raise fields.missing_column(name, table)


def _keep_complete_rows(
    columns: Mapping[str, Array], origin: Origin, factors: Sequence[str], responses: Sequence[str]
) -> Bools:
    """(n,) the rows that have every factor and some response. `origin` drops the others, and notes why."""
    lines = np.asarray(origin.lines, int)
    dropped: Bools = np.all([gaps(columns[name]) for name in responses], axis=0)
    origin.skipped(lines[dropped].tolist(), f"without {' or '.join(responses)}")
    for name in factors:
        missing = gaps(columns[name])
        origin.skipped(lines[missing & ~dropped].tolist(), f"without {name}")
        dropped |= missing
    origin.lines = lines[~dropped].tolist()
    return ~dropped


def _as_integers_if_whole(column: Array) -> Array:
    """A column of whole numbers as integers, so that they are written back as they came."""
    if column.dtype.kind != "f":
        return column
    if (np.abs(column) < _LARGEST_EXACT_INTEGER).all() and (column == np.floor(column)).all():
        return column.astype(np.int64)
    return column
