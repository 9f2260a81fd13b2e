"""What a study of several goals, or of a target, looks for in its next run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.design.choosing.boxes import Boxes, undominated
from onlinekrig.design.choosing.criteria import Term
from onlinekrig.design.choosing.hypervolume_gain import HypervolumeGain, Sought
from onlinekrig.design.goals import cost_of
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.surrogates.response_models import ResponseModels, floor_of
from onlinekrig.design.surrogates.surrogate import Surrogate
from onlinekrig.design.trials import Trial, with_status

# The reference point lies far beyond the worst of all results. An end of the front is often worse in some goal than
# anything seen so far, and a near reference would hide it for good.
_MARGIN = 1.0  # of the extent of the results
_LEAST_SIDE = 0.1  # of that too; the box of a front has a volume even if the goals agree

# Further runs of a batch for a lone target.
_APART = 0.1  # in the unit cube, the distance from a pending run within which they are discouraged
_LEAST_WINDOW = 0.02  # of the extent: a smaller miss to beat would leave a ridge too thin to search along
_LEAST_SQUARE = 1e-30  # keeps a logarithm finite

# A smooth model always hopes to get past a floor, and a slightly better end adds a whole strip to the hypervolume.
_PAST_A_FLOOR = 0.01  # the weight of that hope; it is not nil, as the floor may be only a ledge


class FrontSearch:
    """The front that the models see among some points, and the terms that score a run by what it adds.

    `incumbents` are the allowed points with a result, and the pending ones that are likely to be allowed.
    """

    def __init__(self, plan: StudyPlan, models: ResponseModels, trials: Sequence[Trial], incumbents: Floats) -> None:
        self._goals = [Sought(aim, models.of(name, trials)) for name, aim in plan.goals.items()]
        self._floors = np.array([floor_of(plan, name, trials) for name in plan.goals])
        self._pending = plan.points_of(with_status(trials, "pending"))
        self._numeric = plan.space.numeric
        self._failed = plan.points_of(with_status(trials, "failed"))
        self._tried = plan.points_of(with_status(trials, "done"))
        if len(self._goals) == 1:  # a pending run is predicted to hit a lone target, which would leave nothing to gain
            has_result = plan.space.distances(incumbents, self._tried) == 0
            incumbents = incumbents[has_result] if has_result.any() else incumbents
        costs = self._costs(incumbents)
        on_front = undominated(costs)
        self.centres, self.costs = incumbents[on_front], costs[on_front]
        everything = np.vstack([self._costs(self._tried), self.costs])
        worst, extent = everything.max(axis=0), np.ptp(everything, axis=0)
        self._extent = np.where(extent > 0, extent, 1.0)  # a goal that never varies has no say, whatever this is
        self._reference = np.maximum(worst + _MARGIN * self._extent, np.nextafter(worst, np.inf))

    @property
    def volume(self) -> float:
        """That of the box which the front spans. It is the measure of what a run adds."""
        return float(np.maximum(np.ptp(self.costs, axis=0), _LEAST_SIDE * self._extent).prod())

    def terms(self) -> list[Term]:
        """Pending runs join the front at their predicted values, so a batch spreads along it."""
        unmeasured = np.vstack([self._pending, self._failed])
        weights = np.where(self.costs.min(axis=0) <= self._floors, _PAST_A_FLOOR, 1.0)
        goals = [
            Sought(goal.aim, _certain_of(goal.model, unmeasured), weight)
            for goal, weight in zip(self._goals, weights, strict=True)
        ]
        if len(goals) > 1 or not len(self._pending):
            return [HypervolumeGain(goals, Boxes.below(self.costs, self._reference))]
        window = np.maximum(self.costs, _LEAST_WINDOW * self._extent)
        return [HypervolumeGain(goals, Boxes.below(window, self._reference)), _Apart(self._pending, self._numeric)]

    def _costs(self, points: Floats) -> Floats:
        means = [model.warp.inverse(model.moments(points).mean) for _, model, _ in self._goals]
        costs = [cost_of(goal.aim, each) for goal, each in zip(self._goals, means, strict=True)]
        return np.asarray(np.maximum(np.column_stack(costs), self._floors))


@dataclass(frozen=True)
class _Apart:
    """A term that falls to nothing at each pending run.

    A lone target is predicted to be hit all along its contour, and most surely next to a pending run. This term makes
    the runs of a batch try it in different places.
    """

    pending: Floats
    numeric: Bools

    def __call__(self, points: Floats, slopes: bool) -> tuple[Floats, Floats]:
        values, gradient = np.zeros(len(points)), np.zeros(points.shape)
        for run in self.pending:
            gaps = np.where(self.numeric, points - run, points != run) / _APART
            squared = np.maximum(np.vecdot(gaps, gaps), _LEAST_SQUARE)
            share = -np.expm1(-squared)
            values += np.log(share)
            gradient += ((1 - share) / share)[:, None] * 2 * gaps * self.numeric / _APART
        return values, gradient


def _certain_of(model: Surrogate, points: Floats) -> Surrogate:
    """The model as if these points had given their predicted values without noise, so that a repeat gains nothing."""
    return replace(replace(model, noise=0.0).believing(points), noise=model.noise)
