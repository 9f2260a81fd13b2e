"""Sensitivity and the probability of failure for a study, from its unwarped surrogates."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress

import numpy as np

from onlinekrig.design.choosing.advisor import FEWEST_RESULTS, Advisor
from onlinekrig.design.choosing.reliability import limits_of, surface_of
from onlinekrig.design.goals import Contour
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.random_factors import inputs_of
from onlinekrig.design.surrogates.response_models import measuring
from onlinekrig.design.trials import Trial, with_status
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.inference.variation import doubts, failure, sobol
from onlinekrig.inference.variation.distributions import Distributions
from onlinekrig.inference.variation.failure import FailureProbability, Limits
from onlinekrig.inference.variation.inputs import Inputs
from onlinekrig.inference.variation.sampling import Effort
from onlinekrig.inference.variation.surface import Surface


def sensitivity(
    advisor: Advisor, trials: Sequence[Trial], distributions: Distributions | None, response: str | None, effort: Effort
) -> sobol.Sensitivity:
    """The indices of one response, or of each goal's."""
    plan = advisor.plan
    names = list(plan.goals or [plan.response]) if response is None else [response]
    inputs = _inputs(plan, distributions)
    surfaces = [_surface(advisor, trials, name) for name in names]
    found = sobol.sensitivity(surfaces, inputs, effort, _doubts(plan, trials, inputs, names))
    return found if plan.space.versions is None else found.without(plan.space.versions.name)


def failure_probability(
    advisor: Advisor,
    trials: Sequence[Trial],
    distributions: Distributions | None,
    limits: Limits,
    response: str | None,
    effort: Effort,
) -> FailureProbability:
    """Without `limits`, a response fails beyond the study's contour, or else beyond its own limits."""
    plan = advisor.plan
    if response is None and len(plan.goals) > 1:
        raise InputError(f"say which response fails: {', '.join(plan.responses)}")
    name = plan.response if response is None else response
    inputs = _inputs(plan, distributions)
    surface = _surface(advisor, trials, name)
    if not limits.sides and name in plan.limits:
        low, high = plan.limits[name]
        limits = Limits(above=high, below=low)
    elif not limits.sides and isinstance(plan.goal, Contour):
        limits = limits_of(plan.goal)
    found = _doubts(plan, trials, inputs, [name])
    without_result = len(with_status(trials, "failed"))
    if without_result:
        found.append(f"The runs that gave no result ({without_result}) do not count as failures here.")
    return failure.failure_probability(surface, inputs, limits, effort, found)


def _inputs(plan: StudyPlan, given: Distributions | None) -> Inputs:
    """With the distributions of the study's contour for the factors that are given none."""
    if plan.distributions and isinstance(given, Mapping | None):
        given = {**plan.distributions, **(given or {})}
    return inputs_of(plan.space, given)


def _surface(advisor: Advisor, trials: Sequence[Trial], name: str) -> Surface:
    plan = advisor.plan
    if name not in plan.responses:
        raise unknown_name("response", name, plan.responses)
    results = plan.real(measuring(name, trials))
    if len(results) < FEWEST_RESULTS or len({trial.values[name] for trial in results}) == 1:
        raise InputError(f"this needs at least {FEWEST_RESULTS} results of {name}, and not all the same")
    model = advisor.models.unbent(name, trials)
    sign = plan.sign if name == plan.response else 1.0
    return surface_of(model, name, sign, partial(advisor.models.rivals, name, model))


def _doubts(plan: StudyPlan, trials: Sequence[Trial], inputs: Inputs, responses: Sequence[str]) -> list[str]:
    """The trials of a search cluster, so only the constraints and the candidates tell which factors are dependent."""
    constrained = np.asarray(plan.region.normals.any(axis=0)) & inputs.varies
    found = doubts.about_dependence(list(compress(inputs.names, constrained)), "the constraints")
    if plan.candidates and not found:
        found = doubts.about_dependence(doubts.dependent_factors(plan.candidate_points, inputs), "the candidates")
    fewest = min(len(measuring(name, trials)) for name in responses)
    return found + doubts.about_few_readings(fewest, len(inputs))
