"""`onlinekrig check`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from onlinekrig.cli import console
from onlinekrig.cli.options import AsJson, ModelOptions, Source, with_option_groups


@with_option_groups
def check(
    source: Source,
    options: ModelOptions,
    plot: Annotated[Path | None, Option(help="Draw variograms, residuals and calibration in this picture.")] = None,
    as_json: AsJson = False,
) -> None:
    """Report the parameters, the cross-validated skill and how far to trust the model."""
    from onlinekrig.cli.sources import open_source

    if plot:
        from onlinekrig.plots import figures

        figures.check_picture_path(plot)
    model = open_source(source, options)
    with console.progress(f"Checking {len(model):,} observations"):
        report = model.report()
        text = json.dumps(report.to_dict(), indent=2) if as_json else console.printable(str(report))
        if plot:
            report.plot(plot)
    print(text)
