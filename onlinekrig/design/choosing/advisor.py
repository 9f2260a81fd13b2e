"""From the trials so far to the next point."""

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.design import repeats
from onlinekrig.design.choosing import criteria, first_design, reliability, search
from onlinekrig.design.choosing.batch import Batch
from onlinekrig.design.choosing.batch_gain import BatchGain, Limited
from onlinekrig.design.choosing.criteria import Pointwise, Scored, Term
from onlinekrig.design.choosing.front_search import FrontSearch
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.space import Params
from onlinekrig.design.space_changes import changed_plan
from onlinekrig.design.surrogates.fantasies import DRAWS, Fantasies
from onlinekrig.design.surrogates.learner import NO_BEND, Learner
from onlinekrig.design.surrogates.response_models import ResponseModels, measuring
from onlinekrig.design.surrogates.surrogate import Surrogate
from onlinekrig.design.trials import FINISHED, Trial, with_status

FEWEST_RESULTS = 3  # that a surrogate is fitted to
POOL = 1024  # points that are sampled for one suggestion; Sobol points come in powers of two
LARGE_POOL = 4 * POOL  # for what takes up a small share of the space, such as a contour
_REPEAT_BATCH = 64  # points checked for repeats at a time; one of the first is nearly always new
_SCORE_BATCH = 4096  # candidates scored at a time, to bound the memory
_BATCH_CANDIDATES = 4096  # new candidates that a batch is chosen from

# Failures. Their surrogate models a success as 1 and a failure as -1.
_SUCCESS_NOISE = 0.02  # a smooth field cannot follow that step exactly
_SUCCESS_POWER = 6.0  # of the chance of success, or the wide uncertainty where all runs fail would outweigh it
_DOOMED = 0.7  # a point is doomed if its distance to a failure is below this share of that to a success

# Expected improvement prefers a faint hope far away to a small sure gain. So a late trial of an exact
# study is now and then a polish, which looks at the model with little of its uncertainty.
_POLISH_PERIOD = 4
_POLISH_BOLDNESS = 0.1
_POLISH_AFTER = 5  # results for each factor, and as many more
_CENTRE_RANKS = (0, 0, 0, 1, 2)  # of the trials that are searched around: the best gets most of the points

# Measured candidates are rougher than any model of a few of them, so the neighbours of a good one deserve their runs.
# A study of candidates therefore seeks to improve a shortlist, and not only its best.
SHORTLIST = 5

# Variance reduction takes the covariance of all pairs, so it is computed for few points.
_CONTOUR_FOCUS = 400
_EXPLORE_FOCUS = 800
_OUT_OF_FOCUS = -1e6  # a score below that of every point in focus
_TIE_BREAK = 1e-12  # where no point's side of a contour is in doubt, the variance decides


class Suggestion(NamedTuple):
    """A run that the advisor proposes."""

    params: Params


class Advisor:
    """Chooses a study's next point. It remembers only its last fits, from which the next ones start."""

    def __init__(self, plan: StudyPlan) -> None:
        self.plan = plan
        self.models = ResponseModels(plan)
        self._success = Learner(plan.space, _SUCCESS_NOISE, NO_BEND, may_be_smooth=False)

    def holding(self, fixed: Mapping[str, Any] | None) -> Self:
        """An advisor that shares this one's models, and suggests only points with these values."""
        plan = self.plan.holding(fixed)
        if plan is self.plan:
            return self
        advisor = copy.copy(self)
        advisor.plan = plan
        return advisor

    def change_space(self, specs: Mapping[str, Any]) -> None:
        """Start afresh with other ranges or levels, since the fits were made in the unit cube of the old ones."""
        type(self).__init__(self, changed_plan(self.plan, specs))

    def suggest(self, trials: Sequence[Trial], count: int) -> list[Suggestion]:
        """The next runs. There are fewer than `count` only if every allowed point has been tried."""
        trials = list(trials)
        suggestions = []
        ask = self._places_to_fill(trials, count)
        batch = None
        for left in range(count, 0, -1):
            batch = batch or self._batch(trials, left)
            params = self._next(trials, ask, left) if batch is None else self._params_at(batch.next(), trials)
            if params is None:
                break
            suggestions.append(Suggestion(params))
            trials.append(Trial(len(trials), params))
        return suggestions

    def _places_to_fill(self, trials: Sequence[Trial], count: int) -> range:
        """The places, among the runs that are taken, of those new ones that will fill the space."""
        taken = len(with_status(trials, "pending", "done", "failed"))
        end = min(taken + count, self.plan.initial) if can_be_modelled(self.plan, trials) else taken + count
        return range(taken, end)

    def _batch(self, trials: Sequence[Trial], count: int) -> Batch | None:
        """What chooses `count` more runs by their joint gain, or None if the next one is chosen by itself.

        That is so for other goals than an optimum, and where neither pending runs nor replicates have to be weighed.
        """
        plan = self.plan
        if not plan.optimizes or not self._is_guided(trials):
            return None
        pending = self._points(trials, "pending")
        if not len(pending) and (plan.is_exact or self._has_new_candidates(trials) or not plan.feasible(trials)):
            return None
        runs = np.vstack([plan.points_of(plan.admissible(trials)), pending])
        runs = runs[(np.abs(runs - plan.space.held_point)[:, ~plan.space.free] <= repeats.SAME).all(axis=1)]

        random = np.random.default_rng([plan.seed, len(trials)])
        draws = DRAWS if len(pending) or count > 1 else 2  # without a pending run, all draws are alike
        goal = Fantasies.of(self.surrogate(trials).believing(self._points(trials, "failed")), pending, random, draws)
        limits = [
            Limited.of(Fantasies.of(model, pending, random, draws), low, high)
            for model, low, high in self._limited(trials)
        ]
        gain = BatchGain.of(goal, limits, runs, SHORTLIST if plan.candidates else 1)
        if not gain.runs:
            return None
        pool = self._batch_pool(trials, random)
        return Batch(plan, gain, self._chance_of_success(trials), partial(self.doomed, list(trials)), pool, random)

    def _batch_pool(self, trials: Sequence[Trial], random: np.random.Generator) -> Floats:
        """A sample of the region, or the candidates. Of very many, those that are most promising by themselves."""
        pool = self.plan.pool(POOL, random)
        kept = _BATCH_CANDIDATES + len(trials)
        if len(pool) <= kept:
            return pool
        scores = self.scored(trials, pool, random, may_polish=False, shortlist=SHORTLIST).scores
        return pool[np.lexsort((-scores, self.doomed(trials, pool)))[:kept]]

    def _params_at(self, point: Floats | None, trials: Sequence[Trial]) -> Params | None:
        """The params of a point. Those of a replicate are copied, so that round-off cannot make them differ."""
        if point is None:
            return None
        plan = self.plan
        if plan.candidates:
            return dict(plan.candidates[int(np.argmax((plan.candidate_points == point).all(axis=1)))])
        runs = with_status(trials, "pending", "done")
        same = np.flatnonzero((plan.points_of(runs) == point).all(axis=1))
        return dict(runs[same[0]].params) if len(same) else plan.space.decode(point)

    def _is_guided(self, trials: Sequence[Trial]) -> bool:
        """Whether the first design is over, and a model chooses the runs."""
        taken = with_status(trials, "pending", *FINISHED)
        return len(taken) >= self.plan.initial and can_be_modelled(self.plan, trials)

    def _has_new_candidates(self, trials: Sequence[Trial]) -> bool:
        plan = self.plan
        if len(plan.candidate_points) > len(trials):
            return True
        return bool((plan.space.distances(plan.candidate_points, self._points(trials, *FINISHED)) > 0).any())

    def _next(self, trials: Sequence[Trial], ask: range, count: int = 1) -> Params | None:
        """The params of the first of `count` runs, or None if every allowed point has been tried."""
        plan = self.plan
        random = np.random.default_rng([plan.seed, len(trials)])
        taken = self._points(trials, "pending", "done", "failed")
        pool = plan.pool(POOL, random)
        if not self._is_guided(trials):
            points, scores = first_design.space_filling(plan, len(trials), taken, pool, random, ask)
        else:
            may_polish = len(trials) % _POLISH_PERIOD + count >= _POLISH_PERIOD
            points, scores = self.scored(trials, pool, random, may_polish, SHORTLIST if plan.candidates else 1)

        ranking = np.lexsort((-scores, self.doomed(trials, points)))  # by score, with the doomed points last
        choice = self._first_new(points, ranking, taken)
        if choice is None and not plan.is_exact:  # under noise a point may be run again, once nothing else is left
            choice = self._first_new(points, ranking, self._points(trials, "pending", "failed"))
        if choice is None:
            return None
        if plan.candidates:
            return dict(plan.candidates[choice])
        return self._params_at(self._original_of(points[choice], trials), trials)

    def _original_of(self, point: Floats, trials: Sequence[Trial]) -> Floats:
        """The run of which the point is a near-copy under noise, as a replicate serves as well. Or else the point."""
        plan = self.plan
        if plan.is_exact or not self._is_guided(trials):
            return point
        runs = repeats.settable(plan, self._points(trials, "pending", "done"))
        models = [self.models.of(name, trials) for name in plan.goals or [plan.response]]
        original = min(repeats.originals(plan, model, point[None], runs)[0] for model in models)
        return point if original < 0 else runs[original]

    def surrogate(self, trials: Sequence[Trial]) -> Surrogate:
        """The model of the response times `plan.sign`, so that lower is better."""
        return self.models.of(self.plan.response, trials)

    def doomed(self, trials: Sequence[Trial], points: Floats) -> Bools:
        """Which points lie clearly nearer to a failure than to any success.

        A criterion alone would go back to them, as what is never measured stays promising.
        """
        failed = self._points(trials, "failed")
        done = self._points(trials, "done")
        if not len(failed) or not len(done):
            return np.zeros(len(points), bool)
        space = self.plan.space
        return space.distances(points, failed) < _DOOMED * space.distances(points, done)

    def scored(
        self, trials: Sequence[Trial], pool: Floats, random: np.random.Generator, may_polish: bool, shortlist: int = 1
    ) -> Scored:
        """Score the pool by the goal's criterion. Unless the study has candidates, better points are added."""
        plan = self.plan
        model = self.surrogate(trials).believing(self._points(trials, "pending", "failed"))
        chances = self._chance_of_success(trials) + self._chance_of_keeping_limits(trials)
        if plan.distributions is not None:
            return reliability.scored(plan, model, chances, pool, random)
        if plan.level is not None:
            return self._tracing_contour(model, chances, plan.level, pool, random)
        if plan.goal == "explore":
            return _exploring(model, chances, pool, random)

        incumbents = self._in_context(self._incumbents(trials, chances), chances)
        if plan.seeks_front and len(incumbents):
            front = FrontSearch(plan, self.models, trials, incumbents)
            return self._maximizing([*chances, *front.terms()], front.centres, pool, random)
        if plan.optimizes and len(incumbents):
            means = model.moments(incumbents).mean
            boldness = _POLISH_BOLDNESS if may_polish and self._is_ready_to_polish(trials) else 1.0
            mark = float(criteria.mark_to_beat(means, shortlist))
            improvement = partial(criteria.log_improvement, mark, model.noise, boldness)
            centres = incumbents[np.argsort(means)[[rank for rank in _CENTRE_RANKS if rank < len(means)]]]
            return self._maximizing([*chances, Pointwise(model, improvement)], centres, pool, random)
        # The goal is "max_variance", or no run has kept the limits yet and there is nothing to improve on.
        return self._maximizing(
            [*chances, Pointwise(model, criteria.log_variance)], self._points(trials, "done"), pool, random
        )

    def _points(self, trials: Sequence[Trial], *statuses: str) -> Floats:
        return self.plan.points_of(with_status(trials, *statuses))

    def _first_new(self, points: Floats, ranking: Ints, avoided: Floats) -> int | None:
        """The index of the first point in the ranking that repeats none of the avoided ones."""
        least_distance = 0 if self.plan.candidates else repeats.SAME
        for first in range(0, len(ranking), _REPEAT_BATCH):
            batch = ranking[first : first + _REPEAT_BATCH]
            new = batch[self.plan.space.distances(points[batch], avoided) > least_distance]
            if len(new):
                return int(new[0])
        return None

    def _chance_of_success(self, trials: Sequence[Trial]) -> list[Term]:
        """A term for the chance that a run gives a result. So no value need be made up for a failure."""
        finished = with_status(trials, *FINISHED)
        outcomes = np.array([1.0 if trial.status == "done" else -1.0 for trial in finished])
        if len(set(outcomes)) < 2:
            return []
        model = self._success.fit(self.plan.points_of(finished), outcomes)
        return [
            Pointwise(model, partial(criteria.log_beyond, level=model.warp.at(0.0), side=1.0, power=_SUCCESS_POWER))
        ]

    def _chance_of_keeping_limits(self, trials: Sequence[Trial]) -> list[Term]:
        terms: list[Term] = []
        for model, low, high in self._limited(trials):
            terms += criteria.within(model.believing(self._points(trials, "pending")), low, high)
        return terms

    def _limited(self, trials: Sequence[Trial]) -> list[tuple[Surrogate, float | None, float | None]]:
        """The model and the limits of each limited response that has enough results."""
        return [
            (self.models.of(name, trials), low, high)
            for name, (low, high) in self.plan.limits.items()
            if len(measuring(name, self.plan.real(trials))) >= FEWEST_RESULTS
        ]

    def _incumbents(self, trials: Sequence[Trial], chances: list[Term]) -> Floats:
        """The points to improve on: feasible results, and pending trials that are more likely feasible than not."""
        pending = self._points(trials, "pending")
        is_likely = criteria.scores(chances, pending) > np.log(0.5)
        return np.vstack([self.plan.points_of(self.plan.feasible(trials)), pending[is_likely]])

    def _in_context(self, incumbents: Floats, chances: list[Term]) -> Floats:
        """The incumbents, moved to the held values. What another context gives cannot be had in this one."""
        if not self.plan.space.held or not len(incumbents):
            return incumbents
        moved = self.plan.region.repaired(incumbents)
        is_usable = self.plan.space.distances(moved, incumbents) <= repeats.SAME
        is_usable |= criteria.scores(chances, moved) > np.log(0.5)
        return moved[is_usable] if is_usable.any() else incumbents

    def _is_ready_to_polish(self, trials: Sequence[Trial]) -> bool:
        plan = self.plan
        if not plan.is_exact or plan.candidates or with_status(trials, "pending"):
            return False
        return len(with_status(trials, "done")) > _POLISH_AFTER * (len(plan.space.names) + 1)

    def _maximizing(self, terms: list[Term], centres: Floats, pool: Floats, random: np.random.Generator) -> Scored:
        """Score the candidates; or else the pool, points near the centres, and the peaks reached from those."""
        plan = self.plan
        if plan.candidates:
            batches = np.array_split(pool, len(pool) // _SCORE_BATCH + 1)
            return Scored(pool, np.concatenate([criteria.scores(terms, batch) for batch in batches]))
        pool = np.vstack([pool, search.near(plan.region, centres, POOL // 2, random)])
        scores = criteria.scores(terms, pool)
        peaks = search.climbed(terms, plan.region, pool, scores)
        return Scored(np.vstack([peaks, pool]), np.concatenate([criteria.scores(terms, peaks), scores]))

    def _tracing_contour(
        self, model: Surrogate, chances: list[Term], level: float, pool: Floats, random: np.random.Generator
    ) -> Scored:
        """Score by the reduction of variance over the points whose side of the level is most in doubt."""
        if not self.plan.candidates:
            pool = np.vstack([pool, self.plan.region.sample(LARGE_POOL, random)])
        survey = _Survey(model, chances, pool)
        variance = survey.variance
        misclassified = criteria.misclassification(model, pool, level)
        doubt = survey.relative_chance * (misclassified + _TIE_BREAK * variance / variance.max())
        focus = np.argsort(-doubt)[:_CONTOUR_FOCUS]
        return survey.scored(focus, references=focus, weights=doubt / variance)


def _exploring(model: Surrogate, chances: list[Term], pool: Floats, random: np.random.Generator) -> Scored:
    """Score the most uncertain points by the reduction of variance over the whole space."""
    survey = _Survey(model, chances, pool)
    references = random.permutation(len(pool))[:POOL]
    focus = np.argsort(-survey.variance * survey.relative_chance)[:_EXPLORE_FOCUS]
    return survey.scored(focus, references, weights=survey.relative_chance)


class _Survey:
    """The variance at each point of a pool, and the chance that a run there succeeds and keeps the limits."""

    def __init__(self, model: Surrogate, chances: list[Term], pool: Floats) -> None:
        self._model = model
        self._pool = pool
        self._log_chance = criteria.scores(chances, pool)
        self.relative_chance = np.exp(self._log_chance - self._log_chance.max())
        self.variance = model.moments(pool).variance

    def scored(self, focus: Ints, references: Ints, weights: Floats) -> Scored:
        """Score the points in `focus` by how much they lower the weighted variance at the `references`.

        Both are indices into the pool. The other points come after them, in the order of their variance.
        """
        pool = self._pool
        reduction = criteria.log_variance_reduction(self._model, pool[focus], pool[references], weights[references])
        scores = _OUT_OF_FOCUS + np.log(self.variance)
        scores[focus] = reduction + self._log_chance[focus]
        return Scored(pool, scores)


def can_be_modelled(plan: StudyPlan, trials: Sequence[Trial]) -> bool:
    """Whether each goal has enough results for a surrogate, and those of some goal are not all the same."""
    results = [[trial.values[name] for trial in measuring(name, trials)] for name in plan.goals or [plan.response]]
    return min(map(len, results)) >= FEWEST_RESULTS and any(len(set(values)) > 1 for values in results)
