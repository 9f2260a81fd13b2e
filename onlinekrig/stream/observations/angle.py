"""Responses that are directions: degrees that wrap at 360."""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.angular import by_sector, on_one_turn
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field.angles import HALF_TURN, Compass, bearing, centred
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting.angular import estimate_with_angles
from onlinekrig.fitting.estimate import Parameters, estimate
from onlinekrig.fitting.problem import Problem
from onlinekrig.stream.observations.kind import Moments, ReadingKind
from onlinekrig.stream.readings import Batch

ANGLE = "angle"  # the value of `transform`

_LARGEST = 1e9  # degrees; round-off would soon blur where a larger number points


@dataclass(frozen=True)
class Angle(ReadingKind):
    """Rows stay in degrees. The compass in the parameters makes the state build an engine that takes them as angles."""

    responses: tuple[str, ...]
    angular: tuple[bool, ...]  # by response; at least one is true
    later: tuple[ReadingKind, ...]  # the other kinds, of which one may take over the estimate

    def check(self, batch: Batch) -> None:
        self.check_targets(batch.parts)
        for response in np.flatnonzero(self.angular):
            name, y = self.responses[response], batch.y[:, response]
            too_large = np.abs(y) > _LARGEST
            if too_large.any():
                row = np.argmax(too_large)
                raise InputError(f"row {row}: {name} is {y[row]:g}, which is too large for an angle in degrees")
            if batch.censored.shape[1] and batch.censored[:, response].any():
                row = np.argmax(batch.censored[:, response] != 0)
                raise InputError(f"row {row}: {name} is an angle, which cannot be below or above a limit")
        if batch.censored.any():
            raise InputError("a model with an angle takes no limits; give the other response a model of its own")

    def check_targets(self, parts: Floats) -> None:
        if parts.any():
            raise InputError("a model with an angle has no slopes, blocks or sums, as angles do not add; use points")

    def to_rows(self, batch: Batch, rows: Rows) -> Rows:
        return self._on_one_turn(rows)

    def to_engine_scale(self, parameters: Parameters, rows: Rows) -> Rows:
        return self._on_one_turn(rows)  # again, as a sensor's offset may have been taken off since

    def to_pools(self, parameters: Parameters, rows: Rows) -> Rows:
        assert parameters.compass is not None
        return by_sector(parameters.compass, rows)

    def add_given(self, parameters: Parameters) -> Parameters:
        return replace(parameters, compass=Compass.plain(self.angular))

    def for_fitting(self, batch: Batch) -> Batch:
        return with_centred_angles(batch, self.angular)

    def estimate(self, given: Covariance | None, problem: Problem, previous: Parameters | None) -> Parameters:
        def of_sines(sines: Problem) -> Parameters:
            for kind in self.later:
                parameters = kind.estimate(given, sines, previous)
                if parameters is not None:
                    return parameters
            return estimate(given, sines, previous)

        return estimate_with_angles(problem, self.angular, of_sines)

    def finish(self, parameters: Parameters, response: Ints, moments: Moments) -> Moments:
        is_angle = np.array(self.angular)[response]
        # A standard deviation of half a turn already says that any direction is as likely as any other.
        is_beyond = is_angle & (moments.variance > HALF_TURN**2) & np.isfinite(moments.variance)
        return moments._replace(
            mean=np.where(is_angle, bearing(moments.mean), moments.mean),
            variance=np.where(is_beyond, HALF_TURN**2, moments.variance),
        )

    def finish_samples(self, parameters: Parameters, response: Ints, values: Floats) -> Floats:
        return np.where(np.array(self.angular)[response], bearing(values), values)

    def rescales(self, response: int) -> bool:
        return self.angular[response]

    def describe(self, parameters: Parameters) -> list[str]:
        names = ", ".join(self.responses[response] for response in np.flatnonzero(self.angular))
        return [f"Angle in degrees, kriged by its sine and cosine: {names}."]

    def _on_one_turn(self, rows: Rows) -> Rows:
        return replace(rows, y=np.where(np.array(self.angular)[rows.sites.response], on_one_turn(rows.y), rows.y))


def with_centred_angles(batch: Batch, angular: tuple[bool, ...]) -> Batch:
    """The same readings, written so that a screen for values far from the others does not take 359 as far from 1."""
    if not any(angular):
        return batch
    columns = [centred(y) if is_angle else y for y, is_angle in zip(batch.y.T, angular, strict=True)]
    return replace(batch, y=np.column_stack(columns))
