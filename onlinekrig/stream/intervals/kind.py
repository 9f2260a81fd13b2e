"""The kind of reading that is an interval. Every model has it, as any reading may come as a limit."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import CORRELATED, Rows
from onlinekrig.errors import InputError
from onlinekrig.field.transform import BoxCox
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.lattice import Lattice
from onlinekrig.stream import pooling
from onlinekrig.stream.intervals import propagation, scores
from onlinekrig.stream.intervals.ends import Ends, ends_of
from onlinekrig.stream.intervals.stand_ins import StandIns
from onlinekrig.stream.observations.kind import Absorb, Absorbed, Moments, ReadingKind, SomeState, StateView
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.scoring import SCORE, with_noise

Assumption: TypeAlias = float | str | None
"""A given step or floor, "auto" to find it from the data, or None for none."""

_PASSES = 2  # in which the readings of one batch learn from each other
_MOST_FORECAST = 4096  # values; a larger batch is not forecast, as all stand-ins are settled after it
_SWAMPING = 1e9  # a row's noise this many times a forecast's variance leaves too few digits of it

NO_FUNCTIONALS = "slopes, blocks and sums of a response with a floor are not linear in its field"


@dataclass(frozen=True)
class Intervals(ReadingKind):
    """A new interval gets its stand-in from the readings before it, and later from all the others."""

    responses: tuple[str, ...]
    rounding: tuple[Assumption, ...]  # by response
    floor: tuple[Assumption, ...]
    # A floor needs a latent scale, which is a power transform. This applies it unless another kind does.
    applies_transform: bool

    def check(self, batch: Batch) -> None:
        if batch.censored.shape[1] and (batch.censored[batch.channel <= CORRELATED] != 0).any():
            raise InputError("a reading beyond a limit cannot have correlated errors; give each its own variance")
        if 0.0 not in self.floor:
            return
        self.check_targets(batch.parts)
        for name, floor, y in zip(self.responses, self.floor, batch.y.T, strict=True):
            if floor == 0 and (y < 0).any():
                row = np.argmax(y < 0)
                raise InputError(f"row {row}: {name} is {y[row]:g}, but floor=0 says that it cannot be negative")

    def check_targets(self, parts: Floats) -> None:
        if 0.0 in self.floor and parts.any():
            raise InputError(f"{NO_FUNCTIONALS}; simulate them instead")

    def to_engine_scale(self, parameters: Parameters, rows: Rows) -> Rows:
        if parameters.transform is None or not self.applies_transform:
            return rows
        return replace(rows, y=parameters.transform[rows.sites.response](rows.y))

    def stand_in(self, state: StateView, batch: Batch, rows: Rows) -> Rows:
        return StandIns.of(batch).applied(rows, state.noise(state.fitted_parameters).of(rows))

    def absorb(self, state: StateView, engine: Engine, batch: Batch, proceed: Absorb) -> Absorbed:
        ends = ends_of(state, batch)
        if ends is None:
            return proceed(batch)
        stand_ins = StandIns.guessed(ends)
        if len(ends.rows) > _MOST_FORECAST:
            return proceed(stand_ins.given_to(batch))._replace(scores=None)
        forecast = with_noise(engine.screen(ends.rows.sites), engine.prior.noise.of(ends.rows))
        absorbed = proceed(_matched(state, stand_ins, ends, forecast).given_to(batch))
        if len(ends.rows) > 1:
            absorbed, forecast = _one_after_another(state, absorbed, batch.id, forecast)
        held = absorbed.readings.take(absorbed.readings.slots_of(batch.id))  # with what later kinds made of it
        table = scores.table_of(state, held, ends_of(state, held) or ends, forecast)
        if absorbed.scores is not None:  # a later kind may have withheld a score
            table[SCORE, np.isnan(absorbed.scores[SCORE])] = np.nan
        return absorbed._replace(scores=table)

    def settle(self, state: SomeState) -> SomeState:
        parameters = state.fitted_parameters
        may_hold_any = parameters.lattices or parameters.floored or state.readings.may_hold("censored", "stand_in")
        return propagation.settled(state) if may_hold_any else state

    def add_given(self, parameters: Parameters) -> Parameters:
        floored = tuple(floor == 0 for floor in self.floor)
        lattices = tuple(Lattice.given(step) if isinstance(step, float) else None for step in self.rounding)
        return assuming(parameters, floored, lattices)

    def finish(self, parameters: Parameters, response: Ints, moments: Moments) -> Moments:
        if parameters.transform is None or not self.applies_transform:
            return moments
        transform = parameters.transform[response]
        mean, variance = transform.moments(moments.mean, moments.variance)
        return moments._replace(mean=mean, variance=variance, transform=transform)

    def finish_samples(self, parameters: Parameters, response: Ints, values: Floats) -> Floats:
        if parameters.transform is None or not self.applies_transform:
            return values
        return parameters.transform[response].inverse(values)

    def describe(self, parameters: Parameters) -> list[str]:
        if parameters.transform is None or not self.applies_transform:
            return []
        exponents = ", ".join(f"{exponent:.3g}" for exponent in parameters.transform.exponent)
        return [f"Box-Cox exponent above the floor: {exponents}; parameters are on that scale."]


def assuming(parameters: Parameters, floored: tuple[bool, ...], lattices: tuple[Lattice | None, ...]) -> Parameters:
    """The parameters with these floors and steps. A floor without a transform gets the exponent 1."""
    transform = parameters.transform
    if any(floored):
        transform = transform or BoxCox(exponent=np.full(len(floored), np.nan), pivot=np.ones(len(floored)))
        transform = replace(transform, exponent=np.where(np.isnan(transform.exponent) & floored, 1, transform.exponent))
    return replace(
        parameters,
        transform=transform,
        floored=floored if any(floored) else (),
        lattices=lattices if any(lattices) else (),
    )


def with_guesses(state: StateView, batch: Batch) -> Batch:
    """The batch with stand-ins from the state's engine alone, which does not hold it."""
    ends = ends_of(state, batch)
    if ends is None:
        return batch
    engine = state.fitted_engine
    forecast = with_noise(engine.screen(ends.rows.sites), engine.prior.noise.of(ends.rows))
    return _matched(state, StandIns.guessed(ends), ends, forecast).given_to(batch)


def _matched(state: StateView, stand_ins: StandIns, ends: Ends, forecast: Estimates) -> StandIns:
    """`StandIns.matched`, but only for responses whose variance is known."""
    known = state.fitted_parameters.variance_known[ends.rows.sites.response]
    return stand_ins.matched(ends, forecast).where(known, stand_ins)


def _one_after_another(
    state: StateView, absorbed: Absorbed, ids: Ints, forecast: Estimates
) -> tuple[Absorbed, Estimates]:
    """Match each new interval to its forecast from the earlier rows of its batch too, and give those forecasts."""
    slots = absorbed.readings.slots_of(ids)
    batch = absorbed.readings.take(slots)
    after = state.holding(absorbed.readings, absorbed.engine).with_memory(absorbed.memory or state.memory)
    ends = ends_of(after, batch)
    if ends is None:
        return absorbed, forecast
    others = after.holding(absorbed.readings.remove(slots), None)
    engine = absorbed.engine
    noise = engine.prior.noise.of(ends.rows)
    rows = added = after.engine_rows(batch)[0]
    for _ in range(_PASSES):
        engine = pooling.take_back(engine, added, others.rows)
        engine, found = pooling.add_scored(engine, rows, pooling.count_new_pools(engine, rows))
        added = rows
        beyond = engine.prior.noise.of(rows) - noise
        variance = np.where(beyond < _SWAMPING * forecast.variance, found.variance - beyond, forecast.variance)
        forecast = Estimates(found.mean, np.where(forecast.status, found.variance - beyond, variance), found.status)
        batch = _matched(state, StandIns.of(batch), ends, forecast).given_to(batch)
        rows = after.engine_rows(batch)[0]
    engine = pooling.add(pooling.take_back(engine, added, others.rows), rows)
    return absorbed._replace(readings=others.readings.append(batch, corrected=True), engine=engine), forecast
