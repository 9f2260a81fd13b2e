"""A Cholesky factor that gains and loses rows."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import blas
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.engines.compiled.systems import SMALLEST_PIVOT
from onlinekrig.engines.store import Tip
from onlinekrig.engines.uncompiled import triangle

_PANEL = 128  # rows unpacked at a time for BLAS
_BAND = 4 * _PANEL  # columns of L⁻¹ that are solved together, from the first row that any of them needs
_FEW = 12  # up to this many right-hand sides, sweeping the packed rows is faster
_WORTH_REMEMBERING = 400  # rows; a smaller sweep costs less than the comparison
_FEWEST_SPARE_ROWS = 32  # so that a small factor is not copied at every row
# Copying a factor of this many rows stalls a stream. So it gets room for all that neighbors="auto" keeps exact.
_SLOW_TO_COPY = 1000
_ROOMY_ROWS = 5000


@dataclass(frozen=True)
class Factor:
    """L, packed by rows in a buffer that earlier versions share: they read only their own rows."""

    packed: Floats
    n: int
    tip: Tip
    version: int
    # At most one pair: the vectors last remembered, and their solutions. It is shared along with the buffer.
    recent: list[tuple[Floats, Floats]] = field(default_factory=list, compare=False)

    @classmethod
    def empty(cls) -> "Factor":
        return cls(packed=np.empty(0), n=0, tip=Tip(0), version=0)

    @classmethod
    def of(cls, lower: Floats) -> "Factor":
        """From the lower triangle of a square array, with no room to grow."""
        packed = np.empty(_entries(len(lower)))
        triangle.pack(packed, np.empty((len(lower), 0)), np.ascontiguousarray(lower))
        return cls(packed=packed, n=len(lower), tip=Tip(0), version=0)

    def solve(self, vectors: Floats, remember: bool = False) -> Floats:
        """L⁻¹v for each row v of (m, n), overwriting it where it can. O(m n²).

        Rows that L gains leave the leading entries of a solution alone. So a few vectors that
        begin as the remembered ones did cost O(m n) for each row gained since.
        """
        if len(vectors) > _FEW:
            self._substitute([(0, vectors)])
            return vectors
        vectors = np.ascontiguousarray(vectors)
        given = vectors.copy() if remember and self.n >= _WORTH_REMEMBERING else None
        first_unsolved = self._recall(vectors) if self.recent else 0
        triangle.solve_lower(self.packed, vectors, first_unsolved)
        if given is not None:
            self.recent[:] = [(given, vectors.copy())]
        return vectors

    def solve_transposed(self, vector: Floats) -> Floats:
        """L⁻ᵀv. O(n²)."""
        solved = np.array(vector)
        triangle.solve_upper(self.packed, solved)
        return solved

    def inverse_columns(self, columns: Ints, out: Floats) -> None:
        """Write these columns of L⁻¹, which are in order, to the rows of `out`. Their leading zeros halve the work."""
        out[:] = 0.0
        out[np.arange(len(columns)), columns] = 1.0
        bounds = np.searchsorted(columns, np.arange(0, self.n + _BAND, _BAND))
        self._substitute([(band * _BAND, out[first:last]) for band, (first, last) in enumerate(pairwise(bounds))])

    def dense(self) -> Floats:
        """L as a square array."""
        lower = np.zeros((self.n, self.n))
        triangle.unpack(self.packed, 0, self.n, lower)
        return lower

    def product_diagonal(self) -> Floats:
        """The diagonal of L Lᵀ. O(n²)."""
        return triangle.row_norms(self.packed, self.n)

    def extended(self, left: Floats, corner: Floats) -> "Factor":
        """With the rows [left, corner] below. The rows above are not copied while there is room."""
        n = self.n + len(left)
        version = self.version + 1
        if _entries(n) <= len(self.packed) and self.tip.claim(self.version):
            grown = Factor(packed=self.packed, n=n, tip=self.tip, version=version, recent=self.recent)
        else:
            grown = Factor(packed=_growing_buffer(n), n=n, tip=Tip(version), version=version)
            grown.packed[: _entries(self.n)] = self.packed[: _entries(self.n)]
        triangle.pack(grown.packed, np.ascontiguousarray(left), np.ascontiguousarray(corner))
        return grown

    def without(self, rows: Ints) -> "Factor":
        """The factor of the matrix without these rows and columns. O(n²) for each."""
        source = self.packed
        target = _buffer(self.n)
        n = self.n
        for row in np.sort(rows)[::-1]:
            if row < n - 1:  # the last row is simply cut off
                triangle.drop_row(source, n, int(row), target)
                source = target
            n -= 1
        if source is not target:
            target[: _entries(n)] = source[: _entries(n)]
        return Factor(packed=target, n=n, tip=Tip(0), version=0)

    def _recall(self, vectors: Floats) -> int:
        """If the vectors begin as the remembered ones, put in that much of their solutions. Returns how much."""
        remembered, solutions = self.recent[0]
        # Whole vectors of lanes only, so that the sums round as those of a whole sweep do.
        common = min(self.n, remembered.shape[1]) // LANES * LANES
        if len(remembered) != len(vectors) or not np.array_equal(remembered[:, :common], vectors[:, :common]):
            return 0
        vectors[:, :common] = solutions[:, :common]
        return int(common)

    def _substitute(self, bands: list[tuple[int, Floats]]) -> None:
        """Blocked forward substitution, in place. A band is some vectors, after the number of their leading zeros."""
        panel = np.empty((min(_PANEL, self.n), self.n))
        for first in range(0, self.n, _PANEL):
            last = min(first + _PANEL, self.n)
            triangle.unpack(self.packed, first, last, panel)
            rows = panel[: last - first]
            for zeros, vectors in bands:
                if zeros < first:
                    blas.subtract_product(vectors[:, first:last], vectors[:, zeros:first], rows[:, zeros:first])
                if zeros < last:
                    blas.solve_rows(vectors[:, first:last], rows[:, first:last])


def next_jitter(jitter: float) -> float:
    """The jitter to try after this one has failed."""
    return 10 * jitter if jitter else SMALLEST_PIVOT


def has_sound_pivots(pivots: Floats, diagonal: Floats, jitter: float) -> bool:
    """Whether a factor's diagonal stands clear of the round-off in the matrix, whose own diagonal is given."""
    # The jitter alone would give a squared pivot four times this, so anything less is round-off.
    smallest = jitter / 4 if jitter else SMALLEST_PIVOT
    return bool(np.count_nonzero(pivots**2 > diagonal * smallest) == len(pivots))


def _entries(rows: int) -> int:
    """How many numbers a triangle of so many rows has."""
    return rows * (rows + 1) // 2


def _buffer(rows: int) -> Floats:
    """Room for half as many rows again. Pages that are never written cost no memory."""
    return np.empty(_entries(rows + rows // 2 + _FEWEST_SPARE_ROWS))


def _growing_buffer(rows: int) -> Floats:
    is_worth_more_room = rows >= _SLOW_TO_COPY and rows + rows // 2 < _ROOMY_ROWS
    return np.empty(_entries(_ROOMY_ROWS)) if is_worth_more_room else _buffer(rows)
