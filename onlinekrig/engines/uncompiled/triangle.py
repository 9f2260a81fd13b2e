"""`compiled.triangle`, with stand-ins. To BLAS, a lower triangle packed by rows is an upper one packed by columns."""

import math
from typing import Any

import numpy as np
from scipy.linalg import blas

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled import triangle as compiled
from onlinekrig.engines.uncompiled import SMALL_ROWS, by_size, same_bits

_INTERPRETED_STEPS = 100_000  # of an innermost loop, which take Python about a tenth of a second


def _start(row: Any) -> Any:
    return row * (row + 1) // 2


@by_size(compiled.solve_lower, lambda packed, vectors, first: vectors.shape[1] <= SMALL_ROWS and not first)
def solve_lower(packed: Floats, vectors: Floats, first: int) -> None:
    if vectors.size:
        for vector in vectors:
            vector[:] = blas.dtpsv(len(vector), packed, vector, trans=1)


@by_size(compiled.solve_upper, lambda packed, vector: len(vector) <= SMALL_ROWS)
def solve_upper(packed: Floats, vector: Floats) -> None:
    if vector.size:
        vector[:] = blas.dtpsv(len(vector), packed, vector)


@by_size(compiled.row_norms, lambda packed, n: n <= SMALL_ROWS)
def row_norms(packed: Floats, n: int) -> Floats:
    return np.asarray(np.add.reduceat(packed[: _start(n)] ** 2, _start(np.arange(n))))


@by_size(compiled.innovation_step, lambda links, *_: links.shape[1] <= SMALL_ROWS)
def innovation_step(links: Floats, solved: Floats, variance: float, design: Floats) -> float:
    left = variance - links[0] @ links[0]
    if not left > 0:
        return 0.0
    design[0] = (design[0] - links[0] @ solved) / math.sqrt(left)
    return math.sqrt(left)


@same_bits(compiled.unpack, lambda packed, first, last, out: last <= SMALL_ROWS)
def unpack(packed: Floats, first: int, last: int, out: Floats) -> None:
    out[: last - first][np.tri(last - first, out.shape[1], first, bool)] = packed[_start(first) : _start(last)]


@same_bits(compiled.pack, lambda packed, left, corner: sum(left.shape) <= SMALL_ROWS)
def pack(packed: Floats, left: Floats, corner: Floats) -> None:
    added, n = left.shape
    packed[_start(n) : _start(n + added)] = np.hstack([left, corner])[np.tri(added, n + added, n, bool)]


@same_bits(compiled.drop_row, lambda source, n, gone, target: n <= SMALL_ROWS)
def drop_row(source: Floats, n: int, gone: int, target: Floats) -> None:
    lower = np.zeros((n, n))
    lower[np.tri(n, dtype=bool)] = source[: _start(n)]
    spill = lower[:, gone]
    for j in range(gone + 1, n):
        pivot = np.hypot(lower[j, j], spill[j])
        cosine, sine = lower[j, j] / pivot, spill[j] / pivot
        column, rest = lower[j + 1 :, j], spill[j + 1 :]
        column[:], rest[:] = cosine * column + sine * rest, cosine * rest - sine * column
        lower[j, j] = pivot
    target[: _start(n - 1)] = np.delete(np.delete(lower, gone, 0), gone, 1)[np.tri(n - 1, dtype=bool)]


def _interpreted(kernel: Any, steps: Any) -> Any:
    """A kernel that uses no pointers stands in for itself, as plain Python."""
    return same_bits(kernel, lambda *arguments: steps(*arguments) <= _INTERPRETED_STEPS)(kernel.py_func)


absorb_drift_rows = _interpreted(compiled.absorb_drift_rows, lambda plain, *rest: len(rest[-1]) * (plain.size + 10))
invert_echelon = _interpreted(compiled.invert_echelon, lambda upper, known: len(upper) ** 3)
