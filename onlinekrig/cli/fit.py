"""`onlinekrig fit`."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from onlinekrig.cli.console import check_output, say
from onlinekrig.cli.options import AsJson, ModelOptions, Scheduler, Source, with_option_groups


@with_option_groups
def fit(
    source: Source,
    out: Annotated[Path, Option(help="The model file to write.")],
    options: ModelOptions,
    as_json: AsJson = False,
    scheduler: Scheduler = None,
) -> None:
    """Estimate a model from a table, and save it."""
    check_output(out, source, *options.inputs())
    from onlinekrig.cli.sources import fitted, open_source

    model = open_source(source, options)
    with ExitStack() as stack:
        if scheduler:
            from onlinekrig_workers.cluster import connect
            from onlinekrig_workers.fits import spread_over

            stack.enter_context(spread_over(stack.enter_context(connect(scheduler))))
        fitted(model)
    model.save(out)
    say(f"saved {out}")
    if as_json:
        import numpy as np

        from onlinekrig.storage.spec import covariance_to

        summary = {
            "file": str(out),
            "factors": model.factors,
            "responses": model.responses,
            "observations": len(model),
            "covariance": covariance_to(model.covariance),
            "noise": np.asarray(model.noise).tolist(),
        }
        print(json.dumps(summary, indent=2))
