"""Support-vector regression with a model's covariance, and its drift unregularized."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from onlinekrig.arrays import Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.inference import programs
from onlinekrig.status import Status
from onlinekrig.stream.constraints import SupportVectors

MAX_READINGS = 3000


@dataclass(frozen=True)
class SupportVectorPredictor:
    engine: ExactEngine
    vectors: Sites
    dual: Floats
    coefficients: Floats

    @classmethod
    def solve(cls, engine: ExactEngine, readings: Rows, loss: SupportVectors) -> "SupportVectorPredictor":
        """Minimize ½ αᵀKα - yᵀα + εᵀ|α| with |α| ≤ C and Fᵀα = 0. O(n³)."""
        prior, n, sites = engine.prior, len(readings), readings.sites
        if n > MAX_READINGS:
            raise InputError(f"support vectors take at most {MAX_READINGS:,} readings, not {n:,}; set a `window`")
        if not n:
            return cls(engine, sites, np.empty(0), np.zeros(len(prior.drift)))
        gram, known = prior.cross(sites, sites, engine.frame.origin), engine.trend.known
        basis = prior.basis(sites, engine.frame.centre)
        y = readings.y - prior.known_part(sites) - basis @ engine.trend.coefficients
        sigma = np.sqrt(prior.noise.of(readings))
        if loss.C is None and not sigma.all():
            raise InputError("support vectors take C from the noise, which is zero here; give C")
        cost = 1.5 / sigma if loss.C is None else np.resize(loss.C, prior.kernel.responses)[sites.response]
        free = 0.61 * sigma if loss.epsilon is None else np.resize(loss.epsilon, prior.kernel.responses)[sites.response]
        if (np.abs(y) <= free + 1e-13 * np.abs(readings.y)).all():  # the drift alone is within the tube
            return cls(engine, sites[:0], np.empty(0), engine.trend.coefficients)
        if engine.anchors is not None:  # the same on Fᵀα = 0, and positive definite
            anchored = engine.anchors.features(sites, basis, prior, engine.frame)
            gram = gram - anchored @ np.roll(anchored, anchored.shape[1] // 2, axis=1).T
        # In these units all numbers are about one, whatever the responses' are.
        deviation = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        unit = np.abs(y / deviation).max() / deviation
        size = unit[0] * deviation[0]
        constraints = (basis[:, known] / deviation[:, None]).T
        lengths, one = np.linalg.norm(constraints, axis=1), sparse.eye(n)
        rows = sparse.bmat(
            [[sparse.csc_matrix(constraints / lengths[:, None]), None], [one, -one], [-one, -one], [None, one]]
        )
        solution, multipliers = programs.solve(
            sparse.block_diag([gram / np.outer(deviation, deviation), sparse.csc_matrix((n, n))]),
            np.concatenate([-y, free]) / np.tile(deviation, 2) / size,
            rows,
            np.concatenate([np.zeros(len(lengths) + 2 * n), np.minimum(cost / unit, 1e9)]),
            len(lengths),
            "the support-vector problem could not be solved; try a smaller C",
        )
        coefficients = engine.trend.coefficients.copy()
        coefficients[known] += multipliers[: len(lengths)] * size / lengths
        dual = solution[:n] * unit
        if engine.anchors is not None:  # back from the anchored covariance to the model's own
            coefficients[engine.anchors.columns] -= engine.anchors.lagrange @ (
                dual @ anchored[:, anchored.shape[1] // 2 :]
            )
        return cls(engine, sites, dual, coefficients)

    def predict(self, sites: Sites, variance: bool = True) -> Estimates:
        prior, frame = self.engine.prior, self.engine.frame
        basis = prior.basis(sites, frame.centre)
        mean = basis @ self.coefficients + prior.known_part(sites)
        for first in range(0, len(sites), 1024):
            mean[first : first + 1024] += (
                prior.cross(sites[first : first + 1024], self.vectors, frame.origin) @ self.dual
            )
        return Estimates(mean, np.full(len(sites), np.nan), self.engine.status(basis) | np.uint8(Status.NO_VARIANCE))
