"""The log: what models and studies were told, in one SQLite file. docs/formats.md describes it."""

import json
import math
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from onlinekrig.aliases import PathLike
from onlinekrig.errors import InputError
from onlinekrig.version import __version__

FORMAT = 1
FILE_NAME = "log.sqlite"
MAX_NOTES = {"refit": 1000, "rejected": 100_000}  # of each kind, for one stream
RECEIPT_SECONDS = 7 * 86400  # for how long a repeated request is recognised

_PIECE_BYTES = 1 << 22  # a snapshot is written in pieces, so that commits get their turn between them
_PAGE_ENTRIES = 64  # read at a time, as one entry can hold a large batch
_LARGEST_NUMBER = 2**63 - 1  # that SQLite can give an entry
_BUSY_SECONDS = 30  # to wait for another connection, such as a backup's
_SETTINGS = (
    "journal_mode = WAL",  # so that a backup can read while commits go on
    "synchronous = FULL",  # a commit survives a power cut
    "fullfsync = ON",  # on macOS too
    "foreign_keys = ON",  # deleting a stream deletes all that belongs to it
    f"journal_size_limit = {1 << 26}",  # bytes; the journal shrinks again after a large commit
)
_SCHEMA = """
CREATE TABLE streams (id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, name TEXT NOT NULL COLLATE NOCASE,
    spec TEXT NOT NULL, snapshot INTEGER NOT NULL DEFAULT 0, UNIQUE (kind, name));
CREATE TABLE entries (seq INTEGER PRIMARY KEY AUTOINCREMENT,
    stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, at REAL NOT NULL, kind TEXT NOT NULL,
    body BLOB NOT NULL);
CREATE INDEX entries_by_stream ON entries (stream, seq);
CREATE TABLE snapshots (stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, seq INTEGER NOT NULL,
    piece INTEGER NOT NULL, body BLOB NOT NULL, PRIMARY KEY (stream, seq, piece));
CREATE TABLE receipts (stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, key TEXT NOT NULL,
    at REAL NOT NULL, digest TEXT NOT NULL, reply BLOB NOT NULL, PRIMARY KEY (stream, key));
CREATE INDEX receipts_by_age ON receipts (at);
CREATE TABLE notes (seq INTEGER PRIMARY KEY AUTOINCREMENT, stream INTEGER REFERENCES streams ON DELETE CASCADE,
    kind TEXT NOT NULL, body TEXT NOT NULL);
CREATE INDEX notes_by_stream ON notes (stream, kind, seq);
"""


class StorageError(OSError):
    """The log could not be written or read. What was being written has not been applied."""


class Stream(NamedTuple):
    """One model or study in the log, with the spec that defines it."""

    id: int
    name: str
    spec: Any


class Entry(NamedTuple):
    """One change to a stream. The log does not look into its body."""

    kind: str
    body: bytes


class Receipt(NamedTuple):
    """What was answered to a key, so that a repeat gets the same answer and has no effect."""

    digest: str  # of the request, to tell a repeat from another use of the key
    reply: bytes


@dataclass
class Commit:
    """What becomes durable together: entries, receipts by their keys, and notes as (kind, body)."""

    entries: list[Entry] = field(default_factory=list)
    receipts: dict[str, Receipt] = field(default_factory=dict)
    notes: list[tuple[str, dict[str, Any]]] = field(default_factory=list)


class Log:
    """The log in a folder, which one process at a time may open. Threads share its one connection.

    Entries are numbered in the order of their commits, across all streams. A stream's snapshot
    stands for its entries up to some number. Notes are records for people, such as refits and
    rejected rows, and are never replayed. A write returns once it is on the disk.
    """

    def __init__(self, folder: PathLike, wait: float = 0.0) -> None:
        """Open or create the log, waiting up to `wait` seconds for another process to close it."""
        self.folder = Path(folder).absolute()
        self.folder.mkdir(parents=True, exist_ok=True)
        self._thread_lock = threading.RLock()
        self._process_lock = FileLock(self.folder / "lock", thread_local=False)
        try:
            self._process_lock.acquire(wait)
        except Timeout:
            raise InputError(f"{self.folder} is in use by another onlinekrig process") from None
        try:
            self._db = _connect(self.folder)
        except BaseException:
            self._process_lock.release()
            raise

    def close(self) -> None:
        """Close the file, and let another process open it."""
        with self._thread_lock:
            self._db.close()
            self._process_lock.release()

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction, which is committed if the block ends without an error."""
        with self._thread_lock:
            try:
                with self._db:
                    self._db.execute("BEGIN IMMEDIATE")
                    yield self._db
            except sqlite3.Error as error:
                raise StorageError(f"the log cannot be written: {error}") from None

    def _read(self, query: str, *arguments: Any) -> list[Any]:
        """All the rows of a query."""
        with self._thread_lock:
            try:
                return self._db.execute(query, arguments).fetchall()
            except sqlite3.Error as error:
                raise StorageError(f"the log cannot be read: {error}") from None

    def streams(self, kind: str) -> list[Stream]:
        """The streams of one kind, the oldest first."""
        rows = self._read("SELECT id, name, spec FROM streams WHERE kind = ? ORDER BY id", kind)
        return [Stream(id=number, name=name, spec=json.loads(spec)) for number, name, spec in rows]

    def create(self, kind: str, name: str, spec: Any) -> Stream:
        """Add a stream. Among those of its kind its name must be new, whatever the letter case."""
        with self._writing() as db:
            cursor = db.execute(
                "INSERT INTO streams (kind, name, spec) VALUES (?, ?, ?)", (kind, name, json.dumps(spec))
            )
        return Stream(id=cursor.lastrowid or 0, name=name, spec=spec)

    def respecify(self, stream: int, spec: Any) -> None:
        """Replace a stream's spec."""
        with self._writing() as db:
            db.execute("UPDATE streams SET spec = ? WHERE id = ?", (json.dumps(spec), stream))

    def delete(self, stream: int) -> None:
        """Remove a stream with its entries, snapshot, receipts and notes."""
        with self._writing() as db:
            db.execute("DELETE FROM streams WHERE id = ?", (stream,))

    def commit(self, stream: int | None, commit: Commit) -> int:
        """Write all of a commit or none of it. Notes alone need no stream.

        Returns the number of its last entry, or zero if it has none.
        """
        now = time.time()
        last = 0
        with self._writing() as db:
            for entry in commit.entries:
                cursor = db.execute(
                    "INSERT INTO entries (stream, at, kind, body) VALUES (?, ?, ?, ?)",
                    (stream, now, entry.kind, entry.body),
                )
                last = cursor.lastrowid or 0
            db.executemany(
                "INSERT OR REPLACE INTO receipts (stream, key, at, digest, reply) VALUES (?, ?, ?, ?, ?)",
                [(stream, key, now, receipt.digest, receipt.reply) for key, receipt in commit.receipts.items()],
            )
            db.executemany(
                "INSERT INTO notes (stream, kind, body) VALUES (?, ?, ?)",
                [(stream, kind, json.dumps({"at": now} | body)) for kind, body in commit.notes],
            )
        return last

    def receipt(self, stream: int, key: str) -> Receipt | None:
        """What was answered to a key, or None if the key is new."""
        rows = self._read("SELECT digest, reply FROM receipts WHERE stream = ? AND key = ?", stream, key)
        return Receipt(*rows[0]) if rows else None

    def entries(self, stream: int, after: int = 0, last: int = _LARGEST_NUMBER) -> Iterator[tuple[int, Entry]]:
        """A stream's entries with their numbers, in order, from beyond `after` up to and including `last`."""
        query = "SELECT seq, kind, body FROM entries WHERE stream = ? AND seq > ? AND seq <= ? ORDER BY seq LIMIT ?"
        while page := self._read(query, stream, after, last, _PAGE_ENTRIES):
            for number, kind, body in page:
                yield number, Entry(kind, body)
                after = number

    def tail_age(self, stream: int) -> float | None:
        """Seconds since the first entry that the snapshot lacks; None if it lacks none."""
        rows = self._read(
            "SELECT at FROM entries WHERE stream = ?1 AND seq > (SELECT snapshot FROM streams WHERE id = ?1) "
            "ORDER BY seq LIMIT 1",
            stream,
        )
        if not rows:
            return None
        [(written_at,)] = rows
        return time.time() - float(written_at)

    def notes(self, stream: int | None, kind: str, limit: int, before: int | None = None) -> list[dict[str, Any]]:
        """Up to `limit` notes of one kind, the newest first, each with its `number`.

        With no stream, those of all streams. With `before`, only those that have lower numbers.
        """
        rows = self._read(
            "SELECT seq, body FROM notes WHERE (?1 IS NULL OR stream = ?1) AND kind = ?2 AND (?3 IS NULL OR seq < ?3) "
            "ORDER BY seq DESC LIMIT ?4",
            stream,
            kind,
            before,
            limit,
        )
        return [{"number": number} | json.loads(body) for number, body in rows]

    def snapshot(self, stream: int) -> tuple[int, bytes]:
        """The last entry that the stream's snapshot includes, and its content; (0, b"") if it has none."""
        with self._thread_lock:  # so that no newer snapshot replaces it between the two queries
            seq = self._read("SELECT snapshot FROM streams WHERE id = ?", stream)[0][0]
            pieces = self._read("SELECT body FROM snapshots WHERE stream = ? AND seq = ? ORDER BY piece", stream, seq)
            return seq, b"".join(body for (body,) in pieces)

    def save_snapshot(self, stream: int, seq: int, content: bytes) -> None:
        """Replace a stream's snapshot by one that includes the entries up to `seq`.

        It counts only from the last transaction on, so a crash on the way leaves the one before.
        """
        piece_count = math.ceil(len(content) / _PIECE_BYTES)
        for piece in range(piece_count):
            body = content[piece * _PIECE_BYTES : (piece + 1) * _PIECE_BYTES]
            with self._writing() as db:
                db.execute(
                    "INSERT OR REPLACE INTO snapshots (stream, seq, piece, body) VALUES (?, ?, ?, ?)",
                    (stream, seq, piece, body),
                )
        with self._writing() as db:
            db.execute("UPDATE streams SET snapshot = ? WHERE id = ?", (seq, stream))
            # Older snapshots go, and so do the surplus pieces of an earlier attempt at this one.
            db.execute(
                "DELETE FROM snapshots WHERE stream = ? AND (seq != ? OR piece >= ?)", (stream, seq, piece_count)
            )

    def prune(self, stream: int | None, retention: float | None = None) -> None:
        """Drop all old receipts, and a stream's surplus notes.

        With a `retention` in seconds, also drop its older entries, as far as the snapshot includes them.
        """
        now = time.time()
        newest_surplus = "SELECT seq FROM notes WHERE stream IS ?1 AND kind = ?2 ORDER BY seq DESC LIMIT 1 OFFSET ?3"
        with self._writing() as db:
            db.execute("DELETE FROM receipts WHERE at < ?", (now - RECEIPT_SECONDS,))
            for kind, most in MAX_NOTES.items():
                db.execute(
                    f"DELETE FROM notes WHERE stream IS ?1 AND kind = ?2 AND seq <= ({newest_surplus})",
                    (stream, kind, most),
                )
            if retention is not None:
                db.execute(
                    "DELETE FROM entries WHERE stream = ?1 AND seq <= (SELECT snapshot FROM streams WHERE id = ?1) "
                    "AND at < ?2",
                    (stream, now - retention),
                )


def _connect(folder: Path) -> sqlite3.Connection:
    """Open the log's file, and create its tables if it is new. One of a newer format is left untouched."""
    try:
        db = sqlite3.connect(folder / FILE_NAME, isolation_level=None, check_same_thread=False, timeout=_BUSY_SECONDS)
        (stored_format,) = db.execute("PRAGMA user_version").fetchone()
        if stored_format > FORMAT:
            db.close()
            raise InputError(
                f"{folder} has format {stored_format}; this version ({__version__}) reads up to {FORMAT}. "
                "Upgrade onlinekrig"
            )
        for setting in _SETTINGS:
            db.execute(f"PRAGMA {setting}")
        if stored_format == 0:  # a new file
            db.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;")
    except sqlite3.Error as error:
        raise InputError(f"cannot open the log in {folder}: {error}") from None
    return db


def back_up(folder: PathLike, to: PathLike) -> None:
    """Copy a log, even one in use, into a new folder that can be served as it is."""
    source = Path(folder, FILE_NAME).absolute()
    target = Path(to, FILE_NAME)
    if not source.is_file():
        raise InputError(f"{folder} holds no log")
    if target.exists():
        raise InputError(f"{to} already holds a log")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(".partial")
    try:
        with (
            closing(sqlite3.connect(f"{source.as_uri()}?mode=ro", uri=True)) as original,
            closing(sqlite3.connect(partial)) as copy,
        ):
            original.backup(copy)
        partial.replace(target)
    except sqlite3.Error as error:
        raise StorageError(f"the backup failed: {error}") from None
    finally:
        partial.unlink(missing_ok=True)
