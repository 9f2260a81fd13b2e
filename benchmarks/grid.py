"""Mapping 100,000 points onto a grid with the 32 nearest, against SciPy and R gstat."""

import os
import resource
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from baseline import run_on
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

import onlinekrig as ok
from common import arguments, grid_model, row, scattered, seconds, square
from onlinekrig.arrays import Floats
from onlinekrig.maps.seals import Seal, TileFiles

_ROUNDS = 3  # each runs gstat once, and then onlinekrig
_MAPS_A_ROUND = 5
_GSTAT = """
suppressMessages({library(gstat); library(sp)})
data <- read.csv("data.csv"); at <- read.csv("at.csv")
coordinates(data) <- ~a + b; coordinates(at) <- ~a + b
model <- vgm(1, "Exp", 0.1, Err = 0.0025)
taken <- system.time(result <- krige(z ~ 1, data, at, model, nmax = 32, debug.level = 0))
write.csv(as.data.frame(result)[, 3:4], "result.csv", row.names = FALSE)
cat(taken[["elapsed"]])
"""


def _dense(x: Floats, y: Floats, node: Floats) -> tuple[float, float, float]:
    """Mean and variance by the textbook system, and how much farther the 33rd neighbour is than the 32nd."""
    distances = np.linalg.norm(x - node, axis=1)
    order = np.argsort(distances)
    near, system = order[:32], np.ones((33, 33))
    system[:32, :32], system[32, 32] = np.exp(-cdist(x[near], x[near]) / 0.1) + 0.0025 * np.eye(32), 0
    target = np.append(np.exp(-distances[near] / 0.1), 1)
    weights = np.linalg.solve(system, target)
    return weights[:32] @ y[near], 1 - weights @ target, distances[order[32]] / distances[order[31]] - 1


def _strip() -> Floats:
    """A tenth of the grid's nodes, which is what the peers get."""
    axis = np.linspace(0, 1, 1000)
    return np.stack(np.meshgrid(axis[450:550], axis, indexing="ij"), axis=-1).reshape(-1, 2)


def _gstat_rate(folder: str) -> float:
    """Nodes a second. Its results are left in the folder."""
    data, strip = np.column_stack(scattered(100_000)), _strip()
    np.savetxt(Path(folder, "data.csv"), data, delimiter=",", header="a,b,z", comments="")
    np.savetxt(Path(folder, "at.csv"), strip, delimiter=",", header="a,b", comments="")
    done = subprocess.run(["Rscript", "-e", _GSTAT], cwd=folder, capture_output=True, check=True)
    return len(strip) / float(done.stdout)


def _rates_in_turns(model: ok.Model, folder: str) -> tuple[list[list[float]], list[float]]:
    """For each round, the nodes a second of some maps, and of gstat if it is installed."""
    write = partial(ok.predict_grid, model, square(1000), Path(folder, "map.zarr"), overwrite=True)
    write()
    ours, theirs = [], []
    for _ in range(_ROUNDS):
        if shutil.which("Rscript"):
            theirs.append(_gstat_rate(folder))
        ours.append([1e6 / seconds(write) for _ in range(_MAPS_A_ROUND)])
    return ours, theirs


def _report(ours: list[list[float]], theirs: list[float]) -> None:
    def summary(name: str, values: Floats) -> None:
        row(name, float(np.median(values)), float(np.min(values)), float(np.max(values)))

    row("", "median", "least", "most")
    summary("onlinekrig, nodes a second: mean, variance, zarr", np.array(ours))
    if theirs:
        summary("R gstat, nodes a second: mean and variance", np.array(theirs))
        summary("onlinekrig is faster by", np.array(ours) / np.array(theirs)[:, None])
    else:
        print("R with gstat is not installed")


def peers() -> None:
    """The peers run on a strip of the grid, and on one core, as they use no more."""
    x, y = scattered(100_000)
    model, strip = grid_model(x, y), _strip()
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "map.zarr")
        first = seconds(lambda: ok.predict_grid(model, square(1000), store))
        rates, gstat_rates = _rates_in_turns(model, folder)
        _report(rates, gstat_rates)
        ours = ok.predict_grid(model, square(1000), store, update=True).isel(a=slice(450, 550)).load()
        row("onlinekrig's first call, with imports and the cluster's start, nodes a second", 1e6 / first, "")
        row("peak memory of the process, MB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, "")
        peer = RBFInterpolator(x, y, neighbors=32)
        theirs = len(strip) / seconds(lambda: peer(strip))
        row("SciPy RBFInterpolator, nodes a second: mean only", theirs, "")
        row("onlinekrig is faster by", float(np.median(rates)) / theirs, "")
        if not gstat_rates:
            return
        mean, variance = np.loadtxt(Path(folder, "result.csv"), delimiter=",", skiprows=1).T
        own = np.column_stack([ours["mean"].values.ravel(), ours["std"].values.ravel() ** 2])
        gaps = np.abs(own - np.column_stack([mean, variance])).max(axis=1)
        row("nodes that differ from gstat by more than 1e-9", np.count_nonzero(gaps > 1e-9), f"of {len(strip):,}")
        *dense, tie = _dense(x, y, strip[gaps.argmax()])
        row("at the worst one: difference from gstat", float(gaps.max()), "")
        row("from a dense solve", float(np.abs(own[gaps.argmax()] - dense).max()), "")
        row("relative gap between its 32nd and 33rd neighbour", float(tie), "")


def _fresh_rates() -> tuple[list[list[float]], list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        return _rates_in_turns(grid_model(*scattered(100_000)), folder)


def one_core() -> None:
    """The same in a process that is pinned to one core, with all its threads, and R too."""
    if not hasattr(os, "sched_setaffinity"):
        print("this system cannot pin a process")
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})  # a child inherits it
    try:
        _report(*run_on(None, _fresh_rates))
    finally:
        os.sched_setaffinity(0, allowed)


def syncing() -> None:
    """The same map with and without syncing and sealing its tiles, in turns."""
    model = grid_model(*scattered(100_000))
    with tempfile.TemporaryDirectory() as folder:
        write = partial(ok.predict_grid, model, square(1000), Path(folder, "map.zarr"), overwrite=True)
        write()
        safe, unsafe = [], []
        for _ in range(5):
            safe.append(seconds(write))
            with mock.patch("os.fsync"), mock.patch.object(TileFiles, "seal", return_value=Seal(0, 0)):
                unsafe.append(seconds(write))
        row("time with syncing and seals, over that without", float(np.median(safe) / np.median(unsafe)))


if __name__ == "__main__":
    arguments(__doc__, {"peers": peers, "one_core": one_core, "syncing": syncing})
