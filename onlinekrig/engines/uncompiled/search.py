"""The nearest places, without the compiled search, which takes longest of all kernels to compile."""

import numpy as np
from scipy.spatial import cKDTree

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.uncompiled import SMALL_ROWS, may_stand_in
from onlinekrig.field.metric import Metric

_PAIRS_AT_A_TIME = 1 << 15  # their distances stay in the processor's cache
_PAIRS_OF_ONE_SEARCH = 1 << 22  # comparing so many takes 50 ms
_FEW_COLUMNS = 3  # with more, SciPy's tree falls far behind the compiled one
_NEARLY_TIED = 1e-6  # relative; far above the round-off of scaled coordinates
_FARTHEST = 1e100  # whose square is finite, as SciPy's tree needs


def nearest_if_small(places: Floats, metric: Metric, targets: Floats, k: int, is_only_search: bool) -> Ints | None:
    """(t, k) the numbers of each target's nearest places, or None where the compiled search is worth its wait."""
    if not may_stand_in():
        return None
    pairs = len(places) * len(targets)
    if len(places) > SMALL_ROWS:
        return _among_all(places, metric, targets, k) if is_only_search and pairs <= _PAIRS_OF_ONE_SEARCH else None
    if pairs <= SMALL_ROWS**2:
        return _among_all(places, metric, targets, k)
    if 0 < k < len(places) and places.shape[1] <= _FEW_COLUMNS and np.isinf(metric.caps).all():
        return _by_scipy(places, metric, targets, k)
    return None


def _by_scipy(places: Floats, metric: Metric, targets: Floats, k: int) -> Ints | None:
    """One more neighbour shows where SciPy's tree had to break a tie, which it does in its own way."""
    with np.errstate(all="ignore"):
        scaled, asked = ((each - places[0]) * metric.weights for each in (places, targets))
    if not np.maximum(np.abs(scaled).max(), np.abs(asked).max()) < _FARTHEST:
        return None
    distances, numbers = cKDTree(scaled).query(asked, k + 1)
    found: Ints = numbers[:, :k].astype(np.int32)
    is_tied = distances[:, k] <= distances[:, k - 1] * (1 + _NEARLY_TIED)
    found[is_tied] = _among_all(places, metric, targets[is_tied], k)
    return found


def _among_all(places: Floats, metric: Metric, targets: Floats, k: int) -> Ints:
    """By comparing all. Coordinates break ties, as in the compiled search."""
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
