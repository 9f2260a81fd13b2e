"""Tables in JSON and JSON Lines."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from onlinekrig.errors import InputError
from onlinekrig.tables.rows import MAX_COLUMNS
from onlinekrig.tables.style import Bounds, Wanted, matched
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.text import UNDECODED

_COMMENT_LINE = r"(?://|```|/\*)[^\n]*\n\s*"
# A title may begin with a bracket too, so a list counts only if JSON's own kind of item follows.
_LIST_OPENING = r'\[\s*(?:[\[\]{"]|[-\d.eE]+\s*[,\]]|$)'
_OPENING = re.compile(rf"\s*(?:{_COMMENT_LINE})?(?:\{{|{_LIST_OPENING})")


def is_json(text: str) -> bool:
    """Whether the text begins as JSON. It may do so behind a comment, so that the refusal speaks of JSON."""
    return bool(_OPENING.match(text))


def parse(text: str, source: str, line: int = 1) -> Any:
    """The JSON value of a text that begins on `line` of its source.

    This is the standard library's parser, since that takes the NaN that Python's programs write.
    """
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        where = f"line {line + error.lineno - 1}, column {error.colno}"
        if UNDECODED in text[max(error.pos - 2, 0) : error.pos + 1]:  # a character's second byte may be \ or "
            raise InputError(f"{source}, {where}: not UTF-8 text; give its encoding, as in --encoding cp932") from None
        reason = "it cannot have comments" if text.startswith(("//", "/*", "#"), error.pos) else error.msg
        raise InputError(f"{source}, {where}: not valid JSON: {reason}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{source}, line {line}: the JSON nests too deeply, or holds an endless number") from None


def is_json_lines(text: str, wanted: Wanted) -> bool:
    """Whether the first line is a whole record, and not a table of its own."""
    first_line, *rest = re.split(r"[\r\n]", text.strip(), maxsplit=1)
    try:
        first = json.loads(first_line)
    except (ValueError, RecursionError):
        return False
    # A device's message may hold a list of objects, so only one that stands alone is taken to wrap the table.
    return isinstance(first, dict) and (bool(rest) or _records_in(first, wanted) == [first])


def read_json(text: str, source: str, wanted: Wanted, bounds: Bounds) -> Table:
    """The cells of a JSON document, or of JSON Lines."""
    if is_json_lines(text, wanted):
        lines = {number: line for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if line.strip()}
        bounds.check(source, rows=len(lines))
        records = [parse(line, source, number) for number, line in lines.items()]
        origin = Origin(source, list(lines))
    else:
        records = _records_in(parse(text, source), wanted)
        origin = Origin(source, range(1, len(records) + 1), unit="record")
    return table_of(records, origin, wanted, bounds)


def _records_in(document: Any, wanted: Wanted) -> list[Any]:
    """The records of a list, of an object of columns, of an object that wraps one list, or a lone record."""
    if isinstance(document, list):
        return document
    if any("." in name and isinstance(document.get(name.partition(".")[0]), dict) for name in wanted):
        return [document]  # a path of `fields` leads into it
    lists = [value for value in document.values() if isinstance(value, list)]
    has_only_equal_lists = len(lists) == len(document) and len(set(map(len, lists))) == 1
    if has_only_equal_lists and not _holds_objects(lists[0]):
        return [dict(zip(document, row, strict=True)) for row in zip(*lists, strict=True)]
    wrapped = [items for items in lists if _holds_objects(items)]
    return wrapped[0] if len(wrapped) == 1 else [document]


def _holds_objects(items: list[Any]) -> bool:
    return bool(items) and isinstance(items[0], dict)


def respelt(records: Sequence[Mapping[str, Any]], wanted: Wanted, source: str) -> list[dict[str, Any]]:
    """The records, with the wanted spelling of each key that matches a wanted name."""
    spellings: dict[tuple[str, ...], list[str]] = {}  # most records have the same keys, and matching is slow
    renamed = []
    for record in records:
        keys = tuple(record)
        if keys not in spellings:
            name_at = {index: name for name, index in matched(keys, wanted, source).items()}
            spellings[keys] = [name_at.get(index, key) for index, key in enumerate(keys)]
        renamed.append(dict(zip(spellings[keys], record.values(), strict=True)))
    return renamed


def table_of(records: Sequence[Any], origin: Origin, wanted: Wanted, bounds: Bounds) -> Table:
    """A table with a column for each key that any record has."""
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            raise InputError(f"{origin.at(row)}: a row must be an object with a key for each column")
    records = respelt(records, wanted, origin.source)
    names = list(dict.fromkeys(key for record in records for key in record))
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{origin.source} has more keys than the limit of {MAX_COLUMNS:,}")
    bounds.check(origin.source, rows=len(records), cells=len(records) * len(names))
    return Table(origin, names, [[record.get(name) for record in records] for name in names])
