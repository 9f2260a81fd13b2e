"""Mapping 100,000 points onto a grid with the 32 nearest, against SciPy and R gstat."""

import resource
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

import onlinekrig as ok
from common import arguments, grid_model, row, scattered, seconds, square
from onlinekrig.arrays import Floats
from onlinekrig.maps.seals import Seal, TileFiles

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


def peers() -> None:
    """The peers run on a strip of the grid, and on one core, as they use no more."""
    x, y = scattered(100_000)
    model, axis = grid_model(x, y), np.linspace(0, 1, 1000)
    strip = np.stack(np.meshgrid(axis[450:550], axis, indexing="ij"), axis=-1).reshape(-1, 2)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "map.zarr")
        first = seconds(lambda: ok.predict_grid(model, square(1000), store))
        rate = 1e6 / seconds(lambda: ok.predict_grid(model, square(1000), store, overwrite=True), 7)
        ours = ok.predict_grid(model, square(1000), store, update=True).isel(a=slice(450, 550)).load()
        row("", "nodes a second", "onlinekrig is faster by")
        row("onlinekrig: mean, variance, zarr", rate, "")
        row("its first call, with imports and the cluster's start", 1e6 / first, "")
        row("peak memory of the process, MB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, "")
        peer = RBFInterpolator(x, y, neighbors=32)
        theirs = len(strip) / seconds(lambda: peer(strip))
        row("SciPy RBFInterpolator: mean only", theirs, rate / theirs)
        if not shutil.which("Rscript"):
            print("R with gstat is not installed")
            return
        np.savetxt(Path(folder, "data.csv"), np.column_stack([x, y]), delimiter=",", header="a,b,z", comments="")
        np.savetxt(Path(folder, "at.csv"), strip, delimiter=",", header="a,b", comments="")
        theirs = len(strip) / float(
            subprocess.run(["Rscript", "-e", _GSTAT], cwd=folder, capture_output=True, check=True).stdout
        )
        row("R gstat: mean and variance", theirs, rate / theirs)
        mean, variance = np.loadtxt(Path(folder, "result.csv"), delimiter=",", skiprows=1).T
        own = np.column_stack([ours["mean"].values.ravel(), ours["std"].values.ravel() ** 2])
        gaps = np.abs(own - np.column_stack([mean, variance])).max(axis=1)
        row("nodes that differ from gstat by more than 1e-9", np.count_nonzero(gaps > 1e-9), f"of {len(strip):,}")
        *dense, tie = _dense(x, y, strip[gaps.argmax()])
        row("at the worst one: difference from gstat", float(gaps.max()), "")
        row("from a dense solve", float(np.abs(own[gaps.argmax()] - dense).max()), "")
        row("relative gap between its 32nd and 33rd neighbour", float(tie), "")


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
    arguments(__doc__, {"peers": peers, "syncing": syncing})
