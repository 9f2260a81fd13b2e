"""`onlinekrig predict`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from onlinekrig.cli import console
from onlinekrig.cli.options import At, IncludeNoise, ModelOptions, Out, Source, with_option_groups

if TYPE_CHECKING:
    from onlinekrig.arrays import Array
    from onlinekrig.inference.results import Prediction
    from onlinekrig.model import Model

_STEP = 50_000  # points between updates of the progress bar


@with_option_groups
def predict(
    source: Source,
    at: At,
    options: ModelOptions,
    out: Out = None,
    include_noise: IncludeNoise = False,
    quantile: Annotated[list[float] | None, Option(metavar="P", help="Add this quantile. Repeatable.")] = None,
    exceedance: Annotated[
        list[float] | None, Option(metavar="T", help="Add the probability of passing T. Repeatable.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Also draw the model, with its data, in this picture.")] = None,
    hold: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="With polygons, the value of another factor. Repeatable.")
    ] = None,
) -> None:
    """Predict at the rows of a table, or over polygons. Writes mean, std and the table's own columns."""
    console.check_output(out, source, at, *options.inputs())
    import numpy as np

    from onlinekrig.cli import areas
    from onlinekrig.cli.results import warn_of_statuses
    from onlinekrig.cli.sources import fitted, open_source, read_targets
    from onlinekrig.errors import InputError

    if plot:
        from onlinekrig.plots import figures

        figures.check_picture_path(plot)
    over_polygons = areas.holds_polygons(at, options.sheet)
    if over_polygons and include_noise:
        raise InputError("--include-noise is for a reading at a point, but --at holds polygons")
    if hold and not over_polygons:
        raise InputError("--hold is for polygons; points have a column for each factor")
    model = open_source(source, options)
    if over_polygons:
        areas.predict_areas(model, at, options, hold or [], quantile or [], exceedance or [], out)
        if plot:
            _draw(model, options, plot, include_noise, quantile or [], exceedance or [])
        return
    targets = read_targets(at, model, options, out)
    pieces = _predict_in_steps(fitted(model), targets.points, include_noise)
    warn_of_statuses(np.concatenate([piece.status for piece in pieces]), "predictions")
    parts = [_columns_of(piece, quantile or [], exceedance or []) for piece in pieces]
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if plot:  # first, as a reader such as `head` can end the command at the table
        _draw(model, options, plot, include_noise, quantile or [], exceedance or [])
    targets.write(results, "predicted_", out)


def _predict_in_steps(model: "Model", points: "dict[str, Array]", include_noise: bool) -> "list[Prediction]":
    """There is one piece even for no points, so that the table still gets its header."""
    count = len(points[model.factors[0]])
    pieces = []
    with console.progress("Predicting") as advance:
        for first in range(0, max(count, 1), _STEP):
            chunk = {name: column[first : first + _STEP] for name, column in points.items()}
            piece = model.predict(chunk, include_noise=include_noise)
            pieces.append(piece)
            advance(first + len(piece), count)
    return pieces


def _columns_of(predicted: "Prediction", probabilities: list[float], thresholds: list[float]) -> "dict[str, Array]":
    from onlinekrig.inference.exchange import named_arrays

    layers = _layers_of(predicted, probabilities, thresholds)
    return named_arrays(predicted.responses, mean=predicted.mean, std=predicted.std, **layers)


def _layers_of(predicted: "Prediction", probabilities: list[float], thresholds: list[float]) -> "dict[str, Array]":
    quantiles = {f"quantile_{probability:g}": predicted.quantile(probability) for probability in probabilities}
    return quantiles | {f"exceedance_{threshold:g}": predicted.exceedance(threshold) for threshold in thresholds}


def _draw(
    model: "Model",
    options: ModelOptions,
    path: Path,
    include_noise: bool,
    probabilities: list[float],
    thresholds: list[float],
) -> None:
    """Draw over the span of the data what the table has at its points."""
    from onlinekrig.cli.covariates import rasters_of, sampled_columns
    from onlinekrig.model import fitted_state_of
    from onlinekrig.plots import figures, map_plots

    state = fitted_state_of(model)
    rasters = rasters_of(options)
    figure = map_plots.model_figure(
        state,
        {},
        covariates=lambda points: sampled_columns(points, state, rasters),
        include_noise=include_noise,
        derived=lambda found: _layers_of(found, probabilities, thresholds),
    )
    figures.save_figure(figure, path)
