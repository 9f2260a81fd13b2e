"""Keeping a study's events on the log: that of a folder, or the service's own."""

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from onlinekrig.aliases import PathLike
from onlinekrig.design.history import Event
from onlinekrig.design.plan import StudyPlan, default_initial, plain_initial
from onlinekrig.design.settings.factors import Range
from onlinekrig.errors import InputError
from onlinekrig.storage.log import Commit, Entry, Log, Stream
from onlinekrig.storage.log_file import FILE_NAME

_WAIT_SECONDS = 60  # for another process that is asking or telling


class LogJournal:
    """A journal that is one stream of a log. `borrow` lends it the log for one session."""

    def __init__(self, folder: Path, stream: int, borrow: Callable[[], AbstractContextManager[Log]]) -> None:
        self.folder = folder
        self._stream = stream
        self._borrow = borrow
        self._last_seen = 0  # the number of the last entry that was read or written

    @classmethod
    def in_folder(cls, folder: Path, stream: int) -> "LogJournal":
        """A journal that opens the log only for each session, so that other processes can share it."""
        return cls(folder, stream, partial(_opened, folder))

    @classmethod
    def on_open_log(cls, log: Log, stream: int) -> "LogJournal":
        """A journal on a log that its caller keeps open."""
        return cls(log.folder, stream, lambda: nullcontext(log))

    @contextmanager
    def session(self) -> Iterator["LogJournal"]:
        with self._borrow() as log:
            self._log = log
            yield self

    def unseen(self) -> list[Event]:
        entries = list(self._log.entries(self._stream, self._last_seen))
        if entries:
            self._last_seen, _ = entries[-1]
        return [event for _, entry in entries for event in json.loads(entry.body)]

    def write(self, events: list[Event]) -> None:
        entry = Entry("trials", json.dumps(events).encode())
        self._last_seen = self._log.commit(self._stream, Commit([entry]))


def differences(log: Log, stream: Stream, plan: StudyPlan, any_seed: bool) -> list[str]:
    """The keys in which a plan departs from a stored one. `any_seed` is for a plan whose seed was drawn at random.

    A factor that was changed in mid-campaign may be given as it was at any time.
    """
    stored = stream.spec
    spec = plan.to_spec()
    if any_seed:
        del spec["seed"]
    is_usual = stored["initial"] == plain_initial(plan.space)  # release 0.1 ignored the number of levels
    if spec["space"] != stored["space"]:
        events = [event for _, entry in log.entries(stream.id, 0) for event in json.loads(entry.body)]
        for name, first in stored["space"].items():
            later = [event["space"][name] for event in events if name in event.get("space", ())]
            if spec["space"].get(name) in later or _lists_the_steps(first, plan.space.factors.get(name)):
                spec["space"][name] = first
                is_usual = True  # the default was that for the factor as it was stored
    if is_usual and plan.initial == default_initial(plan.space):
        del spec["initial"]
    if stored["candidates"] == plan.exact_candidates():
        del spec["candidates"]  # rounded ones used to be left out
    return [key for key, value in spec.items() if value != stored[key]]


def _lists_the_steps(stored: Any, factor: Any) -> bool:
    """Whether a stored factor is the category that release 0.1 made of this stepped `range`."""
    if not (isinstance(stored, list) and isinstance(factor, Range) and factor.integer and factor.step):
        return False
    steps = range(int(factor.low), int(factor.high) + 1, int(factor.step))
    return len(steps) == len(stored) and stored in (list(steps), list(reversed(steps)))


def open_study(path: PathLike, plan: StudyPlan | None = None, any_seed: bool = False) -> tuple[StudyPlan, LogJournal]:
    """The plan and journal of the one study in a folder. With a plan, it must match that or is made from it."""
    folder = Path(path).absolute()
    if plan is None and not (folder / FILE_NAME).is_file():
        raise InputError(f"{path} holds no study")
    with _opened(folder) as log:
        streams = log.streams("study")
        if not streams and plan is not None:
            streams = [log.create("study", "study", plan.to_spec())]
        if len(streams) != 1:
            raise InputError(f"{path} holds {len(streams)} studies, not one; serve it to reach them by name")
        (stream,) = streams
        differing = [] if plan is None else differences(log, stream, plan, any_seed)
    if differing:
        advice = "open it as it is, or use another folder"
        if "space" in differing:
            advice += "; once it is open, its ranges and levels can be changed"
        raise InputError(f"{path} holds a study with another {', '.join(differing)}; {advice}")
    return StudyPlan.from_spec(stream.spec), LogJournal.in_folder(folder, stream.id)


def _opened(folder: Path) -> AbstractContextManager[Log]:
    return closing(Log(folder, _WAIT_SECONDS))
