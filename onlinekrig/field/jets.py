"""Derivatives of any order, by arithmetic on truncated Taylor series (jets).

A jet is an array (m₁ + 1, ..., mᵥ + 1, n): for n points, the Taylor coefficients in v variables.
This is Taylor-mode automatic differentiation; see Griewank and Walther, "Evaluating Derivatives".
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.field.kernel import Element, Kernel
from onlinekrig.field.space import EARTH_RADIUS_KM, Space


class PointDerivatives(NamedTuple):
    """The same derivative of the field at n points."""

    x: Floats  # (n, d)
    response: Ints  # (n,)
    orders: Sequence[int]  # along each factor


def _constant_term(jet: Floats) -> tuple[int, ...]:
    """The index of a jet's values."""
    return (0,) * (jet.ndim - 1)


def _orders(jet: Floats) -> tuple[int, ...]:
    """The highest power of each variable that a jet holds."""
    return tuple(size - 1 for size in jet.shape[:-1])


def multiply(a: Floats, b: Floats) -> Floats:
    """The jet of a product: each term of a shifts b by its powers, and what passes the end is dropped."""
    sizes = a.shape[:-1]
    result = np.zeros_like(a)
    for powers in np.ndindex(sizes):
        if a[powers].any():
            kept = tuple(slice(size - power) for size, power in zip(sizes, powers, strict=True))
            shifted = tuple(slice(power, None) for power in powers)
            result[shifted] += a[powers] * b[kept]
    return result


def compose(function: Callable[[Floats, int], Floats], jet: Floats) -> Floats:
    """The jet of f(jet), where `function(values, m)` is the m-th derivative of f. By Horner's rule."""
    constant = _constant_term(jet)
    step = jet.copy()
    step[constant] = 0
    result = np.zeros_like(jet)
    for order in reversed(range(sum(_orders(jet)) + 1)):
        result = multiply(result, step)
        result[constant] += function(jet[constant], order) / math.factorial(order)
    return result


def top_derivative(jet: Floats) -> Floats:
    """(n,) the mixed derivative of the highest order that the jet holds."""
    orders = _orders(jet)
    return np.asarray(jet[orders] * math.prod(map(math.factorial, orders)))


def seed(x: Floats, orders: Sequence[int], before: Sequence[int] = (), after: Sequence[int] = ()) -> list[Floats]:
    """One jet for each column of x. Each column with an order above zero is a variable.

    `before` and `after` leave room for the variables of another point, which has those orders.
    """
    sizes = tuple(order + 1 for order in (*before, *orders, *after) if order > 0)
    variable = np.count_nonzero(before)
    jets = []
    for column, order in enumerate(orders):
        jet = np.zeros((*sizes, len(x)))
        jet[_constant_term(jet)] = x[:, column]
        if order > 0:
            linear_term = [0] * len(sizes)
            linear_term[variable] = 1
            jet[tuple(linear_term)] = 1
            variable += 1
        jets.append(jet)
    return jets


def coordinate_jets(space: Space, factors: list[Floats]) -> list[Floats]:
    """`Space.coordinates`, on jets."""
    if space.lonlat is None:
        return factors
    lon, lat = map(space.index, space.lonlat)
    cos_lon, sin_lon = _cosine_and_sine(np.radians(factors[lon]))
    cos_lat, sin_lat = _cosine_and_sine(np.radians(factors[lat]))
    jets = [*factors, EARTH_RADIUS_KM * sin_lat]
    jets[lon] = EARTH_RADIUS_KM * multiply(cos_lat, cos_lon)
    jets[lat] = EARTH_RADIUS_KM * multiply(cos_lat, sin_lon)
    return jets


def derivative_covariance(kernel: Kernel, first: PointDerivatives, second: PointDerivatives) -> Floats:
    """(n,) the covariance of each of the first derivatives with its counterpart among the second."""
    first_jets = coordinate_jets(kernel.space, seed(first.x, first.orders, after=second.orders))
    second_jets = coordinate_jets(kernel.space, seed(second.x, second.orders, before=first.orders))
    gaps = [a - b for a, b in zip(first_jets, second_jets, strict=True)]
    profiles = [
        compose(element.profile, _squared_distance(element, gaps, first.response, second.response))
        for element in kernel.elements
    ]
    total = np.zeros(len(first.x))
    for summand, matrix in zip(kernel.summands, kernel.coefficients, strict=True):
        jet = reduce(multiply, (profiles[element] for element in summand.elements))
        total += matrix[first.response, second.response] * top_derivative(jet)
    return total


def _squared_distance(element: Element, gaps: list[Floats], first_response: Ints, second_response: Ints) -> Floats:
    """The jet of an element's r², from those of the gaps in every coordinate."""
    own = np.array([gaps[coordinate] for coordinate in element.coordinates])
    constant = _constant_term(own[0])
    if element.delays is not None:
        for jet, coordinate in zip(own, element.coordinates, strict=True):
            jet[constant] -= element.delays[first_response, coordinate] - element.delays[second_response, coordinate]
    if element.period is not None:
        _, sine = _cosine_and_sine(np.pi * own[0] / element.period)
        half_chord = sine / element.scales[0]
        return 4 * multiply(half_chord, half_chord)
    total = np.zeros_like(own[0])
    for column, cap in zip(np.tensordot(element.matrix, own, 1), element.caps, strict=True):
        square = multiply(column, column)
        square[constant] = np.minimum(square[constant], cap)
        total += square
    return np.asarray(total)


def _sine_derivative(values: Floats, order: int) -> Floats:
    """The derivatives go round: sin, cos, -sin, -cos."""
    return (-1.0) ** (order // 2) * (np.cos(values) if order % 2 else np.sin(values))


def _cosine_derivative(values: Floats, order: int) -> Floats:
    return _sine_derivative(values, order + 1)


def _cosine_and_sine(angle: Floats) -> tuple[Floats, Floats]:
    return compose(_cosine_derivative, angle), compose(_sine_derivative, angle)
