"""Filling the space, before there are results enough for a model."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.choosing.balance import balanced, has_few_levels
from onlinekrig.design.choosing.criteria import Scored
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.region import sobol_points

_SOBOL_SPARES = 8  # the next point of the sequence may round to one that is taken
_CHOSEN_AMONG = 16  # random points; the best of all would be the same for every seed
_REFERENCE = 256  # points that stand for the pool
_FEWEST_RUNS = 4  # that are planned together
_MOST_RUNS = 104  # that are planned together, enough for 100 on/off factors; the search costs their fourth power
_AS_PLANNED = 0.02  # in the unit cube; a run this near to a planned one is that one, rounded
_KEPT_DESIGNS = 2


@dataclass
class _Designs:
    """The last balanced designs of one plan. They follow from their keys, so forgetting them changes nothing."""

    are_needed: bool
    kept: dict[tuple[bytes, int], Floats] = field(default_factory=dict)

    def after(self, plan: StudyPlan, taken: Floats, size: int) -> Floats:
        key = (taken.tobytes(), size)
        design = self.kept.pop(key) if key in self.kept else balanced(plan, taken, size)
        self.kept = dict([*self.kept.items(), (key, design)][-_KEPT_DESIGNS:])
        return design


_DESIGNS: WeakKeyDictionary[StudyPlan, _Designs] = WeakKeyDictionary()


def space_filling(
    plan: StudyPlan, trial_count: int, taken: Floats, pool: Floats, random: np.random.Generator, ask: range = range(0)
) -> Scored:
    """Rank the points that could be run next. `ask` has the places in `taken` of the runs now asked for together.

    With categories or few levels, the runs of a balanced design come first. Else the next point of a Sobol
    sequence does if the whole cube is allowed, or one that makes the taken ones more like the pool.
    """
    if plan not in _DESIGNS:
        _DESIGNS[plan] = _Designs(has_few_levels(plan))
    if _DESIGNS[plan].are_needed:
        planned = _still_planned(plan, taken, ask)
        if not plan.candidates:
            return _in_order(planned, pool)
        scores = -1.0 - random.random(len(pool))
        for place, point in enumerate(planned[:_SOBOL_SPARES]):
            scores[(pool == point).all(axis=1)] = _SOBOL_SPARES - place
        return Scored(pool, scores)
    if plan.candidates or plan.region.is_constrained:
        return _representative(plan, taken, pool, random)
    end = trial_count + _SOBOL_SPARES
    sequence = sobol_points(len(plan.space.names), 2 ** end.bit_length(), np.random.default_rng(plan.seed))
    return _in_order(plan.space.from_cube(sequence[trial_count:end]), pool)


def _in_order(preferred: Floats, pool: Floats) -> Scored:
    points = np.vstack([preferred, pool])
    return Scored(points, -np.arange(len(points), dtype=float))


def _representative(plan: StudyPlan, taken: Floats, pool: Floats, random: np.random.Generator) -> Scored:
    """Prefer the point that most lowers the energy distance to the pool. The farthest point would be an outlier."""
    few = random.permutation(len(pool))[:_CHOSEN_AMONG]
    reference = pool[random.permutation(len(pool))[:_REFERENCE]]
    gains = np.sqrt(plan.space.squared_distances(pool[few], taken)).sum(axis=1) / (len(taken) + 1)
    gains -= np.sqrt(plan.space.squared_distances(pool[few], reference)).mean(axis=1)
    scores = gains.min() - 1 - random.random(len(pool))  # the others, in a random order
    scores[few] = gains
    return Scored(pool, scores)


def _still_planned(plan: StudyPlan, taken: Floats, ask: range) -> Floats:
    """The runs that the design under way still lacks. If others were run in place of its own, it is planned anew."""
    block = _block(plan, len(taken), ask)
    designs = _DESIGNS[plan]
    left = designs.after(plan, taken[: block.start], len(block))
    for point in taken[block.start :]:
        gaps = np.abs(left - point).max(axis=1)
        if gaps.min() > _AS_PLANNED:
            return designs.after(plan, taken, block.stop - len(taken))
        left = np.delete(left, gaps.argmin(), axis=0)
    return left


def _block(plan: StudyPlan, place: int, ask: range) -> range:
    """The places of the runs that are planned together with the one at this place.

    A plate is balanced by itself: an ask for half the first design or more, or for several runs with a held factor.
    Smaller asks are served from the first design, and after that from further ones of its size.
    """
    is_plate = len(ask) >= _FEWEST_RUNS and (2 * len(ask) >= plan.initial or bool(plan.space.held))
    if is_plate and place in ask:
        whole = ask
    else:
        size = max(plan.initial, _FEWEST_RUNS)
        start = place // size * size
        whole = range(start, start + size)
    start = place - (place - whole.start) % _MOST_RUNS
    return range(start, min(start + _MOST_RUNS, whole.stop))
