"""Letting the variance adapt: a factor on the kriging variance, learnt from the errors of a fit.

Its logarithm is a regression of the squared standardized errors on the predicted level (the
proportional effect) and on how large the errors were nearby. A term stays only if it is significant.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.forest import PointIndex
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites

_MOST_POINTS = 20_000
_SPANS = (8, 24, 72)  # how many neighbours' errors are averaged
_LOOKUP = 6  # stored points that a target blends
_GAIN = 3.0  # the log-likelihood that a term must gain
_LEVELS = np.linspace(0.01, 0.99, 15)
_LARGEST_SQUARE = 25.0
_LARGEST_LOG = np.log(30.0)


@dataclass(frozen=True)
class Calibration:
    """For one response: log factor = offset + by_level(mean) + nearby(x)."""

    offset: float
    levels: Floats  # rising predicted values, with the term at each; empty if it was not kept
    by_level: Floats
    x: Floats  # places with the term at each; empty if it was not kept
    nearby: Floats
    span: float  # the distance in the metric beyond which those places say little

    @classmethod
    def constant(cls, factor: float, factors: int) -> "Calibration":
        return cls(float(np.log(factor)), np.empty(0), np.empty(0), np.empty((0, factors)), np.empty(0), 1.0)

    @classmethod
    def learn(
        cls, x: Floats, mean: Floats, scores: Floats, metric: Metric, response: int, inflation: float
    ) -> "Calibration":
        """From independent standardized errors at places x, where `mean` was predicted."""
        kept = np.flatnonzero(np.isfinite(scores))
        kept = np.sort(np.random.default_rng(0).permutation(kept)[:_MOST_POINTS])
        x, mean, squares = x[kept], mean[kept], np.clip(scores[kept] ** 2, 1e-6, _LARGEST_SQUARE)
        plain = cls.constant(inflation, x.shape[1])
        if len(x) < 30:
            return plain
        levels = np.unique(np.quantile(mean, _LEVELS))
        rank = np.linspace(-1, 1, len(levels))
        curves = np.column_stack([rank, rank**2 - 1 / 3])
        level_terms = np.column_stack([np.interp(mean, levels, curve) for curve in curves.T])
        design, cost = np.ones((len(x), 1)), _regress(np.ones((len(x), 1)), squares)[1]
        for column in level_terms.T:
            trial = _regress(np.column_stack([design, column]), squares)[1]
            if trial > cost - _GAIN:
                break
            design, cost = np.column_stack([design, column]), trial
        used, coefficients = design.shape[1] - 1, _regress(design, squares)[0]
        rest = squares / np.exp(design @ coefficients)
        places = metric.place(x, np.full(len(x), response))
        neighbours, distances = _index(places, metric).nearest(places, min(_SPANS[-1] + 1, len(x) // 2))
        others = np.where(neighbours == np.arange(len(x))[:, None], np.inf, distances)
        order = np.argsort(others, axis=1)[:, :-1]
        neighbours, distances = np.take_along_axis(neighbours, order, 1), np.take_along_axis(distances, order, 1)
        stored, span, threshold = np.empty(0), 1.0, cost - _GAIN - 1e-3 * len(x)
        for count in (count for count in _SPANS if count <= neighbours.shape[1]):
            weights = _taper(distances[:, :count])
            total, weight = (weights * rest[neighbours[:, :count]]).sum(axis=1) + 1, weights.sum(axis=1) + 1
            fitted, trial = _regress(np.column_stack([design, np.log(total / weight)]), squares)
            if trial < threshold and fitted[-1] > 0:
                coefficients, threshold = fitted, trial
                stored, span = (
                    fitted[-1] * np.log((total + rest) / (weight + 1)),
                    2 * float(np.sqrt(np.median(distances[:, count - 1]))),
                )
        if not used and not len(stored):
            return plain
        by_level = curves[:, :used] @ coefficients[1 : 1 + used]
        return cls(
            float(coefficients[0] + np.log(inflation)),
            levels[: len(levels) * bool(used)],
            by_level[: len(levels) * bool(used)],
            x[: len(stored)],
            stored,
            span or 1.0,
        )


@dataclass(frozen=True)
class Calibrator:
    """The calibrations of all responses, ready to apply."""

    calibrations: tuple[Calibration, ...]
    metric: Metric

    @cached_property
    def _indexes(self) -> dict[int, PointIndex]:
        return {
            response: _index(self.metric.place(each.x, np.full(len(each.x), response)), self.metric)
            for response, each in enumerate(self.calibrations)
            if len(each.x)
        }

    def factors(self, sites: Sites, mean: Floats, nearby: bool = True) -> Floats:
        """(n,) what each target's variance is multiplied by."""
        logs = np.empty(len(sites))
        for response, each in enumerate(self.calibrations):
            own: Ints | slice = (
                np.flatnonzero(sites.response == response) if len(self.calibrations) > 1 else slice(None)
            )
            chosen = sites[own]
            term = np.full(len(chosen), each.offset)
            if len(each.levels):  # a slope or a sum has no level
                is_level = (
                    True if chosen.all_plain else np.isclose(chosen.of_constants(np.ones(len(self.calibrations))), 1)
                )
                term += np.nan_to_num(np.interp(mean[own], each.levels, each.by_level)) * is_level
            if nearby and len(each.x) and len(chosen):
                places = self.metric.place(chosen.x, chosen.response)
                neighbours, distances = self._indexes[response].nearest(places, min(_LOOKUP, len(each.x)))
                weights = _taper(distances)
                blended = np.einsum("ij,ij->i", weights, each.nearby[neighbours]) / weights.sum(axis=1)
                term += blended / (1 + distances.min(axis=1) / each.span**2)
            logs[own] = term
        return np.exp(np.clip(logs, -2 * _LARGEST_LOG, _LARGEST_LOG))


def _index(places: Floats, metric: Metric) -> PointIndex:
    """The errors may vary along a factor that the mean ignores, so none may count for nothing."""
    extents = np.ptp(places, axis=0)
    least = np.where(extents > 0, 2 / np.where(extents > 0, extents, 1.0), 0.0)
    return PointIndex.build(places, replace(metric, weights=np.maximum(metric.weights, least)))


def _taper(squared: Floats) -> Floats:
    """Weights that fall to nothing at the farthest neighbour, so a map of them has no steps."""
    return np.asarray(1 + 1e-6 - squared / (squared.max(axis=1, keepdims=True) + 1e-300))


def _regress(design: Floats, squares: Floats) -> tuple[Floats, float]:
    """Maximum likelihood for squares ~ exp(design @ b) · χ²₁. Returns b and the cost."""
    solve = np.linalg.pinv(design)
    coefficients = solve @ np.full(len(squares), np.log(squares.mean()))
    for _ in range(30):
        step = solve @ (squares * np.exp(-design @ coefficients) - 1)
        coefficients = coefficients + step / max(1.0, np.abs(design @ step).max())
        if np.abs(step).max() < 1e-7:
            break
    logs = design @ coefficients
    return coefficients, float((logs + squares * np.exp(-logs)).sum() / 2)
