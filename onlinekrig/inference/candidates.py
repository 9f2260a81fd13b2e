"""Judging new parameters against those in use, before a refit in the background replaces them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.field.limits import ABOVE, BELOW
from onlinekrig.fitting import sharing
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.inference.diagnostics import crps
from onlinekrig.inference.finishing import finish, reading_noise
from onlinekrig.stream import changes, refits
from onlinekrig.stream.readings import Batch, Readings, sites_of_every_response
from onlinekrig.stream.screening import review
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
# A forecast that is not Gaussian is judged by 40 quantiles. They are made for a block of readings at a time.
_LEVELS = ((np.arange(40) + 0.5) / 40)[:, None, None]
_BLOCKS = 20


class Verdict(NamedTuple):
    """How a candidate compares with the parameters in use."""

    worse: str = ""  # why it must not be used; empty if it may
    crps: float | None = None  # its mean loss, if the two were compared
    crps_before: float | None = None  # and that of the parameters in use


def fitted_and_judged(state: State, reason: str) -> tuple[refits.Fit, Verdict]:
    """Estimate new parameters on one core, and compare them with those that the state has."""
    fit = refits.fit(state, reason, threads=1)
    return fit, _judged(state, fit)


def _judged(state: State, fit: refits.Fit) -> Verdict:
    in_use = state.parameters
    if in_use is None or not in_use.variance_known.all():
        return Verdict()  # there is nothing sound to compare it with
    rows_before = state.watch.fitted_rows
    rows = len(state.readings)
    if rows < min(_FEWEST_ROWS, rows_before):
        return Verdict(f"too few observations are held: {rows}, against {rows_before:,} before")
    if state.watch.needed:
        return Verdict()  # the model in use cannot serve these readings
    state = _without_copies_and_strays(state)
    judged = min(_MOST_JUDGED, max(min(fit.rows, len(state.readings)) // 2, 1))
    losses = partial(_latest_losses, state, judged=judged, not_gaussian=_not_gaussian(state, fit.parameters))
    return _compare(losses(fit.parameters), losses(in_use))


def _without_copies_and_strays(state: State) -> State:
    """A copy is forecast best by a model without noise, so it must not count in a comparison."""
    screened = review.screened(state)
    counted = review.counted(screened, state.readings.all())
    return replace(screened, readings=Readings.of(counted, None, False))


def _compare(new: Floats, old: Floats) -> Verdict:
    """The verdict on a candidate's losses, paired with those of the model in use."""
    comparable = np.isfinite(old)
    if comparable.sum() < _FEWEST_COMPARED:
        return Verdict()
    new = new[comparable]
    old = old[comparable]
    if not np.isfinite(new).all():
        return Verdict("it gives no forecast for readings that the model in use forecasts")
    worse = ""
    extra = new - old
    standard_error = extra.std() / np.sqrt(len(extra))
    if extra.mean() > max(_STANDARD_ERRORS * standard_error, _SHARE_OF_LOSS * old.mean()):
        worse = f"its CRPS on the latest {len(new)} readings is {new.mean():.4g}, against {old.mean():.4g}"
    return Verdict(worse, crps=float(new.mean()), crps_before=float(old.mean()))


def _not_gaussian(state: State, candidate: Parameters) -> Bools:
    """Which responses have limits among their readings, or a transform or a floor under either set of parameters."""
    found = np.asarray(state.readings.all().sides.any(axis=0))
    for parameters in (state.fitted_parameters, candidate):
        if parameters.transform is not None:
            found |= ~np.isnan(parameters.transform.exponent)
    return found


def _latest_losses(state: State, parameters: Parameters, judged: int, not_gaussian: Bools) -> Floats:
    """The CRPS of each of the latest `judged` readings, forecast from those before it.

    With several responses, each one's losses are divided by its standard deviation.
    """
    sharing.pause()
    held = state.readings.all()[-_CONTEXT - judged :]
    latest = held[-judged:]
    context = Readings.of(held[:-judged], None, False)
    earlier = replace(state, readings=context, setup=replace(state.setup, window=None)).with_engine(parameters)
    earlier = earlier.settled()
    losses = np.full(latest.y.shape, np.nan)
    if not not_gaussian.all():
        _, deviation, score = changes.score_later(earlier, latest, lambda: earlier)
        losses = crps(score, np.where(np.isinf(deviation), np.nan, deviation))
    if not_gaussian.any():
        losses = np.where(not_gaussian, _quantile_losses(_forecast_quantiles(earlier, latest), latest), losses)
    if held.y.shape[1] > 1:
        spread = np.ma.masked_invalid(held.y).std(axis=0).filled(1.0)
        losses = losses / np.maximum(spread, _SMALLEST_SPREAD)
    return np.asarray(losses.ravel())


def _forecast_quantiles(state: State, batch: Batch) -> Floats:
    """(levels, n, responses) the quantiles of each reading, from the state and the batch's earlier blocks."""
    quantiles = []
    for rows in np.array_split(np.arange(len(batch)), min(_BLOCKS, len(batch))):
        block = batch[rows]
        sites = sites_of_every_response(block.x, block.parts, block.y.shape[1])
        forecast = finish(state, sites, state.fitted_engine.predict(sites), block.y.shape, reading_noise(state, sites))
        quantiles.append(forecast.quantile(_LEVELS))
        state, _ = changes.observe(state, block.unjudged())
    return np.concatenate(quantiles, axis=1)


def _quantile_losses(quantiles: Floats, batch: Batch) -> Floats:
    """(n, responses) the CRPS as twice the mean pinball loss, which holds for a forecast of any shape.

    A forecast counts as the limit where it lies beyond one, since no reading could have told the difference.
    That goes for the measured readings too, or the loss would reward forecasts that shun the limits.
    """
    y, sides = batch.y, batch.sides
    lowest_limit = np.where(sides == BELOW, y, np.inf).min(axis=0)
    highest_limit = np.where(sides == ABOVE, y, -np.inf).max(axis=0)
    low = np.where(sides == BELOW, y, np.where(lowest_limit <= y, lowest_limit, -np.inf))
    high = np.where(sides == ABOVE, y, np.where(highest_limit >= y, highest_limit, np.inf))
    miss = y - np.clip(quantiles, low, high)
    return np.asarray(2 * np.maximum(_LEVELS * miss, (_LEVELS - 1) * miss).mean(axis=0))
