"""Request bodies: read within the limits, and parsed into records."""

import asyncio
import io
import zlib
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import orjson
from starlette.requests import ClientDisconnect, Request

from onlinekrig.errors import InputError
from onlinekrig.service.config import Limits
from onlinekrig.service.refusals import Refusal
from onlinekrig.tables import formats, objects, sensors
from onlinekrig.tables.reading import as_records
from onlinekrig.tables.style import CHOICES, NUMBER, Bounds, Column, Style, TooLarge, Wanted, matched
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.text import decode, encoding_of
from onlinekrig.tables.values import HUGE, SENTINELS, Values, records_of

_GZIP, _GZIP_MEMBERS = b"\x1f\x8b", 1000
_MARK = b"\xef\xbb\xbf"
_CONTAINERS = 2_000_000  # parsed, each takes twenty times its text
_SOURCE = "the body"
_OPTIONS = {
    "missing": "What marks a gap, such as -9999; several with commas.",
    "decimal": "Settles numbers like 1,234.",
    "dates": "Settles dates like 03/04/2025.",
    "encoding": "The body's code page, such as cp1252.",
    "separator": "The default is to detect it.",
    "sheet": "The workbook's sheet.",
}
STYLE_PARAMETERS = [
    {"name": name, "in": "query", "description": text}
    | {"schema": {"type": "string"} | ({"enum": list(CHOICES[name])} if name in CHOICES else {})}
    for name, text in _OPTIONS.items()
]


class Wide(NamedTuple):
    """What lets a table have a column for each sensor."""

    sensors: Collection[str]
    sensor: str
    responses: Sequence[str]


def style_of(request: Request) -> Style:
    query = request.query_params
    given: dict[str, Any] = {name: query[name] for name in _OPTIONS if name in query and name != "missing"}
    return Style(**given, missing=query.getlist("missing"), in_query=True)


async def read_body(request: Request, limits: Limits) -> bytes:
    """Decompressed. The limit holds before and after, and is never overshot in memory."""
    most = limits.body_bytes
    too_large = Refusal(413, f"the body is larger than {most:,} bytes; send it in parts", 1)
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
    if encoding == "identity" and not raw.startswith(_GZIP):
        return bytes(raw)
    body = await asyncio.to_thread(_unzipped, bytes(raw), most + 1)
    if len(body) > most:
        raise too_large
    return body


def _unzipped(raw: bytes, most: int) -> bytes:
    """Up to `most` bytes. Small pieces go in, since zlib copies all that follows the end of a member."""
    body, position = bytearray(), 0
    for _ in range(_GZIP_MEMBERS):
        member = zlib.decompressobj(zlib.MAX_WBITS | 16)
        while not member.eof:
            piece = raw[position : position + (1 << 16)]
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
    raise Refusal(413, f"the gzip body has more than {_GZIP_MEMBERS:,} members; send it in parts", 1)


def parse_json(body: bytes, name: str = "the body") -> Any:
    if len(body) > 2 * _CONTAINERS and body.count(b"{") + body.count(b"[") > _CONTAINERS:
        raise Refusal(413, f"{name} has more than {_CONTAINERS:,} objects and lists; send it in parts", 1)
    try:
        return orjson.loads(body.removeprefix(_MARK))
    except orjson.JSONDecodeError as error:
        raise Refusal(400, f"{name} is not valid JSON: {error}") from None


def parse_records(
    body: bytes, limits: Limits, wanted: Wanted, style: Style | None = None, wide: Wide | None = None
) -> tuple[list[Any], Origin]:
    """Any table, told by its content. Only one that is not JSON has lines in its origin."""
    style, bounds = style or Style(in_query=True), Bounds(limits.body_bytes, limits.rows, limits.body_bytes // 2)
    opening = body[:4096].decode(encoding_of(body, style.encoding), "replace").lstrip("\ufeff \t\r\n")
    if not opening and not body.removeprefix(_MARK).strip():
        raise Refusal(400, "the body is empty")
    try:
        if objects.is_json(opening):
            if style.encoding or not body.isascii() or b"\0" in body[:4]:
                body = (formats.text_of(body, {}, style) if style.encoding else decode(body, _SOURCE)).encode()
            if b"\n" not in body:
                body = body.replace(b"\r", b"\n")
            records = list(islice(parse_json(body) if opening[0] == "[" else _objects(body), limits.rows + 1))
            bounds.check(_SOURCE, rows=len(records))
            return _tidied(records, wanted, style)
        named = dict.fromkeys(wide.sensors if wide else (), NUMBER) | dict(wanted)
        table = formats.parse(body, _SOURCE, named, style, bounds)
        if not len(table.origin.lines):
            raise InputError("the body is not JSON, nor a table with a header and rows")
        if wide and wide.responses[0] not in table.select(wanted):
            bounds.check(_SOURCE, rows=len(table.origin.lines) * len(matched(table.names, wide.sensors, _SOURCE)))
            table = sensors.lengthened(table, *wide, wanted)
        return as_records(table, Values(wanted, style)), table.origin
    except TooLarge as error:
        raise Refusal(413, str(error), 1) from None


def _tidied(records: list[Any], wanted: Wanted, style: Style) -> tuple[list[Any], Origin]:
    """Plain numbers, which programs send, are left as they are. The first record decides the spelling of keys."""
    origin = Origin(_SOURCE, range(len(records)), "row")
    if not records or set(map(type, records)) != {dict}:
        return records, Origin(_SOURCE, [])
    if (
        not records[0].keys() <= wanted.keys()
        and not matched(list(records[0]), wanted, _SOURCE).keys() <= records[0].keys()
    ):
        records = objects.respelt(records, wanted, _SOURCE)
    written: dict[str, Sequence[Any]] = {}
    for name, column in wanted.items():
        cells = [record.get(name) for record in records]
        kinds = set(map(type, cells)) - {type(None)}
        if not kinds or kinds & {list, dict}:
            continue
        if str in kinds or style.missing or _has_sentinel(cells) or _counts_days(cells, column, style):
            written[name] = cells
    if written:
        read = Values({name: wanted[name] for name in written}, style).read(
            Table(origin, [*written], [*written.values()])
        )
        for record, values in zip(records, records_of(read, len(records)), strict=True):
            record.update({name: value for name, value in values.items() if name in record})
    return records, Origin(_SOURCE, [], notes=origin.notes)


def _counts_days(cells: list[Any], column: Column, style: Style) -> bool:
    """Whether these numbers may be dates of a spreadsheet, being far too few seconds since 1970."""
    if column.is_clock and style.dates == "excel":
        return True
    return column.kind == "time" and min(filter(None, cells), default=0) < 1e8


def _has_sentinel(cells: list[Any]) -> bool:
    return not SENTINELS.isdisjoint(cells) or max(map(abs, filter(None, cells)), default=0) >= HUGE


def _objects(body: bytes) -> Iterator[Any]:
    """One object on each line, or one over several lines."""
    lines = ((number, line) for number, line in enumerate(io.BytesIO(body.removeprefix(_MARK)), 1) if line.strip())
    try:
        yield parse_json(next(lines)[1])
    except Refusal:
        yield parse_json(body)
        return
    for number, line in lines:
        yield parse_json(line, f"line {number}")
