"""Reading a profile's table with NumPy, as the compiled kernels do."""

from collections.abc import Iterator

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.field.profile_table import LOWEST_OCTAVE, PIECES

# A float64 has an exponent with a bias, and 52 bits of fraction, whose first four number the piece in an octave.
_EXPONENT_BIAS = 1023
_FRACTION_BITS = 52
_WITHIN_PIECE_BITS = 48
_BEFORE_FIRST_ROW = (_EXPONENT_BIAS + LOWEST_OCTAVE) * PIECES - 1
_FEW = 1000  # up to so many distances, gathering whole rows is faster than one coefficient at a time


class TableReader:
    """Where some squared distances s lie in any table: in which row, and at which t from -1 to 1 in its piece."""

    def __init__(self, s: Floats) -> None:
        self._bits = s.view(np.int64)
        self._rows = (self._bits >> _WITHIN_PIECE_BITS) - _BEFORE_FIRST_ROW
        self._t = (self._bits & (2**_WITHIN_PIECE_BITS - 1)) * 2.0 ** (1 - _WITHIN_PIECE_BITS) - 1

    def _terms(self, table: Floats) -> Iterator[Floats]:
        """The coefficients of each piece, from the highest power down."""
        if self._rows.size <= _FEW:
            return (term.T for term in table.take(self._rows, axis=0, mode="clip").T[::-1])
        return (column.take(self._rows, mode="clip") for column in table.T[::-1])

    def values(self, table: Floats) -> Floats:
        """The profile at s."""
        terms = self._terms(table)
        value = next(terms).copy()
        for term in terms:
            value *= self._t
            value += term
        return value

    def values_and_slopes(self, table: Floats) -> tuple[Floats, Floats]:
        """The profile at s, and its derivative with respect to s."""
        terms = self._terms(table)
        slope = next(terms).copy()
        value = slope * self._t + next(terms)
        for term in terms:
            slope *= self._t
            slope += value
            value *= self._t
            value += term
        inverse_octave = ((2 * _EXPONENT_BIAS - (self._bits >> _FRACTION_BITS)) << _FRACTION_BITS).view(float)
        return value, slope * (2.0 * PIECES) * inverse_octave
