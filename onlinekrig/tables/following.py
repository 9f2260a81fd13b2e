"""Reading on in a logger's file, which may grow, be rotated or be truncated at any time."""

import csv
import hashlib
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from onlinekrig.errors import InputError
from onlinekrig.tables import delimited, formats, objects, rows as table_rows
from onlinekrig.tables.delimited import Layout
from onlinekrig.tables.style import Bounds, Style, Wanted, matched
from onlinekrig.tables.text import decode_loosely, encoding_of

MAX_LINE = 1 << 18
_LINES, _MARK, _LINES_OF_A_ROW = 1000, 1024, 20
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
    record: dict[str, Any] | str  # its cells as they are written, or why there is none


class Chunk(NamedTuple):
    rows: list[Row]
    position: Position  # after them
    layout: Layout  # without names for JSON Lines
    skipped: tuple[int, ...] = ()  # the lines of titles, units, comments and totals


class _Reading(NamedTuple):
    path: Path
    growing: bool
    wanted: Wanted
    style: Style


def read_on(
    path: Path,
    position: Position,
    growing: bool,
    warn: Callable[[str], None],
    wanted: Wanted | None = None,
    style: Style | None = None,
) -> Iterator[Chunk]:
    """All that is new since `position`: the rest of a rotated file, any rotated after it, then `path`.

    If it is `growing`, a last line without its line end waits.
    """
    how = _Reading(path, growing, wanted or {}, style or Style())
    while True:
        # Looked at first: once the logger writes the new file, it has finished the old one.
        begun = _size(path) > 0
        with ExitStack() as stack:
            found = _find(how, position, stack)
            if found:
                source, file, status = found
                position = position._replace(inode=status.st_ino, modified=status.st_mtime_ns)
                last = ("wait" if growing else "send") if source == path else "refuse" if begun else "wait"
                for chunk in _chunks(how, file, position, last):
                    position = chunk.position
                    yield chunk
                if source == path or not begun:
                    return
        if not begun:
            return
        if not found and position.offset:
            with _opened(path, how) as file:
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
        yield Chunk([], position, Layout([]))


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


def _find(how: _Reading, position: Position, stack: ExitStack) -> tuple[Path, IO[bytes], os.stat_result] | None:
    """The file that was being read, open, under whatever name it has now."""
    path = how.path

    def candidates() -> Iterator[tuple[Path, bool]]:
        # All of a logger's files have the same header, so before the first row only the inode tells.
        yield path, bool(position.opening or not position.inode)
        yield from ((each, False) for each, status in _siblings(path) if status.st_ino == position.inode)
        if position.opening:
            yield from ((each, True) for each, _ in reversed(_siblings(path)))

    for source, any_inode in candidates():
        with suppress(FileNotFoundError), ExitStack() as trial:
            file, status = trial.enter_context(_opened(source, how)), source.stat()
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
def _opened(path: Path, how: _Reading) -> Iterator[IO[bytes]]:
    """The file, or a copy of it with a row on each line."""
    with path.open("rb", buffering=0) as file:
        if path != how.path or _is_lines(file.read(MAX_LINE), how):
            yield file
            return
        if how.growing:
            raise InputError(
                f"{path} cannot be followed: only plain lines can, not UTF-16, gzip, JSON lists or workbooks"
            )
        file.seek(0)
        with tempfile.TemporaryFile() as plain:
            plain.write(_as_lines(formats.unpacked(file, str(path), Bounds()), how))
            yield plain


def _is_lines(head: bytes, how: _Reading) -> bool:
    if head.startswith(formats.GZIP) or formats.is_binary(head) or _is_wide(head, how):
        return False
    text = decode_loosely(head)
    if "\n" not in text and "\r" in text.rstrip():
        return False
    if objects.is_json(text):  # a first line that is unfinished or damaged does not make it a document
        return objects.is_json_lines(text) or not re.match(r"\s*([\[/`]|\{\s*\n|\{[^\n]*:\s*\[)", text)
    return True


def _is_wide(head: bytes, how: _Reading) -> bool:
    return encoding_of(head, how.style.encoding).startswith(("utf-16", "utf-32"))


def _as_lines(raw: bytes, how: _Reading) -> bytes:
    if _is_lines(raw[:MAX_LINE], how):
        return raw
    if not formats.is_binary(raw):
        text = re.sub(r"\r(?!\n)", "\n", formats.text_of(raw, how.wanted, how.style))
        if _is_lines(copy := _BOM + text.encode(), how):
            return copy
    table = formats.parse(raw, str(how.path), how.wanted, how.style, Bounds())
    matched(table.names, how.wanted, str(how.path))
    lines = [""] * max(table.origin.lines, default=0)  # so that each row keeps its number
    for row, line in enumerate(table.origin.lines):
        record = {name: cells[row] for name, cells in zip(table.names, table.columns, strict=True) if name}
        lines[line - 1] = json.dumps(record, default=str)
    return "".join(f"{line}\n" for line in lines).encode()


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


def _header(how: _Reading, file: IO[bytes], last: str) -> tuple[Layout, set[bytes], str]:
    """The layout, the lines above the first row, and the encoding."""
    block = _read(file, 0, MAX_LINE)
    block = block[: block.rfind(b"\n") + 1] if last == "wait" or len(block) == MAX_LINE else block
    text, encoding = formats.text_of(block, how.wanted, how.style), encoding_of(block, how.style.encoding)
    if "\ufffd" not in text and text != decode_loosely(block, encoding).rstrip("\x1a\0"):
        encoding = "cp1252"
    layout = Layout([]) if text.lstrip()[:1] == "{" else delimited.layout_of(text, how.wanted, how.style)
    matched(layout.names, how.wanted, str(how.path))  # refuses a repeated name
    return layout, {line.removeprefix(_BOM).strip() for line in block.split(b"\n", layout.lines)[:-1]}, encoding


def _chunks(how: _Reading, file: IO[bytes], position: Position, last: str) -> Iterator[Chunk]:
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
        elif last == "send" and rest and len(block) < MAX_LINE and b"\n" not in rest:
            lines.append(rest)
        (layout, header, encoding), rows, skipped, taken = _header(how, file, last), [], [], 0
        offset, number, opening, unfinished = position.offset, position.line, position.opening, before[-1:] not in b"\n"
        while taken < len(lines):
            count = _span(lines[taken : taken + _LINES_OF_A_ROW], layout, encoding)
            if not count and taken and len(lines) - taken < _LINES_OF_A_ROW:
                break  # the quote may close in the next block
            raw, first = b"".join(lines[taken : taken + (count or 1)]), number + (not unfinished)
            taken, offset, number = taken + (count or 1), offset + len(raw), first + (count or 1) - 1
            line = raw.removeprefix(_BOM).strip()
            if line and (fault or (first > layout.lines and line not in header)):  # a restart may repeat the header
                why = "this is the rest of a line that was read before it was finished" if unfinished else fault
                text = raw.removeprefix(_BOM).decode(encoding, "replace").strip("\r\n\x1a")
                is_end = last == "send" and not block[offset - position.offset :].strip()
                if (record := why or _parsed(text, layout, how, is_end)) is not None:
                    rows.append(Row(first, line.decode(encoding, "backslashreplace"), record))
                    opening = opening or offset
                else:
                    skipped.append(first)
            elif first in layout.skipped:
                skipped.append(first)
            unfinished = False
        position = position._replace(
            offset=offset,
            line=number,
            mark=_hash((before + b"".join(lines[:taken]))[-_MARK:]),
            opening=opening,
            opening_mark=position.opening_mark or _hash(_read(file, 0, opening)),
        )
        yield Chunk(rows, position, layout, tuple(skipped))


def _span(lines: list[bytes], layout: Layout, encoding: str) -> int:
    """How many lines the first row takes, as a quoted cell may hold line breaks; 0 if its quote stays open."""
    if not layout.names or lines[0].count(b'"') % 2 == 0:
        return 1
    with suppress(csv.Error, StopIteration):
        _, cells = next(delimited.split((line.decode(encoding, "replace") for line in lines), layout.separator))
        if not table_rows.misfit(cells, layout.names):
            return 1 + sum(cell.count("\n") for cell in cells)
    return 0


def _parsed(text: str, layout: Layout, how: _Reading, is_end: bool) -> dict[str, Any] | str | None:
    """A record, or why there is none; None for a line that is no row."""
    try:
        found = next(delimited.split([text], layout.separator))[1] if layout.names else json.loads(text)
    except (csv.Error, ValueError, RecursionError) as error:
        return f"the line is not {'CSV' if layout.names else 'JSON'}: {error.args[0]}"
    if not layout.names:
        return found if isinstance(found, dict) else "the line is not a JSON object"
    names = layout.names
    if (
        not table_rows.filled(found)
        or table_rows.is_remark(found, len(names))
        or (is_end and table_rows.is_total(found, how.wanted))
    ):
        return None
    if table_rows.misfit(found, names):
        return f"the line has {len(found)} values for {len(names)} columns"
    if "\ufffd" in text and (how.growing or not how.wanted):  # one damaged byte must not end a long watch
        used = matched(names, how.wanted or names, str(how.path)).values()
        if any("\ufffd" in found[at] for at in used):
            return f"the line is not {how.style.encoding or 'UTF-8'} text; see --encoding"
    return dict(zip(names, [*found, *[""] * len(names)], strict=False))
