"""Conditioning eight targets on their own few neighbours at once, one target in each lane.

The system is that of `systems`, after `factor_core`. Each lane gathers its own rows and columns from it.
"""

import numpy as np

from onlinekrig.engines.compiled import inlined, inner
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    Vector,
    at_most,
    gather,
    gather_entries,
    if_at_most,
    load,
    root,
    shift,
    splat,
    store,
)

GROUP = 32  # the most targets that share a factorization; each has one bit in `Bench.users`
_PANEL = 4  # rows factored together, in registers
ROW_OFFSETS = _PANEL * LANES


@inner
def fringe_room(fringe: int) -> int:
    """How many floats `add_fringe` needs for targets with up to so many neighbours of their own."""
    rows = fringe + _PANEL - 1
    return (1 + rows * (rows + 2)) * LANES


@inlined
def _pivot(value: Vector, row: int, counts: Vector) -> Vector:
    """Infinite in the lanes that lack this row, which makes the row zero there."""
    return if_at_most(counts, splat(row), splat(np.inf), value)


@inlined
def _factor_panel(
    system: Pointer, own: Pointer, rows: Pointer, floors: Pointer, counts: Vector, top: int, size: int, out: Pointer
) -> bool:
    """Rows `top` to `top + 3` (a to d) of the factors, right of their diagonal block. False if one is singular.

    `out` holds the factors column by column. `rows` are the offsets of the four rows in the system.
    """
    step = size * LANES
    row_a, row_b, row_c, row_d = rows, shift(rows, LANES), shift(rows, 2 * LANES), shift(rows, 3 * LANES)
    at_a = shift(own, top * GROUP)
    at_b, at_c, at_d = shift(at_a, GROUP), shift(at_a, 2 * GROUP), shift(at_a, 3 * GROUP)
    aa, ab = gather_entries(system, row_a, at_a), gather_entries(system, row_a, at_b)
    ac, ad = gather_entries(system, row_a, at_c), gather_entries(system, row_a, at_d)
    bb, bc = gather_entries(system, row_b, at_b), gather_entries(system, row_b, at_c)
    bd, cc = gather_entries(system, row_b, at_d), gather_entries(system, row_c, at_c)
    cd, dd = gather_entries(system, row_c, at_d), gather_entries(system, row_d, at_d)
    above = shift(out, top * step)  # the panel's own four columns, in the rows that are done
    for p in range(0, top * LANES, LANES):
        a, b, c, d = load(above, p), load(above, step + p), load(above, 2 * step + p), load(above, 3 * step + p)
        aa, ab, ac, ad = aa - a * a, ab - a * b, ac - a * c, ad - a * d
        bb, bc, bd = bb - b * b, bc - b * c, bd - b * d
        cc, cd, dd = cc - c * c, cd - c * d, dd - d * d

    # The block as L D Lᵀ, so that no step waits for a square root. `ba` is how much of row a leaves row b.
    one = splat(1.0)
    aa = _pivot(aa, top, counts)
    over_a = one / aa
    ba, ca, da = ab * over_a, ac * over_a, ad * over_a
    bb, bc, bd = _pivot(bb - ba * ab, top + 1, counts), bc - ba * ac, bd - ba * ad
    over_b = one / bb
    cb, db = bc * over_b, bd * over_b
    cc, cd = _pivot(cc - ca * ac - cb * bc, top + 2, counts), cd - ca * ad - cb * bd
    over_c = one / cc
    dc = cd * over_c
    dd = _pivot(dd - da * ad - db * bd - dc * cd, top + 3, counts)
    too_small = at_most(aa, gather(floors, at_a)) | at_most(bb, gather(floors, at_b))
    if too_small | at_most(cc, gather(floors, at_c)) | at_most(dd, gather(floors, at_d)):
        return False
    scale_a, scale_b, scale_c, scale_d = root(over_a), root(over_b), root(over_c), root(one / dd)

    for j in range(top + _PANEL, size + 2):
        at = shift(own, j * GROUP)
        column = shift(out, j * step)
        a, b = gather_entries(system, row_a, at), gather_entries(system, row_b, at)
        c, d = gather_entries(system, row_c, at), gather_entries(system, row_d, at)
        for p in range(0, top * LANES, LANES):
            shared = load(column, p)
            a, b = a - load(above, p) * shared, b - load(above, step + p) * shared
            c, d = c - load(above, 2 * step + p) * shared, d - load(above, 3 * step + p) * shared
        b = b - ba * a
        c = c - ca * a - cb * b
        d = d - da * a - db * b - dc * c
        store(column, top * LANES, a * scale_a)
        store(column, (top + 1) * LANES, b * scale_b)
        store(column, (top + 2) * LANES, c * scale_c)
        store(column, (top + 3) * LANES, d * scale_d)
    return True


@inner
def add_fringe(
    system: Pointer,
    stride: int,
    m: int,
    first: int,
    lanes: int,
    own: Pointer,
    counts: Pointer,
    floors: Pointer,
    mean: Pointer,
    variance: Pointer,
    small: Pointer,
    rows: Pointer,
) -> bool:
    """Condition the `lanes` targets from `first` on. Returns False if the system of one is singular.

    `own[target::GROUP]` lists a target's `counts[target]` columns in rising order, and is written beyond those.
    `small` is as large as `fringe_room` says, and `rows` holds `ROW_OFFSETS` integers.
    """
    own = shift(own, first)
    size = 0
    for lane in range(lanes):
        size = max(size, counts[first + lane])
    size = (size + _PANEL - 1) & -_PANEL
    for lane in range(LANES):
        count = counts[first + lane] if lane < lanes else 0
        small[lane] = count
        for j in range(count, size):  # any column would do, and the last keeps the list rising
            own[j * GROUP + lane] = m - 1
        own[size * GROUP + lane] = m  # the responses
        own[(size + 1) * GROUP + lane] = m + 1 + first + lane  # the target
    factors = shift(small, LANES)
    for top in range(0, size, _PANEL):
        for row in range(_PANEL):
            for lane in range(LANES):
                rows[row * LANES + lane] = own[(top + row) * GROUP + lane] * stride
        if not _factor_panel(system, own, rows, floors, load(small, 0), top, size, factors):
            return False
    responses, links = shift(factors, size * size * LANES), shift(factors, (size + 1) * size * LANES)
    estimate, left = load(mean, first), load(variance, first)
    for p in range(0, size * LANES, LANES):
        link = load(links, p)
        estimate += link * load(responses, p)
        left -= link * link
    store(mean, first, estimate)
    store(variance, first, left)
    return True
