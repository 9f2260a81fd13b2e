"""Pictures of a study: its progress, and each factor's effect. They are drawn from plain data."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from onlinekrig.arrays import Floats
from onlinekrig.plots.figures import literal

Scale = Literal["linear", "integer", "log", "levels"]

_MOST_COLUMNS = 4
_MOST_FACTORS = 16
_LONGEST_LABEL = 20  # characters of a level
_LABEL_ROOM = 28  # characters that fit side by side under a panel
_FAILURE_HEIGHT = 0.02  # of the panel; a failure has no value, so it is marked along the bottom
# In inches.
_LEAST_WIDTH = 9
_PROGRESS_HEIGHT = 3.2
_TITLE_HEIGHT = 0.2
_PANEL_WIDTH = 3
_PANEL_HEIGHT = 2.9


@dataclass(frozen=True)
class Progress:
    """How a study's trials ended. Trials go by their ids."""

    response: str
    results: Mapping[int, float]
    allowed: Collection[int]  # the results that keep the limits and constraints
    failed: Sequence[int]
    best_so_far: Floats | None  # at each trial, if the study seeks an optimum
    level: float | None  # if it seeks a contour or a target


@dataclass(frozen=True)
class Effect:
    """The predicted response at some `values` of one factor."""

    factor: str
    scale: Scale
    values: Sequence[Any]
    mean: Floats
    std: Floats
    places: Mapping[int, float]  # where each trial lies along the axis; a level lies at its index in `values`


def progress_figure(progress: Progress, figure: Figure) -> Figure:
    figure.set(size_inches=(_LEAST_WIDTH, _PROGRESS_HEIGHT), layout_engine="constrained")
    _draw_progress(figure.subplots(), progress)
    return figure


def effects_figure(progress: Progress, effects: Sequence[Effect], through: int, figure: Figure) -> Figure:
    """The progress above, and the strongest effects below. All of them pass `through` the trial with that id."""
    shown = _strongest(effects)
    rows = math.ceil(len(shown) / _MOST_COLUMNS)
    columns = math.ceil(len(shown) / rows)
    width = max(_LEAST_WIDTH, _PANEL_WIDTH * columns)
    panels_height = _PANEL_HEIGHT * rows
    figure.set(size_inches=(width, _PROGRESS_HEIGHT + _TITLE_HEIGHT + panels_height), layout_engine="constrained")
    parts = figure.add_gridspec(2, height_ratios=[_PROGRESS_HEIGHT, _TITLE_HEIGHT + panels_height])
    above = figure.add_subfigure(parts[0])
    below = figure.add_subfigure(parts[1])
    _draw_progress(above.subplots(), progress)

    panels = below.subplots(rows, columns, sharey=True, squeeze=False)
    for panel, effect in zip(panels.flat, shown, strict=False):
        _draw_effect(panel, effect, progress, through)
    for panel in panels.flat[len(shown) :]:
        panel.set_axis_off()
    for panel in panels[:, 0]:
        panel.set_ylabel(literal(progress.response))
    which = "each factor" if len(shown) == len(effects) else f"the {len(shown)} strongest factors"
    below.suptitle(f"effect of {which} (mean ± 2 std), the others as in trial {through} (★); grey: all trials")
    return figure


def _strongest(effects: Sequence[Effect]) -> list[Effect]:
    """The effects whose means vary most, in the order in which they were given."""
    ranked = sorted(effects, key=lambda effect: -np.ptp(effect.mean))
    kept = {effect.factor for effect in ranked[:_MOST_FACTORS]}
    return [effect for effect in effects if effect.factor in kept]


def _draw_progress(panel: Axes, progress: Progress) -> None:
    allowed = [trial for trial in progress.results if trial in progress.allowed]
    not_allowed = [trial for trial in progress.results if trial not in progress.allowed]
    for label, trials, face in (("result", allowed, "C0"), ("not allowed", not_allowed, "none")):
        if trials:
            values = [progress.results[trial] for trial in trials]
            panel.plot(trials, values, "o", color="C0", markerfacecolor=face, markersize=4, label=label)
    if progress.failed:
        heights = [_FAILURE_HEIGHT] * len(progress.failed)
        panel.plot(progress.failed, heights, "x", color="C3", transform=panel.get_xaxis_transform(), label="failed")
    if progress.best_so_far is not None:
        panel.step(np.arange(len(progress.best_so_far)), progress.best_so_far, "C1", where="post", label="best so far")
    if progress.level is not None:
        panel.axhline(progress.level, color="C1", label="level")
    panel.set(title="progress", xlabel="trial", ylabel=literal(progress.response))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_effect(panel: Axes, effect: Effect, progress: Progress, through: int) -> None:
    if effect.scale == "levels":
        _draw_levels(panel, effect)
    else:
        _draw_curve(panel, effect)
    results = [progress.results[trial] for trial in effect.places]
    panel.plot(list(effect.places.values()), results, ".", color="0.6", markersize=4, zorder=1)
    panel.plot(effect.places[through], progress.results[through], "*", color="C1", markersize=11, zorder=3)
    if progress.level is not None:
        panel.axhline(progress.level, color="C1", linewidth=1)
    panel.set_xlabel(literal(effect.factor))


def _draw_curve(panel: Axes, effect: Effect) -> None:
    margin = 2 * effect.std
    panel.fill_between(effect.values, effect.mean - margin, effect.mean + margin, alpha=0.25, linewidth=0)
    panel.plot(effect.values, effect.mean)
    if effect.scale == "log":
        panel.set_xscale("log")
    else:
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=effect.scale == "integer", steps=[1, 2, 5, 10]))


def _draw_levels(panel: Axes, effect: Effect) -> None:
    places = range(len(effect.values))
    panel.errorbar(places, effect.mean, 2 * effect.std, fmt="o", capsize=4)
    labels = [literal(str(value)[:_LONGEST_LABEL]) for value in effect.values]
    is_crowded = sum(map(len, labels)) > _LABEL_ROOM
    panel.set_xticks(places, labels, rotation=90 if is_crowded else 0)
    panel.set_xlim(-0.5, len(places) - 0.5)
