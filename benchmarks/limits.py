"""Non-detects as intervals, against dropping them and against half the limit.

A lognormal field is read at 150 places, and the lowest 40% of the readings are below the limit. Errors are those of
the logarithm at other places. The parameters are medians over the seeds.
"""

import numpy as np
from numpy.random import default_rng
from scipy.spatial.distance import cdist

import onlinekrig as ok
from common import row

SEEDS = range(6)
READINGS, TARGETS = 150, 300
VARIANCE, SCALE, NOISE = 2.0, 0.2, 0.09
UNDETECTED = 0.4


def one_seed(seed: int) -> dict[str, list[float]]:
    """By treatment: the RMSE, the coverage of 95% intervals, and the fitted variance, scale and noise."""
    rng = default_rng(seed)
    places = rng.random((READINGS + TARGETS, 2))
    lags = cdist(places, places) / SCALE * np.sqrt(3)
    covariance = VARIANCE * (1 + lags) * np.exp(-lags) + 1e-9 * np.eye(len(places))
    field = np.linalg.cholesky(covariance) @ rng.normal(size=len(places))
    x, at, truth = places[:READINGS], places[READINGS:], field[READINGS:]
    y = np.exp(field[:READINGS] + rng.normal(0, np.sqrt(NOISE), READINGS))
    limit = np.quantile(y, UNDETECTED)
    low = y < limit
    treatments = {
        "intervals": (np.maximum(y, limit), -low.astype(int)),
        "dropped": (np.where(low, np.nan, y), None),
        "half the limit": (np.where(low, limit / 2, y), None),
        "no limit at all": (y, None),
    }
    results = {}
    for name, (values, censored) in treatments.items():
        model = ok.Model(["x", "y"], covariance=ok.Matern(1.5), transform="log")
        model.observe(x, values, censored=censored)
        lower, median, upper = (np.log(model.predict(at).quantile(share)) for share in (0.025, 0.5, 0.975))
        rmse, coverage = np.sqrt(np.mean((median - truth) ** 2)), np.mean((lower < truth) & (truth < upper))
        results[name] = [rmse, coverage, model.covariance.variance, np.mean(model.covariance.scale), model.noise]
    return results


def main() -> None:
    runs = [one_seed(seed) for seed in SEEDS]
    row("treatment", "RMSE", "coverage", f"variance ({VARIANCE})", f"scale ({SCALE})", f"noise ({NOISE})")
    for name in runs[0]:
        results = np.array([run[name] for run in runs], float)
        row(name, *results[:, :2].mean(axis=0).tolist(), *np.median(results[:, 2:], axis=0).tolist())


if __name__ == "__main__":
    main()
