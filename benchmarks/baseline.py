"""Running a piece of a benchmark in a fresh process, on this code or on an earlier commit's."""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

PROJECT = Path(__file__).resolve().parents[1]
FIRST_RELEASE = "2819c7b"

_CALL = """
import importlib, json, sys
module, name, arguments = sys.argv[1:]
print("\\n" + json.dumps(getattr(importlib.import_module(module), name)(*json.loads(arguments))))
"""


def source_of(commit: str | None) -> Path:
    """A folder with the packages as they were at a commit. It is kept, so that its kernels compile only once."""
    if commit is None:
        return PROJECT
    folder = user_cache_path("onlinekrig") / f"source-{commit}"
    if not folder.exists():
        command = ["git", "archive", commit, "onlinekrig", "workers"]
        archive = subprocess.run(command, cwd=PROJECT, capture_output=True, check=True).stdout
        partial = folder.with_name(f"{folder.name}-{os.getpid()}")
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(partial, filter="data")
        partial.rename(folder)
    return folder


def run_on(commit: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a benchmark's function on that commit, or on this code for None. Arguments and result are JSON.

    The function's module, and all that it imports, must load on that commit.
    """
    source = source_of(commit)
    script = Path(function.__code__.co_filename).resolve()
    path = os.pathsep.join(map(str, [source, source / "workers", script.parent]))
    command = [sys.executable, "-P", "-c", _CALL, script.stem, function.__name__, json.dumps(arguments)]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])
