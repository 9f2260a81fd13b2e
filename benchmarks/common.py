"""What the benchmarks share: timing, scores, data and the report's layout."""

import argparse
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import onlinekrig as ok
from onlinekrig.arrays import Floats

Parts = Mapping[str, Callable[..., None]]


def arguments(description: str | None, parts: Parts, on_request: Parts | None = None) -> None:
    """Run the parts named on the command line, or else all but those `on_request`."""
    usual, parts = parts, {**parts, **(on_request or {})}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)}")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path(__file__).parents[2] / "shared" / "data",
        help="the folder of public data sets",
    )
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no part named {', '.join(unknown)}")
    _data[:] = [given.data]
    for name in given.parts or usual:
        print(f"\n## {name}", flush=True)
        parts[name]()


_data: list[Path] = []


def data_folder() -> Path:
    return _data[0]


def table(name: str) -> Any:
    return pd.read_csv(data_folder() / name)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median wall time."""
    taken = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        taken.append(time.perf_counter() - began)
    return float(np.median(taken))


def row(*cells: object) -> None:
    shown = (
        f"{c:,.0f}" if isinstance(c, float) and abs(c) >= 1000 else f"{c:.4g}" if isinstance(c, float) else str(c)
        for c in cells
    )
    print("| " + " | ".join(shown) + " |", flush=True)


def scores(y: Floats, mean: Floats, std: Floats) -> tuple[float, float, float]:
    """RMSE, Gaussian CRPS and the coverage of 95% intervals."""
    z = (y - mean) / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    return (float(np.sqrt(np.mean((y - mean) ** 2))), float(crps.mean()), float(np.mean(np.abs(z) <= 1.959964)))


def scattered(n: int, d: int = 2, seed: int = 0) -> tuple[Floats, Floats]:
    """Uniform points in the unit cube, with a smooth response and noise of variance 0.0025."""
    random = np.random.default_rng(seed)
    x = random.random((n, d))
    return x, np.sin(9 * x[:, 0]) * np.cos(7 * x[:, -1]) + random.normal(0, 0.05, n)


def grid_model(x: Floats, y: Floats, **changes: Any) -> ok.Model:
    """The model of the grid workload."""
    options = {"covariance": ok.Exponential(variance=1, scale=0.1), "noise": 0.0025, "neighbors": 32} | changes
    model = ok.Model(list("abcdef"[: x.shape[1]]), "z", **options)
    model.observe(x, y)
    return model


def square(side: int) -> ok.Grid:
    return ok.Grid({"a": (0, 1, side), "b": (0, 1, side)})
