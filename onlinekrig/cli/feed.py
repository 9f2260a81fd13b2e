"""`onlinekrig feed`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from onlinekrig.cli.options import TableOptions, with_option_groups


@with_option_groups
def feed(
    table: Annotated[Path, Argument(help="A table or a logger's file; - for standard input.")],
    to: Annotated[str, Option(metavar="URL", help="The model, as in http://127.0.0.1:8000/v1/models/air.")],
    options: TableOptions,
    follow: Annotated[bool, Option("--follow", help="Keep sending as the file grows or is rotated.")] = False,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="For the progress and the refused rows; by default your state folder.")
    ] = None,
) -> None:
    """Send a table's new rows to the service, each once. The token is read from ONLINEKRIG_TOKEN."""
    from onlinekrig.cli.feeding import send_table

    send_table(table, to, token=os.environ.get("ONLINEKRIG_TOKEN"), follow=follow, folder=state, style=options.style())
