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
from contextlib import suppress
from typing import IO, Any

import psutil

_TAIL = 1 << 16
_SET_CHILD_SUBREAPER = 36


def _tail(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
    return file.read(_TAIL).decode(errors="replace")


def _end_all(process: "subprocess.Popen[bytes]") -> None:
    """The group goes at one stroke; those that left it are found as descendants."""
    found = psutil.Process().children(recursive=True)
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    for _ in range(20):  # one may start another just before its end
        for each in found:
            with suppress(psutil.Error):
                each.kill()
        psutil.wait_procs(found, 0.5)
        if not (found := psutil.Process().children(recursive=True)):
            return


def keep(job: dict[str, Any]) -> dict[str, Any]:
    if sys.platform == "linux":  # orphans then stay descendants of this process
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    over = threading.Event()

    def after(wait: Any, *arguments: Any) -> None:
        wait(*arguments)
        over.set()

    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        given.write(base64.b64decode(job["input"]))
        given.seek(0)
        folder = job["folder"] if os.path.isdir(job["folder"]) else None
        try:
            process = subprocess.Popen(
                job["argv"], stdin=given, stdout=out, stderr=errors, cwd=folder, start_new_session=True
            )
        except (OSError, ValueError) as error:
            return {"unstartable": f"cannot run {job['argv'][0]}: {getattr(error, 'strerror', None) or error}"}
        threading.Thread(target=after, args=[process.wait], daemon=True).start()
        threading.Thread(target=after, args=[os.read, 0, 1], daemon=True).start()
        late = not over.wait(job["timeout"])
        status = process.returncode
        if status != 0:
            _end_all(process)
        return {"late": late, "status": status, "out": _tail(out), "errors": _tail(errors)}


if __name__ == "__main__":
    with suppress(BrokenPipeError):
        sys.stdout.write(json.dumps(keep(json.loads(sys.stdin.buffer.readline()))))
        sys.stdout.flush()
    os._exit(0)  # a thread still waits on standard input
