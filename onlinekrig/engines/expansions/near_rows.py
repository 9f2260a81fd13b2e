"""The rows whose covariance may have a kink or a spike within a box, which its nodes could miss."""

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.expansions.series import Box
from onlinekrig.engines.prior import Prior
from onlinekrig.field.sites import Sites

# In a box's diagonal over its nodes along a side. From this far, a peak that reaches in is wider than their gaps.
_PEAK_MARGIN = 2.2
_BULGE = 0.02  # of the diagonal; more than a box on a sphere or a circle bulges out between its nodes
_SEEN_SCALES = 4  # in a box with no longer a diagonal, the nodes see all of a profile that is smooth at its peak


def near_rows(prior: Prior, origin: Floats, rows: Sites, box: Box, response: int) -> Bools:
    """(rows,) which lie in or by the box for some element, or have the edge of their support there.

    Each element is judged in its own embedding. So a term on one factor makes a strip of rows near, and a
    periodic term those of the same phase. Rows that are not point values are near everywhere.
    """
    kernel = prior.kernel
    near = ~rows.plain
    widths = np.abs(box.nodes[0] - box.nodes[-1])  # these are opposite corners
    row_places = np.ascontiguousarray(kernel.embed(rows.x, rows.response, origin).T)
    node_places = np.ascontiguousarray(kernel.embed(box.nodes, np.full(len(box.nodes), response), origin).T)
    for element, (first, last) in zip(kernel.elements, kernel.spans, strict=True):
        if not widths[element.factors].any():
            continue  # it is the same all over the box
        if element.period is not None and widths[element.factors].max() > element.period / 2:
            return np.ones(len(rows), bool)  # the nodes may fall in step with the cycle, and see none of it
        low, high = node_places[first:last].min(axis=1), node_places[first:last].max(axis=1)
        diagonal = np.linalg.norm(high - low)
        if element.profile.smoothness == np.inf and not element.profile.is_compact and diagonal <= _SEEN_SCALES:
            continue
        below, above = low[:, None] - row_places[first:last], row_places[first:last] - high[:, None]
        nearest = _lengths(np.maximum(np.maximum(below, above), 0), element.caps)
        near |= nearest <= _PEAK_MARGIN * diagonal / box.side
        if element.profile.is_compact:
            farthest = _lengths(np.minimum(below, above), element.caps)
            near |= (nearest - _BULGE * diagonal <= 1) & (farthest + _BULGE * diagonal >= 1)
    return near


def _lengths(gaps: Floats, caps: Floats) -> Floats:
    """r, from the (columns, rows) gaps in an element's embedding."""
    return np.asarray(np.sqrt(np.minimum(gaps**2, caps[:, None]).sum(axis=0)))
