"""The exact criteria (REML, ML, leave-one-out) and their gradients. O(n³) an evaluation."""

import numpy as np
from scipy.linalg import blas, lapack, svd

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.compiled import covariance as compiled
from onlinekrig.engines.compiled.systems import LARGEST_JITTER
from onlinekrig.engines.prior import Prior
from onlinekrig.fitting.gradient import chain, neighbours_in_theta
from onlinekrig.fitting.template import Template

_JITTER = 1e-12  # always there, so that the criterion has no step where it would come in


class ExactCriterion:
    """Calling it gives the negative log criterion at θ, and its gradient."""

    def __init__(self, template: Template, like: Prior) -> None:
        self.template, self.like, self.problem = template, like, template.problem
        self.rows = rows = self.problem.rows
        self.origin, centre = like.frame(rows.sites.x)
        # Matrices are padded to whole vectors with an identity, so LAPACK and the kernels share
        # them.
        self.size = like.columns(rows.sites, self.origin).shape[1]
        basis = _orthonormal(like.basis(rows.sites, centre))
        self.design = np.zeros((self.size, basis.shape[1] + 1), order="F")
        y = rows.y - like.known_part(rows.sites)
        self.design[: len(rows)] = np.column_stack([basis, y - basis @ (basis.T @ y)])
        self.restricted = self.problem.criterion != "ml"
        self.count = len(rows) - basis.shape[1] * self.restricted
        self.standardized = np.empty(0)  # the leave-one-out errors at the last θ

    def __call__(self, theta: Floats, gradient: bool = True) -> tuple[float, Floats]:
        prior = self.problem.prior(*self.template.build(theta), self.like)
        n, sites = len(self.rows), self.rows.sites
        embedded, noise = (prior.kernel.embed(sites.x, sites.response, self.origin), prior.noise.of(self.rows))
        columns, jitter = compiled.as_columns(embedded, sites.response), _JITTER
        while (lower := self._factor(prior, columns, noise, jitter)) is None:
            jitter *= 10
            if jitter > LARGEST_JITTER:
                return np.inf, np.zeros(len(theta))
        solved = lapack.dtrtrs(lower, self.design, lower=True)[0]
        cost, residual = np.log(lower.diagonal()).sum(), solved[:, -1]
        if solved.shape[1] > 1:
            packed, scalars = lapack.dgeqrf(solved[:, :-1])[:2]
            cost += self.restricted * np.log(np.abs(packed.diagonal())).sum()
            solved[:, :-1] = spanned = lapack.dorgqr(packed, scalars)[0]
            residual -= spanned @ (spanned.T @ residual)
        self.misfit = float(residual @ residual) / max(self.count, 1)
        scatter, scatter_slope = self.problem.scatter_cost(prior.noise.variances)
        cost += scatter + (residual @ residual + self.count * np.log(2 * np.pi)) / 2
        if not gradient and self.problem.criterion != "loo":
            return float(cost), np.empty(0)
        pulled = lapack.dtrtrs(lower, solved, lower=True, trans=1)[0]  # the drift's part of K⁻¹, then α
        weights, dual = lapack.dpotri(lower, lower=True, overwrite_c=True)[0], pulled[:n, -1]
        own = weights.diagonal()[:n] - (pulled[:n, :-1] ** 2).sum(axis=1)
        valid = own > 1e-10 * weights.diagonal()[:n]
        self.standardized = np.where(valid, dual / np.sqrt(np.where(valid, own, 1.0)), np.nan)
        if self.problem.criterion == "loo":
            cost, weights = _leave_one_out(weights, pulled, own, valid)
            cost += scatter
        else:
            removed = pulled if self.restricted else pulled[:, -1:]
            weights = blas.dsyrk(-1.0, removed, 1.0, weights, lower=True, overwrite_c=True)
        upper = weights.T[:n]  # now Σ upper ∘ dK, over one triangle, is the change in cost
        diagonal = upper.diagonal() * (1 + jitter) / 2
        np.fill_diagonal(upper, diagonal)
        on = self.rows.channel >= 0
        by_noise = np.bincount(self.rows.channel[on], (diagonal * noise)[on], len(scatter_slope)) + scatter_slope
        link = chain(self.template, theta, prior, sites, self.origin)
        if not sites.all_plain:
            return float(cost), by_noise @ link.matrix[-len(by_noise) :] + self._differenced(theta, prior, upper[:, :n])
        if link.tangents.size:
            columns = compiled.as_columns(np.hstack([embedded, link.tangents]), sites.response)
        slots = compiled.weighted_slopes(prior.program, link.slopes, columns, upper)
        return float(cost), np.concatenate([slots, by_noise]) @ link.matrix

    def _factor(self, prior: Prior, columns: Floats, noise: Floats, jitter: float) -> Floats | None:
        n, rows = len(self.rows), self.rows
        matrix = np.zeros((self.size, self.size))
        if rows.sites.all_plain:
            compiled.cross(prior.program, columns, columns, not prior.kernel.intrinsic, matrix[:n])
            matrix[:n, n:] = 0
        else:
            matrix[:n, :n] = prior.cross(rows.sites, rows.sites, self.origin, columns)
        diagonal = np.ones(self.size)
        diagonal[:n] = matrix.diagonal()[:n] + noise
        if prior.noise.batches:
            matrix[:n, :n] += prior.noise.shared(rows.channel[:, None], rows.channel)
        np.fill_diagonal(matrix, diagonal)
        if prior.kernel.intrinsic:  # what the drift spans does not count, so make it positive there
            basis = self.design[:n, :-1]
            across = matrix[:n, :n] @ basis
            size = (np.abs(matrix[:n, :n]).max(axis=1) @ basis**2) + 1e-300
            half = across - basis @ (basis.T @ across + np.diag(size)) / 2
            matrix[:n, :n] -= basis @ half.T + half @ basis.T
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + jitter))
        lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        return None if failed else lower

    def _differenced(self, theta: Floats, prior: Prior, upper: Floats) -> Floats:
        sites, slope = self.rows.sites, np.zeros(len(theta))
        for at, unknown in enumerate(self.template.unknowns):
            if unknown.key.kind != "noise":
                above, below, gap = neighbours_in_theta(self.template, theta, prior, at)
                slope[at] = (
                    upper * (above.cross(sites, sites, self.origin) - below.cross(sites, sites, self.origin))
                ).sum() / gap
        return slope


def _orthonormal(basis: Floats) -> Floats:
    if not basis.size:
        return basis
    left, values, _ = svd(basis / np.maximum(np.abs(basis).max(axis=0), 1e-300), full_matrices=False)
    return np.asarray(left[:, values > 1e-8 * values[0]])


def _leave_one_out(inverse: Floats, pulled: Floats, own: Floats, valid: Bools) -> tuple[float, Floats]:
    """The negative log pseudo-likelihood, and twice its derivative by K as a lower triangle."""
    n, dual = len(own), pulled[:, -1]
    precision = inverse + np.tril(inverse, -1).T - pulled[:, :-1] @ pulled[:, :-1].T
    variance = np.zeros(len(dual))
    variance[:n] = valid / np.where(valid, own, 1.0)
    miss = dual * variance
    cost = (np.log(2 * np.pi * variance[:n][valid]).sum() + miss @ dual) / 2
    weights = blas.dsyrk(1.0, precision * np.sqrt(variance + miss**2), lower=True)
    return float(cost), blas.dsyr2(-1.0, precision @ miss, dual, a=weights, lower=True, overwrite_a=True)
