"""Calling the functions that users list in a drift, and differentiating them numerically."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.field.drift_terms import Variable
from onlinekrig.field.no_data import without_no_data

_ROUND_OFF = 1e-16
_SHRINK = 8.0  # each refinement divides the step by this; a power of two keeps the step exact
_MOST_REFINEMENTS = 6
_SETTLED = 1e-8  # two estimates that agree to this share need no finer step


def values_of(function: Variable, x: Floats) -> Array:
    """(n,) the function at points `x` (n, d), checked to be finite."""
    if not len(x):
        return np.empty(0)
    call: Callable[[Floats], Any] = function.detail
    values = np.asarray(without_no_data(call(x.copy())), float)  # on a copy, as it may write to its argument
    if values.shape not in ((), (len(x),), (len(x), 1)):
        raise InputError(f"the drift function {function.name} must map (n, d) points to n values, not {values.shape}")
    values = np.broadcast_to(values.ravel(), len(x))
    finite = np.isfinite(values)
    if not finite.all():
        raise InputError(f"the drift function {function.name} is not finite at {x[np.argmin(finite)]}")
    return values


def derivative_of(function: Variable, x: Floats, orders: Sequence[int], scales: Floats) -> Array:
    """(n,) the partial derivative of these `orders` (d,) at points `x`, by central differences.

    `scales` (d,) says over what distances the function is expected to vary. Wherever it turns out to
    be finer, the step shrinks.
    """
    best = _central_difference(function, x, orders, scales)
    finer = _central_difference(function, x, orders, scales / _SHRINK)
    rows = np.arange(len(x))  # those still being refined, to which `finer` belongs
    for refinement in range(2, _MOST_REFINEMENTS + 1):
        gap = np.abs(best[rows] - finer)
        unsettled = gap > _SETTLED * np.abs(finer)
        rows, finer, gap = rows[unsettled], finer[unsettled], gap[unsettled]
        finest = _central_difference(function, x[rows], orders, scales / _SHRINK**refinement)
        # The truncation error falls 64-fold with each refinement, whereas round-off grows.
        gaining = (np.abs(finer - finest) < gap / _SHRINK) & (finest != 0)
        rows = rows[gaining]
        best[rows] = finer[gaining]
        finer = finest[gaining]
    return best


def _central_difference(function: Variable, x: Floats, orders: Sequence[int], scales: Floats) -> Array:
    """One central difference, over the fraction of `scales` that balances truncation against round-off."""
    fraction = _ROUND_OFF ** (1 / (sum(orders) + 2))
    stencil = [(np.zeros(x.shape[1]), 1.0)]  # offsets with their weights
    for column in np.repeat(np.arange(len(orders)), orders):
        length = 2.0 ** np.round(np.log2(fraction * scales[column]))  # a power of two adds without rounding
        step = np.zeros(x.shape[1])
        step[column] = length
        stencil = [
            (offset + sign * step, sign * weight / (2 * length)) for offset, weight in stencil for sign in (1, -1)
        ]
    return np.asarray(sum(weight * values_of(function, x + offset) for offset, weight in stencil))
