"""The columns that a model asks of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from onlinekrig.field.space import Space
from onlinekrig.tables.style import NUMBER, Column


def of_model(space: Space, responses: Sequence[str] = ()) -> dict[str, Column]:
    wanted = {}
    for at, name in enumerate(space.names):
        if name in space.levels:
            wanted[name] = Column("text", frozenset(space.levels[name]))
        elif name in space.datetimes:
            wanted[name] = Column("time", is_clock=at == space.time_index)
        elif name in (space.lonlat or ()) or (space.settled and at != space.time_index):
            wanted[name] = NUMBER
        else:
            wanted[name] = Column(is_clock=at == space.time_index)
    return wanted | dict.fromkeys(responses, NUMBER)


def of_service(space: Space, responses: Sequence[str], sensor: str, sensors: Mapping[str, Any]) -> dict[str, Column]:
    """A served model's rows may also give a sensor and a noise."""
    return {sensor: Column("sensor", sensors.keys()), "noise": NUMBER} | of_model(space, responses)
