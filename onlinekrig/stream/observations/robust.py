"""Down-weighting wild readings by raising their noise. No reading is dropped.

This is iteratively reweighted least squares: a reading with score z has its noise divided by the
weight w(z). The variance that this adds is the reading's doubt, which its batch keeps.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import CORRELATED, GIVEN, Rows
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.status import WILD
from onlinekrig.stream import pooling
from onlinekrig.stream.intervals.stand_ins import StandIns
from onlinekrig.stream.observations import losses
from onlinekrig.stream.observations.kind import Absorb, Absorbed, Estimator, ReadingKind, SomeState, StateView
from onlinekrig.stream.observations.lasting_change import SURPRISE, find_runs
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.scoring import scored, with_noise

_PASSES = 5  # of reweighting, at most
_SETTLED = 0.2  # a reading has settled once a pass changes the log of its variance by less than this
_UNSETTLED_SHARE = 0.002  # of all held readings, which may still be moving when a review stops
_FEWEST_TO_REVIEW = 5  # fewer observations cannot tell which of them is wrong
_SWAMPING = 1e9  # a doubt this many times a forecast's variance leaves too few digits of it
_TINY = 1e-300  # keeps ratios of variances defined where they are zero
_NORMAL_MEDIAN = 0.6745  # the median of |z| for a standard normal z

# Before any parameters exist, a value is screened out if its distance from the median is
# _SCREEN_WIDTH times that within which _SCREEN_QUANTILE of the values lie: about 7 σ if they are Gaussian.
_SCREEN_QUANTILE = 0.75
_SCREEN_WIDTH = 6
_FEWEST_TO_SCREEN = 10


@dataclass(frozen=True)
class Robustness(ReadingKind):
    """Each reading is judged when it arrives by those before it, and after a fit by all the others."""

    judges_readings: ClassVar[bool] = True

    loss: str  # "bisquare" or "huber"

    def weigh(self, state: StateView, batch: Batch, rows: Rows) -> Rows:
        """A doubted reading becomes a row with a given noise: its own, plus its doubt."""
        if not batch.can_hold_doubts:
            return rows
        extra = batch.doubts().extra_variance
        doubted = (extra > 0) & (rows.channel > CORRELATED)  # correlated errors keep their matrix
        total = np.where(doubted, state.noise(state.fitted_parameters).of(rows) + extra, 1.0)
        weight = np.where(doubted, 1 / total, rows.weight)
        return replace(Rows.of(rows.sites, rows.y, weight, np.where(doubted, GIVEN, rows.channel)), count=rows.count)

    def absorb(self, state: StateView, engine: Engine, batch: Batch, proceed: Absorb) -> Absorbed:
        """Judge each reading against the ones before it, as they were weighted.

        The weights within a batch depend on each other, so it is added and taken back until they settle.
        """
        plain, _ = state.engine_rows(batch)
        noise = engine.prior.noise.of(plain)
        forecast = with_noise(engine.screen(plain.sites), noise)
        extra = np.zeros(len(plain))
        added: Rows | None = None
        # Once some readings of a change are believed, the others no longer surprise. So a confirmation stands.
        confirmed = np.zeros(len(plain), bool)
        vindicated: Ints = np.empty(0, np.int64)
        for _ in range(_PASSES if len(plain) > 1 else 1):
            judged = scored(state, plain, forecast)
            runs = find_runs(state, plain, judged.score)
            confirmed |= runs.confirmed
            vindicated = np.union1d(vindicated, runs.vindicated)
            wanted = losses.extra_variance(judged.score, judged.variance, noise, self.loss)
            wanted = np.where(confirmed, 0.0, wanted)
            if added is not None:
                if _movement(extra, wanted, judged.variance).max() < _SETTLED:
                    break
                engine = pooling.take_back(engine, added, state.rows)
            extra = wanted
            added, _ = state.engine_rows(batch.with_doubts(extra, judged.score))
            engine, doubted = pooling.add_scored(engine, added, pooling.count_new_pools(engine, added))
            # A huge doubt swamps the rest of the variance in round-off; the earlier value then stands.
            recoverable = extra < _SWAMPING * (judged.variance + _TINY)
            variance = np.where(recoverable, doubted.variance - extra, forecast.variance)
            forecast = Estimates(doubted.mean, variance, doubted.status)

        readings = state.readings.append(batch.with_doubts(extra, judged.score))
        if len(vindicated):
            readings, engine = _trust_again(state, readings, engine, vindicated)
        return Absorbed(readings, engine, judged.table)

    def for_fitting(self, batch: Batch) -> Batch:
        """Leave out the outliers, or if no reading was ever judged, the values far from the median."""
        y = batch.y.copy()
        if batch.was_judged:
            measured = batch.measured
            y[measured] = np.where(self.outliers(batch), np.nan, y[measured])
        else:
            for column in y.T:
                column[far_from_median(column)] = np.nan
        return replace(batch, y=y)

    def refine(
        self, state: StateView, batch: Batch, parameters: Parameters, estimate: Estimator, afresh: bool
    ) -> Parameters:
        if not parameters.variance_known.all():
            return parameters
        state = state.holding(Readings.of(batch, time=None, windowed=False), engine=None)
        if afresh:
            # Outliers that the first screen missed have inflated the parameters, and perhaps bent their shape.
            state = self._reweighted(state.with_engine(parameters).settled(), rescale=True)
            parameters = estimate(state.readings.all(), None)
        state = self._reweighted(state.with_engine(parameters).settled(), rescale=False)
        return estimate(state.readings.all(), parameters)

    def review(self, state: SomeState) -> SomeState:
        return self._reweighted(state, rescale=False)

    def outliers(self, batch: Batch) -> Bools:
        """For each measured value, whether it is wild and not part of a lasting change."""
        doubts = batch.doubts()
        return np.asarray((doubts.extra_variance > 0) & (np.abs(doubts.score) > WILD))

    def _reweighted(self, state: SomeState, rescale: bool) -> SomeState:
        """Judge every reading by all the others, until the weights settle.

        `rescale` takes the size of the errors from their median, for parameters that outliers have inflated.
        """
        batch = state.readings.all()
        if len(batch) < _FEWEST_TO_REVIEW:
            return state
        extra, first_scores = batch.doubts()
        lasting = (extra == 0) & (np.abs(first_scores) > SURPRISE)  # surprises that were confirmed
        for attempt in range(_PASSES):
            scores, variance, noise = _left_out_scores(state, batch)
            if rescale:
                scores = _standardized(scores, StandIns.of(batch).extra == 0)
            # Huber's loss has one optimum, so it leads: a spike must not take its neighbours down with it.
            loss = "huber" if attempt == 0 and not extra.any() else self.loss
            wanted = np.where(lasting, 0.0, losses.extra_variance(scores, variance, noise, loss))
            settled = np.mean(_movement(extra, wanted, variance) > _SETTLED) < _UNSETTLED_SHARE
            extra = wanted
            batch = batch.with_doubts(extra, np.where(lasting, first_scores, scores))
            state = state.holding(state.readings.replaced_by(batch), engine=None).with_engine(state.fitted_parameters)
            if settled and attempt > 0:
                break
        return state


def _movement(before: Floats, after: Floats, variance: Floats) -> Floats:
    """By how much a change of the doubts changes the log of each reading's whole variance."""
    return np.asarray(np.abs(np.log((after + variance + _TINY) / (before + variance + _TINY))))


def _trust_again(state: StateView, readings: Readings, engine: Engine, ids: Ints) -> tuple[Readings, Engine]:
    """Give these observations their full weight back. They keep their scores."""
    slots = readings.slots_of(ids)
    doubted = readings.take(slots)
    scores = doubted.doubts().score
    trusted = doubted.with_doubts(np.zeros(len(scores)), scores)
    others = state.holding(readings.remove(slots), engine=None)
    engine = pooling.take_back(engine, state.engine_rows(doubted)[0], others.rows)
    engine = pooling.add(engine, state.engine_rows(trusted)[0])
    return others.readings.append(trusted, corrected=True), engine


def _left_out_scores(state: StateView, batch: Batch) -> tuple[Floats, Floats, Floats]:
    """Each held reading's score against all other observations, that forecast's variance, and the noise in it."""
    engine = state.fitted_engine
    weighted, owner = state.engine_rows(batch)
    plain, _ = state.engine_rows(batch, doubted=False)
    noise = engine.prior.noise.of(plain)
    judged = scored(state, plain, with_noise(pooling.leave_out(engine, weighted, owner), noise))
    return judged.score, judged.variance, noise


def _standardized(scores: Floats, is_value: Bools) -> Floats:
    """The scores, scaled so that the median size of those that are not of intervals is that of a standard normal."""
    sizes = np.abs(scores[np.isfinite(scores) & is_value])
    spread = np.median(sizes) / _NORMAL_MEDIAN if len(sizes) else 0.0
    return scores / spread if spread > 0 else scores


def far_from_median(values: Floats) -> Bools:
    """Which values fail the first screen. NaN never does."""
    measured = values[~np.isnan(values)]
    if len(measured) and np.median(measured) == measured.min():  # a pile at a floor or a limit shows no spread
        measured = measured[measured > measured.min()]
    if len(measured) >= _FEWEST_TO_SCREEN:
        median = np.median(measured)
        spread = np.quantile(np.abs(measured - median), _SCREEN_QUANTILE)
        if spread > 0:
            return np.asarray(np.abs(values - median) > _SCREEN_WIDTH * spread)
    return np.zeros(len(values), bool)
