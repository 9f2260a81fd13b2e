"""The picture of a study of several goals: each pair of goals against each other. It is drawn from plain data."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from onlinekrig.arrays import Bools, Floats
from onlinekrig.plots.figures import literal

_MOST_COLUMNS = 3
_MOST_LABELS = 25  # more ids would hide the front
# In inches.
_LONE_PANEL = (7.0, 5.2)
_PANEL = (4.0, 3.8)


@dataclass(frozen=True)
class Tradeoff:
    """The results of a study of several goals. Every table has a column for each goal."""

    labels: Sequence[str]
    targets: Sequence[float | None]
    results: Floats  # as measured
    is_allowed: Bools  # whether a result keeps the limits and constraints
    front_ids: Sequence[int]
    front_means: Floats
    front_stds: Floats
    balanced: int | None  # a row of the front


def front_figure(tradeoff: Tradeoff, figure: Figure) -> Figure:
    """Fill a figure with one panel for each pair of goals."""
    pairs = list(combinations(range(len(tradeoff.labels)), 2))
    columns = min(len(pairs), _MOST_COLUMNS)
    rows = len(pairs) // columns
    width, height = _PANEL if len(pairs) > 1 else _LONE_PANEL
    figure.set_size_inches(width * columns, height * rows)
    figure.set_layout_engine("constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    for panel, (across, up) in zip(panels.flat, pairs, strict=True):
        _draw_results(panel, tradeoff, across, up)
        _draw_front(panel, tradeoff, across, up)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels) or 1, frameon=False)
    return figure


def _draw_results(panel: Axes, tradeoff: Tradeoff, across: int, up: int) -> None:
    for label, shown, face in (("result", tradeoff.is_allowed, "0.6"), ("not allowed", ~tradeoff.is_allowed, "none")):
        if shown.any():
            x, y = tradeoff.results[shown][:, [across, up]].T
            panel.plot(x, y, "o", color="0.6", markerfacecolor=face, markersize=4, label=label)
    for target, draw_line in ((tradeoff.targets[across], panel.axvline), (tradeoff.targets[up], panel.axhline)):
        if target is not None:
            draw_line(target, color="C2", linewidth=1, linestyle="--")
    panel.set(xlabel=literal(tradeoff.labels[across]), ylabel=literal(tradeoff.labels[up]))


def _draw_front(panel: Axes, tradeoff: Tradeoff, across: int, up: int) -> None:
    if tradeoff.balanced is None:
        return
    x, y = tradeoff.front_means[:, [across, up]].T
    x_std, y_std = tradeoff.front_stds[:, [across, up]].T
    label = "front (mean ± 1 std)" if (tradeoff.front_stds > 0).any() else "front"
    panel.errorbar(x, y, y_std, x_std, "o", color="C0", markersize=5, elinewidth=0.8, label=label)
    row = tradeoff.balanced
    panel.plot(x[row], y[row], "*", color="C1", markersize=14, zorder=4, label=f"best: trial {tradeoff.front_ids[row]}")
    if len(x) <= _MOST_LABELS:
        for trial_id, *place in zip(tradeoff.front_ids, x, y, strict=True):
            panel.annotate(str(trial_id), (place[0], place[1]), (4, 4), textcoords="offset points", fontsize=7)
