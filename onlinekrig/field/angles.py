"""Angles in degrees, and the two components by which they are kriged."""

from dataclasses import dataclass

import numpy as np
from scipy.special import i0e, i1e

from onlinekrig.arrays import Bools, Floats, Ints

FULL_TURN = 360.0
HALF_TURN = 180.0
RADIUS = HALF_TURN / np.pi  # of the circle on which an arc is as long as its angle in degrees

# The squared ratio of a vector's length to its error. Below the first the direction is unknown anyway,
# and above the second the error is as good as straight, while the exact form would lose its digits.
_LEAST_CLARITY = 1e-6
_STRAIGHT_CLARITY = 1e5
_TINY = 1e-300


def turn(difference: Floats) -> Floats:
    """The shorter way round, from -180 to 180. A difference that is within those keeps every digit."""
    return np.asarray(difference - FULL_TURN * np.round(difference / FULL_TURN))


def nearest(angle: Floats, to: Floats | float) -> Floats:
    """The same directions, written with as many whole turns as bring them nearest to others."""
    return np.asarray(angle - FULL_TURN * np.round((angle - to) / FULL_TURN))


def bearing(angle: Floats) -> Floats:
    """The same directions, from 0 up to but not including 360."""
    wrapped = np.mod(angle, FULL_TURN)
    return np.where(wrapped == FULL_TURN, 0.0, wrapped)  # as a tiny negative angle rounds up to it


def mean_direction(angles: Floats) -> float:
    """The direction of the sum of their unit vectors. NaN is passed over."""
    return float(np.degrees(np.angle(np.nansum(np.exp(1j * np.radians(angles))))))


def centred(angles: Floats) -> Floats:
    """The same directions, each within half a turn of their mean."""
    return nearest(angles, mean_direction(angles))


@dataclass(frozen=True)
class Compass:
    """By response, how an angle is split into a sine and a cosine. Model files store its fields.

    Both are scaled so that a small change of the angle by some degrees changes the sine by about as
    much. So a covariance and a noise are in degrees squared.
    """

    axis: Floats  # the direction whose sine is zero; NaN for a response that is no angle
    gain: Floats  # from 1 to √2: it makes up for the sine being flat where the angle is across the axis

    @classmethod
    def plain(cls, angular: tuple[bool, ...]) -> "Compass":
        """With every axis at zero, for responses that are angles where `angular` says so."""
        return cls(axis=np.where(angular, 0.0, np.nan), gain=np.ones(len(angular)))

    @property
    def angular(self) -> Bools:
        """Which responses are angles."""
        return ~np.isnan(self.axis)

    def sines(self, response: Ints, y: Floats) -> Floats:
        """The first component of each angle, and any other value as it is."""
        sines = RADIUS * self.gain[response] * np.sin(np.radians(y - self.axis[response]))
        return np.where(self.angular[response], sines, y)

    def cosines(self, response: Ints, y: Floats) -> Floats:
        """The second component of each angle, and zero for any other value."""
        cosines = RADIUS * self.gain[response] * np.cos(np.radians(y - self.axis[response]))
        return np.where(self.angular[response], cosines, 0.0)

    def angles(self, response: Ints, sines: Floats, cosines: Floats) -> Floats:
        """The inverse of those two, up to whole turns."""
        return np.where(self.angular[response], self.axis[response] + np.degrees(np.arctan2(sines, cosines)), sines)

    def variances(self, response: Ints, sines: Floats, cosines: Floats, variance: Floats) -> Floats:
        """The variance of the angle, where both components have this one.

        Readings that disagree leave a short vector, whose direction is less sure. The result is that of
        the wrapped normal distribution with the same mean cosine of the error.
        """
        squared_length = np.minimum(sines**2 + cosines**2, RADIUS**2)
        with np.errstate(over="ignore", invalid="ignore"):
            clarity = np.maximum(squared_length / np.maximum(variance, _TINY), _LEAST_CLARITY)
            quarter = np.minimum(clarity, _STRAIGHT_CLARITY) / 4
            mean_cosine = np.sqrt(np.pi * quarter / 2) * (i0e(quarter) + i1e(quarter))
            in_radians = np.where(clarity < _STRAIGHT_CLARITY, -2 * np.log(mean_cosine), 1 / clarity)
        return np.where(self.angular[response] & (variance > 0), RADIUS**2 * in_radians, variance)
