"""Studies on the log that the service uses too."""

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.trials import Event
from onlinekrig.errors import InputError
from onlinekrig.storage.log import FILE_NAME, Commit, Entry, Log

_WAIT_SECONDS = 60  # for another process that is asking or telling


class LogJournal:
    """`opened` lends the log: the service's own, or a folder's for as long as one change takes."""

    def __init__(self, opened: Callable[[], AbstractContextManager[Log]], stream: int) -> None:
        self._opened, self._stream, self._seen = opened, stream, 0

    @contextmanager
    def session(self) -> Iterator["LogJournal"]:
        with self._opened() as self._log:
            yield self

    def unseen(self) -> list[Event]:
        found = list(self._log.entries(self._stream, self._seen))
        self._seen = found[-1][0] if found else self._seen
        return [event for _, entry in found for event in json.loads(entry.body)]

    def write(self, events: list[Event]) -> None:
        self._seen = self._log.commit(self._stream, Commit([Entry("trials", json.dumps(events).encode())]))


def differences(stored: dict[str, Any], plan: StudyPlan, any_seed: bool) -> list[str]:
    """The keys in which a plan departs from a stored one."""
    return [key for key, value in plan.to_spec().items() if value != stored[key] and not (key == "seed" and any_seed)]


def open_study(path: str | Path, plan: StudyPlan | None = None, any_seed: bool = False) -> tuple[StudyPlan, LogJournal]:
    """The one study in a folder. With a plan, it is made if it is not there."""
    folder = Path(path).absolute()
    if plan is None and not (folder / FILE_NAME).is_file():
        raise InputError(f"{path} holds no study")

    def opened() -> AbstractContextManager[Log]:
        return closing(Log(folder, _WAIT_SECONDS))

    with opened() as log:
        streams = log.streams("study")
        if not streams and plan is not None:
            streams = [log.create("study", "study", plan.to_spec())]
    if len(streams) != 1:
        raise InputError(f"{path} holds {len(streams)} studies, not one; serve it to reach them by name")
    if plan is not None and (differing := differences(streams[0].spec, plan, any_seed)):
        raise InputError(
            f"{path} holds a study with another {', '.join(differing)}; open it as it is, or use another folder"
        )
    return StudyPlan.from_spec(streams[0].spec), LogJournal(opened, streams[0].id)
