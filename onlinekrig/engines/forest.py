"""A neighbour index that takes insertions: static k-d trees of geometrically falling size.

This is the logarithmic method of Bentley and Saxe (1980), "Decomposable searching problems I".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.compiled import search, tree as compiled
from onlinekrig.engines.compiled.selection import TREE_FIELDS
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.engines.neighborhood import plain_query
from onlinekrig.engines.uncompiled.search import nearest_if_small
from onlinekrig.field.metric import Metric

# For the compiled search: every target may take any row, and no row needs a check for being removed.
NO_LIMITS = np.empty((0, 2), np.int64)
NONE_REMOVED = -1

_GROWTH = 4  # each tree is at least this many times the next
_SMALL = 96  # a tree below this size takes in new rows at once
_READINGS_PER_SITE = 4  # from this many on average, a tree keeps each site's readings together
_NO_SITES = np.empty(0, np.int64)
_NO_WEIGHTS = np.empty(0)


@dataclass(frozen=True)
class Tree:
    """A k-d tree that never changes. Its rows are in the order of its leaves."""

    coordinates: Floats  # (columns, rows and padding)
    slots: Ints
    sites: Ints  # as `Plan.sites` gives them
    nodes: Ints
    boxes: Floats  # the bounds of each node

    @classmethod
    def build(
        cls, places: Floats, slots: Ints, metric: Metric, sites: Ints = _NO_SITES, along: int | None = None
    ) -> "Tree":
        """O(n log n). `sites` and `along` are those of a `Plan`."""
        site_weights = _NO_WEIGHTS
        if len(sites) > _SMALL and _READINGS_PER_SITE * len(np.unique(sites)) <= len(sites):
            site_weights = np.where(np.array(metric.sources) == along, 0.0, 1.0)
        coordinates = _by_column(places)
        slots = slots.astype(np.int32)
        order, nodes, boxes = compiled.build(
            coordinates, len(slots), metric.weights, metric.caps, slots, sites, site_weights, compiled.LEAF
        )
        return cls(
            coordinates=coordinates,
            slots=slots[order],
            sites=sites[order] if len(sites) else sites,
            nodes=nodes.copy(),  # copies, so that the builder's larger buffers are freed
            boxes=boxes.copy(),
        )

    @cached_property
    def entry(self) -> list[int]:
        """Its row in a forest's directory, from which the compiled search finds its arrays."""
        return [
            _address(self.coordinates),
            self.coordinates.shape[1],
            _address(self.slots),
            _address(self.sites),
            _address(self.nodes),
            _address(self.boxes),
        ]

    def max_min_order(self, metric: Metric) -> Ints:
        """The slots in an order in which each lies as far as can be from those before it."""
        return self.slots[compiled.max_min_order(self.coordinates, self.nodes, self.boxes, metric.weights, metric.caps)]


@dataclass(frozen=True)
class Forest:
    """Trees from large to small. Each row is rebuilt into a larger one O(log n) times."""

    trees: tuple[Tree, ...] = ()

    def __len__(self) -> int:
        """How many slots it holds. A removed row counts until its tree is rebuilt."""
        return sum(len(tree.slots) for tree in self.trees)

    def slots(self) -> Ints:
        return np.concatenate([tree.slots for tree in self.trees])

    def with_slots(self, slots: Ints, build: Callable[[Ints], Tree]) -> "Forest":
        """With one new tree, of these slots and those of all trees that are not much larger."""
        trees = list(self.trees)
        while trees and len(trees[-1].slots) < max(_SMALL, _GROWTH * len(slots)):
            slots = np.concatenate([trees.pop().slots, slots])
        return Forest((*trees, build(slots)))

    @cached_property
    def directory(self) -> Ints:
        """The trees as the compiled search takes them. It is valid only while this forest lives."""
        return np.array([tree.entry for tree in self.trees], np.int64).reshape(-1, TREE_FIELDS)


@dataclass(frozen=True)
class PointIndex:
    """Finds the nearest among fixed places."""

    places: Floats
    metric: Metric
    is_kept: bool

    @classmethod
    def build(cls, places: Floats, metric: Metric, is_kept: bool = True) -> "PointIndex":
        """An index that is not kept serves one search, so it is worth a tree only if that search is large."""
        return cls(places, metric, is_kept)

    def nearest(self, targets: Floats, k: int) -> tuple[Ints, Floats]:
        """(t, k) the numbers of the nearest places, in no order, and their squared distances.

        k is at most the count of places.
        """
        found = nearest_if_small(self.places, self.metric, targets, k, is_only_search=not self.is_kept)
        if found is None:
            found = np.zeros((len(targets), k), np.int32)
            search.nearest(self._trees, plain_query(int(k)), targets, NO_LIMITS, found, 0, np.empty(len(targets)))
        by_rank = np.ascontiguousarray(found.T, np.int64)  # NumPy is slow along short rows
        squared = np.zeros(by_rank.shape)
        for column, (weight, cap) in enumerate(zip(self.metric.weights, self.metric.caps, strict=True)):
            gaps = self.places[:, column].take(by_rank) - targets[:, column].copy()
            squared += np.minimum((gaps * weight) ** 2, cap)
        return found, squared.T

    @cached_property
    def _forest(self) -> Forest:
        return Forest((Tree.build(self.places, np.arange(len(self.places)), self.metric),))

    @cached_property
    def _trees(self) -> search.Trees:
        numbers = np.arange(len(self.places))
        return search.Trees(
            directory=self._forest.directory,
            weights=self.metric.weights,
            caps=self.metric.caps,
            death=numbers,  # never read, as none is removed
            version=NONE_REMOVED,
            digests=numbers,
        )


def compact_order(places: Floats, weights: Floats, caps: Floats, run: int = LANES) -> Ints:
    """An order in which aligned runs of `run` places, of twice that, and so on, lie close together."""
    slots = np.zeros(len(places), np.int32)
    order, _, _ = compiled.build(_by_column(places), len(places), weights, caps, slots, _NO_SITES, _NO_WEIGHTS, run)
    return order


def lattice_order(shape: tuple[int, ...], steps: tuple[float, ...]) -> Ints:
    """`compact_order` for the nodes of a regular grid, by their flat index."""
    places = np.indices(shape, dtype=float).reshape(len(shape), -1).T
    return compact_order(places, weights=np.array(steps), caps=np.full(len(shape), np.inf), run=2)


def _by_column(places: Floats) -> Floats:
    """Places transposed, and padded so that a whole vector can be loaded at any of them."""
    columns = np.zeros((places.shape[1], len(places) + LANES))
    columns[:, : len(places)] = places.T
    return columns


def _address(array: Array) -> int:
    address: int = array.__array_interface__["data"][0]
    return address
