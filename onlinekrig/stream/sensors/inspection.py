"""Judging readings round by round, and working out how each is to be treated."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.stream.intervals.ends import at_floor
from onlinekrig.stream.observations.kind import StateView, is_angle
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensors import moves, offsets
from onlinekrig.stream.sensors.monitor import Change, Monitor
from onlinekrig.stream.sensors.panel import Panel
from onlinekrig.stream.sensors.roster import MUTE, TRUST, Roster, times_of
from onlinekrig.stream.sensors.table import grown
from onlinekrig.stream.sensors.tracks import Scale, Tracks, places_key, tracks_key
from onlinekrig.stream.sensors.treatment import FAULTY, MUTED, NOISY, Treatment


def as_it_stands(state: StateView, batch: Batch, roster: Roster) -> Treatment:
    """The treatment of new readings by what is known of their sensors so far."""
    treatment = Treatment.of(replace(batch, offset=np.empty((len(batch), 0))))
    named = np.flatnonzero(batch.sensor >= 0)
    sensor = batch.sensor[named]
    muted = MUTED * (roster.verdict[sensor] == MUTE)
    for response in range(batch.y.shape[1]):
        tracks = Tracks.of(state, response)
        offset = Scale.of(state, response).in_own_units(
            batch.y[named, response], (tracks.offset + tracks.shift)[sensor]
        )
        treatment.offset[named, response] = np.where(np.isfinite(offset), offset, 0.0)
        treatment.extra_noise[named, response] = tracks.extra_noise[sensor]
        treatment.flags[named, response] = muted + FAULTY * tracks.sick[sensor] + NOISY * (tracks.is_noisy[sensor] > 0)
    if batch.parts.shape[1]:
        treatment.offset[batch.parts.any(axis=(1, 2))] = 0  # a slope or a sum is not shifted as a value is
    return treatment


def rounds(sensor: Ints, times: Floats) -> list[Ints]:
    """Positions of readings in the order of time, cut so that no sensor comes twice in a round."""
    order = np.argsort(times, kind="stable")
    if np.bincount(sensor).max(initial=0) <= 1:
        return [order] if len(order) else []
    first_at_time = np.searchsorted(times[order], times[order]).tolist()
    cuts = [0]
    last_position: dict[int, int] = {}
    for position, each in enumerate(sensor[order].tolist()):
        before = last_position.get(each, -1)
        if before >= cuts[-1]:
            # Readings of one time stay together, unless the sensor itself has several.
            cuts.append(first_at_time[position] if first_at_time[position] > before else position)
        last_position[each] = position
    return [order[start:end] for start, end in pairwise([*cuts, len(order)])]


@dataclass
class Findings:
    """What an inspection found about one response."""

    response: int
    scale: Scale
    before: Tracks
    after: Tracks
    # Of the readings that were judged: their ids, rising, and how they were found.
    ids: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    faulty: Bools = field(default_factory=lambda: np.empty(0, bool))
    shift: Floats = field(default_factory=lambda: np.empty(0))
    changes: list[tuple[Change, float]] = field(default_factory=list)  # each with the time at which it was found

    def sensors_to_revise(self) -> Ints:
        """Those whose earlier readings are affected."""
        return np.union1d(np.flatnonzero(self._recalibrated()), [change.sensor for change, _ in self.changes]).astype(
            int
        )

    def _recalibrated(self) -> Bools:
        before, after = self.before, self.after
        return np.asarray(
            (before.offset != after.offset)
            | (before.extra_noise != after.extra_noise)
            | (before.is_noisy != after.is_noisy)
        )

    def apply(self, batch: Batch, times: Floats, treatment: Treatment) -> None:
        """Write these findings into the treatment of readings, which so far follows `before`."""
        rows = np.flatnonzero((batch.sensor >= 0) & batch.measured[:, self.response] & ~batch.parts.any(axis=(1, 2)))
        sensor, ids, times, y = batch.sensor[rows], batch.id[rows], times[rows], batch.y[rows, self.response]
        offset, extra_noise = treatment.offset[:, self.response], treatment.extra_noise[:, self.response]
        flags = treatment.flags[:, self.response]
        faulty = flags[rows] & FAULTY > 0
        shift = self.scale.values(y) - self.scale.values(y - offset[rows]) - self.before.offset[sensor]
        recompute = self._recalibrated()[sensor]

        if len(self.ids):
            at = np.minimum(np.searchsorted(self.ids, ids), len(self.ids) - 1)
            judged = self.ids[at] == ids
            faulty[judged] = self.faulty[at[judged]]
            shift[judged] = self.shift[at[judged]]
            recompute |= judged
        for change, found_at in self.changes:
            affected = (sensor == change.sensor) & (times >= change.since) & (times <= found_at)
            faulty[affected] = change.faulty
            shift[affected] = change.shift
            recompute |= affected

        rows, sensor, y = rows[recompute], sensor[recompute], y[recompute]
        wanted = self.scale.in_own_units(y, self.after.offset[sensor] + shift[recompute])
        offset[rows] = np.where(np.isfinite(wanted), wanted, 0.0)
        extra_noise[rows] = self.after.extra_noise[sensor]
        flags[rows] = (flags[rows] & MUTED) + FAULTY * faulty[recompute] + NOISY * (self.after.is_noisy[sensor] > 0)


@dataclass
class Inspection:
    findings: list[Findings] = field(default_factory=list)
    memory: dict[str, Array] = field(default_factory=dict)  # the entries that have changed

    def sensors_to_revise(self) -> Ints:
        return np.unique(np.concatenate([np.empty(0, int), *(each.sensors_to_revise() for each in self.findings)]))

    def treatment_of(self, state: StateView, batch: Batch, so_far: Treatment) -> Treatment:
        """`so_far`, changed in place."""
        for each in self.findings:
            each.apply(batch, times_of(state, batch), so_far)
        return so_far


def inspect(state: StateView, batch: Batch, cut: list[Ints], roster: Roster) -> Inspection:
    """Judge the rounds `cut` of a batch of point values with sensors. The state has an engine and a time factor."""
    inspection = Inspection(memory=dict(Scale.to_remember(state)))
    time = state.space.time_index
    assert time is not None
    prior = state.fitted_engine.prior
    known_moves = moves.known(state.memory)
    noise = np.zeros(batch.y.shape)
    noise[batch.measured] = prior.noise.of(batch.readings()[0])
    has_no_value = (batch.sides != 0) | at_floor(state.fitted_parameters, batch)  # so it shows no fault or offset
    for response, y in enumerate(np.where(has_no_value, np.nan, batch.y).T):
        own_rounds = [rows for rows in (rows[~np.isnan(y[rows])] for rows in cut) if len(rows)]
        if not own_rounds or not state.fitted_parameters.variance_known[response]:
            continue
        scale = Scale.of(state, response)
        tracks = Tracks.of(state, response, copy=True)
        places = grown(
            state.memory.get(places_key(response), np.empty((0, 0))), (len(roster.verdict), batch.x.shape[1])
        )
        panel = Panel.of(prior, response, is_angle(state, response))
        monitor = Monitor(panel, tracks, places, time, roster.verdict, scale.slope)
        findings = Findings(response, scale, before=Tracks.of(state, response), after=tracks)

        values = scale.values(y)
        faulty, shift = np.zeros(len(batch), bool), np.zeros(len(batch))
        judged_rounds = []
        for rows in own_rounds:
            if len(known_moves):
                rows = rows[moves.follow(known_moves, tracks, places[:, time], batch.sensor[rows], batch.x[rows, time])]
                if not len(rows):
                    continue
            judged_rounds.append(rows)
            sensor = batch.sensor[rows]
            faulty[rows] = monitor.judge(sensor, batch.x[rows], values[rows], noise[rows, response])
            shift[rows] = tracks.shift[sensor]
            findings.changes += [(change, float(places[change.sensor, time])) for change in monitor.changes]
            monitor.changes.clear()
        if not judged_rounds:
            continue
        judged = np.concatenate(judged_rounds)
        judged = judged[np.argsort(batch.id[judged])]
        findings.ids, findings.faulty, findings.shift = batch.id[judged], faulty[judged], shift[judged]

        if offsets.are_due(tracks):
            at_one_time = places.copy()
            at_one_time[:, time] = places[batch.sensor[judged[-1]], time]
            offsets.estimate(tracks, monitor.panel, at_one_time, scale.slope)
            trusted = roster.verdict == TRUST
            tracks.is_noisy[trusted] = 0
        inspection.findings.append(findings)
        inspection.memory |= {tracks_key(response): tracks.packed, places_key(response): places}
    return inspection
