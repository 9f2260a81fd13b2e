"""Kriging with few axes: overlapping patches, each solved exactly on near pools and a thinning of the far ones."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines import blas, estimates, local_trend
from onlinekrig.engines.compiled.patches import BAND, HALO, Budget
from onlinekrig.engines.factored import FactoredRows
from onlinekrig.engines.forest import compact_order
from onlinekrig.engines.local import EXACT_DRIFT_ROWS, LocalEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import DriftFit
from onlinekrig.engines.reach import Part
from onlinekrig.engines.rows import Rows, readings_by_owner
from onlinekrig.engines.summaries import layout, patch_part, patch_system, planes
from onlinekrig.engines.summaries.cell_tree import TOLERANCE, CellTree, Pools
from onlinekrig.engines.summaries.layout import Patchwork, Selections, Shares
from onlinekrig.engines.summaries.patch_part import PatchPart
from onlinekrig.engines.summaries.summary import BeyondPartError, Means, covarying_axes, in_threads
from onlinekrig.engines.trend import Trend
from onlinekrig.field.sites import Sites

_TARGETS_AT_A_TIME = 1 << 16  # which bounds the memory of their lists, and takes in a map's tile
_GROUPS_AT_A_TIME = 64  # whose pools are held together, and handed to one thread
_FEWEST_IN_PLANE = 256  # targets of a patch, for which `planes` is quicker than the kernel
_MOST_IN_BOX = 1 << 12  # targets, whose features stay in the processor's cache
_OVERALL_POOLS = 256  # of all trees; as many independent ones give the mean to a 16th of the field's deviation
_OVERALL_POOLS_FOR_TERMS = 1024  # pooling averages a covariate out, so each pool says little of its coefficient
_POOLS_OF_A_TARGET = 48  # from each tree, for the correlation of its error with those of others


class _Job(NamedTuple):
    """Some groups of targets, each of which is kriged from its own pools."""

    shares: Shares
    select: Callable[[], Selections]


class _Spread(NamedTuple):
    """Pools from all over the region."""

    cells: Ints
    factored: FactoredRows


@dataclass(frozen=True)
class Patches:
    """The answers depend on the rows alone, not on their order, and vary smoothly with the target.

    `Summary` describes the methods. A patch costs a system of a few hundred pools, and a target O(log n)
    to find its patches and a solve with each one's factor.
    """

    near: LocalEngine
    tree: CellTree

    @classmethod
    def build(cls, near: LocalEngine, tolerance: float = TOLERANCE) -> "Patches":
        return cls(near, CellTree.build(near, tolerance))

    def stored(self) -> dict[str, Any]:
        return {}

    def signature(self) -> Any:
        return ["patches", list(self.budget), self.tree.pooling.tolerance]

    def after_append(self, near: LocalEngine) -> "Patches":
        if not len(self.near):  # the index has started afresh
            return self.build(near, self.tree.pooling.tolerance)
        return Patches(near, self.tree.with_new_rows(near))

    def after_remove(self, near: LocalEngine, slots: Ints) -> "Patches":
        if not near.store.has_removed:  # it has cleared them out, and numbered its slots anew
            return self.build(near, self.tree.pooling.tolerance)
        return Patches(near, self.tree.toggled(slots))

    def with_index(self, near: LocalEngine) -> "Patches":
        return Patches(near, self.tree)

    @cached_property
    def budget(self) -> Budget:
        return layout.budget_for(covarying_axes(self.near.prior.kernel), len(self.tree.held_roots))

    @cached_property
    def overall(self) -> Trend:
        """The trend of the whole region, which each patch takes a share of. Empty if none needs it."""
        return Trend.empty(len(self.near.prior.drift)) if self._spread is None else self._spread.factored.trend

    @cached_property
    def _spread(self) -> _Spread | None:
        prior = self.near.prior
        # An intrinsic field has no mean to return to.
        if not len(prior.drift) or prior.kernel.intrinsic or layout.is_one_patch(self.tree, self.budget):
            return None
        in_all = _OVERALL_POOLS_FOR_TERMS if prior.drift.variables else _OVERALL_POOLS
        most = max(in_all // len(self.tree.held_roots), self.budget.in_halo // 2)
        cells = layout.spread_evenly(self.tree, most)
        return _Spread(cells, patch_system.factor(self.near, self._pools(cells))[0])

    def predict(self, sites: Sites, variance: bool, threads: int) -> Estimates:
        if len(sites) > _TARGETS_AT_A_TIME:
            return self._predict_in_chunks(sites, variance, threads)
        one_by_one = partial(self._predict_one_by_one, variance=variance, threads=threads)
        kernel = self.near.prior.kernel
        if covarying_axes(kernel) + bool(kernel.space.lonlat) <= planes.PLANE:  # the sphere is one axis of two factors
            return one_by_one(sites)
        source = planes.Source(
            near=self.near,
            fewest=_FEWEST_IN_PLANE,
            in_box=_MOST_IN_BOX,
            groups_of=self._groups_in_plane,
            sites_of=lambda cells: self._pools(cells).rows.sites,
            system_of=self._system_of,
        )
        return planes.predict(source, sites, threads, one_by_one)

    def _groups_in_plane(self, sites: Sites) -> list[planes.Group] | None:
        patchwork = self._patchwork(self._places_of(sites))
        shares = patchwork.shares()
        if len(shares.targets) < _FEWEST_IN_PLANE * len(shares.patches):
            return None
        selections = self._select_for_patches(patchwork, shares.patches)
        listed = enumerate(selections.leading.tolist())
        return planes.grouped([planes.Selection(tuple(selections.of(at).tolist()), n) for at, n in listed], shares)

    def _system_of(self, selection: planes.Selection) -> planes.System:
        factored, lower = patch_system.factor(self.near, self._pools(np.array(selection.numbers)), self.overall)
        return patch_system.PatchSystem.of(factored, lower, self.overall, selection.leading)

    def _predict_one_by_one(self, sites: Sites, variance: bool, threads: int) -> Estimates:
        def predict_job(job: _Job) -> Estimates:
            selections = job.select()
            return patch_system.predict(
                self.near, self._pools(selections.cells), self.overall, selections, sites, job.shares, variance
            )

        return _blended(len(sites), in_threads(predict_job, self._jobs(sites), threads))

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        """In closed form within each patch, whose pools include those of the readings in it."""
        pool_of = self.tree.pools_holding(self.near.find(readings))
        by_owner = readings_by_owner(readings, owner, self.near.prior.kernel.responses)

        def leave_out_group(cells: Ints, wanted: Ints) -> Estimates:
            fellows = by_owner[np.unique(owner[wanted])].ravel()
            left_out = np.sort(fellows[fellows >= 0])
            cells = np.union1d(cells, pool_of[left_out])
            positions = np.searchsorted(cells, pool_of[left_out])
            found = patch_system.leave_out(
                self.near, self._pools(cells), self.overall, readings[left_out], positions, owner[left_out]
            )
            return Estimates(*(column[np.searchsorted(left_out, wanted)] for column in found))

        def leave_out_job(job: _Job) -> Estimates:
            return estimates.joined(leave_out_group(cells, job.shares.targets[span]) for cells, span in _groups(job))

        return _blended(len(readings), in_threads(leave_out_job, self._jobs(readings.sites), threads=1))

    def means_for(self, values: Floats) -> Means:
        live = self.near.store.live_slots()
        all_cells, pool_of = np.unique(self.tree.pool_of_each_slot()[live], return_inverse=True)
        noise = self.tree.leaves.noise[live]
        weights = 1 / np.where(noise > 0, noise, 1.0)  # an exact row is alone in its pool
        weights /= np.bincount(pool_of, weights)[pool_of]
        pooled = np.array([np.bincount(pool_of, weights * each) for each in values], float)
        drifts = np.zeros((len(values), len(self.near.prior.drift)))
        if self._spread is not None:
            drifts = self._spread.factored.duals_for(pooled[:, np.searchsorted(all_cells, self._spread.cells)]).beta

        def means_at(sites: Sites) -> tuple[Floats, Array]:
            means = np.zeros((len(values), len(sites)))
            status = np.zeros(len(sites), np.uint8)
            with blas.single_thread():
                for job in self._jobs(sites):
                    for cells, span in _groups(job):
                        targets = job.shares.targets[span]
                        own = pooled[:, np.searchsorted(all_cells, cells)]
                        own_means, own_status = patch_system.means_for(
                            self.near, self._pools(cells), self.overall, own, drifts, sites[targets]
                        )
                        means[:, targets] += job.shares.weights[span] * own_means
                        status[targets] |= own_status
            return means, status

        return means_at

    def pooled_rows(self) -> Rows:
        return self.tree.all_pools(self.near).rows

    def drift_fit(self) -> DriftFit:
        """From the pools: exact for few, and by Vecchia's approximation for many."""
        prior, centre = self.near.prior, self.near.frame.centre
        pools = self.tree.all_pools(self.near)
        if len(pools.rows) <= EXACT_DRIFT_ROWS:
            return DriftFit(patch_system.factor(self.near, pools)[0].trend, centre)
        rows, basis = pools.take(np.argsort(pools.rows.digest))  # in a random order
        indexed = LocalEngine.build(prior, rows, local_trend.plan_for(prior))
        return DriftFit(local_trend.vecchia_trend(indexed, rows, basis), centre)

    def rows_for(self, sites: Sites) -> Rows:
        """Pools are disjoint, so those of all targets together count no reading twice."""
        places = self._places_of(sites)
        extent = np.ptp(np.concatenate([self.tree.bounds, places]), axis=0).max()
        sizes = self._patchwork(places).finest_sizes()
        if extent:  # a patch that takes all pools is larger than they are
            sizes = np.minimum(sizes, extent)
        boxes = np.stack([places, places], axis=1)[:, None]
        chosen = layout.for_boxes(self.tree, _POOLS_OF_A_TARGET, boxes, sizes)
        return self._pools(np.unique(chosen.cells)).rows

    @property
    def mark(self) -> int:
        return self.near.mark

    def part_within(self, box: Floats) -> Part | None:
        return patch_part.cut(self.near, self.tree, self.budget, self.overall, box)

    def with_part(self, part: Part) -> "Patches":
        assert isinstance(part, PatchPart)
        return _PatchesOfPart(self.near.with_part(part), self.tree, part)

    def _predict_in_chunks(self, sites: Sites, variance: bool, threads: int) -> Estimates:
        """Compact chunks, so that few patches are solved for more than one."""
        metric = self.tree.metric
        order = compact_order(self.near.places_of(sites), metric.weights, metric.caps, _TARGETS_AT_A_TIME)
        chunks = [order[first : first + _TARGETS_AT_A_TIME] for first in range(0, len(order), _TARGETS_AT_A_TIME)]
        out = estimates.unfilled(len(sites))
        for chunk, found in in_threads(lambda chunk: self.predict(sites[chunk], variance, 1), chunks, threads):
            estimates.fill(out, chunk, found)
        return out

    def _places_of(self, sites: Sites) -> Floats:
        return self.near.places_of(sites) * self.tree.metric.weights

    def _patchwork(self, places: Floats) -> Patchwork:
        return Patchwork.over(self.tree, self.budget, places, places)

    def _jobs(self, sites: Sites) -> Iterator[_Job]:
        """A group for each patch, and one for each functional that reaches beyond the halos around it."""
        if not len(sites):
            return
        places = self._places_of(sites)
        patchwork = self._patchwork(places)
        is_narrow = None
        if not sites.all_plain and len(patchwork.layout.boxes) > 1:
            boxes = self._boxes_of_parts(sites)
            sizes = patchwork.finest_sizes()
            is_narrow = np.abs(boxes - places[:, None, None]).max(axis=(1, 2, 3)) <= (HALO - BAND) * sizes
            sizes = np.maximum(sizes, np.ptp(boxes, axis=2).max(axis=(1, 2)))
            wide = np.flatnonzero(~is_narrow)
            for some in _in_runs(Shares(wide, wide, np.ones(len(wide)), np.arange(len(wide) + 1))):
                yield _Job(some, partial(self._select_for_wide, boxes[some.targets], sizes[some.targets]))
        for some in _in_runs(patchwork.shares(is_narrow)):
            yield _Job(some, partial(self._select_for_patches, patchwork, some.patches))

    def _boxes_of_parts(self, sites: Sites) -> Floats:
        """(t, parts, 2, columns) roughly, the places that each part of each functional spans."""
        count, parts, factors = sites.offsets.shape
        centres = (sites.x[:, None] + sites.offsets).reshape(-1, factors)
        response = np.repeat(sites.response, parts)
        middle = self._places_of(Sites.points(centres, response))
        reach = np.zeros(middle.shape)
        for along in np.eye(factors):
            edges = centres + sites.half_widths.reshape(-1, factors) * along
            reach += np.abs(self._places_of(Sites.points(edges, response)) - middle)
        return np.stack([middle - reach, middle + reach], axis=1).reshape(count, parts, 2, -1)

    def _select_for_patches(self, patchwork: Patchwork, patches: Ints) -> Selections:
        return layout.for_patches(self.tree, self.budget, patchwork.layout.boxes[patches])

    def _select_for_wide(self, boxes: Floats, sizes: Floats) -> Selections:
        return layout.for_boxes(self.tree, self.budget.in_gap, boxes, sizes)

    def _pools(self, cells: Ints) -> Pools:
        return self.tree.pools(self.near, cells)


@dataclass(frozen=True)
class _PatchesOfPart(Patches):
    """Has an empty tree, and takes the patches and their pools from a part. It only predicts."""

    part: PatchPart

    @property
    def mark(self) -> int:
        return self.part.mark

    @cached_property
    def overall(self) -> Trend:
        return self.part.overall

    def _patchwork(self, places: Floats) -> Patchwork:
        return Patchwork.within(self.part.layout, self.tree, self.budget, places, places)

    def _select_for_patches(self, patchwork: Patchwork, patches: Ints) -> Selections:
        return self.part.selections_of(patches)

    def _select_for_wide(self, boxes: Floats, sizes: Floats) -> Selections:
        raise BeyondPartError

    def _pools(self, cells: Ints) -> Pools:
        return Pools(self.part.rows, self.part.basis).take(cells)


def _in_runs(shares: Shares) -> Iterator[Shares]:
    for first in range(0, len(shares.patches), _GROUPS_AT_A_TIME):
        yield shares.between(first, first + _GROUPS_AT_A_TIME)


def _groups(job: _Job) -> Iterator[tuple[Ints, slice]]:
    """Each group's pools, and where its targets are listed."""
    selections = job.select()
    for group in range(len(job.shares.patches)):
        yield selections.of(group), job.shares.span(group)


def _blended(count: int, answers: Iterable[tuple[_Job, Estimates]]) -> Estimates:
    """The weighted means and variances of each target's patches.

    Their errors are nearly the same, and the variance of a blend is never above the blend of the variances.
    """
    out = Estimates(np.zeros(count), np.zeros(count), np.zeros(count, np.uint8))
    for (shares, _), (mean, variance, status) in answers:
        out.mean[:] += np.bincount(shares.targets, shares.weights * mean, count)
        out.variance[:] += np.bincount(shares.targets, shares.weights * variance, count)
        if status.any():
            np.bitwise_or.at(out.status, shares.targets, status)
    return out
