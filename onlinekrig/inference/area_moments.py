"""The distribution of the field's mean over an area, on the response's own scale.

The mean is the average of the predictions at nodes. Its variance is the double average of the covariance of their
errors, taken back through any transform. Nodes are added until both have settled.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from onlinekrig.arrays import Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.field.sites import Sites
from onlinekrig.field.transform import BoxCox
from onlinekrig.inference.finishing import finish
from onlinekrig.inference.predictors import estimates
from onlinekrig.inference.results import Prediction
from onlinekrig.inference.stand_ins import stand_ins
from onlinekrig.status import Status
from onlinekrig.stream.state import State

MOST_NODES = 196_608  # for a mean; an area may get up to twice as many
_JOINT_NODES = (48, 192, 768)  # tried in turn for a variance, at a cost that grows with their square
_STD_TOLERANCE = 0.02  # of the std: how far it may move with four times the nodes
_MEAN_TOLERANCE = 0.1  # of the std: likewise for the mean. Its last move is counted as an error
_NODES_PER_PLACE = 4  # to follow the predictions between the places of readings
_MOST_ROWS = 2000  # that are factored for one area, or whose places its joint nodes can tell apart

# With this gap, in sides of a cell, a node's covariance with a twin makes a sum over a square lattice equal the
# integral, for a variogram that starts linearly. It is -4 ζ(-1/2) β(-1/2).
_TWIN_GAP = 0.2288
_TWINS = 96
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))  # spreads directions evenly
_RING_EDGES = np.geomspace(1e-4, 1, 97) / math.sqrt(math.pi)  # fill a disc of one cell's area

_SCORES = np.linspace(-9, 9, 241)  # standard scores, for integrals over a Gaussian
_HERMITE_TERMS = 16
_DRAWS = 4000  # for quantiles under a transform; a probability is then within about 0.008


class AreaNodes(NamedTuple):
    """One node for each cell of an area."""

    places: Floats  # (n, 2) east and north
    areas: Floats  # (n,)
    sides: Floats  # (n, 2) of a square as large as the cell, along east and north


class Points(NamedTuple):
    """Nodes as the model takes them."""

    x: Floats  # (n, factors)
    weights: Floats  # (n,) which add up to 1
    sides: Floats  # (n, 2)


class Area(NamedTuple):
    """What is averaged over."""

    points: Callable[[int], Points]  # at least so many
    places: int  # how many distinct places of readings it holds
    fewest_nodes: int  # that the covariates need


class AreaMean(NamedTuple):
    """One response's mean over one area. It is Gaussian, unless it is positive or has draws."""

    mean: float
    std: float
    status: int
    is_positive: bool = False  # then it is taken as lognormal
    draws: Floats | None = None

    def quantile(self, probability: float) -> float:
        """The value that it stays below with this probability."""
        if self.draws is not None:
            return float(np.quantile(self.draws, probability))
        if self.is_positive and self.mean > 0:
            centre, spread = self._of_logarithm()
            return float(np.exp(centre + spread * ndtri(probability)))
        return self.mean + self.std * float(ndtri(probability))

    def exceedance(self, threshold: float) -> float:
        """The probability that it is above a threshold."""
        if self.draws is not None:
            return float(np.mean(self.draws > threshold))
        if self.std == 0:
            return float(self.mean > threshold)
        if self.is_positive and self.mean > 0:
            centre, spread = self._of_logarithm()
            return float(ndtr((centre - math.log(threshold)) / spread)) if threshold > 0 else 1.0
        return float(ndtr((self.mean - threshold) / self.std))

    def _of_logarithm(self) -> tuple[float, float]:
        variance = math.log1p((self.std / self.mean) ** 2)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)


NO_MEAN = AreaMean(math.nan, math.nan, Status.EMPTY.value)


class _Gaussians(NamedTuple):
    """The field in an area's cells, on the scale on which it is Gaussian."""

    weights: Floats
    mean: Floats
    variance: Floats  # at a point
    covariance: Floats  # between cells, whose diagonal lacks what averages out within one
    transform: BoxCox | None


@dataclass
class Averager:
    """Averages over any number of areas. The answer for one does not depend on the others."""

    state: State
    horizontal: list[int]  # the factors that run east and north
    seed: int

    def average(self, area: Area, response: int) -> AreaMean:
        """The distribution of a response's mean over an area."""
        first = self._predicted(area.points(_JOINT_NODES[0]).x, response)
        if np.isnan(first.mean).any():
            return NO_MEAN
        is_positive = _transform_of(first) is not None
        gaussians, std = None, math.inf
        if np.isfinite(first.variance).all():
            gaussians, std = self._jointly(area, response)
        mean, last_move, status = self._settled_mean(area, response, std)
        if math.isnan(mean) or math.isnan(std):
            return NO_MEAN
        draws = self._draws(gaussians, mean, last_move) if gaussians is not None and is_positive else None
        return AreaMean(mean, math.hypot(std, last_move), status, is_positive, draws)

    def _predicted(self, x: Floats, response: int) -> Prediction:
        sites = Sites.points(x, response)
        return finish(self.state, sites, estimates(self.state, sites), (len(x),))

    def _settled_mean(self, area: Area, response: int, std: float) -> tuple[float, float, int]:
        """The mean, how far the last nodes moved it, and the flags of any node."""
        needed = max(_JOINT_NODES[1], _NODES_PER_PLACE * area.places, area.fewest_nodes)
        count, mean = min(needed, MOST_NODES) // 4, math.nan
        while True:
            points = area.points(count)
            predicted = self._predicted(points.x, response)
            before, mean = mean, float(points.weights @ predicted.mean)
            move = abs(mean - before)
            count *= 4
            if move <= _MEAN_TOLERANCE * std or count > MOST_NODES or not math.isfinite(mean):
                return mean, 0.0 if math.isnan(move) else move, int(np.bitwise_or.reduce(predicted.status))

    def _jointly(self, area: Area, response: int) -> tuple[_Gaussians, float]:
        """The cells, and the std of their mean."""
        std = math.nan
        # With fewer nodes than places, two tries could agree by chance.
        for count in [count for count in _JOINT_NODES[:-1] if count >= area.places] + [_JOINT_NODES[-1]]:
            gaussians = self._gaussians(area.points(count), response, area.places)
            before, std = std, math.sqrt(max(_variance_of_mean(gaussians), 0.0))
            if abs(std - before) <= _STD_TOLERANCE * std:
                break
        return gaussians, std

    def _error_covariance(self, sites: Sites, places: int) -> Floats:
        """Given the rows that the sites rest on; or their stand-ins, where those are too many."""
        engine = self.state.fitted_engine
        if places <= _MOST_ROWS:
            joint = engine.joint_errors(sites)
            if joint.rows_to_factor <= _MOST_ROWS:
                return joint.compute()[0]
        return ExactEngine.build(engine.prior, stand_ins(engine, sites, _MOST_ROWS)).error_covariance(sites)[0]

    def _gaussians(self, points: Points, response: int, places: int) -> _Gaussians:
        count = len(points.x)
        paired = np.arange(0, count, count // _TWINS + 1)
        twins = self._moved(points.x[paired], _TWIN_GAP * points.sides[paired])
        x = np.concatenate([points.x, twins])
        covariance = self._error_covariance(Sites.points(x, response), places)
        sites = Sites.points(points.x, response)
        found = estimates(self.state, sites)
        predicted = finish(self.state, sites, found, (count,))
        marginal = predicted._latent or predicted

        # A node stands for a cell, within which the nugget and the shortest waves average out.
        own = np.maximum(covariance.diagonal(), 0.0)
        squares = points.weights[paired] ** 2
        of_points = squares @ (own[paired] + own[count:]) / 2
        of_cells = squares @ covariance[paired, count + np.arange(len(paired))]
        of_cells += squares.sum() * self._missed_by_twins(points, response)
        kept = np.clip(of_cells / of_points, 0.0, 1.0) if of_points > 0 else 1.0

        # As in a simulation, each error has the variance of the model's own prediction, which may be calibrated.
        # Where stand-ins leave more variance than the engine, theirs holds.
        excess = np.divide(own[:count], found.variance, out=np.ones(count), where=found.variance > 0)
        variance = marginal.variance * np.clip(excess, 1.0, None)
        scale = np.sqrt(variance / np.where(own[:count] > 0, own[:count], np.inf))
        covariance = covariance[:count, :count] * np.outer(scale, scale)
        np.fill_diagonal(covariance, kept * variance)
        return _Gaussians(points.weights, marginal.mean, variance, covariance, _transform_of(predicted))

    def _moved(self, x: Floats, gaps: Floats) -> Floats:
        """Points moved by (n, 2) gaps, each in another direction, and far enough for a float to show it."""
        angles = _GOLDEN_ANGLE * np.arange(len(gaps))
        moved = np.array(np.broadcast_to(x, (len(gaps), x.shape[-1])))
        gaps = np.maximum(gaps, 1e3 * np.spacing(np.abs(moved[:, self.horizontal]).max() + 1))
        moved[:, self.horizontal] += gaps * np.column_stack([np.cos(angles), np.sin(angles)])
        return moved

    def _missed_by_twins(self, points: Points, response: int) -> float:
        """The variance of a cell's mean that comes from a covariance so short that it does not reach a twin."""
        engine = self.state.fitted_engine
        largest = int(points.weights.argmax())
        node, side = points.x[[largest]], points.sides[largest]
        radii = np.sqrt(_RING_EDGES[1:] * _RING_EDGES[:-1])
        shares = np.diff(_RING_EDGES**2)
        around = self._moved(node, np.concatenate([radii, np.full(_TWINS, _TWIN_GAP)])[:, None] * side)
        sites = Sites.points(node, response), Sites.points(around, response)
        in_disc, at_twins = np.split(engine.prior.cross(*sites, engine.frame.origin)[0], [len(radii)])
        return max(float(np.average(in_disc, weights=shares) - at_twins.mean()), 0.0)

    @cached_property
    def _normals(self) -> Floats:
        """In opposite pairs, which steadies the median."""
        half = np.random.default_rng(self.seed).normal(size=(2 * _JOINT_NODES[-1], _DRAWS // 2))
        return np.hstack([half, -half])

    def _draws(self, cells: _Gaussians, mean: float, last_move: float) -> Floats | None:
        """Conditional draws of the mean of the back-transformed field, for its quantiles."""
        assert cells.transform is not None
        if not (np.isfinite(cells.covariance).all() and 0 < mean < math.inf):
            return None
        eigenvalues, directions = np.linalg.eigh(cells.covariance)
        root = directions * np.sqrt(np.maximum(eigenvalues, 0))
        values = cells.transform.inverse(cells.mean + self._normals[: len(root)].T @ root.T)
        # What averages out within a cell still lifts its mean.
        wanted, _ = cells.transform.moments(cells.mean, cells.variance)
        drawn, _ = cells.transform.moments(cells.mean, np.vecdot(root, root))
        weights = cells.weights * np.divide(wanted, drawn, out=np.ones(len(root)), where=drawn > 0)
        level = cells.weights @ wanted
        if not level > 0:
            return None
        return np.asarray(values @ weights * mean / level * np.exp(self._normals[-1] * last_move / mean))


def _transform_of(predicted: Prediction) -> BoxCox | None:
    """That of the one response which was predicted."""
    latent = predicted._latent
    return None if latent is None or np.isnan(latent.transform.exponent).all() else latent.transform


def _variance_of_mean(cells: _Gaussians) -> float:
    """On the response's scale: in closed form for the logarithm, and else by Mehler's series in the correlations."""
    weights, transform = cells.weights, cells.transform
    if transform is None:
        return float(weights @ cells.covariance @ weights)
    if not transform.exponent.any():
        parts = weights * transform.moments(cells.mean, cells.variance)[0]
        with np.errstate(over="ignore", invalid="ignore"):
            return float(parts @ np.expm1(cells.covariance) @ parts)
    deviation = np.sqrt(cells.variance)
    divisor = np.where(deviation > 0, deviation, np.inf)
    correlation = np.clip(cells.covariance / np.outer(divisor, divisor), -1, 1)
    masses = np.exp(-(_SCORES**2) / 2)
    values = transform.inverse(cells.mean + deviation * _SCORES[:, None]) * (masses / masses.sum())[:, None]
    lower, hermite, power, variance = np.ones(len(_SCORES)), _SCORES, correlation, 0.0
    for order in range(1, _HERMITE_TERMS + 1):
        parts = weights * (hermite @ values)
        variance += float(parts @ power @ parts)
        lower, hermite = hermite, (_SCORES * hermite - math.sqrt(order) * lower) / math.sqrt(order + 1)
        power = power * correlation
    return variance
