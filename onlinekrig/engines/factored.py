"""Rows with the Cholesky factor of their covariance, and all that can be read from it.

In the formulas, K = L Lᵀ is the covariance of the rows with their noise, F is the drift at the rows,
and y holds their values less the known mean.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from onlinekrig.arrays import Array, Floats
from onlinekrig.engines import blas
from onlinekrig.engines.anchors import Anchors, swapped
from onlinekrig.engines.cholesky import Factor
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.trend import Trend
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

_REGULARIZED = np.uint8(Status.REGULARIZED)

# The dual form reads each covariance once, so it takes as many at a time as stay in the processor's
# cache, but enough targets to outweigh the cost of a call.
_CACHED_COVARIANCES = 1 << 18
_FEWEST_DUAL_TARGETS = 128
# From this many targets on, a product is large enough for BLAS to start threads.
_THREADED_TARGETS = 64


class Projection(NamedTuple):
    """m targets against n rows.

    Their posterior covariance is k - white whiteᵀ + drift driftᵀ, where k is their prior covariance
    less the anchors' share.
    """

    mean: Floats  # (m,)
    white: Floats  # (m, n) L⁻¹ times their covariance with the rows
    drift: Floats  # (m, terms) a root of what not knowing the drift adds
    anchored: Floats  # (m, 2 · anchors) `Anchors.features`
    status: Array  # (m,)


class Duals(NamedTuple):
    """The dual form for m sets of values. Each has the mean Σ αᵢ k(xᵢ, x) + βᵀ f(x)."""

    alpha: Floats  # (m, n)
    beta: Floats  # (m, terms)


@dataclass(frozen=True)
class FactoredRows:
    """The data of the exact engine. `ExactEngine` adds the changes."""

    prior: Prior
    frame: Frame
    anchors: Anchors | None  # only for an intrinsic covariance
    jitter: float  # added to the diagonal, relative to it
    rows: Rows
    factor: Factor  # L
    design: Floats  # [F, y]
    solved: Floats  # L⁻¹ [F, y]
    anchored: Floats  # `Anchors.features` of the rows
    trend: Trend

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def values(self) -> Floats:
        """(n,) y."""
        return self.design[:, -1]

    @property
    def whitened_basis(self) -> Floats:
        """(n, terms) L⁻¹F."""
        return self.solved[:, :-1]

    @property
    def whitened_values(self) -> Floats:
        """(n,) L⁻¹y."""
        return self.solved[:, -1]

    def prior_covariance(self, sites: Sites) -> Floats:
        """(m, n) the covariance of some functionals with the rows, before conditioning."""
        return self.prior.cross(sites, self.rows.sites, self.frame.origin, self._columns)

    def status(self, basis: Floats) -> Array:
        """(m,) the status of targets at which the drift is `basis`."""
        status = self.trend.status(basis, self.prior.compiled_drift.essential)
        return status | _REGULARIZED if self.jitter else status

    def project(self, sites: Sites) -> Projection:
        """Solve some targets against the rows. O(n²) for each."""
        basis, anchored, cross = self.against(sites)
        white = self.factor.solve(cross, remember=True)
        explained = self._times_solved(white)
        unexplained_basis = basis - explained[:, :-1]
        mean = explained[:, -1] + unexplained_basis @ self.trend.coefficients + self.prior.known_part(sites)
        drift = unexplained_basis @ self.trend.root
        return Projection(mean=mean, white=white, drift=drift, anchored=anchored, status=self.status(basis))

    def variance_left(self, sites: Sites, squares: Floats, drift: Floats, anchored: Floats) -> Floats:
        """(m,) the posterior variance from the parts of a `Projection`, with the `squares` of `white` summed."""
        variance = self.prior.variance(sites, self.frame.origin) - squares
        variance += np.vecdot(drift, drift)
        if self.anchors is not None:
            variance -= np.vecdot(anchored, swapped(anchored))
        return variance

    def means_and_variances(self, sites: Sites) -> Estimates:
        """The plain solve. O(n²) a target."""
        mean, white, drift, anchored, status = self.project(sites)
        return Estimates(mean, self.variance_left(sites, np.vecdot(white, white), drift, anchored), status)

    def posterior(self, sites: Sites) -> tuple[Floats, Floats, Array]:
        """The mean (m,), covariance (m, m) and status (m,) of some functionals."""
        projection = self.project(sites)
        return projection.mean, self._posterior_covariance(sites, projection), projection.status

    def error_covariance(self, sites: Sites) -> tuple[Floats, Floats]:
        """The posterior covariance (m, m) of some functionals, and the variance (m,) that the rows explain."""
        projection = self.project(sites)
        return self._posterior_covariance(sites, projection), (projection.white**2).sum(axis=1)

    @cached_property
    def dual(self) -> Floats:
        """(n,) α, with the mean Σ αᵢ k(xᵢ, x) + βᵀ f(x) and Fᵀα = 0."""
        return self.factor.solve_transposed(self.whitened_values - self.whitened_basis @ self.trend.coefficients)

    def duals_for(self, responses: Floats, outside_pull: Floats | None = None) -> Duals:
        """The dual form, had the rows held each of these (m, n) sets of values. O(n²) for each.

        If the trend also rests on other data, `outside_pull` (m, terms) is their precision times their estimate.
        """
        white = self.factor.solve(np.array(responses, order="C"))
        orthonormal_basis = self.whitened_basis @ self.trend.root
        along_drift = white @ orthonormal_basis
        if outside_pull is not None:
            along_drift += outside_pull @ self.trend.root
        residuals = white - along_drift @ orthonormal_basis.T
        alpha = np.array([self.factor.solve_transposed(residual) for residual in residuals])
        return Duals(alpha, along_drift @ self.trend.root.T)

    def means_from(self, duals: Duals, sites: Sites) -> tuple[Floats, Array]:
        """The means (m, targets) of `duals_for`, about a known mean of zero, and the status. O(n) a target."""
        means = np.empty((len(duals.alpha), len(sites)))
        status = np.empty(len(sites), np.uint8)
        step = max(_CACHED_COVARIANCES // max(len(self), 1), _FEWEST_DUAL_TARGETS)
        for first in range(0, len(sites), step):
            chunk = slice(first, first + step)
            basis, _, cross = self.against(sites[chunk])
            means[:, chunk] = duals.alpha @ cross.T + duals.beta @ basis.T
            status[chunk] = self.status(basis)
        return means, status

    def precision(self) -> tuple[Floats, Floats]:
        """K⁻¹ with the drift projected out, and the diagonal of K⁻¹ itself. O(n³)."""
        upper = self.factor.dense().T
        if len(self.prior.drift):
            drift_root = lapack.dtrtrs(upper, self.whitened_basis @ self.trend.root)[0]
        else:
            drift_root = np.empty((len(self), 0))
        inverse = lapack.dpotri(upper, overwrite_c=True)[0].T
        diagonal = inverse.diagonal().copy()
        inverse += np.tril(inverse, -1).T  # LAPACK fills only one triangle
        return inverse - drift_root @ drift_root.T, diagonal

    @cached_property
    def _gram(self) -> Floats:
        """(n, n) K written out, without anchors or jitter."""
        rows = self.rows
        noise = self.prior.noise
        gram = self.prior.cross(rows.sites, rows.sites, self.frame.origin) + np.diag(noise.of(rows))
        if noise.batches:
            return gram + noise.between(rows.channel)
        return gram

    @cached_property
    def _columns(self) -> Floats:
        """The rows' coordinates as the compiled covariance reads them."""
        return self.prior.columns(self.rows.sites, self.frame.origin)

    def against(self, sites: Sites) -> tuple[Floats, Floats, Floats]:
        """The targets' drift, their anchor features, and their covariance with the rows less the anchors' share."""
        basis = self.prior.basis(sites, self.frame.centre)
        cross = self.prior_covariance(sites)
        anchored = self.anchor_features(sites, basis)
        if self.anchors is not None and cross.size:
            blas.subtract_product(cross, anchored, swapped(self.anchored))
        return basis, anchored, cross

    def anchor_features(self, sites: Sites, basis: Floats) -> Floats:
        """(m, 2 · anchors) `Anchors.features` of targets at which the drift is `basis`."""
        if self.anchors is None:
            return np.empty((len(sites), 0))
        return self.anchors.features(sites, basis, self.prior, self.frame)

    def _times_solved(self, white: Floats) -> Floats:
        """`white @ self.solved`."""
        if len(white) < _THREADED_TARGETS:
            return white @ self.solved
        # NumPy has a BLAS of its own, whose threads would fight SciPy's for the cores.
        product = np.zeros((len(white), self.solved.shape[1]))
        blas.subtract_product(product, white, np.ascontiguousarray(-self.solved.T))
        return product

    def _posterior_covariance(self, sites: Sites, projection: Projection) -> Floats:
        _, white, drift, anchored, _ = projection
        covariance = self.prior.cross(sites, sites, self.frame.origin) - anchored @ swapped(anchored).T
        return np.asarray(covariance - white @ white.T + drift @ drift.T)

    def _means(self, sites: Sites) -> Estimates:
        """The mean by the dual form, and no variance."""
        basis, _, cross = self.against(sites)
        mean = cross @ self.dual + basis @ self.trend.coefficients + self.prior.known_part(sites)
        return Estimates(mean, np.full(len(sites), np.nan), self.status(basis))
