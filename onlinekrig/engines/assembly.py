"""Small kriging systems written out in full, for functionals and for correlated errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.compiled.local import predict_assembled
from onlinekrig.engines.prior import Estimates, Prior
from onlinekrig.engines.protocol import WeightProblem
from onlinekrig.engines.rows import Rows
from onlinekrig.field.sites import Sites

_CHUNK_ENTRIES = 1 << 20  # covariances written out at a time: 8 MB
_BLOCK_SPEED = 4  # covariances of point values cost about this many times less in a block than in listed pairs


class Weights(NamedTuple):
    """The solutions of t systems, over the k neighbours and, last, the target."""

    error: Floats  # (t, k + 1) the combination of them that is the prediction's error
    dual: Floats  # (t, k + 1) the dual coefficients


class Systems(NamedTuple):
    """t systems, each of k neighbours and, last, a target."""

    gram: Floats  # (t, k + 1, k + 1) without the noise on the diagonal
    noise: Floats  # (t, k + 1) that noise; the target's is zero unless it is set
    basis: Floats  # (t, k + 1, terms)
    y: Floats  # (t, k) less the known mean
    used: Bools  # (t, k) false for padding

    @property
    def target_noise(self) -> Floats:
        """(t,) a view. Set it to predict readings instead of the field."""
        return self.noise[:, -1]

    def solve(self, prior: Prior) -> tuple[Estimates, Weights]:
        """Each target's prediction, without the known mean, and the weights behind it."""
        count, size = self.noise.shape
        gram = self.gram.copy()
        gram[:, np.arange(size), np.arange(size)] += self.noise
        moments = np.empty((2, count))
        status = np.empty(count, np.uint8)
        weights = np.zeros((count, 2, size))
        predict_assembled(gram, self.basis, self.y, self.used, prior.compiled_drift.essential, moments, status, weights)
        return Estimates(moments[0], moments[1], status), Weights(error=weights[:, 0], dual=weights[:, 1])

    def weight_problems(self) -> Iterator[WeightProblem]:
        """The systems one by one, without their padding."""
        for gram, noise, y, used in zip(self.gram, self.noise, self.y, self.used, strict=True):
            yield WeightProblem(
                gram=gram[:-1, :-1][np.ix_(used, used)] + np.diag(noise[:-1][used]),
                cross=gram[:-1, -1][used],
                variance=gram[-1, -1],
                y=y[used],
            )


def chunk_size(neighbors: int) -> int:
    """How many systems to write out at a time."""
    return max(_CHUNK_ENTRIES // (neighbors + 1) ** 2, 1)


def without_repeats(neighbours: Ints) -> Ints:
    """Each target's neighbours in order, with -1 in place of any that came before."""
    ordered = np.sort(neighbours, axis=1)
    is_repeat = ordered[:, 1:] == ordered[:, :-1]
    ordered[:, 1:][is_repeat] = -1
    return ordered


def renumbered(neighbours: Ints) -> tuple[Ints, Ints]:
    """The distinct slots among the neighbours, and the neighbours as positions in that list."""
    end = int(neighbours.max(initial=-1)) + 1
    if end > neighbours.size:  # a table of all slots would cost more than sorting these few
        slots = np.unique(neighbours[neighbours >= 0])
        return slots, np.where(neighbours >= 0, np.searchsorted(slots, neighbours), -1)
    is_used = np.zeros(end + 1, bool)  # -1 stands for the spare entry at the end
    is_used[neighbours] = True
    positions = np.cumsum(is_used) - 1
    positions[-1] = -1
    return np.flatnonzero(is_used[:-1]).astype(neighbours.dtype), positions[neighbours]


def assemble(
    prior: Prior, origin: Floats, rows: Rows, which: Ints, targets: Sites, channels: Ints | None = None
) -> Systems:
    """The systems of t targets, whose neighbours `which` (t, k) lists among `rows`, with -1 for none.

    With `channels`, the targets are readings that may share correlated errors with their neighbours.
    """
    t, k = which.shape
    used = which >= 0
    gram = np.zeros((t, k + 1, k + 1))
    noise = np.zeros((t, k + 1))
    basis = np.zeros((t, k + 1, len(prior.drift)))
    centre = prior.drift.centre(targets.x)
    gram[:, k, k] = prior.variance(targets, origin)
    basis[:, k] = prior.basis(targets, centre)
    if not len(rows):
        return Systems(gram=gram, noise=noise, basis=basis, y=np.zeros((t, k)), used=used)

    picked = np.maximum(which, 0)  # padding reads the first row, which the solver ignores
    gram[:, :k, :k] = _among_neighbours(prior, origin, rows.sites, picked)
    target, column = np.nonzero(used)
    gram[target, column, k] = prior.pairs(rows.sites, which[used], targets, target, origin)
    if prior.noise.batches:
        neighbour_channels = rows.channel[picked]
        gram[:, :k, :k] += prior.noise.between(neighbour_channels)
        if channels is not None:
            gram[:, :k, k] += prior.noise.shared(neighbour_channels, channels[:, None])
    gram[:, k, :k] = gram[:, :k, k]
    noise[:, :k] = prior.noise.of(rows)[picked]
    basis[:, :k] = prior.basis(rows.sites, centre)[picked]
    y = (rows.y - prior.known_part(rows.sites))[picked]
    return Systems(gram=gram, noise=noise, basis=basis, y=y, used=used)


def _among_neighbours(prior: Prior, origin: Floats, sites: Sites, picked: Ints) -> Floats:
    """(t, k, k) covariances, cut from the matrix of all sites or computed in pairs, whichever is cheaper."""
    t, k = picked.shape
    speed = _BLOCK_SPEED if sites.all_plain else 1
    if len(sites) ** 2 <= t * k * k * speed:
        return prior.cross(sites, sites, origin)[picked[:, :, None], picked[:, None]]
    i, j = np.triu_indices(k)
    pairs = prior.pairs(sites, picked[:, i].ravel(), sites, picked[:, j].ravel(), origin).reshape(t, -1)
    gram = np.empty((t, k, k))
    gram[:, i, j] = pairs
    gram[:, j, i] = pairs
    return gram
