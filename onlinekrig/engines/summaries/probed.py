"""When a patch of a map is out of date, if its predictions rest on rows however far away.

A patch is computed again if any row in or around it has changed. Rows farther away move all its nodes
much alike, so a few of those, the *probes*, tell whether they have moved it by more than the tolerance.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.compiled.spreading import farthest_first
from onlinekrig.engines.locality import NearRows
from onlinekrig.engines.reach import NO_REACH, Extent, Part, Probes, Reach
from onlinekrig.engines.summaries.summary import Summary
from onlinekrig.field.sites import Sites

# How far a probe's mean or deviation may move, in deviations. The docs promise five times this for all nodes.
PROBE_TOLERANCE = 0.01
_PROBES = 13  # of each response: in a square, the corners, the middles of the sides, and five within
_MARK_BITS = 52  # so that a float holds a mark exactly
_MOVED = 2  # is added to the fingerprint; the ledger overwrites the last bit


class _Records(NamedTuple):
    """The fields of some records."""

    extent: Floats  # (n, width of an `Extent` with one stratum) within which any change counts
    mark: Floats  # (n,) of the engine that answered
    x: Floats  # (n, probes, d)
    mean: Floats  # (n, probes), the probes of one response after the other
    std: Floats


@dataclass(frozen=True)
class ProbedPatches:
    """`protocol.Locality` describes the methods."""

    summary: Summary

    @property
    def strata(self) -> list[int]:
        return [0]

    @property
    def record_width(self) -> int:
        return sum(self._widths)

    @property
    def joins_patches(self) -> bool:
        return True

    def record(self, reach: Reach, strata: list[int]) -> list[float]:
        columns = len(self.summary.near.metric.weights)
        low, high, squared = Extent.unpack(np.array(reach.record(strata, columns)), columns)
        if reach.points is None or not (np.isfinite(squared) & (squared != NO_REACH)).all():
            return [*low, *high, *squared] + [0.0] * sum(self._widths[1:])
        half_diagonal = (high - low) / 2 * self.summary.near.metric.weights
        sites, found = reach.points
        by_response = [np.flatnonzero(sites.response == each) for each in self._responses]
        # The rim comes first, which rows outside move the most.
        picked = np.concatenate([own[farthest_first(sites.x.take(own, 0), _PROBES)] for own in by_response])
        return [
            *low,
            *high,
            float(half_diagonal @ half_diagonal),
            self._mark,
            *sites.x[picked].ravel(),
            *found.mean[picked],
            *np.sqrt(np.maximum(found.variance[picked], 0)),
        ]

    def fingerprints(self, records: Floats) -> Ints:
        if not len(records):
            return np.empty(0, np.int64)
        near = self.summary.near
        extent, mark, x, mean, std = np.split(records, np.cumsum(self._widths)[:-1], axis=1)
        stored = _Records(extent, mark.ravel(), x.reshape(*mean.shape, -1), mean, std)
        low, high, squared = Extent.unpack(extent, len(near.metric.weights))
        fingerprints, _ = near.in_reach(Extent(low, high, np.repeat(squared, len(near.forests), axis=1)).packed())

        has_probes = (np.isfinite(squared) & (squared != NO_REACH)).ravel()
        touched = np.flatnonzero(has_probes & (stored.mark != self._mark))
        if not len(touched):
            return fingerprints
        fingerprints[touched[self._have_moved(_Records(*(each[touched] for each in stored)))]] += _MOVED
        return fingerprints

    def signature(self) -> Any:
        return [self.summary.signature(), self._widths]

    def distances(self, x: Floats, origin: Floats) -> Floats:
        return NearRows(self.summary.near).distances(x, origin)

    def part_around(self, probes: Probes | None) -> Part | None:
        near = self.summary.near
        if probes is None:  # any part will do for no target, so it is that of one row
            return self.summary.part_within(near.places_of(near.take(near.store.live_slots()[[0, 0]]).sites))
        *shape, factors = probes.lattice.shape
        x = np.vstack([probes.lattice.reshape(-1, factors), probes.corners])
        places = np.array([near.metric.place(x, np.full(len(x), response)) for response in self._responses])
        # On the sphere or a cycle, nodes bulge out between the lattice's points, by less than half a step.
        lattice = places[0, : -len(probes.corners)].reshape(*shape, -1)
        steps = [
            np.abs(np.diff(lattice, axis=axis)).reshape(-1, places.shape[2]).max(axis=0) for axis in probes.thinned
        ]
        bulge = sum(steps, np.zeros(places.shape[2])) / 2
        return self.summary.part_within(np.array([places.min(axis=(0, 1)) - bulge, places.max(axis=(0, 1)) + bulge]))

    def part_reaching(self, records: Floats) -> Part | None:
        return None

    def suffices(self, part: Part, records: Floats) -> bool:
        """An engine that lacked something has noted an unlimited reach."""
        extents = Extent.unpack(records[:, : self._widths[0]], len(self.summary.near.metric.weights))
        return bool(np.isfinite(extents.squared).all())

    @property
    def _responses(self) -> range:
        return range(self.summary.near.prior.kernel.responses)

    @property
    def _widths(self) -> list[int]:
        """Of the fields of `_Records`."""
        near = self.summary.near
        probes = _PROBES * len(self._responses)
        return [
            Extent.width(len(near.metric.weights), 1),
            1,
            probes * len(near.prior.kernel.space.names),
            probes,
            probes,
        ]

    def _sites(self, x: Floats) -> Sites:
        return Sites.points(x.reshape(-1, x.shape[2]), np.tile(np.repeat(self._responses, _PROBES), len(x)))

    @property
    def _mark(self) -> float:
        return float(self.summary.mark % (1 << _MARK_BITS))

    def _have_moved(self, stored: _Records) -> Bools:
        mean, variance, _ = self.summary.predict(self._sites(stored.x), variance=True, threads=1)
        std = np.sqrt(np.maximum(variance, 0)).reshape(stored.std.shape)
        moved = np.maximum(np.abs(mean.reshape(std.shape) - stored.mean), np.abs(std - stored.std))
        return np.asarray(~(moved <= PROBE_TOLERANCE * std).all(axis=1))  # so that NaN counts as moved
