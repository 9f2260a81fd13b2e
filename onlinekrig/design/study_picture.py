"""What the picture of a study shows. `plots/study_plots.py` draws it, so importing this loads matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from onlinekrig.design.advisor import FEWEST_RESULTS
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.space import Range
from onlinekrig.design.study import Study, plan_of
from onlinekrig.design.study_tables import progress_of
from onlinekrig.design.trials import Trial, with_status
from onlinekrig.errors import InputError
from onlinekrig.plots import study_plots
from onlinekrig.plots.study_plots import Effect, Progress

_CURVE_POINTS = 101
_MOST_LEVELS = 20  # more labels would not fit under a panel


def study_figure(study: Study) -> Figure:
    """The progress and, once there are enough results, the model along each factor through one trial."""
    plan = plan_of(study)
    trials = study.trials
    done = with_status(plan.real(trials), "done")  # a cheap version may be in other units
    if not done:
        raise InputError("the study has no result to draw yet")
    progress = _progress(plan, trials)
    if len(done) < FEWEST_RESULTS:
        return study_plots.progress_figure(progress)
    best = study.best
    through = _central_trial(plan, done) if best is None else trials[best.id]
    effects = [_effect(study, name, done, through) for name in plan.space.names if name not in plan.real_version]
    return study_plots.effects_figure(progress, effects, through.id)


def _progress(plan: StudyPlan, trials: Sequence[Trial]) -> Progress:
    return Progress(
        response=plan.response,
        results={trial.id: trial.values[plan.response] for trial in with_status(plan.real(trials), "done")},
        allowed={trial.id for trial in plan.feasible(trials)},
        failed=[trial.id for trial in with_status(trials, "failed")],
        best_so_far=np.array(progress_of(plan, trials), float) if plan.optimizes else None,
        level=plan.level,
    )


def _central_trial(plan: StudyPlan, done: Sequence[Trial]) -> Trial:
    """The trial that is nearest to the median of them all."""
    points = plan.points_of(done)
    median = np.median(points, axis=0)
    return done[int(np.argmin(plan.space.distances(points, median[None])))]


def _effect(study: Study, name: str, done: Sequence[Trial], through: Trial) -> Effect:
    """The model along one factor, with the others held as in the trial `through`."""
    factor = plan_of(study).space.factors[name]
    if isinstance(factor, Range):
        values = np.unique(factor.from_unit(np.linspace(0, 1, _CURVE_POINTS))).tolist()
        places = {trial.id: trial.params[name] for trial in done}
    else:
        values = _shown_levels(factor, through.params[name])
        places = {trial.id: values.index(trial.params[name]) for trial in done if trial.params[name] in values}
    predicted = study.predict([through.params | {name: value} for value in values])
    return Effect(
        factor=name, scale=_scale(factor), values=values, mean=predicted.mean, std=predicted.std, places=places
    )


def _shown_levels(levels: list[Any], held: Any) -> list[Any]:
    """All the levels, or else the held one and as many others as fit."""
    if len(levels) <= _MOST_LEVELS:
        return levels
    others = [level for level in levels if level != held]
    return [held, *others[: _MOST_LEVELS - 1]]


def _scale(factor: Range | list[Any]) -> study_plots.Scale:
    if not isinstance(factor, Range):
        return "levels"
    if factor.log:
        return "log"
    return "integer" if factor.integer else "linear"
