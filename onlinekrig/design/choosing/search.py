"""Maximizing a criterion over a region: a broad sample, then gradient search from its best points."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from onlinekrig.arrays import Bools, Floats
from onlinekrig.design.choosing.criteria import Term, scores, total
from onlinekrig.design.choosing.lattice_search import stepped_up
from onlinekrig.design.settings.region import Region
from onlinekrig.design.settings.space import DesignSpace

_LOG10_NEAR = (-3, -0.5)  # a point near a centre is from 0.001 to 0.3 away along each factor
# The chance that such a point draws a factor afresh. Small steps seldom change an integer, and never a category.
_REDRAW_CONTINUOUS = 0.02
_REDRAW_DISCRETE = 0.2

_STARTS = 6
_CONSTRAINED_STARTS = 3  # fewer, as each needs a search of its own
_SHORTLIST = 400  # the starts are among this many of the best points
_APART = 0.1  # of the cube's diagonal; nearer starts would climb the same peak
_UNIT = 0.05  # the optimizer's unit of length, so that its first step, of one unit, does not leap across the cube
# A rough maximum is enough, since the criterion is itself an estimate.
_MOST_STEPS = 25
_TOLERANCE = 1e-5


def near(region: Region, centres: Floats, count: int, random: np.random.Generator) -> Floats:
    """Up to `count` allowed points around some centres, a few of them in other categories."""
    space = region.space
    points = centres[random.integers(0, len(centres), count)]
    anywhere = space.from_cube(random.random(points.shape))
    steps = random.normal(size=points.shape) * 10 ** random.uniform(*_LOG10_NEAR, (count, 1))
    moved = np.where(space.numeric, points + steps, points)
    redrawn = random.random(points.shape) < np.where(space.continuous, _REDRAW_CONTINUOUS, _REDRAW_DISCRETE)
    return region.repaired(np.where(redrawn, anywhere, moved))


def climbed(terms: list[Term], region: Region, points: Floats, values: Floats) -> Floats:
    """Local maxima of the terms, reached from the points with the best values. Held factors stay as they are."""
    space = region.space
    starts = _best_apart(space, points, values)
    if not starts:
        return points[:0]
    peaks = np.array(starts)
    if (space.numeric & space.free).any():
        peaks = region.snapped(_ascend(terms, region, peaks, space.numeric & space.free))
        if not len(peaks):
            return peaks
    peaks = stepped_up(terms, region, peaks)
    if (space.continuous & space.free).any():  # the winner gets a search of its own, with its steps settled
        winner = peaks[np.argmax(scores(terms, peaks))]
        peaks = np.vstack([peaks, _ascend(terms, region, winner[None], space.continuous & space.free)])
    return region.repaired(peaks)


def _best_apart(space: DesignSpace, points: Floats, values: Floats) -> list[Floats]:
    """The best point, then the best of those that are not near it, and so on."""
    least_distance = _APART * np.sqrt(len(space.names))
    left = points[np.argsort(-values)[:_SHORTLIST]]
    chosen: list[Floats] = []
    while len(left) and len(chosen) < _STARTS:
        chosen.append(left[0])
        left = left[space.distances(left, left[:1]) > least_distance]
    return chosen


def _ascend(terms: list[Term], region: Region, starts: Floats, free: Bools) -> Floats:
    """Climb from each start, moving only the `free` factors."""
    if region.is_constrained:
        return np.vstack([_ascend_together(terms, region, start[None], free) for start in starts[:_CONSTRAINED_STARTS]])
    return _ascend_together(terms, region, starts, free)


def _ascend_together(terms: list[Term], region: Region, starts: Floats, free: Bools) -> Floats:
    """Maximize the sum over all starts in one search, as evaluating six points costs little more than one.

    A constrained region takes a single start.
    """
    points = starts.copy()

    def move_to(unknowns: Floats) -> None:
        points[:, free] = unknowns.reshape(len(points), -1) * _UNIT

    def cost_and_gradient(unknowns: Floats) -> tuple[float, Floats]:
        move_to(unknowns)
        values, gradient = total(terms, points, slopes=True)
        return -float(values.sum()), -_UNIT * gradient[:, free].ravel()

    options = {"maxiter": _MOST_STEPS, "ftol": _TOLERANCE}
    if region.is_constrained:
        solver = {"method": "SLSQP", "options": options, "constraints": _constraints_on(region, starts[0], free)}
    else:
        solver = {"method": "L-BFGS-B", "options": options | {"maxfun": _MOST_STEPS}}
    initial = starts[:, free].ravel() / _UNIT
    found = minimize(cost_and_gradient, initial, jac=True, bounds=[(0, 1 / _UNIT)] * len(initial), **solver)
    move_to(np.where(np.isfinite(found.x), found.x, initial))
    return points


def _constraints_on(region: Region, start: Floats, free: Bools) -> list[LinearConstraint]:
    """The region's constraints on the free factors, in the optimizer's units, with the others held as in `start`."""
    normals = _UNIT * region.normals[:, free]
    room = region.bounds - region.normals[:, ~free] @ start[~free]
    involved = normals.any(axis=1)
    equalities = involved & region.equal
    inequalities = involved & ~region.equal
    constraints = []
    if equalities.any():
        constraints.append(LinearConstraint(normals[equalities], room[equalities], room[equalities]))
    if inequalities.any():
        constraints.append(LinearConstraint(normals[inequalities], -np.inf, room[inequalities]))
    return constraints
