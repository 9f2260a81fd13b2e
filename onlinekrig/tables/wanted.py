"""The columns that a model asks of a table."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from onlinekrig.field.space import Space
from onlinekrig.field.written import DEGREES
from onlinekrig.tables.style import NUMBER, RESPONSE, Column, folded

TIMESTAMP = "timestamp"  # a device's own time, which stands in for a served model's time factor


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
        return Column("time", is_clock=is_clock, zone=space.timezone)
    if name in (space.lonlat or ()):
        return Column("number", form=DEGREES)
    if name in space.forms:
        return Column("any", is_clock=is_clock, form=space.forms[name], is_counted=True)
    if space.settled and not is_clock:
        return Column("number", is_counted=True)
    return Column("any", is_clock=is_clock, is_counted=space.settled, zone=space.timezone)


def of_service(space: Space, responses: Sequence[str], sensor: str, sensors: Mapping[str, Any]) -> dict[str, Column]:
    """The columns of a served model, whose rows may also give a noise, a timestamp and a `sensor`."""
    columns = {sensor: Column("sensor", words=sensors.keys()), "noise": NUMBER} | of_model(space, responses)
    if space.time_index is not None and takes_timestamp(tuple(columns)):
        columns[TIMESTAMP] = Column("text", is_spare=True)  # so that it is never refused where it is not needed
    return columns


@lru_cache(maxsize=1024)
def takes_timestamp(names: tuple[str, ...]) -> bool:
    """Whether none of a model's own columns is called so."""
    return TIMESTAMP not in map(folded, names)
