"""What a worker does for a refit: estimate a candidate, and judge it against the model in use."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.inference.diagnostics import crps
from onlinekrig.storage import entries, model_file
from onlinekrig.stream import changes, refits
from onlinekrig.stream.readings import Readings
from onlinekrig.stream.state import State

_JUDGED, _CONTEXT = 1000, 20_000  # the latest observations, and how many before them they may rest on


def fit_candidate(model: bytes, reason: str) -> dict[str, Any]:
    """`fit` is the candidate as JSON. `worse` says why it must not be used; it is empty if it may."""
    state = model_file.read(io.BytesIO(model), "the model to refit", engine=False)
    fit = refits.fit(state, reason, threads=1)
    judged = min(_JUDGED, max(fit.rows // 2, 1))
    result: dict[str, Any] = {"fit": entries.fit_to(fit), "worse": "", "crps": None, "crps_before": None}
    if state.parameters is None or state.watch.needed or not state.parameters.variance_known.all():
        return result
    new, old = (_latest_losses(state, parameters, judged) for parameters in (fit.parameters, state.parameters))
    comparable = np.isfinite(old)
    if comparable.sum() < 10:
        return result
    new, old = new[comparable], old[comparable]
    if not np.isfinite(new).all():
        return result | {"worse": "it gives no forecast for readings that the model in use forecasts"}
    result |= {"crps": float(new.mean()), "crps_before": float(old.mean())}
    if (new - old).mean() > max(2 * (new - old).std() / np.sqrt(len(new)), 0.01 * old.mean()):
        result["worse"] = f"its CRPS on the latest {len(new)} readings is {new.mean():.4g}, against {old.mean():.4g}"
    return result


def _latest_losses(state: State, parameters: Parameters, judged: int) -> Floats:
    """The CRPS of each of the latest readings, forecast from those before it. Several responses
    are weighed by their spread.
    """
    held = state.readings.all()[-_CONTEXT - judged :]
    earlier = replace(state, readings=Readings.of(held[:-judged], None, False), setup=replace(state.setup, window=None))
    earlier = earlier.with_engine(parameters)
    _, deviation, score = changes.score_later(earlier, held[-judged:], lambda: earlier)
    spread = np.ma.masked_invalid(held.y).std(axis=0).filled(1.0) if held.y.shape[1] > 1 else 1.0
    return np.asarray(
        (crps(score, np.where(np.isinf(deviation), np.nan, deviation)) / np.maximum(spread, 1e-300)).ravel()
    )
