"""Settling the stand-ins of all held readings, by damped parallel expectation propagation."""

from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.prior import Estimates
from onlinekrig.status import Status
from onlinekrig.stream import pooling
from onlinekrig.stream.intervals.ends import Ends, ends_of
from onlinekrig.stream.intervals.stand_ins import StandIns, has_spread
from onlinekrig.stream.observations.kind import SomeState, StateView
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.scoring import with_noise

_MOST_SWEEPS = 40
_FEWEST_SWEEPS = 8
_SWEPT_READINGS = 40_000  # between those two, the sweeps together visit so many readings
# Neighbours that all move at once overshoot, so each goes part of the way, and less once they are seen to swing.
_FIRST_SHARE = 0.7
_LEAST_SHARE = 0.2
_SLOWING = 0.7
_SETTLED = 0.01  # in standard deviations: the root mean square of how far a further sweep would move the field

_STRIDES = 4  # all stand-ins are settled again when about one in so many of the readings are new
_ALWAYS_AFTER_REVISING = 2000  # observations, up to which that is also done whenever one is forgotten or corrected


def is_due(new_ids: Ints, held: int) -> bool:
    """Whether to settle after these readings. It goes by the ids alone, so that a replay does the same."""
    stride = 1 << max((held // _STRIDES).bit_length() - 1, 0)
    return bool(np.count_nonzero(new_ids % stride == 0))


def is_due_after_revising(ids: Ints, held: int) -> bool:
    """Whether to settle after these readings were forgotten or corrected."""
    return held <= _ALWAYS_AFTER_REVISING or is_due(ids, held)


def settled(state: SomeState, most_sweeps: int = _MOST_SWEEPS) -> SomeState:
    """The state in which each interval's stand-in agrees with all other readings. Itself if they do already."""
    batch = state.readings.all()
    ends = ends_of(state, batch)
    held = StandIns.of(batch)
    if ends is None:
        return holding(state, replace(batch, stand_in=np.empty((len(batch), 0)))) if held.extra.any() else state
    fits_reading = (held.extra > 0) == ends.is_interval
    if not fits_reading.all():
        held = held.where(fits_reading, StandIns.guessed(ends))
        batch = held.given_to(batch)
        state = holding(state, batch)

    noise = state.fitted_engine.prior.noise.of(ends.rows)
    share, earlier = _FIRST_SHARE, np.inf
    for _ in range(min(most_sweeps, max(_SWEPT_READINGS // len(batch), _FEWEST_SWEEPS))):
        field = from_the_others(state, batch, ends.is_interval)
        wanted = held.matched(ends, with_noise(field, noise))
        distance = _distance(ends, field, noise, held, wanted)
        if distance < _SETTLED:
            break
        if distance > earlier:
            share = max(share * _SLOWING, _LEAST_SHARE)
        held, earlier = held.towards(wanted, noise, share), distance
        batch = held.given_to(batch)
        state = holding(state, batch)
    return state


def holding(state: SomeState, batch: Batch) -> SomeState:
    """The state with these readings in place of all its own."""
    return state.holding(state.readings.replaced_by(batch), None).with_engine(state.fitted_parameters)


def from_the_others(state: StateView, batch: Batch, chosen: Bools) -> Estimates:
    """The field at the chosen values of held readings, each given all other values. The rest are EMPTY."""
    rows, _ = state.engine_rows(batch)
    chosen = chosen & state.fitted_parameters.variance_known[rows.sites.response]
    field = Estimates(np.zeros(len(rows)), np.zeros(len(rows)), np.full(len(rows), Status.EMPTY, np.uint8))
    found = pooling.leave_out(state.fitted_engine, rows[chosen], np.arange(np.count_nonzero(chosen)))
    for column, values in zip(field, found, strict=True):
        column[chosen] = values
    return field


def _distance(ends: Ends, field: Estimates, noise: Floats, held: StandIns, wanted: StandIns) -> float:
    """How much the field at each interval differs between two stand-ins: in its mean, and in the log of its spread."""
    known = has_spread(field)
    if not known.any():
        return 0.0
    variance, surprise = field.variance[known], (ends.rows.y - field.mean)[known]

    def posterior(stand_ins: StandIns) -> tuple[Floats, Floats]:
        own = (noise + stand_ins.extra)[known]
        gain = variance / (variance + own)
        return gain * (surprise + stand_ins.shift[known]), gain * own

    (old_mean, old_variance), (new_mean, new_variance) = posterior(held), posterior(wanted)
    squares = (new_mean - old_mean) ** 2 / new_variance + np.log(new_variance / old_variance) ** 2 / 4
    return float(np.sqrt(squares.mean()))
