"""Keeping doubtful values off the map while they wait for the rest of their round."""

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.field.angles import turn
from onlinekrig.stream.observations.kind import SomeState, StateView, is_angle
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensors.panel import Panel, at_neighbours
from onlinekrig.stream.sensors.roster import TRUST, Roster
from onlinekrig.stream.sensors.table import grown
from onlinekrig.stream.sensors.tracks import Tracks, places_key
from onlinekrig.stream.sensors.treatment import FAULTY, UNUSED, Treatment, revised

_HELD_BACK = 6.0  # a reading with a score beyond this is not used until its round has been judged
_AGREEING, _NEAREST = 2, 6  # unless so many of its nearest sensors are held back for a like surprise
_COMPARABLE = 4.0  # which is one on the same side, and within this factor


def holding_back(state: SomeState, batch: Batch, scores: Floats, waiting: Ints, roster: Roster) -> SomeState:
    """The state without the use of those new, waiting values that look wild or follow a doubted one."""
    doubtful = np.zeros(batch.y.shape, bool)
    doubtful[batch.measured] = np.abs(scores) > _HELD_BACK
    is_surprise = doubtful.any()
    for response in range(batch.y.shape[1]):
        doubtful[:, response] |= batch.measured[:, response] & Tracks.of(state, response).doubted[batch.sensor]
    if not doubtful.any():
        return state
    rows = np.flatnonzero(doubtful.any(axis=1) & np.isin(batch.id, waiting) & (roster.verdict[batch.sensor] != TRUST))
    slots = state.readings.slots_of(batch.id[rows])
    treatment = Treatment.of(state.readings.take(slots))
    treatment.flags[doubtful[rows]] |= FAULTY
    state = revised(state, slots, treatment)
    return _with_agreed(state, waiting) if is_surprise else state


def _with_agreed(state: SomeState, waiting: Ints) -> SomeState:
    """Use the values that were held back after all, if neighbours agree with them."""
    slots = state.readings.locate(waiting)
    slots = slots[slots >= 0]
    held = state.readings.take(slots)
    treatment = Treatment.of(held)
    for response, flags in enumerate(treatment.flags.T):
        tracks = Tracks.of(state, response)
        has_good_name = ~(tracks.sick | tracks.doubted)[held.sensor]
        rows = np.flatnonzero((flags & UNUSED == FAULTY) & has_good_name & held.measured[:, response])
        if len(rows) > _AGREEING:
            flags[rows[_are_agreed(state, held[rows], response)]] &= ~FAULTY
    return revised(state, slots, treatment)


def _are_agreed(state: StateView, batch: Batch, response: int) -> Bools:
    """Which of these unused values depart from the map as enough others nearby do."""
    rows, _ = state.engine_rows(batch, doubted=False)
    rows = rows[rows.sites.response == response]
    surprise = rows.y - state.fitted_engine.screen(rows.sites).mean
    if is_angle(state, response):
        surprise = turn(surprise)
    sensors = len(state.sensor_names)
    by_sensor = np.zeros(sensors)
    by_sensor[batch.sensor] = surprise

    places = grown(state.memory.get(places_key(response), np.empty((0, 0))), (sensors, batch.x.shape[1]))
    places[batch.sensor] = batch.x
    places[:, state.space.time_index] = batch.x[0, state.space.time_index]
    placed = np.union1d(np.flatnonzero(Tracks.of(state, response).count), batch.sensor)
    neighbours, _ = Panel.of(state.fitted_engine.prior, response).neighbours(places, placed, batch.sensor)
    theirs = at_neighbours(by_sensor, neighbours[:, :_NEAREST]) * np.sign(surprise)[:, None]
    own = np.abs(surprise)[:, None]
    return np.asarray(((_COMPARABLE * theirs > own) & (theirs < _COMPARABLE * own)).sum(axis=1) >= _AGREEING)
