"""Sending a file's rows exactly once.

A batch is saved with its Idempotency-Key before it is sent, so after a kill the very same request is
repeated, whatever has become of the file.
"""

import hashlib
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout
from platformdirs import user_state_path

from onlinekrig.cli.console import say
from onlinekrig.cli.feed_progress import Progress, append_refused
from onlinekrig.client import Client
from onlinekrig.client_connection import Refused
from onlinekrig.errors import InputError
from onlinekrig.field.space import Space
from onlinekrig.tables import formats, objects, sensors, wanted
from onlinekrig.tables.fields import Fields
from onlinekrig.tables.following import Chunk, Position, Row, read_on
from onlinekrig.tables.style import RESPONSE, Ambiguous, Bounds, Style
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.values import Values, records_of

Result = TypeVar("Result")
_MODEL_URL = re.compile(r"(?P<service>.+)/v1/models/(?P<model>[^/?#]+)(?:/observations)?/?")
_POLL_SECONDS = 0.2  # between looks at a followed file
_PATIENCE_SECONDS = 40  # for how long the client repeats a request
_RETRY_SECONDS = 5  # the pause after that, before a follower begins again
_BAD_ROW_STATUSES = (400, 413, 422)  # refusals that a smaller batch may escape
_REMEMBERED_WARNINGS = 1000  # a follower runs for good, so it cannot remember every warning that it gave


def send_table(table: Path, url: str, token: str | None, follow: bool, folder: Path | None, style: Style) -> None:
    """Send the rows that were not sent before to the model at `url`. The progress is kept in `folder`."""
    if str(table) != "-":
        _send_file(table, url, token, follow=follow, folder=folder, style=style)
        return
    if follow:
        raise InputError("standard input cannot be followed; follow the file itself")
    raw, name = formats.load("-", Bounds())
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, name)
        copy.write_bytes(raw)
        _send_file(copy, url, token, follow=False, folder=folder, style=style, digest=hashlib.sha256(raw).hexdigest())


def _send_file(
    table: Path, url: str, token: str | None, follow: bool, folder: Path | None, style: Style, digest: str = ""
) -> None:
    """A table is known again by its path, or if that will not last by the `digest` of its content."""
    target = _MODEL_URL.fullmatch(url)
    if not target:
        raise InputError("--to needs a model's URL, as in http://127.0.0.1:8000/v1/models/air")
    _check_table(table, follow)
    table = table.absolute().parent.resolve() / table.name  # a link to the current file keeps its own name
    folder = folder or user_state_path("onlinekrig") / "feed"
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / _progress_name(table, digest, target["service"], target["model"])
    try:
        with (
            Client(target["service"], token, patience=_PATIENCE_SECONDS) as client,
            FileLock(path.with_suffix(".lock"), timeout=0),
        ):
            _Feeder(table, client, target["model"], follow=follow, progress=Progress(path), style=style).run()
    except Timeout:
        raise InputError(f"another onlinekrig feed is sending {table} to this model") from None


def _check_table(table: Path, follow: bool) -> None:
    may_yet_appear = follow and not table.exists() and table.absolute().parent.is_dir()
    if not table.is_file() and not may_yet_appear:
        raise InputError(f"{table} is not a file")
    if follow and table.suffix == ".gz":
        raise InputError("a compressed file cannot be followed")


def _progress_name(table: Path, digest: str, service: str, model: str) -> str:
    """The name of the progress file, of which there is one for each table and model."""
    identity = ascii((digest or str(table), service.replace("//localhost", "//127.0.0.1"), model))
    return f"{table.name[:40]}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json"


def _is_refused(row: Row) -> bool:
    """A row that cannot be used has the reason in place of its record."""
    return isinstance(row.record, str)


class _Target:
    """What the service's description of a model says about the tables that it takes."""

    def __init__(self, described: dict[str, Any]) -> None:
        spec = described["spec"]
        self.factors: list[str] = described["factors"]
        self.responses: list[str] = described["responses"]
        self.sensor_column: str = spec.get("sensor_column", "sensor")
        self.sensors: dict[str, dict[str, Any]] = spec.get("sensors", {})
        self.stamps_on_arrival = bool(spec.get("stamp_on_arrival"))
        space = Space.declare(self.factors, time=spec.get("time"), categories=spec.get("categories"))
        self.wanted = wanted.of_service(space, self.responses, self.sensor_column, self.sensors)
        for name in described.get("numeric", ()):  # they stay numbers, even where they would read as dates
            self.wanted[name] = self.wanted[name]._replace(is_counted=True)
        self.fields = Fields(spec.get("fields", {}), self.factors, self.responses, self.sensor_column)

    def check_columns(self, table: Table) -> None:
        """Refuse a table that lacks a column as a whole, so that it is not refused row by row."""
        present = set(table.select(self.wanted))
        if self.sensor_column in present:
            for position in self.sensors.values():
                present.update(position)
        if self.stamps_on_arrival or wanted.TIMESTAMP in present:
            present.update(name for name, column in self.wanted.items() if column.is_clock)
        if present.isdisjoint(self.responses):
            raise self.fields.missing_column(self.responses[0], table)
        for name in self.factors:
            if name not in present:
                raise self.fields.missing_column(name, table)


class _Feeder:
    """One run of the command: it sends one table to one model."""

    def __init__(self, table: Path, client: Client, model: str, follow: bool, progress: Progress, style: Style) -> None:
        self._table = table
        self._client = client
        self._model = model
        self._follow = follow
        self._progress = progress
        self._style = style
        self._refusals_path = progress.path.with_suffix(".refused.jsonl")
        self._set_aside_path = progress.path.with_suffix(".set-aside.jsonl")
        self._warned: set[str] = set()
        self._sent = 0
        self._refused = 0
        self._first_reason = ""
        self._set_aside: Counter[str] = Counter()  # rows, by the model's reason
        self._target = self._ask_for_target()
        self._values = Values(self._target.wanted, style)  # remembers how the table writes numbers and dates

    def run(self) -> None:
        self._send_pending()
        if self._follow:
            self._follow_until_interrupted()
        else:
            self._send_new()
            self._warn_of_set_aside()
            if self._refused:
                raise InputError(
                    f"sent {self._sent:,} rows, but {self._refused:,} could not be used and are kept in "
                    f"{self._refusals_path}; the first is {self._first_reason}"
                )
        say(f"sent {self._sent:,} new rows; to send the whole file again, delete {self._progress.path}")

    def _follow_until_interrupted(self) -> None:
        say(f"following {self._table}; the progress is kept in {self._progress.path}")
        with suppress(KeyboardInterrupt):
            while True:
                with suppress(FileNotFoundError):  # in the middle of a rotation
                    self._send_new()
                time.sleep(_POLL_SECONDS)

    def _send_new(self) -> None:
        """Send the rows from the saved position to the present end of the table."""
        position = self._progress.position
        if not self._follow and not position.offset and not self._table.stat().st_size:
            raise InputError(f"{self._table} is empty")
        for chunk in self._chunks(position):
            rows = self._read_rows(chunk)
            self._keep_refused([row for row in rows if _is_refused(row)])
            self._progress.advance(chunk.position, [row for row in rows if not _is_refused(row)])
            self._send_pending()

    def _chunks(self, position: Position) -> Iterator[Chunk]:
        # A wide table's header names sensors.
        names = dict.fromkeys(self._target.sensors, RESPONSE) | self._target.fields.in_header(self._target.wanted)
        return read_on(self._table, position, self._follow, self._warn_once, names, self._style)

    def _table_of(self, chunk: Chunk) -> Table:
        """The rows of a chunk that could be split into cells, with one row for each reading."""
        target = self._target
        rows = [row for row in chunk.rows if isinstance(row.record, dict)]
        origin = Origin(str(self._table), [row.line for row in rows])
        origin.skipped(chunk.skipped, "of titles, units, comments or totals")
        table = objects.table_of([row.record for row in rows], origin, target.fields.in_header(target.wanted), Bounds())
        table = target.fields.of_table(table, target.wanted)
        table.separator = chunk.layout.separator
        table.station = chunk.layout.station
        table.preamble = chunk.layout.preamble
        table.units = chunk.layout.units
        return sensors.lengthened(table, target.sensors, target.sensor_column, target.responses, target.wanted)

    def _read_rows(self, chunk: Chunk) -> list[Row]:
        """The rows as the service takes them, or with the reason why it cannot, in the order of their lines."""
        if chunk.rows:
            self._target = self._ask_for_target()  # its sensors may have changed
        table = self._table_of(chunk)
        # JSON Lines have no header, and in a growing file a few records may well lack a key.
        if table.names and (chunk.layout.names or not self._follow):
            self._target.check_columns(table)
        records, faults = self._read_values(table)

        responses = self._target.responses
        texts = {row.line: row.text for row in chunk.rows}
        rows = []
        unmeasured_lines = []
        for index, (line, record) in enumerate(zip(table.origin.lines, records, strict=True)):
            rows.append(
                Row(line=line, text=texts[line], record=faults.get(index) or self._target.fields.as_sent(record))
            )
            if index not in faults and all(record.get(name) is None for name in responses):
                unmeasured_lines.append(line)
        table.origin.skipped(unmeasured_lines, f"without {' or '.join(responses)}")
        for note in table.origin.notes:
            self._warn_once(note)
        rows += [row for row in chunk.rows if _is_refused(row)]
        return sorted(rows, key=lambda row: row.line)

    def _read_values(self, table: Table) -> tuple[Iterable[dict[str, Any]], dict[int, str]]:
        """A record for each row, and by the index of its row what is wrong with any."""
        faults: dict[int, str] = {}
        try:
            columns = self._values.read(table, faults)
        except Ambiguous:  # the rest of the file may settle it
            for chunk in self._chunks(Position()):
                self._values.learn(self._table_of(chunk))
            columns = self._values.read(table, faults)
        return records_of(columns, len(table.origin.lines)), faults

    def _send_pending(self) -> None:
        """A refused batch is halved until the bad rows stand alone. Each step is saved before the next."""
        while self._progress.pending:
            key, rows = self._progress.pending[0]
            halves = []
            try:
                records = [row.record for row in rows]
                seen = self._patiently(partial(self._client.observe, self._model, records, key=key))
                self._sent += len(rows)
                self._keep_set_aside(rows, seen.set_aside.tolist())
            except InputError as error:
                if isinstance(error, Refused) and error.status not in _BAD_ROW_STATUSES:
                    raise
                if len(rows) > 1:
                    middle = len(rows) // 2
                    halves = [rows[:middle], rows[middle:]]
                else:
                    self._keep_refused([rows[0]._replace(record=str(error).removeprefix("row 0: "))])
            self._progress.replace_first(halves)

    def _ask_for_target(self) -> _Target:
        return _Target(self._patiently(lambda: self._client.describe(self._model)))

    def _patiently(self, request: Callable[[], Result]) -> Result:
        """While following, outlast an outage of any length."""
        has_warned = False
        while True:
            try:
                return request()
            except ConnectionError as error:
                if not self._follow:
                    raise
                if not has_warned:
                    say(f"warning: {error}; trying again until it works")
                    has_warned = True
                time.sleep(_RETRY_SECONDS)

    def _keep_refused(self, refused: list[Row]) -> None:
        if not refused:
            return
        append_refused(self._refusals_path, self._table, refused)
        reason = f"line {refused[0].line}: {refused[0].record}"
        self._refused += len(refused)
        self._first_reason = self._first_reason or reason
        if self._follow:  # there will be no summary at the end
            more = f" with {len(refused) - 1:,} more" if len(refused) > 1 else ""
            say(f"warning: {reason}; it is kept{more} in {self._refusals_path}")

    def _keep_set_aside(self, rows: list[Row], reasons: list[str]) -> None:
        """The service has these rows, but only the sender knows their lines in the file."""
        aside = [row._replace(record=reason) for row, reason in zip(rows, reasons, strict=True) if reason]
        if not aside:
            return
        append_refused(self._set_aside_path, self._table, aside)
        self._set_aside.update(filter(None, reasons))
        if self._follow:  # there will be no summary at the end
            self._warn_of_set_aside()

    def _warn_of_set_aside(self) -> None:
        if self._set_aside:
            counts = ", ".join(f"{count:,} {reason}" for reason, count in self._set_aside.most_common())
            say(f"warning: the model set rows aside ({counts}); they are listed in {self._set_aside_path}")
            self._set_aside.clear()

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            say(f"warning: {text}")
        if len(self._warned) > _REMEMBERED_WARNINGS:
            self._warned.clear()
        self._warned.add(text)
