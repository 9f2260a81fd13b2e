"""Which patches have a say in which targets, and which pools a patch takes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import patches
from onlinekrig.engines.compiled.cells import NO_CELL
from onlinekrig.engines.compiled.patches import IS_PATCH, OUT_OF_ROOM, UNEXPLORED, Cover, Layout
from onlinekrig.engines.summaries.cell_tree import CellTree

_FIRST_ROOM = 1024  # boxes, and pairs beyond two for each target; both double until they suffice
_ROOT_MARGIN = 8  # the first box is this much larger than all places, so that no patch depends on its size
_SPARSE = 16  # a patch with this many times fewer pools inside than its halo may hold lies in a gap
_TINY = 1e-100


class Budget(NamedTuple):
    """How many pools a patch takes from each tree."""

    in_halo: int  # at most; more make it split
    for_variance: int
    for_mean: int
    in_gap: int  # for the mean, where the pools that matter are spread along a long edge

    @classmethod
    def of(cls, axes: int, trees: int) -> "Budget":
        """A system's cost is cubic in the pools of all trees, so several trees each give fewer."""
        alone = _BUDGETS[min(max(axes, 1), len(_BUDGETS)) - 1]
        share = 1.0 if trees <= 1 else _SHARE_OF_TWO * (2 / trees) ** _SHARE_POWER
        return cls(*(max(round(count * share), _FEWEST) for count in alone))


# For one, two and three axes. benchmarks/regimes.py shows what they lose against the exact answer.
_BUDGETS = (Budget(48, 80, 96, 96), Budget(150, 200, 288, 720), Budget(330, 440, 720, 1000))
_SHARE_OF_TWO = 0.8
_SHARE_POWER = 0.7
_FEWEST = 8


class Share(NamedTuple):
    """The targets that one patch has a say in."""

    patch: int  # its number in the layout
    targets: Ints
    weights: Floats  # those of a target add up to one over all patches


class Selection(NamedTuple):
    """The pools of a patch, the most important first."""

    cells: Ints
    leading: int  # how many of them the variance takes


@dataclass(frozen=True)
class Patchwork:
    """The patches over a tree of cells, as far as some targets have needed them."""

    layout: Layout
    pairs: Cover

    @classmethod
    def over(cls, tree: CellTree, budget: Budget, lows: Floats, highs: Floats) -> "Patchwork":
        """For targets that are boxes or, if `lows` is `highs`, points. They are (t, columns) weighted places."""
        farthest = max(np.abs(each).max(initial=_TINY) for each in (tree.bounds(), lows, highs))
        half_width = 2.0 ** math.ceil(math.log2(_ROOT_MARGIN * farthest))
        root = np.outer([-half_width, half_width], np.ones(lows.shape[1]))
        is_whole = max(tree.pool_counts, default=0) <= budget.for_variance  # then one patch takes them all
        first = Layout(root[None], np.array([IS_PATCH if is_whole else UNEXPLORED]), np.zeros(1, np.int64))
        return cls.within(first, tree, budget, lows, highs)

    @classmethod
    def within(cls, known: Layout, tree: CellTree, budget: Budget, lows: Floats, highs: Floats) -> "Patchwork":
        """The same, going on from a layout that has been explored before."""
        room = _FIRST_ROOM
        while True:
            used = len(known.boxes)
            layout = known.with_room(room)
            most_pairs = 2 * len(lows) + room
            out = Cover(np.empty(most_pairs, np.int64), np.empty(most_pairs, np.int64), np.empty(most_pairs))
            used, pairs = patches.cover(
                tree.leaves, tree.nodes, tree.roots, budget.in_halo, layout, used, lows, highs, out
            )
            known = layout.leading(used)
            if pairs != OUT_OF_ROOM:
                return cls(known, out.take(slice(pairs)))
            room = 2 * room + len(lows)

    @property
    def is_one_patch(self) -> bool:
        return len(self.layout.boxes) == 1

    def shares(self) -> Iterator[Share]:
        """Each patch with its targets, which are points. Near patches follow each other."""
        patch, target, weight = self.pairs
        if not len(patch):
            return
        weight = weight / np.bincount(target, weight)[target]
        order = np.argsort(patch.astype(np.min_scalar_type(len(self.layout.boxes))), kind="stable")
        patch, target, weight = patch[order], target[order], weight[order]
        ends = (np.flatnonzero(np.diff(patch)) + 1).tolist()
        for first, last in zip([0, *ends], [*ends, len(patch)], strict=True):
            yield Share(int(patch[first]), target[first:last], weight[first:last])

    def finest_sizes(self) -> Floats:
        """For each target, the longest side of the smallest patch that has a say in it."""
        sides = np.ptp(self.layout.boxes, axis=1).max(axis=1)
        sizes = np.full(self.pairs.target.max(initial=-1) + 1, np.inf)
        np.minimum.at(sizes, self.pairs.target, sides[self.pairs.patch])
        return sizes


def for_patch(tree: CellTree, budget: Budget, box: Floats, caps: Floats) -> Selection:
    """The pools of the patch with this (2, columns) box."""
    sparse = budget.in_halo // _SPARSE
    is_in_gap = patches.count_pools(tree.leaves, tree.nodes, tree.roots, box, sparse) <= sparse
    most = budget.in_gap if is_in_gap else budget.for_mean
    return for_boxes(tree, box[None], float((box[1] - box[0]).max()), caps, most, budget.for_variance)


def for_boxes(tree: CellTree, boxes: Floats, size: float, caps: Floats, most: int, leading: int) -> Selection:
    """Up to `most` pools of each tree, for targets in (b, 2, columns) boxes. Distances are in units of `size`."""
    listed = np.empty((most, len(tree.roots)), np.int64)
    in_halo = patches.select(tree.leaves, tree.nodes, tree.roots, boxes, size, caps, listed)
    is_pool = listed != NO_CELL
    return Selection(listed[is_pool], int(np.count_nonzero(is_pool[: max(leading, in_halo)])))
