"""Estimating a state's parameters again: when, from which rows, and putting the result to use."""

import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from onlinekrig import progress
from onlinekrig.arrays import Floats
from onlinekrig.field.transform import Sizes
from onlinekrig.fitting.estimate import Parameters, estimate
from onlinekrig.fitting.policy import STALE, Watch
from onlinekrig.stream.intervals import assumed, estimation
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.screening import review
from onlinekrig.stream.state import State

# Reasons for a refit, beside those of the policy.
ASKED = "it was asked for"
FIRST_ESTIMATE = "the first estimate"
VARIANCE_UNKNOWN = "the variance was not known yet"
NOISE_UNKNOWN = "a new kind of observation came, whose noise was not known"
NO_FLOOR = "a reading came that does not suit the floor that was assumed"

# A fit after a change of regime rests on at least so many observations, and on one in so many of all.
_LEAST_RECENT = 400
_LEAST_ONE_IN = 8
_LEAST_PERIODS = 28  # and on so many of each cycle, as fewer hardly show how its form drifts
_LEAST_AT_STATION = 3  # observations, for a place to count as one
# A fit with cycles is slow and keeps old rows, so a few new ones would change too little to repay it.
_FITTED_PER_NEW_ROW_WITH_CYCLES = 10
# Good parameters stay while the rows held are below this share of those they rest on, and also too few for any fit.
_SHARE_OF_FITTED = 0.5
_ENOUGH_ROWS = 50
_ENOUGH_IF_ASKED = 10
_ROUND_OFF = 1e-12  # a reading within this share of its forecast shows no variation


class Fit(NamedTuple):
    """Estimated parameters, and which observations they come from."""

    parameters: Parameters
    rows: int  # how many it rests on
    since: int  # the id at which the present regime began


def due(state: State) -> str:
    """Why the state should be refitted before it is used; empty if it need not be."""
    if not state.estimated:
        return ""
    if state.parameters is None:
        return FIRST_ESTIMATE
    if state.watch.needed:
        return state.watch.needed
    if state.setup.refit is None or too_few_rows(state):
        return ""
    watch = state.watch
    if state.parameters.shape.cycles and watch.arrived * _FITTED_PER_NEW_ROW_WITH_CYCLES < watch.fitted_rows:
        watch = replace(watch, peak=0.0)  # the evidence waits, and the other rules do not
    return state.setup.refit.reason(watch, len(state.readings), time.time())


def too_few_rows(state: State, asked: bool = False) -> bool:
    """Whether the parameters serve, and rest on so many more rows than are left that a refit could only harm."""
    if state.parameters is None or state.watch.needed:
        return False
    enough = _ENOUGH_IF_ASKED if asked else _ENOUGH_ROWS
    is_few = len(state.readings) < min(enough, _SHARE_OF_FITTED * state.watch.fitted_rows)
    return is_few and bool(state.parameters.variance_known.all())


def needed_for(parameters: Parameters, batch: Batch, forecast: Floats | None) -> str:
    """Why these parameters cannot serve a batch; empty if they can. `forecast` is shaped like its values."""
    measured = batch.measured
    if not parameters.variance_known.all():
        shows_variance = measured & ~parameters.variance_known
        if forecast is not None:
            as_forecast = np.abs(batch.y - forecast) <= _ROUND_OFF * np.abs(batch.y)
            shows_variance &= ~as_forecast
        if shows_variance.any():
            return VARIANCE_UNKNOWN
    if assumed.breaks_floor(parameters, batch):
        return NO_FLOOR
    used = batch.channel[measured & (batch.channel >= 0)]
    if len(used) and (used.max() >= len(parameters.noise_known) or not parameters.noise_known[used].all()):
        return NOISE_UNKNOWN
    return ""


def refit(state: State, reason: str) -> State:
    """`fit` and `adopt` in one. With every parameter given, the readings are only judged again."""
    if state.estimated:
        with progress.shown(f"Fitting {len(state.readings):,} observations"):
            return adopt(state, fit(state, reason))
    if state.engine is None:
        state = state.with_engine(state.fitted_parameters)
    reviewed = _reviewed(state)
    if reviewed is not state or any(kind.judges_readings for kind in state.kinds):
        return replace(reviewed, version=state.version + 1)
    return state


def fit(state: State, reason: str, threads: int | None = None) -> Fit:
    """Estimate the parameters, without changing the state. By default it uses every core.

    With too few rows the result is the parameters in use.
    """
    if too_few_rows(state, asked=reason == ASKED):
        return Fit(state.fitted_parameters, rows=state.watch.fitted_rows, since=state.watch.since)
    screened = review.screened(state)
    counted = review.counted(screened, state.readings.all())
    batch, since = _present_regime(state, counted, reason)
    rows = len(state.readings) - (len(counted) - len(batch))  # with copies and strays, as the policy counts them
    # Asking starts afresh, so that the result depends on the rows alone.
    previous = None if reason == ASKED else state.parameters
    estimator = partial(_estimate, state, threads)
    parameters = estimator(batch, previous)
    for kind in state.kinds:
        parameters = kind.refine(screened, batch, parameters, estimator, afresh=previous is None)
    if parameters.transform is not None:
        parameters = replace(parameters, sizes=Sizes.of(batch.y))
    return Fit(parameters, rows=rows, since=since)


def _present_regime(state: State, batch: Batch, reason: str) -> tuple[Batch, int]:
    """Which of these observations to fit, and the id at which their regime began.

    A stream in time whose parameters went stale is fitted on the observations since the change.
    """
    if reason == ASKED:
        since = 0
    elif reason == STALE and state.space.time_index is not None:
        since = state.watch.changed_at
    else:
        since = state.watch.since
    fewest = max(_LEAST_RECENT * _stations(state, batch), len(batch) // _LEAST_ONE_IN)
    first = min(int(batch.id.searchsorted(since)), len(batch) - fewest, _first_for_cycles(state, batch))
    if first <= 0:
        return batch, since
    if _represents_all(state, batch[first:]):
        return batch[first:], since
    return batch, 0


def _stations(state: State, batch: Batch) -> int:
    """How many fixed places the default covariance is fitted to; 1 unless most observations come from such.

    A network's readings of one time say little more than one of them about the course of time, so each station
    counts as a series. The default can afford the older rows, as its calibration follows the recent errors.
    """
    along = state.space.time_index
    if state.setup.covariance is not None or along is None or batch.x.shape[1] < 2:
        return 1
    _, counts = np.unique(np.delete(batch.x, along, axis=1), axis=0, return_counts=True)
    of_stations = counts[counts >= _LEAST_AT_STATION]
    return len(of_stations) if 2 * of_stations.sum() > len(batch) else 1


def _first_for_cycles(state: State, batch: Batch) -> int:
    """The latest observation from which on the batch spans enough periods of every cycle in time."""
    along = state.space.time_index
    if state.engine is None or along is None or not len(batch):
        return len(batch)
    elements = state.engine.prior.kernel.elements
    periods = [element.period for element in elements if element.period is not None and along in element.factors]
    if not periods:
        return len(batch)
    times = batch.x[:, along]
    now = np.median(times[-_LEAST_RECENT:])  # which no stray date moves
    return int(np.argmax(times >= now - _LEAST_PERIODS * max(periods)))


def _represents_all(state: State, recent: Batch) -> bool:
    """Whether every response varies in these observations, and they use every channel that the model does."""
    part = state.problem(state.measured_rows(recent)[0])
    whole = state.problem()
    return bool(part.varies.all() and part.channels_used.sum() == whole.channels_used.sum())


def _estimate(state: State, threads: int | None, batch: Batch, previous: Parameters | None) -> Parameters:
    """One estimate from a batch."""
    batch = state.for_fitting(batch)
    return estimation.estimate_from(state, batch, previous, partial(_at_face_value, state, threads, batch), threads)


def _at_face_value(state: State, threads: int | None, batch: Batch, previous: Parameters | None) -> Parameters:
    """An estimate that takes no reading for an interval. A kind that has parameters of its own takes it over."""
    rows, _ = state.measured_rows(batch)
    problem = state.problem(rows)
    if threads:
        problem = replace(problem, threads=threads)
    for kind in state.kinds:
        parameters = kind.estimate(state.setup.covariance, problem, previous)
        if parameters is not None:
            return parameters
    return estimate(state.setup.covariance, problem, previous)


def adopt(state: State, fitted: Fit, arrived: int = 0) -> State:
    """The next state, with the fit in use. `arrived` counts the observations taken since the fit began."""
    watch = Watch(
        fitted_rows=fitted.rows,
        older_rows=max(len(state.readings) - arrived - fitted.rows, 0),
        since=fitted.since,
        fitted_at=time.time(),
        level=fitted.parameters.level,
        arrived=arrived,
        rising_from=(state.next_id, state.next_id),
    )
    fitted_state = review.screened(state).with_engine(fitted.parameters)
    return replace(_reviewed(fitted_state), watch=watch, version=state.version + 1)


def judged_afresh(state: State) -> State:
    """A state that has parameters, with an engine, and its unjudged readings judged as after a fit."""
    state = review.screened(state) if state.estimated else state
    return _reviewed(state.with_engine(state.fitted_parameters))


def _reviewed(state: State) -> State:
    """Intervals are settled before the readings are judged, and again under the weights that this gave."""
    state = settled = state.settled()
    for kind in state.kinds:
        state = kind.review(state)
    return state if state is settled else state.settled()
