"""Choosing the observations of an export: by sensor and time, from the window or the log, a page at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import label
from onlinekrig.service.config import ServedSpec
from onlinekrig.storage.history import ALL_TIME, History, Logged
from onlinekrig.storage.log_spans import Span
from onlinekrig.stream import clocks, hindsight
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensor_ids import NO_SENSOR
from onlinekrig.stream.state import State

_ROWS_AT_ONCE = 20_000  # that are written at a time, which bounds the memory of an export
_CURSOR = re.compile(r"([0-9]{1,18})-([0-9]{1,18})")
_NO_ENTRY = 0  # in place of the entry of a reading that comes from the window


class Cursor(NamedTuple):
    """Where a page ended: the id of its last reading, and the log's entry from which to read on."""

    id: int
    entry: int

    @classmethod
    def parse(cls, text: str) -> "Cursor":
        if not (found := _CURSOR.fullmatch(text)):
            raise InputError("cursor: take it from the Link header of the page before")
        return cls(int(found[1]), int(found[2]))

    def __str__(self) -> str:
        return f"{self.id}-{self.entry}"


@dataclass(frozen=True)
class Selection:
    """Observations in the order of their ids. New ones never shift a page, so none is missed or repeated."""

    history: History
    spec: ServedSpec
    as_sent: bool = False
    sensors: Sequence[str] = ()
    span: Span = ALL_TIME
    newest_first: bool = False
    after: Cursor | None = None

    def __post_init__(self) -> None:
        state = self.history.state
        column = self.spec.sensor_column
        if self.sensors and column in state.space.names and column not in state.space.levels:
            raise InputError(f"sensor: {column} is a number among the factors, and not a sensor's id")
        known = {*self.spec.sensors, *map(label, state.sensor_names), *state.space.levels.get(column, ())}
        for sensor in self.sensors:
            if sensor not in known:
                raise unknown_name("sensor", sensor, sorted(known))

    def batches(self) -> Iterator[Batch]:
        return (part.batch for part in self._parts())

    def page(self, limit: int) -> tuple[list[Batch], Cursor | None]:
        """The first `limit` observations, and the cursor of the next page if there are more."""
        taken: list[Batch] = []
        cursor = self.after or Cursor(-1, _NO_ENTRY)
        for part in self._parts():
            if not limit:
                return taken, cursor
            own = part.only(slice(limit))
            taken.append(own.batch)
            limit -= len(own.batch)
            entries = own.entry[own.entry != _NO_ENTRY]
            cursor = Cursor(int(own.batch.id[-1]), int(entries[-1]) if len(entries) else cursor.entry)
            if len(own.batch) < len(part.batch):
                return taken, cursor
        return taken, None

    def _parts(self) -> Iterator[Logged]:
        """None of them is empty."""
        start = (self.span, self.after.entry if self.after else _NO_ENTRY, self.newest_first)
        parts: Iterator[Logged]
        if self.as_sent:
            parts = map(self._wanted, self.history.as_sent(*start))
        elif self._reaches_behind_window():
            parts = self._among_held(self._wanted(self._gone(part)) for part in self.history.standing(*start))
        else:
            parts = self._among_held(iter(()))
        for part in parts:
            for first in range(0, len(part.batch), _ROWS_AT_ONCE):
                yield part.only(slice(first, first + _ROWS_AT_ONCE))

    def _reaches_behind_window(self) -> bool:
        state = self.history.state
        return self.span != ALL_TIME and clocks.is_guarded(state) and self.span[0] <= state.readings.earliest()

    def _gone(self, part: Logged) -> Logged:
        """Those that the model would hold if its window were longer."""
        state = self.history.state
        part = part.only(hindsight.have_left(state, part.batch))
        usable = hindsight.usable(state, part.batch)
        return Logged(usable, part.entry[np.isin(part.batch.id, usable.id)])

    def _among_held(self, gone: Iterator[Logged]) -> Iterator[Logged]:
        """The held observations that are wanted, with others at their places in the order."""
        state = self.history.state
        held = state.readings.all()
        if self.span != ALL_TIME:
            times = held.x[:, state.space.time_index]
            held = held[(self.span[0] <= times) & (times <= self.span[1])]
        sign = -1 if self.newest_first else 1
        rest = self._wanted(Logged(held[::sign], np.full(len(held), _NO_ENTRY)))
        for part in gone:
            if len(part.batch):
                due = int(np.count_nonzero(sign * rest.batch.id < sign * part.batch.id[-1]))
                both = Logged(part.batch + rest.batch[:due], np.append(part.entry, rest.entry[:due]))
                yield both.only(np.argsort(sign * both.batch.id))
                rest = rest.only(slice(due, None))
        yield rest

    def _wanted(self, part: Logged) -> Logged:
        """Those of the chosen sensors that come after the cursor."""
        ids = part.batch.id
        wanted = self._of_sensors(part.batch) if self.sensors else np.ones(len(ids), bool)
        if self.after is not None:
            wanted &= ids < self.after.id if self.newest_first else ids > self.after.id
        return part if wanted.all() else part.only(wanted)

    def _of_sensors(self, batch: Batch) -> Bools:
        """By the id that is stored with a reading. In a model that stores none, by the sensor's factors."""
        state = self.history.state
        if state.setup.sensor is not None:
            numbers = {state.sensor_names.number_of(sensor) for sensor in self.sensors} - {NO_SENSOR}
            return np.asarray(np.isin(batch.sensor, list(numbers)))
        found = np.zeros(len(batch), bool)
        for sensor in self.sensors:
            if self.spec.sensor_column in state.space.names:
                found |= _are_at(state, batch, {self.spec.sensor_column: sensor})
                continue
            former = [stay.position for stay in self.spec.former_positions.get(sensor, [])]
            for position in [*former, self.spec.sensors[sensor]]:
                found |= _are_at(state, batch, position)
        return found


def _are_at(state: State, batch: Batch, position: dict[str, float | str]) -> Bools:
    found = np.full(len(batch), bool(position))
    for name, value in position.items():
        _, (encoded,) = state.space.encode_column(name, np.array([value], object))
        found &= batch.x[:, state.space.index(name)] == encoded
    return found
