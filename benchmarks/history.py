"""The past of a served model: its cost against the log's length, and what the flag for time costs a prediction."""

import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import onlinekrig as ok
from common import arguments, row
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig.service.past import Past
from onlinekrig_workers.service_cluster import ServiceCluster

_SENSORS = {f"s{number}": {"x": number % 4, "y": number // 4} for number in range(12)}
_SPEC = {
    "factors": ["x", "y", "t"],
    "responses": "z",
    "covariance": {"family": "exponential", "variance": 9, "scale": [5, 5, 6]},
    "noise": 0.25,
    "window": 24.0,
    "sensors": _SENSORS,
}


def _cpu_seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    began = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - began) / repeats


def _day(day: int) -> list[dict[str, Any]]:
    random = np.random.default_rng(day)
    return [
        {"sensor": sensor, "t": hour, "z": 3 * float(np.sin(at["x"] / 2 + hour / 5)) + random.normal(0, 0.5)}
        for hour in range(24 * day, 24 * day + 24)
        for sensor, at in _SENSORS.items()
    ]


def past() -> None:
    """Twelve hourly sensors whose health is followed, with a window of a day. Figures are CPU seconds."""
    row("days logged", "one past time", "again", "every hour", "again")
    settings = Settings.model_validate({"models": {"m": _SPEC}})
    with tempfile.TemporaryDirectory() as folder, closing(Hub(Path(folder), settings, ServiceCluster())) as hub:
        model = hub.get("m")
        for day in range(365):
            model.observe(_day(day)).result()
            if day + 1 not in (60, 365):
                continue
            hours = np.arange(24.0 * day + 24)
            x = np.column_stack([np.full((len(hours), 2), 1.5), hours])
            taken = []
            for points in (x[600:601], x):
                ask = partial(Past(hub.limits, hub.stopping).predict, model, model.state, points)
                taken += [_cpu_seconds(ask), _cpu_seconds(ask)]
            row(day + 1, *taken)


def flag() -> None:
    """Predictions from the same 20,000 readings, with a window that holds them all against none."""
    row("targets", "with a window / without")
    random = np.random.default_rng(0)
    x = np.column_stack([random.random(20_000), np.arange(20_000) / 100])
    options: dict[str, Any] = {"covariance": ok.Exponential(1, [0.3, 1]), "noise": 0.1, "neighbors": 32}
    models = [ok.Model(["x", "t"], window=window, **options) for window in (1000.0, None)]
    for model in models:
        model.observe(x, random.normal(size=len(x)))
        model.predict(x[:1])
    for name, at, repeats in (("1, now", x[-1:], 2000), ("1, earlier", x[5600:5601], 2000), ("20,000", x, 3)):
        windowed, plain = (_cpu_seconds(partial(model.predict, at), repeats) for model in models)
        row(name, windowed / plain)


if __name__ == "__main__":
    arguments(__doc__, {"past": past, "flag": flag})
