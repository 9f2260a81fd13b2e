"""Tells whoever waits for the compiler why, once in a process.

It is a warning of the logger "onlinekrig". So it goes to the service's log, and where no logging is set up,
to standard error, which a notebook shows under the cell.
"""

import logging
import threading
import time
from typing import Any

from numba.core import event

from onlinekrig.engines.kernel_cache import CACHE_FOLDER

PATIENCE = 2.0  # seconds of compiling, in all, that need no explanation


class CompilerNotice(event.Listener):  # type: ignore[misc]
    """Hears of each function that numba compiles. Those calls nest, and numba's lock keeps threads apart."""

    def __init__(self, patience: float = PATIENCE) -> None:
        self._patience = patience  # what is left of it
        self._depth = 0
        self._since = 0.0
        self._timer: threading.Timer | None = None
        self._untold = threading.Lock()  # whoever takes it tells, and keeps it

    def on_start(self, started: Any) -> None:
        if not _is_kernel(started):
            return
        self._depth += 1
        if self._depth == 1 and not self._untold.locked():
            self._since = time.monotonic()
            self._timer = threading.Timer(self._patience, self._tell)
            self._timer.daemon = True
            self._timer.start()

    def on_end(self, ended: Any) -> None:
        if not _is_kernel(ended):
            return
        self._depth -= 1
        if self._depth == 0 and self._timer is not None:
            self._timer.cancel()
            self._timer = None
            self._patience -= time.monotonic() - self._since
            if self._patience <= 0:
                self._tell()

    def _tell(self) -> None:
        if not self._untold.acquire(blocking=False):
            return
        if CACHE_FOLDER is None:
            then = "No cache folder can be written, so each run does this; set NUMBA_CACHE_DIR to one that can."
        else:
            then = f"They are kept in {CACHE_FOLDER.parent}, so each is compiled only once."
        message = "Compiling onlinekrig's numerical kernels for this processor, which can take up to a minute. %s"
        logging.getLogger("onlinekrig").warning(message, then)


def _is_kernel(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("onlinekrig.")
