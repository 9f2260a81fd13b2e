"""Finding the header among rows of cells, and gathering the rows below it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from onlinekrig.errors import InputError
from onlinekrig.field.limits import speaks_of_limit
from onlinekrig.field.written import share_a_form
from onlinekrig.tables import numbers
from onlinekrig.tables.cells import is_value
from onlinekrig.tables.preamble import is_comment
from onlinekrig.tables.style import Bounds, Wanted, folded, matched
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.writing import unguarded

Cells: TypeAlias = Sequence[Any]
"""One row: text, or numbers and None from a format that has them."""

HEAD_ROWS = 200  # the header is among these
MAX_COLUMNS = 20_000  # a little more than a spreadsheet can have

_TOTALS = ("total", "totals", "grand total")
_FENCE = "```"  # around a table that was pasted from Markdown
_SUSPECT_OPENINGS = "# \t`"  # a row that begins with one of these may be a remark, or blank
_EMPTY_ROWS_FOR_ONE = 10  # against the limit of rows; a spreadsheet may end in very many


class NumberedRow(NamedTuple):
    """A row near the top of a table, with the line on which it begins."""

    line: int
    cells: Cells


class Header(NamedTuple):
    """The row that was taken for the header."""

    row: int  # its index among the rows that were searched
    wanted_names: int  # how many of those it holds


def filled(cells: Cells) -> list[Any]:
    """The cells that are not blank."""
    return [cell for cell in cells if cell is not None and str(cell).strip()]


def filled_width(cells: Cells) -> int:
    """How many cells a row has without the blank ones at its end."""
    width = len(cells)
    while width and (cells[width - 1] is None or not str(cells[width - 1]).strip()):
        width -= 1
    return width


def names_of(cells: Cells) -> list[str]:
    """A row as the names of columns, with "" for a blank cell."""
    return ["" if cell is None else unguarded(str(cell).strip()) for cell in cells]


def find_header(rows: Sequence[Cells], wanted: Wanted) -> Header:
    """The first row with the most wanted names or, if none has any, the first that looks like a header.

    None of `rows` is empty.
    """
    # A name that is a number, as a sensor's may be, would match rows of data.
    keys = {folded(name) for name in wanted if not is_value(name)}
    if keys:
        scores = [len(keys.intersection(map(folded, names_of(row[:MAX_COLUMNS])))) for row in rows]
        best = max(scores)
        if best > 0:
            tied = [index for index, score in enumerate(scores) if score == best]
            row = next((index for index in tied if not _is_prose(rows[index], rows[-1])), tied[0])
            return Header(row=row, wanted_names=best)
    return Header(row=_first_wide_row_of_words(rows), wanted_names=0)


def _is_prose(cells: Cells, data: Cells) -> bool:
    """Whether a row is a comment that cannot be a commented header, as it is not as wide as a row of data."""
    has_lone_mark = not any(character.isalnum() for character in str(cells[0]))
    return is_comment(cells[0]) and len(data) not in (len(cells), len(cells) - has_lone_mark)


def _first_wide_row_of_words(rows: Sequence[Cells]) -> int:
    """The first row without values that is over half as full as the fullest, if that comes no earlier; else 0."""
    counts = [0 if _is_prose(row, rows[-1]) else len(filled(row)) for row in rows]
    fullest = max(counts)
    for index, row in enumerate(rows):
        if 2 * counts[index] > fullest and not any(map(is_value, row)):
            return index
        if counts[index] == fullest:
            break
    return 0


def is_units(cells: Cells, names: Sequence[str], wanted: Wanted, below: Cells = ()) -> bool:
    """Whether a row has no value, and words where numbers belong.

    They belong in the columns that are wanted as numbers, and where the later row `below` has values.
    A reading such as "<0.5" or "ND" is no unit.
    """
    if len(cells) > len(names) + 1 or any(map(is_value, cells)) or _has_known_word(cells, wanted):
        return False
    if any(share_a_form(*pair) for pair in zip(cells, below, strict=False)):  # as 10% does with 20%
        return False
    numeric = {index for name, index in matched(names, wanted, "the table").items() if wanted[name].kind == "number"}
    numeric |= {index for index, cell in enumerate(below) if is_value(cell)}
    words = [str(cell).strip().lower() for index, cell in enumerate(cells) if index in numeric and cell is not None]
    if any(speaks_of_limit(str(cell)) for index, cell in enumerate(cells) if index in numeric):
        return False
    # Here a dash is the unit of a pure number, and not a gap.
    return len(names) > 1 and any(word == "-" or word not in numbers.MISSING for word in words)


def units_of(unit_rows: Sequence[Cells], width: int) -> tuple[str, ...]:
    """What some rows of units say of each column. Without such rows it is empty."""
    columns = zip(*(padded(names_of(cells), width) for cells in unit_rows), strict=True)
    return tuple(" ".join(filter(None, column)) for column in columns)


def is_total(cells: Cells, wanted: Wanted) -> bool:
    """Whether a row begins with a word such as "Total", and holds no known level."""
    present = filled(cells)
    if not present:
        return False
    return str(present[0]).strip(" :").lower() in _TOTALS and not _has_known_word(cells, wanted)


def _has_known_word(cells: Cells, wanted: Wanted) -> bool:
    """Whether some cell is a level or a word that a wanted column knows, which makes the row data."""
    texts = set(names_of(cells))
    texts |= {text.lower() for text in texts}
    return any(text in column.words for column in wanted.values() if column.words for text in texts)


def is_remark(cells: Cells, width: int) -> bool:
    """Whether a row is a comment. One as wide as the table must be plainly so, since "#12" may be a level."""
    first = cells[0] if isinstance(cells[0], str) else ""
    if len(cells) != width:
        return first.startswith(("#", _FENCE))
    return first.startswith(("# ", _FENCE)) and not any(map(is_value, cells))


def misfit(cells: Cells, names: Sequence[str]) -> str | None:
    """Why a row is not of this table, or None. One that was cut short must not pass as a missing reading."""
    surplus_cells = filled(cells[len(names) :])
    lacks_named_column = any(names[len(cells) :])
    if surplus_cells or lacks_named_column:
        return f"has {len(cells)} fields, but the header has {len(names)}"
    return None


def padded(cells: Cells, width: int, blank: str | None = "") -> list[Any]:
    """A row cut or filled to exactly `width` cells."""
    return [*cells[:width], *[blank] * (width - len(cells))]


def gather(
    rows: Iterable[tuple[int, Cells]],
    names: list[str],
    origin: Origin,
    wanted: Wanted,
    bounds: Bounds,
    check_short: Callable[[int, Cells], None] | None = None,
) -> Table:
    """The table of the (line, cells) below a header. `origin` gets their lines, and notes on those skipped.

    `check_short` may refuse a row that has too few fields. Without it, every such row is refused.
    """
    width = len(names)
    if width > MAX_COLUMNS:
        raise InputError(f"{origin.source} has more columns than the limit of {MAX_COLUMNS:,}")
    most_rows = min(bounds.rows, bounds.cells // max(width, 1))
    first_name = names[0] if names else ""
    flat: list[Any] = []  # one list spares the garbage collector a list for each row
    lines: list[int] = []
    empty_lines: list[int] = []
    remark_lines: list[int] = []
    for line, cells in rows:
        first = cells[0] if cells else None
        # The width and the first cell show that most rows are plain data, which spares them the slow checks.
        if len(cells) != width or not first or first == first_name or str(first)[0] in _SUSPECT_OPENINGS:
            if not filled(cells):
                empty_lines.append(line)
                bounds.check(origin.source, rows=len(empty_lines) // _EMPTY_ROWS_FOR_ONE)
                continue
            if is_remark(cells, width) or (width > 1 and names_of(cells) == names):
                remark_lines.append(line)
                bounds.check(origin.source, rows=len(remark_lines))
                continue
            fault = misfit(cells, names)
            if fault and check_short is not None and len(cells) < width:
                check_short(line, cells)
            elif fault:
                raise InputError(f"{origin.source}, {origin.unit} {line} {fault}")
            cells = padded(cells, width)
        flat += cells
        lines.append(line)
        if len(lines) > most_rows:
            bounds.check(origin.source, rows=len(lines), cells=len(flat))

    if lines:  # empty lines above and below the data are not worth a note
        origin.skipped([line for line in empty_lines if lines[0] < line < lines[-1]], "without any value")
    origin.skipped(remark_lines, "of comments or repeated headers")
    if len(lines) > 1 and _ends_in_totals(flat, width, wanted):
        origin.skipped([lines.pop()], "of totals")
        del flat[-width:]
    origin.lines = lines
    return Table(origin, names, [flat[column::width] for column in range(width)])


def _ends_in_totals(flat: list[Any], width: int, wanted: Wanted) -> bool:
    """Whether the last row holds totals. If an earlier row begins alike, "Total" is a level instead."""
    last_row = flat[-width:]
    if not is_total(last_row, wanted):
        return False
    earlier_first_cells = flat[:-width:width]
    return last_row[0] not in earlier_first_cells
