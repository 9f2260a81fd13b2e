"""The logarithm of the hypervolume that one more run is expected to add to a front, with its gradient.

Goals have independent surrogates, so the gain is a sum over boxes of a product over goals (Yang, Emmerich, Deutz and
Bäck, 2019). Each factor is the expected length of the box's side that the run dominates: ∫ P(cost < c) dc. It is the
difference of two values of the *lead* E[(c - cost)⁺]. All is kept in logarithms, so that nothing underflows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from onlinekrig.arrays import Floats, Ints
from onlinekrig.design.choosing import criteria
from onlinekrig.design.choosing.boxes import Boxes
from onlinekrig.design.choosing.criteria import Score
from onlinekrig.design.goals import Aim, Target
from onlinekrig.design.surrogates.surrogate import Surrogate

_LEAST_SHARE = 1e-15  # of a number, that its difference from another can be told to be
_NARROW = 1e-3  # in standard deviations; the density is as good as constant over a narrower window
_LEAST_MISS = 1e-12  # of a target, in warped units; it keeps the logarithm finite after an exact hit
_MOST_CELLS = 2**20  # points times boxes that are scored at a time, to bound the memory


class Sought(NamedTuple):
    """One goal, the surrogate of its response, and the weight of a cost below the best on the front."""

    aim: Aim
    model: Surrogate
    record_weight: float = 1.0

    def log_leads(self, edges: Floats, mean: Floats, variance: Floats, slopes: bool) -> Score:
        """(m, edges) log E[(edge - cost)⁺] in the response's units, from the (m, 1) warped moments."""
        warp, noise = self.model.warp, self.model.noise
        if isinstance(self.aim, Target):  # its warp only shifts and scales
            misses = np.maximum(edges / warp.size, _LEAST_MISS)
            leads = _log_target_leads(misses, mean - warp.at(self.aim.value), variance, noise)
            return leads._replace(value=leads.value + np.log(warp.size))
        sign = -1.0 if self.aim == "maximize" else 1.0
        warped, stretches = self._unbent(edges, sign)
        leads = criteria.log_improvement(warped, noise, 1.0, sign * mean, variance)
        leads = _stretched(leads, stretches, slopes)
        return leads._replace(by_mean=sign * leads.by_mean)

    def _unbent(self, edges: Floats, sign: float) -> tuple[Floats, Floats]:
        """The warped edges, and the cost of a warped unit in the stretch below each.

        The warp is taken to be straight between edges, and along its tangents beyond the front. So the gain is in the
        user's units, without the heavy tail of an exponential, and the reference may lie past the warp's pole.
        """
        warp = self.model.warp
        on_front = sign * edges[:-1]
        if warp.sign:  # round-off can put a prediction on the pole
            least = np.spacing(abs(warp.pole) + np.abs(edges).max())
            on_front = warp.pole + warp.sign * np.maximum(warp.sign * (on_front - warp.pole), least)
        warped, tangents = sign * warp(on_front), 1 / warp.slope(on_front)
        secants = tangents[:-1] * exprel(np.diff(np.log(tangents)))  # of an exponential: their logarithmic mean
        at_reference = warped[-1] + (edges[-1] - edges[-2]) / tangents[-1]
        return np.append(warped, at_reference), np.concatenate(
            [self.record_weight * tangents[:1], secants, tangents[-1:]]
        )


@dataclass(frozen=True)
class HypervolumeGain:
    """The term of the criterion. Under noise it is the gain of the posterior means, as for one goal."""

    goals: Sequence[Sought]
    boxes: Boxes

    def __call__(self, points: Floats, slopes: bool) -> tuple[Floats, Floats]:
        parts = np.array_split(points, len(points) * len(self.boxes.lower) // _MOST_CELLS + 1)
        values, gradients = zip(*(self._scored(part, slopes) for part in parts), strict=True)
        return np.concatenate(values), np.vstack(gradients)

    def _scored(self, points: Floats, slopes: bool) -> tuple[Floats, Floats]:
        moments = [goal.model.moments(points, slopes) for goal in self.goals]
        sides = []
        for column, (goal, each) in enumerate(zip(self.goals, moments, strict=True)):
            leads = goal.log_leads(self.boxes.edges[column], each.mean[:, None], each.variance[:, None], slopes)
            sides.append(_between(leads, self.boxes.lower[:, column], self.boxes.upper[:, column], slopes))
        in_box = np.sum([side.value for side in sides], axis=0)
        largest = in_box.max(axis=1, keepdims=True)
        shares = np.exp(in_box - largest)
        total = shares.sum(axis=1, keepdims=True)
        value = (largest + np.log(total))[:, 0]
        if not slopes:
            return value, points[:0]
        shares /= total
        gradient = np.zeros(points.shape)
        for side, each in zip(sides, moments, strict=True):
            gradient += np.vecdot(shares, side.by_mean)[:, None] * each.mean_slope
            gradient += np.vecdot(shares, side.by_variance)[:, None] * each.variance_slope
        return value, gradient


def _log_target_leads(misses: Floats, offset: Floats, variance: Floats, noise: float) -> Score:
    """log E[(miss - |response - target|)⁺], where the response's mean is `offset` above the target.

    That tent is the second difference of the ramp that `log_improvement` integrates. The mean is mirrored to lie above
    the target, where the three ramps are small and do not cancel.
    """
    gap = np.abs(offset)
    near, middle, far = (
        criteria.log_improvement(end, noise, 1.0, gap, variance) for end in (misses, np.zeros(1), -misses)
    )
    wide = _difference(_difference(near, middle), _difference(middle, far))

    spread = variance / np.sqrt(variance + noise)
    z = gap / spread
    by_variance = (z**2 - 1) * (1 / variance - 0.5 / (variance + noise))
    narrow = Score(2 * np.log(misses) - z**2 / 2 - np.log(spread * np.sqrt(2 * np.pi)), -z / spread, by_variance)
    is_narrow = misses / spread * (1 + z) < _NARROW
    value, by_gap, by_variance = (np.where(is_narrow, *pair) for pair in zip(narrow, wide, strict=True))
    return Score(value, np.sign(offset) * by_gap, by_variance)


def _stretched(leads: Score, stretches: Floats, slopes: bool) -> Score:
    """The leads after the stretch below each edge has been multiplied by its factor."""
    if np.ptp(stretches) == 0:
        return leads._replace(value=leads.value + np.log(stretches))
    positions = np.arange(len(stretches))
    pieces = _between(leads, positions, positions + 1, slopes)
    sizes = pieces.value + np.log(stretches)
    value = np.logaddexp.accumulate(sizes, axis=1)
    if not slopes:
        return Score(value, pieces.by_mean, pieces.by_variance)
    shares = np.tril(np.exp(np.minimum(sizes[:, None, :] - value[:, :, None], 0)))  # of each piece in each lead
    return Score(value, np.vecdot(shares, pieces.by_mean[:, None]), np.vecdot(shares, pieces.by_variance[:, None]))


def _between(leads: Score, lower: Ints, upper: Ints, slopes: bool) -> Score:
    """The differences of the leads at two positions. The lead at the position 0 is nil."""
    nil = np.zeros((len(leads.value), 1))
    values = np.hstack([nil - np.inf, leads.value])
    if not slopes:
        return Score(values[:, upper] + np.log(_share_left(values[:, upper], values[:, lower])), nil, nil)
    padded = (values, np.hstack([nil, leads.by_mean]), np.hstack([nil, leads.by_variance]))
    return _difference(Score(*(each[:, upper] for each in padded)), Score(*(each[:, lower] for each in padded)))


def _difference(larger: Score, smaller: Score) -> Score:
    """log(a - b) and its derivatives, from those of log a and log b."""
    left = _share_left(larger.value, smaller.value)
    odds = (1 - left) / left
    return Score(
        larger.value + np.log(left),
        by_mean=larger.by_mean + odds * (larger.by_mean - smaller.by_mean),
        by_variance=larger.by_variance + odds * (larger.by_variance - smaller.by_variance),
    )


def _share_left(log_larger: Floats, log_smaller: Floats) -> Floats:
    """(a - b) / a."""
    return np.asarray(-np.expm1(np.minimum(log_smaller - log_larger, -_LEAST_SHARE)))
