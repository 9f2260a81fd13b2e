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
from onlinekrig.service.sent import Message
from onlinekrig.service.server import run
from onlinekrig.storage.spec import validate
from onlinekrig_workers.service_cluster import ServiceCluster

_SENSORS = 70
_EXTENT_KM = (30.0, 20.0)  # east and north
_NODES_A_KM = 4  # of the map that is kept current

# The air is a sum of random waves that travel with the wind.
_WAVES = 40
_WAVENUMBER_STD = 0.2  # radians a km
_WIND = (0.5, 0.15)  # km a second
_CHANGE_STD = 0.06  # radians a second, so that the pattern also changes its shape
_PM10_MEAN = 40
_PM10_STD = 9
_CALM_NOISE = 0.5
_GUSTY_NOISE = 0.9
_PM10_SPIKE = (9, 14)  # the range of what a faulty reading adds

_PM10_LIMIT = 50  # µg/m³
_MISCALIBRATED = 17  # the sensor that starts to read too high
_MISCALIBRATION = 18
_DEAD = 41  # the sensor that stops reporting

_GAUGE_LIMIT_M = 2.75
_GAUGE_NOISE_M = 0.03
_GAUGE_SPIKE_M = 0.4

# The script, in seconds. Second 0 is the start, and readings from before it are sent at once.
_AIR_HISTORY = 45
_MISCALIBRATED_FROM = 4
_MISCALIBRATED_FOR = 45  # in each cycle
_FAULT_CYCLE = 90
_DEAD_FROM = -8
_RIVER_HISTORY = 80
_FIRST_GUSTS = 6
_WEATHER_LASTS = 40
_PM10_SPIKE_EVERY = 3
_GAUGE_CYCLE = 45
_GAUGE_SPIKE_AT = 5  # in each cycle
_GAUGE_OUTAGE = range(20, 30)
_STRAY_EVERY = 60  # a reading from an unknown sensor, so that the page has a rejected message to show
_STRAY_AT = 3

_POLL_SECONDS = 0.1
_QUICKLY = {"fire_after": 2, "clear_after": 5}  # for alerts, which usually wait for minutes

Rows = list[dict[str, Any]]


class Network:
    """Air quality that drifts with the wind, in weather that is calm and gusty by turns, and a river gauge."""

    def __init__(self, began: float) -> None:
        self._began = began
        self._rng = np.random.default_rng(0)
        self._places = (qmc.Halton(2, rng=self._rng).random(_SENSORS) * _EXTENT_KM).round(1)
        self._names = [f"station-{number + 1:02}" for number in range(_SENSORS)]
        self._wavenumbers = self._rng.normal(0, _WAVENUMBER_STD, (_WAVES, 2))
        self._frequencies = self._wavenumbers @ np.array(_WIND) + self._rng.normal(0, _CHANGE_STD, _WAVES)
        self._phases = self._rng.uniform(0, 2 * np.pi, _WAVES)

    def settings(self) -> Settings:
        """The service's two models, one for the air and one for the river."""
        east, north = ({"start": 0.0, "stop": km, "count": int(_NODES_A_KM * km) + 1} for km in _EXTENT_KM)
        air = {
            "factors": ["east", "north", "time"],
            "responses": ["pm10"],
            "covariance": {"family": "matern", "nu": 2.5, "scale": [None, None, None]},
            "drift": 0,
            "neighbors": 32,
            "window": 20 * _SENSORS,
            "sensors": {
                name: {"east": x, "north": y} for name, (x, y) in zip(self._names, self._places.tolist(), strict=True)
            },
            "grids": {"now": {"axes": {"east": east, "north": north, "time": "now"}, "every": 5.0}},
            "units": {"pm10": "µg/m³", "east": "km", "north": "km"},
            "retention": "1h",
            "alerts": {
                "pm10-limit": {"above": _PM10_LIMIT, "grid": "now", **_QUICKLY},
                "faulty-sensor": {"when": "sick_sensor", **_QUICKLY},
                "silent-sensor": {"when": "silent_sensor", **_QUICKLY},
            },
        }
        river = {
            "factors": ["time"],
            "responses": ["level"],
            "covariance": {"family": "matern", "nu": 2.5, "variance": 0.1, "scale": 12.0},
            "drift": 0,
            "noise": _GAUGE_NOISE_M**2,
            "window": 90,
            "units": {"level": "m"},
            "alerts": {"high-water": {"above": _GAUGE_LIMIT_M, "at": {}, **_QUICKLY}},
        }
        return validate(Settings, {"models": {"air-quality": air, "river-level": river}})

    def is_gusty(self, second: int) -> bool:
        spell = (second - _FIRST_GUSTS) // _WEATHER_LASTS
        return second > 0 and spell % 2 == 0

    def air(self, second: int) -> Rows:
        """A reading of each sensor. Now and then one spikes, one reads too high for a while, and one has died."""
        angles = self._places @ self._wavenumbers.T - self._frequencies * second + self._phases
        field = np.cos(angles).sum(axis=1) / (_WAVES / 2) ** 0.5  # each wave has a variance of a half
        noise = _GUSTY_NOISE if self.is_gusty(second) else _CALM_NOISE
        values = _PM10_MEAN + _PM10_STD * field + self._rng.normal(0, noise, _SENSORS)
        if second > 0 and second % _PM10_SPIKE_EVERY == 0:
            faulty = self._rng.integers(_SENSORS)
            values[faulty] += self._rng.uniform(*_PM10_SPIKE)
        if second >= _MISCALIBRATED_FROM and (second - _MISCALIBRATED_FROM) % _FAULT_CYCLE < _MISCALIBRATED_FOR:
            values[_MISCALIBRATED] += _MISCALIBRATION
        return [
            {"sensor": name, "time": self._stamp(second), "pm10": round(value, 2)}
            for name, value in zip(self._names, values.tolist(), strict=True)
            if second < _DEAD_FROM or name != self._names[_DEAD]
        ]

    def river(self, second: int) -> Rows:
        """The gauge's reading of a slow and a fast swell. It drops out now and then, which widens the band."""
        level = 2.4 + 0.35 * np.sin(second / 11) + 0.12 * np.sin(second / 4.3) + self._rng.normal(0, _GAUGE_NOISE_M)
        in_cycle = second % _GAUGE_CYCLE
        if in_cycle in _GAUGE_OUTAGE:
            return []
        if in_cycle == _GAUGE_SPIKE_AT:
            level += _GAUGE_SPIKE_M
        return [{"time": self._stamp(second), "level": round(level, 3)}]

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
    """Send the history, and then each second's readings until the service stops."""
    air = hub.get("air-quality")
    river = hub.get("river-level")
    began = time.monotonic()
    try:
        for second in range(-_AIR_HISTORY, 0):  # one at a time, or the window would set the older ones aside
            air.observe(network.air(second)).result()
        river.observe([row for second in range(-_RIVER_HISTORY, 0) for row in network.river(second)]).result()
        while air.state.engine is None:  # the sensors are judged only from the first estimate on
            if hub.stopping.wait(_POLL_SECONDS):
                return
        for second in itertools.count():
            if hub.stopping.wait(max(began + second - time.monotonic(), 0)):
                return
            air.observe(network.air(second)).result()
            river.observe(network.river(second)).result()
            if second % _STRAY_EVERY == _STRAY_AT:
                stray = {"sensor": "station-99", "pm10": 31.0}
                air.take_messages([Message(str(stray), [stray])], "demo").result()
            if network.is_gusty(second) != network.is_gusty(second - 1):
                say(f"The weather turns {'gusty' if network.is_gusty(second) else 'calm'}; a refit should follow.")
    except Refusal as refusal:
        if not hub.stopping.is_set():
            say(f"The simulation has stopped: {refusal}")
