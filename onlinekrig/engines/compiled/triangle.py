"""Sweeps over a lower triangle packed by rows: row i begins at i (i + 1) / 2."""

import math

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled import entry
from onlinekrig.engines.compiled.simd import LANES, dot, load, shift, splat, start, total

RANK_TOLERANCE = 1e-7  # a drift term that varies less than this, relatively, is undetermined


@entry
def solve_lower(packed: Floats, vectors: Floats, first: int) -> None:
    """Replace each row v of `vectors` by L⁻¹v. Its entries before `first`, a multiple of eight, are solved already.

    The speed of memory is the limit, so L is read once, and eight rows (a to h) at a time.
    """
    n = vectors.shape[1]
    for top in range(first, n, LANES):
        a = shift(start(packed), top * (top + 1) // 2)
        b, c, d = shift(a, top + 1), shift(a, 2 * top + 3), shift(a, 3 * top + 6)
        e, f, g, h = shift(a, 4 * top + 10), shift(a, 5 * top + 15), shift(a, 6 * top + 21), shift(a, 7 * top + 28)
        whole = top if top + LANES <= n else 0  # the columns done by vectors; none for a last, short block
        for which in range(len(vectors)):
            x = shift(start(vectors), which * n)
            sa = sb = sc = sd = se = sf = sg = sh = splat(0.0)
            for j in range(0, whole, LANES):
                known = load(x, j)
                sa, sb = sa + load(a, j) * known, sb + load(b, j) * known
                sc, sd = sc + load(c, j) * known, sd + load(d, j) * known
                se, sf = se + load(e, j) * known, sf + load(f, j) * known
                sg, sh = sg + load(g, j) * known, sh + load(h, j) * known
            sums = (total(sa), total(sb), total(sc), total(sd), total(se), total(sf), total(sg), total(sh))
            for i in range(top, min(top + LANES, n)):
                row = shift(start(packed), i * (i + 1) // 2)
                x[i] = (x[i] - sums[i - top] - dot(shift(row, whole), shift(x, whole), i - whole)) / row[i]


@entry
def solve_upper(packed: Floats, vector: Floats) -> None:
    """Replace v by L⁻ᵀv."""
    x = start(vector)
    for i in range(len(vector) - 1, -1, -1):
        row = shift(start(packed), i * (i + 1) // 2)
        x[i] = known = x[i] / row[i]
        for j in range(i):
            x[j] -= known * row[j]


@entry
def unpack(packed: Floats, first: int, last: int, out: Floats) -> None:
    """Copy rows `first` to `last` into `out`, leaving what lies above the diagonal."""
    for i in range(first, last):
        row = shift(start(packed), i * (i + 1) // 2)
        target = shift(start(out), (i - first) * out.shape[1])
        for j in range(i + 1):
            target[j] = row[j]


@entry
def pack(packed: Floats, left: Floats, corner: Floats) -> None:
    """Write the rows [left, corner] after the `left.shape[1]` rows already there."""
    n = left.shape[1]
    for i in range(len(left)):
        row = shift(start(packed), (n + i) * (n + i + 1) // 2)
        for j in range(n):
            row[j] = left[i, j]
        for j in range(i + 1):
            row[n + j] = corner[i, j]


@entry
def drop_row(source: Floats, n: int, gone: int, target: Floats) -> None:
    """The factor without row and column `gone`: a rank-one update by Givens rotations.

    `target` may be `source`. Four rows (a to d) go together, as each is one long chain of dependencies.
    A row's *spill* is its entry in the dropped column, which the rotations spread over the later ones.
    """
    old, new = start(source), start(target)
    for j in range(gone * (gone + 1) // 2):
        new[j] = old[j]
    cosines, sines = np.empty(n), np.empty(n)
    block = np.zeros((4, n))
    cos, sin = start(cosines), start(sines)
    a, b, c, d = (start(block), shift(start(block), n), shift(start(block), 2 * n), shift(start(block), 3 * n))
    for top in range(gone + 1, n, 4):
        rows = min(4, n - top)
        unpack(source, top, top + rows, block)
        spill_a, spill_b, spill_c, spill_d = a[gone], b[gone], c[gone], d[gone]
        for j in range(gone + 1, top):
            co, si = cos[j], sin[j]
            va, vb, vc, vd = a[j], b[j], c[j], d[j]
            a[j], spill_a = co * va + si * spill_a, co * spill_a - si * va
            b[j], spill_b = co * vb + si * spill_b, co * spill_b - si * vb
            c[j], spill_c = co * vc + si * spill_c, co * spill_c - si * vc
            d[j], spill_d = co * vd + si * spill_d, co * spill_d - si * vd
        for i in range(top, top + rows):
            row = shift(a, (i - top) * n)
            spill = (spill_a, spill_b, spill_c, spill_d)[i - top]
            for j in range(top, i):
                row[j], spill = cos[j] * row[j] + sin[j] * spill, cos[j] * spill - sin[j] * row[j]
            pivot = math.hypot(row[i], spill)
            cosines[i], sines[i] = row[i] / pivot, spill / pivot
            block[i - top, i] = pivot
            out = shift(new, (i - 1) * i // 2)
            for j in range(gone):
                out[j] = row[j]
            for j in range(gone, i):
                out[j] = row[j + 1]


@entry
def row_norms(packed: Floats, n: int) -> Floats:
    """The diagonal of L Lᵀ."""
    norms = np.empty(n)
    for i in range(n):
        row = shift(start(packed), i * (i + 1) // 2)
        norms[i] = dot(row, row, i + 1)
    return norms


@entry
def absorb_drift_rows(
    plain: Floats, whitened: Floats, magnitude: Floats, basis: Floats, solved: Floats, out: Floats
) -> None:
    """Rotate rows into the echelon forms of F (`plain`) and of L⁻¹[F, y] (`whitened`).

    Rank is judged on F, where round-off is not amplified. Each row of `out` gets the recursive
    residual and the product of the cosines, or NaN and zero where the row fixed a new term.
    """
    terms = len(plain)
    f = np.empty(terms)  # the new row of F
    g = np.empty(terms + 1)  # and that of L⁻¹[F, y]
    for i in range(len(basis)):
        for j in range(terms):
            f[j], g[j] = basis[i, j], solved[i, j]
            magnitude[j] = max(magnitude[j], abs(f[j]))
        g[terms] = solved[i, terms]
        shrink = 1.0
        for j in range(terms):
            if plain[j, j] == 0 and abs(f[j]) <= RANK_TOLERANCE * magnitude[j]:
                continue
            pivot = np.hypot(plain[j, j], f[j])
            co, si = plain[j, j] / pivot, f[j] / pivot
            for c in range(j, terms):
                plain[j, c], f[c] = co * plain[j, c] + si * f[c], co * f[c] - si * plain[j, c]
            pivot = np.hypot(whitened[j, j], g[j])
            co, si = whitened[j, j] / pivot, g[j] / pivot
            for c in range(j, terms + 1):
                whitened[j, c], g[c] = (co * whitened[j, c] + si * g[c], co * g[c] - si * whitened[j, c])
            shrink *= co
            if shrink == 0:
                break
        out[i, 0] = g[terms] if shrink else np.nan
        out[i, 1] = shrink


@entry
def innovation_step(links: Floats, solved: Floats, variance: float, design: Floats) -> float:
    """One step of the innovations algorithm. `links` (1, n) is a new row of L, but for its diagonal;
    `design` (1, columns) comes in as its row of [F, y] and leaves as that of L⁻¹[F, y].

    Returns the new diagonal entry of L, the innovation's standard deviation; zero if there is none.
    """
    left = variance - dot(start(links), start(links), links.shape[1])
    if not left > 0:
        return 0.0
    for column in range(design.shape[1]):
        explained = 0.0
        for j in range(links.shape[1]):
            explained += links[0, j] * solved[j, column]
        design[0, column] = (design[0, column] - explained) / math.sqrt(left)
    return math.sqrt(left)


@entry
def invert_echelon(upper: Floats, known: Floats) -> Floats:
    """The inverse of the square part of `upper` on the terms where `known` has a pivot; zero elsewhere."""
    terms = len(upper)
    inverse = np.zeros((terms, terms))
    for column in range(terms):
        for row in range(column, -1, -1):
            if known[column, column] != 0 and known[row, row] != 0:
                rest = 1.0 if row == column else 0.0
                for j in range(row + 1, column + 1):
                    rest -= upper[row, j] * inverse[j, column]
                inverse[row, column] = rest / upper[row, row]
    return inverse
