"""The log: what models and studies were told, in one SQLite file. docs/formats.md describes it."""

import json
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from onlinekrig.errors import InputError
from onlinekrig.version import __version__

FORMAT = 1
FILE_NAME = "log.sqlite"
MAX_NOTES = {"refit": 1000, "rejected": 100_000}  # of each kind, for one stream
RECEIPT_SECONDS = 7 * 86400
_PIECE = 1 << 22  # a snapshot is written in pieces, so that commits get their turn between them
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
    id: int
    name: str
    spec: Any


class Entry(NamedTuple):
    kind: str
    body: bytes


class Receipt(NamedTuple):
    """What was answered to a key, so that a repeat gets the same answer and has no effect."""

    digest: str
    reply: bytes


@dataclass
class Commit:
    """What becomes durable together."""

    entries: list[Entry] = field(default_factory=list)
    receipts: dict[str, Receipt] = field(default_factory=dict)
    notes: list[tuple[str, dict[str, Any]]] = field(default_factory=list)


class Log:
    """One process at a time, through one connection. A commit returns once it is on the disk."""

    def __init__(self, folder: str | Path, wait: float = 0.0) -> None:
        self.folder = Path(folder).absolute()
        self.folder.mkdir(parents=True, exist_ok=True)
        self._owner, self._lock = FileLock(self.folder / "lock", thread_local=False), threading.RLock()
        try:
            self._owner.acquire(wait)
        except Timeout:
            raise InputError(f"{self.folder} is in use by another onlinekrig process") from None
        try:
            self._open()
        except BaseException:
            self._owner.release()
            raise

    def _open(self) -> None:
        try:
            self._db = sqlite3.connect(
                self.folder / FILE_NAME, isolation_level=None, check_same_thread=False, timeout=30
            )
            stored = self._db.execute("PRAGMA user_version").fetchone()[0]
            if stored > FORMAT:
                self._db.close()
                raise InputError(
                    f"{self.folder} has format {stored}; this version ({__version__}) reads up to {FORMAT}. Upgrade "
                    "onlinekrig"
                )
            for setting in (
                "journal_mode = WAL",
                "synchronous = FULL",
                "fullfsync = ON",
                "foreign_keys = ON",
                "journal_size_limit = 67108864",
            ):
                self._db.execute(f"PRAGMA {setting}")
            if not stored:
                self._db.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;")
        except sqlite3.Error as error:
            raise InputError(f"cannot open the log in {self.folder}: {error}") from None

    def close(self) -> None:
        with self._lock:
            self._db.close()
            self._owner.release()

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                with self._db:
                    self._db.execute("BEGIN IMMEDIATE")
                    yield self._db
            except sqlite3.Error as error:
                raise StorageError(f"the log cannot be written: {error}") from None

    def _read(self, query: str, *arguments: Any) -> list[Any]:
        with self._lock:
            try:
                return self._db.execute(query, arguments).fetchall()
            except sqlite3.Error as error:
                raise StorageError(f"the log cannot be read: {error}") from None

    def streams(self, kind: str) -> list[Stream]:
        return [
            Stream(number, name, json.loads(spec))
            for number, name, spec in self._read("SELECT id, name, spec FROM streams WHERE kind = ? ORDER BY id", kind)
        ]

    def create(self, kind: str, name: str, spec: Any) -> Stream:
        with self._writing() as db:
            number = db.execute(
                "INSERT INTO streams (kind, name, spec) VALUES (?, ?, ?)", (kind, name, json.dumps(spec))
            ).lastrowid
        return Stream(number or 0, name, spec)

    def respecify(self, stream: int, spec: Any) -> None:
        with self._writing() as db:
            db.execute("UPDATE streams SET spec = ? WHERE id = ?", (json.dumps(spec), stream))

    def delete(self, stream: int) -> None:
        with self._writing() as db:
            db.execute("DELETE FROM streams WHERE id = ?", (stream,))

    def commit(self, stream: int | None, commit: Commit) -> int:
        """Returns the number of the last entry, or zero if there was none. Notes need no stream."""
        now, last = time.time(), 0
        with self._writing() as db:
            for entry in commit.entries:
                last = (
                    db.execute(
                        "INSERT INTO entries (stream, at, kind, body) VALUES (?, ?, ?, ?)", (stream, now, *entry)
                    ).lastrowid
                    or 0
                )
            db.executemany(
                "INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?, ?)",
                [(stream, key, now, *receipt) for key, receipt in commit.receipts.items()],
            )
            db.executemany(
                "INSERT INTO notes (stream, kind, body) VALUES (?, ?, ?)",
                [(stream, kind, json.dumps({"at": now} | body)) for kind, body in commit.notes],
            )
        return last

    def receipt(self, stream: int, key: str) -> Receipt | None:
        found = self._read("SELECT digest, reply FROM receipts WHERE stream = ? AND key = ?", stream, key)
        return Receipt(*found[0]) if found else None

    def entries(self, stream: int, after: int = 0, last: int = 2**63 - 1) -> Iterator[tuple[int, Entry]]:
        """In order, with their numbers, read a page at a time."""
        query = "SELECT seq, kind, body FROM entries WHERE stream = ? AND seq > ? AND seq <= ? ORDER BY seq LIMIT 64"
        while page := self._read(query, stream, after, last):
            for after, kind, body in page:
                yield after, Entry(kind, body)

    def tail_age(self, stream: int) -> float | None:
        """Seconds since the first entry that the snapshot lacks; None if it lacks none."""
        found = self._read(
            "SELECT at FROM entries WHERE stream = ?1 AND seq > (SELECT snapshot FROM streams WHERE id = ?1) "
            "ORDER BY seq LIMIT 1",
            stream,
        )
        return time.time() - found[0][0] if found else None

    def notes(self, stream: int | None, kind: str, limit: int, before: int | None = None) -> list[dict[str, Any]]:
        """The newest first, each with its `number`. With no stream, those of all streams."""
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
        with self._lock:
            seq = self._read("SELECT snapshot FROM streams WHERE id = ?", stream)[0][0]
            return seq, b"".join(
                body
                for (body,) in self._read(
                    "SELECT body FROM snapshots WHERE stream = ? AND seq = ? ORDER BY piece", stream, seq
                )
            )

    def save_snapshot(self, stream: int, seq: int, content: bytes) -> None:
        """It counts only from its last commit on, so a crash on the way leaves the one before."""
        for piece, first in enumerate(range(0, len(content), _PIECE)):
            with self._writing() as db:
                db.execute(
                    "INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?, ?)",
                    (stream, seq, piece, content[first : first + _PIECE]),
                )
        with self._writing() as db:
            db.execute("UPDATE streams SET snapshot = ? WHERE id = ?", (seq, stream))
            db.execute(
                "DELETE FROM snapshots WHERE stream = ? AND (seq != ? OR piece >= ?)",
                (stream, seq, -(-len(content) // _PIECE)),
            )

    def prune(self, stream: int | None, retention: float | None = None) -> None:
        """Drop old receipts and notes, and entries past the retention that the snapshot includes."""
        now = time.time()
        with self._writing() as db:
            db.execute("DELETE FROM receipts WHERE at < ?", (now - RECEIPT_SECONDS,))
            for kind, most in MAX_NOTES.items():
                oldest = "SELECT seq FROM notes WHERE stream IS ?1 AND kind = ?2 ORDER BY seq DESC LIMIT 1 OFFSET ?3"
                db.execute(
                    f"DELETE FROM notes WHERE stream IS ?1 AND kind = ?2 AND seq <= ({oldest})", (stream, kind, most)
                )
            if retention is not None:
                db.execute(
                    "DELETE FROM entries WHERE stream = ?1 AND seq <= (SELECT snapshot FROM streams WHERE id = ?1) "
                    "AND at < ?2",
                    (stream, now - retention),
                )


def back_up(folder: str | Path, to: str | Path) -> None:
    """Copy a log, even one in use, into a new folder that can be served as it is."""
    source, target = Path(folder, FILE_NAME).absolute(), Path(to, FILE_NAME)
    if not source.is_file():
        raise InputError(f"{folder} holds no log")
    if target.exists():
        raise InputError(f"{to} already holds a log")
    target.parent.mkdir(parents=True, exist_ok=True)
    passing = target.with_suffix(".partial")
    try:
        with (
            closing(sqlite3.connect(f"{source.as_uri()}?mode=ro", uri=True)) as original,
            closing(sqlite3.connect(passing)) as copy,
        ):
            original.backup(copy)
        passing.replace(target)
    except sqlite3.Error as error:
        raise StorageError(f"the backup failed: {error}") from None
    finally:
        passing.unlink(missing_ok=True)
