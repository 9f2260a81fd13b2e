"""How the real version of an experiment departs from the cheap one.

The model is that of Kennedy and O'Hagan: real = slope · cheap + a constant + a *discrepancy*, which here is a tilted
plane and a field of its own. The likelihood is that of the cheap results times that of the real ones given those.
The first part is an ordinary fit. This is the second, in which only the few real results make a matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from onlinekrig.arrays import Floats
from onlinekrig.design.surrogates.surrogate import LEAST_NOISE
from onlinekrig.field.profiles import Profile

TILT_SCALE = 10.0  # a Gaussian field with this scale is a plane, as far as the unit cube shows


class _Belief(NamedTuple):
    """A normal prior, and bounds."""

    centre: float
    spread: float
    bounds: tuple[float, float]


# For versions that each have a variance of one. All but the slope are logarithms of variances.
_SLOPE = _Belief(0.0, 2.0, (-20.0, 20.0))  # either sign, as the cheap version may be reversed
_FIELD = _Belief(np.log(0.1), 3.0, (np.log(1e-8), np.log(1e3)))
_TILT = _Belief(np.log(0.05), 3.0, (np.log(1e-8), np.log(1e2)))  # of the plane's rise across one factor
_NOISE = _Belief(np.log(1e-2), 3.0, (np.log(LEAST_NOISE), np.log(2.0)))
_BELIEFS = (_SLOPE, _FIELD, _TILT, _NOISE)

# The field's scales are expected between a typical one and those of the cheap version, times a stretch that they share.
_TYPICAL_SCALE = 0.8
_STRETCH_SPREAD = 1.0
_SCALE_SPREAD = 0.7
_SCALE_BOUNDS = (np.log(0.02), np.log(100.0))

_SMALL = 1e-3  # the variance from which a part starts that is thought to be absent
_ROUND_OFF = 1e-12  # of a part's variance, added to its diagonal, as the matrix of a smooth field is nearly singular
_SEARCH = {"maxiter": 60, "ftol": 1e-4}


class Discrepancy(NamedTuple):
    """The estimates."""

    slope: float
    slope_std: float
    variance: float  # of the field
    scales: Floats  # of the field
    tilt: float  # the variance of a Gaussian field of `TILT_SCALE`
    noise: float  # of a real result whose noise is not given
    cost: float  # the penalized -log likelihood

    @property
    def least_noise(self) -> float:
        """The noise that keeps close real results from a singular matrix."""
        return LEAST_NOISE * (1 + self.slope**2) + _ROUND_OFF * (self.variance + self.tilt)


class _Cost(NamedTuple):
    value: float
    gradient: Floats
    slope_std: float


@dataclass(frozen=True)
class Comparison:
    """n real results, and what the cheap ones say at the same places."""

    squared_gaps: Floats  # (n, n, d) between the places; two levels of a category are 1 apart
    values: Floats  # (n,)
    given_noise: Floats  # (n,) their variances, or NaN for those that share an unknown one
    cheap_mean: Floats  # (n,)
    cheap_covariance: Floats  # (n, n)
    cheap_scales: Floats  # (d,)
    profile: Profile

    def estimate(self) -> Discrepancy:
        """The most probable parameters. Few results allow several explanations, so each gets a start."""
        independent = np.eye(len(self.values))
        explanations = [
            (self._regression(independent), _FIELD.centre, _TILT.centre),  # the versions are much alike
            (self._regression(self._plane + _SMALL * independent), np.log(_SMALL), 0.0),  # but for a plane
            (0.0, 0.0, _TILT.centre),  # they are unrelated
        ]
        starts = [[*explanation, _NOISE.centre, *self._expected_scales] for explanation in explanations]
        bounds = [belief.bounds for belief in _BELIEFS] + [_SCALE_BOUNDS] * len(self.cheap_scales)
        fits = [
            minimize(lambda theta: self.cost(theta)[:2], start, jac=True, bounds=bounds, options=_SEARCH)
            for start in starts
        ]
        theta = min(fits, key=lambda fit: fit.fun).x
        variance, tilt, noise = np.exp(theta[1 : len(_BELIEFS)]).tolist()
        cost = self.cost(theta)
        return Discrepancy(
            slope=float(theta[0]),
            slope_std=cost.slope_std,
            variance=variance,
            scales=np.exp(theta[len(_BELIEFS) :]),
            tilt=tilt * TILT_SCALE**2,
            noise=noise,
            cost=cost.value,
        )

    def cost(self, theta: Floats) -> _Cost:
        """The penalized -log likelihood of the parameters in `_BELIEFS`, followed by the log scales.

        The likelihood is restricted: it allows for the constant and the slope having been fitted.
        """
        slope, (variance, tilt, noise) = theta[0], np.exp(theta[1 : len(_BELIEFS)])
        per_scale = np.exp(-2 * theta[len(_BELIEFS) :])
        squared_distances = self.squared_gaps @ per_scale
        independent = np.eye(len(self.values))
        shares_noise = np.isnan(self.given_noise)
        cheap = self.cheap_covariance + LEAST_NOISE * independent
        parts = [
            variance * (self.profile(squared_distances, 0) + _ROUND_OFF * independent),
            tilt * self._plane,
            noise * np.diag(shares_noise),
        ]
        matrix = slope**2 * cheap + sum(parts) + np.diag(np.where(shares_noise, 0, self.given_noise) + LEAST_NOISE)
        factor = np.linalg.cholesky(matrix)
        whitener, _ = lapack.dtrtri(factor, lower=True)

        white_basis = whitener @ self._basis
        information = white_basis.T @ white_basis + np.diag([0.0, _SLOPE.spread**-2])
        white = whitener @ (self.values - slope * self.cheap_mean)
        white -= white_basis[:, 0] * (white_basis[:, 0] @ white / information[0, 0])
        value = white @ white / 2 + np.log(factor.diagonal()).sum() + np.linalg.slogdet(information)[1] / 2

        uncertainty = np.linalg.inv(information)
        dual, weighted = whitener.T @ white, whitener.T @ white_basis
        by_matrix = (whitener.T @ whitener - weighted @ uncertainty @ weighted.T - np.outer(dual, dual)) / 2
        by_slope = 2 * slope * np.vdot(by_matrix, cheap) - dual @ self.cheap_mean
        by_distances = by_matrix * variance * self.profile(squared_distances, 1)
        by_scales = -2 * per_scale * (by_distances.ravel() @ self.squared_gaps.reshape(by_matrix.size, -1))
        gradient = np.array([by_slope, *(np.vdot(by_matrix, part) for part in parts), *by_scales])

        away = theta - self._centres
        pull = self._prior_precision @ away
        return _Cost(float(value + away @ pull / 2), gradient + pull, float(np.sqrt(uncertainty[1, 1])))

    def _regression(self, covariance: Floats) -> float:
        """The slope, if the discrepancy had this covariance."""
        weighted = np.linalg.solve(covariance, self._basis)
        information = weighted.T @ self._basis + np.diag([0.0, _SLOPE.spread**-2])
        return float(np.linalg.solve(information, weighted.T @ self.values)[1])

    @cached_property
    def _basis(self) -> Floats:
        return np.column_stack([np.ones(len(self.values)), self.cheap_mean])

    @cached_property
    def _plane(self) -> Floats:
        """(n, n) the covariance of a plane whose rise across a factor has a variance of one."""
        correlation = np.exp(-self.squared_gaps.sum(axis=2) / (2 * TILT_SCALE**2))
        return np.asarray(TILT_SCALE**2 * (correlation + _ROUND_OFF * np.eye(len(correlation))))

    @property
    def _expected_scales(self) -> Floats:
        return np.asarray(np.log(self.cheap_scales * _TYPICAL_SCALE) / 2)

    @cached_property
    def _centres(self) -> Floats:
        return np.array([*(belief.centre for belief in _BELIEFS), *self._expected_scales])

    @cached_property
    def _prior_precision(self) -> Floats:
        spreads = [belief.spread for belief in _BELIEFS] + [_SCALE_SPREAD] * len(self.cheap_scales)
        covariance = np.diag(spreads) ** 2
        covariance[len(_BELIEFS) :, len(_BELIEFS) :] += _STRETCH_SPREAD**2
        return np.asarray(np.linalg.inv(covariance))
