"""One estimated parameter: what it belongs to, its unit, its bounds and its weak prior.

The search works on θ, which is the logarithm of a value over its unit, or for a parameter that can be
negative the value over its unit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Bools
from onlinekrig.field.covariances import Estimate, is_free
from onlinekrig.fitting.scaling import TINY

# Makes a parameter, or a covariance, from the values of all unknowns in the order of θ.
Builder = Callable[[list[Any]], Any]


class Key(NamedTuple):
    """Names an unknown, so that one fit can start from another's values. Model files store it.

    Elements (terms) and amplitudes (variances and matrices) are numbered depth first, as in `Kernel`.

    ========= ========== =====================================================
    kind      owner      detail
    ========= ========== =====================================================
    variance  amplitude
    deviation amplitude  the response whose variance in a matrix this is
    link      amplitude  the two responses whose correlation it sets
    delay     amplitude  the response and the factor
    scale     element    the element's axes that share this scale
    angle     element    which of its angles
    shape     element
    period    element
    noise     channel
    ========= ========== =====================================================
    """

    kind: str
    owner: int
    detail: Any = None


@dataclass(frozen=True)
class Unknown:
    """One entry of θ. `low`, `start`, `high` and `spread` are in θ."""

    key: Key
    label: str  # its name in a report
    unit: float  # the value at θ = 0 if logarithmic, else the step for θ = 1
    logarithmic: bool
    low: float
    start: float
    high: float
    spread: float  # the standard deviation of the weak prior, which is centred on θ = 0
    steered: bool  # whether the user gave the start

    def value(self, theta: float) -> float:
        """The value at `theta`, in the user's units."""
        return self.unit * (math.exp(theta) if self.logarithmic else theta)

    def theta(self, value: float) -> float:
        """The inverse of `value`."""
        if self.logarithmic:
            return math.log(max(value / self.unit, TINY))
        return value / self.unit


class Tied(Estimate):
    """One unknown for all the places in a list of scales that hold this very object."""


class Tilt(Estimate):
    """An angle of thin beds, which must be searched in far finer steps than a turn."""


class Unknowns(list[Unknown]):
    """The unknowns of a covariance and its noise, in the order of θ."""

    def add(
        self,
        given: Any,
        key: Key,
        label: str,
        unit: float,
        bounds: tuple[float, float],
        spread: float,
        start: float = 0.0,
        logarithmic: bool = True,
    ) -> Builder:
        """Add a parameter, unless `given` is a number that fixes it. Returns what reads it from the values.

        `bounds` and `start` are in θ. They give way to those of `given`, if that is an `Estimate`.
        """
        if not is_free(given):
            return lambda _: given
        low, high = bounds
        usual = Unknown(
            key=key,
            label=label,
            unit=unit,
            logarithmic=logarithmic,
            low=low,
            start=start,
            high=high,
            spread=spread,
            steered=False,
        )
        at = len(self)
        self.append(_steered(usual, given or Estimate()))
        return lambda values: values[at]

    def of_kind(self, *kinds: str) -> Bools:
        """(unknowns,) which are of one of these kinds."""
        return np.array([unknown.key.kind in kinds for unknown in self], bool)


def _steered(usual: Unknown, steer: Estimate) -> Unknown:
    """The unknown with the user's start and bounds. The usual bounds widen for a start; the user's do not."""
    start = usual.start if steer.start is None else usual.theta(steer.start)
    if steer.bounds is None:
        low, high = min(usual.low, start), max(usual.high, start)
    else:
        low, high = map(usual.theta, steer.bounds)
    return replace(usual, low=low, start=min(max(start, low), high), high=high, steered=steer.start is not None)
