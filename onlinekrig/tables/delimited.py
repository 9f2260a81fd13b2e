"""Tables of text: CSV and its kin, GSLIB and Campbell TOA5."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from onlinekrig.errors import InputError
from onlinekrig.field.limits import speaks_of_limit
from onlinekrig.tables import numbers, preamble, rows, short_rows, unnamed
from onlinekrig.tables.layout import LABVIEW_OPENING, Layout, tidied, without_stray
from onlinekrig.tables.rows import Header, NumberedRow
from onlinekrig.tables.style import SEPARATORS, Bounds, Column, Style, Wanted, folded
from onlinekrig.tables.table import Origin, Table

HEAD_CHARACTERS = 1 << 19  # the header is among these
_MOST_HEAD_LINES = 5000  # and among these

_SEPARATORS_BY_PREFERENCE = "\t;,| "  # the earlier are less likely to occur within a cell
_SAMPLE_ROWS = 20  # below the header, by which a separator is judged
_MOST_UNIT_ROWS = 2
_DECLARED_SEPARATOR = re.compile(r'"?sep=([,;\t|])"?\s*$')  # a first line that Excel understands

_QUOTED_CELL = re.compile(r'(?<![^\s,;|#])"(?:[^"]|"")*+"(?![^\s,;|])')
_ROW_NUMBER = re.compile(r"[0-9]{1,9}")
_RDB_FORMAT = re.compile(r"\d*[sdn]", re.IGNORECASE)  # a column's width and type, in the row below the header
_SEA_BIRD_END = "*END*"  # of the preamble
_SEA_BIRD_FIELD = 11  # characters, all of which a long number fills
_TOA5_OPENINGS = ('"TOA5"', "TOA5,", "TOA5;", "TOA5\t")
_TOA5_HEADER_ROWS = 4  # the station, the names, the units, and how each value was processed
_GSLIB_COLUMN_COUNT = re.compile(r"\s*([1-9]\d{0,3})(?:\s+[-+.\deE]+)*\s*")  # a grid's size may follow it
_GSLIB_LINES_BEFORE_NAMES = 2


class _Merit(NamedTuple):
    """How well a separator reads a file. Merits are compared field by field, and more is better."""

    wanted_names: int  # in the header
    splits: bool  # whether it gives several columns
    fit: float  # the share of rows that fit the header; for one column, 1 if the separator is the expected one
    earliness: int  # minus the header's line

    @property
    def is_borne_out(self) -> bool:
        """Whether the header has a wanted name, and most rows fit it."""
        return self.wanted_names > 0 and self.fit > 0.5


def read_delimited(text: str, source: str, wanted: Wanted, style: Style, bounds: Bounds) -> Table:
    """The cells of a whole table of text."""
    layout = layout_of(text, wanted, style, source)
    if not layout.names:
        raise InputError(f"{source} has no header and no rows")
    origin = Origin(source, [])
    origin.skipped(layout.skipped, "of titles or units")
    # StringIO would take four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    below = split(tidied(islice(lines, layout.lines, None), layout), layout.separator, first_line=layout.lines + 1)
    # Where many rows are short, a short last one is no sign of an accident.
    open_line = 0 if layout.omits_fields else _open_line(text)
    short = short_rows.ShortRows(origin, layout.names, layout.separator, layout.fewest_fields, open_line)
    try:
        table = rows.gather(below, layout.names, origin, wanted, bounds, short.check)
    except csv.Error as error:
        reason, line = error.args
        raise InputError(f"{source}, line {line} is not valid CSV: {reason}") from None
    table.separator = layout.separator
    table.station = layout.station
    table.preamble = layout.preamble
    table.units = layout.units
    short.refuse_split_name(text, len(origin.lines))
    short.note()
    unnamed.note_unused_names(origin.notes, source, layout.names, style)
    preamble.empty_codes(table, layout.codes, wanted)
    return table


def _open_line(text: str) -> int:
    """The number of the last line if it has no line end, and else 0."""
    return 0 if text.endswith(("\n", "\r")) else (text.count("\n") or text.count("\r")) + 1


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


def layout_of(text: str, wanted: Wanted, style: Style, source: str = "the table") -> Layout:
    """The layout that the beginning of a file shows. A table that has no names for its columns is refused."""
    beginning = text[:HEAD_CHARACTERS]
    head = _head(beginning, rows.HEAD_ROWS)
    if beginning.lstrip().startswith(_TOA5_OPENINGS):
        return _toa5_layout(head)
    layout = _gslib_layout(beginning.splitlines(), wanted)
    if layout is None:
        layout = _named_layout(beginning, head, wanted, style, source)
        if len(layout.names) == 1 and style.decimal == "comma":  # the commas of a lone column must not split it
            layout = layout._replace(separator=";")
    comments = takewhile(preamble.is_comment, head[layout.lines :])
    codes = preamble.declared_codes([*layout.preamble, *comments], layout.names, layout.separator)
    return layout._replace(codes=codes)


def _head(beginning: str, count: int) -> list[str]:
    """The first lines, up to `count` that are no comments."""
    head = []
    for line in islice(io.StringIO(beginning, newline=""), _MOST_HEAD_LINES):
        if not preamble.is_comment(line):
            count -= 1
        elif not line.startswith('"') and '"' in _QUOTED_CELL.sub("", line):  # an open quote would swallow the header
            line = line.replace('"', "'")
        head.append(line)
        if not count:
            break
    return head


def _named_layout(beginning: str, head: list[str], wanted: Wanted, style: Style, source: str) -> Layout:
    """The layout under the names of the header, of the preamble, or of the user."""
    if beginning.startswith(LABVIEW_OPENING):
        wanted = {"X_Value": Column(), **wanted}
    layout, merit = _csv_layout(head, wanted, style)
    if merit is None:
        return layout._replace(names=list(style.columns), lines=len(head))
    if unnamed.overrides(style, layout.names, wanted):
        separator, found = _split_without_header(head, style)
        return _layout_without_header(head, found, unnamed.given_names(found, source, wanted, style), separator)
    declared = _declared_layout(head, style, header_line=-merit.earliness if merit.is_borne_out else 0)
    if declared is not None:
        return declared
    if wanted and not merit.is_borne_out and len(longer := _head(beginning, _MOST_HEAD_LINES)) > len(head):
        later, later_merit = _csv_layout(longer, wanted, style)  # below a long preamble that is not marked as comments
        if later_merit is not None and later_merit.is_borne_out and later_merit > merit:
            return later
    if wanted and not merit.wanted_names and wanted.keys().isdisjoint(layout.names):
        unnamed.check_has_header(_split_without_header(head, style)[1], source, style)
    return layout


def _split_without_header(head: Sequence[str], style: Style) -> tuple[str, list[NumberedRow]]:
    """The separator that gives as many fields as the user has named, or else the most values; and its rows."""
    given = SEPARATORS.get(style.separator or "")
    present = [mark for mark in _SEPARATORS_BY_PREFERENCE if any(mark in line for line in head)]
    by_separator = {mark: _filled_rows(head, mark) for mark in ([given] if given else [*present, ";"])}

    def merit(mark: str) -> tuple[bool, bool, int]:
        found = by_separator[mark]
        width = unnamed.usual_width(found)
        # Commas and spaces also stand within values, so they would find more of those than there are.
        return 0 < width == len(style.columns), width > 1 and mark not in ", ", unnamed.count_of_values(found)

    best = max(by_separator, key=merit)
    return best, by_separator[best]


def _layout_without_header(head: Sequence[str], found: list[NumberedRow], names: list[str], separator: str) -> Layout:
    first = unnamed.first_of_data(found)
    lines = found[first].line - 1 if first < len(found) else len(head)
    layout = Layout(
        names=names,
        separator=separator,
        lines=lines,
        skipped=tuple(row.line for row in found[:first]),
        preamble=tuple(map(str.strip, head[:lines])),
    )
    return _with_habits(layout, found[first:])


def _declared_layout(head: Sequence[str], style: Style, header_line: int) -> Layout | None:
    """The layout under the names that the preamble lists, unless a header follows at `header_line`."""
    declared = preamble.declared_names(head)
    if declared is None or header_line > declared.last_line:
        return None
    end = next((line for line, text in enumerate(head, 1) if text.strip() == _SEA_BIRD_END), 0)
    if end:
        return Layout(
            names=declared.names,
            separator=" ",
            lines=end,
            preamble=tuple(map(str.strip, head[:end])),
            units=declared.units,
            field_width=_SEA_BIRD_FIELD,
        )
    below = ["\n"] * declared.last_line + list(head[declared.last_line :])
    separator, found = _split_without_header(below, replace(style, columns=declared.names))
    if unnamed.usual_width(found) != len(declared.names):
        return None
    above_data = found[: unnamed.first_of_data(found)]
    if above_data and rows.names_of(above_data[-1].cells) == declared.names:
        return None
    return _layout_without_header(head, found, declared.names, separator)._replace(units=declared.units)


def _with_habits(layout: Layout, data: Sequence[NumberedRow]) -> Layout:
    """The layout with what its first rows show about omitted fields."""
    sample = [row.cells for row in data if not rows.is_remark(row.cells, len(layout.names))]
    if all(len(cells) >= len(layout.names) for cells in sample):
        sample = []  # the names alone then say which columns are for remarks
    return layout._replace(
        fewest_fields=short_rows.fewest_fields(sample, layout.names),
        omits_fields=layout.separator != " " and short_rows.is_habit(sample, layout.names),
    )


def _csv_layout(head: list[str], wanted: Wanted, style: Style) -> tuple[Layout, _Merit | None]:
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
    for separator, stray in [(mark, stray) for mark in candidates for stray in _possible_strays(head, mark)]:
        found = _filled_rows(list(without_stray(head, stray)) if stray else head, separator)
        if not found:
            continue
        header = rows.find_header([row.cells for row in found], wanted)
        names = rows.names_of(found[header.row].cells)
        if separator == " " and _begins_with_mark(names, below=found[header.row + 1 :]):
            del names[0]
        merit = _merit(found, header, names, separator, is_expected=separator in (",", given))
        if best_merit is None or merit > best_merit:
            best_merit = merit
            above = tuple(map(str.strip, head[: found[header.row].line - 1]))
            best_layout = _layout_below(found, header, names, separator, wanted)._replace(preamble=above, stray=stray)
    return best_layout, best_merit


def _possible_strays(head: Sequence[str], separator: str) -> list[str]:
    """Which other separators may trail the lines, as after a spreadsheet saved them again. "" stands for none."""
    others = ",;".replace(separator, "")
    trailed = sum(line.rstrip().endswith(tuple(others)) for line in head)
    if not trailed:
        return [""]
    return [others, ""] if 2 * trailed > len(head) else ["", others]  # the first wins a tie


def _begins_with_mark(names: Sequence[str], below: Sequence[NumberedRow]) -> bool:
    """Whether the first name is only the mark of a commented header, as NumPy writes it, and heads no column."""
    data = [row.cells for row in below if not preamble.is_comment(row.cells[0])]
    is_mark = len(names) > 1 and preamble.is_comment(names[0]) and not names[0].strip("#%!*/")
    numbering = [int(cells[0]) for cells in data if len(cells) == len(names) and _ROW_NUMBER.fullmatch(cells[0])]
    numbers_rows = len(numbering) == len(data) > 1 and all(after == before + 1 for before, after in pairwise(numbering))
    return is_mark and not numbers_rows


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
    units: list[NumberedRow] = []
    unit_cells = []
    for row in found[header.row + 1 :][:_MOST_UNIT_ROWS]:
        is_formats = (
            separator == "\t" and not units and len(row.cells) > 1 and all(map(_RDB_FORMAT.fullmatch, row.cells))
        )
        if not is_formats:
            if not rows.is_units(row.cells, names, wanted, below=found[-1].cells):
                break
            unit_cells.append(row.cells[1:] if separator == " " and row.cells[0] == "#" else row.cells)
        units.append(row)
    last = units[-1] if units else found[header.row]
    layout = Layout(
        names=names,
        separator=separator,
        lines=last.line + line_breaks_in(last.cells),
        skipped=tuple(row.line for row in [*titles, *units]),
        units=rows.units_of(unit_cells, len(names)),
    )
    return _with_habits(layout, found[header.row + 1 + len(units) :])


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
        lines=max([header.line, *header_lines]),
        units=rows.units_of([row.cells for row in found[2:3] if row.line in header_lines], len(header.cells)),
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
    return Layout(names=names, separator=" ", lines=end, preamble=(title,))
