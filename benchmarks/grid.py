"""Mapping 100,000 points onto a grid with the 32 nearest, against SciPy and R gstat."""

import resource
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import RBFInterpolator

import onlinekrig as ok
from common import arguments, grid_model, row, scattered, seconds, square

_GSTAT = """
suppressMessages({library(gstat); library(sp)})
data <- read.csv("data.csv"); at <- read.csv("at.csv")
coordinates(data) <- ~a + b; coordinates(at) <- ~a + b
model <- vgm(1, "Exp", 0.1, Err = 0.0025)
taken <- system.time(result <- krige(z ~ 1, data, at, model, nmax = 32, debug.level = 0))
write.csv(as.data.frame(result)[, 3:4], "result.csv", row.names = FALSE)
cat(taken[["elapsed"]])
"""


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
        gaps = np.maximum(
            np.abs(ours["mean"].values.ravel() - mean), np.abs(ours["std"].values.ravel() ** 2 - variance)
        )
        row("largest difference from gstat", float(gaps.max()), f"{np.count_nonzero(gaps > 1e-9)} nodes above 1e-9")


if __name__ == "__main__":
    arguments(__doc__, {"peers": peers})
