"""The best settings for a context, which may never have been run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.answers.assessment import unwarped_posterior
from onlinekrig.design.answers.front import best_of
from onlinekrig.design.answers.limit_keeping import SURE
from onlinekrig.design.choosing import criteria, search
from onlinekrig.design.choosing.advisor import FEWEST_RESULTS, POOL, Advisor
from onlinekrig.design.choosing.criteria import Pointwise, Score, Term
from onlinekrig.design.settings.fidelity import REAL
from onlinekrig.design.surrogates.response_models import measuring
from onlinekrig.design.trials import Recommendation, Trial, with_status
from onlinekrig.errors import InputError

_CLEAR_GAIN = 0.01  # of the results' standard deviation; for less, a trial that was run is preferred
_LIMIT_WEIGHT = 20  # of the chances against the response, so that the search stops where a limit is surely kept


def best_for(advisor: Advisor, trials: Sequence[Trial], fixed: Mapping[str, Any]) -> Recommendation | None:
    """The best trial with the fixed values, unless the model knows of settings that are clearly better."""
    advisor = advisor.holding(fixed)
    plan = advisor.plan
    versions = plan.space.versions
    if versions is not None:
        if plan.space.held.get(versions.name, versions.levels[REAL]) != versions.levels[REAL]:
            raise InputError(f"the best is always of the real version, so leave {versions.name} out")
        advisor = advisor.holding({versions.name: versions.levels[REAL]})
    best = best_of(advisor, trials)
    tried = Recommendation(best.params, best.id, best.value, best.mean, best.std, best.chance) if best else None
    untried = _modelled_best(advisor, trials)
    if tried is None or untried is None:
        return tried or untried
    spread = np.std([trial.values[plan.response] for trial in measuring(plan.response, plan.real(trials))])
    is_clearly_better = plan.sign * (tried.mean - untried.mean) > untried.std + _CLEAR_GAIN * spread
    return untried if is_clearly_better or tried.chance < SURE else tried


def _modelled_best(advisor: Advisor, trials: Sequence[Trial]) -> Recommendation | None:
    """The untried settings that are best if the model errs by a standard deviation, and are sure to keep the limits."""
    plan = advisor.plan
    real = plan.real(trials)
    results = {name: {trial.values[name] for trial in measuring(name, real)} for name in plan.responses}
    if not plan.optimizes or min(map(len, results.values())) < FEWEST_RESULTS:
        return None
    model = advisor.surrogate(trials)
    chances = [
        term for name, limit in plan.limits.items() for term in criteria.within(advisor.models.of(name, trials), *limit)
    ]
    terms: list[Term] = [Pointwise(model, _cautious), *map(_weighted, chances)]
    done = plan.points_of(with_status(real, "done"))
    points = plan.pool(POOL, np.random.default_rng(plan.seed))
    if not plan.candidates:
        points = np.vstack([points, plan.region.repaired(done)])
        points = np.vstack([points, search.climbed(terms, plan.region, points, criteria.scores(terms, points))])

    parts = np.array_split(points, len(points) // POOL + 1)  # to bound the memory
    scores = np.concatenate([criteria.scores(terms, part) for part in parts])
    chance = np.exp(np.concatenate([criteria.scores(chances, part) for part in parts]))
    is_usable = (chance >= SURE) & ~advisor.doomed(trials, points) & (plan.space.distances(points, done) > 0)
    if not is_usable.any():
        return None
    choice = int(np.where(is_usable, scores, -np.inf).argmax())
    (cost,), (deviation,) = unwarped_posterior(model, points[[choice]])
    params = dict(plan.candidates[choice]) if plan.candidates else plan.space.decode(points[choice])
    return Recommendation(params, None, None, float(plan.sign * cost), float(deviation), float(chance[choice]))


def _cautious(mean: Floats, variance: Floats) -> Score:
    deviation = np.sqrt(variance)
    return Score(-mean - deviation, by_mean=-np.ones_like(mean), by_variance=-0.5 / deviation)


def _weighted(chance: Term) -> Term:
    def term(points: Floats, slopes: bool) -> tuple[Floats, Floats]:
        values, gradient = chance(points, slopes)
        return _LIMIT_WEIGHT * values, _LIMIT_WEIGHT * gradient

    return term
