"""The field at some knots, given all rows.

The field is split into the part that its values at the knots determine, and a rest. For this posterior
the rest counts as independent noise, as in the FITC approximation (Snelson and Ghahramani, 2006).
Each row then adds one term of rank one to the precision, and can take it back.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines import blas
from onlinekrig.engines.prior import Frame, Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.summaries.summary import in_threads
from onlinekrig.field.sites import Sites

# A knot is the field with this share of its variance as noise. That only moves a little from the knots'
# part to the rest, and keeps an exact reading at a knot from getting an infinite weight.
_KNOT_NOISE = 1e-8
_KNOT_NOISE_GROWTH = 100
# The newest rows of a stream lie past all knots, so they share one large rest. As independent noise it would count
# once for each of them, and bend the last knots. So it is taken as this much larger, and left to the neighbours.
_REST_PAST_KNOTS = 300
BLOCK = 1024  # rows whose features are worked out together
_MOST_PENDING = 128  # changed rows that correct the factor, before it is made anew


@dataclass(frozen=True)
class Features:
    """Writes the knots' part of any functional, drift included, as a weighted sum of m + terms unknowns."""

    prior: Prior
    frame: Frame
    knots: Sites
    lower: Floats  # the Cholesky factor of the knots' covariance
    drift: Floats  # (terms, m) the drift at the knots, whitened by it

    @classmethod
    def of(cls, prior: Prior, frame: Frame, knots: Sites) -> "Features":
        """O(m³)."""
        share = _KNOT_NOISE
        while True:
            lower = prior.cross(knots, knots, frame.origin)
            np.fill_diagonal(lower, lower.diagonal() * (1 + share))
            if blas.factor(lower):
                break
            share *= _KNOT_NOISE_GROWTH
        drift = prior.basis(knots, frame.centre).T.copy()
        blas.solve_rows(drift, lower)
        return cls(prior, frame, knots, lower, drift)

    def __len__(self) -> int:
        return len(self.knots) + len(self.drift)

    def at(self, sites: Sites) -> Floats:
        """(n, m + terms), at O(m²) for each.

        The first m are whitened covariances with the knots, so two functionals' rests covary as they
        do, less the product of these. The others are what the knots miss of the drift.
        """
        prior = self.prior
        return self.given(prior.cross(sites, self.knots, self.frame.origin), prior.basis(sites, self.frame.centre))

    def given(self, cross: Floats, basis: Floats) -> Floats:
        """`at`, from the (n, m) covariances with the knots and the (n, terms) drift."""
        count = len(self.knots)
        features = np.empty((len(cross), len(self)))
        white, missed = features[:, :count], features[:, count:]
        white[:] = cross
        blas.solve_rows(white, self.lower)
        missed[:] = basis - white @ self.drift.T
        return features

    def among_rests(self, rows: Rows, of_rows: Floats) -> Floats:
        """The covariance matrix of the rests and the noise of some rows, whose features are given."""
        white = of_rows[:, : len(self.knots)]
        among = self.prior.cross(rows.sites, rows.sites, self.frame.origin) - white @ white.T
        among[np.diag_indices(len(rows))] += self.prior.noise.of(rows)
        return np.asarray(among)

    def weighted(self, rows: Rows) -> tuple[Floats, Floats]:
        """The rows' features, each divided by the deviation of its rest and noise, and those deviations."""
        features = self.at(rows.sites)
        white = features[:, : len(self.knots)]
        variance = self.prior.variance(rows.sites, self.frame.origin)
        rest = np.maximum(variance - np.vecdot(white, white), _KNOT_NOISE * variance)
        rest[self._are_past_knots(rows.sites)] *= _REST_PAST_KNOTS
        deviation = np.sqrt(rest + self.prior.noise.of(rows))
        features /= deviation[:, None]
        return features, deviation

    def _are_past_knots(self, sites: Sites) -> Bools:
        """Which sites come after the last knot, in time or along a factor with a cycle."""
        kernel = self.prior.kernel
        along = [element.factors[0] for element in kernel.elements if element.period is not None]
        if kernel.space.time_index is not None:
            along.append(kernel.space.time_index)
        return np.asarray((sites.x[:, along] > self.knots.x[:, along].max(axis=0)).any(axis=1))

    def in_blocks(self, rows: Rows, threads: int) -> Iterator[tuple[slice, tuple[Floats, Floats]]]:
        """`weighted`, a block at a time."""
        blocks = [slice(first, first + BLOCK) for first in range(0, len(rows), BLOCK)]
        return in_threads(lambda block: self.weighted(rows[block]), blocks, threads, ahead=1)

    def prior_precision(self) -> Floats:
        """The knots less their drift are white, and the drift's coefficients are free."""
        count = len(self.knots)
        precision = np.full((len(self), len(self)), 0.0)  # `np.eye` would hold the GIL while its pages are mapped
        np.fill_diagonal(precision, 1.0)
        precision[count:, :count] = -self.drift
        precision[count:, count:] = self.drift @ self.drift.T
        return precision


@dataclass(frozen=True)
class Posterior:
    """Of the unknowns of `Features`. Of a symmetric matrix, only the lower triangle counts."""

    features: Features
    precision: Floats  # without the pending rows
    lower: Floats  # its Cholesky factor
    pull: Floats  # the precision times the mean, with the pending rows
    pending: Floats  # (p, unknowns) the weighted features of rows that came or went since
    signs: Floats  # (p,) 1 for one that came, and -1 for one that went

    @classmethod
    def of(cls, features: Features, rows: Rows, threads: int) -> "Posterior | None":
        """O(m²) a row. None if round-off leaves the precision singular."""
        precision = features.prior_precision()
        pull = np.zeros(len(features))
        values = rows.y - features.prior.known_part(rows.sites)
        for block, (weighted, deviation) in features.in_blocks(rows, threads):
            blas.add_gram(precision, weighted, 1.0)
            pull += (values[block] / deviation) @ weighted
        return cls._factored(features, precision, pull)

    def changed(self, rows: Rows, signs: Floats) -> "Posterior | None":
        """With the rows whose sign is 1, and without the others. O(m²) for each, amortized."""
        weighted, deviation = self.features.weighted(rows)
        values = rows.y - self.features.prior.known_part(rows.sites)
        pull = self.pull + (signs * values / deviation) @ weighted
        pending = np.concatenate([self.pending, weighted])
        signs = np.concatenate([self.signs, signs])
        if len(pending) <= _MOST_PENDING:
            return replace(self, pull=pull, pending=pending, signs=signs)
        precision = self.precision.copy()
        for sign in (1.0, -1.0):
            blas.add_gram(precision, pending[signs == sign], sign)
        return self._factored(self.features, precision, pull)

    def whitened(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Two arrays A and B for (t, unknowns) vectors v, so that vᵢ Σ vⱼ = Aᵢ·Bⱼ for the covariance Σ.

        The pending rows enter by Woodbury's identity.
        """
        white = np.array(vectors)
        blas.solve_rows(white, self.lower)
        if not len(self.pending):
            return white, white
        pending = self._white_pending
        inner = np.diag(self.signs) + pending @ pending.T
        return white, white - np.linalg.solve(inner, pending @ white.T).T @ pending

    @cached_property
    def whitened_pull(self) -> Floats:
        """Its product with the first array of `whitened` is the mean."""
        return np.asarray(self.whitened(self.pull[None])[1][0])

    @cached_property
    def _white_pending(self) -> Floats:
        white = self.pending.copy()
        blas.solve_rows(white, self.lower)
        return white

    @classmethod
    def _factored(cls, features: Features, precision: Floats, pull: Floats) -> "Posterior | None":
        lower = precision.copy()
        if not blas.factor(lower):
            return None
        return cls(features, precision, lower, pull, pending=np.empty((0, len(pull))), signs=np.empty(0))
