"""The covariances of some rows with many close targets, as a product of two thin matrices.

This is adaptive cross approximation (Bebendorf, 2000): Gaussian elimination that evaluates only the row and the
column of each pivot. So rows that say the same about the targets, as those of one station do, cost nothing.
"""

from typing import NamedTuple

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.covariance import FILL_SCRATCH_ROWS, Program, fill
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    aligned,
    at_most,
    keep,
    load,
    padded,
    shift,
    splat,
    start,
    store,
    variable,
)

TOO_HIGH = -1  # in place of a rank
_ALL_LANES = (1 << LANES) - 1


class _Side(NamedTuple):
    """The targets or the rows, with their thin matrix."""

    columns: Pointer
    stride: int  # of the columns, and of the matrix
    points: int
    matrix: Pointer  # (rank, stride)


@inner
def _left_over(program: Program, own: _Side, at: int, other: _Side, rank: int, out: Pointer, scratch: Pointer) -> None:
    """What the product so far misses of the covariances of one point with all those of the other side."""
    one, width = variable(1), padded(other.points)
    fill(program, shift(own.columns, at), own.stride, one, other.columns, other.stride, width, one, out, width, scratch)
    in_fours = rank & -4
    for k in range(0, in_fours, 4):
        weights, row, step = shift(own.matrix, k * own.stride + at), shift(other.matrix, k * other.stride), other.stride
        a, b = splat(weights[0]), splat(weights[own.stride])
        c, d = splat(weights[2 * own.stride]), splat(weights[3 * own.stride])
        for j in range(0, width, LANES):
            left = load(out, j) - a * load(row, j) - b * load(row, step + j)
            store(out, j, left - c * load(row, 2 * step + j) - d * load(row, 3 * step + j))
    for k in range(in_fours, rank):
        _subtract(out, own.matrix[k * own.stride + at], shift(other.matrix, k * other.stride), width)
    for j in range(other.points, width):
        out[j] = 0.0


@inner
def _subtract(out: Pointer, weight: float, row: Pointer, width: int) -> None:
    for j in range(0, width, LANES):
        store(out, j, load(out, j) - splat(weight) * load(row, j))


@inner
def _largest(values: Pointer, width: int) -> int:
    """The position of the value that is farthest from zero."""
    best, square = 0, 0.0
    for j in range(0, width, LANES):
        if at_most(load(values, j) * load(values, j), splat(square)) != _ALL_LANES:
            for lane in range(j, j + LANES):
                if values[lane] * values[lane] > square:
                    best, square = lane, values[lane] * values[lane]
    return best


@entry
def approximate(
    program: Program,
    target_columns: Floats,
    row_columns: Floats,
    counts: tuple[int, int],
    scouts: Ints,
    tolerance: float,
    features: Floats,
    loadings: Floats,
) -> int:
    """Fill the leading rows of two matrices, so that cov(targets, rows) ≈ featuresᵀ loadings. Returns how many.

    They are as wide as the columns of the targets and of the rows, whose `counts` are given, and equally high. If that
    is too low the answer is TOO_HIGH. No feature is beyond ±1, and the loadings fall towards `tolerance`.
    Each step takes the row that is worst at the `scouts`, which are targets, or next to the last pivot.
    """
    targets = _Side(start(target_columns), target_columns.shape[1], counts[0], start(features))
    rows = _Side(start(row_columns), row_columns.shape[1], counts[1], start(loadings))
    span, width = padded(targets.points), padded(rows.points)
    spare = aligned(FILL_SCRATCH_ROWS * max(span, width))
    missed = aligned((len(scouts) + 1) * width)  # at each scout, and lastly next to the last pivot
    scratch, errors = start(spare), start(missed)
    for at in range(len(scouts)):
        _left_over(program, targets, scouts[at], rows, variable(0), shift(errors, at * width), scratch)
    found = TOO_HIGH
    for rank in range(len(features)):
        feature, loading = shift(targets.matrix, rank * targets.stride), shift(rows.matrix, rank * rows.stride)
        _left_over(program, rows, _largest(errors, len(missed)) % width, targets, rank, feature, scratch)
        pivot = _largest(feature, span)
        if abs(feature[pivot]) <= tolerance:
            found = rank
            break
        scale = splat(1 / feature[pivot])
        for j in range(0, span, LANES):
            store(feature, j, load(feature, j) * scale)
        _left_over(program, targets, pivot, rows, rank, loading, scratch)
        feature[pivot] = 0.0
        runner_up = _largest(feature, span)
        feature[pivot] = 1.0
        for at in range(len(scouts)):
            _subtract(shift(errors, at * width), feature[scouts[at]], loading, width)
        _left_over(program, targets, runner_up, rows, rank + 1, shift(errors, len(scouts) * width), scratch)
    keep((spare, missed))
    return found
