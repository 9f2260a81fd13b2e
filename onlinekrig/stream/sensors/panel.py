"""Predicting the readings of a round from the latest ones of other sensors nearby."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines import estimates
from onlinekrig.engines.angular import combined
from onlinekrig.engines.compiled.local import NOISE, Y, predict_points
from onlinekrig.engines.forest import PointIndex
from onlinekrig.engines.prior import Estimates, Prior
from onlinekrig.field.angles import Compass, nearest
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

FEWEST_WITNESSES = 2  # with one, there is no telling which of the two is wrong
NOBODY = -1  # pads a list of neighbours

_WITNESSES = 12  # more hardly sharpen a prediction


class Testimony(NamedTuple):
    """What the witnesses say about some sensors' readings."""

    mean: Floats
    variance: Floats  # with the reading's own noise, on the engine's scale
    given: Bools  # whether there were enough witnesses


@dataclass(frozen=True)
class Panel:
    """Kriging among the sensors of one response, under the model's covariance."""

    prior: Prior
    metric: Metric
    response: int
    angular: bool = False  # whether the values are angles

    @classmethod
    def of(cls, prior: Prior, response: int, angular: bool = False) -> "Panel":
        return cls(prior, Metric.of(prior.kernel).of_joint_terms(prior.kernel), response, angular)

    def neighbours(self, x: Floats, among: Ints, of: Ints) -> tuple[Ints, Floats]:
        """(len(of), k) the nearest other sensors, nearest first, and their squared distances.

        `x` has a point for every sensor. Rows are padded with NOBODY.
        """
        places = self.metric.place(x, np.full(len(x), self.response))
        count = min(_WITNESSES + 1, len(among))
        found, squared = PointIndex.build(places[among], self.metric).nearest(places[of], count)
        found = among[found]
        is_itself = found == of[:, None]
        found[is_itself] = NOBODY
        squared[is_itself] = np.inf
        order = np.argsort(squared, axis=1, kind="stable")[:, :_WITNESSES]
        return np.take_along_axis(found, order, 1), np.take_along_axis(squared, order, 1)

    def without_cycles(self) -> "Panel":
        """For distances between places alone."""
        columns = len(self.metric.coordinates)
        weights, caps = self.metric.weights[:columns], self.metric.caps[:columns]
        if not columns:
            return self
        return replace(self, metric=replace(self.metric, cycles=(), weights=weights, caps=caps))

    def records(self, x: Floats, values: Floats, noise: Floats, typical: Ints) -> Floats:
        """Every sensor's latest reading as the solver takes it, measured from the midst of the `typical` ones."""
        records = self.prior.records(Sites.points(x, self.response), self.prior.frame(x[typical]).origin)
        records[:, Y] = values
        records[:, NOISE] = noise
        return records

    def hear(self, records: Floats, of: Ints, witnesses: Ints, own_noise: Floats) -> Testimony:
        """Predict the sensors `of`, each from its row of `witnesses`, in which NOBODY may stand anywhere."""
        absent = witnesses == NOBODY
        listed = np.take_along_axis(witnesses, np.argsort(absent, axis=1, kind="stable"), 1).astype(np.int32)
        out = self._kriged_angles(records, of, listed) if self.angular else self._kriged(records, of, listed)
        variance = np.maximum(out.variance, 0) + own_noise
        given = ((~absent).sum(axis=1) >= FEWEST_WITNESSES) & (out.status & Status.EMPTY == 0) & (variance > 0)
        return Testimony(np.where(given, out.mean, 0.0), np.where(given, variance, 1.0), given)

    def _kriged(self, records: Floats, of: Ints, witnesses: Ints) -> Estimates:
        out = estimates.unfilled(len(of))
        targets = records[of]
        targets[:, [Y, NOISE]] = 0
        predict_points(self.prior.program, self.prior.compiled_drift, records, targets, witnesses, *out)
        return out

    def _kriged_angles(self, records: Floats, of: Ints, witnesses: Ints) -> Estimates:
        """By their sines and cosines, and within half a turn of each sensor's own reading."""
        compass, only = Compass.plain((True,)), np.zeros(1, int)
        found = []
        for component in (compass.sines, compass.cosines):
            of_component = records.copy()
            of_component[:, Y] = component(only, records[:, Y])
            found.append(self._kriged(of_component, of, witnesses))
        mean, variance, status = combined(compass, only, found[0], found[1])
        return Estimates(nearest(mean, records[of, Y]), variance, status)


def at_neighbours(values: Floats, neighbours: Ints) -> Floats:
    """Each neighbour's value, and zero for NOBODY."""
    return np.append(values, 0.0)[neighbours]


def middle(values: Floats) -> float:
    """The median of values without NaN, at a fraction of `np.median`'s overhead."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
