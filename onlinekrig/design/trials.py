"""Trials, and the events that a study's history is made of."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from onlinekrig.design.space import Params

MAX_TRIALS = 5000
Event = dict[str, Any]  # a trial's `id` and the fields that change, as JSON


@dataclass(frozen=True)
class Trial:
    """`status` is pending, expired, done or failed. `values` holds each measured response."""

    id: int
    params: Params
    status: str = "pending"
    value: float | None = None
    values: dict[str, float] = field(default_factory=dict, repr=False)
    reason: str = field(default="", repr=False)  # of a failure
    asked_at: float | None = field(default=None, repr=False)
    key: str | None = field(default=None, repr=False)  # of the request that asked for it


@dataclass(frozen=True)
class Best:
    """The trial that is believed best: its measured `value`, and the model's `mean` and `std` there."""

    id: int
    params: Params
    value: float
    mean: float
    std: float


@dataclass(frozen=True)
class Outlook:
    """Whether more runs are unlikely to pay. `remaining` is the best expected improvement of one more
    run, the root mean variance over the space, or the expected share misclassified, by the goal.
    """

    converged: bool
    remaining: float
    text: str


def apply(trials: list[Trial], event: Event) -> None:
    if event["id"] == len(trials):
        trials.append(Trial(**event))
    else:
        trials[event["id"]] = replace(trials[event["id"]], **event)


class Session(Protocol):
    def unseen(self) -> list[Event]:
        """What others have written since this journal was last read."""

    def write(self, events: list[Event]) -> None:
        """All or none, durably."""


class Journal(Protocol):
    def session(self) -> AbstractContextManager[Session]:
        """Sole access to the study's history."""


class NoJournal:
    """For a study that lives in memory."""

    @contextmanager
    def session(self) -> Iterator["NoJournal"]:
        yield self

    def unseen(self) -> list[Event]:
        return []

    def write(self, events: list[Event]) -> None:
        return None
