"""The `onlinekrig` command. Each command imports what it needs when it runs, so help is instant."""

import os
import sys
import warnings
from typing import Annotated, Any

import typer

from onlinekrig.cli import check, demo, export, feed, fit, forecast, mapping, predict, serve, simulate, study
from onlinekrig.cli.console import say, use_utf8
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.version import __version__

_FAILED = 2  # the exit status after an error; a wrong option gives the same

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(demo.demo)
app.command()(predict.predict)
app.command("map")(mapping.map_grid)
app.command()(export.export)
app.command()(simulate.simulate)
app.command()(forecast.forecast)
app.command()(fit.fit)
app.command()(check.check)
app.command()(serve.serve)
app.command()(serve.backup)
app.command()(feed.feed)
app.add_typer(study.app, name="study")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"onlinekrig {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Kriging that keeps up with its data. Start with `onlinekrig demo`."""


def main() -> None:
    """Run the command. Bad input and file errors end it with one line, not a traceback."""
    use_utf8()
    _show_own_warnings_plainly()
    try:
        app(prog_name="onlinekrig")
    except BrokenPipeError:  # as with `| head`
        # Python flushes the output at exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        say(f"error: {_message_of(error)}")
        sys.exit(_FAILED)


def _show_own_warnings_plainly() -> None:
    """Leave out the file and the line of code, which mean nothing to the user of a command."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if issubclass(category, KrigingWarning):
            say(f"warning: {message}")
        else:
            usual(message, category, *details, **more)

    warnings.showwarning = show


def _message_of(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error)
