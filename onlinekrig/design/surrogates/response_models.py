"""The surrogate of each thing that a study measures."""

from collections.abc import Sequence

import numpy as np

from onlinekrig.design.goals import DIRECTIONS, cost_of
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.surrogates.cokriging_learner import CokrigingLearner
from onlinekrig.design.surrogates.learner import ALL_BENDS, NO_BEND, Learner
from onlinekrig.design.surrogates.surrogate import Surrogate
from onlinekrig.design.trials import Trial, with_status

_TIED = 1e-4  # of the distance from the best result to the median; a nearer result is as good as the best


class ResponseModels:
    """Fits the responses by name. It remembers only its last fits, from which the next ones start."""

    def __init__(self, plan: StudyPlan) -> None:
        self._plan = plan
        limit_noise = 0.0 if plan.is_exact else None  # a given variance is that of the main response only
        self._learners: dict[str, Learner | CokrigingLearner] = {}
        learner = Learner if plan.space.versions is None else CokrigingLearner
        self._unbent: dict[str, Learner | CokrigingLearner] = {}
        for name in plan.responses:
            noise = plan.noise if name == plan.response else limit_noise
            # A target is sought unbent, since the distance to it must be alike on both sides.
            bends = ALL_BENDS if plan.goals.get(name) in DIRECTIONS else NO_BEND
            self._learners[name] = learner(plan.space, noise, bends)
            self._unbent[name] = self._learners[name] if bends == NO_BEND else learner(plan.space, noise, NO_BEND)

    def of(self, name: str, trials: Sequence[Trial]) -> Surrogate:
        """The surrogate of a response. That of the goal is of the response times `plan.sign`, so lower is better."""
        # Results that pile up on a floor would make a logarithm seem far likelier than it is.
        learners = self._unbent if floor_of(self._plan, name, trials) > -np.inf else self._learners
        return self._fit(learners[name], name, trials)

    def unbent(self, name: str, trials: Sequence[Trial]) -> Surrogate:
        """Like `of`, for questions about the whole space. A logarithm that sharpens the optimum blurs the rest."""
        return self._fit(self._unbent[name], name, trials)

    def rivals(self, name: str, surrogate: Surrogate, random: np.random.Generator) -> list[Surrogate]:
        """The surrogate that `unbent` gave last, under other plausible parameters. There may be none."""
        learner = self._unbent[name]
        return learner.rivals(surrogate, random) if isinstance(learner, Learner) else []

    def _fit(self, learner: Learner | CokrigingLearner, name: str, trials: Sequence[Trial]) -> Surrogate:
        plan = self._plan
        done = measuring(name, trials)
        sign = plan.sign if name == plan.response else 1.0
        values = np.array([trial.values[name] for trial in done])
        variances = np.array([trial.std.get(name, np.nan) for trial in done]) ** 2
        return learner.fit(plan.points_of(done), sign * values, variances)


def measuring(name: str, trials: Sequence[Trial]) -> list[Trial]:
    """The trials that are done and have this response. An assay may have been lost, or be still to come."""
    return [trial for trial in with_status(trials, "done") if name in trial.values]


def floor_of(plan: StudyPlan, name: str, trials: Sequence[Trial]) -> float:
    """The cost at which one of several goals seems to end, as at no defects or full conversion; or else -∞.

    It is a hair above the best result, if runs at different points share that.
    """
    if not plan.seeks_front or plan.goals.get(name) not in DIRECTIONS:
        return -np.inf
    measured = measuring(name, trials)
    costs = cost_of(plan.goals[name], np.array([trial.values[name] for trial in measured]))
    floor = costs.min() + _TIED * (np.median(costs) - costs.min())
    places = np.unique(plan.points_of(measured)[costs <= floor], axis=0)
    return float(floor) if len(places) > 1 else -np.inf
