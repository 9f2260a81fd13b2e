"""Dividing space into patches, and choosing the pools that each patch is kriged from.

Space is halved again and again, along the same lattice as the cells, until a box and its *halo* hold few
enough pools. That box is a *patch*. It takes every pool in its halo, and beyond it fewer and fewer.
Patches overlap in a *band*, across which their weights fall smoothly to zero: a partition of unity.
"""

import math
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.cells import NO_CELL, Leaves, Nodes, deepest, halves, high_of, low_of, pools_in
from onlinekrig.engines.compiled.simd import variable

HALO = 0.35  # beyond a patch, as a share of its longest side
BAND = 0.1  # on either side of its edge, as a share of that side
# In place of a box's first half: it has none, or nobody has looked yet.
IS_PATCH, UNEXPLORED = -1, -2
OUT_OF_ROOM = -1

# Beyond the halo, a cell is opened by its extent over the cube of its distance, which gives each doubling
# of the distance about half as many pools. The offset, in sides of the patch, keeps that finite.
_DISTANCE_POWER = 3
_DISTANCE_OFFSET = 0.3
_IN_HALO = 1e30  # outranks every cell beyond it
_RESOLUTION = 2.0**-44  # a box this small, relative to where it lies, is not halved again
_TINY = 1e-100  # the same for a box at zero


class Layout(NamedTuple):
    """Boxes, of which the first holds all others. It is explored only as far as targets need."""

    boxes: Floats  # (n, 2, columns)
    first_half: Ints  # (n,) the number of its lower half, which the upper follows
    column: Ints  # (n,) the one along which it is halved

    def leading(self, count: int) -> "Layout":
        return Layout(self.boxes[:count], self.first_half[:count], self.column[:count])

    def with_room(self, room: int) -> "Layout":
        """A copy with so many further boxes, which hold nothing yet."""
        size = len(self.boxes) + room
        boxes = np.resize(self.boxes, (size, *self.boxes.shape[1:]))
        return Layout(boxes, np.resize(self.first_half, size), np.resize(self.column, size))


class Cover(NamedTuple):
    """Pairs of a patch and a target that it has a say in."""

    patch: Ints
    target: Ints
    weight: Floats  # not yet normalized

    def take(self, which: Ints | Bools | slice) -> "Cover":
        return Cover(self.patch[which], self.target[which], self.weight[which])


@inner
def _longest_side(box: Floats) -> tuple[int, float]:
    longest, width = 0, 0.0
    for column in range(box.shape[1]):
        if box[1, column] - box[0, column] >= width:
            longest, width = column, box[1, column] - box[0, column]
    return longest, width


@inner
def pools_near(leaves: Leaves, nodes: Nodes, root: int, box: Floats, margin: float, limit: int, waiting: Ints) -> int:
    """How many pools of one tree reach within a margin of a box. It stops counting above the limit."""
    waiting[0] = root
    depth = 0 if root == NO_CELL else 1
    found = 0
    while depth and found <= limit:
        depth -= 1
        cell = waiting[depth]
        inside, outside = True, False
        for column in range(box.shape[1]):
            low, high = low_of(leaves, nodes, cell, column), high_of(leaves, nodes, cell, column)
            inside = inside and box[0, column] - margin <= low and high <= box[1, column] + margin
            outside = outside or high < box[0, column] - margin or box[1, column] + margin < low
        if outside:
            continue
        if inside or pools_in(nodes, cell) == 1:
            found += pools_in(nodes, cell)
        else:
            waiting[depth], waiting[depth + 1] = halves(nodes, cell)
            depth += 2
    return found


@inner
def _explore(
    leaves: Leaves, nodes: Nodes, roots: Ints, most: int, layout: Layout, number: int, used: int, waiting: Ints
) -> int:
    """Make a box a patch, or halve it if a tree has more than `most` pools in its halo. Returns the boxes used."""
    box = layout.boxes[number]
    column, width = _longest_side(box)
    is_crowded = False
    for root in roots:
        is_crowded = is_crowded or pools_near(leaves, nodes, root, box, HALO * width, most, waiting) > most
    if not is_crowded or width < _RESOLUTION * abs(box[0, column]) + _TINY:
        layout.first_half[number] = IS_PATCH
        return used
    layout.first_half[number] = used
    layout.column[number] = column
    for half in range(2):
        for each in range(box.shape[1]):
            layout.boxes[used + half, 0, each] = box[0, each]
            layout.boxes[used + half, 1, each] = box[1, each]
        layout.boxes[used + half, 1 - half, column] = box[0, column] + width / 2
        layout.first_half[used + half] = UNEXPLORED
    return used + 2


@inner
def _weight(boxes: Floats, patch: int, places: Floats, target: int) -> float:
    """One well inside a patch and zero beyond its band, with a smooth step between."""
    weight = 1.0
    for column in range(places.shape[1]):
        low, high = boxes[patch, 0, column], boxes[patch, 1, column]
        depth = min(places[target, column] - low, high - places[target, column]) / (BAND * (high - low))
        if depth < 1:
            rise = max((depth + 1) / 2, 0.0)
            weight *= rise * rise * (3 - 2 * rise)
    return weight


@entry
def cover(
    leaves: Leaves,
    nodes: Nodes,
    roots: Ints,
    most: int,
    layout: Layout,
    used: int,
    lows: Floats,
    highs: Floats,
    out: Cover,
) -> tuple[int, int]:
    """List the patches that have a say in each target, which is a box from `lows` to `highs`, or a point.

    The layout, of which `used` boxes are there, is explored on the way. Weights are those at `lows`.
    Returns the boxes used and the pairs listed; the latter is OUT_OF_ROOM if either ran out.
    """
    boxes = layout.boxes
    cells_waiting = np.empty(deepest(leaves), np.int64)
    waiting = np.empty(len(boxes), np.int64)
    pairs = 0
    for target in range(len(lows)):
        waiting[0] = 0
        depth = 1
        while depth:
            depth -= 1
            number = waiting[depth]
            if layout.first_half[number] == UNEXPLORED:
                if used + 2 > len(boxes):
                    return used, OUT_OF_ROOM
                used = _explore(leaves, nodes, roots, most, layout, number, used, cells_waiting)
            first_half = layout.first_half[number]
            if first_half == IS_PATCH:
                if pairs == len(out.patch):
                    return used, OUT_OF_ROOM
                out.patch[pairs], out.target[pairs] = number, target
                out.weight[pairs] = _weight(boxes, number, lows, target)
                pairs += 1
                continue
            column = layout.column[number]
            for half in (first_half, first_half + 1):
                low, high = boxes[half, 0, column], boxes[half, 1, column]
                band = BAND * (high - low)
                if low - band < highs[target, column] and lows[target, column] < high + band:
                    waiting[depth] = half
                    depth += 1
    return used, pairs


@inner
def _distance(leaves: Leaves, nodes: Nodes, cell: int, boxes: Floats, caps: Floats) -> float:
    """From a cell to the nearest of some boxes, where each column adds at most its cap to the square."""
    nearest = np.inf
    for box in range(len(boxes)):
        squared = 0.0
        for column in range(boxes.shape[2]):
            above = low_of(leaves, nodes, cell, column) - boxes[box, 1, column]
            below = boxes[box, 0, column] - high_of(leaves, nodes, cell, column)
            squared += min(max(above, below, 0.0) ** 2, caps[column])
        nearest = min(nearest, squared)
    return math.sqrt(nearest)


@inner
def _urgency(
    leaves: Leaves, nodes: Nodes, node: int, boxes: Floats, size: float, caps: Floats, uncapped: Floats
) -> float:
    """How much a patch of this size would gain from telling the halves of a node apart."""
    squared = 0.0
    for column in range(boxes.shape[2]):
        squared += min((nodes.boxes[node, 1, column] - nodes.boxes[node, 0, column]) ** 2, caps[column])
    extent = math.sqrt(squared) / size
    if _distance(leaves, nodes, node, boxes, uncapped) <= HALO * size:
        return _IN_HALO * (1 + extent)
    beyond = max(_distance(leaves, nodes, node, boxes, caps) / size - HALO, 0.0)
    return extent / (beyond + _DISTANCE_OFFSET) ** _DISTANCE_POWER


@inner
def _nearer_half(leaves: Leaves, nodes: Nodes, node: int, boxes: Floats, caps: Floats) -> tuple[int, int]:
    """A node's halves, the one nearer to the boxes first."""
    lower, upper = halves(nodes, node)
    if _distance(leaves, nodes, lower, boxes, caps) <= _distance(leaves, nodes, upper, boxes, caps):
        return lower, upper
    return upper, lower


@inner
def _facing_pool(leaves: Leaves, nodes: Nodes, cell: int, boxes: Floats, caps: Floats) -> int:
    """The pool that stands for a cell. It lies on the side of the patch, as near readings screen those behind."""
    while pools_in(nodes, cell) > 1:
        cell = _nearer_half(leaves, nodes, cell, boxes, caps)[0]
    return cell


@inner
def _push(keys: Floats, items: Ints, count: int, key: float, item: int) -> None:
    """Add to a binary heap of `count` items, which has the largest key first."""
    at = count
    while at and keys[(at - 1) // 2] < key:
        keys[at], items[at] = keys[(at - 1) // 2], items[(at - 1) // 2]
        at = (at - 1) // 2
    keys[at], items[at] = key, item


@inner
def _pop(keys: Floats, items: Ints, count: int) -> int:
    """Take the first of the `count` items of a heap."""
    first = variable(items[0])
    last = count - 1
    at = 0
    while 2 * at + 1 < last:
        child = 2 * at + 1
        if child + 1 < last and keys[child + 1] > keys[child]:
            child += 1
        if keys[child] <= keys[last]:
            break
        keys[at], items[at] = keys[child], items[child]
        at = child
    keys[at], items[at] = keys[last], items[last]
    return first


@entry
def select(leaves: Leaves, nodes: Nodes, roots: Ints, boxes: Floats, size: float, caps: Floats, out: Ints) -> int:
    """Fill a column of `out` with pools from each tree, for targets in some boxes, and NO_CELL below them.

    One pool stands for the whole tree. Then the most urgent cell is opened again and again, and each time
    a pool is added for its farther half. So any leading part of the list is a coarser view of all the rows.
    Returns how many of the leading pools were chosen for the halo, in the tree that has the most.
    """
    most = len(out)
    urgencies = np.empty(most + 1)
    unopened = np.empty(most + 1, np.int64)
    uncapped = np.full(len(caps), np.inf)
    in_halo = 0
    for stratum in range(len(roots)):
        for listed in range(most):
            out[listed, stratum] = NO_CELL
        if roots[stratum] == NO_CELL:
            continue
        out[0, stratum] = _facing_pool(leaves, nodes, roots[stratum], boxes, caps)
        urgencies[0], unopened[0] = 0.0, roots[stratum]
        count = variable(1 if pools_in(nodes, roots[stratum]) > 1 else 0)
        for listed in range(1, most):
            if not count:
                break
            if urgencies[0] >= _IN_HALO:
                in_halo = max(in_halo, listed + 1)
            nearer, farther = _nearer_half(leaves, nodes, _pop(urgencies, unopened, count), boxes, caps)
            count -= 1
            out[listed, stratum] = _facing_pool(leaves, nodes, farther, boxes, caps)
            for half in (nearer, farther):
                if pools_in(nodes, half) > 1:
                    _push(urgencies, unopened, count, _urgency(leaves, nodes, half, boxes, size, caps, uncapped), half)
                    count += 1
    return in_halo


@entry
def count_pools(leaves: Leaves, nodes: Nodes, roots: Ints, box: Floats, limit: int) -> int:
    """How many pools of all trees reach into a box. It may stop counting above the limit."""
    waiting = np.empty(deepest(leaves), np.int64)
    found = 0
    for root in roots:
        found += pools_near(leaves, nodes, root, box, 0.0, limit, waiting)
    return found
