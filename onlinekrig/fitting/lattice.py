"""Finding the step to which readings were rounded."""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats

_MOST_VALUES = 5000  # of more, a sample shows the step as well
_FEWEST_LEVELS = 4  # two or three values are classes, or the indicator of one
_LEAST_SHARE = 0.8  # of the values that must be on the lattice; the others may be filled gaps or a finer instrument
# How far a level may be from its place, in steps. Whole degrees Fahrenheit that were converted to Celsius
# and rounded to tenths are off by up to 0.09.
_LARGEST_MISS = 0.15
_SMALLEST_TOLERANCE = 1e-3  # in steps; wide enough for values that were once float32
_ALIKE = 1.5  # gaps up to this many times a small one are single steps


class Lattice(NamedTuple):
    """The values origin + k · step. Model files store its fields."""

    step: float
    origin: float
    tolerance: float  # in steps: how far from one of them a rounded reading may be

    @classmethod
    def given(cls, step: float) -> "Lattice":
        """One that holds every value, as the user said that all were rounded."""
        return cls(step=step, origin=0.0, tolerance=1.0)

    def holds(self, values: Floats) -> Bools:
        steps = (values - self.origin) / self.step
        return np.asarray(np.abs(steps - np.round(steps)) <= self.tolerance)


def find_lattice(values: Floats) -> Lattice | None:
    """The evenly spaced levels that most values lie on, whatever their unit and offset; None if there are none."""
    levels, counts = np.unique(values[:: len(values) // _MOST_VALUES + 1], return_counts=True)
    repeated = counts > 1
    if not repeated.any():  # a step so fine that no two readings are equal cannot matter
        return None
    lattice = _through(levels)
    if lattice is None and counts[repeated].sum() >= _LEAST_SHARE * counts.sum():
        return _through(levels[repeated])
    return lattice


def _through(levels: Floats) -> Lattice | None:
    """The lattice that holds all these distinct, rising values."""
    if len(levels) < _FEWEST_LEVELS:
        return None
    gaps = np.diff(levels)
    small = np.sort(gaps)[len(gaps) // 4]
    rough_step = gaps[gaps < _ALIKE * small].mean()
    number = np.append(0, np.cumsum(np.round(gaps / rough_step)))
    centred = number - number.mean()
    step = centred @ (levels - levels[0]) / (centred @ centred)
    origins = levels - number * step
    miss = np.abs(origins - origins.mean()).max() / step
    if not miss <= _LARGEST_MISS:
        return None
    return Lattice(step=float(step), origin=float(origins.mean()), tolerance=max(2 * float(miss), _SMALLEST_TOLERANCE))
