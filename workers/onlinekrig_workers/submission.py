"""Running tasks on any cluster without swelling it, whatever becomes of its workers and scheduler."""

import asyncio
import logging
import math
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from functools import lru_cache
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import cloudpickle
from distributed import KilledWorker

from onlinekrig.errors import InputError
from onlinekrig.version import __version__
from onlinekrig_workers.cluster import LOST, shares_memory, threads_of

_SEND_ONCE_BYTES = 1 << 15  # above this, what tasks share is sent once and not with each of them
_LARGE_GRAPH_BYTES = 9e6  # a little under the 10 MB at which dask warns
_RESUBMISSIONS = 2  # after dask has given up on a task because its workers died
_TASKS_PER_THREAD = 3  # so that a thread has its next task while results travel
_SPARE_TASKS = 2  # so that work is queued even while the cluster has no workers
_URGENT = 10  # a dask priority; the default is 0, and higher goes first
_POLL_SECONDS = 0.25  # how soon a stop or a lost scheduler is noticed
_ANSWER_SECONDS = 20  # how long `on_workers` waits
_ASK_SECONDS = 2.0  # between counts of the workers
_WARN_SECONDS = 300.0  # between warnings that there are none
_logger = logging.getLogger("onlinekrig.cluster")


def _gatekeeper(version: str) -> Callable[..., tuple[str, Any]]:
    """A function for workers, which runs a pickled task only if they have this version of onlinekrig.

    It returns (complaint, None) or ("", result). Called without a task, it only checks the version.
    It must run on a worker that lacks this package. So it is nested, which makes it travel as code,
    it uses no global name, and it takes its arguments as bytes.
    """

    def check_and_run(common: bytes, own: bytes, *sent: bytes) -> tuple[str, Any]:
        try:
            from importlib import import_module

            installed = import_module("onlinekrig")  # whichever release the worker has, if any
            found = getattr(installed, "__version__", "of no known version")
            if found != version:
                return f"has onlinekrig {found}", None
            if not common:
                return "", None
            from onlinekrig_workers.submission import _run
        except ImportError as error:
            return f"cannot import onlinekrig ({error})", None
        return "", _run(common, own, *sent)

    def gatekeeper(common: bytes = b"", own: bytes = b"", *sent: bytes, dask_worker: Any = None) -> tuple[str, Any]:
        from distributed import get_worker

        complaint, result = check_and_run(common, own, *sent)
        if complaint:
            worker = dask_worker or get_worker()  # `Client.run` passes it, and `Client.submit` does not
            complaint = f"the dask worker {worker.address} {complaint}"
        return complaint, result

    gatekeeper.__name__ = "onlinekrig"  # what the dashboard calls the tasks
    return gatekeeper


# A worker unpickles what the tasks of a run share only once, also while two runs take turns.
_load_common = lru_cache(maxsize=2)(cloudpickle.loads)


def _run(common: bytes, own: bytes, *sent: bytes) -> Any:
    task, *shared = _load_common(common)
    return task(*shared, *cloudpickle.loads(own), *sent)


def _onlinekrig_in_process(common: bytes, own: bytes, *sent: bytes) -> tuple[str, Any]:
    """In place of a gatekeeper, whose code is slow to send. Threads of this process have this very version."""
    return "", _run(common, own, *sent)


def _accepted(complaint: str, result: Any) -> Any:
    """The result in a gatekeeper's answer. Its complaint is raised."""
    if complaint:
        raise InputError(f"{complaint}; every worker needs onlinekrig {__version__}, as here")
    return result


def on_workers(client: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Call a function on every worker, and return the results of those that answer.

    One that hangs must not hold a run up.
    """
    with suppress(OSError, CancelledError):
        if client.status == "running":
            by_worker = client.run(function, *arguments, on_error="ignore", callback_timeout=_ANSWER_SECONDS)
            return list(by_worker.values())
    return []


def check_workers(client: Any) -> None:
    """Refuse a cluster that lacks this version of onlinekrig, before anything is written.

    Workers that join later are checked by each task.
    """
    if not shares_memory(client):
        for answer in on_workers(client, _gatekeeper(__version__)):
            _accepted(*answer)


def send_once(client: Any, data: bytes, priority: int = 0) -> Any:
    """A future of these bytes. It is a task and not scattered data, so that it outlives the workers that hold it."""
    return _submit(client, bytes, data, priority=priority)


def run_one(client: Any, task: Callable[..., Any], arguments: tuple[Any, ...], stopping: threading.Event) -> Any:
    """Run `task(*arguments)` ahead of the waiting tasks of `run_bounded`, and return its result."""
    with closing(run_bounded(client, [(None, arguments)], task, priority=_URGENT, stopping=stopping)) as results:
        _, result = next(results)
        return result


def run_bounded(
    client: Any,
    jobs: Iterable[tuple[Any, tuple[Any, ...]]],
    task: Callable[..., Any],
    *shared: Any,
    sent: Sequence[Any] = (),
    priority: int = 0,
    stopping: threading.Event | None = None,
) -> Generator[tuple[Any, Any]]:
    """Run `task(*shared, *arguments)` for each (label, arguments), and yield (label, result) as they end.

    Only a few tasks for each thread exist at a time, so the number of jobs does not matter.
    `sent` are results of `send_once`, whose bytes follow as further arguments.
    """
    waiting = iter(jobs)
    workers = _WorkerCount(client)
    running = _RunningTasks(client, cloudpickle.dumps((task, *shared)), sent, priority)
    try:
        while stopping is None or not stopping.is_set():
            room = _TASKS_PER_THREAD * workers.threads() + _SPARE_TASKS - len(running)
            for label, arguments in islice(waiting, max(room, 0)):
                running.start(_Job(label, cloudpickle.dumps(arguments)))
            if not running:
                return
            finished = running.next_result()
            if finished is not None:
                yield finished
        raise InterruptedError("the service is shutting down")
    finally:
        running.cancel()


class _Job(NamedTuple):
    label: Any
    arguments: bytes
    resubmissions: int = 0


class _RunningTasks:
    """The tasks of one run that are on the cluster. `common` is their pickled function and shared arguments."""

    def __init__(self, client: Any, common: bytes, sent: Sequence[Any], priority: int) -> None:
        self._sent = sent
        self._client = client
        self._priority = priority
        self._gatekeeper = _onlinekrig_in_process if shares_memory(client) else _gatekeeper(__version__)
        self._jobs: dict[Any, _Job] = {}  # by dask future
        self._ended: SimpleQueue[tuple[Any, Any]] = SimpleQueue()  # (dask future, the fetch of its result)
        self._common: Any = common
        if len(common) > _SEND_ONCE_BYTES:
            self._common = send_once(client, common, priority)

    def __len__(self) -> int:
        return len(self._jobs)

    def start(self, job: _Job) -> None:
        future = _submit(
            self._client, self._gatekeeper, self._common, job.arguments, *self._sent, priority=self._priority
        )
        self._jobs[future] = job
        fetching = asyncio.run_coroutine_threadsafe(self._fetch(future), self._client.loop.asyncio_loop)
        fetching.add_done_callback(lambda fetched: self._ended.put((future, fetched)))

    def next_result(self) -> tuple[Any, Any] | None:
        """Wait briefly for a task to end. Returns its (label, result), or None if there is none yet."""
        try:
            future, fetched = self._ended.get(timeout=_POLL_SECONDS)
        except Empty:
            return None
        job = self._jobs.pop(future)
        future.release()
        try:
            answer = fetched.result()
        except CancelledError:
            raise ConnectionError(LOST) from None
        except KilledWorker:  # dask blames every task that a dying worker held
            if job.resubmissions == _RESUBMISSIONS:
                raise ConnectionError("dask workers keep dying under one task; they may lack memory") from None
            self.start(job._replace(resubmissions=job.resubmissions + 1))
            return None
        return job.label, _accepted(*answer)

    def cancel(self) -> None:
        if self._jobs and self._client.status == "running":
            self._client.cancel(list(self._jobs))

    async def _fetch(self, future: Any) -> Any:
        try:
            return await self._client.gather(future, asynchronous=True)
        except OSError:
            if future.status == "error":  # the task's own, such as a full disk
                raise
            raise ConnectionError(LOST) from None


def _submit(client: Any, function: Callable[..., Any], *arguments: Any, priority: int) -> Any:
    size = sum(len(argument) for argument in arguments if isinstance(argument, bytes))
    try:
        if size <= _LARGE_GRAPH_BYTES:
            return client.submit(function, *arguments, pure=False, priority=priority)
        with warnings.catch_warnings():
            # dask advises to scatter large data, but then they would be lost with a worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(function, *arguments, pure=False, priority=priority)
    except Exception:
        if client.status != "running":
            raise ConnectionError(LOST) from None
        raise


class _WorkerCount:
    """Counts the workers' threads now and then, as workers come and go.

    Asking for them also shows that the scheduler is still there.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads = 0
        self._ask_at = 0.0
        self._warn_at = time.monotonic() + _ASK_SECONDS

    def threads(self) -> int:
        if self._client.status != "running":
            raise ConnectionError(LOST)
        now = time.monotonic()
        if now >= self._ask_at:
            self._threads = threads_of(self._client, least=0)
            # The embedded cluster never changes, so it is asked only once.
            self._ask_at = math.inf if shares_memory(self._client) else now + _ASK_SECONDS
            if self._threads:
                self._warn_at = now + _ASK_SECONDS
            elif now >= self._warn_at:
                _logger.warning("the dask cluster has no workers; waiting for one")
                self._warn_at = now + _WARN_SECONDS
        return self._threads
