"""A script that calls the function that its parent hands it, and prints the result as JSON."""

import json
import os
import pickle
import sys
import traceback
from collections.abc import Mapping
from typing import Any


def _plain(value: Any) -> float:
    return float(value.item() if hasattr(value, "item") else value)


def call() -> dict[str, Any]:
    search_path, packed, params, responses = pickle.load(sys.stdin.buffer)
    sys.path[:] = dict.fromkeys([*search_path, *sys.path])
    try:
        function = pickle.loads(packed)
    except Exception as error:
        return {"unstartable": f"the function cannot be loaded in a new process: {error!r}"}
    try:
        result = function(**params)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"in {place.name}, line {place.lineno}"
        return {"reason": f"{type(error).__name__}: {str(error)[:1000]} ({where})"}
    try:
        if isinstance(result, Mapping):
            return {"value": {name: _plain(result[name]) for name in responses if name in result}}
        return {"value": _plain(result)}
    except (TypeError, ValueError, OverflowError):
        return {"reason": f"it returned {repr(result)[:200]}, not a number or a mapping of numbers"}


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "w") as report:
        os.dup2(2, 1)  # what the function prints must not mix with its result
        json.dump(call(), report)
