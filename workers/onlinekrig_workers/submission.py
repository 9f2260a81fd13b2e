"""Running tasks on any cluster without swelling it, whatever becomes of its workers and scheduler."""

import asyncio
import logging
import math
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from contextlib import closing, nullcontext, suppress
from functools import lru_cache
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
from distributed import KilledWorker

from onlinekrig.errors import InputError
from onlinekrig.version import __version__
from onlinekrig_workers.cluster import LOST, shares_memory, threads_of

_LARGE = 1 << 15  # bytes from which what tasks share is sent once
_RESUBMISSIONS = 2  # after dask has given up on a task because its workers died
_ASK_SECONDS, _WARN_SECONDS = 2.0, 300.0  # between counts of the workers, and between warnings of none
_logger = logging.getLogger("onlinekrig.cluster")


def _gatekeeper(version: str) -> Callable[..., tuple[str, Any]]:
    """A nested function travels as code, and its arguments as bytes, so that it runs on a worker
    that lacks this package. It returns a complaint, or the result.
    """

    def onlinekrig_task(common: bytes = b"", own: bytes = b"") -> tuple[str, Any]:
        try:
            import onlinekrig

            if (found := getattr(onlinekrig, "__version__", "of no known version")) != version:
                return f"has onlinekrig {found}", None
            if not common:
                return "", None
            from onlinekrig_workers.submission import _run
        except ImportError as error:
            return f"cannot import onlinekrig ({error})", None
        return "", _run(common, own)

    def named(common: bytes = b"", own: bytes = b"", dask_worker: Any = None) -> tuple[str, Any]:
        from distributed import get_worker

        complaint, result = onlinekrig_task(common, own)
        return complaint and f"the dask worker {(dask_worker or get_worker()).address} {complaint}", result

    named.__name__ = "onlinekrig"  # what the dashboard calls the tasks
    return named


_common = lru_cache(maxsize=2)(cloudpickle.loads)


def _run(common: bytes, own: bytes) -> Any:
    task, *shared = _common(common)
    return task(*shared, *cloudpickle.loads(own))


def _accepted(complaint: str, result: Any) -> Any:
    if complaint:
        raise InputError(f"{complaint}; every worker needs onlinekrig {__version__}, as here")
    return result


def on_workers(client: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """The results of the workers that answer. One that hangs must not hold a run up."""
    with suppress(OSError, CancelledError):
        if client.status == "running":
            return list(client.run(function, *arguments, on_error="ignore", callback_timeout=20).values())
    return []


def check_workers(client: Any) -> None:
    """Refuse a cluster before anything is written. Workers that join later are checked by each task."""
    if not shares_memory(client):
        for answer in on_workers(client, _gatekeeper(__version__)):
            _accepted(*answer)


def run_one(client: Any, task: Callable[..., Any], arguments: tuple[Any, ...], stopping: threading.Event) -> Any:
    """It goes ahead of the tasks of `run_bounded`."""
    with closing(run_bounded(client, [(None, arguments)], task, priority=10, stopping=stopping)) as results:
        return next(results)[1]


def run_bounded(
    client: Any,
    jobs: Iterable[tuple[Any, tuple[Any, ...]]],
    task: Callable[..., Any],
    *shared: Any,
    priority: int = 0,
    stopping: threading.Event | None = None,
) -> Generator[tuple[Any, Any]]:
    """Run `task(*shared, *arguments)` for each (label, arguments), and yield (label, result) as they end.

    Only a few tasks for each thread exist at a time, so the size of a job does not matter.
    """
    waiting, watch, ended = iter(jobs), _Watch(client), SimpleQueue[tuple[Any, Any]]()
    running: dict[Any, tuple[Any, bytes, int]] = {}
    gatekeeper, common = _gatekeeper(__version__), cloudpickle.dumps((task, *shared))
    if len(common) > _LARGE:  # a task and not scattered data, so that it outlives the workers that hold it
        common = _submit(client, bytes, common, priority=priority)

    async def fetch(future: Any) -> Any:
        try:
            return await client.gather(future, asynchronous=True)
        except OSError:
            if future.status == "error":  # the task's own, such as a full disk
                raise
            raise ConnectionError(LOST) from None

    def start(label: Any, own: bytes, deaths: int) -> None:
        future = _submit(client, gatekeeper, common, own, priority=priority)
        running[future] = label, own, deaths
        fetching = asyncio.run_coroutine_threadsafe(fetch(future), client.loop.asyncio_loop)
        fetching.add_done_callback(lambda outcome: ended.put((future, outcome)))

    try:
        while not (stopping and stopping.is_set()):
            for label, arguments in islice(waiting, max(3 * watch.threads() + 2 - len(running), 0)):
                start(label, cloudpickle.dumps(arguments), 0)
            if not running:
                return
            try:
                future, outcome = ended.get(timeout=0.25)
            except Empty:
                continue
            label, own, deaths = running.pop(future)
            future.release()
            try:
                answer = outcome.result()
            except CancelledError:
                raise ConnectionError(LOST) from None
            except KilledWorker:  # dask blames every task that a dying worker held
                if deaths == _RESUBMISSIONS:
                    raise ConnectionError("dask workers keep dying under one task; they may lack memory") from None
                start(label, own, deaths + 1)
            else:
                yield label, _accepted(*answer)
        raise InterruptedError("the service is shutting down")
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _submit(client: Any, function: Callable[..., Any], *arguments: Any, priority: int) -> Any:
    large = sum(len(each) for each in arguments if isinstance(each, bytes)) > 9e6
    try:
        with warnings.catch_warnings() if large else nullcontext():
            if large:  # dask's advice to scatter it would lose it with a worker
                warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(function, *arguments, pure=False, priority=priority)
    except Exception:
        if client.status != "running":
            raise ConnectionError(LOST) from None
        raise


class _Watch:
    """Workers come and go. Asking for them also shows that the scheduler is still there."""

    def __init__(self, client: Any) -> None:
        self._client, self._threads = client, 0
        self._ask_at, self._warn_at = 0.0, time.monotonic() + _ASK_SECONDS

    def threads(self) -> int:
        if self._client.status != "running":
            raise ConnectionError(LOST)
        if (now := time.monotonic()) >= self._ask_at:
            self._threads = threads_of(self._client, least=0)
            self._ask_at = math.inf if shares_memory(self._client) else now + _ASK_SECONDS
            if self._threads:
                self._warn_at = now + _ASK_SECONDS
            elif now >= self._warn_at:
                _logger.warning("the dask cluster has no workers; waiting for one")
                self._warn_at = now + _WARN_SECONDS
        return self._threads
