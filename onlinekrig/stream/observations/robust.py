"""Down-weighting wild readings by raising their noise. No reading is dropped.

A reading with score z has its noise divided by the weight w(z). What that adds is its *doubt*.
"""

from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.leave_out import leave_out
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import Rows
from onlinekrig.field.metric import Metric
from onlinekrig.inference.finishing import scored
from onlinekrig.stream import pooling
from onlinekrig.stream.pooling import Engine
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.scoring import WILD
from onlinekrig.stream.state import State

HUBER, BISQUARE = 1.345, 4.685  # each is 95% efficient on Gaussian errors
_ORDINARY = 2.5
_LEAST_WEIGHT = 1e-10
_RUN, _RECENT = 3, 4096  # so many wild readings in a row, among the latest, make the next one a change
_PASSES = 5


def weights(scores: Floats, loss: str) -> Floats:
    size = np.nan_to_num(np.abs(scores))
    if loss == "huber":
        return np.asarray(HUBER / np.clip(size, HUBER, HUBER / _LEAST_WEIGHT))
    return np.asarray(np.maximum((1 - np.minimum(size / BISQUARE, 1) ** 2) ** 2, _LEAST_WEIGHT))


def doubts(scores: Floats, variance: Floats, noise: Floats, loss: str) -> Floats:
    """The part of the variance that is the field's is raised only for scores that are truly unusual:
    an ordinary surprise there is what the reading was taken to find out.
    """
    size, noise = np.nan_to_num(np.abs(scores)), np.minimum(noise, variance)
    beyond = (
        size * (HUBER / _ORDINARY)
        if loss == "huber"
        else np.maximum(size - _ORDINARY, 0) * (BISQUARE / (BISQUARE - _ORDINARY))
    )
    return noise * (1 / weights(size, loss) - 1) + (variance - noise) * (1 / weights(beyond, loss) - 1)


def with_doubts(batch: Batch, extra: Floats, scores: Floats) -> Batch:
    """Both are given for each measured value."""
    doubt = np.zeros((len(batch), 2, batch.y.shape[1]))
    doubt[:, 0][~np.isnan(batch.y)], doubt[:, 1][~np.isnan(batch.y)] = extra, np.nan_to_num(scores)
    return replace(batch, doubt=doubt.reshape(len(batch), 2 * batch.y.shape[1]))


def doubts_of(batch: Batch) -> tuple[Floats, Floats]:
    """The extra variance and the score of each measured value."""
    measured, q = ~np.isnan(batch.y), batch.y.shape[1]
    doubt = batch.doubt if batch.doubt.shape[1] else np.zeros((len(batch), 2 * q))
    return doubt[:, :q][measured], doubt[:, q:][measured]


def outliers(batch: Batch) -> Bools:
    """For each measured value, whether it is wild and not part of a lasting change."""
    extra, scores = doubts_of(batch)
    return np.asarray((extra > 0) & (np.abs(scores) > WILD))


def absorb(state: State, engine: Engine, batch: Batch) -> tuple[Readings, Engine, Floats]:
    """Each reading is judged against the ones before it, as they were weighted. Returns their scores too."""
    loss, plain = str(state.setup.robust), state.engine_rows(batch)[0]
    noise, extra = engine.prior.noise.of(plain), np.zeros(len(plain))
    mean, variance, status = engine.predict(plain.sites)
    forecast, rows = Estimates(mean, np.maximum(variance, 0) + noise, status), plain[:0]
    for attempt in range(_PASSES if len(plain) > 1 else 1):
        table, score, spread = scored(state, plain, forecast)
        confirmed, restored = _lasting(state, batch, plain, score)
        wanted = np.where(confirmed, 0.0, doubts(score, spread, noise, loss))
        if attempt and np.abs(np.log((wanted + spread + 1e-300) / (extra + spread + 1e-300))).max() < 0.2:
            break
        if attempt:
            engine = pooling.take_back(engine, rows, state.rows)
        extra, rows = wanted, state.engine_rows(with_doubts(batch, wanted, score))[0]
        engine, (mean, variance, status) = pooling.add_scored(engine, rows, pooling.distinct_and_new(engine, rows))
        # A huge doubt swamps the rest of the variance in round-off; the earlier value then stands.
        forecast = Estimates(
            mean, np.where(extra < 1e9 * (spread + 1e-300), variance - extra, forecast.variance), status
        )
    readings = state.readings.append(with_doubts(batch, extra, score))
    if len(restored):
        slots = readings.slots_of(restored)
        old, after = readings.take(slots), state.holding(readings.remove(slots), None)
        trusted = with_doubts(old, np.zeros(np.count_nonzero(~np.isnan(old.y))), doubts_of(old)[1])
        engine = pooling.add(
            pooling.take_back(engine, state.engine_rows(old)[0], after.rows), state.engine_rows(trusted)[0]
        )
        readings = after.readings.append(trusted, corrected=True)
    return readings, engine, table


def _lasting(state: State, batch: Batch, rows: Rows, scores: Floats) -> tuple[Bools, Ints]:
    """Which new readings continue a run of wild ones on one side, and the ids of earlier ones in such runs.

    The run is the latest readings of the same site if there are enough, else the nearest recent ones.
    """
    confirmed, restored = np.zeros(len(rows), bool), np.empty(0, np.int64)
    if not (np.abs(scores) > 3).any():
        return confirmed, restored
    store = state.readings.store
    slots = np.arange(max(store.size - _RECENT, 0), store.size)
    recent = state.readings.take(slots[store.alive(slots)])
    recent = recent[np.argsort(recent.id)]
    (earlier, owner), (doubt, old_scores) = recent.readings(), doubts_of(recent)
    sites, signs = earlier.sites + rows.sites, np.concatenate([old_scores, np.nan_to_num(scores)])
    signs = np.sign(signs) * (np.abs(signs) > 3)
    metric, trusted = Metric.of(state.fitted_engine.prior.kernel), np.zeros(len(sites), bool)
    places, spot = (
        metric.place(sites.x, sites.response),
        np.delete(sites.x, [] if state.space.time_index is None else state.space.time_index, axis=1),
    )
    for at in (len(earlier) + np.flatnonzero(signs[len(earlier) :])).tolist():
        before = np.arange(max(at - _RECENT, 0), at)[::-1]
        before = before[sites.response[before] == sites.response[at]]
        run = before[(spot[before] == spot[at]).all(axis=1)][:_RUN]
        if len(run) < _RUN:
            distance = np.minimum(((places[before] - places[at]) * metric.weights) ** 2, metric.caps).sum(axis=1)
            run = before[np.argsort(distance, kind="stable")[:_RUN]]
        if len(run) == _RUN and (signs[run] == signs[at]).all():
            trusted[run] = trusted[at] = True
    return trusted[len(earlier) :], np.unique(recent.id[owner[trusted[: len(earlier)] & (doubt > 0)]])


def reweighted(state: State, rescale: bool = False) -> State:
    """The batch fit: every reading is judged by all the others, until the weights settle.

    `rescale` takes the errors' size from their median, for parameters that outliers have inflated.
    """
    batch = state.readings.all()
    extra, scores = doubts_of(batch)
    lasting, loss = (extra == 0) & (np.abs(scores) > 3), str(state.setup.robust)
    for attempt in range(_PASSES * (len(batch) > 4)):
        engine, (rows, owner) = state.fitted_engine, state.engine_rows(batch)
        plain = state.engine_rows(batch, doubted=False)[0]
        (mean, variance, status), noise = leave_out(engine, rows, owner), engine.prior.noise.of(plain)
        _, found, spread = scored(state, plain, Estimates(mean, np.maximum(variance, 0) + noise, status))
        if rescale and (typical := np.median(np.abs(found[np.isfinite(found)])) / 0.6745) > 0:
            found = found / typical
        # Huber's loss has one optimum, so it leads: a spike must not take its neighbours down with it.
        wanted = np.where(
            lasting, 0.0, doubts(found, spread, noise, "huber" if not attempt and not extra.any() else loss)
        )
        settled = np.mean(np.abs(np.log((wanted + spread + 1e-300) / (extra + spread + 1e-300))) > 0.2) < 0.002
        extra, batch = wanted, with_doubts(batch, wanted, np.where(lasting, scores, found))
        state = replace(
            state, readings=Readings.of(batch, state.readings.time, state.readings.spans is not None)
        ).with_engine(state.fitted_parameters)
        if settled and attempt:
            break
    return state


def without_outliers(batch: Batch) -> Batch:
    """For estimating parameters. Readings that were never judged are screened by the median's spread."""
    y, measured = batch.y.copy(), ~np.isnan(batch.y)
    if batch.doubt.any():
        y[measured] = np.where(outliers(batch), np.nan, y[measured])
        return replace(batch, y=y)
    for column in y.T:
        held = column[~np.isnan(column)]
        if len(held) >= 10 and (spread := np.quantile(np.abs(held - np.median(held)), 0.75)) > 0:
            column[np.abs(column - np.median(held)) > 6 * spread] = np.nan
    return replace(batch, y=y)
