"""Moving points onto the steps of their factors, without leaving the constraints."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

from onlinekrig.arrays import Bools, Floats
from onlinekrig.design.settings.axes import Listed, Stepped
from onlinekrig.design.settings.space import DesignSpace

ROUND_OFF = 1e-9  # how far a computed point may lie past a constraint, in the unit cube
_PROJECTIONS = 4  # each may push another continuous factor to an end of its range
_SPARE_NUDGES = 8  # beyond one for each factor with steps
_NEARNESS = 1e-3  # the weight of staying near, which decides between steps that mend as much
_SOLVER_SECONDS = 5  # an integer program can take very long, and any allowed point will do
_SOLVER_GAP = 0.2  # a point this much farther than the nearest will do
_MOST_LISTED = 1 << 20  # coordinates, in a list of all the allowed points
_LARGEST_SAMPLE = 4096  # without constraints, more points than this are never wanted all at once


class Rules(NamedTuple):
    """A space, and constraints `normals @ point <= bounds` of which some are equalities."""

    space: DesignSpace
    normals: Floats
    bounds: Floats
    equal: Bools

    def excess(self, points: Floats) -> Floats:
        return points @ self.normals.T - self.bounds

    def breaches(self, excess: Floats) -> Floats:
        """By how much each constraint is broken."""
        return np.where(self.equal, np.abs(excess), np.maximum(excess, 0))

    def hold(self, points: Floats, slack: float = ROUND_OFF) -> Bools:
        return np.asarray((self.breaches(self.excess(points)) <= slack).all(axis=1))

    @property
    def stepping(self) -> list[int]:
        """The columns of the free factors that have steps and are constrained."""
        return [column for column in self.space.lattices if self.space.free[column] and self.normals[:, column].any()]


def nudged(rules: Rules, wanted: Floats) -> Floats:
    """Round the points, and move those that then break a constraint a step at a time. A few may still break one.

    A factor never steps back, so that uneven steps work their way to a sum rather than swing about it.
    """
    space = rules.space
    continuous = space.continuous & space.free
    points = _projected(rules, space.rounded(wanted), continuous)
    columns = rules.stepping
    if not columns:
        return points
    # A point that is many steps off an equality first slides onto it, as if there were no steps.
    rows = np.flatnonzero(~rules.hold(points))
    wanted = np.where(space.free, wanted, space.held_point)
    wanted[rows] = _projected(rules, wanted[rows], space.numeric & space.free)
    points[rows] = _projected(rules, space.rounded(wanted[rows]), continuous)
    axes = [space.lattices[column] for column in columns]
    # The moves are one step down in each column, and then one step up in each.
    move_columns = np.tile(columns, 2)
    is_barred = np.zeros((len(points), len(move_columns)), bool)
    rows = np.flatnonzero(~rules.hold(points))
    for _ in range(len(columns) + _SPARE_NUDGES):
        if not len(rows):
            break
        numbers = [axis.numbers(points[rows, column]) for axis, column in zip(axes, columns, strict=True)]
        places = np.column_stack(
            [axis.places(number + way) for way in (-1, 1) for axis, number in zip(axes, numbers, strict=True)]
        )
        here, aim = points[rows][:, move_columns], wanted[rows][:, move_columns]
        after = rules.excess(points[rows])[:, None] + (places - here)[:, :, None] * rules.normals.T[move_columns]
        cost = rules.breaches(after).sum(axis=2) + _NEARNESS * (np.abs(places - aim) - np.abs(here - aim))
        cost[is_barred[rows] | (places == here)] = np.inf
        move = cost.argmin(axis=1)
        points[rows, move_columns[move]] = places[np.arange(len(rows)), move]
        is_barred[rows, (move + len(columns)) % len(move_columns)] = True
        points[rows] = _projected(rules, points[rows], continuous)
        rows = rows[~rules.hold(points[rows])]
    return points


def _projected(rules: Rules, points: Floats, movable: Bools) -> Floats:
    """Move some factors onto the equalities, within their ranges."""
    normals = rules.normals[rules.equal][:, movable]
    if not normals.any():
        return points
    points = points.copy()
    is_loose = np.ones((len(points), normals.shape[1]), bool)
    for _ in range(_PROJECTIONS):
        excess = rules.excess(points)[:, rules.equal]
        rows = np.flatnonzero(np.abs(excess).max(axis=1) > np.finfo(float).eps)
        inverse = np.linalg.pinv(normals if is_loose.all() else normals * is_loose[rows, None])
        moved = points[np.ix_(rows, movable)] - (inverse @ excess[rows, :, None])[:, :, 0]
        points[np.ix_(rows, movable)] = np.clip(moved, 0, 1)
        is_inside = (moved >= 0) & (moved <= 1)
        if is_inside.all():
            break
        is_loose[rows] &= is_inside
    return points


def nearest_allowed(rules: Rules, wanted: Floats) -> Floats | None:
    """A point that can be set, meets the constraints and is near the wanted one, by an integer program."""
    space = rules.space
    tied = rules.normals.any(axis=0) & space.free
    point = space.rounded(wanted[None])[0]
    if not tied.any():
        return None
    # The tied coordinates are `starts + mixing @ unknowns`. Their distances from the wanted ones are unknowns too.
    parts = [_unknowns_of(space, column) for column in np.flatnonzero(tied).tolist()]
    mixing = block_diag(*(part.weights for part in parts))
    choices = block_diag(*(np.full(len(part.weights), float(part.is_choice)) for part in parts))
    sizes = [len(part.weights) for part in parts]
    point[tied] = [part.start for part in parts]
    room, gap = -rules.excess(point), wanted[tied] - point[tied]
    identity = np.eye(len(parts))
    no_distances = np.zeros((len(room), len(parts)))
    found = milp(
        np.append(np.zeros(sum(sizes)), np.ones(len(parts))),
        integrality=np.append(np.repeat(~space.continuous[tied], sizes), np.zeros(len(parts))),
        bounds=Bounds(0, np.append(np.repeat([part.most for part in parts], sizes), np.full(len(parts), np.inf))),
        constraints=[
            LinearConstraint(
                np.hstack([rules.normals[:, tied] @ mixing, no_distances]), np.where(rules.equal, room, -np.inf), room
            ),
            LinearConstraint(np.block([[mixing, -identity], [-mixing, -identity]]), ub=np.append(gap, -gap)),
            LinearConstraint(np.hstack([choices, 0 * identity]), ub=1),
        ],
        options={"time_limit": _SOLVER_SECONDS, "mip_rel_gap": _SOLVER_GAP},
    )
    if found.x is None:
        return None
    point[tied] += mixing @ found.x[: sum(sizes)]
    return np.asarray(nudged(rules, point[None])[0])  # the solver's tolerance is wider than ours


class _Unknowns(NamedTuple):
    """A coordinate as `start + weights @ unknowns`, with each unknown from 0 to `most`."""

    start: float
    weights: Floats
    most: float
    is_choice: bool = False  # at most one of the unknowns is 1


def _unknowns_of(space: DesignSpace, column: int) -> _Unknowns:
    axis = space.axes[column]
    if isinstance(axis, Listed):
        places = space.settings(column)
        return _Unknowns(places[0], places[1:] - places[0], 1, is_choice=True)
    if isinstance(axis, Stepped):
        return _Unknowns(0.5 / axis.count, np.array([1 / axis.count]), axis.count - 1)
    return _Unknowns(0.0, np.ones(1), 1)


def all_points(rules: Rules) -> Floats | None:
    """Every allowed point, or None if there are too many.

    It adds one factor at a time, and drops each beginning that the other factors cannot complete.
    """
    space = rules.space
    dimensions = len(space.names)
    counts = [space.setting_count(column) for column in range(dimensions)]
    width = max(dimensions, len(rules.bounds))
    if 0 in counts or max(counts) * width > _MOST_LISTED:
        return None
    if not len(rules.bounds) and math.prod(counts) > _LARGEST_SAMPLE:
        return None
    settings = [space.settings(column) for column in range(dimensions)]
    ends = np.array([[each.min() for each in settings], [each.max() for each in settings]])
    least, most = np.sort(ends[:, None] * rules.normals, axis=0)  # what each factor can add to each constraint
    points = np.empty((1, 0))
    for done, values in enumerate(settings, start=1):
        if len(points) * len(values) * width > _MOST_LISTED:
            return None
        points = np.column_stack([np.repeat(points, len(values), axis=0), np.tile(values, len(points))])
        excess = points @ rules.normals[:, :done].T - rules.bounds
        stays_below = excess + least[:, done:].sum(axis=1) <= ROUND_OFF
        can_reach = excess + most[:, done:].sum(axis=1) >= -ROUND_OFF
        points = points[(stays_below & (can_reach | ~rules.equal)).all(axis=1)]
    return points
