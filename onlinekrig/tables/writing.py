"""CSV in which no text can become a spreadsheet's formula."""

import csv
import re
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from onlinekrig.arrays import Array

# Also behind apostrophes, so that text that had one of its own reads back unchanged.
_FORMULA = re.compile(r"'*(?:[=@\s]|[-+].)", re.DOTALL)
_SIGNED_NUMBER = re.compile(r"[-+](?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# Some spreadsheets begin a new cell after these characters, unless the text is quoted.
_HIDDEN_CELL = re.compile(r"\r|[;\t]\s*[-+=@]")


def _guarded(cell: Any) -> Any:
    """The cell behind an apostrophe, if a spreadsheet would run it."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def unguarded(text: str) -> str:
    """The text without the apostrophe that `write_csv` put before it, if there is one."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(columns: Mapping[str, Array], file: IO[str], header: bool = True) -> None:
    """Write columns as CSV. Text that a spreadsheet would run follows an apostrophe, which the reader drops."""
    import pandas as pd  # slow to load, and reading does not need it

    guarded = {}
    texts = list(columns)
    for name, column in columns.items():
        if np.asarray(column).dtype.kind in "OUT":  # objects or strings
            column = np.array([_guarded(cell) for cell in column], object)
            texts += [cell for cell in column if isinstance(cell, str)]
        guarded[_guarded(name)] = column
    quoting = csv.QUOTE_ALL if _HIDDEN_CELL.search("".join(texts)) else csv.QUOTE_MINIMAL
    pd.DataFrame(guarded).to_csv(file, index=False, header=header, lineterminator="\n", quoting=quoting)
