"""Choosing a few points that are spread over many."""

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry
from onlinekrig.engines.compiled.simd import LANES, at_most, keep, least, load, padded, splat, start, store

_TINY = 1e-300  # stands in for the width of a factor that is held fixed


@entry
def farthest_first(x: Floats, count: int) -> Ints:
    """The positions of `count` of (n, d) points, each the farthest from those before it, in the unit cube around all.

    The first is the lowest corner, and the rim follows. There must be a point. Too few points are repeated.
    """
    size, factors = padded(len(x)), x.shape[1]
    across, nearest = np.zeros((factors, size)), np.zeros(size)
    for factor in range(factors):
        low = high = x[0, factor]
        for i in range(len(x)):
            low, high = min(low, x[i, factor]), max(high, x[i, factor])
        scale = 1 / max(high - low, _TINY)
        for i in range(len(x)):
            across[factor, i] = (x[i, factor] - low) * scale
            nearest[i] += across[factor, i]
    last = 0
    for i in range(len(x)):
        if nearest[i] < nearest[last]:
            last = i
    for i in range(size):
        nearest[i] = np.inf if i < len(x) else -1.0  # the padding is never the farthest

    picked = np.empty(count, np.int64)
    coordinates, squares = start(across), start(nearest)
    for number in range(count):
        picked[number] = origin = last
        farthest = -1.0
        for i in range(0, size, LANES):
            squared = splat(0.0)
            for factor in range(factors):
                step = load(coordinates, factor * size + i) - splat(coordinates[factor * size + origin])
                squared += step * step
            squared = least(squared, load(squares, i))
            store(squares, i, squared)
            if at_most(squared, splat(farthest)) != (1 << LANES) - 1:
                for lane in range(i, min(i + LANES, len(x))):
                    if squares[lane] > farthest:
                        last, farthest = lane, squares[lane]
    keep((across, nearest))
    return picked
