"""Predicting each observation from all the others, without refactoring."""

from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import assembly
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import CORRELATED, Rows
from onlinekrig.status import Status


def leave_out(engine: Any, readings: Rows, owner: Ints) -> Estimates:
    """The field at each reading, given all but the readings of its `owner` (numbered from 0).

    O(n³) in all for the exact engine; a prediction for each reading in the local one.
    """
    slots = engine.find(readings)
    together = np.full((owner.max(initial=-1) + 1, engine.prior.kernel.responses), -1)
    together[owner, readings.sites.response] = np.arange(len(readings))
    if engine.uses_all_rows:
        out = _exact(engine, readings, slots, together, owner)
        if not engine.prior.drift.essential.all():
            # No more of these than drift terms: each alone determines one, which drops without it.
            for own in together[np.unique(owner[out.status == Status.EMPTY])]:
                _really_leave_out(engine, readings, slots, own[own >= 0], out)
        return out
    count = len(readings)
    out = Estimates(np.empty(count), np.empty(count), np.empty(count, np.uint8))
    pending = np.arange(count)
    # As in a prediction, an intrinsic covariance looks farther for its drift.
    for widening in (1, 4, 16) if engine.prior.drift.intrinsic.sum() > 1 else (1,):
        _local(engine, engine.plan.widened(widening), readings, slots, together[owner], pending, out)
        out.status[pending] |= np.uint8(Status.WIDENED if widening > 1 else 0)
        pending = np.flatnonzero(out.status & Status.EMPTY)
        if not len(pending) or engine.plan.near.count >= len(engine):
            break
    return out


def _really_leave_out(engine: Any, readings: Rows, slots: Ints, own: Ints, out: Estimates) -> None:
    rest = (engine.take(slots[own]) + -readings[own]).pooled()[0]
    without = engine.remove(slots[own]).append(rest[rest.count > 0])[0]
    out.mean[own], out.variance[own], out.status[own] = without.predict(readings.sites[own])


def _exact(engine: Any, readings: Rows, slots: Ints, together: Ints, owner: Ints) -> Estimates:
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
        variance[linked] += (overlap - 2) * overlap * spread[linked] - (weighted * shared).sum(axis=1)
    status = np.where(determined, Status.REGULARIZED * bool(engine.jitter), Status.EMPTY)
    return Estimates(mean, variance, status.astype(np.uint8))


def _local(engine: Any, plan: Plan, readings: Rows, slots: Ints, together: Ints, wanted: Ints, out: Estimates) -> None:
    """Fills `out` for the `wanted` readings."""
    pools, prior = engine.take(slots), engine.prior
    shared = pools.count > 1
    weight = np.where(shared, pools.weight - readings.weight, 1.0)
    rest = replace(pools, y=pools.y + readings.weight / weight * (pools.y - readings.y), weight=weight)
    rest_y: Floats = rest.y - prior.known_part(rest.sites)
    rest_noise = prior.noise.of(rest)
    skip = np.where((together >= 0) & ~shared[together], slots[together], -1)
    step = assembly.chunk_size(plan.near.count) if shared.any() else 4096
    for chunk in (wanted[first : first + step] for first in range(0, len(wanted), step)):
        targets = readings.sites[chunk]
        neighbours = engine.search(engine.metric.place(targets.x, targets.response), skip=skip[chunk], plan=plan)
        if not shared[together[chunk]].any():
            out.mean[chunk], out.variance[chunk], out.status[chunk] = engine.solve(targets, neighbours)
            continue
        neighbours = assembly.without_repeats(neighbours)
        systems = engine.systems(targets, neighbours)
        for reading in together[chunk].T:
            target, column = np.nonzero((neighbours == slots[reading, None]) & (reading >= 0)[:, None])
            systems.y[target, column], systems.noise[target, column] = (
                rest_y[reading[target]],
                rest_noise[reading[target]],
            )
        mean, out.variance[chunk], out.status[chunk] = systems.solve(prior)[0]
        out.mean[chunk] = mean + prior.known_part(targets)
