"""One model's single writer: changes queue up, are applied in order and committed as a group."""

import io
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from onlinekrig.errors import InputError
from onlinekrig.service.config import Limits
from onlinekrig.service.metrics import Metrics
from onlinekrig.service.refusals import Refusal
from onlinekrig.storage import entries, model_file
from onlinekrig.storage.log import Commit, Entry, Log, Receipt, StorageError
from onlinekrig.stream.state import State

Result = TypeVar("Result")
_GROUP_SECONDS = 0.05  # a group takes no further change after this long, which bounds the wait
_TAIL_ENTRIES, _TAIL_BYTES = 1000, 4 << 20  # a snapshot is due after so much log
_logger = logging.getLogger("onlinekrig.log")


@dataclass
class Draft:
    """What one change does. Nothing of it is seen by anyone until it is durable."""

    state: State
    earlier_receipt: Callable[[str], Receipt | None]
    commit: Commit = field(default_factory=Commit)
    afterwards: list[Callable[[], None]] = field(default_factory=list)

    def receipt(self, key: str) -> Receipt | None:
        return self.commit.receipts.get(key) or self.earlier_receipt(key)

    def record(self, state: State, entry: Entry) -> None:
        self.state = state
        self.commit.entries.append(entry)


@dataclass(frozen=True)
class _Waiting:
    change: Callable[[Draft], Any]
    rows: int
    leads: bool
    outcome: "Future[Any]"


class Writer:
    """`published` is always durable: the state, and the number of the last entry in it."""

    def __init__(self, log: Log, stream: int, new: State, threads: Executor, limits: Limits, metrics: Metrics) -> None:
        self.log, self.stream, self._threads, self._limits, self._metrics = log, stream, threads, limits, metrics
        self._lock, self._idle, self._saving = threading.Lock(), threading.Event(), threading.Lock()
        self._queue: deque[_Waiting] = deque()
        self._closed: Refusal | None = None
        self.queued_rows = self._tail_entries = self._tail_bytes = 0
        self._idle.set()
        self._saved, content = log.snapshot(stream)
        state = model_file.read(io.BytesIO(content), f"the snapshot in {log.folder}") if content else new
        seq, self._snapshot_bytes = self._saved, len(content)
        for seq, entry in log.entries(stream, self._saved):
            try:
                state = entries.replay(state, entry)
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(f"entry {seq} of the log in {log.folder} is damaged: {error}") from error
            self._tail_entries, self._tail_bytes = self._tail_entries + 1, self._tail_bytes + len(entry.body)
        self.published = state, seq

    def submit(self, change: Callable[[Draft], Result], rows: int = 0, leads: bool = False) -> "Future[Result]":
        """The future ends once the change is durable, or has failed without any effect."""
        waiting = _Waiting(change, rows, leads, Future())
        waiting.outcome.set_running_or_notify_cancel()  # a client that hangs up cannot half cancel it
        with self._lock:
            if self._closed:
                raise Refusal(self._closed.status, str(self._closed), self._closed.retry_after)
            if (
                rows
                and self._queue
                and (
                    self.queued_rows + rows > self._limits.queued_rows
                    or len(self._queue) >= self._limits.queued_requests
                )
            ):
                raise Refusal(
                    429, f"{self.queued_rows:,} rows are already waiting for this model; send this again shortly", 1
                )
            self._queue.append(waiting)
            self.queued_rows += rows
            if self._idle.is_set():
                self._idle.clear()
                self._threads.submit(self._drain)
        return waiting.outcome

    def close(self, why: Refusal) -> None:
        """Finish what is queued, and refuse the rest."""
        with self._lock:
            self._closed = why
        self._idle.wait()
        with self._saving:
            pass

    def reopen(self) -> None:
        with self._lock:
            self._closed = None

    def save_snapshot(self) -> None:
        with self._saving:
            state, seq = self.published
            if seq > self._saved:
                self._tail_entries = self._tail_bytes = 0
                try:
                    content = model_file.to_bytes(state)
                    self.log.save_snapshot(self.stream, seq, content)
                    self._saved, self._snapshot_bytes = seq, len(content)
                except StorageError as error:  # the log still has everything
                    _logger.warning("no snapshot was saved: %s", error)

    def _drain(self) -> None:
        try:
            self._write_group()
        finally:
            with self._lock:
                if self._queue:  # behind the other models' work, so that none is starved
                    self._threads.submit(self._drain)
                else:
                    self._idle.set()

    def _write_group(self) -> None:
        (state, seq), group, began = self.published, Commit(), time.monotonic()
        applied: list[tuple[_Waiting, Draft | None, Any]] = []
        while self._queue and (not applied or (time.monotonic() - began < _GROUP_SECONDS and not self._queue[0].leads)):
            with self._lock:
                waiting = self._queue.popleft()
                self.queued_rows -= waiting.rows
            draft = Draft(state, lambda key: group.receipts.get(key) or self.log.receipt(self.stream, key))
            try:
                applied.append((waiting, draft, waiting.change(draft)))
            except Exception as error:  # it is the sender's to see, and the others go on
                applied.append((waiting, None, error))
                continue
            state = draft.state
            group.entries += draft.commit.entries
            group.notes += draft.commit.notes
            group.receipts |= draft.commit.receipts
        try:
            if group != Commit():
                with self._metrics.commit_seconds.time():
                    seq = self.log.commit(self.stream, group) or seq
            self.published = state, seq
        except Exception as error:
            applied, group = [(waiting, None, error) for waiting, _, _ in applied], Commit()
        for waiting, done, outcome in applied:
            if done is None:
                waiting.outcome.set_exception(outcome)
                continue
            for action in done.afterwards:
                try:
                    action()
                except Exception:  # the change is durable, so it and the rest must still be answered
                    _logger.exception("a change could not be announced")
            waiting.outcome.set_result(outcome)
        self._tail_entries += sum(_TAIL_ENTRIES if entry.kind == "parameters" else 1 for entry in group.entries)
        self._tail_bytes += sum(len(entry.body) for entry in group.entries)
        # Waiting for a share of the snapshot's size keeps the cost of a row flat.
        due = self._tail_entries >= max(_TAIL_ENTRIES, self._snapshot_bytes >> 14) or self._tail_bytes >= max(
            _TAIL_BYTES, self._snapshot_bytes // 2
        )
        if due and not self._saving.locked() and not self._closed:
            self._threads.submit(self.save_snapshot)
