"""Covariances of point values.

Points come as *columns*: one row for the response's number, then one for each embedded
coordinate, `stride` apart and padded to whole vectors. The kernels know no family: a profile is
read from its table, unless it has one of a few closed forms.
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
    padded,
    root,
    shift,
    splat,
    start,
    store,
    table_rows,
    variable,
    where_equal,
)

FILL_SCRATCH_ROWS = 3
_RESPONSE_ROW = 0
_FIRST_COORDINATE_ROW = 1
_FARTHEST = 230.0  # exp(-230) is 1e-100; products of smaller numbers would be subnormal, and slow

# The fields of a `ClosedForm`. A rate of zero stands for the table, and a negative one for the Gaussian.
_RATE = 0
_LINEAR = 1
_QUADRATIC = 2
_FORM_FIELDS = 3


class Program(NamedTuple):
    """A kernel as flat arrays. Product p multiplies the elements `members[bounds[p]:bounds[p + 1]]`."""

    spans: Ints  # (elements, 2) the range of each one's embedded coordinates
    caps: Floats  # (coordinates,) the most that each adds to the squared distance
    tables: Floats  # (elements, table rows, LANES)
    closed: Floats  # (elements, 3) each one's `ClosedForm`
    members: Ints
    bounds: Ints
    coefficients: Floats  # (products, responses, responses)


@inner
def coordinate_row(columns: Pointer, stride: int, coordinate: int) -> Pointer:
    """One embedded coordinate of all the points."""
    return shift(columns, (_FIRST_COORDINATE_ROW + coordinate) * stride)


@inner
def diagonal_vector(i: int) -> int:
    """The column at which the vector that holds entry (i, i) begins."""
    return i & -LANES


@inner
def _first_column(i: int, full_rows: int) -> int:
    return 0 if i < full_rows else diagonal_vector(i)


@inner
def element_distances(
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
    """An element's squared distances `s` from the point a to b[first:last], and their `rows` in its table."""
    low, high = program.spans[element, 0], program.spans[element, 1]
    caps = start(program.caps)
    if high - low == 2 and caps[low] == caps[low + 1] == np.inf:  # the plane, kept in registers
        x = splat(coordinate_row(a, a_stride, low)[0])
        y = splat(coordinate_row(a, a_stride, low + 1)[0])
        xs = coordinate_row(b, stride, low)
        ys = coordinate_row(b, stride, low + 1)
        for j in range(first, last, LANES):
            dx, dy = load(xs, j) - x, load(ys, j) - y
            squared = fma(dy, dy, dx * dx)
            store(s, j, squared)
            store(rows, j, table_rows(squared))
        return
    for j in range(first, last, LANES):
        squared = splat(0.0)
        for c in range(low, high):
            gap = load(coordinate_row(b, stride, c), j) - splat(coordinate_row(a, a_stride, c)[0])
            squared += least(gap * gap, splat(caps[c]))
        store(s, j, squared)
        store(rows, j, table_rows(squared))


@inner
def coefficients_for(row: Pointer, responses: int, b: Pointer, j: int) -> Vector:
    """From a row of a matrix between responses, the entries for the responses of the points from b[j] on."""
    if responses == 1:
        return splat(row[0])
    picked = splat(0.0)
    for response in range(responses):
        picked += where_equal(load(b, j), splat(response), splat(row[response]))
    return picked


@inner
def _closed_form(form: Pointer, s: Vector) -> Vector:
    if form[_RATE] < 0:
        return decay(least(s * splat(0.5), splat(_FARTHEST)))
    z = least(root(s * splat(form[_RATE])), splat(_FARTHEST))
    if form[_LINEAR] == 0:
        return decay(z)
    return decay(z) * fma(fma(z, splat(form[_QUADRATIC]), splat(form[_LINEAR])), z, splat(1.0))


@inner
def _fill_distances(
    caps: Pointer,
    coordinates: int,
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
    """out[i, j] = the squared distance from a_i to b_j in all the coordinates."""
    is_plane = coordinates == 2 and caps[0] == caps[1] == np.inf
    for i in range(count):
        first = _first_column(i, full_rows)
        row = shift(out, i * out_stride)
        if is_plane:
            x = splat(coordinate_row(a, a_stride, variable(0))[i])
            y = splat(coordinate_row(a, a_stride, variable(1))[i])
            xs = coordinate_row(b, stride, variable(0))
            ys = coordinate_row(b, stride, variable(1))
            for j in range(first, width, LANES):
                dx, dy = load(xs, j) - x, load(ys, j) - y
                store(row, j, fma(dy, dy, dx * dx))
        else:
            for j in range(first, width, LANES):
                squared = splat(0.0)
                for c in range(coordinates):
                    gap = load(coordinate_row(b, stride, c), j) - splat(coordinate_row(a, a_stride, c)[i])
                    squared += least(gap * gap, splat(caps[c]))
                store(row, j, squared)


@inner
def _apply_profile(
    form: Pointer, table: Pointer, sill: float, count: int, width: int, full_rows: int, out: Pointer, out_stride: int
) -> None:
    """Replace squared distances by covariances. Each kind of form has a loop of its own."""
    from_table = form[_RATE] == 0
    is_gaussian = form[_RATE] < 0
    is_exponential = form[_LINEAR] == 0  # whose rate is 1
    variance = splat(sill)
    farthest = splat(_FARTHEST)
    rate, linear, quadratic = splat(form[_RATE]), splat(form[_LINEAR]), splat(form[_QUADRATIC])
    for i in range(count):
        first = _first_column(i, full_rows)
        row = shift(out, i * out_stride)
        if from_table:
            for j in range(first, width, LANES):
                store(row, j, variance * look_up_at(table, shift(row, j)))
        elif is_gaussian:
            for j in range(first, width, LANES):
                store(row, j, variance * decay(least(load(row, j) * splat(0.5), farthest)))
        else:
            # A root takes long, so each row's are taken while the row above it is finished.
            if i == 0:
                for j in range(0, width, LANES):
                    store(row, j, least(root(load(row, j) * rate), farthest))
            below = shift(row, out_stride)
            first_below = _first_column(i + 1, full_rows) if i + 1 < count else width
            for j in range(first, width, LANES):
                if j >= first_below:
                    store(below, j, least(root(load(below, j) * rate), farthest))
                z = load(row, j)
                value = variance * decay(z)
                store(row, j, value if is_exponential else value * fma(fma(z, quadratic, linear), z, splat(1.0)))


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

    `scratch` holds FILL_SCRATCH_ROWS · width numbers.
    """
    if program.coefficients.size == 1 and len(program.spans) == 1:
        # One term and one response: two long passes keep the processor's pipes full.
        caps = start(program.caps)
        _fill_distances(caps, len(program.caps), a, a_stride, count, b, stride, width, full_rows, out, out_stride)
        sill = program.coefficients[0, 0, 0]
        _apply_profile(start(program.closed), start(program.tables), sill, count, width, full_rows, out, out_stride)
        return
    s = scratch
    rows = shift(scratch, width)
    partial = shift(scratch, 2 * width)  # the product of the members so far
    responses = program.coefficients.shape[1]
    for i in range(count):
        first = _first_column(i, full_rows)
        point = shift(a, i)
        response = int(point[_RESPONSE_ROW])
        row = shift(out, i * out_stride)
        for product in range(len(program.bounds) - 1):
            coefficients = shift(start(program.coefficients), (product * responses + response) * responses)
            first_member, last_member = program.bounds[product], program.bounds[product + 1] - 1
            for member in range(first_member, last_member + 1):
                element = program.members[member]
                table = shift(start(program.tables), element * program.tables.shape[1] * LANES)
                form = shift(start(program.closed), element * _FORM_FIELDS)
                element_distances(program, element, point, a_stride, b, stride, first, width, s, rows)
                for j in range(first, width, LANES):
                    if form[_RATE] == 0:
                        value = look_up(table, shift(rows, j), load(s, j))
                    else:
                        value = _closed_form(form, load(s, j))
                    if member == first_member:
                        value *= coefficients_for(coefficients, responses, b, j)
                    else:
                        value *= load(partial, j)
                    if member < last_member:
                        store(partial, j, value)
                    elif product == 0:
                        store(row, j, value)
                    else:
                        store(row, j, value + load(row, j))


@inner
def fill_element(
    program: Program,
    element: int,
    a: Pointer,
    a_stride: int,
    count: int,
    b: Pointer,
    stride: int,
    width: int,
    out: Pointer,
) -> None:
    """out[i, j] = one element's correlation between a_i and b_j, with no room between the rows."""
    low, high = program.spans[element, 0], program.spans[element, 1]
    a, b = shift(a, low * a_stride), shift(b, low * stride)
    _fill_distances(
        shift(start(program.caps), low), high - low, a, a_stride, count, b, stride, width, count, out, width
    )
    form = shift(start(program.closed), element * _FORM_FIELDS)
    table = shift(start(program.tables), element * program.tables.shape[1] * LANES)
    one = variable(1)
    _apply_profile(form, table, 1.0, one, count * width, one, out, count * width)


@entry
def as_columns(embedded: Floats, response: Ints) -> Floats:
    """(1 + coordinates, n padded) from (n, coordinates), with a spare vector at the end."""
    count, coordinates = embedded.shape
    rows = _FIRST_COORDINATE_ROW + coordinates
    stride = padded(count) + LANES
    columns = aligned(rows * stride).reshape(rows, stride)
    for i in range(count):
        columns[_RESPONSE_ROW, i] = response[i]
        for c in range(coordinates):
            columns[_FIRST_COORDINATE_ROW + c, i] = embedded[i, c]
    return columns


@entry
def linear_columns(x: Floats, response: Ints, origin: Floats, matrix: Floats) -> Floats:
    """`as_columns` of the embedding `matrix @ (x - origin)`."""
    rows = _FIRST_COORDINATE_ROW + len(matrix)
    stride = padded(len(x)) + LANES
    columns = aligned(rows * stride).reshape(rows, stride)
    for i in range(len(x)):
        columns[_RESPONSE_ROW, i] = response[i]
    for c in range(len(matrix)):
        for factor in range(len(origin)):
            if matrix[c, factor] != 0:
                for i in range(len(x)):
                    columns[_FIRST_COORDINATE_ROW + c, i] += matrix[c, factor] * (x[i, factor] - origin[factor])
    return columns


@entry
def cross(program: Program, a: Floats, b: Floats, upper_only: bool, out: Floats) -> None:
    """Fill `out`, whose width is a whole number of vectors, with cov(a_i, b_j)."""
    count, width = out.shape
    scratch = aligned(FILL_SCRATCH_ROWS * width)
    full_rows = 0 if upper_only else count
    fill(
        program, start(a), a.shape[1], count, start(b), b.shape[1], width, full_rows, start(out), width, start(scratch)
    )
    keep(scratch)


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
    """For each pair of sites, add the weighted sum of the covariances of their atoms.

    `a` and `b` are the columns of the atoms. Site i of a owns those from `a_start[i]` to `a_start[i + 1]`.
    """
    widest = 0
    for site in range(len(b_start) - 1):
        widest = max(widest, padded(b_start[site + 1] - b_start[site]))
    scratch = aligned(FILL_SCRATCH_ROWS * widest)
    row = aligned(widest)
    one = variable(1)  # a literal would make numba compile `fill` once more
    for pair in range(len(out)):
        first = b_start[b_site[pair]]
        count = b_start[b_site[pair] + 1] - first
        if count == 0:
            continue
        others = shift(start(b), first)
        weights = shift(start(b_weight), first)
        width = padded(count)
        for atom in range(a_start[a_site[pair]], a_start[a_site[pair] + 1]):
            point = shift(start(a), atom)
            fill(program, point, a.shape[1], one, others, b.shape[1], width, one, start(row), widest, start(scratch))
            out[pair] += a_weight[atom] * dot(start(row), weights, count)
    keep(scratch)
    keep(row)
