"""Cholesky's factorization and forward substitution for some hundreds of rows.

The factor is an upper triangle U with rows `stride` apart, and its size is a whole number of vectors. Both steps work
on a *panel* of eight rows and two vectors at a time. Its sixteen sums stay in registers, and each cache line that
is read from the factor serves them all.
"""

import math
from typing import TypeAlias

from onlinekrig.engines.compiled import inlined, inner
from onlinekrig.engines.compiled.simd import LANES, Pointer, Vector, load, shift, splat, store

PANEL_WIDTH = 2 * LANES

_Rows: TypeAlias = tuple[Vector, ...]  # one vector from each row of a panel


@inlined
def _loaded(first: Pointer, stride: int) -> _Rows:
    return (
        load(first, 0),
        load(first, stride),
        load(first, 2 * stride),
        load(first, 3 * stride),
        load(first, 4 * stride),
        load(first, 5 * stride),
        load(first, 6 * stride),
        load(first, 7 * stride),
    )


@inlined
def _less(rows: _Rows, weights: Pointer, known: Vector) -> _Rows:
    """Each row less its weight times `known`."""
    return (
        rows[0] - splat(weights[0]) * known,
        rows[1] - splat(weights[1]) * known,
        rows[2] - splat(weights[2]) * known,
        rows[3] - splat(weights[3]) * known,
        rows[4] - splat(weights[4]) * known,
        rows[5] - splat(weights[5]) * known,
        rows[6] - splat(weights[6]) * known,
        rows[7] - splat(weights[7]) * known,
    )


@inlined
def _moved_up(rows: _Rows) -> _Rows:
    """Without the first row. The last place means nothing."""
    return rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7], splat(0.0)


@inlined
def _reduced(factor: Pointer, stride: int, top: int, columns: Pointer, step: int) -> tuple[_Rows, _Rows]:
    """The panel from row `top` of some columns, whose rows are `step` apart, less what the rows above explain."""
    left, right = _loaded(shift(columns, top * step), step), _loaded(shift(columns, top * step + LANES), step)
    for above in range(top):
        weights = shift(factor, above * stride + top)
        left = _less(left, weights, load(columns, above * step))
        right = _less(right, weights, load(columns, above * step + LANES))
    return left, right


@inner
def substitute(factor: Pointer, stride: int, inverses: Pointer, count: int, columns: Pointer, step: int) -> None:
    """Replace the first `count` rows of PANEL_WIDTH columns by U⁻ᵀ times them, and the rest of their last panel.

    `inverses` are those of the factor's diagonal.
    """
    for top in range(0, count, LANES):
        left, right = _reduced(factor, stride, top, columns, step)
        for within in range(LANES):
            row = top + within
            first, second = left[0] * splat(inverses[row]), right[0] * splat(inverses[row])
            store(columns, row * step, first)
            store(columns, row * step + LANES, second)
            weights = shift(factor, row * stride + row + 1)
            left, right = _less(_moved_up(left), weights, first), _less(_moved_up(right), weights, second)


@inner
def factor(system: Pointer, stride: int, size: int, width: int, floors: Pointer, inverses: Pointer) -> bool:
    """Factor the first `size` columns, and substitute the others up to `width`, which is a whole number of panels.

    False if a pivot is not above its floor.
    """
    for first in range(0, width, PANEL_WIDTH):
        columns = shift(system, first)
        substitute(system, stride, inverses, min(first, size), columns, stride)
        for top in range(first, min(first + PANEL_WIDTH, size), LANES):  # the panels that hold the diagonal
            left, right = _reduced(system, stride, top, columns, stride)
            for row in range(top, top + LANES):
                store(columns, row * stride, left[0])
                store(columns, row * stride + LANES, right[0])
                pivot = system[row * stride + row]
                if not pivot > floors[row]:
                    return False
                inverses[row] = 1 / math.sqrt(pivot)
                one, two = left[0] * splat(inverses[row]), right[0] * splat(inverses[row])
                store(columns, row * stride, one)
                store(columns, row * stride + LANES, two)
                weights = shift(system, row * stride + row + 1)
                left, right = _less(_moved_up(left), weights, one), _less(_moved_up(right), weights, two)
    return True
