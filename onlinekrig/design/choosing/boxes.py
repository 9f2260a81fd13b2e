"""The geometry of a front: which points are on it, and the room for better ones as disjoint boxes.

A point is a row of costs, one for each goal, and lower is better.
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints


def undominated(costs: Floats) -> Ints:
    """The rows that no other matches in every cost and beats in one, by their first cost. Equal rows all stay."""
    kept = []
    left = np.lexsort(costs.T[::-1])
    while len(left):
        first, left = left[0], left[1:]
        kept.append(first)
        is_beaten = (costs[left] >= costs[first]).all(axis=1) & (costs[left] > costs[first]).any(axis=1)
        left = left[~is_beaten]
    return np.array(kept, int)


class Boxes(NamedTuple):
    """Disjoint boxes that hold all that lies below a reference point and is dominated by no point of a front.

    `edges` has the rising costs at which boxes end, for each goal. `lower` and `upper` are (boxes, goals) positions
    in those, counted from 1: the position 0 is the best that a goal can be.
    """

    edges: list[Floats]
    lower: Ints
    upper: Ints

    @classmethod
    def below(cls, costs: Floats, reference: Floats) -> "Boxes":
        """The boxes that these points leave. Points that do not beat the reference in every goal do not count."""
        front = np.unique(costs[(costs < reference).all(axis=1)], axis=0)
        front = front[undominated(front)]
        order = np.argsort(front, axis=0, kind="stable")
        lower, upper = _ranked_boxes(np.argsort(order, axis=0) + 1)  # ranks have no ties
        edges = []
        for goal, end in enumerate(reference):
            distinct, positions = np.unique(np.append(front[order[:, goal], goal], end), return_inverse=True)
            position_of_rank = np.append(0, positions + 1)
            edges.append(distinct)
            lower[:, goal] = position_of_rank[lower[:, goal]]
            upper[:, goal] = position_of_rank[upper[:, goal]]
        has_room = (lower < upper).all(axis=1)
        return cls(edges, lower[has_room], upper[has_room])


def _ranked_boxes(ranks: Ints) -> tuple[Ints, Ints]:
    """The lower and upper corners for a front of n points, whose costs are their ranks from 1 to n.

    There is one box below each corner of the front's staircase, as in Lacour, Klamroth and Fonseca (2017), "A box
    decomposition algorithm to compute the hypervolume indicator". `makers[c, k]` is the point that bounds the corner c
    in the goal k. So the corner itself is the diagonal of `makers[c]`.
    """
    count, goals = ranks.shape
    is_own = np.eye(goals, dtype=bool)
    makers = np.where(is_own, count + 1, 0)[None]
    for point in ranks:
        is_cut = (point < makers[:, is_own]).all(axis=1)
        cut, parts = makers[is_cut], [makers[~is_cut]]
        floors = np.where(is_own, 0, cut).max(axis=1)
        for goal in range(goals):
            lowered = cut[point[goal] > floors[:, goal]]
            lowered[:, goal] = point
            parts.append(lowered)
        makers = np.concatenate(parts)
    return np.triu(makers, 1).max(axis=1), makers[:, is_own]
