"""Building k-d trees (Bentley, 1975), and the orderings that they give."""

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.simd import LANES, Pointer, least, load, shift, splat, start, store, variable

LEAF = 32  # the most points in a leaf: four vectors
MAX_DEPTH = 200  # splits by site can be uneven, so they stop at half of this; the rest halve the points
_SAFELY_LESS = 1 - 1e-12  # keeps round-off from putting a box farther away than a point in it
_NEWEST_SLOT = 2**31 - 1
# A node's fields: the range of its points, its children LEFT and LEFT + 1 (a leaf has LEFT = 0), the
# lowest slot below it, and whether all below it are readings of one site.
FIRST, LAST, LEFT, OLDEST, ONE_SITE, NODE_FIELDS = 0, 1, 2, 3, 4, 5


@inner
def _swap(coordinates: Floats, order: Pointer, i: int, j: int) -> None:
    order[i], order[j] = order[j], order[i]
    for c in range(len(coordinates)):
        row = shift(start(coordinates), c * coordinates.shape[1])
        row[i], row[j] = row[j], row[i]


@inner
def _partition(coordinates: Floats, order: Pointer, axis: int, first: int, last: int, nth: int) -> None:
    """Hoare's selection: nothing before `nth` is larger than it, nothing after it smaller."""
    keys = shift(start(coordinates), axis * coordinates.shape[1])
    high = last - 1
    while first < high:
        a, b, c = keys[first], keys[(first + high) >> 1], keys[high]
        pivot = max(min(a, b), min(max(a, b), c))  # the median of the three
        i, j = first, high
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                _swap(coordinates, order, i, j)
                i, j = i + 1, j - 1
        if nth <= j:
            high = j
        elif nth >= i:
            first = i
        else:
            return


@inner
def _between_values(coordinates: Floats, order: Pointer, axis: int, first: int, last: int, middle: int) -> int:
    """Move a median split so that equal values stay on one side."""
    keys = shift(start(coordinates), axis * coordinates.shape[1])
    value = keys[middle]
    low = high = middle
    for i in range(middle - 1, first - 1, -1):
        if keys[i] == value:
            low -= 1
            _swap(coordinates, order, i, low)
    for i in range(middle, last):
        if keys[i] == value:
            _swap(coordinates, order, i, high)
            high += 1
    return high if low == first or (high < last and high - middle < middle - low) else low


@inner
def _mark_ages_and_sites(nodes: Ints, count: int, order: Ints, slots: Ints, sites: Ints) -> None:
    """Fill each node's OLDEST and ONE_SITE, from the leaves up."""
    for node in range(count - 1, -1, -1):
        first = nodes[node, FIRST]
        left = nodes[node, LEFT]
        oldest = _NEWEST_SLOT
        one_site = len(sites) > 0
        if left:
            oldest = min(nodes[left, OLDEST], nodes[left + 1, OLDEST])
            one_site = nodes[left, ONE_SITE] != 0 and nodes[left + 1, ONE_SITE] != 0
            one_site = one_site and sites[order[first]] == sites[order[nodes[left + 1, FIRST]]]
        else:
            for i in range(first, nodes[node, LAST]):
                oldest = min(oldest, slots[order[i]])
                one_site = one_site and sites[order[i]] == sites[order[first]]
        nodes[node, OLDEST] = oldest
        nodes[node, ONE_SITE] = one_site


@entry
def build(
    coordinates: Floats,
    n: int,
    weights: Floats,
    caps: Floats,
    slots: Ints,
    sites: Ints,
    site_weights: Floats,
    leaf: int,
) -> tuple[Ints, Ints, Floats]:
    """Reorder `coordinates` (dims, ≥ n) into a tree. Returns (order, nodes, boxes). O(n log n).

    A left child holds a power of two times `leaf` points where it can, so aligned runs of the
    order are compact. With `site_weights`, sites are told apart first and split along time last.
    """
    dims = len(coordinates)
    by_site = len(site_weights) > 0
    capacity = 2 * n + 1 if by_site else 4 * n // leaf + 3
    order = np.empty(n, np.int64)
    nodes = np.empty((capacity, NODE_FIELDS), np.int32)
    boxes = np.empty((capacity, 2, dims))
    depths = np.empty(capacity, np.int32)
    for i in range(n):
        order[i] = i
    nodes[0, FIRST], nodes[0, LAST] = 0, n
    depths[0] = 0
    node = 0
    count = 1
    while node < count:
        first, last = variable(nodes[node, FIRST]), variable(nodes[node, LAST])
        axis, widest = variable(0), -1.0  # where the node is longest
        site_axis, site_widest = -1, 0.0  # the same among the axes that tell sites apart
        for c in range(dims):
            row = shift(start(coordinates), c * coordinates.shape[1])
            low, high = np.inf, -np.inf
            for i in range(first, last):
                low, high = min(low, row[i]), max(high, row[i])
            boxes[node, 0, c], boxes[node, 1, c] = low, high
            extent = min(((high - low) * weights[c]) ** 2, caps[c])
            if extent > widest:
                axis, widest = c, extent
            if by_site and site_weights[c] * extent > site_widest and depths[node] < MAX_DEPTH // 2:
                site_axis, site_widest = c, extent
        nodes[node, LEFT] = 0
        if last - first > leaf:
            half = leaf
            while 2 * half < last - first:
                half *= 2
            middle = first + half if site_axis < 0 else (first + last) >> 1
            _partition(coordinates, start(order), axis if site_axis < 0 else site_axis, first, last, middle)
            if site_axis >= 0:
                middle = _between_values(coordinates, start(order), site_axis, first, last, middle)
            nodes[node, LEFT] = count
            nodes[count, FIRST], nodes[count, LAST] = first, middle
            nodes[count + 1, FIRST], nodes[count + 1, LAST] = middle, last
            depths[count] = depths[count + 1] = depths[node] + 1
            count += 2
        node += 1
    _mark_ages_and_sites(nodes, variable(count), order, slots, sites)
    return order, nodes[:count], boxes[:count]


@inner
def box_distance(box: Pointer, low: Pointer, high: Pointer, weights: Pointer, caps: Pointer, dims: int) -> float:
    """The squared distance from a node's box to another box, a shade too small for safety."""
    squared = 0.0
    for c in range(dims):
        gap = max(box[c] - high[c], low[c] - box[dims + c], 0.0) * weights[c]
        squared += min(gap * gap, caps[c])
    return squared * _SAFELY_LESS


@entry
def max_min_order(coordinates: Floats, nodes: Ints, boxes: Floats, weights: Floats, caps: Floats) -> Ints:
    """The tree's points, each next one the farthest from all before it. O(n log² n).

    Guinness, Permutation and grouping methods for sharpening Gaussian process approximations (2018).
    """
    dims = len(coordinates)
    n = nodes[0, LAST]
    gaps = np.full(n, np.inf)  # by point: the squared distance to the nearest chosen one; -1 once chosen
    widest = np.full(len(nodes), np.inf)  # by node: the largest gap below it
    order = np.empty(n, np.int64)
    point = np.empty(dims)
    distances = np.empty(LEAF + LANES)  # from that point to those of a leaf
    queue = np.empty(len(nodes), np.int64)
    chosen = variable(n // 2)
    for rank in range(n):
        order[rank] = chosen
        gaps[chosen] = -1.0
        for c in range(dims):
            point[c] = coordinates[c, chosen]
        # Shrink the gaps around the chosen point, in the nodes where it can shrink any.
        queue[0] = 0
        head, tail = 0, 1
        while head < tail:
            node = queue[head]
            head += 1
            if nodes[node, LEFT]:
                for child in range(nodes[node, LEFT], nodes[node, LEFT] + 2):
                    box = shift(start(boxes), child * 2 * dims)
                    holds = nodes[child, FIRST] <= chosen < nodes[child, LAST]
                    if (
                        holds
                        or box_distance(box, start(point), start(point), start(weights), start(caps), dims)
                        < widest[child]
                    ):
                        queue[tail] = child
                        tail += 1
                continue
            first, last = nodes[node, FIRST], nodes[node, LAST]
            for i in range(first, last, LANES):
                squared = splat(0.0)
                for c in range(dims):
                    gap = (load(start(coordinates), c * coordinates.shape[1] + i) - splat(point[c])) * splat(weights[c])
                    squared += least(gap * gap, splat(caps[c]))
                store(start(distances), i - first, squared)
            largest = -1.0
            for i in range(first, last):
                gaps[i] = min(gaps[i], distances[i - first])
                largest = max(largest, gaps[i])
            widest[node] = largest
        for at in range(tail - 1, -1, -1):
            left = nodes[queue[at], LEFT]
            if left:
                widest[queue[at]] = max(widest[left], widest[left + 1])
        # The next point is the one with the widest gap.
        node = 0
        while nodes[node, LEFT]:
            left = nodes[node, LEFT]
            node = left + 1 if widest[left + 1] > widest[left] else left
        for i in range(nodes[node, FIRST], nodes[node, LAST]):
            if gaps[i] == widest[node]:
                chosen = i
    return order
