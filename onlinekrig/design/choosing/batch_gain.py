"""What one more run adds to the expected gain of all the runs that are pending."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.design.choosing import criteria
from onlinekrig.design.surrogates.fantasies import Fantasies, Forecast

RANKED_PLACES = 8  # a run that is in none of them, in any draw, is no contender
_WORSE_THAN_ANY = 1.0  # in deviations of the results: how far behind the worst run a draw without a feasible one is
_LEAST_SPREAD = 1e-12  # criteria divide by it


class Limited(NamedTuple):
    """A response with limits, in its warped units. A limit that is not given is infinite."""

    fantasies: Fantasies
    low: float
    high: float

    @classmethod
    def of(cls, fantasies: Fantasies, low: float | None, high: float | None) -> "Limited":
        """From limits in the response's own units."""
        warp = fantasies.believer.warp
        return cls(fantasies, -np.inf if low is None else warp.at(low), np.inf if high is None else warp.at(high))


class _Marks(NamedTuple):
    """What there is to beat in each draw: a run's posterior mean, and its row in the goal's model."""

    means: Floats
    rows: Ints
    noise: Floats  # of that row, or zero if the draw has no feasible run


@dataclass(frozen=True)
class BatchGain:
    """The term for the log of the expected fall of the best posterior mean, over that which the pending runs bring.

    Each draw of the pending results has its own best run. A new reading moves both the mean at its point and the
    mean of that run, and their difference is Gaussian. So a run beside the best gains little, as the two move
    together, and a replicate gains only if it may change which run is best. Without noise, this is the increment
    of the batch's expected improvement (Ginsbourger, Le Riche and Carraro, 2010).
    """

    goal: Fantasies
    limits: Sequence[Limited]
    runs: dict[tuple[float, ...], tuple[int, ...]]  # each point that may be best, and its row in every model
    shortlist: int = 1  # a new point must beat the last of so many runs
    boldness: float = 1.0  # multiplies the goal's uncertainty; below one, also that of the pending results

    @classmethod
    def of(cls, goal: Fantasies, limits: Sequence[Limited], points: Floats, shortlist: int = 1) -> "BatchGain":
        """The gain over the runs at these points, done or pending. One that lacks a response cannot be best."""
        models = [goal, *(limit.fantasies for limit in limits)]
        rows = [{tuple(point): row for row, point in enumerate(model.rows)} for model in models]
        known = [key for key in map(tuple, points) if all(key in each for each in rows)]
        return cls(goal, limits, {key: tuple(each[key] for each in rows) for key in known}, shortlist)

    def adding(self, point: Floats, random: np.random.Generator) -> "BatchGain":
        """The gain once this point is pending too."""
        rows = (len(self.goal.rows), *(len(limit.fantasies.rows) for limit in self.limits))
        return replace(
            self,
            goal=self.goal.adding(point[None], random),
            limits=[limit._replace(fantasies=limit.fantasies.adding(point[None], random)) for limit in self.limits],
            runs=self.runs | {tuple(point): rows},
        )

    def __call__(self, points: Floats, slopes: bool) -> tuple[Floats, Floats]:
        forecast = self._tempered.at(points)
        marks = self._marks
        deviation, lead = self._movement(forecast, marks)
        spread = self.boldness * np.maximum(np.abs(lead) / deviation, _LEAST_SPREAD)
        z = (marks.means - forecast.means) / spread
        unit, by_z = criteria.log_unit_improvement(z)
        chances = [_Chance(limit, points) for limit in self.limits]
        values, shares = _log_mean(unit + np.log(spread) + sum(chance.value for chance in chances))
        if not slopes:
            return values, points[:0]

        by_log_spread = shares * (1 - by_z * z)
        by_lead = np.divide(
            by_log_spread, lead, out=np.zeros_like(lead), where=np.abs(lead) > _LEAST_SPREAD * deviation
        )
        by_variance = (by_lead - by_log_spread / (2 * deviation**2)).sum(axis=1)
        by_weights = np.zeros_like(forecast.weights)
        np.add.at(by_weights.T, marks.rows, (-by_lead * marks.noise).T)
        gradient = self._tempered.gradient(forecast, -shares * by_z / spread, by_variance, by_weights)
        return values, gradient + sum(chance.gradient(shares) for chance in chances)

    def of_repeating(self, points: Floats, may_acquit: bool = False) -> Floats:
        """(m,) the log gain of a replicate of each of these runs: it may overtake the best, or else be dethroned.

        With `may_acquit`, a better run that seems to break a limit also gains by the chance of being cleared. That is
        no reason for a replicate while there are new points, which tell as much about the limit.
        """
        forecast = self._tempered.at(points)
        first, second = self._in_place(0), self._in_place(1)
        is_first = np.array([self.runs[tuple(point)][0] for point in points])[:, None] == first.rows
        is_first &= first.noise > 0
        deviation, lead = self._movement(forecast, first)
        lead = np.where(is_first, self._movement(forecast, second)[1], lead)
        spread = self._caution * np.maximum(np.abs(lead) / deviation, _LEAST_SPREAD)
        gap = np.where(is_first, forecast.means - second.means, first.means - forecast.means)
        unit, _ = criteria.log_unit_improvement((gap if may_acquit else -np.abs(gap)) / spread)
        return _log_mean(unit + np.log(spread) + sum(_Chance(limit, points).value for limit in self.limits))[0]

    def contenders(self, places: int) -> Floats:
        """The runs in the first few places, once for each draw that has them there."""
        return np.asarray(self.goal.rows[self._rows[0][self._ranking[:places].ravel()]])

    def of_pending(self) -> float:
        """How far the pending runs are expected to lower the best mean: by how much they beat the results."""
        is_result = self._rows[0] < len(self.goal.rows) - len(self.goal.shifts)
        best_result = self._costs[is_result].min(axis=0, initial=self._worst)
        return float(np.mean(best_result - self._in_place(0).means))

    def _movement(self, forecast: Forecast, marks: _Marks) -> tuple[Floats, Floats]:
        """(m, 1) the deviation of a new reading, and (m, s) its covariance with the point's lead over the mark."""
        variance = forecast.variance[:, None]
        with_mark = forecast.weights[:, marks.rows] * marks.noise  # the posterior covariance with a row is λ · noise
        return np.sqrt(variance + self.goal.believer.reading_noise), variance - with_mark

    @property
    def _caution(self) -> float:
        """Doubt of the model is a reason to look elsewhere. It does not widen the draws, or make a replicate pay."""
        return min(self.boldness, 1.0)

    @cached_property
    def _tempered(self) -> Fantasies:
        return self.goal.scaled(self._caution)

    @cached_property
    def _rows(self) -> Ints:
        """(models, runs)"""
        return np.array(list(self.runs.values())).T

    @cached_property
    def _worst(self) -> float:
        return float(self.goal.believer.engine.rows.y.max()) + _WORSE_THAN_ANY

    @cached_property
    def _is_feasible(self) -> Bools:
        """(runs, s)"""
        is_feasible = np.ones((len(self.runs), self.goal.shifts.shape[1]), bool)
        for limit, rows in zip(self.limits, self._rows[1:], strict=True):
            means = limit.fantasies.row_means[rows]
            is_feasible &= (limit.low <= means) & (means <= limit.high)
        return is_feasible

    @cached_property
    def _costs(self) -> Floats:
        """(runs, s)"""
        return np.where(self._is_feasible, self._tempered.row_means[self._rows[0]], np.inf)

    @cached_property
    def _ranking(self) -> Ints:
        """(places, s) the leading runs of each draw, from the best."""
        places = min(max(RANKED_PLACES, self.shortlist), len(self.runs))
        leading = np.argpartition(self._costs, places - 1, axis=0)[:places]
        return np.take_along_axis(leading, np.take_along_axis(self._costs, leading, 0).argsort(axis=0), 0)

    @cached_property
    def _marks(self) -> _Marks:
        return self._in_place(criteria.last_place(self._is_feasible.sum(axis=0), self.shortlist))

    def _in_place(self, place: int | Ints) -> _Marks:
        """The run that has this place in each draw, counted from zero."""
        draws = np.arange(self._costs.shape[1])
        runs = self._ranking[np.minimum(place, len(self.runs) - 1), draws]
        exists = place < self._is_feasible.sum(axis=0)
        rows = self._rows[0][runs]
        means = np.where(exists, self._costs[runs, draws], self._worst)
        return _Marks(means, rows, np.where(exists, self.goal.believer.row_noise[rows], 0.0))


class _Chance:
    """(m, s) the log chance that a run at each point will be judged to keep a response's limits, given each draw."""

    def __init__(self, limit: Limited, points: Floats) -> None:
        self._fantasies = limit.fantasies
        self._forecast = forecast = limit.fantasies.at(points)
        # A run is judged by its posterior mean, which one noisy reading moves by less than the whole uncertainty.
        resolved = forecast.variance / (forecast.variance + limit.fantasies.believer.reading_noise)
        sides = [
            criteria.log_beyond(forecast.means, (resolved * forecast.variance)[:, None], level=level, side=side)
            for level, side in ((limit.low, 1.0), (limit.high, -1.0))
            if np.isfinite(level)
        ]
        self.value, self._by_mean, by_movement = np.sum(sides, axis=0)
        self._by_variance = by_movement * (resolved * (2 - resolved))[:, None]

    def gradient(self, shares: Floats) -> Floats:
        """(m, d) that of the values, weighted by the draws' shares."""
        return self._fantasies.gradient(self._forecast, shares * self._by_mean, np.vecdot(shares, self._by_variance))


def _log_mean(logs: Floats) -> tuple[Floats, Floats]:
    """(m,) the log of the mean over the draws, and (m, s) each draw's share of that mean."""
    largest = logs.max(axis=1, keepdims=True)
    relative = np.exp(logs - largest)
    sums = relative.sum(axis=1, keepdims=True)
    return (largest + np.log(sums / logs.shape[1]))[:, 0], relative / sums
