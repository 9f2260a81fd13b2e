"""Rising maps of a response that make it easier to model (Snelson, Rasmussen and Ghahramani, 2004)."""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Floats

_TINY = 1e-300  # stands in for a value at or past the pole, whose logarithm does not exist
_LARGEST_EXPONENT = 600  # the exponential overflows at 710


@dataclass(frozen=True)
class Warp:
    """y ↦ (sign · log(sign · (y - pole)) - centre) / size. With a sign of zero, y ↦ (y - centre) / size."""

    sign: float = 0.0
    pole: float = 0.0
    centre: float = 0.0
    size: float = 1.0

    @classmethod
    def of(cls, y: Floats, bend: float) -> "Warp":
        """The warp that gives these values a mean of zero and a standard deviation of one.

        A positive `bend` puts the pole below the values, and a negative one above them. Its size is the
        pole's distance, relative to their spread. Zero takes no logarithm.
        """
        return cls._unscaled(y, bend).standardizing(y)

    def standardizing(self, y: Floats) -> "Warp":
        """The warp with this sign and pole that gives these values a mean of zero and a standard deviation of one."""
        unscaled = Warp(self.sign, self.pole)
        bent = unscaled(y)
        return replace(unscaled, centre=float(bent.mean()), size=float(bent.std()) or 1.0)

    @classmethod
    def _unscaled(cls, y: Floats, bend: float) -> "Warp":
        if bend == 0:
            return cls()
        spread = np.ptp(y) or 1.0
        if bend > 0:
            # The lower half sets the distance, since the upper half may hold huge values.
            lower_spread = np.median(y) - y.min()
            warp = cls(sign=1.0, pole=float(y.min() - bend * (lower_spread or spread)))
        else:
            warp = cls(sign=-1.0, pole=float(y.max() - bend * spread))
        if (warp.sign * (y - warp.pole)).min() <= 0:  # the values differ only in their last bits
            return cls()
        return warp

    def __call__(self, y: Floats) -> Floats:
        if self.sign:
            y = self.sign * np.log(np.maximum(self.sign * (y - self.pole), _TINY))
        return np.asarray((y - self.centre) / self.size)

    def at(self, level: float) -> float:
        """The warp of one number."""
        return float(self(np.array(level)))

    def slope(self, y: Floats) -> Floats:
        """The derivative at each value."""
        unscaled = 1 / np.abs(y - self.pole) if self.sign else np.ones_like(y)
        return unscaled / self.size

    def inverse(self, warped: Floats) -> Floats:
        y = warped * self.size + self.centre
        if self.sign:
            y = self.pole + self.sign * np.exp(np.minimum(self.sign * y, _LARGEST_EXPONENT))
        return np.asarray(y)
