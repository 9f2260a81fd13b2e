"""Progress and messages, which go to standard error, and results, which go to a file or the output."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from onlinekrig.cli.keywords import for_commands
from onlinekrig.cli.options import as_typed
from onlinekrig.errors import InputError
from onlinekrig.files import replacing
from onlinekrig.progress import hidden


def use_utf8() -> None:
    """Write UTF-8 to standard output and error, whatever the locale or the code page."""
    for stream, errors in ((sys.stdout, "surrogateescape"), (sys.stderr, "backslashreplace")):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors=errors)


def printable(message: str) -> str:
    """With "?" for each control character, since a file's text must not send escape codes to the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in message)


def say(message: str) -> None:
    """Tell the user something, on standard error."""
    print(printable(for_commands(as_typed(message))), file=sys.stderr, flush=True)


@contextmanager
def progress(doing: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, which pulses until it is told (done, due). Silent elsewhere."""
    if not sys.stderr.isatty():
        yield lambda done, due: None
        return
    # rich loads slowly, and only a terminal needs it.
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
    )
    display = bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    with display, hidden():
        task = display.add_task(doing, total=None)
        yield lambda done, due: display.update(task, completed=done, total=due)


def check_output(path: Path | None, *inputs: str) -> None:
    """Refuse, before any long work, a file that cannot be written or that would replace an input."""
    if path is None or str(path) == "-":
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder; --out needs a file's name")
    if not path.absolute().parent.is_dir():
        raise InputError(f"{path}: its folder does not exist")
    if path.is_file() and any(Path(each).is_file() and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is an input of this command; give --out another name")


@contextmanager
def output(path: Path | None) -> Iterator[IO[str]]:
    """Where a result is written: standard output for None or "-". A file is replaced only once it is complete."""
    if path is None or str(path) == "-":
        yield sys.stdout
    elif path.exists() and not path.is_file() and not path.is_dir():  # a pipe or a device
        with path.open("w", encoding="utf-8", newline="") as stream:
            yield stream
    else:
        with replacing(path) as file:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            yield text
            text.detach()  # flushes it, and leaves the file for `replacing` to close
