"""An unconditional realization as a sum of random waves. It is a function of place, so any part of
it can be computed anywhere, in any order, with the same result.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.compiled.hashing import digest
from onlinekrig.engines.prior import Prior
from onlinekrig.field.atoms import expand
from onlinekrig.field.kernel import Element
from onlinekrig.field.profiles import Profile
from onlinekrig.field.sites import Sites
from onlinekrig.field.spectra import frequencies

MODES = 2048  # for each product in the covariance
_CHUNK = 256


def hashed_normals(keys: Ints, seed: int) -> Floats:
    """A standard normal number for each key, the same whatever other keys there are."""
    bits = digest(keys ^ np.int64(seed), np.zeros((len(keys), 1))).view(np.uint64) >> np.uint64(12)
    return np.asarray(ndtri((bits + 0.5) / 2**52))


def matrix_root(matrix: Floats) -> Floats:
    """R with R Rᵀ = matrix, which may be singular, and whose rows may be in very different units."""
    deviation = np.sqrt(matrix.diagonal())
    unit = np.where(deviation > 0, deviation, 1.0)
    strengths, directions = np.linalg.eigh(matrix / np.outer(unit, unit))
    return np.asarray(deviation[:, None] * (directions * np.sqrt(np.maximum(strengths, 0))) @ directions.T)


@dataclass(frozen=True)
class _White:
    """A product of nuggets alone: an independent normal at each place."""

    elements: list[Element]
    root: Floats  # (responses, responses)
    salts: Ints  # (responses,)

    @classmethod
    def draw(cls, elements: list[Element], matrix: Floats, _: Floats, random: np.random.Generator) -> "_White":
        return cls(elements, matrix_root(matrix), random.integers(0, 2**63, len(matrix)))

    def at(self, z: Floats, response: int) -> Floats:
        embedded = np.hstack([element.embed(z, np.full(len(z), response)) for element in self.elements])
        places = digest(np.zeros(len(z), np.int64), np.ascontiguousarray(embedded))
        return np.asarray(self.root[response] @ [hashed_normals(places, salt) for salt in self.salts.tolist()])


@dataclass(frozen=True)
class _Waves:
    """The waves of one product of elements."""

    elements: list[Element]
    omegas: list[Floats]  # for each element (modes, columns)
    magnitudes: list[Floats]  # for each element (modes,) the spread that its frequencies were drawn with
    amplitudes: Array  # (responses, modes), complex
    salts: Ints  # (modes,) for the phases of levels and of nuggets

    @classmethod
    def draw(cls, elements: list[Element], matrix: Floats, extents: Floats, random: np.random.Generator) -> "_Waves":
        omegas, magnitudes, weights = [], [], np.full(MODES, 1 / MODES)
        for element in elements:
            columns = len(element.axis_of_column)
            extent = float(np.linalg.norm(extents[element.coordinates] / element.scales[element.axis_of_column])) or 1.0
            profile = Profile("gaussian") if element.profile.family == "nugget" else element.profile
            omega, magnitude, weight = frequencies(profile, MODES, columns, extent, random)
            omegas.append(omega)
            magnitudes.append(magnitude)
            weights *= weight
        # Only the phases are random: random heights too would make each realization's variogram noisier.
        turns = np.exp(2j * np.pi * random.random((len(matrix), MODES)))
        amplitudes = matrix_root(matrix) @ turns * np.sqrt(2 * weights)
        return cls(elements, omegas, magnitudes, amplitudes, random.integers(0, 2**63, MODES))

    @property
    def separable(self) -> bool:
        return all(
            e.profile.family != "nugget" and all(axis.kind != "sphere" for axis in e.axes) for e in self.elements
        )

    def phases(self, z: Floats, response: int) -> Floats:
        """(n, modes) at coordinates (n, d)."""
        total = np.zeros((len(z), len(self.salts)))
        for element, omega, magnitude in zip(self.elements, self.omegas, self.magnitudes, strict=True):
            embedded = element.embed(z, np.full(len(z), response))
            if element.profile.family == "nugget":
                places = digest(np.zeros(len(z), np.int64), np.ascontiguousarray(embedded))
                total += places[:, None] * (self.salts | 1) * (np.pi / 2**63)
                continue
            numeric = np.isinf(element.caps)
            total += embedded[:, numeric] @ omega[:, numeric].T
            for column in np.flatnonzero(~numeric).tolist():  # levels sit at the corners of a simplex
                levels, which = np.unique(z[:, element.coordinates[column]], return_inverse=True)
                corners = np.array(
                    [hashed_normals(self.salts + int(level), element.coordinates[column]) for level in levels]
                )
                total += corners[which] * (magnitude * np.sqrt(element.caps[column] / 2))
        return total

    def at(self, z: Floats, response: int) -> Floats:
        size, angle = np.abs(self.amplitudes[response]), np.angle(self.amplitudes[response])
        chunks = (z[first : first + _CHUNK] for first in range(0, len(z), _CHUNK))
        return np.concatenate([np.empty(0), *(np.cos(self.phases(chunk, response) + angle) @ size for chunk in chunks)])

    def across(self, down: Floats, along: Floats, response: int) -> Floats:
        """On a lattice, given its first column and its first row: one matrix product."""
        first = self.phases(down, response)
        left, right = (
            np.exp(1j * (first - first[0])) * self.amplitudes[response],
            np.exp(-1j * self.phases(along, response)),
        )
        return np.asarray(left.view(float) @ right.view(float).T)


@dataclass(frozen=True)
class Realization:
    """Of the zero-mean field. For an intrinsic covariance, it is right up to the drift."""

    prior: Prior
    waves: list[_Waves | _White]
    steps: Floats  # over which derivatives are differenced

    @classmethod
    def draw(cls, prior: Prior, extents: Floats, random: np.random.Generator) -> "Realization":
        """`extents` (coordinates,) is the size of the region of interest."""
        kernel, waves = prior.kernel, list[_Waves | _White]()
        for summand, matrix in zip(kernel.summands, kernel.coefficients, strict=True):
            elements = [kernel.elements[at] for at in summand.elements]
            white = all(element.profile.family == "nugget" for element in elements)
            waves.append((_White.draw if white else _Waves.draw)(elements, matrix, extents, random))
        lengths = np.where(
            np.isfinite(prior.resolution),
            prior.resolution,
            np.where(extents > 0, extents, 1.0)[: len(prior.resolution)],
        )
        return cls(prior, waves, 1e-3 * lengths)

    def at(self, sites: Sites) -> Floats:
        """O(modes) for each point, and for each node of a block."""
        if sites.all_plain:
            return self._at_points(sites.x, sites.response, np.zeros(sites.x.shape, bool))
        space, values = self.prior.kernel.space, np.zeros(len(sites))
        for atoms in expand(sites, self.prior.resolution, space.index(space.lonlat[1]) if space.lonlat else None):
            stencil = [(np.zeros(sites.x.shape[1]), 1.0)]
            for column in np.repeat(np.arange(len(atoms.orders)), atoms.orders):
                step = np.eye(len(atoms.orders))[column] * self.steps[column]
                stencil = [(at + sign * step, sign * w / (2 * step[column])) for at, w in stencil for sign in (1, -1)]
            each = sum(
                weight * self._at_points(atoms.x + offset, atoms.response, atoms.spread) for offset, weight in stencil
            )
            values += np.bincount(atoms.owner, each * atoms.weight, len(sites))
        return values

    def on_lattice(self, x: Floats, response: int) -> Floats:
        """(rows, columns) at points (rows, columns, d) where each factor varies along one side only."""
        total, (rows, columns, d) = np.zeros(x.shape[:2]), x.shape
        space = self.prior.kernel.space
        for waves in self.waves:
            if isinstance(waves, _Waves) and waves.separable:
                total += waves.across(space.coordinates(x[:, 0]), space.coordinates(x[0]), response)
            else:
                total += waves.at(space.coordinates(x.reshape(-1, d)), response).reshape(rows, columns)
        return total

    def _at_points(self, x: Floats, response: Ints, spread: Array) -> Floats:
        z, values = self.prior.kernel.space.coordinates(x), np.zeros(len(x))
        for waves in self.waves:
            nuggets = [
                factor for element in waves.elements if element.profile.family == "nugget" for factor in element.factors
            ]
            for own in np.unique(response).tolist():
                chosen = (response == own) & ~spread[:, nuggets].any(axis=1)  # a nugget averages out in a block
                values[chosen] += waves.at(z[chosen], own)
        return values
