"""How promising a point is. Each criterion is a logarithm, so that they add."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from onlinekrig.arrays import Floats
from onlinekrig.design.surrogate import Surrogate

# From the mean and the variance to a value, and its derivatives by each.
Shape = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]
Term = tuple[Surrogate, Shape]
_ROOT_2_PI = np.sqrt(2 * np.pi)


def log_improvement(
    best: float, noise: float, boldness: float, mean: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats]:
    """log E[(best - the posterior mean after one more reading here)⁺]; without noise, log EI.

    It stays accurate, and keeps a slope, where the improvement itself underflows. `boldness`
    multiplies the standard deviation.
    """
    spread = boldness * variance / np.sqrt(variance + noise)
    z = (best - mean) / spread
    low = np.minimum(z, -1.0)
    mills = erfcx(-low / np.sqrt(2)) * (_ROOT_2_PI / 2)
    rest = np.where(low < -1e4, low**-2.0, 1 + low * mills)
    high = np.maximum(z, -1.0)
    direct = np.exp(-(high**2) / 2) / _ROOT_2_PI + high * ndtr(high)
    value = np.where(z < -1, np.log(rest / _ROOT_2_PI) - low**2 / 2, np.log(direct))
    by_z = np.where(z < -1, mills / rest, ndtr(high) / direct)
    return value + np.log(spread), -by_z / spread, (1 - by_z * z) * (1 / variance - 0.5 / (variance + noise))


def log_beyond(
    level: float, side: float, noise: float, power: float, mean: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats]:
    """power · log P(the response is above `level`), or below it if `side` is -1."""
    deviation = np.sqrt(variance + noise)
    z = side * (mean - level) / deviation
    hazard = power * (2 / _ROOT_2_PI) / erfcx(np.maximum(-z / np.sqrt(2), -26))
    return power * log_ndtr(z), side * hazard / deviation, -hazard * z / (2 * deviation**2)


def log_variance(mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    return np.log(variance), np.zeros_like(mean), 1 / variance


def within(surrogate: Surrogate, low: float | None, high: float | None) -> list[Term]:
    ends = [(end, side) for end, side in ((low, 1.0), (high, -1.0)) if end is not None]
    return [
        (surrogate, partial(log_beyond, float(surrogate.warp(np.array(end))), side, 0.0, 1.0)) for end, side in ends
    ]


def total(terms: list[Term], points: Floats, slopes: bool = False) -> tuple[Floats, Floats]:
    """(m,) the sum of the terms, and (m, d) its gradient if asked for."""
    values, gradient = np.zeros(len(points)), np.zeros(points.shape)
    for surrogate, shape in terms:
        moments = surrogate.moments(points, slopes)
        value, by_mean, by_variance = shape(moments.mean, moments.variance)
        values += value
        if slopes:
            gradient += by_mean[:, None] * moments.mean_slope + by_variance[:, None] * moments.variance_slope
    return values, gradient


def log_variance_reduction(surrogate: Surrogate, points: Floats, references: Floats, weights: Floats) -> Floats:
    """(m,) how much a reading at each point lowers the weighted variance over the references."""
    lowered = surrogate.covariance(points, references) ** 2 @ weights
    return np.log(lowered / (surrogate.moments(points).variance + surrogate.noise) + 1e-300)


def misclassification(surrogate: Surrogate, points: Floats, level: float) -> Floats:
    """(m,) the chance that the response is on the other side of a warped level than its mean."""
    moments = surrogate.moments(points)
    return np.asarray(ndtr(-np.abs(moments.mean - level) / np.sqrt(moments.variance)))
