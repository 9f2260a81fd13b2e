"""Pictures of a study: its progress, and each factor's effect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from onlinekrig.design.plan import Contour, StudyPlan
from onlinekrig.design.space import Range
from onlinekrig.design.study import Study
from onlinekrig.design.study_tables import is_allowed, progress_of
from onlinekrig.design.trials import Trial
from onlinekrig.errors import InputError
from onlinekrig.plots.figures import literal

_COLUMNS, _MOST_FACTORS, _MOST_LEVELS = 4, 16, 20


def study_figure(study: Study) -> Figure:
    """Progress above. Below, from three results on, the model along each factor through one trial."""
    plan, trials = study._plan, study.trials
    done = [trial for trial in trials if trial.status == "done"]
    if not done:
        raise InputError("the study has no result to draw yet")
    if len(done) < 3:
        figure = Figure((9, 3.2), layout="constrained")
        _progress(figure.subplots(), plan, trials)
        return figure
    best, points = study.best, plan.space.encode([trial.params for trial in done])
    central = done[int(np.argmin(plan.space.distances(points, np.median(points, axis=0)[None])))]
    through = trials[best.id] if best else central
    cuts = {name: _cut(study, name, through) for name in plan.space.names}
    strongest = sorted(cuts, key=lambda name: -np.ptp(cuts[name][1]))[:_MOST_FACTORS]
    shown = [name for name in cuts if name in strongest]
    rows = -(-len(shown) // _COLUMNS)
    columns = -(-len(shown) // rows)
    figure = Figure((max(9, 3 * columns), 3.4 + 2.9 * rows), layout="constrained")
    parts = figure.add_gridspec(2, height_ratios=[3.2, 0.2 + 2.9 * rows])
    above, below = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
    _progress(above.subplots(), plan, trials)
    panels = below.subplots(rows, columns, sharey=True, squeeze=False)
    for panel, name in zip(panels.flat, shown, strict=False):
        _effect(panel, plan, name, cuts[name], done, through)
    for panel in panels.flat[len(shown) :]:
        panel.set_axis_off()
    for panel in panels[:, 0]:
        panel.set_ylabel(literal(plan.response))
    which = "each factor" if len(shown) == len(cuts) else f"the {len(shown)} strongest factors"
    below.suptitle(f"effect of {which} (mean ± 2 std), the others as in trial {through.id} (★); grey: all trials")
    return figure


def _progress(panel: Any, plan: StudyPlan, trials: Sequence[Trial]) -> None:
    allowed = [is_allowed(plan, trial) for trial in trials]
    for label, wanted, face in (("result", True, "C0"), ("not allowed", False, "none")):
        if chosen := [t for t in trials if t.status == "done" and allowed[t.id] == wanted]:
            panel.plot([t.id for t in chosen], [t.value for t in chosen], "o", color="C0", mfc=face, ms=4, label=label)
    if failed := [trial.id for trial in trials if trial.status == "failed"]:
        panel.plot(failed, [0.02] * len(failed), "x", color="C3", transform=panel.get_xaxis_transform(), label="failed")
    if plan.optimizes:
        panel.step(
            np.arange(len(trials)), np.array(progress_of(plan, trials), float), "C1", where="post", label="best so far"
        )
    if isinstance(plan.goal, Contour):
        panel.axhline(plan.goal.level, color="C1", label="level")
    panel.set(title="progress", xlabel="trial", ylabel=literal(plan.response))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _cut(study: Study, name: str, through: Trial) -> tuple[list[Any], Any, Any]:
    factor = study._plan.space.factors[name]
    if isinstance(factor, Range):
        values = np.unique(factor.from_unit(np.linspace(0, 1, 101))).tolist()
    else:
        others = [level for level in factor if level != through.params[name]]
        values = factor if len(factor) <= _MOST_LEVELS else [through.params[name], *others[: _MOST_LEVELS - 1]]
    predicted = study.predict([through.params | {name: value} for value in values])
    return values, predicted.mean, predicted.std


def _effect(
    panel: Any, plan: StudyPlan, name: str, cut: tuple[list[Any], Any, Any], done: Sequence[Trial], through: Trial
) -> None:
    (values, mean, std), factor = cut, plan.space.factors[name]
    if isinstance(factor, Range):
        places = {trial.id: trial.params[name] for trial in done}
        panel.fill_between(values, mean - 2 * std, mean + 2 * std, alpha=0.25, linewidth=0)
        panel.plot(values, mean)
        if factor.log:
            panel.set_xscale("log")
        else:
            panel.xaxis.set_major_locator(MaxNLocator(5, integer=factor.integer, steps=[1, 2, 5, 10]))
    else:
        places = {trial.id: values.index(trial.params[name]) for trial in done if trial.params[name] in values}
        panel.errorbar(range(len(values)), mean, 2 * std, fmt="o", capsize=4)
        labels = [literal(str(value)[:20]) for value in values]
        panel.set_xticks(range(len(values)), labels, rotation=90 if sum(map(len, labels)) > 28 else 0)
        panel.set_xlim(-0.5, len(values) - 0.5)
    panel.plot(list(places.values()), [t.value for t in done if t.id in places], ".", color="0.6", ms=4, zorder=1)
    panel.plot(places[through.id], through.value, "*", color="C1", ms=11, zorder=3)
    if isinstance(plan.goal, Contour):
        panel.axhline(plan.goal.level, color="C1", linewidth=1)
    panel.set_xlabel(literal(name))
