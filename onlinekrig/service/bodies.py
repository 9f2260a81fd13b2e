"""Request bodies: read within the limits, and parsed into records."""

import asyncio
import codecs
import io
import zlib
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import orjson
from starlette.requests import ClientDisconnect, Request

from onlinekrig.errors import InputError
from onlinekrig.field.codes import HUGE, SENTINELS
from onlinekrig.field.times import EARLIEST_COUNT
from onlinekrig.lists import items_of
from onlinekrig.service.config import Limits
from onlinekrig.service.refusals import Refusal
from onlinekrig.tables import dates, flags, formats, objects, sensors
from onlinekrig.tables.fields import NO_FIELDS, Fields
from onlinekrig.tables.reading import as_records
from onlinekrig.tables.style import CHOICES, RESPONSE, Bounds, Column, Style, TooLarge, Wanted, matched
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.text import decode, encoding_of
from onlinekrig.tables.values import Values, records_of

_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_FORMAT = zlib.MAX_WBITS | 16  # zlib's code for data with a gzip header
_MOST_GZIP_MEMBERS = 1000  # each costs time, even if it is empty
_GZIP_PIECE_BYTES = 1 << 16  # small, since zlib copies all of a piece that follows the end of a member
_MOST_CONTAINERS = 2_000_000  # JSON objects and lists; parsed, each takes twenty times its text
_OPENING_BYTES = 4096  # enough to tell JSON from other tables
_SOURCE = "the body"
_OPTIONS = {
    "missing": "What marks a gap, such as -9999; several with commas.",
    "decimal": "Settles numbers like 1,234.",
    "dates": "Settles dates like 03/04/2025.",
    "encoding": "The body's code page, such as cp1252.",
    "separator": "The default is to detect it.",
    "sheet": "The workbook's sheet, or the file in a zip archive.",
    "columns": "The names of a table that has no header, such as x,y,z.",
}


def _query_parameter(name: str, description: str) -> dict[str, Any]:
    schema: dict[str, Any] = {"type": "string"}
    if name in CHOICES:
        schema["enum"] = list(CHOICES[name])
    return {"name": name, "in": "query", "description": description, "schema": schema}


STYLE_PARAMETERS = [_query_parameter(name, text) for name, text in _OPTIONS.items()]  # for the OpenAPI document


class Wide(NamedTuple):
    """What is needed to read a wide table, which has a column of values for each sensor."""

    sensors: Collection[str]  # their ids
    sensor_column: str
    responses: Sequence[str]


def style_of(request: Request) -> Style:
    """How the request's query says that its table is written."""
    query = request.query_params
    given: dict[str, Any] = {name: query[name] for name in _OPTIONS if name in query and name != "missing"}
    if "columns" in given:
        given["columns"] = items_of(given["columns"])
    return Style(**given, missing=query.getlist("missing"), in_query=True)


async def read_body(request: Request, limits: Limits) -> bytes:
    """The body, decompressed. The limit holds before and after that, and is never overshot in memory."""
    most = limits.body_bytes
    too_large = Refusal(413, f"the body is larger than {most:,} bytes; send it in parts", retry_after=1)
    length = request.headers.get("content-length", "")
    if length.isdecimal() and int(length) > most:
        raise too_large
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip", "x-gzip"):
        raise Refusal(415, f"the encoding {encoding[:40]!r} is not supported; use gzip")
    raw = bytearray()
    try:
        async for chunk in request.stream():
            raw += chunk
            if len(raw) > most:
                raise too_large
    except ClientDisconnect:
        raise Refusal(400, "the body was cut short") from None
    if encoding == "identity" and not raw.startswith(_GZIP_MAGIC):
        return bytes(raw)
    body = await asyncio.to_thread(_unzipped, bytes(raw), most + 1)  # one byte more shows that it is too large
    if len(body) > most:
        raise too_large
    return body


def _unzipped(raw: bytes, most: int) -> bytes:
    """The first `most` bytes of gzip data, which may be several members one after another."""
    body = bytearray()
    position = 0
    for _ in range(_MOST_GZIP_MEMBERS):
        member = zlib.decompressobj(_GZIP_FORMAT)
        while not member.eof:
            piece = raw[position : position + _GZIP_PIECE_BYTES]
            if not piece:
                raise Refusal(400, "the gzip body is cut short")
            try:
                body += member.decompress(piece, most - len(body))
            except zlib.error as error:
                raise Refusal(400, f"the body is not valid gzip: {error}") from None
            if len(body) >= most:
                return bytes(body)
            position += len(piece) - len(member.unused_data)
        if position == len(raw):
            return bytes(body)
    raise Refusal(413, f"the gzip body has more than {_MOST_GZIP_MEMBERS:,} members; send it in parts", retry_after=1)


def parse_json(body: bytes, name: str = "the body") -> Any:
    """One JSON value. `name` is what messages call it."""
    # A container takes at least two bytes, so a short body need not be counted.
    if len(body) > 2 * _MOST_CONTAINERS and body.count(b"{") + body.count(b"[") > _MOST_CONTAINERS:
        message = f"{name} has more than {_MOST_CONTAINERS:,} objects and lists; send it in parts"
        raise Refusal(413, message, retry_after=1)
    try:
        return orjson.loads(body.removeprefix(codecs.BOM_UTF8))
    except orjson.JSONDecodeError as error:
        raise Refusal(400, f"{name} is not valid JSON: {error}") from None


def parse_records(
    body: bytes,
    limits: Limits,
    wanted: Wanted,
    style: Style | None = None,
    wide: Wide | None = None,
    fields: Fields = NO_FIELDS,
) -> tuple[list[Any], Origin]:
    """The records of any kind of table, which is recognized by its content, under the names that `fields` gives.

    The origin has the warnings about it, and the line of each record unless the body is JSON.
    """
    style = style or Style(in_query=True)
    most_cells = limits.body_bytes // 2  # a cell with a value takes a character and a separator
    bounds = Bounds(size=limits.body_bytes, rows=limits.rows, cells=most_cells)
    opening = body[:_OPENING_BYTES].decode(encoding_of(body, style.encoding), "replace").lstrip("\ufeff \t\r\n")
    if not opening and not body.removeprefix(codecs.BOM_UTF8).strip():
        raise Refusal(400, "the body is empty")
    try:
        if objects.is_json(opening):
            records = _json_records(_as_utf8(body, style), opening.startswith("["), bounds)
            if fields:
                records = [fields.of_record(record) if type(record) is dict else record for record in records]
            return _tidied(records, wanted, style)
        return _table_records(body, wanted, style, bounds, wide, fields)
    except TooLarge as error:
        raise Refusal(413, str(error), retry_after=1) from None


def json_as_sent(body: bytes, style: Style) -> list[Any]:
    """The records of a JSON body that `parse_records` took, with their keys and values untouched."""
    text = _as_utf8(body, style)
    is_list = text.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"[")
    return list(parse_json(text) if is_list else _objects(text))


def _table_records(
    body: bytes, wanted: Wanted, style: Style, bounds: Bounds, wide: Wide | None, fields: Fields
) -> tuple[list[Any], Origin]:
    sensor_columns = {} if wide is None else dict.fromkeys(wide.sensors, RESPONSE)
    table = formats.parse(body, _SOURCE, sensor_columns | fields.in_header(wanted), style, bounds)
    table = fields.of_table(table, wanted)
    rows = len(table.origin.lines)
    if not rows:
        raise InputError("the body is not JSON, nor a table with a header and rows")
    if wide is not None and wide.responses[0] not in table.select(wanted):
        bounds.check(_SOURCE, rows=rows * len(matched(table.names, wide.sensors, _SOURCE)))
        table = sensors.lengthened(table, wide.sensors, wide.sensor_column, wide.responses, wanted)
    return as_records(table, Values(wanted, style)), table.origin


def _as_utf8(body: bytes, style: Style) -> bytes:
    """JSON text in the encoding that the parser needs, and with line feeds between its lines."""
    if style.encoding:
        body = formats.text_of(body, {}, style).encode()
    elif not body.isascii() or b"\0" in body[:4]:  # UTF-16 and UTF-32 can pass for ASCII, but have zeros
        body = decode(body, _SOURCE).encode()
    if b"\n" not in body:
        body = body.replace(b"\r", b"\n")
    return body


def _json_records(body: bytes, is_list: bool, bounds: Bounds) -> list[Any]:
    values = parse_json(body) if is_list else _objects(body)
    records = list(islice(values, bounds.rows + 1))  # one more shows that there are too many
    bounds.check(_SOURCE, rows=len(records))
    return records


def _objects(body: bytes) -> Iterator[Any]:
    """One object on each line, or one over several lines."""
    numbered = enumerate(io.BytesIO(body.removeprefix(codecs.BOM_UTF8)), start=1)
    lines = ((number, line) for number, line in numbered if line.strip())
    _, first_line = next(lines)
    try:
        yield parse_json(first_line)
    except Refusal:
        yield parse_json(body)
        return
    for number, line in lines:
        yield parse_json(line, f"line {number}")


def _tidied(records: list[Any], wanted: Wanted, style: Style) -> tuple[list[Any], Origin]:
    """JSON records with their keys, texts and marks for gaps read as those of any other table are.

    Columns of plain numbers, which programs send, are left as they are. So is all that is malformed,
    which is refused later.
    """
    if not records or set(map(type, records)) != {dict}:
        return records, Origin(_SOURCE, lines=[])
    if _is_spelt_otherwise(records[0], wanted):  # the first record decides for all
        records = objects.respelt(records, wanted, _SOURCE)
    unread: dict[str, Sequence[Any]] = {}
    for name, column in wanted.items():
        cells = [record.get(name) for record in records]
        if _needs_reading(cells, column, style):
            unread[name] = cells
    origin = Origin(_SOURCE, lines=range(len(records)), unit="row")
    takes_limits = any(column.takes_limits for column in wanted.values())
    if takes_limits and flags.FLAG_COLUMN not in wanted and any(flags.FLAG_COLUMN in record for record in records):
        origin.notes.append(flags.about_unused_flags(_SOURCE, flags.FLAG_COLUMN))
    if unread:
        table = Table(origin, list(unread), list(unread.values()))
        columns = Values({name: wanted[name] for name in unread}, style).read(table)
        for record, values in zip(records, records_of(columns, len(records)), strict=True):
            record.update({name: value for name, value in values.items() if name in record})
    return records, Origin(_SOURCE, lines=[], notes=origin.notes)


def _is_spelt_otherwise(record: dict[str, Any], wanted: Wanted) -> bool:
    """Whether the record has a wanted column under another spelling of its name."""
    if record.keys() <= wanted.keys():
        return False
    return any(name not in record for name in matched(list(record), wanted, _SOURCE))


def _needs_reading(cells: list[Any], column: Column, style: Style) -> bool:
    kinds = set(map(type, cells)) - {type(None)}
    if not kinds or kinds & {list, dict}:
        return False
    return str in kinds or bool(style.missing) or _has_sentinel(cells) or _counts_days(cells, column, style)


def _counts_days(cells: list[Any], column: Column, style: Style) -> bool:
    """Whether these numbers may be dates of a spreadsheet, or like 20250304, and not seconds since 1970."""
    if column.is_clock and style.dates == "excel":
        return True
    if (column.is_clock or column.kind == "time") and dates.compact(str(cells[0])):
        return True
    return column.kind == "time" and min(filter(None, cells), default=0) < EARLIEST_COUNT


def _has_sentinel(cells: list[Any]) -> bool:
    """Whether one of these numbers is of the kind that loggers write for a gap, such as -9999."""
    return not SENTINELS.isdisjoint(cells) or max(map(abs, filter(None, cells)), default=0) >= HUGE
