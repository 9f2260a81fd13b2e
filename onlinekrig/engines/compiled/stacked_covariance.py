"""Covariances within eight small sets of points at once, and their derivatives.

Each set has one lane of every vector, so no lane is wasted on a short row or on the other triangle. A *strip* is a
vector for each point. A matrix is a strip for each point, of which the lower triangle is used.
"""

from typing import NamedTuple

from onlinekrig.engines.compiled import inlined, inner
from onlinekrig.engines.compiled.covariance import Program, coordinate_row
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    Vector,
    least,
    load,
    look_up,
    look_up_with_slope,
    shift,
    splat,
    start,
    store,
    table_rows,
    where_equal,
)
from onlinekrig.engines.compiled.slopes import Slopes

BLOCK = 4  # points that are taken together, so a strip needs three spare vectors
# For each point, an element has these strips: its profile, and the derivatives of that by s = r² and by the shape.
_VALUE, _SLOPE, _BY_SHAPE = 0, 1, 2
PROFILE_STRIPS = 3
SCRATCH_STRIPS = 4  # of a stack's `weights` and `scratch`


class Stack(NamedTuple):
    """Eight sets of `size` points, with working memory. Strips are `stride` apart."""

    size: int
    stride: int
    points: Pointer  # strips for the response's number, the embedding, and what follows that in a record
    profiles: Pointer  # PROFILE_STRIPS for each point and element
    cofactors: Pointer  # a strip for each element: what multiplies its profile in the covariance
    weights: Pointer  # two strips: those of one point's covariances in two weighted sums
    scratch: Pointer  # two strips


@inner
def stack_in(memory: Pointer, size: int, stride: int, points: Pointer, elements: int) -> Stack:
    """A stack that works in `memory`, which must come in as zeros or from an earlier stack."""
    cofactors = shift(memory, SCRATCH_STRIPS * stride)
    profiles = shift(cofactors, elements * stride)
    return Stack(
        size=size,
        stride=stride,
        points=points,
        profiles=profiles,
        cofactors=cofactors,
        weights=shift(memory, 2 * stride),
        scratch=memory,
    )


@inlined
def _profiles_of(stack: Stack, elements: int, i: int, element: int) -> Pointer:
    return shift(stack.profiles, (i * elements + element) * PROFILE_STRIPS * stack.stride)


@inlined
def _squared_gap(coordinate: Pointer, j: int, own: Vector, cap: Vector) -> Vector:
    gap = load(coordinate, j) - own
    return least(gap * gap, cap)


@inlined
def _read_profile(program: Program, slopes: Slopes, stack: Stack, element: int, i: int) -> None:
    """Fill an element's strips for point i and those before it."""
    stride, at = stack.stride, i * LANES
    s, rows = stack.scratch, shift(stack.scratch, stride)
    for j in range(0, at + LANES, BLOCK * LANES):
        a = b = c = d = splat(0.0)
        for column in range(program.spans[element, 0], program.spans[element, 1]):
            coordinate = coordinate_row(stack.points, stride, column)
            own, cap = load(coordinate, at), splat(start(program.caps)[column])
            a += _squared_gap(coordinate, j, own, cap)
            b += _squared_gap(coordinate, j + LANES, own, cap)
            c += _squared_gap(coordinate, j + 2 * LANES, own, cap)
            d += _squared_gap(coordinate, j + 3 * LANES, own, cap)
        store(s, j, a)
        store(s, j + LANES, b)
        store(s, j + 2 * LANES, c)
        store(s, j + 3 * LANES, d)
        store(rows, j, table_rows(a))
        store(rows, j + LANES, table_rows(b))
        store(rows, j + 2 * LANES, table_rows(c))
        store(rows, j + 3 * LANES, table_rows(d))
    table_size = program.tables.shape[1] * LANES
    table = shift(start(program.tables), element * table_size)
    out = _profiles_of(stack, len(program.spans), i, element)
    for j in range(0, at + LANES, LANES):
        value, slope = look_up_with_slope(table, shift(rows, j), load(s, j))
        store(out, _VALUE * stride + j, value)
        store(out, _SLOPE * stride + j, slope)
    if slopes.shapes[element] >= 0:
        table = shift(start(slopes.tables), slopes.shapes[element] * table_size)
        for j in range(0, at + LANES, LANES):
            store(out, _BY_SHAPE * stride + j, look_up(table, shift(rows, j), load(s, j)))


@inner
def _fill_coefficients(matrix: Pointer, responses: int, response: Pointer, at: int, out: Pointer) -> None:
    """A strip of the entries of a matrix between responses, for the point at `at` and each up to it."""
    for b in range(responses):
        entry = splat(0.0)
        for a in range(responses):
            entry += where_equal(load(response, at), splat(a), splat(matrix[a * responses + b]))
        for j in range(0, at + LANES, LANES):
            picked = where_equal(load(response, j), splat(b), entry)
            store(out, j, picked + load(out, j) if b else picked)


@inlined
def _times_members(
    program: Program, stack: Stack, i: int, strip: Pointer, low: int, high: int, skipped: int, room: Pointer
) -> Pointer:
    """A strip times point i's profiles of all the members from `low` to `high` but one. It may be put in `room`."""
    for member in range(low, high):
        if member != skipped:
            values = _profiles_of(stack, len(program.spans), i, program.members[member])
            for j in range(0, (i + 1) * LANES, LANES):
                store(room, j, load(strip, j) * load(values, j))
            strip = room
    return strip


@inner
def fill_stack(program: Program, slopes: Slopes, stack: Stack, out: Pointer) -> None:
    """Write the covariances to the matrix `out`, and keep in the stack what `add_stack_slopes` needs."""
    elements, responses = len(program.spans), program.coefficients.shape[1]
    partial = stack.scratch  # the product of the members so far
    for i in range(stack.size):
        end = (i + 1) * LANES
        for element in range(elements):
            _read_profile(program, slopes, stack, element, i)
        row = shift(out, i * stack.stride)
        for product in range(len(program.bounds) - 1):
            matrix = shift(start(program.coefficients), product * responses * responses)
            _fill_coefficients(matrix, responses, stack.points, i * LANES, partial)
            low, high = program.bounds[product], program.bounds[product + 1]
            _times_members(program, stack, i, partial, low, high, low, partial)
            values = _profiles_of(stack, elements, i, program.members[low])
            for j in range(0, end, LANES):
                value = load(partial, j) * load(values, j)
                store(row, j, value + load(row, j) if product else value)


@inlined
def _add_to(sums: Pointer, slot: int, first: Vector, second: Vector) -> None:
    at = 2 * slot * LANES
    store(sums, at, load(sums, at) + first)
    store(sums, at + LANES, load(sums, at + LANES) + second)


@inlined
def _add_product(program: Program, stack: Stack, product: int, i: int, sums: Pointer) -> None:
    """Add one product to its members' cofactors, and to the slots of its coefficients."""
    elements, responses = len(program.spans), program.coefficients.shape[1]
    stride, at, response = stack.stride, i * LANES, stack.points
    first_slot = product * responses * responses
    coefficients, partial = stack.scratch, shift(stack.scratch, stride)
    _fill_coefficients(shift(start(program.coefficients), first_slot), responses, response, at, coefficients)
    low, high = program.bounds[product], program.bounds[product + 1]
    for member in range(low, high):
        scaled = _times_members(program, stack, i, coefficients, low, high, member, partial)
        cofactor = shift(stack.cofactors, program.members[member] * stride)
        for j in range(0, at + LANES, LANES):
            store(cofactor, j, load(cofactor, j) + load(scaled, j))
    whole = _times_members(
        program, stack, i, _profiles_of(stack, elements, i, program.members[low]), low, high, low, partial
    )
    for b in range(responses):
        first = second = splat(0.0)
        for j in range(0, at + LANES, LANES):
            value = where_equal(load(response, j), splat(b), load(whole, j))
            first += value * load(stack.weights, j)
            second += value * load(stack.weights, stride + j)
        for a in range(responses):
            is_own = where_equal(load(response, at), splat(a), splat(1.0))
            _add_to(sums, first_slot + a * responses + b, is_own * first, is_own * second)


@inlined
def _add_element(program: Program, slopes: Slopes, stack: Stack, element: int, i: int, sums: Pointer) -> None:
    """Add to the slots of one element's scales, shape and tangents, and clear its cofactors."""
    stride, at = stack.stride, i * LANES
    scale_slot = program.coefficients.size
    shape_slot = scale_slot + len(program.caps)
    tangent_slot = shape_slot + len(program.spans)
    profiles = _profiles_of(stack, len(program.spans), i, element)
    cofactor = shift(stack.cofactors, element * stride)
    if slopes.shapes[element] >= 0:
        first = second = splat(0.0)
        for j in range(0, at + LANES, LANES):
            by_shape = load(cofactor, j) * load(profiles, _BY_SHAPE * stride + j)
            first += by_shape * load(stack.weights, j)
            second += by_shape * load(stack.weights, stride + j)
        _add_to(sums, shape_slot + element, first, second)

    pulls = stack.scratch  # a strip for each weighted sum: its derivative by s / 2
    for j in range(0, at + LANES, LANES):
        pull = splat(2.0) * load(cofactor, j) * load(profiles, _SLOPE * stride + j)
        store(pulls, j, pull * load(stack.weights, j))
        store(pulls, stride + j, pull * load(stack.weights, stride + j))
        store(cofactor, j, splat(0.0))

    low, high = program.spans[element, 0], program.spans[element, 1]
    for column in range(low, high):  # the derivative of s / 2 by a log scale is minus that coordinate's part of s
        coordinate = coordinate_row(stack.points, stride, column)
        own, cap = load(coordinate, at), splat(start(program.caps)[column])
        first = second = odd_first = odd_second = splat(0.0)
        for j in range(0, at, 2 * LANES):  # it may take in point i itself, whose gap is zero
            part, odd_part = _squared_gap(coordinate, j, own, cap), _squared_gap(coordinate, j + LANES, own, cap)
            first -= part * load(pulls, j)
            second -= part * load(pulls, stride + j)
            odd_first -= odd_part * load(pulls, j + LANES)
            odd_second -= odd_part * load(pulls, stride + j + LANES)
        _add_to(sums, scale_slot + column, first + odd_first, second + odd_second)

    for tangent in range(len(slopes.tangents)):  # which moves s / 2 by each gap times that gap's change
        if slopes.tangents[tangent, 0] != element:
            continue
        for column in range(low, high):
            coordinate = coordinate_row(stack.points, stride, column)
            change = shift(stack.points, (slopes.tangents[tangent, 1] + column - low) * stride)
            own, own_change = load(coordinate, at), load(change, at)
            first = second = splat(0.0)
            for j in range(0, at, LANES):
                moved = (load(coordinate, j) - own) * (load(change, j) - own_change)
                first += moved * load(pulls, j)
                second += moved * load(pulls, stride + j)
            _add_to(sums, tangent_slot + tangent, first, second)


@inner
def add_stack_slopes(program: Program, slopes: Slopes, stack: Stack, u: Pointer, v: Pointer, sums: Pointer) -> None:
    """Add uᵀ ∂K u and uᵀ ∂K v to two vectors in `sums` for each slot of `slopes`. u and v are strips."""
    stride, weights = stack.stride, stack.weights
    for i in range(stack.size):
        at = i * LANES
        own_u, own_v = load(u, at), load(v, at)
        for j in range(0, at, LANES):  # an entry off the diagonal stands for two
            store(weights, j, (own_u + own_u) * load(u, j))
            store(weights, stride + j, own_u * load(v, j) + own_v * load(u, j))
        store(weights, at, own_u * own_u)
        store(weights, stride + at, own_u * own_v)
        for product in range(len(program.bounds) - 1):
            _add_product(program, stack, product, i, sums)
        for element in range(len(program.spans)):
            _add_element(program, slopes, stack, element, i, sums)
