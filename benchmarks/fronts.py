"""Several goals, against Optuna's GPSampler, on BoTorch's test problems. One thread each.

Both sides are scored by the hypervolume of all their runs, above the problem's own reference point, which neither is
told. Both know that a run repeats exactly.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import optuna
import torch
from botorch.test_functions import multi_objective as published
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning
from threadpoolctl import threadpool_limits

import onlinekrig as ok
from common import row
from onlinekrig.arrays import Floats

# Each problem, whose goals are all minimized, and the number of runs.
PROBLEMS = {
    "Branin-Currin": (published.BraninCurrin(), 40),
    "DTLZ2": (published.DTLZ2(dim=6, num_objectives=2), 50),
    "vehicle-safety": (published.VehicleSafety(), 40),
    "car-side-impact": (published.CarSideImpact(), 40),
}


def _space(problem: Any) -> dict[str, tuple[float, float]]:
    return {f"x{i}": (low, high) for i, (low, high) in enumerate(problem.bounds.T.tolist())}


def _results(problem: Any, point: list[float]) -> list[float]:
    return list(problem(torch.tensor([point], dtype=torch.float64))[0].tolist())


def ours(problem: Any, runs: int, seed: int) -> Floats:
    goals = {f"y{i}": "minimize" for i in range(problem.num_objectives)}
    study = ok.Study(_space(problem), goals, noise=0, seed=seed)
    for _ in range(runs):
        (trial,) = study.ask()
        study.tell(trial, dict(zip(goals, _results(problem, list(trial.params.values())), strict=True)))
    return np.array([[trial.values[name] for name in goals] for trial in study.trials])


def optuna_gp(problem: Any, runs: int, seed: int) -> Floats:
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    study = optuna.create_study(directions=["minimize"] * problem.num_objectives, sampler=sampler)
    space = _space(problem)
    study.optimize(lambda trial: _results(problem, [trial.suggest_float(x, *space[x]) for x in space]), runs)
    return np.array([trial.values for trial in study.trials])


def scored(method: Any, problem: Any, runs: int, seed: int) -> tuple[float, float]:
    """The hypervolume, and the CPU milliseconds of a suggestion."""
    began = time.process_time()
    results = method(problem, runs, seed)
    taken = time.process_time() - began
    dominated = DominatedPartitioning(-problem.ref_point.double(), -torch.tensor(results))
    return float(dominated.compute_hypervolume()), 1e3 * taken / runs


def quiet_and_on_one_thread() -> None:
    warnings.simplefilter("ignore", ok.KrigingWarning)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    torch.set_num_threads(1)
    threadpool_limits(1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=f"any of {', '.join(PROBLEMS)}")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    quiet_and_on_one_thread()
    row("problem", "goals", "runs", "median hypervolume", "Optuna's", "seeds won", "ms a suggestion", "Optuna's")
    for name in options.problems:
        problem, runs = PROBLEMS[name]
        own, peer = (
            np.array([scored(method, problem, runs, seed) for seed in range(options.seeds)])
            for method in (ours, optuna_gp)
        )
        (volume, cost), (peer_volume, peer_cost) = np.median(own, axis=0), np.median(peer, axis=0)
        won = f"{(own[:, 0] >= peer[:, 0]).sum()} of {options.seeds}"
        row(name, problem.num_objectives, runs, f"{volume:.5g}", f"{peer_volume:.5g}", won, cost, peer_cost)
