"""The Gaussian rows that stand in for intervals. `Batch.stand_in` stores them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import GIVEN, Rows
from onlinekrig.status import Status
from onlinekrig.stream.intervals import truncated
from onlinekrig.stream.intervals.ends import Ends
from onlinekrig.stream.readings import Batch

# An interval that is no news would have an infinite variance. It keeps this share of the forecast's precision.
_LEAST_NEWS = 1e-6
_LEAST_SHARE = 1e-12  # of a forecast's variance, so that a stand-in is never exact
_GUESSED_DEPTH = 0.5  # before any forecast, a reading is put so many of the readings' deviations beyond its limit


class StandIns(NamedTuple):
    """For each measured value of a batch, on the engine's scale. Both are zero for an ordinary reading."""

    shift: Floats  # added to its value
    extra: Floats  # added to its noise

    @classmethod
    def of(cls, batch: Batch) -> "StandIns":
        measured = batch.measured
        if not batch.stand_in.shape[1]:
            return cls(*np.zeros((2, np.count_nonzero(measured))))
        responses = batch.y.shape[1]
        return cls(shift=batch.stand_in[:, :responses][measured], extra=batch.stand_in[:, responses:][measured])

    @classmethod
    def guessed(cls, ends: Ends) -> "StandIns":
        """From the intervals alone: an even spread within a closed one, and a typical depth beyond a limit."""
        y, response = ends.rows.y, ends.rows.sites.response
        depth = np.zeros(len(y))
        for each in np.unique(response):
            own = y[response == each]
            depth[response == each] = _GUESSED_DEPTH * (own.std() if np.ptp(own) else abs(own[0]) or 1.0)
        shift = np.select([np.isinf(ends.low), np.isinf(ends.high)], [-depth, depth], 0.0)
        return cls(shift=shift, extra=np.where(ends.is_open, depth**2, (ends.high - ends.low) ** 2 / 12))

    def given_to(self, batch: Batch) -> Batch:
        measured = batch.measured
        responses = batch.y.shape[1]
        stored = np.zeros((len(batch), 2 * responses))
        stored[:, :responses][measured] = self.shift
        stored[:, responses:][measured] = self.extra
        return replace(batch, stand_in=stored)

    def where(self, chosen: Bools, other: "StandIns") -> "StandIns":
        """These for the chosen values, and the `other` for the rest."""
        return StandIns(np.where(chosen, self.shift, other.shift), np.where(chosen, self.extra, other.extra))

    def applied(self, rows: Rows, noise: Floats) -> Rows:
        """The rows that stand in for readings with this noise."""
        stands_in = self.extra > 0
        weight = np.where(stands_in, 1 / np.where(stands_in, noise + self.extra, 1.0), rows.weight)
        return Rows.of(rows.sites, rows.y + self.shift, weight, np.where(stands_in, GIVEN, rows.channel))

    def matched(self, ends: Ends, forecast: Estimates) -> "StandIns":
        """Those that change each forecast's mean and variance as its interval does. Without a forecast these stay.

        The forecast is of the reading, noise included, and does not rest on the reading itself.
        """
        known = ends.is_interval & has_spread(forecast)
        mean, variance = forecast.mean[known], forecast.variance[known]
        deviation = np.sqrt(variance)
        within, left = truncated.moments((ends.low[known] - mean) / deviation, (ends.high[known] - mean) / deviation)
        news = np.maximum(1 - left, _LEAST_NEWS)
        shift, extra = self.shift.copy(), self.extra.copy()
        shift[known] = mean + deviation * within / news - ends.rows.y[known]
        extra[known] = variance * np.maximum(left, _LEAST_SHARE) / news
        return StandIns(shift, extra)

    def towards(self, wanted: "StandIns", noise: Floats, share: float) -> "StandIns":
        """This share of the way, in terms of the rows' precisions."""
        stands_in = wanted.extra > 0
        old = (1 - share) / np.where(stands_in, noise + self.extra, 1.0)
        new = share / np.where(stands_in, noise + wanted.extra, 1.0)
        return StandIns(*((old * mine + new * theirs) / (old + new) for mine, theirs in zip(self, wanted, strict=True)))


def has_spread(forecast: Estimates) -> Bools:
    """Which forecasts exist, and are not certain."""
    exists = (forecast.status & Status.EMPTY) == 0
    return np.asarray(exists & (forecast.variance > 0) & np.isfinite(forecast.variance + forecast.mean))
