"""Whether the default's 95% intervals cover the true field on awkward data, and what clean data pay for that.

A generator passes if its mean coverage over 20 seeds is at least 0.88, or if that holds without the runs whose report
names the cause. Name a generator to run it alone.
"""

import re
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import default_rng

import onlinekrig as ok
from awkward import GENERATORS, Case, plain
from common import arguments, row, scores

SEEDS = range(20)
LEAST_COVERAGE = 0.88


class Run(NamedTuple):
    coverage: float
    cause_is_named: bool


def fitted(case: Case) -> ok.Model:
    model = ok.Model(list("abcdef"[: case.points.shape[1]]), "v", **case.options)
    model.observe(case.points, case.values, sensor=case.sensor)
    model.fit()
    return model


def run(case: Case) -> Run:
    model = fitted(case)
    low, high = model.predict(case.targets).interval(0.95)
    if case.options.get("transform") == "angle":
        covered = (high - low >= 360) | ((case.truth - low) % 360 <= (high - low) % 360)
    else:
        covered = (low <= case.truth) & (case.truth <= high)
    is_named = bool(case.cause) and any(re.search(case.cause, warning, re.I) for warning in model.report().warnings)
    return Run(float(covered.mean()), is_named)


def judge(name: str, seeds: range = SEEDS) -> None:
    runs = [run(GENERATORS[name](default_rng(seed))) for seed in seeds]
    coverage = np.array([each.coverage for each in runs])
    unwarned = [each.coverage for each in runs if not each.cause_is_named]
    if coverage.mean() >= LEAST_COVERAGE:
        verdict = "covers"
    elif not unwarned or np.mean(unwarned) >= LEAST_COVERAGE:
        verdict = "names the cause"
    else:
        verdict = "FAILS"
    row(name, float(coverage.mean()), float(coverage.min()), len(runs) - len(unwarned), verdict)


def awkward() -> None:
    row("data", "mean coverage", "the lowest", "runs that name the cause", "verdict")
    for name in GENERATORS:
        judge(name)


def clean() -> None:
    """Run this on two versions to compare them. The true covariance is the yardstick for the CRPS."""
    row("rows", "smoothness", "CRPS over that under the true covariance", "coverage", "processor seconds a fit")
    fitted(plain(default_rng(0), 500))  # loads the kernels
    for count, nu, seeds in ((50, 1.5, 40), (150, 0.5, 20), (150, 2.5, 20), (600, 1.5, 6), (4000, 1.5, 3)):
        results = []
        for seed in range(seeds):
            case = plain(default_rng(seed), count, nu=nu)
            began = time.process_time()
            model = fitted(case)
            taken = time.process_time() - began
            true = ok.Model(["a", "b"], covariance=ok.Matern(nu, 1, 25), noise=0.04, neighbors=None)
            true.observe(case.points, case.values)
            ours, best = (each.predict(case.targets) for each in (model, true))
            _, crps, coverage = scores(case.truth, ours.mean, ours.std)
            results.append((crps / scores(case.truth, best.mean, best.std)[1], coverage, taken))
        row(count, nu, *np.mean(results, axis=0).tolist())


if __name__ == "__main__":
    warnings.simplefilter("ignore", ok.KrigingWarning)  # the report repeats them
    alone = {name: partial(judge, name) for name in GENERATORS}
    arguments(__doc__, {"awkward": awkward, "clean": clean}, on_request=alone)
