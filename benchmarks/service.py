"""The service over HTTP on loopback: ingestion, latency during a refit, a busy host, and memory."""

import re
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import orjson
import psutil

from common import arguments, row, scattered, seconds

_LOCAL = {
    "factors": ["x", "y"],
    "responses": ["z"],
    "covariance": {"family": "exponential", "variance": 1, "scale": 0.1},
    "noise": 0.0025,
    "neighbors": 32,
}


def _serve_bare(folder: str) -> None:
    """The peer: a route that only commits the rows, as durably."""
    import socket

    import uvicorn
    from fastapi import FastAPI, Request

    db, app = sqlite3.connect(Path(folder, "bare.sqlite")), FastAPI()
    db.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE readings (x REAL, y REAL, z REAL);"
    )

    @app.post("/v1/models/m/observations")
    async def observe(request: Request) -> dict[str, int]:
        rows = await request.json()
        with db:
            db.executemany("INSERT INTO readings VALUES (:x, :y, :z)", rows)
        return {"accepted": len(rows)}

    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    print(f"at http://127.0.0.1:{listener.getsockname()[1]}", file=sys.stderr, flush=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


@contextmanager
def _running(spec: dict[str, Any] | None) -> Iterator[tuple[httpx.Client, int]]:
    with tempfile.TemporaryDirectory() as folder:
        command = (
            ["-m", "onlinekrig", "serve", "--port", "0", "--data", folder] if spec else [__file__, "--bare", folder]
        )
        with subprocess.Popen([sys.executable, *command], stderr=subprocess.PIPE, text=True) as process:
            try:
                url = re.findall(r"http://\S+", process.stderr.readline() if process.stderr else "")[0]
                with httpx.Client(base_url=f"{url}/v1/models", timeout=600, trust_env=False) as http:
                    if spec:
                        http.put("m", json=spec).raise_for_status()
                    yield http, process.pid
            finally:
                process.terminate()


def _bodies(count: int, seed: int = 0) -> list[bytes]:
    x, z = scattered(1000 * count, seed=seed)
    rows = [{"x": a, "y": b, "z": c} for (a, b), c in zip(x.tolist(), z.tolist(), strict=True)]
    return [orjson.dumps(rows[first : first + 1000]) for first in range(0, len(rows), 1000)]


def _send(http: httpx.Client, bodies: list[bytes]) -> None:
    for body in bodies:
        http.post("m/observations", content=body, headers={"Content-Type": "application/json"}).raise_for_status()


def ingestion() -> None:
    """One client sends batches of 1,000, to both in turn."""
    bodies, taken = _bodies(220), np.zeros(2)
    with _running(_LOCAL) as (ours, _), _running(None) as (bare, _):
        for first in range(0, 220, 20):
            taken += np.array(
                [seconds(partial(_send, http, bodies[first : first + 20])) for http in (ours, bare)]
            ) * bool(first)
    row("onlinekrig, rows a second", "the bare route", "share")
    row(200_000 / taken[0], 200_000 / taken[1], taken[1] / taken[0])


def latency() -> None:
    """Single-point predictions on 100,000 rows, while idle and while every parameter is refitted."""

    def ask(http: httpx.Client) -> float:
        return 1e3 * seconds(lambda: http.post("m/predict", json=[{"x": 0.3, "y": 0.6}]).raise_for_status())

    with _running({"factors": ["x", "y"], "responses": ["z"], "refit": False}) as (http, _):
        _send(http, _bodies(100))
        http.post("m/refits", params={"wait": True}).raise_for_status()
        time.sleep(1)
        idle, busy, done = [ask(http) for _ in range(3000)], [], len(http.get("m/refits").json())
        http.post("m/refits").raise_for_status()
        while len(http.get("m/refits").json()) == done:
            busy += [ask(http) for _ in range(50)]
    row("", "requests", "median, ms", "99th percentile, ms")
    for name, times in (("idle", idle), ("during a refit", busy)):
        row(name, len(times), *np.percentile(times, [50, 99]))
    row("ratio", "", *(np.percentile(busy, [50, 99]) / np.percentile(idle, [50, 99])))


def busy() -> None:
    """A new model's first prediction, which waits for the worker and for a fit of 400 rows, on a busy host."""
    x, z = scattered(400)
    rows = [{"x": a, "y": b, "z": c} for (a, b), c in zip(x.tolist(), z.tolist(), strict=True)]
    taken = []
    for rivals in (0, 2 * psutil.cpu_count()):
        with _running({"factors": ["x", "y"], "responses": ["z"]}) as (http, _):
            spinning = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(rivals)]
            try:
                _send(http, [orjson.dumps(rows)])
                taken.append(seconds(lambda: http.post("m/predict", json=rows[:1]).raise_for_status()))
            finally:
                for process in spinning:
                    process.kill()
                    process.wait()
    row("idle host, s", "two busy programs for each core, s", "ratio")
    row(*taken, taken[1] / taken[0])


def memory() -> None:
    """Five million readings through a window of 50,000."""
    row("readings", "resident memory, MB")
    with _running(_LOCAL | {"window": 50_000, "retention": 0}) as (http, pid):
        for step in range(1, 51):
            _send(http, _bodies(100, step))
            if step % 10 == 0 or step == 5:
                row(f"{step * 100_000:,}", psutil.Process(pid).memory_info().rss / 1e6)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--bare"]:
        _serve_bare(sys.argv[2])
    else:
        arguments(__doc__, {"ingestion": ingestion, "latency": latency, "busy": busy, "memory": memory})
