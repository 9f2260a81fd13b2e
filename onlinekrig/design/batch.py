"""Filling a batch greedily: each run is the one that adds most to the expected gain of those before it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.design import criteria, repeats, search
from onlinekrig.design.batch_gain import BatchGain
from onlinekrig.design.criteria import Term
from onlinekrig.design.plan import StudyPlan

# A point's gain tends to fall as the batch grows. So an old score serves as a bound, and only the leading points are
# scored again, as in the accelerated greedy method of Minoux (1978).
_BLOCK = 64  # points that are scored again at a time
_MOST_BLOCKS = 4  # for one run, once a usable point has been found
_SCORE_BATCH = 1024  # to bound the memory
_FIRST_NEAR = 512  # points around the likely best runs, for the first choice
_NEAR = 64  # and for each later one
_CONTENDING_PLACES = 2
_SAMPLE = 256  # points from the whole region, which join now and then
_SAMPLE_PERIOD = 16
_MOST_CLIMBED = 128  # pending runs; with more of them a point's exact place matters little, and a climb is dear

# When the model expects next to nothing of another run, the run is better spent on the chance that the model is
# too sure. So its uncertainty is multiplied until something is to be gained.
_NEGLIGIBLE_SHARE = 1e-3  # of the gain that is expected of the pending runs
_BOLDER = 2.0
_BOLDEST = 64.0

_LEAST_REPLICATE_GAIN = np.log(1e-4)  # in deviations of the results; a replicate that gains less does not pay
_MOST_REPLICABLE = 32  # runs that are considered for a replicate
_REPLICABLE_PLACES = 8

# What a point is, from the most wanted to the least.
_NEW, _DOOMED, _NEAR_COPY, _TAKEN = range(4)


class Batch:
    """Chooses points one after another, and takes each as pending.

    `chances` are further terms of the score, `doomed` tells which points are to come last, and `pool` holds the
    points to start from: all that can be chosen, if the study has candidates.
    """

    def __init__(
        self,
        plan: StudyPlan,
        gain: BatchGain,
        chances: list[Term],
        doomed: Callable[[Floats], Bools],
        pool: Floats,
        random: np.random.Generator,
    ) -> None:
        self._plan = plan
        self._gain = gain
        self._chances = chances
        self._doomed = doomed
        self._random = random
        self._chosen = 0
        self._points = pool[:0]
        self._scores = np.zeros(0)
        self._kinds = np.zeros(0, int)
        self._is_current = np.zeros(0, bool)  # whether the score and the kind allow for every pending run
        self._include(pool)

    def next(self) -> Floats | None:
        """The next point, which under noise may be that of an earlier run. None if there is none to run."""
        leader = self._best_new()
        is_new = self._kinds[leader] <= _DOOMED
        point = self._replicate(
            rival=self._scores[leader] if self._kinds[leader] == _NEW else -np.inf, needed=not is_new
        )
        if point is None:
            if self._kinds[leader] == _TAKEN:
                return None
            point = self._points[leader]
        self._gain = self._gain.adding(point, self._random)
        self._is_current[:] = False
        self._chosen += 1
        return point

    @property
    def _terms(self) -> list[Term]:
        return [*self._chances, self._gain]

    def _best_new(self) -> int:
        """Search for the best point that has not been run. Returns its place among the points."""
        leader = self._search()
        negligible = _NEGLIGIBLE_SHARE * self._gain.of_pending()
        while negligible > 0 and self._scores[leader] < np.log(negligible) and self._gain.boldness < _BOLDEST:
            self._gain = replace(self._gain, boldness=_BOLDER * self._gain.boldness)
            self._score(np.flatnonzero(self._kinds <= _DOOMED))
            leader = self._search()
        return leader

    def _search(self) -> int:
        region = self._plan.region
        if self._plan.candidates:
            return self._leader()
        centres = self._gain.contenders(_CONTENDING_PLACES)
        self._include(search.near(region, centres, _NEAR if self._chosen else _FIRST_NEAR, self._random))
        if self._kinds[self._leader()] != _NEW or (self._chosen + 1) % _SAMPLE_PERIOD == 0:
            self._include(region.sample(_SAMPLE, self._random))
        starts = self._is_current & (self._kinds == _NEW)
        if len(self._gain.goal.shifts) < _MOST_CLIMBED:
            self._include(search.climbed(self._terms, region, self._points[starts], self._scores[starts]))
        return self._leader()

    def _leader(self) -> int:
        """The best point, after scoring again those whose old scores are better still."""
        blocks = 0
        while True:
            ranking = np.lexsort((-self._scores, self._kinds))
            is_settled = self._is_current[ranking] | (self._kinds[ranking] == _TAKEN)
            best = int(ranking[np.argmax(is_settled)])
            if is_settled[0] or (blocks >= _MOST_BLOCKS and self._kinds[best] == self._kinds[ranking[0]]):
                return best
            self._score(ranking[~is_settled][:_BLOCK])
            blocks += 1

    def _include(self, points: Floats) -> None:
        held = len(self._points)
        self._points = np.vstack([self._points, points])
        self._scores, self._kinds, self._is_current = (
            np.pad(each, (0, len(points))) for each in (self._scores, self._kinds, self._is_current)
        )
        self._score(np.arange(held, len(self._points)))

    def _score(self, places: Ints) -> None:
        for first in range(0, len(places), _SCORE_BATCH):
            part = places[first : first + _SCORE_BATCH]
            self._scores[part] = criteria.scores(self._terms, self._points[part])
            self._kinds[part] = self._kinds_of(self._points[part])
        self._is_current[places] = True

    def _kinds_of(self, points: Floats) -> Ints:
        goal = self._gain.goal
        runs = goal.rows  # done, failed and pending
        is_taken = repeats.nearest(self._plan, points, runs)[1] <= repeats.SAME
        is_twin = repeats.nearest(self._plan, points, runs[len(runs) - len(goal.shifts) :])[1] <= repeats.TWIN
        is_near_copy = is_twin | (repeats.originals(self._plan, goal.believer, points, runs) >= 0)
        return np.select([is_taken, is_near_copy, self._doomed(points)], [_TAKEN, _NEAR_COPY, _DOOMED], _NEW)

    def _replicate(self, rival: float, needed: bool) -> Floats | None:
        """The run whose replicate pays, and gains more than the rival score.

        If one is `needed` as no new point is left, a run that is not pending is repeated even for less.
        """
        if self._plan.is_exact:
            return None
        runs = repeats.settable(self._plan, np.array(list(self._gain.runs)) if needed else self._likely_best())
        if not len(runs):
            return None
        gains = self._gain.of_repeating(runs) + criteria.scores(self._chances, runs)
        if gains.max() > max(rival, _LEAST_REPLICATE_GAIN):
            return np.asarray(runs[gains.argmax()])
        goal = self._gain.goal
        is_idle = self._plan.space.distances(runs, goal.rows[len(goal.rows) - len(goal.shifts) :]) > 0
        return runs[is_idle][gains[is_idle].argmax()] if needed and is_idle.any() else None

    def _likely_best(self) -> Floats:
        runs, counts = np.unique(self._gain.contenders(_REPLICABLE_PLACES), axis=0, return_counts=True)
        return runs[np.argsort(-counts)[:_MOST_REPLICABLE]]
