"""One estimated parameter: what it belongs to, its unit, its bounds and its weak prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from onlinekrig.field.covariances import Estimate, is_free

Builder = Callable[[list[Any]], Any]


class Key(NamedTuple):
    """`owner` counts amplitudes for variance, deviation, link and delay; channels for noise; else
    elements.
    """

    kind: str
    owner: int
    detail: Any = None


@dataclass(frozen=True)
class Unknown:
    key: Key
    label: str
    unit: float  # the value at θ = 0 if logarithmic, else the step for θ = 1
    logarithmic: bool
    low: float  # all three in θ
    start: float
    high: float
    spread: float  # of the prior, which is centred on θ = 0
    steered: bool  # whether the user gave the start

    def value(self, theta: float) -> float:
        return self.unit * (math.exp(theta) if self.logarithmic else theta)

    def theta(self, value: float) -> float:
        return math.log(max(value / self.unit, 1e-300)) if self.logarithmic else value / self.unit


class Tied(Estimate):
    """One unknown for all the places in a list of scales that hold this very object."""


class Unknowns(list[Unknown]):
    """In the order of θ."""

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
        """What reads this parameter from the values. It joins the list unless `given` fixes it."""
        if not is_free(given):
            return lambda _: given
        unknown = Unknown(key, label, unit, logarithmic, bounds[0], start, bounds[1], spread, False)
        steer = given or Estimate()
        low, high = bounds if steer.bounds is None else map(unknown.theta, steer.bounds)
        if steer.start is not None:
            start = unknown.theta(steer.start)
        if steer.bounds is None:
            low, high = min(low, start), max(high, start)
        self.append(
            replace(unknown, low=low, high=high, start=min(max(start, low), high), steered=steer.start is not None)
        )
        at = len(self) - 1
        return lambda values: values[at]
