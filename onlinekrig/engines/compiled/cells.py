"""Trees of nested cells over the rows. Each cell knows the pooled reading of the rows in it.

A cell is cut at the coarsest line of a binary lattice that separates its rows, as in a PATRICIA tree
(Morrison, 1968). So a tree, and every sum in it, depends on which rows it holds and not on the order
in which they came. A change copies the nodes on its path, and leaves earlier roots whole.

A *cell* is a node's number, or for a single row the bitwise complement of its slot. A *pool* is a largest
cell whose rows the covariance cannot tell apart, so that their average says nearly all that they do.
"""

import math
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.compiled import entry, inlined, inner
from onlinekrig.engines.compiled.simd import Pointer, prefetch, shift, start, variable

NO_CELL = -(2**31)  # the root of an empty tree
# A node's links: its two halves, the rank of the cut between them, the slot of one of its rows, and
# how many rows and pools it has. A node whose sums are out of date has no rows.
LOWER, UPPER, CUT, SAMPLE, ROWS, POOLS, LINK_FIELDS = 0, 1, 2, 3, 4, 5, 6
# The table of blur has an entry for every half octave of a cell's size, from this octave up.
BLUR_LOWEST_OCTAVE = -40
BLUR_STEPS_PER_OCTAVE = 2

# A cut's rank says how coarse it is. Rows at one place are told apart by the bits of their digests, and
# failing that of their slots. All lattice lines rank above those, by level and then by column.
_SLOT_BITS = 32
_DIGEST_BITS = 64
_FIRST_LINE = _SLOT_BITS + _DIGEST_BITS
_COLUMN_BITS = 9
_FINEST_LEVEL = -1000  # the lines of level k are 2^k apart; places closer than these count as one
_ZERO_LEVEL = 1000  # zero is a line of every level
_PREFETCHED = 8  # rows ahead, whose places are on their way from memory
_FARTHEST_LINE = 2.0**60
_LINES_PER_UNIT = 2.0 ** -np.arange(_FINEST_LEVEL, _ZERO_LEVEL)


class Leaves(NamedTuple):
    """The rows, by slot."""

    places: Floats  # (n, columns) in the metric, with its weights applied
    values: Floats  # (n, values) all that a pool averages
    noise: Floats  # the variance of the error
    poolable: Bools
    stratum: Ints  # which tree it is in
    digest: Ints


class Nodes(NamedTuple):
    """The cells of several rows, by number."""

    links: Ints  # (n, LINK_FIELDS)
    boxes: Floats  # (n, 2, columns) the least and the greatest place
    values: Floats  # (n, values) only of a pool: averaged, with the inverse of the noise as weight
    noise: Floats  # of that average


class Pooling(NamedTuple):
    """When the rows of a cell make one pool."""

    blur: Floats  # (strata, columns, sizes) the error of taking rows for one, by their spread along a column
    tolerance: float  # the largest square of the summed blur, as a share of the pool's noise
    widest: Floats  # (values,) how far apart the averages of two halves may be


@inner
def deepest(leaves: Leaves) -> int:
    """A bound on the length of any path from a root, as the ranks along it fall."""
    return min(len(leaves.noise), _FIRST_LINE + (_ZERO_LEVEL - _FINEST_LEVEL + 1) * leaves.places.shape[1]) + 2


@inlined
def _corners(leaves: Leaves, nodes: Nodes, cell: int) -> tuple[Pointer, Pointer]:
    """The least and the greatest place in a cell."""
    columns = leaves.places.shape[1]
    if cell < 0:
        place = shift(start(leaves.places), ~cell * columns)
        return place, place
    low = shift(start(nodes.boxes), 2 * cell * columns)
    return low, shift(low, columns)


@inlined
def _values(leaves: Leaves, nodes: Nodes, cell: int) -> Pointer:
    width = leaves.values.shape[1]
    return shift(start(leaves.values), ~cell * width) if cell < 0 else shift(start(nodes.values), cell * width)


@inlined
def sample_of(nodes: Nodes, cell: int) -> int:
    return ~cell if cell < 0 else variable(nodes.links[cell, SAMPLE])


@inlined
def rows_in(nodes: Nodes, cell: int) -> int:
    return 1 if cell < 0 else variable(nodes.links[cell, ROWS])


@inlined
def pools_in(nodes: Nodes, cell: int) -> int:
    return 1 if cell < 0 else variable(nodes.links[cell, POOLS])


@inlined
def halves(nodes: Nodes, node: int) -> tuple[int, int]:
    return variable(nodes.links[node, LOWER]), variable(nodes.links[node, UPPER])


@inner
def _highest_bit(bits: int) -> int:
    position = _DIGEST_BITS - 1
    while not (bits >> position) & 1:
        position -= 1
    return position


@inlined
def _line_below(place: float, level: int) -> float:
    """The number of the last line of this level at or below a place."""
    return float(np.floor(place * _LINES_PER_UNIT[level - _FINEST_LEVEL]))


@inlined
def _cut_between(leaves: Leaves, a: int, b: int) -> int:
    """The rank of the coarsest cut that separates the rows in two slots."""
    cut = -1
    for column in range(leaves.places.shape[1]):
        first, second = leaves.places[a, column], leaves.places[b, column]
        if (first < 0) != (second < 0):
            level = variable(_ZERO_LEVEL)
        else:
            level = max(math.frexp(abs(first - second))[1] - 1, _FINEST_LEVEL)  # lines this close fall between them
            if first == second or _line_below(first, level) == _line_below(second, level):
                continue
            while _line_below(first, level + 1) != _line_below(second, level + 1):
                level += 1
        cut = max(cut, _FIRST_LINE + ((level - _FINEST_LEVEL) << _COLUMN_BITS) + column)
    if cut >= 0:
        return cut
    if leaves.digest[a] != leaves.digest[b]:
        return _SLOT_BITS + _highest_bit(leaves.digest[a] ^ leaves.digest[b])
    return _highest_bit(a ^ b)


@inlined
def _side(leaves: Leaves, slot: int, cut: int) -> int:
    """LOWER or UPPER: the side of a cut on which a row lies."""
    if cut < _SLOT_BITS:
        return (slot >> cut) & 1
    if cut < _FIRST_LINE:
        return variable(leaves.digest[slot] >> (cut - _SLOT_BITS)) & 1
    level = ((cut - _FIRST_LINE) >> _COLUMN_BITS) + _FINEST_LEVEL
    place = leaves.places[slot, (cut - _FIRST_LINE) & ((1 << _COLUMN_BITS) - 1)]
    if level == _ZERO_LEVEL:
        return UPPER if place >= 0 else LOWER
    # Only a row outside the cell can be farther out than this, and either side will do for it.
    return variable(min(max(_line_below(place, level), -_FARTHEST_LINE), _FARTHEST_LINE)) & 1


@inlined
def _follow(leaves: Leaves, links: Ints, root: int, slot: int, path: Ints, known: int) -> tuple[int, int]:
    """List the nodes on a row's way down in `path`, which has the first `known` of them already.

    Returns how many there are, and the slot at which the way ends.
    """
    depth = max(known - 1, 0)
    cell = variable(path[depth]) if known else root
    while cell >= 0:
        path[depth] = cell
        depth += 1
        cell = variable(links[cell, _side(leaves, slot, variable(links[cell, CUT]))])
    return depth, ~cell


@inlined
def _hang(leaves: Leaves, links: Ints, slot: int, path: Ints, cell: int, shared: int, used: int) -> tuple[int, int]:
    """Hang a cell below the last node of a row's path. Returns the root, and the count of nodes used.

    Nodes below the number `shared` belong to earlier versions too, so they are copied.
    """
    for depth in range(len(path) - 1, -1, -1):
        node = variable(path[depth])
        side = _side(leaves, slot, variable(links[node, CUT]))
        if node >= shared:  # then so are all above it
            links[node, side] = cell
            return variable(path[0]), used
        links[used, side] = cell
        links[used, 1 - side] = links[node, 1 - side]
        links[used, CUT] = links[node, CUT]
        links[used, ROWS] = 0
        cell = used
        used += 1
    return cell, used


@entry
def toggle(leaves: Leaves, nodes: Nodes, roots: Ints, used: int, slots: Ints) -> tuple[int, int]:
    """Take each row out of its tree if it is there, and else put it in. `refresh` must follow.

    New nodes go from the number `used` on, and `roots` is updated. Returns how many rows were done
    before the room ran out, and the new count of nodes used.
    """
    links = nodes.links
    shared = used
    path = np.empty(deepest(leaves), np.int64)
    known = 0  # nodes of `path` that still lead to the row before
    for done in range(len(slots)):
        slot = slots[done]
        later = slots[min(done + _PREFETCHED, len(slots) - 1)]
        prefetch(start(leaves.places), later * leaves.places.shape[1])
        stratum = leaves.stratum[slot]
        if known and leaves.stratum[slots[done - 1]] != stratum:
            known = 0
        if known:  # two rows take the same way down to the cut between them
            parting = _cut_between(leaves, slot, slots[done - 1])
            while known and links[path[known - 1], CUT] < parting:
                known -= 1
        if roots[stratum] == NO_CELL or roots[stratum] == ~slot:
            roots[stratum] = ~slot if roots[stratum] == NO_CELL else NO_CELL
            continue
        depth, found = _follow(leaves, links, roots[stratum], slot, path, known)
        if used + depth >= len(links):
            return done, used
        if found == slot:  # its sibling takes the place of its parent
            depth -= 1
            lower, upper = halves(nodes, path[depth])
            cell = upper if lower == ~slot else lower
        else:  # a new node goes in above all finer cuts
            cut = _cut_between(leaves, slot, found)
            below = ~found
            while depth and links[path[depth - 1], CUT] < cut:
                depth -= 1
                below = path[depth]
            side = _side(leaves, slot, cut)
            cell = used
            used += 1
            links[cell, side] = ~slot
            links[cell, 1 - side] = below
            links[cell, CUT] = cut
            links[cell, ROWS] = 0
        roots[stratum], used = _hang(leaves, links, slot, path[:depth], cell, shared, used)
        known = depth if depth and path[depth - 1] >= shared else 0  # unless the path has been copied
    return len(slots), used


@inlined
def _blur(leaves: Leaves, nodes: Nodes, pooling: Pooling, node: int) -> float:
    """The standard deviation of the field's average over a node's rows, less its value at their centre."""
    rows = nodes.links[node, ROWS]
    spread_per_width = math.sqrt((rows + 1) / (rows - 1) / 12)  # that of evenly spaced rows
    stratum = leaves.stratum[nodes.links[node, SAMPLE]]
    total = 0.0
    for column in range(leaves.places.shape[1]):
        spread = (nodes.boxes[node, 1, column] - nodes.boxes[node, 0, column]) * spread_per_width
        if spread > 0:
            position = max((math.log2(spread) - BLUR_LOWEST_OCTAVE) * BLUR_STEPS_PER_OCTAVE, 0.0)
            step = int(position)
            if step + 1 >= pooling.blur.shape[2]:
                return np.inf
            below, above = pooling.blur[stratum, column, step], pooling.blur[stratum, column, step + 1]
            total += below + (position - step) * (above - below)
    return total


@inlined
def _poolable_noise(leaves: Leaves, nodes: Nodes, cell: int) -> float:
    if cell >= 0:
        return float(nodes.noise[cell])
    return float(leaves.noise[~cell]) if leaves.poolable[~cell] else 0.0


@inlined
def _pool_if_alike(leaves: Leaves, nodes: Nodes, pooling: Pooling, node: int) -> None:
    """Make one pool of a node whose halves are pools, if the covariance cannot tell them apart."""
    lower, upper = halves(nodes, node)
    lower_noise, upper_noise = _poolable_noise(leaves, nodes, lower), _poolable_noise(leaves, nodes, upper)
    if lower_noise == 0 or upper_noise == 0:
        return
    light_share = min(lower_noise, upper_noise) / (lower_noise + upper_noise)
    noise = max(lower_noise, upper_noise) * light_share
    if _blur(leaves, nodes, pooling, node) ** 2 > pooling.tolerance * noise:
        return
    # From the heavier half towards the lighter, so that a wild value with next to no weight costs no digits.
    heavy = _values(leaves, nodes, lower if lower_noise <= upper_noise else upper)
    light = _values(leaves, nodes, upper if lower_noise <= upper_noise else lower)
    averages = _values(leaves, nodes, node)
    for which in range(leaves.values.shape[1]):
        if abs(light[which] - heavy[which]) > pooling.widest[which]:
            return
        averages[which] = heavy[which] + light_share * (light[which] - heavy[which])
    nodes.noise[node] = noise
    nodes.links[node, POOLS] = 1


@inlined
def _sum_up(leaves: Leaves, nodes: Nodes, node: int) -> None:
    """Fill in a node's box and counts from its halves."""
    lower, upper = halves(nodes, node)
    nodes.links[node, SAMPLE] = sample_of(nodes, lower)
    nodes.links[node, ROWS] = rows_in(nodes, lower) + rows_in(nodes, upper)
    nodes.links[node, POOLS] = pools_in(nodes, lower) + pools_in(nodes, upper)
    low, high = _corners(leaves, nodes, node)
    lower_low, lower_high = _corners(leaves, nodes, lower)
    upper_low, upper_high = _corners(leaves, nodes, upper)
    for column in range(leaves.places.shape[1]):
        low[column] = min(lower_low[column], upper_low[column])
        high[column] = max(lower_high[column], upper_high[column])


@entry
def refresh(leaves: Leaves, nodes: Nodes, pooling: Pooling, roots: Ints) -> None:
    """Fill in the nodes that are out of date, from the leaves up."""
    path = np.empty(deepest(leaves), np.int64)
    for root in roots:
        path[0] = root
        depth = 1 if rows_in(nodes, root) == 0 else 0
        while depth:
            lower, upper = halves(nodes, path[depth - 1])
            if rows_in(nodes, lower) and rows_in(nodes, upper):
                depth -= 1
                _sum_up(leaves, nodes, path[depth])
                if pools_in(nodes, lower) == pools_in(nodes, upper) == 1:
                    _pool_if_alike(leaves, nodes, pooling, path[depth])
            else:
                path[depth] = upper if rows_in(nodes, lower) else lower
                depth += 1


@inlined
def _copy_node(source: Nodes, old: int, target: Nodes, new: int) -> None:
    for field in range(LINK_FIELDS):
        target.links[new, field] = source.links[old, field]
    for column in range(source.boxes.shape[2]):
        target.boxes[new, 0, column] = source.boxes[old, 0, column]
        target.boxes[new, 1, column] = source.boxes[old, 1, column]
    if source.links[old, POOLS] == 1:
        for which in range(source.values.shape[1]):
            target.values[new, which] = source.values[old, which]
        target.noise[new] = source.noise[old]


@entry
def copy_trees(leaves: Leaves, source: Nodes, roots: Ints, target: Nodes) -> int:
    """Copy the nodes that the roots reach, near ones together, and update `roots`. Returns their count."""
    waiting = np.empty(deepest(leaves), np.int64)  # copies that still link to the source
    used = variable(0)
    for stratum in range(len(roots)):
        if roots[stratum] < 0:
            continue
        _copy_node(source, roots[stratum], target, used)
        roots[stratum] = waiting[0] = used
        used += 1
        depth = 1
        while depth:
            depth -= 1
            node = waiting[depth]
            for side in (LOWER, UPPER):
                if target.links[node, side] >= 0:
                    _copy_node(source, variable(target.links[node, side]), target, used)
                    target.links[node, side] = waiting[depth] = used
                    used += 1
                    depth += 1
    return used


@entry
def assign_pools(leaves: Leaves, nodes: Nodes, roots: Ints, pool_of: Ints) -> None:
    """Write the cell of each held row's pool into its slot of `pool_of`."""
    waiting = np.empty((deepest(leaves), 2), np.int64)  # a cell, and the pool that it is in, if any
    for root in roots:
        waiting[0, 0], waiting[0, 1] = root, NO_CELL
        depth = 0 if root == NO_CELL else 1
        while depth:
            depth -= 1
            cell, pool = waiting[depth, 0], waiting[depth, 1]
            if pool == NO_CELL and pools_in(nodes, cell) == 1:
                pool = cell
            if cell < 0:
                pool_of[~cell] = pool
                continue
            for half in halves(nodes, cell):
                waiting[depth, 0], waiting[depth, 1] = half, pool
                depth += 1


@entry
def pools_holding(leaves: Leaves, nodes: Nodes, roots: Ints, slots: Ints, out: Ints) -> None:
    """Write the cell of the pool of each of a few held rows."""
    for at in range(len(slots)):
        cell = roots[leaves.stratum[slots[at]]]
        while pools_in(nodes, cell) > 1:
            cell = variable(nodes.links[cell, _side(leaves, slots[at], variable(nodes.links[cell, CUT]))])
        out[at] = cell
