"""Filling the space, before there are results enough for a model."""

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.criteria import Scored
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.region import sobol_points

_SOBOL_SPARES = 8  # the next point of the sequence may round to one that is taken
_FARTHEST_AMONG = 16  # random points; the farthest of all would always be a corner
_FAR = 1e9  # stands in for the infinite distance to no trial


def space_filling(
    plan: StudyPlan, trial_count: int, taken: Floats, pool: Floats, random: np.random.Generator
) -> Scored:
    """Prefer the next point of a Sobol sequence if the whole cube is allowed, and else one far from those taken."""
    if plan.candidates or plan.region.is_constrained:
        scores = -1.0 - random.random(len(pool))  # a random order, below every distance
        few = random.permutation(len(pool))[:_FARTHEST_AMONG]
        scores[few] = np.minimum(plan.space.distances(pool[few], taken), _FAR)
        return Scored(pool, scores)
    end = trial_count + _SOBOL_SPARES
    sequence = sobol_points(len(plan.space.names), 2 ** end.bit_length(), np.random.default_rng(plan.seed))
    points = np.vstack([plan.space.from_cube(sequence[trial_count:end]), pool])
    return Scored(points, -np.arange(len(points), dtype=float))
