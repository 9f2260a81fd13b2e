"""The table of sensors that users see, and an operator's verdicts."""

from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.stream.sensor_ids import NO_SENSOR
from onlinekrig.stream.sensors.roster import MUTE, ROSTER, TRUST, VERDICTS, Roster, counted, uncounted
from onlinekrig.stream.sensors.tracks import Fault, Scale, Tracks, tracks_key
from onlinekrig.stream.sensors.treatment import FAULTY, MUTED, NOISY, Treatment, held_by, revised
from onlinekrig.stream.state import State

_INVALID_RUN = 3  # readings in a row that were set aside make a sensor invalid
_FAULT_NAMES = np.array([fault.name.lower() for fault in Fault], object)


def report(state: State) -> dict[str, Array]:
    """The columns of `Model.sensors`, with an entry for each of the state's sensor names.

    With several responses, each has its own `offset_<name>`, `offset_std_<name>` and `noise_<name>`
    as well. The plain columns are then the first one's, and the status is that of the first in trouble.
    """
    roster = counted(state, uncounted(state))
    status = np.full(len(state.sensor_names), "ok", object)
    since = np.full(len(status), np.nan)

    def note(which: Bools, what: Any, when: Floats | float) -> None:
        """Later notes take precedence."""
        status[which] = np.broadcast_to(what, status.shape)[which]
        since[which] = np.broadcast_to(when, status.shape)[which]

    all_tracks = [Tracks.of(state, response) for response in range(len(state.setup.responses))]
    open_to_doubt = roster.verdict != TRUST
    for tracks in reversed(all_tracks):
        note(open_to_doubt & (tracks.is_noisy > 0), "noisy", np.nan)
        note(open_to_doubt & (tracks.stands_out > 0), "biased", np.nan)
        note(tracks.shift != 0, "biased", tracks.since)
    for tracks in reversed(all_tracks):
        note(tracks.sick, _FAULT_NAMES[tracks.fault.astype(int)], tracks.since)
    if state.space.time_index is not None:
        note(roster.silent(), "silent", roster.last_seen)
        note(roster.readings == 0, "silent", np.nan)  # what it sent left the window before the first fit
    is_invalid = (roster.invalid_run >= _INVALID_RUN) | ((roster.invalid_run > 0) & (roster.readings == 0))
    note(is_invalid, "invalid", roster.invalid_since)
    note(roster.verdict == MUTE, "muted", np.where(roster.readings > 0, roster.verdict_since, np.nan))

    estimates = [_estimates(state, response, tracks) for response, tracks in enumerate(all_tracks)]
    columns = {
        "status": status,
        **estimates[0],
        "readings": roster.readings.astype(np.int64),
        "last_seen": _as_times(state, np.where(roster.readings > 0, roster.last_seen, np.nan)),
        "since": _as_times(state, since),
    }
    if len(estimates) > 1:
        for name, own in zip(state.setup.responses, estimates, strict=True):
            columns |= {f"{column}_{name}": values for column, values in own.items()}
    return columns


def _estimates(state: State, response: int, tracks: Tracks) -> dict[str, Array]:
    """On the engine's scale. During a fault they describe the fault."""
    slope = Scale.of(state, response).slope
    nominal = np.nan if state.parameters is None else state.parameters.noise[response]
    noise = np.where(tracks.noise > 0, tracks.noise, nominal)
    sick = tracks.sick
    beyond_usual = slope**2 * np.maximum(tracks.cov_rr - tracks.spread, 0)
    # A bias that set in is known as well as the mean of the residuals since.
    of_bias = np.maximum(tracks.cov_rr, tracks.spread) * tracks.persistence(np.arange(len(sick))) / (tracks.age + 1)
    variance = tracks.offset_std**2 + np.where(sick | (tracks.shift != 0), of_bias, 0.0)
    return {
        "offset": slope * (tracks.offset + tracks.shift + np.where(sick, tracks.mean_r, 0.0)),
        "offset_std": np.where(variance > 0, slope * np.sqrt(variance), np.nan),
        "noise": noise + np.where(sick, beyond_usual, 0.0),
    }


def _as_times(state: State, times: Floats) -> Array:
    """As the time factor was given, with NaT or NaN where there is none."""
    time = state.space.time_index
    if time is None or state.space.names[time] not in state.space.datetimes:
        return times
    decoded = state.space.decode_column(state.space.names[time], np.nan_to_num(times))
    decoded[np.isnan(times)] = np.datetime64("NaT")
    return decoded


def overrule(state: State, sensor: Any, verdict: str) -> State:
    """The state, at the same version, in which a sensor is "muted", declared "healthy", or left to the model: "auto".

    Muting and declaring healthy act on its held readings too.
    """
    if not isinstance(verdict, str) or verdict not in VERDICTS:
        raise InputError(f"the verdict on a sensor must be 'muted', 'healthy' or 'auto', not {verdict!r}")
    number = state.sensor_names.number_of(sensor)
    if number == NO_SENSOR:
        raise unknown_name("sensor", str(sensor), [str(name) for name in state.sensor_names])
    roster = Roster.of(state, copy=True)
    if roster.verdict[number] == VERDICTS.index(verdict):
        return state
    roster.verdict[number] = VERDICTS.index(verdict)
    seen = counted(state, uncounted(state))
    roster.verdict_since[number] = seen.last_seen[seen.readings > 0].max() if seen.readings.any() else 0
    memory = {**state.memory, ROSTER: roster.packed}

    slots = held_by(state, np.array([number]))
    held = state.readings.take(slots)
    treatment = Treatment.of(held)
    treatment.flags[:] = treatment.flags | MUTED if verdict == "muted" else treatment.flags & ~MUTED
    if verdict == "healthy":
        treatment.flags[:] &= ~(FAULTY | NOISY)
        for response, y in enumerate(held.y.T):
            tracks = Tracks.of(state, response, copy=True)
            tracks.fault[number] = tracks.shift[number] = tracks.wild[number] = tracks.is_noisy[number] = 0
            tracks.clear_evidence(np.array([number]))
            memory[tracks_key(response)] = tracks.packed
            offset = Scale.of(state, response).in_own_units(y, np.full(len(y), tracks.offset[number]))
            treatment.offset[:, response] = np.where(np.isfinite(offset) & ~held.parts.any(axis=(1, 2)), offset, 0.0)
    return revised(state, slots, treatment).with_memory(memory)
