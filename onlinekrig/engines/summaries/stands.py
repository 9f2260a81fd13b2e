"""Where the targets in a sensor network seek their neighbours, so that a map needs only one system for each site.

A target's *stand* is the site nearest to it, at the target's own time. The hundreds of rows nearest to the stand are
nearly those nearest to the target. Halfway between sites their answers are blended, so that a map has no seams.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.compiled.hashing import digest
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.engines.summaries.layout import Shares
from onlinekrig.field.sites import Sites

_BLENDED = 3  # sites at most; so many meet at a corner of their cells
_CANDIDATES = 10  # sites around the nearest, which take in those whose cells border on its own
_BAND = 0.2  # a site has a say if it is farther than the nearest by less than this share
_TINY = 1e-300  # stands in for a distance of zero in a division


class Stands(NamedTuple):
    places: Floats  # (stands, columns)
    shares: Shares  # the targets of one stand after the other

    @property
    def place_of_pair(self) -> Floats:
        """The stand of each target that `shares` lists."""
        return np.repeat(self.places, np.diff(self.shares.bounds), axis=0)


def at_targets(near: LocalEngine, sites: Sites) -> Stands:
    """Each target is its own stand."""
    each = np.arange(len(sites))
    return Stands(near.places_of(sites), Shares(each, each, np.ones(len(sites)), np.arange(len(sites) + 1)))


def at_sites(near: LocalEngine, sites: Sites) -> Stands:
    """For at least one target, and an index whose plan knows sites."""
    places = near.places_of(sites)
    # Searching site by site is slow. So it is done once for all targets that have the same nearest row.
    nearest = near.search(places, plan=replace(near.plan, near=Neighborhood(1), spanning=None))
    is_own = near.store.buffers["response"][nearest] == sites.response[:, None]  # else any response serves
    each = np.arange(len(sites))
    homes, home = _distinct_stands(near, sites, each, nearest[each, is_own.argmax(axis=1)])
    around = near.search(homes, plan=replace(near.plan, near=Neighborhood(_CANDIDATES, per_site=1), spanning=None))

    ranks, targets, weights = _blend(_distances(near, places, around, home), _BLENDED * nearest.shape[1])
    stands, stand = _distinct_stands(near, sites, targets, around[home[targets], ranks])
    _, order = np.unique(stand * len(sites) + targets, return_index=True)  # a site comes once for each response
    targets, weights = targets[order], weights[order]
    weights /= np.bincount(targets, weights)[targets]
    bounds = np.append(0, np.cumsum(np.bincount(stand[order])))
    return Stands(stands, Shares(np.arange(len(stands)), targets, weights, bounds))


def _distinct_stands(near: LocalEngine, sites: Sites, targets: Ints, slots: Ints) -> tuple[Floats, Ints]:
    """The places of the sites of some rows at the times of some targets, and which of those places each pair has."""
    x, response = near.store.buffers["x"].take(slots, axis=0), sites.response[targets]
    x[:, near.plan.along] = sites.x[:, near.plan.along][targets]
    firsts, point = _distinct(response, x)
    places = near.metric.place(x[firsts], response[firsts])
    firsts, place = _distinct(np.zeros(len(places)), places)  # points may differ only in a covariate of the drift
    return places[firsts], place[point]


def _distinct(labels: Array, points: Floats) -> tuple[Ints, Ints]:
    """The position of the first of each kind, and the kind of each."""
    return np.unique(digest(labels.astype(np.int64), points), return_index=True, return_inverse=True)[1:]


def _distances(near: LocalEngine, places: Floats, around: Ints, home: Ints) -> Floats:
    """(k, t) how far in space each target is from the k rows around its home. Infinite for padding."""
    metric = near.metric
    rows = near.places_of(near.take(np.maximum(around.T.ravel(), 0)).sites).reshape(*around.T.shape, -1)
    (in_time,) = (axis.coordinates[0] for axis in metric.space.axes if near.plan.along in axis.factors)
    squared = np.where(around.T < 0, np.inf, 0.0).take(home, axis=1)
    for column in np.flatnonzero(np.array(metric.sources) != in_time):
        gaps = rows[:, :, column].take(home, axis=1)
        gaps -= np.ascontiguousarray(places[:, column])
        gaps *= metric.weights[column]
        squared += np.minimum(gaps * gaps, metric.caps[column], out=gaps)
    return np.asarray(np.sqrt(squared))


def _blend(distances: Floats, most: int) -> tuple[Ints, Ints, Floats]:
    """The entries of (k, t) distances that have a say, and their weights. Only ties give a target more than `most`."""
    least = distances.min(axis=0)
    limit = (1 + _BAND) * least
    crowded = np.flatnonzero((distances <= limit).sum(axis=0) > most)
    if len(crowded):
        limit[crowded] = np.partition(distances[:, crowded], most, axis=0)[most]
    ranks, targets = np.nonzero((distances < limit) | (distances == least))
    rise = 1 - (distances[ranks, targets] - least[targets]) / np.maximum(limit - least, _TINY)[targets]
    return ranks, targets, rise * rise * (3 - 2 * rise)
