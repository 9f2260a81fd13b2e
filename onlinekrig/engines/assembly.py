"""Small kriging systems written out in full, for functionals and for correlated errors."""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.compiled.local import predict_assembled
from onlinekrig.engines.prior import Estimates, Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.field.sites import Sites


class Systems(NamedTuple):
    """t systems of k neighbours and, last, a target."""

    gram: Floats  # (t, k + 1, k + 1) without the noise
    noise: Floats  # (t, k + 1) each neighbour's own
    basis: Floats  # (t, k + 1, terms)
    y: Floats  # (t, k)
    used: Bools  # (t, k)

    def solve(self, prior: Prior) -> tuple[Estimates, Floats]:
        """Also returns (t, 2, k + 1): the weights of the error, and the dual coefficients."""
        t, size = self.noise.shape
        gram = self.gram.copy()
        gram[:, np.arange(size), np.arange(size)] += self.noise
        out, status, weights = np.empty((2, t)), np.empty(t, np.uint8), np.zeros((t, 2, size))
        predict_assembled(gram, self.basis, self.y, self.used, prior.compiled_drift.essential, out, status, weights)
        return Estimates(out[0], out[1], status), weights


def chunk_size(neighbors: int) -> int:
    """How many systems to write out at a time."""
    return max((1 << 20) // (neighbors + 1) ** 2, 1)


def without_repeats(neighbours: Ints) -> Ints:
    ordered = np.sort(neighbours, axis=1)
    ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]] = -1
    return ordered


def assemble(
    prior: Prior, origin: Floats, rows: Rows, which: Ints, targets: Sites, channels: Ints | None = None
) -> Systems:
    """`which` (t, k) lists rows, -1 for none. With `channels`, targets share correlated errors."""
    t, k = which.shape
    used, picked = which >= 0, np.maximum(which, 0)
    gram, noise = np.zeros((t, k + 1, k + 1)), np.zeros((t, k + 1))
    basis, y = np.zeros((t, k + 1, len(prior.drift))), np.zeros((t, k))
    centre = prior.drift.centre(targets.x)
    gram[:, k, k], basis[:, k] = prior.variance(targets, origin), prior.basis(targets, centre)
    if len(rows):
        sites = rows.sites
        gram[:, :k, :k] = _among_neighbours(prior, origin, sites, picked)
        target, column = np.nonzero(used)
        gram[target, column, k] = prior.pairs(sites, which[used], targets, target, origin)
        if prior.noise.batches:
            own = rows.channel[picked]
            gram[:, :k, :k] += prior.noise.shared(own[:, :, None], own[:, None]) * (1 - np.eye(k))
            if channels is not None:
                gram[:, :k, k] += prior.noise.shared(own, channels[:, None])
        gram[:, k, :k] = gram[:, :k, k]
        noise[:, :k], basis[:, :k] = (prior.noise.of(rows)[picked], prior.basis(sites, centre)[picked])
        y = (rows.y - prior.known_part(sites))[picked]
    return Systems(gram, noise, basis, y, used)


def _among_neighbours(prior: Prior, origin: Floats, sites: Sites, picked: Ints) -> Floats:
    t, k = picked.shape
    if len(sites) ** 2 <= t * k * k * (4 if sites.all_plain else 1):
        return prior.cross(sites, sites, origin)[picked[:, :, None], picked[:, None]]
    i, j = np.triu_indices(k)
    gram = np.empty((t, k, k))
    gram[:, i, j] = gram[:, j, i] = prior.pairs(
        sites, picked[:, i].ravel(), sites, picked[:, j].ravel(), origin
    ).reshape(t, -1)
    return gram


def renumbered(neighbours: Ints) -> tuple[Ints, Ints]:
    """The distinct slots among the neighbours, and the neighbours as places in that list."""
    slots = np.unique(neighbours[neighbours >= 0])
    return slots, np.where(neighbours >= 0, np.searchsorted(slots, neighbours), -1)
