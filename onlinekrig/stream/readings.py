"""The observations that a model holds, as they were given. All else is derived from them."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.store import Store
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites

_BLOCK = 1024  # slots whose earliest and latest time are kept, to find expired rows quickly
_NONE = np.empty(0, np.int64)


@dataclass(frozen=True, slots=True)
class Batch:
    """n observations. `y`, `weight` and `channel` are (n, responses); a NaN was not measured."""

    id: Ints
    x: Floats
    parts: Floats
    y: Floats
    weight: Floats
    channel: Ints
    doubt: Floats  # (n, 0), or for a robust model (n, 2 · responses): extra variances, then scores

    @classmethod
    def empty(cls, factors: int, responses: int) -> "Batch":
        wide = np.empty((0, responses))
        return cls(
            _NONE,
            np.empty((0, factors)),
            np.empty((0, 0, 2 + 3 * factors)),
            wide,
            wide,
            wide.astype(np.int64),
            np.empty((0, 0)),
        )

    def __len__(self) -> int:
        return len(self.id)

    def __getitem__(self, which: Any) -> "Batch":
        return Batch(
            self.id[which],
            self.x[which],
            self.parts[which],
            self.y[which],
            self.weight[which],
            self.channel[which],
            self.doubt[which],
        )

    def columns(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _COLUMNS}

    def readings(self) -> tuple[Rows, Ints]:
        """A row for each measured value, and the observation that it belongs to."""
        if self.y.shape[1] == 1 and not np.count_nonzero(np.isnan(self.y)):
            sites = Sites(self.x, np.zeros(len(self.x), np.int32), self.parts)
            return Rows.of(sites, self.y.ravel(), self.weight.ravel(), self.channel.ravel()), np.arange(len(self.x))
        measured = ~np.isnan(self.y)
        owner, response = np.nonzero(measured)
        sites = Sites(self.x[owner], response.astype(np.int32), self.parts[owner])
        return Rows.of(sites, self.y[measured], self.weight[measured], self.channel[measured]), owner


_COLUMNS = tuple(column.name for column in fields(Batch))


@dataclass(frozen=True)
class Readings:
    """Immutable, like the engines. A corrected row keeps its id and moves to a new slot."""

    store: Store  # a batch's columns, and `key`: the highest id so far, which can be bisected
    moved: Ints  # the slots of corrected rows
    time: int | None  # the factor that a window goes by; without one it goes by id
    spans: Floats | None  # (blocks, 2) the earliest and latest live time, if there is a window

    @classmethod
    def of(cls, batch: Batch, time: int | None, windowed: bool) -> "Readings":
        """`batch` is in the order of its ids."""
        readings = cls(
            Store.of({**batch.columns(), "key": batch.id}), _NONE, time, np.empty((0, 2)) if windowed else None
        )
        return readings._changed(readings.store, np.arange(0, len(batch), _BLOCK))

    def __len__(self) -> int:
        return self.store.live

    def take(self, slots: Ints) -> Batch:
        return Batch(*(self.store.buffers[name][slots] for name in _COLUMNS))

    def all(self) -> Batch:
        """In the order of their ids. O(n)."""
        slots = self.store.live_slots()
        return self.take(slots[np.argsort(self.store["id"][slots], kind="stable")] if len(self.moved) else slots)

    def latest(self, column: int) -> float:
        """The highest value of a factor. O(n), unless a window tracks it."""
        if self.spans is not None and column == self.time:
            return float(self.spans[:, 1].max(initial=-np.inf))
        return float(self.store["x"][self.store.live_slots(), column].max(initial=-np.inf))

    def locate(self, ids: Ints) -> Ints:
        """The slot of each id, or -1."""
        store = self.store
        if not store.size:
            return np.full(len(ids), -1)
        slots = np.minimum(np.searchsorted(store["key"], ids), store.size - 1)
        moved = self.moved[store.alive(self.moved)]
        if len(moved):
            moved = moved[np.argsort(store["id"][moved])]
            later = moved[np.minimum(np.searchsorted(store["id"][moved], ids), len(moved) - 1)]
            slots = np.where(store["id"][later] == ids, later, slots)
        return np.where((store["id"][slots] == ids) & store.alive(slots), slots, -1)

    def slots_of(self, ids: Ints) -> Ints:
        slots = self.locate(ids)
        if (slots < 0).any():
            raise InputError(
                f"the model holds no observation with id {ids[np.argmin(slots)]}: it was never "
                "given, or is forgotten or expired"
            )
        return slots

    def append(self, batch: Batch, corrected: bool = False) -> "Readings":
        if not len(batch):
            return self
        size = self.store.size
        keys = np.full(len(batch), self.store["key"][-1]) if corrected else batch.id
        added = np.arange(size, size + len(batch))
        changed = self._changed(self.store.append({**batch.columns(), "key": keys}), added)
        return replace(changed, moved=np.concatenate([self.moved, added])) if corrected else changed

    def remove(self, slots: Ints) -> "Readings":
        return self._changed(self.store.remove(slots), slots)

    def tidied(self) -> "Readings":
        """Without the space of removed rows, once that is worth a copy."""
        return self.of(self.all(), self.time, self.spans is not None) if self.store.wasteful else self

    def expired(self, window: int | float | None) -> Ints:
        """The slots that fall outside a count, or a span back from the latest time."""
        if window is None or self.spans is None or not len(self):
            return _NONE
        earliest = self.spans[:, 0]
        if isinstance(window, float):
            cutoff = self.spans[:, 1].max() - window
            slots, times = self._live_in(np.flatnonzero(earliest <= cutoff))
            return np.asarray(slots[times <= cutoff])
        excess = len(self) - window
        if excess <= 0:
            return _NONE
        order, count = np.argsort(earliest, kind="stable"), excess // _BLOCK + 1
        while len(times := self._live_in(order[:count])[1]) < excess:
            count *= 2
        slots, times = self._live_in(np.flatnonzero(earliest <= np.partition(times, excess - 1)[excess - 1]))
        return slots[np.lexsort((self.store["id"][slots], times))[:excess]]

    def _live_in(self, blocks: Ints) -> tuple[Ints, Floats]:
        slots = (blocks[:, None] * _BLOCK + np.arange(min(_BLOCK, self.store.size))).ravel()
        slots = slots[slots < self.store.size]
        slots = slots[self.store.alive(slots)]
        return slots, self.store["id"][slots] if self.time is None else self.store["x"][slots, self.time]

    def _changed(self, store: Store, slots: Ints) -> "Readings":
        if self.spans is None:
            return Readings(store, self.moved, self.time, None)
        spans = np.empty((-(-store.size // _BLOCK), 2))
        spans[: len(self.spans)] = self.spans
        changed = Readings(store, self.moved, self.time, spans)
        for block in np.unique(slots // _BLOCK):
            times = changed._live_in(np.array([block]))[1]
            spans[block] = (times.min(), times.max()) if len(times) else (np.inf, -np.inf)
        return changed
