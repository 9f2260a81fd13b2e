"""The service's studies, on its own log."""

import asyncio
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from onlinekrig.design.notes import warn_of
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.study import plan_of, space_changed, study_on
from onlinekrig.design.study_log import LogJournal, differences
from onlinekrig.design.study_spec import StudySpec
from onlinekrig.design.study_tables import summary_of
from onlinekrig.design.trials import Trial
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.service.config import Limits
from onlinekrig.service.refusals import Refusal, check_name
from onlinekrig.storage.log import Log, StorageError, Stream

Result = TypeVar("Result")

_THREADS = 4  # studies that can be worked on at a time
# The Retry-After of a refusal, in seconds.
_RETRY_WHEN_BUSY = 1
_RETRY_WHEN_FULL = 60


class ServedStudy:
    """One study of the service, with the queue of its requests."""

    def __init__(self, log: Log, stream: Stream) -> None:
        self.name = stream.name
        self.stream = stream
        self.study = study_on(StudyPlan.from_spec(stream.spec), LogJournal.on_open_log(log, stream.id))
        self.plan = plan_of(self.study)  # as of the last request
        self.turn = asyncio.Lock()
        self.waiting = 0  # requests that have the turn or wait for it
        self.trials = self.study.trials  # as of the last request, so that listing never waits for an ask
        self._summary: dict[str, Any] | None = None
        self._summarized: list[Trial] = []  # the trials that `_summary` is about

    def brief(self) -> dict[str, Any]:
        """Its entry in the list of studies."""
        statuses = [trial.status for trial in self.trials]
        return {
            "name": self.name,
            "factors": self.plan.space.names,
            "responses": self.plan.responses,
            "goal": self.stream.spec["goal"],
            "trials": len(statuses),
            "done": statuses.count("done"),
            "failed": statuses.count("failed"),
        }

    def change_space(self, factors: Mapping[str, Any]) -> dict[str, Any]:
        """Its summary after a change of factors, with the warnings on that."""
        warnings = space_changed(self.study, factors)
        self.plan, self._summary = plan_of(self.study), None
        return self.described() | {"warnings": warnings}

    def described(self) -> dict[str, Any]:
        """Its summary, which is kept until a trial changes, since pages keep asking for it."""
        trials = self.study.trials
        if self._summary is None or self._summarized != trials:
            self._summary = {"name": self.name} | summary_of(self.study)
            self._summarized = trials
        return self._summary


class Studies:
    """The studies on the log, by name. Those in the configuration are created if they are not there."""

    def __init__(self, log: Log, limits: Limits, configured: Mapping[str, StudySpec]) -> None:
        self._log = log
        self._limits = limits
        self._lock = threading.Lock()  # for creating and deleting
        self._threads = ThreadPoolExecutor(_THREADS, "study")  # their own, so that asks hold up no prediction
        self._held = {stream.name: ServedStudy(log, stream) for stream in log.streams("study")}
        for name, spec in configured.items():
            try:
                _, warnings = self.put(name, spec)
                warn_of(f"studies.{name}: {line}" for line in warnings)
            except (InputError, Refusal) as error:
                raise InputError(f"studies.{name}: {error}") from None

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def all(self) -> list[ServedStudy]:
        return list(self._held.values())

    def get(self, name: str) -> ServedStudy:
        served = self._held.get(name)
        if served is None:
            raise Refusal(404, str(unknown_name("study", name, list(self._held))))
        return served

    def put(self, name: str, spec: StudySpec) -> tuple[bool, list[str]]:
        """Create a study, unless it exists with this spec. Returns whether it is new, and warnings on the spec."""
        check_name(name, "study")
        plan = spec.plan()
        with self._lock:
            if name in self._held:
                differing = differences(self._log, self._held[name].stream, plan, any_seed=spec.seed is None)
                if differing:
                    keys = ", ".join(differing)
                    raise Refusal(
                        409, f"the study {name} exists with another {keys}; delete it first, or use another name"
                    )
                return False, plan.notes.lines()
            if name.lower() in map(str.lower, self._held):
                raise Refusal(409, f"a study's name differs from {name!r} only in letter case")
            if len(self._held) >= self._limits.studies:
                raise Refusal(429, f"the service holds its limit of {self._limits.studies} studies", _RETRY_WHEN_FULL)
            self._held[name] = ServedStudy(self._log, self._log.create("study", name, plan.to_spec()))
            return True, plan.notes.lines()

    def delete(self, name: str) -> None:
        with self._lock:
            self._log.delete(self.get(name).stream.id)
            del self._held[name]

    async def work(self, served: ServedStudy, task: Callable[[], Result]) -> Result:
        """Run `task` in the study's turn. Requests wait here, where they take no thread."""
        if served.waiting > self._limits.queued_requests:
            raise Refusal(429, f"too many requests are waiting for the study {served.name}", _RETRY_WHEN_BUSY)
        served.waiting += 1
        try:
            async with served.turn:
                return await asyncio.wrap_future(self._threads.submit(self._run, served, task))
        finally:
            served.waiting -= 1

    def _run(self, served: ServedStudy, task: Callable[[], Result]) -> Result:
        self._refuse_if_deleted(served)
        try:
            result = task()
        except StorageError:
            self._refuse_if_deleted(served)  # a study that was deleted meanwhile is no fault of the disk
            raise
        served.trials = served.study.trials
        return result

    def _refuse_if_deleted(self, served: ServedStudy) -> None:
        with self._lock:
            if self._held.get(served.name) is not served:
                raise Refusal(404, f"the study {served.name} was deleted")
