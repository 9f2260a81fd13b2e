"""Picking the k smallest of some squared distances, with ties broken the same way everywhere.

A candidate is a *reference*: its tree's number in the high 32 bits, its place there in the low.
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.engines.compiled import inner
from onlinekrig.engines.compiled.simd import (
    LANES,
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


class Index(NamedTuple):
    directory: Pointer
    trees: int
    dims: int
    weights: Pointer
    caps: Pointer
    death: Pointer  # by slot: the version from which the row is gone
    version: int
    digests: Pointer  # by slot


@inner
def slot_of(index: Index, reference: int) -> int:
    return variable(int32_at(index.directory[(reference >> 32) * TREE_FIELDS + SLOTS])[reference & 0xFFFFFFFF])


@inner
def site_of(index: Index, reference: int) -> int:
    sites = int64_at(index.directory[(reference >> 32) * TREE_FIELDS + SITES])
    return variable(sites[reference & 0xFFFFFFFF])


@inner
def coordinate_of(index: Index, reference: int, c: int) -> float:
    row = (reference >> 32) * TREE_FIELDS
    at = c * index.directory[row + STRIDE] + (reference & 0xFFFFFFFF)
    return floats_at(index.directory[row + COORDINATES])[at]  # type: ignore[no-any-return]


@inner
def wins_tie(index: Index, a: int, b: int) -> bool:
    """By place, so that neither the order of arrival nor the shape of the trees matters."""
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
    found, bound = 0, splat(limit)
    for j in range(0, count, LANES):
        found += count_bits(at_most(load(distances, j), bound))
    return found


@inner
def bracket(distances: Pointer, count: int, k: int, high: float, guess: float, excess: int) -> tuple[float, float, int]:
    """Narrow down the k-th smallest distance, given that none above the finite `high` matters.

    Returns (low, high, how many are at most `high`). At most k are within `low`. It stops when
    `high` holds no more than `excess` too many, or when few lie between the two.
    """
    low, below, within = -1.0, 0, _count_within(distances, count, high)
    for attempt in range(48):
        if within <= k + excess or within - below <= attempt:
            break
        share = (k + excess / 2 - below) / (within - below) if attempt < 4 or attempt & 1 else 0.5
        trial = guess if attempt == 0 and 0 < guess < high else max(low, 0.0) + share * (high - max(low, 0.0))
        found = _count_within(distances, count, trial)
        if found >= k:
            high, within = trial, found
        else:
            low, below = trial, found
    return low, high, within


@inner
def list_within(distances: Pointer, count: int, low: float, high: float, out: Pointer) -> int:
    """List the places whose distance is in (low, high]."""
    found, floor, ceiling = 0, splat(low), splat(high)
    for first in range(0, count, 64):
        bits = 0
        for j in range(first, min(first + 64, count), LANES):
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
        moved, at = places[i], min(i, wanted)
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
        site, same = site_of(index, references[out[j]]), 0
        for i in range(found):
            same += sites[i] == site
        if same < per_site:
            out[found], sites[found] = out[j], site
            found += 1
            if found == k:
                break
    return found
