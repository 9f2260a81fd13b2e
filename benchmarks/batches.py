"""Batches of 4, 24 and 96, against BoTorch's qLogNEI. One thread each, and CPU seconds.

Both sides start from the same runs, meet the same noise, and are scored by the same two rules: the true regret
of the run that an outside Gaussian process thinks best, and that of the run with the best reading.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import onlinekrig as ok
from common import row
from onlinekrig.arrays import Floats
from problems import camel, hartmann3, levy

Chooser = Callable[[Floats, Floats], Floats]  # from all points and readings so far to the next batch


class Case(NamedTuple):
    name: str
    function: Callable[[Floats], float]
    factors: int
    minimum: float
    noise: float  # a standard deviation
    size: int  # of a batch
    first: int  # runs before the first batch
    batches: int


def hartmann6(u: Floats) -> float:
    widths = np.array(
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
    )
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    return float(-np.array([1, 1.2, 3, 3.2]) @ np.exp(-(widths * (u - centres) ** 2).sum(axis=1)))


_CAMEL = ("camel", camel, 2, -1.0316284535)
_HARTMANN3 = ("hartmann3", hartmann3, 3, -3.86277979)
_LEVY = ("levy4", levy, 4, 0.0)
_HARTMANN6 = ("hartmann6", hartmann6, 6, -3.32236801)
CASES = (
    Case(*_CAMEL, noise=0.0, size=4, first=6, batches=7),
    Case(*_HARTMANN3, noise=0.2, size=4, first=8, batches=7),
    Case(*_LEVY, noise=0.0, size=24, first=24, batches=2),
    Case(*_HARTMANN6, noise=0.1, size=24, first=24, batches=2),
    Case(*_HARTMANN3, noise=0.0, size=96, first=24, batches=1),
    Case(*_HARTMANN3, noise=0.2, size=96, first=24, batches=1),
)


def ours(case: Case, seed: int) -> Chooser:
    space = {f"x{column}": (0.0, 1.0) for column in range(case.factors)}
    study = ok.Study(space, noise=None if case.noise else 0, seed=seed, initial=case.first)

    def choose(x: Floats, y: Floats) -> Floats:
        trials = study.trials
        if not trials:
            study.tell_table({**dict(zip(space, x.T, strict=True)), "value": y})
        for trial in trials[-case.size :]:
            study.tell(trial, y[trial.id])
        return np.array([list(trial.params.values()) for trial in study.ask(case.size)])

    return choose


def botorch(case: Case, seed: int) -> Chooser:
    """The default model and sampler, with the search of BoTorch's closed-loop tutorial, one point after another."""
    import torch
    from botorch.acquisition.logei import qLogNoisyExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim.optimize import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    bounds = torch.tensor([[0.0] * case.factors, [1.0] * case.factors], dtype=torch.double)

    def choose(x: Floats, y: Floats) -> Floats:
        points, gains = torch.tensor(x), torch.tensor(-y)[:, None]
        known_noise = None if case.noise else torch.full_like(gains, 1e-6 * y.var())
        model = SingleTaskGP(points, gains, known_noise)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        batch, _ = optimize_acqf(
            qLogNoisyExpectedImprovement(model, points),
            bounds,
            q=case.size,
            num_restarts=10,
            raw_samples=512,
            options={"maxiter": 200},
            sequential=True,
        )
        return np.asarray(batch.numpy())

    return choose


def campaign(side: Callable[[Case, int], Chooser], case: Case, seed: int) -> tuple[Floats, Floats, float]:
    """The points, their readings, and the CPU seconds for choosing one batch."""
    errors = case.noise * np.random.default_rng(seed).normal(size=case.first + case.size * case.batches)
    x = qmc.LatinHypercube(case.factors, rng=seed).random(case.first)

    def readings() -> Floats:
        return np.asarray(errors[: len(x)] + [case.function(point) for point in x])

    choose = side(case, seed)
    began = time.process_time()
    for _ in range(case.batches):
        x = np.vstack([x, choose(x, readings())])
    return x, readings(), (time.process_time() - began) / case.batches


def regrets(case: Case, x: Floats, y: Floats) -> tuple[float, float]:
    """By the referee's pick, and by the best reading. Without noise they are the same."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    means = y
    if case.noise:
        kernel = kernels.ConstantKernel() * kernels.Matern([0.3] * case.factors, (0.03, 10), nu=2.5)
        means = GaussianProcessRegressor(kernel, alpha=case.noise**2 / y.var(), normalize_y=True).fit(x, y).predict(x)
    return case.function(x[means.argmin()]) - case.minimum, case.function(x[y.argmin()]) - case.minimum


def compare(case: Case, seeds: range) -> None:
    medians = []
    for side in (ours, botorch):
        campaigns = [campaign(side, case, seed) for seed in seeds]
        medians.append(np.median([(*regrets(case, x, y), seconds) for x, y, seconds in campaigns], axis=0))
    row(case.name, case.noise, f"{case.first} + {case.batches} × {case.size}", *np.transpose(medians).ravel())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 24, 96], help="of the batches")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    row("problem", "noise", "runs", "median regret", "BoTorch's", "by reading", "BoTorch's", "s a batch", "BoTorch's")
    for each in CASES:
        if each.size in given.sizes:
            compare(each, range(given.seeds))
