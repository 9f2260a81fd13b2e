"""The exact criteria and their gradients, at O(n³) an evaluation.

They are the likelihood ("ml"), the restricted likelihood ("reml"; Patterson and Thompson, 1971) and the
leave-one-out pseudo-likelihood ("loo"; Rasmussen and Williams, 2006, section 5.4.2).

Below, K = L Lᵀ is the covariance of the rows, noise included, and α = K⁻¹ (y - drift) are the dual coefficients.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, svd

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.blas import add_gram, factor_upper, invert_from_upper  # unlike SciPy's, these release the GIL
from onlinekrig.engines.compiled.systems import LARGEST_JITTER
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.uncompiled.covariance import as_columns, cross, weighted_slopes
from onlinekrig.fitting.gradient import chain, neighbours_in_theta
from onlinekrig.fitting.scaling import TINY, unit_columns
from onlinekrig.fitting.template import Template

_FIRST_JITTER = 1e-12  # always there, so that the criterion has no step where it would come in
_WEAKEST_DRIFT_DIRECTION = 1e-8  # relative to the strongest; the data cannot tell weaker ones apart
# A row whose precision falls below this share once the drift is estimated determines a drift term
# by itself, and so cannot be left out.
_SMALLEST_PRECISION_SHARE = 1e-10


class _Factored(NamedTuple):
    """The covariance of the rows at one θ, with what went into it."""

    prior: Prior
    embedded: Floats  # (n, columns) the sites in the kernel's embedding
    columns: Floats  # the same, laid out for the compiled kernels
    noise: Floats  # (n,) each row's noise variance
    jitter: float  # the share that was added to the diagonal
    lower: Floats  # L


class ExactCriterion:
    """Calling it gives the negative log criterion at θ, and its gradient.

    `like` is a prior of the template's form, whose drift and block nodes serve for every θ.
    """

    def __init__(self, template: Template, like: Prior) -> None:
        self.template = template
        self.like = like
        self.problem = template.problem
        self.rows = self.problem.rows
        self.restricted = self.problem.criterion != "ml"
        self.misfit = np.nan  # the mean squared standardized residual at the last θ

        sites = self.rows.sites
        self.origin, centre = like.frame(sites.x)
        # Matrices are padded to whole vectors with an identity, so that LAPACK and the kernels can share them.
        self._padded_size = like.columns(sites, self.origin).shape[1]

        basis = _orthonormal(like.basis(sites, centre))
        drift_terms = basis.shape[1]
        y = self.rows.y - like.known_part(sites)
        # The drift's basis and, as the last column, what least squares leaves of y.
        self._design = np.zeros((self._padded_size, drift_terms + 1), order="F")
        self._design[: len(y)] = np.column_stack([basis, y - basis @ (basis.T @ y)])
        self._degrees_of_freedom = len(y) - drift_terms if self.restricted else len(y)

    def __call__(self, theta: Floats, gradient: bool = True) -> tuple[float, Floats]:
        """The cost is infinite where the covariance is singular. Without `gradient`, ignore the second result."""
        factored = self._factor(self.template.prior(theta, self.like))
        if factored is None:
            return np.inf, np.zeros(len(theta))
        whitened, log_determinant = self._whiten(factored.lower)
        residual = whitened[:, -1]
        squares = residual @ residual
        self.misfit = float(squares) / max(self._degrees_of_freedom, 1)
        scatter, scatter_slope = self.problem.scatter_cost(factored.prior.noise.variances)
        cost = log_determinant + (scatter + (squares + self._degrees_of_freedom * np.log(2 * np.pi)) / 2)
        leave_one_out = self.problem.criterion == "loo"
        if not gradient and not leave_one_out:
            return float(cost), np.empty(0)

        # L⁻ᵀ turns the whitened columns into a root of the drift's part of K⁻¹, followed by α.
        solved = lapack.dtrtrs(factored.lower, whitened, lower=True, trans=1)[0]
        inverse = factored.lower
        invert_from_upper(inverse.T)
        if leave_one_out:
            cost, sensitivity = _leave_one_out(inverse, solved, len(self.rows))
            cost += scatter
        else:
            removed = solved if self.restricted else solved[:, -1:]
            sensitivity = blas.dsyrk(-1.0, removed, 1.0, inverse, lower=True, overwrite_c=True)
        return float(cost), self._gradient(theta, factored, sensitivity, scatter_slope)

    def _factor(self, prior: Prior) -> _Factored | None:
        """Factor K with the least jitter that works, or return None if none does."""
        sites = self.rows.sites
        embedded = prior.kernel.embed(sites.x, sites.response, self.origin)
        columns = as_columns(embedded, sites.response)
        noise = prior.noise.of(self.rows)
        jitter = _FIRST_JITTER
        while jitter <= LARGEST_JITTER:
            matrix = self._covariance(prior, columns, noise)
            np.fill_diagonal(matrix, matrix.diagonal() * (1 + jitter))
            if factor_upper(matrix):
                return _Factored(
                    prior=prior, embedded=embedded, columns=columns, noise=noise, jitter=jitter, lower=matrix.T
                )
            jitter *= 10
        return None

    def _covariance(self, prior: Prior, columns: Floats, noise: Floats) -> Floats:
        """K, padded. Only its upper triangle is sure to be filled."""
        rows = self.rows
        n = len(rows)
        matrix = np.zeros((self._padded_size, self._padded_size))
        if rows.sites.all_plain:
            one_triangle = not prior.kernel.intrinsic
            cross(prior.program, columns, columns, one_triangle, matrix[:n])
            matrix[:n, n:] = 0
        else:
            matrix[:n, :n] = prior.cross(rows.sites, rows.sites, self.origin, columns)
        diagonal = np.ones(self._padded_size)
        diagonal[:n] = matrix.diagonal()[:n] + noise
        if prior.noise.batches:
            matrix[:n, :n] += prior.noise.shared(rows.channel[:, None], rows.channel)
        np.fill_diagonal(matrix, diagonal)
        if prior.kernel.intrinsic:
            _make_definite(matrix[:n, :n], basis=self._design[:n, :-1])
        return matrix

    def _whiten(self, lower: Floats) -> tuple[Floats, float]:
        """Generalized least squares, and half the log determinant that the criterion calls for.

        The array holds an orthonormal basis of L⁻¹ times the drift, and last the whitened residual.
        """
        whitened = lapack.dtrtrs(lower, self._design, lower=True)[0]
        log_determinant = np.log(lower.diagonal()).sum()
        if whitened.shape[1] > 1:
            reflectors, scalars = lapack.dgeqrf(whitened[:, :-1])[:2]
            if self.restricted:
                log_determinant += np.log(np.abs(reflectors.diagonal())).sum()
            orthonormal = lapack.dorgqr(reflectors, scalars)[0]
            whitened[:, :-1] = orthonormal
            whitened[:, -1] -= orthonormal @ (orthonormal.T @ whitened[:, -1])
        return whitened, log_determinant

    def _gradient(self, theta: Floats, factored: _Factored, sensitivity: Floats, scatter_slope: Floats) -> Floats:
        """The gradient in θ, from `sensitivity`: twice the cost's derivative by K, as a lower triangle."""
        rows, sites, prior = self.rows, self.rows.sites, factored.prior
        n = len(rows)
        # With its diagonal halved, Σ upper ∘ dK over this one triangle is the change in cost.
        upper = sensitivity.T[:n]
        diagonal = upper.diagonal() * (1 + factored.jitter) / 2
        np.fill_diagonal(upper, diagonal)

        channels = len(scatter_slope)
        modelled = rows.channel >= 0  # the other rows brought their own noise
        by_noise = np.bincount(rows.channel[modelled], (diagonal * factored.noise)[modelled], channels) + scatter_slope

        link = chain(self.template, theta, prior, sites, self.origin)
        if not sites.all_plain:
            return by_noise @ link.matrix[-channels:] + self._differenced(theta, prior, upper[:, :n])
        columns = factored.columns
        if link.tangents.size:
            columns = as_columns(np.hstack([factored.embedded, link.tangents]), sites.response)
        by_slot = weighted_slopes(prior.program, link.slopes, columns, upper)
        return np.asarray(np.concatenate([by_slot, by_noise]) @ link.matrix)

    def _differenced(self, theta: Floats, prior: Prior, upper: Floats) -> Floats:
        """The gradient in all but the noise, with dK taken by central differences."""
        sites = self.rows.sites
        slope = np.zeros(len(theta))
        for at, unknown in enumerate(self.template.unknowns):
            if unknown.key.kind != "noise":
                above, below, gap = neighbours_in_theta(self.template, theta, prior, at)
                change = above.cross(sites, sites, self.origin) - below.cross(sites, sites, self.origin)
                slope[at] = (upper * change).sum() / gap
        return slope


def _orthonormal(basis: Floats) -> Floats:
    """Orthonormal columns that span what the data can tell apart of `basis`."""
    if not basis.size:
        return basis
    left, strengths, _ = svd(unit_columns(basis), full_matrices=False)
    return np.asarray(left[:, strengths > _WEAKEST_DRIFT_DIRECTION * strengths[0]])


def _make_definite(matrix: Floats, basis: Floats) -> None:
    """Make an intrinsic covariance positive definite, in place.

    What the orthonormal `basis` of the drift spans does not count in the restricted criteria. So that
    part of the matrix is replaced by a positive diagonal, about as large as the rest.
    """
    across = matrix @ basis
    sizes = np.abs(matrix).max(axis=1) @ basis**2 + TINY
    half = across - basis @ (basis.T @ across + np.diag(sizes)) / 2
    matrix -= basis @ half.T + half @ basis.T


def _leave_one_out(inverse: Floats, solved: Floats, n: int) -> tuple[float, Floats]:
    """The negative log pseudo-likelihood of `n` rows, and twice its derivative by K as a lower triangle.

    `inverse` is the lower triangle of K⁻¹. `solved` is a root of the drift's part of it, followed by α.
    Each row's error and variance given the others follow from these without a solve (Dubrule, 1983).
    """
    drift_root, dual = solved[:, :-1], solved[:, -1]
    own_precision = inverse.diagonal()[:n] - (drift_root[:n] ** 2).sum(axis=1)
    can_leave_out: Bools = own_precision > _SMALLEST_PRECISION_SHARE * inverse.diagonal()[:n]
    counted = np.flatnonzero(can_leave_out)
    variance = np.zeros(len(dual))
    variance[counted] = 1 / own_precision[counted]
    miss = dual * variance
    cost = (np.log(2 * np.pi * variance[counted]).sum() + miss @ dual) / 2

    precision = inverse + np.tril(inverse, -1).T - drift_root @ drift_root.T
    gram = np.zeros(precision.shape)
    add_gram(gram, np.ascontiguousarray((precision * np.sqrt(variance + miss**2)).T), 1.0)
    sensitivity = np.asfortranarray(gram)
    return float(cost), blas.dsyr2(-1.0, precision @ miss, dual, a=sensitivity, lower=True, overwrite_a=True)
