"""What an estimation is given, and the sizes that its starts and bounds are taken from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import GIVEN, Noise, Rows
from onlinekrig.field.covariances import Covariance, Nugget, Parameter, is_free
from onlinekrig.field.drift import Drift
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import Sites
from onlinekrig.field.space import Axis, Space
from onlinekrig.fitting.scaling import least_squares_fit, unit_columns
from onlinekrig.fitting.sites_apart import occupied_ranges

_MOST_SAMPLED_READINGS = 200_000  # plenty for a rough variance
_SCALES_PER_EXTENT = 4  # before a fit, the field is taken to vary over a quarter of the data's extent

# What the drift leaves is only round-off below these shares of a reading, and of their mean square.
_ROUND_OFF = 1e-13
_ROUND_OFF_OF_SQUARES = 1e-28


class Pooled(NamedTuple):
    """The readings with replicates pooled, and what the pooling left out."""

    rows: Rows
    replicates: Array  # by channel, how many readings repeat a site
    squares: Array  # by channel, the weighted sum of squares of readings about the means of their pools


class Scatter(NamedTuple):
    """By channel, evidence of the noise in the form of replicates."""

    replicates: Floats
    squares: Floats


class _Spreads(NamedTuple):
    """Mean squares of the readings about the least-squares drift."""

    by_response: Floats  # in the units of a point value
    by_channel: Floats  # in the units of that channel's readings


@dataclass(frozen=True)
class Problem:
    """The readings to fit, and all that the user said about them except the covariance.

    A *channel* is one noise variance. Each response has one, and more follow for kinds of functional.
    """

    space: Space
    responses: tuple[str, ...]
    drift: Any  # as `Drift.build` takes it
    mean: Floats  # (responses,) the known mean, which is zero where there is a drift
    noise: tuple[Parameter, ...]  # by channel
    batches: tuple[tuple[int, Floats], ...]  # of readings with correlated errors; see `Noise`
    readings: Rows  # one row for each, with replicates not pooled
    criterion: str = "reml"
    threads: int = 1
    slopes: tuple[str, ...] = ()  # factors along which the field must be differentiable
    trusts_ties: bool = True  # whether replicates that are all equal show that there is no noise
    firmness: float = 1.0  # how many times narrower than usual the prior is that draws variances to the data's own
    pools: Pooled | None = None  # if given, criteria see these in place of the readings; see `fitting.pools`
    hidden: Scatter | None = None  # of noise that is within the given variances of some readings

    @property
    def rows(self) -> Rows:
        """The readings with replicates pooled."""
        return self._pooled.rows

    @property
    def replicates(self) -> Floats:
        """By channel, how many readings repeat a site."""
        return self._pooled.replicates

    @cached_property
    def channels_used(self) -> Bools:
        """By channel, whether any reading has its noise."""
        channel = self.rows.channel
        return np.asarray(np.bincount(channel[channel >= 0], minlength=len(self.noise)) + self.replicates > 0)

    @property
    def varies(self) -> Bools:
        """By response, whether it has shown anything that the drift does not explain."""
        return self._spreads.by_response > 0

    @cached_property
    def variances(self) -> Floats:
        """By response, a rough variance; one where there is no telling."""
        return np.where(self.varies, self._spreads.by_response, 1.0)

    @cached_property
    def channel_variances(self) -> Floats:
        """By channel, a rough variance in the units of its readings."""
        by_channel = self._spreads.by_channel
        fallback = np.append(self.variances, np.ones(len(self.noise) - len(self.responses)))
        return np.where(by_channel > 0, by_channel, fallback)

    def extent(self, axis: Axis) -> float:
        """How far the data spread along an axis; zero if they do not. Any two levels of a category are one apart."""
        spread = float(np.linalg.norm(self._ranges[list(axis.coordinates)]))
        if axis.kind == "category":
            return 1.0 if spread > 0 else 0.0
        return spread

    def typical_given_noise(self, response: int) -> float:
        """The median noise that a response's readings brought with them, or zero if none did."""
        readings = self.readings
        with_own_noise = (readings.sites.response == response) & (readings.channel <= GIVEN)
        if not with_own_noise.any():
            return 0.0
        noise = Noise(np.zeros(len(self.noise)), self.batches)
        return float(np.median(noise.of(readings[with_own_noise])))

    def scatter_cost(self, noise: Floats) -> tuple[float, Floats]:
        """The negative log likelihood of replicates about their means, and its gradient by each log noise."""
        replicates, squares = self._pooled.replicates, self._pooled.squares
        variance = np.where((replicates > 0) & (noise > 0), noise, 1.0)
        cost = replicates * np.log(2 * np.pi * variance) + squares / variance
        return float(cost.sum() / 2), (replicates - squares / variance) / 2

    def prior(self, covariance: Covariance, noise: Floats, like: Prior | None = None) -> Prior:
        """The prior with this covariance and noise.

        `like` is a prior of the same form. Its drift and its blocks' nodes are kept, which saves
        time and keeps a criterion smooth in the scales.
        """
        kernel = Kernel(covariance, self.space, len(self.responses))
        drift = Drift.build(self.drift, kernel) if like is None else like.drift
        resolution = None if like is None or self.rows.sites.all_plain else like.resolution
        return Prior(
            kernel=kernel, drift=drift, noise=Noise(noise, self.batches), mean=self.mean, fixed_resolution=resolution
        )

    @cached_property
    def _pooled(self) -> Pooled:
        if self.pools is not None:
            return self.pools
        pooled = self._pooled_readings()
        if self.hidden is None:
            return pooled
        return Pooled(pooled.rows, pooled.replicates + self.hidden.replicates, pooled.squares + self.hidden.squares)

    def _pooled_readings(self) -> Pooled:
        readings = self.readings
        channels = len(self.noise)
        rows, pool = readings.pooled()
        squares = readings.weight * (readings.y - rows.y[pool]) ** 2
        # Readings that brought their own noise are on no channel, and say nothing about the model's.
        modelled_readings = readings.channel >= 0
        modelled_rows = rows.channel >= 0
        replicates = np.bincount(rows.channel[modelled_rows], rows.count[modelled_rows] - 1.0, channels)
        scatter = np.bincount(readings.channel[modelled_readings], squares[modelled_readings], channels)
        if not self.trusts_ties:  # their likelihood would grow without bound as the noise falls
            replicates[(scatter == 0) & np.array([is_free(noise) for noise in self.noise])] = 0
        return Pooled(rows=rows, replicates=replicates, squares=scatter)

    @cached_property
    def _ranges(self) -> Floats:
        """By coordinate, how far the rows spread within their sites, with blocks counted to their corners."""
        sites = self.rows.sites
        half_widths = sites.half_widths.max(axis=1, initial=0)
        points = sites.x
        if half_widths.any():
            points = np.concatenate([sites.x - half_widths, sites.x + half_widths])
        coordinates = self.space.coordinates(points)
        if not len(coordinates):
            return np.zeros(coordinates.shape[1])
        return occupied_ranges(self.space, coordinates)

    @cached_property
    def _spreads(self) -> _Spreads:
        sample = self.readings[:: len(self.readings) // _MOST_SAMPLED_READINGS + 1]
        extents = np.where(self._ranges > 0, self._ranges, 1.0)[: len(self.space.names)]
        # Only the drift and the mean of this prior matter, so any covariance will do.
        prior = replace(self.prior(Nugget(1.0), np.zeros(len(self.noise))), fixed_resolution=extents)
        basis = prior.basis(sample.sites, prior.drift.centre(sample.sites.x))
        y = sample.y - prior.known_part(sample.sites)
        sizes = _typical_sizes(sample.sites, extents)
        residual = _about_drift(y, basis, sizes)

        response = sample.sites.response
        by_response = _mean_by(response, (residual / sizes) ** 2, len(self.responses))
        mean_squares = _mean_by(response, (y / sizes) ** 2, len(self.responses))
        by_response[by_response < _ROUND_OFF_OF_SQUARES * mean_squares] = 0

        in_own_units = by_response[response] * sizes**2 * sample.weight
        modelled = sample.channel >= 0
        return _Spreads(by_response, _mean_by(sample.channel[modelled], in_own_units[modelled], len(self.noise)))


def _typical_sizes(sites: Sites, extents: Floats) -> Floats:
    """(n,) roughly what each functional makes of a field of size one.

    Divided by this, slopes and weighted sums are comparable with point values.
    """
    by_part = np.abs(sites.weights) * ((_SCALES_PER_EXTENT / extents) ** sites.orders).prod(axis=2)
    sizes = by_part.sum(axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def _about_drift(y: Floats, basis: Floats, sizes: Floats) -> Floats:
    """What least squares on `basis` leaves of `y`, with each row weighed by its size, and round-off set to zero."""
    residual = y
    if basis.size:
        scaled = unit_columns(basis) / sizes[:, None]
        for _ in range(2):  # the second pass removes the round-off of a large offset
            residual = residual - sizes * least_squares_fit(scaled, residual / sizes)
    return np.where(np.abs(residual) > _ROUND_OFF * np.abs(y), residual, 0.0)


def _mean_by(group: Ints, values: Floats, count: int) -> Floats:
    """(count,) the mean of the values in each group; zero for an empty one."""
    return np.asarray(np.bincount(group, values, count) / np.maximum(np.bincount(group, minlength=count), 1))
