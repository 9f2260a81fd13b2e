"""The surrogate of a response that has a cheap and a real version."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.settings.fidelity import Versions
from onlinekrig.design.surrogates.discrepancy import Discrepancy
from onlinekrig.design.surrogates.surrogate import LEAST_NOISE, Moments, Surrogate
from onlinekrig.design.surrogates.warp import Warp
from onlinekrig.engines.rows import GIVEN, Rows
from onlinekrig.field.sites import Sites

# The engine's responses. The real one is first, which is the one that a plain site means.
REAL_RESPONSE, CHEAP_RESPONSE = 0, 1
_LEAST_VARIANCE = 1e-15  # of the prior's; round-off could make it negative, and criteria divide by it


class _Solved(NamedTuple):
    """One response at m points, in the terms of universal kriging."""

    response: int
    mean: Floats
    white: Floats  # (m, n) L⁻¹k
    drift: Floats  # (m, 2) what the two unknown constants add to the error, whitened


@dataclass(frozen=True)
class Cokriging(Surrogate):
    """Both versions in one engine. Unless a method says otherwise, it is about the real one, whatever a point says."""

    versions: Versions
    cheap_warp: Warp
    cheap_noise: float  # the variance of a new warped cheap reading
    discrepancy: Discrepancy

    @property
    def reading_noise(self) -> float:
        return max(self.noise, self.discrepancy.least_noise)

    @cached_property
    def row_noise(self) -> Floats:
        return self.engine.prior.noise.of(self.engine.rows)

    def duals(self, values: Floats) -> Floats:
        white = values @ self._whitener.T
        directions = self.engine.whitened_basis @ self._drift_whitener
        return np.asarray((white - white @ directions @ directions.T) @ self._whitener)

    def slopes(self, points: Floats, by_covariances: Floats) -> Floats:
        responses = [REAL_RESPONSE] * by_covariances.shape[1]
        return self._gradients(points, responses, self.engine.rows.sites, by_covariances)

    def believing(self, points: Floats) -> "Cokriging":
        """Each point gives its predicted value in its own version."""
        if not len(points):
            return self
        is_real = self.versions.are_real(points)
        sites = Sites.points(points, np.where(is_real, REAL_RESPONSE, CHEAP_RESPONSE))
        means = np.where(is_real, self._solve(points, REAL_RESPONSE).mean, self._solve(points, CHEAP_RESPONSE).mean)
        noise = np.where(is_real, self.reading_noise, self._cheap_reading_noise)
        engine, _ = self.engine.append(Rows.of(sites, means, 1 / noise, np.full(len(points), GIVEN)))
        return replace(self, engine=engine)

    def cheap_share(self, points: Floats) -> Floats:
        """(m,) how much of the real variance a cheap run at each point removes there, relative to a real run."""
        real, cheap = self._solve(points, REAL_RESPONSE), self._solve(points, CHEAP_RESPONSE)
        variance = self._variance(real)
        by_cheap = self._between(real, cheap) ** 2 / (self._variance(cheap) + self._cheap_reading_noise)
        share = by_cheap * (variance + self.reading_noise) / variance**2
        return np.asarray(np.maximum(share, _LEAST_VARIANCE))

    def cheap_moments(self, points: Floats, leader: Floats, slopes: bool = False) -> Moments:
        """The real mean at each point, and the variance of what a cheap run there would add to its gap to the leader.

        `leader` is (1, d). A cheap run near it moves both means alike, which changes no choice.
        """
        real, cheap = self._solve(points, REAL_RESPONSE), self._solve(points, CHEAP_RESPONSE)
        rival, rival_site = self._solve(leader, REAL_RESPONSE), Sites.points(leader, REAL_RESPONSE)
        engine = self.engine
        prior = engine.prior.cross(Sites.points(points, CHEAP_RESPONSE), rival_site, engine.frame.origin)[:, 0]
        shared = self._between(real, cheap) - (prior - cheap.white @ rival.white[0] + cheap.drift @ rival.drift[0])
        gain = shared / (self._variance(cheap) + self._cheap_reading_noise)
        variance = np.maximum(gain * shared, _LEAST_VARIANCE**2)
        if not slopes:
            return Moments(real.mean, variance, points[:0], points[:0])

        of_real, of_cheap, of_rival = (self._white_weights(each) @ self._whitener for each in (real, cheap, rival))
        gain = gain[:, None]
        weights = np.zeros((len(points), 3, len(engine) + 1))  # the leader counts as one more row
        weights[:, 0, :-1] = engine.dual
        weights[:, 1, :-1] = -2 * gain * of_cheap
        weights[:, 2, :-1] = 2 * gain * (gain * of_cheap - of_real + of_rival)
        weights[:, 2, -1:] = -2 * gain
        responses = [REAL_RESPONSE, REAL_RESPONSE, CHEAP_RESPONSE]
        gradients = self._gradients(points, responses, engine.rows.sites + rival_site, weights)
        return Moments(real.mean, variance, gradients[:, 0], gradients[:, 1] + gradients[:, 2])

    @property
    def _cheap_reading_noise(self) -> float:
        return max(self.cheap_noise, LEAST_NOISE * float(self.engine.prior.kernel.sills[CHEAP_RESPONSE]))

    @cached_property
    def _drift_whitener(self) -> Floats:
        """(2, 2) a matrix W for which W Wᵀ is the covariance of the two constants."""
        return np.asarray(np.linalg.inv(np.linalg.qr(self.engine.whitened_basis, mode="r")))

    def _solved(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        real = self._solve(points, REAL_RESPONSE)
        return real.mean, self._variance(real), self._white_weights(real)

    def _solve(self, points: Floats, response: int) -> _Solved:
        engine = self.engine
        cross = engine.prior_covariance(Sites.points(points, response))
        white = cross @ self._whitener.T
        drift = (np.eye(2)[response] - white @ engine.whitened_basis) @ self._drift_whitener
        return _Solved(response, cross @ engine.dual + engine.trend.coefficients[response], white, drift)

    def _between(self, first: _Solved, second: _Solved) -> Floats:
        """(m,) the posterior covariance of two responses at the same points."""
        prior = self.engine.prior.kernel.coefficients[:, first.response, second.response].sum()
        return np.asarray(prior - np.vecdot(first.white, second.white) + np.vecdot(first.drift, second.drift))

    def _variance(self, solved: _Solved) -> Floats:
        least = _LEAST_VARIANCE * self.engine.prior.kernel.sills[solved.response]
        return np.asarray(np.maximum(self._between(solved, solved), least))

    def _white_weights(self, solved: _Solved) -> Floats:
        """(m, n) Lᵀλ, where λ are the kriging weights."""
        return np.asarray(solved.white + solved.drift @ self._drift_whitener.T @ self.engine.whitened_basis.T)

    def _gradients(self, points: Floats, responses: list[int], sites: Sites, weights: Floats) -> Floats:
        """(m, j, d) Σ wᵢ ∇kᵢ for (m, j, n) weights, where kᵢ is the covariance of the j-th response with site i."""
        kernel = self.engine.prior.kernel
        gradients = np.zeros((len(points), len(responses), points.shape[1]))
        for element, matrix in zip(kernel.elements, kernel.coefficients, strict=True):
            columns = element.coordinates
            gaps = (points[:, None, columns] - sites.x[:, columns]) / element.scales
            steepness = 2 * element.profile(np.minimum(gaps**2, element.caps).sum(axis=2), 1)
            sills = matrix[responses][:, sites.response]
            per_scale = np.where(np.isinf(element.caps), 1 / element.scales, 0.0)  # a category has no slope
            gradients[:, :, columns] += (steepness[:, None] * sills * weights) @ gaps * per_scale
        return gradients
