"""Transforms of positive responses (Box and Cox, 1964), and the way back for a Gaussian on that scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import boxcox, ndtr, roots_legendre

from onlinekrig.arrays import Floats

_NODES, _WEIGHTS = roots_legendre(48)  # Gauss-Legendre quadrature on [-1, 1]
_REACH = 7.5  # standard deviations; a Gaussian has less than 1e-13 of its mass beyond
_SMALLEST_DEVIATION = 1e-150  # stands in for zero, so that it can be divided by


@dataclass(frozen=True)
class Sizes:
    """By response, how large the readings of a fit were before their transform. Model files store its fields."""

    average: Floats
    largest: Floats

    @classmethod
    def of(cls, y: Floats) -> "Sizes":
        """From (n, responses) values with NaN for those that were not measured."""
        values = np.nan_to_num(y)
        counts = np.maximum(np.count_nonzero(~np.isnan(y), axis=0), 1)
        return cls(average=values.sum(axis=0) / counts, largest=values.max(axis=0, initial=0))


@dataclass(frozen=True)
class BoxCox:
    """((y / pivot)^λ - 1) / λ, or log(y / pivot) for λ = 0. Model files store its fields.

    Both fields broadcast against the values. An exponent of NaN stands for no transform.
    """

    exponent: Floats  # λ
    pivot: Floats  # the value that maps to zero

    def __getitem__(self, which: Any) -> "BoxCox":
        """The transforms of some responses, such as one for each reading."""
        return BoxCox(self.exponent[which], self.pivot[which])

    def __call__(self, y: Floats) -> Floats:
        """`y` on the transformed scale, where anything negative counts as zero."""
        transformed = boxcox(np.maximum(y, 0) / self.pivot, np.nan_to_num(self.exponent))
        return np.where(np.isnan(self.exponent), y, transformed)

    def inverse(self, z: Floats) -> Floats:
        """`z` on the response's scale. What lies below the transform's range maps to zero."""
        is_power = self.exponent > 0
        power = np.where(is_power, self.exponent, 1.0)
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.where(is_power, np.log1p(np.maximum(power * z, -1)) / power, z)
            return np.where(np.isnan(self.exponent), z, self.pivot * np.exp(logs))

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance, on the response's scale, of a Gaussian on the transformed one.

        Where `variance` is not finite it is passed on, and the median stands in for the mean.
        """
        known = np.isfinite(variance)
        finite_variance = np.where(known, variance, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            # The logarithm has the closed forms of the lognormal distribution.
            new_mean = self.pivot * np.exp(mean + finite_variance / 2)
            new_variance = new_mean**2 * np.expm1(finite_variance)
            is_power = self.exponent > 0
            if is_power.any():
                power_mean, power_variance = self._moments_by_quadrature(mean, np.sqrt(finite_variance))
                new_mean = np.where(is_power, power_mean, new_mean)
                new_variance = np.where(is_power, power_variance, new_variance)
        untransformed = np.isnan(self.exponent)
        return np.where(untransformed, mean, new_mean), np.where(untransformed | ~known, variance, new_variance)

    def _moments_by_quadrature(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """The moments for λ > 0, as integrals over the standard score.

        They start where the inverse leaves zero, as it has a kink there, and end well past the
        integrand's peak. They are taken about the median, so that a small variance keeps its digits.
        """
        power = np.where(self.exponent > 0, self.exponent, 1.0)
        low = np.clip((-1 / power - mean) / np.maximum(deviation, _SMALLEST_DEVIATION), -_REACH, _REACH)
        peak = np.minimum(2 * deviation, np.sqrt(2 / power))
        half_length = (_REACH + peak - low) / 2
        median = self.inverse(mean)
        mass_at_zero = ndtr(low)
        first_moment = -median * mass_at_zero
        second_moment = median**2 * mass_at_zero
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            score = low + half_length * (node + 1)
            mass = weight * half_length * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
            gap = self.inverse(mean + deviation * score) - median
            first_moment = first_moment + mass * gap
            second_moment = second_moment + mass * gap**2
        return median + first_moment, np.maximum(second_moment - first_moment**2, 0)
