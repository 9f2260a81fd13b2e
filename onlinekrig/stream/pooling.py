"""Readings into and out of an engine, which holds one row for all readings of a site."""

from collections.abc import Callable

import numpy as np

from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import EXACT, Rows

Engine = ExactEngine | LocalEngine
_CHUNK = 256  # replicates scored at a time, each as a row of its own


def add(engine: Engine, readings: Rows) -> Engine:
    """Without forecasts; the cost follows the distinct sites."""
    pools = readings.pooled()[0]
    slots = engine.find(pools)
    held = slots[slots >= 0]
    if len(held):
        engine, pools = engine.remove(held), (engine.take(held) + pools).pooled()[0]
    return engine.append(pools, score=False)[0]


def distinct_and_new(engine: Engine, readings: Rows) -> int:
    return int(np.count_nonzero(engine.find(readings.pooled()[0]) < 0))


def add_scored(engine: Engine, readings: Rows, new: int) -> tuple[Engine, Estimates]:
    """Also the forecast of each reading from all before it. `new` is `distinct_and_new`."""
    if new == len(readings):
        return engine.append(readings)
    forecasts = []
    for first in range(0, len(readings), _CHUNK):
        engine, forecast = _add_replicates(engine, readings[first : first + _CHUNK])
        forecasts.append(forecast)
    return engine, Estimates(*map(np.concatenate, zip(*forecasts, strict=True)))


def _add_replicates(engine: Engine, readings: Rows) -> tuple[Engine, Estimates]:
    pools, pool = readings.pooled()
    slots = engine.find(pools)
    repeated = (slots >= 0)[pool]
    repeated[np.setdiff1d(np.arange(len(pool)), np.unique(pool, return_index=True)[1])] = True
    # An exact reading that repeats another tells nothing, and would make the matrix singular.
    scored = ~(repeated & (readings.channel == EXACT))
    forecast = Estimates(readings.y.copy(), np.zeros(len(pool)), np.zeros(len(pool), np.uint8))
    held, grown = slots[slots >= 0], engine
    if scored.any():
        grown, (forecast.mean[scored], forecast.variance[scored], forecast.status[scored]) = engine.append(
            readings[scored]
        )
    merged = (slots >= 0) | (pools.count > 1)
    if not merged.any():
        return grown, forecast
    passing = grown.newest(int(scored.sum()))[merged[pool[scored]]]
    rows = (engine.take(held) + pools[merged]).pooled()[0]
    return grown.remove(np.concatenate([held, passing])).append(rows, score=False)[0], forecast


def take_back(engine: Engine, readings: Rows, remaining: Callable[[], Rows]) -> Engine:
    """`remaining` gives all readings that stay; it is asked only if subtraction would lose digits."""
    pools = readings.pooled()[0]
    slots = engine.find(pools)
    held = engine.take(slots)
    engine = engine.remove(slots)
    shared = held.count > pools.count
    if not shared.any():
        return engine
    gone = pools[shared]
    rest = (held[shared] + -gone).pooled()[0]
    if ((gone.weight > 1e3 * rest.weight) | (np.abs(gone.y) * gone.weight > 1e4 * np.abs(rest.y) * rest.weight)).any():
        staying = remaining()
        rest = staying[rest.find(staying) >= 0].pooled()[0]
    return engine.append(rest, score=False)[0]
