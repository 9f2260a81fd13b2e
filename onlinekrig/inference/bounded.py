"""Kriging under inequalities: the most probable field that keeps them at a set of points."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.anchors import swapped
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.errors import InputError
from onlinekrig.field.sites import OWN_RESPONSE, RESPONSE, WEIGHT, Sites
from onlinekrig.status import Status
from onlinekrig.stream.constraints import Bound
from onlinekrig.stream.state import State

_CHECKS, _CHECKS_ON_A_LINE = 4096, 512
_ADDED, _MOST_BINDING, _MOST_ROUNDS = 40, 1200, 300
# Of a functional's standard deviation. Points that fill the box only sample it, so they are held less tightly.
_TOLERANCE, _FILLING_TOLERANCE, _MOST_MISSED = 1e-7, 1e-3, 1e-3
_CONTRADICTION = "the bounds contradict each other, or readings that have almost no noise"


@dataclass(frozen=True)
class BoundedPredictor:
    """The mean is kriging's plus Σ μⱼ cov(x, zⱼ | data), over the points where a bound binds."""

    engine: ExactEngine
    binding: Sites
    multipliers: Floats
    clips: Floats  # (2, responses) value bounds that hold everywhere

    @classmethod
    def solve(cls, state: State, engine: ExactEngine) -> "BoundedPredictor":
        """Cutting planes: violated points join the program, and slack ones leave, until none is violated."""
        clips = np.tile([[-np.inf], [np.inf]], len(state.setup.responses))
        listed = [_checks(state, bound, clips) for bound in state.setup.bounds]
        sites = sum((each[0] for each in listed[1:]), listed[0][0])
        if not len(sites):
            return cls(engine, sites, np.empty(0), clips)
        lower, upper, tolerance = np.concatenate([each[1] for each in listed], axis=1)
        prior, origin = engine.prior, engine.frame.origin
        prior.check(sites)
        p, own = engine.project(sites), prior.variance(sites, origin)
        own = own - np.vecdot(p.anchored, swapped(p.anchored))
        variance = own - np.vecdot(p.white, p.white) + np.vecdot(p.drift, p.drift)
        # The second part stands in where exact readings leave no variance.
        size = np.sqrt(np.maximum(variance, 0)) + 1e-4 * np.sqrt(np.abs(own)) + 1e-6 * np.abs(p.mean) + 1e-150

        def covariance(a: Ints | slice, b: Ints) -> Floats:
            anchored = prior.cross(sites[a], sites[b], origin) - p.anchored[a] @ swapped(p.anchored[b]).T
            return np.asarray(anchored - p.white[a] @ p.white[b].T + p.drift[a] @ p.drift[b].T)

        usable, random = p.status & Status.EMPTY.value == 0, np.random.default_rng(0)
        binding, multipliers, columns = np.empty(0, int), np.empty(0), np.empty((len(sites), 0))
        working, worst = binding, (np.maximum(lower - p.mean, p.mean - upper) / size)[usable].max(initial=1)
        # A change far larger than the violations explain only wriggles between the points.
        most_change = (10 * worst) ** 2 * (len(engine) + 100)
        for _ in range(_MOST_ROUNDS):
            current = p.mean + columns @ multipliers
            excess = np.where(usable, np.maximum(lower - current, current - upper) / size, 0.0)
            missed = excess[working].max(initial=0)
            if not missed <= _MOST_MISSED or multipliers @ (current - p.mean)[binding] > most_change:
                raise InputError(_CONTRADICTION)
            violated = np.flatnonzero(excess > tolerance + 2 * missed)
            if not len(violated):
                return cls(engine, sites[binding], multipliers, clips)
            if len(binding) > _MOST_BINDING:
                break
            # The worst lie side by side, so some others come along.
            added = [violated[np.argsort(-excess[violated])[:_ADDED]], random.permutation(violated)[:_ADDED]]
            working = np.concatenate([binding, np.setdiff1d(np.concatenate(added), binding)])
            found = _least_change(
                covariance(working, working), (lower - p.mean)[working], (upper - p.mean)[working], size[working]
            )
            stay, join = np.split(found != 0, [len(binding)])
            columns = np.hstack([columns[:, stay], covariance(slice(None), working[len(binding) :][join])])
            binding, multipliers = working[found != 0], found[found != 0]
        raise InputError(
            f"the bounds bind at too many points (the limit is {_MOST_BINDING:,}, found in {_MOST_ROUNDS} rounds); "
            "give fewer points in `at`, or a smoother covariance"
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
    """μ for the least |w|² with lower ≤ R w ≤ upper, where R Rᵀ is the covariance and w = Rᵀμ.

    This is Lawson and Hanson's least-distance program, whose μ is exactly zero where a limit is slack.
    """
    strengths, directions = np.linalg.eigh(covariance / np.outer(size, size))
    root = directions * np.sqrt(np.maximum(strengths, 1e-13))
    limits = np.concatenate([lower / size, -upper / size])
    finite, worst = np.isfinite(limits), limits.max()
    system = np.column_stack([np.vstack([root, -root]), limits / worst])[finite].T
    weights, left = nnls(system, np.append(np.zeros(len(size)), 1.0), maxiter=100 * len(limits))
    if left < 1e-9:
        raise InputError(_CONTRADICTION)
    signed = np.zeros(len(limits))
    signed[finite] = weights * worst / left**2
    return np.asarray((signed[: len(size)] - signed[len(size) :]) / size)


def _checks(state: State, bound: Bound, clips: Floats) -> tuple[Sites, Floats]:
    """Where a bound is enforced, with (3, m) limits and tolerance. A value bound without `at` also narrows `clips`."""
    space, names, data = state.space, state.setup.responses, state.readings.all().x
    if bound.at is not None:
        x = space.encode(bound.at)[1]
    elif len(data):
        count = _CHECKS if data.shape[1] > 1 else _CHECKS_ON_A_LINE
        from scipy.stats import qmc  # slow to import

        cube = np.clip(qmc.Sobol(data.shape[1], rng=0).random(count) * 1.02 - 0.01, 0, 1)  # some on the faces
        x = data.min(axis=0) + cube * np.ptp(data, axis=0)
        for name in space.levels:
            x[:, space.index(name)] = data[np.arange(count) % len(data), space.index(name)]
        x = np.unique(np.vstack([x, data]), axis=0)
    else:
        x = data
    responses = list(range(len(names))) if bound.response is None else [names.index(bound.response)]
    limits = np.array([-np.inf if bound.lower is None else bound.lower, np.inf if bound.upper is None else bound.upper])
    sites = Sites.points(np.tile(x, (len(responses), 1)), np.repeat(responses, len(x)))
    if bound.slope is not None:
        sites = _slopes(sites, space.index(bound.slope), with_chords=bound.at is None)
    elif bound.at is None:
        clips[0, responses] = np.maximum(clips[0, responses], limits[0])
        clips[1, responses] = np.minimum(clips[1, responses], limits[1])
    tolerance = _FILLING_TOLERANCE if bound.at is None else _TOLERANCE
    return sites, np.repeat(np.append(limits, tolerance)[:, None], len(sites), axis=1)


def _slopes(points: Sites, along: int, with_chords: bool) -> Sites:
    """Derivatives along a factor. Chords have the same limits, and stop a field from falling between the points."""
    d, place = points.x.shape[1], points.x[:, along]
    parts = np.zeros((len(points), 1, 2 + 3 * d))
    parts[:, 0, [WEIGHT, RESPONSE, 2 + d + along]] = 1, OWN_RESPONSE, 1
    slopes = Sites(points.x, points.response, parts)
    if not with_chords or not len(points) or not np.ptp(place):
        return slopes
    starts = points[::2]
    lengths = np.ptp(place) * np.resize(np.geomspace(1 / 128, 1 / 4, 11), len(starts))
    lengths[starts.x[:, along] + lengths > place.max()] *= -1
    parts = np.zeros((len(starts), 2, 2 + 3 * d))
    parts[:, :, WEIGHT], parts[:, :, RESPONSE], parts[:, 1, 2 + along] = (
        [-1, 1] / lengths[:, None],
        OWN_RESPONSE,
        lengths,
    )
    return slopes + Sites(starts.x, starts.response, parts)
