"""Tables in JSON and JSON Lines."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from onlinekrig.errors import InputError
from onlinekrig.tables.rows import MAX_COLUMNS
from onlinekrig.tables.style import Bounds, Wanted, matched
from onlinekrig.tables.table import Origin, Table

_OPENING = re.compile(r'\s*(?:(?://|```|/\*)[^\n]*\n\s*)?(\{|\[\s*(?:[\[\]{"]|[-\d.eE]+\s*[,\]]|$))')


def is_json(text: str) -> bool:
    """Also behind a comment, so that the refusal speaks of JSON. A title may begin with a bracket too."""
    return bool(_OPENING.match(text))


def parse(text: str, source: str, line: int = 1) -> Any:
    """Python's parser, since it takes the NaN that Python's programs write."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        where = f"line {line + error.lineno - 1}, column {error.colno}"
        raise InputError(f"{source}, {where}: not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{source}, line {line}: the JSON nests too deeply, or holds an endless number") from None


def is_json_lines(text: str) -> bool:
    """Whether the first line is a whole record."""
    try:
        first = json.loads(re.split(r"[\r\n]", text.lstrip(), maxsplit=1)[0])
    except (ValueError, RecursionError):
        return False
    return isinstance(first, dict) and _listed(first) == [first]


def read_json(text: str, source: str, wanted: Wanted, bounds: Bounds) -> Table:
    if is_json_lines(text):
        lines = {number: line for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if line.strip()}
        bounds.check(source, rows=len(lines))
        records = [parse(line, source, number) for number, line in lines.items()]
        return table_of(records, Origin(source, list(lines)), wanted, bounds)
    records = _listed(parse(text, source))
    return table_of(records, Origin(source, range(1, len(records) + 1), "record"), wanted, bounds)


def _listed(document: Any) -> list[Any]:
    """A list of records, an object that wraps one, an object of columns, or a lone record."""
    if isinstance(document, list):
        return document
    lists = [value for value in document.values() if isinstance(value, list)]
    if len(lists) == len(document) and len({len(each) for each in lists}) == 1 and not _holds_objects(lists[0]):
        return [dict(zip(document, row, strict=True)) for row in zip(*lists, strict=True)]
    wrapped = list(filter(_holds_objects, lists))
    return wrapped[0] if len(wrapped) == 1 else [document]


def _holds_objects(items: list[Any]) -> bool:
    return bool(items) and isinstance(items[0], dict)


def respelt(records: Sequence[Mapping[str, Any]], wanted: Wanted, source: str) -> list[dict[str, Any]]:
    """With the wanted spelling of each key."""
    spellings: dict[tuple[str, ...], list[str]] = {}
    found = []
    for record in records:
        if (keys := tuple(record)) not in spellings:
            places = {at: name for name, at in matched(keys, wanted, source).items()}
            spellings[keys] = [places.get(at, key) for at, key in enumerate(keys)]
        found.append(dict(zip(spellings[keys], record.values(), strict=True)))
    return found


def table_of(records: Sequence[Any], origin: Origin, wanted: Wanted, bounds: Bounds) -> Table:
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            raise InputError(f"{origin.at(row)}: a row must be an object with a key for each column")
    records = respelt(records, wanted, origin.source)
    names = list(dict.fromkeys(key for record in records for key in record))
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{origin.source} has more keys than the limit of {MAX_COLUMNS:,}")
    bounds.check(origin.source, rows=len(records), cells=len(records) * len(names))
    return Table(origin, names, [[record.get(name) for record in records] for name in names])
