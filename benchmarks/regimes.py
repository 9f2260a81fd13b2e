"""What the default engine gives up against conditioning on every reading. Both sides get the true covariance.

The loss is the default's expected error over the exact one, estimated with little noise as
sqrt(1 + mean (ours - exact)² / mean exact variance). The width is its stated deviation over its expected error,
so 1 is honest. Where the rows are too many for the exact engine, the field is so smooth that a fine lattice of
knots stands in for it.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

import onlinekrig as ok
from common import arguments, row
from onlinekrig.arrays import Floats

Random = np.random.Generator
Layout = Callable[[Random], tuple[Floats, Floats]]  # the readings' places, and the targets
_TARGETS = 1500
_WAVES = 2000


@dataclass(frozen=True)
class Regime:
    layout: Layout
    nu: float
    scale: float | list[float]
    noise_sd: float
    knots: int = 0  # along each axis, if they stand in for the exact engine; then nu is 2.5
    timed: bool = False  # the last factor is time


def uniform(n: int, d: int) -> Layout:
    return lambda random: (random.random((n, d)), random.random((_TARGETS, d)))


def gaps(n: int, radius: float) -> Layout:
    def layout(random: Random) -> tuple[Floats, Floats]:
        centres, x = random.random((6, 2)), random.random((4 * n, 2))
        inside = cdist(x, centres).min(axis=1) < radius
        return x[~inside][:n], x[inside][:_TARGETS]

    return layout


def lines(count: int, each: int) -> Layout:
    across = np.repeat((np.arange(count) + 0.5) / count, each)
    return lambda random: (np.c_[random.random(count * each), across], random.random((_TARGETS, 2)))


def network(sites: int, times: int) -> Layout:
    when = np.repeat(np.linspace(0, 1, times), sites)
    return lambda random: (np.c_[np.tile(random.random((sites, 2)), (times, 1)), when], random.random((_TARGETS, 3)))


def clusters(n: int, d: int, count: int, spread: float) -> Layout:
    def layout(random: Random) -> tuple[Floats, Floats]:
        centres = random.random((count, d))
        x = centres[random.integers(count, size=n + _TARGETS)] + random.normal(0, spread, (n + _TARGETS, d))
        return x[:n], x[n:]

    return layout


STANDARD = {
    "noisy series": Regime(uniform(100_000, 1), 2.5, 0.1, 0.5, knots=300),
    "noisy plane": Regime(uniform(100_000, 2), 2.5, 0.3, 0.5, knots=40),
    "noisy rough plane": Regime(uniform(12_000, 2), 1.5, 0.2, 1.0),
    "gaps": Regime(gaps(12_000, 0.15), 1.5, 0.3, 0.05),
    "survey lines": Regime(lines(12, 1000), 2.5, 0.2, 0.2),
    "network": Regime(network(20, 600), 2.5, [1.0, 1.0, 0.1], 0.5, timed=True),
    "six factors": Regime(uniform(12_000, 6), 3.5, 1.5, 0.1),
    "ten factors": Regime(uniform(12_000, 10), 3.5, 2.5, 0.02),
}
VARIED = {
    "short rough series": Regime(uniform(8000, 1), 0.5, 0.01, 2.0),
    "very smooth precise plane": Regime(uniform(8000, 2), 6.0, 0.1, 0.001),
    "very noisy plane": Regime(uniform(10_000, 2), 2.5, 0.08, 3.0),
    "clustered plane": Regime(clusters(8000, 2, 15, 0.03), 1.5, 0.2, 0.3),
    "wide smooth gaps": Regime(gaps(8000, 0.22), 3.5, 0.3, 0.01),
    "gaps beyond the range": Regime(gaps(8000, 0.15), 1.5, 0.03, 0.2),
    "many precise lines": Regime(lines(40, 200), 3.5, 0.1, 0.01),
    "few noisy lines": Regime(lines(5, 1600), 1.5, 0.5, 1.0),
    "large network": Regime(network(200, 40), 1.5, [0.3, 0.3, 0.2], 0.5, timed=True),
    "small fast network": Regime(network(8, 1000), 2.5, [0.5, 0.5, 0.02], 0.2, timed=True),
    "smooth volume": Regime(uniform(8000, 3), 3.5, 0.4, 0.02),
    "four factors, short and noisy": Regime(uniform(10_000, 4), 2.5, 0.3, 0.5),
    "clusters in eight factors": Regime(clusters(10_000, 8, 10, 0.15), 2.5, 1.5, 0.05),
    "twenty factors": Regime(uniform(10_000, 20), 2.5, 4.0, 0.05),
}


def draw(x: Floats, regime: Regime, random: Random) -> Floats:
    """Noisy readings of a Matérn field, as a sum of random waves."""
    spread = np.sqrt(random.chisquare(2 * regime.nu, (_WAVES, 1)) / (2 * regime.nu))
    frequencies = random.normal(size=(_WAVES, x.shape[1])) / spread / regime.scale
    phases = random.uniform(0, 2 * np.pi, _WAVES)
    parts = np.array_split(x, len(x) // 1000 + 1)
    field = np.concatenate([np.cos(part @ frequencies.T + phases).sum(axis=1) for part in parts])
    return field * np.sqrt(2 / _WAVES) + random.normal(0, regime.noise_sd, len(x))


def by_knots(x: Floats, y: Floats, at: Floats, regime: Regime) -> tuple[Floats, Floats]:
    def matern52(a: Floats, b: Floats) -> Floats:
        s = np.sqrt(5) * cdist(a, b) / regime.scale
        return (1 + s + s * s / 3) * np.exp(-s)

    axes = [np.linspace(0, 1, regime.knots)] * x.shape[1]
    knots = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, x.shape[1])
    root = cholesky(matern52(knots, knots) + 1e-9 * np.eye(len(knots)), lower=True)
    precision, pull = np.eye(len(knots)), np.zeros(len(knots))
    for part in np.array_split(np.arange(len(x)), len(x) // 5000 + 1):
        basis = solve_triangular(root, matern52(knots, x[part]), lower=True)
        precision += basis @ basis.T / regime.noise_sd**2
        pull += basis @ y[part] / regime.noise_sd**2
    basis = solve_triangular(root, matern52(knots, at), lower=True)
    weights = np.linalg.solve(precision, basis)
    return pull @ weights, 1 + (basis * (weights - basis)).sum(axis=0)


def predicted(x: Floats, y: Floats, at: Floats, regime: Regime, neighbors: str | int | None) -> ok.Prediction:
    names = [f"x{i}" for i in range(x.shape[1])]
    given = {"covariance": ok.Matern(regime.nu, 1.0, regime.scale), "noise": regime.noise_sd**2}
    model = ok.Model(names, neighbors=neighbors, time=names[-1] if regime.timed else None, **given)
    model.observe(x, y)
    return model.predict(at)


def trial(regime: Regime, seed: int = 0) -> tuple[float, ...]:
    """The default's expected error, loss, width and seconds, and the loss of the 32 nearest."""
    random = np.random.default_rng(seed)
    x, at = regime.layout(random)
    y = draw(x, regime, random)
    began = time.perf_counter()
    ours = predicted(x, y, at, regime, "auto")
    taken = time.perf_counter() - began
    if regime.knots:
        mean, variance = by_knots(x, y, at, regime)
    else:
        exact = predicted(x, y, at, regime, None)
        mean, variance = exact.mean, exact.variance

    def error(found: ok.Prediction) -> float:
        return float(np.sqrt(np.mean(variance + (found.mean - mean) ** 2)))

    least = np.sqrt(variance.mean())
    width = np.sqrt(ours.variance.mean()) / error(ours)
    return error(ours), error(ours) / least, width, taken, error(predicted(x, y, at, regime, 32)) / least


def report(regimes: dict[str, Regime]) -> None:
    row("regime", "error", "loss", "width", "seconds", "loss of the 32 nearest")
    for name, regime in regimes.items():
        row(name, *trial(regime))


def growth() -> None:
    """The noisy series and plane on either side of the switch from the exact engine, and far beyond it."""
    for dimensions, name in ((1, "noisy series"), (2, "noisy plane")):
        regime = STANDARD[name]
        sizes = (2000, 2100, 10_000, 100_000, 1_000_000)
        report(
            {
                f"{name}, {n:,} rows": replace(
                    regime, layout=uniform(n, dimensions), knots=regime.knots if n > 10_000 else 0
                )
                for n in sizes
            }
        )


if __name__ == "__main__":
    arguments(__doc__, {"standard": lambda: report(STANDARD), "varied": lambda: report(VARIED), "growth": growth})
