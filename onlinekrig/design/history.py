"""A study's trials as a series of events, and the journal that keeps those."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

from onlinekrig.design.trials import MAX_TRIALS, Trial
from onlinekrig.errors import InputError

Event = dict[str, Any]  # as JSON: a trial's `id` and the fields that change, or the factors that change as `space`


def apply(trials: list[Trial], event: Event) -> None:
    """Add or change the trial that an event is about."""
    if event["id"] == len(trials):
        trials.append(Trial(**event))
    else:
        trials[event["id"]] = replace(trials[event["id"]], **event)


class Session(Protocol):
    """Sole access to a journal."""

    def unseen(self) -> list[Event]:
        """What others have written since this journal was last read."""

    def write(self, events: list[Event]) -> None:
        """Store the events durably, all or none."""


class Journal(Protocol):
    """Where a study's events are kept, perhaps shared with other processes."""

    @property
    def folder(self) -> Path | None:
        """The folder that holds the events, if one does."""

    def session(self) -> AbstractContextManager[Session]:
        """Wait for sole access."""


class NoJournal:
    """The journal of a study that lives in memory. It keeps nothing."""

    folder = None

    @contextmanager
    def session(self) -> Iterator["NoJournal"]:
        yield self

    def unseen(self) -> list[Event]:
        return []

    def write(self, events: list[Event]) -> None:
        return None


@dataclass
class Draft:
    """A change under way: its events, and the trials as they will be once those are stored."""

    trials: list[Trial]
    events: list[Event] = field(default_factory=list)

    def add(self, event: Event) -> None:
        self.events.append(event)
        apply(self.trials, event)


@dataclass
class History:
    """The trials that a journal's events add up to. Its user must let in one thread at a time."""

    journal: Journal
    expire_after: float | None  # seconds
    change_space: Callable[[dict[str, Any]], None]  # is told of each event that changes factors
    trials: list[Trial] = field(default_factory=list)
    _is_in_session: bool = False

    def catch_up(self) -> None:
        """Read what other processes have written, unless a change is under way, which has read it."""
        if self.journal.folder is not None and not self._is_in_session:
            with self.changing():
                pass

    @contextmanager
    def changing(self) -> Iterator[Draft]:
        """A draft on the current trials. Its events count once they are durable, and not at all after an error."""
        with self._session() as session:
            for event in session.unseen():
                self._apply(event)
            draft = Draft(self._marking_expired())
            yield draft
            if any(event.get("id", 0) >= MAX_TRIALS for event in draft.events):
                raise InputError(f"a study can hold at most {MAX_TRIALS:,} trials")
            if draft.events:
                session.write(draft.events)
            for event in draft.events:
                self._apply(event)

    @contextmanager
    def _session(self) -> Iterator[Session]:
        with self.journal.session() as session:
            self._is_in_session = True
            try:
                yield session
            finally:
                self._is_in_session = False

    def _apply(self, event: Event) -> None:
        if "id" in event:
            apply(self.trials, event)
        else:
            self.change_space(event["space"])

    def _marking_expired(self) -> list[Trial]:
        """A new list of the trials. Expiry follows from the clock, so it is never stored."""
        trials = list(self.trials)
        if self.expire_after is not None:
            oldest = time.time() - self.expire_after
            for trial in self.trials:
                if trial.status == "pending" and (trial.asked_at or 0) < oldest:
                    trials[trial.id] = replace(trial, status="expired")
        return trials
