"""The log's SQLite file: its tables in each format, opening it, and copying it."""

import sqlite3
from contextlib import closing
from pathlib import Path

from onlinekrig.aliases import PathLike
from onlinekrig.errors import InputError
from onlinekrig.version import __version__

FILE_NAME = "log.sqlite"
_BUSY_SECONDS = 30  # to wait for another connection, such as a backup's
_JOURNAL_ENDINGS = ("-wal", "-journal")  # SQLite applies such a file to whichever database has its name
_SETTINGS = (
    "journal_mode = WAL",  # so that a backup can read while commits go on
    "synchronous = FULL",  # a commit survives a power cut
    "fullfsync = ON",  # on macOS too
    "foreign_keys = ON",  # deleting a stream deletes all that belongs to it
    f"journal_size_limit = {1 << 26}",  # bytes; the journal shrinks again after a large commit
)
# Step n leads from format n to n + 1. A new file takes them all, so it is just like a migrated one.
_STEPS = (
    """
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
""",
    """
ALTER TABLE entries ADD COLUMN earliest REAL;
ALTER TABLE entries ADD COLUMN latest REAL;
ALTER TABLE entries ADD COLUMN width INTEGER;
CREATE INDEX entries_by_span ON entries (stream, kind, width, earliest, latest);
CREATE INDEX entries_by_kind ON entries (stream, kind, seq);
CREATE INDEX entries_by_age ON entries (stream, at);
DROP INDEX receipts_by_age;
CREATE INDEX receipts_by_age ON receipts (stream, at);
CREATE INDEX requests_by_age ON receipts (stream, at) WHERE key GLOB 'http:*';
CREATE INDEX notes_by_kind ON notes (kind, seq);
CREATE TABLE facts (stream INTEGER REFERENCES streams ON DELETE CASCADE, key TEXT NOT NULL, body TEXT NOT NULL);
CREATE INDEX facts_by_key ON facts (stream, key);
INSERT INTO facts SELECT stream, 'last_reading_at', max(at) FROM entries WHERE kind = 'observe' GROUP BY stream;
INSERT INTO facts SELECT id, 'capital_t_is_time', 'true' FROM streams WHERE kind = 'model' AND spec GLOB '*"T"*';
""",
)
FORMAT = len(_STEPS)


class StorageError(OSError):
    """The log could not be written or read. What was being written has not been applied."""


def connect(folder: Path) -> sqlite3.Connection:
    """Open the log's file, and bring it to the present format. One of a newer format is left untouched."""
    try:
        db = sqlite3.connect(folder / FILE_NAME, isolation_level=None, check_same_thread=False, timeout=_BUSY_SECONDS)
        try:
            _prepare(db, folder)
        except BaseException:
            db.close()
            raise
    except sqlite3.Error as error:
        raise InputError(f"cannot open the log in {folder}: {error}") from None
    return db


def _prepare(db: sqlite3.Connection, folder: Path) -> None:
    (stored_format,) = db.execute("PRAGMA user_version").fetchone()
    if stored_format > FORMAT:
        raise InputError(
            f"{folder} has format {stored_format}; this version ({__version__}) reads up to {FORMAT}. "
            "Upgrade onlinekrig"
        )
    for setting in _SETTINGS:
        db.execute(f"PRAGMA {setting}")
    if stored_format < FORMAT:  # in one transaction, so a crash or a full disk leaves the format before
        db.executescript(f"BEGIN; {''.join(_STEPS[stored_format:])} PRAGMA user_version = {FORMAT}; COMMIT;")


def back_up(folder: PathLike, to: PathLike) -> None:
    """Copy a log, even one in use, into a new folder that can be served as it is."""
    source = Path(folder, FILE_NAME).absolute()
    target = Path(to, FILE_NAME)
    if not source.is_file():
        raise InputError(f"{folder} holds no log")
    if target.exists():
        raise InputError(f"{to} already holds a log")
    for ending in _JOURNAL_ENDINGS:
        if Path(f"{target}{ending}").exists():
            raise InputError(
                f"{to} holds {FILE_NAME}{ending} of an earlier log, which would damage the copy; use an empty folder"
            )
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(".partial")
    _remove_with_journals(partial)  # of a backup that was killed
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
        _remove_with_journals(partial)


def _remove_with_journals(database: Path) -> None:
    for ending in ("", "-shm", *_JOURNAL_ENDINGS):
        Path(f"{database}{ending}").unlink(missing_ok=True)
