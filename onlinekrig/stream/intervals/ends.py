"""Which readings are intervals, and from where to where."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.rows import CORRELATED, Rows
from onlinekrig.field.limits import ABOVE, BELOW
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.stream.observations.kind import StateView
from onlinekrig.stream.readings import Batch


class Ends(NamedTuple):
    """For each measured value of a batch, between what the field plus the noise lay, on the engine's scale."""

    rows: Rows  # the readings at face value
    low: Floats  # equal to `high` for an ordinary reading
    high: Floats

    @property
    def is_interval(self) -> Bools:
        return np.asarray(self.low < self.high)

    @property
    def is_open(self) -> Bools:
        """Which have only one end."""
        return np.asarray(np.isinf(self.low) | np.isinf(self.high))


def at_floor(parameters: Parameters, batch: Batch) -> Bools:
    """(n, responses) which values are zeros of a response with a floor."""
    if not parameters.floored:
        return np.zeros(batch.y.shape, bool)
    return np.asarray((batch.y <= 0) & (batch.sides != ABOVE) & np.array(parameters.floored))


def half_steps(parameters: Parameters, batch: Batch) -> Floats:
    """(n, responses) by how much each value may have been rounded. A limit was not, and nor was a slope or a sum."""
    half = np.zeros(batch.y.shape)
    for response, lattice in enumerate(parameters.lattices):
        if lattice is not None:
            half[lattice.holds(batch.y[:, response]), response] = lattice.step / 2
    half[(batch.sides != 0) | np.reshape(batch.parts.any(axis=(1, 2)), (-1, 1))] = 0
    return half


def ends_of(state: StateView, batch: Batch) -> Ends | None:
    """The ends under the state's parameters; None if no reading is an interval."""
    parameters = state.fitted_parameters
    if not (batch.censored.shape[1] or parameters.lattices or parameters.floored):
        return None
    measured = batch.measured
    rows, _ = state.measured_rows(batch)
    half = half_steps(parameters, batch)[measured]
    is_zero = at_floor(parameters, batch)[measured]
    side = np.where(is_zero, BELOW, batch.sides[measured])
    value = np.where(is_zero, 0.0, rows.y)  # no sensor's offset moves the floor
    with np.errstate(divide="ignore"):  # the logarithm of a lower end may be that of zero
        low, high = (state.on_engine_scale(replace(rows, y=y)).y for y in (value - half, value + half))
    rows = state.on_engine_scale(rows)
    independent = rows.channel > CORRELATED  # correlated errors keep their matrix
    ends = Ends(
        rows=rows,
        low=np.where(independent, np.where(side == BELOW, -np.inf, low), rows.y),
        high=np.where(independent, np.where(side == ABOVE, np.inf, high), rows.y),
    )
    return ends if ends.is_interval.any() else None
