"""A service through a simulated year: 50 models, 1,000 sensors, retention, and 100 kills at random moments.

Every sensor reads four times a day, and each model gets a day's readings in one request: half of them as JSON
with an idempotency key, and half as line protocol. A request that a kill leaves unanswered is sent again.
The log's clock follows the simulated days. The last quarter has no kill until its end, so that a leak would show.
"""

import mmap
import re
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import httpx
import numpy as np
import orjson
import psutil

from common import arguments, row

_DAY = 86400
_READINGS_A_DAY = 4
_SENSORS = 20  # of each model
_WINDOW_DAYS = 4
_RETENTION_DAYS = 30
_AUDIT_DAYS = 20  # less than the retention, so that every reading is looked for in the log
_ESTIMATED_EVERY = 25  # one model in so many fits its own covariance, and keeps a map
_FIRST_DAY = datetime(2025, 1, 1, tzinfo=UTC).timestamp()
_CLOCK = struct.Struct("d")
_COVARIANCE = {"family": "matern", "nu": 1.5, "variance": 25, "scale": [500, 500, "2d"]}
_GRID = {"axes": {"x": {"start": 0, "stop": 1000, "count": 30}, "y": {"start": 0, "stop": 1000, "count": 30}}}

Reading = tuple[str, float, float]  # the sensor, the time and the value


def _serve_by_the_simulated_clock(folder: Path) -> None:
    """The real service, but its log takes the time from a file, and it tidies as often as simulated days pass."""
    from onlinekrig.cli import main
    from onlinekrig.service import hub
    from onlinekrig.storage import log

    with (folder / "clock").open("rb") as file:
        clock = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    log.time = SimpleNamespace(time=lambda: _CLOCK.unpack(clock)[0], sleep=time.sleep)
    hub._TIDY_SECONDS = 2
    sys.argv[1:] = ["serve", "--port", "0", "--data", str(folder / "data")]
    main()


class _Network:
    """One model's sensors, and the readings of any day."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.name = f"site{number}"
        self.places = np.random.default_rng(number).uniform(0, 1000, (_SENSORS, 2))

    def spec(self) -> dict[str, Any]:
        spec = {
            "factors": ["x", "y", "time"],
            "responses": "v",
            "window": f"{_WINDOW_DAYS}d",
            "retention": f"{_RETENTION_DAYS}d",
            "sensors": {f"s{n}": {"x": x, "y": y} for n, (x, y) in enumerate(self.places.tolist())},
            "alerts": {"high": {"above": 26, "at": {"x": 500, "y": 500}}, "sick": {"when": "sick_sensor"}},
        }
        if self.number % _ESTIMATED_EVERY:
            return spec | {"covariance": _COVARIANCE, "noise": 0.25}
        return spec | {"grids": {"latest": {"axes": _GRID["axes"] | {"time": "now"}, "every": 5}}}

    def readings(self, day: int) -> list[Reading]:
        days = day + np.arange(_READINGS_A_DAY)[:, None] / _READINGS_A_DAY
        x, y = self.places.T / 400
        values = 20 + 5 * np.sin(x + days / 1.7 + self.number) + 4 * np.cos(y - days / 2.9)
        values += np.random.default_rng([self.number, day]).normal(0, 0.5, values.shape)
        return [
            (f"s{sensor}", _FIRST_DAY + _DAY * float(days[step, 0]), round(float(value), 3))
            for (step, sensor), value in np.ndenumerate(values)
        ]

    def request(self, day: int) -> dict[str, Any]:
        readings = self.readings(day)
        if self.number % 2:
            lines = "\n".join(f"{self.name},sensor={sensor} v={value} {at:.0f}" for sensor, at, value in readings)
            return {"url": "/api/v2/write", "params": {"precision": "s"}, "content": lines}
        rows = [
            {"sensor": sensor, "time": datetime.fromtimestamp(at, UTC).isoformat(), "v": value}
            for sensor, at, value in readings
        ]
        url = f"/v1/models/{self.name}/observations"
        return {"url": url, "content": orjson.dumps(rows), "headers": {"Idempotency-Key": str(day)}}


class _Service:
    """Started again whenever a request finds it dead."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.kills = 0
        self.start_seconds: list[float] = []
        self._start()

    def _start(self) -> None:
        began = time.perf_counter()
        messages = self.folder / "messages"
        with messages.open("w") as file:
            self.process = subprocess.Popen([sys.executable, __file__, "--serve", str(self.folder)], stderr=file)
        while not (found := re.search(r" at (http://\S+)\n", messages.read_text())):
            if self.process.poll() is not None:
                raise SystemExit(messages.read_text())
            time.sleep(0.02)
        self.http = httpx.Client(base_url=found[1], timeout=600, trust_env=False)
        self.http.get("/healthz")
        self.start_seconds.append(time.perf_counter() - began)

    def restart(self) -> None:
        if self.process.wait(60) >= 0:
            raise SystemExit(f"the service ended by itself: {(self.folder / 'messages').read_text()}")
        self.kills += 1
        self.http.close()
        self._start()

    def ask(self, method: str, **request: Any) -> httpx.Response:
        while True:
            try:
                return self.http.request(method, **request).raise_for_status()
            except httpx.TransportError:
                self.restart()

    def megabytes(self) -> tuple[float, float, float]:
        """The memory of the service and of its worker, and the size of its folder."""
        process = psutil.Process(self.process.pid)
        disk = 0
        for path in (self.folder / "data").rglob("*"):
            with suppress(FileNotFoundError):  # a map is being written
                disk += path.stat().st_size
        worker = max((child.memory_info().rss for child in process.children()), default=0)
        return process.memory_info().rss / 1e6, worker / 1e6, disk / 1e6


@dataclass
class _Audit:
    found: int = 0
    lost: int = 0
    doubled: int = 0

    def compare(self, service: _Service, network: _Network, days: range) -> None:
        """Compare what the log has for these days with what was sent."""
        since = _FIRST_DAY + days.start * _DAY
        asked = {"history": True, "since": datetime.fromtimestamp(since, UTC).isoformat()}
        rows = service.ask("GET", url=f"/v1/models/{network.name}/observations", params=asked).json()
        logged = [(each["sensor"], datetime.fromisoformat(each["time"]).timestamp(), each["v"]) for each in rows]
        logged = [reading for reading in logged if reading[1] >= since]
        sent = {reading for day in days for reading in network.readings(day)}
        self.found += len(sent & set(logged))
        self.lost += len(sent - set(logged))
        self.doubled += len(logged) - len(sent & set(logged))


def _send_day(service: _Service, networks: list[_Network], day: int, kill_during: int | None) -> list[float]:
    """Returns the seconds that each answer took. A kill comes at a random moment of one model's request."""
    taken: list[float] = []
    killer = None
    for network in networks:
        request = network.request(day)
        if network.number == kill_during:
            doomed = service.process
            killer = threading.Timer(np.random.default_rng(day).uniform(0, 2 * np.median(taken)), doomed.kill)
            killer.start()
        taken.append(service.ask("POST", **request).elapsed.total_seconds())
    if killer is not None:
        killer.join()
        if service.process is doomed:  # it came after the day's last answer
            service.restart()
    return taken


def _soak(models: int, days: int, kills: int) -> None:
    random = np.random.default_rng(0)
    networks = [_Network(number) for number in range(models)]
    kill_days = {*random.choice(days * 3 // 4, kills - 1, replace=False).tolist(), days - 1}
    measured: dict[int, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))  # by month
    audit = _Audit()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "clock").write_bytes(_CLOCK.pack(_FIRST_DAY))
        service = _Service(folder)
        try:
            for network in networks:
                service.ask("PUT", url=f"/v1/models/{network.name}", json=network.spec())
            row("month", "memory, MB", "worker, MB", "disk, MB", "start, s", "commit, ms: median", "99%", "slowest")
            for day in range(days):
                with (folder / "clock").open("r+b") as clock:
                    clock.write(_CLOCK.pack(_FIRST_DAY + (day + 1) * _DAY))
                month = measured[day * 12 // 365]
                for key, value in zip(("memory", "worker", "disk"), service.megabytes(), strict=True):
                    month[key].append(value)
                service.start_seconds = month["start"]
                kill_during = int(random.integers(1, models)) if day in kill_days else None
                month["commit"] += _send_day(service, networks, day, kill_during)
                if (day + 1) % _AUDIT_DAYS == 0 or day + 1 == days:
                    for network in networks:
                        audit.compare(service, network, range(day - day % _AUDIT_DAYS, day + 1))
                if (day + 1) * 12 // 365 > day * 12 // 365 or day + 1 == days:
                    row(len(measured), *_figures([month]))
            rejected = len(service.ask("GET", url="/v1/rejected").json())
        finally:
            service.process.terminate()
            service.process.wait()
    months = list(measured.values())
    if len(months) == 12:  # the retention is full from the second month on
        row("months 9 to 12 over 2 to 5", *(_figures(months[8:]) / _figures(months[1:5])))
    row("sent", "found in the log", "lost", "doubled", "rejected", "kills")
    row(models * days * _SENSORS * _READINGS_A_DAY, audit.found, audit.lost, audit.doubled, rejected, service.kills)
    if audit.lost or audit.doubled or rejected:
        raise SystemExit("FAILS")


def _figures(months: list[dict[str, list[float]]]) -> Any:
    """The largest sizes, the median start, and the commits' times."""

    def all_of(key: str) -> list[float]:
        return [value for month in months for value in month[key]] or [np.nan]

    commits = 1e3 * np.percentile(all_of("commit"), [50, 99, 100])
    return np.array([*(max(all_of(key)) for key in ("memory", "worker", "disk")), np.median(all_of("start")), *commits])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        _serve_by_the_simulated_clock(Path(sys.argv[2]))
    else:
        arguments(__doc__, {"year": lambda: _soak(50, 365, 100)}, {"brief": lambda: _soak(6, 70, 4)})
