"""Scoring intervals against forecasts.

An interval has no one error. Its score is a quantile of the errors that it allows, at a share that its id picks
(the randomized quantile residual of Dunn and Smyth, 1996). So scores stay standard normal under a right model, and
coverage, calibration and the refit policy need no special case.
"""

from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.prior import Estimates
from onlinekrig.stream.intervals import truncated
from onlinekrig.stream.intervals.ends import Ends, ends_of
from onlinekrig.stream.intervals.propagation import from_the_others
from onlinekrig.stream.intervals.stand_ins import StandIns, has_spread
from onlinekrig.stream.observations.kind import StateView
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.scoring import SCORE, Scores, scored, with_noise

_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples spread most evenly between 0 and 1
_LEAST_SHARE = 0.005  # so that a reading which agrees with its forecast never scores as wild


def table_of(state: StateView, batch: Batch, ends: Ends, forecast: Estimates) -> Scores:
    """As `Scored.table`, for a forecast whose variance includes the readings' own noise."""
    table = scored(state, ends.rows, forecast).table
    with np.errstate(invalid="ignore"):  # an open end over an unknown variance
        low, high = (scored(state, replace(ends.rows, y=end), forecast).score for end in (ends.low, ends.high))
    known = low < high
    owner, response = np.nonzero(batch.measured)
    share = ((batch.id[owner] + 1) * _GOLDEN + response * np.sqrt(2)) % 1
    share = np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE)
    table[SCORE, known] = truncated.quantile(low[known], high[known], share[known])
    return table


def judged(state: StateView, batch: Batch, field: Estimates) -> tuple[Scores, Floats]:
    """Any readings against estimates of the field: `Scored.table`, and the value to take as observed.

    For a reading beyond a limit that value is the one that has its score, as the limit itself was not read.
    """
    observed = batch.y[batch.measured]
    ends = ends_of(state, batch)
    rows = state.on_engine_scale(state.measured_rows(batch)[0]) if ends is None else ends.rows
    forecast = with_noise(field, state.fitted_engine.prior.noise.of(rows))
    if ends is None:
        return scored(state, rows, forecast).table, observed
    table = table_of(state, batch, ends, forecast)
    one_above = scored(state, replace(rows, y=forecast.mean + np.sqrt(forecast.variance)), forecast).score
    with np.errstate(divide="ignore", invalid="ignore"):
        values = forecast.mean + np.sqrt(forecast.variance) * table[SCORE] / one_above
    for kind in reversed(state.kinds):
        values = kind.finish_samples(state.fitted_parameters, rows.sites.response, values)
    return table, np.where((batch.sides[batch.measured] != 0) & np.isfinite(values), values, observed)


def log_likelihood_gap(state: StateView, batch: Batch) -> float:
    """What to add to the log likelihood of held readings' stand-ins, to get that of their intervals."""
    ends = ends_of(state, batch)
    if ends is None:
        return 0.0
    noise = state.fitted_engine.prior.noise.of(ends.rows)
    forecast = with_noise(from_the_others(state, batch, ends.is_interval), noise)
    known = has_spread(forecast)
    mean, variance = forecast.mean[known], forecast.variance[known]
    shift, extra = (each[known] for each in StandIns.of(batch))
    mass = truncated.log_mass(*((end[known] - mean) / np.sqrt(variance) for end in (ends.low, ends.high)))
    miss = ends.rows.y[known] + shift - mean
    return float(np.sum(mass + (np.log(2 * np.pi * (variance + extra)) + miss**2 / (variance + extra)) / 2))
