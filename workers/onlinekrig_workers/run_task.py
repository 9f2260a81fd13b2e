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

Outcome = dict[str, Any]  # one of `value`, the `reason` of a failure, and why it is `unstartable`


@dataclass(frozen=True)
class Job:
    """A command, or else the `call` that run_function.py reads."""

    folder: str
    argv: tuple[str, ...] = ()
    call: bytes = b""


def _script(name: str) -> list[str]:
    return [sys.executable, "-P", str(Path(__file__).with_name(name))]


def run_job(job: Job, timeout: float | None, yields_thread: bool) -> Outcome:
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
            if task.state not in ("executing", "long-running") or worker.status.name in ("closing", "closed"):
                return {"unstartable": "the run was called off"}
            with suppress(subprocess.TimeoutExpired):
                keeper.wait(0.2)
        if keeper.returncode:
            return {"unstartable": f"the process that watches a run ended with status {keeper.returncode}"}
        report.seek(0)
        return _outcome(json.load(report), job, timeout)


def _outcome(report: dict[str, Any], job: Job, timeout: float | None) -> Outcome:
    if "unstartable" in report:
        return report
    if report["late"]:
        return {"reason": f"timed out after {timeout:g} s"}
    if status := report["status"]:
        how = f"exit status {status}" if status > 0 else f"ended by signal {-status} ({signal.strsignal(-status)})"
        words = "\n".join((report["errors"].strip() or report["out"].strip()).splitlines()[-3:])[-1000:]
        return {"reason": f"{how}: {words}" if words else how}
    last = "".join(report["out"].strip().splitlines()[-1:]).strip()
    if not job.argv:
        return dict(json.loads(last)) if last else {"reason": "it left Python without returning"}
    if is_number(last):
        return {"value": float(last)}
    with suppress(ValueError, RecursionError):
        if isinstance(values := json.loads(last), dict):
            return {"value": values}
    return {"reason": f"its last line of output is {last[:200]!r}, not a number or a JSON object"}
