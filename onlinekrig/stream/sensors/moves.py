"""Sensors that were carried to another place. What was usual at the old one must not count at the new."""

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.stream.observations.kind import Memory, SomeState
from onlinekrig.stream.sensors.tracks import Tracks

MOVES = "sensors.moves"  # (moves, 2) a sensor's number, and the time from which it stands elsewhere


def known(memory: Memory) -> Floats:
    return memory.get(MOVES, np.empty((0, 2)))


def knowing(state: SomeState, moves: Floats) -> SomeState:
    """The state that knows of these moves, in place of any others."""
    memory = {name: array for name, array in state.memory.items() if name != MOVES}
    return state.with_memory(memory | {MOVES: moves} if len(moves) else memory)


def follow(moves: Floats, tracks: Tracks, heard_at: Floats, sensor: Ints, times: Floats) -> Ints:
    """Restart the track of each sensor of a round that has moved since it was last heard.

    Returns the positions of the readings to judge: all but the late ones from a place that their sensor has left.
    `heard_at` is the time of each sensor's latest reading.
    """
    moved, moved_at = moves[:, 0].astype(np.int64), moves[:, 1]
    now = np.full(len(heard_at), np.nan)
    now[sensor] = times
    before = np.where(tracks.count > 0, heard_at, np.nan)
    _restart(tracks, moved[(before[moved] < moved_at) & (moved_at <= now[moved])])
    is_late = (now[moved] < moved_at) & (moved_at <= before[moved])
    return np.flatnonzero(~np.isin(sensor, moved[is_late]))


def _restart(tracks: Tracks, which: Ints) -> None:
    """As a new sensor's, but the instrument's offset and noise stand until they are estimated at the new place."""
    of_instrument = (tracks.offset, tracks.offset_std, tracks.noise, tracks.extra_noise)
    kept = [column[which] for column in of_instrument]
    tracks.packed[:, which] = 0
    for column, values in zip(of_instrument, kept, strict=True):
        column[which] = values
    tracks.level[which] = tracks.offset[which]
