"""How well the data determine the fitted parameters."""

from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting.choice import EXACT_CHOICE_ROWS, EXACT_FIT_ROWS, Chooser
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.exact import ExactCriterion
from onlinekrig.fitting.forms import form_of
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.vecchia import Conditionals, VecchiaCriterion


class Estimated(NamedTuple):
    name: str
    value: float
    std_error: float
    bound: str  # "lower" or "upper" if the value is at one


def standard_errors(given: Covariance | None, problem: Problem, parameters: Parameters) -> list[Estimated]:
    """From the curvature of the criterion, carried to the user's units by the delta method."""
    if not parameters.values:
        return []
    template = Template(form_of(given, parameters.shape, problem), problem)
    theta = template.start_from(parameters.values)
    like = problem.prior(*template.build(theta))
    if len(problem.rows) <= EXACT_CHOICE_ROWS:
        exact, steps = ExactCriterion(template, like), 1e-4 * np.eye(len(theta))
        curvature = np.array([exact(theta + step)[1] - exact(theta - step)[1] for step in steps]) / 2e-4
    else:
        vecchia = VecchiaCriterion(template, like, Conditionals.choose(problem, like, 20_000))
        vecchia(theta)
        curvature = vecchia.information
    curvature = (curvature + curvature.T) / 2 + Chooser(given, problem).prior_weight * template.prior_precision()
    strengths, directions = np.linalg.eigh(curvature)
    root = directions / np.sqrt(np.maximum(strengths, 1e-4))
    values = _in_user_units(template, theta)
    slopes = np.array([_in_user_units(template, theta + step) - values for step in 1e-6 * np.eye(len(theta))]).T / 1e-6
    lone = len({u.label.partition(": ")[0] for u in template.unknowns if u.key.kind != "noise"}) == 1
    found = []
    for unknown, at, value, error in zip(
        template.unknowns, theta, values, np.linalg.norm(slopes @ root, axis=1), strict=True
    ):
        name = unknown.label.replace("link[", "correlation[")
        bound = "lower" if at < unknown.low + 1e-3 else "upper" if at > unknown.high - 1e-3 else ""
        found.append(
            Estimated(
                name.split(": ")[-1] if lone else name,
                float(value % 180 if unknown.key.kind == "angle" else value),
                float(error),
                bound,
            )
        )
    return found


def log_criterion(problem: Problem, parameters: Parameters) -> float:
    """The log likelihood (restricted, full or leave-one-out); Vecchia's for large data."""
    noise: Any = tuple(np.resize(parameters.noise, len(problem.noise)).tolist())
    fixed = Problem(
        problem.space,
        problem.responses,
        problem.drift,
        problem.mean,
        noise,
        problem.batches,
        problem.readings,
        problem.criterion,
        problem.threads,
    )
    template, like = Template(parameters.covariance, fixed), fixed.prior(parameters.covariance, np.array(noise))
    if len(problem.rows) <= EXACT_FIT_ROWS:
        return -ExactCriterion(template, like)(np.empty(0), False)[0]
    return -VecchiaCriterion(template, like, Conditionals.choose(fixed, like, 200_000))(np.empty(0), False)[0]


def _in_user_units(template: Template, theta: Floats) -> Floats:
    values = template.values(theta)
    shown = np.array(values)
    for at, unknown in enumerate(template.unknowns):
        if unknown.key.kind == "link":
            matrix, (a, b) = template.matrices[unknown.key.owner][1](values), unknown.key.detail
            shown[at] = matrix[a, b] / np.sqrt(matrix[a, a] * matrix[b, b])
    return shown
