"""Filling a batch greedily: each run is the one that adds most to the expected gain of those before it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.design import repeats
from onlinekrig.design.choosing import criteria, search
from onlinekrig.design.choosing.batch_gain import RANKED_PLACES, BatchGain
from onlinekrig.design.choosing.criteria import Term
from onlinekrig.design.choosing.standings import DOOMED, NEAR_COPY, NEW, TAKEN, Leader, Standings
from onlinekrig.design.plan import StudyPlan

_FIRST_NEAR = 512  # points around the likely best runs, for the first search
_NEAR = 48  # and for each later one
_CONTENDING_PLACES = 2
_SAMPLE = 256  # points from the whole region, which join now and then
_SAMPLE_PERIOD = 16
_MOST_KEPT = 2048  # of all these points
_MOST_CLIMBED = 128  # pending runs; with more of them a point's exact place matters little, and a climb is dear

# Once the model expects little of one more run, the runs are better spent on the chance that it misjudges its own
# uncertainty. They then take turns: some look at the model with a part of it, and so close in on the likely optimum.
# The others look with all of it, or with as much more as it takes for something to be gained.
_SMALL_SHARE = 1e-2  # of the gain that is expected of the pending runs
_NEGLIGIBLE_SHARE = 1e-3
_TURNS = (1.0, 0.5, 0.3, 0.15)
_TURN_LENGTH = 8  # runs
_BOLDER = 2.0
_BOLDEST = 64.0
_SAFE = np.log(0.9)  # the least score for the chance of success that such a run may have

_LEAST_REPLICATE_GAIN = np.log(1e-4)  # in deviations of the results; a replicate that gains less does not pay
_MOST_REPLICABLE = 32  # runs that are considered for a replicate


class Batch:
    """Chooses points one after another, and takes each as pending.

    `chances` are the terms for the chance of success, `doomed` tells which points are to come last, and `pool` holds
    the points to start from: all that can be chosen, if the study has candidates.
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
        self._pool = pool
        self._random = random
        self._standings: dict[float, Standings] = {}  # by boldness
        self._last: Floats | None = None  # chosen, but not yet among the gain's pending runs
        self._is_saturated = False
        self._daring = 1.0  # the boldness of the turns that look farther afield

    def next(self) -> Floats | None:
        """The next point, which under noise may be that of an earlier run. None if there is none to run."""
        if self._last is not None:
            self._gain = self._gain.adding(self._last, self._random)
            for standings in self._standings.values():
                standings.age()
        leader = self._best_new()
        self._last = None if self._plan.is_exact else self._replicate(leader)
        if self._last is None and leader.kind != TAKEN:
            self._last = leader.point
        return self._last

    def _best_new(self) -> Leader:
        turn = _TURNS[len(self._gain.goal.pending) // _TURN_LENGTH % len(_TURNS)]
        if turn == 1 or not self._is_saturated:
            leader = self._search(self._daring)
            self._is_saturated |= self._gains_less(leader, _SMALL_SHARE)
        if turn < 1 and self._is_saturated:
            return self._search(turn)
        while self._daring < _BOLDEST and self._gains_less(leader, _NEGLIGIBLE_SHARE):
            self._daring *= _BOLDER
            leader = self._search(self._daring)
        return leader

    def _gains_less(self, leader: Leader, share: float) -> bool:
        """Whether a new point would add less than this share to the gain of the pending runs."""
        return leader.kind == NEW and bool(np.exp(leader.score) < share * self._gain.of_pending())

    def _search(self, boldness: float) -> Leader:
        """The best point that has not been run, by the model with this multiple of its uncertainty."""
        if boldness != self._gain.boldness:
            self._gain = replace(self._gain, boldness=boldness)
        region, random = self._plan.region, self._random
        terms: list[Term] = [*self._chances, self._gain]
        judge = partial(self._judged, terms)
        is_first = boldness not in self._standings
        if is_first:
            self._standings[boldness] = Standings(self._pool, judge)
        standings = self._standings[boldness]
        if self._plan.candidates:
            return standings.leader(judge)

        pending = len(self._gain.goal.pending)
        standings.keep(_MOST_KEPT)
        centres = self._gain.contenders(_CONTENDING_PLACES)
        standings.include(search.near(region, centres, _FIRST_NEAR if is_first else _NEAR, random), judge)
        if standings.leader(judge).kind != NEW or (not is_first and pending % _SAMPLE_PERIOD == 0):
            standings.include(region.sample(_SAMPLE, random), judge)
        if pending < _MOST_CLIMBED:
            standings.include(search.climbed(terms, region, *standings.current()), judge)
        return standings.leader(judge)

    def _judged(self, terms: list[Term], points: Floats) -> tuple[Floats, Ints]:
        """The score and the kind of each point."""
        plan, goal = self._plan, self._gain.goal
        is_taken = repeats.nearest(plan, points, goal.rows)[1] <= repeats.SAME  # the rows include failed runs
        is_copy = repeats.nearest(plan, points, goal.pending)[1] <= repeats.TWIN
        if not plan.is_exact:
            in_doubt = ~is_taken & ~is_copy
            is_copy[in_doubt] = repeats.originals(plan, goal.believer, points[in_doubt], goal.rows) >= 0
        is_doomed = self._doomed(points)
        if self._gain.boldness > 1:  # an inflated gain is no reason to risk a failure
            is_doomed |= criteria.scores(self._chances, points) < _SAFE
        kinds = np.select([is_taken, is_copy, is_doomed], [TAKEN, NEAR_COPY, DOOMED], NEW)
        return criteria.scores(terms, points), kinds

    def _replicate(self, rival: Leader) -> Floats | None:
        """The run whose replicate pays, and gains more than the best new point.

        Any replicate is preferred to a near-copy. Once every point has been run, those not pending are repeated.
        """
        gain = self._gain
        is_needed = rival.kind in (NEAR_COPY, TAKEN)
        runs = repeats.settable(self._plan, np.array(list(gain.runs)) if is_needed else self._likely_best())
        if not len(runs):
            return None
        gains = gain.of_repeating(runs, may_acquit=is_needed) + criteria.scores(self._chances, runs)
        to_beat = rival.score if rival.kind == NEW else -np.inf
        if gain.boldness > 1 and gain.of_pending() > 0:  # the rival's score is inflated, as its gain was negligible
            to_beat = min(to_beat, np.log(_NEGLIGIBLE_SHARE * gain.of_pending()))
        if rival.kind == NEAR_COPY or gains.max() > max(to_beat, _LEAST_REPLICATE_GAIN):
            return np.asarray(runs[gains.argmax()])
        is_idle = self._plan.space.distances(runs, gain.goal.pending) > 0
        return runs[is_idle][gains[is_idle].argmax()] if is_needed and is_idle.any() else None

    def _likely_best(self) -> Floats:
        runs, counts = np.unique(self._gain.contenders(RANKED_PLACES), axis=0, return_counts=True)
        return runs[np.argsort(-counts)[:_MOST_REPLICABLE]]
