"""The cost of keeping a model, and its map, current."""

import gc
import tempfile
import tracemalloc
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
from scipy.linalg import blas
from scipy.spatial import cKDTree
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import onlinekrig as ok
from common import arguments, grid_model, row, scattered, seconds, square
from onlinekrig.arrays import Floats


def _stepping(step: Callable[[slice], object], first: int, size: int = 1) -> Callable[[], object]:
    """A function that applies `step` to the next `size` rows each time it is called."""
    starts = count(first, size)
    return lambda: step(slice(start := next(starts), start + size))


def _libkriging(x: Floats, y: Floats, n: int) -> float:
    try:
        import pylibkriging
    except ImportError:
        return np.nan
    fixed = {"sigma2": 1.0, "theta": np.full((1, 4), 0.1), "is_sigma2_estim": False, "is_theta_estim": False}
    peer = pylibkriging.Kriging(y[:n], x[:n], "matern5_2", "constant", False, "none", "LL", fixed)

    def step(new: slice) -> None:
        peer.update(y[new], x[new], False)
        peer.predict(x[-1:], True, False, False)

    return seconds(_stepping(step, n), 3)


def _update_times(n: int) -> tuple[float, ...]:
    x, y = scattered(n + 200, 4)

    def ours(target: Callable[[slice], Floats]) -> float:
        model = ok.Model(list("abcd"), covariance=ok.Matern(2.5, 1, 0.5), noise=0.0025, neighbors=None)
        model.observe(x[:n], y[:n])
        step = _stepping(lambda new: (model.observe(x[new], y[new]).score, model.predict(target(new)).std), n)
        return seconds(step, 61)

    same, other = ours(lambda _: x[-1:]), ours(lambda new: x[100:][new])
    kernel = kernels.Matern(0.5, nu=2.5)
    packed = np.linalg.cholesky(kernel(x[:n]) + 0.0025 * np.eye(n))[np.tril_indices(n)]
    floor = seconds(lambda: [blas.dtpsv(n, packed, y[:n], trans=1) for _ in range(2)], 61)
    peer = GaussianProcessRegressor(kernel, alpha=0.0025, optimizer=None)
    refactoring = seconds(lambda: peer.fit(x[: n + 1], y[: n + 1]).predict(x[-1:], return_std=True), 3)
    return same, other, floor, refactoring, _libkriging(x, y, n)


def update() -> None:
    """Four factors, Matérn 5/2: observe one row, then predict mean and variance at one point."""
    row("n", "the point", "ms", "times two dtpsv", "faster than scikit-learn by", "than libKriging by")
    for n in (500, 2000, 5000):
        same, other, floor, sklearn, libkriging = _update_times(n)
        for point, ours in (("the same", same), ("a new one", other)):
            row(n, point, ours * 1e3, ours / floor, sklearn / ours, libkriging / ours)


def _local_costs(n: int) -> tuple[float, ...]:
    x, y = scattered(n + 52_000)
    grid_model(x[:100], y[:100]).observe(x[100:200], y[100:200])  # imports and kernels are not the rows' memory
    tracemalloc.start()
    model = grid_model(x[: n // 2], y[: n // 2])
    for rows in np.array_split(np.arange(n // 2, n), 50):
        model.observe(x[rows], y[rows])
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()

    def mean_time(step: Callable[[slice], object], first: int, size: int, steps: int) -> float:
        """The mean, not the median, so that the index's merges are counted."""
        advance = _stepping(step, first, size)
        return seconds(lambda: [advance() for _ in range(steps)]) / (steps * size) * 1e6

    def observe(rows: slice) -> object:
        return model.observe(x[rows], y[rows]).score

    tree = cKDTree(x[:n])
    single, batch = mean_time(observe, n, 1, 2000), mean_time(observe, n + 2000, 1000, 50)
    query = mean_time(lambda rows: tree.query(x[rows], 32), n + 2000, 1000, 50)
    return single, batch, query, query / batch, held / n


def local() -> None:
    """Observing in the local engine, innovations included."""
    row(
        "rows held",
        "single row, µs",
        "in batches of 1,000, µs",
        "cKDTree.query, µs",
        "share of its speed",
        "bytes a row",
    )
    small, large = _local_costs(100_000), _local_costs(1_000_000)
    row("100,000", *small)
    row("1,000,000", *large)
    row("ratio", large[0] / small[0], large[1] / small[1], "", "", "")


def live_map() -> None:
    """One new reading among 100,000, and a 4000 by 4000 map."""
    x, y = scattered(100_021)
    model = grid_model(x[:100_000], y[:100_000])
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "map.zarr")
        ok.predict_grid(model, square(100), store)
        full = seconds(lambda: ok.predict_grid(model, square(4000), store, overwrite=True))
        step = _stepping(
            lambda new: (model.observe(x[new], y[new]), ok.predict_grid(model, square(4000), store, update=True)),
            100_000,
        )
        refresh = seconds(step, 21)
    row("full run, s", "refresh, s", "faster by")
    row(full, refresh, full / refresh)


if __name__ == "__main__":
    arguments(__doc__, {"update": update, "local": local, "live-map": live_map})
