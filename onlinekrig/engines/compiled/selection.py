"""Picking the k smallest of some squared distances, with ties broken the same way everywhere.

A candidate is a *reference*: its tree's number in the high 32 bits, its place there in the low.
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.engines.compiled import inner
from onlinekrig.engines.compiled.simd import (
    LANES,
    WORD,
    Pointer,
    at_most,
    count_bits,
    floats_at,
    int32_at,
    int64_at,
    least,
    load,
    lowest_bit,
    shift,
    splat,
    store,
    variable,
)

# A tree's row in the directory: the addresses of its arrays, and the stride of its coordinates.
COORDINATES, STRIDE, SLOTS, SITES, NODES, BOXES, TREE_FIELDS = 0, 1, 2, 3, 4, 5, 6
_PLACE_BITS = 32
_PLACE_MASK = (1 << _PLACE_BITS) - 1
_MOST_ATTEMPTS = 48  # of `bracket`; ties can keep it from ever narrowing
_INTERPOLATED_ATTEMPTS = 4  # after these, every other attempt bisects, in case distances are clumped


class Index(NamedTuple):
    """A forest of k-d trees and its metric, as raw pointers."""

    directory: Pointer
    trees: int
    dims: int
    weights: Pointer
    caps: Pointer
    death: Pointer  # by slot: the version from which the row is gone
    version: int
    digests: Pointer  # by slot


@inner
def reference_to(tree: int, place: int) -> int:
    return tree << _PLACE_BITS | place


@inner
def _tree_field(index: Index, reference: int, field: int) -> int:
    return variable(index.directory[(reference >> _PLACE_BITS) * TREE_FIELDS + field])


@inner
def slot_of(index: Index, reference: int) -> int:
    return variable(int32_at(_tree_field(index, reference, variable(SLOTS)))[reference & _PLACE_MASK])


@inner
def site_of(index: Index, reference: int) -> int:
    return variable(int64_at(_tree_field(index, reference, variable(SITES)))[reference & _PLACE_MASK])


@inner
def coordinate_of(index: Index, reference: int, c: int) -> float:
    coordinates = floats_at(_tree_field(index, reference, variable(COORDINATES)))
    stride = _tree_field(index, reference, variable(STRIDE))
    return coordinates[c * stride + (reference & _PLACE_MASK)]  # type: ignore[no-any-return]


@inner
def wins_tie(index: Index, a: int, b: int) -> bool:
    """Whether candidate a goes before an equally distant b.

    Coordinates decide, so that neither the order of arrival nor the shape of the trees matters.
    """
    for c in range(index.dims):
        first, second = coordinate_of(index, a, c), coordinate_of(index, b, c)
        if first != second:
            return first < second
    return bool(index.digests[slot_of(index, a)] < index.digests[slot_of(index, b)])


@inner
def measure(index: Index, coordinates: Pointer, stride: int, count: int, point: Pointer, out: Pointer) -> None:
    """Squared distances from a point, followed by a vector of infinities."""
    for j in range(0, count, LANES):
        squared = splat(0.0)
        for c in range(index.dims):
            gap = (load(coordinates, c * stride + j) - splat(point[c])) * splat(index.weights[c])
            squared += least(gap * gap, splat(index.caps[c]))
        store(out, j, squared)
    store(out, count, splat(np.inf))


@inner
def _count_within(distances: Pointer, count: int, limit: float) -> int:
    found = 0
    bound = splat(limit)
    for j in range(0, count, LANES):
        found += count_bits(at_most(load(distances, j), bound))
    return found


@inner
def bracket(distances: Pointer, count: int, k: int, high: float, guess: float, excess: int) -> tuple[float, float, int]:
    """Narrow down the k-th smallest distance, given that none above the finite `high` matters.

    Returns (low, high, how many are at most `high`). At most k are within `low`. It stops when
    `high` holds no more than `excess` too many, or when few lie between the two.
    """
    low = -1.0
    below = 0  # how many are at most `low`
    within = _count_within(distances, count, high)
    for attempt in range(_MOST_ATTEMPTS):
        if within <= k + excess or within - below <= attempt:
            break
        share = 0.5
        if attempt < _INTERPOLATED_ATTEMPTS or attempt % 2 == 1:
            share = (k + excess / 2 - below) / (within - below)
        trial = max(low, 0.0) + share * (high - max(low, 0.0))
        if attempt == 0 and 0 < guess < high:
            trial = guess
        found = _count_within(distances, count, trial)
        if found >= k:
            high, within = trial, found
        else:
            low, below = trial, found
    return low, high, within


@inner
def list_within(distances: Pointer, count: int, low: float, high: float, out: Pointer) -> int:
    """List the places whose distance is in (low, high]."""
    found = 0
    floor, ceiling = splat(low), splat(high)
    for first in range(0, count, WORD):
        bits = 0
        for j in range(first, min(first + WORD, count), LANES):
            values = load(distances, j)
            bits |= (at_most(values, ceiling) & ~at_most(values, floor)) << (j - first)
        while bits:
            out[found] = first + lowest_bit(bits)
            found += 1
            bits &= bits - 1
    return found


@inner
def sort_front(index: Index, distances: Pointer, references: Pointer, places: Pointer, count: int, wanted: int) -> None:
    """Bring the `wanted` nearest of the listed places to the front, nearest first."""
    for i in range(1, count):
        moved = places[i]
        at = min(i, wanted)
        while at > 0:
            other = places[at - 1]
            if distances[moved] > distances[other]:
                break
            if distances[moved] == distances[other] and not wins_tie(index, references[moved], references[other]):
                break
            places[at] = other
            at -= 1
        places[at] = moved


@inner
def pick(
    index: Index, distances: Pointer, references: Pointer, count: int, k: int, high: float, guess: float, out: Pointer
) -> tuple[int, float]:
    """List the places of the k nearest within `high`. Returns how many, and a bound on them."""
    low, high, within = bracket(distances, count, k, high, guess, variable(0))
    if within <= k:
        return list_within(distances, count, -1.0, high, out), high
    sure = list_within(distances, count, -1.0, low, out)
    doubtful = list_within(distances, count, low, high, shift(out, sure))
    sort_front(index, distances, references, shift(out, sure), doubtful, k - sure)
    return k, distances[out[k - 1]]


@inner
def pick_by_site(
    index: Index,
    distances: Pointer,
    references: Pointer,
    count: int,
    k: int,
    per_site: int,
    out: Pointer,
    sites: Pointer,
) -> int:
    """As `pick`, nearest first, with at most `per_site` from one site."""
    for j in range(count):
        out[j] = j
    sort_front(index, distances, references, out, count, count)
    found = 0
    for j in range(count):
        site = site_of(index, references[out[j]])
        same = 0
        for i in range(found):
            if sites[i] == site:
                same += 1
        if same < per_site:
            out[found], sites[found] = out[j], site
            found += 1
            if found == k:
                break
    return found
