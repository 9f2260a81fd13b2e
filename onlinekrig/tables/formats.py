"""From a file's bytes to its cells. The content tells the format, whatever the name says."""

import gzip
import io
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO

from onlinekrig.errors import InputError
from onlinekrig.tables import binary, delimited, objects
from onlinekrig.tables.style import Bounds, Style, Wanted
from onlinekrig.tables.table import Table
from onlinekrig.tables.text import decode_loosely

GZIP = b"\x1f\x8b"
STANDARD_INPUT = "standard input"
_UNREAD = {binary.OLD_EXCEL: "an old or encrypted Excel file", b"BZh9": "bzip2", b"\xfd7zXZ": "xz", b"%PDF": "PDF"}


def load(source: str | Path, bounds: Bounds) -> tuple[bytes, str]:
    """The bytes of a file, or of standard input for "-", and its name for messages."""
    name = STANDARD_INPUT if source == "-" else str(source)
    try:
        if source == "-":
            return unpacked(sys.stdin.buffer, name, bounds), name
        with Path(source).open("rb") as file:
            return unpacked(file, name, bounds), name
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


def unpacked(file: IO[bytes], name: str, bounds: Bounds) -> bytes:
    raw = _bounded(file, name, bounds)
    try:
        return (
            _bounded(gzip.GzipFile(fileobj=io.BytesIO(raw)), f"{name}, unpacked,", bounds) if raw[:2] == GZIP else raw
        )
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{name} is not valid gzip: {error}") from None


def _bounded(file: IO[bytes] | gzip.GzipFile, name: str, bounds: Bounds) -> bytes:
    found = io.BytesIO()
    while piece := file.read(1 << 20):
        found.write(piece)
        bounds.check(name, size=found.tell())
    return found.getvalue()


def is_binary(raw: bytes) -> bool:
    return raw.startswith((binary.XLSX, binary.PARQUET, *_UNREAD))


def text_of(raw: bytes, wanted: Wanted, style: Style) -> str:
    """Bytes that do not decode become U+FFFD, which matters only in a cell that is used."""
    text = decode_loosely(raw, style.encoding)
    if style.encoding is None and "\ufffd" in text:
        with suppress(UnicodeDecodeError):  # a wanted name may prove the commonest code page
            western = raw.decode("cp1252")
            if any(not name.isascii() and name.casefold() in western[: 1 << 16].casefold() for name in wanted):
                return western
    return text.rstrip("\x1a\0")


def parse(raw: bytes, source: str, wanted: Wanted, style: Style, bounds: Bounds) -> Table:
    """`wanted` helps to tell the header from titles."""
    for opening, kind in _UNREAD.items():
        if raw.startswith(opening):
            raise InputError(f"{source} is {kind}, which cannot be read; save it as xlsx or CSV, gzipped or not")
    if raw.startswith(binary.XLSX):
        return binary.read_xlsx(raw, source, wanted, style, bounds)
    if raw.startswith(binary.PARQUET):
        return binary.read_parquet(raw, source, wanted, bounds)
    text = text_of(raw, wanted, style)
    if not text or text.isspace():
        raise InputError(f"{source} is empty")
    if objects.is_json(text):
        return objects.read_json(text, source, wanted, bounds)
    return delimited.read_delimited(text, source, wanted, style, bounds)
