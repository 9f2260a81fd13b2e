"""The readings that a model did not take: how many there were, and the latest of them with their reasons."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from onlinekrig.arrays import Array, Bools, Ints
from onlinekrig.engines.rows import EXACT
from onlinekrig.stream.readings import Batch

TOO_OLD = "too old"
TOO_NEW = "too new"
INVALID = "invalid"
CODE = "missing-value code"

# Arrays and model files hold a reason as its position here, so new ones go at the end.
REASONS = ("", TOO_OLD, TOO_NEW, INVALID, CODE)
TAKEN, IS_OLD, IS_NEW, IS_INVALID, IS_CODE = range(len(REASONS))
_TEXTS = np.array(REASONS, object)

# Readings that are too new may still be taken, so they have room of their own, which no others can fill.
MOST_WAITING = 10_000
MOST_OTHERS = 1000


def as_texts(why: Ints) -> Array:
    return _TEXTS[why]


@dataclass(frozen=True)
class Aside:
    """Readings that were set aside. It is immutable."""

    batch: Batch  # the latest ones, with NaN for any value of theirs that was taken
    why: Ints  # for each, its reason's position in REASONS
    counts: Mapping[str, int] = field(default_factory=dict)  # by reason, all there ever were

    @property
    def reasons(self) -> Array:
        return as_texts(self.why)

    @cached_property
    def waiting(self) -> Batch:
        """Those that are too new."""
        return self.batch[self.why == IS_NEW]

    def adding(self, batch: Batch, why: Ints) -> "Aside":
        """With these too, and without the earliest ones for which there is no more room."""
        counts = dict(self.counts)
        for reason, count in zip(REASONS, np.bincount(why).tolist(), strict=False):
            if count:
                counts[reason] = counts.get(reason, 0) + count
        why = np.concatenate([self.why, why])
        has_room = _among_last(why == IS_NEW, MOST_WAITING) | _among_last(why != IS_NEW, MOST_OTHERS)
        return Aside((self.batch + batch.unjudged())[has_room], why[has_room], counts)

    def without(self, gone: Bools) -> "Aside":
        return replace(self, batch=self.batch[~gone], why=self.why[~gone]) if gone.any() else self

    def sent_again(self, batch: Batch) -> Bools:
        """Which of those set aside for their time the batch repeats, so that they must not be taken twice."""
        repeated = np.zeros(len(self.batch), bool)
        is_untimely = (self.why == IS_NEW) | (self.why == IS_OLD)
        suspects = np.flatnonzero(is_untimely & np.isin(self.batch.x.sum(axis=1), batch.x.sum(axis=1)))
        if len(suspects):
            keys = _contents(self.batch[suspects] + batch)
            new = set(keys[len(suspects) :])
            repeated[suspects] = [key in new for key in keys[: len(suspects)]]
        return repeated


def _among_last(chosen: Bools, count: int) -> Bools:
    return np.asarray(chosen & (np.cumsum(chosen[::-1])[::-1] <= count))


def _contents(batch: Batch) -> list[bytes]:
    """What makes two readings the same. Of two exact ones at one place only the later can stand, whatever it says."""
    is_exact = batch.channel == EXACT
    values = np.where(batch.measured, np.where(is_exact, 0.0, batch.y), np.inf)
    sensor = np.where(is_exact.all(axis=1), 0, batch.sensor)
    parts = batch.parts.reshape(len(batch), batch.parts[0].size)
    return [row.tobytes() for row in np.column_stack([batch.x, parts, values, batch.sides, sensor])]
