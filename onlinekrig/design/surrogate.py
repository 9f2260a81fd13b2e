"""The model that a study searches: an exact engine on a warped response, with gradients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from onlinekrig.arrays import Floats
from onlinekrig.design.warp import Warp
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.rows import GIVEN, Rows
from onlinekrig.field.sites import Sites

LEAST_NOISE = 1e-10  # of the response's variance; it keeps close points from a singular matrix
_LEAST_VARIANCE = 1e-15  # of the sill; round-off could make it negative, and criteria divide by it


class Moments(NamedTuple):
    """Of the warped response at m points. The slopes are (m, d), or empty if they were not asked for."""

    mean: Floats
    variance: Floats
    mean_slope: Floats
    variance_slope: Floats


@dataclass(frozen=True)
class Surrogate:
    """Ordinary kriging in the unit cube, with a covariance of one term."""

    engine: ExactEngine
    warp: Warp
    noise: float  # the variance of a new warped reading

    @cached_property
    def _whitener(self) -> Floats:
        """L⁻¹. A search evaluates few points many times, for which a product is faster than a solve."""
        inverse, _ = lapack.dtrtri(self.engine.factor.dense(), lower=True)
        return np.asarray(inverse)

    @property
    def _sill(self) -> float:
        return float(self.engine.prior.kernel.sills[0])

    def moments(self, points: Floats, slopes: bool = False) -> Moments:
        """The posterior at (m, d) points. It costs O(n²) a point, and O(n d) more for the slopes."""
        engine = self.engine
        cross = engine.prior_covariance(Sites.points(points))
        mean = cross @ engine.dual + engine.trend.coefficients[0]

        white = cross @ self._whitener.T
        (white_ones,) = engine.whitened_basis.T  # L⁻¹1, as the drift is a constant
        drift_precision = white_ones @ white_ones
        multiplier = (1 - white @ white_ones) / drift_precision  # it makes the kriging weights sum to one
        variance = self._sill - np.vecdot(white, white) + multiplier**2 * drift_precision
        variance = np.maximum(variance, _LEAST_VARIANCE * self._sill)
        if not slopes:
            return Moments(mean, variance, mean_slope=points[:0], variance_slope=points[:0])

        kriging_weights = (white + multiplier[:, None] * white_ones) @ self._whitener
        return Moments(mean, variance, *self._slopes(points, kriging_weights))

    def _slopes(self, points: Floats, kriging_weights: Floats) -> tuple[Floats, Floats]:
        """The gradients Σ αᵢ ∇kᵢ of the mean and -2 Σ λᵢ ∇kᵢ of the variance, where λ are the kriging weights."""
        (element,) = self.engine.prior.kernel.elements
        gaps = (points[:, None] - self.engine.rows.sites.x) / element.scales
        squared_distances = np.minimum(gaps**2, element.caps).sum(axis=2)
        # ∇kᵢ = steepness · gap / scale. A category, whose distance is capped, has no slope.
        steepness = 2 * self._sill * element.profile(squared_distances, 1)
        per_scale = np.where(np.isinf(element.caps), 1 / element.scales, 0.0)
        # One product serves both sums, since the gaps are the large array.
        weights = np.stack([steepness * self.engine.dual, -2 * steepness * kriging_weights], axis=1)
        mean_slope, variance_slope = (weights @ gaps * per_scale).swapaxes(0, 1)
        return mean_slope, variance_slope

    def covariance(self, points: Floats, others: Floats) -> Floats:
        """(len(points), len(others)) the posterior covariance."""
        sites = Sites.points(points)
        other_sites = Sites.points(others)
        first = self.engine.project(sites)
        second = self.engine.project(other_sites)
        prior = self.engine.prior.cross(sites, other_sites, self.engine.frame.origin)
        return prior - first.white @ second.white.T + first.drift @ second.drift.T

    def believing(self, points: Floats) -> "Surrogate":
        """The surrogate as if these points had given their predicted values, at O(n²) for each.

        This is the kriging believer of Ginsbourger, Le Riche and Carraro (2010).
        """
        if not len(points):
            return self
        weight = np.full(len(points), 1 / max(self.noise, LEAST_NOISE * self._sill))
        rows = Rows.of(Sites.points(points), self.moments(points).mean, weight, np.full(len(points), GIVEN))
        engine, _ = self.engine.append(rows)
        return replace(self, engine=engine)
