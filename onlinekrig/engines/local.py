"""The local engine: each target is conditioned on its neighbours alone."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any, ClassVar

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines import assembly
from onlinekrig.engines.compiled import hashing, search
from onlinekrig.engines.compiled.local import NOISE, Y, predict_points
from onlinekrig.engines.compiled.search import Query, Trees
from onlinekrig.engines.forest import Forest, Tree, compact_order
from onlinekrig.engines.leave_out import leave_out
from onlinekrig.engines.neighborhood import UNLIMITED, Neighborhood, Plan
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.rows import CORRELATED, Rows, new_table
from onlinekrig.engines.store import Store
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

_CHUNK = 4096  # targets whose neighbour lists fit in the processor's cache
_NO_LIMITS = np.empty((0, 2), np.int64)
_EMPTY, _LOWERED, _WIDENED = (np.uint8(flag) for flag in (Status.EMPTY, Status.DRIFT_LOWERED, Status.WIDENED))


class Reach:
    """Where some targets lay, and in each stratum the squared distance beyond which no row
    mattered.
    """

    def __init__(self) -> None:
        self.boxes: list[Floats] = []
        self.distances: dict[int, float] = {}

    def record(self, strata: list[int], columns: int) -> list[float]:
        """The lowest and the highest place, then the distances; -1 where nothing was looked at."""
        corners = np.concatenate(self.boxes) if self.boxes else np.zeros((1, columns))
        unseen = np.inf if self.boxes else -1.0
        return [
            *corners.min(axis=0),
            *corners.max(axis=0),
            *(self.distances.get(stratum, unseen) for stratum in strata),
        ]


@dataclass(frozen=True)
class LocalEngine:
    """A target costs O(k³ + log² n); adding or removing a row O(log² n), amortized."""

    name: ClassVar[str] = "local"
    uses_all_rows: ClassVar[bool] = False
    jitter: ClassVar[float] = 0.0  # chosen for each target, and flagged in its status

    prior: Prior
    plan: Plan
    metric: Metric
    frame: Frame
    store: Store
    forests: dict[int, Forest]
    table: Ints  # finds a row's slot; shared with later states, so only the latest may read it
    general: bool  # whether any row is more than a point value with an error of its own

    @classmethod
    def build(cls, prior: Prior, rows: Rows, plan: Plan) -> "LocalEngine":
        """O(n log n)."""
        frame = prior.frame(rows.sites.x)
        store = Store.of(_columns(prior, frame, rows))
        empty = cls(prior, plan, Metric.of(prior.kernel), frame, store, {}, np.empty(0, np.int32), False)
        return empty._indexed(rows, store, 0, None)

    def __len__(self) -> int:
        return self.store.live

    def take(self, slots: Ints) -> Rows:
        b = self.store.buffers
        sites = Sites(b["x"][slots], b["response"][slots], b["parts"][slots])
        return Rows(
            sites, b["y"][slots], b["weight"][slots], b["count"][slots], b["channel"][slots], b["digest"][slots]
        )

    def stored_plan(self) -> dict[str, Any] | None:
        return asdict(self.plan)

    @property
    def neighbor_count(self) -> int | None:
        return self.plan.near.count

    def with_prior(self, prior: Prior) -> "LocalEngine":
        return replace(self, prior=prior)

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        return leave_out(self, readings, owner)

    def live_rows(self) -> Rows:
        return self.take(self.store.live_slots())

    def find(self, rows: Rows) -> Ints:
        """The slot of each row's pool, or -1."""
        store = self.store
        if store.is_tip:
            slots = hashing.find(self.table, store.buffers["digest"], store.buffers["x"], rows.digest, rows.sites.x)
            if store.is_tip:  # else the writer moved on while this thread was reading
                found = np.flatnonzero(slots >= 0)
                slots[found[~store.alive(slots[found])]] = -1
                return slots
        live = store.live_slots()
        return np.append(live, -1)[self.take(live).find(rows)]

    def newest(self, count: int) -> Ints:
        return np.arange(self.store.size - count, self.store.size)

    def around(self, sites: Sites) -> Rows:
        """Rows that include the nearest to each site."""
        plan = Plan(Neighborhood(4), (4,) * len(self.plan.coarse))
        neighbours = self.search(self.metric.place(sites.x, sites.response), plan=plan)
        return self.take(assembly.renumbered(neighbours)[0])

    def append(self, rows: Rows, score: bool = True) -> tuple["LocalEngine", Estimates]:
        """With `score`, also returns each new reading's forecast from the rows before it."""
        first = self.store.size
        if not len(self):
            engine, first = self.build(self.prior, rows, self.plan), 0
        else:
            store = self.store.append(_columns(self.prior, self.frame, rows))
            engine = self._indexed(rows, store, first, self.table if store.tip is self.store.tip else None)
        if not score:
            return engine, Estimates(np.empty(0), np.empty(0), np.empty(0, np.uint8))
        mean, variance, status = engine.predict(
            rows.sites, before=np.arange(first, first + len(rows)), channels=rows.channel
        )
        status[status & _LOWERED > 0] |= _EMPTY
        return engine, Estimates(mean, variance + engine.store["record"][first:, NOISE], status)

    def remove(self, slots: Ints) -> "LocalEngine":
        store = self.store.remove(slots)
        if store.wasteful:
            return self.build(self.prior, replace(self, store=store).live_rows(), self.plan)
        return replace(self, store=store, table=self.table if store.tip is self.store.tip else _table(store))

    def search(
        self,
        places: Floats,
        before: Ints | None = None,
        skip: Ints | None = None,
        plan: Plan | None = None,
        reach: Reach | None = None,
    ) -> Ints:
        """(t, k) slots, padded with -1. `skip` (t, responses) has slots to pass over."""
        searches = self._searches if plan is None else self._searches_for(plan)
        neighbours = np.full((len(places), max(sum(query.k for _, _, query in searches), 1)), -1, np.int32)
        limits, column, distances = _NO_LIMITS, 0, np.empty(len(places))
        if before is not None or skip is not None:
            limits = np.full((len(places), 2), search.NO_LIMIT)
            limits[:, 0] = search.NO_LIMIT if before is None else before
        for stratum, trees, query in searches:
            if skip is not None:
                limits[:, 1] = skip[:, stratum // 32]
            search.nearest(trees, query, places, limits, neighbours, column, distances)
            column += query.k
            if reach is not None:  # a search that took all there is would take any new row too
                farthest = distances.max() if query.k < len(self.forests[stratum]) else query.radius**2
                reach.distances[stratum] = max(reach.distances.get(stratum, 0.0), farthest)
        if reach is not None:
            reach.boxes.append(search.bounds(places))
        return neighbours

    def predict(
        self,
        sites: Sites,
        variance: bool = True,
        *,
        ordered: bool = False,
        before: Ints | None = None,
        channels: Ints | None = None,
        reach: Reach | None = None,
        threads: int = 1,
    ) -> Estimates:
        """`ordered` says that sites near each other already follow each other."""
        out = Estimates(np.empty(len(sites)), np.empty(len(sites)), np.empty(len(sites), np.uint8))
        ordered, metric = ordered or len(sites) <= 8, self.metric
        order = (
            np.arange(len(sites))
            if ordered
            else compact_order(metric.place(sites.x, sites.response), metric.weights, metric.caps)
        )

        def fill(chosen: Ints | slice, plan: Plan | None) -> None:
            targets = sites[chosen]
            neighbours = self.search(
                metric.place(targets.x, targets.response), None if before is None else before[chosen], None, plan, reach
            )
            out.mean[chosen], out.variance[chosen], status = self.solve(
                targets, neighbours, None if channels is None else channels[chosen]
            )
            out.status[chosen] = status if plan is None else status | _WIDENED

        # An intrinsic covariance has no prediction without its drift, so it looks farther.
        for widening in (1, 4, 16) if self.prior.drift.intrinsic.sum() > 1 and before is None else (1,):
            plan = None if widening == 1 else self.plan.widened(widening)
            spans = [slice(first, first + _CHUNK) for first in range(0, len(order), _CHUNK)]
            chunks: list[Ints | slice] = [span if ordered and plan is None else order[span] for span in spans]
            if threads > 1 and len(chunks) > 2:
                with ThreadPoolExecutor(threads) as pool:
                    list(pool.map(fill, chunks, repeat(plan)))
            else:
                for chunk in chunks:
                    fill(chunk, plan)
            order = np.flatnonzero(out.status & _EMPTY) if self.plan.near.count < len(self) else order[:0]
        return out

    def with_values(self, values: Floats) -> "LocalEngine":
        """For reading only: the live rows hold these values, about a known mean of zero. O(n)."""
        buffers = self.store.buffers | {"y": self.store["y"].copy(), "record": self.store["record"].copy()}
        buffers["y"][self.store.live_slots()] = buffers["record"][self.store.live_slots(), Y] = values
        return replace(
            self,
            prior=replace(self.prior, mean=np.zeros_like(self.prior.mean)),
            store=replace(self.store, buffers=buffers),
        )

    def solve(self, targets: Sites, neighbours: Ints, channels: Ints | None = None) -> Estimates:
        prior, count = self.prior, len(targets)
        out = Estimates(np.empty(count), np.empty(count), np.empty(count, np.uint8))
        if not self.general and targets.all_plain:
            records = prior.records(targets, self.frame.origin)
            predict_points(prior.program, prior.compiled_drift, self.store.buffers["record"], records, neighbours, *out)
        else:
            step = assembly.chunk_size(neighbours.shape[1])
            for chunk in (slice(first, first + step) for first in range(0, count, step)):
                systems = self.systems(
                    targets[chunk],
                    assembly.without_repeats(neighbours[chunk]),
                    None if channels is None else channels[chunk],
                )
                out.mean[chunk], out.variance[chunk], out.status[chunk] = systems.solve(prior)[0]
        if self.plan.near.radius is not None:
            out.status[neighbours.max(axis=1) < 0] |= _EMPTY
        out.mean[:] += prior.known_part(targets)
        return out

    def systems(self, targets: Sites, neighbours: Ints, channels: Ints | None = None) -> assembly.Systems:
        slots, which = assembly.renumbered(neighbours)
        return assembly.assemble(self.prior, self.frame.origin, self.take(slots), which, targets, channels)

    def in_reach(self, records: Floats) -> tuple[Ints, Array]:
        """For rows of `Reach.record` over the sorted strata: a fingerprint of the observations in
        reach of each, and a flag for each slot in reach of any.
        """
        columns = len(self.metric.weights)
        boxes = np.ascontiguousarray(records[:, : 2 * columns]).reshape(-1, 2, columns)
        sums, hit = np.zeros(len(boxes), np.int64), np.zeros(self.store.size, bool)
        for (_, forest), squared in zip(sorted(self.forests.items()), records[:, 2 * columns :].T, strict=True):
            endless = squared >= UNLIMITED**2 / 2
            trees = self._trees(forest, self.store.version)
            search.near_boxes(trees, boxes, np.where(endless, -1.0, squared), self._marks, sums, hit)
            if endless.any():
                whole = np.zeros(1, np.int64)
                search.near_boxes(trees, boxes[:1], np.full(1, np.inf), self._marks, whole, hit)
                sums[endless] += whole
        return sums, hit

    @cached_property
    def _marks(self) -> Ints:
        return hashing.digest(self.store["digest"], np.column_stack([self.store["y"], self.store["weight"]]))

    @cached_property
    def _searches(self) -> list[tuple[int, Trees, Query]]:
        return self._searches_for(self.plan)

    def _searches_for(self, plan: Plan) -> list[tuple[int, Trees, Query]]:
        version = self.store.version if self.store.live < self.store.size else -1
        return [
            (stratum, self._trees(forest, version), query)
            for stratum, forest in sorted(self.forests.items())
            for query in plan.queries(stratum, self.metric.unit, len(forest))
        ]

    def _trees(self, forest: Forest, version: int) -> Trees:
        buffers = self.store.buffers
        return Trees(
            forest.directory, self.metric.weights, self.metric.caps, buffers["death"], version, buffers["digest"]
        )

    def _indexed(self, rows: Rows, store: Store, first: int, table: Ints | None) -> "LocalEngine":
        """With `rows`, which `store` holds from slot `first` on, entered in the index."""

        def build(slots: Ints) -> Tree:
            slots = slots[store.alive(slots)] if store.live < store.size else slots
            x = store.buffers["x"][slots]
            places = self.metric.place(x, store.buffers["response"][slots])
            return Tree.build(places, slots, self.metric, self.plan.sites(x), self.plan.along)

        forests, strata = dict(self.forests), self.plan.strata(rows)
        for stratum in np.flatnonzero(np.bincount(strata)).tolist():
            forests[stratum] = forests.get(stratum, Forest()).with_slots(
                first + np.flatnonzero(strata == stratum), build
            )
        if table is None or 3 * store.size > 2 * len(table):
            table = _table(store)
        else:
            hashing.enter(table, store["digest"], store["x"], first)
        general = (
            self.general
            or not rows.sites.all_plain
            or bool(self.prior.noise.batches and (rows.channel <= CORRELATED).any())
        )
        return LocalEngine(self.prior, self.plan, self.metric, self.frame, store, forests, table, general)


def _table(store: Store) -> Ints:
    table = new_table(store.size)
    hashing.enter(table, store["digest"], store["x"], 0)
    return table


def _columns(prior: Prior, frame: Frame, rows: Rows) -> dict[str, Array]:
    sites = rows.sites
    return {
        "x": sites.x,
        "response": sites.response,
        "parts": sites.parts,
        "y": rows.y,
        "weight": rows.weight,
        "count": rows.count,
        "channel": rows.channel,
        "digest": rows.digest,
        "record": prior.records(sites, frame.origin, rows),
    }
