"""The embedded cluster, and reaching the user's."""

import atexit
import logging
import os
import threading
from concurrent.futures import CancelledError
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Scheduler, SpecCluster, Worker
from distributed.comm import inproc

from onlinekrig.errors import InputError
from onlinekrig.stream.state import cores

LOST = "the connection to the dask scheduler was lost"
_CONNECT_SECONDS = 15
_lock = threading.Lock()
_embedded: dict[int, Any] = {}  # by process, as a forked child has none of its parent's threads


def embedded_client() -> Any:
    """A client of a cluster made of this process's threads, which is started on first use and kept.

    Threads are enough because the kernels release the GIL. Tasks travel in memory. The only sockets,
    dask's HTTP ports, are bound to loopback and serve no page.
    """
    with _lock:
        client = _embedded.get(os.getpid())
        if client is None or client.status != "running":
            client = _start_embedded()
            _embedded[os.getpid()] = client
        return client


def own_settings() -> dict[str, Any]:
    """dask's settings for a cluster that we start. It insists on HTTP ports, whose pages anyone here could read."""
    return {
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
    }


def _settle_host_name() -> None:
    """dask names this host once, in addresses within the process, by asking for a route to the internet.

    Offline that warns and can be slow, and dask has no setting for it. So it is given the answer this once.
    """
    ask = inproc.get_ip
    inproc.get_ip = lambda: "127.0.0.1"
    try:
        inproc.new_address()
    finally:
        inproc.get_ip = ask


def _start_embedded() -> Any:
    _settle_host_name()
    private = {"protocol": "inproc://", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = {"cls": Scheduler, "options": private}
    # No memory limit: the worker must not pause because the user's arrays fill the process.
    worker = {"cls": Worker, "options": private | {"nthreads": cores(), "memory_limit": 0}}
    # Nor may it be given up for missing its heartbeats, as when the clock jumps: nothing would replace it.
    with dask.config.set(own_settings() | {"distributed.scheduler.worker-ttl": None}):
        cluster = SpecCluster({0: worker}, scheduler, silence_logs=logging.ERROR)
        client = Client(cluster, set_as_default=False)
    atexit.register(_close, client, cluster, os.getpid())
    return client


def _close(client: Any, cluster: Any, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # a forked child inherits the exit handler, but not the cluster
        client.close()
        cluster.close()


def connect(address: str) -> Any:
    """A client of the user's scheduler. Keys for a tls:// address come from dask's configuration."""
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"cannot reach the dask scheduler at {address}: {error}") from None


def check_client(client: Any) -> None:
    """Refuse anything but a running dask client."""
    if not isinstance(client, Client):
        raise InputError(f"client must be a dask Client, not {type(client).__name__}")
    if client.status != "running":
        raise InputError(f"the dask client is {client.status}")


def shares_memory(client: Any) -> bool:
    """Whether the workers are threads of this process."""
    scheduler = client.scheduler
    if scheduler is None:
        raise ConnectionError(LOST)
    return bool(scheduler.address.startswith("inproc://"))


def threads_of(client: Any, least: int = 1) -> int:
    """How many threads the workers have in all, or `least` if that is more."""
    timeout = None  # a scheduler in this process cannot be lost
    if not shares_memory(client):
        timeout = parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp"))
    try:
        by_worker = client.nthreads(callback_timeout=timeout)
    except (OSError, RuntimeError, CancelledError):
        raise ConnectionError(LOST) from None
    return max(int(sum(by_worker.values())), least)
