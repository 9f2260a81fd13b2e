"""The dask cluster of a long-running service: its own worker process, or the user's scheduler."""

import copy
import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import dask
from distributed import Client, LocalCluster, Security, WorkerPlugin

from onlinekrig.errors import InputError
from onlinekrig.stream.state import cores
from onlinekrig_workers.cluster import connect, own_settings

OUTAGE_DELAY = 15.0  # the most seconds between tries while the cluster is away
_FEWEST_THREADS = 2  # one for a fit and one for maps
_CLOSE_SECONDS = 10


class _IgnoreInterrupts(WorkerPlugin):  # type: ignore[misc]
    """Ctrl-C reaches every process of a terminal. The worker leaves it to the service, which ends it in order."""

    def setup(self, worker: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Threads and processes that start meanwhile inherit the block, so it covers a worker that is still loading."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    resource_tracker.ensure_running()  # its first start would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class ServiceCluster:
    """Connects when first asked, and again whenever the connection has been lost."""

    def __init__(self, address: str | None = None) -> None:
        self.address = address
        self._lock = threading.Lock()
        self._closed = False
        self._client: Any = None
        self._cluster: Any = None

    @property
    def connected(self) -> bool:
        return self._client is not None and self._client.status == "running"

    def client(self) -> Any:
        """A running dask client. Raises `ConnectionError` if there can be none at present."""
        with self._lock:
            if self._closed:
                raise ConnectionError("the service is shutting down")
            if not self.connected:
                self._release()
                try:
                    self._client = connect(self.address) if self.address else self._start()
                except InputError as error:  # here it is an outage, and no fault of a request
                    raise ConnectionError(str(error)) from None
            return self._client

    def _start(self) -> Any:
        """Start one worker process, and return a client of it.

        A process of its own keeps fits off the service's GIL. It ends when its parent does, even
        by a kill. Throwaway TLS keys keep other local users from running code on it.
        It keeps the service's priority: with a lower one, other programs on a busy host would starve it.
        """
        with dask.config.set(own_settings() | {"distributed.admin.tick.limit": "1h"}), _interrupts_blocked():
            security = Security.temporary()
            self._cluster = LocalCluster(
                n_workers=1,
                threads_per_worker=max(cores(), _FEWEST_THREADS),
                host="127.0.0.1",
                security=security,
                memory_limit=0,
                silence_logs=logging.ERROR,
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                plugins=(_IgnoreInterrupts(),),
                config=copy.deepcopy(dask.config.config),  # for a worker that is started again later
            )
            return Client(self._cluster, security=security, set_as_default=False)

    def _release(self) -> None:
        for part in (self._client, self._cluster):
            if part is not None:
                with suppress(Exception):  # it may be half gone already
                    part.close(timeout=_CLOSE_SECONDS)
        self._client = None
        self._cluster = None

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._release()
