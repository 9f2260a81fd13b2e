"""Finding the log's entries by the times of their readings.

An index orders entries by one end only. So they are grouped by their width, rounded up to a power of
two: within a group, those that reach a time must begin shortly before it.
"""

import math
from collections.abc import Callable
from typing import Any

Span = tuple[float, float]  # the earliest and the latest time
_NARROWEST = -20  # as a power of two; narrower spans share its group
_WIDEST = 1000  # likewise, and its group is searched whole
_OF_KIND = "FROM entries WHERE stream = ? AND kind = ?"


def columns(span: Span | None) -> tuple[float | None, float | None, int | None]:
    """An entry's `earliest`, `latest` and `width`."""
    if span is None:
        return None, None, None
    earliest, latest = map(float, span)
    length = min(max(latest - earliest, 2.0**_NARROWEST), 2.0 ** (_WIDEST - 1))
    _, width = math.frexp(length)
    return earliest, latest, width


def numbers_within(read: Callable[..., list[Any]], stream: int, kind: str, start: float, stop: float) -> list[int]:
    """The numbers of the entries whose span meets this one or that have none. `read` runs a query."""
    rows = read(f"SELECT seq {_OF_KIND} AND width IS NULL", stream, kind)
    width = _NARROWEST
    while (width := read(f"SELECT min(width) {_OF_KIND} AND width > ?", stream, kind, width)[0][0]) is not None:
        begins_from = start - 2.0 * 2.0**width if width < _WIDEST else -math.inf  # doubled against round-off
        query = f"SELECT seq {_OF_KIND} AND width = ? AND earliest BETWEEN ? AND ? AND latest >= ?"
        rows += read(query, stream, kind, width, begins_from, stop, start)
    return list({number for (number,) in rows})  # one that got its span meanwhile was found twice
