"""A line that shows how long work is getting on, in a terminal or a notebook, and nowhere else."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

SWITCH = "ONLINEKRIG_PROGRESS"  # the environment variable that turns the line off, with 0
DELAY = 2.0  # seconds; shorter work shows nothing
_WITHOUT_TOTAL = "{desc}: step {n_fmt} [{elapsed}]"
_WITH_TOTAL = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"

_line: ContextVar[Any] = ContextVar("line", default=None)
_is_taken: ContextVar[bool] = ContextVar("is_taken", default=False)


@contextmanager
def shown(doing: str) -> Iterator[Callable[[int, int], None]]:
    """Show this work, unless it is part of other work. It advances by `step`, or by being told (done, due)."""
    if _is_taken.get() or not _is_watched():
        yield lambda done, due: None
        return
    line = _line_class()(desc=doing, file=sys.stderr, delay=DELAY, leave=False, miniters=1, bar_format=_WITHOUT_TOTAL)

    def advance(done: int, due: int) -> None:
        line.total, line.bar_format = due, _WITH_TOTAL
        line.update(done - line.n)

    token = _line.set(line)
    try:
        with line, hidden():
            yield advance
    finally:
        _line.reset(token)


@contextmanager
def hidden() -> Iterator[None]:
    """Start no line within, as the caller shows its own."""
    token = _is_taken.set(True)
    try:
        yield
    finally:
        _is_taken.reset(token)


def step() -> None:
    """Count one step of work whose length is not known, such as a fit."""
    line = _line.get()
    if line is not None and line.total is None:
        line.update()


def _is_watched() -> bool:
    """Whether a person waits for this thread. Nobody waits for a background refit."""
    if os.environ.get(SWITCH) == "0" or threading.current_thread() is not threading.main_thread():
        return False
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # a windowed program has no standard error, and a daemon closes it
        return False


@cache
def _line_class() -> Any:
    from tqdm import tqdm

    # By default tqdm starts a thread and makes a lock between processes, and a user's fork would inherit both.
    line_class: Any = type("Line", (tqdm,), {"monitor_interval": 0})
    line_class.set_lock(threading.RLock())
    return line_class
