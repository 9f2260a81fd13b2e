"""The embedded cluster, and running many tasks on any cluster without swelling it."""

import atexit
import logging
import os
import threading
from collections.abc import Callable, Generator, Iterable
from itertools import islice
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster, Worker, as_completed
from distributed.comm import inproc

from onlinekrig.errors import InputError
from onlinekrig.model.state import cores

_lock = threading.Lock()
_embedded: dict[int, Any] = {}  # by process, as a forked child has none of its parent's threads


def embedded_client() -> Any:
    """Threads of this process, started on first use and kept. The kernels release the GIL.

    Tasks travel in memory. The only sockets, dask's HTTP health pages, are bound to loopback.
    """
    with _lock:
        client = _embedded.get(os.getpid())
        if client is None or client.status != "running":
            # dask would otherwise name this host by asking for a route to the internet.
            inproc.global_manager._ip = getattr(inproc.global_manager, "_ip", None) or "127.0.0.1"
            private = {"protocol": "inproc://", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
            # No memory limit: the worker must not pause because the user's arrays fill the process.
            worker = {"cls": Worker, "options": private | {"nthreads": cores(), "memory_limit": 0}}
            with dask.config.set({"distributed.worker.profile.enabled": False}):
                cluster = SpecCluster({0: worker}, {"cls": Scheduler, "options": private}, silence_logs=logging.ERROR)
                client = _embedded[os.getpid()] = Client(cluster, set_as_default=False)
            atexit.register(_close, client, cluster, os.getpid())
        return client


def _close(client: Any, cluster: Any, owner: int) -> None:
    if os.getpid() == owner:
        client.close()
        cluster.close()


def connect(address: str) -> Any:
    """A client of the user's scheduler."""
    try:
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"cannot reach the dask scheduler at {address}: {error}") from None


def check_client(client: Any) -> None:
    if not isinstance(client, Client):
        raise InputError(f"client must be a dask Client, not {type(client).__name__}")
    if client.status != "running":
        raise InputError(f"the dask client is {client.status}")


def threads_of(client: Any) -> int:
    return max(int(sum(client.nthreads().values())), 1)


def result_of(client: Any, future: Any, stopping: threading.Event) -> Any:
    """Wait for a task, but not for a scheduler that has gone or a service that is stopping."""
    while not stopping.is_set() and client.status == "running":
        try:
            return future.result(timeout=0.5)
        except TimeoutError:
            if future.done():
                return future.result()
    raise ConnectionError("the connection to the dask scheduler was lost")


def run_bounded(
    client: Any, jobs: Iterable[tuple[Any, tuple[Any, ...]]], task: Callable[..., Any]
) -> Generator[tuple[Any, Any]]:
    """Run `task(*arguments)` for each (label, arguments), and yield (label, result) as they end.

    Only a few tasks for each thread exist at a time, so the size of a job does not matter.
    """
    waiting, running, done, room = iter(jobs), as_completed(loop=client.loop), 0, 0
    labels: dict[Any, Any] = {}
    try:
        while True:
            if done % 64 == 0:  # workers come and go
                room = 3 * threads_of(client) + 2
            for label, arguments in islice(waiting, max(room - len(labels), 0)):
                future = client.submit(task, *arguments, pure=False)
                labels[future] = label
                running.add(future)
            if not labels:
                return
            future = next(running)
            result, done = future.result(), done + 1
            yield labels.pop(future), result
    finally:
        if labels and client.status == "running":
            client.cancel(list(labels))
