"""The part of a space that linear constraints allow, and sampling from it."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from onlinekrig.arrays import Bools, Floats
from onlinekrig.design.settings.constraint_text import parse_constraint
from onlinekrig.design.settings.snapping import ROUND_OFF, Rules, all_points, nearest_allowed, nudged
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.errors import InputError

MAX_CONSTRAINTS = 200
_PARALLEL = 1e-12  # a direction that nears a wall more slowly than this never meets it
_ENOUGH_POINTS = 16  # a sample with fewer allowed points is topped up by an integer program
# The steps of a random walk until it has forgotten its start. It takes longer in more dimensions.
_WALK_STEPS = 10
_WALK_STEPS_PER_FACTOR = 4


def sobol_points(dimensions: int, count: int, random: np.random.Generator) -> Floats:
    """The first `count` points of a scrambled Sobol sequence in the unit cube. `count` is a power of two."""
    from scipy.stats import qmc  # it is slow to import, and telling a result does not need it

    return np.asarray(qmc.Sobol(dimensions, rng=random).random(count))


class Region:
    """The points with `normals @ point <= bounds`, or with equality for the constraints marked `equal`."""

    def __init__(self, space: DesignSpace, constraints: Sequence[str]) -> None:
        if isinstance(constraints, str) or len(constraints) > MAX_CONSTRAINTS:
            raise InputError(f"constraints must be a list of up to {MAX_CONSTRAINTS} texts such as 'a + b <= 1'")
        self.space = space
        self._dimensions = len(space.names)
        self.normals = np.zeros((len(constraints), self._dimensions))
        self.bounds = np.zeros(len(constraints))
        self.equal = np.zeros(len(constraints), bool)
        for row, text in enumerate(map(str, constraints)):
            try:
                constraint = parse_constraint(text, space)
            except InputError as error:
                raise InputError(f"in the constraint {text[:200]!r}: {error}") from None
            self.normals[row] = constraint.normal
            self.bounds[row] = constraint.bound
            self.equal[row] = constraint.is_equality
        self._centre = self._chebyshev_centre()

    def on(self, space: DesignSpace) -> "Region":
        """The same constraints on a space that holds some factors. To be sampled, it needs `holding` instead."""
        region = copy.copy(self)
        vars(region).pop("_all_points", None)
        region.space = space
        return region

    def holding(self, fixed: Mapping[str, Any]) -> "Region":
        """The part of the region in which these factors have these values. An empty one is refused."""
        region = self.on(self.space.holding(fixed))
        try:
            region._centre = region._chebyshev_centre()
        except InputError:
            raise InputError(f"no point with {region.space.held_text} meets all the constraints") from None
        return region

    @property
    def is_constrained(self) -> bool:
        return len(self.bounds) > 0

    @property
    def tied(self) -> Bools:
        """(d,) the free factors that a constraint names."""
        return np.asarray(self.normals.any(axis=0) & self.space.free)

    @property
    def _rules(self) -> Rules:
        return Rules(self.space, self.normals, self.bounds, self.equal)

    def holds(self, points: Floats, slack: float = ROUND_OFF) -> Bools:
        """(n,) whether each point meets every constraint, to within a distance of `slack`."""
        return self._rules.hold(points, slack)

    def repaired(self, points: Floats) -> Floats:
        """Move many points to what can be set, within the constraints. Those that resist are left out."""
        points = nudged(self._rules, points)
        return points[self.holds(points)]

    def snapped(self, points: Floats) -> Floats:
        """Like `repaired`, but an integer program places each point that resists, which takes milliseconds."""
        moved = nudged(self._rules, points)
        for row in np.flatnonzero(~self.holds(moved)):
            nearest = nearest_allowed(self._rules, points[row])
            if nearest is not None:
                moved[row] = nearest
        return moved[self.holds(moved)]

    def sample(self, count: int, random: np.random.Generator) -> Floats:
        """Up to `count` allowed points, evenly spread: all of them, if there are no more. `count` is a power of two."""
        everything = self._all_points
        if everything is not None and (self.is_constrained or len(everything) <= count):
            return everything[random.permutation(len(everything))[:count]]
        points = self.space.from_cube(sobol_points(self._dimensions, count, random))
        if not self.is_constrained:
            return points
        points[:, self.tied] = self._hit_and_run(count, random)
        allowed = self.repaired(points)
        if len(allowed) < _ENOUGH_POINTS:  # as when uneven steps must meet an equality
            allowed = np.vstack([allowed, self.snapped(points[:_ENOUGH_POINTS])])
        return allowed

    @cached_property
    def _all_points(self) -> Floats | None:
        return all_points(self._rules)

    def _on_tied(self, rows: Bools) -> tuple[Floats, Floats]:
        """The normals and bounds of some constraints, on the tied factors alone. Those that name none are left out."""
        space = self.space
        rows = rows & self.normals[:, self.tied].any(axis=1)
        bounds = self.bounds - self.normals[:, ~space.free] @ space.held_point[~space.free]
        return self.normals[rows][:, self.tied], bounds[rows]

    def _walls(self) -> tuple[Floats, Floats]:
        """The normals and bounds of the inequalities and of the faces of the unit cube, on the tied factors."""
        normals, bounds = self._on_tied(~self.equal)
        size = normals.shape[1]
        faces = np.eye(size)
        return np.vstack([normals, faces, -faces]), np.concatenate([bounds, np.ones(size), np.zeros(size)])

    def _chebyshev_centre(self) -> Floats:
        """The tied coordinates of the centre of the largest ball inside the region. An empty region is refused."""
        refusal = InputError("no point of the space meets all the constraints")
        if self.is_constrained and not len(self.snapped(self.space.from_cube(np.full((1, self._dimensions), 0.5)))):
            raise refusal
        if not self.tied.any():
            return np.empty(0)
        walls, wall_bounds = self._walls()
        equalities, sums = self._on_tied(self.equal)
        # The unknowns are the centre and then the radius, which is maximized.
        ball = linprog(
            c=np.append(np.zeros(walls.shape[1]), -1.0),
            A_ub=np.column_stack([walls, np.ones(len(walls))]),
            b_ub=wall_bounds,
            A_eq=np.column_stack([equalities, np.zeros(len(equalities))]),
            b_eq=sums,
        )
        if not ball.success:
            raise refusal
        return np.asarray(ball.x[:-1])

    def _hit_and_run(self, count: int, random: np.random.Generator) -> Floats:
        """Nearly uniform values of the tied factors, each row the end of a walk from the centre (Smith, 1984).

        A step draws a line through the point, and moves to anywhere on it between the walls.
        """
        points = np.tile(self._centre, (count, 1))
        equalities, _ = self._on_tied(self.equal)
        directions = null_space(equalities) if len(equalities) else np.eye(len(self._centre))
        if directions.size == 0:  # the equalities leave a single point
            return points
        walls, wall_bounds = self._walls()
        for _ in range(_WALK_STEPS + _WALK_STEPS_PER_FACTOR * len(self._centre)):
            heading = random.normal(size=(count, directions.shape[1])) @ directions.T
            speed = heading @ walls.T
            room = np.maximum(wall_bounds - points @ walls.T, 0)
            reach = room / np.maximum(np.abs(speed), _PARALLEL)
            ahead = np.where(speed > _PARALLEL, reach, np.inf).min(axis=1)
            behind = np.where(speed < -_PARALLEL, reach, np.inf).min(axis=1)
            points += random.uniform(-behind, ahead)[:, None] * heading
        return points
