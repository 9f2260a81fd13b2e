"""The model that a study searches: an exact engine on a warped response, with gradients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from onlinekrig.arrays import Floats
from onlinekrig.design.surrogates.warp import Warp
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

    @property
    def reading_noise(self) -> float:
        """The variance with which a new reading enters the engine, which is never quite zero."""
        return max(self.noise, LEAST_NOISE * self._sill)

    @cached_property
    def row_noise(self) -> Floats:
        """(n,) the variance of the reading in each of the engine's rows."""
        return np.maximum(self.engine.diagonal - self._sill, 0.0)

    def moments(self, points: Floats, slopes: bool = False) -> Moments:
        """The posterior at (m, d) points. It costs O(n²) a point, and O(n d) more for the slopes."""
        mean, variance, white_weights = self._solved(points)
        if not slopes:
            return Moments(mean, variance, mean_slope=points[:0], variance_slope=points[:0])
        # The gradients are Σ αᵢ ∇kᵢ of the mean and -2 Σ λᵢ ∇kᵢ of the variance, where λ are the kriging weights.
        weights = white_weights @ self._whitener
        by_covariances = np.stack([np.broadcast_to(self.engine.dual, weights.shape), -2 * weights], axis=1)
        mean_slope, variance_slope = self.slopes(points, by_covariances).swapaxes(0, 1)
        return Moments(mean, variance, mean_slope, variance_slope)

    def kriged(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """(m,) the mean, (m,) the variance, and (m, n) the kriging weights λ of the engine's rows."""
        mean, variance, white_weights = self._solved(points)
        return mean, variance, white_weights @ self._whitener

    def _solved(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, the variance and Lᵀλ."""
        engine = self.engine
        cross = engine.prior_covariance(Sites.points(points))
        mean = cross @ engine.dual + engine.trend.coefficients[0]

        white = cross @ self._whitener.T
        (white_ones,) = engine.whitened_basis.T  # L⁻¹1, as the drift is a constant
        drift_precision = white_ones @ white_ones
        multiplier = (1 - white @ white_ones) / drift_precision  # it makes the kriging weights sum to one
        variance = self._sill - np.vecdot(white, white) + multiplier**2 * drift_precision
        return mean, np.maximum(variance, _LEAST_VARIANCE * self._sill), white + multiplier[:, None] * white_ones

    def duals(self, values: Floats) -> Floats:
        """(m, n) the dual weights α of m sets of values at the rows, whose kriged mean is Σ αᵢ kᵢ + a constant."""
        white = values @ self._whitener.T
        (white_ones,) = self.engine.whitened_basis.T
        constants = white @ white_ones / (white_ones @ white_ones)
        return np.asarray((white - constants[:, None] * white_ones) @ self._whitener)

    def slopes(self, points: Floats, by_covariances: Floats) -> Floats:
        """(m, j, d) the sums Σ wᵢ ∇kᵢ, where kᵢ is a point's covariance with row i, for (m, j, n) weights w."""
        (element,) = self.engine.prior.kernel.elements
        gaps = (points[:, None] - self.engine.rows.sites.x) / element.scales
        squared_distances = np.minimum(gaps**2, element.caps).sum(axis=2)
        # ∇kᵢ = steepness · gap / scale. A category, whose distance is capped, has no slope.
        steepness = 2 * self._sill * element.profile(squared_distances, 1)
        per_scale = np.where(np.isinf(element.caps), 1 / element.scales, 0.0)
        return np.asarray((steepness[:, None] * by_covariances) @ gaps * per_scale)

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
        weight = np.full(len(points), 1 / self.reading_noise)
        rows = Rows.of(Sites.points(points), self.moments(points).mean, weight, np.full(len(points), GIVEN))
        engine, _ = self.engine.append(rows)
        believer = replace(self, engine=engine)
        if len(points) == 1 and engine.jitter == self.engine.jitter:  # else the whole factor is new
            vars(believer)["_whitener"] = _bordered_inverse(self._whitener, engine.factor.dense()[-1])
        return believer


def _bordered_inverse(inverse: Floats, row: Floats) -> Floats:
    """The inverse of a lower triangle that has grown by one row, in O(n²)."""
    grown = np.zeros((len(row), len(row)))
    grown[:-1, :-1] = inverse
    grown[-1] = np.append(-row[:-1] @ inverse, 1.0) / row[-1]
    return grown
