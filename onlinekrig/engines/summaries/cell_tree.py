"""The rows of an engine in trees of cells, which pool those that the covariance cannot tell apart."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.compiled import cells
from onlinekrig.engines.compiled.cells import NO_CELL, Leaves, Nodes, Pooling
from onlinekrig.engines.indexed import IndexedRows
from onlinekrig.engines.rows import CORRELATED, GIVEN, Rows
from onlinekrig.engines.store import Store, Tip
from onlinekrig.engines.summaries import blur
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites

# The variance of the error that pooling makes, at most, as a share of the pool's noise. It is small because
# neighbouring pools err alike: their noise averages out in a prediction, and this error does not.
# A pool also loses the slope between its rows.
TOLERANCE = 0.001

# Each response has a tree for its values and one for its derivatives, so that a patch takes some of each.
_STRATA_PER_RESPONSE = 2
# Changes leave nodes behind. With this much spare room, clearing them out costs O(1) for each.
_NODES_PER_SPARE = 4
_FEWEST_SPARE_NODES = 8192


class Pools(NamedTuple):
    """Some pools as rows of a kriging system. The drift is averaged too, so that it stays exact."""

    rows: Rows
    basis: Floats  # (n, drift columns)

    def take(self, which: Ints | slice) -> "Pools":
        return Pools(self.rows[which], self.basis[which])


@dataclass(frozen=True)
class CellTree:
    """Immutable. A row costs O(log n) to add or remove, and about 200 bytes with two factors.

    Its slots are those of the `IndexedRows` that each method is given. `compiled.cells` has the method.
    """

    metric: Metric  # with the same places as that of the rows, but weights of its own
    pooling: Pooling
    store: Store  # the fields of `Leaves`
    nodes: Nodes  # shared with other versions, which only ever add to them
    used: int  # nodes
    roots: Ints  # by stratum
    tip: Tip  # of the nodes
    version: int

    @classmethod
    def build(cls, held: IndexedRows, tolerance: float = TOLERANCE) -> "CellTree":
        """Of all rows, which are live. O(n log n)."""
        prior = held.prior
        widest = np.concatenate([[np.inf], blur.widest_gaps(prior.kernel), np.full(len(prior.drift), np.inf)])
        metric = held.metric.of_joint_terms(prior.kernel)
        table = np.repeat(blur.blur_table(prior, metric), _STRATA_PER_RESPONSE, axis=0)
        store = Store.of(_leaf_columns(held, metric, first=0))
        empty = cls(
            metric=metric,
            pooling=Pooling(blur=table, tolerance=tolerance, widest=widest),
            store=store,
            nodes=_room_for(0, store),
            used=0,
            roots=np.full(len(table), NO_CELL),
            tip=Tip(0),
            version=0,
        )
        # In the order of the neighbour index, consecutive rows take the same way down, which stays in the cache.
        slots = np.concatenate([np.empty(0, np.int64), *(forest.slots() for forest in held.forests.values())])
        return empty.toggled(slots)

    @cached_property
    def leaves(self) -> Leaves:
        return Leaves(**{name: self.store[name] for name in Leaves._fields})

    @cached_property
    def held_roots(self) -> Ints:
        """Of the trees that hold any rows."""
        return np.asarray(self.roots[self.roots != NO_CELL])

    @cached_property
    def pool_counts(self) -> list[int]:
        """For each of those trees."""
        return [1 if root < 0 else int(self.nodes.links[root, cells.POOLS]) for root in self.held_roots.tolist()]

    @cached_property
    def bounds(self) -> Floats:
        """(2 · trees, columns) the least and the greatest place in each of those trees."""
        roots = self.held_roots
        lone_rows = self.leaves.places[~roots[roots < 0]]
        return np.concatenate([lone_rows, lone_rows, *self.nodes.boxes[roots[roots >= 0]]])

    def with_new_rows(self, held: IndexedRows) -> "CellTree":
        """With the rows that `held` has in further slots."""
        first = self.store.size
        grown = replace(self, store=self.store.append(_leaf_columns(held, self.metric, first)))
        return grown.toggled(np.arange(first, held.store.size))

    def toggled(self, slots: Ints) -> "CellTree":
        """Without those of these rows that the trees hold, and with the others."""
        leaves = self.leaves
        slots = np.ascontiguousarray(slots, np.int64)
        nodes, used, tip = self.nodes, self.used, self.tip
        roots = self.roots.copy()
        may_write = used + len(slots) < len(nodes.links) and tip.claim(self.version)
        while len(slots):
            if not may_write:
                held = sum(nodes.links[root, cells.ROWS] for root in roots if root >= 0)
                cleared = _room_for(int(held) + len(slots), self.store)
                used = cells.copy_trees(leaves, nodes, roots, cleared)
                nodes, tip = cleared, Tip(self.version + 1)
            done, used = cells.toggle(leaves, nodes, roots, used, slots)
            cells.refresh(leaves, nodes, self.pooling, roots)
            slots = slots[done:]
            may_write = False
        return replace(self, nodes=nodes, used=used, roots=roots, tip=tip, version=self.version + 1)

    def pool_of_each_slot(self) -> Ints:
        """The cell of each row's pool, and NO_CELL for a removed row. O(n)."""
        pool_of = np.full(self.store.size, NO_CELL)
        cells.assign_pools(self.leaves, self.nodes, self.roots, pool_of)
        return pool_of

    def pools_holding(self, slots: Ints) -> Ints:
        """The cell of the pool of each of these live rows."""
        found = np.empty(len(slots), np.int64)
        cells.pools_holding(self.leaves, self.nodes, self.roots, np.ascontiguousarray(slots, np.int64), found)
        return found

    def _contents(self, chosen: Ints) -> tuple[Floats, Floats, Ints]:
        """Of some pools: the averages, the noise, and the slot of one row."""
        is_node = np.flatnonzero(chosen >= 0)
        numbers = chosen[is_node]
        slots = ~chosen
        slots[is_node] = self.nodes.links[numbers, cells.SAMPLE]
        values = self.leaves.values.take(slots, 0)
        noise = self.leaves.noise[slots]
        values[is_node] = self.nodes.values.take(numbers, 0)
        noise[is_node] = self.nodes.noise[numbers]
        return values, noise, slots

    def all_pools(self, held: IndexedRows) -> Pools:
        """Every row is in one of them. O(n log n)."""
        return self.pools(held, np.unique(self.pool_of_each_slot()[held.store.live_slots()]))

    def pools(self, held: IndexedRows, chosen: Ints) -> Pools:
        """These pools as rows. A pool of one row is that row, and any other has a given noise."""
        values, noise, slots = self._contents(chosen)
        samples = held.take(slots)
        y, x, basis = np.split(values, [1, 1 + samples.sites.x.shape[1]], axis=1)
        is_node = np.flatnonzero(chosen >= 0)
        samples.weight[is_node] = 1 / noise[is_node]
        samples.channel[is_node] = GIVEN
        samples.count[is_node] = self.nodes.links[chosen[is_node], cells.ROWS]
        sites = Sites(np.ascontiguousarray(x), samples.sites.response, samples.sites.parts)
        if blur.needs_curved_drift(held.prior):  # the covariance is valid only with those terms at its own points
            is_needed = np.tile(held.prior.drift.intrinsic, held.prior.kernel.responses)
            basis = np.where(is_needed, held.prior.basis(sites, held.frame.centre), basis)
        return Pools(replace(samples, sites=sites, y=y.ravel()), basis)


def _room_for(count: int, store: Store) -> Nodes:
    capacity = count + count // _NODES_PER_SPARE + _FEWEST_SPARE_NODES
    return Nodes(
        links=np.empty((capacity, cells.LINK_FIELDS), np.int32),
        boxes=np.empty((capacity, 2, store["places"].shape[1])),
        values=np.empty((capacity, store["values"].shape[1])),
        noise=np.empty(capacity),
    )


def _leaf_columns(held: IndexedRows, metric: Metric, first: int) -> dict[str, Array]:
    """The fields of `Leaves` for the slots from `first` on."""
    rows = held.since(first)
    prior, sites = held.prior, rows.sites
    x = sites.x.copy()
    for factor, period in blur.exact_periods(prior).items():
        x[:, factor] %= period
    noise = prior.noise.of(rows)
    stratum = (_STRATA_PER_RESPONSE * sites.response).astype(np.uint8)
    poolable = (noise > 0) & (rows.channel > CORRELATED)
    if not sites.all_plain:
        stratum[sites.orders.any(axis=(1, 2))] += 1
        poolable &= sites.plain
    return {
        "places": held.places_of(sites) * metric.weights,
        "values": np.column_stack([rows.y, x, prior.basis(sites, held.frame.centre)]),
        "noise": noise,
        "poolable": poolable,
        "stratum": stratum,
        "digest": rows.digest,
    }
