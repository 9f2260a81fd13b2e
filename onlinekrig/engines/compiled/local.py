"""Kriging from listed neighbours. Consecutive targets share what their neighbours share."""

import math
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.covariance import Program, fill
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    aligned,
    keep,
    load,
    lowest_bit,
    padded,
    prefetch,
    shift,
    start,
    store,
    variable,
)
from onlinekrig.engines.compiled.systems import (
    EMPTY,
    LARGEST_JITTER,
    REGULARIZED,
    add_core,
    add_fringe,
    choose_pivots,
    error_weights,
    factor_core,
    next_jitter,
    take_increments,
)

GROUP = 32
# A record is one observation or target: these three, the embedding, then the drift's variables.
Y, NOISE, RESPONSE = 0, 1, 2


class Basis(NamedTuple):
    exponents: Ints  # (terms, variables)
    shiftable: Bools  # (variables,)
    essential: Bools  # (responses · terms,)
    sills: Floats  # (responses,)


class Bench(NamedTuple):
    """Room for one system. All matrices have rows `stride` apart."""

    stride: int
    columns: Pointer
    system: Pointer
    basis: Pointer
    halves: Pointer
    small: Pointer
    scratch: Pointer
    floors: Pointer
    mean: Pointer
    variance: Pointer
    slots: Pointer
    users: Pointer  # a bit for each target that uses the neighbour
    status: Pointer
    counts: Pointer
    own: Pointer


@entry
def make_bench(most: int, fringe: int, fields: int, terms: int) -> tuple[Bench, Floats, Ints]:
    """A bench for `most` neighbours, and the two arrays that back it."""
    stride = padded(most + 2 + GROUP) + LANES
    stride += LANES * (stride % 16 == 0)  # an odd number of cache lines spreads rows over the cache
    system = fields * stride
    basis = system + (most + 4) * stride
    halves = basis + terms * stride
    small = halves + terms * stride
    scratch = small + (fringe + 1) * (fringe + 4) * LANES
    floors = scratch + 3 * stride + padded(2 * terms)
    floats = aligned(floors + stride + 2 * GROUP)
    ints = np.zeros((GROUP + 2) * stride + 2 * GROUP, np.int64)
    f, i = start(floats), start(ints)
    bench = Bench(
        stride,
        f,
        shift(f, system),
        shift(f, basis),
        shift(f, halves),
        shift(f, small),
        shift(f, scratch),
        shift(f, floors),
        shift(f, floors + stride),
        shift(f, floors + stride + GROUP),
        i,
        shift(i, stride),
        shift(i, 2 * stride),
        shift(i, 2 * stride + GROUP),
        shift(i, 2 * stride + 2 * GROUP),
    )
    return bench, floats, ints


@inner
def _gather(bench: Bench, data: Floats, m: int, targets: Floats, first: int, count: int) -> None:
    fields, stride, columns = data.shape[1], bench.stride, bench.columns
    for j in range(padded(m + 1 + count)):
        if j < m:
            record = shift(start(data), bench.slots[j] * fields)
        else:  # the response's column and the padding repeat a target
            record = shift(start(targets), (first + min(max(j - m - 1, 0), count - 1)) * fields)
        for field in range(fields):
            columns[field * stride + j] = record[field]


@inner
def _evaluate_basis(bench: Bench, drift: Basis, variables_at: int, m: int, count: int) -> None:
    """The drift's basis, centred on the first neighbour."""
    terms, variables = drift.exponents.shape
    stride, columns = bench.stride, m + 1 + count
    for v in range(variables):
        values = shift(bench.columns, (variables_at + v) * stride)
        centre = values[0] if drift.shiftable[v] else 0.0
        for j in range(columns):
            gap = values[j] - centre
            values[j] = gap if abs(gap) > 1e-15 * abs(centre) else 0.0  # a last bit is no variation
    for response in range(len(drift.sills)):
        for term in range(terms):
            row = shift(bench.basis, (response * terms + term) * stride)
            for j in range(padded(columns)):
                row[j] = bench.columns[RESPONSE * stride + j] == response
            for v in range(variables):
                for _ in range(drift.exponents[term, v]):
                    for j in range(0, columns, LANES):
                        store(row, j, load(row, j) * load(bench.columns, (variables_at + v) * stride + j))
            row[m] = 0.0


@inner
def _eliminate(bench: Bench, rank: int, core: int, m: int, count: int, jitter: float) -> bool:
    """From a filled system, and the targets' own variances, to their means and variances."""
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
    """Predict `count` targets from `bench.slots`. Returns the drift's rank, or -1 to ask for a
    split.
    """
    stride, system = bench.stride, bench.system
    for target in range(count):
        bench.status[target] = 0
    _gather(bench, data, m, targets, first, count)
    _evaluate_basis(bench, drift, RESPONSE + 1 + len(program.caps), m, count)
    rank = choose_pivots(bench.basis, stride, drift.essential, core, m, count, bench.slots, bench.status, bench.scratch)
    if rank < 0:
        return -1
    if rank > 1 or len(drift.sills) > 1 or drift.exponents.shape[1] > 0:  # pivots may have moved
        _gather(bench, data, m, targets, first, count)
    points, jitter = shift(bench.columns, RESPONSE * stride), 0.0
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
        bench.status[target] |= EMPTY if jitter > LARGEST_JITTER else REGULARIZED if jitter else 0
    return rank


@inner
def unite(
    bench: Bench, neighbours: Ints, first: int, count: int, most: int, table: Pointer, mask: int
) -> tuple[int, int]:
    """List the targets' neighbours once each, the shared ones first. Returns (core, m).

    m is -1 if there are more than `most`. `table` has 2 (mask + 1) zeros, and is left so.
    """
    k, cells, m = neighbours.shape[1], bench.own, 0
    for target in range(count):
        listed = shift(start(neighbours), (first + target) * k)
        for j in range(k):
            key = variable(listed[j]) + 1
            if key == 0:
                continue
            cell = 2 * ((key * 0x9E3779B1 >> 20) & mask)
            while table[cell] != key:
                if table[cell] == 0:
                    table[cell], cells[m] = key, cell
                    m += 1
                    break
                cell = (cell + 2) & (2 * mask)
            table[cell + 1] |= 1 << target
        if m > most:
            break
    everyone, core, back = (1 << count) - 1, 0, m
    for j in range(m):
        cell = cells[j]
        if m <= most:
            shared = table[cell + 1] == everyone
            at = core if shared else back - 1
            core, back = core + shared, back - (not shared)
            bench.slots[at], bench.users[at] = table[cell] - 1, table[cell + 1]
        table[cell] = table[cell + 1] = 0
    if m > most:
        return 0, -1
    for target in range(count):
        bench.counts[target] = 0
    for j in range(core, m):
        users = bench.users[j]
        while users:
            target = lowest_bit(users)
            bench.own[target * bench.stride + bench.counts[target]] = j
            bench.counts[target] += 1
            users &= users - 1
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
    mask = 255
    while mask < 8 * entries:
        mask = 2 * mask + 1
    return mask


@inner
def _most_in_union(k: int, count: int) -> int:
    """Past this many neighbours in all, two half groups are cheaper."""
    return int(k * (1 + (0.35 * math.log2(count) if count < GROUP else 0.6)))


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
    first, size = variable(0), GROUP
    while first < total:
        count = min(size, total - first)
        core, m = unite(bench, neighbours, first, count, min(most, _most_in_union(k, size)), start(table), mask)
        prefetch_neighbours(data, neighbours, first + count)
        if m < 0 or solve_group(bench, program, drift, data, core, m, targets, first, count) < 0:
            size //= 2
            continue
        for target in range(count):
            mean[first + target] = bench.mean[target]
            variance[first + target] = bench.variance[target]
            status[first + target] = bench.status[target]
        first += count
        # Try a larger group only where the last one had room, or now and then.
        if size < GROUP and first % (2 * size) == 0 and (size < GROUP // 2 or m < 1.4 * k):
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
    terms, one = len(essential), variable(1)
    bench, floats, ints = make_bench(k, variable(0), variable(2), terms)
    stride, slots, system = bench.stride, bench.slots, bench.system
    for t in range(total):
        m = variable(0)
        for j in range(k):
            slots[m] = j
            m += used[t, j]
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
        status[t] = bench.status[0] | (EMPTY if jitter > LARGEST_JITTER else REGULARIZED if jitter else 0)
        error, dual = bench.columns, shift(bench.columns, stride)
        error_weights(system, stride, bench.basis, rank, m, error, dual)
        for j in range(m + 2):
            weights[t, 0, slots[j]], weights[t, 1, slots[j]] = error[j], dual[j]
    keep((floats, ints))
