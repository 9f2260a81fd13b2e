"""The records in which a family describes itself to the kernels, to simulation and to the fit."""

import math
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances.parameters import Parameter

LOG_FREQUENCY_STEP = 0.02  # between the magnitudes of a spectrum, which are then 2% apart


class Spectrum(NamedTuple):
    """A profile as a mixture of waves: Σ mass · E[cos(ω·h)], where ω is a magnitude times a direction.

    The direction is a standard normal vector, so that the profile is Σ mass · exp(-magnitude² s / 2).
    Only for a compact family, which is no such mixture, is it a unit vector.
    """

    magnitudes: Floats  # in radians per scale
    masses: Floats  # they sum to one, unless the family is intrinsic


class ClosedForm(NamedTuple):
    """One of the few formulas that the compiled kernels evaluate faster than they read a table.

    It is (1 + linear · z + quadratic · z²) exp(-z), with z² = rate · s. A rate of zero stands for
    the table, and a negative one for exp(-s / 2).
    """

    rate: float
    linear: float = 0.0
    quadratic: float = 0.0


FROM_TABLE = ClosedForm(rate=0.0)
GAUSSIAN_FORM = ClosedForm(rate=-1.0)
MATERN_FORMS = {
    0.5: ClosedForm(rate=1.0),
    1.5: ClosedForm(rate=3.0, linear=1.0),
    2.5: ClosedForm(rate=5.0, linear=1.0, quadratic=1 / 3),
}


class ShapeSearch(NamedTuple):
    """How the fit looks for a shape parameter. The defaults suit one that is of the order of 1."""

    value: Parameter  # a number is not searched for
    typical: float = 1.0  # the default start, and the centre of the weak prior
    log_bounds: tuple[float, float] = (-3.0, 3.0)  # the default limits of log(value / typical)
    spread: float = 1.0  # the prior's standard deviation of log(value / typical)


def power_derivative(s: Floats, power: float, order: int) -> Floats:
    """The derivative of this order of s^power, of which several profiles are made."""
    factor = math.prod(power - step for step in range(order))
    if factor == 0:
        return np.zeros_like(s)
    return factor * s ** (power - order)
