"""A real service in a process of its own, on loopback."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

from commands import COMMAND

FIXED = {
    "factors": ["x", "y"],
    "responses": ["z"],
    "covariance": {"family": "matern", "nu": 1.5, "variance": 1, "scale": 0.3},
    "noise": 0.01,
}


def until(probe, seconds=90, what="the condition"):
    """The first true result of `probe`."""
    deadline = time.monotonic() + seconds
    while not (result := probe()):
        assert time.monotonic() < deadline, f"{what} never came"
        time.sleep(0.05)
    return result


def as_rows(x, z):
    return [{"x": a, "y": b, "z": c} for (a, b), c in zip(x.tolist(), z.tolist(), strict=True)]


class Service:
    """`http` is a client for it. It keeps its port and its folder over `kill` or `stop`, then `start`."""

    def __init__(self, folder, *arguments, config=None, env=None, prefix=()):
        self.folder, self.arguments, self.env, self.prefix, self.port = (
            Path(folder),
            list(arguments),
            env or {},
            prefix,
            0,
        )
        self.folder.mkdir(parents=True, exist_ok=True)
        self.data, self.messages = self.folder / "data", self.folder / "stderr.txt"
        if config is not None:
            (self.folder / "config.json").write_text(json.dumps(config))
            self.arguments += ["--config", self.folder / "config.json"]

    def start(self):
        command = [*self.prefix, *COMMAND, "serve", "--data", self.data, "--port", self.port, *self.arguments]
        with self.messages.open("w") as messages:
            self.process = subprocess.Popen(list(map(str, command)), stderr=messages, env=os.environ | self.env)

        def announced():
            assert self.process.poll() is None, self.messages.read_text()
            return re.search(r" at http://\S+:(\d+)\n", self.messages.read_text())

        self.port = int(until(announced)[1])
        self.url = f"http://127.0.0.1:{self.port}"
        if hasattr(self, "http"):
            self.http.close()
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False)
        return self

    def call(self, method, path, body=None, **options):
        """The JSON answer of a request that must succeed."""
        response = self.http.request(method, path, json=body, **options)
        assert response.is_success, f"{response.status_code} {response.text}"
        return response.json() if response.content else None

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        try:
            return self.process.wait(40)
        finally:
            self.kill()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        self.http.close()


@contextmanager
def on_steered_cluster(folder):
    """A service whose fits run on service/steered_cluster.py."""
    (folder / "fits.txt").touch()
    command = [sys.executable, Path(__file__).parent / "service" / "steered_cluster.py", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as cluster:
        try:
            with Service(folder, "--scheduler", cluster.stdout.readline().strip()) as running:
                yield running
        finally:
            cluster.kill()
