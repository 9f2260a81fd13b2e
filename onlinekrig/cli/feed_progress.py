"""What `onlinekrig feed` keeps on disk: how far it has come, and the rows that were refused."""

import json
import os
import uuid
from pathlib import Path
from typing import NamedTuple

from onlinekrig.errors import InputError
from onlinekrig.files import replacing
from onlinekrig.tables.following import Position, Row

FORMAT = 1


class KeyedBatch(NamedTuple):
    """Rows to be sent in one request, and its Idempotency-Key."""

    key: str
    rows: list[Row]

    @classmethod
    def new(cls, rows: list[Row]) -> "KeyedBatch":
        return cls(uuid.uuid4().hex, rows)


class Progress:
    """The `position` up to which the table was read, and the batches from before it that are still `pending`.

    It resumes from the file at `path` if there is one. Each change is saved before it returns.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.position = Position()
        self.pending: list[KeyedBatch] = []
        if path.exists():
            self._load()

    def advance(self, position: Position, rows: list[Row]) -> None:
        """Note that the table was read up to `position`, and that these rows are to be sent."""
        self.position = position
        self.pending = [KeyedBatch.new(rows)] if rows else []
        self._save()

    def replace_first(self, parts: list[list[Row]]) -> None:
        """The first pending batch was answered. These parts of it, if any, are to be sent in its place."""
        self.pending[:1] = [KeyedBatch.new(rows) for rows in parts]
        self._save()

    def _load(self) -> None:
        try:
            saved = json.loads(self.path.read_bytes())
            if saved["format"] > FORMAT:
                raise ValueError("a newer version of onlinekrig wrote it")
            self.position = Position(**saved["position"])
            self.pending = [KeyedBatch(key, [Row(*row) for row in rows]) for key, rows in saved["pending"]]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"cannot resume from {self.path}: {error}") from None

    def _save(self) -> None:
        saved = {"format": FORMAT, "position": self.position._asdict(), "pending": self.pending}
        with replacing(self.path) as file:
            file.write(json.dumps(saved).encode())


def append_refused(path: Path, table: Path, rows: list[Row]) -> None:
    """Add a line of JSON for each row, whose record is the reason. It returns once they are on the disk."""
    with path.open("a", encoding="utf-8") as file:
        for row in rows:
            note = {"file": str(table), "line": row.line, "reason": row.record, "text": row.text}
            file.write(json.dumps(note) + "\n")
        file.flush()
        os.fsync(file.fileno())
