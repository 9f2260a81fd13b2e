"""`onlinekrig check`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from onlinekrig.cli import console
from onlinekrig.cli.keywords import for_commands
from onlinekrig.cli.options import AsJson, ModelOptions, Source, with_option_groups
from onlinekrig.cli.variation import VariationOptions, of_model
from onlinekrig.errors import InputError


@with_option_groups
def check(
    source: Source,
    options: ModelOptions,
    varied: VariationOptions,
    plot: Annotated[Path | None, Option(help="Draw variograms, residuals and calibration in this picture.")] = None,
    as_json: AsJson = False,
    groups: Annotated[
        str | None, Option(metavar="COLUMN", help="Also leave out, in turn, the rows with each value of this column.")
    ] = None,
    blocks: Annotated[int | None, Option(help="Also leave out, in turn, this many compact blocks of places.")] = None,
    cutoff: Annotated[float | None, Option(help="The greatest distance in the variograms of --plot.")] = None,
) -> None:
    """Report the parameters, the skill, the factors that matter, any sick sensors and how far to trust the model."""
    from onlinekrig.cli import group_findings, sensor_findings
    from onlinekrig.cli.sources import open_source

    if cutoff is not None and not plot:
        raise InputError("--cutoff is for the variograms that --plot draws; give that too")
    if plot:
        from onlinekrig.plots import figures

        figures.check_picture_path(plot)
    model = open_source(source, options)
    with console.progress(f"Checking {len(model):,} observations"):
        by_groups = group_findings.of(model, source, options, groups, blocks)
        report = model.report()
        sensors = sensor_findings.of(model)
        variation = of_model(model, varied)
        if as_json:
            further = group_findings.as_keys(by_groups) | sensor_findings.as_keys(sensors) | variation.as_keys()
            text = json.dumps(report.to_dict() | further, indent=2)
        else:
            paragraphs = group_findings.as_text(by_groups) + variation.as_text() + sensor_findings.as_text(sensors)
            text = console.printable(for_commands(str(report)) + paragraphs)
        if plot:
            report.plot(plot, cutoff=cutoff)
    print(text)
