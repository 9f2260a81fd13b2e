"""Request bodies: read within the limits, and parsed into records."""

import csv
import io
import zlib
from typing import Any

import orjson
from starlette.requests import ClientDisconnect, Request

from onlinekrig.errors import InputError
from onlinekrig.io.text import decode
from onlinekrig.service.config import Limits
from onlinekrig.service.refusals import Refusal

_GZIP = b"\x1f\x8b"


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
    body, rest = bytearray(), bytes(raw)
    for _ in range(1000):  # a gzip file may have several members
        member = zlib.decompressobj(zlib.MAX_WBITS | 16)
        try:
            body += member.decompress(rest, most + 1 - len(body))
        except zlib.error as error:
            raise Refusal(400, f"the body is not valid gzip: {error}") from None
        if len(body) > most:
            raise too_large
        if not member.eof:
            raise Refusal(400, "the gzip body is cut short")
        if not (rest := member.unused_data):
            return bytes(body)
    raise too_large


def parse_json(body: bytes) -> Any:
    try:
        return orjson.loads(body.removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError as error:
        raise Refusal(400, f"the body is not valid JSON: {error}") from None


def parse_records(body: bytes, limits: Limits) -> list[Any]:
    """A JSON list or object, JSON Lines or CSV, told apart by their content."""
    opening = body.removeprefix(b"\xef\xbb\xbf").lstrip()[:1]
    if not opening:
        raise Refusal(400, "the body is empty")
    if opening == b"[":
        records = parse_json(body)
    elif opening == b"{":
        try:
            records = [orjson.loads(body)]
        except orjson.JSONDecodeError:
            records = [parse_json(line) for line in body.splitlines() if line.strip()]
    else:
        try:
            rows = list(csv.DictReader(io.StringIO(decode(body, "the body"), newline="")))
        except csv.Error as error:
            raise InputError(f"the body is not valid CSV: {error}") from None
        if not rows or any(None in row for row in rows):
            raise InputError("the body is not JSON, nor CSV with a header and rows that fit it")
        records = [{name: None if value in ("", "NA") else value for name, value in row.items()} for row in rows]
    if len(records) > limits.rows:
        raise Refusal(413, f"{len(records):,} rows are more than the limit of {limits.rows:,}; send them in parts", 1)
    return list(records)
