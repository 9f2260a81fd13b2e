"""`onlinekrig predict`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from onlinekrig.cli import console
from onlinekrig.cli.options import At, IncludeNoise, ModelOptions, Out, Source, with_option_groups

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
) -> None:
    """Predict at the rows of a table. Writes the factors, mean and std as CSV."""
    console.check_output(out, source, at, options.positions or "")
    import numpy as np

    from onlinekrig import tables
    from onlinekrig.cli.sources import fitted, open_source, read_points
    from onlinekrig.inference.results import named_arrays
    from onlinekrig.status import Status

    if plot:
        from onlinekrig.plots import figures

        figures.check_picture_path(plot)
    model = open_source(source, options)
    points = read_points(at, model, options)
    count, pieces = len(points[model.factors[0]]), []
    fitted(model)
    with console.progress("Predicting") as advance:
        for first in range(0, max(count, 1), _STEP):
            chunk = {name: column[first : first + _STEP] for name, column in points.items()}
            pieces.append(model.predict(chunk, include_noise=include_noise))
            advance(first + len(pieces[-1]), count)
    status = np.concatenate([piece.status for piece in pieces])
    for flag in Status:
        if flagged := np.count_nonzero(status & flag):
            console.say(f"warning: {flagged:,} predictions have the status {flag.name}")
    parts = [
        named_arrays(
            piece.responses,
            mean=piece.mean,
            std=piece.std,
            **{f"quantile_{p:g}": piece.quantile(p) for p in quantile or ()},
            **{f"exceedance_{t:g}": piece.exceedance(t) for t in exceedance or ()},
        )
        for piece in pieces
    ]
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if plot:  # first, as a reader such as `head` can end the command at the table
        model.plot(plot)
    with console.output(out) as file:
        tables.write_csv(
            points | {f"predicted_{n}" if n in points else n: column for n, column in results.items()}, file
        )
