"""What a worker does for a refit: estimate a candidate, and judge it against the model in use."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import get_client, get_worker, worker_client

from onlinekrig.inference import candidates
from onlinekrig.storage import entries, model_file
from onlinekrig_workers.fits import spread_over

_FEWEST_SPREAD_ROWS = 5000  # with fewer, an evaluation takes about as long as its tasks' journeys


def fit_candidate(model: bytes, reason: str) -> dict[str, Any]:
    """Estimate new parameters for the content of a model file, and compare them with those that it has.

    In the result, `fit` is the candidate as JSON, and the other keys are the fields of its `Verdict`.
    """
    state = model_file.read(io.BytesIO(model), "the model to refit", engine=False)
    with _other_workers(len(state.readings)) as client, spread_over(client):
        fit, verdict = candidates.fitted_and_judged(state, reason)
    return {"fit": entries.fit_to(fit), **verdict._asdict()}


@contextmanager
def _other_workers(rows: int) -> Iterator[Any]:
    """A client for this task, if it runs on one of several workers and has rows enough to share. Else None."""
    if rows < _FEWEST_SPREAD_ROWS or not _is_one_of_several():
        yield None
        return
    with worker_client() as client:  # which frees the task's thread for the parts
        yield client


def _is_one_of_several() -> bool:
    try:
        get_worker()
    except ValueError:
        return False
    return len(get_client().nthreads()) > 1
