"""What the predictions of a map's patch rest on, and the part of an engine that covers it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled import search
from onlinekrig.engines.prior import Estimates, Frame
from onlinekrig.engines.rows import Rows
from onlinekrig.field.sites import Sites

# In place of a squared distance, in the record of a patch without targets.
NO_REACH = -1.0


class Reach:
    """Collects, over some predictions, where the targets lay and how far away rows still mattered."""

    def __init__(self) -> None:
        self._boxes: list[Floats] = []
        self._squared: dict[int, float] = {}
        self._unlimited = False
        self._places = np.empty((0, 0))  # of the points
        self.points: tuple[Sites, Estimates] | None = None  # the first point values that were noted

    def note_box(self, corners: Floats) -> None:
        """Some targets lay between these (2, columns) corners, in the places of the metric."""
        self._boxes.append(corners)

    def note_distance(self, stratum: int, squared: float) -> None:
        """Rows of this stratum mattered up to this squared distance from a target."""
        self._squared[stratum] = max(self._squared.get(stratum, 0.0), squared)

    def note_answers(self, sites: Sites, places: Floats, found: Estimates) -> None:
        """These targets got these answers, which may serve later to tell how far they have moved."""
        if self.points is None and sites.all_plain:
            self.points = sites, Estimates(*(column.copy() for column in found))
            self._places = places

    def of_points(self, span: slice) -> "Reach":
        """As if only these of the `points` had been predicted, by an engine whose distances are the same for all."""
        own = Reach()
        if span.start == span.stop:
            return own
        if self.points is None or self._unlimited:
            return self
        sites, found = self.points
        own.points, own._squared = (sites[span], Estimates(*(column[span] for column in found))), self._squared
        own.note_box(search.bounds(self._places[span]))
        return own

    def note_unlimited(self) -> None:
        """Every row matters, however remote."""
        self._unlimited = True

    def record(self, strata: list[int], columns: int) -> list[float]:
        """The numbers that `Extent.unpack` reads. Stored maps hold them."""
        no_box = [0.0] * (2 * columns)
        if self._unlimited:
            return no_box + [np.inf] * len(strata)
        if not self._boxes:
            return no_box + [NO_REACH] * len(strata)
        corners = np.concatenate(self._boxes)
        # A stratum that was not searched had no rows here, so any row that it gains would matter.
        squared = [self._squared.get(stratum, np.inf) for stratum in strata]
        return [*corners.min(axis=0), *corners.max(axis=0), *squared]


class Extent(NamedTuple):
    """A box of targets, and how far around it rows matter. With a leading axis, several of them."""

    low: Floats  # (..., columns)
    high: Floats  # (..., columns)
    squared: Floats  # (..., strata) the squared distance from the box

    @classmethod
    def unpack(cls, records: Floats, columns: int) -> "Extent":
        """From one or several results of `Reach.record`."""
        return cls(records[..., :columns], records[..., columns : 2 * columns], records[..., 2 * columns :])

    @staticmethod
    def width(columns: int, strata: int) -> int:
        """How many numbers a record has."""
        return 2 * columns + strata

    def packed(self) -> Floats:
        """The reverse of `unpack`."""
        return np.concatenate(self, axis=-1)


class Probes(NamedTuple):
    """A coarse lattice of points over a tile, from which the reach of all its nodes can be bounded."""

    lattice: Floats  # (*shape, d)
    corners: Floats  # (2, d) two further points, which span the tile's covariates
    thinned: tuple[int, ...]  # the axes along which the lattice leaves nodes out


@dataclass(frozen=True)
class Part:
    """Every row of an engine within `covered`, and what is needed to treat them as the whole engine does."""

    rows: Rows
    covered: Extent
    frame: Frame
    general: bool  # as in `IndexedRows`
    total: int  # rows in the whole engine
