"""A standard normal that is known to lie between two ends, of which one may be infinite."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from onlinekrig.arrays import Floats

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
_FARTHEST = 100.0  # farther out the variance is lost in round-off, so the interval is moved in to here
_NARROW = 0.02  # where the log density changes by less than this, it is taken as a straight line


def _mirrored(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """The interval on the left of zero, where probabilities keep their digits, and the sign that takes it back."""
    is_right = low > -high
    return np.where(is_right, -high, low), np.where(is_right, -low, high), np.where(is_right, -1.0, 1.0)


def log_mass(low: Floats, high: Floats) -> Floats:
    """The logarithm of the interval's probability."""
    low, high, _ = _mirrored(low, high)
    below_high = log_ndtr(high)
    with np.errstate(divide="ignore"):
        return np.asarray(below_high + np.log(-np.expm1(log_ndtr(low) - below_high)))


def moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance within the interval."""
    low, high, sign = _mirrored(low, high)
    moved = np.minimum(high + _FARTHEST, 0)
    low, high = np.maximum(low - moved, -2 * _FARTHEST), high - moved
    width, middle = high - low, (low + high) / 2
    is_narrow = width * (1 + np.abs(middle)) < _NARROW
    mass = np.where(is_narrow, 0.0, log_mass(low, high))
    at_low, at_high = (np.exp(-(end**2) / 2 - _LOG_ROOT_TWO_PI - mass) for end in (low, high))
    mean = at_low - at_high
    variance = np.where(is_narrow, width**2 / 12, 1 + low * at_low - high * at_high - mean**2)
    return sign * (np.where(is_narrow, middle * (1 - variance), mean) + moved), variance


def quantile(low: Floats, high: Floats, share: Floats) -> Floats:
    """The value below which this share of the interval's probability lies."""
    low, high, sign = _mirrored(low, high)
    share = np.where(sign < 0, 1 - share, share)
    below = np.logaddexp(np.log1p(-share) + log_ndtr(low), np.log(share) + log_ndtr(high))
    return np.asarray(sign * np.clip(ndtri_exp(below), low, high))
