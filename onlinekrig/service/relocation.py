"""Re-placing the readings that were logged before it became known that their sensor had moved."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.errors import InputError
from onlinekrig.field.space import Space
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.positions import Itinerary, Position
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensor_ids import NO_SENSOR, SensorNames


def moved_sensors(before: ServedSpec, after: ServedSpec, asked: Collection[str]) -> list[str]:
    """The sensors of both specs whose logged readings may lie at the wrong place.

    A new latest position alone holds only for later readings, unless a move of that sensor was `asked` for.
    """
    moved = []
    for sensor in dict.fromkeys([*before.former_positions, *after.former_positions, *asked]):
        if sensor in before.sensors and sensor in after.sensors:
            was, now = Itinerary.of(before, sensor), Itinerary.of(after, sensor)
            has_other_past = was.moved_at != now.moved_at or was.positions[:-1] != now.positions[:-1]
            if has_other_past or (sensor in asked and was != now):
                moved.append(sensor)
    return moved


def encoded(space: Space, positions: list[Position]) -> tuple[Space, Floats]:
    """The space with any new levels, and (positions, factors) numbers with NaN for the factors that are left out."""
    x = np.full((len(positions), len(space.names)), np.nan)
    for row, position in enumerate(positions):
        for name, value in position.items():
            space, (x[row, space.index(name)],) = space.encode_column(name, np.array([value], object))
    return space, x


class Relocation:
    """The difference between two specs in where their sensors stood.

    A reading is re-placed if it lies where the earlier spec has its sensor at its time; any other brought
    its own position. Readings from before the model stored ids, which are those below `first_named()`,
    are known by their position alone.
    """

    def __init__(
        self,
        before: ServedSpec,
        after: ServedSpec,
        asked: Collection[str],
        space: Space,
        first_named: Callable[[], int],
    ) -> None:
        self._before = before
        self._first_named = first_named
        self._itineraries: dict[str, list[tuple[Floats, Floats]]] = {}  # the times and the places, before and after
        for sensor in moved_sensors(before, after, asked) if space.time_index is not None else ():
            self._itineraries[sensor] = []
            for spec in (before, after):
                itinerary = Itinerary.of(spec, sensor)
                space, x = encoded(space, [self._with_id(sensor, each, space) for each in itinerary.positions])
                self._itineraries[sensor].append((np.array(itinerary.moved_at), x))
        self.space = space  # with the levels that only the new positions have

    def _with_id(self, sensor: str, position: Position, space: Space) -> Position:
        column = self._before.sensor_column
        return position | {column: sensor} if column in space.names else position

    @cached_property
    def _unnamed_below(self) -> int:
        return self._first_named()

    @cached_property
    def earliest(self) -> float:
        """No reading before this time is affected; inf if none is."""
        earliest = np.inf
        for (old_times, old), (new_times, new) in self._itineraries.values():
            starts = np.concatenate([[-np.inf], old_times, new_times])
            was, now = old[old_times.searchsorted(starts, "right")], new[new_times.searchsorted(starts, "right")]
            differs = ((was != now) & ~np.isnan(now)).any(axis=1)
            earliest = starts[differs].min(initial=earliest)
        return float(earliest)

    def applied_to(self, batch: Batch, names: SensorNames) -> tuple[Batch, Bools]:
        """The batch with its readings at their right places, and which of them have changed."""
        if not self._itineraries:
            return batch, np.zeros(len(batch), bool)
        x = batch.x.copy()
        times = batch.x[:, self.space.time_index]
        for sensor, ((old_times, old), (new_times, new)) in self._itineraries.items():
            rows = np.flatnonzero((batch.sensor == names.number_of(sensor)) | (batch.sensor == NO_SENSOR))
            was = old[old_times.searchsorted(times[rows], "right")]
            now = new[new_times.searchsorted(times[rows], "right")]
            now = np.where(np.isnan(now), batch.x[rows], now)
            is_due = (np.isnan(was) | (was == batch.x[rows])).all(axis=1) & (now != batch.x[rows]).any(axis=1)
            unnamed = is_due & (batch.sensor[rows] == NO_SENSOR)
            if unnamed.any():
                is_due &= ~unnamed | (batch.id[rows] < self._unnamed_below)
                self._refuse_shared_place(sensor, batch.x[rows[is_due & unnamed]])
            x[rows[is_due]] = now[is_due]
        return replace(batch, x=x), np.asarray((x != batch.x).any(axis=1))

    def _refuse_shared_place(self, sensor: str, x: Floats) -> None:
        for other in self._before.sensors if len(x) else ():
            itinerary = Itinerary.of(self._before, other)
            _, places = encoded(self.space, [self._with_id(other, each, self.space) for each in itinerary.positions])
            at = places[np.searchsorted(itinerary.moved_at, x[:, self.space.time_index], "right")]
            if other != sensor and (np.isnan(at) | (at == x)).all(axis=1).any():
                raise InputError(
                    f"{sensor} stood at the same place as {other}, and their readings of that time were stored "
                    "without ids, so they cannot be told apart; move it from a later time on"
                )
