"""From users' targets to an engine's, and from an engine's numbers to users' results."""

from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field import functionals
from onlinekrig.field.atoms import subdivided
from onlinekrig.field.sites import Sites
from onlinekrig.inference.results import Latent, Prediction
from onlinekrig.status import Status
from onlinekrig.stream.intake import NO_FUNCTIONALS
from onlinekrig.stream.state import State

_EMPTY, _UNKNOWN = np.uint8(Status.EMPTY), np.uint8(Status.VARIANCE_UNKNOWN)


def targets(state: State, at: Any) -> tuple[Sites, tuple[int, ...]]:
    """Functionals for every response, and the shape of their results."""
    responses = state.setup.responses
    _, x, parts = functionals.encode(at, state.space, responses)
    return for_responses(state, x, parts, functionals.named_response(at, responses))


def for_responses(state: State, x: Floats, parts: Floats, named: int | None = None) -> tuple[Sites, tuple[int, ...]]:
    q, engine = len(state.setup.responses), state.fitted_engine
    if parts.size and state.fitted_parameters.transform is not None and parts.any():
        raise InputError(NO_FUNCTIONALS)
    if (
        parts.size
        and parts[:, :, 2 + 2 * x.shape[1] :].any()
        and (isinstance(engine, ExactEngine) or len(engine) <= engine.plan.near.count)
    ):
        data = engine.live_rows().sites
        parts = subdivided(x, parts, np.unique(data.x[data.plain], axis=0), engine.prior.kernel)
    if named is not None or q == 1:
        sites = Sites(x, np.full(len(x), named or 0, np.int32), parts)
    else:
        sites = Sites(
            np.repeat(x, q, axis=0), np.tile(np.arange(q, dtype=np.int32), len(x)), np.repeat(parts, q, axis=0)
        )
    engine.prior.check(sites)
    return sites, (len(x),) if named is not None or state.setup.single else (len(x), q)


def reading_noise(state: State, sites: Sites) -> Floats:
    """(n,) the noise variance of a new reading of each functional."""
    noise, channel = state.fitted_parameters.noise, state.channels.of(sites, state.setup)[1]
    return np.append(noise, [0.0, 0.0])[np.where(channel < len(noise), channel, sites.response)]


def mean_needs_variance(state: State) -> bool:
    """Whether the finished mean depends on the engine's variance, as it does under a transform."""
    return state.fitted_parameters.transform is not None


def finish(
    state: State, sites: Sites, estimates: Estimates, shape: tuple[int, ...], noise: Floats | None = None
) -> Prediction:
    (mean, variance, status), known = estimates, state.fitted_parameters.variance_known
    variance = np.maximum(variance, 0.0)
    if noise is not None:
        variance += noise
    if state.calibrator is not None:
        variance *= state.calibrator.factors(sites, mean)
    if not known.all():
        unknown = ~known[sites.response] & (status & Status.NO_VARIANCE.value == 0)
        variance[unknown], status = np.inf, status | unknown * _UNKNOWN
    if np.count_nonzero(status):
        empty = status & _EMPTY > 0
        mean, variance[empty], status = np.where(empty, np.nan, mean), np.nan, np.where(empty, _EMPTY, status)
    mean, variance, transform, latent = (
        mean.reshape(shape),
        variance.reshape(shape),
        state.fitted_parameters.transform,
        None,
    )
    if transform is not None:
        latent = Latent(mean, variance, transform[sites.response.reshape(shape)])
        mean, variance = latent.transform.moments(mean, variance)
    return Prediction(mean, variance, status.reshape(shape), state.version, state.setup.responses, latent)


def scored(state: State, rows: Rows, forecast: Estimates) -> tuple[Floats, Floats, Floats]:
    """(3, readings) forecast, standard deviation and score as users get them; then the score again,
    and the forecast's variance on the engine's scale, zero where there is none.
    """
    mean, spread, status = forecast
    spread, parameters = np.maximum(spread, 0), state.fitted_parameters
    variance = spread * (1.0 if state.calibrator is None else state.calibrator.factors(rows.sites, mean))
    if np.count_nonzero(status) or not parameters.variance_known.all():
        empty = status & _EMPTY > 0
        mean, variance[empty | ~parameters.variance_known[rows.sites.response]] = np.where(empty, np.nan, mean), np.inf
        spread[np.isinf(variance)] = 0
    score = (rows.y - mean) / np.sqrt(np.where(variance, variance, np.inf))
    if parameters.transform is not None:
        mean, variance = parameters.transform[rows.sites.response].moments(mean, variance)
    return np.array([mean, np.sqrt(variance), score]), score, spread
