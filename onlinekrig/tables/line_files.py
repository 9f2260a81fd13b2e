"""Opening a table of any format as lines of bytes, so that a position in it is an offset."""

import codecs
import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from onlinekrig.errors import InputError
from onlinekrig.tables import formats, objects
from onlinekrig.tables.position import MAX_LINE
from onlinekrig.tables.style import Bounds, Style, Wanted, matched
from onlinekrig.tables.text import decode_loosely, encoding_of

# A list or a comment; a brace alone on its line; or an object that holds a list.
_JSON_DOCUMENT = re.compile(r"\s*([\[/`]|\{\s*\n|\{[^\n]*:\s*\[)")
_LONE_CARRIAGE_RETURN = re.compile(r"\r(?!\n)")


class Followed(NamedTuple):
    """A logger's file, and how it is to be read."""

    path: Path  # under which the logger writes; rotated files have other names
    growing: bool  # whether more may be written to it
    wanted: Wanted
    style: Style


@contextmanager
def opened_as_lines(path: Path, followed: Followed) -> Iterator[IO[bytes]]:
    """The followed file or a rotation of it. If the former is not plain lines, a temporary copy that is."""
    with path.open("rb", buffering=0) as file:  # a buffer could hide a truncation
        is_rotation = path != followed.path
        if is_rotation or _is_lines(file.read(MAX_LINE), followed):
            yield file
            return
        if followed.growing:
            raise InputError(
                f"{path} cannot be followed: only plain lines can, not UTF-16, gzip, JSON lists or workbooks"
            )
        file.seek(0)
        with tempfile.TemporaryFile() as copy:
            copy.write(_as_lines(formats.unpacked(file, str(path), Bounds()), followed))
            yield copy


def _is_lines(head: bytes, followed: Followed) -> bool:
    """Whether a file that begins so can be split into its rows at the byte of a line feed."""
    if head.startswith(formats.GZIP) or formats.is_binary(head):
        return False
    if encoding_of(head, followed.style.encoding).startswith(("utf-16", "utf-32")):
        return False
    text = decode_loosely(head)
    if "\n" not in text and "\r" in text.rstrip():  # the line ends of old Macs
        return False
    if objects.is_json(text):  # a first line that is unfinished or damaged does not make it a document
        return objects.is_json_lines(text, followed.wanted) or not _JSON_DOCUMENT.match(text)
    return True


def _as_lines(raw: bytes, followed: Followed) -> bytes:
    """An unpacked table as plain lines: as it is, or as UTF-8 with line feeds, or else as JSON Lines."""
    if _is_lines(raw[:MAX_LINE], followed):
        return raw
    if not formats.is_binary(raw):
        text = _LONE_CARRIAGE_RETURN.sub("\n", formats.text_of(raw, followed.wanted, followed.style))
        recoded = codecs.BOM_UTF8 + text.encode()  # the mark overrides an encoding that the user gave
        if _is_lines(recoded, followed):
            return recoded
    return _as_json_lines(raw, followed)


def _as_json_lines(raw: bytes, followed: Followed) -> bytes:
    source = str(followed.path)
    table = formats.parse(raw, source, followed.wanted, followed.style, Bounds())
    matched(table.names, followed.wanted, source)  # refuses a repeated name, which a record would hide
    lines = [""] * max(table.origin.lines, default=0)  # so that each row keeps its number
    for row, line in enumerate(table.origin.lines):
        record = {name: cells[row] for name, cells in zip(table.names, table.columns, strict=True) if name}
        lines[line - 1] = json.dumps(record, default=str)
    return "".join(f"{line}\n" for line in lines).encode()
