"""`onlinekrig fit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from onlinekrig.cli.console import check_output, say
from onlinekrig.cli.options import ModelOptions, Source, with_option_groups


@with_option_groups
def fit(source: Source, out: Annotated[Path, Option(help="The model file to write.")], options: ModelOptions) -> None:
    """Estimate a model from a table, and save it."""
    check_output(out, source)
    from onlinekrig.cli.sources import fitted, open_source

    fitted(open_source(source, options)).save(out)
    say(f"saved {out}")
