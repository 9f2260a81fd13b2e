"""Sobol's indices and probabilities of failure, against known values. One thread."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats
from threadpoolctl import threadpool_limits

import onlinekrig as ok
from common import row
from onlinekrig.arrays import Floats


class Known(NamedTuple):
    """A function on the unit cube, and its indices."""

    function: Callable[[Floats], Floats]
    first: Floats
    total: Floats
    runs: tuple[int, ...]


def ishigami() -> Known:
    def function(unit: Floats) -> Floats:
        a, b, c = (2 * np.pi * unit - np.pi).T
        return np.asarray(np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2)

    alone = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    together = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    whole = alone.sum() + together
    return Known(function, alone / whole, (alone + together * np.array([1, 0, 1])) / whole, (30, 60, 120, 300))


def g_function() -> Known:
    """Sobol's product of kinks."""
    damping = np.array([0, 1, 4.5, 9, 99])
    parts = 1 / (3 * (1 + damping) ** 2)
    whole = np.prod(1 + parts) - 1
    total = parts * np.prod(1 + parts) / (1 + parts) / whole
    return Known(
        lambda unit: np.prod((np.abs(4 * unit - 2) + damping) / (1 + damping), axis=1),
        parts / whole,
        total,
        (40, 100, 300),
    )


def indices(seeds: range) -> None:
    row("function", "runs", "largest error, median", "width", "95% intervals cover", "miss by over 0.01", "CPU s")
    for name, known in {"Ishigami": ishigami(), "g-function": g_function()}.items():
        truth = np.concatenate([known.first, known.total])
        for runs in known.runs:
            found, taken = zip(*(_indices_of(known, runs, seed) for seed in seeds), strict=True)
            value, lower, upper = np.stack(found, axis=1)
            miss = np.maximum(lower - truth, truth - upper)
            error = float(np.median(np.abs(value - truth).max(axis=1)))
            shares = f"{np.mean(miss <= 0):.0%}", f"{np.mean(miss > 0.01):.0%}"
            row(
                name,
                runs,
                round(error, 3),
                round(float(np.mean(upper - lower)), 3),
                *shares,
                round(np.median(taken), 2),
            )


def _indices_of(known: Known, runs: int, seed: int) -> tuple[Floats, float]:
    """(3, 2 d) the estimates, lower and upper limits from a Latin hypercube; and the seconds that they took."""
    x = stats.qmc.LatinHypercube(len(known.first), rng=seed).random(runs)
    model = ok.Model([f"x{column}" for column in range(x.shape[1])], noise=0)
    model.observe(x, known.function(x))
    snapshot = model.snapshot()
    began = time.process_time()
    table = snapshot.sensitivity(dict.fromkeys(model.factors, (0, 1)), seed=seed)
    taken = time.process_time() - began
    return np.array([[*table[f"first{end}"], *table[f"total{end}"]] for end in ("", "_lower", "_upper")]), taken


def four_branch(a: Floats, b: Floats, gap: float = 6.0, reach: float = 3.0) -> Floats:
    curved = reach + 0.1 * (a - b) ** 2 - np.abs(a + b) / np.sqrt(2)
    return np.asarray(np.minimum(curved, gap / np.sqrt(2) - np.abs(a - b)))


class System(NamedTuple):
    """It fails below zero."""

    function: Callable[[Floats, Floats], Floats]
    ranges: tuple[tuple[float, float], ...] = ((-6, 6), (-6, 6))
    distributions: tuple[stats.rv_continuous, ...] = (stats.norm(), stats.norm())


SYSTEMS = {
    "four branches": System(four_branch),
    "four branches, rare": System(lambda a, b: four_branch(a, b, gap=9.0, reach=4.5), ((-7, 7), (-7, 7))),
    "wavy": System(lambda a, b: 2 + np.sin(2.5 * (a + 1.5)) - ((a + 1.5) ** 2 + 4) * (b + 1.5) / 28),
    "two lobes": System(lambda a, b: 4.1 - np.abs(a * b)),
    "load and strength": System(
        lambda load, width: 150 * width**2 - load,
        ((20, 260), (0.6, 1.6)),
        (stats.gumbel_r(70, 12), stats.lognorm(0.07)),
    ),
}


def true_probability(system: System, cells: int = 3000) -> float:
    """By the trapezoid rule on a fine grid of normal scores."""
    scores = np.linspace(-7.5, 7.5, cells)
    other = scores + (scores[1] - scores[0]) * (np.sqrt(5) - 2)  # so that no diagonal runs through the nodes
    first, second = system.distributions
    fails = system.function(first.ppf(stats.norm.cdf(scores))[:, None], second.ppf(stats.norm.cdf(other))) < 0
    return float(
        integrate.trapezoid(integrate.trapezoid(fails * stats.norm.pdf(other), other) * stats.norm.pdf(scores), scores)
    )


def failures(seeds: range, runs: int = 100) -> None:
    row("system", "probability", "sampling", "median error", "worst", "within 10%", "intervals cover", "CPU s")
    for name, system in SYSTEMS.items():
        truth = true_probability(system)
        for guided in (True, False):
            began = time.process_time()
            value, lower, upper = np.array([_probability_of(system, runs, seed, guided) for seed in seeds]).T
            errors = np.abs(value / truth - 1)
            counts = (
                f"{np.count_nonzero(each)} of {len(seeds)}"
                for each in (errors < 0.1, (lower <= truth) & (truth <= upper))
            )
            taken = round((time.process_time() - began) / len(seeds), 1)
            sampling = "Contour" if guided else "space filling"
            row(name, truth, sampling, f"{np.median(errors):.1%}", f"{errors.max():.1%}", *counts, taken)


def _probability_of(system: System, runs: int, seed: int, guided: bool) -> tuple[float, float, float]:
    goal = ok.Contour(0.0, dict(zip("ab", system.distributions, strict=True)), fails="below")
    space = dict(zip("ab", system.ranges, strict=True))
    study = ok.Study(space, goal, noise=0, seed=seed, initial=None if guided else runs)
    for _ in range(runs):
        (trial,) = study.ask()
        study.tell(trial, float(system.function(trial.params["a"], trial.params["b"])))
    found = study.failure_probability(seed=seed)
    return found.probability, found.lower, found.upper


if __name__ == "__main__":
    parts = {"indices": indices, "failures": failures}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(parts))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore", ok.KrigingWarning)
    with threadpool_limits(1):
        for part in [given.part] if given.part else parts:
            parts[part](range(given.first_seed, given.first_seed + given.seeds))
