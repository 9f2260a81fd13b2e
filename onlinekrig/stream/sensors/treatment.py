"""How each value is treated on account of its sensor. `Batch.offset` stores it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.stream import pooling
from onlinekrig.stream.observations.kind import SomeState
from onlinekrig.stream.readings import Batch

# The bits of `Treatment.flags`. Model files store them.
FAULTY = 1  # wild, or taken during a fault
MUTED = 2  # by the operator
NOISY = 4  # usable with its extra noise, but not to estimate the network's
UNUSED = FAULTY | MUTED

_REBUILD_ONE_IN = 8  # revising more than one in so many readings costs more than a new engine


class Treatment(NamedTuple):
    """Each field is (n, responses)."""

    offset: Floats  # taken off the value, in the response's own units
    extra_noise: Floats  # a variance, on the engine's scale
    flags: Ints

    @classmethod
    def of(cls, batch: Batch) -> "Treatment":
        """A copy of the batch's; zeros if it has none."""
        count, responses = batch.y.shape
        stored = batch.offset.copy() if batch.offset.shape[1] else np.zeros((count, 3 * responses))
        flags = stored[:, 2 * responses :].astype(np.int64)
        return cls(offset=stored[:, :responses], extra_noise=stored[:, responses : 2 * responses], flags=flags)

    def given_to(self, batch: Batch) -> Batch:
        return replace(batch, offset=np.concatenate(self, axis=1))

    def differs_from(self, other: "Treatment") -> Bools:
        """(n,) for which observations."""
        return np.asarray((np.concatenate(self, axis=1) != np.concatenate(other, axis=1)).any(axis=1))


def held_by(state: SomeState, sensors: Ints) -> Ints:
    """The slots of all held readings of these sensors. O(n)."""
    store = state.readings.store
    slots = np.flatnonzero(np.isin(store["sensor"], sensors))
    return np.asarray(slots[store.alive(slots)])


def revised(state: SomeState, slots: Ints, wanted: Treatment, always: bool = False) -> SomeState:
    """The state in which the readings in these distinct slots have this treatment.

    `always` stores it even if it does nothing, which shows that they were judged.
    """
    held = state.readings.take(slots)
    changed = wanted.differs_from(Treatment.of(held)) | always
    if not changed.any():
        return state
    old, new = held[changed], wanted.given_to(held)[changed]
    others = state.holding(state.readings.remove(slots[changed]), None)
    if state.engine is None or len(new) * _REBUILD_ONE_IN > len(state.readings):
        readings = others.readings.append(new, corrected=True)
        rebuilt = state.holding(readings.replaced_by(readings.all()), None)
        return rebuilt if state.engine is None else rebuilt.with_engine(state.fitted_parameters)
    engine = pooling.take_back(state.engine, state.engine_rows(old)[0], others.rows)
    engine = pooling.add(engine, state.engine_rows(new)[0])
    return state.holding(others.readings.append(new, corrected=True), engine)
