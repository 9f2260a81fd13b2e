"""`onlinekrig simulate`."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from onlinekrig.cli import console
from onlinekrig.cli.options import At, ModelOptions, Out, Seed, Source, with_option_groups


@with_option_groups
def simulate(
    source: Source,
    at: At,
    options: ModelOptions,
    count: Annotated[int, Option("--realizations", "-n", min=1, max=10_000, help="How many.")] = 1,
    seed: Seed = None,
    out: Out = None,
) -> None:
    """Draw conditional realizations at the rows of a table, as CSV with a column for each."""
    console.check_output(out, source, at, *options.inputs())
    from onlinekrig.cli.sources import fitted, open_source, read_targets

    model = open_source(source, options)
    targets = read_targets(at, model, options, out)
    values = fitted(model).simulate(targets.points, count, seed=seed)
    values = values.reshape(*values.shape[:2], len(model.responses))  # (realizations, points, responses)
    drawn = {}
    for response, name in enumerate(model.responses):
        for number in range(count):
            drawn[f"{name}_{number}"] = values[number, :, response]
    # Without the other columns of a table, since programs take all that follow the factors for realizations.
    replace(targets, others=[]).write(drawn, "simulated_", out)
