"""Other parameters that few data also allow: a sample of their posterior, by the Metropolis algorithm."""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting.exact import ExactCriterion
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.uncertainty import Fitted, curvature_of

MOST_ROWS = 200  # with more, the parameters' errors seldom matter, and each step is slow
COUNT = 20  # sets of parameters in a sample
_STEPS_PER_UNKNOWN = 4  # between two sets that are kept
_MOST_STEPS = 30
_STRIDE = 2.4  # over the root of the number of unknowns (Roberts, Gelman and Gilks, 1997)
_ACCEPTED = 0.25  # the share of steps that the stride is adjusted to
_LEAST_CURVATURE = 0.1  # in θ; along a flat direction, longer steps would only leave the bounds


class Plausible(NamedTuple):
    covariance: Covariance
    noise: Floats  # of each channel


def plausible_parameters(fitted: Fitted, random: np.random.Generator) -> list[Plausible]:
    """`COUNT` sets of parameters from a random walk that starts at the estimate. None if the rows are many."""
    template, theta, precision, pull = fitted
    if not len(theta) or len(template.problem.rows) > MOST_ROWS:
        return []
    criterion = ExactCriterion(template, template.prior(theta))

    def cost_at(theta: Floats) -> float:
        if not _is_within_bounds(template, theta):
            return np.inf
        return criterion(theta, gradient=False)[0] + float(precision @ theta @ theta) / 2 + pull.cost(theta)

    strengths, directions = np.linalg.eigh(np.nan_to_num(curvature_of(fitted)))
    root = directions / np.sqrt(np.maximum(strengths, _LEAST_CURVATURE))
    stride = _STRIDE / np.sqrt(len(theta))
    steps = min(_STEPS_PER_UNKNOWN * len(theta), _MOST_STEPS)
    cost = cost_at(theta)
    kept = []
    for _ in range(1 + COUNT):
        accepted = 0
        for _ in range(steps):
            proposal = theta + stride * root @ random.normal(size=len(theta))
            new_cost = cost_at(proposal)
            if new_cost < cost + random.exponential():
                theta, cost = proposal, new_cost
                accepted += 1
        kept.append(theta)
        stride *= np.exp(2 * (accepted / steps - _ACCEPTED) / np.sqrt(len(kept)))  # ever less, so that it settles
    return [Plausible(*template.build(each)) for each in kept[1:]]  # the first is still near the start


def _is_within_bounds(template: Template, theta: Floats) -> bool:
    return bool((theta >= template.low).all() and (theta <= template.high).all())
