"""The points that compete for the places of a batch, scored no more often than is needed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.design.choosing.criteria import Scored

NEW, DOOMED, NEAR_COPY, TAKEN = range(4)  # the kinds of point, from the most wanted to the least

_BLOCK = 48  # points that are scored again at a time
_MOST_BLOCKS = 3  # in search of one leader, once a point of the best kind has been found
_SCORE_BATCH = 1024  # to bound the memory

Judge = Callable[[Floats], tuple[Floats, Ints]]
"""From (m, d) points to their present scores and kinds."""


class Leader(NamedTuple):
    point: Floats
    score: float
    kind: int


class Standings:
    """Points in the order of their kinds, and then of their scores.

    A point's gain tends to fall as a batch grows. So an old score serves as a bound, and only the leading points are
    scored again, as in the accelerated greedy method of Minoux (1978).
    """

    def __init__(self, points: Floats, judge: Judge) -> None:
        self._points = points[:0]
        self._scores = np.zeros(0)
        self._kinds = np.zeros(0, int)
        self._is_current = np.zeros(0, bool)
        self.include(points, judge)

    def include(self, points: Floats, judge: Judge) -> None:
        for first in range(0, len(points), _SCORE_BATCH):
            part = points[first : first + _SCORE_BATCH]
            scores, kinds = judge(part)
            self._points = np.vstack([self._points, part])
            self._scores = np.append(self._scores, scores)
            self._kinds = np.append(self._kinds, kinds)
            self._is_current = np.append(self._is_current, np.ones(len(part), bool))

    def keep(self, count: int) -> None:
        """Drop all but the leading points."""
        kept = self._ranking()[:count]
        self._points = self._points[kept]
        self._scores = self._scores[kept]
        self._kinds = self._kinds[kept]
        self._is_current = self._is_current[kept]

    def age(self) -> None:
        """Note that another run is pending. A point that was taken stays so."""
        self._is_current = self._kinds == TAKEN

    def current(self) -> Scored:
        """The new points whose scores allow for every pending run."""
        chosen = self._is_current & (self._kinds == NEW)
        return Scored(self._points[chosen], self._scores[chosen])

    def leader(self, judge: Judge) -> Leader:
        """The best point, after scoring again those whose old scores are better still."""
        blocks = 0
        while True:
            ranking = self._ranking()
            is_current = self._is_current[ranking]
            best = ranking[np.argmax(is_current)]
            is_good = self._is_current[best] and self._kinds[best] == self._kinds[ranking[0]]
            if is_current[0] or (is_good and blocks >= _MOST_BLOCKS):
                return Leader(self._points[best], float(self._scores[best]), int(self._kinds[best]))
            old = ranking[~is_current][:_BLOCK]
            self._scores[old], self._kinds[old] = judge(self._points[old])
            self._is_current[old] = True
            blocks += 1

    def _ranking(self) -> Ints:
        return np.lexsort((-self._scores, self._kinds))
