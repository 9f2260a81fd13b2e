"""The observations that a model holds, as they were given. All else is derived from them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.store import Store
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites, part_width, stack_padded
from onlinekrig.stream.sensor_ids import NO_SENSOR

_BLOCK = 1024  # slots whose earliest and latest time are kept, to find expired rows quickly
_NO_SLOTS = np.empty(0, np.int64)


class Doubts(NamedTuple):
    """How each measured value of a batch was judged, in the order of `Batch.readings`."""

    extra_variance: Floats  # added to its noise, on the engine's scale
    score: Floats  # its standardized forecast error when it was judged


@dataclass(frozen=True, slots=True)
class Batch:
    """n observations. An observation is one functional, with a reading of each response.

    Model files and log entries store these fields under their names.
    """

    id: Ints  # (n,)
    x: Floats  # (n, factors)
    parts: Floats  # as in `Sites`
    y: Floats  # (n, responses); NaN where a response was not measured
    weight: Floats  # (n, responses) as in `Rows`
    channel: Ints  # (n, responses) as in `Rows`
    doubt: Floats  # (n, 0) until judged, then (n, 2 · responses); see `doubts` and `with_doubts`
    sensor: Ints  # (n,) a position in `State.sensor_names`, or NO_SENSOR
    offset: Floats  # (n, 0), or (n, 3 · responses): the offset of each value's sensor, its extra noise, and flags
    censored: Ints  # (n, 0), or (n, responses): -1 where y is a limit that the reading lay below, 1 above, else 0
    stand_in: Floats  # (n, 0), or (n, 2 · responses): the row that stands in for each interval; see `intervals`

    @classmethod
    def empty(cls, factors: int, responses: int) -> "Batch":
        return cls(
            id=np.empty(0, np.int64),
            x=np.empty((0, factors)),
            parts=np.empty((0, 0, part_width(factors))),
            y=np.empty((0, responses)),
            weight=np.empty((0, responses)),
            channel=np.empty((0, responses), np.int64),
            doubt=np.empty((0, 0)),
            sensor=np.empty(0, np.int64),
            offset=np.empty((0, 0)),
            censored=np.empty((0, 0), np.int64),
            stand_in=np.empty((0, 0)),
        )

    @classmethod
    def from_columns(cls, columns: Mapping[str, Array]) -> "Batch":
        """The inverse of `columns`. Other arrays in the mapping are ignored."""
        count = len(columns["id"])
        of_older_formats = {
            "sensor": np.full(count, NO_SENSOR),
            "offset": np.empty((count, 0)),
            "censored": np.empty((count, 0), np.int64),
            "stand_in": np.empty((count, 0)),
        }
        complete = {**of_older_formats, **columns}
        return cls(**{name: complete[name] for name in _COLUMNS})

    def columns(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _COLUMNS}

    def __len__(self) -> int:
        return len(self.id)

    def __getitem__(self, which: Any) -> "Batch":
        return Batch(**{name: getattr(self, name)[which] for name in _COLUMNS})

    def __add__(self, other: "Batch") -> "Batch":
        """Both in one. Columns of unequal width are padded with zeros."""
        if not len(other) or not len(self):
            return self if len(self) else other
        return Batch(**{name: stack_padded(getattr(self, name), getattr(other, name)) for name in _COLUMNS})

    @property
    def measured(self) -> Bools:
        """(n, responses) which values were measured."""
        return ~np.isnan(self.y)

    @property
    def sides(self) -> Ints:
        """(n, responses) as `censored`, also if that has no columns."""
        return self.censored if self.censored.shape[1] else np.zeros(self.y.shape, np.int64)

    def readings(self) -> tuple[Rows, Ints]:
        """A row for each measured value, and the position of the observation that it belongs to."""
        if self.y.shape[1] == 1 and not np.count_nonzero(np.isnan(self.y)):  # the usual case needs no copy
            sites = Sites(self.x, np.zeros(len(self.x), np.int32), self.parts)
            return Rows.of(sites, self.y.ravel(), self.weight.ravel(), self.channel.ravel()), np.arange(len(self.x))
        measured = self.measured
        owner, response = np.nonzero(measured)
        sites = Sites(self.x[owner], response.astype(np.int32), self.parts[owner])
        return Rows.of(sites, self.y[measured], self.weight[measured], self.channel[measured]), owner

    @property
    def can_hold_doubts(self) -> bool:
        """Whether the columns for doubts are there. They may be all zero."""
        return bool(self.doubt.shape[1] > 0)

    @property
    def was_judged(self) -> bool:
        """Whether any reading has a score or an extra variance."""
        return bool(self.doubt.any())

    def doubts(self) -> Doubts:
        """The extra variance and the score of each measured value; zeros if it was never judged."""
        measured = self.measured
        if not self.can_hold_doubts:
            count = np.count_nonzero(measured)
            return Doubts(extra_variance=np.zeros(count), score=np.zeros(count))
        responses = self.y.shape[1]
        return Doubts(extra_variance=self.doubt[:, :responses][measured], score=self.doubt[:, responses:][measured])

    def with_doubts(self, extra_variance: Floats, score: Floats) -> "Batch":
        """With this judgement of each measured value. A score of NaN is kept as zero."""
        measured = self.measured
        responses = self.y.shape[1]
        doubt = np.zeros((len(self), 2 * responses))
        doubt[:, :responses][measured] = extra_variance
        doubt[:, responses:][measured] = np.nan_to_num(score)
        return replace(self, doubt=doubt)

    def unjudged(self) -> "Batch":
        """As it arrived, without what any kind of reading has made of it."""
        nothing = np.empty((len(self), 0))
        return replace(self, doubt=nothing, offset=nothing, stand_in=nothing)

    def without_doubts(self) -> "Batch":
        return replace(self, doubt=np.empty((len(self), 0)))


_COLUMNS = tuple(column.name for column in fields(Batch))
_OFTEN_EMPTY = ("parts", "doubt", "offset", "censored", "stand_in")


def sites_of_every_response(x: Floats, parts: Floats, responses: int) -> Sites:
    """Each functional once for each response, in the order of a flattened (n, responses) array."""
    if responses == 1:
        return Sites(x, np.zeros(len(x), np.int32), parts)
    response = np.tile(np.arange(responses, dtype=np.int32), len(x))
    return Sites(np.repeat(x, responses, axis=0), response, np.repeat(parts, responses, axis=0))


@dataclass(frozen=True)
class Readings:
    """All held observations. It is immutable, like the engines.

    A slot is a position in the store. A corrected row keeps its id and moves to a new slot.
    """

    store: Store  # a batch's columns, and `key`: the highest id so far, which can be bisected
    moved: Ints  # the slots of corrected rows
    time: int | None  # the factor that a window goes by; without one it goes by id
    spans: Floats | None  # (blocks, 2) the earliest and latest live time, if there is a window

    @classmethod
    def of(cls, batch: Batch, time: int | None, windowed: bool) -> "Readings":
        """Hold a batch that is in the order of its ids."""
        store = Store.of({**batch.columns(), "key": batch.id})
        readings = cls(store=store, moved=_NO_SLOTS, time=time, spans=np.empty((0, 2)) if windowed else None)
        first_of_each_block = np.arange(0, len(batch), _BLOCK)
        return readings._with_store(store, first_of_each_block)

    def replaced_by(self, batch: Batch) -> "Readings":
        """Hold only this batch, under the same kind of window."""
        return self.of(batch, self.time, windowed=self.spans is not None)

    def __len__(self) -> int:
        return self.store.live

    def may_hold(self, *columns: str) -> bool:
        """Whether any of these columns of a batch, which are often empty, has been filled. O(1)."""
        return any(self.store.buffers[name].shape[1] for name in columns)

    def take(self, slots: Ints) -> Batch:
        return Batch(**{name: self.store.buffers[name][slots] for name in _COLUMNS})

    def all(self) -> Batch:
        """Every held observation, in the order of their ids. O(n)."""
        slots = self.store.live_slots()
        if len(self.moved):
            slots = slots[np.argsort(self.store["id"][slots], kind="stable")]
        return self.take(slots)

    def recent(self, count: int) -> Batch:
        """The observations still held among the last `count` that were stored, in the order of their ids."""
        slots = np.arange(max(self.store.size - count, 0), self.store.size)
        batch = self.take(slots[self.store.alive(slots)])
        return batch[np.argsort(batch.id)]

    def latest(self, column: int) -> float:
        """The highest value of a factor. O(n), unless a window tracks it."""
        if self.spans is not None and column == self.time:
            _, latest = self.spans.T
            return float(latest.max(initial=-np.inf))
        return float(self.store["x"][self.store.live_slots(), column].max(initial=-np.inf))

    def lowest_id(self, default: int) -> int:
        """The lowest id held, or `default` if that is lower. O(n)."""
        return int(self.store["id"][self.store.live_slots()].min(initial=default))

    def earliest(self) -> float:
        """The first time held under a window; inf if there is none."""
        assert self.spans is not None
        return float(self.spans[:, 0].min(initial=np.inf))

    def between(self, start: float, stop: float) -> Batch:
        """The observations from `start` to `stop` under a window, in any order."""
        slots, times = self.near(start, stop)
        return self.take(slots[(start <= times) & (times <= stop)])

    def near(self, start: float, stop: float) -> tuple[Ints, Floats]:
        """The slots and the times of `between`, and of other observations that are stored beside those."""
        assert self.spans is not None
        earliest, latest = self.spans.T
        return self._live_in(np.flatnonzero((earliest <= stop) & (latest >= start)))

    def locate(self, ids: Ints) -> Ints:
        """The slot of each id, or -1 if it is not held."""
        store = self.store
        if not store.size:
            return np.full(len(ids), -1)
        slots = np.minimum(np.searchsorted(store["key"], ids), store.size - 1)
        moved = self.moved[store.alive(self.moved)]
        if len(moved):
            moved = moved[np.argsort(store["id"][moved])]
            candidates = moved[np.minimum(np.searchsorted(store["id"][moved], ids), len(moved) - 1)]
            slots = np.where(store["id"][candidates] == ids, candidates, slots)
        return np.where((store["id"][slots] == ids) & store.alive(slots), slots, -1)

    def slots_of(self, ids: Ints) -> Ints:
        """The slot of each id. An id that is not held is an `InputError`."""
        slots = self.locate(ids)
        if (slots < 0).any():
            raise InputError(
                f"the model holds no observation with id {ids[np.argmin(slots)]}: it was never "
                "given, or is forgotten or expired"
            )
        return slots

    def append(self, batch: Batch, corrected: bool = False) -> "Readings":
        """With the batch at the end. Its ids rise, unless `corrected` says that they are old ones in any order.

        No id may be held already. Those of readings that had to wait are lower than the last one held.
        """
        if not len(batch):
            return self
        added = np.arange(self.store.size, self.store.size + len(batch))
        highest = self.store.buffers["key"][self.store.size - 1] if self.store.size else -1
        columns = batch.columns()
        for name in _OFTEN_EMPTY:
            if not (columns[name].shape[1] or self.store.buffers[name].shape[1]):
                del columns[name]  # there is nothing to copy, and trying counts for single rows
        if not corrected and batch.id[0] > highest:
            return self._with_store(self.store.append({**columns, "key": batch.id}), added)
        keys = np.maximum.accumulate(np.maximum(batch.id, highest))
        grown = self._with_store(self.store.append({**columns, "key": keys}), added)
        return replace(grown, moved=np.concatenate([self.moved, added]))

    def remove(self, slots: Ints) -> "Readings":
        return self._with_store(self.store.remove(slots), slots)

    def compacted(self) -> "Readings":
        """Without the space of removed rows, once that is worth a copy; until then, itself."""
        return self.replaced_by(self.all()) if self.store.wasteful else self

    def expired(self, window: int | float | None) -> Ints:
        """The slots outside a window: an int is a count, and a float a span back from the latest time."""
        if window is None or self.spans is None or not len(self):
            return _NO_SLOTS
        earliest, latest = self.spans.T
        if isinstance(window, float):
            cutoff = latest.max() - window
            slots, times = self._live_in(np.flatnonzero(earliest <= cutoff))
            return np.asarray(slots[times <= cutoff])
        if len(self) <= window:
            return _NO_SLOTS
        return self._oldest(len(self) - window, earliest)

    def _oldest(self, count: int, earliest: Floats) -> Ints:
        """The slots of the `count` oldest rows, with ties broken by id. `earliest` is each block's first time."""
        # Any `count` rows give a time that the oldest cannot be later than; early blocks give a tight one.
        by_age = np.argsort(earliest, kind="stable")
        blocks = count // _BLOCK + 1
        _, times = self._live_in(by_age[:blocks])
        while len(times) < count:
            blocks *= 2
            _, times = self._live_in(by_age[:blocks])
        no_later_than = np.partition(times, count - 1)[count - 1]

        slots, times = self._live_in(np.flatnonzero(earliest <= no_later_than))
        return slots[np.lexsort((self.store["id"][slots], times))[:count]]

    def _live_in(self, blocks: Ints) -> tuple[Ints, Floats]:
        """The live slots of some blocks, and their times (or ids, without a time factor)."""
        slots = (blocks[:, None] * _BLOCK + np.arange(min(_BLOCK, self.store.size))).ravel()
        slots = slots[slots < self.store.size]
        slots = slots[self.store.alive(slots)]
        if self.time is None:
            return slots, self.store["id"][slots]
        return slots, self.store["x"][slots, self.time]

    def _with_store(self, store: Store, touched: Ints) -> "Readings":
        """With a changed store, and the spans of the blocks of the `touched` slots brought up to date."""
        if self.spans is None:
            return Readings(store=store, moved=self.moved, time=self.time, spans=None)
        blocks = (store.size + _BLOCK - 1) // _BLOCK
        spans = np.empty((blocks, 2))
        spans[: len(self.spans)] = self.spans
        changed = Readings(store=store, moved=self.moved, time=self.time, spans=spans)
        for block in np.unique(touched // _BLOCK):
            _, times = changed._live_in(np.array([block]))
            spans[block] = (times.min(), times.max()) if len(times) else (np.inf, -np.inf)
        return changed
