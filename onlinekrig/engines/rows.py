"""Observations as the engines hold them, with replicates pooled, and their noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.uncompiled import hashing
from onlinekrig.field.sites import Sites

# A row's channel says where its noise comes from. From zero up, it is the model's noise of that
# number, divided by the row's weight.
GIVEN = -1  # the variance came with the reading, and is one over the weight
EXACT = -2  # there is no noise
CORRELATED = -3  # the first reading with correlated errors; later ones count down from here

_RESPONSE_BITS = 16  # the response's share of the number that seeds a row's digest
_SPARE_ENTRIES = 8  # so that even a tiny table has empty entries, at which a look-up ends


@dataclass(frozen=True, slots=True)
class Rows:
    """n rows. In each, `y` is the weighted mean of `count` readings of one functional on one noise channel."""

    sites: Sites
    y: Floats
    weight: Floats  # the sum of the readings' weights
    count: Ints
    channel: Ints
    digest: Ints  # of the functional and the channel

    @classmethod
    def of(cls, sites: Sites, y: Floats, weight: Floats, channel: Ints) -> "Rows":
        """One row for each reading."""
        seeds = (channel.astype(np.int64) << _RESPONSE_BITS) | sites.response
        digest = hashing.digest(seeds, sites.x)
        if not sites.all_plain:
            with_parts = hashing.digest(digest, np.ascontiguousarray(sites.parts).reshape(len(y), -1))
            digest = np.where(sites.plain, digest, with_parts)
        return cls(sites=sites, y=y, weight=weight, count=np.ones(len(y), np.int32), channel=channel, digest=digest)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, which: Any) -> "Rows":
        return Rows(
            sites=self.sites[which],
            y=self.y[which],
            weight=self.weight[which],
            count=self.count[which],
            channel=self.channel[which],
            digest=self.digest[which],
        )

    def __add__(self, other: "Rows") -> "Rows":
        """These rows followed by the others."""
        return Rows(
            sites=self.sites + other.sites,
            y=np.concatenate([self.y, other.y]),
            weight=np.concatenate([self.weight, other.weight]),
            count=np.concatenate([self.count, other.count]),
            channel=np.concatenate([self.channel, other.channel]),
            digest=np.concatenate([self.digest, other.digest]),
        )

    @classmethod
    def joined(cls, runs: "list[Rows]") -> "Rows":
        """One or more runs of rows, one after the other. Halving keeps many short runs from costing O(n²)."""
        half = len(runs) // 2
        return cls.joined(runs[:half]) + cls.joined(runs[half:]) if half else runs[0]

    def marks(self) -> Ints:
        """For each row, a digest of all that it says. Their sum is a fingerprint, whatever the order."""
        return hashing.digest(self.digest, np.column_stack([self.y, self.weight]))

    def __neg__(self) -> "Rows":
        """Rows that cancel these when pooled with them."""
        return replace(self, weight=-self.weight, count=-self.count)

    def find(self, wanted: "Rows") -> Ints:
        """For each wanted row, the last of these with its functional and channel, or -1. O(n)."""
        if len(wanted) == 1 and not np.count_nonzero(self.digest == wanted.digest[0]):
            return np.array([-1])  # the usual case in a stream, which needs no table
        table = table_of(self.digest, self.sites.x)
        return hashing.find(table, self.digest, self.sites.x, wanted.digest, wanted.sites.x)

    def pooled(self) -> tuple["Rows", Ints]:
        """One row for each functional and channel, and for each of these rows the number of its pool. O(n)."""
        positions = np.arange(len(self))
        last_alike = self.find(self) if len(self) > 1 else positions
        is_last = last_alike == positions
        if is_last.all():
            return self, positions
        pool = (np.cumsum(is_last) - 1)[last_alike]
        pools = self[is_last]
        weight = np.bincount(pool, self.weight)
        count = np.bincount(pool, self.count).astype(np.int32)
        # Summing departures keeps equal readings exactly equal.
        departure = np.bincount(pool, self.weight * (self.y - pools.y[pool]))
        y = pools.y + departure / np.where((count > 0) & (weight > 0), weight, 1.0)
        return replace(pools, y=y, weight=weight.astype(float), count=count), pool


def readings_by_owner(readings: Rows, owner: Ints, responses: int) -> Ints:
    """(owners, responses) the position of each owner's reading of each response, or -1."""
    positions = np.full((owner.max(initial=-1) + 1, responses), -1)
    positions[owner, readings.sites.response] = np.arange(len(readings))
    return positions


def table_of(digest: Ints, x: Floats) -> Ints:
    """A hash table that finds these rows. Its size is a power of two, and it `has_room`."""
    needed = 3 * len(digest) // 2 + _SPARE_ENTRIES
    table = np.full(1 << needed.bit_length(), -1, np.int32)
    hashing.enter(table, digest, x, 0)
    return table


def has_room(table: Ints, rows: int) -> bool:
    """Whether so many rows fill at most two thirds of a table. A fuller one is slow to search."""
    return 3 * rows <= 2 * len(table)


@dataclass(frozen=True)
class Noise:
    """The variance of each channel, and the covariance of each batch with correlated errors."""

    variances: Floats
    # For each batch, how many readings with correlated errors came before it, and its matrix.
    batches: tuple[tuple[int, Floats], ...] = ()

    @cached_property
    def _by_channel(self) -> Floats:
        """The variance at unit weight. EXACT and GIVEN index it too, from the end."""
        return np.append(self.variances, [0.0, 1.0])

    def of(self, rows: Rows) -> Floats:
        """(n,) each row's own noise variance."""
        variance = self._by_channel[np.maximum(rows.channel, EXACT)] / rows.weight
        if self.batches:
            variance += self.shared(rows.channel, rows.channel)
        return np.asarray(variance)

    def shared(self, first: Ints, second: Ints) -> Floats:
        """The covariance of correlated errors between two channels, broadcast."""
        first_number, second_number = np.broadcast_arrays(CORRELATED - first, CORRELATED - second)
        starts = np.array([start for start, _ in self.batches])
        first_batch = np.searchsorted(starts, first_number, "right") - 1
        second_batch = np.searchsorted(starts, second_number, "right") - 1
        together = (first_batch == second_batch) & (first_batch >= 0)
        covariance = np.zeros(first_number.shape)
        for batch in np.unique(first_batch[together]):
            start, matrix = self.batches[batch]
            chosen = together & (first_batch == batch)
            covariance[chosen] = matrix[first_number[chosen] - start, second_number[chosen] - start]
        return covariance

    def between(self, channels: Ints) -> Floats:
        """(..., k, k) `shared` among (..., k) channels, with a zero diagonal, as `of` has that part."""
        covariance = self.shared(channels[..., :, None], channels[..., None, :])
        each = np.arange(channels.shape[-1])
        covariance[..., each, each] = 0
        return covariance
