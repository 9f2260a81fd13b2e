"""Where the time of a map goes, what lies beside the benchmark, and how it scales."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import blas

import onlinekrig as ok
from common import arguments, grid_model, row, scattered, seconds, square
from onlinekrig.engines.blas import single_thread
from onlinekrig.engines.forest import lattice_order
from onlinekrig.engines.local import LocalEngine
from onlinekrig.field.sites import Sites
from onlinekrig.model import state_of

_MEMORY_PROBE = """
import resource, sys, tempfile, time
from common import grid_model, scattered, square
import onlinekrig as ok
model = grid_model(*scattered(int(sys.argv[1])))
with tempfile.TemporaryDirectory() as folder:
    ok.predict_grid(model, square(100), folder + "/warm")
    began = time.perf_counter()
    ok.predict_grid(model, square(int(sys.argv[2])), folder + "/map")
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def _mapping(model: ok.Model, grid: ok.Grid, client: Any = None, repeats: int = 3) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return seconds(partial(ok.predict_grid, model, grid, Path(folder, "map"), client, overwrite=True), repeats)


def _gemm_rate() -> float:
    """Flops a second of one core on a large matrix product, the nearest that code gets to the peak."""
    a = np.asfortranarray(np.random.default_rng(0).random((1500, 1500)))
    with single_thread():
        return 2 * 1500**3 / min(seconds(lambda: blas.dgemm(1.0, a, a)) for _ in range(5))


def _processor_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    began = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - began) / repeats


def stages() -> None:
    """Processor time for one node of the grid workload."""
    model = grid_model(*scattered(100_000))
    engine, order = state_of(model).engine, lattice_order((64, 64), (1.0, 1.0))
    assert isinstance(engine, LocalEngine)
    patches = [
        (np.indices((64, 64)).reshape(2, -1).T[order] + 64 * np.array(divmod(at, 15))) / 999 for at in range(225)
    ]
    found = [engine.search(patch) for patch in patches]
    search = _processor_seconds(lambda: [engine.search(patch) for patch in patches]) / (225 * 4096)
    listed = list(zip(patches, found, strict=True))
    solve = _processor_seconds(lambda: [engine.solve(Sites.points(p), n) for p, n in listed]) / (225 * 4096)
    _mapping(model, square(100))
    began = time.process_time()
    wall = _mapping(model, square(1000), repeats=5)
    busy = (time.process_time() - began) / 5e6
    row("stage", "ns a node")
    row("neighbour search", search * 1e9)
    row("covariances and solves", solve * 1e9)
    row("nodes, zarr, ledger and dask", (busy - search - solve) * 1e9)
    row("wall time, on all cores", wall * 1e3)
    plain = 32**3 / 3 + 3 * 32**2 + 32 * 33 / 2 * 35  # a Cholesky, three solves, and 35 flops a covariance
    row("GFlop/s of dgemm, one core", _gemm_rate() / 1e9)
    row("GFlop/s that a separate solve for each node would need at this rate", plain / solve / 1e9)


def cliffs() -> None:
    """Always 100,000 rows, the 32 nearest and 1,000,000 targets."""
    x, y = scattered(100_000)
    random = np.random.default_rng(1)
    clustered = np.clip(
        random.random((200, 2))[random.integers(0, 200, 100_000)] + random.normal(0, 0.01, (100_000, 2)), 0, 1
    )
    nested = ok.Exponential(0.7, [0.2, 0.05], 30) + ok.Spherical(0.3, [0.03, 0.06])

    def full(d: int) -> ok.Grid:
        return ok.Grid({name: (0, 1, round(1e6 ** (1 / d))) for name in "abcdef"[:d]})

    def through(d: int) -> ok.Grid:
        return ok.Grid({"a": (0, 1, 1000), "b": (0, 1, 1000)} | dict.fromkeys("cdef"[: d - 2], 0.5))

    cases: dict[str, Callable[[], float]] = {
        "the benchmark": lambda: _mapping(grid_model(x, y), square(1000), repeats=5),
        "Matérn, ν = 1.37": lambda: _mapping(grid_model(x, y, covariance=ok.Matern(1.37, 1, 0.1)), square(1000)),
        "two nested anisotropic terms": lambda: _mapping(grid_model(x, y, covariance=nested), square(1000)),
        "linear drift": lambda: _mapping(grid_model(x, y, drift=1), square(1000)),
        "clustered data": lambda: _mapping(grid_model(clustered, y), square(1000)),
        "scattered targets, by `predict`": lambda: seconds(
            partial(grid_model(x, y).predict, random.random((10**6, 2)))
        ),
    }
    for d in (3, 6):
        model = grid_model(*scattered(100_000, d))
        cases[f"{d} factors, a plane through them"] = partial(_mapping, model, through(d))
        cases[f"{d} factors, a grid over all"] = partial(_mapping, model, full(d), repeats=1)
    row("case", "seconds", "times the benchmark")
    taken: list[float] = []
    for name, case in cases.items():
        taken.append(case())
        row(name, taken[-1], taken[-1] / taken[0])


def exact() -> None:
    """An exact map needs one triangular solve a node; BLAS does those alone, on all cores."""
    row("n", "nodes a second", "dtrsm's columns a second", "share")
    for n, side in ((500, 1000), (2000, 400)):
        x, y = scattered(n)
        lower, columns = (
            np.asfortranarray(np.linalg.cholesky(np.eye(n) + x @ x.T)),
            np.asfortranarray(np.ones((n, 8192))),
        )
        peer = 8192 / seconds(partial(blas.dtrsm, 1.0, lower, columns, lower=True, overwrite_b=True), 5)
        rate = side**2 / _mapping(grid_model(x, y, neighbors=None), square(side), repeats=2)
        row(n, rate, peer, rate / peer)


def workers() -> None:
    """Worker processes with one thread each, on a 4000 by 4000 grid."""
    from distributed import Client, LocalCluster, get_task_stream

    model, taken = grid_model(*scattered(100_000)), []
    row("workers", "seconds", "speed-up", "client and scheduler beyond idling, ms a task", "worker, ms a task")
    for count in (1, 2):
        local = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
        with LocalCluster(n_workers=count, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
            _mapping(model, square(1000), client, 1)
            began = time.process_time()
            time.sleep(10)
            idling, began = (time.process_time() - began) / 10, time.process_time()
            with get_task_stream(client) as stream:
                taken.append(_mapping(model, square(4000), client, 1))
            spans = [span["stop"] - span["start"] for task in stream.data for span in task["startstops"]]
            row(
                count,
                taken[-1],
                taken[0] / taken[-1],
                (time.process_time() - began - idling * taken[-1]) / len(spans) * 1e3,
                float(np.mean(spans)) * 1e3,
            )


def sizes() -> None:
    """Each in a process of its own, for its peak memory."""
    row("rows", "nodes", "seconds", "peak memory, MB")
    for rows, side in ((10**5, 3162), (10**5, 10_000), (10**6, 3162), (10**7, 3162)):
        done = subprocess.run(
            [sys.executable, "-c", _MEMORY_PROBE, str(rows), str(side)],
            cwd=Path(__file__).parent,
            capture_output=True,
            check=True,
        )
        row(f"{rows:.0e}", f"{side**2:.0e}", *map(float, done.stdout.split()))


if __name__ == "__main__":
    arguments(__doc__, {"stages": stages, "cliffs": cliffs, "exact": exact, "workers": workers, "sizes": sizes})
