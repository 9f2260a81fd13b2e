"""Columns that grow and lose rows while every earlier version stays readable."""

import threading
from dataclasses import dataclass, field, replace

import numpy as np

from onlinekrig.arrays import Array, Bools, Ints
from onlinekrig.field.sites import stack_padded

_ALIVE = np.iinfo(np.int64).max  # in the column "death": no version has removed the row

# New buffers have room for a fifth more rows and a few, so that appending copies a row O(1) times.
_ROWS_PER_SPARE = 5
_FEWEST_SPARE = 64
# Removed rows may stay until they are a quarter of the live ones and a few, for the same reason.
_LIVE_PER_REMOVED = 4
_REMOVED_ALWAYS_KEPT = 256


@dataclass
class Tip:
    """Which version may write to a shared buffer. Any other must copy it first."""

    version: int
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def claim(self, version: int) -> bool:
        """Whether `version` is the latest. If so, the right to write passes to its successor."""
        with self._lock:
            if self.version != version:
                return False
            self.version += 1
            return True


@dataclass(frozen=True)
class Store:
    """Named columns, with a slot for each row.

    New rows go past the end of a shared buffer, and a removed row is stamped with the version that
    removed it. So a change costs what it touches, and earlier versions do not see it.
    """

    buffers: dict[str, Array]  # the columns, which may go on past `size`, and the stamps as "death"
    size: int  # slots used, by live and by removed rows
    live: int
    version: int
    tip: Tip

    @classmethod
    def of(cls, columns: dict[str, Array]) -> "Store":
        """A store of these columns, which it takes over."""
        size = _length(columns)
        buffers = {name: np.ascontiguousarray(column) for name, column in columns.items()}
        buffers["death"] = np.full(size, _ALIVE)
        return cls(buffers=buffers, size=size, live=size, version=0, tip=Tip(0))

    def __getitem__(self, name: str) -> Array:
        """A column over all slots, those of removed rows too."""
        return self.buffers[name][: self.size]

    @property
    def is_tip(self) -> bool:
        """Whether no later version has written to the buffers."""
        return self.tip.version == self.version

    @property
    def has_removed(self) -> bool:
        """Whether any slot holds a removed row."""
        return self.live < self.size

    @property
    def wasteful(self) -> bool:
        """Whether so many rows are removed that the live ones should be copied to a new store."""
        return self.size - self.live > self.live // _LIVE_PER_REMOVED + _REMOVED_ALWAYS_KEPT

    def shares_buffers_with(self, other: "Store") -> bool:
        return self.tip is other.tip

    def alive(self, slots: Ints | slice = slice(None)) -> Bools:
        """Which of these slots hold rows that this version has not removed."""
        return np.asarray(self["death"][slots] > self.version)

    def live_slots(self) -> Ints:
        return np.flatnonzero(self.alive()) if self.has_removed else np.arange(self.size)

    def append(self, columns: dict[str, Array]) -> "Store":
        """With these rows in the next slots. Columns of unequal width are padded with zeros."""
        count = _length(columns)
        end = self.size + count
        wider = {name: column for name, column in columns.items() if column.shape[1:] > self.buffers[name].shape[1:]}
        new = self._writable(end, wider)
        for name, column in columns.items():
            buffer = new.buffers[name]
            fits = column.shape[1:] == buffer.shape[1:]
            buffer[self.size : end] = column if fits else stack_padded(buffer[:0], column)
        new.buffers["death"][self.size : end] = _ALIVE
        return replace(new, size=end, live=self.live + count)

    def remove(self, slots: Ints) -> "Store":
        """Without the rows in these slots, which are live and distinct."""
        new = self._writable(self.size, wider={})
        new.buffers["death"][slots] = new.version
        return replace(new, live=self.live - len(slots))

    def with_columns(self, columns: dict[str, Array]) -> "Store":
        """For reading only: these columns take the place of those with their names."""
        return replace(self, buffers=self.buffers | columns)

    def _writable(self, end: int, wider: dict[str, Array]) -> "Store":
        """The next version, with buffers that it may write up to `end` and that the `wider` columns fit."""
        version = self.version + 1
        if end <= len(self.buffers["death"]) and not wider and self.tip.claim(self.version):
            return Store(buffers=self.buffers, size=self.size, live=self.live, version=version, tip=self.tip)
        capacity = end + end // _ROWS_PER_SPARE + _FEWEST_SPARE
        buffers = {}
        for name in self.buffers:
            old = stack_padded(self[name], wider[name][:0]) if name in wider else self[name]
            buffers[name] = np.empty((capacity, *old.shape[1:]), old.dtype)
            buffers[name][: self.size] = old
        buffers["death"][: self.size][self.alive()] = _ALIVE  # a later version's removals are not ours
        return Store(buffers=buffers, size=self.size, live=self.live, version=version, tip=Tip(version))


def _length(columns: dict[str, Array]) -> int:
    return len(next(iter(columns.values())))
