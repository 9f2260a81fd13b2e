"""The terms of Vecchia's likelihood, each with its gradient.

Eight terms are solved at once, one in each lane; `stacked_covariance` describes the layout. A term's points are its
neighbours and then its target. The drift is removed by increments, as in `systems`. A pivot or a missing neighbour
keeps its place in the system, and is switched off there.

Vecchia, Estimation and model identification for continuous spatial processes (1988).
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.covariance import Program
from onlinekrig.engines.compiled.local import EMBEDDING, NOISE, RESPONSE, Basis, Bench, Y, evaluate_basis, make_bench
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    Vector,
    aligned,
    at_most,
    keep,
    least,
    load,
    prefetch,
    root,
    shift,
    splat,
    start,
    store,
    variable,
    where_equal,
)
from onlinekrig.engines.compiled.slopes import Slopes, slot_count
from onlinekrig.engines.compiled.stacked_covariance import (
    BLOCK,
    PROFILE_STRIPS,
    SCRATCH_STRIPS,
    add_stack_slopes,
    fill_stack,
    stack_in,
)
from onlinekrig.engines.compiled.systems import LARGEST_JITTER, SMALLEST_PIVOT, choose_pivots, next_jitter

_TINY = 1e-300  # keeps a variance of zero from dividing
_SINGLE_STRIPS = 7  # of `_Terms`, from `active` on


class _Terms(NamedTuple):
    """Working memory for eight terms of k neighbours. Strips are `stride` apart."""

    k: int
    stride: int
    fields: Pointer  # a strip for each field of the records
    system: Pointer  # a matrix, and below it a strip for the values
    lagrange: Pointer  # a strip for each pivot: its weight in what the pivots interpolate of each point
    halves: Pointer  # a strip for each pivot; see `systems.take_increments`
    active: Pointer  # a strip: one for a neighbour that is neither a pivot nor missing, and else zero
    sizes: Pointer  # a strip: the size of each row's entries, by which a pivot of the factor is judged
    inverses: Pointer  # a strip: one over the factor's diagonal, or zero where that is not active
    error: Pointer  # a strip: the weights that make the forecast's error from the points
    dual: Pointer  # a strip: the coefficients of the forecast's dual form
    records: Pointer  # a strip: the number of each point's record
    jitter: Pointer  # one vector


@inner
def _terms_in(memory: Pointer, k: int, stride: int, fields: int, drift_terms: int) -> _Terms:
    lagrange = shift(memory, (_SINGLE_STRIPS + fields) * stride)
    return _Terms(
        k=k,
        stride=stride,
        fields=shift(memory, _SINGLE_STRIPS * stride),
        system=shift(lagrange, 2 * drift_terms * stride),
        lagrange=lagrange,
        halves=shift(lagrange, drift_terms * stride),
        active=memory,
        sizes=shift(memory, stride),
        inverses=shift(memory, 2 * stride),
        error=shift(memory, 3 * stride),
        dual=shift(memory, 4 * stride),
        records=shift(memory, 5 * stride),
        jitter=shift(memory, 6 * stride),
    )


@inner
def _arrange(
    terms: _Terms, lane: int, bench: Bench, drift: Basis, variables_at: int, data: Floats, target: int, listed: Pointer
) -> int:
    """List one term's points in a lane, the pivots first. Returns their number, or -1 if they leave the drift open."""
    k, stride, slots, fields = terms.k, terms.stride, bench.slots, data.shape[1]
    m = variable(0)
    for j in range(k):
        slots[m] = listed[j]
        m += listed[j] >= 0
    for j in range(m, k + 2):
        slots[j] = target
    for j in range(m + 2):
        record = shift(start(data), slots[j] * fields)
        bench.columns[RESPONSE * bench.stride + j] = record[RESPONSE]
        for v in range(len(drift.shiftable)):
            bench.columns[(EMBEDDING + v) * bench.stride + j] = record[variables_at + v]
    one = variable(1)
    bench.status[0] = 0
    evaluate_basis(bench, drift, variable(EMBEDDING), m, one)
    rank = choose_pivots(bench.basis, bench.stride, drift.essential, m, m, one, slots, bench.status, bench.scratch)

    for j in range(k + 1):
        terms.records[j * LANES + lane] = slots[j]
        terms.active[j * LANES + lane] = 1.0 if rank <= j < m else 0.0
    for p in range(len(drift.essential)):
        weights, cell = shift(bench.basis, p * bench.stride), shift(terms.lagrange, p * stride + lane)
        for j in range(k):
            cell[j * LANES] = weights[j] if p < rank and j < m else 0.0
        cell[k * LANES] = weights[m + 1] if p < rank else 0.0
    return -1 if bench.status[0] else rank


@inner
def _prefetch(data: Floats, neighbours: Ints, term: int) -> None:
    """Have every cache line of a later term's records on its way."""
    if term < len(neighbours):
        fields = data.shape[1]
        for j in range(neighbours.shape[1]):
            record = shift(start(data), max(neighbours[term, j], 0) * fields)
            for field in range(0, fields + LANES - 1, LANES):
                prefetch(record, min(field, fields - 1))


@inner
def _gather(terms: _Terms, data: Floats) -> None:
    """Copy the listed records into the strips. A point's lanes go together, while its vectors are in the cache."""
    fields = data.shape[1]
    for at in range((terms.k + 1) * LANES):
        record = shift(start(data), int(terms.records[at]) * fields)
        for field in range(fields):
            terms.fields[field * terms.stride + at] = record[field]


@inner
def _larger(a: Vector, b: Vector) -> Vector:
    return splat(0.0) - least(splat(0.0) - a, splat(0.0) - b)


@inner
def _take_increments(terms: _Terms, rank: int) -> None:
    """Add the noise and the values to the system, and subtract from each point what the pivots interpolate of it."""
    k, stride, system = terms.k, terms.stride, terms.system
    end = (k + 1) * LANES
    values = shift(system, (k + 1) * stride)
    for i in range(k + 1):
        at, row = i * LANES, shift(system, i * stride)
        store(row, at, load(row, at) + load(terms.fields, NOISE * stride + at))
        store(values, at, load(terms.fields, Y * stride + at))
        size = _larger(load(row, at), splat(0.0) - load(row, at))
        with_pivot = load(row, 0) * load(terms.lagrange, 0) if rank else splat(0.0)  # zero in a lane without pivots
        store(terms.sizes, at, _larger(size, _larger(with_pivot, splat(0.0) - with_pivot)))
    for p in range(rank):
        half = shift(terms.halves, p * stride)
        for j in range(k + 1):
            store(half, j * LANES, load(system, max(p, j) * stride + min(p, j) * LANES))
        for q in range(rank):
            between = splat(0.5) * load(system, max(p, q) * stride + min(p, q) * LANES)
            for j in range(0, end, LANES):
                store(half, j, load(half, j) - between * load(terms.lagrange, q * stride + j))
    for p in range(rank):
        lagrange, half = shift(terms.lagrange, p * stride), shift(terms.halves, p * stride)
        at_pivot = load(terms.fields, Y * stride + p * LANES)
        for i in range(k + 1):
            at, row = i * LANES, shift(system, i * stride)
            a, b = load(lagrange, at), load(half, at)
            for j in range(0, at + LANES, LANES):
                store(row, j, load(row, j) - a * load(half, j) - b * load(lagrange, j))
            store(values, at, load(values, at) - a * at_pivot)


@inner
def _factor(terms: _Terms) -> int:
    """Cholesky on the neighbours. Returns a bit for each lane that is singular at its jitter.

    The target's column is left with its variance on the diagonal, and its error below that.
    """
    k, stride, system = terms.k, terms.stride, terms.system
    jitter, one = load(terms.jitter, 0), splat(1.0)
    least_share = jitter * splat(0.25) + where_equal(jitter, splat(0.0), splat(SMALLEST_PIVOT))
    singular = 0
    for column in range(k + 1):
        at, own = column * LANES, shift(system, column * stride)
        size = _larger(load(terms.sizes, at), load(own, at))
        scale = one
        for top in range(column, k + 2, BLOCK):
            rows = shift(system, top * stride)
            a, b = load(rows, at), load(rows, stride + at)
            c, d = load(rows, 2 * stride + at), load(rows, 3 * stride + at)
            for j in range(0, at, LANES):
                shared = load(own, j)
                a -= shared * load(rows, j)
                b -= shared * load(rows, stride + j)
                c -= shared * load(rows, 2 * stride + j)
                d -= shared * load(rows, 3 * stride + j)
            if top == column and column < k:
                active = load(terms.active, at)
                pivot = where_equal(active, one, a + jitter * size) + (one - active)
                singular |= at_most(pivot, where_equal(active, one, size * least_share))
                scale = active / root(pivot)
                store(terms.inverses, at, scale)
            store(rows, at, a * scale)
            store(rows, stride + at, b * scale)
            store(rows, 2 * stride + at, c * scale)
            store(rows, 3 * stride + at, d * scale)
    return singular


@inner
def _back_substitute(terms: _Terms, rank: int) -> None:
    """Fill the weights of the error and the dual coefficients from the factor."""
    k, stride, system, error, dual = terms.k, terms.stride, terms.system, terms.error, terms.dual
    store(error, k * LANES, splat(1.0))
    store(dual, k * LANES, splat(0.0))
    for column in range(k - 1, -1, -1):
        at = column * LANES
        a, b = splat(0.0), load(system, (k + 1) * stride + at)
        for i in range(k, column, -1):
            link = load(system, i * stride + at)
            a -= link * load(error, i * LANES)
            b -= link * load(dual, i * LANES)
        store(error, at, a * load(terms.inverses, at))
        store(dual, at, b * load(terms.inverses, at))
    for p in range(rank):
        a, b = load(error, p * LANES), load(dual, p * LANES)
        for j in range(0, (k + 1) * LANES, LANES):
            a -= load(terms.lagrange, p * stride + j) * load(error, j)
            b -= load(terms.lagrange, p * stride + j) * load(dual, j)
        store(error, p * LANES, a)
        store(dual, p * LANES, b)


@inner
def _add_noise_slopes(terms: _Terms, channel: Pointer, channels: int, sums: Pointer) -> None:
    """As `add_stack_slopes` for the error and the dual, by each channel's log noise."""
    for c in range(channels):
        first = second = splat(0.0)
        for j in range(0, (terms.k + 1) * LANES, LANES):
            noise = where_equal(load(channel, j), splat(c), load(terms.fields, NOISE * terms.stride + j))
            first += noise * load(terms.error, j) * load(terms.error, j)
            second += noise * load(terms.error, j) * load(terms.dual, j)
        store(sums, 2 * c * LANES, first)
        store(sums, (2 * c + 1) * LANES, second)


@entry
def conditional_terms(
    program: Program,
    slopes: Slopes,
    drift: Basis,
    data: Floats,
    targets: Ints,
    neighbours: Ints,
    out: Floats,
    changes: Floats,
) -> None:
    """Each target's forecast error and its variance in `out` (t, 2), or NaN where it has none.

    `targets` (t,) and `neighbours` (t, k) number the records in `data`, whose last field is the channel. A term
    lists each neighbour once, and then -1 for none. `changes` (t, 2, slots + channels) gets the derivatives of the
    variance and of the forecast: by the slots of `slopes`, then by each channel's log noise.
    """
    count, most = neighbours.shape
    fields, elements, drift_terms = data.shape[1], len(program.spans), len(drift.essential)
    slots = slot_count(program, slopes)
    bench, floats, ints = make_bench(most, variable(0), EMBEDDING + len(drift.shiftable), drift_terms)
    stride = ((most + BLOCK) | 1) * LANES  # an odd number of cache lines spreads the strips over the cache
    of_terms = aligned((fields + most + 1 + BLOCK + 2 * drift_terms + _SINGLE_STRIPS) * stride)
    of_stack = aligned((SCRATCH_STRIPS + elements + (most + 1) * elements * PROFILE_STRIPS) * stride)
    sums = aligned(2 * changes.shape[2] * LANES)
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        k = variable(0)  # the most neighbours that any of these terms has
        for t in range(first, first + lanes):
            while k < most and neighbours[t, k] >= 0:
                k += 1
        terms = _terms_in(start(of_terms), k, stride, fields, drift_terms)
        stack = stack_in(start(of_stack), k + 1, stride, shift(terms.fields, RESPONSE * stride), elements)
        rank = variable(0)
        failed = 0  # a bit for each lane
        for lane in range(LANES):
            t = min(first + lane, count - 1)
            _prefetch(data, neighbours, t + LANES)
            listed = shift(start(neighbours), t * most)
            own_rank = _arrange(terms, lane, bench, drift, EMBEDDING + len(program.caps), data, targets[t], listed)
            rank = max(rank, own_rank)
            failed |= (own_rank < 0) << lane
            terms.jitter[lane] = 0.0
        _gather(terms, data)
        singular = 1
        while singular:
            fill_stack(program, slopes, stack, terms.system)
            _take_increments(terms, rank)
            singular = _factor(terms) & ~failed
            for lane in range(LANES):
                if singular >> lane & 1:
                    terms.jitter[lane] = next_jitter(terms.jitter[lane])
                    failed |= (terms.jitter[lane] > LARGEST_JITTER) << lane

        variances = shift(terms.system, k * stride + k * LANES)
        misses = shift(variances, stride)
        for lane in range(lanes):
            sill = drift.sills[int(stack.points[k * LANES + lane])]
            variances[lane] = max(variances[lane], SMALLEST_PIVOT * sill + _TINY)
            out[first + lane, 0] = np.nan if failed >> lane & 1 else misses[lane]
            out[first + lane, 1] = np.nan if failed >> lane & 1 else variances[lane]
        if changes.shape[2] == 0:
            continue
        _back_substitute(terms, rank)
        add_stack_slopes(program, slopes, stack, terms.error, terms.dual, start(sums))
        channel = shift(terms.fields, (fields - 1) * stride)
        _add_noise_slopes(terms, channel, changes.shape[2] - slots, shift(start(sums), 2 * slots * LANES))
        for slot in range(changes.shape[2]):
            for which in range(2):
                found = shift(start(sums), (2 * slot + which) * LANES)
                for lane in range(lanes):
                    changes[first + lane, which, slot] = 0.0 if failed >> lane & 1 else found[lane]
                store(found, 0, splat(0.0))
    keep((floats, ints, of_terms, of_stack, sums))
