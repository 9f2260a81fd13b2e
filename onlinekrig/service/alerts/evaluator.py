"""Evaluating the rules about levels in the background, at a bounded share of the machine."""

import logging
import threading
import time
from collections import deque
from collections.abc import Generator

from onlinekrig.service.alerts import levels
from onlinekrig.service.alerts.findings import Finding
from onlinekrig.service.alerts.rules import Rule
from onlinekrig.service.config import ServedSpec
from onlinekrig.stream.state import State
from onlinekrig_workers.refit_scheduler import error_text

_IDLE_SECONDS = 0.1  # between looks for work
_REST_PER_WORK = 1.0  # so the thread works for half of the time at most
_RETRY_SECONDS = 30  # after an error, even if the model has not changed
_logger = logging.getLogger("onlinekrig.alerts")


class Job:
    """One rule's latest finding, and the evaluation that is under way."""

    def __init__(self, name: str, rule: Rule) -> None:
        self.name = name
        self.rule = rule
        self.finding = Finding(None, "it has not been evaluated yet")
        self.version: int | None = None  # of the state that the finding is about
        self.is_running = False
        self.is_wanted = True  # until its rule is gone, when its evaluation is given up
        self._retry_at = float("inf")

    def is_due(self, state: State) -> bool:
        return not self.is_running and (self.version != state.version or time.monotonic() > self._retry_at)

    def run(self, spec: ServedSpec, state: State) -> Generator[bool, None, None]:
        """Yields true after each piece of work but the last."""
        self._retry_at = float("inf")
        try:
            evaluation = levels.evaluate(self.rule, spec, state)
            while self.is_wanted:
                next(evaluation)
                yield True
        except StopIteration as end:
            self.finding = end.value
        except Exception as error:  # whatever went wrong, it is shown and tried again
            failure = Finding(None, f"it cannot be evaluated: {error_text(error)}")
            if failure != self.finding:
                _logger.warning("%s: %s", self.name, failure.text)
            self.finding = failure
            self._retry_at = time.monotonic() + _RETRY_SECONDS
        self.version = state.version
        self.is_running = False


class Evaluator:
    """One thread gives the jobs a piece of work each in turn, so that a large grid does not keep the rest waiting."""

    def __init__(self, stopping: threading.Event) -> None:
        self._stopping = stopping
        self._turns: deque[Generator[bool, None, None]] = deque()
        self.thread = threading.Thread(target=self._loop, name="levels", daemon=True)

    def refresh(self, job: Job, spec: ServedSpec, state: State) -> None:
        """Have the job evaluated on this state, unless it has been, or is still busy with an earlier one."""
        if job.is_due(state):
            job.is_running = True
            self._turns.append(job.run(spec, state))

    def work(self) -> bool:
        """Do the piece of work whose turn it is. Returns whether there was one."""
        if not self._turns:
            return False
        turn = self._turns.popleft()
        if next(turn, False):
            self._turns.append(turn)
        return True

    def _loop(self) -> None:
        while not self._stopping.is_set():
            began = time.monotonic()
            has_worked = self.work()
            self._stopping.wait(_REST_PER_WORK * (time.monotonic() - began) if has_worked else _IDLE_SECONDS)
