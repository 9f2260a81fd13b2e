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
from onlinekrig.stream import refits
from onlinekrig.stream.state import State
from onlinekrig_workers.cluster import threads_of
from onlinekrig_workers.refit_task import fit_candidate
from onlinekrig_workers.service_cluster import OUTAGE_DELAY, ServiceCluster
from onlinekrig_workers.submission import run_one

OUTCOMES = ("accepted", "rejected", "failed")
_FIRST_DELAY, _LONGEST_DELAY = 2.0, 3600.0  # seconds before a retry; they double
_logger = logging.getLogger("onlinekrig.refits")


class Refittable(Protocol):
    name: str

    @property
    def state(self) -> State: ...

    def swap(self, fit: refits.Fit, base: State, record: dict[str, Any]) -> dict[str, Any]:
        """Catch a fit made on `base` up, put it in use, and note the record, atomically."""

    def note_refit(self, record: dict[str, Any]) -> None: ...


@dataclass
class Turn:
    """One model's standing with the scheduler."""

    running: str = ""  # the reason for the fit under way
    served_at: float = 0.0
    failures: int = 0
    not_before: float = 0.0
    asked: list["Future[dict[str, Any]]"] = field(default_factory=list)


class RefitScheduler:
    """One fit a model at a time. Of the models that are due, the one served longest ago goes first."""

    def __init__(self, models: Callable[[], Iterable[Refittable]], cluster: ServiceCluster) -> None:
        self._models, self._cluster = models, cluster
        self._turns: WeakKeyDictionary[Refittable, Turn] = WeakKeyDictionary()
        self._lock, self._wake, self._stopping = threading.Lock(), threading.Event(), threading.Event()
        self._room, self._running = 1, 0
        self._thread = threading.Thread(target=self._loop, name="refit-scheduler", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()

    def wake(self) -> None:
        self._wake.set()

    def turn(self, model: Refittable) -> Turn:
        with self._lock:
            return self._turns.setdefault(model, Turn())

    def force(self, model: Refittable) -> "Future[dict[str, Any]]":
        """A refit from scratch on the rows held now, whatever the policy and the back-off say."""
        turn, outcome = self.turn(model), Future[dict[str, Any]]()
        outcome.set_running_or_notify_cancel()
        with self._lock:
            turn.asked.append(outcome)
        self.wake()
        return outcome

    def _loop(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            for model, turn in sorted(
                ((model, self.turn(model)) for model in self._models()), key=lambda each: each[1].served_at
            ):
                with self._lock:
                    if turn.running or self._running >= self._room:
                        continue
                    state, asked = model.state, turn.asked
                    waiting = time.monotonic() < turn.not_before or not len(state.readings)
                    turn.running = refits.ASKED if asked else "" if waiting else refits.due(state)
                    if turn.running:
                        turn.asked, self._running = [], self._running + 1
                        threading.Thread(
                            target=self._refit, args=(model, turn, state, asked), name="refit", daemon=True
                        ).start()
            self._wake.wait(0.2)

    def _refit(self, model: Refittable, turn: Turn, base: State, asked: list["Future[dict[str, Any]]"]) -> None:
        began, longest = time.monotonic(), _LONGEST_DELAY
        record: dict[str, Any] = {"reason": turn.running, "observations": len(base.readings)}
        try:
            client = self._cluster.client()
            self._room = max(threads_of(client) - 1, 1)  # one thread stays free for maps
            result = run_one(client, fit_candidate, (model_file.to_bytes(base), turn.running), self._stopping)
            fit = entries.fit_from(result["fit"])
            record |= {
                "covariance": repr(fit.parameters.covariance),
                "noise": fit.parameters.noise.tolist(),
                "seconds": time.monotonic() - began,
            }
            record |= {name: result[name] for name in ("crps", "crps_before")}
            record = (
                record | {"outcome": "rejected", "detail": result["worse"]}
                if result["worse"]
                else model.swap(fit, base, record | {"outcome": "accepted"})
            )
        except Exception as error:  # whatever went wrong, the model in use stays
            longest = OUTAGE_DELAY if isinstance(error, ConnectionError) else longest
            record |= {
                "outcome": "failed",
                "detail": f"{type(error).__name__}: {error}"[:500],
                "seconds": time.monotonic() - began,
            }
        if record["outcome"] == "accepted":
            turn.failures, turn.not_before = 0, 0.0
        elif not self._stopping.is_set():
            record["retry_in"] = min(_FIRST_DELAY * 2 ** min(turn.failures, 20), longest)
            turn.failures, turn.not_before = turn.failures + 1, time.monotonic() + record["retry_in"]
            _logger.warning("refit of %s %s: %s", model.name, record["outcome"], record["detail"])
            try:
                model.note_refit(record)
            except Exception as error:  # the disk is full, or the model was deleted
                _logger.warning("the refit of %s could not be noted: %s", model.name, error)
        with self._lock:
            turn.running, turn.served_at, self._running = "", time.monotonic(), self._running - 1
        for outcome in asked:
            outcome.set_result(record)
        self.wake()
