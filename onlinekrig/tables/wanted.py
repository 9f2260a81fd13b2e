"""The columns that a model or a study asks of a table."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from onlinekrig.field.columns import label
from onlinekrig.field.space import Space
from onlinekrig.tables.style import NUMBER, TEXT, Column

if TYPE_CHECKING:
    from onlinekrig.design.plan import StudyPlan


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


def of_study(plan: "StudyPlan") -> dict[str, Column]:
    wanted = {"id": NUMBER, "status": TEXT, "reason": TEXT} | dict.fromkeys(plan.space.names, NUMBER)
    for name, levels in plan.space.factors.items():
        if isinstance(levels, list) and not all(type(level) in (int, float) for level in levels):
            wanted[name] = Column("text", frozenset(map(label, levels)))
    return wanted | dict.fromkeys(plan.responses, Column("number", ("failed",)))
