"""The steps that solve one small kriging system, for one target or for several at once.

A system is a matrix with rows `stride` apart. Its columns are m neighbours, then their responses,
then the targets; only the upper triangle is kept. The first `core` neighbours serve every target.

The drift is removed by turning rows into increments that it cannot see. What is left is positive
definite, for intrinsic covariances too, and simple kriging of it is universal kriging (Matheron,
The intrinsic random functions and their applications, 1973). The neighbours that are subtracted are
the *pivots*, and those that only some targets use are the *fringe*.
"""

import math

from onlinekrig.arrays import Bools
from onlinekrig.engines.compiled import inlined, inner
from onlinekrig.engines.compiled.simd import LANES, WIDE_REGISTERS, Pointer, Vector, dot, load, shift, splat, store
from onlinekrig.engines.compiled.triangle import RANK_TOLERANCE
from onlinekrig.status import Status

EMPTY = Status.EMPTY.value
LOWERED = Status.DRIFT_LOWERED.value
REGULARIZED = Status.REGULARIZED.value
SMALLEST_PIVOT = 1e-13  # of a row's variance; also the first jitter, which grows tenfold
LARGEST_JITTER = 1e-5  # a system that needs more is not positive definite, rather than rounded
_WEAKEST_PIVOT = 0.01  # of the best in the fringe; a weaker pivot in the core would cost digits
_PANEL = 4  # rows factored together, so that each loaded vector is used that many times


@inner
def choose_pivots(
    basis: Pointer,
    stride: int,
    essential: Bools,
    core: int,
    m: int,
    targets: int,
    order: Pointer,
    status: Pointer,
    scratch: Pointer,
) -> int:
    """Make the first rows of `basis` a Lagrange basis on as many leading neighbours.

    Reorders the core, in `order` too, and flags targets that need a term that the neighbours do
    not determine. Returns the rank, or -1 if the core is a poor support for the whole group.
    `scratch` holds two numbers for each term.
    """
    terms = len(essential)
    columns = m + 1 + targets
    size_at_neighbours = scratch  # by term, its largest value there
    size_anywhere = shift(scratch, terms)
    for term in range(terms):
        largest = 0.0
        for j in range(columns):
            if j == m:
                size_at_neighbours[term] = largest
            largest = max(largest, abs(basis[term * stride + j]))
        size_anywhere[term] = largest
    rank = 0
    for term in range(terms):
        row = shift(basis, term * stride)
        best = -1
        pivot = 0.0
        for j in range(rank, core):
            if abs(row[j]) > pivot:
                best, pivot = j, abs(row[j])
        fringe = 0.0
        for j in range(core, m):
            fringe = max(fringe, abs(row[j]))
        floor = RANK_TOLERANCE * size_at_neighbours[term]
        if fringe > floor and pivot < max(floor, _WEAKEST_PIVOT * fringe):
            return -1
        if pivot <= floor:
            for target in range(targets):
                if abs(row[m + 1 + target]) > RANK_TOLERANCE * size_anywhere[term]:
                    status[target] |= EMPTY if essential[term] else LOWERED
            continue
        order[rank], order[best] = order[best], order[rank]
        for other in range(terms):
            at = other * stride
            basis[at + rank], basis[at + best] = basis[at + best], basis[at + rank]
        # One step of Gauss-Jordan elimination: the term is one at its pivot, and the others zero.
        kept = shift(basis, rank * stride)
        divisor = splat(row[rank])
        for j in range(0, columns, LANES):
            store(kept, j, load(row, j) / divisor)
        for other in range(terms):
            if other < rank or other > term:
                changed = shift(basis, other * stride)
                factor = splat(changed[rank])
                for j in range(0, columns, LANES):
                    store(changed, j, load(changed, j) - factor * load(kept, j))
        rank += 1
    return rank


@inner
def take_increments(
    system: Pointer,
    stride: int,
    basis: Pointer,
    rank: int,
    m: int,
    targets: int,
    mean: Pointer,
    variance: Pointer,
    halves: Pointer,
) -> None:
    """Subtract from each column what the pivots interpolate of it.

    With Lagrange weights l on the pivots, k(i, j) becomes k(i, j) - l(i)·h(j) - h(i)·l(j), where
    h(j) = k(pivots, j) - K l(j) / 2 goes to `halves`.

    The first `rank` rows must be whole. `variance` comes in as each target's own.
    """
    columns = m + 1 + targets
    for p in range(rank):
        row = shift(system, p * stride)
        for j in range(0, columns, LANES):
            half = load(row, j)
            for q in range(rank):
                half -= splat(0.5 * row[q]) * load(basis, q * stride + j)
            store(halves, p * stride + j, half)
        lagrange, own = shift(basis, p * stride), shift(halves, p * stride)
        for target in range(targets):
            mean[target] += lagrange[m + 1 + target] * row[m]
            variance[target] -= 2 * lagrange[m + 1 + target] * own[m + 1 + target]
        for i in range(rank, m):
            changed = shift(system, i * stride)
            a, b = splat(lagrange[i]), splat(own[i])
            for j in range(i & -LANES, columns, LANES):
                store(changed, j, load(changed, j) - a * load(own, j) - b * load(lagrange, j))


@inlined
def _store_rows(block: Pointer, stride: int, j: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(block, j, a)
    store(block, stride + j, b)
    store(block, 2 * stride + j, c)
    store(block, 3 * stride + j, d)


@inlined
def _update_panel(system: Pointer, stride: int, top: int, rank: int, done: int, columns: int) -> None:
    """Take off the four rows (a to d) from `top` on what the factored rows from `rank` to `done` explain."""
    row_a = shift(system, top * stride)
    row_b, row_c, row_d = shift(row_a, stride), shift(row_a, 2 * stride), shift(row_a, 3 * stride)
    first = top & -LANES
    while WIDE_REGISTERS and first + LANES < columns:  # two vectors at a time, as each sum waits for its last step
        second = first + LANES
        a, b, c, d = load(row_a, first), load(row_b, first), load(row_c, first), load(row_d, first)
        a2, b2, c2, d2 = load(row_a, second), load(row_b, second), load(row_c, second), load(row_d, second)
        for p in range(rank, done):
            above = shift(system, p * stride)
            one, two = load(above, first), load(above, second)
            a, a2 = a - splat(above[top]) * one, a2 - splat(above[top]) * two
            b, b2 = b - splat(above[top + 1]) * one, b2 - splat(above[top + 1]) * two
            c, c2 = c - splat(above[top + 2]) * one, c2 - splat(above[top + 2]) * two
            d, d2 = d - splat(above[top + 3]) * one, d2 - splat(above[top + 3]) * two
        _store_rows(row_a, stride, first, a, b, c, d)
        _store_rows(row_a, stride, second, a2, b2, c2, d2)
        first += 2 * LANES
    for j in range(first, columns, LANES):
        a, b, c, d = load(row_a, j), load(row_b, j), load(row_c, j), load(row_d, j)
        for p in range(rank, done):
            above = shift(system, p * stride)
            shared = load(above, j)
            a, b = a - splat(above[top]) * shared, b - splat(above[top + 1]) * shared
            c, d = c - splat(above[top + 2]) * shared, d - splat(above[top + 3]) * shared
        _store_rows(row_a, stride, j, a, b, c, d)


@inlined
def _pivot_factors(pivot: float, row: int, core: int, floors: Pointer) -> tuple[float, float, bool]:
    """The inverse of a pivot, what its row is scaled by, and whether it is too small. The fringe has no pivots."""
    if row >= core:
        return 0.0, 1.0, False
    return 1 / pivot, math.sqrt(1 / pivot), not pivot > floors[row]


@inlined
def _factor_panel(block: Pointer, stride: int, top: int, core: int, columns: int, floors: Pointer) -> bool:
    """Factor the four rows (a to d) from `top` on, which the rows above no longer affect. False if singular."""
    row_a, row_b, row_c, row_d = block, shift(block, stride), shift(block, 2 * stride), shift(block, 3 * stride)
    # Their diagonal block as L D Lᵀ, so that no step waits for a square root. `ba` is how much of a leaves b.
    ab, ac, ad = row_a[top + 1], row_a[top + 2], row_a[top + 3]
    over_a, scale_a, a_fails = _pivot_factors(row_a[top], top, core, floors)
    ba, ca, da = ab * over_a, ac * over_a, ad * over_a
    bc, bd = row_b[top + 2] - ba * ac, row_b[top + 3] - ba * ad
    over_b, scale_b, b_fails = _pivot_factors(row_b[top + 1] - ba * ab, top + 1, core, floors)
    cb, db = bc * over_b, bd * over_b
    cd = row_c[top + 3] - ca * ad - cb * bd
    over_c, scale_c, c_fails = _pivot_factors(row_c[top + 2] - ca * ac - cb * bc, top + 2, core, floors)
    dc = cd * over_c
    _, scale_d, d_fails = _pivot_factors(row_d[top + 3] - da * ad - db * bd - dc * cd, top + 3, core, floors)
    if a_fails or b_fails or c_fails or d_fails:
        return False
    for j in range(top & -LANES, columns, LANES):
        a = load(row_a, j)
        b = load(row_b, j) - splat(ba) * a
        c = load(row_c, j) - splat(ca) * a - splat(cb) * b
        d = load(row_d, j) - splat(da) * a - splat(db) * b - splat(dc) * c
        _store_rows(block, stride, j, a * splat(scale_a), b * splat(scale_b), c * splat(scale_c), d * splat(scale_d))
    return True


@inner
def factor_core(
    system: Pointer, stride: int, rank: int, core: int, m: int, columns: int, jitter: float, floors: Pointer
) -> bool:
    """Cholesky on the core, leaving the Schur complement in the other rows. False if singular.

    `floors` comes in as the size of each row's entries and leaves as its least allowed pivot.
    The system needs three spare rows.
    """
    for i in range(rank, m):
        size = max(floors[i], system[i * stride + i])
        system[i * stride + i] += jitter * size
        floors[i] = size * (jitter / 4 if jitter else SMALLEST_PIVOT)
    for top in range(rank, m, _PANEL):
        _update_panel(system, stride, top, rank, min(top, core), columns)
        if top < core and not _factor_panel(shift(system, top * stride), stride, top, core, columns, floors):
            return False
    return True


@inner
def add_core(
    system: Pointer, stride: int, rank: int, core: int, m: int, targets: int, mean: Pointer, variance: Pointer
) -> None:
    """Condition the targets on the factored core."""
    for first in range(0, targets, LANES):
        estimate, left = load(mean, first), load(variance, first)
        for i in range(rank, core):
            link = load(system, i * stride + m + 1 + first)
            estimate += link * splat(system[i * stride + m])
            left -= link * link
        store(mean, first, estimate)
        store(variance, first, left)


@inner
def back_substitute(system: Pointer, stride: int, basis: Pointer, rank: int, m: int, column: int, out: Pointer) -> None:
    """(m,) the weights on the neighbours of K⁻¹ times a column of a wholly factored system."""
    for i in range(m - 1, rank - 1, -1):
        row = shift(system, i * stride)
        out[i] = (row[column] - dot(shift(row, i + 1), shift(out, i + 1), m - i - 1)) / row[i]
    for p in range(rank):
        out[p] = -dot(shift(basis, p * stride + rank), shift(out, rank), m - rank)


@inner
def error_weights(
    system: Pointer, stride: int, basis: Pointer, rank: int, m: int, error: Pointer, dual: Pointer
) -> None:
    """For a lone target, fill two vectors over the system's columns.

    `error` gets the weights that make its kriging error from the neighbours and the target, and
    `dual` the coefficients of the dual form.
    """
    back_substitute(system, stride, basis, rank, m, m + 1, error)
    back_substitute(system, stride, basis, rank, m, m, dual)
    for i in range(m):
        error[i] = -error[i] - (basis[i * stride + m + 1] if i < rank else 0.0)
    error[m] = dual[m] = 0.0  # the column of the responses
    error[m + 1] = 1.0  # the target
    dual[m + 1] = 0.0


@inner
def next_jitter(jitter: float) -> float:
    """The jitter to try after this one has failed."""
    return 10 * jitter if jitter else SMALLEST_PIVOT


@inner
def jitter_status(jitter: float) -> int:
    """The status flag of a system whose attempts ended at this jitter."""
    if jitter > LARGEST_JITTER:
        return EMPTY
    return REGULARIZED if jitter else 0
