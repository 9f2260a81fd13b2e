"""A neighbour index that takes insertions: static k-d trees of geometrically falling size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import search, tree as compiled
from onlinekrig.engines.compiled.selection import TREE_FIELDS
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.field.metric import Metric

_GROWTH = 4  # each tree is at least this many times the next
_SMALL = 96  # a tree below this size takes in new rows at once
_NO_SITES, _NO_WEIGHTS = np.empty(0, np.int64), np.empty(0)


def _by_column(places: Floats) -> Floats:
    columns = np.zeros((places.shape[1], len(places) + LANES))
    columns[:, : len(places)] = places.T
    return columns


@dataclass(frozen=True)
class Tree:
    coordinates: Floats
    slots: Ints
    sites: Ints
    nodes: Ints
    boxes: Floats

    @classmethod
    def build(
        cls, places: Floats, slots: Ints, metric: Metric, sites: Ints = _NO_SITES, along: int | None = None
    ) -> "Tree":
        site_weights = _NO_WEIGHTS
        if len(sites) > _SMALL and 4 * len(np.unique(sites)) <= len(sites):
            site_weights = (np.array(metric.sources) != along).astype(float)
        coordinates, slots = _by_column(places), slots.astype(np.int32)
        order, nodes, boxes = compiled.build(
            coordinates, len(slots), metric.weights, metric.caps, slots, sites, site_weights, compiled.LEAF
        )
        return cls(coordinates, slots[order], sites[order] if len(sites) else sites, nodes.copy(), boxes.copy())

    @cached_property
    def entry(self) -> list[int]:
        coordinates, slots, sites, nodes, boxes = (
            array.__array_interface__["data"][0]
            for array in (self.coordinates, self.slots, self.sites, self.nodes, self.boxes)
        )
        return [coordinates, self.coordinates.shape[1], slots, sites, nodes, boxes]

    def max_min_order(self, metric: Metric) -> Ints:
        return self.slots[compiled.max_min_order(self.coordinates, self.nodes, self.boxes, metric.weights, metric.caps)]


@dataclass(frozen=True)
class Forest:
    """Each row is rebuilt into a larger tree O(log n) times. Removed rows are left out then."""

    trees: tuple[Tree, ...] = ()

    def __len__(self) -> int:
        return sum(len(tree.slots) for tree in self.trees)

    def with_slots(self, slots: Ints, build: Callable[[Ints], Tree]) -> "Forest":
        trees = list(self.trees)
        while trees and len(trees[-1].slots) < max(_SMALL, _GROWTH * len(slots)):
            slots = np.concatenate([trees.pop().slots, slots])
        return Forest((*trees, build(slots)))

    @cached_property
    def directory(self) -> Ints:
        return np.array([tree.entry for tree in self.trees], np.int64).reshape(-1, TREE_FIELDS)


@dataclass(frozen=True)
class PointIndex:
    """The nearest among fixed places."""

    places: Floats
    metric: Metric
    forest: Forest

    @classmethod
    def build(cls, places: Floats, metric: Metric) -> "PointIndex":
        return cls(places, metric, Forest((Tree.build(places, np.arange(len(places)), metric),)))

    @cached_property
    def _trees(self) -> search.Trees:
        numbers = np.arange(len(self.places))
        return search.Trees(self.forest.directory, self.metric.weights, self.metric.caps, numbers, -1, numbers)

    def nearest(self, targets: Floats, k: int) -> tuple[Ints, Floats]:
        """(t, k) their numbers, in no order, and their squared distances. k is at most their count."""
        found = np.zeros((len(targets), k), np.int32)
        query = search.Query(int(k), 1e150, 0, 0, 1)
        search.nearest(self._trees, query, targets, np.empty((0, 2), np.int64), found, 0, np.empty(len(targets)))
        squared = np.zeros(found.shape)
        for column, (weight, cap) in enumerate(zip(self.metric.weights, self.metric.caps, strict=True)):
            squared += np.minimum(((self.places[:, column][found] - targets[:, column, None]) * weight) ** 2, cap)
        return found, squared


def compact_order(places: Floats, weights: Floats, caps: Floats, run: int = 8) -> Ints:
    """An order in which aligned runs of `run`, twice that, and so on, lie close together."""
    slots = np.zeros(len(places), np.int32)
    return compiled.build(_by_column(places), len(places), weights, caps, slots, _NO_SITES, _NO_WEIGHTS, run)[0]


def lattice_order(shape: tuple[int, ...], steps: tuple[float, ...]) -> Ints:
    """`compact_order` for the nodes of a regular grid, by their flat index."""
    places = np.indices(shape, dtype=float).reshape(len(shape), -1).T
    return compact_order(places, np.array(steps), np.full(len(shape), np.inf), 2)
