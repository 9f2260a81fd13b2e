"""Fewer rows that tell about as much of an area as all do, or less. They serve for covariances, not for means."""

import heapq
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from scipy.spatial import KDTree

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import CORRELATED, Rows
from onlinekrig.field.sites import Sites


def stand_ins(engine: Engine, nodes: Sites, most: int) -> Rows:
    """The middle row of each of `most` clusters, with the precision of the whole cluster.

    Clusters are smallest among the nodes, and grow with their distance from them.
    """
    rows = engine.live_rows()
    places, targets = _embedded(engine, rows.sites), _embedded(engine, nodes)
    tree = KDTree(targets)
    spacing = float(np.median(tree.query(targets, k=2)[0][:, 1])) or 1.0
    by_response = [np.flatnonzero(rows.sites.response == each) for each in np.unique(rows.sites.response)]
    clusters = _clusters(places, tree.query(places)[0] + spacing, by_response, most)

    noise = engine.prior.noise.of(rows)
    adds_up = rows.sites.plain & (rows.channel > CORRELATED) & (noise > 0)
    precision = np.divide(1, noise, out=np.zeros(len(rows)), where=adds_up)
    middles = np.array([each[_from_centre(places[each]).argmin()] for each in clusters])
    gain = np.where(adds_up[middles], noise[middles] * [precision[each].sum() for each in clusters], 1.0)
    return replace(rows[middles], weight=rows.weight[middles] * gain)


def _embedded(engine: Engine, sites: Sites) -> Floats:
    """Places in the covariance's scales, but for a nugget's, in which all are equally far."""
    kernel = engine.prior.kernel
    spans = [span for span, element in zip(kernel.spans, kernel.elements, strict=True) if not element.profile.is_white]
    columns = [column for first, last in spans for column in range(first, last)]
    return kernel.embed(sites.x, sites.response, engine.frame.origin)[:, columns] if columns else sites.x


def _from_centre(places: Floats) -> Floats:
    return np.asarray(np.linalg.norm(places - places.mean(axis=0), axis=1))


def _clusters(places: Floats, distances: Floats, first: Sequence[Ints], most: int) -> list[Ints]:
    """Halve the cluster that looks largest from the nodes, again and again."""
    order = count()

    def entry(members: Ints) -> tuple[float, int, Ints]:
        return -float(np.ptp(places[members], axis=0).max() / distances[members].min()), next(order), members

    heap = [entry(members) for members in first]
    heapq.heapify(heap)
    while len(heap) < most and heap[0][0] < 0:
        members = heapq.heappop(heap)[2]
        along = places[members, np.ptp(places[members], axis=0).argmax()]
        is_low = along < max((along.min() + along.max()) / 2, np.nextafter(along.min(), np.inf))
        heapq.heappush(heap, entry(members[is_low]))
        heapq.heappush(heap, entry(members[~is_low]))
    return [members for _, _, members in heap]
