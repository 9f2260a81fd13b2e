"""Which kinds of reading a model's arguments call for, and in which order they act."""

from onlinekrig.stream.intervals.kind import Assumption, Intervals
from onlinekrig.stream.observations.angle import ANGLE, Angle
from onlinekrig.stream.observations.kind import ReadingKind
from onlinekrig.stream.observations.robust import Robustness
from onlinekrig.stream.observations.transform import Exponent, Transform
from onlinekrig.stream.sensors.health import SensorHealth


def kinds_for(
    responses: tuple[str, ...],
    exponents: tuple[Exponent, ...],
    loss: str | None,
    sensor: str | None,
    rounding: tuple[Assumption, ...],
    floor: tuple[Assumption, ...],
) -> tuple[ReadingKind, ...]:
    """The kinds for checked arguments."""
    angular = tuple(exponent == ANGLE for exponent in exponents)
    exponents = tuple(None if exponent == ANGLE else exponent for exponent in exponents)
    kinds: list[ReadingKind] = []
    transformed = any(exponent is not None for exponent in exponents)
    if transformed:
        kinds.append(Transform(responses, exponents, tuple(each is not None for each in floor)))
    kinds.append(Intervals(responses, rounding, floor, applies_transform=not transformed))
    if sensor is not None:
        kinds.append(SensorHealth(tuple(exponent is not None for exponent in exponents), angular))
    if loss is not None:
        kinds.append(Robustness(loss))  # last, as it puts the rows into the engine itself
    if any(angular):
        kinds.insert(0, Angle(responses, angular, later=tuple(kinds)))  # first, as the others estimate from its sines
    return tuple(kinds)
