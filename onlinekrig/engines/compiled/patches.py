"""Dividing space into patches, and choosing the pools that each patch is kriged from.

Space is halved again and again, along the same lattice as the cells, until a box and its *halo* hold few
enough pools. That box is a *patch*. It takes every pool in its halo, and beyond it fewer and fewer.
Patches overlap in a *band*, across which their weights fall smoothly to zero: a partition of unity.

A box is a pointer to its lowest coordinates, which its highest follow. Its *size* is the geometric mean of its sides.
"""

import math
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry, heap, inner
from onlinekrig.engines.compiled.cells import LINK_FIELDS, LOWER, NO_CELL, POOLS, UPPER, Leaves, Nodes, deepest
from onlinekrig.engines.compiled.simd import Pointer, keep, shift, start, variable

HALO = 0.25  # beyond a patch, as a share of its size
BAND = 0.1  # on either side of an edge, as a share of the patch's width there
# In place of a box's first half: it has none, or nobody has looked yet.
IS_PATCH, UNEXPLORED = -1, -2
OUT_OF_ROOM = -1

# Beyond the halo, a cell is opened by its extent over the cube of its distance, so that each doubling of the
# distance gets far fewer pools. The offset, in sizes of the patch, keeps that finite.
_DISTANCE_OFFSET = 0.3
_IN_HALO = 1e30  # outranks every cell beyond it
_SURROUNDINGS = 1.0  # sizes of a patch, within which its pools are counted to tell whether it lies in a gap
_RESOLUTION = 2.0**-44  # a box this small, relative to where it lies, is not halved again
_TINY = 1e-100  # the same for a box at zero


class Budget(NamedTuple):
    """How many pools a patch takes from each tree."""

    in_halo: int  # at most; more make it split
    for_variance: int
    for_mean: int
    in_gap: int  # at most, for the mean, where the pools that matter are spread along a long edge


class Layout(NamedTuple):
    """Boxes, of which the first holds all others. It is explored only as far as targets need."""

    boxes: Floats  # (n, 2, columns)
    first_half: Ints  # (n,) the number of its lower half, which the upper follows
    column: Ints  # (n,) the one along which it is halved

    def leading(self, count: int) -> "Layout":
        return Layout(self.boxes[:count], self.first_half[:count], self.column[:count])

    def with_room(self, room: int) -> "Layout":
        """A copy with so many further boxes, which hold nothing yet."""
        unused = np.empty(room, np.int64)
        boxes = np.concatenate([self.boxes, np.empty((room, *self.boxes.shape[1:]))])
        return Layout(boxes, np.concatenate([self.first_half, unused]), np.concatenate([self.column, unused]))


class Cover(NamedTuple):
    """Pairs of a patch and a target that it has a say in. Those of one patch follow each other."""

    patch: Ints
    target: Ints
    weight: Floats


class _View(NamedTuple):
    """The shape of the trees, as raw pointers."""

    places: Pointer
    boxes: Pointer
    links: Pointer
    columns: int


class _Focus(NamedTuple):
    """Where the targets of a selection lie."""

    boxes: Pointer
    box_count: int
    size: float
    caps: Pointer  # of the metric: the most that each column adds to a squared distance


@inner
def _view(leaves: Leaves, nodes: Nodes) -> _View:
    return _View(start(leaves.places), start(nodes.boxes), start(nodes.links), leaves.places.shape[1])


@inner
def _corners(view: _View, cell: int) -> tuple[Pointer, Pointer]:
    """The least and the greatest place in a cell."""
    if cell < 0:
        return shift(view.places, ~cell * view.columns), shift(view.places, ~cell * view.columns)
    return shift(view.boxes, 2 * cell * view.columns), shift(view.boxes, (2 * cell + 1) * view.columns)


@inner
def _pools(view: _View, cell: int) -> int:
    return 1 if cell < 0 else variable(view.links[cell * LINK_FIELDS + POOLS])


@inner
def _halves(view: _View, node: int) -> tuple[int, int]:
    return variable(view.links[node * LINK_FIELDS + LOWER]), variable(view.links[node * LINK_FIELDS + UPPER])


@inner
def _size(box: Pointer, columns: int) -> float:
    octaves = 0.0
    for column in range(columns):
        octaves += math.log2(box[columns + column] - box[column])
    return float(2.0 ** (octaves / columns))


@inner
def _pools_near(view: _View, roots: Ints, box: Pointer, margin: float, limit: int, waiting: Pointer) -> int:
    """The most pools that any one tree has within a margin of a box. It stops counting above the limit."""
    most = 0
    for root in roots:
        waiting[0] = root
        depth = 0 if root == NO_CELL else 1
        found = 0
        while depth and found <= limit:
            depth -= 1
            cell = waiting[depth]
            low, high = _corners(view, cell)
            inside, outside = True, False
            for column in range(view.columns):
                first, last = box[column] - margin, box[view.columns + column] + margin
                inside &= (first <= low[column]) & (high[column] <= last)
                outside |= (high[column] < first) | (last < low[column])
            if outside:
                continue
            if inside or _pools(view, cell) == 1:
                found += _pools(view, cell)
            else:
                waiting[depth], waiting[depth + 1] = _halves(view, cell)
                depth += 2
        most = max(most, found)
    return most


@inner
def _explore(view: _View, roots: Ints, most: int, layout: Layout, number: int, used: int, waiting: Pointer) -> int:
    """Make a box a patch, or halve it if a tree has more than `most` pools in its halo. Returns the boxes used."""
    columns = view.columns
    box = shift(start(layout.boxes), 2 * number * columns)
    longest, width = 0, 0.0
    for column in range(columns):
        if box[columns + column] - box[column] >= width:
            longest, width = column, box[columns + column] - box[column]
    is_crowded = _pools_near(view, roots, box, HALO * _size(box, columns), most, waiting) > most
    if not is_crowded or width < _RESOLUTION * abs(box[longest]) + _TINY:
        layout.first_half[number] = IS_PATCH
        return used
    layout.first_half[number] = used
    layout.column[number] = longest
    for half in range(2):
        for column in range(columns):
            layout.boxes[used + half, 0, column] = box[column]
            layout.boxes[used + half, 1, column] = box[columns + column]
        layout.boxes[used + half, 1 - half, longest] = box[longest] + width / 2
        layout.first_half[used + half] = UNEXPLORED
    return used + 2


@inner
def _weight(box: Pointer, place: Pointer, columns: int) -> float:
    """One well inside a patch and zero beyond its band, with a smooth step between."""
    weight = 1.0
    for column in range(columns):
        low, high = box[column], box[columns + column]
        depth, band = min(place[column] - low, high - place[column]), BAND * (high - low)
        if depth < band:
            rise = max((depth / band + 1) / 2, 0.0)
            weight *= rise * rise * (3 - 2 * rise)
    return weight


@inner
def _move_to_front(
    listed: Pointer, count: int, lows: Floats, highs: Floats, column: int, begin: float, end: float
) -> int:
    """Move those of the listed targets first that reach between `begin` and `end`. Returns how many they are."""
    found = 0
    for at in range(count):
        target = listed[at]
        listed[at] = listed[found]
        listed[found] = target
        found += (begin < highs[target, column]) & (lows[target, column] < end)
    return found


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

    The layout, of which `used` boxes are there, is explored on the way. The weights are those at `lows`, and
    add up to one. Returns the boxes used and the pairs listed; the latter is OUT_OF_ROOM if either ran out.
    """
    view = _view(leaves, nodes)
    columns = view.columns
    cells_waiting = np.empty(deepest(leaves), np.int64)
    # Of each box on the way down: its number, how many of the leading `targets` reach it, and its halves visited.
    path = np.empty((len(layout.boxes), 3), np.int64)
    targets, totals = np.arange(len(lows)), np.zeros(len(lows))
    least, greatest = np.full(columns, np.inf), np.full(columns, -np.inf)
    for target in range(len(lows)):
        for column in range(columns):
            least[column] = min(least[column], lows[target, column])
            greatest[column] = max(greatest[column], highs[target, column])
    path[0, 0], path[0, 1], path[0, 2] = 0, len(lows), 0
    depth = pairs = 0
    while depth >= 0:
        number, count, half = path[depth, 0], path[depth, 1], path[depth, 2]
        if count == 0 or half == 2:
            depth -= 1
            continue
        if layout.first_half[number] == UNEXPLORED:
            if used + 2 > len(layout.boxes):
                return used, OUT_OF_ROOM
            used = _explore(view, roots, most, layout, number, used, start(cells_waiting))
        box = shift(start(layout.boxes), 2 * number * columns)
        if layout.first_half[number] == IS_PATCH:
            if pairs + count > len(out.patch):
                return used, OUT_OF_ROOM
            for at in range(count):
                target = targets[at]
                weight = _weight(box, shift(start(lows), target * columns), columns)
                out.patch[pairs], out.target[pairs], out.weight[pairs] = number, target, weight
                totals[target] += weight
                pairs += 1
            depth -= 1
            continue
        column = layout.column[number]
        width = (box[columns + column] - box[column]) / 2
        edge = box[column] + half * width
        begin, end = edge - BAND * width, edge + (1 + BAND) * width
        if greatest[column] <= begin or end <= least[column]:
            count = 0
        elif least[column] <= begin or end <= greatest[column]:
            count = _move_to_front(start(targets), count, lows, highs, column, begin, end)
        path[depth, 2] += 1
        depth += 1
        path[depth, 0], path[depth, 1], path[depth, 2] = layout.first_half[number] + half, count, 0
    for pair in range(pairs):
        out.weight[pair] /= totals[out.target[pair]]
    keep((cells_waiting, targets))
    return used, pairs


@inner
def _squared_distances(view: _View, focus: _Focus, cell: int) -> tuple[float, float]:
    """From a cell to the nearest box of the focus: in the metric, and without its caps, as halos are measured."""
    low, high = _corners(view, cell)
    least = least_uncapped = np.inf
    for number in range(focus.box_count):
        box = shift(focus.boxes, 2 * number * view.columns)
        squared = uncapped = 0.0
        for column in range(view.columns):
            gap = max(low[column] - box[view.columns + column], box[column] - high[column], 0.0)
            squared += min(gap * gap, focus.caps[column])
            uncapped += gap * gap
        least, least_uncapped = min(least, squared), min(least_uncapped, uncapped)
    return least, least_uncapped


@inner
def _urgency(view: _View, focus: _Focus, node: int) -> float:
    """How much the targets would gain from telling the halves of a node apart."""
    low, high = _corners(view, node)
    squared_extent = 0.0
    for column in range(view.columns):
        squared_extent += min((high[column] - low[column]) ** 2, focus.caps[column])
    extent = math.sqrt(squared_extent) / focus.size
    squared, uncapped = _squared_distances(view, focus, node)
    if uncapped <= (HALO * focus.size) ** 2:
        return _IN_HALO * (1 + extent)
    distance = max(math.sqrt(squared) / focus.size - HALO, 0.0) + _DISTANCE_OFFSET
    return extent / (distance * distance * distance)


@inner
def _nearer_first(view: _View, focus: _Focus, node: int) -> tuple[int, int]:
    lower, upper = _halves(view, node)
    if _squared_distances(view, focus, lower)[0] <= _squared_distances(view, focus, upper)[0]:
        return lower, upper
    return upper, lower


@inner
def _select_from_tree(
    view: _View, focus: _Focus, root: int, most: int, listed: Pointer, urgencies: Pointer, unopened: Pointer
) -> tuple[int, int]:
    """List up to `most` pools. Returns how many, and how many of the leading ones the halo asked for.

    The list begins as the whole tree. Again and again its most urgent cell gives way to its nearer half, and
    the farther half goes to the end. In the end each cell is stood for by its pool that faces the targets, as
    near readings screen those behind. So any leading part of the list is a coarser view of all the rows.
    """
    listed[0] = root
    length = in_halo = variable(1)
    urgencies[0], unopened[0] = 0.0, 0
    waiting = variable(1 if _pools(view, root) > 1 else 0)
    while waiting and length < most:
        if urgencies[0] >= _IN_HALO:
            in_halo = length + 1
        position = heap.pop(urgencies, unopened, waiting)
        waiting -= 1
        listed[position], listed[length] = _nearer_first(view, focus, listed[position])
        for half in (position, length):
            if _pools(view, listed[half]) > 1:
                heap.push(urgencies, unopened, waiting, _urgency(view, focus, listed[half]), half)
                waiting += 1
        length += 1
    for at in range(waiting):
        position = unopened[at]
        while _pools(view, listed[position]) > 1:
            listed[position] = _nearer_first(view, focus, listed[position])[0]
    return length, in_halo


@inner
def _mean_budget(view: _View, roots: Ints, budget: Budget, box: Pointer, size: float, waiting: Pointer) -> int:
    """A patch in a gap has far more pools around it than in its halo, and takes more of them in proportion."""
    in_halo = _pools_near(view, roots, box, HALO * size, budget.in_halo, waiting)
    growth = ((1 + 2 * _SURROUNDINGS) / (1 + 2 * HALO)) ** view.columns
    if_even = growth * max(in_halo, budget.in_halo / 2)  # halving a crowded box leaves about this many
    limit = int(if_even * budget.in_gap / budget.for_mean)
    crowding = _pools_near(view, roots, box, _SURROUNDINGS * size, limit, waiting) / if_even
    return min(int(budget.for_mean * max(crowding, 1.0)), budget.in_gap)


@entry
def select(
    leaves: Leaves, nodes: Nodes, roots: Ints, budget: Budget, boxes: Floats, sizes: Floats, caps: Floats
) -> tuple[Ints, Ints, Ints]:
    """Choose pools for each group of targets, which lie in its (groups, b, 2, columns) boxes.

    `sizes` is empty if each group is a patch, and else has the unit of each group's distances. Returns the
    pools of one group after the other, where each group's begin and end, and how many the variance takes.
    """
    view = _view(leaves, nodes)
    most = budget.in_gap
    by_tree = np.empty((len(roots), most), np.int64)
    lengths = np.empty(len(roots), np.int64)
    urgencies, unopened = np.empty(most + 1), np.empty(most + 1, np.int64)
    waiting = np.empty(deepest(leaves), np.int64)
    chosen = np.empty(len(boxes) * by_tree.size, np.int64)
    bounds, leading = np.empty(len(boxes) + 1, np.int64), np.empty(len(boxes), np.int64)
    bounds[0] = count = 0
    for group in range(len(boxes)):
        box = shift(start(boxes), group * boxes.shape[1] * 2 * view.columns)
        size = sizes[group] if len(sizes) else _size(box, view.columns)
        focus = _Focus(box, boxes.shape[1], size, start(caps))
        wanted = most if len(sizes) else _mean_budget(view, roots, budget, box, size, start(waiting))
        for_variance = budget.for_variance
        for tree in range(len(roots)):
            listed = shift(start(by_tree), tree * most)
            lengths[tree], in_halo = _select_from_tree(
                view, focus, roots[tree], wanted, listed, start(urgencies), start(unopened)
            )
            for_variance = max(for_variance, in_halo)
        for rank in range(wanted):  # the trees take turns, so that the leading part has its share of each
            for tree in range(len(roots)):
                if rank < lengths[tree]:
                    chosen[count] = by_tree[tree, rank]
                    count += 1
            if rank < for_variance:
                leading[group] = count - bounds[group]
        bounds[group + 1] = count
    keep((urgencies, unopened, waiting))
    return chosen[:count], bounds, leading
