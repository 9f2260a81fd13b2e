"""Running the service."""

import gc
import logging
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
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

_logger = logging.getLogger("onlinekrig")


class _Server(uvicorn.Server):
    stopping: threading.Event

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's, it ends the event streams, and does not raise the signal again."""
        self.force_exit, self.should_exit = self.should_exit, True
        self.stopping.set()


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
        try:
            listener = stack.enter_context(
                socket.create_server(
                    (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024
                )
            )
        except OSError as error:
            raise InputError(f"cannot listen on {host} port {port}: {error.strerror}") from None
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        config = uvicorn.Config(
            create_app(hub, is_loopback(host)),
            log_level="warning",
            access_log=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=10,
            timeout_keep_alive=60,
        )
        server = _Server(config)
        server.stopping = hub.stopping
        hub.start()
        if settings.mqtt:
            stack.enter_context(Subscriber(hub, settings.mqtt))
        if cluster.address or any(model.state.estimated or model.spec.grids for model in hub.all_models()):
            threading.Thread(target=_connect, args=(cluster,), name="connect", daemon=True).start()
        gc.freeze()  # full collections over the imported modules would show in the latency
        with server.capture_signals():
            ready(f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}", hub)
            server.run([listener])


def _connect(cluster: ServiceCluster) -> None:
    with suppress(ConnectionError):
        try:
            cluster.client()
        except InputError as error:
            _logger.warning("%s; readings are taken meanwhile, and it will be tried again", error)
