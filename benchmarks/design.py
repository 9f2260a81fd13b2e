"""Design loops, against Optuna's GPSampler, random choice and Latin hypercubes. One thread each."""

import runpy
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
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


class Runs(NamedTuple):
    """What a search ran and read, and the CPU milliseconds of a suggestion."""

    points: Floats
    readings: Floats
    milliseconds: float


def ours(problem: Problem, seed: int) -> Runs:
    study = ok.Study(_cube(problem.factors), noise=None if problem.noise else 0, seed=seed)
    random = np.random.default_rng(seed)
    began = time.process_time()
    for _ in range(problem.evaluations):
        (trial,) = study.ask()
        study.tell(trial, problem.function(_point(trial.params)) + problem.noise * random.normal())
    return _runs(study.trials, time.process_time() - began)


def optuna_gp(problem: Problem, seed: int) -> Runs:
    import optuna
    import torch

    torch.set_num_threads(1)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, deterministic_objective=not problem.noise))
    random = np.random.default_rng(seed)

    def objective(trial: Any) -> float:
        point = np.array([trial.suggest_float(name, 0, 1) for name in _cube(problem.factors)])
        return problem.function(point) + problem.noise * random.normal()

    began = time.process_time()
    study.optimize(objective, problem.evaluations)
    return _runs(study.trials, time.process_time() - began)


def _runs(trials: Sequence[Any], seconds: float) -> Runs:
    points = np.array([_point(trial.params) for trial in trials])
    return Runs(points, np.array([trial.value for trial in trials]), 1e3 * seconds / len(trials))


def lowest_reading(runs: Runs) -> int:
    """Optuna's rule for the best run."""
    return int(runs.readings.argmin())


def lowest_mean(runs: Runs) -> int:
    """The best run according to a model that belongs to neither side."""
    field = kernels.ConstantKernel() * kernels.Matern(np.full(runs.points.shape[1], 0.5), (1e-2, 1e2), nu=2.5)
    model = GaussianProcessRegressor(field + kernels.WhiteKernel(0.01), normalize_y=True)
    return int(model.fit(runs.points, runs.readings).predict(runs.points).argmin())


def _compare(problems: dict[str, Problem]) -> None:
    """One rule picks the best run of both sides. Under noise there are two such rules."""
    row("problem", "best run by", "evaluations", "median regret", "Optuna's", "ms a suggestion", "Optuna's")
    for name, problem in problems.items():
        by_seed = [(ours(problem, seed), optuna_gp(problem, seed)) for seed in SEEDS]
        times = np.median([[runs.milliseconds for runs in sides] for sides in by_seed], axis=0)
        for rule in (lowest_reading, lowest_mean) if problem.noise else (lowest_reading,):
            reached = [[problem.function(runs.points[rule(runs)]) for runs in sides] for sides in by_seed]
            regrets = np.median(reached, axis=0) - problem.minimum
            row(name, rule.__name__.replace("_", " "), problem.evaluations, *regrets, *times)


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
    warnings.simplefilter("ignore", ConvergenceWarning)
    threadpool_limits(1)
    arguments(
        __doc__,
        {
            "standard": lambda: _compare(standard_problems()),
            "further": lambda: _compare({name: each for name, each in FURTHER.items() if not each.noise}),
            "noisy": lambda: _compare({name: each for name, each in FURTHER.items() if each.noise}),
            "crossed-barrel": crossed_barrel,
            "learning": learning,
        },
    )
