"""Pictures that show how well a model fits."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.special import ndtri

from onlinekrig.errors import InputError
from onlinekrig.fitting.variogram import Lags
from onlinekrig.inference.diagnostics import LeftOut
from onlinekrig.inference.findings import Findings
from onlinekrig.inference.lag_factors import lag_factors
from onlinekrig.inference.queries import response_variogram
from onlinekrig.plots.figures import STDS_FOR_95_PERCENT, literal
from onlinekrig.stream.state import State

_DIRECTIONS = (0, 45, 90, 135)  # degrees; with 22.5° to either side they cover every pair
_MOST_FACTORS = 12  # more bars would leave no room for their names
_WIDTH_INCHES = 13
_HEIGHT_INCHES = 7.4  # of one response's two rows of panels


def check_figure(findings: Findings, figure: Figure, bins: int | ArrayLike, cutoff: float | None) -> Figure:
    """Six panels for each response: two of variograms, the factors' importance, and three of leave-one-out errors."""
    Lags.checked(bins, cutoff)  # a mistake in these is an error, not a note in a panel
    state = findings.state
    responses = state.setup.responses
    figure.set_layout_engine("constrained")
    figure.set_size_inches(_WIDTH_INCHES, _HEIGHT_INCHES * len(responses))
    panels = figure.subplots(2 * len(responses), 3).reshape(len(responses), 6)
    for own_panels, response in zip(panels, responses, strict=True):
        variogram, by_direction, importance, predictions, residuals, calibration = own_panels
        _draw_variograms(variogram, state, response, [None], bins, cutoff)
        _draw_directional_variograms(by_direction, state, response, bins, cutoff)
        _draw_importance(importance, findings.importance)
        errors = findings.left_out[response]
        if len(errors.observed):
            _draw_errors(predictions, residuals, errors, response)
            _draw_calibration(calibration, errors)
    return figure


def _draw_directional_variograms(
    panel: Axes, state: State, response: str, bins: int | ArrayLike, cutoff: float | None
) -> None:
    spatial = lag_factors(state, state.problem(), Lags.checked(bins, cutoff).edges is not None)
    factors = spatial or state.space.names
    if len(factors) < 2 or state.space.lonlat:
        panel.set_axis_off()
        return
    _draw_variograms(panel, state, response, _DIRECTIONS, bins, cutoff)
    if spatial:
        panel.set_title("by direction")
    else:
        panel.set_title(literal(f"by direction in {', '.join(factors[:2])}"))


def _draw_variograms(
    panel: Axes,
    state: State,
    response: str,
    directions: Sequence[float | None],
    bins: int | ArrayLike,
    cutoff: float | None,
) -> None:
    """The model's variogram as a line and the data's as dots, for each direction. None is all directions at once."""
    for direction in directions:
        try:
            variogram = response_variogram(state, response, direction, bins, cutoff)
        except InputError as error:
            panel.text(0.5, 0.5, literal(error), ha="center", wrap=True, transform=panel.transAxes)
            return
        line_label = "model" if direction is None else f"{direction}°"
        dots_label = "data" if direction is None else None
        (line,) = panel.plot(variogram.distance, variogram.model, label=line_label)
        sizes = 8 + 40 * np.sqrt(variogram.pairs / variogram.pairs.max(initial=1))  # larger with more pairs
        panel.scatter(
            variogram.distance, variogram.semivariance, sizes, color=line.get_color(), alpha=0.7, label=dots_label
        )
        panel.set(
            xlabel=literal(f"distance ({variogram.unit})"),
            ylabel="semivariance" if variogram.scale == "original" else f"semivariance ({variogram.scale} scale)",
            title=literal(f"variogram of {response}"),
        )
    panel.set(xlim=(0, None), ylim=(0, None))
    panel.locator_params(axis="x", nbins=6)
    panel.legend()


def _draw_importance(panel: Axes, importance: dict[str, float]) -> None:
    factors = sorted(importance, key=lambda factor: importance[factor])[-_MOST_FACTORS:]
    panel.barh([literal(factor) for factor in factors], [importance[factor] for factor in factors])
    panel.set(title="which factors matter", xlabel="share of the variation")


def _draw_errors(predictions: Axes, residuals: Axes, errors: LeftOut, response: str) -> None:
    """The readings, and their scores, against their predictions from the other observations."""
    dot_size = float(np.clip(3000 / len(errors.mean), 2, 20))  # smaller when there are many
    for panel, heights in ((predictions, errors.observed), (residuals, errors.scores)):
        panel.scatter(errors.mean, heights, s=dot_size, alpha=0.6, linewidths=0, rasterized=True)
        panel.set(xlabel="predicted from the others")
    predictions.axline((errors.mean[0], errors.mean[0]), slope=1, color="grey")
    predictions.set(ylabel=f"observed {literal(response)}", title="leave-one-out")
    residuals.axhspan(-STDS_FOR_95_PERCENT, STDS_FOR_95_PERCENT, color="grey", alpha=0.15, linewidth=0)
    residuals.set(ylabel="error in standard deviations", title="residuals, with the 95% band")


def _draw_calibration(panel: Axes, errors: LeftOut) -> None:
    """The share of readings inside their intervals at each level, with the band that chance allows."""
    count = len(errors.mean)
    levels = np.linspace(0, 0.99, 100)
    covered = np.searchsorted(np.sort(np.abs(errors.scores)), ndtri((1 + levels) / 2)) / count
    margin = STDS_FOR_95_PERCENT * np.sqrt(levels * (1 - levels) / count)
    panel.fill_between(
        levels, levels - margin, levels + margin, color="grey", alpha=0.3, linewidth=0, label="if calibrated"
    )
    panel.plot(levels, covered, label="this model")
    panel.set(
        xlabel="the interval's level", ylabel="share of readings inside", title="calibration", xlim=(0, 1), ylim=(0, 1)
    )
    panel.legend()
