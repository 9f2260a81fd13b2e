"""The probability that a response passes a limit, when its factors are random."""

import warnings
from dataclasses import asdict, dataclass
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.field.space import LARGEST_NUMBER
from onlinekrig.inference.variation import doubts, tails
from onlinekrig.inference.variation.inputs import Inputs
from onlinekrig.inference.variation.sampling import REPLICATES, Effort, ratio_with_interval
from onlinekrig.inference.variation.surface import Draws, Surface, posterior_draws

_SURE = 5.0  # standard deviations; no draw is on the other side of a limit that is so far from the mean
_PLAUSIBLE = 1.0  # standard deviations; the sample goes where a limit is within so many of the mean
_SEARCH_SHARE = 16  # a round of the search for failures has the points of the answer over this
_LEAST_SEARCH = 512


@dataclass(frozen=True)
class FailureProbability:
    """What `failure_probability` returns. `float()` of it is the probability.

    Attributes
    ----------
    probability : float
        The median over draws of the response.
    lower, upper : float
        An interval that allows for the model's uncertainty and for the sampling error.
    outside : float
        The probability that some factor is beyond a model's data or a study's ranges. These cases count too,
        with what the model extrapolates.
    text : str
        The result as a sentence.
    warnings : tuple of str
        Reasons for doubt.
    """

    probability: float
    lower: float
    upper: float
    outside: float
    text: str
    warnings: tuple[str, ...] = ()

    def __float__(self) -> float:
        return self.probability

    def to_dict(self) -> dict[str, object]:
        """The attributes by name, ready for JSON."""
        return asdict(self) | {"warnings": list(self.warnings)}


class Limits(NamedTuple):
    """A response fails above the one or below the other."""

    above: float | None = None
    below: float | None = None

    @classmethod
    def checked(cls, above: object, below: object) -> "Limits":
        limits = cls(_checked_limit("above", above), _checked_limit("below", below))
        if limits.above is not None and limits.below is not None and limits.below >= limits.above:
            raise InputError(f"every response is above {limits.above:g} or below {limits.below:g}; swap the limits")
        return limits

    @property
    def sides(self) -> list[tuple[float, float]]:
        """Each limit, with 1 if failures are above it and else -1."""
        return [(limit, side) for limit, side in ((self.above, 1.0), (self.below, -1.0)) if limit is not None]

    def passed(self, values: Floats) -> Bools:
        return np.asarray(np.any([side * (values - limit) > 0 for limit, side in self.sides], axis=0))

    def __str__(self) -> str:
        return " or ".join(f"{'above' if side > 0 else 'below'} {limit:g}" for limit, side in self.sides)


def _checked_limit(name: str, limit: object) -> float | None:
    if limit is None:
        return None
    if isinstance(limit, bool) or not isinstance(limit, Real) or not -LARGEST_NUMBER < float(limit) < LARGEST_NUMBER:
        raise InputError(f"the limit {name} which the response fails must be a finite number, not {limit!r:.80}")
    return float(limit)


def announced(result: FailureProbability) -> FailureProbability:
    """The result, after giving its warnings."""
    for warning in result.warnings:
        warnings.warn(warning, KrigingWarning, stacklevel=3)
    return result


def failure_probability(
    surface: Surface, inputs: Inputs, limits: Limits, effort: Effort, known_doubts: list[str]
) -> FailureProbability:
    """The probability over posterior draws, with `known_doubts` among the warnings."""
    if not limits.sides:
        raise InputError("say what a failure is: a response above some limit, below one, or both")
    if surface.is_angle:
        raise InputError(f"{surface.name} is an angle, which cannot be below or above a limit")
    random = np.random.default_rng(effort.seed)
    draws = posterior_draws(surface, random)
    points = surface.affordable(effort.points)
    mixture = towards_failures(surface, inputs, limits, max(points // _SEARCH_SHARE, _LEAST_SEARCH), random)
    if len(draws) > 1:  # each rival is solved at each point
        points //= 2
    samples = [mixture.sample(points // REPLICATES, random) for _ in range(REPLICATES)]
    x = inputs.at_scores(np.concatenate([sample.scores for sample in samples]))
    weights = np.array([sample.weights for sample in samples])
    masses = [_failing_mass(each, limits, x, weights) for each in draws]
    failing = np.hstack([failing for failing, _ in masses])

    whole = weights.sum(axis=1, keepdims=True)
    probability, lower, upper = map(float, ratio_with_interval(failing, whole, effort.level, random))
    gaps = max(unanswered for _, unanswered in masses)
    if gaps == 1:
        raise InputError(f"the model has no prediction of {surface.name} with a variance under these distributions")
    found = [*known_doubts, *doubts.about_gaps_in_failure(surface, gaps)]
    if upper == 0:  # the bound for no failure among the plain part of the sample
        upper = -float(np.log1p(-effort.level)) / (tails.PLAIN_SHARE * weights.size)
    if not failing.any():
        found.append(
            f"No sample has {surface.name} {limits}, even far in the tails. The upper limit is only what the size "
            "of the sample can show."
        )
    upper = min(upper + gaps, 1.0)
    outside = doubts.mass_outside(inputs)
    found += doubts.about_mass_outside(inputs, probability)
    text = (
        f"The probability that {surface.name} is {limits} is {probability:.3g} "
        f"({100 * effort.level:g}% interval: {lower:.3g} to {upper:.3g})."
    )
    return FailureProbability(probability, lower, upper, outside, text, tuple(found))


def towards_failures(
    surface: Surface, inputs: Inputs, limits: Limits, count: int, random: np.random.Generator
) -> tails.Mixture:
    """A mixture that often draws the points where the response may fail."""
    excesses = [partial(_excess, surface, inputs, limit, side) for limit, side in limits.sides]
    return tails.towards_failures(excesses, len(inputs), count, random)


def _excess(surface: Surface, inputs: Inputs, limit: float, side: float, scores: Floats) -> Floats:
    ends = _ends(surface, *surface.moments(inputs.at_scores(scores)), _PLAUSIBLE)
    return np.asarray(np.max(side * (ends - limit), axis=0))


def _ends(surface: Surface, mean: Floats, variance: Floats, deviations: float) -> Floats:
    """(2, m) the response so many standard deviations to either side of its mean."""
    reach = deviations * np.sqrt(variance)
    return surface.finish(np.stack([mean - reach, mean + reach]))


def _failing_mass(draws: Draws, limits: Limits, x: Floats, weights: Floats) -> tuple[Floats, float]:
    """(replicates, draws) the weight of the points that fail, and the share of those without a prediction.

    `weights` has a row for each replicate, and `x` their points one after the other.
    """
    mean, variance = draws.surface.moments(x)
    answered = np.isfinite(mean + variance)
    ends = _ends(draws.surface, mean, variance, _SURE)
    in_doubt = answered & np.any([np.not_equal(*(side * (ends - limit) > 0)) for limit, side in limits.sides], axis=0)
    fails = np.tile(answered & limits.passed(ends[0]), (draws.count, 1))
    if in_doubt.any():
        fails[:, in_doubt] = limits.passed(draws.at(x[in_doubt], mean[in_doubt], variance[in_doubt]))
    failing = np.einsum("krm,rm->rk", fails.reshape(-1, *weights.shape), weights)
    return failing, float(np.average(~answered, weights=weights.ravel()))
