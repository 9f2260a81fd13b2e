"""Two ways to minimize a cost within the bounds of a template: with and without a known curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, minimize

from onlinekrig.arrays import Floats
from onlinekrig.fitting.template import Template

Objective = Callable[[Floats], tuple[float, Floats]]  # from θ to the cost and its gradient

# For L-BFGS-B.
_LARGEST_COST = 1e300  # stands in for infinity, which its line search cannot take
_FLAT_ITERATIONS = 3  # it stops when so many iterations together gain less than the tolerance
_LINE_SEARCH_STEPS = 8
_REMEMBERED_GRADIENTS = 20

# For Fisher scoring. An unknown moves by at most its stride times the reach in one step. The
# stride is one, except where the cost is far from quadratic or, for the noise, nearly flat.
_STRIDES = {"shape": 0.25, "angle": 0.4, "noise": 1.5}
_LARGEST_REACH = 2.0
_STEP_ATTEMPTS = 6  # each with a quarter of the length of the last
_SMALL_GAINS_TO_STOP = 2  # in a row
_RIDGE = 1e-3  # keeps the curvature positive along unknowns that the data say nothing about
_REMEMBERED_SECANTS = 8
_RESCALING_BOUNDS = (0.1, 2)  # how far the last secant may rescale the whole information
_LEAST_SLOPE_CHANGE = 1e-3  # a secant along which the slope changed by a smaller share shows no curvature
_ROUND_OFF = 1e-12


class Minimum(NamedTuple):
    theta: Floats
    cost: float
    converged: bool


class _Secant(NamedTuple):
    """A step that was taken, and how it changed the gradient."""

    step: Floats
    slope_change: Floats


def quasi_newton(
    objective: Objective, template: Template, theta: Floats, tolerance: float, max_iterations: int
) -> Minimum:
    """L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995), until the cost is flat to within `tolerance`."""
    # A period must move in far finer steps than the rest: by one part in the number of cycles,
    # which is four at θ = 0. So the search sees it stretched by that number.
    stretch = np.ones(len(theta))
    for at in np.flatnonzero(template.unknowns.of_kind("period")):
        stretch[at] = 4 * np.exp(-min(theta[at], 0))

    def stretched(point: Floats) -> tuple[float, Floats]:
        cost, slope = objective(point / stretch)
        return min(cost, _LARGEST_COST), slope / stretch

    costs: list[float] = []

    def stop_when_flat(intermediate_result: Any) -> None:  # SciPy goes by the name of this argument
        costs.append(intermediate_result.fun)
        if len(costs) > _FLAT_ITERATIONS and costs[-1 - _FLAT_ITERATIONS] - costs[-1] < tolerance:
            raise StopIteration

    result = minimize(
        stretched,
        theta * stretch,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([template.low, template.high]) * stretch[:, None],
        callback=stop_when_flat,
        options={
            "maxiter": max_iterations,
            "ftol": 0.0,
            "gtol": tolerance,
            "maxls": _LINE_SEARCH_STEPS,
            "maxcor": _REMEMBERED_GRADIENTS,
        },
    )
    converged = bool(result.nit < max_iterations and result.fun < _LARGEST_COST)
    return Minimum(result.x / stretch, float(result.fun), converged)


def fisher_scoring(
    objective: Objective,
    information: Callable[[], Floats],
    template: Template,
    theta: Floats,
    tolerance: float,
    max_iterations: int,
) -> Minimum:
    """Fisher scoring within a trust region, until no step gains `tolerance`.

    `information` returns the best estimate of the curvature since the last call of `objective`.
    """
    cost, slope = objective(theta)
    strides = np.array([_STRIDES.get(unknown.key.kind, 1.0) for unknown in template.unknowns])
    secants: list[_Secant] = []
    reach = 1.0
    small_gains = 0
    for _ in range(max_iterations):
        curvature = _corrected(information(), secants)
        for _ in range(_STEP_ATTEMPTS):
            low = np.maximum(template.low - theta, -reach * strides)
            high = np.minimum(template.high - theta, reach * strides)
            step = _best_step(curvature, slope, low, high)
            expected_gain = -slope @ step - step @ curvature @ step / 2
            if expected_gain < tolerance / 2:
                return Minimum(theta, cost, converged=bool(np.isfinite(cost)))
            new_cost, new_slope = objective(theta + step)
            if new_cost < cost:
                break
            reach = np.abs(step / strides).max() / 4
        else:  # round-off hides any further gain
            return Minimum(theta, cost, converged=bool(np.isfinite(cost)))

        slope_change = new_slope - slope
        if step @ slope_change > -_LEAST_SLOPE_CHANGE * (step @ slope):
            secants.append(_Secant(step, slope_change))
        small_gains = small_gains + 1 if cost - new_cost < tolerance else 0
        theta = theta + step
        cost, slope = new_cost, new_slope
        reach = min(2 * reach, _LARGEST_REACH)
        if small_gains == _SMALL_GAINS_TO_STOP:
            return Minimum(theta, cost, converged=True)
    return Minimum(theta, cost, converged=False)


def _corrected(information: Floats, secants: list[_Secant]) -> Floats:
    """The information, rescaled to the last secant and updated by the last few (BFGS).

    By itself it misjudges the curvature where the model is wrong or the errors have heavy tails.
    """
    curvature = information + _RIDGE * np.eye(len(information))
    if secants:
        step, slope_change = secants[-1]
        curvature *= np.clip(step @ slope_change / (step @ curvature @ step), *_RESCALING_BOUNDS)
    for step, slope_change in secants[-_REMEMBERED_SECANTS:]:
        expected_change = curvature @ step
        seen = np.outer(slope_change, slope_change) / (step @ slope_change)
        expected = np.outer(expected_change, expected_change) / (step @ expected_change)
        curvature += seen - expected
    return curvature


def _best_step(curvature: Floats, slope: Floats, low: Floats, high: Floats) -> Floats:
    """The minimum of the quadratic model within a box, found as bounded least squares."""
    strengths, directions = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(strengths, _ROUND_OFF * strengths.max()))
    bounds = (low, np.maximum(high, low + _ROUND_OFF))  # the solver refuses a box without width
    return np.asarray(lsq_linear((directions * roots).T, -slope @ directions / roots, bounds, "bvls").x)
