"""How often `Study.best` truly keeps a noisy limit, beside the best trial whose reading keeps it.

python benchmarks/noisy_limits.py [SEEDS [FIRST_SEED]]
"""

import sys
import warnings

import numpy as np

import onlinekrig as ok

PLATES, PLATE = 6, 5
VALUE_NOISE = 0.02
# The value to maximize, the response that must stay below 1, and the standard deviation of its readings.
PROBLEMS = {
    "disc": (lambda a, b: a + b, lambda a, b: a * a + b * b, 0.1),
    "ramp": (lambda a, b: a - (b - 0.4) ** 2, lambda a, b: 1.3 * a + 0.5 * b, 0.2),
    "wave": (lambda a, b: a * b, lambda a, b: np.exp(a - 0.6) + 0.2 * np.sin(6 * b), 0.05),
}


def finished_study(problem, seed):
    value, impurity, noise = problem
    random = np.random.default_rng(seed)
    study = ok.Study({"a": (0, 1), "b": (0, 1)}, "maximize", limits={"impurity": (None, 1)}, seed=seed)
    for _ in range(PLATES):
        for trial in study.ask(PLATE):
            truth = np.array([value(**trial.params), impurity(**trial.params)])
            study.tell(trial, dict(zip(("value", "impurity"), random.normal(truth, (VALUE_NOISE, noise)), strict=True)))
    return study


def main(seeds=10, first_seed=0):
    warnings.simplefilter("ignore", ok.KrigingWarning)
    print("problem  rule     kept   median true impurity")
    for name, problem in PROBLEMS.items():
        truths = {"model": [], "reading": []}
        for seed in range(first_seed, first_seed + seeds):
            study = finished_study(problem, seed)
            by_reading = max((each for each in study.trials if each.values["impurity"] <= 1), key=lambda t: t.value)
            truths["model"].append(problem[1](**study.best.params))
            truths["reading"].append(problem[1](**by_reading.params))
        for rule, found in truths.items():
            print(f"{name:<9}{rule:<8}{sum(each <= 1 for each in found):>3}/{seeds:<4}{np.median(found):.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
