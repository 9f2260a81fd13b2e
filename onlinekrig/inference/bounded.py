"""Kriging under inequalities: the most probable field that keeps them at a set of points."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.anchors import swapped
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.reach import Reach
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.inference.bound_checks import Checks, checks_of, value_limits
from onlinekrig.status import Status
from onlinekrig.stream.state import State

_ADDED = 40  # a round adds this many of the worst violations to the program, and as many at random
_MOST_BINDING = 1200  # each round costs the cube of their number
_MOST_ROUNDS = 300
_MOST_MISSED = 1e-3  # standard deviations; a program that misses its own limits by more has no solution
_LEAST_EIGENVALUE = 1e-13  # of a correlation matrix; a smaller one is round-off
_LEAST_RESIDUAL = 1e-9  # a least-distance program with a smaller one is infeasible
_TARGETS_AT_A_TIME = 1024  # limits the memory for covariances
_CONTRADICTION = "the bounds contradict each other, or readings that have almost no noise"


@dataclass(frozen=True)
class BoundedPredictor:
    """The mean is kriging's plus Σ μⱼ cov(x, zⱼ | data), over the functionals z where a bound binds."""

    engine: ExactEngine
    binding: Sites  # z
    multipliers: Floats  # μ
    # By response, the limits that hold at every point. Values between the checks are clipped to them.
    lowest: Floats
    highest: Floats

    @classmethod
    def solve(cls, state: State, engine: ExactEngine) -> "BoundedPredictor":
        """Find where the state's bounds bind."""
        checks = checks_of(state)
        if len(checks.sites):
            engine.prior.check(checks.sites)
            binding, multipliers = _cutting_planes(_Posterior(engine, checks.sites), checks)
        else:
            binding = np.empty(0, int)
            multipliers = np.empty(0)
        lowest, highest = value_limits(state)
        return cls(engine, binding=checks.sites[binding], multipliers=multipliers, lowest=lowest, highest=highest)

    def predict(self, sites: Sites, variance: bool = True, *, reach: Reach | None = None) -> Estimates:
        """The bounded mean, with the variance of plain kriging."""
        kriged = self.engine.predict(sites, variance)
        mean = kriged.mean + self._shift(sites)
        clipped = np.clip(mean, self.lowest[sites.response], self.highest[sites.response])
        return Estimates(np.where(sites.plain, clipped, mean), kriged.variance, kriged.status)

    def _shift(self, sites: Sites) -> Floats:
        """cov(x, z | data) μ at each site: what the bounds add to kriging's mean."""
        shift = np.zeros(len(sites))
        if not len(self.binding):
            return shift
        prior = self.engine.prior
        frame = self.engine.frame
        dual, coefficients = self._dual_form()
        for first in range(0, len(sites), _TARGETS_AT_A_TIME):
            rows = slice(first, first + _TARGETS_AT_A_TIME)
            chunk = sites[rows]
            from_data = prior.cross(chunk, self.engine.rows.sites, frame.origin) @ dual
            from_binding = prior.cross(chunk, self.binding, frame.origin) @ self.multipliers
            shift[rows] = from_data + from_binding + prior.basis(chunk, frame.centre) @ coefficients
        return shift

    def _dual_form(self) -> tuple[Floats, Floats]:
        """The weights α of the data and β of the drift, with the shift cov(x, z) μ + cov(x, data) α + f(x) β.

        The shift is g(x) = cov(x, z) μ less the kriging of g from the data, and that has a dual form.
        """
        engine = self.engine
        binding = engine.project(self.binding)
        drift_part = binding.drift.T @ self.multipliers
        white_basis = engine.whitened_basis  # L⁻¹ F
        white = binding.white.T @ self.multipliers + white_basis @ engine.trend.root @ drift_part
        dual = -engine.factor.solve_transposed(white)
        coefficients = engine.trend.root @ drift_part
        if engine.anchors is not None:  # back from the anchored covariance to the model's own
            features = np.concatenate([dual, self.multipliers]) @ np.vstack([engine.anchored, binding.anchored])
            _, h = np.split(features, 2)
            coefficients[engine.anchors.columns] -= engine.anchors.lagrange @ h
        return dual, coefficients


class _Posterior:
    """The field at the checks, given the data. Its covariance is too large to hold, so it is computed in pieces."""

    def __init__(self, engine: ExactEngine, sites: Sites) -> None:
        self._engine = engine
        self._sites = sites
        self._projection = projection = engine.project(sites)
        self.observations = len(engine)
        self.mean = projection.mean
        self.determined = projection.status & Status.EMPTY.value == 0

        anchors_part = np.vecdot(projection.anchored, swapped(projection.anchored))
        prior_variance = engine.prior.variance(sites, engine.frame.origin) - anchors_part
        explained = np.vecdot(projection.white, projection.white)
        variance = prior_variance - explained + np.vecdot(projection.drift, projection.drift)
        # Violations are measured in this unit: the standard deviation. Exact readings can leave none,
        # so small shares of the prior's and of the mean, and a tiny number, keep it above round-off.
        self.unit = (
            np.sqrt(np.maximum(variance, 0))
            + 1e-4 * np.sqrt(np.abs(prior_variance))
            + 1e-6 * np.abs(self.mean)
            + 1e-150
        )

    def covariance(self, a: Ints | slice, b: Ints) -> Floats:
        """Between the checks `a` and the checks `b`."""
        p = self._projection
        prior = self._engine.prior.cross(self._sites[a], self._sites[b], self._engine.frame.origin)
        anchored = prior - p.anchored[a] @ swapped(p.anchored[b]).T
        return np.asarray(anchored - p.white[a] @ p.white[b].T + p.drift[a] @ p.drift[b].T)


def _cutting_planes(posterior: _Posterior, checks: Checks) -> tuple[Ints, Floats]:
    """The checks that bind, and their multipliers.

    In each round some violated checks join a small program, and the slack ones leave it, until none is violated.
    """

    def violations(values: Floats) -> Floats:
        """How far each value lies outside its limits, in standard deviations; negative inside them."""
        outside = np.maximum(checks.lower - values, values - checks.upper) / posterior.unit
        return np.where(posterior.determined, outside, 0.0)

    # A change far larger than the violations explain is a field that wriggles between the checks.
    worst = violations(posterior.mean).max(initial=1)
    most_change = (10 * worst) ** 2 * (posterior.observations + 100)

    random = np.random.default_rng(0)
    working = np.empty(0, int)  # the checks of the latest program
    binding = np.empty(0, int)  # those of them with a multiplier
    multipliers = np.empty(0)
    columns = np.empty((len(checks.sites), 0))  # the covariance of every check with the binding ones
    for _ in range(_MOST_ROUNDS):
        values = posterior.mean + columns @ multipliers
        excess = violations(values)
        missed = excess[working].max(initial=0)
        change = multipliers @ (values - posterior.mean)[binding]
        if np.isnan(missed) or missed > _MOST_MISSED or change > most_change:
            raise InputError(_CONTRADICTION)
        # What the program misses of its own limits is its round-off, and no check can be held more tightly.
        violated = np.flatnonzero(excess > checks.tolerance + 2 * missed)
        if not len(violated):
            return binding, multipliers
        if len(binding) > _MOST_BINDING:
            break

        # The worst violations lie side by side, so some others come along.
        largest = violated[np.argsort(-excess[violated])[:_ADDED]]
        others = random.permutation(violated)[:_ADDED]
        added = np.setdiff1d(np.concatenate([largest, others]), binding)
        working = np.concatenate([binding, added])
        solution = _least_change(
            posterior.covariance(working, working),
            lower=(checks.lower - posterior.mean)[working],
            upper=(checks.upper - posterior.mean)[working],
            unit=posterior.unit[working],
        )
        binds = solution != 0
        stays, joins = np.split(binds, [len(binding)])
        columns = np.hstack([columns[:, stays], posterior.covariance(slice(None), added[joins])])
        binding = working[binds]
        multipliers = solution[binds]
    raise InputError(
        f"the bounds bind at too many points (the limit is {_MOST_BINDING:,}, found in {_MOST_ROUNDS} rounds); "
        "give fewer points in `at`, or a smoother covariance"
    )


def _least_change(covariance: Floats, lower: Floats, upper: Floats, unit: Floats) -> Floats:
    """μ for the least |w|² with lower ≤ R w ≤ upper, where R Rᵀ is the covariance and w = Rᵀμ.

    This is the least-distance program of Lawson and Hanson (1974), "Solving Least Squares Problems",
    chapter 23. Its μ is exactly zero where a limit is slack.
    """
    count = len(unit)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    root = eigenvectors * np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))
    # All limits in the form G w ≥ h, with the largest h scaled to one.
    limits = np.concatenate([lower / unit, -upper / unit])
    finite = np.isfinite(limits)
    largest = limits.max()
    system = np.column_stack([np.vstack([root, -root]), limits / largest])[finite].T
    weights, residual = nnls(system, np.append(np.zeros(count), 1.0), maxiter=100 * len(limits))
    if residual < _LEAST_RESIDUAL:
        raise InputError(_CONTRADICTION)
    multipliers = np.zeros(len(limits))
    multipliers[finite] = weights * largest / residual**2
    of_lower, of_upper = np.split(multipliers, 2)
    return np.asarray((of_lower - of_upper) / unit)
