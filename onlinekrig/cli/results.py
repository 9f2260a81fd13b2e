"""What the commands that write predictions as a table share."""

from pathlib import Path

import numpy as np

from onlinekrig import tables
from onlinekrig.arrays import Array
from onlinekrig.cli import console
from onlinekrig.status import INFLATED_MEANS, Status


def warn_of_statuses(status: Array, counted: str) -> None:
    """Say how many results carry each status flag. `counted` names them, in the plural."""
    for flag in Status:
        flagged = np.count_nonzero(status & flag)
        if flagged and flag is Status.MEAN_FROM_VARIANCE:
            console.say(f"warning: {flagged:,} {counted} {INFLATED_MEANS}, which is the quantile 0.5")
        elif flagged:
            console.say(f"warning: {flagged:,} {counted} have the status {flag.name}")


def beside_points(points: dict[str, Array], results: dict[str, Array], prefix: str) -> dict[str, Array]:
    """The factors and then the results. A result that has a factor's name gets the prefix."""
    return points | {prefix + name if name in points else name: column for name, column in results.items()}


def write_table(columns: dict[str, Array], out: Path | None) -> None:
    """Write columns as CSV, to a file or the output."""
    with console.output(out) as file:
        tables.write_csv(columns, file)
