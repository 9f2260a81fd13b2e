"""Where each listed sensor stood at each time. `sensors` has the latest positions, and `former_positions` the rest."""

import time
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import times
from onlinekrig.field.columns import label
from onlinekrig.field.space import Space
from onlinekrig.service.config import Cell, ServedSpec
from onlinekrig.storage.documents import under_key
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.sensor_ids import NO_SENSOR
from onlinekrig.stream.sensors import moves
from onlinekrig.stream.state import State

Position = dict[str, Cell]
_REMEMBERED_DATES = 1 << 14  # as reading one takes a millisecond


class Itinerary(NamedTuple):
    """One sensor's positions in the order of time, and the times of the moves between them."""

    positions: list[Position]
    moved_at: list[float]

    @classmethod
    def of(cls, spec: ServedSpec, sensor: str) -> "Itinerary":
        former = spec.former_positions.get(sensor, [])
        return cls(
            positions=[*(stay.position for stay in former), spec.sensors[sensor]],
            moved_at=[seconds_of(stay.until, spec.timezone) for stay in former],
        )

    def at(self, time: float) -> Position:
        """A reading from the very time of a move is from the new place."""
        return self.positions[bisect_right(self.moved_at, time)]


@lru_cache(maxsize=_REMEMBERED_DATES)
def seconds_of(time: Cell, zone: str | None) -> float:
    """A number or an ISO 8601 date as the time factor holds it."""
    if not isinstance(time, str):
        return time
    try:
        return float(times.to_seconds(np.array([time], object), zone, "the time")[0])
    except InputError as error:
        raise InputError(str(error).removeprefix("row 0: ")) from None


def check(spec: ServedSpec, space: Space) -> None:
    """Refuse former positions that do not suit the model, or are out of order."""
    for sensor, former in spec.former_positions.items():
        if sensor not in spec.sensors or not former:
            continue
        with under_key(f"former_positions.{sensor[:80]}"):
            if space.time_index is None:
                raise InputError("a model without a time factor cannot tell when a sensor moved")
            for stay in former:
                for factor in stay.position:
                    if factor not in space.names:
                        raise unknown_name("factor", factor, space.names)
                if isinstance(stay.until, str) and space.settled and not is_dated(space):
                    raise InputError(f"{space.names[space.time_index]} has been a number so far, so a move needs one")
            if (np.diff(Itinerary.of(spec, sensor).moved_at) <= 0).any():
                raise InputError("each `until` must be later than the one before")


def is_dated(space: Space) -> bool:
    """Whether the time factor has come as dates."""
    return space.time_index is not None and space.names[space.time_index] in space.datetimes


def at_present(state: State, spec: ServedSpec) -> dict[str, Position]:
    """Where each listed sensor stands: at its latest position, unless the date of that move is still to come."""
    moved = [sensor for sensor in spec.former_positions if sensor in spec.sensors]
    if not moved or not is_dated(state.space):
        return spec.sensors
    now = max(time.time(), trusted_time(state))
    return spec.sensors | {sensor: Itinerary.of(spec, sensor).at(now) for sensor in moved}


def place_by_time(
    columns: dict[str, Array], records: Sequence[Mapping[str, Any]], state: State, spec: ServedSpec
) -> dict[str, Array]:
    """The factors' columns, in which a record from before its sensor's move has the position of that time."""
    space = state.space
    if not spec.former_positions or space.time_index is None:
        return columns
    sensors = [None if (given := record.get(spec.sensor_column)) is None else label(given) for record in records]
    moved = {each for each in sensors if each in spec.former_positions and each in spec.sensors}
    if not moved:
        return columns
    itineraries = {sensor: Itinerary.of(spec, sensor) for sensor in moved if sensor is not None}
    time_factor = space.names[space.time_index]
    _, seconds = space.encode_column(time_factor, columns[time_factor])
    placed = dict(columns)
    for row, sensor in enumerate(sensors):
        if sensor is None or sensor not in itineraries:
            continue
        for name, value in itineraries[sensor].at(seconds[row]).items():
            if records[row].get(name) is None:
                if placed[name] is columns[name]:
                    placed[name] = columns[name].astype(object)
                placed[name][row] = value
    return placed


def moves_of(state: State, spec: ServedSpec) -> Floats:
    """The moves of the sensors that the state has met, as `stream.sensors.moves` keeps them."""
    found = [
        (number, seconds_of(stay.until, spec.timezone))
        for sensor, former in spec.former_positions.items()
        if sensor in spec.sensors and (number := state.sensor_names.number_of(sensor)) != NO_SENSOR
        for stay in former
    ]
    return np.array(found, float).reshape(-1, 2)


def knowing_moves(state: State, spec: ServedSpec) -> State:
    """The state whose judgement of sensors knows when each was moved; itself if it does."""
    if not spec.former_positions and moves.MOVES not in state.memory:
        return state
    wanted = moves_of(state, spec)
    return state if np.array_equal(wanted, moves.known(state.memory)) else moves.knowing(state, wanted)
