"""How promising a point is. Each criterion is a logarithm, so that adding them multiplies their chances."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from onlinekrig.arrays import Floats, Ints
from onlinekrig.design.surrogates.surrogate import Surrogate

_ROOT_2_PI = np.sqrt(2 * np.pi)
_TAIL = -1.0  # below this z, the two terms of φ(z) + z Φ(z) begin to cancel
_FAR_TAIL = -1e4  # below this z, so do those of 1 + z Φ(z) / φ(z), which tends to 1 / z²
_LEAST_ERFCX_ARGUMENT = -26  # erfcx overflows just below it
_TINY = 1e-300  # keeps a logarithm finite


class Score(NamedTuple):
    """A criterion at m points, and its derivatives by the posterior mean and variance."""

    value: Floats
    by_mean: Floats
    by_variance: Floats


Criterion = Callable[[Floats, Floats], Score]  # from the posterior mean and variance
Term = Callable[[Floats, bool], tuple[Floats, Floats]]
"""From (m, d) points to their (m,) scores and, if the flag asks for slopes, the (m, d) gradient."""


class Scored(NamedTuple):
    """(m, d) points that could be run, and (m,) their scores. A higher score is better."""

    points: Floats
    scores: Floats


@dataclass(frozen=True)
class Pointwise:
    """The term of a criterion that needs only one surrogate's mean and variance at each point."""

    surrogate: Surrogate
    criterion: Criterion

    def __call__(self, points: Floats, slopes: bool) -> tuple[Floats, Floats]:
        moments = self.surrogate.moments(points, slopes)
        value, by_mean, by_variance = self.criterion(moments.mean, moments.variance)
        if not slopes:
            return value, points[:0]
        return value, by_mean[:, None] * moments.mean_slope + by_variance[:, None] * moments.variance_slope


def mark_to_beat(values: Floats, shortlist: int) -> Floats:
    """The last of the `shortlist` lowest values, along the last axis."""
    place = last_place(values.shape[-1], shortlist)
    return np.partition(values, place, axis=-1)[..., place]


def last_place(count: int | Ints, shortlist: int) -> Ints:
    """The last place on a shortlist of `count` values, from zero.

    A list is kept to the better third of the values, so that an early run does not earn a place by being mediocre.
    """
    return np.asarray(np.minimum(shortlist - 1, count // 3))


def log_improvement(best: float | Floats, noise: float, boldness: float, mean: Floats, variance: Floats) -> Score:
    """log E[(best - the posterior mean after one more reading here)⁺].

    Without noise this is the logarithm of the expected improvement (Jones, Schonlau and Welch, 1998).
    `boldness` multiplies the standard deviation.
    """
    spread = boldness * variance / np.sqrt(variance + noise)
    z = (best - mean) / spread
    value, by_z = log_unit_improvement(z)
    log_spread_by_variance = 1 / variance - 0.5 / (variance + noise)
    return Score(value + np.log(spread), by_mean=-by_z / spread, by_variance=(1 - by_z * z) * log_spread_by_variance)


def log_unit_improvement(z: Floats) -> tuple[Floats, Floats]:
    """log(φ(z) + z Φ(z)) and its derivative.

    Both stay accurate where the improvement itself underflows, as in Ament and others (2023),
    "Unexpected improvements to expected improvement for Bayesian optimization".
    """
    body = np.maximum(z, _TAIL)
    improvement = np.exp(-(body**2) / 2) / _ROOT_2_PI + body * ndtr(body)

    tail = np.minimum(z, _TAIL)
    mills_ratio = erfcx(-tail / np.sqrt(2)) * (_ROOT_2_PI / 2)  # Φ(z) / φ(z)
    per_density = np.where(tail < _FAR_TAIL, tail**-2.0, 1 + tail * mills_ratio)  # the improvement over φ(z)

    in_tail = z < _TAIL
    value = np.where(in_tail, np.log(per_density / _ROOT_2_PI) - tail**2 / 2, np.log(improvement))
    by_z = np.where(in_tail, mills_ratio / per_density, ndtr(body) / improvement)
    return value, by_z


def log_beyond(mean: Floats, variance: Floats, *, level: float, side: float, power: float = 1.0) -> Score:
    """power · log P(the response is above `level`), or below it if `side` is -1."""
    deviation = np.sqrt(variance)
    z = side * (mean - level) / deviation
    by_z = power * (2 / _ROOT_2_PI) / erfcx(np.maximum(-z / np.sqrt(2), _LEAST_ERFCX_ARGUMENT))
    return Score(power * log_ndtr(z), by_mean=side * by_z / deviation, by_variance=-by_z * z / (2 * deviation**2))


def log_variance(mean: Floats, variance: Floats) -> Score:
    return Score(np.log(variance), by_mean=np.zeros_like(mean), by_variance=1 / variance)


def within(surrogate: Surrogate, low: float | None, high: float | None) -> list[Term]:
    """Terms for the chance that a response keeps its limits: one for each limit that is given."""
    terms: list[Term] = []
    if low is not None:
        terms.append(Pointwise(surrogate, partial(log_beyond, level=surrogate.warp.at(low), side=1.0)))
    if high is not None:
        terms.append(Pointwise(surrogate, partial(log_beyond, level=surrogate.warp.at(high), side=-1.0)))
    return terms


def total(terms: list[Term], points: Floats, slopes: bool = False) -> tuple[Floats, Floats]:
    """(m,) the sum of the terms, and (m, d) its gradient, which is left at zero without `slopes`."""
    values = np.zeros(len(points))
    gradient = np.zeros(points.shape)
    for term in terms:
        value, slope = term(points, slopes)
        values += value
        if slopes:
            gradient += slope
    return values, gradient


def scores(terms: list[Term], points: Floats) -> Floats:
    """(m,) the sum of the terms."""
    values, _ = total(terms, points)
    return values


def log_variance_reduction(surrogate: Surrogate, points: Floats, references: Floats, weights: Floats) -> Floats:
    """(m,) how much a reading at each point lowers the weighted variance over the references (Cohn, 1996)."""
    squared_covariance = surrogate.covariance(points, references) ** 2 @ weights
    reading_variance = surrogate.moments(points).variance + surrogate.noise
    return np.log(squared_covariance / reading_variance + _TINY)


def misclassification(surrogate: Surrogate, points: Floats, level: float) -> Floats:
    """(m,) the chance that the response is on the other side of a level, in its own units, than its mean."""
    moments = surrogate.moments(points)
    return np.asarray(ndtr(-np.abs(moments.mean - surrogate.warp.at(level)) / np.sqrt(moments.variance)))
