"""The distance by which neighbours are chosen."""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.field.kernel import Element, Kernel, coordinate_count
from onlinekrig.field.space import Axis, Space

_ROUND_OFF = 1e-14  # a shear below this is none
_TINY = 1e-300  # stands in for a variance of zero in a division
_CIRCLE_COLUMNS = 2  # a periodic element's cosine and sine


@dataclass(frozen=True)
class Metric:
    """distance² = Σ min((weight · gap)², cap) over the columns of `place`.

    For a single term this is its own r. Several terms are averaged by their share of the
    variance. Places are not centred or scaled, so equal distances stay exactly equal whatever
    else the model holds.
    """

    space: Space
    coordinates: list[int]  # those that count, which are the first columns
    shear: Floats | None  # unit upper triangular, for rotated anisotropy
    delays: Floats | None  # (responses, coordinates of the space)
    cycles: tuple[Element, ...]  # the periodic elements, whose circles are the last columns
    weights: Floats  # (columns,)
    caps: Floats  # (columns,)
    sources: list[int]  # the coordinate that each column mainly follows
    unit: float  # the distance of one unit along the first axis that is not time

    @classmethod
    def of(cls, kernel: Kernel) -> "Metric":
        """The metric in which near points are those that covary most."""
        space = kernel.space
        shares = _shares(kernel)
        cycles = [at for at, element in enumerate(kernel.elements) if element.period is not None]
        tensor, delays = _mean_tensor_and_delays(kernel, shares)
        if not tensor.any() and not cycles:  # nothing but a nugget
            tensor = np.eye(len(tensor))

        used = np.flatnonzero(np.diag(tensor)).tolist()
        upper = np.linalg.cholesky(tensor[np.ix_(used, used)]).T
        weights = np.diag(upper)
        shear = upper / weights[:, None]
        is_sheared = np.abs(np.triu(shear, 1)).max(initial=0) > _ROUND_OFF
        categories = [axis.coordinates[0] for axis in space.axes if axis.kind == "category"]
        caps = np.where(np.isin(used, categories), weights**2, np.inf)

        circle_owners = [at for at in cycles for _ in range(_CIRCLE_COLUMNS)]
        return cls(
            space=space,
            coordinates=used,
            shear=shear if is_sheared else None,
            delays=delays if delays.any() else None,
            cycles=tuple(kernel.elements[at] for at in cycles),
            weights=np.concatenate([weights, np.sqrt(shares[circle_owners])]),
            caps=np.concatenate([caps, np.full(len(circle_owners), np.inf)]),
            sources=used + [kernel.elements[at].coordinates[0] for at in circle_owners],
            unit=_unit(kernel, shares),
        )

    def of_joint_terms(self, kernel: Kernel) -> "Metric":
        """The same places, weighted by the products that act on every factor, if some do and some do not.

        A short term in space alone, such as that of each station's own level, would otherwise put all other
        stations far away, although their readings at the same time tell the most.
        """
        all_factors = {factor for element in kernel.elements for factor in element.factors}
        is_joint = np.zeros(len(kernel.elements), bool)
        for summand in kernel.summands:
            members = [at for at in summand.elements if kernel.elements[at].period is None]
            is_joint[members] |= {factor for at in members for factor in kernel.elements[at].factors} == all_factors
        tensor, _ = _mean_tensor_and_delays(kernel, np.where(is_joint, _shares(kernel), 0.0))
        tensor = tensor[np.ix_(self.coordinates, self.coordinates)]
        if is_joint.all() or not tensor.diagonal().all():
            return self
        unsheared = np.eye(len(tensor)) if self.shear is None else np.linalg.inv(self.shear)
        weights = self.weights.copy()
        weights[: len(tensor)] = np.sqrt(np.diag(unsheared.T @ tensor @ unsheared))
        return replace(self, weights=weights, caps=np.where(np.isfinite(self.caps), weights**2, np.inf))

    def place(self, x: Floats, response: Ints) -> Floats:
        """(n, columns) the coordinates in which distances are taken."""
        z = self.space.coordinates(x)
        places = z if self.delays is None else z - self.delays[response]
        if len(self.coordinates) < z.shape[1]:
            places = places[:, self.coordinates]
        if self.shear is not None:
            places = _sheared(places, self.shear)
        if self.cycles:
            places = np.hstack([places, *(element.embed(z, response) for element in self.cycles)])
        return np.ascontiguousarray(places)


def _sheared(places: Floats, shear: Floats) -> Floats:
    """`places @ shear.T` column by column, as a matrix product would round by the size of the batch."""
    sheared = places.copy()
    for row, column in zip(*np.nonzero(np.triu(shear, 1)), strict=True):
        sheared[:, row] += shear[row, column] * places[:, column]
    return sheared


def _shares(kernel: Kernel) -> Floats:
    """Each element's share of the variance, averaged over the responses, nuggets aside."""
    is_white = np.array([element.profile.is_white for element in kernel.elements])
    variances = np.einsum("pqq->pq", kernel.coefficients).copy()  # (summands, responses)
    for at, summand in enumerate(kernel.summands):
        if is_white[list(summand.elements)].all():
            variances[at] = 0
    summand_shares = (variances / np.maximum(variances.sum(axis=0), _TINY)).mean(axis=1)
    shares = np.zeros(len(kernel.elements))
    for summand, share in zip(kernel.summands, summand_shares, strict=True):
        shares[list(summand.elements)] += share
    shares[is_white] = 0
    return shares


def _mean_tensor_and_delays(kernel: Kernel, shares: Floats) -> tuple[Floats, Floats]:
    """The matrix T in r² = h·T h, and the delays, averaged over the elements that are not periodic."""
    size = coordinate_count(kernel.space)
    tensor = np.zeros((size, size))
    delays = np.zeros((kernel.responses, size))
    for element, share in zip(kernel.elements, shares, strict=True):
        if element.period is not None or share == 0:
            continue
        tensor[np.ix_(element.coordinates, element.coordinates)] += share * element.matrix.T @ element.matrix
        if element.delays is not None:
            delays += share / shares.sum() * element.delays
    return tensor, delays


def _unit(kernel: Kernel, shares: Floats) -> float:
    """The distance of one unit along the first axis that counts. Time comes late, and categories last."""

    def lateness(axis: Axis) -> tuple[bool, bool]:
        return axis.kind == "category", kernel.space.time_index in axis.factors

    squared_weights = dict.fromkeys(kernel.space.axes, 0.0)
    for element, share in zip(kernel.elements, shares, strict=True):
        if element.period is None:
            for axis, scale in zip(element.axes, element.scales, strict=True):
                squared_weights[axis] += share / scale**2
    for axis in sorted(squared_weights, key=lateness):
        if squared_weights[axis] != 0:
            return float(np.sqrt(squared_weights[axis]))
    return 1.0
