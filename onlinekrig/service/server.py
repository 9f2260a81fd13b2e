"""Running the service."""

import gc
import logging
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from types import FrameType

import uvicorn

from onlinekrig.errors import InputError
from onlinekrig.service.app import create_app
from onlinekrig.service.config import Settings
from onlinekrig.service.guards import is_loopback
from onlinekrig.service.hub import Hub
from onlinekrig.service.mqtt import Subscriber
from onlinekrig_workers.service_cluster import ServiceCluster

_BACKLOG = 1024  # connections that may wait to be accepted, as when many sensors reconnect at once
_SHUTDOWN_SECONDS = 10  # for requests that are under way
_KEEP_ALIVE_SECONDS = 60  # so that a sender with pauses keeps its connection
_logger = logging.getLogger("onlinekrig")


class _Server(uvicorn.Server):
    def __init__(self, hub: Hub, loopback: bool) -> None:
        config = uvicorn.Config(
            create_app(hub, loopback),
            log_level="warning",
            access_log=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        )
        super().__init__(config)
        self._stopping = hub.stopping

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's, it ends the event streams, and does not raise the signal again."""
        self.force_exit = self.should_exit  # a second signal does not wait for requests
        self.should_exit = True
        self._stopping.set()


def run(
    folder: Path, settings: Settings, host: str, port: int, cluster: ServiceCluster, ready: Callable[[str, Hub], None]
) -> None:
    """Serve until SIGINT or SIGTERM. `ready` gets the URL once the models are restored."""
    if not is_loopback(host) and not (settings.token or settings.read_token):
        raise InputError(
            f"listening on {host} needs a token: set ONLINEKRIG_TOKEN, or ONLINEKRIG_READ_TOKEN to allow only reading"
        )
    with ExitStack() as stack:
        hub = Hub(folder, settings, cluster)
        stack.callback(hub.close)
        listener = stack.enter_context(_listen(host, port))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = _Server(hub, is_loopback(host))
        if settings.mqtt:  # first, so that the background work finds what is known of the session
            stack.enter_context(Subscriber(hub, settings.mqtt))
        hub.start()
        needs_workers = any(model.state.estimated or model.spec.grids for model in hub.all_models())
        if cluster.address or needs_workers:  # ahead of the first refit or map, which then need not wait
            threading.Thread(target=_connect, args=(cluster, hub.stopping), name="connect", daemon=True).start()
        gc.freeze()  # full collections over the imported modules would show in the latency
        with server.capture_signals():
            ready(_url(host, listener), hub)
            server.run([listener])


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        raise InputError(f"cannot listen on {host} port {port}: {error.strerror}") from None


def _url(host: str, listener: socket.socket) -> str:
    port = listener.getsockname()[1]  # the system chose it if zero was asked for
    if listener.family == socket.AF_INET6:
        return f"http://[{host}]:{port}"
    return f"http://{host}:{port}"


def _connect(cluster: ServiceCluster, stopping: threading.Event) -> None:
    try:
        cluster.client()
    except ConnectionError as error:
        if not stopping.is_set():
            _logger.warning("%s; readings are taken meanwhile, and it will be tried again", error)
