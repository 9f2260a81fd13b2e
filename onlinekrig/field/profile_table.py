"""The table from which compiled code reads a radial profile, as a function of s = r².

The table holds polynomial pieces of degree 7, 16 for each octave of s, and the leading bits of s
say which piece applies. The error is about 1e-15, and every family costs the same. The first row
is for s = 0, and the last for all s beyond the highest octave.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import polynomial

from onlinekrig.arrays import Floats

LOWEST_OCTAVE = -100
HIGHEST_OCTAVE = 100
PIECES = 16  # in each octave
COEFFICIENTS = 8  # of each piece, which fill one vector of the compiled kernels
TABLE_ROWS = (HIGHEST_OCTAVE - LOWEST_OCTAVE) * PIECES + 2

NEGLIGIBLE = 1e-100  # products of smaller numbers are subnormal, and slow
_CHEBYSHEV_NODES = np.cos(np.pi * (np.arange(COEFFICIENTS) + 0.5) / COEFFICIENTS)
_VALUES_TO_COEFFICIENTS = np.linalg.inv(polynomial.polyvander(_CHEBYSHEV_NODES, COEFFICIENTS - 1)).T


@lru_cache(maxsize=1)
def table_nodes() -> Floats:
    """(TABLE_ROWS - 2, COEFFICIENTS) the values of s at which each piece interpolates the profile."""
    octaves = 2.0 ** np.arange(LOWEST_OCTAVE, HIGHEST_OCTAVE)
    within_octave = 1 + (np.arange(PIECES)[:, None] + (_CHEBYSHEV_NODES + 1) / 2) / PIECES
    return np.asarray((octaves[:, None, None] * within_octave).reshape(-1, COEFFICIENTS))


def pieces_through(at_nodes: Floats) -> Floats:
    """(n, COEFFICIENTS) polynomials in t ∈ [-1, 1), from the values at the nodes of n pieces."""
    # Without its middle value a piece is small, so that its coefficients lose fewer digits.
    middle = at_nodes[:, COEFFICIENTS // 2]
    pieces = (at_nodes - middle[:, None]) @ _VALUES_TO_COEFFICIENTS
    pieces[:, 0] += middle
    return np.asarray(pieces)


def interpolating_table(at_nodes: Floats, at_zero: float) -> Floats:
    """(TABLE_ROWS, COEFFICIENTS) the table of a profile, from its values at `table_nodes`."""
    rows = np.zeros((TABLE_ROWS, COEFFICIENTS))
    rows[1:-1] = pieces_through(at_nodes)
    rows[0, 0] = at_zero
    rows[np.abs(rows) < NEGLIGIBLE] = 0
    return rows
