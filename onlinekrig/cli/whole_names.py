"""Names that hold commas, in the options that list names with commas between them."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from onlinekrig.cli.options import as_typed
from onlinekrig.errors import InputError
from onlinekrig.tables import reading
from onlinekrig.tables.style import Column, Style, folded

_LISTS_OF_NAMES = ("factors", "response", "lonlat", "categories")
_MOST_PIECES = 8  # of one name


def rejoin(options: Any, sources: Collection[str | None], style: Style) -> bool:
    """Quote, in the options, each run of items that is one name in a header. Return whether there was any.

    This reads the tables again, so it is for after a refusal, and not for a pipe.
    """
    lists = {key: as_typed(text) for key in _LISTS_OF_NAMES if (text := getattr(options, key, None))}
    pieces = {key: text.split(",") for key, text in lists.items() if '"' not in text}
    runs = {
        ",".join(items[start:end]).strip(): Column()
        for items in pieces.values()
        for start in range(len(items))
        for end in range(start + 1, min(start + _MOST_PIECES, len(items)) + 1)
    }
    if not any("," in run for run in runs):
        return False
    names: set[str] = set()
    for source in sources:
        if source is not None and Path(source).is_file():
            with suppress(InputError):
                names.update(map(folded, reading.open_table(source, runs, style).names))
    quoted = {key: text for key, items in pieces.items() if '"' in (text := _quoted(items, names))}
    for key, text in quoted.items():
        setattr(options, key, text)
    return bool(quoted)


def _quoted(items: list[str], names: Collection[str]) -> str:
    """The list with quotes around the longest runs that are names."""
    found = []
    while items:
        counts = range(min(len(items), _MOST_PIECES), 1, -1)
        count = next((count for count in counts if folded(",".join(items[:count])) in names), 1)
        name = ",".join(items[:count]).strip()
        found.append(f'"{name}"' if count > 1 else name)
        items = items[count:]
    return ",".join(found)
