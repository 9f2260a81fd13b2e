"""How long single calls take while rows stream in one by one, with refits in line and in the background.

    python benchmarks/stalls.py [--rows 4000] [--factors 2] [--seed 0]

Each row is observed, and then one place is predicted. The times are by the clock, so run it on an idle machine.
"""

import argparse
import time
import warnings

import numpy as np

import onlinekrig as ok

TARGET_SECONDS = 0.05
NOISE = 0.1


def field(x):
    return np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + 0.3 * np.sin(17 * x.sum(axis=1))


def streamed(background, rows, factors, seed, clock=time.perf_counter):
    """The seconds of each call, the error and deviation of each prediction, and the model."""
    random = np.random.default_rng(seed)
    x, targets = random.random((2, rows, factors))
    y = field(x) + random.normal(0, NOISE, rows)
    began = clock()
    model = ok.Model([f"x{at}" for at in range(factors)], refit=ok.RefitPolicy(background=background))
    print(f"background={background}: the model was made in {clock() - began:.2f} s")
    seconds, predicted = np.empty((2, rows, 2))
    for row in range(rows):
        began = clock()
        model.observe(x[row : row + 1], y[row : row + 1])
        observed = clock()
        prediction = model.predict(targets[row : row + 1])
        seconds[row] = observed - began, clock() - observed
        predicted[row] = prediction.mean[0], prediction.std[0]
    return seconds, predicted[:, 0] - field(targets), predicted[:, 1], model


def report(seconds, errors, deviations, model):
    rows = len(seconds)
    late = slice(rows // 2, None)
    slowest = np.unravel_index(seconds.argmax(), seconds.shape)
    print(
        f"  {seconds.sum():.1f} s in all, median {1e3 * np.median(seconds):.1f} ms, "
        f"slowest {1e3 * seconds.max():.0f} ms ({('observe', 'predict')[slowest[1]]} at row {slowest[0] + 1}), "
        f"{np.count_nonzero(seconds > TARGET_SECONDS)} calls over {1e3 * TARGET_SECONDS:.0f} ms\n"
        f"  {model.version - rows} fits, {len(model)} rows held, {np.isinf(deviations).sum()} infinite deviations; "
        f"second half: RMSE {np.sqrt(np.mean(errors[late] ** 2)):.4f}, "
        f"95% intervals cover {np.mean(np.abs(errors[late]) < 1.96 * deviations[late]):.3f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=4000)
    parser.add_argument("--factors", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("always", ok.KrigingWarning)
    slowest = []
    for background in (True, False):  # in this order, so that the first pays for whatever loads late
        result = streamed(background, options.rows, options.factors, options.seed)
        report(*result)
        result[-1].wait_for_refit()
        slowest.append(result[0].max())
    print(f"the slowest call is {slowest[1] / slowest[0]:.0f} times shorter in the background")


if __name__ == "__main__":
    main()
