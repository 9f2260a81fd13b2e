"""Covariances of point values, and their derivatives with respect to the parameters.

Points come as *columns*: one row for the response's number, then one for each embedded
coordinate, `stride` apart and padded to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    Vector,
    aligned,
    decay,
    dot,
    fma,
    keep,
    least,
    load,
    look_up,
    look_up_at,
    look_up_with_slope,
    padded,
    root,
    shift,
    splat,
    start,
    store,
    table_rows,
    total,
    variable,
    where_equal,
)

_FARTHEST = 230.0  # exp(-230) is 1e-100; products of smaller numbers would be subnormal, and slow


class Program(NamedTuple):
    """A kernel as flat arrays. Product p multiplies `members[bounds[p]:bounds[p + 1]]`."""

    spans: Ints  # (elements, 2) the embedded coordinates of each
    caps: Floats  # (coordinates,)
    tables: Floats  # (elements, table rows, 8)
    closed: Floats  # (elements, 3) see `Profile.closed_form`
    members: Ints
    bounds: Ints
    coefficients: Floats  # (products, responses, responses)


class Slopes(NamedTuple):
    """Which derivatives to take, beyond those for coefficients and scales."""

    shapes: Ints  # (elements,) which table holds the derivative by the shape, or -1
    tables: Floats
    tangents: Ints  # (count, 2) an element, and the row where its embedding's derivative begins


@inner
def _distances(
    program: Program,
    element: int,
    a: Pointer,
    a_stride: int,
    b: Pointer,
    stride: int,
    first: int,
    last: int,
    s: Pointer,
    rows: Pointer,
) -> None:
    low, high = program.spans[element, 0], program.spans[element, 1]
    caps = start(program.caps)
    if high - low == 2 and caps[low] == caps[low + 1] == np.inf:  # the plane, kept in registers
        x, y = splat(a[(low + 1) * a_stride]), splat(a[(low + 2) * a_stride])
        for j in range(first, last, LANES):
            dx, dy = load(b, (low + 1) * stride + j) - x, load(b, (low + 2) * stride + j) - y
            squared = fma(dy, dy, dx * dx)
            store(s, j, squared)
            store(rows, j, table_rows(squared))
        return
    for j in range(first, last, LANES):
        squared = splat(0.0)
        for c in range(low, high):
            gap = load(b, (c + 1) * stride + j) - splat(a[(c + 1) * a_stride])
            squared += least(gap * gap, splat(caps[c]))
        store(s, j, squared)
        store(rows, j, table_rows(squared))


@inner
def _coefficients(row: Pointer, responses: int, b: Pointer, j: int) -> Vector:
    if responses == 1:
        return splat(row[0])
    picked = splat(0.0)
    for response in range(responses):
        picked += where_equal(load(b, j), splat(response), splat(row[response]))
    return picked


@inner
def _closed_form(form: Pointer, s: Vector) -> Vector:
    if form[0] < 0:
        return decay(least(s * splat(0.5), splat(_FARTHEST)))
    z = least(root(s * splat(form[0])), splat(_FARTHEST))
    return decay(z) if form[1] == 0 else decay(z) * fma(fma(z, splat(form[2]), splat(form[1])), z, splat(1.0))


@inner
def _fill_single(
    program: Program,
    a: Pointer,
    a_stride: int,
    count: int,
    b: Pointer,
    stride: int,
    width: int,
    full_rows: int,
    out: Pointer,
    out_stride: int,
) -> None:
    """`fill` for one term and one response, in two long loops that keep the processor's pipes full."""
    caps, dims, form, table = start(program.caps), len(program.caps), start(program.closed), start(program.tables)
    variance, planar = splat(program.coefficients[0, 0, 0]), dims == 2 and caps[0] == caps[1] == np.inf
    for i in range(count):
        first, row = 0 if i < full_rows else i & -LANES, shift(out, i * out_stride)
        if planar:
            x, y = splat(a[a_stride + i]), splat(a[2 * a_stride + i])
            for j in range(first, width, LANES):
                dx, dy = load(b, stride + j) - x, load(b, 2 * stride + j) - y
                store(row, j, fma(dy, dy, dx * dx))
        else:
            for j in range(first, width, LANES):
                squared = splat(0.0)
                for c in range(dims):
                    gap = load(b, (c + 1) * stride + j) - splat(a[(c + 1) * a_stride + i])
                    squared += least(gap * gap, splat(caps[c]))
                store(row, j, squared)
    rate, linear, quadratic, farthest = splat(form[0]), splat(form[1]), splat(form[2]), splat(_FARTHEST)
    kind = 0 if form[0] == 0 else 1 if form[0] < 0 else 2 if form[1] == 0 else 3
    for i in range(count):
        first, row = 0 if i < full_rows else i & -LANES, shift(out, i * out_stride)
        if kind == 0:
            for j in range(first, width, LANES):
                store(row, j, variance * look_up_at(table, shift(row, j)))
        elif kind == 1:
            for j in range(first, width, LANES):
                store(row, j, variance * decay(least(load(row, j) * splat(0.5), farthest)))
        elif kind == 2:
            for j in range(first, width, LANES):
                store(row, j, variance * decay(least(root(load(row, j)), farthest)))
        else:
            for j in range(first, width, LANES):
                z = least(root(load(row, j) * rate), farthest)
                store(row, j, variance * decay(z) * fma(fma(z, quadratic, linear), z, splat(1.0)))


@inner
def fill(
    program: Program,
    a: Pointer,
    a_stride: int,
    count: int,
    b: Pointer,
    stride: int,
    width: int,
    full_rows: int,
    out: Pointer,
    out_stride: int,
    scratch: Pointer,
) -> None:
    """out[i, j] = cov(a_i, b_j). Rows from `full_rows` on begin at the diagonal's vector.

    `scratch` holds 3 · width numbers.
    """
    if program.coefficients.size == 1 and len(program.spans) == 1:
        return _fill_single(program, a, a_stride, count, b, stride, width, full_rows, out, out_stride)
    s, rows, partial = scratch, shift(scratch, width), shift(scratch, 2 * width)
    responses = program.coefficients.shape[1]
    for i in range(count):
        first = 0 if i < full_rows else i & -LANES
        point, row = shift(a, i), shift(out, i * out_stride)
        for product in range(len(program.bounds) - 1):
            coefficients = shift(start(program.coefficients), (product * responses + int(a[i])) * responses)
            opening, closing = program.bounds[product], program.bounds[product + 1] - 1
            for member in range(opening, closing + 1):
                element = program.members[member]
                table = shift(start(program.tables), element * program.tables.shape[1] * LANES)
                _distances(program, element, point, a_stride, b, stride, first, width, s, rows)
                form = shift(start(program.closed), 3 * element)
                for j in range(first, width, LANES):
                    value = _closed_form(form, load(s, j)) if form[0] else look_up(table, shift(rows, j), load(s, j))
                    value *= _coefficients(coefficients, responses, b, j) if member == opening else load(partial, j)
                    if member < closing:
                        store(partial, j, value)
                    else:
                        store(row, j, value + load(row, j) if product else value)


@inner
def slot_count(program: Program, slopes: Slopes) -> int:
    return program.coefficients.size + len(program.caps) + len(program.spans) + len(slopes.tangents)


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
    """Add Σ weights[i, j] · ∂cov(b_i, b_j), over the upper triangle, to one vector for each slot.

    The slots are the coefficients, each coordinate's log scale, each element's shape, and the
    tangents. `weights` is zero below the diagonal; `scratch` holds 5 · elements · width numbers.
    """
    elements, responses = len(program.spans), program.coefficients.shape[1]
    table_size = program.tables.shape[1] * LANES
    scale_slots = program.coefficients.size
    shape_slots = scale_slots + len(program.caps)
    for i in range(count):
        first, point, row = i & -LANES, shift(b, i), shift(weights, i * stride)
        for element in range(elements):
            s = shift(scratch, 5 * element * width)
            rows = shift(s, width)
            table = shift(start(program.tables), element * table_size)
            _distances(program, element, point, stride, b, stride, first, width, s, rows)
            for j in range(first, width, LANES):
                value, slope = look_up_with_slope(table, shift(rows, j), load(s, j))
                store(s, 2 * width + j, value)
                store(s, 3 * width + j, slope)
                store(s, 4 * width + j, splat(0.0))
        # What multiplies each element's value in the weighted sum goes to its fifth row.
        for product in range(len(program.bounds) - 1):
            slot = (product * responses + int(b[i])) * responses
            opening, closing = program.bounds[product], program.bounds[product + 1]
            for j in range(first, width, LANES):
                scaled = load(row, j) * _coefficients(shift(start(program.coefficients), slot), responses, b, j)
                whole = load(row, j)
                for member in range(opening, closing):
                    own = 5 * program.members[member] * width + j
                    whole *= load(scratch, own + 2 * width)
                    others = scaled
                    for other in range(opening, closing):
                        if other != member:
                            others *= load(scratch, (5 * program.members[other] + 2) * width + j)
                    store(scratch, own + 4 * width, load(scratch, own + 4 * width) + others)
                for response in range(responses):
                    at = (slot + response) * LANES
                    store(sums, at, load(sums, at) + where_equal(load(b, j), splat(response), whole))
        for element in range(elements):
            s = shift(scratch, 5 * element * width)
            if slopes.shapes[element] >= 0:
                table = shift(start(slopes.tables), slopes.shapes[element] * table_size)
                at = (shape_slots + element) * LANES
                running = load(sums, at)
                for j in range(first, width, LANES):
                    running += look_up(table, shift(s, width + j), load(s, j)) * load(s, 4 * width + j)
                store(sums, at, running)
            for j in range(first, width, LANES):
                store(s, j, splat(2.0) * load(s, 3 * width + j) * load(s, 4 * width + j))
            for c in range(program.spans[element, 0], program.spans[element, 1]):
                coordinate, cap = shift(b, (c + 1) * stride), splat(program.caps[c])
                running = load(sums, (scale_slots + c) * LANES)
                for j in range(first, width, LANES):
                    gap = load(coordinate, j) - splat(coordinate[i])
                    running -= least(gap * gap, cap) * load(s, j)
                store(sums, (scale_slots + c) * LANES, running)
        for tangent in range(len(slopes.tangents)):
            element, at = slopes.tangents[tangent, 0], (shape_slots + elements + tangent) * LANES
            s, low = shift(scratch, 5 * element * width), program.spans[element, 0]
            running = load(sums, at)
            for c in range(low, program.spans[element, 1]):
                coordinate = shift(b, (c + 1) * stride)
                change = shift(b, (slopes.tangents[tangent, 1] + c - low) * stride)
                for j in range(first, width, LANES):
                    gap = load(coordinate, j) - splat(coordinate[i])
                    running += gap * (load(change, j) - splat(change[i])) * load(s, j)
            store(sums, at, running)


@entry
def as_columns(embedded: Floats, response: Ints) -> Floats:
    """(1 + coordinates, n padded) from (n, coordinates), with a spare vector at the end."""
    count, size = embedded.shape
    stride = padded(count) + LANES
    columns = aligned((size + 1) * stride).reshape(size + 1, stride)
    for i in range(count):
        columns[0, i] = response[i]
        for c in range(size):
            columns[c + 1, i] = embedded[i, c]
    return columns


@entry
def cross(program: Program, a: Floats, b: Floats, upper_only: bool, out: Floats) -> None:
    """Fill `out`, whose width is a whole number of vectors, with cov(a_i, b_j)."""
    count, width = out.shape
    scratch = aligned(3 * width)
    full_rows = 0 if upper_only else count
    fill(
        program, start(a), a.shape[1], count, start(b), b.shape[1], width, full_rows, start(out), width, start(scratch)
    )
    keep(scratch)


@entry
def weighted_slopes(program: Program, slopes: Slopes, columns: Floats, weights: Floats) -> Floats:
    """`add_slopes` as one number for each slot; `weights` is (n, as wide as `columns`)."""
    count, width = len(weights), padded(len(weights))
    slots = slot_count(program, slopes)
    sums, scratch = aligned(slots * LANES), aligned(5 * len(program.spans) * width)
    add_slopes(
        program, slopes, start(columns), columns.shape[1], count, width, start(weights), start(sums), start(scratch)
    )
    keep(scratch)
    result = np.empty(slots)
    for slot in range(slots):
        result[slot] = total(load(start(sums), slot * LANES))
    return result


@entry
def add_pair_sums(
    program: Program,
    a: Floats,
    a_start: Ints,
    a_weight: Floats,
    b: Floats,
    b_start: Ints,
    b_weight: Floats,
    a_site: Ints,
    b_site: Ints,
    out: Floats,
) -> None:
    """For each pair of sites, add the weighted sum of the covariances of their atoms."""
    widest = 0
    for site in range(len(b_start) - 1):
        widest = max(widest, padded(b_start[site + 1] - b_start[site]))
    scratch, row = aligned(3 * widest), aligned(widest)
    for pair in range(len(out)):
        first = b_start[b_site[pair]]
        count = b_start[b_site[pair] + 1] - first
        if count == 0:
            continue
        others, weights = shift(start(b), first), shift(start(b_weight), first)
        for atom in range(a_start[a_site[pair]], a_start[a_site[pair] + 1]):
            one = variable(1)
            fill(
                program,
                shift(start(a), atom),
                a.shape[1],
                one,
                others,
                b.shape[1],
                padded(count),
                one,
                start(row),
                widest,
                start(scratch),
            )
            out[pair] += a_weight[atom] * dot(start(row), weights, count)
    keep(scratch)
    keep(row)


@entry
def linear_columns(x: Floats, response: Ints, origin: Floats, matrix: Floats) -> Floats:
    """`as_columns` of the embedding `matrix @ (x - origin)`."""
    stride = padded(len(x)) + LANES
    columns = aligned((len(matrix) + 1) * stride).reshape(len(matrix) + 1, stride)
    for i in range(len(x)):
        columns[0, i] = response[i]
    for c in range(len(matrix)):
        for factor in range(len(origin)):
            if matrix[c, factor] != 0:
                for i in range(len(x)):
                    columns[c + 1, i] += matrix[c, factor] * (x[i, factor] - origin[factor])
    return columns
