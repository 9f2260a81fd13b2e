"""Whether dense noisy readings give back the parameters that they were drawn with.

Each regime is fitted twice: as a Matérn of the true smoothness, and with nothing given. `error` is the RMSE
against the field at new places, over that under the true parameters. `coverage` is that of the field's 95%
intervals. Errors at nearby places go together, so both are pooled over several fields.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import chi2

import onlinekrig as ok
from common import arguments, row
from onlinekrig.arrays import Floats

Random = np.random.Generator
Layout = Callable[[Random], Floats]

SEEDS = range(3)
TARGETS = 1000
WAVES = 4000
ROWS_AT_A_TIME = 500
LOG_SQUARE_RANGE = np.log([1e-4, 50.0])  # of the χ² variable that sets a wave's length; it has all but no weight beyond


@dataclass(frozen=True)
class Regime:
    layout: Layout
    nu: float
    scale: float | list[float]
    noise: float  # a variance, where the field's is one
    timed: bool = False  # the last factor is time


def uniform(rows: int, factors: int) -> Layout:
    return lambda random: random.random((rows, factors))


def lines(count: int, each: int) -> Layout:
    across = (np.arange(count) + 0.5) / count
    return lambda random: np.column_stack([random.random(count * each), np.repeat(across, each)])


def network(sites: int, times: int) -> Layout:
    when = np.repeat(np.linspace(0, 1, times), sites)
    return lambda random: np.column_stack([np.tile(random.random((sites, 2)), (times, 1)), when])


REGIMES = {
    "series": Regime(uniform(100_000, 1), 2.5, 0.1, 0.25),
    "faint-series": Regime(uniform(20_000, 1), 1.5, 0.1, 9.0),
    "plane": Regime(uniform(100_000, 2), 2.5, 0.3, 0.25),
    "faint-plane": Regime(uniform(30_000, 2), 2.5, [0.5, 0.1], 4.0),
    "rough-plane": Regime(uniform(12_000, 2), 1.5, 0.2, 1.0),
    "survey-lines": Regime(lines(12, 1000), 2.5, 0.2, 0.04),
    "network": Regime(network(20, 600), 2.5, [1.0, 1.0, 0.1], 0.25, timed=True),
    "six-factors": Regime(uniform(12_000, 6), 3.5, 1.5, 0.01),
}


def matern_field(x: Floats, regime: Regime, random: Random) -> Floats:
    """A sum of waves. Short ones are drawn more often than their share and weaker, so that the roughness is right."""
    freedom = 2 * regime.nu
    squares = np.exp(random.uniform(*LOG_SQUARE_RANGE, WAVES))
    shares = chi2.pdf(squares, freedom) * squares
    amplitudes = np.sqrt(2 * shares / shares.sum())
    frequencies = random.normal(size=(WAVES, x.shape[1])) / np.sqrt(squares / freedom)[:, None] / regime.scale
    phases = random.uniform(0, 2 * np.pi, WAVES)
    parts = np.array_split(x, len(x) // ROWS_AT_A_TIME)
    # Single precision is ample for the cosines, and several times as fast.
    return np.concatenate([np.cos(part @ frequencies.T + phases, dtype=np.float32) @ amplitudes for part in parts])


def report(regime: Regime) -> None:
    settings: dict[str, dict[str, Any]] = {
        "true": {"covariance": ok.Matern(regime.nu, 1.0, regime.scale), "noise": regime.noise},
        "named": {"covariance": ok.Matern(regime.nu)},
        "default": {},
    }
    errors: dict[str, list[Floats]] = {name: [] for name in settings}
    deviations: dict[str, list[Floats]] = {name: [] for name in settings}
    row("seed", "fit", "covariance", "noise", "CPU seconds")
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        x = regime.layout(random)
        targets = random.random((TARGETS, x.shape[1]))
        truth, field = np.split(matern_field(np.vstack([targets, x]), regime, random), [TARGETS])
        y = field + random.normal(0, np.sqrt(regime.noise), len(x))
        factors = [f"x{number}" for number in range(x.shape[1])]
        for name, given in settings.items():
            model = ok.Model(factors, time=factors[-1] if regime.timed else None, **given)
            model.observe(x, y)
            began = time.process_time()
            model.fit()
            row(seed, name, model.covariance, model.noise, time.process_time() - began)
            predicted = model.predict(targets)
            errors[name].append(predicted.mean - truth)
            deviations[name].append(predicted.std)
    print()
    row("fit", "error", "coverage")
    for name in settings:
        ratio = np.linalg.norm(errors[name]) / np.linalg.norm(errors["true"])
        row(name, float(ratio), float(np.mean(np.abs(errors[name]) <= 1.96 * np.array(deviations[name]))))


if __name__ == "__main__":
    arguments(__doc__, {name: partial(report, regime) for name, regime in REGIMES.items()})
