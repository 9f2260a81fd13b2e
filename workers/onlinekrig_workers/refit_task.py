"""What a worker does for a refit: estimate a candidate, and judge it against the model in use."""

import io
from typing import Any

from onlinekrig.inference import candidates
from onlinekrig.storage import entries, model_file


def fit_candidate(model: bytes, reason: str) -> dict[str, Any]:
    """Estimate new parameters for the content of a model file, and compare them with those that it has.

    In the result, `fit` is the candidate as JSON, and the other keys are the fields of its `Verdict`.
    """
    state = model_file.read(io.BytesIO(model), "the model to refit", engine=False)
    fit, verdict = candidates.fitted_and_judged(state, reason)
    return {"fit": entries.fit_to(fit), **verdict._asdict()}
