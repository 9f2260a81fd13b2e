"""Design loops, against Optuna's GPSampler, random choice and Latin hypercubes. One thread each."""

import runpy
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import onlinekrig as ok
from common import arguments, data_folder, row, table
from onlinekrig.arrays import Floats
from problems import FURTHER, Problem, borehole, franke

SEEDS = range(20)


def standard_problems() -> dict[str, Problem]:
    listed = runpy.run_path(str(data_folder().parent / "design" / "problems.py"))["PROBLEMS"]
    return {name: Problem(*entry) for name, entry in listed.items()}


def _cube(factors: int) -> dict[str, tuple[float, float]]:
    return {f"x{i}": (0.0, 1.0) for i in range(factors)}


def _point(params: dict[str, float]) -> Floats:
    return np.array(list(params.values()))


def ours(problem: Problem, seed: int) -> tuple[float, float]:
    """The true regret of the point that is reported best, and the milliseconds of a suggestion."""
    study, random = (
        ok.Study(_cube(problem.factors), noise=None if problem.noise else 0, seed=seed),
        np.random.default_rng(seed),
    )
    began = time.perf_counter()
    for _ in range(problem.evaluations):
        (trial,) = study.ask()
        study.tell(trial, problem.function(_point(trial.params)) + problem.noise * random.normal())
    taken, best = time.perf_counter() - began, study.best
    assert best is not None
    return problem.function(_point(best.params)) - problem.minimum, 1e3 * taken / problem.evaluations


def optuna_gp(problem: Problem, seed: int) -> tuple[float, float]:
    import optuna
    import torch

    torch.set_num_threads(1)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    study, random = (
        optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, deterministic_objective=not problem.noise)),
        np.random.default_rng(seed),
    )

    def objective(trial: Any) -> float:
        return (
            problem.function(np.array([trial.suggest_float(name, 0, 1) for name in _cube(problem.factors)]))
            + problem.noise * random.normal()
        )

    began = time.perf_counter()
    study.optimize(objective, problem.evaluations)
    return problem.function(_point(study.best_params)) - problem.minimum, 1e3 * (
        time.perf_counter() - began
    ) / problem.evaluations


def _compare(problems: dict[str, Problem]) -> None:
    row("problem", "evaluations", "median regret", "Optuna's", "ms a suggestion", "Optuna's")
    for name, problem in problems.items():
        own, peer = np.median([[ours(problem, seed), optuna_gp(problem, seed)] for seed in SEEDS], axis=0)
        row(name, problem.evaluations, own[0], peer[0], own[1], peer[1])


def crossed_barrel() -> None:
    """Each experiment returns one of the structure's three measurements, at random."""
    data = table("crossed-barrel.csv")
    factors = list(data.columns[:-1])
    measured = data.groupby(factors)["toughness"].agg(list)
    means = measured.map(np.mean)
    top, counts = set(means.nlargest(len(means) // 20).index), []
    for seed in SEEDS:
        study, random = ok.Study(candidates=data[factors], goal="maximize", seed=seed), np.random.default_rng(seed)
        for number in range(1, len(means) + 1):
            (trial,) = study.ask()
            if (structure := tuple(trial.params.values())) in top:
                counts.append(number)
                break
            study.tell(trial, random.choice(measured[structure]))
    missing = np.cumprod(1 - len(top) / (len(means) - np.arange(len(means) - len(top))))
    row("experiments until a top-5% structure", "median", "mean")
    row("onlinekrig", float(np.median(counts)), float(np.mean(counts)))
    row("random choice, exactly", float(np.argmax(missing <= 0.5) + 1), float(1 + missing.sum()))


def _against_hypercube(
    function: Callable[[Floats], Floats], factors: int, size: int, goal: Any, loss: Callable[[Floats, Floats], float]
) -> Floats:
    """Median losses of the study's points and of a hypercube's, under the same kind of model."""
    test, losses = np.random.default_rng(99).random((20_000, factors)), []
    for seed in SEEDS:
        study = ok.Study(_cube(factors), goal, noise=0, seed=seed)
        for _ in range(size):
            (trial,) = study.ask()
            study.tell(trial, function(_point(trial.params)[None])[0])
        plain, x = ok.Model(list(_cube(factors)), "value", noise=0), qmc.LatinHypercube(factors, rng=seed).random(size)
        plain.observe(x, function(x))
        losses.append([loss(model.predict_mean(test), function(test)) for model in (study.model, plain)])
    return np.asarray(np.median(losses, axis=0))


def learning() -> None:
    def rmse(mean: Floats, truth: Floats) -> float:
        return float(np.sqrt(np.mean((mean - truth) ** 2)))

    def misclassified(mean: Floats, truth: Floats) -> float:
        return float(np.mean((mean > 0.5) != (truth > 0.5)))

    row("goal", "runs", "onlinekrig", "Latin hypercube")
    row("explore borehole, RMSE", 60, *_against_hypercube(borehole, 8, 60, "explore", rmse))
    row("explore Franke's function, RMSE", 30, *_against_hypercube(franke, 2, 30, "explore", rmse))
    row(
        "Franke's contour at 0.5, share misclassified",
        30,
        *_against_hypercube(franke, 2, 30, ok.Contour(0.5), misclassified),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ok.KrigingWarning)
    threadpool_limits(1)
    arguments(
        __doc__,
        {
            "standard": lambda: _compare(standard_problems()),
            "further": lambda: _compare(FURTHER),
            "crossed-barrel": crossed_barrel,
            "learning": learning,
        },
    )
