"""Chebyshev series over a box, of many functions at once.

See Trefethen, "Approximation Theory and Approximation Practice", for how fast their coefficients fall.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints

# The nodes along each side, by the number of factors that vary. More would save fewer near rows than they add terms.
NODES_ALONG = {1: 32, 2: 22, 3: 12}
_WITNESSES = 2  # so many of the highest degrees show whether a series has converged; by symmetry, one may vanish


class Box:
    """The smallest box around points that differ in the `varying` factors, with a lattice of Chebyshev nodes.

    Nodes and terms are both numbered in C order.
    """

    def __init__(self, x: Floats, varying: Ints) -> None:
        self.varying = varying
        self.side = NODES_ALONG[len(varying)]
        self.shape = (self.side,) * len(varying)
        self._any_point = x[0]
        low = np.array([x[:, factor].min() for factor in varying])
        high = np.array([x[:, factor].max() for factor in varying])
        self._middle, self._half = (low + high) / 2, (high - low) / 2
        angle = np.pi / (self.side - 1)
        # The extremal points, which include the edges, as that is where far rows are nearest.
        self._ticks = self._middle[:, None] + self._half[:, None] * np.cos(np.arange(self.side) * angle)

    @property
    def is_resolved(self) -> bool:
        """Whether floating point tells the nodes apart, as it does not along a side of hardly any length."""
        return bool((np.diff(self._ticks) < 0).all())

    @cached_property
    def nodes(self) -> Floats:
        """(nodes, factors)."""
        nodes = np.tile(self._any_point, (self.side ** len(self.varying), 1))
        for factor, ticks, positions in zip(self.varying, self._ticks, _terms(self.shape).along, strict=True):
            nodes[:, factor] = ticks[positions]
        return nodes

    def degrees(self, terms: Ints) -> Ints:
        """(varying, terms) the degree of these terms along each side."""
        return _terms(self.shape).along[:, terms]

    def coefficients(self, at_nodes: Floats) -> Floats:
        """(terms, functions) from their values (nodes, functions)."""
        return along_each_side(self._interpolation, at_nodes)

    def polynomials(self, places: Floats) -> Floats:
        """(varying, degrees, n) each side's polynomials, at (varying, n) places."""
        unit = (places - self._middle[:, None]) / self._half[:, None]
        values = np.empty((len(unit), self.side, unit.shape[1]))
        values[:, 0], values[:, 1] = 1.0, unit
        # T(k + j) = 2 T(k) T(j) - T(k - j) doubles the degree at each step.
        known = 1
        while new := min(known, self.side - 1 - known):
            higher = values[:, known + 1 : known + new + 1]
            np.multiply(2 * values[:, known, None], values[:, 1 : new + 1], out=higher)
            higher -= values[:, known - new : known][:, ::-1]
            known += new
        return values

    def restriction(self, outer: "Box") -> Floats:
        """(varying, degrees, degrees) for each side, the matrix from coefficients over `outer` to those over this."""
        return np.triu(self._interpolation @ outer.polynomials(self._ticks).swapaxes(1, 2))

    def corners_among(self, x: Floats) -> Ints:
        """The position of the point that lies farthest towards each corner."""
        signs = 2.0 * np.indices((2,) * len(self.varying)).reshape(len(self.varying), -1).T - 1
        return np.asarray((signs / self._half @ (x[:, self.varying] - self._middle).T).argmax(axis=1))

    def evaluate(self, coefficients: Floats, polynomials: Floats) -> Floats:
        """(n,) one function with these (terms,) coefficients, where the `polynomials` were taken."""
        values = coefficients.reshape(-1, self.side) @ polynomials[-1]
        for along in polynomials[-2::-1]:
            values = np.einsum("ijn,jn->in", values.reshape(-1, *along.shape), along)
        return np.asarray(values[0])

    def unresolved(self, coefficients: Floats) -> Floats:
        """The size of the highest coefficients of each function, which is about the error of its whole series."""
        return np.asarray(np.abs(coefficients[_terms(self.shape).is_witness]).sum(axis=0))

    def truncation(self, is_large: Bools, rough: Bools, wanted: Bools) -> tuple[Ints, Bools]:
        """Which terms to keep, and which functions to count as rough, so that together they are fewest.

        No other function loses a coefficient that `is_large` (terms, functions). The functions that are `rough`
        already stay so, and the `wanted` terms are kept.
        """
        _, degree, counts, _ = _terms(self.shape)
        needed = (is_large * degree[:, None]).max(axis=0)
        needed[rough] = self.side
        candidates = np.arange(min(degree[wanted].max(initial=0), self.side - 1), self.side)
        sizes = counts[candidates] + (needed > candidates[:, None]).sum(axis=1)
        rough = needed > candidates[sizes.argmin()]
        is_kept = (is_large & ~rough).any(axis=1) | wanted
        is_kept[0] = True
        return np.flatnonzero(is_kept), rough

    @cached_property
    def _interpolation(self) -> Floats:
        """(varying, degrees, nodes) for the nodes as they were rounded, which matters far from the origin."""
        return np.asarray(np.linalg.inv(self.polynomials(self._ticks).swapaxes(1, 2)), float)


def along_each_side(matrices: Floats, values: Floats) -> Floats:
    """The Kronecker product of (sides, m, m) matrices, times (m ** sides, functions) values."""
    side = matrices.shape[1]
    count, functions = values.shape
    for done, matrix in enumerate(matrices):
        values = matrix @ values.reshape(side**done, side, count // side ** (done + 1) * functions)
    return values.reshape(count, functions)


class _Terms(NamedTuple):
    along: Ints  # (sides, terms) the degree along each side
    degree: Ints  # the Euclidean length of those along the sides, by which the coefficients of a radial function fall
    counts: Ints  # of the terms up to each degree
    is_witness: Bools


@cache
def _terms(shape: tuple[int, ...]) -> _Terms:
    along = np.indices(shape).reshape(len(shape), -1)
    degree = np.ceil(np.linalg.norm(along, axis=0)).astype(np.uint8)
    return _Terms(along, degree, np.cumsum(np.bincount(degree)), along.max(axis=0) >= shape[0] - _WITNESSES)
