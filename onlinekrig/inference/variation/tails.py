"""Importance sampling that finds rare failures, by the cross-entropy method (Rubinstein and Kroese, 2004).

All is in standard normal scores, one for each factor. The sample comes from a mixture: the factors' own
distribution, which bounds the weights; a wider one, which finds remote failures; and normals at those found,
and at their `design_points`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtri, softmax

from onlinekrig.arrays import Bools, Floats
from onlinekrig.inference.variation.design_points import Excess, design_points
from onlinekrig.inference.variation.inputs import FARTHEST_SCORE
from onlinekrig.inference.variation.sampling import spread_points

PLAIN_SHARE = 0.2  # of the sample, at least
_WIDE_SHARE = 0.2
_WIDENING = 2.5  # over the root of the number of factors, since a wide normal is useless in many dimensions
_WIDE = 1  # its position in a mixture
_ELITE_SHARE = 0.1  # each round moves towards this share of its points, and so gains about a factor of ten
_MOST_ROUNDS = 14
_MOST_CENTRES = 8  # for one limit
_RESAMPLED = 256  # failures that are clustered
_LEAST_CLUSTER = 4  # distinct points, or as many as there are factors; the mean of fewer is mostly chance


class Sample(NamedTuple):
    scores: Floats  # (n, d)
    weights: Floats  # (n,) the factors' density over the mixture's
    is_wide: Bools  # (n,)


@dataclass(frozen=True)
class Mixture:
    """Round normal distributions."""

    centres: Floats  # (k, d)
    spreads: Floats  # (k,)
    shares: Floats  # (k,)

    @classmethod
    def around(cls, centres: Floats, masses: Floats) -> "Mixture":
        """The plain and the wide distribution, and one of unit spread at each of (k, d) centres."""
        count, dimensions = centres.shape
        rest = 1 - PLAIN_SHARE - _WIDE_SHARE
        shares = (
            [PLAIN_SHARE, _WIDE_SHARE, *(rest * masses / masses.sum())] if count else [1 - _WIDE_SHARE, _WIDE_SHARE]
        )
        return cls(
            centres=np.vstack([np.zeros((2, dimensions)), centres]),
            spreads=np.array([1.0, 1 + _WIDENING / np.sqrt(dimensions), *np.ones(count)]),
            shares=np.array(shares),
        )

    def sample(self, count: int, random: np.random.Generator) -> Sample:
        dimensions = self.centres.shape[1]
        uniform = spread_points(1 + dimensions, count, random)
        component = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[:, 0])
        normals = np.clip(ndtri(uniform[:, 1:]), -FARTHEST_SCORE, FARTHEST_SCORE)
        scores = self.centres[component] + self.spreads[component, None] * normals
        distances = cdist(scores, self.centres, "sqeuclidean")
        log_densities = -distances / (2 * self.spreads**2) - dimensions * np.log(self.spreads)
        weights = np.exp(log_densities[:, 0] - logsumexp(log_densities + np.log(self.shares), axis=1))
        return Sample(scores, weights, component == _WIDE)


def towards_failures(limits: Sequence[Excess], dimensions: int, count: int, random: np.random.Generator) -> Mixture:
    """A mixture that often draws the likeliest failures of each limit. It is found in rounds of `count` points."""
    groups = [(np.empty((0, dimensions)), np.empty(0))]
    for excess in limits:
        centres, masses = _centres_for(excess, dimensions, count, random)
        if len(centres):
            points, densities = design_points(excess, dimensions, count, random)
            groups += [(centres, masses / masses.sum()), (points, np.sqrt(densities) / np.sqrt(densities).sum())]
    return Mixture.around(*map(np.concatenate, zip(*groups, strict=True)))


def _centres_for(excess: Excess, dimensions: int, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
    """(k, d) centres and (k,) their masses; none if failures are common, or if nothing leads towards them."""
    centres, masses = np.empty((0, dimensions)), np.empty(0)
    reached = -np.inf
    for _ in range(_MOST_ROUNDS):
        scores, weights, is_wide = Mixture.around(centres, masses).sample(count, random)
        values = np.nan_to_num(excess(scores), nan=-np.inf)
        threshold = min(float(np.quantile(values[~is_wide], 1 - _ELITE_SHARE, method="lower")), 0.0)
        elite = (values > threshold) & (weights > 0)  # not those that tie, as all may on a plateau
        if threshold <= reached or (threshold == 0 and not len(centres)) or not elite.any():
            break
        centres, masses = _clusters(scores[elite], weights[elite], random)
        if threshold == 0:
            break
        reached = threshold
    return centres, masses


def _clusters(scores: Floats, weights: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """The centres of weighted points, and masses that favour the small clusters."""
    from scipy.cluster.vq import kmeans, vq  # it is slow to import

    chosen = random.choice(len(scores), _RESAMPLED, p=softmax(np.log(weights)))
    affordable = len(np.unique(chosen)) // max(_LEAST_CLUSTER, scores.shape[1])
    centres, _ = kmeans(scores[chosen], int(np.clip(affordable, 1, _MOST_CENTRES)), iter=1, thresh=0.01, rng=random)
    members, _ = vq(scores[chosen], centres)
    return centres, np.sqrt(np.bincount(members, minlength=len(centres)) + 1)
