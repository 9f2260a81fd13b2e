"""Kriging point values from the pools of many patches, without a return to Python between them.

It gives what `summaries.patch_system` does, and leaves to that the patches whose drift is hard to determine.
A patch's matrix has the pools, filled up to whole vectors with the identity, and then the drift's terms and the values
as further columns.
"""

import math
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.compiled import entry, inner, panels
from onlinekrig.engines.compiled.blockwise import BLOCK_SCRATCH_ROWS, fill_by_blocks
from onlinekrig.engines.compiled.covariance import Program
from onlinekrig.engines.compiled.panels import PANEL_WIDTH
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    aligned,
    dot,
    keep,
    load,
    padded,
    shift,
    splat,
    start,
    store,
    variable,
)
from onlinekrig.engines.compiled.systems import LARGEST_JITTER, SMALLEST_PIVOT, jitter_status, next_jitter

_WIDTH = 4 * LANES  # targets at a time, whose covariances with the pools stay in the processor's cache
LEAST_OVERALL_SHARE = 0.01  # so that the whole region still determines a term that the patch does not
_WEAKEST_TERM = 1e-7  # a term of the drift that the earlier ones explain but for this share costs too many digits


class Points(NamedTuple):
    """Pools or targets."""

    columns: Floats  # as `covariance.fill` takes them
    basis: Floats  # (n, terms) the drift


class Systems(NamedTuple):
    """The pools of one patch after the other."""

    points: Points
    y: Floats  # less the known mean
    noise: Floats
    bounds: Ints  # (patches + 1,) where each patch's begin and end
    leading: Ints  # (patches,) how many of them the variance takes
    overall: Floats  # (terms, terms + 1) the drift's precision over the whole region, and that times its estimate


class _Bench(NamedTuple):
    """Working memory for one patch of m pools. Rows are `stride` apart, unless they span the targets."""

    stride: int
    system: Pointer
    whitened: Pointer  # a row for each term of L⁻¹F, and one for L⁻¹y
    dual: Pointer
    floors: Pointer
    scratch: Pointer
    inverses: Pointer  # of the factor's diagonal
    root: Pointer  # (terms, terms) the Cholesky factor of the drift's precision
    coefficients: Pointer
    targets: Pointer  # their columns, _WIDTH apart
    cross: Pointer  # (m, _WIDTH)
    basis: Pointer  # (terms, _WIDTH)
    results: Pointer  # (2, _WIDTH) the means, and what the pools take off the variances


@inner
def _factor(bench: _Bench, program: Program, systems: Systems, first: int, m: int) -> float:
    """Factor the pools from `first` on, and whiten their drift and values. Returns the jitter that it took."""
    system, stride, basis = bench.system, bench.stride, systems.points.basis
    terms = basis.shape[1]
    pools, pool_stride = shift(start(systems.points.columns), first), systems.points.columns.shape[1]
    size = padded(m)
    width = (size + terms + PANEL_WIDTH) & -PANEL_WIDTH
    jitter = 0.0
    while jitter <= LARGEST_JITTER:
        fill_by_blocks(
            program, pools, pool_stride, m, pools, pool_stride, size, variable(0), system, stride, bench.scratch
        )
        for i in range(size):
            row = shift(system, i * stride)
            for j in range(size - LANES, width, LANES):
                if i >= m or j >= size:
                    store(row, j, splat(0.0))
            if i >= m:
                row[i], bench.floors[i] = 1.0, 0.0
                continue
            for j in range(m, size):
                row[j] = 0.0
            for term in range(terms):
                row[size + term] = basis[first + i, term]
            row[size + terms] = systems.y[first + i]
            variance = row[i] + systems.noise[first + i]
            row[i] = variance + jitter * variance
            bench.floors[i] = variance * (jitter / 4 if jitter else SMALLEST_PIVOT)
        if panels.factor(system, stride, size, width, bench.floors, bench.inverses):
            break
        jitter = next_jitter(jitter)
    for column in range(terms + 1):
        for i in range(m):
            bench.whitened[column * stride + i] = system[i * stride + size + column]
    return jitter


@inner
def _overall_share(bench: _Bench, overall: Floats, count: int) -> float:
    """As `patch_system.overall_share`, for the leading `count` pools."""
    largest_ratio = 0.0
    for term in range(len(overall)):
        if overall[term, term] > 0:
            row = shift(bench.whitened, term * bench.stride)
            largest_ratio = max(largest_ratio, dot(row, row, count) / overall[term, term])
    return max(1 - largest_ratio, LEAST_OVERALL_SHARE)


@inner
def _factor_drift(bench: _Bench, overall: Floats, count: int) -> bool:
    """Factor the drift's precision given the leading `count` pools. False if a term is hardly determined."""
    terms = len(overall)
    share = _overall_share(bench, overall, count)
    for i in range(terms):
        row = shift(bench.root, i * terms)
        for j in range(i + 1):
            product = dot(shift(bench.whitened, i * bench.stride), shift(bench.whitened, j * bench.stride), count)
            product += share * overall[i, j]
            left = product - dot(row, shift(bench.root, j * terms), j)
            if j < i:
                row[j] = left / bench.root[j * terms + j]
            elif left > _WEAKEST_TERM * product:
                row[j] = math.sqrt(left)
            else:
                return False
    return True


@inner
def _solve_duals(bench: _Bench, overall: Floats, m: int) -> None:
    """The drift's coefficients by generalized least squares, and then the dual form of what it leaves."""
    stride, root, coefficients, dual = bench.stride, bench.root, bench.coefficients, bench.dual
    terms = len(overall)
    share = _overall_share(bench, overall, m)
    values = shift(bench.whitened, terms * stride)
    for i in range(terms):
        along = dot(shift(bench.whitened, i * stride), values, m) + share * overall[i, terms]
        coefficients[i] = (along - dot(shift(root, i * terms), coefficients, i)) / root[i * terms + i]
    for i in range(terms - 1, -1, -1):
        for j in range(i + 1, terms):
            coefficients[i] -= root[j * terms + i] * coefficients[j]
        coefficients[i] /= root[i * terms + i]
    for i in range(m - 1, -1, -1):
        row = shift(bench.system, i * stride)
        residual = values[i] - dot(shift(row, padded(m)), coefficients, terms)
        dual[i] = (residual - dot(shift(row, i + 1), shift(dual, i + 1), m - i - 1)) * bench.inverses[i]


@inner
def _add_combination(out: Pointer, rows: Pointer, weights: Pointer, count: int, sign: float) -> None:
    """out += sign · Σ weights[i] · rows[i], where each row spans the targets."""
    a = b = c = d = splat(0.0)
    for i in range(count):
        weight, row = splat(weights[i]), shift(rows, i * _WIDTH)
        a, b = a + weight * load(row, 0), b + weight * load(row, LANES)
        c, d = c + weight * load(row, 2 * LANES), d + weight * load(row, 3 * LANES)
    for at, total in ((0, a), (LANES, b), (2 * LANES, c), (3 * LANES, d)):
        store(out, at, load(out, at) + splat(sign) * total)


@inner
def _add_squares(out: Pointer, rows: Pointer, count: int, sign: float) -> None:
    """out += sign · Σ rows[i]², where each row spans the targets."""
    a = b = c = d = splat(0.0)
    for i in range(count):
        row = shift(rows, i * _WIDTH)
        a, b = a + load(row, 0) * load(row, 0), b + load(row, LANES) * load(row, LANES)
        c, d = c + load(row, 2 * LANES) * load(row, 2 * LANES), d + load(row, 3 * LANES) * load(row, 3 * LANES)
    for at, total in ((0, a), (LANES, b), (2 * LANES, c), (3 * LANES, d)):
        store(out, at, load(out, at) + splat(sign) * total)


@inner
def _explain(bench: _Bench, terms: int, leading: int, count: int) -> None:
    """What the leading pools take off the variances of `count` targets, less what not knowing the drift adds."""
    for first in range(0, count, PANEL_WIDTH):
        columns = shift(bench.cross, first)
        panels.substitute(bench.system, bench.stride, bench.inverses, leading, columns, variable(_WIDTH))
    for term in range(terms):
        missed = shift(bench.basis, term * _WIDTH)
        _add_combination(missed, bench.cross, shift(bench.whitened, term * bench.stride), leading, -1.0)
        _add_combination(missed, bench.basis, shift(bench.root, term * terms), term, -1.0)
        for j in range(0, _WIDTH, LANES):
            store(missed, j, load(missed, j) / splat(bench.root[term * terms + term]))
    _add_squares(shift(bench.results, _WIDTH), bench.cross, leading, 1.0)
    _add_squares(shift(bench.results, _WIDTH), bench.basis, terms, -1.0)


@inner
def _gather(bench: _Bench, targets: Points, listed: Pointer, count: int) -> None:
    for j in range(_WIDTH):
        target = listed[min(j, count - 1)]  # the padding repeats a target
        for field in range(len(targets.columns)):
            bench.targets[field * _WIDTH + j] = targets.columns[field, target]
        for term in range(targets.basis.shape[1]):
            bench.basis[term * _WIDTH + j] = targets.basis[target, term]
        bench.results[j] = bench.results[_WIDTH + j] = 0.0


@entry
def _make_bench(most: int, fields: int, terms: int) -> tuple[_Bench, Floats]:
    """A bench for `most` pools, and the array that backs it."""
    stride = padded(most) + padded(terms) + PANEL_WIDTH + LANES
    if stride % (2 * LANES) == 0:  # an odd number of cache lines spreads the rows over the cache
        stride += LANES
    rows = padded(most)
    whitened_at = rows * stride
    dual_at = whitened_at + (terms + 1) * stride
    inverses_at = dual_at + 2 * stride + BLOCK_SCRATCH_ROWS * max(stride, _WIDTH)
    root_at = inverses_at + stride
    targets_at = root_at + padded(terms * terms + terms)
    cross_at = targets_at + fields * _WIDTH
    basis_at = cross_at + rows * _WIDTH
    floats = aligned(basis_at + (terms + 2) * _WIDTH)
    first = start(floats)
    bench = _Bench(
        stride=stride,
        system=first,
        whitened=shift(first, whitened_at),
        dual=shift(first, dual_at),
        floors=shift(first, dual_at + stride),
        scratch=shift(first, dual_at + 2 * stride),
        inverses=shift(first, inverses_at),
        root=shift(first, root_at),
        coefficients=shift(first, root_at + terms * terms),
        targets=shift(first, targets_at),
        cross=shift(first, cross_at),
        basis=shift(first, basis_at),
        results=shift(first, basis_at + terms * _WIDTH),
    )
    return bench, floats


@entry
def predict_patches(
    program: Program, systems: Systems, targets: Points, listed: Ints, bounds: Ints, with_variance: bool
) -> tuple[Floats, Floats, Array, Bools]:
    """For each listed target its mean, what the pools take off its variance, and its status.

    `listed` has the targets of one patch after the other, and `bounds` where each patch's begin and end.
    Also returns whether each patch was solved. The entries of the others' targets mean nothing.
    """
    patches = len(systems.leading)
    terms = targets.basis.shape[1]
    most = 0
    for patch in range(patches):
        most = max(most, systems.bounds[patch + 1] - systems.bounds[patch])
    bench, floats = _make_bench(most, len(targets.columns), terms)
    pool_stride = systems.points.columns.shape[1]
    step = variable(_WIDTH)
    mean, explained = np.zeros(len(listed)), np.zeros(len(listed))
    status, is_solved = np.empty(len(listed), np.uint8), np.empty(patches, np.bool_)
    for patch in range(patches):
        first_pool, leading = systems.bounds[patch], systems.leading[patch]
        m = systems.bounds[patch + 1] - first_pool
        pools = shift(start(systems.points.columns), first_pool)
        jitter = _factor(bench, program, systems, first_pool, m)
        is_solved[patch] = jitter <= LARGEST_JITTER and _factor_drift(bench, systems.overall, m)
        if is_solved[patch]:
            _solve_duals(bench, systems.overall, m)
            is_solved[patch] = _factor_drift(bench, systems.overall, leading)
        if not is_solved[patch]:
            continue
        for first in range(bounds[patch], bounds[patch + 1], _WIDTH):
            count = min(_WIDTH, bounds[patch + 1] - first)
            _gather(bench, targets, shift(start(listed), first), count)
            fill_by_blocks(
                program, pools, pool_stride, m, bench.targets, step, padded(count), m, bench.cross, step, bench.scratch
            )
            _add_combination(bench.results, bench.cross, bench.dual, m, 1.0)
            _add_combination(bench.results, bench.basis, bench.coefficients, terms, 1.0)
            if with_variance:
                _explain(bench, terms, leading, count)
            for j in range(count):
                mean[first + j] = bench.results[j]
                explained[first + j] = bench.results[_WIDTH + j] if with_variance else np.nan
                status[first + j] = jitter_status(jitter)
    keep(floats)
    return mean, explained, status, is_solved
