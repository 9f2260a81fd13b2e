"""One model's changes of spec that wait or are under way, and how the last one ended. The log keeps both."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from onlinekrig.errors import InputError
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.spec_changes import SpecChange
from onlinekrig.service.writer import Draft
from onlinekrig.storage.log import Log

FACT = "rebuilds"
CONFIGURED = "configured"  # the fact with what the config file said of the model when that was last applied

Finish = Callable[[Draft, ServedSpec, int], Any]
"""Adds to the transaction of a change, given the new spec and how many readings were re-placed."""


@dataclass(eq=False)
class Job:
    """One change. Its `outcome` is what `finish` returned, or the error."""

    change: SpecChange
    # A change with a `finish` is answered only once it is made, so a restart need not resume it.
    finish: Finish | None = None
    asked_at: float = field(default_factory=time.time)
    starts: int = 0  # of the service, since it was asked for
    is_quick: bool = False  # whether it reads no log, and nothing is ahead of it
    stage: str = "waiting"
    readings: int = 0  # that were read from the log so far
    warnings: list[str] = field(default_factory=list)
    outcome: Future[Any] = field(default_factory=Future)
    cancelled: threading.Event = field(default_factory=threading.Event)

    def described(self) -> dict[str, Any]:
        return {"keys": sorted(self.change.keys), "asked_at": self.asked_at, "warnings": self.warnings}

    def record(self, outcome: str, **more: Any) -> dict[str, Any]:
        """What is kept of it once it has ended."""
        return self.described() | {"outcome": outcome, "seconds": time.time() - self.asked_at} | more


@dataclass(eq=False)
class Queue:
    """`jobs` is replaced and never changed in place, so that any thread may read it."""

    jobs: tuple[Job, ...] = ()
    last: dict[str, Any] | None = None
    worker: threading.Thread | None = None
    asking: threading.Lock = field(default_factory=threading.Lock)  # held while a change is checked and added
    pruning: threading.Lock = field(default_factory=threading.Lock)  # held while the model's log is pruned

    @classmethod
    def recalled(cls, log: Log, stream: int) -> "Queue":
        """As it was when the service last ran."""
        fact = log.recall(stream, FACT) or {"jobs": [], "last": None}
        jobs = [
            Job(SpecChange(**job["change"]), asked_at=job["asked_at"], starts=job["starts"] + 1) for job in fact["jobs"]
        ]
        return cls(jobs=tuple(jobs), last=fact["last"])

    def described(self) -> dict[str, Any]:
        """What GET says of them."""
        jobs = self.jobs
        running = None
        if jobs:
            running = jobs[0].described() | {
                "stage": jobs[0].stage,
                "readings": jobs[0].readings,
                "queued": len(jobs) - 1,
            }
        return {"rebuilding": running, "last_rebuild": self.last}

    def projected(self, spec: ServedSpec) -> ServedSpec:
        """The spec as it will be once all of the jobs are done."""
        for job in self.jobs:
            with suppress(InputError):  # that job will fail
                spec = job.change.applied_to(spec)
        return spec


def as_fact(jobs: tuple[Job, ...], last: dict[str, Any] | None) -> dict[str, Any]:
    """A queue as the log keeps it."""
    kept = [job for job in jobs if job.finish is None]
    listed = [{"change": asdict(job.change), "asked_at": job.asked_at, "starts": job.starts} for job in kept]
    return {"jobs": listed, "last": last}
