"""The rows whose covariance may have a kink or a spike within a box, which its nodes could miss."""

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.prior import Prior
from onlinekrig.field.sites import Sites

# As shares of a box's diagonal. From this far, a peak that reaches into the box is wider than the gaps between nodes.
_PEAK_MARGIN = 0.1
_BULGE = 0.02  # more than a box on a sphere or a circle bulges out between its nodes


def near_rows(prior: Prior, origin: Floats, rows: Sites, nodes: Sites) -> Bools:
    """(rows,) which lie in or by the box of `nodes` for some element, or have the edge of their support there.

    Each element is judged in its own embedding. So a term on one factor makes a strip of rows near, and a
    periodic term those of the same phase. Rows that are not point values are near everywhere.
    """
    kernel = prior.kernel
    near = ~rows.plain
    row_places = np.ascontiguousarray(kernel.embed(rows.x, rows.response, origin).T)
    node_places = np.ascontiguousarray(kernel.embed(nodes.x, nodes.response, origin).T)
    for element, (first, last) in zip(kernel.elements, kernel.spans, strict=True):
        low, high = node_places[first:last].min(axis=1), node_places[first:last].max(axis=1)
        if not np.ptp(nodes.x[:, element.factors], axis=0).any():
            continue  # it is the same all over the box
        diagonal = np.linalg.norm(high - low)
        below, above = low[:, None] - row_places[first:last], row_places[first:last] - high[:, None]
        nearest = _lengths(np.maximum(np.maximum(below, above), 0), element.caps)
        near |= nearest <= _PEAK_MARGIN * diagonal
        if element.period is not None and np.ptp(nodes.x[:, element.factors]) > element.period / 2:
            near[:] = True  # the nodes may fall in step with the cycle, and see none of it
        if element.profile.is_compact:
            farthest = _lengths(np.minimum(below, above), element.caps)
            near |= (nearest - _BULGE * diagonal <= 1) & (farthest + _BULGE * diagonal >= 1)
    return near


def _lengths(gaps: Floats, caps: Floats) -> Floats:
    """r, from the (columns, rows) gaps in an element's embedding."""
    return np.asarray(np.sqrt(np.minimum(gaps**2, caps[:, None]).sum(axis=0)))
