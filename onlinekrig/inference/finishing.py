"""From users' targets to an engine's, and from an engine's numbers to users' results."""

from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import EXACT
from onlinekrig.field import functionals
from onlinekrig.field.atoms import subdivided
from onlinekrig.field.sites import Sites
from onlinekrig.field.transform import BoxCox
from onlinekrig.inference import coverage
from onlinekrig.inference.results import Latent, Prediction
from onlinekrig.status import STATUS_TYPE, Status
from onlinekrig.stream.observations.kind import Moments
from onlinekrig.stream.readings import sites_of_every_response
from onlinekrig.stream.scoring import on_response_scale
from onlinekrig.stream.state import State

# As bytes, so that arrays of flags stay bytes.
_EMPTY = np.uint8(Status.EMPTY)
_NO_VARIANCE = np.uint8(Status.NO_VARIANCE)
_VARIANCE_UNKNOWN = np.uint8(Status.VARIANCE_UNKNOWN)


def targets(state: State, at: Any) -> tuple[Sites, tuple[int, ...]]:
    """The functionals that a user's targets ask for, and the shape of their results."""
    responses = state.setup.responses
    _, x, parts = functionals.encode(at, state.space, responses)
    return for_responses(state, x, parts, functionals.named_response(at, responses))


def for_responses(state: State, x: Floats, parts: Floats, named: int | None = None) -> tuple[Sites, tuple[int, ...]]:
    """Encoded targets, once for every response or only for the `named` one, and the shape of their results."""
    engine = state.fitted_engine
    responses = len(state.setup.responses)
    if parts.size:
        for kind in state.kinds:
            kind.check_targets(parts)
        assert not (state.fitted_parameters.floored and parts.any()), "`for_functionals` gives the state for these"
        parts = _with_blocks_split(engine, x, parts)
    if named is None:
        sites = sites_of_every_response(x, parts, responses)
    else:
        sites = Sites(x, np.full(len(x), named, np.int32), parts)
    engine.prior.check(sites)
    if named is not None or state.setup.single:
        return sites, (len(x),)
    return sites, (len(x), responses)


def _with_blocks_split(engine: Engine, x: Floats, parts: Floats) -> Floats:
    """The parts, with blocks subdivided according to the data, if every target is conditioned on all of them."""
    has_blocks = Sites(x, np.zeros(len(x), np.int32), parts).half_widths.any()
    sees_all_rows = engine.neighbor_count is None or len(engine) <= engine.neighbor_count
    if not (has_blocks and sees_all_rows):
        return parts
    data = engine.live_rows().sites
    return subdivided(x, parts, np.unique(data.x[data.plain], axis=0), engine.prior.kernel)


def reading_noise(state: State, sites: Sites) -> Floats:
    """(n,) the noise variance of a new reading of each functional."""
    variances = state.fitted_parameters.noise
    _, channel = state.channels.of(sites, state.setup)
    # A functional of a sort that was never fitted takes the noise of its response.
    is_fitted = (channel >= 0) & (channel < len(variances))
    noise = variances[np.where(is_fitted, channel, sites.response)]
    return np.where(channel == EXACT, 0.0, noise)


def mean_needs_variance(state: State) -> bool:
    """Whether the finished mean depends on the engine's variance, as it does under a transform."""
    return bool(state.fitted_parameters.floored) or any(kind.mean_needs_variance for kind in state.kinds)


def finish(
    state: State,
    sites: Sites,
    estimates: Estimates,
    shape: tuple[int, ...],
    noise: Floats | None = None,
    of_truth: bool = True,
) -> Prediction:
    """An engine's estimates as a prediction of this shape: calibrated, flagged, and on the responses' scale.

    With `noise`, it is of new readings that have those variances, rather than of the field. Without `of_truth`
    it is to be compared with held readings, so the errors of their clusters' levels are not added.
    """
    flagged = calibrated(state, sites, estimates, noise, of_truth)
    mean = flagged.mean.reshape(shape)
    variance = flagged.variance.reshape(shape)
    response = sites.response.reshape(shape)
    finished = on_response_scale(state, response, mean, variance)
    status = with_time_flag(state, sites.x, flagged.status).reshape(shape)
    latent = None
    if finished.transform is not None:
        latent = Latent(mean, variance, finished.transform)
        status[_rests_on_variance(state, response, finished.mean, latent)] |= Status.MEAN_FROM_VARIANCE.value
    compass = state.fitted_parameters.compass
    if compass is not None:
        latent = _with_angles(latent, finished, compass.angular[response])
    return Prediction(
        mean=finished.mean,
        variance=finished.variance,
        status=status,
        version=state.version,
        responses=state.setup.responses,
        _latent=latent,
    )


def calibrated(
    state: State, sites: Sites, estimates: Estimates, noise: Floats | None = None, of_truth: bool = True
) -> Estimates:
    """The first half of `finish`, which stays on the engine's scale."""
    variance = np.maximum(estimates.variance, 0.0)
    if noise is not None:
        variance += noise
    if state.calibrator is not None:
        variance *= state.calibrator.factors(sites, estimates.mean, variance)
        if of_truth:
            variance += state.calibrator.shared_variance(sites)
    return _flagged(state, sites, Estimates(estimates.mean, variance, estimates.status))


def with_time_flag(state: State, x: Floats, status: Array) -> Array:
    """An engine's flags at these points as users get them, with OUTSIDE_TIME where that applies to a value."""
    status = status.astype(STATUS_TYPE)
    is_outside = coverage.flagged(state, x)
    if is_outside is not None:
        status[is_outside & (status != _EMPTY)] |= Status.OUTSIDE_TIME.value
    return status


def _rests_on_variance(state: State, response: Ints, mean: Floats, latent: Latent) -> Bools:
    """Where the variance lifts the mean above the median to twice that, or to twice the largest reading.

    A lift below the average reading is none: that much is the skewness of the field, which the readings do show.
    """
    median = latent.transform.inverse(latent.mean)
    sizes = state.fitted_parameters.sizes
    with np.errstate(invalid="ignore"):  # both may have overflowed
        lift = np.where(np.isposinf(mean), np.inf, mean - median)
    if sizes is None:  # nothing was estimated, so the readings give no measure; only a logarithm can run away
        return np.asarray((latent.transform.exponent == 0) & (lift > median))
    is_high = mean > 2 * np.minimum(median, sizes.largest[response])
    return np.asarray(~np.isnan(latent.transform.exponent) & is_high & (lift > sizes.average[response]))


def _with_angles(latent: Latent | None, finished: Moments, angular: Bools) -> Latent:
    """The Gaussians, of which those of angles are finished already."""
    if latent is None:
        untransformed = BoxCox(exponent=np.full(angular.shape, np.nan), pivot=np.ones(angular.shape))
        return Latent(finished.mean, finished.variance, untransformed, angular)
    mean = np.where(angular, finished.mean, latent.mean)
    return Latent(mean, np.where(angular, finished.variance, latent.variance), latent.transform, angular)


def finish_samples(state: State, sites: Sites, values: Floats) -> Floats:
    """(realizations, sites) simulated values, taken from the engine's scale to the responses'."""
    for kind in reversed(state.kinds):
        values = kind.finish_samples(state.fitted_parameters, sites.response, values)
    return values


def _flagged(state: State, sites: Sites, estimates: Estimates) -> Estimates:
    """With an infinite variance where the response's is not known yet, and NaN where there is no estimate."""
    mean, variance, status = estimates
    known = state.fitted_parameters.variance_known
    if not known.all():
        unknown = ~known[sites.response] & ((status & _NO_VARIANCE) == 0)
        variance = np.where(unknown, np.inf, variance)
        status = np.where(unknown, status | _VARIANCE_UNKNOWN, status)
    if np.count_nonzero(status):
        empty = (status & _EMPTY) > 0
        mean = np.where(empty, np.nan, mean)
        variance = np.where(empty, np.nan, variance)
        status = np.where(empty, _EMPTY, status)
    return Estimates(mean, variance, status)
