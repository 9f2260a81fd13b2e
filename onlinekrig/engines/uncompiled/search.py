"""The nearest places without a tree."""

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.field.metric import Metric

_PAIRS_AT_A_TIME = 1 << 15  # their distances stay in the processor's cache


def nearest_among_all(places: Floats, metric: Metric, targets: Floats, k: int) -> Ints:
    """(t, k) the numbers of each target's nearest places. Coordinates break ties, as in the compiled search."""
    order = np.lexsort(places.T[::-1])
    columns = np.ascontiguousarray(places[order].T)
    found = np.empty((len(targets), k), np.int32)
    step = _PAIRS_AT_A_TIME // max(len(places), 1) + 1
    for first in range(0, len(targets) if k else 0, step):
        some = targets[first : first + step]
        squared = np.zeros((len(some), len(places)))
        with np.errstate(all="ignore"):
            for column, at, weight, cap in zip(columns, some.T, metric.weights, metric.caps, strict=True):
                squared += np.fmin(((column - at[:, None]) * weight) ** 2, cap)
        farthest = np.partition(squared, k - 1, axis=1)[:, k - 1 : k]
        is_nearer, is_tied = squared < farthest, squared == farthest
        is_tied &= is_tied.cumsum(axis=1) <= k - is_nearer.sum(axis=1, keepdims=True)
        found[first : first + step] = order[np.nonzero(is_nearer | is_tied)[1]].reshape(-1, k)
    return found
