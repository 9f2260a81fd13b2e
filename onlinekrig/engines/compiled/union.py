"""Which targets of a group use each neighbour.

The search lists a neighbour in the same place for as long as consecutive targets keep it. So only the
places that change are looked up. Lists in any other order give the same result, more slowly.
"""

from onlinekrig.arrays import Ints
from onlinekrig.engines.compiled import inlined
from onlinekrig.engines.compiled.simd import LANES, WORD, Pointer, differing, lowest_bit, shift, start, variable

_GOLDEN_RATIO_HASH = 0x9E3779B1  # Knuth's multiplier, which scatters consecutive slots over a table
_NO_CELL = -1  # for a place that holds padding


@inlined
def _changed_places(before: Pointer, now: Pointer, count: int) -> int:
    """A bit for each of up to `WORD` places in which two lists differ."""
    whole = count & -LANES
    bits = 0
    for j in range(0, whole, LANES):
        bits |= differing(before, now, j) << j
    for j in range(whole, count):
        bits |= variable(before[j] != now[j]) << j
    return bits


@inlined
def _cell_for(table: Pointer, mask: int, key: int) -> int:
    """The cell that holds this key, or else the empty one that it should go into."""
    cell = 2 * ((key * _GOLDEN_RATIO_HASH >> 20) & mask)
    while table[cell] != key and table[cell] != 0:
        cell = (cell + 2) & (2 * mask)
    return cell


@inlined
def tally_users(
    neighbours: Ints, first: int, count: int, most: int, table: Pointer, mask: int, cells: Pointer, scratch: Pointer
) -> int:
    """Enter the neighbours of `count` targets in a table as `local.unite` describes it, and list their `cells`.

    Returns how many there are. It gives up after the target with which they exceed `most`.
    `scratch` holds two numbers for each place in a list.
    """
    k = neighbours.shape[1]
    held = scratch  # by place: the cell of the neighbour there,
    since = shift(scratch, k)  # and the bit of the target at which it came
    for j in range(k):
        held[j] = _NO_CELL
    m = 0
    for target in range(count):
        listed = shift(start(neighbours), (first + target) * k)
        for word in range(0, k, WORD):
            places = min(WORD, k - word)
            changed = (2 << (places - 1)) - 1
            if target:
                changed = _changed_places(shift(listed, word - k), shift(listed, word), places)
            while changed:
                j = word + lowest_bit(changed)
                changed &= changed - 1
                if held[j] != _NO_CELL:
                    table[held[j] + 1] |= (1 << target) - since[j]
                key = variable(listed[j]) + 1
                cell = _NO_CELL
                if key:
                    cell = cells[m] = _cell_for(table, mask, key)
                    m += table[cell] == 0
                    table[cell] = key
                held[j], since[j] = cell, 1 << target
        if m > most:
            return m
    for j in range(k):
        if held[j] != _NO_CELL:
            table[held[j] + 1] |= (1 << count) - since[j]
    return m
