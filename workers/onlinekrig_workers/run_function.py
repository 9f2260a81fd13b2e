"""A script that calls the function that its parent hands it, and prints the result as JSON.

It imports nothing of onlinekrig, so that a run starts quickly.
"""

import json
import os
import pickle
import sys
import traceback
from collections.abc import Mapping
from typing import Any

# Characters that the reason of a failure quotes.
_LONGEST_ERROR = 1000
_LONGEST_RESULT = 200
_STDOUT = 1
_STDERR = 2


def call() -> dict[str, Any]:
    """Read what `evaluations.function_jobs` packed, and return an `Outcome` of run_task.py."""
    search_path, packed_function, params, responses = pickle.load(sys.stdin.buffer)
    sys.path[:] = dict.fromkeys([*search_path, *sys.path])  # the function may need its caller's modules
    try:
        function = pickle.loads(packed_function)
    except Exception as error:
        return {"unstartable": f"the function cannot be loaded in a new process: {error!r}"}
    try:
        result = function(**params)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"in {place.name}, line {place.lineno}"
        return {"reason": f"{type(error).__name__}: {str(error)[:_LONGEST_ERROR]} ({where})"}
    try:
        if isinstance(result, Mapping):
            return {"value": {name: _as_float(result[name]) for name in responses if name in result}}
        return {"value": _as_float(result)}
    except (TypeError, ValueError, OverflowError):
        return {"reason": f"it returned {repr(result)[:_LONGEST_RESULT]}, not a number or a mapping of numbers"}


def _as_float(value: Any) -> float:
    """A number, or an array or tensor that holds one."""
    return float(value.item() if hasattr(value, "item") else value)


if __name__ == "__main__":
    with os.fdopen(os.dup(_STDOUT), "w") as report:
        os.dup2(_STDERR, _STDOUT)  # what the function prints must not mix with its result
        json.dump(call(), report)
