"""A covariance with every parameter known, laid out for computing.

It becomes a sum of products of *elements*. Each element embeds a point in a Euclidean space
and applies a radial profile there; each product has a matrix of coefficients between responses.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product, takewhile
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field.covariances import Coregional, Covariance, Sum, Term
from onlinekrig.field.profiles import Profile
from onlinekrig.field.space import Axis, Space

MAX_PRODUCTS = 256
_NUGGET_SCALE = 2.0**-150  # any gap at all is then far beyond the profile table's first row
_FADED = 0.02  # a correlation that leaves a prediction hardly better than the mean
_LAGS_IN_SCALES = np.geomspace(0.01, 1000, 200)  # at which a profile is tried, in steps of 6%


@dataclass(frozen=True)
class Element:
    """One elementary term without its variance: a profile, and the embedding in which r is taken.

    The embedding scales and turns the coordinates, or for a periodic term puts one on a circle.
    Angles, period and delays may be complex, which is how the fit differentiates it.
    """

    name: str  # for messages
    profile: Profile
    axes: tuple[Axis, ...]
    scales: Array  # one for each axis
    angles: Array  # degrees, for the pairs of axes (0, 1), (0, 2), (1, 2), ... in turn
    period: Any = None
    delays: Array | None = None  # (responses, coordinates of the space)

    @cached_property
    def coordinates(self) -> list[int]:
        """The coordinates of the space that it reads."""
        return [coordinate for axis in self.axes for coordinate in axis.coordinates]

    @cached_property
    def factors(self) -> list[int]:
        """The factors that it acts on."""
        return [factor for axis in self.axes for factor in axis.factors]

    @cached_property
    def axis_of_column(self) -> list[int]:
        """For each embedded column, the axis whose scale divides it."""
        if self.period is not None:
            return [0, 0]  # the cosine and the sine
        return [at for at, axis in enumerate(self.axes) for _ in axis.coordinates]

    @cached_property
    def matrix(self) -> Array:
        """The linear map from this element's coordinates to its embedding."""
        turn = np.eye(len(self.coordinates), dtype=self.angles.dtype)
        for (i, j), angle in zip(_planes(self.axes), self.angles, strict=False):
            radians = angle * np.pi / 180
            cos, sin = np.cos(radians), np.sin(radians)
            turn[[i, j]] = np.array([[cos, sin], [-sin, cos]]) @ turn[[i, j]]
        return np.asarray(turn / self.scales[self.axis_of_column, None])

    @cached_property
    def caps(self) -> Floats:
        """The most that each column adds to r². Any two levels of a category are equally far."""
        is_category = [self.axes[axis].kind == "category" for axis in self.axis_of_column]
        return np.where(is_category, self.scales[self.axis_of_column] ** -2.0, np.inf)

    @property
    def only_scales(self) -> bool:
        """Whether the embedding does no more than divide each coordinate by a scale."""
        return self.period is None and self.delays is None and not self.angles.size

    def fading_scale(self, factor: int) -> float:
        """The lag along a plain factor at which r is 1, if the other factors follow so as to keep r least."""
        return float(np.linalg.norm(np.linalg.inv(self.matrix)[self.coordinates.index(factor)]))

    def embed(self, z: Floats, response: Ints) -> Array:
        """(n, columns) the embedding of centred coordinates z, for these responses."""
        delayed = z if self.delays is None else z - self.delays[response]
        own = delayed[:, self.coordinates]
        if self.period is not None:
            phase = 2 * np.pi * own / self.period
            return np.asarray(np.hstack([np.cos(phase), np.sin(phase)]) / self.scales[0])
        return own @ self.matrix.T if self.angles.size else own * np.diag(self.matrix)


class Summand(NamedTuple):
    """One product: its elements, and the numbered amplitudes that multiply to its matrix."""

    elements: tuple[int, ...]
    amplitudes: tuple[int, ...]
    coupled: bool  # whether responses covary at all


class Kernel:
    """`covariance` bound to the factors of `space` and a number of responses, q."""

    def __init__(self, covariance: Covariance, space: Space, responses: int) -> None:
        self.covariance = covariance
        self.space = space
        self.responses = responses
        self.elements: list[Element] = []
        self.amplitudes: list[Any] = []  # variances and matrices, depth first
        self.summands = self._expand(covariance, delays=None)
        self.coefficients = np.array([self.coefficient(summand) for summand in self.summands])  # (summands, q, q)
        ends = np.cumsum([0, *(len(element.axis_of_column) for element in self.elements)])
        self.spans = np.column_stack([ends[:-1], ends[1:]])  # (elements, 2) each one's columns in `embed`
        self.intrinsic = any(element.profile.is_intrinsic for element in self.elements)

    def coefficient(self, summand: Summand, without: int | None = None) -> Floats:
        """(q, q) the product of a summand's amplitudes, optionally leaving one out."""
        q = self.responses
        matrix = np.ones((q, q)) if summand.coupled else np.eye(q)
        for amplitude in summand.amplitudes:
            if amplitude != without:
                matrix = matrix * self.amplitudes[amplitude]
        return matrix

    def elements_of(self, summand: Summand) -> list[Element]:
        """The elements that a summand multiplies."""
        return [self.elements[at] for at in summand.elements]

    @cached_property
    def sills(self) -> Floats:
        """(q,) the covariance of each response with itself at one point, where intrinsic terms are zero."""
        is_stationary = [
            not any(element.profile.is_intrinsic for element in self.elements_of(summand)) for summand in self.summands
        ]
        return np.asarray(np.einsum("pqq->q", self.coefficients[is_stationary]))

    @cached_property
    def time_reach(self) -> float:
        """The lag beyond which all that fades with time has faded, wherever it has moved to; infinite if none does.

        What lasts or recurs, such as a station's level or a fixed daily cycle, does not count.
        """
        fading = {
            at: element.fading_scale(self.space.time_index)
            for at, element in enumerate(self.elements)
            if self.space.time_index in element.factors and element.period is None
        }
        if not fading or any(self.elements[at].profile.is_intrinsic for at in fading):
            return math.inf
        lags = np.sort(np.outer(list(fading.values()), _LAGS_IN_SCALES).ravel())
        left, whole = np.zeros((len(lags), self.responses)), np.zeros(self.responses)
        for summand, coefficient in zip(self.summands, self.coefficients, strict=True):
            own = [at for at in summand.elements if at in fading]
            if own and not any(self.elements[at].profile.is_white for at in own):
                profiles = [self.elements[at].profile((lags / fading[at]) ** 2) for at in own]
                left += np.outer(np.abs(np.prod(profiles, axis=0)), np.diag(coefficient))
                whole += np.diag(coefficient)
        return float(lags[(left > _FADED * whole).any(axis=1)].max(initial=0.0))

    @cached_property
    def linear(self) -> Floats | None:
        """(columns, factors) the embedding as one matrix, if it only scales the factors."""
        if self.space.lonlat or not all(element.only_scales for element in self.elements):
            return None
        columns = self.spans[-1, 1]
        matrix = np.zeros((columns, len(self.space.names)))
        for element, (first, last) in zip(self.elements, self.spans, strict=True):
            matrix[first:last, element.coordinates] = element.matrix
        return matrix

    def embed(self, x: Floats, response: Ints, origin: Floats) -> Floats:
        """(n, columns) every element's embedding. `origin` keeps large offsets from costing digits."""
        z = self.space.coordinates(x) - origin
        embedded = [element.embed(z, response) for element in self.elements]
        return np.ascontiguousarray(embedded[0] if len(embedded) == 1 else np.hstack(embedded))

    def check_differentiable(self, orders: Array) -> None:
        """Refuse derivatives, given as rows of orders (m, d), that the field does not have."""
        for element in self.elements:
            order = orders[:, element.factors].sum(axis=1).max(initial=0)
            if order > 0 and order >= element.profile.smoothness:
                advice = f"use Gaussian, Matern with nu > {order:g} or Power with exponent > {2 * order:g}"
                if element.profile.is_white:
                    advice += ", and noise in place of the Nugget"
                raise InputError(f"{element.name} is too rough for a derivative of order {order:g}; {advice}")

    def _expand(self, node: Covariance, delays: Array | None) -> list[Summand]:
        """Multiply a covariance out, and add its elements and amplitudes to the lists."""
        amplitude = len(self.amplitudes)
        if isinstance(node, Term):
            element = len(self.elements)
            self.amplitudes.append(node.given()["variance"])
            self.elements.append(_element(node, self.space, delays))
            return [Summand(elements=(element,), amplitudes=(amplitude,), coupled=False)]
        if isinstance(node, Coregional):
            check_coregional(node, self.space, self.responses)
            self.amplitudes.append(np.array(node.matrix))
            shared = self._expand(node.term, self._delays(node))
            return [Summand(each.elements, (amplitude, *each.amplitudes), coupled=True) for each in shared]
        expanded = [self._expand(child, delays) for child in node.children]
        if isinstance(node, Sum):
            return [summand for child in expanded for summand in child]
        if math.prod(map(len, expanded)) > MAX_PRODUCTS:
            raise InputError(f"the covariance multiplies out to more than {MAX_PRODUCTS} products")
        return [_multiplied(chosen) for chosen in product(*expanded)]

    def _delays(self, node: Coregional) -> Array | None:
        if not node.delay:
            return None
        delays = np.zeros((self.responses, coordinate_count(self.space)))
        for name, values in node.delay.items():
            delays[:, self.space.index(name)] = np.array(values)
        return delays


def _multiplied(summands: tuple[Summand, ...]) -> Summand:
    return Summand(
        elements=tuple(element for summand in summands for element in summand.elements),
        amplitudes=tuple(amplitude for summand in summands for amplitude in summand.amplitudes),
        coupled=any(summand.coupled for summand in summands),
    )


def coordinate_count(space: Space) -> int:
    """The columns of `space.coordinates`, in which longitude and latitude have become three."""
    return len(space.names) + 1 if space.lonlat else len(space.names)


def check_coregional(node: Coregional, space: Space, responses: int) -> None:
    """Refuse a matrix or delays that do not fit the model's responses and factors."""
    if node.matrix is not None and len(node.matrix) != responses:
        raise InputError(f"the Coregional matrix must be {responses} by {responses}, as the responses")
    for name, values in (node.delay or {}).items():
        space.index(name)  # refuses a name that is no factor
        if name in space.levels or name in (space.lonlat or ()):
            raise InputError(f"a delay needs a numeric or time factor, which {name} is not")
        if len(values) != responses:
            raise InputError(f"the delay in {name} needs {responses} values, one for each response")


def factors_as_listed(term: Term, space: Space, axes: tuple[Axis, ...]) -> list[int]:
    """A term's factors in the order of its list of scales: that of `on`, or else of the model."""
    if term.on is None:
        return sorted(factor for axis in axes for factor in axis.factors)
    return [space.index(name) for name in term.on]


def scales_by_axis(term: Term, space: Space, axes: tuple[Axis, ...]) -> tuple[Any, ...]:
    """A term's list of scales, which has one for each factor, as one for each axis."""
    scales = term.given()["scale"]
    factors = factors_as_listed(term, space, axes)
    if len(scales) != len(factors):
        listed = ", ".join(space.names[factor] for factor in factors)
        raise InputError(f"{type(term).__name__} has {len(scales)} scales for the factors {listed}")
    by_factor = dict(zip(factors, scales, strict=True))
    if any(by_factor[axis.factors[0]] != by_factor[axis.factors[-1]] for axis in axes):
        raise InputError("longitude and latitude share one scale, in km")
    return tuple(by_factor[axis.factors[0]] for axis in axes)


def _planes(axes: tuple[Axis, ...]) -> list[tuple[int, int]]:
    """The pairs of axes that a term's angles turn, in their order: those of the plain numbers that come first."""
    numbers = list(takewhile(lambda axis: axis.kind == "number", axes))
    return list(combinations(range(len(numbers)), 2))


def check_angles(term: Term, axes: tuple[Axis, ...], count: int) -> None:
    """Refuse more angles than there are planes to turn."""
    if count > len(_planes(axes)):
        raise InputError(
            f"{type(term).__name__} has {count} angle(s), which need that many pairs of numeric "
            "factors, first among those that it acts on"
        )


def _element(term: Term, space: Space, delays: Array | None) -> Element:
    given = term.given()
    axes = term.axes_in(space)
    scale = given.get("scale", _NUGGET_SCALE)
    scales = scales_by_axis(term, space, axes) if isinstance(scale, tuple) else [scale] * len(axes)
    angles = np.atleast_1d(np.array(given.get("angle", ()), float))
    check_angles(term, axes, len(angles))
    shape = term.shape_in(dimension=sum(len(axis.coordinates) for axis in axes))
    name = type(term).__name__
    if term.shape_name is not None:
        name += f"({term.shape_name}={shape:g})"
    return Element(
        name=name,
        profile=Profile(term.family, shape),
        axes=axes,
        scales=np.array(scales),
        angles=angles,
        period=given.get("period"),
        delays=delays,
    )
