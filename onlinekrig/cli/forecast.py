"""`onlinekrig forecast`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from onlinekrig.cli import console
from onlinekrig.cli.options import Out, TableOptions, listed, with_option_groups
from onlinekrig.errors import InputError

if TYPE_CHECKING:
    from onlinekrig.arrays import Array


@with_option_groups
def forecast(
    table: Annotated[str, Argument(help="A series: one row a step, oldest first.", show_default=False)],
    options: TableOptions,
    response: Annotated[str | None, Option(metavar="Y", help="The column to forecast.")] = None,
    lags: Annotated[str | None, Option(metavar="1,2", help="The response's lags. The default is 1.")] = None,
    inputs: Annotated[
        list[str] | None, Option("--input", metavar="U:0,1", help="An input and its lags. Repeatable.")
    ] = None,
    steps: Annotated[
        int | None, Option(min=1, help="How many steps ahead. The default is the rows of --future, or 1.")
    ] = None,
    future: Annotated[str | None, Option(metavar="TABLE", help="The inputs at those steps.")] = None,
    spec: Annotated[Path | None, Option(help="A TOML or JSON file with lags, inputs and model options.")] = None,
    out: Out = None,
) -> None:
    """Forecast a series from its own past and its inputs. Writes step, mean and std as CSV."""
    console.check_output(out, table, future or "", str(spec or ""))
    import numpy as np

    from onlinekrig import tables
    from onlinekrig.cli.results import warn_of_statuses
    from onlinekrig.cli.sources import fitted
    from onlinekrig.storage.spec import validate
    from onlinekrig.tools.forecast_spec import ForecastSpec, forecaster_from

    document = _document(spec, response, lags, inputs or [])
    forecaster = forecaster_from(document)
    fields = validate(ForecastSpec, document).field_paths
    names = [forecaster.response, *forecaster.inputs]
    series = tables.read_columns(table, names, options.style(), response=forecaster.response, fields=fields)
    coming = None
    if future is not None:
        coming, steps = _future_inputs(future, forecaster.inputs, steps, options)
    forecaster.observe(series[forecaster.response], series)
    if not len(forecaster.model):
        raise InputError(f"{table} has no row with a response and all its lags")
    fitted(forecaster.model)
    ahead = forecaster.forecast(steps or 1, coming)
    warn_of_statuses(ahead.status, "steps")
    with console.output(out) as file:
        tables.write_csv({"step": np.arange(1, len(ahead) + 1), "mean": ahead.mean, "std": ahead.std}, file)


def _document(spec: Path | None, response: str | None, lags: str | None, inputs: list[str]) -> dict[str, Any]:
    """The forecaster's spec: the file's keys, and those that are given as options."""
    from onlinekrig.cli.sources import merge_options
    from onlinekrig.storage.spec import read_document

    if spec is None and response is None:
        raise InputError("a forecast needs --response, or a --spec file")
    document = {} if spec is None else read_document(spec)
    flags = {"responses": response, "lags": None if lags is None else _lags(lags), "inputs": _inputs(inputs)}
    return merge_options(document, {key: value for key, value in flags.items() if value}, spec)


def _future_inputs(
    future: str, inputs: Sequence[str], steps: int | None, options: TableOptions
) -> "tuple[dict[str, Array], int]":
    """The inputs at each step ahead, and the number of steps, which by default is that of the table's rows."""
    from onlinekrig import tables

    if not inputs:
        raise InputError("--future holds the values of inputs, and there is no --input")
    columns = tables.read_columns(future, inputs, replace(options.style(), sheet=None))  # --sheet is for the series
    rows = len(columns[inputs[0]])
    steps = steps or max(rows, 1)
    if rows < steps:
        raise InputError(f"{future} has {rows} rows, too few for {steps} steps")
    return {name: column[:steps] for name, column in columns.items()}, steps


def _lags(text: str) -> list[int]:
    try:
        return [int(lag) for lag in listed(text)]
    except ValueError:
        raise InputError(f"lags are whole numbers with commas between, such as 1,2, not {text!r}") from None


def _inputs(given: list[str]) -> dict[str, list[int]]:
    """The lags of each input, from texts like "u:0,1"."""
    inputs = {}
    for each in given:
        name, _, lags = each.rpartition(":")
        if not name or name in inputs:
            raise InputError(f"--input names a column once, with its lags, as in u:0,1, not {each!r}")
        inputs[name] = _lags(lags)
    return inputs
