"""Derivatives of any order, by arithmetic on truncated Taylor series (jets).

A jet is an array (m₁ + 1, ..., mᵥ + 1, n): for n points, the Taylor coefficients in v variables.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.field.kernel import Element, Kernel
from onlinekrig.field.space import EARTH_RADIUS_KM, Space


def multiply(a: Floats, b: Floats) -> Floats:
    result = np.zeros_like(a)
    for at in np.ndindex(a.shape[:-1]):
        if a[at].any():
            kept = tuple(slice(size - start) for size, start in zip(a.shape, at, strict=False))
            result[tuple(slice(start, None) for start in at)] += a[at] * b[kept]
    return result


def compose(function: Callable[[Floats, int], Floats], jet: Floats) -> Floats:
    """The jet of f(jet), where `function(values, m)` is the m-th derivative of f."""
    constant = (0,) * (jet.ndim - 1)
    step = jet.copy()
    step[constant] = 0
    result = np.zeros_like(jet)
    for order in range(sum(size - 1 for size in jet.shape[:-1]), -1, -1):
        result = multiply(result, step)
        result[constant] += function(jet[constant], order) / math.factorial(order)
    return result


def top_derivative(jet: Floats) -> Floats:
    """(n,) the mixed derivative of the highest order that the jet holds."""
    orders = tuple(size - 1 for size in jet.shape[:-1])
    return np.asarray(jet[orders] * math.prod(map(math.factorial, orders)))


def seed(x: Floats, orders: Sequence[int], before: Sequence[int] = (), after: Sequence[int] = ()) -> list[Floats]:
    """One jet for each column of x. `before` and `after` leave room for another point's orders."""
    shape = tuple(order + 1 for order in (*before, *orders, *after) if order)
    variable = np.count_nonzero(before)
    jets = []
    for column, order in enumerate(orders):
        jet = np.zeros((*shape, len(x)))
        jet[(0,) * len(shape)] = x[:, column]
        if order:
            jet[tuple(int(at == variable) for at in range(len(shape)))] = 1
            variable += 1
        jets.append(jet)
    return jets


def coordinate_jets(space: Space, factors: list[Floats]) -> list[Floats]:
    """`Space.coordinates`, on jets."""
    if space.lonlat is None:
        return factors
    lon, lat = map(space.index, space.lonlat)
    (cos_lon, sin_lon), (cos_lat, sin_lat) = (_circle(np.radians(factors[i])) for i in (lon, lat))
    jets = [*factors, EARTH_RADIUS_KM * sin_lat]
    jets[lon] = EARTH_RADIUS_KM * multiply(cos_lat, cos_lon)
    jets[lat] = EARTH_RADIUS_KM * multiply(cos_lat, sin_lon)
    return jets


def derivative_covariance(
    kernel: Kernel, first: tuple[Floats, Ints, Sequence[int]], second: tuple[Floats, Ints, Sequence[int]]
) -> Floats:
    """(n,) covariances of n pairs of derivatives; each side is (points, responses, orders)."""
    (xa, ra, orders_a), (xb, rb, orders_b) = first, second
    za = coordinate_jets(kernel.space, seed(xa, orders_a, after=orders_b))
    zb = coordinate_jets(kernel.space, seed(xb, orders_b, before=orders_a))
    gaps = [a - b for a, b in zip(za, zb, strict=True)]
    profiles = [compose(e.profile, _squared_distance(e, gaps, ra, rb)) for e in kernel.elements]
    total = np.zeros(len(xa))
    for summand, matrix in zip(kernel.summands, kernel.coefficients, strict=True):
        jet = reduce(multiply, (profiles[element] for element in summand.elements))
        total += matrix[ra, rb] * top_derivative(jet)
    return total


def _squared_distance(element: Element, gaps: list[Floats], ra: Ints, rb: Ints) -> Floats:
    own = np.array([gaps[coordinate] for coordinate in element.coordinates])
    constant = (0,) * (own.ndim - 2)
    if element.delays is not None:
        for jet, coordinate in zip(own, element.coordinates, strict=True):
            jet[constant] -= element.delays[ra, coordinate] - element.delays[rb, coordinate]
    if element.period is not None:
        half_chord = _circle(np.pi * own[0] / element.period)[1] / element.scales[0]
        return 4 * multiply(half_chord, half_chord)
    total = np.zeros_like(own[0])
    for column, cap in zip(np.tensordot(element.matrix, own, 1), element.caps, strict=True):
        square = multiply(column, column)
        square[constant] = np.minimum(square[constant], cap)
        total += square
    return np.asarray(total)


def _circle(angle: Floats) -> tuple[Floats, Floats]:
    def sine(values: Floats, order: int) -> Floats:
        return (-1.0) ** (order // 2) * (np.cos(values) if order % 2 else np.sin(values))

    return compose(lambda values, order: sine(values, order + 1), angle), compose(sine, angle)
