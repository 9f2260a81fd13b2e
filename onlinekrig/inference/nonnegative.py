"""Kriging with weights that may not be negative, so that no prediction leaves the data's range.

See Barnes and Johnson (1984), "Positive kriging". The weights come from Lawson and Hanson's
non-negative least squares, on a working set of rows that grows until it is optimal for all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import Engine, WeightProblem
from onlinekrig.engines.reach import Reach
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

_WORKING = 24  # rows that join the least-squares problem at a time
_ITERATIONS_PER_ROW = 100  # a generous limit, as nearly singular systems take many
_SMALLEST_EIGENVALUE = 1e-14  # relative to the largest; any below it is round-off
_OPTIMAL_SLOPE = 1e-10  # relative to the covariances; a row that gains less than this stays out


@dataclass(frozen=True)
class NonnegativePredictor:
    """Chooses each target's weights among the rows that the engine would use for it."""

    engine: Engine

    def __post_init__(self) -> None:
        if not _are_averages(self.engine.live_rows().sites):
            raise InputError("non-negative weights average values and block means; forget the slopes and other sums")

    def predict(self, sites: Sites, variance: bool = True, *, reach: Reach | None = None) -> Estimates:
        """As `Engine.predict`. The variance is that of the error under these weights."""
        if not _are_averages(sites):
            raise InputError("non-negative weights predict values and block means, not slopes or other sums")
        prior = self.engine.prior
        mean_is_unknown = len(prior.drift) > 0
        out = Estimates(np.zeros(len(sites)), np.zeros(len(sites)), np.zeros(len(sites), np.uint8))
        for target, problem in enumerate(self.engine.weight_problems(sites, reach)):
            if not len(problem.y):
                out.variance[target] = problem.variance
                if mean_is_unknown:
                    out.status[target] = Status.EMPTY
                continue
            used, weights = _weights(problem, summing_to_one=mean_is_unknown)
            gram = problem.gram[np.ix_(used, used)]
            out.mean[target] = weights @ problem.y[used]
            out.variance[target] = problem.variance - 2 * weights @ problem.cross[used] + weights @ gram @ weights
        out.mean[:] += prior.known_part(sites)
        return out


def _are_averages(sites: Sites) -> bool:
    """Whether every functional gives one for a field that is one everywhere."""
    return np.allclose(sites.of_constants(np.ones(1)), 1)


def _weights(problem: WeightProblem, summing_to_one: bool) -> tuple[Ints, Floats]:
    """The working rows and their weights. Rows join while weight on them would lower the variance."""
    gram = problem.gram
    cross = problem.cross
    used = np.argsort(gram.diagonal() - 2 * cross)[:_WORKING]  # those that predict best on their own
    for _ in range(len(cross)):
        matrix, right = _quadratic_form(problem, used, summing_to_one)
        weights = _nonnegative_minimum(matrix, right)
        if summing_to_one:
            weights = weights / weights.sum()

        slope = weights @ gram[used] - cross  # of half the variance, by each row's weight
        if summing_to_one:  # what one row gains, the others lose
            slope -= weights @ slope[used]
        slope[used] = 0
        helpful = np.flatnonzero(slope < -_OPTIMAL_SLOPE * np.abs(matrix).max())
        if not len(helpful):
            break
        used = np.concatenate([used, helpful[np.argsort(slope[helpful])[:_WORKING]]])
    return used[: len(weights)], weights


def _quadratic_form(problem: WeightProblem, used: Ints, summing_to_one: bool) -> tuple[Floats, Floats]:
    """A and b such that the u ≥ 0 with the least uᵀAu - 2 bᵀu is in proportion to the weights."""
    gram = problem.gram[np.ix_(used, used)]
    cross = problem.cross[used]
    if not summing_to_one:
        return gram, cross
    # With G the covariance of the rows' errors as predictors, A = G + c11ᵀ and b = c1 do for any c > 0.
    errors = gram - cross - cross[:, None] + problem.variance
    constant = errors.diagonal().max() or 1.0
    return errors + constant, np.full(len(used), constant)


def _nonnegative_minimum(matrix: Floats, right: Floats) -> Floats:
    """The u ≥ 0 with the least uᵀAu - 2 bᵀu, as a least-squares problem in a square root of A."""
    eigenvalues, directions = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(eigenvalues, _SMALLEST_EIGENVALUE * eigenvalues.max()))
    solution, _ = nnls((directions * roots).T, right @ directions / roots, maxiter=_ITERATIONS_PER_ROW * len(right))
    return np.asarray(solution)
