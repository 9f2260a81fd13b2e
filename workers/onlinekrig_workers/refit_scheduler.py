"""Applying the refit policy across all of a service's models, in the background."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from onlinekrig.storage import entries, model_file
from onlinekrig.stream import refits, swaps
from onlinekrig.stream.state import State
from onlinekrig_workers.cluster import threads_of
from onlinekrig_workers.refit_task import fit_candidate
from onlinekrig_workers.service_cluster import OUTAGE_DELAY, ServiceCluster
from onlinekrig_workers.submission import run_one

OUTCOMES = ("accepted", "rejected", "failed")
_POLL_SECONDS = 0.2  # how soon the end of a delay is noticed
_DETAIL_CHARACTERS = 500  # of an error's text, in the history
_logger = logging.getLogger("onlinekrig.refits")


RefitRecord = dict[str, Any]
"""One entry in a model's history of refits: its reason, its outcome and the candidate."""


class Refittable(Protocol):
    """What the scheduler needs of a served model."""

    name: str

    @property
    def state(self) -> State: ...

    def swap(self, fit: refits.Fit, base: State, record: RefitRecord) -> RefitRecord:
        """Put a fit that was made on `base` in use and add the record to the history, as one change."""

    def note_refit(self, record: RefitRecord) -> None:
        """Add the record of a refit that changed nothing to the history."""


@dataclass
class Turn:
    """What the scheduler remembers of one model. Times are those of `time.monotonic`."""

    running: str = ""  # the reason for the fit under way, or empty
    served_at: float = 0.0  # when its last fit ended
    failures: int = 0  # fits in a row that failed or were rejected
    not_before: float = 0.0  # the end of the delay after a failure
    asked: list[Future[RefitRecord]] = field(default_factory=list)  # forced refits that have not begun


class RefitScheduler:
    """Runs at most one fit for each model at a time. Of those that are due, the one served longest ago goes first."""

    def __init__(self, models: Callable[[], Iterable[Refittable]], cluster: ServiceCluster) -> None:
        self._models = models
        self._cluster = cluster
        self._turns: WeakKeyDictionary[Refittable, Turn] = WeakKeyDictionary()
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._stopping = threading.Event()
        self._running_fits = 0
        self._most_fits = 1  # until the first fit has counted the cluster's threads
        self._thread = threading.Thread(target=self._loop, name="refit-scheduler", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()

    def wake(self) -> None:
        """Look at once for refits that are due."""
        self._wake.set()

    def turn(self, model: Refittable) -> Turn:
        with self._lock:
            return self._turns.setdefault(model, Turn())

    def force(self, model: Refittable) -> Future[RefitRecord]:
        """Queue a refit from scratch on the rows held, whatever the policy and the delay after a failure say."""
        turn = self.turn(model)
        outcome: Future[RefitRecord] = Future()
        outcome.set_running_or_notify_cancel()  # so that it cannot be cancelled
        with self._lock:
            turn.asked.append(outcome)
        self.wake()
        return outcome

    def _loop(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            for model in sorted(self._models(), key=lambda model: self.turn(model).served_at):
                self._start_if_due(model)
            self._wake.wait(_POLL_SECONDS)

    def _start_if_due(self, model: Refittable) -> None:
        turn = self.turn(model)
        with self._lock:
            if turn.running or self._running_fits >= self._most_fits:
                return
            state = model.state
            turn.running = _reason_to_refit(turn, state)
            if not turn.running:
                return
            asked = turn.asked
            turn.asked = []
            self._running_fits += 1
            threading.Thread(target=self._refit, args=(model, turn, state, asked), name="refit", daemon=True).start()

    def _refit(self, model: Refittable, turn: Turn, base: State, asked: list[Future[RefitRecord]]) -> None:
        """One refit from start to end, in a thread of its own."""
        record, longest_delay = self._attempt(model, base, turn.running)
        if record["outcome"] == "accepted":
            turn.failures = 0
            turn.not_before = 0.0
        elif not self._stopping.is_set():
            _back_off(model, turn, record, longest_delay)
        with self._lock:
            turn.running = ""
            turn.served_at = time.monotonic()
            self._running_fits -= 1
        for outcome in asked:
            outcome.set_result(record)
        self.wake()

    def _attempt(self, model: Refittable, base: State, reason: str) -> tuple[RefitRecord, float]:
        """Fit a candidate on the cluster, and put it in use unless it is worse.

        Returns the record, and the longest delay in seconds before another attempt.
        """
        began = time.monotonic()
        record: RefitRecord = {"reason": reason, "observations": len(base.readings)}
        try:
            client = self._cluster.client()
            self._most_fits = max(threads_of(client) - 1, 1)  # one thread stays free for maps
            result = run_one(client, fit_candidate, (model_file.to_bytes(base), reason), self._stopping)
            fit = entries.fit_from(result["fit"])
            record |= {
                "covariance": repr(fit.parameters.covariance),
                "noise": fit.parameters.noise.tolist(),
                "seconds": time.monotonic() - began,
                "crps": result["crps"],
                "crps_before": result["crps_before"],
            }
            if result["worse"]:
                record |= {"outcome": "rejected", "detail": result["worse"]}
            else:
                record = model.swap(fit, base, record | {"outcome": "accepted"})
        except Exception as error:  # whatever went wrong, the model in use stays
            record |= {"outcome": "failed", "detail": error_text(error), "seconds": time.monotonic() - began}
            if isinstance(error, ConnectionError):
                return record, OUTAGE_DELAY
        return record, swaps.LONGEST_DELAY


def error_text(error: Exception) -> str:
    """The kind and the text of an error in background work, short enough to be kept and shown."""
    return f"{type(error).__name__}: {error}"[:_DETAIL_CHARACTERS]


def _reason_to_refit(turn: Turn, state: State) -> str:
    """Empty if no refit should begin now."""
    if turn.asked:
        return refits.ASKED
    if time.monotonic() < turn.not_before or not len(state.readings):
        return ""
    return refits.due(state)


def _back_off(model: Refittable, turn: Turn, record: RefitRecord, longest_delay: float) -> None:
    """Put off the next attempt after one that failed or was rejected, and note both in the history."""
    delay = swaps.retry_delay(turn.failures, longest_delay)
    record["retry_in"] = delay
    turn.failures += 1
    turn.not_before = time.monotonic() + delay
    _logger.warning("refit of %s %s: %s", model.name, record["outcome"], record["detail"])
    try:
        model.note_refit(record)
    except Exception as error:  # the disk is full, or the model was deleted
        _logger.warning("the refit of %s could not be noted: %s", model.name, error)
