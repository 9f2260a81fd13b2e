"""Tables without a header: where their rows begin, and the names that the user gives them."""

from collections import Counter
from collections.abc import Sequence

from onlinekrig.errors import InputError
from onlinekrig.field.limits import speaks_of_limit
from onlinekrig.tables import numbers, rows
from onlinekrig.tables.cells import is_value
from onlinekrig.tables.preamble import is_comment
from onlinekrig.tables.rows import NumberedRow
from onlinekrig.tables.style import Style, Wanted, folded
from onlinekrig.tables.text import excerpt

_SAMPLE_ROWS = 20  # the last of the head, which show what a row of data is like
_EXAMPLE_NAMES = ("x", "y", "z")


def _sample(found: Sequence[NumberedRow]) -> list[NumberedRow]:
    return [row for row in found[-_SAMPLE_ROWS:] if not is_comment(row.cells[0]) and any(map(is_value, row.cells))]


def usual_width(found: Sequence[NumberedRow]) -> int:
    """How many fields most rows of data have, up to their last filled one. It is 0 if no row has a value."""
    widths = Counter(rows.filled_width(row.cells) for row in _sample(found))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def count_of_values(found: Sequence[NumberedRow]) -> int:
    """How many cells of the last rows are numbers or times, which tells the right separator from others."""
    return sum(is_value(cell) for row in _sample(found) for cell in row.cells)


def first_of_data(found: Sequence[NumberedRow]) -> int:
    """The index of the first row that has values, or gaps, in most of the places where the later ones have values."""
    sample = _sample(found)
    counts = Counter(index for row in sample for index, cell in enumerate(row.cells) if is_value(cell))
    places = [index for index, count in counts.items() if 2 * count > len(sample)]
    width = usual_width(found)
    for number, row in enumerate(found):
        # A damaged first row, such as one that begins with #VALUE!, must be refused and not pass for a title.
        is_full = rows.filled_width(row.cells) == width
        is_one_word = len(str(row.cells[0]).split()) == 1 and any(map(str.isalnum, str(row.cells[0])))
        if (is_comment(row.cells[0]) and not (is_full and is_one_word)) or (
            places and not any(map(is_value, row.cells))
        ):
            continue
        alike = sum(_may_be_reading(row.cells[index]) for index in places if index < len(row.cells))
        if not places or 2 * alike > len(places) or (is_full and 2 * alike == len(places)):
            return number
    return len(found)


def _may_be_reading(cell: object) -> bool:
    return cell is None or is_value(cell) or str(cell).strip().lower() in numbers.MISSING or speaks_of_limit(str(cell))


def check_has_header(found: Sequence[NumberedRow], source: str, style: Style) -> None:
    """Refuse rows of data above which nothing could be their names."""
    width = usual_width(found)
    first = first_of_data(found)
    if not width or first == len(found):
        return
    for row in found[:first]:
        count = len(rows.filled(row.cells))
        if count - width in (0, 1) if is_comment(row.cells[0]) else 2 * count > width:
            return
    if first == len(found) - 1 and not all(map(is_value, rows.filled(found[first].cells))):
        return  # a lone line with words in it is no evidence
    example = ",".join(_EXAMPLE_NAMES[:width]) + (",..." if width > len(_EXAMPLE_NAMES) else "")
    raise InputError(
        f"{source} has no header: {_shown(found[first])} is a row of data; "
        f"name its {width} columns in order, as in {style.option('columns', example)}"
    )


def overrides(style: Style, header: Sequence[str], wanted: Wanted) -> bool:
    """Whether the names that the user gave hold more of the wanted ones than the table's own header does."""
    if not style.columns:
        return False
    keys = set(map(folded, wanted))
    own = len(keys.intersection(map(folded, header)))
    return not own or own < len(keys.intersection(map(folded, style.columns)))


def given_names(found: Sequence[NumberedRow], source: str, wanted: Wanted, style: Style) -> list[str]:
    """The user's names, if they are as many as the fields. A table of points may end after the wanted ones."""
    names = list(style.columns)
    sample = _sample(found)
    if not sample:
        return names
    width = usual_width(found)
    widest = max(len(row.cells) for row in sample)
    if width <= len(names) <= widest:
        return names
    if widest == len(wanted) < len(names) and set(map(folded, names[:widest])) == set(map(folded, wanted)):
        return names[:widest]
    shown = next(row for row in sample if rows.filled_width(row.cells) == width)
    raise InputError(
        f"{source}: {_shown(shown)} has {width} fields, but {style.option('columns', excerpt(','.join(names)))} "
        f"names {len(names)}; give a name for each, or an empty one to leave it out"
    )


def note_unused_names(notes: list[str], source: str, names: Sequence[str], style: Style) -> None:
    """Say so if a table keeps a header of its own that contradicts the user's names."""
    if len(style.columns) == len(names) and list(map(folded, style.columns)) != list(map(folded, names)):
        given = style.option("columns", excerpt(",".join(style.columns)))
        notes.append(f"{source} names its columns {excerpt(','.join(names))}, so {given} is not used for it")


def _shown(row: NumberedRow) -> str:
    return f"line {row.line} ({excerpt(' | '.join(rows.names_of(row.cells)))})"
