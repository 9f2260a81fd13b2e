"""The dask task for one trial: a program or a function in processes of its own, which can be ended."""

import base64
import json
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import get_worker, secede

from onlinekrig.field.columns import is_number

# It has one key: the `value` of a run, the `reason` of its failure, or why it was `unstartable`.
Outcome = dict[str, Any]

_POLL_SECONDS = 0.2  # between looks at whether the task is still wanted
# How much of a run's output the reason of its failure quotes.
_QUOTED_LINES = 3
_QUOTED_CHARACTERS = 1000
_QUOTED_RESULT = 200


@dataclass(frozen=True)
class Job:
    """What to run in a working folder: the command `argv`, or else the `call` that run_function.py reads."""

    folder: str
    argv: tuple[str, ...] = ()
    call: bytes = b""


def _script(name: str) -> list[str]:
    """The command for a script beside this file. With -P, its neighbours cannot shadow the user's modules."""
    return [sys.executable, "-P", str(Path(__file__).with_name(name))]


def run_job(job: Job, timeout: float | None, yields_thread: bool) -> Outcome:
    """Run a job under run_keeper.py, and call it off if the task is cancelled or the worker closes.

    With `yields_thread` the task gives up its place in the worker's pool, as it only waits.
    """
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    if yields_thread:
        secede()
    order = {
        "argv": job.argv or _script("run_function.py"),
        "input": base64.b64encode(job.call).decode(),
        "folder": job.folder,
        "timeout": timeout,
    }
    # In a session of its own, Ctrl-C does not reach the run, which would pass for its failure.
    with (
        tempfile.TemporaryFile() as report,
        subprocess.Popen(
            _script("run_keeper.py"), stdin=subprocess.PIPE, stdout=report, start_new_session=True
        ) as keeper,
    ):
        assert keeper.stdin is not None
        keeper.stdin.write(json.dumps(order).encode() + b"\n")
        keeper.stdin.flush()
        while keeper.poll() is None:
            is_cancelled = task.state not in ("executing", "long-running")
            if is_cancelled or worker.status.name in ("closing", "closed"):
                # Leaving the block closes the keeper's input, upon which it ends the run.
                return {"unstartable": "the run was called off"}
            with suppress(subprocess.TimeoutExpired):
                keeper.wait(_POLL_SECONDS)
        if keeper.returncode:
            return {"unstartable": f"the process that watches a run ended with status {keeper.returncode}"}
        report.seek(0)
        return _outcome(json.load(report), job, timeout)


def _outcome(report: dict[str, Any], job: Job, timeout: float | None) -> Outcome:
    """What the keeper's report means for the trial."""
    if "unstartable" in report:
        return report
    if report["late"]:
        return {"reason": f"timed out after {timeout:g} s"}
    if report["status"]:
        return {"reason": _crash_reason(report["status"], report["errors"].strip() or report["out"].strip())}
    lines = report["out"].strip().splitlines()
    last_line = lines[-1].strip() if lines else ""
    if job.argv:
        return _program_outcome(last_line)
    if not last_line:
        return {"reason": "it left Python without returning"}
    return dict(json.loads(last_line))


def _crash_reason(status: int, output: str) -> str:
    """How a process ended, and the last that it wrote. A negative status is the number of a signal."""
    how = f"exit status {status}" if status > 0 else f"ended by signal {-status} ({signal.strsignal(-status)})"
    last_words = "\n".join(output.splitlines()[-_QUOTED_LINES:])[-_QUOTED_CHARACTERS:]
    return f"{how}: {last_words}" if last_words else how


def _program_outcome(last_line: str) -> Outcome:
    if is_number(last_line):
        return {"value": float(last_line)}
    with suppress(ValueError, RecursionError):
        values = json.loads(last_line)
        if isinstance(values, dict):
            return {"value": values}
    return {"reason": f"its last line of output is {last_line[:_QUOTED_RESULT]!r}, not a number or a JSON object"}
