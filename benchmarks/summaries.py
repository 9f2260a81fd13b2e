"""What it costs that the default uses every reading, against the 32 nearest in the same run."""

import gc
import tempfile
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

import onlinekrig as ok
from common import arguments, grid_model, row, scattered, seconds, square

_BATCH = 1000
_SMOOTH = {"covariance": ok.Matern(2.5, variance=1, scale=0.3)}


def _nodes_a_second(model: ok.Model) -> float:
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "map.zarr")
        ok.predict_grid(model, square(300), store)
        return 1e6 / seconds(lambda: ok.predict_grid(model, square(1000), store, overwrite=True), 5)


def maps() -> None:
    """A million nodes from 100,000 points."""
    x, y = scattered(100_000)
    benchmark = _nodes_a_second(grid_model(x, y))
    row("model", "nodes a second", "share of the benchmark's")
    row("the benchmark: exponential, the 32 nearest", benchmark, 1.0)
    cases: dict[str, dict[str, Any]] = {
        "the default neighbourhood": {},
        "the same with a smooth covariance": _SMOOTH,
        "nothing given": {"covariance": None, "noise": None},
    }
    for name, changes in cases.items():
        rate = _nodes_a_second(grid_model(x, y, neighbors="auto", **changes))
        row(name, rate, rate / benchmark)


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
    arguments(__doc__, {"maps": maps, "streams": streams, "memory": memory, "live-map": live_map})
