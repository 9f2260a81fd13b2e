"""CSV in which no text can become a spreadsheet's formula."""

import csv
import re
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from onlinekrig.arrays import Array

_FORMULA = re.compile(r"'*(?:[=@\s]|[-+].)", re.DOTALL)
_SIGNED_NUMBER = re.compile(r"[-+](?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def _guarded(cell: Any) -> Any:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def write_csv(columns: Mapping[str, Array], file: IO[str], header: bool = True) -> None:
    """Text that a spreadsheet would run is written after an apostrophe, which the reader drops."""
    import pandas as pd

    safe, texts = {}, list(columns)
    for name, column in columns.items():
        if np.asarray(column).dtype.kind in "OUT":
            column = np.array([_guarded(cell) for cell in column], object)
            texts += [cell for cell in column if isinstance(cell, str)]
        safe[_guarded(name)] = column
    # Some spreadsheets would begin a new cell after these.
    splits = re.search(r"\r|[;\t]\s*[-+=@]", "".join(texts))
    pd.DataFrame(safe).to_csv(
        file, index=False, header=header, lineterminator="\n", quoting=csv.QUOTE_ALL if splits else csv.QUOTE_MINIMAL
    )
