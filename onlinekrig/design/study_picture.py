"""What the picture of a study shows. `plots/` draws it, so importing this loads matplotlib."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from matplotlib.figure import Figure

from onlinekrig.aliases import PathLike, Table
from onlinekrig.arrays import Floats
from onlinekrig.design.answers.front import most_balanced, progress_of
from onlinekrig.design.choosing.advisor import FEWEST_RESULTS
from onlinekrig.design.goals import Target, in_words
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.space import Range
from onlinekrig.design.trials import Best, Trial, with_status
from onlinekrig.errors import InputError
from onlinekrig.inference.results import Prediction
from onlinekrig.plots import figures, front_plots, study_plots
from onlinekrig.plots.front_plots import Tradeoff
from onlinekrig.plots.study_plots import Effect, Progress

_CURVE_POINTS = 101
_MOST_LEVELS = 20  # more labels would not fit under a panel


class Study(Protocol):
    """What the picture reads of a study, which is above this module."""

    @property
    def trials(self) -> list[Trial]: ...

    @property
    def front(self) -> list[Best]: ...

    def predict(self, at: Table) -> Prediction: ...


def drawn_study(study: Study, plan: StudyPlan, path: PathLike | None) -> Figure:
    """The study's picture, saved at `path` or else left for pyplot to show."""
    if not with_status(plan.real(study.trials), "done"):
        raise InputError("the study has no result to draw yet")
    return figures.drawn(path, partial(_study_figure, study, plan))


def _study_figure(study: Study, plan: StudyPlan, figure: Figure) -> Figure:
    """The front; or the progress and, once there are enough results, the model along each factor through one trial."""
    trials = study.trials
    done = with_status(plan.real(trials), "done")  # a cheap version may be in other units
    if len(plan.goals) > 1:
        return front_plots.front_figure(_tradeoff(plan, done, study.front), figure)
    progress = _progress(plan, trials)
    if len(done) < FEWEST_RESULTS:
        return study_plots.progress_figure(progress, figure)
    best = most_balanced(plan, study.front)
    through = _central_trial(plan, plan.allowed(done) or done) if best is None else trials[best.id]
    effects = [_effect(study, plan, name, done, through) for name in plan.space.names if name not in plan.real_version]
    return study_plots.effects_figure(progress, effects, through.id, figure)


def _tradeoff(plan: StudyPlan, done: Sequence[Trial], front: Sequence[Best]) -> Tradeoff:
    def table(rows: Sequence[Mapping[str, float]]) -> Floats:
        return np.array([[row.get(name, np.nan) for name in plan.goals] for row in rows])

    allowed = {trial.id for trial in plan.feasible(done)} | {member.id for member in front}
    ids = [member.id for member in front]
    best = most_balanced(plan, front)
    return Tradeoff(
        labels=[in_words({name: aim}) for name, aim in plan.goals.items()],
        targets=[aim.value if isinstance(aim, Target) else None for aim in plan.goals.values()],
        results=table([trial.values for trial in done]),
        is_allowed=np.array([trial.id in allowed for trial in done]),
        front_ids=ids,
        front_means=table([member.means for member in front]),
        front_stds=table([member.stds for member in front]),
        balanced=None if best is None else ids.index(best.id),
    )


def _progress(plan: StudyPlan, trials: Sequence[Trial]) -> Progress:
    return Progress(
        response=plan.response,
        results={trial.id: trial.values[plan.response] for trial in with_status(plan.real(trials), "done")},
        allowed={trial.id for trial in plan.feasible(trials)},
        failed=[trial.id for trial in with_status(trials, "failed")],
        best_so_far=np.array(progress_of(plan, trials), float) if plan.goals else None,
        level=plan.goal.value if isinstance(plan.goal, Target) else plan.level,
    )


def _central_trial(plan: StudyPlan, done: Sequence[Trial]) -> Trial:
    """The trial that is nearest to the median of them all."""
    points = plan.points_of(done)
    median = np.median(points, axis=0)
    return done[int(np.argmin(plan.space.distances(points, median[None])))]


def _effect(study: Study, plan: StudyPlan, name: str, done: Sequence[Trial], through: Trial) -> Effect:
    """The model along one factor, with the others held as in the trial `through`."""
    factor = plan.space.factors[name]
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
