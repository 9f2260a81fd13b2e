"""What a study has to say about the rows that it was told."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

from onlinekrig.errors import KrigingWarning
from onlinekrig.tables.table import Origin

EMPTY_ROW = "there is no result, so nothing is recorded"
_MOST_LINES = 20  # a table of thousands of rows must not bury the terminal


@dataclass
class Notes:
    """Remarks, each with the positions of the rows that it is about. One about the whole table has none."""

    rows_by_text: dict[str, list[int]] = field(default_factory=dict)
    row_of_trial: dict[int, int] = field(default_factory=dict)  # by id, for the trials that were told

    def add(self, text: str, row: int | None = None) -> None:
        rows = self.rows_by_text.setdefault(text, [])
        if row is not None:
            rows.append(row)

    def without(self, text: str) -> "Notes":
        return Notes({other: rows for other, rows in self.rows_by_text.items() if other != text}, self.row_of_trial)

    def about(self, trial_id: int) -> list[str]:
        """The remarks on one trial's row, and those on the whole table."""
        row = self.row_of_trial[trial_id]
        return [text for text, rows in self.rows_by_text.items() if not rows or row in rows]

    def lines(self, origin: Origin | None = None) -> list[str]:
        """Each remark after its place: the lines of the `origin`, if it knows them, or else rows from 0."""
        lines = [_place(rows, origin) + text for text, rows in self.rows_by_text.items()]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"and {len(lines) - _MOST_LINES:,} more remarks on the table"]
        return lines


def warn_of(lines: Iterable[str], stacklevel: int = 3) -> None:
    """Issue the lines as warnings, by default at the place that called this function's caller."""
    for line in lines:
        warnings.warn(line, KrigingWarning, stacklevel=stacklevel)


def _place(rows: list[int], origin: Origin | None) -> str:
    if not rows:
        return ""
    if origin is None or not len(origin.lines):
        return f"{Origin('', [], unit='row').listed(rows)}: "
    return f"{origin.source}, {origin.listed([origin.lines[row] for row in rows])}: "
