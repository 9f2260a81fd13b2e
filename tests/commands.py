"""Running the `onlinekrig` command as a user does, in a process of its own."""

import os
import subprocess
import sys
from contextlib import suppress

COMMAND = [sys.executable, "-m", "onlinekrig"]


def run_command(*arguments, cwd=None, status=0, input=None, env=None):
    """The finished process, with `stdout` and `stderr` as text. `status=None` accepts any."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        cwd=cwd,
        input=input or "",
        env=os.environ | (env or {}),
        capture_output=True,
        encoding="utf-8",
        timeout=240,
    )
    assert status in (None, done.returncode), f"exit status {done.returncode}\n{done.stderr}"
    return done


def refusal(*arguments, **options):
    """The message of a command that must fail with status 2, one line and no result."""
    done = run_command(*arguments, status=2, **options)
    assert not done.stdout
    assert done.stderr.startswith("error: ") and done.stderr.count("\n") == 1, done.stderr
    return done.stderr.removeprefix("error: ").strip()


def run_on_terminal(*arguments, cwd=None):
    """(standard output, what a terminal on standard error received) of a command that succeeds."""
    import pty
    import tempfile

    screen, terminal = pty.openpty()
    with (
        tempfile.TemporaryFile() as output,
        subprocess.Popen(
            [*COMMAND, *map(str, arguments)],
            cwd=cwd,
            env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=terminal,
        ) as process,
    ):
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while piece := os.read(screen, 1 << 16):
                shown += piece
        os.close(screen)
        assert process.wait() == 0, shown.decode()
        output.seek(0)
        return output.read().decode(), shown.decode()
