"""Which patches have a say in which targets, and which pools a patch takes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.compiled import patches
from onlinekrig.engines.compiled.patches import IS_PATCH, OUT_OF_ROOM, UNEXPLORED, Budget, Cover, Layout
from onlinekrig.engines.summaries.cell_tree import CellTree

# For one, two and three axes. benchmarks/regimes.py shows what they lose against the exact answer.
_BUDGETS = (Budget(48, 72, 96, 128), Budget(128, 160, 208, 720), Budget(320, 420, 640, 1000))
# A system's cost is cubic in the pools of all trees. So each of two gives this share, and more give less by this power.
_SHARE_OF_TWO = 0.8
_SHARE_POWER = 0.7
_FEWEST_POOLS = 6

_FIRST_ROOM = 512  # boxes, and further pairs; it grows until it suffices
_TARGETS_A_BOX = 16  # and a further box for so many
_OVERLAPPING_COLUMNS = 3  # there is room at first for each target to lie in two patches along so many
_ROOT_MARGIN = 16  # the first box is this much larger than all places, so that no patch depends on its size
_TINY = 1e-100
_OWN_SIZES = np.empty(0)


def budget_for(axes: int, trees: int) -> Budget:
    alone = _BUDGETS[max(axes, 1) - 1]
    share = 1.0 if trees <= 1 else _SHARE_OF_TWO * (2 / trees) ** _SHARE_POWER
    return Budget(*(max(round(count * share), _FEWEST_POOLS) for count in alone))


def is_one_patch(tree: CellTree, budget: Budget) -> bool:
    """Whether the pools are so few that one patch takes them all."""
    return max(tree.pool_counts, default=0) <= budget.for_variance


class Selections(NamedTuple):
    """The pools of one group of targets after the other. In each, the most important come first."""

    cells: Ints
    bounds: Ints  # (groups + 1,) where each group's begin and end
    leading: Ints  # (groups,) how many of them the variance takes

    def of(self, group: int) -> Ints:
        return self.cells[self.bounds[group] : self.bounds[group + 1]]


class Shares(NamedTuple):
    """The targets of one patch after the other."""

    patches: Ints  # their numbers in the layout
    targets: Ints
    weights: Floats  # those of a target add up to one over all patches
    bounds: Ints  # (patches + 1,) where each patch's begin and end

    def span(self, group: int) -> slice:
        return slice(self.bounds[group], self.bounds[group + 1])

    def between(self, first: int, last: int) -> "Shares":
        """Those of some of the patches."""
        bounds = self.bounds[first : last + 1]
        pairs = slice(bounds[0], bounds[-1])
        return Shares(self.patches[first:last], self.targets[pairs], self.weights[pairs], bounds - bounds[0])


@dataclass(frozen=True)
class Patchwork:
    """The patches over a tree of cells, as far as some targets have needed them."""

    layout: Layout
    pairs: Cover

    @classmethod
    def over(cls, tree: CellTree, budget: Budget, lows: Floats, highs: Floats) -> "Patchwork":
        """For targets that are boxes or, if `lows` is `highs`, points. They are (t, columns) weighted places."""
        farthest = max(np.abs(each).max(initial=_TINY) for each in (tree.bounds, lows, highs))
        half_width = 2.0 ** math.ceil(math.log2(_ROOT_MARGIN * farthest))
        root = np.outer([-half_width, half_width], np.ones(lows.shape[1]))
        first = Layout(
            root[None], np.array([IS_PATCH if is_one_patch(tree, budget) else UNEXPLORED]), np.zeros(1, np.int64)
        )
        return cls.within(first, tree, budget, lows, highs)

    @classmethod
    def within(cls, known: Layout, tree: CellTree, budget: Budget, lows: Floats, highs: Floats) -> "Patchwork":
        """The same, going on from a layout that has been explored before."""
        room = _FIRST_ROOM + len(lows) // _TARGETS_A_BOX
        while True:
            layout = known.with_room(room)
            most_pairs = 2 ** min(lows.shape[1], _OVERLAPPING_COLUMNS) * len(lows) + room
            out = Cover(np.empty(most_pairs, np.int64), np.empty(most_pairs, np.int64), np.empty(most_pairs))
            used, pairs = patches.cover(
                tree.leaves, tree.nodes, tree.held_roots, budget.in_halo, layout, len(known.boxes), lows, highs, out
            )
            known = layout.leading(used)
            if pairs != OUT_OF_ROOM:
                return cls(known, Cover(out.patch[:pairs], out.target[:pairs], out.weight[:pairs]))
            room = 2 * room + len(lows)

    def shares(self, is_wanted: Bools | None = None) -> Shares:
        """The patches with their targets, which are points. `is_wanted` leaves some targets out."""
        patch, target, weight = self.pairs
        if is_wanted is not None:
            kept = is_wanted[target]
            patch, target, weight = patch[kept], target[kept], weight[kept]
        if not len(patch):
            return Shares(patch, target, weight, np.zeros(1, np.int64))
        bounds = np.concatenate([[0], np.flatnonzero(patch[1:] != patch[:-1]) + 1, [len(patch)]])
        return Shares(patch[bounds[:-1]], target, weight, bounds)

    def finest_sizes(self) -> Floats:
        """For each target, the shortest side of any patch that has a say in it."""
        sides = np.ptp(self.layout.boxes, axis=1).min(axis=1)
        sizes = np.full(self.pairs.target.max(initial=-1) + 1, np.inf)
        np.minimum.at(sizes, self.pairs.target, sides[self.pairs.patch])
        return sizes


def for_patches(tree: CellTree, budget: Budget, boxes: Floats) -> Selections:
    """The pools of the patches with these (n, 2, columns) boxes."""
    boxes = boxes.reshape(len(boxes), 1, *boxes.shape[1:])
    return Selections(
        *patches.select(tree.leaves, tree.nodes, tree.held_roots, budget, boxes, _OWN_SIZES, tree.metric.caps)
    )


def spread_evenly(tree: CellTree, most: int) -> Ints:
    """Up to `most` pools of each tree, from all over the region."""
    region = np.array([tree.bounds.min(axis=0), tree.bounds.max(axis=0)])
    size = max(np.ptp(region, axis=0).max(), _TINY)
    return for_boxes(tree, most, region[None, None], np.array([size])).cells


def for_boxes(tree: CellTree, most: int, boxes: Floats, sizes: Floats) -> Selections:
    """Up to `most` pools of each tree for n targets, which span (n, b, 2, columns) boxes.

    `sizes` (n,) are the units of their distances, as a patch's size is.
    """
    budget = Budget(in_halo=most, for_variance=most, for_mean=most, in_gap=most)
    return Selections(*patches.select(tree.leaves, tree.nodes, tree.held_roots, budget, boxes, sizes, tree.metric.caps))
