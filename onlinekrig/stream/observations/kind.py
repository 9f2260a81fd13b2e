"""The steps at which a kind of reading may act, and what it may ask of a state."""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import Noise, Rows
from onlinekrig.field.covariances import Covariance
from onlinekrig.field.space import Space
from onlinekrig.field.transform import BoxCox
from onlinekrig.fitting.calibration import Calibrator
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.problem import Problem
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.sensor_ids import SensorNames

Memory: TypeAlias = Mapping[str, Array]
"""Named float64 or int64 arrays that kinds keep between batches. Neither it nor they are changed in place."""


class StateView(Protocol):
    """The part of `State` that kinds use. A state holds its kinds, so they cannot import it."""

    @property
    def kinds(self) -> tuple["ReadingKind", ...]: ...

    @property
    def space(self) -> Space: ...

    @property
    def readings(self) -> Readings: ...

    @property
    def parameters(self) -> Parameters | None: ...

    @property
    def engine(self) -> Engine | None: ...

    @property
    def calibrator(self) -> Calibrator | None: ...

    @property
    def sensor_names(self) -> SensorNames: ...

    @property
    def memory(self) -> Memory: ...

    @property
    def fitted_parameters(self) -> Parameters: ...

    @property
    def fitted_engine(self) -> Engine: ...

    def noise(self, parameters: Parameters) -> Noise: ...

    def problem(self, readings: Rows | None = None) -> Problem: ...

    def rows(self, doubted: bool = True) -> Rows: ...

    def measured_rows(self, batch: Batch) -> tuple[Rows, Ints]: ...

    def on_engine_scale(self, rows: Rows) -> Rows: ...

    def engine_rows(self, batch: Batch, doubted: bool = True) -> tuple[Rows, Ints]: ...

    def holding(self, readings: Readings, engine: Engine | None) -> Self: ...

    def with_memory(self, memory: Memory) -> Self: ...

    def with_engine(self, parameters: Parameters) -> Self: ...

    def settled(self) -> Self: ...


SomeState = TypeVar("SomeState", bound=StateView)


def is_angle(state: StateView, response: int) -> bool:
    """Whether this response of a fitted state is in degrees that wrap."""
    compass = state.fitted_parameters.compass
    return compass is not None and bool(compass.angular[response])


class Absorbed(NamedTuple):
    """The readings and the engine once they hold a batch."""

    readings: Readings
    engine: Engine
    scores: Floats | None  # as `Scored.table`, or None if they were put off
    memory: Memory | None = None  # the state's whole memory from now on; None leaves it as it is


class Moments(NamedTuple):
    """Predictions on their way from the engine to the user."""

    mean: Floats
    variance: Floats
    # If they are no longer Gaussian: for each, the transform on whose scale the engine's Gaussian holds.
    transform: BoxCox | None = None


Absorb: TypeAlias = Callable[[Batch], Absorbed]
"""Absorbs a batch into the engine."""

Estimator: TypeAlias = Callable[[Batch, Parameters | None], Parameters]
"""Estimates parameters from a batch, starting from earlier ones if there are any."""


class ReadingKind:
    """One way in which readings differ from values of the field with Gaussian noise.

    Every step does nothing here, so a subclass overrides only those that it needs. A state goes
    through its kinds in their order on the way in, and in reverse on the way out.

    A kind is immutable, and keeps what it learns in the batch or in the parameters. The rows of a
    reading must depend on these two alone: the engine takes a reading back by making its rows again.
    """

    # Whether `review` changes rows, so that a refit is a new version even with every parameter given.
    judges_readings: ClassVar[bool] = False

    # Checking

    def check(self, batch: Batch) -> None:
        """Raise `InputError` for new or corrected readings that this kind cannot take."""

    def check_targets(self, parts: Floats) -> None:
        """Raise `InputError` for functionals that cannot be predicted. `parts` is as in `Sites`."""

    # From readings to rows, in four stages. `rows` has one row for each measured value of `batch`.

    def to_rows(self, batch: Batch, rows: Rows) -> Rows:
        """The value and the noise that each reading stands for, in the response's own units.

        Parameters are estimated from these rows.
        """
        return rows

    def to_engine_scale(self, parameters: Parameters, rows: Rows) -> Rows:
        """The rows on the scale on which the field is Gaussian. Readings are scored as these rows."""
        return rows

    def stand_in(self, state: StateView, batch: Batch, rows: Rows) -> Rows:
        """Gaussian rows in place of readings that are not Gaussian. Later steps take them for readings."""
        return rows

    def weigh(self, state: StateView, batch: Batch, rows: Rows) -> Rows:
        """The rows as the engine holds them, given how `absorb` and `review` judged each reading."""
        return rows

    def to_pools(self, parameters: Parameters, rows: Rows) -> Rows:
        """The finished rows, with other digests for replicates that must not be averaged."""
        return rows

    # Absorbing

    def absorb(self, state: StateView, engine: Engine, batch: Batch, proceed: Absorb) -> Absorbed:
        """Add a batch to `engine` and to the state's readings.

        `proceed` leaves that to the later kinds and at last to plain kriging. A kind may change the
        batch before it, or revise the result after it. One that never calls it must come last.
        """
        return proceed(batch)

    def note_set_aside(self, state: StateView, batch: Batch, reasons: Array) -> Memory | None:
        """Learn of readings that were set aside, and return the state's new memory, or None to leave it.

        `reasons` has a text for each row. The state may have no parameters yet.
        """
        return None

    # Fitting

    @property
    def has_unknowns(self) -> bool:
        """Whether it has parameters to estimate, even if the covariance and the noise are given."""
        return False

    def add_given(self, parameters: Parameters) -> Parameters:
        """Add its own given parameters to those of a model that has nothing to estimate."""
        return parameters

    def for_fitting(self, batch: Batch) -> Batch:
        """The batch with NaN for each value that must not influence the parameters."""
        return batch

    def estimate(self, given: Covariance | None, problem: Problem, previous: Parameters | None) -> Parameters | None:
        """Estimate the covariance jointly with its own parameters, or return None to leave that to others."""
        return None

    def refine(
        self, state: StateView, batch: Batch, parameters: Parameters, estimate: Estimator, afresh: bool
    ) -> Parameters:
        """Improve parameters that were estimated from `batch`, by judging it under them and estimating again.

        `afresh` says that the fit did not start from earlier parameters.
        """
        return parameters

    def settle(self, state: SomeState) -> SomeState:
        """Bring the rows of `stand_in` up to date with the parameters and the other readings."""
        return state

    def review(self, state: SomeState) -> SomeState:
        """Judge all held readings again, after a fit. Set `judges_readings` with it."""
        return state

    # Finishing. `response` has the response of each prediction, and broadcasts against them.

    @property
    def mean_needs_variance(self) -> bool:
        """Whether the mean that `finish` gives depends on the variance."""
        return False

    def finish(self, parameters: Parameters, response: Ints, moments: Moments) -> Moments:
        """Take predictions and forecasts from the engine's scale to the response's."""
        return moments

    def finish_samples(self, parameters: Parameters, response: Ints, values: Floats) -> Floats:
        """Take simulated values from the engine's scale to the response's."""
        return values

    # Reporting

    def outliers(self, batch: Batch) -> Bools:
        """For each measured value, whether this kind holds it to be a fault."""
        return np.zeros(np.count_nonzero(batch.measured), bool)

    def rescales(self, response: int) -> bool:
        """Whether the engine works on another scale than this response's own."""
        return False

    def describe(self, parameters: Parameters) -> list[str]:
        """Lines for the printed report."""
        return []
