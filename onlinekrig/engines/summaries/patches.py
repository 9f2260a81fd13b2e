"""Kriging with few axes: overlapping patches, each solved exactly on near pools and a thinning of the far ones."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines import estimates, local_trend
from onlinekrig.engines.compiled.patches import BAND, HALO
from onlinekrig.engines.local import EXACT_DRIFT_ROWS, LocalEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import DriftFit
from onlinekrig.engines.reach import Part
from onlinekrig.engines.rows import Rows, readings_by_owner
from onlinekrig.engines.summaries import layout, patch_part, patch_system
from onlinekrig.engines.summaries.cell_tree import TOLERANCE, CellTree, Pools
from onlinekrig.engines.summaries.layout import Budget, Patchwork, Selection, Share
from onlinekrig.engines.summaries.patch_part import PatchPart
from onlinekrig.engines.summaries.patch_system import PatchSystem
from onlinekrig.engines.summaries.summary import BeyondPartError, Means, covarying_axes, in_threads
from onlinekrig.field.sites import Sites

_CACHED_BYTES = 64 << 20  # of systems: the patches along the edges of a few of a map's tiles
_TARGETS_AT_A_TIME = 1 << 18  # which bounds the memory of their lists
_POOLS_OF_A_TARGET = 48  # from each tree, for the correlation of its error with those of others
_TARGET_SIZE = 0.25  # of its patch: the distance within which a lone target takes every pool


class Group(NamedTuple):
    """Targets that are kriged from the same pools."""

    targets: Ints
    weights: Floats
    key: bytes  # names the pools within one version of the tree
    select: Callable[[], Selection]


class _Systems:
    """The systems that were used last. Threads share it, and at worst solve one twice."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: OrderedDict[bytes, PatchSystem] = OrderedDict()
        self._bytes = 0

    def get(self, key: bytes, solve: Callable[[], PatchSystem]) -> PatchSystem:
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
        system = solve()
        with self._lock:
            if self._kept.setdefault(key, system) is system:
                self._bytes += system.size
            while self._bytes > _CACHED_BYTES and len(self._kept) > 1:
                self._bytes -= self._kept.popitem(last=False)[1].size
        return system


@dataclass(frozen=True)
class Patches:
    """The answers depend on the rows alone, not on their order, and vary smoothly with the target.

    `Summary` describes the methods. A patch costs a system of a few hundred pools, and a target O(log n)
    to find its patches and a product with each one's factor.
    """

    near: LocalEngine
    tree: CellTree
    _systems: _Systems = field(default_factory=_Systems, init=False, compare=False, repr=False)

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
        return Budget.of(covarying_axes(self.near.prior.kernel), len(self.tree.pool_counts))

    def predict(self, sites: Sites, variance: bool, threads: int) -> Estimates:
        if len(sites) > _TARGETS_AT_A_TIME:
            chunks = (sites[first : first + _TARGETS_AT_A_TIME] for first in range(0, len(sites), _TARGETS_AT_A_TIME))
            return estimates.joined(self.predict(chunk, variance, threads) for chunk in chunks)

        def predict_group(group: Group) -> Estimates:
            return self._system(group).predict(sites[group.targets], variance)

        return _blended(len(sites), in_threads(predict_group, self._groups(sites), threads))

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        """In closed form within each patch. A reading's pool is among those of all patches around it."""
        pool_of = self.tree.pools_holding(self.near.find(readings))
        by_owner = readings_by_owner(readings, owner, self.near.prior.kernel.responses)

        def leave_out_group(group: Group) -> Estimates:
            fellows = by_owner[np.unique(owner[group.targets])].ravel()
            left_out = np.sort(fellows[fellows >= 0])
            cells = np.union1d(group.select().cells, pool_of[left_out])
            positions = np.searchsorted(cells, pool_of[left_out])
            prior, frame = self.near.prior, self.near.frame
            found = patch_system.leave_out(
                prior, frame, self._pools(cells), readings[left_out], positions, owner[left_out]
            )
            wanted = np.searchsorted(left_out, group.targets)
            return Estimates(*(column[wanted] for column in found))

        return _blended(len(readings), in_threads(leave_out_group, self._groups(readings.sites), threads=1))

    def means_for(self, values: Floats) -> Means:
        live = self.near.store.live_slots()
        cells, pool_of = np.unique(self.tree.pool_of_each_slot()[live], return_inverse=True)
        noise = self.tree.leaves.noise[live]
        weights = 1 / np.where(noise > 0, noise, 1.0)  # an exact row is alone in its pool
        weights /= np.bincount(pool_of, weights)[pool_of]
        pooled = np.array([np.bincount(pool_of, weights * each) for each in values], float)

        def means_of_group(sites: Sites, group: Group) -> tuple[Floats, Array]:
            factored = self._system(group).factored
            duals = factored.duals_for(pooled[:, np.searchsorted(cells, group.select().cells)])
            return factored.means_from(duals, sites[group.targets])

        def means_at(sites: Sites) -> tuple[Floats, Array]:
            means = np.zeros((len(values), len(sites)))
            status = np.zeros(len(sites), np.uint8)
            for group, (own_means, own_status) in in_threads(partial(means_of_group, sites), self._groups(sites), 1):
                means[:, group.targets] += group.weights * own_means
                status[group.targets] |= own_status
            return means, status

        return means_at

    def pooled_rows(self) -> Rows:
        return self.tree.all_pools(self.near).rows

    def drift_fit(self) -> DriftFit:
        """From the pools: exact for few, and by Vecchia's approximation for many."""
        prior, frame = self.near.prior, self.near.frame
        pools = self.tree.all_pools(self.near)
        if len(pools.rows) <= EXACT_DRIFT_ROWS:
            return DriftFit(patch_system.factor(prior, frame, pools)[0].trend, frame.centre)
        rows, basis = pools.take(np.argsort(pools.rows.digest))  # in a random order
        indexed = LocalEngine.build(prior, rows, local_trend.plan_for(prior))
        return DriftFit(local_trend.vecchia_trend(indexed, rows, basis), frame.centre)

    def rows_for(self, sites: Sites) -> Rows:
        """Pools are disjoint, so those of all targets together count no reading twice."""
        places = self._places_of(sites)
        extent = np.ptp(np.concatenate([self.tree.bounds(), places]), axis=0).max()
        sizes = self._patchwork(places).finest_sizes()
        sizes = _TARGET_SIZE * (np.minimum(sizes, extent) if extent else sizes)
        caps = self.near.metric.caps
        chosen = [
            layout.for_boxes(self.tree, np.array([[place, place]]), size, caps, _POOLS_OF_A_TARGET, leading=0).cells
            for place, size in zip(places, sizes, strict=True)
        ]
        return self._pools(np.unique(np.concatenate(chosen))).rows

    def marks(self, sites: Sites) -> Ints:
        marks = np.zeros(len(sites), np.int64)
        for group in self._groups(sites):
            marks[group.targets] += self._pools(group.select().cells).rows.marks().sum()
        return marks

    def part_within(self, box: Floats) -> Part | None:
        return patch_part.cut(self.near, self.tree, self.budget, box * self.near.metric.weights)

    def with_part(self, part: Part) -> "Patches":
        assert isinstance(part, PatchPart)
        return _PatchesOfPart(self.near.with_part(part), self.tree, part)

    def _places_of(self, sites: Sites) -> Floats:
        return self.near.places_of(sites) * self.near.metric.weights

    def _patchwork(self, places: Floats) -> Patchwork:
        return Patchwork.over(self.tree, self.budget, places, places)

    def _groups(self, sites: Sites) -> Iterator[Group]:
        """A group for each patch, and one for each functional that reaches beyond the halos around it."""
        places = self._places_of(sites)
        patchwork = self._patchwork(places)
        if not sites.all_plain and not patchwork.is_one_patch:
            boxes = self._boxes_of_parts(sites)
            sizes = patchwork.finest_sizes()
            is_wide = np.abs(boxes - places[:, None, None]).max(axis=(1, 2, 3)) > (HALO - BAND) * sizes
            for target in np.flatnonzero(is_wide).tolist():
                yield self._wide_group(target, boxes[target], sizes[target])
            is_kept = ~is_wide[patchwork.pairs.target]
            patchwork = replace(patchwork, pairs=patchwork.pairs.take(is_kept))
        for share in patchwork.shares():
            yield self._patch_group(share, patchwork.layout.boxes[share.patch])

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

    def _patch_group(self, share: Share, box: Floats) -> Group:
        select = partial(layout.for_patch, self.tree, self.budget, box, self.near.metric.caps)
        return Group(share.targets, share.weights, box.tobytes(), select)

    def _wide_group(self, target: int, boxes: Floats, patch_size: float) -> Group:
        size = max(patch_size, np.ptp(boxes, axis=1).max())
        most = self.budget.in_gap
        select = partial(layout.for_boxes, self.tree, boxes, size, self.near.metric.caps, most, leading=most)
        return Group(np.array([target]), np.ones(1), np.append(boxes, size).tobytes(), select)

    def _system(self, group: Group) -> PatchSystem:
        def solve() -> PatchSystem:
            cells, leading = group.select()
            return PatchSystem.of(self.near.prior, self.near.frame, self._pools(cells), leading)

        return self._systems.get(group.key, solve)

    def _pools(self, cells: Ints) -> Pools:
        return self.tree.pools(self.near, cells)


@dataclass(frozen=True)
class _PatchesOfPart(Patches):
    """Has an empty tree, and takes the patches and their pools from a part. It only predicts."""

    part: PatchPart

    def _patchwork(self, places: Floats) -> Patchwork:
        return Patchwork.within(self.part.layout, self.tree, self.budget, places, places)

    def _patch_group(self, share: Share, box: Floats) -> Group:
        if share.patch not in self.part.selections:
            raise BeyondPartError
        return Group(share.targets, share.weights, box.tobytes(), lambda: self.part.selections[share.patch])

    def _wide_group(self, target: int, boxes: Floats, patch_size: float) -> Group:
        raise BeyondPartError

    def _pools(self, cells: Ints) -> Pools:
        return Pools(self.part.rows, self.part.basis).take(cells)


def _blended(count: int, answers: Iterable[tuple[Group, Estimates]]) -> Estimates:
    """The weighted means and variances of each target's patches.

    Their errors are nearly the same, and the variance of a blend is never above the blend of the variances.
    """
    out = Estimates(np.zeros(count), np.zeros(count), np.zeros(count, np.uint8))
    for group, (mean, variance, status) in answers:
        out.mean[group.targets] += group.weights * mean
        out.variance[group.targets] += group.weights * variance
        out.status[group.targets] |= status
    return out
