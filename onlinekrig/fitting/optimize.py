"""Minimizing a criterion, with the weak prior added, over the unknowns of one covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onlinekrig import progress
from onlinekrig.arrays import Floats
from onlinekrig.engines.prior import Prior
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting import sharing
from onlinekrig.fitting.exact import ExactCriterion
from onlinekrig.fitting.minimizers import Minimum, fisher_scoring, quasi_newton
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.shrinkage import Pull
from onlinekrig.fitting.starts import Criterion, improved_start, with_shorter_period
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.unknowns import Key
from onlinekrig.fitting.vecchia import Conditionals, VecchiaCriterion

_MAX_ITERATIONS = 200
_MOST_SHORTENINGS = 4  # of a period; each at least halves it
_TOLERANCE_PER_ROW = 2e-6  # a large likelihood need not be resolved more finely than this
_UNBOUNDED_ANGLE_RANGE = 14  # in radians, between the bounds of an angle that the user did not bound


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    form: Covariance  # with its unknowns still open
    criterion: Criterion
    theta: Floats
    cost: float  # the negative log criterion, with the weak prior
    converged: bool

    @property
    def template(self) -> Template:
        return self.criterion.template

    @property
    def prior(self) -> Prior:
        """The fitted prior of the field."""
        return self.template.prior(self.theta)

    @property
    def values(self) -> dict[Key, float]:
        """The value of each unknown, in the user's units."""
        return self.template.named(self.theta)

    @cached_property
    def term_costs(self) -> Floats:
        """The cost of each term, for a fit by Vecchia's likelihood."""
        assert isinstance(self.criterion, VecchiaCriterion)
        if not np.array_equal(self.criterion.theta, self.theta):
            self.criterion(self.theta, gradient=False)
        return self.criterion.costs


def optimize(
    form: Covariance,
    problem: Problem,
    earlier: Mapping[Key, float] | None = None,
    *,
    terms: Conditionals | None = None,
    guide: Conditionals | None = None,
    prior_weight: float = 1.0,
    tolerance: float = 1e-3,
    pull: float = 0.0,
) -> Optimum:
    """Fit one form, by Vecchia's likelihood on `terms` or else exactly.

    The search starts from the `earlier` values where they apply. With a `guide`, the exact search takes
    its curvature from Vecchia's likelihood on those terms. `tolerance` is in log-likelihood units.
    `pull` draws the first term towards isotropy; see `fitting.shrinkage`.
    """
    earlier = earlier or {}
    template = Template(form, problem)
    theta = template.start_from(earlier)
    like = template.prior(theta)
    like.check(problem.rows.sites)
    criterion = ExactCriterion(template, like) if terms is None else VecchiaCriterion(template, like, terms)
    if not len(theta):
        cost, _ = criterion(theta, gradient=False)
        return Optimum(form=form, criterion=criterion, theta=theta, cost=cost, converged=True)

    precision = prior_weight * template.prior_precision()
    to_isotropy = Pull.on(template, pull)

    def prior_cost(theta: Floats) -> float:
        return float(precision @ theta @ theta) / 2 + to_isotropy.cost(theta)

    def cost_only(theta: Floats) -> float:
        sharing.pause()
        return criterion(theta, gradient=False)[0] + prior_cost(theta)

    def objective(theta: Floats) -> tuple[float, Floats]:
        progress.step()
        sharing.pause()
        cost, slope = criterion(theta)
        return cost + prior_cost(theta), slope + precision @ theta + to_isotropy.slope(theta)

    theta = improved_start(criterion, theta, earlier, cost_only)

    informant = None  # the criterion whose information gives the curvature
    if isinstance(criterion, VecchiaCriterion):
        informant = criterion
        # A sampled term counts for many, and makes the cost that much coarser.
        tolerance = max(tolerance, _TOLERANCE_PER_ROW * criterion.count) * criterion.terms.weights.max()
    elif guide is not None:
        informant = VecchiaCriterion(template, like, guide)
        informant(theta)  # only once: the secants correct it from there on

    def search(start: Floats) -> Minimum:
        if informant is None:
            return quasi_newton(objective, template, start, tolerance, _MAX_ITERATIONS)
        of_priors = precision + to_isotropy.precision
        return fisher_scoring(
            objective, lambda: informant.information + of_priors, template, start, tolerance, _MAX_ITERATIONS
        )

    found = search(theta)
    for _ in range(_MOST_SHORTENINGS):
        shorter = with_shorter_period(criterion, found.theta, cost_only)
        if shorter is None:
            break
        found = search(shorter)
    return Optimum(
        form=form,
        criterion=criterion,
        theta=_within_half_turn(template, found.theta),
        cost=found.cost,
        converged=found.converged,
    )


def _within_half_turn(template: Template, theta: Floats) -> Floats:
    """θ with a lone unbounded angle brought to between 0° and 180°, as a half turn changes nothing."""
    unbounded_angles = template.unknowns.of_kind("angle") & (template.high - template.low >= _UNBOUNDED_ANGLE_RANGE)
    if np.count_nonzero(unbounded_angles) != 1:
        return theta
    half_turn = template.unknowns[int(unbounded_angles.argmax())].theta(180.0)
    return np.where(unbounded_angles, theta % half_turn, theta)
