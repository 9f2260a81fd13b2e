"""The service's studies, on its own log."""

import asyncio
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any, TypeVar

from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.study import Study
from onlinekrig.design.study_log import LogJournal, differences
from onlinekrig.design.study_spec import StudySpec
from onlinekrig.design.study_tables import summary_of
from onlinekrig.design.trials import Trial
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.service.config import Limits
from onlinekrig.service.refusals import Refusal, check_name
from onlinekrig.storage.log import Log, StorageError, Stream

Result = TypeVar("Result")


class ServedStudy:
    def __init__(self, log: Log, stream: Stream) -> None:
        self.name, self.stream, self.plan = stream.name, stream, StudyPlan.from_spec(stream.spec)
        self.study = Study._on(self.plan, LogJournal(lambda: nullcontext(log), stream.id))
        self.turn, self.waiting = asyncio.Lock(), 0
        self.trials = self.study.trials  # as of the last request, so that listing never waits for an ask
        self._summary: tuple[list[Trial], dict[str, Any]] | None = None

    def brief(self) -> dict[str, Any]:
        statuses = [trial.status for trial in self.trials]
        return {
            "name": self.name,
            "factors": self.plan.space.names,
            "responses": self.plan.responses,
            "goal": self.stream.spec["goal"],
            "trials": len(statuses),
            **{status: statuses.count(status) for status in ("done", "failed")},
        }

    def described(self) -> dict[str, Any]:
        """Kept until a trial changes, since pages keep asking."""
        trials = self.study.trials
        if self._summary is None or self._summary[0] != trials:
            self._summary = trials, {"name": self.name} | summary_of(self.study)
        return self._summary[1]


class Studies:
    def __init__(self, log: Log, limits: Limits, configured: Mapping[str, StudySpec]) -> None:
        self._log, self._limits, self._lock = log, limits, threading.Lock()
        self._threads = ThreadPoolExecutor(4, "study")  # their own, so that asks hold up no prediction
        self._held = {stream.name: ServedStudy(log, stream) for stream in log.streams("study")}
        for name, spec in configured.items():
            try:
                self.put(name, spec)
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

    def put(self, name: str, spec: StudySpec) -> bool:
        """Returns whether the study is new."""
        check_name(name, "study")
        plan = spec.plan()
        with self._lock:
            if name in self._held:
                if differing := differences(self._held[name].stream.spec, plan, spec.seed is None):
                    keys = ", ".join(differing)
                    raise Refusal(
                        409, f"the study {name} exists with another {keys}; delete it first, or use another name"
                    )
                return False
            if name.lower() in map(str.lower, self._held):
                raise Refusal(409, f"a study's name differs from {name!r} only in letter case")
            if len(self._held) >= self._limits.studies:
                raise Refusal(429, f"the service holds its limit of {self._limits.studies} studies", 60)
            self._held[name] = ServedStudy(self._log, self._log.create("study", name, plan.to_spec()))
            return True

    def delete(self, name: str) -> None:
        with self._lock:
            self._log.delete(self.get(name).stream.id)
            del self._held[name]

    async def work(self, served: ServedStudy, task: Callable[[], Result]) -> Result:
        """Run `task` in the study's turn. Requests wait here, where they take no thread."""
        if served.waiting > self._limits.queued_requests:
            raise Refusal(429, f"too many requests are waiting for the study {served.name}", 1)
        served.waiting += 1
        try:
            async with served.turn:
                return await asyncio.wrap_future(self._threads.submit(self._do, served, task))
        finally:
            served.waiting -= 1

    def _do(self, served: ServedStudy, task: Callable[[], Result]) -> Result:
        self._check_held(served)
        try:
            result = task()
        except StorageError:
            self._check_held(served)
            raise
        served.trials = served.study.trials
        return result

    def _check_held(self, served: ServedStudy) -> None:
        with self._lock:
            if self._held.get(served.name) is not served:
                raise Refusal(404, f"the study {served.name} was deleted")
