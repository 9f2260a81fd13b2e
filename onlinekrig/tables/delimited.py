"""Tables of text: CSV and its kin, GSLIB and Campbell TOA5."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from onlinekrig.errors import InputError
from onlinekrig.field.limits import speaks_of_limit
from onlinekrig.tables import numbers, rows
from onlinekrig.tables.rows import Header, NumberedRow
from onlinekrig.tables.style import SEPARATORS, Bounds, Style, Wanted, folded
from onlinekrig.tables.table import Origin, Table

HEAD_CHARACTERS = 1 << 18  # the header is among these

_SEPARATORS_BY_PREFERENCE = "\t;,| "  # the earlier are less likely to occur within a cell
_SAMPLE_ROWS = 20  # below the header, by which a separator is judged
_MOST_UNIT_ROWS = 2
_DECLARED_SEPARATOR = re.compile(r'"?sep=([,;\t|])"?\s*$')  # a first line that Excel understands

_TOA5_OPENINGS = ('"TOA5"', "TOA5,", "TOA5;", "TOA5\t")
_TOA5_HEADER_ROWS = 4  # the station, the names, the units, and how each value was processed
_GSLIB_COLUMN_COUNT = re.compile(r"\s*([1-9]\d{0,3})(?:\s+[-+.\deE]+)*\s*")  # a grid's size may follow it
_GSLIB_LINES_BEFORE_NAMES = 2


class Layout(NamedTuple):
    """How a table of text is laid out. It has no names if no header was found."""

    names: list[str]
    separator: str = ","  # a space stands for any run of spaces and tabs
    lines: int = 0  # before the first row
    skipped: tuple[int, ...] = ()  # those of them that hold titles or units
    station: str | None = None  # of a TOA5 file
    preamble: tuple[str, ...] = ()  # the lines above the header
    units: tuple[str, ...] = ()  # for each name, if the table has rows of units


class _Merit(NamedTuple):
    """How well a separator reads a file. Merits are compared field by field, and more is better."""

    wanted_names: int  # in the header
    splits: bool  # whether it gives several columns
    fit: float  # the share of rows that fit the header; for one column, 1 if the separator is the expected one
    earliness: int  # minus the header's line


def read_delimited(text: str, source: str, wanted: Wanted, style: Style, bounds: Bounds) -> Table:
    """The cells of a whole table of text."""
    layout = layout_of(text, wanted, style)
    if not layout.names:
        raise InputError(f"{source} has no header and no rows")
    origin = Origin(source, [])
    origin.skipped(layout.skipped, "of titles or units")
    # StringIO would take four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    below = split(islice(lines, layout.lines, None), layout.separator, first_line=layout.lines + 1)
    try:
        table = rows.gather(below, layout.names, origin, wanted, bounds)
    except csv.Error as error:
        reason, line = error.args
        raise InputError(f"{source}, line {line} is not valid CSV: {reason}") from None
    table.separator = layout.separator
    table.station = layout.station
    table.preamble = layout.preamble
    table.units = layout.units
    return table


def split(
    lines: Iterable[str], separator: str, strict: bool = True, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Each row as the line on which it begins, and its cells. A `csv.Error` has the arguments (reason, line)."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise csv.Error(str(error), line) from None


def layout_of(text: str, wanted: Wanted, style: Style) -> Layout:
    """The layout that the beginning of a file shows."""
    beginning = text[:HEAD_CHARACTERS]
    head = list(islice(io.StringIO(beginning, newline=""), rows.HEAD_ROWS))
    if text.lstrip().startswith(_TOA5_OPENINGS):
        return _toa5_layout(head)
    layout = _gslib_layout(beginning.splitlines(), wanted)
    if layout is not None:
        return layout
    layout = _csv_layout(head, wanted, style)
    if len(layout.names) == 1 and style.decimal == "comma":  # the commas of a lone column must not split it
        return layout._replace(separator=";")
    return layout


def _csv_layout(head: list[str], wanted: Wanted, style: Style) -> Layout:
    """The layout under the separator that is given, or else under the one that reads the first lines best."""
    present = [mark for mark in _SEPARATORS_BY_PREFERENCE if any(mark in line for line in head)]
    declared = _DECLARED_SEPARATOR.match(head[0]) if head else None
    if declared:
        given: str | None = declared[1]
        head = ["\n", *head[1:]]  # blank, so that the other lines keep their numbers
    else:
        given = SEPARATORS.get(style.separator or "")
    candidates = [given] if given in present else list(dict.fromkeys([*present, ","]))

    best_merit = None
    best_layout = Layout([])
    for separator in candidates:
        found = _filled_rows(head, separator)
        if not found:
            continue
        header = rows.find_header([row.cells for row in found], wanted)
        names = rows.names_of(found[header.row].cells)
        if separator == " " and names[0] == "#":  # as NumPy writes it
            del names[0]
        merit = _merit(found, header, names, separator, is_expected=separator in (",", given))
        if best_merit is None or merit > best_merit:
            best_merit = merit
            best_layout = _layout_below(found, header, names, separator, wanted)
            best_layout = best_layout._replace(preamble=tuple(map(str.strip, head[: found[header.row].line - 1])))
    return best_layout


def _merit(found: list[NumberedRow], header: Header, names: list[str], separator: str, is_expected: bool) -> _Merit:
    sample = found[header.row + 1 :][:_SAMPLE_ROWS]
    fitting = [row for row in sample if not rows.misfit(row.cells, names)]
    fit = len(fitting) / len(sample) if sample else 1.0
    # Spaces also occur within names, so most rows have to bear them out.
    splits = len(names) > 1 and (separator != " " or fit > 0.5)
    if not splits:
        fit = 1.0 if is_expected else 0.0
    return _Merit(wanted_names=header.wanted_names, splits=splits, fit=fit, earliness=-found[header.row].line)


def _layout_below(found: list[NumberedRow], header: Header, names: list[str], separator: str, wanted: Wanted) -> Layout:
    """The layout whose data begin below this header, and below any rows of units that follow it."""
    titles = found[: header.row]
    units = []
    for row in found[header.row + 1 :][:_MOST_UNIT_ROWS]:
        if not rows.is_units(row.cells, names, wanted, below=found[-1].cells):
            break
        units.append(row)
    last = units[-1] if units else found[header.row]
    return Layout(
        names=names,
        separator=separator,
        lines=last.line + line_breaks_in(last.cells),
        skipped=tuple(row.line for row in [*titles, *units]),
        units=rows.units_of([row.cells for row in units], len(names)),
    )


def line_breaks_in(cells: Sequence[str]) -> int:
    """How many further lines a row takes, since a quoted cell may hold line breaks."""
    return sum(cell.count("\n") for cell in cells)


def _filled_rows(head: Sequence[str], separator: str) -> list[NumberedRow]:
    """The rows that are not blank, as far as the lines can be split."""
    found = []
    with suppress(csv.Error):
        for line, cells in split(head, separator, strict=False):
            if rows.filled(cells):
                found.append(NumberedRow(line, cells))
    return found


def _toa5_layout(head: Sequence[str]) -> Layout:
    """The layout of a Campbell logger's file. People sometimes delete the last rows of its header."""
    after_opening = "".join(head).lstrip().replace('"', "").removeprefix("TOA5")
    separator = after_opening[0] if after_opening.startswith((";", "\t")) else ","
    found = _filled_rows(head, separator)[:_TOA5_HEADER_ROWS]
    if len(found) < 2:
        return Layout([], lines=len(head))
    about, header = found[:2]
    header_lines = [row.line for row in found if row.line < about.line + _TOA5_HEADER_ROWS and not _is_data(row)]
    return Layout(
        names=rows.names_of(header.cells),
        separator=separator,
        lines=max(header.line, *header_lines),
        station=about.cells[1] if len(about.cells) > 1 else "",
    )


def _is_data(row: NumberedRow) -> bool:
    """Whether a row of a logger's file ends in a reading, as those of its header do not."""
    return bool(numbers.readings(row.cells[-1])) or speaks_of_limit(row.cells[-1])


def _gslib_layout(lines: Sequence[str], wanted: Wanted) -> Layout | None:
    """The layout if the file has a title, the number of columns, and a line with the name of each; else None."""
    if len(lines) <= _GSLIB_LINES_BEFORE_NAMES:
        return None
    title, second_line = lines[:_GSLIB_LINES_BEFORE_NAMES]
    column_count = _GSLIB_COLUMN_COUNT.fullmatch(second_line)
    if not column_count:
        return None
    end = _GSLIB_LINES_BEFORE_NAMES + int(column_count[1])
    if len(lines) < end:
        return None
    names = [line.strip() for line in lines[_GSLIB_LINES_BEFORE_NAMES:end]]
    # A plain table whose first row begins with a whole number looks the same so far.
    if any(name.lower() in numbers.MISSING or numbers.readings(name.split()[0]) for name in names):
        return None
    if len(names) == 1 and folded(title) in map(folded, wanted):
        return None
    first_row = next((line.split() for line in lines[end:] if line.strip()), None)
    if first_row is not None and len(first_row) != len(names):
        return None
    return Layout(names=names, separator=" ", lines=end)
