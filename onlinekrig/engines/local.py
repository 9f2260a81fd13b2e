"""The local engine: each target is conditioned on its neighbours alone."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines import assembly, estimates, local_leave_out, local_trend
from onlinekrig.engines.compiled import hashing
from onlinekrig.engines.compiled.local import NOISE, Y
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.forest import Forest, Tree, compact_order
from onlinekrig.engines.indexed import SEARCH_CHUNK, IndexedRows
from onlinekrig.engines.locality import NearRows
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.protocol import DriftFit, JointErrors, Locality, MeansAt, WeightProblem
from onlinekrig.engines.reach import Part, Reach
from onlinekrig.engines.rows import CORRELATED, Rows, has_room, table_of
from onlinekrig.engines.store import Store
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

_AROUND = 4  # rows of each stratum that `around` takes for a site
_WEIGHT_CHUNK = 256  # targets whose systems `weight_problems` holds at a time
EXACT_DRIFT_ROWS = 2000  # up to this many rows, the exact estimate of the drift is quick
_FEWEST_THREADED_CHUNKS = 3  # fewer do not repay starting threads

_EMPTY = np.uint8(Status.EMPTY)
_LOWERED = np.uint8(Status.DRIFT_LOWERED)
_WIDENED = np.uint8(Status.WIDENED)


@dataclass(frozen=True)
class LocalEngine(IndexedRows):
    """A target costs O(k³ + log² n); adding or removing a row O(log² n), amortized.

    `Engine` describes the methods. Slots count up as rows are added, until removed rows are cleared out.
    """

    name: ClassVar[str] = "local"
    uses_all_rows: ClassVar[bool] = False
    jitter: ClassVar[float] = 0.0  # it is chosen for each target instead, and flagged in its status

    @classmethod
    def build(cls, prior: Prior, rows: Rows, plan: Plan) -> "LocalEngine":
        """Index these rows, in slots 0 to n - 1. O(n log n)."""
        frame = prior.frame(rows.sites.x)
        store = Store.of(_columns(prior, frame, rows))
        unindexed = cls(
            prior=prior,
            plan=plan,
            metric=Metric.of(prior.kernel),
            frame=frame,
            store=store,
            forests={},
            table=table_of(store["digest"], store["x"]),
            general=_any_general(prior, rows),
        )
        return replace(unindexed, forests=unindexed._forests_with(rows, store, first=0))

    @property
    def neighbor_count(self) -> int | None:
        return self.plan.near.count

    def stored_plan(self) -> dict[str, Any] | None:
        return asdict(self.plan)

    def live_rows(self) -> Rows:
        return self.take(self.store.live_slots())

    def pooled_rows(self) -> Rows:
        return self.live_rows()

    def find(self, rows: Rows) -> Ints:
        """O(1) a row in the latest version, and O(n) in an earlier one."""
        store = self.store
        if store.is_tip:
            slots = hashing.find(self.table, store.buffers["digest"], store.buffers["x"], rows.digest, rows.sites.x)
            if store.is_tip:  # else the writer moved on while this thread was reading
                found = np.flatnonzero(slots >= 0)
                removed = found[~store.alive(slots[found])]
                slots[removed] = -1
                return slots
        live = store.live_slots()
        positions = self.take(live).find(rows)
        return np.append(live, -1)[positions]  # so that the position -1 gives the slot -1

    def newest(self, count: int) -> Ints:
        return np.arange(self.store.size - count, self.store.size)

    def around(self, sites: Sites) -> Rows:
        plan = Plan(Neighborhood(_AROUND), coarse=(_AROUND,) * len(self.plan.coarse))
        return self._neighbours_of(sites, plan)

    def append(self, rows: Rows, score: bool = True) -> tuple["LocalEngine", Estimates]:
        """Each forecast costs a prediction, so there are none without `score`."""
        if len(self):
            first = self.store.size
            engine = self._indexed(rows, self.store.append(_columns(self.prior, self.frame, rows)), first)
        else:
            first = 0
            engine = self.build(self.prior, rows, self.plan)
        if not score:
            return engine, estimates.unfilled(0)
        mean, variance, status = engine.forecast(rows.sites, np.arange(first, first + len(rows)), rows.channel)
        # As in the exact engine, a row has no forecast until those before it determine the whole drift.
        status[status & _LOWERED > 0] |= _EMPTY
        return engine, Estimates(mean, variance + engine.store["record"][first:, NOISE], status)

    def remove(self, slots: Ints) -> "LocalEngine":
        store = self.store.remove(slots)
        if store.wasteful:
            return self.build(self.prior, replace(self, store=store).live_rows(), self.plan)
        if store.shares_buffers_with(self.store):
            return replace(self, store=store)
        return replace(self, store=store, table=table_of(store["digest"], store["x"]))

    def with_prior(self, prior: Prior) -> "LocalEngine":
        return replace(self, prior=prior)

    def with_part(self, part: Part) -> "LocalEngine":
        built = LocalEngine.build(self.prior, part.rows, self.plan)
        records = self.prior.records(part.rows.sites, part.frame.origin, part.rows)
        return _PartialEngine(
            prior=built.prior,
            plan=built.plan,
            metric=built.metric,
            frame=part.frame,
            store=built.store.with_columns({"record": records}),
            forests=built.forests,
            table=built.table,
            general=part.general,
            total=part.total,
        )

    def with_values(self, values: Floats) -> "LocalEngine":
        """For reading only: the live rows hold these values, about a known mean of zero. O(n)."""
        live = self.store.live_slots()
        y = self.store["y"].copy()
        y[live] = values
        records = self.store["record"].copy()
        records[live, Y] = values
        prior = replace(self.prior, mean=np.zeros_like(self.prior.mean))
        return replace(self, prior=prior, store=self.store.with_columns({"y": y, "record": records}))

    def predict(
        self, sites: Sites, variance: bool = True, *, reach: Reach | None = None, threads: int = 1
    ) -> Estimates:
        """The variance comes free with the mean, so it is always returned."""
        out = estimates.unfilled(len(sites))

        def predict_chunks(chunks: list[Ints | slice], plan: Plan | None) -> None:
            def predict_chunk(chunk: Ints | slice) -> None:
                targets = sites[chunk]
                neighbours = self.search(self.places_of(targets), plan=plan, reach=reach)
                estimates.fill(out, chunk, self.solve(targets, neighbours))

            if threads > 1 and len(chunks) >= _FEWEST_THREADED_CHUNKS:
                with ThreadPoolExecutor(threads) as pool:
                    list(pool.map(predict_chunk, chunks))
            else:
                for chunk in chunks:
                    predict_chunk(chunk)

        predict_chunks(self._compact_chunks(sites, ordered=reach is not None), None)
        if self.plan.near.count < len(self):
            for widening in self.widenings:
                empty = np.flatnonzero(out.status & _EMPTY)
                if not len(empty):
                    break
                predict_chunks([empty[span] for span in _spans(len(empty))], self.plan.widened(widening))
                out.status[empty] |= _WIDENED
        return out

    def screen(self, sites: Sites) -> Estimates:
        return self.predict(sites)

    def forecast(self, sites: Sites, before: Ints, channels: Ints) -> Estimates:
        """Predict held rows, each from the rows in the slots below its `before`.

        `channels` are the rows' own, as they may share errors with their neighbours. The variance
        leaves out their own noise.
        """
        out = estimates.unfilled(len(sites))
        for chunk in self._compact_chunks(sites, ordered=False):
            targets = sites[chunk]
            neighbours = self.search(self.places_of(targets), before=before[chunk])
            estimates.fill(out, chunk, self.solve(targets, neighbours, channels[chunk]))
        return out

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        """One prediction for each reading."""
        return local_leave_out.from_neighbours(self, readings, self.find(readings), owner)

    def drift_fit(self) -> DriftFit:
        """Exact for few rows, and by Vecchia's approximation for many."""
        rows = self.live_rows()
        if len(self) <= EXACT_DRIFT_ROWS:
            return ExactEngine.build(self.prior, rows).drift_fit()
        shuffled = rows[np.argsort(rows.digest)]  # a random order is nearly as good as the max-min one
        indexed = LocalEngine.build(self.prior, shuffled, local_trend.plan_for(self.prior))
        basis = self.prior.basis(shuffled.sites, self.frame.centre)
        return DriftFit(local_trend.vecchia_trend(indexed, shuffled, basis), self.frame.centre)

    def means_for(self, values: Floats) -> MeansAt:
        engines = [self.with_values(each) for each in values]

        def means_at(sites: Sites, reach: Reach | None) -> tuple[Floats, Array]:
            found = [engine.predict(sites, reach=reach) for engine in engines]
            return np.array([each.mean for each in found]), found[0].status

        return means_at

    def joint_errors(self, sites: Sites) -> JointErrors:
        rows = self._neighbours_of(sites)
        return JointErrors(
            rows, rows_to_factor=len(rows), compute=lambda: ExactEngine.build(self.prior, rows).error_covariance(sites)
        )

    def weight_problems(self, sites: Sites, reach: Reach | None = None) -> Iterator[WeightProblem]:
        for first in range(0, len(sites), _WEIGHT_CHUNK):
            chunk = sites[first : first + _WEIGHT_CHUNK]
            neighbours = assembly.without_repeats(self.search(self.places_of(chunk), reach=reach))
            yield from self.systems(chunk, neighbours).weight_problems()

    def locality(self) -> Locality:
        return NearRows(self)

    def _neighbours_of(self, sites: Sites, plan: Plan | None = None) -> Rows:
        """The rows that are neighbours of any of these sites."""
        slots, _ = assembly.renumbered(self.search(self.places_of(sites), plan=plan))
        return self.take(slots)

    def _compact_chunks(self, sites: Sites, ordered: bool) -> list[Ints | slice]:
        """The targets in chunks. Near ones follow each other, so that they share searches and factors."""
        spans = _spans(len(sites))
        if ordered or len(sites) <= LANES:
            return list(spans)
        order = compact_order(self.places_of(sites), self.metric.weights, self.metric.caps)
        return [order[span] for span in spans]

    def _indexed(self, rows: Rows, store: Store, first: int) -> "LocalEngine":
        """The engine over `store`, which holds the new `rows` from slot `first` on."""
        if store.shares_buffers_with(self.store) and has_room(self.table, store.size):
            table = self.table
            hashing.enter(table, store["digest"], store["x"], first)
        else:
            table = table_of(store["digest"], store["x"])
        return LocalEngine(
            prior=self.prior,
            plan=self.plan,
            metric=self.metric,
            frame=self.frame,
            store=store,
            forests=self._forests_with(rows, store, first),
            table=table,
            general=self.general or _any_general(self.prior, rows),
        )

    def _forests_with(self, rows: Rows, store: Store, first: int) -> dict[int, Forest]:
        def build_tree(slots: Ints) -> Tree:
            if store.has_removed:
                slots = slots[store.alive(slots)]
            x = store.buffers["x"][slots]
            places = self.metric.place(x, store.buffers["response"][slots])
            return Tree.build(places, slots, self.metric, self.plan.sites(x), self.plan.along)

        forests = dict(self.forests)
        strata = self.plan.strata(rows)
        for stratum in np.flatnonzero(np.bincount(strata)).tolist():
            slots = first + np.flatnonzero(strata == stratum)
            forests[stratum] = forests.get(stratum, Forest()).with_slots(slots, build_tree)
        return forests


@dataclass(frozen=True)
class _PartialEngine(LocalEngine):
    """Holds a part, but reports the size of the whole, as widening and the nodes of blocks depend on that."""

    total: int

    def __len__(self) -> int:
        return self.total


def _spans(count: int) -> list[slice]:
    return [slice(first, first + SEARCH_CHUNK) for first in range(0, count, SEARCH_CHUNK)]


def _any_general(prior: Prior, rows: Rows) -> bool:
    """Whether any row is a derivative, a block or a sum, or shares its error with others."""
    if not rows.sites.all_plain:
        return True
    return bool(prior.noise.batches and (rows.channel <= CORRELATED).any())


def _columns(prior: Prior, frame: Frame, rows: Rows) -> dict[str, Array]:
    """Rows as the store holds them."""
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
