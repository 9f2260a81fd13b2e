"""The generalized least-squares drift, kept current row by row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats
from onlinekrig.engines.compiled.triangle import RANK_TOLERANCE, absorb_drift_rows, invert_echelon
from onlinekrig.status import Status


@dataclass(frozen=True)
class Trend:
    """The triangular factors of F and of L⁻¹[F, y]. A term not yet determined has a zero row."""

    plain: Floats
    whitened: Floats
    magnitude: Floats

    @classmethod
    def empty(cls, terms: int) -> "Trend":
        return cls(np.zeros((terms, terms)), np.zeros((terms, terms + 1)), np.zeros(terms))

    def absorb(self, basis: Floats, solved: Floats) -> tuple["Trend", Floats, Floats]:
        """Add rows of F and L⁻¹[F, y]. O(terms²) each.

        Also returns each row's standardized innovation, and the share of its forecast's standard
        deviation that would remain with the drift known.
        """
        new = Trend(self.plain.copy(), self.whitened.copy(), self.magnitude.copy())
        out = np.empty((len(basis), 2))
        absorb_drift_rows(
            new.plain, new.whitened, new.magnitude, np.ascontiguousarray(basis), np.ascontiguousarray(solved), out
        )
        return new, out[:, 0], out[:, 1]

    @cached_property
    def known(self) -> Bools:
        return np.asarray(self.plain.diagonal() != 0)

    @cached_property
    def root(self) -> Floats:
        """S, with S Sᵀ the covariance of the coefficients."""
        return invert_echelon(self.whitened, self.plain)

    @cached_property
    def coefficients(self) -> Floats:
        return self.root @ self.whitened[:, -1]

    def status(self, basis: Floats, essential: Bools) -> Array:
        """(m,) flags for targets that depend on a term that the data do not determine."""
        status = np.zeros(len(basis), np.uint8)
        if np.count_nonzero(self.plain.diagonal()) < len(self.plain):
            left = np.abs(basis - basis @ invert_echelon(self.plain, self.plain) @ self.plain)
            lost = (left > RANK_TOLERANCE * np.maximum(self.magnitude, np.abs(basis))) & ~self.known
            status[(lost & ~essential).any(axis=1)] = Status.DRIFT_LOWERED
            status[(lost & essential).any(axis=1)] = Status.EMPTY
        return status
