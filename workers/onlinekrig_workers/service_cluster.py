"""The dask cluster of a long-running service: its own worker process, or the user's scheduler."""

import logging
import os
import threading
from contextlib import suppress
from typing import Any

import dask
from distributed import Client, LocalCluster, Security, WorkerPlugin

from onlinekrig.errors import InputError
from onlinekrig.stream.state import cores
from onlinekrig_workers.cluster import connect

OUTAGE_DELAY = 15.0  # the most seconds between tries while the cluster is away
_LOWEST_PRIORITY = 19  # as a niceness
_FEWEST_THREADS = 2  # one for a fit and one for maps
_CLOSE_SECONDS = 10


class _LowPriority(WorkerPlugin):  # type: ignore[misc]
    """Lowers the worker's priority, so that fits and maps give way to the service's requests."""

    def setup(self, worker: Any) -> None:
        with suppress(AttributeError, OSError):
            os.nice(_LOWEST_PRIORITY)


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
        """
        with dask.config.set({"distributed.worker.profile.enabled": False, "distributed.admin.tick.limit": "1h"}):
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
                plugins=(_LowPriority(),),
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
