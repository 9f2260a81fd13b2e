"""The terms of Vecchia's likelihood, each with its gradient.

Vecchia, Estimation and model identification for continuous spatial processes (1988).
"""

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry
from onlinekrig.engines.compiled.covariance import Program
from onlinekrig.engines.compiled.local import (
    NOISE,
    RESPONSE,
    Basis,
    Y,
    make_bench,
    prefetch_neighbours,
    solve_group,
    table_mask,
    unite,
)
from onlinekrig.engines.compiled.simd import (
    LANES,
    aligned,
    keep,
    load,
    padded,
    shift,
    splat,
    start,
    store,
    total,
    variable,
)
from onlinekrig.engines.compiled.slopes import SLOPE_SCRATCH_ROWS, Slopes, add_slopes, slot_count
from onlinekrig.engines.compiled.systems import EMPTY, LOWERED, SMALLEST_PIVOT, error_weights

_TINY = 1e-300  # keeps a variance of zero from dividing


@entry
def conditional_terms(
    program: Program,
    slopes: Slopes,
    drift: Basis,
    data: Floats,
    targets: Floats,
    neighbours: Ints,
    out: Floats,
    scores: Floats,
) -> None:
    """Each target's forecast error and its variance in `out` (t, 2), or NaN where it has none.

    `scores` (t, slots + channels) gets the gradient of the negative log density: the slots of
    `add_slopes`, then each channel's log noise. The last field of a record is its channel.
    """
    count, k = neighbours.shape
    fields = data.shape[1]
    one = variable(1)
    slots = slot_count(program, slopes)
    bench, floats, ints = make_bench(k, variable(0), fields, len(drift.essential))
    stride, columns = bench.stride, bench.columns
    mask = table_mask(2 * k)
    table = np.zeros(2 * mask + 2, np.int64)
    sums = aligned(slots * LANES)
    scratch = aligned(SLOPE_SCRATCH_ROWS * len(program.spans) * stride)
    vectors = aligned(2 * stride)
    error = start(vectors)
    dual = shift(error, stride)
    for t in range(count):
        core, m = unite(bench, neighbours, t, one, k, start(table), mask)
        prefetch_neighbours(data, neighbours, t + 1)
        rank = solve_group(bench, program, drift, data, core, m, targets, t, one)
        if bench.status[0] & (EMPTY | LOWERED):
            out[t, 0] = out[t, 1] = np.nan
            continue
        least = SMALLEST_PIVOT * drift.sills[int(targets[t, RESPONSE])] + _TINY
        miss = targets[t, Y] - bench.mean[0]
        variance = max(bench.variance[0] + targets[t, NOISE], least)
        out[t, 0], out[t, 1] = miss, variance
        if scores.shape[1] == 0:
            continue
        width = padded(m + 2)
        for j in range(m, width):
            error[j] = dual[j] = 0.0
        error_weights(bench.system, stride, bench.basis, rank, m, error, dual)
        # The system is overwritten with the derivative of the term by each of its covariances.
        by_miss = miss / variance
        by_variance = 1 / variance - by_miss * by_miss
        for i in range(m + 2):
            row = shift(bench.system, i * stride)
            on_error = splat(by_variance * error[i] - by_miss * dual[i])
            on_dual = splat(by_miss * error[i])
            for j in range(i & -LANES, width, LANES):
                store(row, j, on_error * load(error, j) - on_dual * load(dual, j))
            for j in range(i & -LANES, i):
                row[j] = 0.0
            row[i] *= 0.5  # an entry off the diagonal stands for two
            channel = int(columns[(fields - 1) * stride + i])
            if channel >= 0:
                scores[t, slots + channel] += row[i] * columns[NOISE * stride + i]
        points = shift(columns, RESPONSE * stride)
        add_slopes(program, slopes, points, stride, m + 2, width, bench.system, start(sums), start(scratch))
        for slot in range(slots):
            scores[t, slot] = total(load(start(sums), slot * LANES))
            store(start(sums), slot * LANES, splat(0.0))
    keep((floats, ints, table, sums, vectors, scratch))
