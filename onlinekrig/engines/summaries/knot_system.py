"""The system of the knots and of one set of neighbours, for the many targets that share those."""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines import blas
from onlinekrig.engines.cholesky import has_sound_pivots, next_jitter
from onlinekrig.engines.compiled.systems import LARGEST_JITTER
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.summaries.knot_posterior import Posterior
from onlinekrig.engines.summaries.planes import Forms
from onlinekrig.status import Status


@dataclass(frozen=True)
class KnotSystem:
    """`planes.System` describes the methods. Its rows are the knots, and then the neighbours."""

    posterior: Posterior
    of_rows: Floats  # the neighbours' features
    lower: Floats  # the factor of their rests; empty if there is none
    solved: Floats  # (unknowns + 1, neighbours) their features and their values, whitened by it
    flags: Status

    @classmethod
    def of(cls, posterior: Posterior, rows: Rows) -> "KnotSystem":
        features = posterior.features
        of_rows = features.at(rows.sites)
        sill = features.prior.kernel.sills.max()
        lower, flags = factor_rests(features.among_rests(rows, of_rows), np.arange(len(rows)), sill)
        if lower is None:
            return cls(posterior, of_rows[:0], np.empty((0, 0)), np.empty((len(features) + 1, 0)), flags)
        solved = np.empty((len(features) + 1, len(rows)))
        solved[:-1], solved[-1] = of_rows.T, rows.y - features.prior.known_part(rows.sites)
        blas.solve_rows(solved, lower)
        return cls(posterior, of_rows, lower, solved, flags)

    def forms(self, cross: Floats, basis: Floats) -> Forms:
        posterior = self.posterior
        knots = len(posterior.features.knots)
        features = posterior.features.given(cross[:, :knots], basis)
        by_knots, by_rests = features[:, :knots], cross[:, knots : knots + len(self.lower)]
        blas.subtract_product(by_rests, by_knots, self.of_rows[:, :knots])
        blas.solve_rows(by_rests, self.lower)
        explained = by_rests @ self.solved.T
        white, corrected = posterior.whitened(features - explained[:, :-1])
        mean = white @ posterior.whitened_pull + explained[:, -1]
        return Forms(mean, np.hstack([by_knots, by_rests, white]), np.hstack([by_knots, by_rests, -corrected]))

    def status(self, basis: Floats) -> Array:
        return np.full(len(basis), self.flags, np.uint8)


def factor_rests(among: Floats, own: Ints, sill: float) -> tuple[Floats | None, Status]:
    """Factor some rows and columns of a matrix, whose round-off is relative to `sill`. None if no jitter helps."""
    jitter = 0.0
    while jitter <= LARGEST_JITTER:
        lower = among.take(own, axis=0).take(own, axis=1)
        lower[np.diag_indices(len(own))] += jitter * sill
        if blas.factor(lower) and has_sound_pivots(lower.diagonal(), np.full(len(own), sill), jitter):
            return lower, Status.REGULARIZED if jitter else Status.OK
        jitter = next_jitter(jitter)
    return None, Status.EMPTY
