"""Pictures that show how well a model fits."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from onlinekrig.errors import InputError
from onlinekrig.fitting.forms import spatial_factors
from onlinekrig.inference.diagnostics import LeftOut
from onlinekrig.inference.report import Report
from onlinekrig.plots.map_plots import literal
from onlinekrig.snapshot import Snapshot

_DIRECTIONS = (0, 45, 90, 135)


def check_figure(report: Report, figure: Figure) -> Figure:
    """For each response: variograms, leave-one-out predictions and residuals, calibration, factors."""
    state = report._state
    model, responses = Snapshot(state), state.setup.responses
    figure.set_layout_engine("constrained")
    figure.set_size_inches(13, 7.4 * len(responses))
    panels = figure.subplots(2 * len(responses), 3).reshape(len(responses), 6)
    planar = len(spatial_factors(state.problem())) == len(state.space.names)
    for own, response, errors in zip(panels, responses, report._left_out, strict=True):
        _variograms(own[0], model, response, [None])
        if len(state.space.names) > 1 and not state.space.lonlat:
            _variograms(own[1], model, response, list(_DIRECTIONS))
            own[1].set_title(
                "by direction" if planar else literal(f"by direction in {', '.join(state.space.names[:2])}")
            )
        else:
            own[1].set_axis_off()
        shares = dict(sorted(report.importance.items(), key=lambda item: item[1])[-12:])
        own[2].barh([literal(name) for name in shares], list(shares.values()))
        own[2].set(title="which factors matter", xlabel="share of the variation")
        if len(errors.observed):
            _errors(own[3:], errors, literal(response))
    return figure


def _variograms(panel: Any, model: Snapshot, response: str, directions: list[Any]) -> None:
    for direction in directions:
        try:
            found = model.variogram(response, direction=direction)
        except InputError as error:
            panel.text(0.5, 0.5, literal(error), ha="center", wrap=True, transform=panel.transAxes)
            return
        (line,) = panel.plot(found.distance, found.model, label="model" if direction is None else f"{direction}°")
        sizes = 8 + 40 * np.sqrt(found.pairs / found.pairs.max(initial=1))
        panel.scatter(
            found.distance,
            found.semivariance,
            sizes,
            color=line.get_color(),
            alpha=0.7,
            label="data" if direction is None else None,
        )
        panel.set(
            xlabel=literal(f"distance ({found.unit})"), ylabel="semivariance", title=literal(f"variogram of {response}")
        )
    panel.set(xlim=(0, None), ylim=(0, None))
    panel.locator_params(axis="x", nbins=6)
    panel.legend()


def _errors(panels: Any, errors: LeftOut, response: str) -> None:
    dots = {"s": float(np.clip(3000 / len(errors.mean), 2, 20)), "alpha": 0.6, "linewidths": 0, "rasterized": True}
    panels[0].scatter(errors.mean, errors.observed, **dots)
    panels[0].axline((errors.mean[0], errors.mean[0]), slope=1, color="grey")
    panels[0].set(xlabel="predicted from the others", ylabel=f"observed {response}", title="leave-one-out")
    panels[1].scatter(errors.mean, errors.scores, **dots)
    panels[1].axhspan(-1.96, 1.96, color="grey", alpha=0.15, linewidth=0)
    panels[1].set(
        xlabel="predicted from the others", ylabel="error in standard deviations", title="residuals, with the 95% band"
    )
    nominal = np.linspace(0, 0.99, 100)
    covered = np.searchsorted(np.sort(np.abs(errors.scores)), ndtri((1 + nominal) / 2)) / len(errors.mean)
    chance = 1.96 * np.sqrt(nominal * (1 - nominal) / len(errors.mean))
    panels[2].fill_between(
        nominal, nominal - chance, nominal + chance, color="grey", alpha=0.3, linewidth=0, label="if calibrated"
    )
    panels[2].plot(nominal, covered, label="this model")
    panels[2].set(
        xlabel="the interval's level", ylabel="share of readings inside", title="calibration", xlim=(0, 1), ylim=(0, 1)
    )
    panels[2].legend()
