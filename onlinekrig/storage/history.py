"""The readings that a model's log holds, as they were sent or as they now stand."""

import math
from bisect import bisect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.rows import EXACT
from onlinekrig.storage import entries
from onlinekrig.storage.log import Entry, Log
from onlinekrig.storage.log_spans import Span
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State

ALL_TIME: Span = (-math.inf, math.inf)
REVISING_KINDS = ("correct", "forget", "move")  # of entries that change readings which were logged before

_ROWS_AT_ONCE = 4096  # small entries are joined up to this, as each batch has a fixed cost
_SPANS_AT_ONCE = 1000  # in one transaction, so that commits get their turn


class Logged(NamedTuple):
    """Some readings, and for each the number of the entry that it came in."""

    batch: Batch
    entry: Ints

    def only(self, which: Array | slice) -> "Logged":
        return Logged(self.batch[which], self.entry[which])


@dataclass(frozen=True)
class History:
    """A model's log up to the entry `last`. `state` gives the time factor and the responses.

    Readings come in batches, in the order of their ids. They are as they arrived, unjudged: those that
    the model set aside are among them. A response that was added since is NaN. With a `span`, only those
    dated within it come, both ends included, and the cost follows their number and not the log's length.
    """

    log: Log
    stream: int
    state: State
    last: int

    def as_sent(self, span: Span = ALL_TIME, from_entry: int = 0, newest_first: bool = False) -> Iterator[Logged]:
        """Every reading as it first came, from the entry `from_entry` on in that order; zero is the start."""
        for logged in self._joined(self._entries("observe", span, from_entry, newest_first), newest_first):
            wanted = logged.batch.id >= 0  # a skipped row has no id
            if span != ALL_TIME:
                times = logged.batch.x[:, self.state.space.time_index]
                wanted &= (span[0] <= times) & (times <= span[1])
            if wanted.any():
                yield logged if wanted.all() else logged.only(wanted)

    def standing(self, span: Span = ALL_TIME, from_entry: int = 0, newest_first: bool = False) -> Iterator[Logged]:
        """As `as_sent`, but corrected, re-placed after a move, and without those that were forgotten."""
        revising = self._revising(span, 0 if newest_first else from_entry)
        revisions = _Revisions.of(
            [entry for entry in revising if entry.kind != "move"], len(self.state.setup.responses)
        )
        places = _Places.of([entry for entry in revising if entry.kind == "move"], len(self.state.space.names))
        for logged in self.as_sent(span, from_entry, newest_first):
            logged = Logged(places.applied_to(revisions.applied_to(logged.batch)), logged.entry)
            has_value = np.asarray(logged.batch.measured.any(axis=1))
            if has_value.any():
                yield logged if has_value.all() else logged.only(has_value)

    def numbers(self, span: Span, kinds: Iterable[str] = ("observe",)) -> list[int]:
        """The numbers of the entries that may concern readings within a span, rising."""
        self._fill_spans()
        found = (number for kind in kinds for number in self.log.numbers_within(self.stream, *span, kind))
        return sorted(number for number in found if number <= self.last)

    def _entries(self, kind: str, span: Span, from_entry: int, newest_first: bool) -> Iterator[tuple[int, Entry]]:
        if span == ALL_TIME and not newest_first:
            return self.log.entries(self.stream, from_entry - 1, self.last, kinds=[kind])
        numbers = self.numbers(span, [kind])
        if newest_first:
            return self.log.numbered([number for number in numbers[::-1] if number <= (from_entry or self.last)])
        return self.log.numbered([number for number in numbers if number >= from_entry])

    def _revising(self, span: Span, from_entry: int) -> list[Entry]:
        found = [each for kind in REVISING_KINDS for each in self._entries(kind, span, from_entry, False)]
        return [entry for _, entry in sorted(found)]

    def _joined(self, numbered: Iterator[tuple[int, Entry]], newest_first: bool) -> Iterator[Logged]:
        def together(parts: list[tuple[int, Batch]]) -> Logged:
            numbers, batches = zip(*parts, strict=True)
            return Logged(joined(batches), np.repeat(numbers, list(map(len, batches))))

        waiting: list[tuple[int, Batch]] = []
        rows = 0
        for number, entry in numbered:
            batch = self._under_present_noise(number, entries.batch_of(entry))
            waiting.append((number, batch[::-1] if newest_first else batch))
            rows += len(batch)
            if rows >= _ROWS_AT_ONCE:
                yield together(waiting)
                waiting, rows = [], 0
        if rows:
            yield together(waiting)

    @cached_property
    def _noise_by_epoch(self) -> tuple[list[int], list[list[bool]]]:
        """The numbers of the rebuilds' entries, and which responses were exact before each and after the last."""
        rebuilds = list(self.log.entries(self.stream, last=self.last, kinds=["rebuild"]))
        exact = [entries.header_of(entry)["exact"] for _, entry in rebuilds]
        return [number for number, _ in rebuilds], [*exact, exact_responses(self.state)]

    def _under_present_noise(self, number: int, batch: Batch) -> Batch:
        rebuilds, exact = self._noise_by_epoch
        return under_noise(batch, exact[bisect(rebuilds, number)], self.state)

    def _fill_spans(self) -> None:
        """Give spans to the entries of a data folder of format 1. That reads them all, once."""
        column = self.state.space.time_index
        if column is None:
            return
        observing = self._without_span("observe")
        if not observing:
            return
        revising = sorted(number for kind in REVISING_KINDS for number in self._without_span(kind))
        named = {number: entries.arrays_of(entry)["ids"].tolist() for number, entry in self.log.numbered(revising)}
        times = {each: math.nan for ids in named.values() for each in ids if each >= 0}
        unread = self.log.numbered(observing)
        while batches := {number: entries.batch_of(entry) for number, entry in islice(unread, _SPANS_AT_ONCE)}:
            for batch in batches.values() if times else ():
                dated = zip(batch.id.tolist(), batch.x[:, column].tolist(), strict=True)
                times |= {each: time for each, time in dated if each in times}
            self.log.set_spans({number: entries.span_of(batch.x[:, column]) for number, batch in batches.items()})
        # An entry with an id that was not met keeps no span, and so is always read.
        dates = {number: np.array([times[each] for each in ids if each >= 0]) for number, ids in named.items()}
        self.log.set_spans({number: entries.span_of(own) for number, own in dates.items() if not np.isnan(own).any()})

    def _without_span(self, kind: str) -> list[int]:
        return sorted(self.log.numbers_within(self.stream, *entries.NO_TIME, kind))


class _Revisions(NamedTuple):
    """The last word on each reading that was revised. One that was forgotten has only NaN."""

    ids: Ints  # rising
    y: Floats
    sides: Ints

    @classmethod
    def of(cls, revising: list[Entry], responses: int) -> "_Revisions":
        unmeasured, plain = np.full(responses, np.nan), np.zeros(responses, np.int64)
        ids, y, sides = [np.empty(0, np.int64)], [np.empty((0, responses))], [np.empty((0, responses), np.int64)]
        for entry in reversed(revising):
            arrays = entries.arrays_of(entry)
            nothing = np.empty((len(arrays["ids"]), 0))
            ids.append(arrays["ids"])
            y.append(_widened(arrays.get("y", nothing), unmeasured))
            sides.append(_widened(arrays.get("censored", nothing), plain))
        distinct, latest = np.unique(np.concatenate(ids), return_index=True)
        return cls(distinct, np.concatenate(y)[latest], np.concatenate(sides)[latest])

    def applied_to(self, batch: Batch) -> Batch:
        if not len(self.ids):
            return batch
        at = np.minimum(self.ids.searchsorted(batch.id), len(self.ids) - 1)
        is_revised = (self.ids[at] == batch.id)[:, None]
        sides = np.where(is_revised, self.sides[at], batch.sides)
        y = np.where(is_revised, self.y[at], batch.y)
        return replace(batch, y=y, censored=sides if sides.any() else sides[:, :0])


class _Places(NamedTuple):
    """The latest point of each reading that a sensor's move has re-placed."""

    ids: Ints  # rising
    x: Floats

    @classmethod
    def of(cls, moves: list[Entry], factors: int) -> "_Places":
        newest_first = [entries.arrays_of(entry) for entry in reversed(moves)]
        ids = np.concatenate([np.empty(0, np.int64), *(arrays["ids"] for arrays in newest_first)])
        x = np.concatenate([np.empty((0, factors)), *(arrays["x"] for arrays in newest_first)])
        distinct, latest = np.unique(ids, return_index=True)
        return cls(distinct, x[latest])

    def applied_to(self, batch: Batch) -> Batch:
        if not len(self.ids):
            return batch
        at = np.minimum(self.ids.searchsorted(batch.id), len(self.ids) - 1)
        return replace(batch, x=np.where((self.ids[at] == batch.id)[:, None], self.x[at], batch.x))


def exact_responses(state: State) -> list[bool]:
    """For each response, whether the model takes its readings to be without noise."""
    return [bool(noise == 0) for noise in state.setup.noise]


def under_noise(batch: Batch, was_exact: list[bool], state: State) -> Batch:
    """Readings that came to a model with these exact responses, as they would have come to this state.

    A noise that a reading brought itself stays, unless it is zero and the model's was too.
    """
    exact = exact_responses(state)
    count = len(exact)
    if exact == was_exact and batch.y.shape[1] == count:
        return batch
    own_channels = np.where(exact, EXACT, np.arange(count))
    shared = min(count, len(was_exact))  # a reader's state may be from just before a response was added
    channel = batch.channel[:, :shared]
    had_own = (channel >= 0) | ((channel == EXACT) & was_exact[:shared])
    return replace(
        batch,
        y=_widened(batch.y, np.full(count, np.nan)),
        weight=_widened(batch.weight, np.ones(count)),
        channel=_widened(np.where(had_own, own_channels[:shared], channel), own_channels),
        censored=_widened(batch.sides, np.zeros(count, np.int64)) if batch.censored.shape[1] else batch.censored,
    )


def _widened(values: Array, row: Array) -> Array:
    """(n, len(row)) these columns as far as they go, and then those of `row`."""
    wide = np.tile(row, (len(values), 1))
    wide[:, : values.shape[1]] = values[:, : len(row)]
    return wide


def joined(batches: Iterable[Batch]) -> Batch:
    """One or more batches as one."""
    parts = list(batches)
    try:
        return Batch(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].columns()})
    except ValueError:  # only some of them have a column, such as that of limits
        middle = len(parts) // 2
        return joined(parts[:middle]) + joined(parts[middle:])
