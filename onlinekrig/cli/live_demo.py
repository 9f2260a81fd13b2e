"""`onlinekrig demo --live`: the service, fed by simulated sensors."""

import itertools
import tempfile
import threading
import time
import webbrowser
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

from onlinekrig.cli.console import say
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.served import Message
from onlinekrig.service.server import run
from onlinekrig.storage.spec import validate
from onlinekrig_workers.service_cluster import ServiceCluster

_SENSORS, _EXTENT_KM, _WAVES = 70, (30.0, 20.0), 40
_HISTORY, _FIRST_CHANGE, _REGIME = 10, 6, 40  # seconds
Rows = list[dict[str, Any]]


class Network:
    """Air quality that drifts with the wind, in weather that is calm and gusty by turns, and a river gauge."""

    def __init__(self, began: float) -> None:
        self._began, self._rng = began, np.random.default_rng(0)
        self._places = (qmc.Halton(2, rng=self._rng).random(_SENSORS) * _EXTENT_KM).round(1)
        self._names = [f"station-{number + 1:02}" for number in range(_SENSORS)]
        self._waves = self._rng.normal(0, 0.2, (_WAVES, 2))  # radians a km
        self._speeds = self._waves @ [0.5, 0.15] + self._rng.normal(0, 0.06, _WAVES)  # the wind, and slow change
        self._phases = self._rng.uniform(0, 2 * np.pi, _WAVES)

    def settings(self) -> Settings:
        east, north = ({"start": 0.0, "stop": km, "count": int(4 * km) + 1} for km in _EXTENT_KM)
        air = {
            "factors": ["east_km", "north_km", "time"],
            "responses": ["pm10"],
            "covariance": {"family": "matern", "nu": 2.5, "scale": [None, None, None]},
            "drift": 0,
            "neighbors": 32,
            "window": 20 * _SENSORS,
            "sensors": {
                name: {"east_km": x, "north_km": y}
                for name, (x, y) in zip(self._names, self._places.tolist(), strict=True)
            },
            "grids": {"now": {"axes": {"east_km": east, "north_km": north, "time": "now"}, "every": 5.0}},
        }
        river = {
            "factors": ["time"],
            "responses": ["level_m"],
            "covariance": {"family": "matern", "nu": 2.5, "variance": 0.1, "scale": 12.0},
            "drift": 0,
            "noise": 0.03**2,
            "window": 90,
        }
        return validate(Settings, {"models": {"air-quality": air, "river-level": river}})

    def is_gusty(self, second: int) -> bool:
        return (second - _FIRST_CHANGE) // _REGIME % 2 == 0 and second > 0

    def air(self, second: int) -> Rows:
        field = np.cos(self._places @ self._waves.T - self._speeds * second + self._phases).sum(1) / (_WAVES / 2) ** 0.5
        values = 40 + 9 * field + self._rng.normal(0, 1.2 if self.is_gusty(second) else 0.5, _SENSORS)
        if second > 0 and second % 3 == 0:
            values[self._rng.integers(_SENSORS)] += self._rng.uniform(9, 14)
        return [
            {"sensor": name, "time": self._stamp(second), "pm10": round(value, 2)}
            for name, value in zip(self._names, values.tolist(), strict=True)
        ]

    def river(self, second: int) -> Rows:
        """The gauge drops out now and then, which widens the band."""
        level = 2.4 + 0.35 * np.sin(second / 11) + 0.12 * np.sin(second / 4.3) + self._rng.normal(0, 0.03)
        spike = 0.4 * (second % 45 == 5)
        return [] if 20 <= second % 45 < 30 else [{"time": self._stamp(second), "level_m": round(level + spike, 3)}]

    def _stamp(self, second: int) -> str:
        return datetime.fromtimestamp(self._began + second, UTC).isoformat()


def watch(port: int, browser: bool) -> None:
    """Serve from a temporary folder until interrupted."""
    network = Network(int(time.time()))

    def ready(url: str, hub: Hub) -> None:
        say(f"Simulating {_SENSORS} sensors; Ctrl-C stops. Watch them at {url}")
        threading.Thread(target=_feed, args=(network, hub), name="simulation", daemon=True).start()
        if browser:  # a text browser would block
            threading.Thread(target=webbrowser.open, args=(url,), name="browser", daemon=True).start()

    with tempfile.TemporaryDirectory(prefix="onlinekrig-demo-", ignore_cleanup_errors=True) as folder:
        run(Path(folder), network.settings(), "127.0.0.1", port, ServiceCluster(), ready)


def _feed(network: Network, hub: Hub) -> None:
    air, river, began = hub.get("air-quality"), hub.get("river-level"), time.monotonic()
    try:
        air.observe([row for second in range(-_HISTORY, 0) for row in network.air(second)]).result()
        river.observe([row for second in range(-80, 0) for row in network.river(second)]).result()
        for second in itertools.count():
            if hub.stopping.wait(max(began + second - time.monotonic(), 0)):
                return
            air.observe(network.air(second)).result()
            river.observe(network.river(second)).result()
            if second % 60 == 3:
                stray = {"sensor": "station-99", "pm10": 31.0}
                air.take_messages([Message(str(stray), [stray])], "demo").result()
            if network.is_gusty(second) != network.is_gusty(second - 1):
                say(f"The weather turns {'gusty' if network.is_gusty(second) else 'calm'}; a refit should follow.")
    except Refusal as refusal:
        if not hub.stopping.is_set():
            say(f"The simulation has stopped: {refusal}")
