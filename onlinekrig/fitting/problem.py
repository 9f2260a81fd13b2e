"""What an estimation is given, and the sizes that its starts and bounds are taken from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import GIVEN, Noise, Rows
from onlinekrig.field.covariances import Covariance, Nugget, Parameter
from onlinekrig.field.drift import Drift
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.space import Axis, Space


@dataclass(frozen=True)
class Problem:
    space: Space
    responses: tuple[str, ...]
    drift: Any
    mean: Floats
    noise: tuple[Parameter, ...]  # by channel
    batches: tuple[tuple[int, Floats], ...]
    readings: Rows
    criterion: str = "reml"
    threads: int = 1
    slopes: tuple[str, ...] = ()  # factors along which the field must be differentiable

    @cached_property
    def _pooled(self) -> tuple[Rows, Array, Array]:
        rows, pool = self.readings.pooled()
        on = self.readings.channel >= 0
        squares = (self.readings.weight * (self.readings.y - rows.y[pool]) ** 2)[on]
        pooled_on = rows.channel >= 0
        spare = np.bincount(rows.channel[pooled_on], rows.count[pooled_on] - 1.0, len(self.noise))
        return rows, spare, np.bincount(self.readings.channel[on], squares, len(self.noise))

    @property
    def rows(self) -> Rows:
        return self._pooled[0]

    @property
    def replicates(self) -> Floats:
        """By channel, how many readings repeat a site."""
        return self._pooled[1]

    def scatter_cost(self, noise: Floats) -> tuple[float, Floats]:
        """-log likelihood of replicates about their means, and its gradient by log noise."""
        _, spare, squares = self._pooled
        variance = np.where((spare > 0) & (noise > 0), noise, 1.0)
        cost = spare * np.log(2 * np.pi * variance) + squares / variance
        return float(cost.sum() / 2), (spare - squares / variance) / 2

    def prior(self, covariance: Covariance, noise: Floats, like: Prior | None = None) -> Prior:
        """`like` is a prior of the same form, whose drift and block nodes are kept."""
        kernel = Kernel(covariance, self.space, len(self.responses))
        drift = Drift.build(self.drift, kernel) if like is None else like.drift
        resolution = None if like is None or self.rows.sites.all_plain else like.resolution
        return Prior(kernel, drift, Noise(noise, self.batches), self.mean, resolution)

    @cached_property
    def channels_used(self) -> Bools:
        return np.asarray(np.bincount(self.rows.channel[self.rows.channel >= 0], minlength=len(self.noise)) > 0)

    @cached_property
    def _ranges(self) -> Floats:
        sites, d = self.rows.sites, len(self.space.names)
        half = sites.parts[:, :, 2 + 2 * d :].max(axis=1, initial=0)
        z = self.space.coordinates(np.concatenate([sites.x - half, sites.x + half]) if half.any() else sites.x)
        return np.ptp(z, axis=0) if len(z) else np.zeros(z.shape[1])

    def extent(self, axis: Axis) -> float:
        """How far the data spread along an axis; zero if they do not."""
        spread = float(np.linalg.norm(self._ranges[list(axis.coordinates)]))
        return float(spread > 0) if axis.kind == "category" else spread

    @cached_property
    def _residual_spreads(self) -> tuple[Floats, Floats]:
        """Mean squares about the least-squares drift, by response and by channel."""
        sample = self.readings[:: len(self.readings) // 200_000 + 1]
        prior = self.prior(Nugget(1.0), np.zeros(len(self.noise)))
        extents = np.where(self._ranges > 0, self._ranges, 1.0)[: len(self.space.names)]
        prior = Prior(prior.kernel, prior.drift, prior.noise, prior.mean, extents)
        basis = prior.basis(sample.sites, prior.drift.centre(sample.sites.x))
        residual = y = sample.y - prior.known_part(sample.sites)
        # Slopes times the extent, and sums over their weight, are comparable with values.
        size = _sizes(sample.sites.parts, sample.sites.orders, extents)
        if basis.size:
            scaled = basis / np.maximum(np.abs(basis).max(axis=0), 1e-300) / size[:, None]
            for _ in range(2):  # the second pass removes the round-off of a large offset
                residual = residual - size * (scaled @ np.linalg.lstsq(scaled, residual / size, rcond=1e-9)[0])
        residual = np.where(np.abs(residual) > 1e-13 * np.abs(y), residual, 0.0)
        response, on = sample.sites.response, sample.channel >= 0
        by_response = _mean_by(response, (residual / size) ** 2, len(self.responses))
        largest = _mean_by(response, (y / size) ** 2, len(self.responses))
        by_response[by_response < 1e-28 * largest] = 0
        in_units = by_response[response] * size**2 * sample.weight
        return by_response, _mean_by(sample.channel[on], in_units[on], len(self.noise))

    @property
    def varies(self) -> Bools:
        """(responses,) which have shown anything that the drift does not explain."""
        return self._residual_spreads[0] > 0

    @cached_property
    def variances(self) -> Floats:
        """(responses,) a rough variance of each; one where there is no telling."""
        return np.where(self.varies, self._residual_spreads[0], 1.0)

    @cached_property
    def channel_variances(self) -> Floats:
        """The same in the units of each channel's readings."""
        by_channel = self._residual_spreads[1]
        fallback = np.append(self.variances, np.ones(len(self.noise) - len(self.responses)))
        return np.where(by_channel > 0, by_channel, fallback)

    def typical_given_noise(self, response: int) -> float:
        """What stands in for a response's noise when all its rows brought their own."""
        readings = self.readings[self.readings.sites.response == response]
        if not (readings.channel <= GIVEN).any():
            return 0.0
        own = readings[readings.channel <= GIVEN]
        return float(np.median(Noise(np.zeros(len(self.noise)), self.batches).of(own)))


def _sizes(parts: Floats, orders: Floats, extents: Floats) -> Floats:
    """(n,) roughly what each functional makes of a field of size one."""
    sizes = (np.abs(parts[:, :, 0]) * ((4 / extents) ** orders).prod(axis=2)).sum(axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def _mean_by(group: Any, values: Floats, count: int) -> Floats:
    return np.asarray(np.bincount(group, values, count) / np.maximum(np.bincount(group, minlength=count), 1))
