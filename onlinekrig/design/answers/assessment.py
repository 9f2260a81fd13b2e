"""From the trials so far to the best one, and to whether more runs will pay."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.answers import variation
from onlinekrig.design.answers.limit_keeping import SURE, trusted
from onlinekrig.design.choosing import criteria
from onlinekrig.design.choosing.advisor import FEWEST_RESULTS, LARGE_POOL, Advisor
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.surrogates.cokriging import Cokriging
from onlinekrig.design.surrogates.surrogate import Surrogate
from onlinekrig.design.trials import FINISHED, Best, Outlook, Recommendation, Trial, with_status
from onlinekrig.inference.variation.failure import Limits
from onlinekrig.inference.variation.sampling import Effort

GUIDED_RESULTS = 3  # an outlook needs this many beyond the space-filling ones, which put the model to no test
# A study has converged when what remains is below one of these shares.
_MISCLASSIFIED_SHARE = 0.002  # of the space
_PROBABILITY_SHARE = 0.1  # of a probability of failure
_IMPROVEMENT_SHARE = 1e-3  # of the progress from a typical first result to the best
_UNCERTAINTY_SHARE = 0.02  # of the results' standard deviation

TOO_FEW = Outlook(False, np.nan, "There are too few usable results to tell whether more runs will pay.")


def best_of(advisor: Advisor, trials: Sequence[Trial]) -> Best | None:
    """The best of the trials that keep the limits. Under noise the model picks it, so that luck does not."""
    plan = advisor.plan
    if not plan.optimizes:
        return None
    # A result such as "<5" may be any amount worse than its bound, if more is sought.
    kept = [pair for pair in trusted(advisor, trials) if plan.sign * pair[0].censored.get(plan.response, 0) <= 0]
    if not kept:
        return None
    feasible, chances = zip(*kept, strict=True)
    measured = _values(feasible)
    usual = np.nan if plan.noise is None else np.sqrt(plan.noise)
    deviations = np.array([trial.std.get(plan.response, usual) for trial in feasible])
    if not deviations.any() or len(set(_values(with_status(plan.real(trials), "done")))) < FEWEST_RESULTS:
        costs = plan.sign * measured
    else:
        costs, deviations = unwarped_posterior(advisor.surrogate(trials), plan.points_of(feasible))
    winner = int(np.argmin(costs))
    return Best(
        id=feasible[winner].id,
        params=dict(feasible[winner].params),
        value=float(measured[winner]),
        mean=float(plan.sign * costs[winner]),
        std=float(deviations[winner]),
        chance=chances[winner],
    )


def doubts_about(best: Best | Recommendation | None) -> list[str]:
    """A line of warning, if the best trial may not keep the limits."""
    if best is None or not best.chance < SURE:
        return []
    return [f"no trial is sure to keep the limits; trial {best.id} does so with a chance of {best.chance:.0%}"]


def outlook_of(advisor: Advisor, trials: Sequence[Trial]) -> Outlook:
    """What is left to gain in the real version, and whether a cheap one has been given up."""
    plan = advisor.plan
    outlook = _outlook_by_goal(advisor.holding(plan.real_version), trials)
    done = with_status(trials, "done")
    if outlook is TOO_FEW or len(plan.real(done)) == len(done) or isinstance(advisor.surrogate(trials), Cokriging):
        return outlook
    return replace(outlook, text=f"{outlook.text} The cheap results show no link to the real ones, and are not used.")


def _outlook_by_goal(advisor: Advisor, trials: Sequence[Trial]) -> Outlook:
    plan = advisor.plan
    values = _values(with_status(plan.real(trials), "done"))
    too_few = len(values) < first_results(plan) + GUIDED_RESULTS
    if too_few or np.ptp(values) == 0 or (plan.optimizes and not plan.feasible(trials)):
        return TOO_FEW
    if plan.distributions is not None:
        return _reliability_outlook(advisor, trials)
    model = advisor.surrogate(trials)
    random = np.random.default_rng(plan.seed)
    pool = plan.pool(LARGE_POOL, random)
    if plan.level is not None:
        return _contour_outlook(model, pool, plan.level)
    if plan.optimizes:
        return _optimum_outlook(advisor, trials, pool, random)
    return _exploration_outlook(model, pool, values, plan.response)


def _reliability_outlook(advisor: Advisor, trials: Sequence[Trial]) -> Outlook:
    found = variation.failure_probability(advisor, trials, None, Limits(), None, Effort())
    half_width = (found.upper - found.lower) / 2
    converged = half_width <= _PROBABILITY_SHARE * found.probability
    return verdict(converged, half_width, " ".join([found.text, *found.warnings]))


def _contour_outlook(model: Surrogate, pool: Floats, level: float) -> Outlook:
    share = float(criteria.misclassification(model, pool, level).mean())
    finding = f"About {share:.2%} of the space is expected on the wrong side of the contour."
    return verdict(share < _MISCLASSIFIED_SHARE, share, finding)


def _optimum_outlook(advisor: Advisor, trials: Sequence[Trial], pool: Floats, random: np.random.Generator) -> Outlook:
    plan = advisor.plan
    model = advisor.surrogate(trials)
    warped_best = model.moments(plan.points_of(plan.feasible(trials))).mean.min()
    # Pending trials are left out, since their gain is still to come.
    points, log_gains = advisor.scored(with_status(trials, *FINISHED), pool, random, may_polish=False)
    warped_gain = np.exp(log_gains[~advisor.doomed(trials, points)].max(initial=-np.inf))
    best_cost = model.warp.inverse(warped_best)
    gain = float(best_cost - model.warp.inverse(warped_best - warped_gain))

    first_values = _values(with_status(plan.real(trials), "done"))[: first_results(plan)]
    progress = float(abs(np.median(first_values) - plan.sign * best_cost))
    finding = f"One more run is expected to improve {plan.response} by {gain:.2g}."
    return verdict(gain <= _IMPROVEMENT_SHARE * progress, gain, finding)


def _exploration_outlook(model: Surrogate, pool: Floats, values: Floats, response: str) -> Outlook:
    # The warp of an exploring study only shifts and scales.
    uncertainty = float(np.sqrt(model.moments(pool).variance.mean()) * model.warp.size)
    finding = f"Predictions of {response} are uncertain by about {uncertainty:.2g}."
    return verdict(uncertainty < _UNCERTAINTY_SHARE * float(values.std()), uncertainty, finding)


def verdict(converged: bool, remaining: float, finding: str) -> Outlook:
    chance = "unlikely" if converged else "likely"
    return Outlook(converged, remaining, f"{finding} More runs are {chance} to pay.")


def unwarped_posterior(model: Surrogate, points: Floats) -> tuple[Floats, Floats]:
    """The median at each point, and half the width of the interval of one standard deviation about it."""
    moments = model.moments(points)
    deviation = np.sqrt(moments.variance)
    low = model.warp.inverse(moments.mean - deviation)
    high = model.warp.inverse(moments.mean + deviation)
    return model.warp.inverse(moments.mean), (high - low) / 2


def first_results(plan: StudyPlan) -> int:
    """How many real results come before the model has a say. A cheap version fills the space in their place."""
    return max(plan.initial, FEWEST_RESULTS) if plan.space.versions is None else FEWEST_RESULTS


def _values(done: Sequence[Trial]) -> Floats:
    return np.array([trial.value for trial in done], float)
