"""A covariance with every parameter known, laid out for computing.

It becomes a sum of products of *elements*. Each element embeds a point in a Euclidean space
and applies a radial profile there; each product has a matrix of coefficients between responses.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field.covariances import Coregional, Covariance, Periodic, Sum, Term, is_free
from onlinekrig.field.profiles import Profile
from onlinekrig.field.space import Axis, Space

MAX_PRODUCTS = 256
_NUGGET_SCALE = 2.0**-150  # any gap at all is then far beyond the profile table's first row


@dataclass(frozen=True)
class Element:
    name: str
    profile: Profile
    axes: tuple[Axis, ...]
    scales: Array  # one for each axis
    angles: Array  # degrees, for the pairs of axes (0, 1), (0, 2), (1, 2), ... in turn
    period: Any = None
    delays: Array | None = None  # (responses, coordinates of the space)

    @cached_property
    def coordinates(self) -> list[int]:
        return [coordinate for axis in self.axes for coordinate in axis.coordinates]

    @cached_property
    def factors(self) -> list[int]:
        return [factor for axis in self.axes for factor in axis.factors]

    @cached_property
    def axis_of_column(self) -> list[int]:
        """For each embedded column, the axis whose scale divides it."""
        if self.period is not None:
            return [0, 0]
        return [at for at, axis in enumerate(self.axes) for _ in axis.coordinates]

    @cached_property
    def matrix(self) -> Array:
        """The linear map from this element's coordinates to its embedding."""
        turn = np.eye(len(self.coordinates), dtype=self.angles.dtype)
        for (i, j), angle in zip(combinations(range(len(turn)), 2), self.angles, strict=False):
            cos, sin = np.cos(angle * np.pi / 180), np.sin(angle * np.pi / 180)
            turn[[i, j]] = np.array([[cos, sin], [-sin, cos]]) @ turn[[i, j]]
        return np.asarray(turn / self.scales[self.axis_of_column, None])

    @cached_property
    def caps(self) -> Floats:
        """The most that each column adds to r². Any two levels of a category are equally far."""
        capped = [self.axes[axis].kind == "category" for axis in self.axis_of_column]
        return np.where(capped, self.scales[self.axis_of_column] ** -2.0, np.inf)

    def embed(self, z: Floats, response: Ints) -> Array:
        """(n, columns) from centred coordinates. Complex parameters pass, for their derivatives."""
        own = (z if self.delays is None else z - self.delays[response])[:, self.coordinates]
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
    """`covariance` bound to the factors of `space` and a number of responses."""

    def __init__(self, covariance: Covariance, space: Space, responses: int) -> None:
        self.covariance, self.space, self.responses = covariance, space, responses
        self.elements: list[Element] = []
        self.amplitudes: list[Any] = []  # variances and matrices, depth first
        self.summands = self._expand(covariance, None)
        self.coefficients = np.array([self.coefficient(summand) for summand in self.summands])
        ends = np.cumsum([0, *(len(element.axis_of_column) for element in self.elements)])
        self.spans = np.column_stack([ends[:-1], ends[1:]])
        self.intrinsic = any(element.profile.family == "power" for element in self.elements)

    def coefficient(self, summand: Summand, without: int | None = None) -> Floats:
        """(q, q) the product of a summand's amplitudes, optionally leaving one out."""
        q = self.responses
        matrix = np.ones((q, q)) if summand.coupled else np.eye(q)
        for amplitude in summand.amplitudes:
            if amplitude != without:
                matrix = matrix * self.amplitudes[amplitude]
        return matrix

    @cached_property
    def sills(self) -> Floats:
        """(q,) the covariance of each response with itself at one point."""
        stationary = [self.elements[s.elements[0]].profile.family != "power" for s in self.summands]
        return np.asarray(np.einsum("pqq->q", self.coefficients[stationary]))

    @cached_property
    def linear(self) -> Floats | None:
        """(columns, factors) the embedding as one matrix, if it only scales the factors."""
        if self.space.lonlat or any(
            e.period is not None or e.delays is not None or e.angles.size for e in self.elements
        ):
            return None
        matrix = np.zeros((self.spans[-1, 1], len(self.space.names)))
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
            most = orders[:, element.factors].sum(axis=1).max(initial=0)
            if most and most >= element.profile.smoothness:
                raise InputError(
                    f"{element.name} is too rough for a derivative of order {most:g}; use "
                    f"Gaussian, Matern with nu > {most:g} or Power with exponent > {2 * most:g}"
                    + (", and noise in place of the Nugget" if element.name == "Nugget" else "")
                )

    def _expand(self, node: Covariance, delays: Array | None) -> list[Summand]:
        amplitude = len(self.amplitudes)
        if isinstance(node, Term):
            self.amplitudes.append(node.given()["variance"])
            self.elements.append(_element(node, self.space, delays))
            return [Summand((len(self.elements) - 1,), (amplitude,), False)]
        if isinstance(node, Coregional):
            check_coregional(node, self.space, self.responses)
            self.amplitudes.append(np.array(node.matrix))
            inner = self._expand(node.term, self._delays(node))
            return [Summand(s.elements, (amplitude, *s.amplitudes), True) for s in inner]
        expanded = [self._expand(child, delays) for child in node.children]
        if isinstance(node, Sum):
            return [summand for child in expanded for summand in child]
        if math.prod(map(len, expanded)) > MAX_PRODUCTS:
            raise InputError(f"the covariance multiplies out to more than {MAX_PRODUCTS} products")
        return [
            Summand(
                tuple(e for s in chosen for e in s.elements),
                tuple(a for s in chosen for a in s.amplitudes),
                any(s.coupled for s in chosen),
            )
            for chosen in product(*expanded)
        ]

    def _delays(self, node: Coregional) -> Array | None:
        if not node.delay:
            return None
        delays = np.zeros((self.responses, len(self.space.names) + bool(self.space.lonlat)))
        for name, values in node.delay.items():
            delays[:, self.space.index(name)] = values
        return delays


def check_coregional(node: Coregional, space: Space, responses: int) -> None:
    if node.matrix is not None and len(node.matrix) != responses:
        raise InputError(f"the Coregional matrix must be {responses} by {responses}, as the responses")
    for name, values in (node.delay or {}).items():
        if space.index(name) >= 0 and (name in space.levels or name in (space.lonlat or ())):
            raise InputError(f"a delay needs a numeric or time factor, which {name} is not")
        if len(values) != responses:
            raise InputError(f"the delay in {name} needs {responses} values, one for each response")


def term_axes(term: Term, space: Space) -> tuple[Axis, ...]:
    """The axes that a term acts on, after checking that it is valid there."""
    name, axes = type(term).__name__, space.axes_on(term.on)
    if isinstance(term, Periodic):
        if term.on is None and len(axes) > 1 and space.time_index is not None:
            axes = space.axes_on([space.names[space.time_index]])
        if len(axes) != 1 or axes[0].kind != "number":
            raise InputError("Periodic acts on one numeric or time factor; name it with on=[...]")
    dimension = sum(len(axis.coordinates) for axis in axes)
    has_category = any(axis.kind == "category" for axis in axes)
    if term.family in ("spherical", "cubic") and dimension > 3:
        raise InputError(f"{name} is not positive definite in {dimension} dimensions; use Wendland")
    if has_category and term.family in ("spherical", "cubic", "wendland"):
        raise InputError(f"{name} is not positive definite on a category; limit it with on=[...]")
    exponent = term.given().get("exponent")
    if has_category and not is_free(exponent) and exponent >= 2:  # type: ignore[operator]
        raise InputError("Power with exponent ≥ 2 is not valid on a category; limit it with on=[...]")
    return axes


def scales_by_axis(term: Term, space: Space, axes: tuple[Axis, ...]) -> tuple[Any, ...]:
    """A term's list of scales, which has one for each factor, as one for each axis."""
    scale = term.given()["scale"]
    factors = [f for axis in axes for f in axis.factors]
    order = sorted(factors) if term.on is None else list(map(space.index, term.on))
    if len(scale) != len(order):
        listed = ", ".join(space.names[factor] for factor in order)
        raise InputError(f"{type(term).__name__} has {len(scale)} scales for the factors {listed}")
    by_factor = dict(zip(order, scale, strict=True))
    if any(by_factor[axis.factors[0]] != by_factor[axis.factors[-1]] for axis in axes):
        raise InputError("longitude and latitude share one scale, in km")
    return tuple(by_factor[axis.factors[0]] for axis in axes)


def check_angles(term: Term, axes: tuple[Axis, ...], count: int) -> None:
    pairs = list(combinations(range(len(axes)), 2))
    if count > len(pairs) or any(axis.kind != "number" for pair in pairs[:count] for axis in axes[: pair[1] + 1]):
        raise InputError(
            f"{type(term).__name__} has {count} angle(s), which need that many pairs of numeric "
            "factors, first among those that it acts on"
        )


def _element(term: Term, space: Space, delays: Array | None) -> Element:
    given, axes = term.given(), term_axes(term, space)
    scale = given.get("scale", _NUGGET_SCALE)
    scales = scales_by_axis(term, space, axes) if isinstance(scale, tuple) else [scale] * len(axes)
    angles = np.atleast_1d(np.array(given.get("angle", ()), float))
    check_angles(term, axes, len(angles))
    dimension = sum(len(axis.coordinates) for axis in axes)
    shape = given.get("nu", given.get("exponent", dimension * (term.family == "wendland")))
    aliases = {"exponential": Profile("matern", 0.5), "periodic": Profile("gaussian")}
    profile = aliases.get(term.family, Profile(term.family, float(shape)))
    name = type(term).__name__ + "".join(f"({k}={given[k]:g})" for k in ("nu", "exponent") if k in given)
    return Element(name, profile, axes, np.array(scales), angles, given.get("period"), delays)
