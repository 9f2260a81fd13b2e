"""Box-Cox transforms of positive responses, and the way back for a Gaussian on that scale."""

from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox, ndtr, roots_legendre

from onlinekrig.arrays import Floats

_NODES, _WEIGHTS = roots_legendre(48)


@dataclass(frozen=True)
class BoxCox:
    """((y / pivot)^λ - 1) / λ, or log(y / pivot) for λ = 0. Arrays broadcast; λ = NaN is no transform."""

    exponent: Floats
    pivot: Floats

    def __getitem__(self, which: object) -> "BoxCox":
        return BoxCox(self.exponent[which], self.pivot[which])  # type: ignore[call-overload]

    def __call__(self, y: Floats) -> Floats:
        return np.where(np.isnan(self.exponent), y, boxcox(np.maximum(y, 0) / self.pivot, np.nan_to_num(self.exponent)))

    def inverse(self, z: Floats) -> Floats:
        """What lies below the transform's range maps to zero."""
        power = np.where(self.exponent > 0, self.exponent, 1.0)
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.where(self.exponent > 0, np.log1p(np.maximum(power * z, -1)) / power, z)
            return np.where(np.isnan(self.exponent), z, self.pivot * np.exp(logs))

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of the inverse of a Gaussian. Without a variance, the median."""
        finite = np.isfinite(variance)
        spread = np.where(finite, variance, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            first = self.pivot * np.exp(mean + spread / 2)
            second = first**2 * np.expm1(spread)
            if (self.exponent > 0).any():
                powered = self._by_quadrature(mean, np.sqrt(spread))
                first, second = (
                    np.where(self.exponent > 0, new, old) for new, old in zip(powered, (first, second), strict=True)
                )
        plain = np.isnan(self.exponent)
        return np.where(plain, mean, first), np.where(plain | ~finite, variance, second)

    def _by_quadrature(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """From where the inverse leaves zero, as it has a kink there, to well past the integrand's peak."""
        power = np.where(self.exponent > 0, self.exponent, 1.0)
        low = np.clip((-1 / power - mean) / np.maximum(deviation, 1e-150), -7.5, 7.5)
        half = (7.5 + np.minimum(2 * deviation, np.sqrt(2 / power)) - low) / 2
        median, mass = self.inverse(mean), ndtr(low)
        first, second = -median * mass, median**2 * mass
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            z = low + half * (node + 1)
            gap, share = (
                self.inverse(mean + deviation * z) - median,
                weight * half * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi),
            )
            first, second = first + share * gap, second + share * gap**2
        return median + first, np.maximum(second - first**2, 0)
