"""A thread for work beside the user's own, which can be ended, and which neither a fork nor an exit catches midway."""

import atexit
import os
import threading
from collections.abc import Callable

from onlinekrig.engines import blas
from onlinekrig.fitting import sharing

_AT_ONCE = 2  # in a process; each more would make every call of the user's wait longer for the GIL
_POLL_SECONDS = 0.02  # how soon a thread that waits for its turn notices an end or a fork
_EXIT_SECONDS = 30.0  # for which an exit waits for the step that is under way


class _EndedError(BaseException):
    """Unwinds work that is no longer wanted, past any handler of errors."""


class _Crew:
    """The side threads of one process."""

    def __init__(self) -> None:
        self.gate = threading.Lock()  # held during a fork, and while `threads` is read or changed
        self.threads: set[SideThread] = set()
        self.turns = threading.Semaphore(_AT_ONCE)
        self.parked: list[SideThread] = []


_crew = _Crew()


class SideThread:
    """Runs `work`, which calls `sharing.pause` between its steps. It starts at once."""

    def __init__(self, work: Callable[[], None]) -> None:
        self.error: Exception | None = None
        self.is_done = False
        self._crew = _crew
        self._is_ended = False
        self._busy = threading.Lock()  # held except at a pause
        self._thread = threading.Thread(target=self._run, args=(work,), name="onlinekrig-refit", daemon=True)
        try:
            self._thread.start()
        except RuntimeError as error:  # the system has no thread to spare
            self.error, self.is_done = error, True

    @property
    def is_lost(self) -> bool:
        """Whether this process is a fork of the one in which the thread runs."""
        return self._crew is not _crew

    def end(self) -> None:
        """Have the work given up at its next pause, without waiting for that."""
        self._is_ended = True

    def wait(self, seconds: float | None) -> None:
        if not self.is_done:
            self._thread.join(seconds)

    def _run(self, work: Callable[[], None]) -> None:
        crew = self._crew
        with crew.gate:
            crew.threads.add(self)
            self._busy.acquire()
        try:
            self._in_turn(work)
        except _EndedError:
            pass
        except Exception as error:  # for the owner to report
            self.error = error
        finally:
            self.is_done = True
            self._busy.release()
            with crew.gate:
                crew.threads.discard(self)

    def _in_turn(self, work: Callable[[], None]) -> None:
        while not self._crew.turns.acquire(timeout=_POLL_SECONDS):
            self._pause()
        try:
            sharing.on_pause.set(self._pause)
            self._pause()
            with blas.single_thread():  # with more, the work would take every core, and the user's calls would queue
                work()
        finally:
            self._crew.turns.release()

    def _pause(self) -> None:
        if self._is_ended:
            raise _EndedError
        if self._crew.gate.locked():
            self._busy.release()
            with self._crew.gate:
                self._busy.acquire()


def _park_all() -> None:
    """Bring every thread to a pause. A child would inherit the locks that it holds between two, and BLAS could hang."""
    _crew.gate.acquire()
    _crew.parked = [each for each in _crew.threads if each._thread is not threading.current_thread()]
    for each in _crew.parked:
        each._busy.acquire()


def _resume_all() -> None:
    while _crew.parked:
        _crew.parked.pop()._busy.release()
    _crew.gate.release()


def _forget_all() -> None:
    global _crew
    _crew = _Crew()


@atexit.register
def _end_all() -> None:
    """A thread that is still in compiled code while the interpreter is taken down can crash it."""
    with _crew.gate:
        threads = list(_crew.threads)
    for each in threads:
        each.end()
    for each in threads:
        each.wait(_EXIT_SECONDS)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_park_all, after_in_parent=_resume_all, after_in_child=_forget_all)
