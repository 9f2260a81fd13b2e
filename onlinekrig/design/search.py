"""Maximizing a criterion over a region: a broad sample, then gradient search from its best points."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from onlinekrig.arrays import Bools, Floats
from onlinekrig.design.criteria import Term, total
from onlinekrig.design.region import Region

_STARTS = 6


def near(region: Region, centres: Floats, count: int, random: np.random.Generator) -> Floats:
    """Allowed points around some centres, at distances from 0.001 to 0.3, some in other categories."""
    space = region.space
    points = centres[random.integers(0, len(centres), count)]
    anywhere = space.from_cube(random.random(points.shape))
    moved = points + random.normal(size=points.shape) * 10 ** random.uniform(-3, -0.5, (count, 1))
    redrawn = random.random(points.shape) < np.where(space.continuous, 0.02, 0.2)
    return region.repaired(np.where(redrawn, anywhere, np.where(space.numeric, moved, points)))


def climbed(terms: list[Term], region: Region, points: Floats, values: Floats) -> Floats:
    """Local maxima reached from the best points that lie apart. Categories stay as they are."""
    space, order = region.space, np.argsort(-values)[:400]
    starts: list[Floats] = []
    while len(order) and len(starts) < _STARTS:
        starts.append(points[order[0]])
        order = order[space.distances(points[order], points[order[:1]]) > 0.1 * np.sqrt(points.shape[1])]
    if not starts or not space.numeric.any():
        return points[:0]
    reached = region.space.rounded(_ascend(terms, region, np.array(starts), space.numeric))
    free = space.continuous
    if free.any():  # the winner gets a search of its own, with its integers settled
        best = int(np.argmax(total(terms, reached)[0]))
        reached = np.vstack([reached, _ascend(terms, region, reached[best : best + 1], free)])
    return region.repaired(reached)


def _ascend(terms: list[Term], region: Region, starts: Floats, free: Bools) -> Floats:
    """All starts in one search, as evaluating six points costs little more than one."""
    points = starts.copy()

    def descent(flat: Floats) -> tuple[float, Floats]:
        points[:, free] = flat.reshape(len(points), -1) * 0.05
        values, gradient = total(terms, points, slopes=True)
        return -float(values.sum()), -0.05 * gradient[:, free].ravel()

    # In these units the first step, of length one, does not leap across the space.
    flat = starts[:, free].ravel() / 0.05
    if not len(region.rows):
        found = minimize(
            descent,
            flat,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 20)] * len(flat),
            options={"maxfun": 25, "maxiter": 25, "ftol": 1e-5},
        )
    elif len(starts) > 1:
        return np.vstack([_ascend(terms, region, start[None], free) for start in starts[:3]])
    else:
        room, rows = region.bounds - region.rows[:, ~free] @ starts[0, ~free], 0.05 * region.rows[:, free]
        kinds = [
            (region.equal & rows.any(axis=1), room),
            (~region.equal & rows.any(axis=1), np.full(len(room), -np.inf)),
        ]
        allowed = [LinearConstraint(rows[kind], lowest[kind], room[kind]) for kind, lowest in kinds if kind.any()]
        found = minimize(
            descent,
            flat,
            jac=True,
            method="SLSQP",
            bounds=[(0, 20)] * len(flat),
            constraints=allowed,
            options={"maxiter": 25, "ftol": 1e-5},
        )
    points[:, free] = np.where(np.isfinite(found.x), found.x, flat).reshape(len(points), -1) * 0.05
    return points
