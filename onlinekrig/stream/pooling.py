"""Adding readings to an engine and taking them back.

An engine holds one row, a pool, for all readings of one functional on one noise channel. It does not hold
unused readings, whose rows have a count of zero: they would take the place of others among a target's neighbours.
"""

from collections.abc import Callable

import numpy as np

from onlinekrig.arrays import Ints
from onlinekrig.engines.estimates import fill, unfilled
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import EXACT, Rows

_CHUNK = 256  # replicates that are scored at a time, each as a row of its own

# Subtracting a reading from its pool loses digits if it outweighs the rest. Past these ratios, of
# weights and of weighted values, the pool is summed again from the readings that stay.
_LARGEST_WEIGHT_RATIO = 1e3
_LARGEST_VALUE_RATIO = 1e4


def used(readings: Rows) -> Rows:
    """Those that an engine holds."""
    return readings if np.count_nonzero(readings.count) == len(readings) else readings[readings.count > 0]


def add(engine: Engine, readings: Rows) -> Engine:
    """Add readings without forecasting them. The cost follows the number of distinct sites."""
    pools, _ = used(readings).pooled()
    if not len(pools):
        return engine
    slots = engine.find(pools)
    held = slots[slots >= 0]
    if len(held):
        without_held = engine.remove(held)
        pools, _ = (engine.take(held) + pools).pooled()
        engine = without_held
    return engine.append(pools, score=False)[0]


def count_new_pools(engine: Engine, readings: Rows) -> int:
    """By how many rows the engine would grow if it took these readings."""
    pools, _ = used(readings).pooled()
    return int(np.count_nonzero(engine.find(pools) < 0))


def add_scored(engine: Engine, readings: Rows, new_pools: int) -> tuple[Engine, Estimates]:
    """Add readings, and forecast each from all before it. `new_pools` is from `count_new_pools`."""
    if new_pools == len(readings):
        return engine.append(readings)
    is_used = readings.count > 0
    if not is_used.all():
        unused = readings[~is_used]
        forecast = unfilled(len(readings))
        fill(forecast, ~is_used, engine.screen(unused.sites))
        forecast.variance[~is_used] += engine.prior.noise.of(unused)
        if is_used.any():
            engine, of_used = add_scored(engine, readings[is_used], new_pools)
            fill(forecast, is_used, of_used)
        return engine, forecast
    forecasts = []
    for first in range(0, len(readings), _CHUNK):
        engine, forecast = _add_replicates(engine, readings[first : first + _CHUNK])
        forecasts.append(forecast)
    return engine, Estimates(
        mean=np.concatenate([forecast.mean for forecast in forecasts]),
        variance=np.concatenate([forecast.variance for forecast in forecasts]),
        status=np.concatenate([forecast.status for forecast in forecasts]),
    )


def _add_replicates(engine: Engine, readings: Rows) -> tuple[Engine, Estimates]:
    """Append each reading as a row of its own, for its forecast, and then merge the rows that share a pool."""
    count = len(readings)
    pools, pool_of = readings.pooled()
    slots = engine.find(pools)
    is_held = slots >= 0

    first_of_pool = np.zeros(count, bool)
    first_of_pool[np.unique(pool_of, return_index=True)[1]] = True
    repeats = is_held[pool_of] | ~first_of_pool
    # An exact reading that repeats another tells nothing, and would make the matrix singular.
    informative = ~(repeats & (readings.channel == EXACT))

    forecast = Estimates(mean=readings.y.copy(), variance=np.zeros(count), status=np.zeros(count, np.uint8))
    grown = engine
    if informative.any():
        grown, found = engine.append(readings[informative])
        fill(forecast, informative, found)

    needs_merging = is_held | (pools.count > 1)
    if not needs_merging.any():
        return grown, forecast
    held = slots[is_held]
    appended = grown.newest(int(informative.sum()))
    temporary = appended[needs_merging[pool_of[informative]]]
    merged, _ = (engine.take(held) + pools[needs_merging]).pooled()
    return grown.remove(np.concatenate([held, temporary])).append(merged, score=False)[0], forecast


def leave_out(engine: Engine, readings: Rows, owner: Ints) -> Estimates:
    """The field at held readings, each from the other observations. `owner` numbers the observations."""
    is_used = readings.count > 0
    field = unfilled(len(readings))
    if is_used.any():
        fill(field, is_used, engine.leave_out(readings[is_used], owner[is_used]))
    if not is_used.all():
        fill(field, ~is_used, engine.predict(readings.sites[~is_used]))
    return field


def take_back(engine: Engine, readings: Rows, remaining: Callable[[], Rows]) -> Engine:
    """Remove readings that the engine holds.

    `remaining` gives all readings that stay. It is called only if subtraction would lose digits.
    """
    pools, _ = used(readings).pooled()
    if not len(pools):
        return engine
    slots = engine.find(pools)
    held = engine.take(slots)
    engine = engine.remove(slots)
    has_others = held.count > pools.count
    if not has_others.any():
        return engine
    gone = pools[has_others]
    rest, _ = (held[has_others] + -gone).pooled()
    if _outweighs(gone, rest):
        staying = remaining()
        rest, _ = staying[rest.find(staying) >= 0].pooled()
    return engine.append(rest, score=False)[0]


def _outweighs(gone: Rows, rest: Rows) -> bool:
    by_weight = gone.weight > _LARGEST_WEIGHT_RATIO * rest.weight
    by_value = np.abs(gone.y) * gone.weight > _LARGEST_VALUE_RATIO * np.abs(rest.y) * rest.weight
    return bool((by_weight | by_value).any())
