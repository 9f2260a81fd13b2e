"""Planning many runs at once, so that with those already taken they are balanced and nearly orthogonal.

The cost of a design is the sum, over all pairs of runs, of Π(1 + γ kernel) over the factors. Its terms of first
order in γ measure imbalance, those of second order the correlation of two factors, and the higher ones the
aliasing of interactions. A factor that can be set independently starts balanced, and improves by swaps between
runs. Factors that are tied by constraints or candidates improve together, by exchanging a run for one of a pool.
"""

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.design.choosing.balance_columns import Column, FewLevels, Held, ManyValues, orthogonal_array
from onlinekrig.design.plan import StudyPlan

FEW_LEVELS = 8  # a number with more settings is spread out like a continuous one
_HIGHER_ORDERS = 0.1  # γ times the number of factors; so small that interactions only break ties
_REPEAT_WEIGHT = 4  # so that a repeated run costs more than the correlation that one swap can cause
_POOL = 1024  # rows that tied factors choose from
_REFERENCE = 128  # rows that stand for the joint distribution of tied continuous factors
_MOST_TAKEN = 256  # the latest runs are allowed for; all earlier ones were balanced among themselves
_MOST_SWEEPS = 8
_MOST_STARTS = 16
_CELLS_FOR_STARTS = 800  # a design gets as many starts as its table fits into this many cells
_LEAST_GAIN = 1e-11  # a smaller one is round-off


def has_few_levels(plan: StudyPlan) -> bool:
    """Whether any free factor is a category, or takes few values."""
    return any(
        isinstance(_column(plan, column, plan.candidate_points), FewLevels) for column in range(len(plan.space.names))
    )


def balanced(plan: StudyPlan, taken: Floats, size: int) -> Floats:
    """(size, d) new points, in an order in which those that come first are balanced as well as they can be."""
    random = np.random.default_rng([plan.seed, len(taken), size])
    search = _Search(plan, taken[-_MOST_TAKEN:], size, random)
    starts = int(np.clip(_CELLS_FOR_STARTS // (size * len(plan.space.names)), 1, _MOST_STARTS))
    _, points = min((search.run(from_array=start % 2 == 0) for start in range(starts)), key=lambda found: found[0])
    return points[search.order(points)]


def _column(plan: StudyPlan, column: int, pool: Floats) -> Column:
    """The column of a factor. If it is tied and there is a pool, it has the values of that."""
    space = plan.space
    if not space.free[column]:
        return Held()
    count = space.setting_count(column)
    is_ordered = bool(space.numeric[column])
    if len(pool) and _tied(plan)[column]:
        values = np.unique(pool[:, column])
        is_few = not is_ordered or 1 < len(values) <= FEW_LEVELS
        return FewLevels(values, is_ordered) if is_few else ManyValues.like(pool[:, column])
    if not is_ordered or 0 < count <= FEW_LEVELS:
        return FewLevels(space.settings(column), is_ordered)
    ends = np.array([0.0, 1.0])
    return ManyValues(ends, ends)


def _tied(plan: StudyPlan) -> Bools:
    return plan.space.free if plan.candidates else plan.region.tied


class _Search:
    """The search for one design. `codes` has its new runs, and then the taken ones."""

    def __init__(self, plan: StudyPlan, taken: Floats, size: int, random: np.random.Generator) -> None:
        self.space = space = plan.space
        self.size = size
        self.random = random
        self.tied: list[int] = np.flatnonzero(_tied(plan)).tolist()
        self.loose: list[int] = np.flatnonzero(space.free & ~_tied(plan)).tolist()
        self.gamma = _HIGHER_ORDERS / len(space.names)
        # Of imbalance against correlation. It is enough that balance is never given up for a small gain.
        self.balance_weight = float(len(space.names))
        self.repeat_weight = _REPEAT_WEIGHT * len(space.names) * self.gamma
        pool = plan.pool(_POOL, random) if self.tied else taken[:0]
        self.columns = [_column(plan, column, pool) for column in range(len(space.names))]
        self.codes = self._encoded(np.vstack([np.tile(space.held_point, (size, 1)), taken]))
        if self.tied:
            self._prepare_pool(pool, taken)

    def _encoded(self, points: Floats) -> Floats:
        return np.column_stack([column.codes(values) for column, values in zip(self.columns, points.T, strict=True)])

    def _prepare_pool(self, pool: Floats, taken: Floats) -> None:
        """Keep rows that are not taken, with enough of each rare level, and find what draws the design to each."""
        reference = self._encoded(pool[self.random.permutation(len(pool))[:_REFERENCE]])
        codes = self._encoded(pool)
        rarity = np.full(len(pool), 1 / len(pool))
        for column in self.tied:
            if isinstance(self.columns[column], FewLevels):
                counts = np.bincount(codes[:, column].astype(int))
                rarity += 1 / (len(counts) * counts[codes[:, column].astype(int)])
        rows = np.argsort(self.random.exponential(size=len(pool)) / rarity)[:_POOL]  # a weighted draw
        if not self.loose:
            is_new = self.space.distances(pool[rows], taken) > 0
            rows = rows[is_new] if is_new.any() else rows
        self.pool, self.pool_codes = pool[rows], codes[rows]
        # The factors of a mixture cannot be uncorrelated. Aiming for that would choose only outliers, so
        # the aim is the correlation that they have in the pool.
        many = [column for column in self.tied if isinstance(self.columns[column], ManyValues)]
        rows_first = self.pool_codes[:, None]
        likeness = self._product(many, rows_first, reference) - self._discount(many, rows_first, reference, weight=0)
        self.attraction = len(self.codes) * (likeness.mean(axis=1) - 1)

    def _product(self, columns: list[int], first: Floats, second: Floats) -> Floats:
        """Π(1 + γ kernel) over some columns. The codes broadcast against each other."""
        product = np.ones(np.broadcast_shapes(first.shape, second.shape)[:-1])
        for column in columns:
            product *= 1 + self.gamma * self.columns[column].kernel(first[..., column], second[..., column])
        return product

    def _discount(self, columns: list[int], first: Floats, second: Floats, weight: float) -> Floats:
        """What to take off `_product`, so that imbalance counts only `weight` times as much as correlation."""
        total = np.zeros(np.broadcast_shapes(first.shape, second.shape)[:-1])
        for column in columns:
            total += self.columns[column].kernel(first[..., column], second[..., column])
        return self.gamma * (1 - weight * self.gamma) * total

    def _pair_costs(self, codes: Floats, weight: float) -> Floats:
        """(size, all runs) the cost of each pair that has a new run."""
        every = list(range(len(self.columns)))
        new = codes[: self.size, None]
        return self._product(every, new, codes) - self._discount(every, new, codes, weight)

    def _differences(self) -> Ints:
        """(size, all runs) in how many factors each pair differs."""
        return np.asarray((self.codes[: self.size, None] != self.codes).sum(axis=2))

    def run(self, from_array: bool) -> tuple[float, Floats]:
        """The cost and the points of a local optimum, from a random start."""
        size = self.size
        self._start(from_array)
        for sweep in range(_MOST_SWEEPS):
            # Single exchanges cannot leave a design that is balanced, so balance is asked for by degrees.
            weight = min(self.balance_weight, 2.0**sweep / 2)
            has_gained = bool(self.tied) and (self._exchange(weight) or weight < self.balance_weight)
            if not (self._swap_all() or has_gained):
                break
        costs = self._pair_costs(self.codes, self.balance_weight)
        costs += 2 * self.gamma * self.repeat_weight * (self._differences() == 0)
        cost = costs[:, :size].sum() + 2 * costs[:, size:].sum()
        points = np.empty((size, len(self.columns)))
        if self.tied:
            points[:] = self.pool[self.rows]
            cost -= 2 * self.attraction[self.rows].sum()
        for index in self.loose:
            points[:, index] = self._loose_column(index).coordinates(self.codes[:size, index])
        return float(cost), self.space.rounded(points) if self.loose else points

    def _loose_column(self, index: int) -> FewLevels | ManyValues:
        column = self.columns[index]
        assert not isinstance(column, Held)
        return column

    def _start(self, from_array: bool) -> None:
        size, random = self.size, self.random
        if self.tied:
            self.rows: Ints = np.resize(random.permutation(len(self.pool)), size)
            self.codes[:size] = self.pool_codes[self.rows]
        for index in self.loose:
            self.codes[:size, index] = self._loose_column(index).filling(self.codes[size:, index], size, random)
        on_off = [index for index in self.loose if self.space.setting_count(index) == 2]
        array = orthogonal_array(size) if from_array and 0 < len(on_off) < size else None
        if array is not None:  # a search by swaps would seldom find one
            chosen = random.permutation(array)[:, random.permutation(size - 1)[: len(on_off)]]
            self.codes[:size, on_off] = chosen != random.integers(2, size=len(on_off))

    def _swap_all(self) -> bool:
        """Improve each independent factor in turn. Returns whether any changed."""
        codes, size = self.codes, self.size
        product = self._product(list(range(len(self.columns))), codes[:size, None], codes)
        differences = self._differences()
        has_gained = False
        for index in self.loose:
            product /= self._product([index], codes[:size, None], codes)
            differences -= codes[:size, None, index] != codes[:, index]
            weights = product - 1 + self.balance_weight * self.gamma + self.repeat_weight * (differences == 0)
            has_gained |= _improve(self._loose_column(index), codes[:, index], weights)
            product *= self._product([index], codes[:size, None], codes)
            differences += codes[:size, None, index] != codes[:, index]
        return has_gained

    def _exchange(self, weight: float) -> bool:
        """Give each new run the row of the pool that suits it best. Returns whether any changed."""
        codes, pool, tied, size = self.codes, self.pool_codes, self.tied, self.size
        others = [index for index in range(len(self.columns)) if index not in tied]
        rest = self._product(others, codes[:size, None], codes)
        product = self._product(tied, pool[:, None], codes)
        discount = self._discount(tied, pool[:, None], codes, weight)
        own_product, own_discount = self._product(tied, pool, pool), self._discount(tied, pool, pool, weight)
        has_gained = False
        for run in range(size):
            product[:, run], discount[:, run] = own_product / 2, own_discount / 2  # other pairs count twice
            costs = product @ rest[run] - discount.sum(axis=1) - self.attraction
            if not self.loose and size <= len(pool):  # no row twice
                costs[np.delete(self.rows, run)] = np.inf
            best = int(costs.argmin())
            if costs[best] < costs[self.rows[run]] - _LEAST_GAIN:
                self.rows[run] = best
                codes[run, tied] = pool[best, tied]
                has_gained = True
            product[:, run] = self._product(tied, pool, codes[run])
            discount[:, run] = self._discount(tied, pool, codes[run], weight)
        return has_gained

    def order(self, points: Floats) -> list[int]:
        """The runs, each time that one next which adds least to the cost."""
        size = self.size
        costs = self._pair_costs(np.vstack([self._encoded(points), self.codes[size:]]), self.balance_weight)
        added = costs.diagonal() / 2 + costs[:, size:].sum(axis=1)
        order = []
        for _ in range(size):
            order.append(run := int(added.argmin()))
            added += costs[:, run]
            added[run] = np.inf
        return order


def _improve(column: FewLevels | ManyValues, codes: Floats, weights: Floats) -> bool:
    """Lower Σ weights × kernel by changing the codes of the new runs, in place. Returns whether it did.

    `weights` is (new runs, all runs). Swaps keep the balance. Beside earlier runs a level may also be replaced,
    since making up for lopsided ones at any price would confound the factors.
    """
    size = len(weights)
    own = weights.diagonal().copy()
    weights = weights.copy()
    np.fill_diagonal(weights, 0)
    for moves in range(size):
        kernel = column.kernel(codes[:size, None], codes)
        alone = kernel.diagonal()
        costs = 2 * weights @ kernel.T + own[:, None] * alone  # of each run, if it had the code of each other
        change = costs - costs.diagonal()[:, None] - 2 * weights[:, :size] * (alone - kernel[:, :size])
        change = change + change.T
        first, second = np.unravel_index(change.argmin(), change.shape)
        if change[first, second] < -_LEAST_GAIN:
            codes[[first, second]] = codes[[second, first]]
        elif len(codes) == size or not _replace(column, codes, weights, own, costs.diagonal()):
            return moves > 0
    return True


def _replace(column: FewLevels | ManyValues, codes: Floats, weights: Floats, own: Floats, costs: Floats) -> bool:
    """Give one new run another level, if that lowers the cost."""
    if not isinstance(column, FewLevels):
        return False
    levels = np.arange(len(column.settings), dtype=float)
    change = 2 * weights @ column.kernel(codes[:, None], levels) + own[:, None] * column.kernel(levels, levels)
    change -= costs[:, None]
    run, level = np.unravel_index(change.argmin(), change.shape)
    if change[run, level] < -_LEAST_GAIN:
        codes[run] = level
        return True
    return False
