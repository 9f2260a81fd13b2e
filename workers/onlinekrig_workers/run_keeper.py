"""A script that watches over one run, and ends all its processes when it fails or is not wanted.

A job comes as a line of JSON. Anything more on standard input, or its end, calls the run off, so a
run does not outlive a parent that was killed. The report goes to standard output as JSON.
"""

import base64
import ctypes
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

import psutil

_TAIL = 1 << 16  # bytes that are reported from the end of a run's output
_SET_CHILD_SUBREAPER = 36  # PR_SET_CHILD_SUBREAPER in Linux's prctl.h
_KILL_ROUNDS = 20  # a process may start another just before its end
_ROUND_SECONDS = 0.5
_STDIN = 0


def _tail(file: IO[bytes]) -> str:
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - _TAIL, 0))
    return file.read(_TAIL).decode(errors="replace")


def _end_all(process: "subprocess.Popen[bytes]") -> None:
    """Kill the run's process group, and then any descendant that has left that group."""
    descendants = psutil.Process().children(recursive=True)
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    for _ in range(_KILL_ROUNDS):
        for descendant in descendants:
            with suppress(psutil.Error):
                descendant.kill()
        psutil.wait_procs(descendants, _ROUND_SECONDS)
        descendants = psutil.Process().children(recursive=True)
        if not descendants:
            return


def _wait(process: "subprocess.Popen[bytes]", timeout: float | None) -> bool:
    """Wait until the run ends or is called off. Returns False if the time ran out first."""
    over = threading.Event()

    def watch(block: Callable[[], object]) -> None:
        block()
        over.set()

    for block in (process.wait, lambda: os.read(_STDIN, 1)):
        threading.Thread(target=watch, args=[block], daemon=True).start()
    return over.wait(timeout)


def keep(job: dict[str, Any]) -> dict[str, Any]:
    """Run the job's `argv` in its `folder`, with its `input` and `timeout`, and report how that ended."""
    if sys.platform == "linux":  # orphans then stay descendants of this process
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        given.write(base64.b64decode(job["input"]))
        given.seek(0)
        folder = job["folder"] if os.path.isdir(job["folder"]) else None  # a cluster's worker may lack it
        try:
            process = subprocess.Popen(
                job["argv"], stdin=given, stdout=out, stderr=errors, cwd=folder, start_new_session=True
            )
        except (OSError, ValueError) as error:
            return {"unstartable": f"cannot run {job['argv'][0]}: {getattr(error, 'strerror', None) or error}"}
        late = not _wait(process, job["timeout"])
        status = process.returncode  # None if it is still running
        if status != 0:
            _end_all(process)
        return {"late": late, "status": status, "out": _tail(out), "errors": _tail(errors)}


if __name__ == "__main__":
    with suppress(BrokenPipeError):
        sys.stdout.write(json.dumps(keep(json.loads(sys.stdin.buffer.readline()))))
        sys.stdout.flush()
    os._exit(0)  # a thread still waits on standard input
