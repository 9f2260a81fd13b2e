"""A state for readings that have left a model's window, under the model's present parameters.

How the model judged them went with them. So they are judged again, a stretch of time at a time, and
what the model has since learnt of their sensors is added.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.stream import bad_values, refits
from onlinekrig.stream.observations.transform import Transform
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.screening import review
from onlinekrig.stream.sensors.moves import MOVES
from onlinekrig.stream.sensors.roster import MUTE, ROSTER, Roster
from onlinekrig.stream.sensors.tracks import SCALE, Scale, Tracks
from onlinekrig.stream.sensors.treatment import FAULTY, MUTED, NOISY, Treatment
from onlinekrig.stream.state import State

_EXACT_ROWS = 3000  # beyond this and the window's own size, even a model with neighbors=None takes neighbourhoods
_OTHER_OFFSET = 4.0  # standard errors, from which a sensor's offset then is not taken for the one it has now


class Judged(NamedTuple):
    """Readings with their treatments, and what they showed of each response's sensors; nothing if no sensors."""

    batch: Batch
    tracks: tuple[Tracks, ...] = ()


def have_left(state: State, batch: Batch) -> Bools:
    """Which logged readings lie behind the window. One that is not held and lies ahead of that has a wrong clock."""
    is_behind = batch.x[:, state.space.time_index] <= state.readings.earliest()
    is_elsewhere = (state.readings.locate(batch.id) >= 0) | np.isin(batch.id, state.aside.waiting.id)
    return np.asarray(is_behind & ~is_elsewhere & (batch.id < state.next_id))


def usable(state: State, batch: Batch) -> Batch:
    """Without the values that are invalid, missing-value codes, or beyond what the transform takes."""
    why = bad_values.find(state.setup, state.readings.replaced_by(batch[:0]), batch)
    y = batch.y if why is None else np.where(why, np.nan, batch.y)
    for kind in state.kinds:
        if isinstance(kind, Transform):  # it may have been chosen after they came
            y = np.where(kind.refuses(y), np.nan, y)
    batch = replace(batch, y=y)
    return batch[batch.measured.any(axis=1)]


def judged(state: State, batch: Batch) -> Judged:
    """Usable readings in the order of their ids, as the model would judge them if it knew no others."""
    if not len(batch) or not any(kind.judges_readings for kind in state.kinds):
        return Judged(batch)
    memory = {key: state.memory[key] for key in (SCALE, MOVES) if key in state.memory}
    if state.setup.sensor is not None:
        roster = Roster.read({}, ROSTER, len(state.sensor_names))
        roster.verdict[:] = Roster.of(state).verdict
        memory[ROSTER] = roster.packed
    after = refits.judged_afresh(_holding_only(state, batch).with_memory(memory))
    responses = range(len(state.setup.responses) if state.setup.sensor is not None else 0)
    return Judged(after.readings.all(), tuple(Tracks.of(after, response) for response in responses))


def up_to_date(state: State, earlier: Judged) -> Batch:
    """The readings with the sensors' present offsets, verdicts and lasting faults, as if they were still held."""
    batch = earlier.batch
    if not earlier.tracks:
        return batch
    treatment = Treatment.of(batch)
    named = np.flatnonzero(batch.sensor >= 0)
    sensor, times = batch.sensor[named], batch.x[named, state.space.time_index]
    is_muted = Roster.of(state).verdict[sensor] == MUTE
    for response, then in enumerate(earlier.tracks):
        now, scale, y = Tracks.of(state, response), Scale.of(state, response), batch.y[named, response]
        with np.errstate(all="ignore"):
            found = scale.values(y) - scale.values(y - treatment.offset[named, response])
            wanted = found + _better_offsets(then, now)[sensor] - then.offset[sensor]
            since_onset = times >= now.since[sensor]
            wanted = np.where(since_onset & (now.shift[sensor] != 0), (now.offset + now.shift)[sensor], wanted)
            offset = scale.in_own_units(y, wanted)
        treatment.offset[named, response] = np.where(np.isfinite(offset), offset, 0.0)
        treatment.extra_noise[named, response] = np.maximum(then.extra_noise[sensor], now.extra_noise[sensor])
        is_faulty = since_onset & now.sick[sensor]
        kept = treatment.flags[named, response] & (FAULTY | NOISY)
        treatment.flags[named, response] = kept | FAULTY * is_faulty | MUTED * is_muted
    return treatment.given_to(batch)


def _better_offsets(then: Tracks, now: Tracks) -> Floats:
    """The present offsets rest on far more readings. But a bias that has since been mended shows only in its time."""
    known = len(then.offset)  # sensors may have come since
    apart = np.abs(then.offset - now.offset[:known]) / _OTHER_OFFSET
    was_other = (apart > np.hypot(then.offset_std, now.offset_std[:known])) & (then.offset_std > 0)
    return np.where(was_other | (now.offset_std[:known] == 0), then.offset, now.offset[:known])


def state_of(state: State, batch: Batch) -> State:
    """A state to predict from, at the same version, that holds just these judged readings."""
    past = _holding_only(state, batch[np.argsort(batch.id)])
    if state.estimated:
        past = review.screened(past)
    return past.with_engine(state.fitted_parameters).settled()


def _holding_only(state: State, batch: Batch) -> State:
    """Without an engine, and without a memory of other readings."""
    setup = state.setup
    if setup.neighbors is None and len(batch) > max(len(state.readings), _EXACT_ROWS):
        setup = replace(setup, neighbors="auto")
    readings = Readings.of(batch, state.space.time_index, windowed=True)
    return replace(state, setup=setup, readings=readings, engine=None, memory={})
