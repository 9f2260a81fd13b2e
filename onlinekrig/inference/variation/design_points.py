"""The likeliest point of each way to fail, by the iteration of Hasofer, Lind, Rackwitz and Fiessler (1978).

It starts from failures far out in all directions. So it finds the separate ways of a system with many factors, of
which a sample that moves as a whole keeps only one. All is in standard normal scores.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.inference.variation.inputs import FARTHEST_SCORE

Excess: TypeAlias = Callable[[Floats], Floats]
"""From (n, d) scores to how far past a limit the response may be there. A failure is positive, and NaN is none."""

_SPREADS = (2.0, 4.0)  # of the points that are tried as starts
_STARTS = (8, 48)  # the fewest and the most
_ALONG_RAY = np.linspace(0.125, 1, 8)
_STEPS = 6
_DAMPING = 0.7  # of each step but the first, since full ones circle where the limit is curved
_DIFFERENCE = 0.25  # long enough to pass over the ripples of a model
_SETTLED = 1.0  # a point that would still move so far is none; the normal around it has this spread
_LEAST_DENSITY = 1e-3  # relative to that at the likeliest point
_MOST_POINTS = 16


def design_points(excess: Excess, dimensions: int, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
    """(k, d) distinct points, and (k,) their densities relative to the greatest. A step evaluates about `count`."""
    points = _starts(excess, dimensions, count, random)
    for step in range(_STEPS):
        if not len(points):
            break
        moves = _nearest_on_tangent(excess, points) - points
        lengths = np.linalg.norm(moves, axis=1)
        kept = lengths < (_SETTLED if step == _STEPS - 1 else np.inf)
        points = np.clip(points + moves * (_DAMPING if step else 1.0), -FARTHEST_SCORE, FARTHEST_SCORE)[kept]
    return _distinct(points)


def _starts(excess: Excess, dimensions: int, count: int, random: np.random.Generator) -> Floats:
    """Failures of a very wide sample, each moved towards the origin for as long as it fails."""
    far = random.normal(size=(count, dimensions)) * random.uniform(*_SPREADS, (count, 1))
    far = far[excess(far) > 0][: int(np.clip(count // (dimensions + 1), *_STARTS))]
    if not len(far):
        return far
    rays = far[:, None] * _ALONG_RAY[:, None]
    fails = excess(rays.reshape(-1, dimensions)).reshape(len(far), -1) > 0
    return np.asarray(rays[np.arange(len(far)), fails.argmax(axis=1)])


def _nearest_on_tangent(excess: Excess, points: Floats) -> Floats:
    """For each point, where its linear approximation is zero nearest to the origin; NaN if it has no slope."""
    count, dimensions = points.shape
    offsets = np.vstack([np.zeros(dimensions), _DIFFERENCE * np.eye(dimensions)])
    values = excess((points[:, None] + offsets).reshape(-1, dimensions)).reshape(count, -1)
    with np.errstate(all="ignore"):
        slopes = (values[:, 1:] - values[:, :1]) / _DIFFERENCE
        reach = (np.vecdot(slopes, points) - values[:, 0]) / np.vecdot(slopes, slopes)
        return np.asarray(reach[:, None] * slopes)


def _distinct(points: Floats) -> tuple[Floats, Floats]:
    """The likeliest points that are not near a likelier one, and their relative densities."""
    squares = np.vecdot(points, points)
    densities = np.exp((squares.min(initial=np.inf) - squares) / 2)
    kept: list[int] = []
    for at in np.argsort(squares).tolist():
        is_new = (np.linalg.norm(points[kept] - points[at], axis=1) > _SETTLED).all()
        if is_new and densities[at] > _LEAST_DENSITY and len(kept) < _MOST_POINTS:
            kept.append(at)
    return points[kept], densities[kept]
