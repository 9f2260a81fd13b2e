"""Minimizing a criterion over the unknowns of one covariance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear, minimize

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting.exact import ExactCriterion
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Key, Template
from onlinekrig.fitting.vecchia import Conditionals, VecchiaCriterion

Criterion = ExactCriterion | VecchiaCriterion
Objective = Callable[[Floats], tuple[float, Floats]]
_SIZES = ("variance", "deviation", "noise")
_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Optimum:
    form: Covariance  # with its unknowns still open
    criterion: Criterion
    theta: Floats
    cost: float  # the negative log criterion, with the weak prior
    converged: bool

    @property
    def template(self) -> Template:
        return self.criterion.template

    @cached_property
    def term_costs(self) -> Floats:
        """The cost of each term of Vecchia's likelihood."""
        assert isinstance(self.criterion, VecchiaCriterion)
        self.criterion(self.theta, False)
        return np.asarray(self.criterion.costs)

    @property
    def values(self) -> dict[Key, float]:
        return self.template.named(self.theta)


def optimize(
    form: Covariance,
    problem: Problem,
    earlier: Mapping[Key, float] | None = None,
    *,
    terms: Conditionals | None = None,
    guide: Conditionals | None = None,
    prior_weight: float = 1.0,
    tolerance: float = 1e-3,
) -> Optimum:
    """Fit one form, by Vecchia's likelihood on `terms` or else exactly. `tolerance` is in log units.

    With a `guide`, the exact search takes its curvature from Vecchia's likelihood on those terms.
    """
    template = Template(form, problem)
    theta = template.start_from(earlier or {})
    like = problem.prior(*template.build(theta))
    like.check(problem.rows.sites)
    criterion = ExactCriterion(template, like) if terms is None else VecchiaCriterion(template, like, terms)
    if not len(theta):
        return Optimum(form, criterion, theta, criterion(theta, False)[0], True)
    precision = prior_weight * template.prior_precision()

    def objective(theta: Floats, gradient: bool = True) -> tuple[float, Floats]:
        cost, slope = criterion(theta, gradient)
        pull = precision @ theta
        return cost + float(pull @ theta) / 2, slope + pull if gradient else slope

    theta = _scanned(criterion, theta, earlier or {}, lambda trial: objective(trial, False)[0])
    if isinstance(criterion, VecchiaCriterion):
        enough = max(tolerance, 2e-6 * criterion.count) * criterion.terms.weights.max()
        theta, cost, converged = _scoring(
            objective, lambda _: criterion.information + precision, template, theta, enough
        )
    elif guide is not None:
        cheap = VecchiaCriterion(template, like, guide)
        cheap(theta)
        theta, cost, converged = _scoring(
            objective, lambda _: cheap.information + precision, template, theta, tolerance
        )
    else:
        theta, cost, converged = _quasi_newton(objective, template, theta, tolerance)
    # A half turn changes nothing, so a lone angle is reported from 0° to 180°.
    turns = np.array([u.key.kind == "angle" and u.high - u.low >= 14 for u in template.unknowns])
    return Optimum(form, criterion, np.where(turns & (turns.sum() == 1), theta % np.pi, theta), cost, converged)


def _scanned(
    criterion: Criterion, theta: Floats, earlier: Mapping[Key, float], cost: Callable[[Floats], float]
) -> Floats:
    """A better start: periods and delays have many optima, and are tried on a grid first."""
    template = criterion.template
    for at, unknown in enumerate(template.unknowns):
        if unknown.key.kind in ("period", "delay") and not unknown.steered and unknown.key not in earlier:
            grid = (
                np.linspace(unknown.low, unknown.high, 81)
                if unknown.key.kind == "delay"
                else _likely_periods(criterion, at)
            )
            trials = np.tile(theta, (len(grid), 1))
            trials[:, at] = grid
            links = np.array([u.key.kind == "link" and unknown.key.kind == "delay" for u in template.unknowns])
            if links.any():  # with no correlation, no delay shows
                trials = np.vstack([np.where(links, sign, trials) for sign in (1.0, -1.0)])
            theta = min(trials, key=cost)
    sizes = np.array([u.key.kind in _SIZES and not u.steered for u in template.unknowns])
    if sizes.any() and not earlier:
        before = cost(theta)
        if np.isfinite(before) and criterion.misfit > 0:
            scaled = np.clip(theta + sizes * np.log(criterion.misfit), template.low, template.high)
            theta = scaled if cost(scaled) < before else theta
    return theta


def _likely_periods(criterion: Criterion, at: int) -> Floats:
    """θ for the strongest peaks of the periodogram, and their first multiples."""
    unknown, rows = criterion.template.unknowns[at], criterion.problem.rows
    time = rows.sites.x[:, criterion.like.kernel.elements[unknown.key.owner].factors[0]]
    distinct = np.unique(time)
    if len(distinct) < 6:
        return np.array([unknown.start])
    span, time = np.ptp(distinct), time - distinct[0]
    y = rows.y - np.polyval(np.polyfit(time / span, rows.y, 1), time / span)
    bins = int(np.clip(8 * span / np.median(np.diff(distinct)), 64, 1 << 20))
    power = np.abs(np.fft.rfft(np.bincount((time / span * bins).round().astype(int), y), 8 * bins))[: bins // 2 + 1]
    periods = 8 * span / np.maximum(np.arange(len(power)), 1e-9)
    thetas = np.log(periods / unknown.unit)
    peak = (
        (power >= np.roll(power, 1))
        & (power >= np.roll(power, -1))
        & (thetas >= unknown.low)
        & (thetas <= unknown.high)
    )
    strongest = thetas[peak][np.argsort(-power[peak])[:5]]
    return np.asarray(
        np.clip(np.concatenate([strongest, strongest + np.log(2), [unknown.start]]), unknown.low, unknown.high)
    )


def _quasi_newton(
    objective: Objective, template: Template, theta: Floats, tolerance: float
) -> tuple[Floats, float, bool]:
    history: list[float] = []
    # A period must move in far finer steps than the rest: one part in the number of cycles.
    stretch = np.array(
        [
            4 * np.exp(-min(t, 0)) if u.key.kind == "period" else 1.0
            for u, t in zip(template.unknowns, theta, strict=True)
        ]
    )

    def stretched(point: Floats) -> tuple[float, Floats]:
        cost, slope = objective(point / stretch)
        return min(cost, 1e300), slope / stretch

    def stop_when_flat(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 3 and history[-4] - history[-1] < tolerance:
            raise StopIteration

    options = {"maxiter": _MAX_ITERATIONS, "ftol": 0.0, "gtol": tolerance, "maxls": 8, "maxcor": 20}
    bounds = np.column_stack([template.low, template.high]) * stretch[:, None]
    result = minimize(
        stretched, theta * stretch, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop_when_flat, options=options
    )
    return (result.x / stretch, float(result.fun), bool(result.nit < _MAX_ITERATIONS and result.fun < 1e300))


def _scoring(
    objective: Objective, information: Callable[[Floats], Floats], template: Template, theta: Floats, tolerance: float
) -> tuple[Floats, float, bool]:
    """Fisher scoring within the bounds. The information is corrected by the last few secants (BFGS),
    as it misjudges the curvature where the model is wrong or the errors have heavy tails.
    """
    cost, slope = objective(theta)
    secants: list[tuple[Floats, Floats]] = []
    reach, small = 1.0, 0
    stride = np.array([{"shape": 0.25, "angle": 0.4, "noise": 1.5}.get(u.key.kind, 1.0) for u in template.unknowns])
    for _ in range(_MAX_ITERATIONS):
        curvature = information(theta) + 1e-3 * np.eye(len(theta))
        if secants:
            moved, turned = secants[-1]
            curvature *= np.clip(moved @ turned / (moved @ curvature @ moved), 0.1, 2)
        for moved, turned in secants[-8:]:
            pushed = curvature @ moved
            curvature += np.outer(turned, turned) / (moved @ turned) - np.outer(pushed, pushed) / (moved @ pushed)
        for _ in range(6):
            step = _best_step(
                curvature,
                slope,
                np.maximum(template.low - theta, -reach * stride),
                np.minimum(template.high - theta, reach * stride),
            )
            if -slope @ step - step @ curvature @ step / 2 < tolerance / 2:
                return theta, cost, bool(np.isfinite(cost))
            trial, trial_slope = objective(theta + step)
            if trial < cost:
                break
            reach = np.abs(step / stride).max() / 4
        else:  # round-off hides any further gain
            return theta, cost, bool(np.isfinite(cost))
        if step @ (trial_slope - slope) > -1e-3 * (step @ slope):
            secants.append((step, trial_slope - slope))
        small = small + 1 if cost - trial < tolerance else 0
        theta, cost, slope, reach = theta + step, trial, trial_slope, min(2 * reach, 2.0)
        if small == 2:
            return theta, cost, True
    return theta, cost, False


def _best_step(curvature: Floats, slope: Floats, low: Floats, high: Floats) -> Floats:
    """The minimum of the quadratic model within a box."""
    strengths, directions = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(strengths, 1e-12 * strengths.max()))
    return np.asarray(
        lsq_linear((directions * roots).T, -slope @ directions / roots, (low, np.maximum(high, low + 1e-12)), "bvls").x
    )
