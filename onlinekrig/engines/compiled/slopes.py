"""Derivatives of a weighted sum of covariances with respect to the covariance's parameters.

Each derivative has a *slot*. In their order, the slots are for the coefficients, each coordinate's
log scale, each element's shape, and the tangents. Points are columns, as in `covariance`.
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.covariance import (
    Program,
    coefficients_for,
    coordinate_row,
    diagonal_vector,
    element_distances,
)
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    aligned,
    keep,
    least,
    load,
    look_up,
    look_up_with_slope,
    padded,
    shift,
    splat,
    start,
    store,
    total,
    where_equal,
)

# For the point in hand, each element has these rows of scratch, with an entry for each other point.
_SQUARED = 0  # the squared distance, s
_TABLE_ROW = 1  # where the table has the profile at s
_VALUE = 2  # the profile
_SLOPE = 3  # its derivative by s
_COFACTOR = 4  # what multiplies the profile in the weighted sum
_PULL = _SQUARED  # in the end: the derivative of the weighted sum by s / 2
SLOPE_SCRATCH_ROWS = 5


class Slopes(NamedTuple):
    """Which derivatives to take, beyond those for coefficients and scales."""

    shapes: Ints  # (elements,) which table holds the derivative by the shape, or -1
    tables: Floats
    tangents: Ints  # (count, 2) an element, and the row where its embedding's derivative begins


@inner
def slot_count(program: Program, slopes: Slopes) -> int:
    return program.coefficients.size + len(program.caps) + len(program.spans) + len(slopes.tangents)


@inner
def _rows_of(scratch: Pointer, element: int, width: int) -> Pointer:
    return shift(scratch, element * SLOPE_SCRATCH_ROWS * width)


@inner
def _read_profile(table: Pointer, own: Pointer, first: int, width: int) -> None:
    """Fill an element's values and slopes from its distances, and clear its cofactors."""
    for j in range(first, width, LANES):
        value, slope = look_up_with_slope(table, shift(own, _TABLE_ROW * width + j), load(own, _SQUARED * width + j))
        store(own, _VALUE * width + j, value)
        store(own, _SLOPE * width + j, slope)
        store(own, _COFACTOR * width + j, splat(0.0))


@inner
def _add_product(
    members: Pointer,
    member_count: int,
    coefficients: Pointer,
    responses: int,
    b: Pointer,
    weights: Pointer,
    first: int,
    width: int,
    scratch: Pointer,
    sums: Pointer,
) -> None:
    """Add one product to its members' cofactors, and to the slots of one row of its coefficients."""
    for j in range(first, width, LANES):
        scaled = load(weights, j) * coefficients_for(coefficients, responses, b, j)
        by_coefficient = load(weights, j)
        for member in range(member_count):
            own = _rows_of(scratch, members[member], width)
            by_coefficient *= load(own, _VALUE * width + j)
            cofactor = scaled
            for other in range(member_count):
                if other != member:
                    cofactor *= load(_rows_of(scratch, members[other], width), _VALUE * width + j)
            store(own, _COFACTOR * width + j, load(own, _COFACTOR * width + j) + cofactor)
        for response in range(responses):
            at = response * LANES
            store(sums, at, load(sums, at) + where_equal(load(b, j), splat(response), by_coefficient))


@inner
def _add_shape_slope(table: Pointer, own: Pointer, first: int, width: int, slot: Pointer) -> None:
    running = load(slot, 0)
    for j in range(first, width, LANES):
        by_shape = look_up(table, shift(own, _TABLE_ROW * width + j), load(own, _SQUARED * width + j))
        running += by_shape * load(own, _COFACTOR * width + j)
    store(slot, 0, running)


@inner
def _replace_distances_by_pulls(own: Pointer, first: int, width: int) -> None:
    for j in range(first, width, LANES):
        store(own, _PULL * width + j, splat(2.0) * load(own, _SLOPE * width + j) * load(own, _COFACTOR * width + j))


@inner
def _add_scale_slope(
    coordinate: Pointer, i: int, cap: float, own: Pointer, first: int, width: int, slot: Pointer
) -> None:
    """The derivative of s / 2 by a log scale is minus that coordinate's part of s."""
    running = load(slot, 0)
    for j in range(first, width, LANES):
        gap = load(coordinate, j) - splat(coordinate[i])
        running -= least(gap * gap, splat(cap)) * load(own, _PULL * width + j)
    store(slot, 0, running)


@inner
def _add_tangent_slope(
    coordinate: Pointer, change: Pointer, i: int, own: Pointer, first: int, width: int, slot: Pointer
) -> None:
    """A parameter that moves a coordinate by `change` moves s / 2 by the gap times the gap's change."""
    running = load(slot, 0)
    for j in range(first, width, LANES):
        gap = load(coordinate, j) - splat(coordinate[i])
        running += gap * (load(change, j) - splat(change[i])) * load(own, _PULL * width + j)
    store(slot, 0, running)


@inner
def add_slopes(
    program: Program,
    slopes: Slopes,
    b: Pointer,
    stride: int,
    count: int,
    width: int,
    weights: Pointer,
    sums: Pointer,
    scratch: Pointer,
) -> None:
    """Add Σ weights[i, j] · ∂cov(b_i, b_j), over the upper triangle, to one vector in `sums` for each slot.

    `weights` is zero below the diagonal. `scratch` holds SLOPE_SCRATCH_ROWS · elements · width numbers.
    """
    elements = len(program.spans)
    responses = program.coefficients.shape[1]
    table_size = program.tables.shape[1] * LANES
    scale_sums = shift(sums, program.coefficients.size * LANES)
    shape_sums = shift(scale_sums, len(program.caps) * LANES)
    tangent_sums = shift(shape_sums, elements * LANES)
    for i in range(count):
        first = diagonal_vector(i)
        for element in range(elements):
            own = _rows_of(scratch, element, width)
            s = shift(own, _SQUARED * width)
            rows = shift(own, _TABLE_ROW * width)
            element_distances(program, element, shift(b, i), stride, b, stride, first, width, s, rows)
            _read_profile(shift(start(program.tables), element * table_size), own, first, width)

        row = shift(weights, i * stride)
        for product in range(len(program.bounds) - 1):
            members = shift(start(program.members), program.bounds[product])
            member_count = program.bounds[product + 1] - program.bounds[product]
            slot = (product * responses + int(b[i])) * responses
            coefficients = shift(start(program.coefficients), slot)
            own_sums = shift(sums, slot * LANES)
            _add_product(members, member_count, coefficients, responses, b, row, first, width, scratch, own_sums)

        for element in range(elements):
            own = _rows_of(scratch, element, width)
            if slopes.shapes[element] >= 0:
                table = shift(start(slopes.tables), slopes.shapes[element] * table_size)
                _add_shape_slope(table, own, first, width, shift(shape_sums, element * LANES))
            _replace_distances_by_pulls(own, first, width)
            for c in range(program.spans[element, 0], program.spans[element, 1]):
                coordinate = coordinate_row(b, stride, c)
                _add_scale_slope(coordinate, i, program.caps[c], own, first, width, shift(scale_sums, c * LANES))

        for tangent in range(len(slopes.tangents)):
            element, first_change_row = slopes.tangents[tangent, 0], slopes.tangents[tangent, 1]
            low, high = program.spans[element, 0], program.spans[element, 1]
            own = _rows_of(scratch, element, width)
            for c in range(low, high):
                coordinate = coordinate_row(b, stride, c)
                change = shift(b, (first_change_row + c - low) * stride)
                _add_tangent_slope(coordinate, change, i, own, first, width, shift(tangent_sums, tangent * LANES))


@entry
def weighted_slopes(program: Program, slopes: Slopes, columns: Floats, weights: Floats) -> Floats:
    """`add_slopes` as one number for each slot; `weights` is (n, as wide as `columns`)."""
    count = len(weights)
    width = padded(count)
    slots = slot_count(program, slopes)
    sums = aligned(slots * LANES)
    scratch = aligned(SLOPE_SCRATCH_ROWS * len(program.spans) * width)
    add_slopes(
        program, slopes, start(columns), columns.shape[1], count, width, start(weights), start(sums), start(scratch)
    )
    keep(scratch)
    result = np.empty(slots)
    for slot in range(slots):
        result[slot] = total(load(start(sums), slot * LANES))
    return result
