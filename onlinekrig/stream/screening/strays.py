"""Finding the few places that lie far from all the others, beyond an empty gap."""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.field.space import Space

_FEWEST_ROWS = 10
_ONE_IN = 10  # at most one row in so many can be a stray, on each side of a factor
_FEWEST_VALUES = 4  # distinct ones; fewer are levels, and have no extent to speak of
_LEAST_GAP = 2.5  # in spans of the other values
# Long tails make wide gaps by themselves, so the gap must grow with the square of the span over the distance
# between the quartiles. That ratio is 2 for even values, about 4 for normal ones and 6 for lognormal ones.
_GAP_PER_TAIL = 0.75
# Few values hardly show their tail. But positive ones that reach this many times their median go by ratios.
_SKEWED = 2.8
_GAP_PER_SKEW = 5.0
_WIDEST_GAP_NEEDED = 1000.0
_CLUSTER_VALUES = 6  # so many distinct values within the others' span are a second site, and no mistake
_RESET_CLOCK = 366 * 86_400.0  # seconds; clocks that were reset count on from 1970, and so do cluster
_TURN = 360.0


class Extent(NamedTuple):
    """By factor, the range of the places that are no strays. A longitude is counted from `meridian`."""

    low: Floats
    high: Floats
    meridian: float

    def excludes(self, space: Space, x: Floats) -> Bools:
        """(n,) which places lie outside."""
        x = _unwrapped(space, x, self.meridian)
        return np.asarray(((x < self.low) | (x > self.high)).any(axis=1))

    def widened(self) -> "Extent":
        """As far as a new place can lie without being a stray."""
        margin = _LEAST_GAP * (self.high - self.low)
        return Extent(self.low - margin, self.high + margin, self.meridian)


def ordinary_extent(space: Space, x: Floats) -> Extent:
    """The extent of these places without the strays. It is unlimited along factors that can have none."""
    low, high = np.full(x.shape[1], -np.inf), np.full(x.shape[1], np.inf)
    if len(x) < _FEWEST_ROWS:
        return Extent(low, high, 0.0)
    meridian = 0.0
    if space.lonlat:
        east = np.radians(x[:, space.index(space.lonlat[0])])
        meridian = float(np.degrees(np.arctan2(np.sin(east).sum(), np.cos(east).sum())))
    for column, (name, values) in enumerate(zip(space.names, _unwrapped(space, x, meridian).T, strict=True)):
        if name not in space.levels:
            low[column], high[column] = _ordinary_range(np.sort(values), is_date=name in space.datetimes)
    return Extent(low, high, meridian)


def _unwrapped(space: Space, x: Floats, meridian: float) -> Floats:
    if space.lonlat is None:
        return x
    column = space.index(space.lonlat[0])
    x = x.copy()
    x[:, column] = (x[:, column] - meridian + _TURN / 2) % _TURN - _TURN / 2
    return x


def _ordinary_range(values: Floats, is_date: bool) -> tuple[float, float]:
    """The lowest and the highest of some sorted values that are no strays."""
    most = len(values) // _ONE_IN
    is_new = np.append(True, np.diff(values) > 0)
    distinct = values[is_new]
    # The range grows from the bulk, over each gap that is not too wide for what it holds by then.
    first, last = distinct.searchsorted([values[most], values[-1 - most]])
    while True:
        held = distinct[first : last + 1]
        if len(held) < _FEWEST_VALUES:
            return -np.inf, np.inf
        span = held[-1] - held[0]
        widest = span * _gap_needed(held)
        below = _within_reach(-distinct[first::-1], widest)
        above = _within_reach(distinct[last:], widest)
        if not below and not above:
            below = _up_to_cluster(-distinct[:first][::-1], span, is_date)
            above = _up_to_cluster(distinct[last + 1 :], span, is_date)
        if not below and not above:
            return float(held[0]), float(held[-1])
        first, last = first - below, last + above


def _gap_needed(held: Floats) -> float:
    """In spans of these sorted values, how wide a gap must be to part strays from them."""
    quarter = len(held) // 4
    tail = min((held[-1] - held[0]) / (held[-1 - quarter] - held[quarter]), _WIDEST_GAP_NEEDED)
    needed = _GAP_PER_TAIL * (tail - 1) ** 2
    median = held[len(held) // 2]
    if held[0] >= 0 and held[-1] > _SKEWED * median:
        needed = max(needed, _GAP_PER_SKEW * held[-1] / median)
    return float(np.clip(needed, _LEAST_GAP, _WIDEST_GAP_NEEDED))


def _within_reach(outwards: Floats, widest: float) -> int:
    """How many of these rising values follow the first without a gap above `widest`."""
    return int(np.argmax(np.append(np.diff(outwards) > widest, True)))


def _up_to_cluster(outwards: Floats, span: float, is_date: bool) -> int:
    """How many of these rising values there are up to the end of their first cluster; zero without one."""
    ends = outwards[_CLUSTER_VALUES - 1 :]
    closes_cluster = ends - outwards[: len(ends)] <= span
    if is_date:
        closes_cluster &= np.abs(ends) > _RESET_CLOCK
    return int(closes_cluster.argmax()) + _CLUSTER_VALUES if closes_cluster.any() else 0
