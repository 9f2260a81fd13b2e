"""Rows with fewer fields than the header: those that omit their last ones, and those that are damaged."""

import re
from collections.abc import Sequence
from itertools import pairwise

from onlinekrig.errors import InputError
from onlinekrig.tables import rows
from onlinekrig.tables.cells import is_value
from onlinekrig.tables.rows import Cells
from onlinekrig.tables.table import Origin
from onlinekrig.tables.text import excerpt

_FOR_REMARKS = re.compile(r"\W*(?:comment|remark|note|annotation|event)s?\W*|", re.IGNORECASE)
_CLOSING = re.compile(r"[)\]]")
_HABIT = 0.25  # if this share of the rows is short, and more than one, their writer omits what is empty


def fewest_fields(sample: Sequence[Cells], names: Sequence[str]) -> int:
    """How many fields a row has without the remarks at its end, which are plainly optional."""
    count = len(names)
    while count > 1:
        cells = rows.filled([row[count - 1] for row in sample if len(row) >= count])
        is_sometimes_text = 0 < len(cells) < len(sample) and not any(map(is_value, cells))
        if not is_sometimes_text and not _FOR_REMARKS.fullmatch(names[count - 1]):
            break
        count -= 1
    return count


def is_habit(sample: Sequence[Cells], names: Sequence[str]) -> bool:
    """Whether so many rows are short that it is no accident, while some show that the header is not too long."""
    short = sum(any(names[len(row) :]) for row in sample)
    return max(2, _HABIT * len(sample)) <= short < len(sample)


def lacks_only_remarks(cells: Cells, fewest: int, separator: str) -> bool:
    """Whether a short row is surely whole. Between spaces, a remark could also have moved up into a gap."""
    return 0 < fewest <= len(cells) and (separator != " " or is_value(cells[fewest - 1]))


class ShortRows:
    """Decides on the short rows of a whole table, and notes those that are in any doubt."""

    def __init__(self, origin: Origin, names: Sequence[str], separator: str, fewest: int, open_line: int) -> None:
        self._origin = origin
        self._names = names
        self._separator = separator
        self._fewest = fewest
        self._open_line = open_line  # the last line if it has no line end, and else 0
        self._doubtful: list[int] = []

    def check(self, line: int, cells: Cells) -> None:
        """Refuse a short row, unless it can be read with its last fields empty."""
        if lacks_only_remarks(cells, self._fewest, self._separator):
            return
        fault = f"{self._origin.source}, line {line} {rows.misfit(cells, self._names)}"
        seen = excerpt(self._separator.join(cells))
        if line == self._open_line:
            raise InputError(
                f"{fault}: {seen!r} has no line end and seems cut off; delete it, or end it if it is whole"
            )
        if self._separator == " ":
            raise InputError(f"{fault}: {seen!r}; spaces do not show which is lacking, so write NA in its place")
        if len(cells) == 1 and not is_value(cells[0]):
            raise InputError(f"{fault}: {seen!r}; if it is a remark, begin it with #")
        self._doubtful.append(line)

    def refuse_split_name(self, text: str, row_count: int) -> None:
        """Refuse a table whose rows are all short because a name such as `Temp, °C` lacks its quotes."""
        if not self._doubtful or len(self._doubtful) < row_count:
            return
        pairs = [f"{name}{self._separator} {after}" for name, after in pairwise(self._names) if after]
        spaced = [pair for pair in pairs if pair in text]
        suspects = [name for name in self._names if name.count("(") + name.count("[") > len(_CLOSING.findall(name))]
        if len(spaced) < len(pairs):  # else the space is just this writer's habit
            suspects = spaced + suspects
        if suspects:
            raise InputError(
                f"{self._origin.source}: every row has fewer fields than the header's {len(self._names)}, and the "
                f"separator seems to split a name at {excerpt(suspects[0])!r}; put that name in double quotes"
            )

    def note(self) -> None:
        """Add the note on the rows that were read though they are short."""
        if self._doubtful:
            self._origin.notes.append(
                f"{self._origin.source}: fewer fields than the header's {len(self._names)} in "
                f"{self._origin.listed(self._doubtful)}; the last ones count as empty, which is wrong if a row was "
                "cut off, if it lacks an earlier field, or if a name in the header holds the separator"
            )
