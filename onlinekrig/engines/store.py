"""Columns that grow and lose rows while every earlier state stays readable."""

import threading
from dataclasses import dataclass, field, replace

import numpy as np

from onlinekrig.arrays import Array, Bools, Ints
from onlinekrig.field.sites import stack_padded

_ALIVE = np.iinfo(np.int64).max


@dataclass
class Tip:
    """Which state may write to a shared buffer. Any other must copy it first."""

    version: int
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def claim(self, version: int) -> bool:
        with self._lock:
            granted = self.version == version
            self.version += granted
            return granted


@dataclass(frozen=True)
class Store:
    """New rows go past the end of a shared buffer, and a removed row is stamped with the version
    that removed it. So a change costs what it touches, and older states do not see it.
    """

    buffers: dict[str, Array]
    size: int  # slots used, by live and by removed rows
    live: int
    version: int
    tip: Tip

    @classmethod
    def of(cls, columns: dict[str, Array]) -> "Store":
        size = len(next(iter(columns.values())))
        buffers = {name: np.ascontiguousarray(column) for name, column in columns.items()}
        return cls({**buffers, "death": np.full(size, _ALIVE)}, size, size, 0, Tip(0))

    def __getitem__(self, name: str) -> Array:
        return self.buffers[name][: self.size]

    @property
    def is_tip(self) -> bool:
        return self.tip.version == self.version

    @property
    def wasteful(self) -> bool:
        """Whether copying out the live rows is due; that is O(1) for each removal."""
        return self.size - self.live > self.live // 4 + 256

    def alive(self, slots: Ints | slice = slice(None)) -> Bools:
        return np.asarray(self["death"][slots] > self.version)

    def live_slots(self) -> Ints:
        return np.arange(self.size) if self.live == self.size else np.flatnonzero(self.alive())

    def append(self, columns: dict[str, Array]) -> "Store":
        count = len(next(iter(columns.values())))
        end = self.size + count
        narrow = {n for n, c in columns.items() if c.shape[1:] > self.buffers[n].shape[1:]}
        new = self._writable(end, {name: columns[name] for name in narrow})
        for name, column in columns.items():
            buffer = new.buffers[name]
            fits = column.shape[1:] == buffer.shape[1:]
            buffer[self.size : end] = column if fits else stack_padded(buffer[:0], column)
        new.buffers["death"][self.size : end] = _ALIVE
        return replace(new, size=end, live=self.live + count)

    def remove(self, slots: Ints) -> "Store":
        """`slots` are live and distinct."""
        new = self._writable(self.size, {})
        new.buffers["death"][slots] = new.version
        return replace(new, live=self.live - len(slots))

    def _writable(self, end: int, wider: dict[str, Array]) -> "Store":
        version = self.version + 1
        if end <= len(self.buffers["death"]) and not wider and self.tip.claim(self.version):
            return Store(self.buffers, self.size, self.live, version, self.tip)
        buffers = {}
        for name in self.buffers:
            old = stack_padded(self[name], wider[name][:0]) if name in wider else self[name]
            buffers[name] = np.empty((end + end // 5 + 64, *old.shape[1:]), old.dtype)
            buffers[name][: self.size] = old
        buffers["death"][: self.size][self.alive()] = _ALIVE  # another state's removals are not ours
        return Store(buffers, self.size, self.live, version, Tip(version))
