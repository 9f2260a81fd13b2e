"""How long whole scripts take, just after installing (an empty kernel cache) and when they are run again."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from baseline import run_on, source_of

import onlinekrig as ok
from common import arguments, row, scattered

BEFORE = "92fd025"  # the last commit on which every problem took the compiled kernels

_DATA = """
import numpy as np
X = np.random.default_rng(0).random(({n}, {d}))
y = np.sin(6 * X[:, 0]) * X[:, -1] + np.random.default_rng(1).normal(0, 0.02, {n})
"""
_OURS = """
import onlinekrig as ok
model = ok.Model([f"x{{each}}" for each in range({d})], "height")
seen = model.observe(X, y)
model.forget(seen.ids[:3])
print(model.predict([[0.5] * {d}]))
"""
_PEER = """
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
kernel = kernels.ConstantKernel() * kernels.Matern([1.0] * {d}, nu=2.5) + kernels.WhiteKernel()
model = GaussianProcessRegressor(kernel, normalize_y=True).fit(X[3:], y[3:])
print(model.predict([[0.5] * {d}], return_std=True))
"""
_MAP = 'ok.predict_grid(model, ok.Grid({"x0": (0, 1, 500), "x1": (0, 1, 500)}), "map.zarr", overwrite=True)'
_STUDY = """
import onlinekrig as ok
study = ok.Study({"a": (0.0, 1.0), "b": (0.0, 1.0)}, seed=0)
for _ in range(5):
    for trial in study.ask(3):
        study.tell(trial, (trial.params["a"] - 0.3) ** 2 + trial.params["b"] ** 3)
print(study.best.params)
"""
_COMMAND = "-m onlinekrig predict data.csv --factors x,y --response z --at at.csv"


def _run(command: list[str], folder: str, commit: str | None = None) -> tuple[float, float]:
    """The wall and CPU seconds of one Python process, whose kernel cache is in `folder`."""
    source = source_of(commit)
    settings = {"PYTHONPATH": f"{source}{os.pathsep}{source / 'workers'}", "NUMBA_CACHE_DIR": folder}
    used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    began = time.perf_counter()
    subprocess.run([sys.executable, *command], cwd=folder, env=os.environ | settings, capture_output=True, check=True)
    return time.perf_counter() - began, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def _against_the_peer(sizes: list[tuple[int, int]], repeats: int) -> None:
    row("points", "factors", "clock", "scikit-learn, s", "first run, s", "times", "again, s", "times")
    for n, d in sizes:
        ours, peer = (["-c", (_DATA + script).format(n=n, d=d)] for script in (_OURS, _PEER))
        taken = []
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as folder:
                taken.append([_run(command, folder) for command in (peer, ours, ours)])
        for clock, (theirs, cold, warm) in zip(("wall", "CPU"), np.median(taken, axis=0).T.tolist(), strict=True):
            row(n, d, clock, theirs, cold, cold / theirs, warm, warm / theirs)


def readme() -> None:
    """The README's first prediction, against scikit-learn's whole script."""
    _against_the_peer([(150, 2)], repeats=3)


def sizes() -> None:
    """The same script on other data. The last is too large to do without the compiler."""
    _against_the_peer([(30, 1), (100, 6), (300, 3), (600, 2)], repeats=1)


def _other_uses(commit: str | None) -> None:
    commands = {
        "a study of 15 runs": ["-c", _STUDY],
        "onlinekrig predict on 150 rows": _COMMAND.split(),
        "the README's map": ["-c", (_DATA + _OURS).format(n=150, d=2) + _MAP],
    }
    row("use", "first run, s", "CPU s", "again, s", "CPU s")
    for name, command in commands.items():
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder, "data.csv"), np.c_[scattered(150)], delimiter=",", header="x,y,z", comments="")
            Path(folder, "at.csv").write_text("x,y\n0.5,0.5\n")
            row(name, *_run(command, folder, commit), *_run(command, folder, commit))


def uses() -> None:
    """Other small first uses."""
    _other_uses(None)


def uses_before() -> None:
    """The same on the commit before the stand-ins, which takes a minute or two."""
    _other_uses(BEFORE)


def steady_costs() -> dict[str, float]:
    """CPU milliseconds of work that a process repeats, when all is loaded."""
    costs = {}
    for n in (100, 2000):
        x, y = scattered(n + 100, 4)
        model = ok.Model(list("abcd"), covariance=ok.Matern(2.3, 1, 0.5), noise=0.0025, neighbors=None)
        model.observe(x[:n], y[:n])
        stamps = [time.process_time()]
        for new in range(n, n + 100):
            model.observe(x[new : new + 1], y[new : new + 1])
            model.predict(x[-1:])
            stamps.append(time.process_time())
        costs[f"an update and a prediction at {n:,} rows"] = 1e3 * float(np.median(np.diff(stamps)))
    for n in (40, 40, 150, 300):
        began = time.process_time()
        model = ok.Model(["a", "b"])
        model.observe(*scattered(n))
        model.predict([[0.5, 0.5]])
        costs[f"a default fit of {n} rows"] = 1e3 * (time.process_time() - began)
    for _ in range(2):
        began = time.process_time()
        exec(_STUDY, {})
        costs["a study of 15 runs"] = 1e3 * (time.process_time() - began)
    return costs


def steady() -> None:
    """What the stand-ins cost a process that runs for long. Each side runs twice, and its better time counts."""
    runs = [run_on(commit, steady_costs) for commit in (BEFORE, None, BEFORE, None)]
    row("work", "before, ms", "now, ms", "ratio")
    for work in runs[0]:
        before, now = (min(run[work] for run in runs[side::2]) for side in (0, 1))
        row(work, before, now, now / before)


if __name__ == "__main__":
    arguments(__doc__, {"readme": readme, "sizes": sizes, "uses": uses, "steady": steady}, {"uses_before": uses_before})
