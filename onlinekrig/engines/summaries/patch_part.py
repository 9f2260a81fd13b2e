"""The patches over one tile of a map with their pools, which is all that a worker needs for it."""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled.patches import Budget, Layout
from onlinekrig.engines.indexed import IndexedRows
from onlinekrig.engines.reach import Extent, Part
from onlinekrig.engines.summaries import layout
from onlinekrig.engines.summaries.cell_tree import CellTree
from onlinekrig.engines.summaries.layout import Patchwork, Selections
from onlinekrig.engines.summaries.summary import BeyondPartError
from onlinekrig.engines.trend import Trend

_MOST_PATCHES = 1 << 14  # in a part, which travels in one task; they hold about a million pools


@dataclass(frozen=True)
class PatchPart(Part):
    """`rows` are the pools."""

    basis: Floats  # the drift of each
    overall: Trend
    mark: int  # of the whole engine
    layout: Layout
    patches: Ints  # the numbers of those that it has, rising
    selections: Selections  # of those, with positions in `rows` in place of cells

    def selections_of(self, patches: Ints) -> Selections:
        if not np.isin(patches, self.patches).all():
            raise BeyondPartError
        groups = np.searchsorted(self.patches, patches)
        positions = np.concatenate([self.selections.of(group) for group in groups])
        bounds = np.append(0, np.cumsum(np.diff(self.selections.bounds)[groups]))
        return Selections(positions, bounds, self.selections.leading[groups])


def cut(held: IndexedRows, tree: CellTree, budget: Budget, overall: Trend, box: Floats) -> PatchPart | None:
    """For all targets in a (2, columns) box of places. None if the whole engine would serve better."""
    weighted = box * tree.metric.weights
    patchwork = Patchwork.over(tree, budget, weighted[:1], weighted[1:])
    patches = np.sort(patchwork.pairs.patch)
    if len(patches) > _MOST_PATCHES:
        return None
    selections = layout.for_patches(tree, budget, patchwork.layout.boxes[patches])
    cells, positions = np.unique(selections.cells, return_inverse=True)
    if len(cells) > len(held) // 2:
        return None
    rows, basis = tree.pools(held, cells)
    return PatchPart(
        rows=rows,
        covered=Extent(box[0], box[1], squared=np.empty(0)),
        frame=held.frame,
        general=held.general,
        total=len(held),
        basis=basis,
        overall=overall,
        mark=held.mark,
        layout=patchwork.layout,
        patches=patches,
        selections=selections._replace(cells=positions.astype(np.int32)),
    )
