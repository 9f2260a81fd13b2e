"""Kriging from listed neighbours. Consecutive targets share what their neighbours share."""

import math
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.covariance import Program, fill
from onlinekrig.engines.compiled.fringe import GROUP, ROW_OFFSETS, add_fringe, fringe_room
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    aligned,
    keep,
    load,
    padded,
    prefetch,
    shift,
    start,
    store,
    variable,
)
from onlinekrig.engines.compiled.systems import (
    LARGEST_JITTER,
    add_core,
    choose_pivots,
    error_weights,
    factor_core,
    jitter_status,
    next_jitter,
    take_increments,
)
from onlinekrig.engines.compiled.union import tally_users

# A record is one observation or target: these three fields, the embedding, then the drift's variables.
Y, NOISE, RESPONSE = 0, 1, 2
EMBEDDING = 3
_LAST_BIT = 1e-15  # a relative difference this small is round-off, not variation
# Measured break-even points: how many more neighbours a group may have in all than one target has,
# before two groups of half the size are cheaper.
_EXTRA_PER_DOUBLING = 0.35
_EXTRA_IN_FULL_GROUP = 0.6
_ROOMY = 1.4  # a half group with fewer than this many times one target's neighbours suggests a full one


class Basis(NamedTuple):
    """The drift as flat arrays: monomials in some variables, repeated for each response."""

    exponents: Ints  # (terms, variables)
    shiftable: Bools  # (variables,) whether it may be measured from any origin
    essential: Bools  # (responses · terms,) whether a prediction is impossible without the term
    sills: Floats  # (responses,) the covariance at distance zero


class Bench(NamedTuple):
    """Working memory for one system of m neighbours. All matrices have rows `stride` apart."""

    stride: int
    columns: Pointer  # a row for each field of the records
    system: Pointer  # see `systems`
    basis: Pointer  # a row for each drift term
    halves: Pointer  # working rows of `take_increments`
    small: Pointer  # the eight systems of `add_fringe`
    scratch: Pointer
    floors: Pointer  # by neighbour: the least pivot that is not round-off
    mean: Pointer  # by target
    variance: Pointer  # by target
    slots: Pointer  # by neighbour: its row in the data
    users: Pointer  # by neighbour: a bit for each target that uses it
    status: Pointer  # by target
    counts: Pointer  # by target: how many neighbours it has beyond the shared ones
    rows: Pointer  # for `add_fringe`
    own: Pointer  # a column for each target, which lists its further neighbours


@entry
def make_bench(most: int, fringe: int, fields: int, terms: int) -> tuple[Bench, Floats, Ints]:
    """A bench for `most` neighbours, `fringe` of them a target's own, and the two arrays that back it."""
    stride = padded(most + 2 + GROUP) + LANES
    if stride % (2 * LANES) == 0:  # an odd number of cache lines spreads the rows over the cache
        stride += LANES
    system_at = fields * stride
    basis_at = system_at + (most + 4) * stride
    halves_at = basis_at + terms * stride
    small_at = halves_at + terms * stride
    scratch_at = small_at + fringe_room(fringe)
    floors_at = scratch_at + 3 * stride + padded(2 * terms)
    mean_at = floors_at + stride
    floats = aligned(mean_at + 2 * GROUP)
    ints = np.zeros((GROUP + 2) * stride + 2 * GROUP + ROW_OFFSETS, np.int64)
    first_float = start(floats)
    first_int = start(ints)
    bench = Bench(
        stride=stride,
        columns=first_float,
        system=shift(first_float, system_at),
        basis=shift(first_float, basis_at),
        halves=shift(first_float, halves_at),
        small=shift(first_float, small_at),
        scratch=shift(first_float, scratch_at),
        floors=shift(first_float, floors_at),
        mean=shift(first_float, mean_at),
        variance=shift(first_float, mean_at + GROUP),
        slots=first_int,
        users=shift(first_int, stride),
        status=shift(first_int, 2 * stride),
        counts=shift(first_int, 2 * stride + GROUP),
        rows=shift(first_int, 2 * stride + 2 * GROUP),
        own=shift(first_int, 2 * stride + 2 * GROUP + ROW_OFFSETS),
    )
    return bench, floats, ints


@inner
def _gather(bench: Bench, data: Floats, m: int, targets: Floats, first: int, count: int) -> None:
    """Copy the records of the m neighbours and of `count` targets into `bench.columns`."""
    fields = data.shape[1]
    for field in range(fields):
        row = shift(bench.columns, field * bench.stride)
        for j in range(m):
            row[j] = start(data)[bench.slots[j] * fields + field]
        for j in range(m, padded(m + 1 + count)):  # the response's column and the padding repeat a target
            row[j] = start(targets)[(first + min(max(j - m - 1, 0), count - 1)) * fields + field]


@inner
def evaluate_basis(bench: Bench, drift: Basis, variables_at: int, m: int, count: int) -> None:
    """The drift's basis, centred on the first neighbour."""
    terms, variables = drift.exponents.shape
    stride, columns = bench.stride, m + 1 + count
    for v in range(variables):
        values = shift(bench.columns, (variables_at + v) * stride)
        centre = values[0] if drift.shiftable[v] else 0.0
        for j in range(columns):
            gap = values[j] - centre
            values[j] = gap if abs(gap) > _LAST_BIT * abs(centre) else 0.0
    for response in range(len(drift.sills)):
        for term in range(terms):
            row = shift(bench.basis, (response * terms + term) * stride)
            for j in range(padded(columns)):
                row[j] = 1.0 if bench.columns[RESPONSE * stride + j] == response else 0.0
            for v in range(variables):
                for _ in range(drift.exponents[term, v]):
                    for j in range(0, columns, LANES):
                        store(row, j, load(row, j) * load(bench.columns, (variables_at + v) * stride + j))
            row[m] = 0.0


@inner
def _eliminate(bench: Bench, rank: int, core: int, m: int, count: int, jitter: float) -> bool:
    """Turn a filled system and the targets' own variances into their kriging means and variances.

    Returns False if the system is singular at this jitter.
    """
    system, stride = bench.system, bench.stride
    for i in range(rank, m):
        bench.floors[i] = abs(system[i * stride + i])
        if rank:
            bench.floors[i] = max(bench.floors[i], abs(system[i]))
    for target in range(GROUP):
        bench.mean[target] = 0.0
    take_increments(system, stride, bench.basis, rank, m, count, bench.mean, bench.variance, bench.halves)
    if not factor_core(system, stride, rank, core, m, m + 1 + count, jitter, bench.floors):
        return False
    add_core(system, stride, rank, core, m, count, bench.mean, bench.variance)
    if m > core:
        for first in range(0, count, LANES):
            lanes = min(LANES, count - first)
            if not add_fringe(
                system,
                stride,
                m,
                first,
                lanes,
                bench.own,
                bench.counts,
                bench.floors,
                bench.mean,
                bench.variance,
                bench.small,
                bench.rows,
            ):
                return False
    return True


@inner
def solve_group(
    bench: Bench,
    program: Program,
    drift: Basis,
    data: Floats,
    core: int,
    m: int,
    targets: Floats,
    first: int,
    count: int,
) -> int:
    """Predict `count` targets from the m neighbours in `bench.slots`, of which all share the first `core`.

    Returns the drift's rank, or -1 if the shared neighbours do not support the drift, so that the
    caller must try a smaller group.
    """
    stride, system = bench.stride, bench.system
    for target in range(count):
        bench.status[target] = 0
    _gather(bench, data, m, targets, first, count)
    evaluate_basis(bench, drift, EMBEDDING + len(program.caps), m, count)
    rank = choose_pivots(bench.basis, stride, drift.essential, core, m, count, bench.slots, bench.status, bench.scratch)
    if rank < 0:
        return -1
    if rank > 1 or len(drift.sills) > 1 or drift.exponents.shape[1] > 0:  # pivots may have moved
        _gather(bench, data, m, targets, first, count)
    points = shift(bench.columns, RESPONSE * stride)
    jitter = 0.0
    while jitter <= LARGEST_JITTER:
        fill(program, points, stride, m, points, stride, padded(m + 1 + count), rank, system, stride, bench.scratch)
        for i in range(m):
            system[i * stride + i] += bench.columns[NOISE * stride + i]
            system[i * stride + m] = bench.columns[Y * stride + i]
        for target in range(count):
            bench.variance[target] = drift.sills[int(points[m + 1 + target])]
        if _eliminate(bench, rank, core, m, count, jitter):
            break
        jitter = next_jitter(jitter)
    for target in range(count):
        bench.status[target] |= jitter_status(jitter)
    return rank


@inner
def unite(
    bench: Bench, neighbours: Ints, first: int, count: int, most: int, table: Pointer, mask: int
) -> tuple[int, int]:
    """List the targets' neighbours once each, the shared ones first. Returns (core, m).

    m is -1 if there are more than `most`. `table` is a hash table of mask + 1 cells, each a slot plus
    one and the bits of its users. It comes in as zeros, and is left so.
    """
    cells = bench.own  # free until the end, so it lists the cells in use
    m = tally_users(neighbours, first, count, most, table, mask, cells, shift(cells, 2 * bench.stride))
    everyone = (1 << count) - 1
    core = 0  # shared neighbours fill the list from the front,
    back = m  # and the others from the back
    for j in range(m):
        cell = cells[j]
        if m <= most:
            is_shared = variable(table[cell + 1] == everyone)
            back -= 1 - is_shared
            at = back + is_shared * (core - back)  # without a branch, which would often be guessed wrong
            core += is_shared
            bench.slots[at] = table[cell] - 1
            bench.users[at] = table[cell + 1]
        table[cell] = table[cell + 1] = 0
    if m > most:
        return 0, -1
    for target in range(count):
        listed = 0
        for j in range(core, m):  # each is written, and kept only if the target uses it, which needs no branch
            bench.own[listed * GROUP + target] = j
            listed += bench.users[j] >> target & 1
        bench.counts[target] = listed
    return core, m


@inner
def prefetch_neighbours(data: Floats, neighbours: Ints, target: int) -> None:
    """Have a later target's records on their way while this one is solved."""
    if target < len(neighbours):
        for j in range(neighbours.shape[1]):
            at = max(neighbours[target, j], 0) * data.shape[1]
            prefetch(start(data), at)
            prefetch(start(data), at + data.shape[1] - 1)


@inner
def table_mask(entries: int) -> int:
    """One less than the size of a table for `unite`: a power of two, so sparse that collisions are rare."""
    mask = 255
    while mask < 8 * entries:
        mask = 2 * mask + 1
    return mask


@inner
def _most_in_union(k: int, count: int) -> int:
    """Past this many neighbours in all, two half groups are cheaper."""
    extra = _EXTRA_PER_DOUBLING * math.log2(count) if count < GROUP else _EXTRA_IN_FULL_GROUP
    return int(k * (1 + extra))


@entry
def predict_points(
    program: Program,
    drift: Basis,
    data: Floats,
    targets: Floats,
    neighbours: Ints,
    mean: Floats,
    variance: Floats,
    status: Array,
) -> None:
    """Fill the results for point targets from point data. `neighbours` is (t, k), padded with -1."""
    total, k = neighbours.shape
    most = k if total == 1 else _most_in_union(k, GROUP // 2)
    bench, floats, ints = make_bench(most, 0 if total == 1 else k, data.shape[1], len(drift.essential))
    mask = table_mask(most + k)
    table = np.zeros(2 * mask + 2, np.int64)
    first = variable(0)
    size = GROUP
    while first < total:
        count = min(size, total - first)
        core, m = unite(bench, neighbours, first, count, min(most, _most_in_union(k, size)), start(table), mask)
        prefetch_neighbours(data, neighbours, first + 2 * count - 1)
        if m < 0 or solve_group(bench, program, drift, data, core, m, targets, first, count) < 0:
            size //= 2
            continue
        for target in range(count):
            mean[first + target] = bench.mean[target]
            variance[first + target] = bench.variance[target]
            status[first + target] = bench.status[target]
        first += count
        # Try a larger group only where the last one had room, or now and then.
        if size < GROUP and first % (2 * size) == 0 and (size < GROUP // 2 or m < _ROOMY * k):
            size *= 2
    keep((floats, ints, table))


@entry
def predict_assembled(
    gram: Floats, basis: Floats, y: Floats, used: Bools, essential: Bools, out: Floats, status: Array, weights: Floats
) -> None:
    """Solve systems given in full: the last of the k + 1 entries is the target.

    `gram` is (t, k + 1, k + 1) and `basis` (t, k + 1, terms). `out` (2, t) gets means and
    variances; `weights` (t, 2, k + 1) the weights of the error and the dual coefficients.
    """
    total, k = used.shape
    terms = len(essential)
    one = variable(1)
    bench, floats, ints = make_bench(k, variable(0), variable(2), terms)
    stride, slots, system = bench.stride, bench.slots, bench.system
    for t in range(total):
        m = variable(0)
        for j in range(k):
            if used[t, j]:
                slots[m] = j
                m += 1
        slots[m] = slots[m + 1] = k
        for term in range(terms):
            for j in range(padded(m + 2)):
                bench.basis[term * stride + j] = basis[t, slots[j], term] if j < m or j == m + 1 else 0.0
        bench.status[0] = 0
        rank = choose_pivots(bench.basis, stride, essential, m, m, one, slots, bench.status, bench.scratch)
        jitter = 0.0
        while jitter <= LARGEST_JITTER:
            for i in range(m):
                for j in range(padded(m + 2)):
                    system[i * stride + j] = gram[t, slots[i], slots[j]] if j < m + 2 else 0.0
                system[i * stride + m] = y[t, slots[i]]
            bench.variance[0] = gram[t, k, k]
            if _eliminate(bench, rank, m, m, one, jitter):
                break
            jitter = next_jitter(jitter)
        out[0, t], out[1, t] = bench.mean[0], bench.variance[0]
        status[t] = bench.status[0] | jitter_status(jitter)
        error = bench.columns  # free here, as no records were gathered
        dual = shift(bench.columns, stride)
        error_weights(system, stride, bench.basis, rank, m, error, dual)
        for j in range(m + 2):
            weights[t, 0, slots[j]], weights[t, 1, slots[j]] = error[j], dual[j]
    keep((floats, ints))
