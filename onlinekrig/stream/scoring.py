"""Scoring readings against their forecasts."""

from typing import NamedTuple, TypeAlias

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import Rows
from onlinekrig.field.angles import nearest
from onlinekrig.status import Status
from onlinekrig.stream.observations.kind import Moments, StateView

Scores: TypeAlias = Floats
"""Forecasts, their standard deviations and the scores, stacked along the first axis in this order."""

FORECAST, STD, SCORE = range(3)
QUANTITIES = 3  # the length of that axis

_EMPTY = np.uint8(Status.EMPTY)


class Scored(NamedTuple):
    """Readings against their forecasts."""

    table: Scores  # (3, readings) as users get them: calibrated, and on the response's scale
    score: Floats  # (reading - forecast) / standard deviation, on the engine's scale
    variance: Floats  # the forecast's, uncalibrated and on the engine's scale; zero where there is none


def with_noise(field: Estimates, noise: Floats) -> Estimates:
    """The forecast of readings, from an engine's estimates of the field and the readings' noise."""
    return Estimates(field.mean, np.maximum(field.variance, 0) + noise, field.status)


def scored(state: StateView, rows: Rows, forecast: Estimates) -> Scored:
    """Score rows on the engine's scale against a forecast whose variance includes their noise."""
    parameters = state.fitted_parameters
    mean = forecast.mean
    engine_variance = np.maximum(forecast.variance, 0)
    if state.calibrator is None:
        variance = engine_variance.copy()
    else:
        variance = engine_variance * state.calibrator.factors(rows.sites, mean, engine_variance)

    if np.count_nonzero(forecast.status) or not parameters.variance_known.all():
        empty = (forecast.status & _EMPTY) > 0
        mean = np.where(empty, np.nan, mean)
        variance[empty | ~parameters.variance_known[rows.sites.response]] = np.inf
        engine_variance[np.isinf(variance)] = 0

    if parameters.compass is not None:  # so that the error is the shorter way round
        mean = np.where(parameters.compass.angular[rows.sites.response], nearest(mean, rows.y), mean)
    # A forecast without variance is that of an exact repeat, whose score is zero.
    score = (rows.y - mean) / np.sqrt(np.where(variance == 0, np.inf, variance))
    finished = on_response_scale(state, rows.sites.response, mean, variance)
    table = np.array([finished.mean, np.sqrt(finished.variance), score])
    return Scored(table, score, engine_variance)


def on_response_scale(state: StateView, response: Ints, mean: Floats, variance: Floats) -> Moments:
    """Let each kind of reading finish the engine's Gaussians. `response` is shaped like `mean`."""
    moments = Moments(mean, variance)
    for kind in reversed(state.kinds):
        moments = kind.finish(state.fitted_parameters, response, moments)
    return moments
