"""The rows of one open file from a position on, a chunk of lines at a time."""

import codecs
import csv
import json
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import IO, Any, NamedTuple, TypeAlias

from onlinekrig.tables import delimited, formats, preamble, rows, short_rows
from onlinekrig.tables.layout import Layout, tidied
from onlinekrig.tables.line_files import Followed
from onlinekrig.tables.position import MARK_BYTES, MAX_LINE, Position, Surroundings, mark_of, read_at, surroundings
from onlinekrig.tables.style import matched
from onlinekrig.tables.text import UNDECODED, decode_loosely, encoding_of

_CHUNK_LINES = 1000  # a chunk becomes one request
_MOST_LINES_OF_A_ROW = 20  # a quote that stays open for longer is taken for a slip

RecordOrReason: TypeAlias = dict[str, Any] | str
"""A row's cells by name, as they are written, or why they cannot be told."""


class OpenLine(Enum):
    """What to do with a last line that has no line end."""

    WAIT = auto()  # the logger may still finish it
    SEND = auto()  # the file is complete
    REFUSE = auto()  # the logger has moved on to a new file, so the line was cut off


class Row(NamedTuple):
    """One row of a file. `feed` stores these fields in this order."""

    line: int
    text: str
    record: RecordOrReason


class Chunk(NamedTuple):
    """Some consecutive rows."""

    rows: list[Row]
    position: Position  # after them
    layout: Layout  # without names for JSON Lines
    skipped: tuple[int, ...] = ()  # the lines of titles, units, comments and totals


class _Head(NamedTuple):
    """What the beginning of a file says about its rows."""

    layout: Layout  # without names for JSON Lines
    lines: set[bytes]  # those above the first row, which a logger may repeat when it restarts
    encoding: str


class _Span(NamedTuple):
    """The bytes of one row, or of one line that is no row."""

    content: bytes
    first_line: int
    last_line: int
    end: int  # the offset in the file after it
    is_remainder: bool  # whether its beginning was read before


def read_chunks(file: IO[bytes], position: Position, followed: Followed, open_line: OpenLine) -> Iterator[Chunk]:
    """All that follows `position`. It stops early if the file is truncated or rewritten meanwhile."""
    while (around := surroundings(file, position)) is not None:
        lines, fault = _next_lines(around.after, open_line)
        if not lines:
            return
        head = _read_head(file, followed, open_line)
        spans = list(_spans(lines, head, position, around))
        end_of_text = position.offset + len(around.after.rstrip())  # only blanks follow it in the block
        found = []
        skipped = []
        opening = position.opening
        for span in spans:
            if not _may_be_row(span, head, fault):
                if span.first_line in head.layout.skipped:
                    skipped.append(span.first_line)
                continue
            is_last = open_line is OpenLine.SEND and span.end >= end_of_text
            row = _row_of(span, head, followed, fault, is_last)
            if row is None:
                skipped.append(span.first_line)
            else:
                found.append(row)
                opening = opening or span.end
        position = _advanced(position, file, around, spans[-1], opening)
        yield Chunk(rows=found, position=position, layout=head.layout, skipped=tuple(skipped))


def _next_lines(block: bytes, open_line: OpenLine) -> tuple[list[bytes], str | None]:
    """The lines of the next chunk with their line ends, and why they are unusable, if they are.

    There is a reason only for a lone line without an end. No lines mean that nothing can be read yet.
    """
    *whole, rest = block.split(b"\n", _CHUNK_LINES)
    lines = [line + b"\n" for line in whole]
    if lines:
        ends_the_file = len(block) < MAX_LINE and b"\n" not in rest
        if rest and ends_the_file and open_line is OpenLine.SEND:
            lines.append(rest)
        return lines, None
    if len(rest) == MAX_LINE:
        return [rest], f"the line is longer than {MAX_LINE:,} bytes"
    if not rest or open_line is OpenLine.WAIT:
        return [], None
    if open_line is OpenLine.REFUSE:
        return [rest], "the line was cut off when the file was rotated"
    return [rest], None


def _read_head(file: IO[bytes], followed: Followed, open_line: OpenLine) -> _Head:
    """Read the header anew for each chunk, since the logger may not have finished it before."""
    block = read_at(file, 0, MAX_LINE)
    if open_line is OpenLine.WAIT or len(block) == MAX_LINE:
        block = block[: block.rfind(b"\n") + 1]  # only whole lines
    text = formats.text_of(block, followed.wanted, followed.style)
    encoding = encoding_of(block, followed.style.encoding)
    if UNDECODED not in text and text != decode_loosely(block, encoding).rstrip(formats.END_PADDING):
        encoding = formats.WESTERN  # `text_of` has detected it
    source = str(followed.path)
    is_json_lines = text.lstrip().startswith("{")
    layout = Layout([]) if is_json_lines else delimited.layout_of(text, followed.wanted, followed.style, source)
    matched(layout.names, followed.wanted, source)  # refuses a repeated name
    above_rows = block.split(b"\n", layout.lines)[:-1]
    return _Head(layout=layout, lines={_bare(line) for line in above_rows}, encoding=encoding)


def _bare(line: bytes) -> bytes:
    return line.removeprefix(codecs.BOM_UTF8).strip()


def _spans(lines: list[bytes], head: _Head, position: Position, around: Surroundings) -> Iterator[_Span]:
    """Group the lines that follow `position` into rows. There is at least one, but the last lines may be left."""
    is_remainder = bool(around.before) and not around.before.endswith(b"\n")
    first_line = position.line if is_remainder else position.line + 1
    end = position.offset
    taken = 0
    while taken < len(lines):
        ahead = lines[taken : taken + _MOST_LINES_OF_A_ROW]
        count = _lines_of_first_row(ahead, head)
        if count is None:
            if taken > 0 and len(ahead) < _MOST_LINES_OF_A_ROW:
                return  # the quote may close in the next chunk
            count = 1
        content = b"".join(ahead[:count])
        end += len(content)
        last_line = first_line + count - 1
        yield _Span(content=content, first_line=first_line, last_line=last_line, end=end, is_remainder=is_remainder)
        taken += count
        first_line += count
        is_remainder = False


def _lines_of_first_row(lines: list[bytes], head: _Head) -> int | None:
    """How many lines the first row takes, as a quoted cell may hold line breaks; None if its quote stays open."""
    layout = head.layout
    if not layout.names or lines[0].count(b'"') % 2 == 0:
        return 1
    with suppress(csv.Error, StopIteration):
        texts = (line.decode(head.encoding, "replace") for line in lines)
        _, cells = next(delimited.split(texts, layout.separator))
        if not rows.misfit(cells, layout.names):
            return 1 + delimited.line_breaks_in(cells)
    return None


def _may_be_row(span: _Span, head: _Head, fault: str | None) -> bool:
    """Whether a span is neither blank nor part of the header. One with a fault is reported wherever it lies."""
    line = _bare(span.content)
    if not line:
        return False
    return fault is not None or (span.first_line > head.layout.lines and line not in head.lines)


def _row_of(span: _Span, head: _Head, followed: Followed, fault: str | None, is_last: bool) -> Row | None:
    """The row that a span holds, or None for a comment, blank cells, or totals on the file's last line."""
    content = span.content.removeprefix(codecs.BOM_UTF8)
    text = content.decode(head.encoding, "replace").strip("\r\n\x1a")
    record: RecordOrReason | None
    if span.is_remainder:
        record = "this is the rest of a line that was read before it was finished"
    elif fault is not None:
        record = fault
    elif head.layout.names:
        record = _delimited_record(text, head.layout, followed, is_last, has_end=content.endswith(b"\n"))
    else:
        record = _json_record(text)
    if record is None:
        return None
    # The text is kept if the row is refused, so it must show the bytes that did not decode.
    return Row(span.first_line, content.strip().decode(head.encoding, "backslashreplace"), record)


def _json_record(text: str) -> RecordOrReason:
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        return f"the line is not JSON: {error.args[0]}"
    return record if isinstance(record, dict) else "the line is not a JSON object"


def _delimited_record(
    text: str, layout: Layout, followed: Followed, is_last: bool, has_end: bool
) -> RecordOrReason | None:
    try:
        _, cells = next(delimited.split(tidied([text], layout), layout.separator))
    except (csv.Error, ValueError) as error:
        return f"the line is not CSV: {error.args[0]}"
    names = layout.names
    if not rows.filled(cells) or rows.is_remark(cells, len(names)):
        return None
    if is_last and rows.is_total(cells, followed.wanted):
        return None
    # A row that was sent cannot be taken back, so a short one is sent only if its file shows that it is whole.
    is_whole = len(cells) < len(names) and (
        short_rows.lacks_only_remarks(cells, layout.fewest_fields, layout.separator)
        or (layout.omits_fields and has_end)
    )
    if not is_whole and rows.misfit(cells, names):
        return f"the line has {len(cells)} values for {len(names)} columns"
    cells = rows.padded(cells, len(names))
    if layout.codes:
        cells = [
            "" if preamble.is_code(cell, name, layout.codes) else cell for name, cell in zip(names, cells, strict=True)
        ]
    # Left to `Values`, one damaged byte would refuse the whole table, and so end a long watch.
    if UNDECODED in text and (followed.growing or not followed.wanted):
        used = matched(names, followed.wanted or names, str(followed.path)).values()
        if any(UNDECODED in cells[index] for index in used):
            return f"the line is not {followed.style.encoding or 'UTF-8'} text; see --encoding"
    return dict(zip(names, cells, strict=True))


def _advanced(position: Position, file: IO[bytes], around: Surroundings, last: _Span, opening: int) -> Position:
    """The position after the span `last`. `opening` is where the file's first row ends, or zero."""
    read = around.before + around.after[: last.end - position.offset]
    return position._replace(
        offset=last.end,
        line=last.last_line,
        mark=mark_of(read[-MARK_BYTES:]),
        opening=opening,
        opening_mark=position.opening_mark or mark_of(read_at(file, 0, opening)),
    )
