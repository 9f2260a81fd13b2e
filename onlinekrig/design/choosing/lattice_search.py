"""Climbing a criterion by the steps and levels that a gradient cannot follow."""

from itertools import combinations

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.choosing.criteria import Term, scores
from onlinekrig.design.settings.region import Region

_MOST_MOVES = 6  # the start is a rounded peak, so the best setting is near
_MOST_PAIRS = 400  # of moves that are tried together
_MOST_LEVELS = 32  # a category with more is left to the sample


def stepped_up(terms: list[Term], region: Region, points: Floats) -> Floats:
    """The points, and those that were met on climbing from the best of them to a better neighbour again and again.

    The neighbours are kept, as the top itself may have been run already.
    """
    space = region.space
    if not len(points) or not (space.free & ~space.continuous).any():
        return points
    met = [points]
    height = -np.inf
    for _ in range(_MOST_MOVES):
        heights = scores(terms, met[-1])
        if heights.max() <= height:
            break
        height = heights.max()
        around = neighbours(region, met[-1][heights.argmax()])
        if not len(around):
            break
        met.append(around)
    return np.vstack(met)


def neighbours(region: Region, point: Floats) -> Floats:
    """The allowed points that differ in one step or level; or in two steps, as a constraint may allow only that."""
    space = region.space
    moves: list[dict[int, float]] = []
    for column in np.flatnonzero(space.free & ~space.continuous).tolist():
        if column in space.lattices:
            axis = space.lattices[column]
            places = axis.places(axis.numbers(point[column]) + np.array([-1, 1]))
        else:
            places = space.settings(column) if space.setting_count(column) <= _MOST_LEVELS else point[:0]
        moves += [{column: place} for place in places if place != point[column]]
    is_tied = region.tied
    tied = [move for move in moves if is_tied[list(move)].all()]
    pairs = [first | second for first, second in combinations(tied, 2) if first.keys() != second.keys()]
    moves += pairs[:: len(pairs) // _MOST_PAIRS + 1]
    around = np.tile(point, (len(moves), 1))
    for row, move in zip(around, moves, strict=True):
        row[list(move)] = list(move.values())
    return np.unique(region.repaired(around), axis=0)
