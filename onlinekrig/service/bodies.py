"""Request bodies: read within the limits, and parsed into records."""

import asyncio
import csv
import io
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import orjson
from starlette.requests import ClientDisconnect, Request

from onlinekrig.errors import InputError
from onlinekrig.io.text import decode
from onlinekrig.service.config import Limits
from onlinekrig.service.refusals import Refusal

_GZIP, _GZIP_MEMBERS = b"\x1f\x8b", 1000
_MARK = b"\xef\xbb\xbf"
_CONTAINERS = 2_000_000  # parsed, each takes twenty times its text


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


def parse_records(body: bytes, limits: Limits) -> list[Any]:
    """A JSON list or object, JSON Lines or CSV, told apart by their content."""
    opening = body.removeprefix(_MARK).lstrip()[:1]
    if not opening:
        raise Refusal(400, "the body is empty")
    found = parse_json(body) if opening == b"[" else _objects(body) if opening == b"{" else _csv_rows(body)
    records = list(islice(found, limits.rows + 1))
    if len(records) > limits.rows:
        raise Refusal(413, f"the body has more rows than the limit of {limits.rows:,}; send them in parts", 1)
    return records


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


def _csv_rows(body: bytes) -> Iterator[dict[str, str | None]]:
    reader = csv.reader(io.StringIO(decode(body, "the body"), newline=""), skipinitialspace=True, strict=True)
    try:
        rows, found = filter(None, reader), False
        names = [name.strip() for name in next(rows, [])]
        for name, count in Counter(filter(None, names)).most_common(1):
            if count > 1:
                raise InputError(f"the CSV header names {name[:80]!r} more than once")
        for row in rows:
            if len(row) != len(names):  # a line that was cut short must not pass as a missing reading
                raise InputError(f"line {reader.line_num} has {len(row)} fields, but the CSV header has {len(names)}")
            found = True
            yield {name: None if value in ("", "NA") else value for name, value in zip(names, row, strict=True)}
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}") from None
    if not found:
        raise InputError("the body is not JSON, nor CSV with a header and rows")
