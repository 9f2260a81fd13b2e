"""The patches over one tile of a map with their pools, which is all that a worker needs for it."""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled.patches import Layout
from onlinekrig.engines.indexed import IndexedRows
from onlinekrig.engines.reach import Extent, Part
from onlinekrig.engines.summaries import layout
from onlinekrig.engines.summaries.cell_tree import CellTree
from onlinekrig.engines.summaries.layout import Budget, Patchwork, Selection

_MOST_PATCHES = 1 << 14  # in a part, which travels in one task; they hold about a million pools


@dataclass(frozen=True)
class PatchPart(Part):
    """`rows` are the pools."""

    basis: Floats  # the drift of each
    layout: Layout
    selections: dict[int, Selection]  # by patch, with positions in `rows` in place of cells


def cut(held: IndexedRows, tree: CellTree, budget: Budget, box: Floats) -> PatchPart | None:
    """For all targets in a (2, columns) box of weighted places. None if the whole engine would serve better."""
    patchwork = Patchwork.over(tree, budget, box[:1], box[1:])
    numbers = patchwork.pairs.patch.tolist()
    if len(numbers) > _MOST_PATCHES:
        return None
    chosen = [layout.for_patch(tree, budget, patchwork.layout.boxes[number], held.metric.caps) for number in numbers]
    cells = np.unique(np.concatenate([selection.cells for selection in chosen]))
    if len(cells) > len(held) // 2:
        return None
    rows, basis = tree.pools(held, cells)
    return PatchPart(
        rows=rows,
        covered=Extent(box[0] / held.metric.weights, box[1] / held.metric.weights, squared=np.empty(0)),
        frame=held.frame,
        general=held.general,
        total=len(held),
        basis=basis,
        layout=patchwork.layout,
        selections={
            number: Selection(np.searchsorted(cells, selection.cells).astype(np.int32), selection.leading)
            for number, selection in zip(numbers, chosen, strict=True)
        },
    )
