"""A service within the test's own process, which starts in milliseconds and whose rebuilds can be held up."""

import threading
from contextlib import contextmanager

import numpy as np
from fastapi.testclient import TestClient
from sensor_network import Air, stamp

from onlinekrig.service.app import create_app
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig.service.rebuilding import Rebuild
from onlinekrig.storage.spec import validate
from onlinekrig_workers.service_cluster import ServiceCluster
from serving import Service, until


class InProcess:
    call = Service.call
    http = None  # one client and one application serve all, as making them is the slow part

    def __init__(self, folder):
        self.folder, self.hub = folder, None

    def start(self, **models):
        """Start, or start again, with these models in the config file."""
        self.stop()
        self.hub = Hub(self.folder, validate(Settings, {"models": models}), ServiceCluster(None))
        self.hub.rebuilder.start()
        if self.http is None:
            InProcess.http = TestClient(create_app(self.hub, loopback=False))
        self.http.app.state.hub = self.hub
        return self

    def stop(self):
        if self.hub is not None:
            self.hub.close()
            self.hub = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def model(self, name, **keys):
        model = Named(self, name)
        model.create(**keys)
        return model


class Named(Air):
    def __init__(self, service, name):
        super().__init__(service)
        self.name, self.path = name, f"/v1/models/{name}"

    def patch(self, **keys):
        return self.call("PATCH", "?wait=true", keys)

    def settled(self):
        """Its description, once no rebuild is under way."""
        return until(lambda: (found := self.call("GET"))["rebuilding"] is None and found, what="the rebuild's end")

    def exported(self, query=""):
        return self.call("GET", f"/observations{query}")

    def forecast(self, hour):
        points = [{"x": x, "y": y, "time": stamp(hour - back)} for x, y, back in [(0.5, 0.5, 0), (3, 2, 1), (1, 1, 7)]]
        answer = self.call("POST", "/predict", points)
        return np.array([answer["mean"], answer["std"]])


@contextmanager
def held_up(monkeypatch):
    """Rebuilds wait, once they have read the log, until the block ends. The event says that one is waiting."""
    waiting, free = threading.Event(), threading.Event()
    read_log = Rebuild.read_log

    def read_and_wait(rebuild):
        read_log(rebuild)
        waiting.set()
        while not free.wait(0.01):
            rebuild._progress(0)

    monkeypatch.setattr(Rebuild, "read_log", read_and_wait)
    try:
        yield waiting
    finally:
        free.set()
