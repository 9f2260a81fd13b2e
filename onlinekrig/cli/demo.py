"""`onlinekrig demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from onlinekrig.errors import InputError


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where the map and the picture go.")] = Path("onlinekrig-demo"),
    readings: Annotated[int, Option(min=20, max=100_000, help="How many readings the survey takes.")] = 12_000,
    live: Annotated[bool, Option("--live", help="Run the service on simulated sensors, and show its page.")] = False,
    port: Annotated[int, Option(min=0, max=65535, help="With --live. Zero takes any free port.")] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="With --live, only print the page's address.")] = False,
) -> None:
    """Survey real terrain: stream readings in, refit on the way, map it on dask, check the map."""
    if live:
        from onlinekrig.cli.live_demo import watch

        watch(port, browser=not no_browser)
        return
    if port or no_browser:
        raise InputError("--port and --no-browser need --live")
    from onlinekrig.cli.survey_demo import survey

    survey(out, readings)
