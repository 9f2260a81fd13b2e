"""Reading on in a logger's file, which may grow, be rotated or be truncated at any time."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, NamedTuple

from onlinekrig.errors import InputError
from onlinekrig.tables.chunks import Chunk, OpenLine, Row, read_chunks
from onlinekrig.tables.layout import Layout
from onlinekrig.tables.line_files import Followed, opened_as_lines
from onlinekrig.tables.position import MAX_LINE, Position, opens_alike, surroundings
from onlinekrig.tables.style import Style, Wanted

__all__ = ["MAX_LINE", "Chunk", "Position", "Row", "read_on"]

_ROTATION_SUFFIX = r"[._-]\d[\d._-]*(\.backup)?"  # a number or a date, as in air.csv.1 or air.csv-20250304


class _Sibling(NamedTuple):
    """A file beside the followed one that may be a rotation of it."""

    path: Path
    status: os.stat_result


class _Found(NamedTuple):
    """The file that was being read, open, under the name that it has now."""

    path: Path
    status: os.stat_result
    file: IO[bytes]


def read_on(
    path: Path,
    position: Position,
    growing: bool,
    warn: Callable[[str], None],
    wanted: Wanted | None = None,
    style: Style | None = None,
) -> Iterator[Chunk]:
    """All that is new since `position`: the rest of a rotated file, any rotated after it, then `path`.

    If it is `growing`, a last line without its line end waits. `warn` is told when rows may be lost.
    The step from one file to the next is a chunk without rows, so that its position can be saved.
    """
    followed = Followed(path=path, growing=growing, wanted=wanted or {}, style=style or Style())
    while True:
        # Looked at first: once the logger writes the new file, it has finished the old one.
        has_begun = _size(path) > 0
        with ExitStack() as stack:
            found = _find(followed, position, stack)
            if found is not None:
                position = position._replace(inode=found.status.st_ino, modified=found.status.st_mtime_ns)
                open_line = _open_line_rule(found, followed, has_begun)
                for chunk in read_chunks(found.file, position, followed, open_line):
                    position = chunk.position
                    yield chunk
                if found.path == path:
                    return
        if not has_begun:
            return
        if found is None and position.offset > 0:
            _check_not_edited(followed, position)
            warn(
                f"{path} was truncated or replaced; rows added to the old file after line {position.line} are not sent"
            )
        position = Position(inode=_successor(path, position).stat().st_ino)
        yield Chunk(rows=[], position=position, layout=Layout([]))


def _size(path: Path) -> int:
    """The size of a file in bytes, or zero if it is not there."""
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def _open_line_rule(found: _Found, followed: Followed, has_begun: bool) -> OpenLine:
    """What to do with an unfinished last line. `has_begun` is whether the followed path has any content."""
    if found.path == followed.path:
        return OpenLine.WAIT if followed.growing else OpenLine.SEND
    return OpenLine.REFUSE if has_begun else OpenLine.WAIT


def _check_not_edited(followed: Followed, position: Position) -> None:
    """Refuse a finished table that begins as the one that was sent, but differs further on."""
    with opened_as_lines(followed.path, followed) as file:
        if not followed.growing and position.opening > 0 and opens_alike(file, position):
            raise InputError(
                f"{followed.path} was edited after it was sent, so its new rows cannot be told from the old"
            )


def _find(followed: Followed, position: Position, stack: ExitStack) -> _Found | None:
    """The file that was being read, if it still exists. `stack` closes it."""
    for path, needs_same_inode in _candidates(followed.path, position):
        with suppress(FileNotFoundError), ExitStack() as trial:
            file = trial.enter_context(opened_as_lines(path, followed))
            status = path.stat()
            if needs_same_inode and status.st_ino != position.inode:
                continue
            if surroundings(file, position) is not None:
                stack.push(trial.pop_all())
                return _Found(path=path, status=status, file=file)
    return None


def _candidates(path: Path, position: Position) -> Iterator[tuple[Path, bool]]:
    """Where the file may be now, the likeliest first, and whether it must have kept its inode to count."""
    # All of a logger's files have the same header, so before the first row only the inode tells.
    is_known_by_content = position.opening > 0
    yield path, not is_known_by_content and position.inode != 0
    for sibling in _siblings(path):  # renamed
        if sibling.status.st_ino == position.inode:
            yield sibling.path, True
    if is_known_by_content:
        for sibling in reversed(_siblings(path)):  # copied
            yield sibling.path, False


def _siblings(path: Path) -> list[_Sibling]:
    """The uncompressed files beside `path` whose names begin like its own, the oldest first."""
    siblings = []
    for other in path.parent.iterdir():
        with suppress(FileNotFoundError):
            if other != path and other.name.startswith(path.stem) and other.suffix != ".gz" and other.is_file():
                siblings.append(_Sibling(other, other.stat()))
    return sorted(siblings, key=lambda sibling: sibling.status.st_mtime_ns)


def _successor(path: Path, position: Position) -> Path:
    """The file to read next: the oldest that was rotated after the one just read, or else `path`.

    The name must be plainly a rotation's, since `air_2.csv` beside `air.csv` may be another logger's.
    """
    for sibling in _siblings(path):
        is_rotation = re.fullmatch(re.escape(path.name) + _ROTATION_SUFFIX, sibling.path.name)
        is_later = 0 < position.modified < sibling.status.st_mtime_ns
        if is_rotation and is_later and sibling.status.st_ino != position.inode:
            return sibling.path
    return path
