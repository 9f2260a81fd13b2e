"""The columns that a model asks of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from onlinekrig.field.space import Space
from onlinekrig.tables.style import NUMBER, RESPONSE, Column


def of_model(space: Space, responses: Sequence[str] = ()) -> dict[str, Column]:
    """A model's factors, then these responses."""
    factors = {name: _of_factor(space, name) for name in space.names}
    return factors | dict.fromkeys(responses, RESPONSE)


def _of_factor(space: Space, name: str) -> Column:
    """What the model already knows of a factor's kind. Where it knows nothing, the cells decide."""
    is_clock = space.index(name) == space.time_index
    if name in space.levels:
        return Column("text", words=frozenset(space.levels[name]))
    if name in space.datetimes:
        return Column("time", is_clock=is_clock)
    if name in (space.lonlat or ()) or (space.settled and not is_clock):
        return NUMBER
    return Column("any", is_clock=is_clock)


def of_service(space: Space, responses: Sequence[str], sensor: str, sensors: Mapping[str, Any]) -> dict[str, Column]:
    """The columns of a served model, whose rows may also give a noise, and a sensor in the column `sensor`."""
    return {sensor: Column("sensor", words=sensors.keys()), "noise": NUMBER} | of_model(space, responses)
