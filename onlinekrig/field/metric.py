"""The distance by which neighbours are chosen."""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.field.kernel import Element, Kernel
from onlinekrig.field.space import Space


@dataclass(frozen=True)
class Metric:
    """distance² = Σ min((weight · gap)², cap) over the columns of `place`.

    For a single term this is its own r. Several terms are averaged by their share of the
    variance. Places are not centred or scaled, so equal distances stay exactly equal whatever
    else the model holds.
    """

    space: Space
    coordinates: list[int]
    shear: Floats | None  # unit upper triangular, for rotated anisotropy
    delays: Floats | None
    cycles: tuple[Element, ...]
    weights: Floats
    caps: Floats
    sources: list[int]  # the coordinate that each column mainly follows
    unit: float  # the distance of one unit along the first axis that is not time

    @classmethod
    def of(cls, kernel: Kernel) -> "Metric":
        space = kernel.space
        size = len(space.names) + bool(space.lonlat)
        shares = _shares(kernel)
        tensor, delays = np.zeros((size, size)), np.zeros((kernel.responses, size))
        cycles, cycle_weights = [], []
        for element, share in zip(kernel.elements, shares, strict=True):
            if element.period is not None:
                cycles.append(element)
                cycle_weights += [np.sqrt(share)] * 2
            elif share:
                tensor[np.ix_(*[element.coordinates] * 2)] += share * element.matrix.T @ element.matrix
                if element.delays is not None:
                    delays += share / shares.sum() * element.delays
        if not tensor.any() and not cycles:  # nothing but a nugget
            tensor = np.eye(size)
        used = np.flatnonzero(np.diag(tensor)).tolist()
        upper = np.linalg.cholesky(tensor[np.ix_(used, used)]).T
        weights = np.diag(upper)
        categories = [axis.coordinates[0] for axis in space.axes if axis.kind == "category"]
        caps = np.where(np.isin(used, categories), weights**2, np.inf)
        shear = upper / weights[:, None]
        return cls(
            space,
            used,
            shear if np.abs(np.triu(shear, 1)).max(initial=0) > 1e-14 else None,
            delays if delays.any() else None,
            tuple(cycles),
            np.concatenate([weights, cycle_weights]),
            np.concatenate([caps, np.full(len(cycle_weights), np.inf)]),
            used + [element.coordinates[0] for element in cycles for _ in range(2)],
            _unit(kernel, shares),
        )

    def place(self, x: Floats, response: Ints) -> Floats:
        """(n, columns) the coordinates in which distances are taken."""
        z = self.space.coordinates(x)
        linear = z if self.delays is None else z - self.delays[response]
        if len(self.coordinates) < z.shape[1]:
            linear = linear[:, self.coordinates]
        if self.shear is not None:
            # Column by column, as a matrix product would round by the size of the batch.
            sheared = linear.copy()
            for row, column in zip(*np.nonzero(np.triu(self.shear, 1)), strict=True):
                sheared[:, row] += self.shear[row, column] * linear[:, column]
            linear = sheared
        if self.cycles:
            linear = np.hstack([linear, *(element.embed(z, response) for element in self.cycles)])
        return np.ascontiguousarray(linear)


def _shares(kernel: Kernel) -> Floats:
    """Each element's share of the variance, averaged over the responses, nuggets aside."""
    nugget = np.array([element.profile.family == "nugget" for element in kernel.elements])
    variances = np.einsum("pqq->pq", kernel.coefficients).copy()
    variances[[bool(nugget[list(s.elements)].all()) for s in kernel.summands]] = 0
    by_summand = (variances / np.maximum(variances.sum(axis=0), 1e-300)).mean(axis=1)
    shares = np.zeros(len(kernel.elements))
    for summand, share in zip(kernel.summands, by_summand, strict=True):
        shares[list(summand.elements)] += share
    return np.asarray(shares * ~nugget)


def _unit(kernel: Kernel, shares: Floats) -> float:
    by_axis = dict.fromkeys(
        sorted(kernel.space.axes, key=lambda a: (a.kind == "category", kernel.space.time_index in a.factors)), 0.0
    )
    for element, share in zip(kernel.elements, shares, strict=True):
        for axis, scale in zip(element.axes, element.scales, strict=True):
            by_axis[axis] += share / scale**2 * (element.period is None)
    return next((float(np.sqrt(total)) for total in by_axis.values() if total), 1.0)
