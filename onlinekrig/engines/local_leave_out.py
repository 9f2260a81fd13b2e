"""Predicting each reading from its neighbours, without its owner's readings."""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines import assembly, estimates
from onlinekrig.engines.indexed import SEARCH_CHUNK, IndexedRows
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import Rows, readings_by_owner
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status


def from_neighbours(held: IndexedRows, readings: Rows, slots: Ints, owner: Ints) -> Estimates:
    """The field at each reading, given all but its owner's. `slots` are those of the readings' pools."""
    left_out = _LeftOut.of(held, readings, slots, owner)
    out = estimates.unfilled(len(readings))
    left_out.predict(np.arange(len(readings)), held.plan, out)
    if held.plan.near.count < len(held):
        for widening in held.widenings:
            empty = np.flatnonzero(out.status & Status.EMPTY)
            if not len(empty):
                break
            left_out.predict(empty, held.plan.widened(widening), out)
            out.status[empty] |= np.uint8(Status.WIDENED)
    return out


@dataclass(frozen=True)
class _LeftOut:
    """A reading with a row to itself is passed over in the search. One in a pool is taken out of it."""

    held: IndexedRows
    sites: Sites  # of the readings
    slots: Ints  # (readings,) of their pools
    companions: Ints  # (readings, responses) the readings of the same owner, itself too; -1 for none
    pooled: Bools  # (readings,) whether its pool has others
    rest_y: Floats  # (readings,) the value of its pool without it, less the known mean
    rest_noise: Floats  # (readings,) the noise of its pool without it

    @classmethod
    def of(cls, held: IndexedRows, readings: Rows, slots: Ints, owner: Ints) -> "_LeftOut":
        prior = held.prior
        pools = held.take(slots)
        pooled = pools.count > 1
        weight = np.where(pooled, pools.weight - readings.weight, 1.0)
        rest = replace(pools, y=pools.y + readings.weight / weight * (pools.y - readings.y), weight=weight)
        return cls(
            held=held,
            sites=readings.sites,
            slots=slots,
            companions=readings_by_owner(readings, owner, prior.kernel.responses)[owner],
            pooled=pooled,
            rest_y=rest.y - prior.known_part(rest.sites),
            rest_noise=prior.noise.of(rest),
        )

    def predict(self, wanted: Ints, plan: Plan, out: Estimates) -> None:
        """Fill `out` for the `wanted` readings."""
        step = assembly.chunk_size(plan.near.count) if self.pooled.any() else SEARCH_CHUNK
        for first in range(0, len(wanted), step):
            chunk = wanted[first : first + step]
            targets = self.sites[chunk]
            companions = self.companions[chunk]
            pooled = self.pooled[companions]
            skip = np.where((companions >= 0) & ~pooled, self.slots[companions], -1)
            neighbours = self.held.search(self.held.places_of(targets), skip=skip, plan=plan)
            if pooled.any():
                found = self._solve_with_smaller_pools(targets, neighbours, companions)
            else:
                found = self.held.solve(targets, neighbours)
            estimates.fill(out, chunk, found)

    def _solve_with_smaller_pools(self, targets: Sites, neighbours: Ints, companions: Ints) -> Estimates:
        """Where a neighbour is the pool of a companion, the rest of that pool takes its place."""
        prior = self.held.prior
        neighbours = assembly.without_repeats(neighbours)
        systems = self.held.systems(targets, neighbours)
        for reading in companions.T:
            is_its_pool = (neighbours == self.slots[reading, None]) & (reading >= 0)[:, None]
            target, column = np.nonzero(is_its_pool)
            systems.y[target, column] = self.rest_y[reading[target]]
            systems.noise[target, column] = self.rest_noise[reading[target]]
        mean, variance, status = systems.solve(prior)[0]
        return Estimates(mean + prior.known_part(targets), variance, status)
