"""A factor on the kriging variance that varies with level and place, learnt from the errors of a fit.

Its logarithm is a regression of the squared standardized errors on the predicted level (the
proportional effect) and on how large the errors were nearby. A term stays only if it is significant.

Those errors are of forecasts among near neighbours. So they speak only for as much of a target's variance as
such forecasts have. The rest, which comes with a gap or with the future, is never made smaller.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.forest import PointIndex
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites
from onlinekrig.fitting.scaling import TINY

_FEWEST_POINTS = 30  # fewer errors cannot show a pattern in their own size
_MOST_POINTS = 20_000  # bounds the time to learn, and the size of a model file
_NEIGHBOUR_COUNTS = (8, 24, 72)  # the sizes of neighbourhood that are tried for averaging errors
_BLENDED_POINTS = 6  # how many stored points a target blends
_LEVEL_QUANTILES = np.linspace(0.01, 0.99, 15)  # where the term for the level is tabulated

# The log-likelihood that a term must gain. The term for nearby errors must also gain a little for
# each point, as it stores them all and adds a search to every prediction.
_NEEDED_GAIN = 3.0
_NEEDED_GAIN_PER_POINT = 1e-3

# Squared errors are clipped, so that neither an outlier nor an exact hit decides the regression.
_SMALLEST_SQUARE = 1e-6
_LARGEST_SQUARE = 25.0

# The factor stays between 1/900 and 30, however far a target is from what was learnt.
_LARGEST_LOG_FACTOR = np.log(30.0)
_SMALLEST_LOG_FACTOR = -2 * _LARGEST_LOG_FACTOR

_NEAR_QUANTILE = 0.75  # of the forecasts' variances; the larger ones are too few to have had much say

_REGRESSION_STEPS = 30
_REGRESSION_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Calibration:
    """For one response: log factor = offset + by_level(mean) + nearby(x). Model files store its fields."""

    offset: float
    levels: Floats  # rising predicted values; empty if the term for the level was not kept
    by_level: Floats  # that term at each of them
    x: Floats  # places; empty if the term for nearby errors was not kept
    nearby: Floats  # that term at each of them
    span: float  # the distance in the metric beyond which those places say little
    # The kriging variance up to which that factor holds. Zero, as in older model files, stands for no limit.
    near_variance: float = 0.0
    far: float = 1.0  # the least factor on the variance beyond that
    shared: float = 0.0  # the variance of an error that the readings of a cluster share, and so cannot average out

    @classmethod
    def constant(cls, factor: float, factors: int) -> "Calibration":
        """The same `factor` everywhere, for a model of `factors` factors."""
        return cls(
            offset=float(np.log(factor)),
            levels=np.empty(0),
            by_level=np.empty(0),
            x=np.empty((0, factors)),
            nearby=np.empty(0),
            span=1.0,
        )

    @classmethod
    def learn(
        cls, x: Floats, mean: Floats, scores: Floats, metric: Metric, response: int, inflation: float
    ) -> "Calibration":
        """Learn from independent standardized errors `scores` at places `x`, where `mean` was predicted.

        `inflation` multiplies whatever is learnt.
        """
        calibration = cls.constant(inflation, x.shape[1])
        finite = np.flatnonzero(np.isfinite(scores))
        kept = np.sort(np.random.default_rng(0).permutation(finite)[:_MOST_POINTS])
        if len(kept) < _FEWEST_POINTS:
            return calibration
        x, mean = x[kept], mean[kept]
        squares = np.clip(scores[kept] ** 2, _SMALLEST_SQUARE, _LARGEST_SQUARE)

        levels = np.unique(np.quantile(mean, _LEVEL_QUANTILES))
        curves, on_level = _regress_on_level(levels, mean, squares)
        nearby = _regress_on_nearby(on_level, squares, metric.place(x, np.full(len(x), response)), metric)
        curve_count = curves.shape[1]
        if not curve_count and nearby is None:
            return calibration

        coefficients = on_level.coefficients if nearby is None else nearby.coefficients
        calibration = replace(calibration, offset=float(coefficients[0] + np.log(inflation)))
        if curve_count:
            calibration = replace(calibration, levels=levels, by_level=curves @ coefficients[1 : 1 + curve_count])
        if nearby is not None:
            calibration = replace(calibration, x=x, nearby=nearby.at_places, span=nearby.span or 1.0)
        return calibration

    def learnt_among(self, variances: Floats) -> "Calibration":
        """Limited to as much variance as the forecasts that it was learnt from had."""
        if not (len(self.levels) or len(self.x)):  # a constant one is never below one
            return self
        return replace(self, near_variance=near_variance_of(variances))


def near_variance_of(variances: Floats) -> float:
    """How much variance a forecast among near neighbours may have, from the variances of many."""
    return float(np.quantile(variances, _NEAR_QUANTILE)) if len(variances) else 0.0


@dataclass(frozen=True)
class Calibrator:
    """The calibrations of all responses, ready to apply."""

    calibrations: tuple[Calibration, ...]
    metric: Metric

    @property
    def follows_variance(self) -> bool:
        """Whether any factor depends on the kriging variance."""
        return any(calibration.near_variance or calibration.shared for calibration in self.calibrations)

    def shared_variance(self, sites: Sites) -> Floats | float:
        """What the errors of the clusters' levels add to each target's variance."""
        shared = [calibration.shared for calibration in self.calibrations]
        return self._of_values(sites, np.array(shared)[sites.response]) if any(shared) else 0.0

    def factors(self, sites: Sites, mean: Floats, variance: Floats, nearby: bool = True) -> Floats:
        """(n,) what each target's `variance` is multiplied by. `nearby=False` leaves out the term for the place."""
        if len(self.calibrations) == 1:
            return self._factors_of(0, sites, mean, variance, nearby)
        factors = np.empty(len(sites))
        for response in range(len(self.calibrations)):
            own = np.flatnonzero(sites.response == response)
            factors[own] = self._factors_of(response, sites[own], mean[own], variance[own], nearby)
        return factors

    def _factors_of(self, response: int, targets: Sites, mean: Floats, variance: Floats, nearby: bool) -> Floats:
        calibration = self.calibrations[response]
        logs = np.full(len(targets), calibration.offset)
        if len(calibration.levels):
            logs += self._of_values(targets, np.nan_to_num(np.interp(mean, calibration.levels, calibration.by_level)))
        if nearby and len(calibration.x) and len(targets):
            logs += self._nearby_term(response, targets)
        factors: Floats = np.exp(np.minimum(np.maximum(logs, _SMALLEST_LOG_FACTOR), _LARGEST_LOG_FACTOR))
        if calibration.near_variance:
            share_beyond = 1 - calibration.near_variance / np.fmax(variance, calibration.near_variance)
            factors += self._of_values(targets, share_beyond * np.maximum(calibration.far - factors, 0))
        return factors

    def _of_values(self, targets: Sites, term: Floats) -> Floats:
        """The term for values and averages, and zero for slopes and sums, which are in other units."""
        if targets.all_plain:
            return term
        is_value = np.isclose(targets.of_constants(np.ones(len(self.calibrations))), 1)
        return np.where(is_value, term, 0.0)

    def _nearby_term(self, response: int, targets: Sites) -> Floats:
        """A blend of the nearest stored values, which fades to zero away from the stored places."""
        calibration = self.calibrations[response]
        places = self.metric.place(targets.x, targets.response)
        count = min(_BLENDED_POINTS, len(calibration.x))
        neighbours, squared_distances = self._indexes[response].nearest(places, count)
        weights = _taper(squared_distances)
        blended = np.einsum("ij,ij->i", weights, calibration.nearby[neighbours]) / weights.sum(axis=1)
        return np.asarray(blended / (1 + squared_distances.min(axis=1) / calibration.span**2))

    @cached_property
    def _indexes(self) -> dict[int, PointIndex]:
        indexes = {}
        for response, calibration in enumerate(self.calibrations):
            if len(calibration.x):
                places = self.metric.place(calibration.x, np.full(len(calibration.x), response))
                indexes[response] = _index(places, self.metric)
        return indexes


class _Regression(NamedTuple):
    design: Floats  # (n, terms), of which the first is the constant
    coefficients: Floats
    cost: float  # the negative log likelihood, up to a constant


class _NearbyTerm(NamedTuple):
    coefficients: Floats  # of the whole regression, with this term last
    at_places: Floats
    span: float


def _regress_on_level(levels: Floats, mean: Floats, squares: Floats) -> tuple[Floats, _Regression]:
    """Add a line and then a parabola in the rank of the level, for as long as each is significant.

    Returns the curves that were kept, as (levels, 0 to 2), and the regression on them.
    """
    rank = np.linspace(-1, 1, len(levels))
    curves = np.column_stack([rank, rank**2 - 1 / 3])  # orthogonal to each other and to the constant
    best = _regress(np.ones((len(squares), 1)), squares)
    kept = 0
    for curve in curves.T:
        trial = _regress(np.column_stack([best.design, np.interp(mean, levels, curve)]), squares)
        if trial.cost > best.cost - _NEEDED_GAIN:
            break
        best = trial
        kept += 1
    return curves[:, :kept], best


def _regress_on_nearby(base: _Regression, squares: Floats, places: Floats, metric: Metric) -> _NearbyTerm | None:
    """Add the size of the neighbours' errors to `base`, for the best neighbourhood. None if it is not significant."""
    unexplained = squares / np.exp(base.design @ base.coefficients)
    neighbours, squared_distances = _nearest_others(places, metric)
    best = None
    cost_to_beat = base.cost - _NEEDED_GAIN - _NEEDED_GAIN_PER_POINT * len(squares)
    for count in _NEIGHBOUR_COUNTS:
        if count > neighbours.shape[1]:
            break
        weights = _taper(squared_distances[:, :count])
        # One more neighbour of the expected size draws the average towards one.
        total = (weights * unexplained[neighbours[:, :count]]).sum(axis=1) + 1
        weight = weights.sum(axis=1) + 1
        trial = _regress(np.column_stack([base.design, np.log(total / weight)]), squares)
        strength = trial.coefficients[-1]
        if trial.cost < cost_to_beat and strength > 0:
            cost_to_beat = trial.cost
            best = _NearbyTerm(
                coefficients=trial.coefficients,
                # A point's own error was left out of the test, but it does inform later predictions.
                at_places=strength * np.log((total + unexplained) / (weight + 1)),
                span=2 * float(np.sqrt(np.median(squared_distances[:, count - 1]))),
            )
    return best


def _nearest_others(places: Floats, metric: Metric) -> tuple[Ints, Floats]:
    """Each place's neighbours other than itself, nearest first, and their squared distances."""
    count = min(_NEIGHBOUR_COUNTS[-1] + 1, len(places) // 2)
    neighbours, squared_distances = _index(places, metric, is_kept=False).nearest(places, count)
    is_itself = neighbours == np.arange(len(places))[:, None]
    order = np.argsort(np.where(is_itself, np.inf, squared_distances), axis=1)[:, :-1]
    return np.take_along_axis(neighbours, order, 1), np.take_along_axis(squared_distances, order, 1)


def _index(places: Floats, metric: Metric, is_kept: bool = True) -> PointIndex:
    """An index in which every column spans at least two units of distance.

    The errors may vary along a factor that the mean ignores, and whose weight is therefore near zero.
    """
    extents = np.ptp(places, axis=0)
    least_weights = np.divide(2, extents, out=np.zeros(len(extents)), where=extents > 0)
    return PointIndex.build(places, replace(metric, weights=np.maximum(metric.weights, least_weights)), is_kept)


def _taper(squared_distances: Floats) -> Floats:
    """Weights that fall to almost nothing at the farthest neighbour, so that a map of them has no steps."""
    farthest = squared_distances.max(axis=1, keepdims=True) + TINY
    # The small excess keeps the sum positive when all neighbours are equally far.
    return np.asarray(1 + 1e-6 - squared_distances / farthest)


def _regress(design: Floats, squares: Floats) -> _Regression:
    """Maximum likelihood for squares ~ exp(design @ coefficients) · χ²₁, by Fisher scoring."""
    least_squares = np.linalg.pinv(design)
    coefficients = least_squares @ np.full(len(squares), np.log(squares.mean()))
    for _ in range(_REGRESSION_STEPS):
        step = least_squares @ (squares * np.exp(-design @ coefficients) - 1)
        # Damped, so that no fitted logarithm moves by more than one.
        coefficients = coefficients + step / max(1.0, np.abs(design @ step).max())
        if np.abs(step).max() < _REGRESSION_TOLERANCE:
            break
    logs = design @ coefficients
    return _Regression(design, coefficients, cost=float((logs + squares * np.exp(-logs)).sum() / 2))
