"""An unconditional realization as a sum of random waves: the spectral method of simulation.

It is a function of place, so any part of it can be computed anywhere, in any order, with the same result.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.uncompiled.hashing import digest
from onlinekrig.field.covariances import Gaussian
from onlinekrig.field.kernel import Element
from onlinekrig.field.profiles import Profile
from onlinekrig.field.sites import Sites
from onlinekrig.field.spectra import Frequencies, frequencies

MODES = 2048  # for each product in the covariance
_CHUNK = 256  # points at a time, whose phases take 4 MB
_FRACTION_BITS = 52  # of a float64
_INT64_LIMIT = 2**63
_DIFFERENCE_STEP = 1e-3  # as a share of the covariance's shortest length


def hashed_normals(keys: Ints, seed: int) -> Floats:
    """A standard normal number for each key, the same whatever other keys there are."""
    hashes = digest(keys ^ np.int64(seed), np.zeros((len(keys), 1))).view(np.uint64)
    leading_bits = hashes >> np.uint64(64 - _FRACTION_BITS)
    uniform = (leading_bits + 0.5) / 2**_FRACTION_BITS  # never 0 or 1
    return np.asarray(ndtri(uniform))


def matrix_root(matrix: Floats) -> Floats:
    """R with R Rᵀ = matrix, which may be singular, and whose rows may be in very different units."""
    deviation = np.sqrt(matrix.diagonal())
    unit = np.where(deviation > 0, deviation, 1.0)
    strengths, directions = np.linalg.eigh(matrix / np.outer(unit, unit))
    return np.asarray(deviation[:, None] * (directions * np.sqrt(np.maximum(strengths, 0))) @ directions.T)


def _hashed_places(embedded: Floats) -> Ints:
    """A key for each point, which only equal points share."""
    return digest(np.zeros(len(embedded), np.int64), np.ascontiguousarray(embedded))


@dataclass(frozen=True)
class _White:
    """A product of nuggets alone: an independent normal at each place."""

    elements: list[Element]
    root: Floats  # (responses, responses) of the covariance between the responses
    salts: Ints  # (responses,) the seeds of the independent normals that `root` mixes

    @classmethod
    def draw(cls, elements: list[Element], matrix: Floats, random: np.random.Generator) -> "_White":
        return cls(elements, root=matrix_root(matrix), salts=random.integers(0, _INT64_LIMIT, len(matrix)))

    def at(self, z: Floats, response: int) -> Floats:
        """(n,) one response at coordinates (n, d)."""
        responses = np.full(len(z), response)
        places = _hashed_places(np.hstack([element.embed(z, responses) for element in self.elements]))
        return np.asarray(self.root[response] @ [hashed_normals(places, salt) for salt in self.salts.tolist()])


@dataclass(frozen=True)
class _Waves:
    """The waves of one product of elements. A mode's phase is the sum of its phases in each."""

    elements: list[Element]
    frequencies: list[Frequencies]  # for each element
    amplitudes: Array  # (responses, modes), complex
    salts: Ints  # (modes,) for the phases of levels and of nuggets

    @classmethod
    def draw(
        cls, elements: list[Element], matrix: Floats, extents: Floats, random: np.random.Generator, modes: int = MODES
    ) -> "_Waves":
        drawn = [_frequencies_of(element, extents, modes, random) for element in elements]
        weights = np.full(modes, 1 / modes)
        for each in drawn:
            weights *= each.weights
        # Only the phases are random: random heights too would make each realization's variogram noisier.
        turns = np.exp(2j * np.pi * random.random((len(matrix), modes)))
        return cls(
            elements=elements,
            frequencies=drawn,
            amplitudes=matrix_root(matrix) @ turns * np.sqrt(2 * weights),
            salts=random.integers(0, _INT64_LIMIT, modes),
        )

    @property
    def separable(self) -> bool:
        """Whether the phase is a sum with one part for each factor, which `across` needs."""
        has_nugget = any(element.profile.is_white for element in self.elements)
        on_sphere = any(axis.kind == "sphere" for element in self.elements for axis in element.axes)
        return not has_nugget and not on_sphere

    def phases(self, z: Floats, response: int) -> Floats:
        """(n, modes) at coordinates (n, d)."""
        total = np.zeros((len(z), len(self.salts)))
        for element, drawn in zip(self.elements, self.frequencies, strict=True):
            embedded = element.embed(z, np.full(len(z), response))
            if element.profile.is_white:
                # Times an odd number, a hash wraps round to another one: a phase for each place and mode.
                total += _hashed_places(embedded)[:, None] * (self.salts | 1) * (np.pi / _INT64_LIMIT)
                continue
            is_numeric = np.isinf(element.caps)
            total += embedded[:, is_numeric] @ drawn.omegas[:, is_numeric].T
            for column in np.flatnonzero(~is_numeric).tolist():
                normals = self._level_normals(z, element.coordinates[column])
                total += normals * (drawn.magnitudes * np.sqrt(element.caps[column] / 2))
        return total

    def _level_normals(self, z: Floats, coordinate: int) -> Floats:
        """(n, modes) a normal for each level of a category, as if each lay along an axis of its own."""
        levels, level_of_point = np.unique(z[:, coordinate], return_inverse=True)
        normals = np.array([hashed_normals(self.salts + int(level), coordinate) for level in levels])
        return normals[level_of_point]

    def at(self, z: Floats, response: int) -> Floats:
        """(n,) one response at coordinates (n, d)."""
        heights = np.abs(self.amplitudes[response])
        shifts = np.angle(self.amplitudes[response])
        values = np.empty(len(z))
        for first in range(0, len(z), _CHUNK):
            chunk = slice(first, first + _CHUNK)
            values[chunk] = np.cos(self.phases(z[chunk], response) + shifts) @ heights
        return values

    def across(self, down: Floats, along: Floats, response: int) -> Floats:
        """On a lattice, given its first column and its first row: one matrix product."""
        column_phases = self.phases(down, response)
        left = np.exp(1j * (column_phases - column_phases[0])) * self.amplitudes[response]
        right = np.exp(-1j * self.phases(along, response))
        # Viewed as pairs of floats, their product is the real part of left · conj(right).
        return np.asarray(left.view(float) @ right.view(float).T)


def _frequencies_of(element: Element, extents: Floats, modes: int, random: np.random.Generator) -> Frequencies:
    in_scales = extents[element.coordinates] / element.scales[element.axis_of_column]
    extent = float(np.linalg.norm(in_scales)) or 1.0
    # A nugget's phases come from hashes, so any profile whose weights average one can stand in for it.
    profile = Profile(Gaussian.family) if element.profile.is_white else element.profile
    return frequencies(profile, modes, len(element.axis_of_column), extent, random)


@dataclass(frozen=True)
class Realization:
    """One draw of the zero-mean field. For an intrinsic covariance, it is right up to the drift."""

    prior: Prior
    waves: list[_Waves | _White]  # for each product in the covariance
    steps: Floats  # (d,) over which derivatives are differenced

    @classmethod
    def draw(cls, prior: Prior, extents: Floats, random: np.random.Generator) -> "Realization":
        """A new realization. `extents` (coordinates,) is the size of the region of interest."""
        kernel = prior.kernel
        waves: list[_Waves | _White] = []
        for summand, matrix in zip(kernel.summands, kernel.coefficients, strict=True):
            elements = kernel.elements_of(summand)
            if all(element.profile.is_white for element in elements):
                waves.append(_White.draw(elements, matrix, random))
            else:
                waves.append(_Waves.draw(elements, matrix, extents, random))
        # Along a factor where the covariance has no length of its own, the region's stands in.
        region = np.where(extents > 0, extents, 1.0)[: len(prior.resolution)]
        lengths = np.where(np.isfinite(prior.resolution), prior.resolution, region)
        return cls(prior, waves, steps=_DIFFERENCE_STEP * lengths)

    def at(self, sites: Sites) -> Floats:
        """(n,) the value of each functional. It costs O(modes) for each point, and each node of a block."""
        if sites.all_plain:
            return self._at_points(sites.x, sites.response, spread=np.zeros(sites.x.shape, bool))
        values = np.zeros(len(sites))
        for atoms in self.prior.atoms_of(sites):
            at_atoms = sum(
                weight * self._at_points(atoms.x + offset, atoms.response, atoms.spread)
                for offset, weight in self._stencil(atoms.orders)
            )
            values += np.bincount(atoms.owner, at_atoms * atoms.weight, len(sites))
        return values

    def on_lattice(self, x: Floats, response: int) -> Floats:
        """(rows, columns) at points (rows, columns, d) where each factor varies along one side only."""
        rows, columns, factors = x.shape
        space = self.prior.kernel.space
        total = np.zeros((rows, columns))
        for waves in self.waves:
            if isinstance(waves, _Waves) and waves.separable:
                total += waves.across(space.coordinates(x[:, 0]), space.coordinates(x[0]), response)
            else:
                total += waves.at(space.coordinates(x.reshape(-1, factors)), response).reshape(rows, columns)
        return total

    def _stencil(self, orders: tuple[int, ...]) -> list[tuple[Floats, float]]:
        """The offsets and weights of the central difference for a derivative of these orders."""
        stencil = [(np.zeros(len(orders)), 1.0)]
        for column in np.repeat(np.arange(len(orders)), orders):
            step = np.zeros(len(orders))
            step[column] = self.steps[column]
            stencil = [
                (offset + sign * step, sign * weight / (2 * step[column]))
                for offset, weight in stencil
                for sign in (1, -1)
            ]
        return stencil

    def _at_points(self, x: Floats, response: Ints, spread: Bools) -> Floats:
        """(n,) point values. `spread` (n, d) says along which factors a point stands for a stretch."""
        z = self.prior.kernel.space.coordinates(x)
        values = np.zeros(len(x))
        for waves in self.waves:
            nuggets = [element for element in waves.elements if element.profile.is_white]
            nugget_factors = [factor for element in nuggets for factor in element.factors]
            averages_out = spread[:, nugget_factors].any(axis=1)
            for own in np.unique(response).tolist():
                chosen = (response == own) & ~averages_out
                values[chosen] += waves.at(z[chosen], own)
        return values


class Ensemble:
    """Many rough draws of one response's zero-mean field, at little more than the cost of one `Realization`.

    They share their waves, and give each a normal height of their own (Rahimi and Recht, 2007).
    `size` is the number of draws and that of the waves.
    """

    def __init__(
        self, prior: Prior, response: int, extents: Floats, size: tuple[int, int], random: np.random.Generator
    ) -> None:
        count, modes = size
        kernel = prior.kernel
        self._space = kernel.space
        self._response = response
        self._count = count
        self._waves = [
            _Waves.draw(kernel.elements_of(summand), matrix, extents, random, modes)
            for summand, matrix in zip(kernel.summands, kernel.coefficients, strict=True)
        ]
        self._heights = [
            random.normal(size=(count, modes)) * np.abs(waves.amplitudes[response]) for waves in self._waves
        ]

    def at(self, x: Floats) -> Floats:
        """(count, n) the values at points (n, d)."""
        z = self._space.coordinates(x)
        values = np.zeros((self._count, len(x)))
        for waves, heights in zip(self._waves, self._heights, strict=True):
            shifts = np.angle(waves.amplitudes[self._response])
            for first in range(0, len(z), _CHUNK):
                chunk = slice(first, first + _CHUNK)
                values[:, chunk] += heights @ np.cos(waves.phases(z[chunk], self._response) + shifts).T
        return values
