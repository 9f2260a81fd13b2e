"""What it costs that the default uses every reading, against the 32 nearest in the same run."""

import gc
import tempfile
import time
import tracemalloc
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from network import simulate

import onlinekrig as ok
from common import arguments, grid_model, row, scattered, seconds, square, table

_BATCH = 1000
_POINTS, _SIDE, _TURNS = 100_000, 1000, 3
_SMOOTH = {"covariance": ok.Matern(2.5, variance=1, scale=0.3)}
_TIME, _DAY = ["time"], 86400
# What the default fit chose for these data, which takes up to a minute. The part `fitted` fits anew.
_SATELLITE = {
    "covariance": ok.Matern(2.14421, 1.85351, [0.0243289, 0.0103827], angle=29.7534)
    + ok.Matern(1.5, 1.62868, 0.0969589)
    + ok.Matern(1.5, 105.977, 5.21058),
    "noise": 1.41256e-5,
}
_PM10 = {
    "covariance": ok.Matern(2.04354, 49.9352, [243293, 170198, 90263])
    + ok.Matern(1.5, 18.2484, [11706.4, 11706.4, 522288])
    + ok.Matern(1.5, 40.3727, 220435, on=["date"]),
    "noise": 9.47161,
}
_OZONE = {
    "covariance": ok.Matern(0.955155, 495.488, [12.2814, 12.2814, 7851.04])
    + ok.Matern(1.5, 85.3206, 1.041, on=["lon", "lat"])
    + ok.Matern(1.5, 570.53, 14921.2, on=_TIME)
    + ok.Periodic(_DAY, 8707.42, 2.41214, on=_TIME) * ok.Matern(1.5, 1, 3.14891e6, on=_TIME)
    + ok.Matern(1.5, 1296.22, 63430.1, on=_TIME),
    "noise": 0.806391,
}
_SIMULATED = {
    "covariance": ok.Matern(22.7164, 18.3599, 3.31411, on=["x", "y"]) * ok.Matern(0.809427, 1, 47552.9, on=_TIME)
    + ok.Periodic(_DAY, 157.318, 5.7286, on=_TIME) * ok.Matern(1.5, 1, 7.0925e6, on=_TIME)
    + ok.Matern(1.5, 2.87801, 83500.3, on=_TIME),
    "noise": 1.04245,
}


def _compare(cases: Iterable[tuple[str, ok.Model, ok.Grid]]) -> None:
    """Maps of a million nodes, each in turns with the benchmark's."""
    benchmark = grid_model(*scattered(_POINTS)), square(_SIDE)
    row("model", "nodes a second", "the benchmark's", "share", "share by CPU time")
    with tempfile.TemporaryDirectory() as folder:

        def taken(model: ok.Model, grid: ok.Grid) -> tuple[float, float]:
            began = time.process_time()
            wall = seconds(lambda: ok.predict_grid(model, grid, Path(folder, "map.zarr"), overwrite=True))
            return wall, time.process_time() - began

        taken(*benchmark)
        for name, model, grid in cases:
            ours, theirs = np.median([[taken(model, grid), taken(*benchmark)] for _ in range(_TURNS)], axis=0)
            row(name, _SIDE**2 / ours[0], _SIDE**2 / theirs[0], *theirs / ours)


def _real(name: str, readings: Any, factors: list[str], response: str, **options: Any) -> tuple[str, ok.Model, ok.Grid]:
    """The map spans the readings. That of a network is at the time of its last but hundredth."""
    model = ok.Model(factors, response, **options)
    model.observe(readings)
    axes = {factor: (readings[factor].min(), readings[factor].max(), _SIDE) for factor in factors[:2]}
    return name, model, ok.Grid(axes | {factor: readings[factor].iloc[-100] for factor in factors[2:]})


def _satellite(name: str, **options: Any) -> tuple[str, ok.Model, ok.Grid]:
    return _real(name, table("satellite-train.csv.gz"), ["lon", "lat"], "temp", **options)


def _beijing(name: str, **options: Any) -> tuple[str, ok.Model, ok.Grid]:
    readings = table("beijing.csv.gz").query("time >= '2015-06-03'").dropna(subset="o3")
    return _real(name, readings, ["lon", "lat", "time"], "o3", lonlat=("lon", "lat"), **options)


def maps() -> None:
    """Scattered points in the plane."""
    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "100,000 points, the benchmark's covariance": (_POINTS, {}),
        "the same with a smooth covariance": (_POINTS, _SMOOTH),
        "10,000 points": (10_000, {}),
        "2,100 points": (2100, {}),
    }
    made = [
        (name, grid_model(*scattered(n), neighbors="auto", **own), square(_SIDE)) for name, (n, own) in cases.items()
    ]
    _compare([*made, _satellite("satellite, with the default fit's covariance", **_SATELLITE)])


def networks() -> None:
    """At one time, with the default fit's covariance."""
    simulated, _, _ = simulate(seed=5, faults={})
    _compare(
        [
            _real("pm10", table("pm10.csv.gz"), ["x_m", "y_m", "date"], "pm10", **_PM10),
            _beijing("Beijing's ozone, with a daily cycle", **_OZONE),
            _real("40 simulated sensors, with a daily cycle", simulated, ["x", "y", "time"], "pm10", **_SIMULATED),
        ]
    )


def fitted() -> None:
    """Nothing is given, so that a map also pays for the calibration of its deviations."""
    points = grid_model(*scattered(_POINTS), neighbors="auto", covariance=None, noise=None)
    _compare([("100,000 points", points, square(_SIDE)), _satellite("satellite"), _beijing("Beijing's ozone")])


def _stream_costs(n: int, neighbors: int | str) -> tuple[float, ...]:
    x, y = scattered(n + 22 * _BATCH)
    at = scattered(_BATCH, seed=1)[0]
    models = []
    load = seconds(lambda: models.append(grid_model(x[:n], y[:n], neighbors=neighbors))) / n
    model = models[0]
    batches = [slice(first, first + _BATCH) for first in range(n, n + 20 * _BATCH, _BATCH)]
    singles = [slice(first, first + 1) for first in range(n + 20 * _BATCH, n + 22 * _BATCH)]
    batch = seconds(lambda: [model.observe(x[rows], y[rows]).score for rows in batches]) / (20 * _BATCH)
    single = seconds(lambda: [model.observe(x[rows], y[rows]).score for rows in singles]) / len(singles)
    target = seconds(lambda: [model.predict(point[None]) for point in at]) / len(at)
    return load * 1e6, batch * 1e6, single * 1e6, target * 1e6


def streams() -> None:
    """Microseconds for a row or a target. Means, so that merges and copies are counted."""
    _stream_costs(3000, "auto")  # loads the kernels
    row("rows", "neighbors", "loading", "in scored batches", "a single row", "a single target")
    for n in (10**5, 10**6, 10**7):
        for neighbors in ("auto", 32):
            row(f"{n:,}", neighbors, *_stream_costs(n, neighbors))


def memory() -> None:
    """Half the rows come at once, and the rest in fifty batches."""
    grid_model(*scattered(3000), neighbors="auto").predict([[0.5, 0.5]])  # kernels are not the rows' memory
    row("rows", "bytes a row")
    for n in (10**5, 10**6, 10**7):
        x, y = scattered(n)
        tracemalloc.start()
        model = grid_model(x[: n // 2], y[: n // 2], neighbors="auto")
        for rows in np.array_split(np.arange(n // 2, n), 50):
            model.observe(x[rows], y[rows])
        model.predict(x[:100])
        gc.collect()
        row(f"{n:,}", tracemalloc.get_traced_memory()[0] / n)
        tracemalloc.stop()


def live_map() -> None:
    """One new reading among 100,000, and a 4000 by 4000 map."""
    x, y = scattered(100_011)
    row("covariance", "full run, s", "refresh, s", "faster by")
    for name, changes in (("exponential", {}), ("smooth", _SMOOTH)):
        full, refresh = _live_map_seconds(grid_model(x[:100_000], y[:100_000], neighbors="auto", **changes), x, y)
        row(name, full, refresh, full / refresh)


def _live_map_seconds(model: ok.Model, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "map.zarr")

        def refresh() -> None:
            new = slice(len(model), len(model) + 1)
            model.observe(x[new], y[new])
            ok.predict_grid(model, square(4000), store, update=True)

        ok.predict_grid(model, square(100), store)
        return seconds(lambda: ok.predict_grid(model, square(4000), store, overwrite=True)), seconds(refresh, 11)


if __name__ == "__main__":
    of_maps = {"maps": maps, "networks": networks, "fitted": fitted, "live-map": live_map}
    arguments(__doc__, of_maps | {"streams": streams, "memory": memory})
