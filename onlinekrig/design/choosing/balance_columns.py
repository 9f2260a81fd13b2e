"""How alike two runs are in one factor, for measuring the balance of a design.

A column turns a factor's coordinates into codes, and has a kernel on those whose mean over the factor is zero.
Summed over all pairs of runs, the kernel is least if the factor is evenly covered. The sum of the product of two
kernels is least if the two factors are orthogonal.
"""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats

_CONTEXT_WIDTH = 0.2  # in the unit cube; runs this near in a held factor count as of one context


@dataclass(frozen=True)
class FewLevels:
    """A category, or a number with few settings. A code is the number of a setting."""

    settings: Floats  # ascending coordinates
    is_ordered: bool

    def codes(self, coordinates: Floats) -> Floats:
        """An earlier run between two settings counts for the nearer one."""
        return np.asarray(np.searchsorted((self.settings[1:] + self.settings[:-1]) / 2, coordinates), float)

    def coordinates(self, codes: Floats) -> Floats:
        return np.asarray(self.settings[codes.astype(int)])

    def kernel(self, first: Floats, second: Floats) -> Floats:
        """The sum over all contrasts, as in the word length pattern of Xu and Wu; a trend counts once more."""
        count = len(self.settings)
        alike = (count * (first == second) - 1) / np.sqrt(max(count - 1, 1))
        if self.is_ordered and count > 2:
            middle, variance = (count - 1) / 2, (count**2 - 1) / 12
            alike = alike + (first - middle) * (second - middle) / variance
        return np.asarray(alike)

    def filling(self, taken: Floats, size: int, random: np.random.Generator) -> Floats:
        """Codes for new runs, which even out those that are taken."""
        return _least_filled(taken, len(self.settings), size, random)


@dataclass(frozen=True)
class ManyValues:
    """A continuous factor, or one with many steps. A code is the share of a reference sample that lies below."""

    places: Floats  # ascending coordinates
    shares: Floats

    @classmethod
    def like(cls, sample: Floats) -> "ManyValues":
        places, counts = np.unique(sample, return_counts=True)
        return cls(places, (np.cumsum(counts) - counts / 2) / len(sample))

    def codes(self, coordinates: Floats) -> Floats:
        return np.asarray(np.interp(coordinates, self.places, self.shares))

    def coordinates(self, codes: Floats) -> Floats:
        return np.asarray(np.interp(codes, self.shares, self.places))

    def kernel(self, first: Floats, second: Floats) -> Floats:
        """That of the unanchored discrepancy, scaled so that a trend counts as much as an on/off factor."""
        gap = np.abs(first - second)
        return np.asarray(12 * (first - 0.5) * (second - 0.5) + 6 * gap * (gap - 1) + 1)

    def filling(self, taken: Floats, size: int, random: np.random.Generator) -> Floats:
        """Codes for new runs, in the slices of a Latin hypercube that the taken ones leave empty."""
        slices = len(taken) + size
        chosen = _least_filled(np.minimum(taken * slices, slices - 1), slices, size, random)
        return (chosen + random.random(size)) / slices


@dataclass(frozen=True)
class Held:
    """A factor that is held. It makes the earlier runs of the same context count for more."""

    def codes(self, coordinates: Floats) -> Floats:
        return coordinates

    def kernel(self, first: Floats, second: Floats) -> Floats:
        return np.asarray(2 * np.exp(-(((first - second) / _CONTEXT_WIDTH) ** 2)) - 1)


Column = FewLevels | ManyValues | Held


def _least_filled(taken: Floats, bins: int, size: int, random: np.random.Generator) -> Floats:
    """The bins of `size` new runs in a random order, each put where there are fewest."""
    counts = np.bincount(taken.astype(int), minlength=bins) + random.random(bins)  # the fraction breaks ties
    chosen = np.empty(size)
    for run in range(size):
        chosen[run] = emptiest = counts.argmin()
        counts[emptiest] += 1
    return random.permutation(chosen)


def orthogonal_array(size: int) -> Floats | None:
    """(size, size - 1) balanced and orthogonal columns of 0 and 1, if there is a simple way to make them."""
    matrix = _hadamard(size) if size % 4 == 0 else None
    return None if matrix is None else np.asarray((matrix * matrix[:, :1])[:, 1:] > 0, float)


def _hadamard(size: int) -> Floats | None:
    """A square matrix of ±1 with orthogonal columns, by Paley's two constructions or by doubling."""
    pair = np.array([[1.0, 1.0], [1.0, -1.0]])
    if size % 4:
        return None
    if _is_prime(size - 1):
        return _conference(size - 1) + np.eye(size)
    if size % 8 and _is_prime(size // 2 - 1):
        return np.asarray(np.kron(_conference(size // 2 - 1), pair) + np.kron(np.eye(size // 2), [[1, -1], [-1, -1]]))
    half = _hadamard(size // 2)
    return None if half is None else np.asarray(np.kron(pair, half))


def _conference(prime: int) -> Floats:
    """Whether each difference is a square modulo the prime, as ±1, with a border."""
    numbers = np.arange(prime)
    signs = np.where(np.isin(numbers, numbers**2 % prime), 1.0, -1.0)
    signs[0] = 0
    matrix = np.ones((prime + 1, prime + 1))
    matrix[1:, 1:] = signs[(numbers[:, None] - numbers) % prime]
    matrix[:, 0] = signs[-1] * (np.arange(prime + 1) > 0)
    return matrix


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, number))
