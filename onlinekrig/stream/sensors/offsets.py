"""Each sensor's steady offset and noise, shrunk towards the network's.

A sensor's level is its offset plus the field's lasting pattern at its place. The pattern is shared
with its neighbours and the offset is not, so kriging the levels with a nugget separates the two.
The nugget's size is chosen by cross-validation, and is next to nothing unless the levels call for it.
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.field import angles
from onlinekrig.stream.sensors.panel import FEWEST_WITNESSES, NOBODY, Panel, at_neighbours, middle
from onlinekrig.stream.sensors.tracks import Tracks

_FEWEST_RESIDUALS = 6  # that a sensor's level must rest on
_LONGEST_PAUSE = 24  # readings a sensor between two estimates; at first they come whenever the count has doubled

# The pattern's variogram is a power of the distance, which is 1 between typical nearest neighbours.
_POWERS = (1.0, 1.8)
_NUGGETS = (1e-3, 0.1, 0.4, 1.5, 6.0, 50.0)
_NEEDED_GAIN = 2.0  # in log likelihood, for any nugget but the least
_MOST_TRIED = 64  # sensors on which the variograms are compared

_STANDS_OUT = 4.0  # standard deviations of the levels' residuals
_MATTERS, _REPORTED = 1.0, 2.0  # and of a typical reading's, for an offset to be taken off in full, and to be a bias
_SURE = 8.0  # standard errors of a level; so many, as the weather at a place lasts longer than its residuals show
# The variogram has no sill, so it excuses any level far from other sensors. These set a bound nevertheless.
_BEYOND_ALL_LEVELS, _BEYOND_OWN_READINGS = 8.0, 3.0  # standard deviations of each
_PASSES = 3  # of taking out the offsets that stand out
_WORTH_REVISING = 0.2  # of a residual's standard deviation; a smaller change of an offset is put off

_MOST_VANES, _WIDEST_FAN = 0.75, 60.0  # this share of the levels of angles must be within so many degrees of their mean

_NETWORK_WEIGHT = 20  # the network's noise counts as so many of a sensor's own residuals
_LEAST_NOISE_SHARE = 0.25  # of the model's
_NOISIER = 2.0  # times the network's variance, from which a sensor has less weight
_NOISY = 9.0  # and from which it is reported
_NOISE_STEP = 1.5  # a smaller factor on the extra noise is put off

_NORMAL_MEDIAN = 0.6745  # of |z|
_TINY = 1e-300


class _Smoother(NamedTuple):
    weights: Floats  # (n, k) on the neighbours' levels
    variance: Floats  # (n,) of the residuals, in units of the variogram
    nugget: float


def are_due(tracks: Tracks) -> bool:
    before = tracks.count_at_offsets.sum()
    return bool(tracks.count.sum() - before >= min(before, _LONGEST_PAUSE * np.count_nonzero(tracks.count)))


def estimate(tracks: Tracks, panel: Panel, x: Floats, slope: float) -> None:
    """Update the offsets and noises in place. `x` has each sensor's place, all at one time."""
    known = np.flatnonzero(tracks.learnt >= _FEWEST_RESIDUALS)
    if len(known) <= FEWEST_WITNESSES:
        return
    tracks.count_at_offsets[:] = tracks.count
    exposure = tracks.variance[known] / middle(tracks.variance[known])
    std = np.sqrt(tracks.spread[known] * exposure)  # of each sensor's residuals
    level_std = std * np.sqrt(tracks.persistence(known) / tracks.learnt[known])
    least = np.maximum(_MATTERS * middle(std), np.minimum(_SURE * level_std, _REPORTED * std))
    level = angles.centred(tracks.level[known]) if panel.angular else tracks.level[known]
    among_levels = middle(np.abs(level - middle(level))) / _NORMAL_MEDIAN
    most = np.maximum(_BEYOND_ALL_LEVELS * among_levels, _BEYOND_OWN_READINGS * std)
    offset, variance, is_gross = _separated(level, panel.without_cycles(), x[known], least, most)
    if panel.angular and np.quantile(np.abs(level - angles.mean_direction(level)), _MOST_VANES) > _WIDEST_FAN:
        # Around a vortex the levels have a cut somewhere, which would pass for offsets. So they stay unknown.
        offset, variance, is_gross = np.zeros(len(known)), np.full(len(known), level.var()), np.zeros(len(known), bool)
    moved = np.abs(offset - tracks.offset[known]) > _WORTH_REVISING * middle(std)
    tracks.offset[known[moved]] = offset[moved]
    tracks.offset_std[known] = np.sqrt(variance + level_std**2)
    tracks.stands_out[known] = is_gross & (np.abs(offset) > _REPORTED * middle(std))
    _estimate_noise(tracks, known, exposure, slope)


def _estimate_noise(tracks: Tracks, known: Ints, exposure: Floats, slope: float) -> None:
    """Noise is the part of a residual that is new at each reading. What persists is the field's."""
    fresh = slope**2 * tracks.spread[known] * (1 - np.clip(tracks.correlation[known], 0, 1))
    network = middle(fresh)
    trust = tracks.learnt[known] / (tracks.learnt[known] + _NETWORK_WEIGHT)
    excess = trust * (fresh - network) * exposure
    nominal = tracks.nominal_noise[known]
    tracks.noise[known] = np.maximum(nominal + excess, _LEAST_NOISE_SHARE * nominal)
    tracks.is_noisy[known] = trust * fresh > _NOISY * network
    wanted, used = np.where(trust * fresh > _NOISIER * network, excess, 0.0), tracks.extra_noise[known]
    moved = np.maximum(wanted, used) > _NOISE_STEP * np.minimum(wanted, used)
    tracks.extra_noise[known[moved]] = wanted[moved]


def _separated(level: Floats, panel: Panel, x: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats, Bools]:
    """The offsets in these levels, their variances, and which stand out.

    One that is below `least` never does, and one that is above `most` does however remote its sensor is.
    """
    everyone = np.arange(len(level))
    neighbours, _ = panel.neighbours(x, everyone, everyone)
    neighbours = neighbours[:, (neighbours != NOBODY).all(axis=0)]
    distances = _distances(panel, x, np.column_stack([neighbours, everyone]))
    tried = everyone[:: len(level) // _MOST_TRIED + 1]
    candidates = {
        (power, nugget): _smoother(distances[tried], power, nugget) for power in _POWERS for nugget in _NUGGETS
    }

    gross = np.zeros(len(level))
    solved: dict[tuple[float, float], _Smoother] = dict(candidates) if len(tried) == len(level) else {}
    for remaining in reversed(range(_PASSES + 1)):
        rest = level - gross
        best = min(candidates, key=lambda key: _cost(candidates[key], rest[tried], rest[neighbours[tried]]))
        if best not in solved:
            solved[best] = _smoother(distances, *best)
        weights, variance, nugget = solved[best]
        residual = rest - (weights * rest[neighbours]).sum(axis=1)
        size = np.abs(residual) / np.sqrt(variance)
        scale = middle(size) / _NORMAL_MEDIAN
        beyond_all = np.minimum(np.abs(residual), np.abs(rest - middle(rest))) / (most + _TINY)
        size = np.maximum(size, _STANDS_OUT * scale * beyond_all)
        stands_out = (size > _STANDS_OUT * scale) & (np.abs(residual) > least)
        stands_out &= size >= at_neighbours(size, neighbours).max(axis=1)
        if not remaining or not stands_out.any():
            break
        gross[stands_out] += residual[stands_out]

    share = np.where(gross != 0, 1.0, nugget / variance)
    uncertainty = np.where(gross != 0, variance - nugget, nugget * (1 - share))
    return gross + share * residual, scale**2 * np.maximum(uncertainty, 0), gross != 0


def _distances(panel: Panel, x: Floats, groups: Ints) -> Floats:
    """(n, k + 1, k + 1) among each sensor's neighbours and, last, itself."""
    metric = panel.metric
    squared = np.zeros((*groups.shape, groups.shape[1]))
    places = metric.place(x, np.full(len(x), panel.response))
    for column, weight, cap in zip(places.T, metric.weights, metric.caps, strict=True):
        along = weight * column[groups]
        squared += np.minimum((along[:, :, None] - along[:, None, :]) ** 2, cap)
    to_neighbours = squared[:, -1, :-1]
    nearest = np.where(to_neighbours > 0, to_neighbours, np.inf).min(axis=1)
    return np.asarray(np.sqrt(squared / middle(nearest)))


def _smoother(distances: Floats, power: float, nugget: float) -> _Smoother:
    """Ordinary kriging of each sensor's level from its neighbours'."""
    count = distances.shape[1] - 1
    system = nugget * np.eye(count + 1) - distances**power
    right = system[:, :, count].copy()
    right[:, count] = system[:, count, :] = system[:, :, count] = 1
    system[:, count, count] = 0
    solution = np.asarray(np.linalg.solve(system, right[:, :, None])[:, :, 0], float)
    return _Smoother(solution[:, :count], np.maximum(nugget - (solution * right).sum(axis=1), nugget), nugget)


def _cost(smoother: _Smoother, level: Floats, around: Floats) -> float:
    """The negative log likelihood of the residuals under Laplace's law, which a few large ones do not decide."""
    size = np.abs(level - (smoother.weights * around).sum(axis=1)) / np.sqrt(smoother.variance)
    cost = len(level) * np.log(size.mean() + _TINY) + np.log(smoother.variance).sum() / 2
    return float(cost) + (_NEEDED_GAIN if smoother.nugget > _NUGGETS[0] else 0.0)
