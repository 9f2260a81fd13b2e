"""What is known of each sensor without judging its values: when it reports, and the operator's verdict."""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.stream.observations.kind import StateView
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensors.panel import middle
from onlinekrig.stream.sensors.table import Table

ROSTER = "sensors.roster"
NEXT_ID = "sensors.next_id"  # (1,) the readings from this id on have not been counted
WAITING = "sensors.waiting"  # the ids of held readings whose round is not complete

VERDICTS = ("auto", "muted", "healthy")
AUTO, MUTE, TRUST = range(3)

SILENT_INTERVALS = 5  # a sensor is silent once it has missed so many of its usual reports
_IRREGULAR_ROOM = 10  # times its irregularity more, so that one that reports at random gets about eleven
_WRONG_CLOCK = 10  # a sensor with so many times the typical interval does not say what time it is
_INTERVAL_MEMORY = 20  # reports over which the usual interval is averaged


@dataclass
class Roster(Table):
    readings: Floats  # how many were ever taken
    last_seen: Floats
    interval: Floats  # the usual time between two reports; zero until there have been two
    verdict: Floats  # a position in VERDICTS
    verdict_since: Floats
    invalid_run: Floats  # how many of its latest readings in a row were set aside
    invalid_since: Floats
    irregularity: Floats  # the mean departure of the time between two reports from `interval`

    @classmethod
    def of(cls, state: StateView, copy: bool = False) -> "Roster":
        return cls.read(state.memory, ROSTER, len(state.sensor_names), copy)

    def count(self, sensor: Ints, times: Floats, whole: Bools) -> None:
        """Note readings that were taken. Those that are `whole`, with every response, end a run of invalid ones."""
        order = np.lexsort((times, sensor))
        sensor, times = sensor[order], times[order]
        is_last = np.append(sensor[1:] != sensor[:-1], True)
        is_first = np.append(True, is_last[:-1])
        each, latest = sensor[is_last], times[is_last]
        added = np.flatnonzero(is_last) - np.flatnonzero(is_first) + 1

        is_new = self.readings[each] == 0
        before = np.where(is_new, times[is_first], self.last_seen[each])
        steps = np.where(latest > before, added - is_new, 0)
        self.readings[each] += added
        rate = np.minimum(steps / np.clip(self.readings[each] - 1, 1, _INTERVAL_MEMORY), 1)
        rate[(self.interval[each] == 0) & (steps > 0)] = 1
        self.interval[each] += rate * ((latest - before) / np.maximum(steps, 1) - self.interval[each])
        gap = np.diff(times, prepend=0.0)
        gap[is_first] = times[is_first] - before
        usual = self.interval[sensor]
        departure = np.where(gap > 0, np.minimum(np.abs(gap - usual), usual), 0.0)  # an outage counts as one miss
        mean_departure = np.add.reduceat(departure, np.flatnonzero(is_first)) / np.maximum(steps, 1)
        self.irregularity[each] += rate * (mean_departure - self.irregularity[each])
        self.last_seen[each] = np.maximum(before, latest)
        self.invalid_run[each[whole[order][is_last] & (latest >= self.invalid_since[each])]] = 0

    def silent(self) -> Bools:
        """Which sensors have stopped reporting while others go on."""
        known = self.interval > 0
        if not known.any():
            return known
        typical = middle(self.interval[known])
        now = self.last_seen[known & (self.interval <= _WRONG_CLOCK * typical)].max()
        interval = np.where(known, self.interval, typical)
        patience = SILENT_INTERVALS * interval + _IRREGULAR_ROOM * self.irregularity
        return np.asarray((self.readings > 0) & (now - self.last_seen > patience))


def times_of(state: StateView, batch: Batch) -> Floats:
    """When each reading was taken; without a time factor, its id."""
    time = state.space.time_index
    return batch.id.astype(float) if time is None else batch.x[:, time]


def next_id(state: StateView) -> int:
    return int(state.memory[NEXT_ID][0]) if NEXT_ID in state.memory else 0


def counted(state: StateView, batch: Batch) -> Roster:
    """A copy of the state's roster, with these readings noted."""
    roster = Roster.of(state, copy=True)
    named = batch.sensor >= 0
    if named.any():
        roster.count(batch.sensor[named], times_of(state, batch)[named], np.asarray(batch.measured[named].all(axis=1)))
    return roster


def uncounted(state: StateView) -> Batch:
    """The held readings that came while there was no engine."""
    store = state.readings.store
    slots = np.flatnonzero(store["id"] >= next_id(state))
    return state.readings.take(slots[store.alive(slots)])
