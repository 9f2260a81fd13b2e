"""Choosing between the cheap and the real version of an experiment, by gain for the cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design import repeats
from onlinekrig.design.choosing import criteria, first_design, search
from onlinekrig.design.choosing.advisor import POOL, Advisor, Suggestion
from onlinekrig.design.choosing.cheap_gain import CheapGain, log_share_saved
from onlinekrig.design.choosing.criteria import Scored
from onlinekrig.design.plan import plain_initial
from onlinekrig.design.settings.fidelity import CHEAP, REAL, Versions
from onlinekrig.design.surrogates.cokriging import Cokriging
from onlinekrig.design.surrogates.cokriging_learner import FEWEST_OF_EACH
from onlinekrig.design.trials import FINISHED, Trial, with_status

_TAKEN = ("pending", *FINISHED)
# A cheap run also serves every later choice, and the sure part of a real run's gain can wait. A gain of one step
# sees neither, so in a search for an optimum the ratio of the costs counts to this power.
_FORESIGHT = 1.5
_MOST_CHEAP_PER_REAL = 20  # however cheap they are, as they slow the model, and only a real run can be best
# A model of few cheap results can be too sure, and would then blame its errors on the discrepancy. So where cheap
# runs cost little, a real run waits for one nearby.
_LEAST_RATIO_TO_REHEARSE = 5
_REHEARSED = 0.03  # in the unit cube
_CENTRES = 4  # the runs of either version that are best by the real model, which are searched around
_SIDE_BY_SIDE = 0.02  # in the unit cube; cheap runs that are pending together lie at least this far apart


class _Offer(NamedTuple):
    """A run, and the logarithm of its gain."""

    point: Floats
    gain: float


class VersionAdvisor(Advisor):
    """The advisor of a study with a `Fidelity`. What it inherits is about the real version.

    The cheap version fills the space, and a few real runs among its points show how the two are related.
    After that the best real run and the best cheap one compete.
    """

    @property
    def _versions(self) -> Versions:
        assert self.plan.space.versions is not None
        return self.plan.space.versions

    def suggest(self, trials: Sequence[Trial], count: int) -> list[Suggestion]:
        real, cheap = self._only(REAL), self._only(CHEAP)
        cheap_count = len(self._points_of(CHEAP, trials, *_TAKEN))
        ask = range(cheap_count, min(cheap_count + count, self.plan.initial))
        planned = list(trials)
        places = []  # of the real runs that a model has chosen
        while len(planned) < len(trials) + count:
            point = self._next_point(planned, real, cheap, ask)
            if point is None:
                break
            if self._is_guided(planned) and point[self._versions.column] == REAL:
                places.append(len(planned))
            planned.append(Trial(len(planned), self._params_at(point, planned) or {}))

        # Real runs that are noisy or side by side, and any that the cheap version has no say in, are the usual ones.
        settled = [trial for trial in planned if trial.id not in places]
        rest = len(trials) + count - len(planned)
        is_alone = len(self._points_of(REAL, planned, "pending")) == 1
        if real is None or not (rest or places) or (not rest and self.plan.is_exact and is_alone):
            return [Suggestion(trial.params) for trial in planned[len(trials) :]]
        usual = Advisor.suggest(real, self._without_pending_cheap(settled), len(places) + rest)
        return [Suggestion(trial.params) for trial in settled[len(trials) :]] + usual

    def scored(
        self, trials: Sequence[Trial], pool: Floats, random: np.random.Generator, may_polish: bool, shortlist: int = 1
    ) -> Scored:
        """The search also starts from where only cheap runs have been."""
        plan = self.plan
        if plan.optimizes and not plan.candidates:
            pool = np.vstack([pool, search.near(plan.region, self._centres(trials), POOL // 4, random)])
        return super().scored(trials, pool, random, may_polish, shortlist)

    def _next_point(
        self, trials: Sequence[Trial], real: "VersionAdvisor | None", cheap: "VersionAdvisor | None", ask: range
    ) -> Floats | None:
        """The next run of the versions that are open. None leaves the rest to the usual choice of real runs."""
        if cheap is None:
            return None
        random = np.random.default_rng([self.plan.seed, len(trials)])
        is_guided = self._is_guided(trials)
        is_linked = is_guided and isinstance(self.surrogate(trials), Cokriging)
        if self._lacks_first_design(trials) or (real is None and not is_linked):
            offer = cheap._filling(trials, ask, random)
            if offer is not None:
                return offer.point
        if is_linked:
            offer = self._better_buy(trials, real, cheap, random)
        elif is_guided or real is None:
            offer = None
        elif len(self._points_of(REAL, trials, "pending", "done")) < FEWEST_OF_EACH:
            offer = real._anchor(trials)
        else:  # while the first real results are awaited, more real runs would be blind
            offer = cheap._filling(trials, ask, random) if len(self._points_of(REAL, trials, "pending")) else None
        return None if offer is None else offer.point

    def _lacks_first_design(self, trials: Sequence[Trial]) -> bool:
        """Whether the cheap version has yet to fill the space. Too few results get as many more tries."""
        size = max(self.plan.initial, FEWEST_OF_EACH)
        has_too_few = len(self._points_of(CHEAP, trials, "pending", "done")) < FEWEST_OF_EACH
        return len(self._points_of(CHEAP, trials, *_TAKEN)) < (2 * size if has_too_few else size)

    def _better_buy(
        self,
        trials: Sequence[Trial],
        real: "VersionAdvisor | None",
        cheap: "VersionAdvisor",
        random: np.random.Generator,
    ) -> _Offer | None:
        """The best run of each version, and of those the one with more gain for its cost."""
        # Without a real run on offer, the cheap one is still judged by what it tells of the real version.
        judge = real or cheap
        seen = self._without_pending_cheap(trials)  # their results will come too late for a real run that starts now
        points, gains = judge.scored(seen, judge.plan.pool(POOL, random), random, may_polish=False)
        real_offer = None if real is None else real._offer(trials, Scored(points, gains))
        cheap_count, real_count = (len(self._points_of(version, trials, *_TAKEN)) for version in (CHEAP, REAL))
        ratio = self._versions.costs[REAL] / self._versions.costs[CHEAP]
        if real_offer is not None and cheap_count >= self.plan.initial + min(ratio, _MOST_CHEAP_PER_REAL) * real_count:
            return real_offer

        if real_offer is not None and ratio >= _LEAST_RATIO_TO_REHEARSE:
            rehearsal = cheap._rehearsal(trials, real_offer)
            if rehearsal is not None:
                return rehearsal
        cheap_offer = cheap._offer(trials, cheap._cheap_scores(trials, Scored(points, gains), random))
        if real_offer is None or cheap_offer is None:
            return real_offer or cheap_offer
        discount = np.log(ratio) * (_FORESIGHT if self.plan.optimizes else 1.0)
        return cheap_offer if cheap_offer.gain + discount > real_offer.gain else real_offer

    def _rehearsal(self, trials: Sequence[Trial], real: _Offer) -> _Offer | None:
        """A cheap run in the place of a real one that is far from any, unless it would end too late to matter."""
        plan = self.plan
        twin = self._versions.moved(real.point[None], CHEAP)
        is_far = plan.space.distances(twin, self._points_of(CHEAP, trials, *_TAKEN))[0] > _REHEARSED
        if not plan.optimizes or not is_far or with_status(trials, "pending") or not len(repeats.settable(plan, twin)):
            return None
        return _Offer(twin[0], real.gain)

    def _cheap_scores(self, trials: Sequence[Trial], real: Scored, random: np.random.Generator) -> Scored:
        """Cheap runs and their log gains, given those of real runs."""
        plan = self.plan
        model = self.surrogate(trials).believing(self._points(trials, "pending", "failed"))
        assert isinstance(model, Cokriging)
        twins = self._versions.moved(real.points, CHEAP)
        is_open = np.ones(len(twins), bool)
        if plan.candidates:
            open_points = set(map(tuple, plan.candidate_points))
            is_open = np.array([tuple(twin) in open_points for twin in twins])
        if not plan.optimizes:
            if not is_open.any():  # the versions have no candidate in common
                twins = plan.candidate_points
                real, is_open = self.scored(trials, twins, random, may_polish=False), np.ones(len(twins), bool)
            return Scored(twins[is_open], (real.scores + np.log(model.cheap_share(twins)))[is_open])

        chances = self._chance_of_success(trials) + self._chance_of_keeping_limits(trials)
        # The leader has the best mean among the points that are likely to succeed and to keep the limits.
        is_unlikely = (criteria.scores(chances, real.points) < np.log(0.5)) | self.doomed(trials, real.points)
        means = model.moments(real.points).mean
        leader, favourite = np.lexsort((means, is_unlikely))[0], np.argmax(real.scores)
        gain = CheapGain(model, real.points[[leader]], float(means[leader]))
        points, gains = self._maximizing([*chances, gain], twins[[leader, favourite]], plan.pool(POOL, random), random)
        if not is_open[favourite]:
            return Scored(points, gains)
        pending = self._points(trials, "pending")
        limited = [(each.believing(pending), low, high) for each, low, high in self._limited(trials)]
        screening = real.scores[favourite] + log_share_saved(limited, twins[[favourite]])
        return Scored(np.vstack([points, twins[favourite]]), np.append(gains, screening))

    def _filling(self, trials: Sequence[Trial], ask: range, random: np.random.Generator) -> _Offer | None:
        """The next cheap run that fills the space."""
        plan = self.plan
        taken = self._points_of(CHEAP, trials, *_TAKEN)
        ranked = first_design.space_filling(plan, len(taken), taken, plan.pool(POOL, random), random, ask)
        return self._offer(trials, ranked)

    def _anchor(self, trials: Sequence[Trial]) -> _Offer | None:
        """A first real run, where a cheap one has been: at its best result, at its worst, and then far from both.

        The extremes show the slope between the versions best, and one of them is promising whatever its sign.
        """
        plan = self.plan
        runs = [trial for trial in with_status(trials, "pending", "done") if self._versions.of(trial.params) == CHEAP]
        points = self._versions.moved(plan.points_of(runs), REAL)
        anchors = self._points_of(REAL, trials, *_TAKEN)
        costs = plan.sign * np.array([trial.value for trial in runs], float)  # NaN while pending
        if len(anchors) < 2 and not np.isnan(costs).all():
            scores = np.nan_to_num(costs if len(anchors) else -costs, nan=-np.inf)
        else:
            scores = plan.space.distances(points, anchors)
        is_open = plan.space.distances(points, repeats.settable(plan, points)) == 0
        return self._offer(trials, Scored(points[is_open], scores[is_open]))

    def _offer(self, trials: Sequence[Trial], scored: Scored) -> _Offer | None:
        """The best of these points that is new, if there is one."""
        points, scores = scored
        _, gaps = repeats.nearest(self.plan, points, self._points_of(CHEAP, trials, "pending"))
        ranking = np.lexsort((-scores, gaps < _SIDE_BY_SIDE, self.doomed(trials, points)))
        choice = self._first_new(points, ranking, self._points(trials, *_TAKEN))
        return None if choice is None else _Offer(points[choice], float(scores[choice]))

    def _only(self, version: int) -> "VersionAdvisor | None":
        """The advisor of one version, or None if the user has fixed the other or it has no candidate."""
        plan, versions = self.plan, self._versions
        if not plan.space.free[versions.column]:
            return self if plan.space.held_point[versions.column] == version else None
        if plan.candidates and not (plan.candidate_points[:, versions.column] == version).any():
            return None
        return self.holding({versions.name: versions.levels[version]})

    def _centres(self, trials: Sequence[Trial]) -> Floats:
        done = self._versions.moved(self._points(trials, "done"), REAL)
        return done[np.argsort(self.surrogate(trials).moments(done).mean)[:_CENTRES]]

    def _points_of(self, version: int, trials: Sequence[Trial], *statuses: str) -> Floats:
        points = self._points(trials, *statuses)
        return np.asarray(points[points[:, self._versions.column] == version])

    def _without_pending_cheap(self, trials: Sequence[Trial]) -> list[Trial]:
        return [trial for trial in trials if trial.status != "pending" or self._versions.of(trial.params) == REAL]

    def _is_guided(self, trials: Sequence[Trial]) -> bool:
        """A few real results are enough, if either version has filled the space."""
        values = [trial.value for trial in self.plan.real(with_status(trials, "done"))]
        if len(values) < FEWEST_OF_EACH or len(set(values)) == 1:
            return False
        plain_design = min(self.plan.initial, plain_initial(self.plan.space))
        return len(self._points_of(CHEAP, trials, "done")) >= FEWEST_OF_EACH or len(values) >= plain_design

    def _is_ready_to_polish(self, trials: Sequence[Trial]) -> bool:
        return super()._is_ready_to_polish(self.plan.real(trials))
