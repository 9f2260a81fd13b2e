"""The exact predictor over one box, in terms of a few features of the target.

The covariances k(x) with all n rows are taken as Cᵀφ(x), for some polynomials φ, plus the remainder r(x) of that
series at the near rows alone. So L⁻¹k is linear in the features [φ, r], and the variance is a quadratic form in them.
An intrinsic covariance adds its anchors' features.

The near rows' own covariances would serve in place of r. But r is small where the covariance is smooth, which is just
where K⁻¹ is large, so the form loses no more digits than the plain solve does.

The mean needs more digits of the far rows than the variance does, whose weights on them are small. But it is linear in
k, so all far rows add up to one series, which is kept whole.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines import blas, estimates
from onlinekrig.engines.anchors import swapped
from onlinekrig.engines.expansions.near_rows import near_rows
from onlinekrig.engines.expansions.series import Box, along_each_side
from onlinekrig.engines.factored import FactoredRows
from onlinekrig.engines.prior import Estimates, Prior
from onlinekrig.field.sites import Sites

_MOST_TARGETS = 1 << 13  # at a time, which bounds the memory
_CACHED_FEATURES = 1 << 17  # held at a time, so that they stay in the processor's cache
_FEWEST_TARGETS = 256  # at a time, or else BLAS is slow


def relative_scales(prior: Prior, rows: Sites, response: int) -> Floats:
    """(rows,) how large each one's response is beside this one, so that their units do not matter."""
    scales = np.sqrt(np.einsum("pqq->q", prior.kernel.coefficients))
    return np.asarray(scales[rows.response] / scales[response]) if scales.all() else np.ones(len(rows))


class Cuts(NamedTuple):
    """How much of a row's covariance may be left out of its series."""

    variance: float  # the largest coefficient that a far row loses in the variance
    mean: float  # the error of a far row's whole series, which the mean takes
    remainder: float  # the largest coefficient that is left to a near row's remainder


class Series(NamedTuple):
    """The covariances of some rows with the targets of a box."""

    box: Box
    response: int  # of the targets
    cuts: Cuts
    coefficients: Floats  # (all terms, rows)
    terms: Ints  # those that the variance keeps
    is_near: Bools  # (rows,)
    far_sizes: Floats  # (all terms,) a bound on the far rows' coefficients, or zero for a term that is not kept

    @classmethod
    def of(
        cls, held: FactoredRows, rows: Sites, box: Box, response: int, cuts: Cuts, others: Floats | float = 0.0
    ) -> "Series":
        """`others` bounds the coefficients of the rest of the rows, which are far."""
        prior, origin = held.prior, held.frame.origin
        nodes = Sites.points(box.nodes, response)
        coefficients = box.coefficients(prior.cross(nodes, rows, origin))
        sizes = np.abs(coefficients)
        if prior.kernel.responses > 1:
            sizes /= relative_scales(prior, rows, response)
        is_near = near_rows(prior, origin, rows, box, response) | (box.unresolved(sizes) > cuts.mean)
        wanted = (sizes.max(axis=1, initial=0.0) > cuts.remainder) | (others > cuts.variance)
        terms, is_near = box.truncation(sizes > cuts.variance, is_near, wanted)
        far_sizes = np.zeros(len(nodes))
        far_sizes[terms] = np.maximum((sizes[terms] * ~is_near).max(axis=1, initial=0.0), (far_sizes + others)[terms])
        return cls(box, response, cuts, coefficients, terms, is_near, far_sizes)

    @property
    def size(self) -> int:
        """How many features it leads to."""
        return len(self.terms) + int(np.count_nonzero(self.is_near))

    def far_mean(self, dual: Floats) -> Floats:
        """(all terms,) the series of what the far rows add to the mean, given the dual weights of its rows."""
        return self.coefficients @ np.where(self.is_near, 0.0, dual)


@dataclass(frozen=True)
class Expansion:
    """Predicts within a box at O(features²) a target. W stands for the matrix with L⁻¹k = Wᵀ features."""

    held: FactoredRows
    series: Series
    near: Ints  # the slots of the near rows
    near_series: Floats  # (terms, near) their columns of C
    gram: Floats  # (features, features) W Wᵀ
    magnitudes: Floats  # (features,) its diagonal, had nothing cancelled in making it
    solved_basis: Floats  # (features, drift terms) W L⁻¹F
    far_mean: Floats  # (all terms,) the series of what the far rows add to the mean
    mean_error: float  # about how far that is off

    @classmethod
    def of(cls, held: FactoredRows, series: Series) -> "Expansion":
        """From the series of all rows. O(n²) for each feature."""
        terms, near = series.terms, np.flatnonzero(series.is_near)
        white = np.empty((series.size + held.anchored.shape[1], len(held)))
        white[: len(terms)] = held.factor.solve(series.coefficients[terms])
        held.factor.inverse_columns(near, out=white[len(terms) : series.size])
        if held.anchors is not None:
            white[series.size :] = held.factor.solve(-swapped(held.anchored).T.copy())
        far_mean = series.far_mean(held.dual)
        return cls(
            held=held,
            series=series,
            near=near,
            near_series=series.coefficients[np.ix_(terms, near)],
            gram=white @ white.T,
            magnitudes=np.vecdot(white, white),
            solved_basis=white @ held.whitened_basis,
            far_mean=far_mean,
            mean_error=float(series.box.unresolved(far_mean)),
        )

    @property
    def wobble(self) -> float:
        """About the most that round-off moves the plain solve's own variance here, relative to it."""
        scales = relative_scales(self.held.prior, self.held.rows.sites[self.near], self.series.response)
        precisions = self.magnitudes[len(self.series.terms) : self.series.size] * scales**2
        return float(np.finfo(float).eps * self.gram[0, 0] * precisions.max(initial=0.0))

    def within(self, box: Box) -> "Expansion":
        """The expansion over a part of the box, with fewer features. Its cost does not depend on n."""
        held, outer = self.held, self.series
        restriction = box.restriction(outer.box)
        others = along_each_side(np.abs(restriction), outer.far_sizes[:, None])[:, 0]
        series = Series.of(held, held.rows.sites[self.near], box, outer.response, outer.cuts, others)
        kept = series.coefficients[series.terms]

        # The outer features in terms of the inner polynomials. Those that stay add their own remainders.
        of_polynomials = np.ones((len(kept), len(outer.terms)))
        for matrix, rows, columns in zip(restriction, box.degrees(series.terms), box.degrees(outer.terms), strict=True):
            of_polynomials *= matrix[rows][:, columns]
        anchors = held.anchored.shape[1]
        change = np.hstack([of_polynomials, kept - of_polynomials @ self.near_series, np.zeros((len(kept), anchors))])
        staying = len(outer.terms) + np.flatnonzero(np.append(series.is_near, np.ones(anchors, bool)))
        half_changed = change @ self.gram
        gram = np.empty((len(kept) + len(staying),) * 2)
        gram[: len(kept), : len(kept)] = half_changed @ change.T
        gram[: len(kept), len(kept) :] = half_changed[:, staying]
        gram[len(kept) :, : len(kept)] = gram[: len(kept), len(kept) :].T
        gram[len(kept) :, len(kept) :] = self.gram[np.ix_(staying, staying)]

        newly_far_mean = series.far_mean(held.dual[self.near])
        return Expansion(
            held=held,
            series=series,
            near=self.near[series.is_near],
            near_series=kept[:, series.is_near],
            gram=gram,
            magnitudes=np.concatenate([change**2 @ self.magnitudes, self.magnitudes[staying]]),
            solved_basis=np.vstack([change @ self.solved_basis, self.solved_basis[staying]]),
            far_mean=along_each_side(restriction, self.far_mean[:, None])[:, 0] + newly_far_mean,
            mean_error=self.mean_error + float(box.unresolved(newly_far_mean)),
        )

    def predict(self, sites: Sites) -> tuple[Estimates, Floats]:
        """At point values within the box, with the size of the terms of each variance, which sets its round-off.

        That size can be vast just around readings that nearly coincide, where no probe need fall.
        """
        if len(sites) > _MOST_TARGETS:
            starts = range(0, len(sites), _MOST_TARGETS)
            chunks = [self.predict(sites[first : first + _MOST_TARGETS]) for first in starts]
            return estimates.joined(found for found, _ in chunks), np.concatenate([sizes for _, sizes in chunks])
        held, box = self.held, self.series.box
        basis = held.prior.basis(sites, held.frame.centre)
        anchored = held.anchor_features(sites, basis)
        polynomials = box.polynomials(np.ascontiguousarray(sites.x.T[box.varying]))
        covariances = held.prior.cross(held.rows.sites[self.near], sites, held.frame.origin)

        mean = box.evaluate(self.far_mean, polynomials) + held.dual[self.near] @ covariances
        mean += basis @ held.trend.coefficients + held.prior.known_part(sites)
        if held.anchors is not None:
            mean -= anchored @ (held.dual @ swapped(held.anchored))
        squares, explained_basis, sizes = self._forms(polynomials, covariances, anchored)
        variance = held.variance_left(sites, squares, (basis - explained_basis) @ held.trend.root, anchored)
        return Estimates(mean, variance, held.status(basis)), sizes

    def _forms(self, polynomials: Floats, covariances: Floats, anchored: Floats) -> tuple[Floats, Floats, Floats]:
        """kᵀK⁻¹k (targets,), kᵀK⁻¹F (targets, drift terms), and the size of the terms of the first."""
        degrees = self.series.box.degrees(self.series.terms)
        terms, near = self.near_series.shape
        squares, sizes = np.empty((2, len(anchored)))
        explained_basis = np.empty((self.solved_basis.shape[1], len(anchored)))
        halved_gram = self.gram.copy()  # its lower triangle gives half the form, with half the work
        np.fill_diagonal(halved_gram, self.gram.diagonal() / 2)
        step = max(_CACHED_FEATURES // len(self.gram), _FEWEST_TARGETS)
        for first in range(0, len(anchored), step):
            chunk = slice(first, first + step)
            features = np.empty((len(self.gram), len(squares[chunk])))
            features[:terms] = polynomials[0, degrees[0], chunk]
            for side in range(1, len(degrees)):
                features[:terms] *= polynomials[side, degrees[side], chunk]
            np.subtract(covariances[:, chunk], self.near_series.T @ features[:terms], out=features[terms:][:near])
            features[terms + near :] = anchored[chunk].T
            explained_basis[:, chunk] = self.solved_basis.T @ features
            product = features.copy()
            blas.multiply_columns(product, halved_gram)
            squares[chunk] = 2 * np.einsum("ft,ft->t", features, product)
            sizes[chunk] = self.magnitudes @ np.square(features, out=product)
        return squares, explained_basis.T, sizes
