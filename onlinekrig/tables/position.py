"""How far a logger's file has been read, and whether an open file is still that one."""

import hashlib
from typing import IO, NamedTuple

MAX_LINE = 1 << 18  # bytes; also the most that is read at a time
MARK_BYTES = 1024  # before a position, by which its file is recognised


class Position(NamedTuple):
    """How far a file was read. The file is known by its content, as names and inodes get reused.

    `feed` stores these fields by name.
    """

    offset: int = 0  # bytes read
    line: int = 0  # the number of the last line read, or begun
    mark: str = ""  # a hash of up to MARK_BYTES before the offset
    opening: int = 0  # the length up to the end of the first row, once that was read
    opening_mark: str = ""  # a hash of that opening
    inode: int = 0
    modified: int = 0  # the file's time of change, in nanoseconds


class Surroundings(NamedTuple):
    """The bytes around a position."""

    before: bytes  # up to MARK_BYTES
    after: bytes  # up to MAX_LINE


def read_at(file: IO[bytes], start: int, count: int) -> bytes:
    """Up to `count` bytes from the offset `start`."""
    file.seek(start)
    return file.read(count)


def mark_of(content: bytes) -> str:
    """A hash of some bytes. That of none is empty, so a fresh Position fits any file."""
    return hashlib.blake2b(content, digest_size=16).hexdigest() if content else ""


def opens_alike(file: IO[bytes], position: Position) -> bool:
    """Whether a file has the header and the first row of the one that was read."""
    return mark_of(read_at(file, 0, position.opening)) == position.opening_mark


def surroundings(file: IO[bytes], position: Position) -> Surroundings | None:
    """The bytes around the position, or None if this is not the file that was read."""
    back = min(position.offset, MARK_BYTES)
    block = read_at(file, position.offset - back, back + MAX_LINE)  # one read, which a truncation cannot split
    around = Surroundings(before=block[:back], after=block[back:])
    if mark_of(around.before) == position.mark and opens_alike(file, position):
        return around
    return None
