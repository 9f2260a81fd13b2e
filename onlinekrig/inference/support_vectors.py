"""Support-vector regression with a model's covariance, and its drift unregularized.

This is the semiparametric form of Smola, Frieß and Schölkopf (1999), "Semiparametric support vector
and linear programming machines".
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from onlinekrig.arrays import Floats
from onlinekrig.engines.anchors import swapped
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.prior import Estimates, Prior
from onlinekrig.engines.reach import Reach
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.inference import programs
from onlinekrig.status import Status
from onlinekrig.stream.constraints import SupportVectors

MAX_READINGS = 3000  # the program is dense, costs O(n³), and is solved again after each change

# The defaults follow the noise's standard deviation σ.
_EPSILON_IN_SIGMAS = 0.61  # the tube that is most efficient on Gaussian errors
_COST_TIMES_SIGMA = 1.5  # a reading then pulls at most as one 1.5 σ out does in kriging

_ROUND_OFF = 1e-13  # of a reading
_TINY = 1e-300  # stands in for a variance of zero that is divided by
_LARGEST_COST = 1e9  # in the program's units; a larger limit never binds, and only harms the solver's scaling
_TARGETS_AT_A_TIME = 1024  # limits the memory for covariances


@dataclass(frozen=True)
class SupportVectorPredictor:
    """The mean is Σ αᵢ cov(x, xᵢ) + βᵀf(x), over the readings xᵢ and the drift's terms f."""

    engine: ExactEngine
    vectors: Sites  # xᵢ
    dual: Floats  # α
    coefficients: Floats  # β

    @classmethod
    def solve(cls, engine: ExactEngine, readings: Rows, loss: SupportVectors) -> "SupportVectorPredictor":
        """Fit the readings under the ε-insensitive loss. O(n³)."""
        prior = engine.prior
        sites = readings.sites
        if len(readings) > MAX_READINGS:
            raise InputError(
                f"support vectors take at most {MAX_READINGS:,} readings, not {len(readings):,}; set a `window`"
            )
        if not len(readings):
            return cls(engine, vectors=sites, dual=np.empty(0), coefficients=np.zeros(len(prior.drift)))

        # Kriging's drift is taken off first, so that the program only corrects it.
        basis = prior.basis(sites, engine.frame.centre)
        coefficients = engine.trend.coefficients.copy()
        residuals = readings.y - prior.known_part(sites) - basis @ coefficients
        cost, epsilon = _loss_of_each(loss, prior, readings)
        if (np.abs(residuals) <= epsilon + _ROUND_OFF * np.abs(readings.y)).all():  # the drift alone is in the tube
            return cls(engine, vectors=sites[:0], dual=np.empty(0), coefficients=coefficients)

        gram = prior.cross(sites, sites, engine.frame.origin)
        anchors = engine.anchors
        if anchors is not None:  # the anchored covariance is the same where Fᵀα = 0, and positive definite
            features = anchors.features(sites, basis, prior, engine.frame)
            gram = gram - features @ swapped(features).T
        determined = engine.trend.known
        dual, correction = _solve_dual(gram, basis[:, determined], residuals, cost, epsilon)
        coefficients[determined] += correction
        if anchors is not None:  # back from the anchored covariance to the model's own
            _, h = np.split(features, 2, axis=1)
            coefficients[anchors.columns] -= anchors.lagrange @ (dual @ h)
        return cls(engine, vectors=sites, dual=dual, coefficients=coefficients)

    def predict(self, sites: Sites, variance: bool = True, *, reach: Reach | None = None) -> Estimates:
        """The mean. The method gives no variance, so that is NaN and flagged."""
        prior = self.engine.prior
        frame = self.engine.frame
        basis = prior.basis(sites, frame.centre)
        mean = basis @ self.coefficients + prior.known_part(sites)
        for first in range(0, len(sites), _TARGETS_AT_A_TIME):
            rows = slice(first, first + _TARGETS_AT_A_TIME)
            mean[rows] += prior.cross(sites[rows], self.vectors, frame.origin) @ self.dual
        status = self.engine.status(basis) | np.uint8(Status.NO_VARIANCE)
        return Estimates(mean, np.full(len(sites), np.nan), status)


def _loss_of_each(loss: SupportVectors, prior: Prior, readings: Rows) -> tuple[Floats, Floats]:
    """C and ε for each reading: as given for its response, or else from its noise."""
    sigma = np.sqrt(prior.noise.of(readings))
    response = readings.sites.response
    if loss.C is not None:
        cost = np.resize(loss.C, prior.kernel.responses)[response]
    elif sigma.all():
        cost = _COST_TIMES_SIGMA / sigma
    else:
        raise InputError("support vectors take C from the noise, which is zero here; give C")
    if loss.epsilon is not None:
        epsilon = np.resize(loss.epsilon, prior.kernel.responses)[response]
    else:
        epsilon = _EPSILON_IN_SIGMAS * sigma
    return cost, epsilon


def _solve_dual(gram: Floats, basis: Floats, y: Floats, cost: Floats, epsilon: Floats) -> tuple[Floats, Floats]:
    """Minimize ½ αᵀKα - yᵀα + εᵀ|α| with |α| ≤ C and Fᵀα = 0.

    Returns α, and the multipliers of Fᵀα = 0, which are the drift's coefficients.
    """
    n, terms = basis.shape
    # In these units all numbers are about one, whatever those of the responses are.
    deviation = np.sqrt(np.maximum(gram.diagonal(), _TINY))
    dual_unit = np.abs(y / deviation).max() / deviation
    y_unit = dual_unit[0] * deviation[0]  # the same for every reading
    drift_rows = (basis / deviation[:, None]).T
    drift_units = np.linalg.norm(drift_rows, axis=1)

    # The variables are α, and then t, which stands for |α|.
    identity = sparse.eye(n)
    constraints = sparse.bmat(
        [
            [sparse.csc_matrix(drift_rows / drift_units[:, None]), None],  # Fᵀα = 0
            [identity, -identity],  # α ≤ t
            [-identity, -identity],  # -α ≤ t
            [None, identity],  # t ≤ C
        ]
    )
    solution, multipliers = programs.solve(
        quadratic=sparse.block_diag([gram / np.outer(deviation, deviation), sparse.csc_matrix((n, n))]),
        linear=np.concatenate([-y, epsilon]) / np.tile(deviation, 2) / y_unit,
        rows=constraints,
        limits=np.concatenate([np.zeros(terms + 2 * n), np.minimum(cost / dual_unit, _LARGEST_COST)]),
        equalities=terms,
        failure="the support-vector problem could not be solved; try a smaller C",
    )
    return solution[:n] * dual_unit, multipliers[:terms] * y_unit / drift_units
