"""Which rows the predictions of a map rest on: all of them, or those near each patch.

`protocol.Locality` describes the methods.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.indexed import IndexedRows
from onlinekrig.engines.neighborhood import is_unlimited
from onlinekrig.engines.reach import Extent, Part, Probes, Reach
from onlinekrig.engines.rows import Rows

_MOST_ROWS = 1 << 20  # in a part, which travels in one task
_MARGIN = 2.0  # searches that share their candidates report up to about this times their k-th distance


@dataclass(frozen=True)
class AllRows:
    """Every prediction rests on every row. So a record is empty, and no part will do."""

    rows: Rows
    jitter: float

    @property
    def strata(self) -> list[int]:
        return []

    @property
    def record_width(self) -> int:
        return 0

    @property
    def joins_patches(self) -> bool:
        return False

    def record(self, reach: Reach, strata: list[int]) -> list[float]:
        return []

    def fingerprints(self, records: Floats) -> Ints:
        return np.full(len(records), self.rows.marks().sum())

    def signature(self) -> Any:
        return self.jitter

    def distances(self, x: Floats, origin: Floats) -> Floats:
        return np.ones(len(x))  # targets share no work, so all are alike

    def part_around(self, probes: Probes | None) -> Part | None:
        return None

    def part_reaching(self, records: Floats) -> Part | None:
        return None

    def suffices(self, part: Part, records: Floats) -> bool:
        return len(part.rows) == part.total


class _Spares(NamedTuple):
    """Rows that every part gets, as a search acts otherwise in a stratum that it exhausts."""

    slots: Ints  # of each stratum, one more than any search takes
    complete: Bools  # (strata,) whether those are all that the stratum has


@dataclass(frozen=True)
class NearRows:
    """A prediction rests on the rows within some distance in each stratum. A record is a packed `Extent`."""

    held: IndexedRows

    @property
    def strata(self) -> list[int]:
        return sorted(self.held.forests)

    @property
    def record_width(self) -> int:
        return Extent.width(self._columns, len(self.held.forests))

    @property
    def joins_patches(self) -> bool:
        return False

    def record(self, reach: Reach, strata: list[int]) -> list[float]:
        return reach.record(strata, self._columns)

    def fingerprints(self, records: Floats) -> Ints:
        if not len(records):
            return np.empty(0, np.int64)
        return self.held.in_reach(records)[0]

    def signature(self) -> Any:
        return [asdict(self.held.plan), self.strata]

    def distances(self, x: Floats, origin: Floats) -> Floats:
        metric = self.held.metric
        places = metric.place(np.vstack([x, origin]), np.zeros(len(x) + 1, int))
        return np.asarray(np.linalg.norm((places[:-1] - places[-1]) * metric.weights, axis=1))

    def part_around(self, probes: Probes | None) -> Part | None:
        """The distance to the k-th neighbour changes no faster than the place does, so searches on a
        coarse lattice bound it everywhere. Sectors and covariates can break that bound, which
        `suffices` then reveals.
        """
        reach = Reach()
        if probes is None:
            return self._part_within(self._extent_of(reach))
        *shape, factors = probes.lattice.shape
        x = np.vstack([probes.lattice.reshape(-1, factors), probes.corners])
        for response in range(self.held.prior.kernel.responses):
            places = self.held.metric.place(x, np.full(len(x), response))
            self.held.search(places, reach=reach)
        # The responses' places differ only by a shift, so the last one's steps are those of all.
        lattice = places[: -len(probes.corners)].reshape(*shape, -1)
        squared_gap = 0.0  # from any node to its nearest probe, which is half a step away at most
        for axis in probes.thinned:
            squared_gap += self._squared_lengths(np.diff(lattice, axis=axis)).max() / 4
        low, high, squared = self._extent_of(reach)
        return self._part_within(Extent(low, high, (_MARGIN * np.sqrt(squared) + np.sqrt(squared_gap)) ** 2))

    def part_reaching(self, records: Floats) -> Part | None:
        """More rows can only shorten the reach that the records show."""
        low, high, squared = Extent.unpack(records, self._columns)
        has_targets = squared.max(axis=1) >= 0
        return self._part_within(
            Extent(low[has_targets].min(axis=0), high[has_targets].max(axis=0), squared.max(axis=0) * _MARGIN**2)
        )

    def suffices(self, part: Part, records: Floats) -> bool:
        covered = part.covered
        low, high, squared = Extent.unpack(records, self._columns)
        overhang = np.maximum(np.maximum(covered.low - low, high - covered.high), 0)
        needed = np.sqrt(np.abs(squared)) + np.sqrt(self._squared_lengths(overhang))[:, None]
        without_targets = squared < 0
        return bool((without_targets | (needed**2 <= covered.squared)).all())

    @property
    def _columns(self) -> int:
        return len(self.held.metric.weights)

    @cached_property
    def _spares(self) -> _Spares:
        held = self.held
        widest = held.plan.widened(max(held.widenings, default=1))
        spares = []
        complete = []
        for stratum in self.strata:
            forest = held.forests[stratum]
            enough = 1 + max(query.k for query in widest.queries(stratum, held.metric.unit, len(forest)))
            slots = forest.slots()
            slots = slots[held.store.alive(slots)]
            spares.append(slots[:enough])
            complete.append(len(slots) <= enough)
        return _Spares(np.concatenate(spares), np.array(complete))

    def _extent_of(self, reach: Reach) -> Extent:
        return Extent.unpack(np.array(self.record(reach, self.strata)), self._columns)

    def _squared_lengths(self, gaps: Floats) -> Floats:
        """In the metric, of (..., columns) differences between places."""
        metric = self.held.metric
        return np.asarray(np.minimum((gaps * metric.weights) ** 2, metric.caps).sum(axis=-1))

    def _part_within(self, wanted: Extent) -> Part | None:
        held = self.held
        spares = self._spares
        if is_unlimited(wanted.squared[~spares.complete]).any():
            return None
        covered = Extent(wanted.low, wanted.high, np.where(spares.complete, np.inf, wanted.squared))
        _, reached = held.in_reach(covered.packed()[None])
        reached[spares.slots] = True
        slots = np.flatnonzero(reached)
        if len(slots) > min(len(held) // 2, _MOST_ROWS):
            return None
        return Part(rows=held.take(slots), covered=covered, frame=held.frame, general=held.general, total=len(held))
