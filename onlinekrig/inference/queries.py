"""What a model's reading methods compute. Each function takes a state with parameters and an engine."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from onlinekrig.aliases import Table
from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.angular import linear_part
from onlinekrig.engines.prior import Estimates
from onlinekrig.errors import unknown_name
from onlinekrig.field.functionals import Functional, encode
from onlinekrig.field.labelled import cells_of, is_labelled
from onlinekrig.field.sites import Sites
from onlinekrig.field.unplaced import with_stand_ins
from onlinekrig.fitting.variogram import Lags, Variogram, variogram
from onlinekrig.inference import groups
from onlinekrig.inference.finishing import (
    finish,
    for_responses,
    mean_needs_variance,
    reading_noise,
    targets,
    with_time_flag,
)
from onlinekrig.inference.lag_factors import lag_factors
from onlinekrig.inference.predictors import estimates, refuse_unless_kriging
from onlinekrig.inference.results import Prediction, over_cells
from onlinekrig.inference.simulation import simulate
from onlinekrig.status import Status
from onlinekrig.stream.intervals.face_value import for_functionals
from onlinekrig.stream.screening import review, verdicts
from onlinekrig.stream.state import State

Places: TypeAlias = Table | Functional
"""Points, as a table of their factors, or functionals such as `Derivative` and `Block`."""

DEFAULT_BINS = 15  # of a variogram: enough to show its shape, with many pairs in each


def _state_for(state: State, at: Places) -> State:
    """The state that can answer for these places."""
    if isinstance(at, Functional) and state.fitted_parameters.floored:
        _, _, parts = encode(at, state.space, state.setup.responses)
        if parts.any():
            return for_functionals(state)
    return state


def _targets(state: State, at: Places) -> tuple[Sites, tuple[int, ...], Bools | None]:
    """`targets`, and which of the sites only stand in for points that are masked; None if none does."""
    points, unplaced = with_stand_ins(at, state.space.names)
    sites, shape = targets(state, points)
    if unplaced is None:
        return sites, shape, None
    return sites, shape, np.repeat(np.broadcast_to(unplaced, shape[0]), math.prod(shape[1:]))


def _emptied(found: Estimates, unplaced: Bools | None) -> Estimates:
    if unplaced is None:
        return found
    return Estimates(found.mean, found.variance, np.where(unplaced, np.uint8(Status.EMPTY), found.status))


def predict(state: State, at: Places, include_noise: bool = False) -> Prediction:
    """The field at points or functionals, or with `include_noise` a new reading there."""
    state = _state_for(state, at)
    sites, shape, unplaced = _targets(state, at)
    prediction = _predict_sites(state, sites, shape, include_noise, unplaced)
    if is_labelled(at):
        return over_cells(prediction, cells_of(at, state.space.names))
    return prediction


def predict_encoded(state: State, x: Floats, include_noise: bool = False) -> Prediction:
    """`predict` at (n, factors) points in the model's own numbers."""
    return _predict_sites(state, *for_responses(state, x, Sites.points(x).parts), include_noise)


def _predict_sites(
    state: State, sites: Sites, shape: tuple[int, ...], include_noise: bool, unplaced: Bools | None = None
) -> Prediction:
    found = _emptied(estimates(state, sites), unplaced)
    noise = reading_noise(state, sites) if include_noise else None
    return finish(state, sites, found, shape, noise)


def predict_mean(state: State, at: Places) -> Floats:
    """The mean of `predict`, without computing the variance unless the mean depends on it."""
    state = _state_for(state, at)
    if mean_needs_variance(state):
        return predict(state, at).mean
    sites, shape, unplaced = _targets(state, at)
    found = _emptied(estimates(state, sites, variance=False), unplaced)
    return np.where(found.status & Status.EMPTY.value, np.nan, found.mean).reshape(shape)


def realizations(state: State, at: Places, n: int, seed: int | None, conditional: bool, method: str) -> Floats:
    """n simulated fields, each in the shape of a prediction at these places."""
    state = _state_for(state, at)
    sites, shape, unplaced = _targets(state, at)
    values = simulate(state, sites, n, seed, conditional, method).reshape(n, *shape)
    return values if unplaced is None else np.where(unplaced.reshape(shape), np.nan, values)


def realizations_encoded(state: State, x: Floats, n: int, seed: int | None) -> tuple[Floats, Array]:
    """n conditional fields at points in the model's own numbers, and which values are EMPTY or OUTSIDE_TIME."""
    sites, shape = for_responses(state, x, Sites.points(x).parts)
    values = simulate(state, sites, n, seed, conditional=True, method="auto").reshape(n, len(sites))
    status = with_time_flag(state, sites.x, np.isnan(values[0]) * Status.EMPTY.value)
    return values.reshape(n, *shape), status.reshape(shape)


def cross_validate(state: State, include_noise: bool, numbers: Ints | None = None) -> Prediction:
    """Each held observation predicted from all the others, or with `numbers` from those of the other groups.

    A response that it did not measure is EMPTY.
    """
    refuse_unless_kriging(state, "closed-form cross-validation")
    engine = state.fitted_engine
    batch = state.readings.all()
    responses = len(state.setup.responses)
    # The result has an entry for each response of each observation, and the engine a row for each measured one.
    sites = Sites(
        x=np.repeat(batch.x, responses, axis=0),
        response=np.tile(np.arange(responses), len(batch)),
        parts=np.repeat(batch.parts, responses, axis=0),
    )
    measured = ~np.isnan(batch.y).ravel()
    mean = np.zeros(len(sites))
    variance = np.zeros(len(sites))
    status = np.full(len(sites), Status.EMPTY, np.uint8)
    noise = np.zeros(len(sites))
    if measured.any():
        readings, owner = state.engine_rows(batch)
        mean[measured], variance[measured], status[measured] = groups.leave_out(engine, readings, owner, numbers)
        if include_noise:
            undoubted, _ = state.measured_rows(batch)
            noise[measured] = engine.prior.noise.of(undoubted)
    shape = (len(batch),) if state.setup.single else (len(batch), responses)
    source = verdicts.originals(state.memory, batch)  # a copy would otherwise be predicted from its original
    found = Estimates(mean[source], variance[source], status[source])
    return finish(state, sites, found, shape, noise, of_truth=False)


def response_variogram(
    state: State,
    response: str | None,
    direction: float | None = None,
    bins: int | ArrayLike = DEFAULT_BINS,
    cutoff: float | None = None,
) -> Variogram:
    """The empirical variogram of one response, by default the first, beside the model's."""
    names = state.setup.responses
    if response is not None and response not in names:
        raise unknown_name("response", response, names)
    position = 0 if response is None else names.index(response)
    engine = state.fitted_engine
    rows = linear_part(engine).live_rows()
    own_rows = rows[(rows.sites.response == position) & ~review.are_strays(state, rows.sites.x)]
    lags = Lags.checked(bins, cutoff)
    factors = lag_factors(state, state.problem(own_rows), lags.edges is not None)
    return variogram(engine.prior, own_rows, factors, direction, lags, _scale_name(state, position))


def _scale_name(state: State, response: int) -> str:
    """The scale on which the engine holds a response."""
    if state.setup.transform[response] == "angle":
        return "angle"
    exponent = np.atleast_1d(transform_exponent(state))[response]
    if np.isnan(exponent):
        return "original"
    return "log" if exponent == 0 else f"Box-Cox {exponent:.3g}"


def noise_variance(state: State) -> float | Floats:
    """The noise variance of each response's values."""
    # Further entries belong to slopes and sums, which have noise of their own.
    return _by_response(state, state.fitted_parameters.noise[: len(state.setup.responses)])


def transform_exponent(state: State) -> float | Floats:
    """The Box-Cox exponent of each response; NaN for one without a transform."""
    transform = state.fitted_parameters.transform
    if transform is None:
        return _by_response(state, np.full(len(state.setup.responses), np.nan))
    return _by_response(state, transform.exponent)


def _by_response(state: State, values: Floats) -> float | Floats:
    """A number if the model's one response was given by its name, and else an array that the caller may change."""
    return float(values[0]) if state.setup.single else values.copy()
