"""Sending a file's rows exactly once.

A batch is saved with its Idempotency-Key before it is sent, so after a kill the very same request is
repeated, whatever has become of the file.
"""

import hashlib
import json
import os
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout
from platformdirs import user_state_path

from onlinekrig.cli.console import say
from onlinekrig.client import Client, Refused
from onlinekrig.errors import InputError
from onlinekrig.field.space import Space
from onlinekrig.files import replacing
from onlinekrig.tables import formats, objects, sensors, wanted
from onlinekrig.tables.following import Chunk, Position, Row, read_on
from onlinekrig.tables.style import NUMBER, Ambiguous, Bounds, Style
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.values import Values, records_of

Result = TypeVar("Result")
FORMAT = 1
_POLL_SECONDS, _RETRY_SECONDS, _PATIENCE_SECONDS = 0.2, 5, 40


def send_table(table: Path, url: str, token: str | None, follow: bool, folder: Path | None, style: Style) -> None:
    if str(table) != "-":
        _send_file(table, url, token, follow, folder, style)
        return
    if follow:
        raise InputError("standard input cannot be followed; follow the file itself")
    raw, name = formats.load("-", Bounds())
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch, name)).write_bytes(raw)
        _send_file(copy, url, token, False, folder, style, hashlib.sha256(raw).hexdigest())


def _send_file(
    table: Path, url: str, token: str | None, follow: bool, folder: Path | None, style: Style, content: str = ""
) -> None:
    """A table without a lasting path is known by the hash of its `content`."""
    parts = re.fullmatch(r"(.+)/v1/models/([^/?#]+)(?:/observations)?/?", url)
    if not parts:
        raise InputError("--to needs a model's URL, as in http://127.0.0.1:8000/v1/models/air")
    if not table.is_file() and (table.exists() or not follow or not table.absolute().parent.is_dir()):
        raise InputError(f"{table} is not a file")
    if follow and table.suffix == ".gz":
        raise InputError("a compressed file cannot be followed")
    table = table.absolute().parent.resolve() / table.name  # a link to the current file keeps its own name
    folder = folder or user_state_path("onlinekrig") / "feed"
    folder.mkdir(parents=True, exist_ok=True)
    identity = ascii((content or str(table), parts[1].replace("//localhost", "//127.0.0.1"), parts[2]))
    progress = folder / f"{table.name[:40]}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json"
    try:
        with (
            Client(parts[1], token, patience=_PATIENCE_SECONDS) as client,
            FileLock(progress.with_suffix(".lock"), timeout=0),
        ):
            _Feeder(table, client, parts[2], follow, progress, style).run()
    except Timeout:
        raise InputError(f"another onlinekrig feed is sending {table} to this model") from None


class _Feeder:
    def __init__(self, table: Path, client: Client, name: str, follow: bool, progress: Path, style: Style) -> None:
        self._style, self._said = style, set[str]()
        self._table, self._client, self._name, self._follow = table, client, name, follow
        self._progress, self._refusals = progress, progress.with_suffix(".refused.jsonl")
        self._position, self._sent, self._refused, self._first_reason = Position(), 0, 0, ""
        self._pending: list[tuple[str, list[Row]]] = []
        if progress.exists():
            try:
                saved = json.loads(progress.read_bytes())
                if saved["format"] > FORMAT:
                    raise ValueError("a newer version of onlinekrig wrote it")
                self._position = Position(**saved["position"])
                self._pending = [(key, [Row(*row) for row in rows]) for key, rows in saved["pending"]]
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"cannot resume from {progress}: {error}") from None

    def run(self) -> None:
        self._describe()
        self._values = Values(self._wanted, self._style)
        self._send_pending()
        if self._follow:
            say(f"following {self._table}; the progress is kept in {self._progress}")
            with suppress(KeyboardInterrupt):
                while True:
                    with suppress(FileNotFoundError):  # in the middle of a rotation
                        self._send_new()
                    time.sleep(_POLL_SECONDS)
        else:
            self._send_new()
        if self._refused and not self._follow:
            raise InputError(
                f"sent {self._sent:,} rows, but {self._refused:,} could not be used and are kept in {self._refusals}; "
                f"the first is {self._first_reason}"
            )
        say(f"sent {self._sent:,} new rows; to send the whole file again, delete {self._progress}")

    def _describe(self) -> None:
        model = self._patiently(partial(self._client.describe, self._name))
        self._spec, self._factors, self._responses = model["spec"], model["factors"], model["responses"]
        self._sensor, self._sensors = self._spec.get("sensor_column", "sensor"), self._spec.get("sensors", {})
        space = Space.declare(self._factors, time=self._spec.get("time"), categories=self._spec.get("categories"))
        self._wanted = wanted.of_service(space, self._responses, self._sensor, self._sensors)

    def _warn(self, text: str) -> None:
        if text not in self._said:
            say(f"warning: {text}")
        self._said = {text} if len(self._said) > 1000 else self._said | {text}

    def _chunks(self, position: Position) -> Iterator[Chunk]:
        names = dict.fromkeys(self._sensors, NUMBER) | self._wanted  # a wide table's header names sensors
        return read_on(self._table, position, self._follow, self._warn, names, self._style)

    def _send_new(self) -> None:
        if not self._follow and not self._position.offset and not self._table.stat().st_size:
            raise InputError(f"{self._table} is empty")
        for chunk in self._chunks(self._position):
            rows = self._completed(chunk)
            self._keep([row for row in rows if isinstance(row.record, str)])
            usable = [row for row in rows if not isinstance(row.record, str)]
            self._position, self._pending = chunk.position, [(uuid.uuid4().hex, usable)] if usable else []
            self._save()
            self._send_pending()

    def _table_of(self, chunk: Chunk) -> Table:
        rows = [row for row in chunk.rows if isinstance(row.record, dict)]
        origin = Origin(str(self._table), [row.line for row in rows])
        origin.skipped(chunk.skipped, "of titles, units, comments or totals")
        table = objects.table_of([row.record for row in rows], origin, self._wanted, Bounds())
        table.separator, table.station = chunk.layout.separator, chunk.layout.station
        return sensors.lengthened(table, self._sensors, self._sensor, self._responses, self._wanted)

    def _completed(self, chunk: Chunk) -> list[Row]:
        """The rows as the service takes them, or with the reason why it cannot."""
        if chunk.rows:
            self._describe()
        table, faults = self._table_of(chunk), dict[int, str]()
        if table.names and (chunk.layout.names or not self._follow):
            self._check_columns(table)
        try:
            columns = self._values.read(table, faults)
        except Ambiguous:  # the rest of the file may settle it
            for other in self._chunks(Position()):
                self._values.learn(self._table_of(other))
            columns = self._values.read(table, faults)
        texts, rows = {row.line: row.text for row in chunk.rows}, []
        unmeasured = []
        for at, (line, record) in enumerate(
            zip(table.origin.lines, records_of(columns, len(table.origin.lines)), strict=True)
        ):
            rows.append(Row(line, texts[line], faults.get(at, record)))
            if at not in faults and all(record.get(name) is None for name in self._responses):
                unmeasured.append(line)
        table.origin.skipped(unmeasured, f"without {' or '.join(self._responses)}")
        for note in table.origin.notes:
            self._warn(note)
        return sorted([*rows, *(row for row in chunk.rows if isinstance(row.record, str))], key=lambda row: row.line)

    def _check_columns(self, table: Table) -> None:
        """So that a wrong table is not refused row by row."""
        present = set(table.select(self._wanted))
        if self._sensor in present:
            present.update(*self._sensors.values())
        if self._spec.get("stamp_on_arrival"):
            present.update(name for name, column in self._wanted.items() if column.is_clock)
        for name in self._factors if present & set(self._responses) else self._responses[:1]:
            if name not in present:
                raise table.lacks(name)

    def _send_pending(self) -> None:
        """A refused batch is halved until the bad rows stand alone. Each step is saved before the next."""
        while self._pending:
            key, rows = self._pending[0]
            parts = []
            try:
                self._patiently(partial(self._client.observe, self._name, [row.record for row in rows], key=key))
                self._sent += len(rows)
            except InputError as error:
                if isinstance(error, Refused) and error.status not in (400, 413, 422):
                    raise
                if len(rows) > 1:
                    parts = [rows[: len(rows) // 2], rows[len(rows) // 2 :]]
                else:
                    self._keep([rows[0]._replace(record=str(error).removeprefix("row 0: "))])
            self._pending[:1] = [(uuid.uuid4().hex, part) for part in parts]
            self._save()

    def _patiently(self, request: Callable[[], Result]) -> Result:
        told = False
        while True:
            try:
                return request()
            except ConnectionError as error:
                if not self._follow:
                    raise
                if not told:
                    say(f"warning: {error}; trying again until it works")
                told = True
                time.sleep(_RETRY_SECONDS)

    def _keep(self, refused: list[Row]) -> None:
        if not refused:
            return
        with self._refusals.open("a", encoding="utf-8") as file:
            for row in refused:
                note = {"file": str(self._table), "line": row.line, "reason": row.record, "text": row.text}
                file.write(json.dumps(note) + "\n")
            file.flush()
            os.fsync(file.fileno())
        reason = f"line {refused[0].line}: {refused[0].record}"
        self._refused, self._first_reason = self._refused + len(refused), self._first_reason or reason
        if self._follow:
            more = f" with {len(refused) - 1:,} more" if len(refused) > 1 else ""
            say(f"warning: {reason}; it is kept{more} in {self._refusals}")

    def _save(self) -> None:
        saved: dict[str, Any] = {"format": FORMAT, "position": self._position._asdict(), "pending": self._pending}
        with replacing(self._progress) as file:
            file.write(json.dumps(saved).encode())
