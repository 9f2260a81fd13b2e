"""From a file's bytes to its cells. The content tells the format, whatever the name says."""

import gzip
import io
import sys
import zlib
from dataclasses import replace
from pathlib import Path
from typing import IO

from onlinekrig.aliases import PathLike
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.tables import archives, binary, delimited, objects
from onlinekrig.tables.style import Bounds, Style, TooLarge, Wanted, folded
from onlinekrig.tables.table import Table
from onlinekrig.tables.text import UNDECODED, decode_loosely, excerpt

GZIP = b"\x1f\x8b"
STANDARD_INPUT = "standard input"
WESTERN = "cp1252"  # the commonest code page, and the only one that is detected
END_PADDING = "\x1a\0"  # DOS's mark for the end of a file, and the zeros that fill a logger's block

_REFUSED_FORMATS = {
    binary.OLD_EXCEL: "an old or encrypted Excel file",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"%PDF": "PDF",
}
_READ_BYTES = 1 << 20  # at a time, so that a file past the limit is refused before it fills the memory
_SEARCHED_CHARACTERS = 1 << 16  # for a wanted name, which would be in the header


def load(source: PathLike, bounds: Bounds) -> tuple[bytes, str]:
    """The unpacked bytes of a file, or of standard input for "-", and its name for messages."""
    name = STANDARD_INPUT if source == "-" else str(source)
    try:
        if source == "-":
            return unpacked(sys.stdin.buffer, name, bounds), name
        with Path(source).open("rb") as file:
            return unpacked(file, name, bounds), name
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


def unpacked(file: IO[bytes], name: str, bounds: Bounds) -> bytes:
    """All of a file, decompressed if it is gzipped."""
    raw = _read_within(bounds, file, name)
    if not raw.startswith(GZIP):
        return raw
    try:
        return _read_within(bounds, gzip.GzipFile(fileobj=io.BytesIO(raw)), f"{name}, unpacked,")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{name} is not valid gzip: {error}") from None


def _read_within(bounds: Bounds, file: IO[bytes] | gzip.GzipFile, name: str) -> bytes:
    content = io.BytesIO()
    while piece := file.read(_READ_BYTES):
        content.write(piece)
        bounds.check(name, size=content.tell())
    return content.getvalue()


def is_binary(raw: bytes) -> bool:
    """Whether the bytes begin as a known format that is not text, be it one that is read or refused."""
    return raw.startswith((binary.XLSX, binary.PARQUET, *_REFUSED_FORMATS))


def text_of(raw: bytes, wanted: Wanted, style: Style) -> str:
    """A table's text. Bytes that do not decode become UNDECODED, which matters only in a cell that is used."""
    text = decode_loosely(raw, style.encoding)
    if style.encoding is None and UNDECODED in text:
        western = _proven_western(raw, wanted)
        if western is not None:
            return western
    return text.rstrip(END_PADDING)


def _proven_western(raw: bytes, wanted: Wanted) -> str | None:
    """The text as Windows-1252, if a wanted name such as "Höhe" is spelt in that. Otherwise None."""
    try:
        text = raw.decode(WESTERN)
    except UnicodeDecodeError:
        return None
    beginning = text[:_SEARCHED_CHARACTERS].casefold()
    if any(not name.isascii() and name.casefold() in beginning for name in wanted):
        return text
    return None


def parse(raw: bytes, source: str, wanted: Wanted, style: Style, bounds: Bounds) -> Table:
    """The cells of a table in any format. `wanted` helps to tell the header from titles."""
    for opening, kind in _REFUSED_FORMATS.items():
        if raw.startswith(opening):
            raise InputError(f"{source} is {kind}, which cannot be read; save it as xlsx or CSV, gzipped or not")
    if archives.is_archive(raw, source):
        return _parse_archive(raw, source, wanted, style, bounds)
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


def _parse_archive(raw: bytes, source: str, wanted: Wanted, style: Style, bounds: Bounds) -> Table:
    """The table in a zip archive: the file that is named as the sheet, or the one with most of the wanted names."""
    files = archives.members(raw, source, bounds, style.sheet)
    if style.sheet is not None:
        if len(files) == 1 and f"/{next(iter(files))}".endswith(f"/{style.sheet}"):
            style = replace(style, sheet=None)
        elif not any(content.startswith(binary.XLSX) for content in files.values()):
            raise InputError(f"{source}: {unknown_name('file', style.sheet, files)}")
    files = {name: content for name, content in files.items() if not _is_packed(content, source)}
    if not files:
        raise InputError(f"{source} holds no table; an archive within it has to be unpacked first")
    best = list(files)
    if len(files) > 1:
        share = Bounds(*(most // len(files) for most in bounds))  # so that all together keep to the limits
        scores = {name: _wanted_in(content, source, wanted, style, share) for name, content in files.items()}
        best = [name for name in files if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{source} holds {len(best)} files that may be the table ({excerpt(', '.join(best))}); "
            f"pick one, as in {style.option('sheet', excerpt(best[0]))}"
        )
    return parse(files[best[0]], f"{source}/{excerpt(best[0])}", wanted, style, bounds)


def _is_packed(content: bytes, source: str) -> bool:
    """Whether a member is itself an archive. Those are never opened, as each level could multiply the size."""
    try:
        return content.startswith(GZIP) or archives.is_archive(content, source)
    except InputError:
        return True


def _wanted_in(content: bytes, source: str, wanted: Wanted, style: Style, bounds: Bounds) -> int:
    """How many of the wanted names a member's header has, or -1 if it is no table."""
    try:
        text = "" if is_binary(content) else text_of(content[:_SEARCHED_CHARACTERS], wanted, style)
        if text and not objects.is_json(text):
            names = delimited.layout_of(text, wanted, style).names
        else:
            names = parse(content, source, wanted, style, bounds).names
    except TooLarge:
        return len(wanted)  # it may well be the table
    except InputError:
        return -1
    return len(set(map(folded, wanted)).intersection(map(folded, names)))
