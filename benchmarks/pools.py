"""Searching pools of measured candidates, against a plain Gaussian process with a confidence bound. One thread each.

A run returns the mean of a candidate's measurements. Each side chooses its own first runs, and they count.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from threadpoolctl import threadpool_limits

import onlinekrig as ok
from common import arguments, row, table
from onlinekrig.arrays import Floats

SEEDS = range(20)
TOP_SHARE = 0.05
FOUND_SHARE = 0.8  # of the top candidates
PEER_FIRST_RUNS = 5
PEER_DEVIATIONS = 2.0
LARGEST_POOL = 300  # a larger table gives a sample of its rows


class Pool(NamedTuple):
    points: Floats
    costs: Floats  # lower is better


def measured(file: str, sign: float) -> Pool:
    """The distinct settings of a table, whose last column is the response."""
    data = table(file)
    means = data.groupby(list(data.columns[:-1]))[data.columns[-1]].mean()
    if len(means) > LARGEST_POOL:
        means = means.sample(LARGEST_POOL, random_state=0)
    return Pool(means.index.to_frame().to_numpy(float), sign * means.to_numpy())


def ours(pool: Pool, seed: int) -> Iterator[int]:
    """The candidates in the order in which a study with its defaults runs them."""
    study = ok.Study(candidates={f"x{i}": column for i, column in enumerate(pool.points.T)}, seed=seed)
    index_of = {tuple(point): index for index, point in enumerate(pool.points)}
    while True:
        (trial,) = study.ask()
        index = index_of[tuple(trial.params.values())]
        yield index
        study.tell(trial, pool.costs[index])


def confidence_bound(pool: Pool, seed: int) -> Iterator[int]:
    """The same by scikit-learn: Matérn 5/2 with a scale for each factor, and an estimated noise."""
    points = (pool.points - pool.points.min(axis=0)) / np.ptp(pool.points, axis=0)
    run = [int(index) for index in np.random.default_rng(seed).choice(len(points), PEER_FIRST_RUNS, replace=False)]
    yield from run
    field = kernels.ConstantKernel() * kernels.Matern(np.ones(points.shape[1]), (1e-2, 1e2), nu=2.5)
    model = GaussianProcessRegressor(field + kernels.WhiteKernel(0.01, (1e-6, 1)), normalize_y=True)
    while True:
        mean, std = model.fit(points[run], pool.costs[run]).predict(points, return_std=True)
        bound = mean - PEER_DEVIATIONS * std
        bound[run] = np.inf
        run.append(int(bound.argmin()))
        yield run[-1]


def runs_needed(order: Iterator[int], pool: Pool) -> tuple[int, int, int]:
    """The runs until the first of the top candidates, until most of them, and until the very best."""
    ranking = np.argsort(pool.costs)
    top = ranking[: round(TOP_SHARE * len(ranking))]
    wanted = int(np.ceil(FOUND_SHARE * len(top)))
    found_at: dict[int, int] = {}
    for number, index in enumerate(order, 1):
        if index in top:
            found_at.setdefault(index, number)
        if len(found_at) >= wanted and top[0] in found_at:
            break
    numbers = list(found_at.values())
    return numbers[0], numbers[wanted - 1], found_at[top[0]]


def compare(signs: dict[str, float]) -> None:
    searches: dict[str, Callable[[Pool, int], Iterator[int]]] = {"onlinekrig": ours, "scikit-learn": confidence_bound}
    row("pool", "search", "median runs to one of the top 5%", "to 80% of them", "to the best")
    for file, sign in signs.items():
        pool = measured(file, sign)
        for name, search in searches.items():
            row(file, name, *np.median([runs_needed(search(pool, seed), pool) for seed in SEEDS], axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ok.KrigingWarning)
    warnings.simplefilter("ignore", ConvergenceWarning)
    threadpool_limits(1)
    arguments(
        __doc__,
        {
            "campaigns": partial(compare, {"agnp.csv": 1, "autoam.csv": -1}),
            "tables": partial(compare, {"crossed-barrel.csv": -1, "concrete.csv": -1, "airfoil.csv": 1}),
        },
    )
