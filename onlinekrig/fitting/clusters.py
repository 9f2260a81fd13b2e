"""Finding the lines, tracks, boreholes and clumps among places.

Places are clustered if the space between them lies much farther from them than they do from each other.
"""

from typing import Literal, NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.rows import Rows
from onlinekrig.field.metric import Metric
from onlinekrig.field.space import Space

_FEWEST_PLACES = 40  # fewer cluster by chance
_MOST_PLACES = 100_000  # of more, a sample is taken
_MOST_AXES = 3  # with more, all places are far apart
_PROBES = 500
_QUANTILE = 0.8  # at which distances are compared, so that a few remote places decide nothing
# Of the gap to the spacing. It is 1 for random places, 0.5 on a grid, and 1.5 for lines four steps apart.
_CLUSTERED_RATIO = 1.45
_CONTOUR_RATIO = 0.7  # contours are told by their values, so this only has to rule out a grid

_LINK = 2.5  # spacings; a longer step leaves a cluster
_JUMP = 3.0  # the same in usual steps, for rows that come in the order of their tracks
_CELLS_PER_GAP = 4  # finer detail says nothing about the gaps
_FEWEST_CLUSTERS = 4
_FEWEST_PER_CLUSTER = 4  # on average
_LARGEST_SHARE = 0.5  # of the places, for one cluster
_FEWEST_PER_CONTOUR = 10  # places of one value, on average
_IN_LINE = np.cos(np.radians(30))  # a third of random places lie so well in line with their two nearest
_MOSTLY_IN_LINE = 0.55
_ON_OWN_CONTOUR = 0.8  # the share of places whose nearest neighbour has the very same value
_BLOCK_GAPS = 3  # the side of the blocks that stand in for clusters that all hang together


class Clusters(NamedTuple):
    """Point values that lie in clusters."""

    rows: Rows
    places: Floats  # of the rows, in the units of `gap`
    labels: Ints  # of the rows, from zero
    gap: float  # how far the space between the places lies from them
    kind: Literal["groups", "contours", "blocks"]  # blocks stand in for clusters that all hang together

    @property
    def size(self) -> int:
        """How many there are."""
        return int(self.labels.max()) + 1

    def thinned(self) -> Ints:
        """Rows that cover the clusters evenly, and no more densely than matters across a gap."""
        cells = np.column_stack([_cells(self.places, self.gap / _CELLS_PER_GAP), self.labels])
        return np.sort(np.unique(cells, axis=0, return_index=True)[1])


def find_clusters(space: Space, rows: Rows, metric: Metric, response: int) -> Clusters | None:
    """The clusters of one response's point values. None if they fill their region, or there is a time factor."""
    axes = [axis for axis in space.axes if axis.kind != "category"]
    if space.time_index is not None or not 0 < len(axes) <= _MOST_AXES:
        return None
    own = np.flatnonzero(rows.sites.plain & (rows.sites.response == response))
    if len(own) < _FEWEST_PLACES:
        return None
    if len(own) > _MOST_PLACES:
        own = np.sort(np.random.default_rng(0).choice(own, _MOST_PLACES, replace=False))
    rows = rows[own]
    raw = space.coordinates(rows.sites.x)[:, [column for axis in axes for column in axis.coordinates]]

    # Factors may have different units, so each is first measured by its own spread.
    spreads = np.ones(1) if space.lonlat and len(axes) == 1 else raw.std(axis=0)
    places = raw / np.where(spreads > 0, spreads, 1.0)
    gap, spacing = _gap_and_spacing(places)
    if 0 < _CONTOUR_RATIO * spacing < gap and _are_contours(places, rows.y):
        return Clusters(rows, places, np.unique(rows.y, return_inverse=True)[1], gap, "contours")
    if gap <= _CLUSTERED_RATIO * spacing and spreads.max() > _CLUSTERED_RATIO * spreads.min():
        # That hides lines across a long strip. Plain distances show them, and count if the covariance agrees.
        by_covariance = _gap_and_spacing(metric.place(rows.sites.x, rows.sites.response) * metric.weights)
        if by_covariance[0] > _CLUSTERED_RATIO * by_covariance[1]:
            places = raw
            gap, spacing = _gap_and_spacing(places)
    if not 0 < _CLUSTERED_RATIO * spacing < gap:
        return None

    labels = _runs(places, spacing)
    if not _are_distinct(labels):
        labels = _connected(places, max(_LINK * spacing, gap / _CELLS_PER_GAP))
    if _are_distinct(labels):
        return Clusters(rows, places, labels, gap, "groups")
    labels = _cells(places, _BLOCK_GAPS * gap)
    return Clusters(rows, places, labels, gap, "blocks") if labels.any() else None


def compact_blocks(places: Floats, count: int) -> Ints:
    """Labels of `count` blocks of about equally many places, made by cutting the widest side again and again."""
    labels = np.zeros(len(places), np.int64)
    pending = [(np.arange(len(places)), 0, count)]
    while pending:
        members, first, wanted = pending.pop()
        labels[members] = first
        if wanted > 1:
            widest = np.ptp(places[members], axis=0).argmax()
            members = members[np.argsort(places[members, widest], kind="stable")]
            half = wanted // 2
            cut = len(members) * half // wanted
            pending += [(members[:cut], first, half), (members[cut:], first + half, wanted - half)]
    return labels


def _gap_and_spacing(places: Floats) -> tuple[float, float]:
    """How far it is to the nearest place: from points between two places, and from the places themselves."""
    from scipy.spatial import KDTree  # slow to load

    random = np.random.default_rng(0)
    first, second = places[random.integers(0, len(places), (2, _PROBES))]
    tree = KDTree(places, balanced_tree=False)
    gaps = tree.query(first + random.random((_PROBES, 1)) * (second - first))[0]
    spacings = tree.query(first, k=2)[0][:, 1]
    return float(np.quantile(gaps, _QUANTILE)), float(np.quantile(spacings, _QUANTILE))


def _are_contours(places: Floats, values: Floats) -> bool:
    """Whether a few values are each traced along curves. Even close contours say nothing of the space between."""
    from scipy.spatial import KDTree  # slow to load

    sizes = np.unique(values, return_counts=True)[1]
    if places.shape[1] == 1 or not 2 < len(sizes) <= len(values) / _FEWEST_PER_CONTOUR:
        return False
    step = len(places) // _PROBES + 1
    nearest = KDTree(places, balanced_tree=False).query(places[::step], k=3)[1][:, 1:]
    # Rounded readings have equal neighbours too, but all around them, and not in line with them.
    first, second = np.moveaxis(places[nearest] - places[::step, None], 1, 0)
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    in_line = np.abs((first * second).sum(axis=1)) > _IN_LINE * lengths
    return bool(np.mean(values[nearest[:, 0]] == values[::step]) > _ON_OWN_CONTOUR and in_line.mean() > _MOSTLY_IN_LINE)


def _runs(places: Floats, spacing: float) -> Ints:
    """Labels of the runs of rows that follow each other closely. These tell crossing tracks apart."""
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    usual = np.median(steps)
    if usual > _CLUSTERED_RATIO * spacing:  # the rows are not in the order of any track
        return np.zeros(len(places), np.int64)
    return np.cumsum(np.append(0, steps > _JUMP * usual))


def _connected(places: Floats, link: float) -> Ints:
    """Labels of the sets of places that steps of at most `link` connect."""
    from scipy.sparse import coo_array, csgraph  # slow to load
    from scipy.spatial import KDTree

    # One place stands for each small cell, so that a dense clump does not have n² pairs.
    _, first, cell = np.unique(_cells(places, link / _CELLS_PER_GAP), return_index=True, return_inverse=True)
    pairs = KDTree(places[first]).query_pairs(link, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(len(first), len(first)))
    return np.asarray(csgraph.connected_components(links, directed=False)[1][cell], np.int64)


def _cells(places: Floats, side: float) -> Ints:
    """Labels of the occupied cells of a grid."""
    return np.unique(np.floor((places - places.min(axis=0)) / side), axis=0, return_inverse=True)[1].ravel()


def _are_distinct(labels: Ints) -> bool:
    """Whether there are enough clusters to leave one out, and they are more than single places."""
    sizes = np.bincount(labels)
    is_spread = sizes.max() <= _LARGEST_SHARE * len(labels)
    return bool(is_spread and _FEWEST_CLUSTERS <= len(sizes) <= len(labels) / _FEWEST_PER_CLUSTER)
