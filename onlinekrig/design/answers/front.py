"""The trials that no other beats in every goal, the most balanced of them, and what one more run may add.

A study of one plain goal has a front of one trial, which `assessment` judges.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import erf

from onlinekrig.arrays import Floats
from onlinekrig.design.answers import assessment
from onlinekrig.design.answers.limit_keeping import trusted
from onlinekrig.design.choosing.advisor import FEWEST_RESULTS, LARGE_POOL, Advisor, can_be_modelled
from onlinekrig.design.choosing.boxes import undominated
from onlinekrig.design.choosing.front_search import FrontSearch
from onlinekrig.design.goals import Aim, Target, cost_of
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.surrogates.response_models import measuring
from onlinekrig.design.trials import FINISHED, Best, Outlook, Trial, with_status

# A study has converged when one more run is expected to gain less than one of these shares.
_VOLUME_SHARE = 1e-3  # of the box that the front spans
_MISS_SHARE = 1e-3  # of the distance from a typical first result to the target
_NEARLY_ALL = 0.99  # a larger share says only that the front is still unknown


def front_of(advisor: Advisor, trials: Sequence[Trial]) -> list[Best]:
    """The front of the allowed trials that have every goal measured, from the best in the first goal to the worst.

    Under noise the models judge them, so that luck does not. Replicates count once.
    """
    plan = advisor.plan
    if not plan.seeks_front:
        best = assessment.best_of(advisor, trials)
        if best is None:
            return []
        means, stds = {plan.response: best.mean}, {plan.response: best.std}
        return [replace(best, values=dict(trials[best.id].values), means=means, stds=stds)]
    kept = [(trial, chance) for trial, chance in trusted(advisor, trials) if _is_measured(plan, trial)]
    if not kept:
        return []
    complete, chances = zip(*kept, strict=True)
    judged = {name: _judged(advisor, name, trials, complete) for name in plan.goals}
    members = [
        Best(
            id=trial.id,
            params=dict(trial.params),
            value=trial.values[plan.response],
            mean=float(judged[plan.response][0][row]),
            std=float(judged[plan.response][1][row]),
            chance=chances[row],
            values=dict(trial.values),
            means={name: float(means[row]) for name, (means, _) in judged.items()},
            stds={name: float(stds[row]) for name, (_, stds) in judged.items()},
        )
        for row, trial in enumerate(complete)
    ]
    by_place: dict[tuple[object, ...], Best] = {}
    for row in undominated(costs_of(plan, members)):
        by_place.setdefault(tuple(members[row].params.values()), members[row])
    front = list(by_place.values())
    return front if len(plan.goals) > 1 else front[:1]


def best_of(advisor: Advisor, trials: Sequence[Trial]) -> Best | None:
    return most_balanced(advisor.plan, front_of(advisor, trials))


def outlook_of(advisor: Advisor, trials: Sequence[Trial]) -> Outlook:
    """What one more run is expected to add to the front, or to take off the distance to a lone target."""
    plan = advisor.plan
    if not plan.seeks_front:
        return assessment.outlook_of(advisor, trials)
    finished = with_status(trials, *FINISHED)  # pending trials are left out, since their gain is still to come
    allowed = plan.feasible(finished)
    fewest = min(len(measuring(name, finished)) for name in plan.goals)
    if fewest < assessment.first_results(plan) + assessment.GUIDED_RESULTS or not allowed:
        return assessment.TOO_FEW
    if not can_be_modelled(plan, finished):
        return assessment.TOO_FEW
    random = np.random.default_rng(plan.seed)
    points, log_gains = advisor.scored(finished, plan.pool(LARGE_POOL, random), random, may_polish=False)
    gain = float(np.exp(log_gains[~advisor.doomed(finished, points)].max(initial=-np.inf)))
    if isinstance(plan.goal, Target):
        return _target_outlook(advisor, finished, plan.goal, gain)
    share = gain / FrontSearch(plan, advisor.models, finished, plan.points_of(allowed)).volume
    amount = f"{100 * share:.2g}% of" if share < _NEARLY_ALL else "as much as"
    finding = f"One more run is expected to push the front out by {amount} the box that it spans."
    return assessment.verdict(share <= _VOLUME_SHARE, share, finding)


def _target_outlook(advisor: Advisor, trials: Sequence[Trial], target: Target, gain: float) -> Outlook:
    """Under noise a mean can be on target by luck. A replicate then still pays, by making it surer."""
    plan = advisor.plan
    best = best_of(advisor, trials)
    if best is not None and best.std > 0:
        model = advisor.surrogate(trials)
        noise = model.noise * model.warp.size**2
        stds = best.std * np.sqrt([1.0, noise / (noise + best.std**2)])
        before, after = expected_cost(target, np.full(2, best.mean), stds)
        gain = max(gain, float(before - after))
    first = [trial.values[plan.response] for trial in measuring(plan.response, trials)]
    typical = float(np.median(cost_of(target, np.array(first[: assessment.first_results(plan)]))))
    finding = f"One more run is expected to bring {plan.response} nearer to {target.value:.12g} by {gain:.2g}."
    return assessment.verdict(gain <= _MISS_SHARE * typical, gain, finding)


def progress_of(plan: StudyPlan, trials: Sequence[Trial]) -> list[float | None]:
    """For each trial, the best feasible value measured up to it; None where there is none."""
    if len(plan.goals) != 1:
        return [None] * len(trials)
    aim = plan.goals[plan.response]
    feasible_values = {trial.id: trial.value for trial in plan.feasible(trials)}
    best: float | None = None
    progress = []
    for trial in trials:
        value = feasible_values.get(trial.id)
        if value is not None and (best is None or cost_of(aim, np.array(value)) < cost_of(aim, np.array(best))):
            best = value
        progress.append(best)
    return progress


def most_balanced(plan: StudyPlan, front: Sequence[Best]) -> Best | None:
    """The member that is nearest to the best of every goal, when each goal's extent on the front counts as one."""
    if len(front) < 2:
        return front[0] if front else None
    costs = costs_of(plan, front)
    extent = np.ptp(costs, axis=0)
    shortfalls = (costs - costs.min(axis=0)) / np.where(extent > 0, extent, 1.0)
    return front[int(np.argmin(np.linalg.norm(shortfalls, axis=1)))]


def costs_of(plan: StudyPlan, members: Sequence[Best]) -> Floats:
    """(members, goals) what is expected of each, turned so that lower is better."""
    columns = []
    for name, aim in plan.goals.items():
        means = np.array([member.means[name] for member in members])
        columns.append(expected_cost(aim, means, np.array([member.stds[name] for member in members])))
    return np.column_stack(columns)


def expected_cost(aim: Aim, means: Floats, stds: Floats) -> Floats:
    """For a target this is the expected distance, so a sure near miss is better than a doubtful hit."""
    costs = cost_of(aim, means)
    if isinstance(aim, Target):
        doubtful = stds > 0
        gap, std = costs[doubtful], stds[doubtful]
        costs[doubtful] = std * np.sqrt(2 / np.pi) * np.exp(-((gap / std) ** 2) / 2) + gap * erf(gap / std / np.sqrt(2))
    return costs


def _judged(advisor: Advisor, name: str, trials: Sequence[Trial], shown: Sequence[Trial]) -> tuple[Floats, Floats]:
    """The mean and standard deviation of a response at the trials `shown`: as measured, unless there is noise."""
    plan = advisor.plan
    is_given = plan.noise is not None and (plan.is_exact or name == plan.response)
    usual = np.sqrt(plan.noise or 0.0) if is_given else np.nan
    stds = np.array([trial.std.get(name, usual) for trial in shown])
    if stds.any() and len({trial.values[name] for trial in measuring(name, trials)}) >= FEWEST_RESULTS:
        return assessment.unwarped_posterior(advisor.models.of(name, trials), plan.points_of(shown))
    return np.array([trial.values[name] for trial in shown]), stds


def _is_measured(plan: StudyPlan, trial: Trial) -> bool:
    """Whether a trial has every goal. A result such as "<5" counts only if less is sought: it may be far less."""
    harmless = {-1: "minimize", 1: "maximize"}
    return all(
        name in trial.values and (name not in trial.censored or harmless[trial.censored[name]] == aim)
        for name, aim in plan.goals.items()
    )
