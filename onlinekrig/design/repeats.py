"""Telling a new point from a repeat, and from a near-copy that no experiment could tell from one."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from onlinekrig.arrays import Floats, Ints
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.space import Params
from onlinekrig.design.surrogates.surrogate import Surrogate
from onlinekrig.design.trials import Trial

MARK = "replicate_of"  # the field of a trial, and the column of a table

# Distances in the unit cube.
_ROUND_OFF = 1e-9
SAME = 1e-5  # a nearer point would be a repeat
TWIN = 1e-3  # two runs as near as this are not worth running side by side
_NEAR = 1e-2  # a point that is farther from a run is a recipe of its own, whatever the model expects of it
_DISCERNIBLE = 0.5  # of the noise's deviation: a smaller difference between two points is lost in it
_OTHER_SETTING = 1e12  # stretches the factors that are not continuous, as each of their steps is a real difference


def nearest(plan: StudyPlan, points: Floats, runs: Floats) -> tuple[Ints, Floats]:
    """(m,) the nearest run that differs from each point in continuous factors alone, and (m,) its distance.

    Without such a run the distance is large. Candidates that differ at all are far apart.
    """
    if not len(runs):
        return np.zeros(len(points), int), np.full(len(points), np.inf)
    stretch = np.where(plan.space.continuous & (not plan.candidates), 1.0, _OTHER_SETTING)
    distances = cdist(stretch * points, stretch * runs)
    return distances.argmin(axis=1), distances.min(axis=1)


def originals(plan: StudyPlan, model: Surrogate, points: Floats, runs: Floats) -> Ints:
    """(m,) the run of which each point is a copy or a near-copy, or -1.

    A near-copy lies close to the run, and the model expects their responses to differ by less than the noise shows.
    """
    closest, distances = nearest(plan, points, runs)
    is_copy = distances <= SAME
    doubtful = np.flatnonzero(~is_copy & (distances < _NEAR))
    if len(doubtful) and not plan.is_exact:
        these, those = points[doubtful], runs[closest[doubtful]]
        first, second = model.moments(these), model.moments(those)
        variance = first.variance + second.variance - 2 * model.covariance(these, those).diagonal()
        is_copy[doubtful] = (first.mean - second.mean) ** 2 + variance < _DISCERNIBLE**2 * model.noise
    return np.where(is_copy, closest, -1)


def settable(plan: StudyPlan, runs: Floats) -> Floats:
    """The runs that could be asked for today. An earlier result may lie anywhere."""
    allowed = plan.candidate_points if plan.candidates else plan.region.repaired(runs)
    return runs[plan.space.distances(runs, allowed) <= (0 if plan.candidates else _ROUND_OFF)]


def mark(trials: Sequence[Trial], params: Params) -> dict[str, int]:
    """What to add to the event of a new trial with these params: the first run that it replicates, if any."""
    for trial in trials:
        if trial.params == params and trial.status in ("done", "pending"):
            return {MARK: trial.id}
    return {}


def marks(plan: StudyPlan, trials: Sequence[Trial]) -> dict[str, list[int | None]]:
    """The column that marks replicates in a table of these trials. It is left out if there are none."""
    column = [trial.replicate_of for trial in trials]
    is_needed = any(each is not None for each in column) and MARK not in (*plan.space.names, *plan.responses)
    return {MARK: column} if is_needed else {}
