"""Predicting each observation from all the others, without refactoring."""

from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import assembly
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import CORRELATED, Rows
from onlinekrig.status import Status


def leave_out(engine: ExactEngine | LocalEngine, readings: Rows, owner: Ints) -> Estimates:
    """The field at each reading, given all but the readings of its `owner` (numbered from 0).

    O(n³) in all for the exact engine; a prediction for each reading in the local one.
    """
    slots = engine.find(readings)
    together = np.full((owner.max(initial=-1) + 1, engine.prior.kernel.responses), -1)
    together[owner, readings.sites.response] = np.arange(len(readings))
    if isinstance(engine, ExactEngine):
        return _exact(engine, readings, slots, together, owner)
    return _local(engine, readings, slots, together[owner])


def _exact(
    engine: ExactEngine, readings: Rows, slots: Ints, together: Ints, owner: Ints
) -> Estimates:
    precision, unprojected = engine.precision()
    noise, pools = engine.prior.noise, engine.take(slots)
    pool_noise, own_noise = noise.of(pools), noise.of(readings)
    # Taking one reading from a pool raises the pool's noise, which adds to P's diagonal.
    noisy = pool_noise > 0
    divisor = np.where(noisy, pool_noise, 1.0)
    pinned = ~noisy & (pools.count > 1)
    ratio = np.where(pinned, 0.0, pools.weight / readings.weight)
    added = np.where(pinned, 1e20 * unprojected[slots], (own_noise - pool_noise) / divisor**2)
    pull = engine.dual[slots] + noisy * (readings.y - pools.y) / divisor
    own = precision[slots, slots] + added
    determined = own > 1e-10 * unprojected[slots]
    present = (together >= 0) & determined[together]
    members, size = slots[together], np.sqrt(np.where(determined, own, 1.0))
    scale = present / size[together]
    blocks = precision[members[:, :, None], members[:, None]] * scale[:, :, None] * scale[:, None]
    blocks[:, np.arange(together.shape[1]), np.arange(together.shape[1])] = 1
    inverse = np.linalg.inv(blocks)
    response = readings.sites.response
    error = ratio / size * np.einsum("oab,ob->oa", inverse, pull[together] * scale)[owner, response]
    spread = (ratio / size) ** 2 * inverse[owner, response, response]
    mean, variance = readings.y - error, spread - own_noise
    linked = np.flatnonzero(readings.channel <= CORRELATED)
    if len(linked):  # the other readings also tell part of this one's error
        shared = noise.shared(readings.channel[linked, None], engine.rows.channel)
        shared[np.arange(len(linked)), slots[linked]] = 0
        weighted = shared @ precision
        overlap = weighted[np.arange(len(linked)), slots[linked]]
        mean[linked] -= shared @ engine.dual - overlap * error[linked]
        variance[linked] += (overlap - 2) * overlap * spread[linked] - (weighted * shared).sum(
            axis=1
        )
    status = np.where(determined, Status.REGULARIZED * bool(engine.jitter), Status.EMPTY)
    return Estimates(mean, variance, status.astype(np.uint8))


def _local(engine: LocalEngine, readings: Rows, slots: Ints, together: Ints) -> Estimates:
    pools, prior, count = engine.take(slots), engine.prior, len(readings)
    shared = pools.count > 1
    weight = np.where(shared, pools.weight - readings.weight, 1.0)
    rest = replace(
        pools, y=pools.y + readings.weight / weight * (pools.y - readings.y), weight=weight
    )
    rest_y: Floats = rest.y - prior.known_part(rest.sites)
    rest_noise = prior.noise.of(rest)
    skip = np.where((together >= 0) & ~shared[together], slots[together], -1)
    out = Estimates(np.empty(count), np.empty(count), np.empty(count, np.uint8))
    step = assembly.chunk_size(engine.plan.near.count) if shared.any() else 4096
    for chunk in (slice(first, first + step) for first in range(0, count, step)):
        targets = readings.sites[chunk]
        neighbours = engine.search(
            engine.metric.place(targets.x, targets.response), skip=skip[chunk]
        )
        if not shared[together[chunk]].any():
            out.mean[chunk], out.variance[chunk], out.status[chunk] = engine.solve(
                targets, neighbours
            )
            continue
        neighbours = assembly.without_repeats(neighbours)
        systems = engine.systems(targets, neighbours)
        for reading in together[chunk].T:
            target, column = np.nonzero(
                (neighbours == slots[reading, None]) & (reading >= 0)[:, None]
            )
            systems.y[target, column], systems.noise[target, column] = (
                rest_y[reading[target]],
                rest_noise[reading[target]],
            )
        mean, out.variance[chunk], out.status[chunk] = systems.solve(prior)[0]
        out.mean[chunk] = mean + prior.known_part(targets)
    return out
