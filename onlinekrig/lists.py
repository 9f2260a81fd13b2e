"""Lists that are typed as one text."""

import csv
from contextlib import suppress


def items_of(text: str) -> list[str]:
    """The items of a text such as 'a, b'. One in double quotes may hold commas, as in CSV."""
    if '"' in text:
        with suppress(csv.Error):
            return [item.strip() for item in next(csv.reader([text.strip()], skipinitialspace=True, strict=True))]
    return [item.strip() for item in text.split(",")]
