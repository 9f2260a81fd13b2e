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

_MOST_JUDGED = 1000  # the latest observations, on which the two models are compared
_CONTEXT = 20_000  # how many before those their forecasts may rest on, which bounds the cost
_FEWEST_COMPARED = 10  # fewer losses cannot show that a candidate is worse
# Half of a fit's rows are compared, so one on fewer goes unchecked. It may replace only one that had no more.
_FEWEST_ROWS = 2 * _FEWEST_COMPARED
# A candidate is rejected only if its extra loss is both beyond chance and large enough to matter.
_STANDARD_ERRORS = 2
_SHARE_OF_LOSS = 0.01
_SMALLEST_SPREAD = 1e-300  # a constant response must not cause a division by zero


def fit_candidate(model: bytes, reason: str) -> dict[str, Any]:
    """Estimate new parameters for the content of a model file, and compare them with those that it has.

    In the result, `fit` is the candidate as JSON. `worse` says why it must not be used, and is empty if
    it may. `crps` and `crps_before` are its mean loss and that of the model in use, if they were compared.
    """
    state = model_file.read(io.BytesIO(model), "the model to refit", engine=False)
    fit = refits.fit(state, reason, threads=1)
    result: dict[str, Any] = {"fit": entries.fit_to(fit), "worse": "", "crps": None, "crps_before": None}
    in_use = state.parameters
    if in_use is None or not in_use.variance_known.all():
        return result  # there is nothing sound to compare it with
    rows_before = state.watch.fitted_rows
    rows = len(state.readings)
    if rows < min(_FEWEST_ROWS, rows_before):
        return result | {"worse": f"too few observations are held: {rows}, against {rows_before:,} before"}
    if state.watch.needed:
        return result  # the model in use cannot serve these readings
    judged = min(_MOST_JUDGED, max(fit.rows // 2, 1))
    return result | _compare(_latest_losses(state, fit.parameters, judged), _latest_losses(state, in_use, judged))


def _compare(new: Floats, old: Floats) -> dict[str, Any]:
    """The verdict on a candidate's losses, paired with those of the model in use, as keys of the result."""
    comparable = np.isfinite(old)
    if comparable.sum() < _FEWEST_COMPARED:
        return {}
    new = new[comparable]
    old = old[comparable]
    if not np.isfinite(new).all():
        return {"worse": "it gives no forecast for readings that the model in use forecasts"}
    verdict: dict[str, Any] = {"crps": float(new.mean()), "crps_before": float(old.mean())}
    extra = new - old
    standard_error = extra.std() / np.sqrt(len(extra))
    if extra.mean() > max(_STANDARD_ERRORS * standard_error, _SHARE_OF_LOSS * old.mean()):
        verdict["worse"] = f"its CRPS on the latest {len(new)} readings is {new.mean():.4g}, against {old.mean():.4g}"
    return verdict


def _latest_losses(state: State, parameters: Parameters, judged: int) -> Floats:
    """The CRPS of each of the latest `judged` readings, forecast from those before it.

    With several responses, each one's losses are divided by its standard deviation.
    """
    held = state.readings.all()[-_CONTEXT - judged :]
    context = Readings.of(held[:-judged], None, False)
    earlier = replace(state, readings=context, setup=replace(state.setup, window=None)).with_engine(parameters)
    _, deviation, score = changes.score_later(earlier, held[-judged:], lambda: earlier)
    losses = crps(score, np.where(np.isinf(deviation), np.nan, deviation))
    if held.y.shape[1] > 1:
        spread = np.ma.masked_invalid(held.y).std(axis=0).filled(1.0)
        losses = losses / np.maximum(spread, _SMALLEST_SPREAD)
    return np.asarray(losses.ravel())
