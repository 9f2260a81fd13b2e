"""Reading on in a logger's file, which may grow, be rotated or be truncated at any time."""

import csv
import gzip
import hashlib
import json
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from onlinekrig.errors import InputError

MAX_LINE = 1 << 18
_LINES, _MARK = 1000, 1024
_BOM = b"\xef\xbb\xbf"


class Position(NamedTuple):
    """How far a file was read. It is known by its content, as names and inodes get reused."""

    offset: int = 0
    line: int = 0
    mark: str = ""  # a hash of the bytes before the offset
    opening: int = 0  # the length up to the end of the first row, once that was read
    opening_mark: str = ""
    inode: int = 0
    modified: int = 0


class Row(NamedTuple):
    line: int
    text: str
    record: dict[str, Any] | str  # or why there is none


class Chunk(NamedTuple):
    rows: list[Row]
    position: Position  # after them
    columns: list[str]  # empty for JSON Lines
    station: str | None  # of a TOA5 file


def to_record(line: str, columns: Sequence[str]) -> dict[str, Any]:
    """One line of CSV, or of JSON Lines if there are no columns."""
    try:
        found = next(csv.reader([line], strict=True, skipinitialspace=True)) if columns else json.loads(line)
    except (csv.Error, ValueError, RecursionError) as error:
        raise InputError(f"the line is not {'CSV' if columns else 'JSON'}: {error}") from None
    if not columns:
        if not isinstance(found, dict):
            raise InputError("the line is not a JSON object")
        return found
    if len(found) != len(columns):
        raise InputError(f"the line has {len(found)} values for {len(columns)} columns")
    return {name: None if cell in ("", "NA", "NAN") else cell for name, cell in zip(columns, found, strict=True)}


def read_on(path: Path, position: Position, growing: bool, warn: Callable[[str], None]) -> Iterator[Chunk]:
    """All that is new since `position`: the rest of a rotated file, any rotated after it, then `path`.

    If it is `growing`, a last line without its line end waits.
    """
    while True:
        # Looked at first: once the logger writes the new file, it has finished the old one.
        begun = _size(path) > 0
        with ExitStack() as stack:
            found = _find(path, position, stack)
            if found:
                source, file, status = found
                position = position._replace(inode=status.st_ino, modified=status.st_mtime_ns)
                last = ("wait" if growing else "send") if source == path else "refuse" if begun else "wait"
                for chunk in _chunks(source, file, position, last):
                    position = chunk.position
                    yield chunk
                if source == path or not begun:
                    return
        if not begun:
            return
        if not found and position.offset:
            with _opened(path) as file:
                if (
                    not growing
                    and position.opening
                    and _hash(_read(file, 0, position.opening)) == position.opening_mark
                ):
                    raise InputError(
                        f"{path} was edited after it was sent, so its new rows cannot be told from the old"
                    )
            warn(
                f"{path} was truncated or replaced; rows added to the old file after line {position.line} are not sent"
            )
        position = Position(inode=_successor(path, position).stat().st_ino)
        yield Chunk([], position, [], None)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def _siblings(path: Path) -> list[tuple[Path, os.stat_result]]:
    """The oldest first."""
    found = []
    for each in path.parent.iterdir():
        with suppress(FileNotFoundError):
            if each != path and each.name.startswith(path.stem) and each.suffix != ".gz" and each.is_file():
                found.append((each, each.stat()))
    return sorted(found, key=lambda each: each[1].st_mtime_ns)


def _find(path: Path, position: Position, stack: ExitStack) -> tuple[Path, IO[bytes], os.stat_result] | None:
    """The file that was being read, open, under whatever name it has now."""

    def candidates() -> Iterator[tuple[Path, bool]]:
        # All of a logger's files have the same header, so before the first row only the inode tells.
        yield path, bool(position.opening or not position.inode)
        yield from ((each, False) for each, status in _siblings(path) if status.st_ino == position.inode)
        if position.opening:
            yield from ((each, True) for each, _ in reversed(_siblings(path)))

    for source, any_inode in candidates():
        with suppress(FileNotFoundError), ExitStack() as trial:
            file, status = trial.enter_context(_opened(source)), source.stat()
            if (any_inode or status.st_ino == position.inode) and _continuation(file, position) is not None:
                stack.push(trial.pop_all())
                return source, file, status
    return None


def _successor(path: Path, position: Position) -> Path:
    """The name must be plainly a rotation's, since `air_2.csv` beside `air.csv` may be another logger's."""
    for each, status in _siblings(path):
        rotated = re.fullmatch(rf"{re.escape(path.name)}[._-]\d[\d._-]*(\.backup)?", each.name)
        if rotated and 0 < position.modified < status.st_mtime_ns and status.st_ino != position.inode:
            return each
    return path


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb", buffering=0) as file:
        if path.suffix != ".gz":
            yield file
            return
        with tempfile.TemporaryFile() as plain:
            try:
                shutil.copyfileobj(gzip.GzipFile(fileobj=file), plain)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise InputError(f"{path} is not valid gzip: {error}") from None
            yield plain


def _read(file: IO[bytes], start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count)


def _hash(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=16).hexdigest() if content else ""


def _continuation(file: IO[bytes], position: Position) -> tuple[bytes, bytes] | None:
    """The bytes before and after the position, or None if this is not the file that was read."""
    back = min(position.offset, _MARK)
    block = _read(file, position.offset - back, back + MAX_LINE)  # one read, which a truncation cannot split
    same = _hash(block[:back]) == position.mark and _hash(_read(file, 0, position.opening)) == position.opening_mark
    return (block[:back], block[back:]) if same else None


def _header(path: Path, file: IO[bytes]) -> tuple[list[bytes], list[str], str | None]:
    """The header's lines, the columns and the station."""
    block = _read(file, 0, MAX_LINE).removeprefix(_BOM).lstrip()
    if block.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8")
    if not block or block.startswith(b"{"):
        return [], [], None
    toa5 = block.startswith((b'"TOA5"', b"TOA5,"))
    lines = [line.strip() for line in block.split(b"\n", 4)[: 4 if toa5 else 1]]
    if toa5 and block.count(b"\n") < 2:
        return lines, [], None
    try:
        cells = [next(csv.reader([line.decode(errors="replace")], skipinitialspace=True)) for line in lines[:2]]
    except csv.Error as error:
        raise InputError(f"{path}: its header is not CSV: {error}") from None
    return lines, cells[-1], cells[0][1] if toa5 and len(cells[0]) > 1 else None


def _chunks(path: Path, file: IO[bytes], position: Position, last: str) -> Iterator[Chunk]:
    """`last` says what to do with a last line that has no line end: wait, send or refuse."""
    while (around := _continuation(file, position)) is not None:
        before, block = around
        *lines, rest = block.split(b"\n", _LINES)
        lines, fault = [line + b"\n" for line in lines], None
        if not lines:
            if len(rest) == MAX_LINE:
                fault = f"the line is longer than {MAX_LINE:,} bytes"
            elif not rest or last == "wait":
                return
            elif last == "refuse":
                fault = "the line was cut off when the file was rotated"
            lines = [rest]
        (header, columns, station), rows = _header(path, file), []
        offset, number, opening, unfinished = position.offset, position.line, position.opening, before[-1:] not in b"\n"
        for raw in lines:
            offset, number, line = offset + len(raw), number + (not unfinished), raw.removeprefix(_BOM).strip()
            if line and (fault or line not in header):  # a logger may repeat its header when it restarts
                why = "this is the rest of a line that was read before it was finished" if unfinished else fault
                rows.append(Row(number, line.decode(errors="backslashreplace"), why or _parsed(line, columns)))
                opening = opening or offset
            unfinished = False
        position = position._replace(
            offset=offset,
            line=number,
            mark=_hash((before + b"".join(lines))[-_MARK:]),
            opening=opening,
            opening_mark=position.opening_mark or _hash(_read(file, 0, opening)),
        )
        yield Chunk(rows, position, columns, station)


def _parsed(line: bytes, columns: Sequence[str]) -> dict[str, Any] | str:
    try:
        return to_record(line.decode(), columns)
    except UnicodeDecodeError:
        return "the line is not UTF-8 text"
    except InputError as error:
        return str(error)
