"""Finding the header among rows of cells, and gathering the rows below it."""

from collections.abc import Iterable, Sequence
from typing import Any

from onlinekrig.errors import InputError
from onlinekrig.tables import numbers
from onlinekrig.tables.style import Bounds, Wanted, folded, matched
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.values import is_value
from onlinekrig.tables.writing import unguarded

Cells = Sequence[Any]
HEAD_ROWS = 200  # the header is among these
MAX_COLUMNS = 20_000


def filled(cells: Cells) -> list[Any]:
    return [cell for cell in cells if cell is not None and str(cell).strip()]


def names_of(cells: Cells) -> list[str]:
    return ["" if cell is None else unguarded(str(cell).strip()) for cell in cells]


def find_header(rows: Sequence[Cells], wanted: Wanted) -> tuple[int, int]:
    """Its index among rows that are not empty, and how many wanted names it holds."""
    keys = {folded(name) for name in wanted if not is_value(name)}
    scores = [len(keys.intersection(map(folded, names_of(row[:MAX_COLUMNS])))) for row in rows] if keys else [0]
    if best := max(scores):
        return scores.index(best), best
    counts = [len(filled(row)) for row in rows]
    for at, row in enumerate(rows):
        if 2 * counts[at] > max(counts) and not any(map(is_value, row)):
            return at, 0
        if counts[at] == max(counts):
            break
    return 0, 0


def is_units(cells: Cells, names: Sequence[str], wanted: Wanted, below: Cells = ()) -> bool:
    """Whether a row has no value, and words where numbers belong."""
    if len(cells) > len(names) + 1 or any(map(is_value, cells)) or _has_known_word(cells, wanted):
        return False
    numeric = {at for name, at in matched(names, wanted, "the table").items() if wanted[name].kind == "number"}
    numeric |= {at for at, cell in enumerate(below) if is_value(cell)}
    words = [str(cell).strip().lower() for at, cell in enumerate(cells) if at in numeric and cell is not None]
    return len(names) > 1 and any(word == "-" or word not in numbers.MISSING for word in words)


def is_total(cells: Cells, wanted: Wanted) -> bool:
    first = str(next(iter(filled(cells)), "")).strip(" :").lower()
    return first in ("total", "totals", "grand total") and not _has_known_word(cells, wanted)


def _has_known_word(cells: Cells, wanted: Wanted) -> bool:
    texts = {text for name in names_of(cells) for text in (name, name.lower())}
    return any(text in column.words for column in wanted.values() if column.words for text in texts)


def is_remark(cells: Cells, width: int) -> bool:
    first = cells[0] if isinstance(cells[0], str) else ""
    if len(cells) != width:
        return first.startswith(("#", "```"))
    return first.startswith(("# ", "```")) and not any(map(is_value, cells))


def misfit(cells: Cells, names: Sequence[str]) -> str | None:
    """Why a row is not of this table. One that was cut short must not pass as a missing reading."""
    if filled(cells[len(names) :]) or any(names[len(cells) :]):
        return f"has {len(cells)} fields, but the header has {len(names)}"
    return None


def gather(
    rows: Iterable[tuple[int, Cells]], names: list[str], origin: Origin, wanted: Wanted, bounds: Bounds
) -> Table:
    """From (line, cells) below the header."""
    width, lines, empty, others = len(names), [], [], []
    if width > MAX_COLUMNS:
        raise InputError(f"{origin.source} has more columns than the limit of {MAX_COLUMNS:,}")
    flat: list[Any] = []  # one list spares the garbage collector a list for each row
    most, opening = min(bounds.rows, bounds.cells // max(width, 1)), names[0] if names else ""
    for line, cells in rows:
        first = cells[0] if cells else None
        if len(cells) != width or not first or first == opening or str(first)[0] in "# \t`":
            if not filled(cells):
                empty.append(line)
                bounds.check(origin.source, rows=len(empty) // 10)
                continue
            if is_remark(cells, width) or (width > 1 and names_of(cells) == names):
                others.append(line)
                bounds.check(origin.source, rows=len(others))
                continue
            if fault := misfit(cells, names):
                raise InputError(f"{origin.source}, {origin.unit} {line} {fault}")
            cells = [*cells[:width], *[""] * (width - len(cells))]
        flat += cells
        lines.append(line)
        if len(lines) > most:
            bounds.check(origin.source, rows=len(lines), cells=len(flat))
    origin.skipped([line for line in empty if lines and lines[0] < line < lines[-1]], "without any value")
    origin.skipped(others, "of comments or repeated headers")
    if len(lines) > 1 and is_total(flat[-width:], wanted) and flat[-width] not in flat[:-width:width]:
        origin.skipped([lines.pop()], "of totals")
        del flat[-width:]
    origin.lines = lines
    return Table(origin, names, [flat[at::width] for at in range(width)])
