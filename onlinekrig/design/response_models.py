"""The surrogate of each thing that a study measures."""

from collections.abc import Sequence

import numpy as np

from onlinekrig.design.cokriging_learner import CokrigingLearner
from onlinekrig.design.goals import DIRECTIONS
from onlinekrig.design.learner import ALL_BENDS, NO_BEND, Learner
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.surrogate import Surrogate
from onlinekrig.design.trials import Trial, with_status


class ResponseModels:
    """Fits the responses by name. It remembers only its last fits, from which the next ones start."""

    def __init__(self, plan: StudyPlan) -> None:
        self._plan = plan
        limit_noise = 0.0 if plan.is_exact else None  # a given variance is that of the main response only
        self._learners: dict[str, Learner | CokrigingLearner] = {}
        learner = Learner if plan.space.versions is None else CokrigingLearner
        for name in plan.responses:
            noise = plan.noise if name == plan.response else limit_noise
            # A target is sought unbent, since the distance to it must be alike on both sides.
            bends = ALL_BENDS if plan.goals.get(name) in DIRECTIONS else NO_BEND
            self._learners[name] = learner(plan.space, noise, bends)

    def of(self, name: str, trials: Sequence[Trial]) -> Surrogate:
        """The surrogate of a response. That of the goal is of the response times `plan.sign`, so lower is better."""
        plan = self._plan
        done = measuring(name, trials)
        sign = plan.sign if name == plan.response else 1.0
        values = np.array([trial.values[name] for trial in done])
        variances = np.array([trial.std.get(name, np.nan) for trial in done]) ** 2
        return self._learners[name].fit(plan.points_of(done), sign * values, variances)


def measuring(name: str, trials: Sequence[Trial]) -> list[Trial]:
    """The trials that are done and have this response. An assay may have been lost, or be still to come."""
    return [trial for trial in with_status(trials, "done") if name in trial.values]
