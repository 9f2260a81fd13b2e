"""Writing an xlsx workbook in which text stays text."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

from onlinekrig.errors import InputError
from onlinekrig.tables.text import excerpt
from onlinekrig.tables.writing import unguarded

MEDIA_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_NARROWEST = 10  # characters of a column
_WIDEST = 40
_LARGEST_WHOLE = 10**15  # a spreadsheet keeps 15 digits


def workbook_of(columns: Mapping[str, Sequence[Any]], title: str) -> bytes:
    """A workbook with one sheet: the names in its first row, and None as an empty cell."""
    import openpyxl  # slow to load, and most tables are text

    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = title
    sheet.freeze_panes = "A2"
    for number, (name, cells) in enumerate(columns.items(), start=1):
        for line, value in enumerate([name, *cells], start=1):
            _fill(sheet.cell(line, number), value)
        longest = max(len(str(value)) for value in [name, *cells])
        sheet.column_dimensions[sheet.cell(1, number).column_letter].width = min(max(longest + 2, _NARROWEST), _WIDEST)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _fill(cell: Any, value: Any) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if isinstance(value, bool) or (isinstance(value, int) and abs(value) >= _LARGEST_WHOLE):
        value = str(value)
    if not isinstance(value, str):
        cell.value = value
    elif ILLEGAL_CHARACTERS_RE.search(value):
        raise InputError(f"a workbook cannot hold the control character in {excerpt(value)!r}; write CSV")
    elif value:
        # The reader drops an apostrophe that seems to guard a formula, so text that begins so needs another.
        cell.value = value if unguarded(value) == value else f"'{value}"
        cell.data_type = "s"  # also if it begins with = or reads #N/A
        cell.number_format = "@"  # so that it stays text when it is edited
