"""How well the data determine the fitted parameters, and how likely the data are under them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting.choice import EXACT_CHOICE_ROWS, EXACT_FIT_ROWS, Chooser
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.exact import ExactCriterion
from onlinekrig.fitting.forms import form_of
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.shrinkage import Pull
from onlinekrig.fitting.starts import Criterion
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.unknowns import Unknown
from onlinekrig.fitting.vecchia import Conditionals, VecchiaCriterion

# The most terms of Vecchia's likelihood. A curvature may be rough, but users compare likelihoods.
_CURVATURE_TERMS = 20_000
_LIKELIHOOD_TERMS = 200_000

# All in θ.
_CURVATURE_STEP = 1e-4  # for differences of the gradient, which has round-off of its own
_UNIT_STEP = 1e-6  # for differences of the values in the user's units
_LEAST_CURVATURE = 1e-4  # an unknown that the data say nothing about gets a standard error of 100
_AT_BOUND = 1e-3


class Estimated(NamedTuple):
    """One estimated parameter, as listed in a report's ``parameters``.

    Attributes
    ----------
    name : str
        Such as ``"scale[x]"`` or ``"noise"``. Where several terms were estimated, the term comes
        first, as in ``"Matern 2: variance"``.
    value : float
        The estimate, in the units of the data: a factor's for a scale, a period or a delay, the
        response's squared for a variance or a noise, and degrees from 0 to 180 for an angle.
    std_error : float
        Its approximate standard error in the same units, from the curvature of the criterion.
    bound : str
        ``"lower"`` or ``"upper"`` if the estimate is at that bound, where the standard error means
        little; otherwise empty.
    """

    name: str
    value: float
    std_error: float
    bound: str


class Fitted(NamedTuple):
    """An estimate in θ, with the priors that it was made under."""

    template: Template
    theta: Floats
    precision: Floats  # of the weak prior
    pull: Pull

    @classmethod
    def of(cls, given: Covariance | None, problem: Problem, parameters: Parameters) -> "Fitted":
        form = form_of(given, parameters.shape, problem)
        chooser = Chooser(given, problem)
        on_rows = Template(form, problem)
        chooser = chooser.on_pools(on_rows.prior(on_rows.start_from(parameters.values))) or chooser  # as in the fit
        template = Template(form, chooser.problem)
        precision = chooser.prior_weight * template.prior_precision()
        return cls(
            template, template.start_from(parameters.values), precision, Pull.on(template, parameters.shape.pull)
        )


def curvature_of(fitted: Fitted) -> Floats:
    """The second derivatives of the criterion with its priors."""
    return _curvature(fitted.template, fitted.theta) + fitted.precision + fitted.pull.precision


def standard_errors(fitted: Fitted) -> list[Estimated]:
    """Each estimate with its standard error: from the curvature in θ, carried over by the delta method."""
    template, theta = fitted.template, fitted.theta
    strengths, directions = np.linalg.eigh(curvature_of(fitted))
    covariance_root = directions / np.sqrt(np.maximum(strengths, _LEAST_CURVATURE))

    values = _in_user_units(template, theta)
    changes = [_in_user_units(template, theta + step) - values for step in _UNIT_STEP * np.eye(len(theta))]
    jacobian = np.array(changes).T / _UNIT_STEP
    errors = np.linalg.norm(jacobian @ covariance_root, axis=1)

    names = _names(template)
    found = []
    for at, unknown in enumerate(template.unknowns):
        value = values[at] % 180 if unknown.key.kind == "angle" else values[at]
        bound = _bound_reached(unknown, theta[at])
        found.append(Estimated(name=names[at], value=float(value), std_error=float(errors[at]), bound=bound))
    return found


def log_criterion(problem: Problem, parameters: Parameters) -> float:
    """The log likelihood (restricted, full or leave-one-out); Vecchia's for large data."""
    noise = np.resize(parameters.noise, len(problem.noise))
    fixed = replace(problem, noise=tuple(noise.tolist()), slopes=())
    template = Template(parameters.covariance, fixed)
    prior = fixed.prior(parameters.covariance, noise)
    criterion: Criterion
    if len(problem.rows) <= EXACT_FIT_ROWS:
        criterion = ExactCriterion(template, prior)
    else:
        criterion = VecchiaCriterion(template, prior, Conditionals.choose(fixed, prior, _LIKELIHOOD_TERMS))
    cost, _ = criterion(np.empty(0), gradient=False)  # nothing is unknown
    return -cost


def _curvature(template: Template, theta: Floats) -> Floats:
    """The criterion's second derivatives: from the exact gradient for few rows, else Vecchia's information."""
    problem = template.problem
    prior = template.prior(theta)
    if len(problem.rows) <= EXACT_CHOICE_ROWS:
        exact = ExactCriterion(template, prior)
        changes = [exact(theta + step)[1] - exact(theta - step)[1] for step in _CURVATURE_STEP * np.eye(len(theta))]
        curvature = np.array(changes) / (2 * _CURVATURE_STEP)
    else:
        vecchia = VecchiaCriterion(template, prior, Conditionals.choose(problem, prior, _CURVATURE_TERMS))
        vecchia(theta)
        curvature = vecchia.information
    return np.asarray((curvature + curvature.T) / 2)


def _in_user_units(template: Template, theta: Floats) -> Floats:
    """The value of each unknown, with a link shown as the correlation that results."""
    values = template.values(theta)
    shown = np.array(values)
    for at, unknown in enumerate(template.unknowns):
        if unknown.key.kind == "link":
            matrix = template.matrices[unknown.key.owner](values)
            row, column = unknown.key.detail
            shown[at] = matrix[row, column] / np.sqrt(matrix[row, row] * matrix[column, column])
    return shown


def _names(template: Template) -> list[str]:
    """The labels for a report. The "term: " in front is dropped if all belong to one term."""
    names = [unknown.label.replace("link[", "correlation[") for unknown in template.unknowns]
    terms = {unknown.label.partition(": ")[0] for unknown in template.unknowns if unknown.key.kind != "noise"}
    if len(terms) == 1:
        return [name.split(": ")[-1] for name in names]
    return names


def _bound_reached(unknown: Unknown, theta: float) -> str:
    if theta < unknown.low + _AT_BOUND:
        return "lower"
    if theta > unknown.high - _AT_BOUND:
        return "upper"
    return ""
