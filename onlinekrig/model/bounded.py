"""Kriging under inequalities: the most probable field that keeps them at a set of points."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.stats import qmc

from onlinekrig.arrays import Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.errors import InputError
from onlinekrig.field.sites import OWN_RESPONSE, RESPONSE, WEIGHT, Sites
from onlinekrig.model import programs
from onlinekrig.model.constraints import Bound
from onlinekrig.model.state import State
from onlinekrig.status import Status

_CHECKS, _ADDED, _MOST_ACTIVE = 4096, 40, 1200
_TOLERANCE = 1e-7  # of a functional's own size


@dataclass(frozen=True)
class BoundedPredictor:
    """The mean is kriging's plus Σ μⱼ cov(x, zⱼ | data), over the points where a bound binds."""

    engine: ExactEngine
    binding: Sites
    multipliers: Floats
    clips: Floats  # (2, responses) value bounds that hold everywhere

    @classmethod
    def solve(cls, state: State, engine: ExactEngine) -> "BoundedPredictor":
        """Cutting planes: the worst violations join the program until none is left."""
        clips = np.tile([[-np.inf], [np.inf]], len(state.setup.responses))
        listed = [_checks(state, bound, clips) for bound in state.setup.bounds]
        sites = sum((each[0] for each in listed[1:]), listed[0][0])
        lower, upper = np.concatenate([each[1] for each in listed], axis=1)
        engine.prior.check(sites)
        mean, variance, status = engine.predict(sites)
        size = np.sqrt(np.maximum(variance, 0)) + np.abs(mean - np.median(mean)).max(initial=0) * 1e-3 + 1e-300
        usable, working, random = status & Status.EMPTY.value == 0, np.empty(0, int), np.random.default_rng(0)
        bounded, current = cls(engine, sites[:0], np.empty(0), clips), mean
        for _ in range(_MOST_ACTIVE // _ADDED):
            excess = np.where(usable, np.maximum(lower - current, current - upper) / size, 0.0)
            excess[working] = 0
            violated = np.flatnonzero(excess > _TOLERANCE)
            if not len(violated):
                return bounded
            # The worst lie side by side, so some others come along.
            added = [
                violated[np.argsort(-excess[violated])[: _ADDED // 2]],
                random.permutation(violated)[: _ADDED // 2],
            ]
            working = np.union1d(working, np.concatenate(added))
            multipliers = _least_change(
                engine.posterior(sites[working])[1], (lower - mean)[working], (upper - mean)[working], size[working]
            )
            bounded = cls(engine, sites[working], multipliers, clips)
            current = mean + bounded._shift(sites)
        raise InputError(
            f"the bounds bind at more than {_MOST_ACTIVE} points; give fewer points in `at`, or a smoother covariance"
        )

    def predict(self, sites: Sites, variance: bool = True) -> Estimates:
        mean, spread, status = self.engine.predict(sites, variance)
        mean += self._shift(sites)
        return Estimates(np.where(sites.plain, np.clip(mean, *self.clips[:, sites.response]), mean), spread, status)

    def _shift(self, sites: Sites) -> Floats:
        """cov(x, z | data) μ is g(x) = cov(x, z) μ less the kriging of g from the data."""
        engine, shift = self.engine, np.zeros(len(sites))
        if not len(self.binding):
            return shift
        prior, origin = engine.prior, engine.frame.origin
        bound = engine.project(self.binding)
        # Written as one more dual expansion, on the data and the binding points together.
        along = bound.drift.T @ self.multipliers
        white = bound.white.T @ self.multipliers + engine.solved[:, :-1] @ engine.trend.root @ along
        dual, coefficients = -engine.factor.solve_transposed(white), engine.trend.root @ along
        if engine.anchors is not None:
            features = np.concatenate([dual, self.multipliers]) @ np.vstack([engine.anchored, bound.anchored])
            coefficients[engine.anchors.columns] -= engine.anchors.lagrange @ features[len(features) // 2 :]
        for first in range(0, len(sites), 1024):
            chunk = sites[first : first + 1024]
            kernel_part = (
                prior.cross(chunk, engine.rows.sites, origin) @ dual
                + prior.cross(chunk, self.binding, origin) @ self.multipliers
            )
            shift[first : first + 1024] = kernel_part + prior.basis(chunk, engine.frame.centre) @ coefficients
        return shift


def _least_change(covariance: Floats, lower: Floats, upper: Floats, size: Floats) -> Floats:
    """μ for the least |w|² with lower ≤ R w ≤ upper, where R Rᵀ is the covariance."""
    strengths, directions = np.linalg.eigh(covariance / np.outer(size, size))
    kept = strengths > 1e-12 * max(strengths.max(), 1e-3)
    root = directions[:, kept] * np.sqrt(strengths[kept])
    limits = np.concatenate([upper / size, -lower / size]) + _TOLERANCE / 2
    finite, refusal = np.isfinite(limits), "the bounds contradict each other, or readings that have no noise"
    if not kept.any():
        raise InputError(refusal)
    change = programs.solve(
        sparse.eye(kept.sum()), np.zeros(kept.sum()), np.vstack([root, -root])[finite], limits[finite], 0, refusal
    )[0]
    if np.linalg.norm(change) > 1e4:
        raise InputError(refusal)
    return np.asarray(directions[:, kept] @ (change / np.sqrt(strengths[kept])) / size)


def _checks(state: State, bound: Bound, clips: Floats) -> tuple[Sites, Floats]:
    """Where a bound is enforced, with (2, m) limits. A value bound without `at` also narrows `clips`."""
    space, names, data = state.space, state.setup.responses, state.readings.all().x
    if bound.at is not None:
        x = space.encode(bound.at)[1]
    elif len(data):
        cube = np.clip(qmc.Sobol(data.shape[1], rng=0).random(_CHECKS) * 1.02 - 0.01, 0, 1)  # some on the faces
        x = data.min(axis=0) + cube * np.ptp(data, axis=0)
        for name in space.levels:
            x[:, space.index(name)] = data[np.arange(_CHECKS) % len(data), space.index(name)]
        x = np.unique(np.vstack([x, data]), axis=0)
    else:
        x = data
    responses = list(range(len(names))) if bound.response is None else [names.index(bound.response)]
    limits = np.array([-np.inf if bound.lower is None else bound.lower, np.inf if bound.upper is None else bound.upper])
    sites = Sites.points(np.tile(x, (len(responses), 1)), np.repeat(responses, len(x)))
    if bound.slope is not None:
        parts = np.zeros((len(sites), 1, 2 + 3 * x.shape[1]))
        parts[:, 0, WEIGHT], parts[:, 0, RESPONSE], parts[:, 0, 2 + x.shape[1] + space.index(bound.slope)] = (
            1,
            OWN_RESPONSE,
            1,
        )
        sites = Sites(sites.x, sites.response, parts)
    elif bound.at is None:
        clips[0, responses], clips[1, responses] = (
            np.maximum(clips[0, responses], limits[0]),
            np.minimum(clips[1, responses], limits[1]),
        )
    return sites, np.repeat(limits[:, None], len(sites), axis=1)
