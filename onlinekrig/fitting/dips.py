"""A first guess at the dip of thin beds. The likelihood peaks there too sharply for a search to find it from afar.

The readings are summed along trial planes, as in a seismic slant stack. Only along the beds do the sums not cancel.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.fitting.forms import bedded_factors
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.unknowns import Key

_FEWEST_ROWS = 40
_MOST_ROWS = 800  # of more, a sample is summed
_TILES = 3  # along each level factor; sums stay within one, as beds change from place to place
_LAYERS = 24  # into which the thickness is cut
_STEEPEST = 4.0  # in thicknesses over the span of a level factor
_TRIALS = 33  # slopes along each level factor; from one to the next, a tile's edge moves by a layer
_FINE_TRIALS = 9  # around the best of those
# The best stack is worth a fit if its power is so many times that of the level one, and of a typical one.
_OVER_LEVEL = 1.1
_OVER_TYPICAL = 1.5
# Few holes give a weak stack. It is worth a fit all the same if the level fit has found a scale of its own across,
# and that is below this share of the span.
_THIN = 0.25
_START_LENGTH = 0.3  # the beds' first scale along them, as a share of the span
_START_LAYERS = 2  # and across them, in layers


class Dip(NamedTuple):
    """Beds that are worth a fit."""

    across: str  # the factor in which they are thin
    start: dict[Key, float]  # scales and angles for a term on the level factors, followed by that one


def dip_in_sight(problem: Problem, scales: Floats | None = None) -> Dip | None:
    """The dip that the first response shows, if any. `scales` are by factor, from an anisotropic fit with no dip."""
    names = bedded_factors(problem)
    rows = problem.rows[problem.rows.sites.plain & (problem.rows.sites.response == 0)]
    if not names or len(rows) < _FEWEST_ROWS:
        return None
    if len(rows) > _MOST_ROWS:
        rows = rows[np.random.default_rng(0).choice(len(rows), _MOST_ROWS, replace=False)]
    columns = [problem.space.index(name) for name in names]
    x = rows.sites.x[:, columns]
    spans = np.ptp(x, axis=0)
    if not spans.all():
        return None
    slopes, stands_out = _best_slopes((x - x.min(axis=0)) / spans, rows.y)
    is_thin = scales is not None and scales[columns[-1]] < _THIN * spans[-1]
    if not (stands_out or is_thin):
        return None
    return Dip(names[-1], _start(slopes * spans[-1] / spans[:-1], spans))


def _best_slopes(places: Floats, y: Floats) -> tuple[Floats, bool]:
    """Along each level factor, the slope of the beds among places in the unit cube; and whether it stands out."""
    level, height = places[:, :-1], places[:, -1]
    cell = np.minimum(level * _TILES, _TILES - 1).astype(int)
    _, tile = np.unique(cell @ _TILES ** np.arange(level.shape[1]), return_inverse=True)
    residual = y - (np.bincount(tile, y) / np.bincount(tile))[tile]
    within_tile = level - (cell + 0.5) / _TILES

    def stacked(centre: Floats, reach: float, count: int) -> tuple[Floats, Floats]:
        trials = centre + np.array(list(product(np.linspace(-reach, reach, count), repeat=len(centre))))
        return trials, _powers(height - trials @ within_tile.T, tile, residual)

    trials, powers = stacked(np.zeros(level.shape[1]), _STEEPEST, _TRIALS)
    needed = max(_OVER_LEVEL * powers[len(powers) // 2], _OVER_TYPICAL * float(np.median(powers)))
    trials, powers = stacked(trials[powers.argmax()], 2 * _STEEPEST / (_TRIALS - 1), _FINE_TRIALS)
    return trials[powers.argmax()], bool(powers.max() > needed)


def _powers(heights: Floats, tile: Ints, residual: Floats) -> Floats:
    """For each row of (trials, n) heights, the sum of the squared sums of the residuals over each tile's layers."""
    layer = ((heights - heights.min()) * _LAYERS).astype(int)
    layers, tiles = layer.max() + 1, tile.max() + 1
    bins = (np.arange(len(heights))[:, None] * tiles + tile) * layers + layer
    sums = np.bincount(bins.ravel(), np.tile(residual, len(heights)), len(heights) * tiles * layers)
    stacks = sums.reshape(len(heights), tiles, layers)
    stacks = stacks[:, :, 1:] + stacks[:, :, :-1]  # overlapping, so that it hardly matters where a layer begins
    return np.asarray(np.einsum("ijk,ijk->i", stacks, stacks))


def _start(slopes: Floats, spans: Floats) -> dict[Key, float]:
    """The scales and angles of beds with these slopes, in the factors' own units."""
    thickness = _START_LAYERS * spans[-1] / _LAYERS / math.sqrt(1 + slopes @ slopes)
    start = {Key("scale", 0, (at,)): float(_START_LENGTH * span) for at, span in enumerate(spans[:-1])}
    start[Key("scale", 0, (len(slopes),))] = float(thickness)
    first = math.atan(slopes[0])
    if len(slopes) == 1:
        return {**start, Key("angle", 0, 0): math.degrees(first)}
    second = math.atan(slopes[1] * math.cos(first))
    return {**start, Key("angle", 0, 1): math.degrees(first), Key("angle", 0, 2): math.degrees(second)}
