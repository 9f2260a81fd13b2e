"""The log: what models and studies were told, in one SQLite file. docs/formats.md describes it."""

import heapq
import json
import math
import sqlite3
import threading
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from onlinekrig.aliases import PathLike
from onlinekrig.errors import InputError
from onlinekrig.storage import log_spans
from onlinekrig.storage.log_file import StorageError as StorageError, connect
from onlinekrig.storage.log_spans import Span

MAX_NOTES = {"alert": 10_000, "refit": 1000, "rejected": 100_000}  # of each kind, for one stream
RECEIPT_SECONDS = 7 * 86400  # for how long a repeated request is recognised, at the least

_PIECE_BYTES = 1 << 22  # a snapshot is written in pieces, so that commits get their turn between them
_PAGE_ENTRIES = 64  # read at a time, as one entry can hold a large batch
_DROPPED_AT_ONCE = 1000  # rows, so that commits get their turn while much is dropped
_TURN_SECONDS = 0.001  # a lock is not fair: without a pause the same thread would take it again
_LARGEST_NUMBER = 2**63 - 1  # that SQLite can give an entry
_SELECT_ENTRIES = "SELECT seq, kind, body, earliest, latest FROM entries"
_DELETED = "deleted"  # the kind of a stream whose rows are still being dropped


class Stream(NamedTuple):
    """One model or study in the log, with the spec that defines it."""

    id: int
    name: str
    spec: Any


class Entry(NamedTuple):
    """One change to a stream. The log does not look into its body."""

    kind: str
    body: bytes
    span: Span | None = None  # of the times of its readings, by which it can be found


class Receipt(NamedTuple):
    """What was answered to a key, so that a repeat gets the same answer and has no effect."""

    digest: str  # of the request, to tell a repeat from another use of the key
    reply: bytes


@dataclass
class Commit:
    """What becomes durable together."""

    entries: list[Entry] = field(default_factory=list)
    receipts: dict[str, Receipt] = field(default_factory=dict)  # by their keys
    notes: list[tuple[str, dict[str, Any]]] = field(default_factory=list)  # (kind, body)
    facts: dict[str, Any] = field(default_factory=dict)  # JSON by key; None removes one
    restated: dict[int, str | None] = field(default_factory=dict)  # a note's new reason, by number; None drops it
    spec: Any = None  # replaces the stream's
    snapshot: bytes | None = None  # replaces the stream's, and includes all of `entries`

    def extend(self, later: "Commit") -> None:
        """Add a commit that follows this one. None with entries may follow one with a snapshot."""
        if self.snapshot is not None and later.entries:
            raise ValueError("a snapshot must include every entry of its commit")
        self.entries += later.entries
        self.receipts |= later.receipts
        self.notes += later.notes
        self.facts |= later.facts
        self.restated |= later.restated
        if later.spec is not None:
            self.spec = later.spec
        if later.snapshot is not None:
            self.snapshot = later.snapshot


class Log:
    """The log in a folder, which one process at a time may open. Threads share its one connection.

    Entries are numbered in the order of their commits, across all streams. A stream's snapshot
    stands for its entries up to some number. Notes are records for people, such as refits and
    rejected rows, and are never replayed. Facts are small values by key, of which only the latest is kept.
    A write returns once it is on the disk.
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
            self._db = connect(self.folder)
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
        self.commit(stream, Commit(spec=spec))

    def delete(self, stream: int) -> None:
        """Remove a stream with all that belongs to it. Its name is free from the first transaction on."""
        with self._writing() as db:
            db.execute("UPDATE streams SET kind = ?, name = id WHERE id = ?", (_DELETED, stream))
        with suppress(StorageError):  # the next pruning finishes it
            self._drop_deleted()

    def _drop_deleted(self) -> None:
        for stream in self.streams(_DELETED):
            for table in ("notes", "entries", "receipts"):
                self._drop(table, "stream = ?", stream.id)
            with self._writing() as db:
                db.execute("DELETE FROM streams WHERE id = ?", (stream.id,))

    def _drop(self, table: str, condition: str, *arguments: Any) -> None:
        """Delete the rows that meet a condition, in many short transactions."""
        chosen = f"SELECT rowid FROM {table} WHERE {condition} LIMIT {_DROPPED_AT_ONCE}"
        while True:
            with self._writing() as db:
                dropped = db.execute(f"DELETE FROM {table} WHERE rowid IN ({chosen})", arguments).rowcount
            if dropped < _DROPPED_AT_ONCE:
                return
            time.sleep(_TURN_SECONDS)

    def commit(self, stream: int | None, commit: Commit) -> int:
        """Write all of a commit or none of it. Notes and facts alone need no stream.

        Returns the number of its last entry, or zero if it has none.
        """
        if commit.snapshot is not None and not commit.entries:
            raise ValueError("a snapshot needs an entry, by whose number it is known")
        now = time.time()
        last = 0
        with self._writing() as db:
            for entry in commit.entries:
                last = _insert_entry(db, stream, now, entry)
            for key, value in commit.facts.items():
                db.execute("DELETE FROM facts WHERE stream IS ? AND key = ?", (stream, key))
                if value is not None:
                    db.execute("INSERT INTO facts VALUES (?, ?, ?)", (stream, key, json.dumps(value)))
            for number, reason in commit.restated.items():
                if reason is None:
                    db.execute("DELETE FROM notes WHERE seq = ?", (number,))
                else:
                    db.execute("UPDATE notes SET body = json_set(body, '$.reason', ?) WHERE seq = ?", (reason, number))
            if commit.spec is not None:
                db.execute("UPDATE streams SET spec = ? WHERE id = ?", (json.dumps(commit.spec), stream))
            if commit.snapshot is not None:
                for piece, body in _pieces(commit.snapshot):
                    _insert_piece(db, stream, last, piece, body)
                _adopt_snapshot(db, stream, last, commit.snapshot)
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

    def remember(self, stream: int | None, key: str, value: Any) -> None:
        """Store a fact as JSON, or with None remove it. One of no stream is the whole folder's."""
        self.commit(stream, Commit(facts={key: value}))

    def recall(self, stream: int | None, key: str) -> Any:
        """The latest value of a fact, or None."""
        rows = self._read("SELECT body FROM facts WHERE stream IS ? AND key = ?", stream, key)
        return json.loads(rows[0][0]) if rows else None

    def entries(
        self, stream: int, after: int = 0, last: int = _LARGEST_NUMBER, kinds: Collection[str] | None = None
    ) -> Iterator[tuple[int, Entry]]:
        """A stream's entries with their numbers, in order, from beyond `after` up to and including `last`.

        With `kinds`, only those of these kinds; the others cost nothing.
        """
        if kinds is None:
            return self._paged("stream = ?", (stream,), after, last)
        of_each_kind = [self._paged("stream = ? AND kind = ?", (stream, kind), after, last) for kind in kinds]
        return heapq.merge(*of_each_kind)

    def _paged(self, condition: str, arguments: tuple[Any, ...], after: int, last: int) -> Iterator[tuple[int, Entry]]:
        query = f"{_SELECT_ENTRIES} WHERE {condition} AND seq > ? AND seq <= ? ORDER BY seq LIMIT {_PAGE_ENTRIES}"
        while page := self._read(query, *arguments, after, last):
            yield from map(_numbered_entry, page)
            after = page[-1][0]

    def entries_within(
        self, stream: int, start: float, stop: float, last: int = _LARGEST_NUMBER, kind: str = "observe"
    ) -> Iterator[tuple[int, Entry]]:
        """Like `entries`, for those of one kind whose span meets the one from `start` to `stop`, or that have none.

        The cost follows what is found, however long the log is.
        """
        numbers = self.numbers_within(stream, start, stop, kind)
        return self.numbered(sorted(number for number in numbers if number <= last))

    def numbers_within(self, stream: int, start: float, stop: float, kind: str = "observe") -> list[int]:
        """The numbers of `entries_within`, in any order."""
        return log_spans.numbers_within(self._read, stream, kind, start, stop)

    def numbered(self, numbers: list[int]) -> Iterator[tuple[int, Entry]]:
        """The entries with these numbers, in this order. Those that were dropped are passed over."""
        for first in range(0, len(numbers), _PAGE_ENTRIES):
            page = numbers[first : first + _PAGE_ENTRIES]
            rows = self._read(f"{_SELECT_ENTRIES} WHERE seq IN ({','.join('?' * len(page))})", *page)
            found = dict(map(_numbered_entry, rows))
            yield from ((number, found[number]) for number in page if number in found)

    def set_spans(self, spans: Mapping[int, Span]) -> None:
        """Give spans to entries, by their numbers. Those of format 1 were written without."""
        with self._writing() as db:
            db.executemany(
                "UPDATE entries SET earliest = ?, latest = ?, width = ? WHERE seq = ?",
                [(*log_spans.columns(span), number) for number, span in spans.items()],
            )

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
        of_stream = "?1 IS NULL" if stream is None else "stream = ?1"  # two queries, so that each can use its index
        rows = self._read(
            f"SELECT seq, body FROM notes WHERE {of_stream} AND kind = ?2 AND seq < ?3 ORDER BY seq DESC LIMIT ?4",
            stream,
            kind,
            _LARGEST_NUMBER if before is None else before,
            limit,
        )
        return [{"number": number} | json.loads(body) for number, body in rows]

    def notes_after(self, kind: str, after: int, limit: int) -> list[dict[str, Any]]:
        """Up to `limit` notes of one kind and of all streams, the oldest first, from beyond the number `after`."""
        query = "SELECT seq, body FROM notes WHERE kind = ? AND seq > ? ORDER BY seq LIMIT ?"
        return [{"number": number} | json.loads(body) for number, body in self._read(query, kind, after, limit)]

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
        for piece, body in _pieces(content):
            with self._writing() as db:
                _insert_piece(db, stream, seq, piece, body)
        with self._writing() as db:
            _adopt_snapshot(db, stream, seq, content)

    def prune(
        self, stream: int | None, retention: float | None = None, receipt_seconds: float = RECEIPT_SECONDS
    ) -> None:
        """Drop a stream's surplus notes, and its receipts that are older than `receipt_seconds`.

        Receipts of HTTP requests, which hold whole answers, never outlast `RECEIPT_SECONDS`.
        With a `retention` in seconds, also drop its older entries, as far as the snapshot includes them.
        With no stream, see to all that belongs to no model. The cost follows what is dropped.
        """
        now = time.time()
        for kind, most in MAX_NOTES.items():
            of_kind = "stream IS ? AND kind = ?"
            query = f"SELECT seq FROM notes WHERE {of_kind} ORDER BY seq DESC LIMIT 1 OFFSET ?"
            for (newest_surplus,) in self._read(query, stream, kind, most):
                self._drop("notes", f"{of_kind} AND seq <= ?", stream, kind, newest_surplus)
        if stream is None:
            of_no_model = "stream IN (SELECT id FROM streams WHERE kind != 'model')"
            self._drop("receipts", f"{of_no_model} AND at < ?", now - receipt_seconds)
            self._drop_deleted()
            return
        self._drop("receipts", "stream = ? AND at < ?", stream, now - receipt_seconds)
        self._drop("receipts", "stream = ? AND at < ? AND key GLOB 'http:*'", stream, now - RECEIPT_SECONDS)
        if retention is not None:
            # The plus keeps SQLite from walking through all of the stream's entries by their numbers.
            in_snapshot = "+seq <= (SELECT snapshot FROM streams WHERE id = ?1)"
            self._drop("entries", f"stream = ?1 AND at < ?2 AND {in_snapshot}", stream, now - retention)


def _numbered_entry(row: tuple[Any, ...]) -> tuple[int, Entry]:
    number, kind, body, earliest, latest = row
    return number, Entry(kind, body, None if earliest is None else (earliest, latest))


def _insert_entry(db: sqlite3.Connection, stream: int | None, now: float, entry: Entry) -> int:
    """Returns its number."""
    cursor = db.execute(
        "INSERT INTO entries (stream, at, kind, body, earliest, latest, width) VALUES (?, ?, ?, ?, ?, ?, ?)",
        (stream, now, entry.kind, entry.body, *log_spans.columns(entry.span)),
    )
    return cursor.lastrowid or 0


def _pieces(snapshot: bytes) -> Iterator[tuple[int, bytes]]:
    return enumerate(snapshot[first : first + _PIECE_BYTES] for first in range(0, len(snapshot), _PIECE_BYTES))


def _insert_piece(db: sqlite3.Connection, stream: int | None, seq: int, piece: int, body: bytes) -> None:
    db.execute(
        "INSERT OR REPLACE INTO snapshots (stream, seq, piece, body) VALUES (?, ?, ?, ?)", (stream, seq, piece, body)
    )


def _adopt_snapshot(db: sqlite3.Connection, stream: int | None, seq: int, snapshot: bytes) -> None:
    """Make the snapshot whose pieces are stored the one that counts, unless a later one does already."""
    db.execute("UPDATE streams SET snapshot = ?1 WHERE id = ?2 AND snapshot < ?1", (seq, stream))
    # Other snapshots go, and so do the surplus pieces of an earlier attempt at this one.
    db.execute(
        "DELETE FROM snapshots WHERE stream = ?1 AND "
        "(seq != (SELECT snapshot FROM streams WHERE id = ?1) OR (seq = ?2 AND piece >= ?3))",
        (stream, seq, math.ceil(len(snapshot) / _PIECE_BYTES)),
    )
