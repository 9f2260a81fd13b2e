"""The table of a Matérn profile, far faster than by Bessel functions. A fit of ν needs two at each step.

Matérn is the mean of the Gaussians exp(-rate · s), with rate = ν / 2T for T ~ Gamma(ν), and the trapezoid rule
in log T is exact to round-off. Doubling s and halving the rates leaves the Gaussians as they are, so each
octave of the table applies a window of the weights to the same polynomial pieces.
"""

import math
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas

from onlinekrig.arrays import Floats
from onlinekrig.field.profile_table import (
    COEFFICIENTS,
    HIGHEST_OCTAVE,
    LOWEST_OCTAVE,
    NEGLIGIBLE,
    PIECES,
    TABLE_ROWS,
    pieces_through,
    table_nodes,
)

LARGEST_MIXED_NU = 64  # beyond it the weights peak too sharply for the spacing of the rates
_RATES_PER_OCTAVE = 8
# Octaves of rate · s. Below the first a Gaussian is 1 to round-off, below the second it is the first terms
# of its Taylor series, and above the third it is 0.
_FLAT_BELOW, _SERIES_BELOW, _ZERO_ABOVE = -60, -7, 8
_SERIES_TERMS = 8
_LEAST_LOG_WEIGHT = -300  # smaller weights would make subnormal products, which are slow
_LOG_STEP = math.log(2) / _RATES_PER_OCTAVE


def mixture_table(nu: float, by_nu: bool) -> Floats:
    """(TABLE_ROWS, COEFFICIENTS) the table of the profile, or of its derivative with respect to ν."""
    weights = _weights(nu, by_nu)
    slow_powers, pieces = _parts_of_an_octave()
    slow_rates = len(slow_powers)
    window = (_ZERO_ABOVE - _FLAT_BELOW) * _RATES_PER_OCTAVE
    windows = sliding_window_view(weights, window)[::_RATES_PER_OCTAVE][::-1]  # from the lowest octave of s on

    # All slower Gaussians together are one polynomial in s, whose constant takes in the flat ones too.
    amounts = np.empty((len(windows), len(pieces)))
    constants = np.cumsum(weights, dtype=np.longdouble)[slow_rates - 1 :: _RATES_PER_OCTAVE]
    amounts[:, 0] = constants[: len(windows)][::-1]
    amounts[:, 1:_SERIES_TERMS] = _product(np.ascontiguousarray(windows[:, :slow_rates]), slow_powers)
    amounts[:, _SERIES_TERMS:] = windows[:, slow_rates:]

    table = np.zeros((TABLE_ROWS, COEFFICIENTS))
    table[0, 0] = 0.0 if by_nu else 1.0
    # Far out, the weights up to a window's end add up to nothing. That spares up to half of the work.
    needed = np.count_nonzero(np.abs(amounts).max(axis=1) >= NEGLIGIBLE)
    filled = _product(amounts[:needed], pieces).reshape(-1, COEFFICIENTS)
    np.copyto(table[1 : 1 + len(filled)], filled, where=np.abs(filled) >= NEGLIGIBLE)
    return table


def _product(a: Floats, b: Floats) -> Floats:
    """a @ b, by SciPy's BLAS. NumPy has one of its own, whose threads would fight those of a fit for the cores."""
    return np.asarray(blas.dgemm(1.0, b.T, a.T).T)


def _weights(nu: float, by_nu: bool) -> Floats:
    """The weight of each rate that any octave of the table needs, from the slowest on, or its derivative by ν."""
    exponents = _log_weights_per_nu()
    weights = np.exp(np.maximum(nu * exponents, _LEAST_LOG_WEIGHT))
    still_faster = weights[-1] / math.expm1(nu * _LOG_STEP)  # a geometric series
    total = weights.sum() + still_faster
    if not by_nu:
        return np.asarray(weights / total)
    slope_of_total = weights @ exponents + still_faster * (exponents[-1] + _LOG_STEP / math.expm1(-nu * _LOG_STEP))
    is_floored = nu * exponents < _LEAST_LOG_WEIGHT
    return np.asarray(weights / total * (np.where(is_floored, 0.0, exponents) - slope_of_total / total))


@cache
def _log_weights_per_nu() -> Floats:
    slowest = _FLAT_BELOW - (HIGHEST_OCTAVE - 1)
    fastest = _ZERO_ABOVE - LOWEST_OCTAVE
    log_rates = np.arange(slowest * _RATES_PER_OCTAVE, fastest * _RATES_PER_OCTAVE) * _LOG_STEP
    log_ratios = -math.log(2) - log_rates  # log(T / ν)
    return np.asarray(log_ratios - np.expm1(log_ratios))


@cache
def _parts_of_an_octave() -> tuple[Floats, Floats]:
    """For s from 1 to 2: each slow rate's Taylor coefficients, less the constant, and polynomial pieces.

    The pieces have a row for each power of s in that series, and then one for each faster Gaussian.
    """
    rates = 2.0 ** (np.arange(_FLAT_BELOW * _RATES_PER_OCTAVE, _ZERO_ABOVE * _RATES_PER_OCTAVE) / _RATES_PER_OCTAVE)
    slow, fast = np.split(rates, [(_SERIES_BELOW - _FLAT_BELOW) * _RATES_PER_OCTAVE])
    slow_powers = np.column_stack([(-slow) ** power / math.factorial(power) for power in range(1, _SERIES_TERMS)])
    s = table_nodes()[:PIECES].ravel() * 2.0**-LOWEST_OCTAVE
    at_nodes = np.vstack([s ** np.arange(_SERIES_TERMS)[:, None], np.exp(-np.outer(fast, s))])
    return slow_powers, pieces_through(at_nodes.reshape(-1, COEFFICIENTS)).reshape(len(at_nodes), -1)
