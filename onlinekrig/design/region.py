"""The part of a space that linear constraints allow, and sampling from it."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from onlinekrig.arrays import Bools, Floats
from onlinekrig.design.constraint_text import parse_constraint
from onlinekrig.design.space import DesignSpace
from onlinekrig.errors import InputError

MAX_CONSTRAINTS = 200
_ROUND_OFF = 1e-9  # how far a computed point may lie past a constraint, in the unit cube
_PARALLEL = 1e-12  # a direction that nears a wall more slowly than this never meets it
_ENOUGH_POINTS = 16  # a sample with fewer allowed points is topped up with corners of the region
_SOLVER_SECONDS = 5  # an integer program can take very long, and any allowed point will do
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
        self._centre = self._chebyshev_centre() if self.is_constrained else np.full(self._dimensions, 0.5)

    @property
    def is_constrained(self) -> bool:
        return len(self.bounds) > 0

    def holds(self, points: Floats, slack: float = _ROUND_OFF) -> Bools:
        """(n,) whether each point meets every constraint, to within a distance of `slack`."""
        excess = points @ self.normals.T - self.bounds
        return np.asarray((np.where(self.equal, np.abs(excess), excess) <= slack).all(axis=1))

    def repaired(self, points: Floats) -> Floats:
        """Round the points and move them back onto the equalities. Those that still fail are left out."""
        points = self.space.rounded(points)
        if self.equal.any():
            normals = self.normals[self.equal]
            excess = points @ normals.T - self.bounds[self.equal]
            # Only continuous factors move, so that integers stay whole.
            movable = np.where(self.space.continuous, normals, 0.0)
            points = self.space.rounded(points - excess @ np.linalg.pinv(movable).T)
        return points[self.holds(points)] if self.is_constrained else points

    def sample(self, count: int, random: np.random.Generator) -> Floats:
        """Up to `count` allowed points, evenly spread. `count` is a power of two."""
        numeric = self.space.numeric
        points = self.space.from_cube(sobol_points(self._dimensions, count, random))
        if not self.is_constrained:
            return points
        points[:, numeric] = self._hit_and_run(count, random)[:, numeric]
        allowed = self.repaired(points)
        # Rounding to integers nearly always breaks a tight constraint, which can leave too few points.
        lacking = max(_ENOUGH_POINTS - len(allowed), 0)
        for point in points[:lacking]:
            corner = self._corner(random.normal(size=self._dimensions))
            if corner is not None:
                with_categories = np.where(numeric, corner, point)
                allowed = np.vstack([allowed, self.repaired(with_categories[None])])
        return allowed

    def _walls(self) -> tuple[Floats, Floats]:
        """The normals and bounds of the inequalities, and of the faces of the unit cube."""
        faces = np.eye(self._dimensions)
        normals = np.vstack([self.normals[~self.equal], faces, -faces])
        bounds = np.concatenate([self.bounds[~self.equal], np.ones(self._dimensions), np.zeros(self._dimensions)])
        return normals, bounds

    def _chebyshev_centre(self) -> Floats:
        """The centre of the largest ball inside the region. An empty region is refused."""
        walls, wall_bounds = self._walls()
        # The unknowns are the centre and then the radius, which is maximized.
        ball = linprog(
            c=np.append(np.zeros(self._dimensions), -1.0),
            A_ub=np.column_stack([walls, np.ones(len(walls))]),
            b_ub=wall_bounds,
            A_eq=np.column_stack([self.normals[self.equal], np.zeros(np.count_nonzero(self.equal))]),
            b_eq=self.bounds[self.equal],
        )
        if not ball.success or self._corner(np.zeros(self._dimensions)) is None:
            raise InputError("no point of the space meets all the constraints")
        return np.asarray(ball.x[: self._dimensions])

    def _corner(self, direction: Floats) -> Floats | None:
        """The allowed point, with whole integers, that is least along a direction. None if there is none."""
        is_integer = self.space.numeric & ~self.space.continuous
        # A coordinate is (unknown + offset) / count, so the unknown of an integer counts steps from its low end.
        counts = np.ones(self._dimensions)
        for column, factor in self.space.ranges.items():
            if factor.integer:
                counts[column] = factor.high - factor.low + 1
        offsets = np.where(is_integer, 0.5, 0.0)
        upper = self.bounds - self.normals @ (offsets / counts)
        lower = np.where(self.equal, upper, -np.inf)
        found = milp(
            direction,
            integrality=is_integer,
            bounds=Bounds(0, np.where(is_integer, counts - 1, 1.0)),
            constraints=LinearConstraint(self.normals / counts, lower, upper),
            options={"time_limit": _SOLVER_SECONDS},
        )
        if found.x is None:
            return None
        return np.asarray((found.x + offsets) / counts)

    def _hit_and_run(self, count: int, random: np.random.Generator) -> Floats:
        """Nearly uniform points of the region, each the end of its own walk from the centre (Smith, 1984).

        A step draws a line through the point, and moves to anywhere on it between the walls.
        """
        points = np.tile(self._centre, (count, 1))
        directions = null_space(self.normals[self.equal]) if self.equal.any() else np.eye(self._dimensions)
        if directions.size == 0:  # the equalities leave a single point
            return points
        walls, wall_bounds = self._walls()
        for _ in range(_WALK_STEPS + _WALK_STEPS_PER_FACTOR * self._dimensions):
            heading = random.normal(size=(count, directions.shape[1])) @ directions.T
            speed = heading @ walls.T
            room = np.maximum(wall_bounds - points @ walls.T, 0)
            reach = room / np.maximum(np.abs(speed), _PARALLEL)
            ahead = np.where(speed > _PARALLEL, reach, np.inf).min(axis=1)
            behind = np.where(speed < -_PARALLEL, reach, np.inf).min(axis=1)
            points += random.uniform(-behind, ahead)[:, None] * heading
        return points
