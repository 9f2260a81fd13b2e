"""One model's single writer: changes queue up, are applied in order and committed as a group."""

import io
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from onlinekrig.errors import InputError
from onlinekrig.service.config import Limits
from onlinekrig.service.metrics import Metrics
from onlinekrig.service.refusals import Refusal
from onlinekrig.storage import entries, model_file
from onlinekrig.storage.log import Commit, Entry, Log, Receipt, StorageError
from onlinekrig.stream.state import State

Result = TypeVar("Result")
_GROUP_SECONDS = 0.05  # a group takes no further change after this long, which bounds the wait
# The tail is the log since the last snapshot, which a restart must replay. A snapshot is due once it is this long.
_TAIL_ENTRIES = 1000
_TAIL_BYTES = 4 << 20
_TAIL_SECONDS = 0.2  # of work to apply it, which a restart would spend again for each model
# A large model waits for a tail in proportion to its snapshot, which keeps the cost of a row flat.
_SNAPSHOT_BYTES_PER_TAIL_ENTRY = 1 << 14
_SNAPSHOT_BYTES_PER_TAIL_BYTE = 2
_SNAPSHOT_BYTES_PER_TAIL_SECOND = 2 << 20
_logger = logging.getLogger("onlinekrig.log")


@dataclass
class Draft:
    """What one change does. Nothing of it is seen by anyone until it is durable."""

    state: State
    earlier_receipt: Callable[[str], Receipt | None]  # looks a key up among the changes before this one
    commit: Commit = field(default_factory=Commit)
    afterwards: list[Callable[[], None]] = field(default_factory=list)  # called once it is durable

    def receipt(self, key: str) -> Receipt | None:
        """What this change or an earlier one answered to a key."""
        return self.commit.receipts.get(key) or self.earlier_receipt(key)

    def record(self, state: State, entry: Entry) -> None:
        """Go on to a new state, with the log entry whose replay leads to it."""
        self.commit.entries.append(entries.dated(entry, self.state))
        self.state = state


class Published(NamedTuple):
    """A durable state, and the number of the last log entry in it."""

    state: State
    seq: int


@dataclass(frozen=True)
class _Waiting:
    """A change in the queue."""

    change: Callable[[Draft], Any]
    rows: int
    leads: bool
    outcome: Future[Any]


@dataclass
class _Applied:
    """A change that has run, and whose sender has no answer yet."""

    outcome: Future[Any]
    draft: Draft
    result: Any = None
    error: Exception | None = None

    def answer(self) -> None:
        if self.error is not None:
            self.outcome.set_exception(self.error)
            return
        for action in self.draft.afterwards:
            try:
                action()
            except Exception:  # the change is durable, so it and the rest must still be answered
                _logger.exception("a change could not be announced")
        self.outcome.set_result(self.result)


class Writer:
    """Applies one model's changes in order. Readers take `published`, which is always durable.

    It begins by restoring the model from its stream in the log. `new` is the state before any entry.
    """

    def __init__(self, log: Log, stream: int, new: State, threads: Executor, limits: Limits, metrics: Metrics) -> None:
        self.log = log
        self.stream = stream
        self._threads = threads
        self._limits = limits
        self._metrics = metrics

        self._lock = threading.Lock()  # guards the queue
        self._queue: deque[_Waiting] = deque()
        self.queued_rows = 0
        self._closed: Refusal | None = None
        self._idle = threading.Event()  # clear while a drain is under way or scheduled
        self._idle.set()

        self._saving = threading.Lock()  # held while a snapshot is written
        self._snapshot_seq, snapshot = log.snapshot(stream)
        self._snapshot_bytes = len(snapshot)
        self._tail_entries = 0
        self._tail_bytes = 0
        self._tail_seconds = 0.0
        state = model_file.read(io.BytesIO(snapshot), f"the snapshot in {log.folder}") if snapshot else new
        self.published = self._replay_tail(state)

    def submit(self, change: Callable[[Draft], Result], rows: int = 0, leads: bool = False) -> Future[Result]:
        """Queue a change. The future ends once it is durable, or has failed without any effect.

        A change with `rows` is refused while the queue is full. One that `leads` is the first of its
        group, so all earlier changes are in the log when it runs.
        """
        outcome: Future[Result] = Future()
        outcome.set_running_or_notify_cancel()  # a client that hangs up cannot half cancel it
        with self._lock:
            if self._closed is not None:
                raise Refusal(self._closed.status, str(self._closed), self._closed.retry_after)
            if rows and not self._has_room_for(rows):
                message = f"{self.queued_rows:,} rows are already waiting for this model; send this again shortly"
                raise Refusal(429, message, retry_after=1)
            self._queue.append(_Waiting(change=change, rows=rows, leads=leads, outcome=outcome))
            self.queued_rows += rows
            if self._idle.is_set():
                self._idle.clear()
                self._threads.submit(self._drain)
        return outcome

    def close(self, why: Refusal) -> None:
        """Finish what is queued, and refuse the rest."""
        with self._lock:
            self._closed = why
        self._idle.wait()
        with self._saving:  # waits for a snapshot that is being written
            pass

    def reopen(self) -> None:
        with self._lock:
            self._closed = None

    def save_snapshot(self) -> None:
        """Store the published state, unless the last snapshot already has it."""
        with self._saving:
            state, seq = self.published
            if seq <= self._snapshot_seq:
                return
            self._clear_tail()
            try:
                snapshot = model_file.to_bytes(state)
                self.log.save_snapshot(self.stream, seq, snapshot)
            except StorageError as error:  # the log still has everything
                _logger.warning("no snapshot was saved: %s", error)
                return
            self._snapshot_seq = max(self._snapshot_seq, seq)  # a rebuild may have stored a later one meanwhile
            self._snapshot_bytes = len(snapshot)

    def _replay_tail(self, state: State) -> Published:
        seq = self._snapshot_seq
        began = time.thread_time()
        for seq, entry in self.log.entries(self.stream, self._snapshot_seq):
            try:
                state = entries.replay(state, entry)
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(f"entry {seq} of the log in {self.log.folder} is damaged: {error}") from error
            self._tail_entries += 1
            self._tail_bytes += len(entry.body)
        self._tail_seconds += time.thread_time() - began
        return Published(state, seq)

    def _has_room_for(self, rows: int) -> bool:
        if not self._queue:  # else a change larger than the limit could never be made
            return True
        return self.queued_rows + rows <= self._limits.queued_rows and len(self._queue) < self._limits.queued_requests

    def _drain(self) -> None:
        """Write one group, and schedule the next if changes are waiting."""
        try:
            self._write_group()
        finally:
            with self._lock:
                if self._queue:  # behind the other models' work, so that none is starved
                    self._threads.submit(self._drain)
                else:
                    self._idle.set()

    def _write_group(self) -> None:
        """Apply waiting changes, make them durable together, publish their state, and only then answer them."""
        began = time.thread_time()
        state, group, applied = self._apply_group()
        if group.entries:
            self._tail_seconds += time.thread_time() - began
        try:
            self._commit_and_publish(state, group)
        except Exception as error:
            group = Commit()
            for change in applied:
                change.error = error
        for change in applied:
            change.answer()
        self._extend_tail(group.entries)
        if group.snapshot is not None:
            self._clear_tail()
        if self._snapshot_is_due() and not self._saving.locked() and self._closed is None:
            self._threads.submit(self.save_snapshot)

    def _apply_group(self) -> tuple[State, Commit, list[_Applied]]:
        """Run changes from the queue. Returns the state after them, what they add to the log, and each one's result."""
        state = self.published.state
        group = Commit()
        applied: list[_Applied] = []
        began = time.monotonic()

        def earlier_receipt(key: str) -> Receipt | None:
            return group.receipts.get(key) or self.log.receipt(self.stream, key)

        while self._queue:
            if applied and (time.monotonic() - began >= _GROUP_SECONDS or self._queue[0].leads):
                break
            with self._lock:
                waiting = self._queue.popleft()
                self.queued_rows -= waiting.rows
            draft = Draft(state, earlier_receipt)
            try:
                result = waiting.change(draft)
            except Exception as error:  # it is the sender's to see, and the others go on
                applied.append(_Applied(waiting.outcome, draft, error=error))
                continue
            applied.append(_Applied(waiting.outcome, draft, result=result))
            state = draft.state
            group.extend(draft.commit)
            if group.spec is not None:  # later changes need it in use, and its snapshot would lack them
                break
        return state, group, applied

    def _commit_and_publish(self, state: State, group: Commit) -> None:
        seq = self.published.seq
        if group != Commit():
            with self._metrics.commit_seconds.time():
                # A group of only notes and receipts has no new number.
                seq = self.log.commit(self.stream, group) or seq
        if group.snapshot is not None:
            self._snapshot_seq = seq
            self._snapshot_bytes = len(group.snapshot)
        self.published = Published(state, seq)

    def _clear_tail(self) -> None:
        self._tail_entries = 0
        self._tail_bytes = 0
        self._tail_seconds = 0.0

    def _extend_tail(self, written: list[Entry]) -> None:
        # Replaying a refit builds the whole engine anew, so it counts as a full tail.
        self._tail_entries += sum(_TAIL_ENTRIES if entry.kind == "parameters" else 1 for entry in written)
        self._tail_bytes += sum(len(entry.body) for entry in written)

    def _snapshot_is_due(self) -> bool:
        most_entries = max(_TAIL_ENTRIES, self._snapshot_bytes // _SNAPSHOT_BYTES_PER_TAIL_ENTRY)
        most_bytes = max(_TAIL_BYTES, self._snapshot_bytes // _SNAPSHOT_BYTES_PER_TAIL_BYTE)
        most_seconds = max(_TAIL_SECONDS, self._snapshot_bytes / _SNAPSHOT_BYTES_PER_TAIL_SECOND)
        return (
            self._tail_entries >= most_entries or self._tail_bytes >= most_bytes or self._tail_seconds >= most_seconds
        )
