"""Which kinds of reading a model's arguments call for, and in which order they act."""

from onlinekrig.stream.observations.angle import ANGLE, Angle
from onlinekrig.stream.observations.kind import ReadingKind
from onlinekrig.stream.observations.robust import Robustness
from onlinekrig.stream.observations.transform import Exponent, Transform
from onlinekrig.stream.sensors.health import SensorHealth


def kinds_for(
    responses: tuple[str, ...], exponents: tuple[Exponent, ...], loss: str | None, sensor: str | None
) -> tuple[ReadingKind, ...]:
    """The kinds for checked arguments; none for plain kriging."""
    angular = tuple(exponent == ANGLE for exponent in exponents)
    exponents = tuple(None if exponent == ANGLE else exponent for exponent in exponents)
    kinds: list[ReadingKind] = []
    if any(exponent is not None for exponent in exponents):
        kinds.append(Transform(responses, exponents))
    if sensor is not None:
        kinds.append(SensorHealth(tuple(exponent is not None for exponent in exponents), angular))
    if loss is not None:
        kinds.append(Robustness(loss))  # last, as it puts the rows into the engine itself
    if any(angular):
        kinds.insert(0, Angle(responses, angular, later=tuple(kinds)))  # first, as the others estimate from its sines
    return tuple(kinds)
