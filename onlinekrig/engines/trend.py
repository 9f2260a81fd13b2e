"""The generalized least-squares drift, kept current row by row.

F is the drift at the rows, y their values, and L the Cholesky factor of their covariance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats
from onlinekrig.engines.compiled.triangle import RANK_TOLERANCE
from onlinekrig.engines.uncompiled.triangle import absorb_drift_rows, invert_echelon
from onlinekrig.status import Status


@dataclass(frozen=True)
class Trend:
    """The triangular factors of two QR decompositions. A term not yet determined has a zero row in both."""

    plain: Floats  # (terms, terms) of F, which tells the rank whatever the covariance
    whitened: Floats  # (terms, terms + 1) of L⁻¹[F, y], which gives the estimate
    magnitude: Floats  # (terms,) the size of each column of F, against which round-off is judged

    @classmethod
    def empty(cls, terms: int) -> "Trend":
        """The trend of no rows."""
        return cls(plain=np.zeros((terms, terms)), whitened=np.zeros((terms, terms + 1)), magnitude=np.zeros(terms))

    def absorb(self, basis: Floats, solved: Floats) -> tuple["Trend", Floats, Floats]:
        """Add rows of F and of L⁻¹[F, y]. O(terms²) each.

        Also returns each row's standardized innovation, and the share of its forecast's standard
        deviation that would remain with the drift known. That share is zero for a row without a forecast.
        """
        new = Trend(self.plain.copy(), self.whitened.copy(), self.magnitude.copy())
        out = np.empty((len(basis), 2))
        absorb_drift_rows(
            new.plain, new.whitened, new.magnitude, np.ascontiguousarray(basis), np.ascontiguousarray(solved), out
        )
        return new, out[:, 0], out[:, 1]

    @cached_property
    def known(self) -> Bools:
        """(terms,) which the rows determine."""
        return np.asarray(self.plain.diagonal() != 0)

    @cached_property
    def precision(self) -> Floats:
        """(terms, terms) of the coefficients."""
        return self.whitened[:, :-1].T @ self.whitened[:, :-1]

    @cached_property
    def root(self) -> Floats:
        """(terms, terms) S, with S Sᵀ the covariance of the coefficients."""
        return np.asarray(invert_echelon(self.whitened, self.plain))

    @cached_property
    def coefficients(self) -> Floats:
        """(terms,) the estimate, with zero for a term that is not determined."""
        return self.root @ self.whitened[:, -1]

    def status(self, basis: Floats, essential: Bools) -> Array:
        """(m,) flags for targets that depend on a term that the rows do not determine.

        Without an `essential` term there is no prediction. Any other is dropped.
        """
        status = np.zeros(len(basis), np.uint8)
        if np.count_nonzero(self.plain.diagonal()) == len(self.plain):
            return status
        outside_span = np.abs(basis - basis @ invert_echelon(self.plain, self.plain) @ self.plain)
        lost = (outside_span > RANK_TOLERANCE * np.maximum(self.magnitude, np.abs(basis))) & ~self.known
        status[(lost & ~essential).any(axis=1)] = Status.DRIFT_LOWERED
        status[(lost & essential).any(axis=1)] = Status.EMPTY
        return status
