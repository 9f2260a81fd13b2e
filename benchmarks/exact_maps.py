"""Maps from the exact engine, against the grid benchmark, the plain solve and BLAS's triangular solve."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import blas

import onlinekrig as ok
from common import arguments, grid_model, row, scattered, square
from onlinekrig.arrays import Floats
from onlinekrig.field.sites import Sites
from onlinekrig.model import state_of

_COMPARED = 4000  # nodes that are also solved plainly


def _timed(work: Callable[[], Any]) -> Floats:
    """Wall seconds, and CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return np.array([time.perf_counter() - wall, time.process_time() - cpu])


def _default_model(x: Floats, y: Floats) -> ok.Model:
    model = ok.Model(["a", "b"], "z")
    model.observe(x, y)
    return model


def _rough(rows: int) -> tuple[Floats, Floats]:
    """A sample of an exponential covariance, with noise."""
    x, _ = scattered(rows, seed=1)
    covariance = np.exp(-np.linalg.norm(x[:, None] - x, axis=2) / 0.2) + 0.01 * np.eye(rows)
    return x, np.linalg.cholesky(covariance) @ np.random.default_rng(2).normal(size=rows)


def _against_plain(model: ok.Model, mapped: Any) -> tuple[float, float]:
    """The plain solve's nodes a second, and the map's largest departure from it, in deviations."""
    side = mapped.sizes["a"]
    index = np.random.default_rng(0).integers(side, size=(_COMPARED, 2))
    at = index / (side - 1)
    # So few targets at a time are solved plainly.
    plain = [model.predict(part) for part in np.split(at, 8)]
    mean, std = (np.concatenate([getattr(part, name) for part in plain]) for name in ("mean", "std"))
    gaps = [mapped["mean"].values[tuple(index.T)] - mean, mapped["std"].values[tuple(index.T)] - std]
    engine: Any = state_of(model).fitted_engine
    return _COMPARED / _timed(lambda: engine.predict_plainly(Sites.points(at)))[0], float(np.abs(gaps / std).max())


def _compare(models: dict[str, tuple[ok.Model, int]], repeats: int) -> None:
    """Map each model onto a square of its side, in turns with the grid benchmark on its usual million nodes."""
    benchmark = grid_model(*scattered(100_000))
    row("", "nodes a second", "of the benchmark's", "by CPU time", "times the plain solve", "departure, deviations")
    with tempfile.TemporaryDirectory() as folder:
        write = partial(ok.predict_grid, store=Path(folder, "map.zarr"), overwrite=True)
        write(benchmark, square(300))
        for name, (model, side) in models.items():
            write(model, square(64))
            turns = [partial(write, benchmark, square(1000)), partial(write, model, square(side))]
            theirs, ours = np.median([[_timed(turn) for turn in turns] for _ in range(repeats)], axis=0)
            rate, (share, cpu_share) = side**2 / ours[0], side**2 / 1e6 * theirs / ours
            plain, departure = _against_plain(
                model, ok.predict_grid(model, square(side), write.keywords["store"], update=True)
            )
            row(name, rate, share, cpu_share, rate / plain, departure)


def default() -> None:
    """Default models of 1,900 points, on a million nodes."""
    smooth, rough = _default_model(*scattered(1900)), _default_model(*_rough(1900))
    _compare({"a smooth field": (smooth, 1000), "a rough field": (rough, 1000)}, repeats=3)
    lower, columns = np.eye(1900, order="F"), np.ones((1900, 4096), order="F")
    solve = partial(blas.dtrsm, 1.0, lower, columns, lower=True, overwrite_b=True)
    row("BLAS's dtrsm, which limits the plain solve", 4096 / min(_timed(solve)[0] for _ in range(3)))
    at = np.random.default_rng(0).random((500_000, 2))
    row("`predict` at 500,000 scattered targets", len(at) / _timed(lambda: smooth.predict(at))[0])


def sizes() -> None:
    """Other numbers of rows and nodes, with a given Matérn covariance."""
    covariance = ok.Matern(2.5, variance=1, scale=0.4)
    shapes = [(100, 1000), (500, 1000), (1900, 250), (1900, 500), (1900, 2000), (5000, 1000)]
    models = {
        f"{rows:,} rows, {side} by {side}": (grid_model(*scattered(rows), covariance=covariance, neighbors=None), side)
        for rows, side in shapes
    }
    _compare(models, repeats=1)


if __name__ == "__main__":
    arguments(__doc__, {"default": default, "sizes": sizes})
