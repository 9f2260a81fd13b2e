"""Building k-d trees, and the orderings that they give."""

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.simd import Pointer, shift, start, variable

LEAF = 32
MAX_DEPTH = 200
# A node's fields. Its children are LEFT and LEFT + 1; a leaf has LEFT = 0.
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
    keys, high = shift(start(coordinates), axis * coordinates.shape[1]), last - 1
    while first < high:
        a, b, c = keys[first], keys[(first + high) >> 1], keys[high]
        pivot, i, j = max(min(a, b), min(max(a, b), c)), first, high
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
    value, low, high = keys[middle], middle, middle
    for i in range(middle - 1, first - 1, -1):
        if keys[i] == value:
            low -= 1
            _swap(coordinates, order, i, low)
    for i in range(middle, last):
        if keys[i] == value:
            _swap(coordinates, order, i, high)
            high += 1
    return high if low == first or (high < last and high - middle < middle - low) else low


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
    dims, by_site = len(coordinates), len(site_weights) > 0
    capacity = 2 * n + 1 if by_site else 4 * n // leaf + 3
    order, nodes = np.empty(n, np.int64), np.empty((capacity, NODE_FIELDS), np.int32)
    boxes, depths = np.empty((capacity, 2, dims)), np.empty(capacity, np.int32)
    for i in range(n):
        order[i] = i
    nodes[0, FIRST], nodes[0, LAST], depths[0], node, count = 0, n, 0, 0, 1
    while node < count:
        first, last = variable(nodes[node, FIRST]), variable(nodes[node, LAST])
        axis, widest, site_axis, site_widest = variable(0), -1.0, -1, 0.0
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
    for node in range(count - 1, -1, -1):
        first, left = nodes[node, FIRST], nodes[node, LEFT]
        oldest, one_site = 2**31 - 1, len(sites) > 0
        if left:
            oldest = min(nodes[left, OLDEST], nodes[left + 1, OLDEST])
            one_site = nodes[left, ONE_SITE] != 0 and nodes[left + 1, ONE_SITE] != 0
            one_site = one_site and sites[order[first]] == sites[order[nodes[left + 1, FIRST]]]
        else:
            for i in range(first, nodes[node, LAST]):
                oldest = min(oldest, slots[order[i]])
                one_site = one_site and sites[order[i]] == sites[order[first]]
        nodes[node, OLDEST], nodes[node, ONE_SITE] = oldest, one_site
    return order, nodes[:count], boxes[:count]


@inner
def box_distance(box: Pointer, low: Pointer, high: Pointer, weights: Pointer, caps: Pointer, dims: int) -> float:
    """The squared distance from a node's box to another box, a shade too small for safety."""
    squared = 0.0
    for c in range(dims):
        gap = max(box[c] - high[c], low[c] - box[dims + c], 0.0) * weights[c]
        squared += min(gap * gap, caps[c])
    return squared * (1 - 1e-12)


@entry
def max_min_order(coordinates: Floats, nodes: Ints, boxes: Floats, weights: Floats, caps: Floats) -> Ints:
    """The tree's points, each next one the farthest from all before it. O(n log² n)."""
    dims, n = len(coordinates), nodes[0, LAST]
    gaps, widest = np.full(n, np.inf), np.full(len(nodes), np.inf)
    order, point = np.empty(n, np.int64), np.empty(dims)
    queue = np.empty(len(nodes), np.int64)
    chosen = variable(n // 2)
    for rank in range(n):
        order[rank], gaps[chosen] = chosen, -1.0
        for c in range(dims):
            point[c] = coordinates[c, chosen]
        queue[0], head, tail = 0, 0, 1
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
            widest[node] = -1.0
            for i in range(nodes[node, FIRST], nodes[node, LAST]):
                squared = 0.0
                for c in range(dims):
                    squared += min(((coordinates[c, i] - point[c]) * weights[c]) ** 2, caps[c])
                gaps[i] = min(gaps[i], squared)
                widest[node] = max(widest[node], gaps[i])
        for at in range(tail - 1, -1, -1):
            left = nodes[queue[at], LEFT]
            if left:
                widest[queue[at]] = max(widest[left], widest[left + 1])
        node = 0
        while nodes[node, LEFT]:
            left = nodes[node, LEFT]
            node = left + (widest[left + 1] > widest[left])
        for i in range(nodes[node, FIRST], nodes[node, LAST]):
            if gaps[i] == widest[node]:
                chosen = i
    return order
