"""Observations as the engines hold them, with replicates pooled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import hashing
from onlinekrig.field.sites import Sites

# A row's channel says where its noise comes from. From zero up it is the model's noise of that
# number, divided by the row's weight. Below CORRELATED it counts the rows with correlated errors.
GIVEN, EXACT, CORRELATED = -1, -2, -3


@dataclass(frozen=True, slots=True)
class Rows:
    """`y` is the weighted mean of `count` readings of one functional on one noise channel."""

    sites: Sites
    y: Floats
    weight: Floats
    count: Ints
    channel: Ints
    digest: Ints  # of the functional and the channel

    @classmethod
    def of(cls, sites: Sites, y: Floats, weight: Floats, channel: Ints) -> "Rows":
        """One row for each reading."""
        seeds = channel.astype(np.int64) << 16 | sites.response
        digest = hashing.digest(seeds, sites.x)
        if not sites.all_plain:
            shaped = hashing.digest(digest, np.ascontiguousarray(sites.parts).reshape(len(y), -1))
            digest = np.where(sites.plain, digest, shaped)
        return cls(sites, y, weight, np.ones(len(y), np.int32), channel, digest)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, which: Any) -> "Rows":
        return Rows(
            self.sites[which],
            self.y[which],
            self.weight[which],
            self.count[which],
            self.channel[which],
            self.digest[which],
        )

    def __add__(self, other: "Rows") -> "Rows":
        names = ("y", "weight", "count", "channel", "digest")
        joined = [np.concatenate([getattr(self, name), getattr(other, name)]) for name in names]
        return Rows(self.sites + other.sites, *joined)

    def __neg__(self) -> "Rows":
        """Rows that cancel these when pooled with them."""
        return replace(self, weight=-self.weight, count=-self.count)

    def find(self, wanted: "Rows") -> Ints:
        """For each wanted row, the last of these with its functional and channel, or -1. O(n)."""
        if len(wanted) == 1 and not np.count_nonzero(self.digest == wanted.digest[0]):
            return np.array([-1])
        table = new_table(len(self))
        hashing.enter(table, self.digest, self.sites.x, 0)
        return hashing.find(table, self.digest, self.sites.x, wanted.digest, wanted.sites.x)

    def pooled(self) -> tuple["Rows", Ints]:
        """One row for each functional and channel, and for each of these rows its pool. O(n)."""
        own = np.arange(len(self))
        last = self.find(self) if len(self) > 1 else own
        leads = last == own
        if leads.all():
            return self, own
        pool = (np.cumsum(leads) - 1)[last]
        pools = self[leads]
        weight, count = (np.bincount(pool, self.weight), np.bincount(pool, self.count).astype(np.int32))
        # Summing departures keeps equal readings exactly equal.
        departure = np.bincount(pool, self.weight * (self.y - pools.y[pool]))
        y = pools.y + departure / np.where((count > 0) & (weight > 0), weight, 1.0)
        return replace(pools, y=y, weight=weight.astype(float), count=count), pool


def new_table(rows: int) -> Ints:
    return np.full(1 << (3 * rows // 2 + 8).bit_length(), -1, np.int32)


@dataclass(frozen=True)
class Noise:
    """The variance of each channel, and the covariance of each batch with correlated errors."""

    variances: Floats
    batches: tuple[tuple[int, Floats], ...] = ()  # the count of its first row, and its matrix

    @cached_property
    def _by_channel(self) -> Floats:
        return np.append(self.variances, [0.0, 1.0])  # so that EXACT and GIVEN index it too

    def of(self, rows: Rows) -> Floats:
        """(n,) each row's own noise variance."""
        variance = self._by_channel[np.maximum(rows.channel, EXACT)] / rows.weight
        if self.batches:
            variance += self.shared(rows.channel, rows.channel)
        return np.asarray(variance)

    def shared(self, first: Ints, second: Ints) -> Floats:
        """The covariance of correlated errors between two channels, broadcast."""
        a, b = np.broadcast_arrays(CORRELATED - first, CORRELATED - second)
        out = np.zeros(a.shape)
        starts = np.array([start for start, _ in self.batches])
        batch, other = (np.searchsorted(starts, side, "right") - 1 for side in (a, b))
        together = (batch == other) & (batch >= 0)
        for number in np.unique(batch[together]):
            start, matrix = self.batches[number]
            chosen = together & (batch == number)
            out[chosen] = matrix[a[chosen] - start, b[chosen] - start]
        return out
