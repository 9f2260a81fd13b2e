"""A Cholesky factor that gains and loses rows."""

from dataclasses import dataclass, field

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import blas
from onlinekrig.engines.compiled import triangle
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.engines.store import Tip

_PANEL = 128  # rows unpacked at a time for BLAS
_FEW = 12  # up to this many right-hand sides, sweeping the packed rows is faster
_WORTH_REMEMBERING = 400  # rows; a smaller sweep costs less than the comparison


def _entries(rows: int) -> int:
    return rows * (rows + 1) // 2


def _buffer(rows: int) -> Floats:
    """Room for half as many rows again. Pages that are never written cost no memory."""
    return np.empty(_entries(rows + rows // 2 + 32))


@dataclass(frozen=True)
class Factor:
    """L, packed by rows in a buffer that earlier states share: they read only their own rows."""

    packed: Floats
    n: int
    tip: Tip
    version: int
    # The last few vectors that were remembered, and their solutions. It is shared with the buffer.
    recent: list[tuple[Floats, Floats]] = field(default_factory=list, compare=False)

    @classmethod
    def empty(cls) -> "Factor":
        return cls(np.empty(0), 0, Tip(0), 0)

    def solve(self, vectors: Floats, remember: bool = False) -> Floats:
        """L⁻¹v for each row v of (m, n), overwriting it where it can. O(m n²).

        Rows that L gains leave the leading entries of a solution alone. So a few vectors that
        begin as the remembered ones did cost O(m n) for each row gained since.
        """
        if len(vectors) <= _FEW:
            vectors, first = np.ascontiguousarray(vectors), 0
            given = vectors.copy() if remember and self.n >= _WORTH_REMEMBERING else None
            for before, solved in self.recent[:1]:
                common = min(self.n, before.shape[1]) & -LANES  # so that the sums are those of a whole sweep
                if len(before) == len(vectors) and np.array_equal(before[:, :common], vectors[:, :common]):
                    vectors[:, :common], first = solved[:, :common], common
            triangle.solve_lower(self.packed, vectors, first)
            if given is not None:
                self.recent[:] = [(given, vectors.copy())]
            return vectors
        panel = np.empty((min(_PANEL, self.n), self.n))
        for first in range(0, self.n, _PANEL):
            last = min(first + _PANEL, self.n)
            triangle.unpack(self.packed, first, last, panel)
            if first:
                blas.subtract_product(vectors[:, first:last], vectors[:, :first], panel[: last - first, :first])
            blas.solve_rows(vectors[:, first:last], panel[: last - first, first:last])
        return vectors

    def solve_transposed(self, vector: Floats) -> Floats:
        """L⁻ᵀv. O(n²)."""
        solved = np.array(vector)
        triangle.solve_upper(self.packed, solved)
        return solved

    def dense(self) -> Floats:
        lower = np.zeros((self.n, self.n))
        triangle.unpack(self.packed, 0, self.n, lower)
        return lower

    def product_diagonal(self) -> Floats:
        """The diagonal of L Lᵀ. O(n²)."""
        return triangle.row_norms(self.packed, self.n)

    def extended(self, left: Floats, corner: Floats) -> "Factor":
        """With the rows [left, corner] below. The rows above are not copied while there is room."""
        n = self.n + len(left)
        packed, tip, recent = self.packed, self.tip, self.recent
        if _entries(n) > len(packed) or not tip.claim(self.version):
            packed, tip, recent = _buffer(n), Tip(self.version + 1), []
            packed[: _entries(self.n)] = self.packed[: _entries(self.n)]
        triangle.pack(packed, np.ascontiguousarray(left), np.ascontiguousarray(corner))
        return Factor(packed, n, tip, self.version + 1, recent)

    def without(self, rows: Ints) -> "Factor":
        """The factor of the matrix without these rows and columns. O(n²) for each."""
        source, target, n = self.packed, _buffer(self.n), self.n
        for row in np.sort(rows)[::-1]:
            if row < n - 1:
                triangle.drop_row(source, n, int(row), target)
                source = target
            n -= 1
        if source is not target:
            target[: _entries(n)] = source[: _entries(n)]
        return Factor(target, n, Tip(0), 0)
