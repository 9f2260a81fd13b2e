"""The part of a space that linear constraints allow, and sampling from it."""

import re
from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from onlinekrig.arrays import Bools, Floats
from onlinekrig.design.space import DesignSpace
from onlinekrig.errors import InputError, unknown_name

MAX_CONSTRAINTS = 200
_SLACK = 1e-9
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def _side(text: str, space: DesignSpace) -> Floats:
    """The coefficient of each factor in a sum such as "2*a - b + 1", then the constant."""
    names = "|".join(map(re.escape, sorted(space.names, key=len, reverse=True)))
    term = re.compile(rf"\s*([-+]?)\s*(?:(?:({_NUMBER})\s*\*?\s*)?({names})|({_NUMBER}))\s*(?=[-+]|$)")
    row, at = np.zeros(len(space.names) + 1), 0
    while at < len(text) or not at:
        found = term.match(text, at)
        if found is None:
            words = [word for word in re.findall(r"[^\W\d]\w*", text[at:]) if word not in space.names]
            raise (
                unknown_name("factor", words[0], space.names)
                if words
                else InputError("write sums of factors times numbers, as in '2*a + b <= 1'")
            )
        sign, factor, name, constant = found.groups()
        row[space.names.index(name) if name else -1] += (-1 if sign == "-" else 1) * float(factor or constant or 1)
        at = found.end()
    return row


class Region:
    """`rows @ point <= bounds`, with equality where `equal`; each row has length one."""

    def __init__(self, space: DesignSpace, constraints: Sequence[str]) -> None:
        if isinstance(constraints, str) or len(constraints) > MAX_CONSTRAINTS:
            raise InputError(f"constraints must be a list of up to {MAX_CONSTRAINTS} texts such as 'a + b <= 1'")
        self.space, d = space, len(space.names)
        self.rows, self.bounds, self.equal = (
            np.zeros((len(constraints), d)),
            np.zeros(len(constraints)),
            np.zeros(len(constraints), bool),
        )
        for at, text in enumerate(constraints):
            try:
                self.rows[at], self.bounds[at], self.equal[at] = self._parse(str(text))
            except InputError as error:
                raise InputError(f"in the constraint {str(text)[:200]!r}: {error}") from None
        self._centre = self._interior() if len(constraints) else np.full(d, 0.5)

    def _parse(self, text: str) -> tuple[Floats, float, bool]:
        pieces = re.split(r"(<=|>=|==|=|≤|≥)", text)
        if len(pieces) != 3 or len(text) > 10_000:
            raise InputError("it needs exactly one of <=, >= and =")
        written = (_side(pieces[0], self.space) - _side(pieces[2], self.space)) * (
            -1 if pieces[1] in (">=", "≥") else 1
        )
        if not np.isfinite(written).all() or not written[:-1].any():
            raise InputError("it must hold a factor, and finite numbers")
        row, bound = np.zeros(len(written) - 1), -written[-1]
        for at in np.flatnonzero(written[:-1]).tolist():
            factor = self.space.ranges.get(at)
            if factor is None or factor.log:
                raise InputError(f"{self.space.names[at]} is a category or log-scaled, so it cannot be constrained")
            row[at] = written[at] * (factor.high - factor.low + factor.integer)
            bound -= written[at] * (factor.low - factor.integer / 2)
        return row / np.linalg.norm(row), bound / np.linalg.norm(row), pieces[1] in ("=", "==")

    def _interior(self) -> Floats:
        """The centre of the largest ball inside; also makes sure that some point is allowed."""
        d, rows, equal = len(self.space.names), self.rows, self.equal
        walls = np.vstack([rows[~equal], np.eye(d), -np.eye(d)])
        ball = linprog(
            -np.eye(d + 1)[-1],
            np.column_stack([walls, np.ones(len(walls))]),
            np.concatenate([self.bounds[~equal], np.ones(d), np.zeros(d)]),
            np.column_stack([rows[equal], np.zeros(equal.sum())]),
            self.bounds[equal],
        )
        if not ball.success or self._vertex(np.zeros(d)) is None:
            raise InputError("no point of the space meets all the constraints")
        return np.asarray(ball.x[:-1])

    def _vertex(self, cost: Floats) -> Floats | None:
        """The allowed point, integers included, that is least along a direction."""
        whole = self.space.numeric & ~self.space.continuous
        counts = np.array(
            [f.high - f.low + 1 if (f := self.space.ranges.get(at)) and f.integer else 1.0 for at in range(len(cost))]
        )
        bounds = self.bounds - self.rows @ (whole * 0.5 / counts)
        allowed = LinearConstraint(self.rows / counts, np.where(self.equal, bounds, -np.inf), bounds)
        found = milp(
            cost, integrality=whole, bounds=Bounds(0, counts - whole), constraints=allowed, options={"time_limit": 5}
        )
        return None if found.x is None else np.asarray((found.x + whole * 0.5) / counts)

    def holds(self, points: Floats, slack: float = _SLACK) -> Bools:
        excess = points @ self.rows.T - self.bounds
        return np.asarray((np.where(self.equal, np.abs(excess), excess) <= slack).all(axis=1))

    def repaired(self, points: Floats) -> Floats:
        """Rounded and moved back onto the equalities; those that still fail are left out."""
        points = self.space.rounded(points)
        if self.equal.any():
            rows = self.rows[self.equal]
            points = (
                points - (points @ rows.T - self.bounds[self.equal]) @ np.linalg.pinv(rows * self.space.continuous).T
            )
            points = self.space.rounded(points)
        return points[self.holds(points)] if len(self.rows) else points

    def sample(self, count: int, random: np.random.Generator) -> Floats:
        """Up to `count` allowed points, evenly spread. `count` is a power of two."""
        from scipy.stats import qmc  # slow to import

        points = self.space.from_cube(qmc.Sobol(len(self.space.names), rng=random).random(count))
        if not len(self.rows):
            return points
        points[:, self.space.numeric] = self._walk(count, random)[:, self.space.numeric]
        allowed = self.repaired(points)
        for template in points[: max(16 - len(allowed), 0)]:  # rounding nearly always breaks a tight constraint
            vertex = self._vertex(random.normal(size=len(template)))
            if vertex is not None:
                allowed = np.vstack([allowed, self.repaired(np.where(self.space.numeric, vertex, template)[None])])
        return allowed

    def _walk(self, count: int, random: np.random.Generator) -> Floats:
        """Hit-and-run, one chain for each point."""
        d = len(self.space.names)
        directions = null_space(self.rows[self.equal]) if self.equal.any() else np.eye(d)
        walls = np.vstack([self.rows[~self.equal], np.eye(d), -np.eye(d)])
        limits = np.concatenate([self.bounds[~self.equal], np.ones(d), np.zeros(d)])
        points = np.tile(self._centre, (count, 1))
        for _ in range((10 + 4 * d) * bool(directions.size)):
            heading = random.normal(size=(count, directions.shape[1])) @ directions.T
            speed, room = heading @ walls.T, np.maximum(limits - points @ walls.T, 0)
            reach = room / np.maximum(np.abs(speed), 1e-12)
            ahead, behind = (np.where(sign * speed > 1e-12, reach, np.inf).min(axis=1) for sign in (1, -1))
            points += random.uniform(-behind, ahead)[:, None] * heading
        return points
