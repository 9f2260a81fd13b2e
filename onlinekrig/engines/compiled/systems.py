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
from onlinekrig.engines.compiled import inner
from onlinekrig.engines.compiled.simd import LANES, Pointer, at_most, dot, load, root, shift, splat, store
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
        # Take off the panel's four rows what the factored rows above them explain.
        block = shift(system, top * stride)
        done = min(top, core)
        for j in range(top & -LANES, columns, LANES):
            a, b = load(block, j), load(block, stride + j)
            c, d = load(block, 2 * stride + j), load(block, 3 * stride + j)
            for p in range(rank, done):
                above = shift(system, p * stride)
                shared = load(above, j)
                a -= splat(above[top]) * shared
                b -= splat(above[top + 1]) * shared
                c -= splat(above[top + 2]) * shared
                d -= splat(above[top + 3]) * shared
            store(block, j, a)
            store(block, stride + j, b)
            store(block, 2 * stride + j, c)
            store(block, 3 * stride + j, d)
        if top >= core:
            continue
        # Then factor the panel itself.
        for i in range(top, min(top + _PANEL, m)):
            row = shift(system, i * stride)
            done = min(i, core)
            scale = 1.0
            if i < core:
                pivot = row[i]
                for p in range(top, done):
                    pivot -= system[p * stride + i] * system[p * stride + i]
                if not pivot > floors[i]:
                    return False
                scale = 1 / math.sqrt(pivot)
            for j in range(i & -LANES, columns, LANES):
                value = load(row, j)
                for p in range(top, done):
                    value -= splat(system[p * stride + i]) * load(system, p * stride + j)
                store(row, j, value * splat(scale))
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
) -> bool:
    """Condition up to eight targets on their own further neighbours, one target in each lane.

    `own[target * stride:]` lists a target's `counts[target]` columns in rising order.
    """
    size = counts[first]
    ragged = lanes < LANES
    for lane in range(1, lanes):
        ragged |= counts[first + lane] != size
        size = max(size, counts[first + lane])
    step = (size + 3) * LANES  # a row: the matrix, then response, target and floor
    if ragged:  # shorter systems are padded with the identity
        for a in range(size):
            for b in range(a, size + 3):
                store(small, a * step + b * LANES, splat(1.0 if a == b else 0.0))
    for lane in range(lanes):
        listed = shift(own, (first + lane) * stride)
        count = counts[first + lane]
        for a in range(count):
            row = shift(system, listed[a] * stride)
            out = shift(small, a * step + lane)
            for b in range(a, count):
                out[b * LANES] = row[listed[b]]
            out[size * LANES] = row[m]
            out[(size + 1) * LANES] = row[m + 1 + first + lane]
            out[(size + 2) * LANES] = floors[listed[a]]
    estimate, left = load(mean, first), load(variance, first)
    for a in range(size):  # Cholesky by rows, two columns at a time
        row = shift(small, a * step)
        for b in range(a * LANES, (size + 2) * LANES, 2 * LANES):
            one, two = load(row, b), load(row, b + LANES)
            for p in range(a):
                above = shift(small, p * step)
                link = load(above, a * LANES)
                one -= link * load(above, b)
                two -= link * load(above, b + LANES)
            store(row, b, one)
            if b < (size + 1) * LANES:
                store(row, b + LANES, two)
        if at_most(load(row, a * LANES), load(row, (size + 2) * LANES)):
            return False
        scale = splat(1.0) / root(load(row, a * LANES))
        for b in range((a + 1) * LANES, (size + 2) * LANES, LANES):
            store(row, b, load(row, b) * scale)
        link = load(row, (size + 1) * LANES)
        estimate += link * load(row, size * LANES)
        left -= link * link
    store(mean, first, estimate)
    store(variance, first, left)
    return True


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
