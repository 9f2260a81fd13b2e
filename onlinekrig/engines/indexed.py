"""Rows in a neighbour index: finding a target's neighbours, and kriging from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines import assembly, estimates
from onlinekrig.engines.compiled import hashing, search
from onlinekrig.engines.compiled.local import predict_points
from onlinekrig.engines.compiled.search import Query, Trees
from onlinekrig.engines.forest import NO_LIMITS, NONE_REMOVED, Forest
from onlinekrig.engines.neighborhood import Plan, is_unlimited, response_of
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.reach import NO_REACH, Extent, Reach
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.store import Store
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

SEARCH_CHUNK = 4096  # targets whose neighbour lists fit in the processor's cache

_WIDENINGS = (4, 16)  # times the usual count of neighbours, at the second and at the last try
_EMPTY = np.uint8(Status.EMPTY)
# The columns of the limits that the compiled search takes for each target.
_FIRST_TOO_NEW = 0
_PASSED_OVER = 1


class _Search(NamedTuple):
    stratum: int
    trees: Trees
    query: Query


@dataclass(frozen=True)
class IndexedRows:
    """The data of the local engine. `LocalEngine` adds the changes."""

    prior: Prior
    plan: Plan
    metric: Metric
    frame: Frame
    store: Store  # the fields of `Rows`, and each row's "record" for the compiled kernels
    forests: dict[int, Forest]  # by stratum
    table: Ints  # finds a row's slot; shared with later versions, so only the latest may read it
    general: bool  # whether any row is more than a point value with an error of its own

    def __len__(self) -> int:
        return self.store.live

    @property
    def widenings(self) -> tuple[int, ...]:
        """By what factors to take more neighbours, one after the other, for a target that is left empty.

        An intrinsic covariance has no prediction without its drift, so it looks farther if that is more
        than a constant.
        """
        return _WIDENINGS if self.prior.drift.intrinsic.sum() > 1 else ()

    def take(self, slots: Ints) -> Rows:
        """The rows in these slots."""
        columns = self.store.buffers
        return Rows(
            sites=Sites(columns["x"].take(slots, 0), columns["response"][slots], columns["parts"].take(slots, 0)),
            y=columns["y"][slots],
            weight=columns["weight"][slots],
            count=columns["count"][slots],
            channel=columns["channel"][slots],
            digest=columns["digest"][slots],
        )

    def since(self, first: int) -> Rows:
        """A view of the rows in the slots from `first` on, removed ones too."""
        store = self.store
        sites = Sites(store["x"], store["response"], store["parts"])
        return Rows(sites, store["y"], store["weight"], store["count"], store["channel"], store["digest"])[first:]

    def places_of(self, sites: Sites) -> Floats:
        """(t, columns) where these functionals lie in the metric."""
        return self.metric.place(sites.x, sites.response)

    def search(
        self,
        places: Floats,
        before: Ints | None = None,
        skip: Ints | None = None,
        plan: Plan | None = None,
        reach: Reach | None = None,
    ) -> Ints:
        """(t, k) the slots of each place's neighbours, padded with -1. A slot may come twice.

        `before` (t,) admits only the slots below it, and `skip` (t, responses) has slots to pass over.
        `plan` takes the place of the engine's own.
        """
        searches = self._searches if plan is None else self._searches_for(plan)
        width = sum(query.k for _, _, query in searches)
        neighbours = np.full((len(places), max(width, 1)), -1, np.int32)
        squared = np.empty(len(places))
        limits = NO_LIMITS
        if before is not None or skip is not None:
            limits = np.full((len(places), 2), search.NO_LIMIT)
        if before is not None:
            limits[:, _FIRST_TOO_NEW] = before

        column = 0
        for stratum, trees, query in searches:
            if skip is not None:
                limits[:, _PASSED_OVER] = skip[:, response_of(stratum)]
            search.nearest(trees, query, places, limits, neighbours, column, squared)
            column += query.k
            if reach is not None:
                # A search that took all there is would take any new row too.
                took_all = query.k >= len(self.forests[stratum])
                reach.note_distance(stratum, query.radius**2 if took_all else squared.max())
        if reach is not None:
            reach.note_box(search.bounds(places))
        return neighbours

    def solve(self, targets: Sites, neighbours: Ints, channels: Ints | None = None) -> Estimates:
        """Krige each target from its neighbours. With `channels`, targets share correlated errors with them."""
        prior = self.prior
        out = estimates.unfilled(len(targets))
        if not self.general and targets.all_plain:
            records = prior.records(targets, self.frame.origin)
            predict_points(prior.program, prior.compiled_drift, self.store.buffers["record"], records, neighbours, *out)
        else:
            step = assembly.chunk_size(neighbours.shape[1])
            for first in range(0, len(targets), step):
                chunk = slice(first, first + step)
                distinct = assembly.without_repeats(neighbours[chunk])
                systems = self.systems(targets[chunk], distinct, None if channels is None else channels[chunk])
                estimates.fill(out, chunk, systems.solve(prior)[0])
        if self.plan.near.radius is not None:
            out.status[neighbours.max(axis=1) < 0] |= _EMPTY
        out.mean[:] += prior.known_part(targets)
        return out

    def systems(self, targets: Sites, neighbours: Ints, channels: Ints | None = None) -> assembly.Systems:
        """The kriging system of each target, written out."""
        slots, which = assembly.renumbered(neighbours)
        return assembly.assemble(self.prior, self.frame.origin, self.take(slots), which, targets, channels)

    def in_reach(self, records: Floats) -> tuple[Ints, Bools]:
        """Which rows lie in reach of some records, which are over the sorted strata.

        Returns a fingerprint of the rows in reach of each record, and a flag for each slot in reach of any.
        """
        extents = Extent.unpack(records, len(self.metric.weights))
        boxes = np.ascontiguousarray(np.stack([extents.low, extents.high], axis=1))
        fingerprints = np.zeros(len(boxes), np.int64)
        reached = np.zeros(self.store.size, bool)
        for stratum, squared in zip(sorted(self.forests), extents.squared.T, strict=True):
            trees = self._trees(self.forests[stratum], self.store.version)
            endless = is_unlimited(squared)
            search.near_boxes(trees, boxes, np.where(endless, NO_REACH, squared), self._marks, fingerprints, reached)
            if endless.any():  # these all take in the whole stratum, so it is visited once for them
                whole = np.zeros(1, np.int64)
                search.near_boxes(trees, boxes[:1], np.full(1, np.inf), self._marks, whole, reached)
                fingerprints[endless] += whole
        return fingerprints, reached

    @cached_property
    def mark(self) -> int:
        """A fingerprint of all rows."""
        return int(self._marks[self.store.alive()].sum())

    @cached_property
    def _marks(self) -> Ints:
        """For each slot, a digest of all that its row says. Their sum is a fingerprint, whatever the order."""
        return hashing.digest(self.store["digest"], np.column_stack([self.store["y"], self.store["weight"]]))

    @cached_property
    def _searches(self) -> list[_Search]:
        return self._searches_for(self.plan)

    def _searches_for(self, plan: Plan) -> list[_Search]:
        version = self.store.version if self.store.has_removed else NONE_REMOVED
        return [
            _Search(stratum, self._trees(forest, version), query)
            for stratum, forest in sorted(self.forests.items())
            for query in plan.queries(stratum, self.metric.unit, len(forest))
        ]

    def _trees(self, forest: Forest, version: int) -> Trees:
        """A forest as the compiled search takes it, without the rows that were removed by `version`."""
        columns = self.store.buffers
        metric = self.metric
        return Trees(forest.directory, metric.weights, metric.caps, columns["death"], version, columns["digest"])
