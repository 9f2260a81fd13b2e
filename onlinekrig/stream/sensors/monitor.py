"""Judging one round of readings of one response, in which each sensor has at most one.

Residuals are measured against each sensor's own past, not against the model's variance, so the
covariance only has to give sensible weights. They are scaled down while the neighbours are restless
too: that is how a plume differs from a fault.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.field import angles
from onlinekrig.stream.sensors import faults
from onlinekrig.stream.sensors.panel import FEWEST_WITNESSES, NOBODY, Panel, at_neighbours, middle
from onlinekrig.stream.sensors.roster import MUTE, SILENT_INTERVALS, TRUST
from onlinekrig.stream.sensors.tracks import Fault, Tracks

_WILD = 5.0  # a score beyond this loses its weight at once
_SUSPECT = 3.5  # the worst score of a neighbourhood, if beyond this, is no witness in its round
_HEARINGS = 6  # how often in a round the neighbours of suspects are judged again without them

_WARM_UP = 12  # residuals to learn from before a change can be told
_MEMORY = 300  # readings over which what is usual fades
_RECENT = 24  # the same for a sensor's recent value
_SHIFT_MEMORY = 50  # and for a settled bias
_NETWORK_WEIGHT = 8  # the network's spread counts as so many of a sensor's own residuals
_LEARNT_CLIP = 3.0  # no residual teaches more than one of this score
_CAUTION, _CAUTION_HALVED = 2.0, 50  # the further room for the model's errors at first, and the readings that halve it
_MOST_ROOM = 6.0  # times a sensor's own variance, as faults may have inflated the model's

# Each cumulative sum gains what a score exceeds its slack by. Limits grow with the residuals' persistence.
_JUMP_SLACK, _JUMP_LIMIT = 2.0, 7.0
_CREEP_SLACK, _CREEP_LIMIT = 0.75, 8.0
_SCATTER_SLACK, _SCATTER_LIMIT = 3.0, 30.0  # on half the squared step between consecutive scores
_SCATTER_CLIP = 12.0  # so that one spike, up and down again, stays below the limit
_WITHHELD = 0.15  # from this share of a fast sum's limit on, a reading that adds to it stays off the map
_DOUBTFUL = 0.4  # from this share of a limit on, a sensor teaches nothing and may be a suspect
# From these shares on, what it teaches is pending, lest a fault be learnt as usual. Healthy sensors often creep.
_QUIET_JUMP, _QUIET_CREEP = 0.05, 0.3

_REPEAT_CHANCE = 1e-5  # a run of equal values that is less likely than this is no chance
_LEAST_REPEAT_RATE = 0.05
_MOVED = 3.0  # standard deviations by which the field must have moved meanwhile

_NEAREST = 6  # the neighbours whose unrest counts
_ORDINARY_SWING = 1.5  # of the second most stirred among them, in standard deviations
_FALLING_OFF = 3.0  # it counts as at most so many times the third, or two gross faults would excuse a third one
_CALMING = 0.8  # the share of the unrest that lasts to the next reading
_NORMAL_MEDIAN = 0.6745  # of |z|


class Change(NamedTuple):
    """From `since` on, a sensor's readings are faulty, or else good once `shift` is taken off."""

    sensor: int
    since: float
    faulty: bool
    shift: float = 0.0


class _Heard(NamedTuple):
    """The readings of a round that had enough witnesses."""

    sensor: Ints
    neighbours: Ints
    predicted: Floats  # the value less level and shift, by the witnesses
    residual: Floats
    unexplained: Floats  # the least residual of any hearing: a sensor that a suspect agrees with is not alone
    exposure: Floats  # its variance by the model, over the typical one
    std: Floats  # of its residuals so far
    allowed: Floats  # the same with room for errors of interpolation that have not shown yet


@dataclass
class Monitor:
    """Works on copies of a state's tracks and places, which it changes in place."""

    panel: Panel
    tracks: Tracks
    x: Floats  # (sensors, factors) of the latest readings
    time: int  # which factor that is
    verdict: Floats
    slope: float  # as in `Scale`
    changes: list[Change] = field(default_factory=list)

    def judge(self, sensor: Ints, x: Floats, value: Floats, noise: Floats) -> Bools:
        """Learn from a round, and say which of its readings are faulty."""
        tracks = self.tracks
        self._enter(sensor, x, value, noise)
        witnesses = self._witnesses(sensor)
        heard = self._hear(sensor, witnesses) if len(witnesses) >= FEWEST_WITNESSES else None
        if heard is not None and len(heard.sensor):
            self._measure_unrest(heard, witnesses)
            self._weigh_evidence(heard)
            self._learn(heard, witnesses)
            self._follow_faults(heard)
        return np.asarray((tracks.sick[sensor] | tracks.doubted[sensor]) & (self.verdict[sensor] != TRUST))

    def _enter(self, sensor: Ints, x: Floats, value: Floats, noise: Floats) -> None:
        tracks = self.tracks
        seen = tracks.count[sensor] > 0
        if self.panel.angular:  # a track follows its vane through north
            value = np.where(seen, angles.nearest(value, tracks.value[sensor]), value)
        repeated = seen & (value == tracks.value[sensor])
        tracks.repeats[sensor] = np.where(repeated, tracks.repeats[sensor] + 1, 0)
        tracks.repeats_since[sensor[~repeated]] = x[~repeated, self.time]
        tracks.interval[sensor] = np.where(seen, np.abs(x[:, self.time] - self.x[sensor, self.time]), 0.0)
        tracks.count[sensor] += 1
        tracks.value[sensor] = value
        tracks.nominal_noise[sensor] = noise
        tracks.wild[sensor] = tracks.withheld[sensor] = 0
        self.x[sensor] = x

    def _witnesses(self, sensor: Ints) -> Ints:
        """The sensors that are believed, and whose latest reading is of about this time."""
        tracks = self.tracks
        times = self.x[:, self.time]
        away = np.maximum(times[sensor].min() - times, times - times[sensor].max())
        interval = np.where(tracks.interval > 0, tracks.interval, tracks.interval.max() or np.inf)
        is_present = (tracks.count > 0) & (away <= SILENT_INTERVALS * interval)
        return np.flatnonzero(is_present & ~tracks.sick & (tracks.wild == 0) & (self.verdict != MUTE))

    def _hear(self, sensor: Ints, witnesses: Ints) -> _Heard:
        """Predict each reading. The worst of a neighbourhood is blamed first, and the others are heard without it."""
        tracks = self.tracks
        anomaly = tracks.value - tracks.level - tracks.shift
        centre = middle(anomaly[witnesses])  # stands in for a known mean
        records = self.panel.records(self.x, anomaly - centre, tracks.nominal_noise + tracks.extra_noise, witnesses)
        neighbours, _ = self.panel.neighbours(self.x, witnesses, sensor)
        mean, variance, given = self.panel.hear(records, sensor, neighbours, tracks.nominal_noise[sensor])
        sensor, neighbours, mean, variance = sensor[given], neighbours[given], mean[given], variance[given]
        if not len(sensor):
            return _Heard(sensor, neighbours, mean, mean, mean, variance, variance, variance)

        tracks.variance[sensor] = variance
        typical = middle(tracks.variance[tracks.variance > 0])
        own = anomaly[sensor] - centre
        spread = self._spread(sensor, (own - mean) / np.sqrt(variance / typical), typical)
        doubt = self._progress(sensor) / _DOUBTFUL
        may_be_blamed = np.isin(sensor, witnesses) & (self.verdict[sensor] != TRUST)
        listed, at_first = neighbours.copy(), own - mean
        for _ in range(_HEARINGS):
            size = np.abs(own - mean) / np.sqrt(spread * variance / typical)
            suspicion = np.zeros(len(anomaly))
            suspicion[sensor] = may_be_blamed * np.maximum(size / _SUSPECT, np.minimum(doubt, size))
            blamed = (suspicion[sensor] > 1) & (suspicion[sensor] >= at_neighbours(suspicion, listed).max(axis=1))
            if not blamed.any():
                break
            may_be_blamed &= ~blamed
            dropped = np.isin(listed, sensor[blamed])
            listed[dropped] = NOBODY
            again = np.flatnonzero(dropped.any(axis=1))
            found = self.panel.hear(records, sensor[again], listed[again], tracks.nominal_noise[sensor[again]])
            mean[again] = np.where(found.given, found.mean, mean[again])
            variance[again] = np.where(found.given, found.variance, variance[again])
            # With a single witness left, that one still shows that the blamed sensor is the odd one out.
            alone = again[~found.given & (listed[again] != NOBODY).any(axis=1)]
            mean[alone] = anomaly[listed[alone].max(axis=1)] - centre
            if self.panel.angular:
                mean[alone] = angles.nearest(mean[alone], own[alone])
        exposure = variance / typical
        usual = spread * exposure
        allowed = self._allowed(sensor, usual, variance)
        residual = own - mean
        unexplained = np.clip(residual, np.minimum(at_first, 0), np.maximum(at_first, 0))
        return _Heard(
            sensor, neighbours, mean + centre, residual, unexplained, exposure, np.sqrt(usual), np.sqrt(allowed)
        )

    def _allowed(self, sensor: Ints, usual: Floats, by_model: Floats) -> Floats:
        """Errors of interpolation change slowly, so a short past may have missed their usual size."""
        tracks = self.tracks
        noise = tracks.nominal_noise[sensor]
        of_field = (by_model - noise) / self.slope**2
        caution = 1 + _CAUTION / (1 + tracks.learnt[sensor] / _CAUTION_HALVED)
        return np.clip(np.minimum(noise / self.slope**2, usual) + caution * of_field, usual, _MOST_ROOM * usual)

    def _spread(self, sensor: Ints, residual: Floats, by_model: float) -> Floats:
        """Each sensor's usual variance, shrunk towards the network's. At first that is this round's."""
        tracks = self.tracks
        known = tracks.spread[tracks.learnt > 0]
        network = middle(known) if len(known) else (middle(np.abs(residual)) / _NORMAL_MEDIAN) ** 2
        learnt = np.minimum(tracks.learnt[sensor], _MEMORY)
        spread = (learnt * tracks.spread[sensor] + _NETWORK_WEIGHT * network) / (learnt + _NETWORK_WEIGHT)
        return np.asarray(spread if network > 0 else spread + by_model)

    def _measure_unrest(self, heard: _Heard, witnesses: Ints) -> None:
        """How much larger than usual a healthy residual may be now. No single sensor can raise it."""
        tracks, sensor = self.tracks, heard.sensor
        nearest = heard.neighbours[:, :_NEAREST]
        size = np.abs(tracks.residual) / np.where(tracks.wild > 0, np.inf, 1.0)
        size[sensor] = np.abs(heard.residual) / heard.std
        everywhere = middle(size[witnesses]) / _NORMAL_MEDIAN
        squares = np.minimum(at_neighbours(size, nearest), _LEARNT_CLIP * max(everywhere, 1)) ** 2
        others = np.maximum((nearest != NOBODY).sum(axis=1) - 1, 1)
        nearby = np.sqrt((squares.sum(axis=1) - squares.max(axis=1)) / others)

        # Where the field itself has moved more than elsewhere, it is harder to interpolate.
        first = sensor[tracks.learnt[sensor] == 0]
        tracks.recent[first] = tracks.value[first]
        departure = tracks.value - tracks.recent
        departure -= middle(departure[witnesses])
        usual = np.sqrt(middle(tracks.swing[witnesses]))
        stirred = np.zeros(len(sensor))
        if usual > 0 and nearest.shape[1] > 1:
            moved = np.sort(at_neighbours(np.abs(departure), nearest), axis=1) / (_ORDINARY_SWING * usual)
            stirred = np.minimum(moved[:, -2], _FALLING_OFF * moved[:, -min(3, moved.shape[1])])
        rate = 1 / np.minimum(tracks.learnt[sensor] + 1, _MEMORY)
        square = np.minimum(departure[sensor] ** 2, (_WILD * usual) ** 2 or np.inf)
        tracks.swing[sensor] += rate * (square - tracks.swing[sensor])

        lasting = np.maximum(_CALMING * tracks.unrest[sensor], max(everywhere, 1))
        tracks.unrest[sensor] = np.maximum(np.maximum(nearby, stirred), lasting)

    def _progress(self, sensor: Ints) -> Floats:
        """The largest share of its limit that any cumulative sum has reached."""
        return np.maximum(*self._progress_by_pace(sensor))

    def _progress_by_pace(self, sensor: Ints) -> tuple[Floats, Floats]:
        tracks = self.tracks
        persistence = tracks.persistence(sensor)
        jump = np.maximum(tracks.jump_up[sensor], tracks.jump_down[sensor]) / (_JUMP_LIMIT + persistence)
        creep = np.maximum(tracks.creep_up[sensor], tracks.creep_down[sensor]) / (_CREEP_LIMIT * (1 + persistence))
        return np.maximum(jump, tracks.scatter[sensor] / _SCATTER_LIMIT), creep

    def _weigh_evidence(self, heard: _Heard) -> None:
        """Add the scores to the cumulative sums, and raise an alarm for the worst sensor of a neighbourhood."""
        tracks, sensor = self.tracks, heard.sensor
        times = self.x[sensor, self.time]
        score = heard.residual / (heard.allowed * tracks.unrest[sensor])
        open_to_doubt = self.verdict[sensor] != TRUST
        tracks.wild[sensor] = (np.abs(score) > _WILD) & open_to_doubt
        watched = open_to_doubt & ~tracks.sick[sensor]

        fast, slow = self._progress_by_pace(sensor)
        tracks.jump_since[sensor[fast == 0]] = times[fast == 0]
        tracks.creep_since[sensor[slow == 0]] = times[slow == 0]
        clipped = np.clip(heard.unexplained / (heard.allowed * tracks.unrest[sensor]), -_WILD, _WILD)
        step = ((heard.residual / heard.std - tracks.residual[sensor]) / tracks.unrest[sensor]) ** 2 / 2
        counts = watched & (tracks.learnt[sensor] >= _WARM_UP)
        for sums, gain in (
            (tracks.jump_up, clipped - _JUMP_SLACK),
            (tracks.jump_down, -clipped - _JUMP_SLACK),
            (tracks.creep_up, clipped - _CREEP_SLACK),
            (tracks.creep_down, -clipped - _CREEP_SLACK),
            (tracks.scatter, np.minimum(step, _SCATTER_CLIP) - _SCATTER_SLACK),
        ):
            sums[sensor] = np.maximum(sums[sensor] + gain, 0) * counts

        stuck = self._stuck(heard) & watched
        fast, slow = self._progress_by_pace(sensor)
        tracks.withheld[sensor] = (fast > _WITHHELD) & (np.abs(clipped) > _JUMP_SLACK)
        progress = np.zeros(len(tracks.count))
        progress[sensor] = np.maximum(fast, slow)
        is_worst = progress[sensor] >= at_neighbours(progress, heard.neighbours[:, :_NEAREST]).max(axis=1)
        for at in np.flatnonzero(stuck | (is_worst & (progress[sensor] > 1))).tolist():
            onsets = tracks.repeats_since if stuck[at] else tracks.jump_since if fast[at] > 1 else tracks.creep_since
            self._raise_alarm(int(sensor[at]), float(onsets[sensor[at]]))

    def _stuck(self, heard: _Heard) -> Bools:
        """Which sensors repeat a value for longer than the network's resolution explains, while the field moves."""
        tracks, sensor = self.tracks, heard.sensor
        repeats = tracks.repeats[sensor]
        if not repeats.any():
            return np.zeros(len(sensor), bool)
        rate = max(middle(tracks.repeat_rate[tracks.count > 0]), _LEAST_REPEAT_RATE)
        moved = np.maximum(np.abs(heard.predicted - tracks.repeats_from[sensor]), np.abs(heard.residual))
        # Neighbours that rest as well, as rain gauges do, show that resting is real.
        resting = at_neighbours(tracks.repeats, heard.neighbours[:, :_NEAREST]) >= np.maximum(repeats[:, None] / 2, 1)
        is_alone = 2 * resting.sum(axis=1) < (heard.neighbours[:, :_NEAREST] != NOBODY).sum(axis=1)
        return np.asarray((rate**repeats < _REPEAT_CHANCE) & (moved > _MOVED * heard.std) & is_alone)

    def _raise_alarm(self, sensor: int, onset: float) -> None:
        tracks = self.tracks
        tracks.fault[sensor] = Fault.BIASED  # until `faults.follow` names it, in this same round
        if not tracks.shift[sensor]:
            tracks.since[sensor] = onset
        tracks.age[sensor] = tracks.recovery[sensor] = tracks.longest_lull[sensor] = 0
        tracks.clear_evidence(np.array([sensor]))
        self.changes.append(Change(sensor, onset, faulty=True))

    def _learn(self, heard: _Heard, witnesses: Ints) -> None:
        """Update what is usual, from the sensors that are above suspicion."""
        tracks, sensor = self.tracks, heard.sensor
        believed = witnesses[tracks.wild[witnesses] == 0]
        anomaly = (tracks.value - tracks.level - tracks.shift)[believed]
        if len(believed):
            # The neighbours' levels follow the field, so even a sick sensor's must.
            surroundings = heard.predicted - anomaly.mean()
            if self.panel.angular:
                surroundings = angles.turn(heard.predicted - angles.mean_direction(anomaly))
            tracks.level[sensor] += surroundings / np.minimum(tracks.count[sensor], _MEMORY)
        bound = _LEARNT_CLIP * heard.allowed * tracks.unrest[sensor]
        residual = np.clip(heard.residual, -bound, bound)
        plausible = tracks.value[sensor] - heard.residual + residual
        tracks.recent[sensor] += (plausible - tracks.recent[sensor]) / np.minimum(tracks.learnt[sensor] + 1, _RECENT)
        repeated = tracks.repeats[sensor] > 0
        tracks.repeats_from[sensor[~repeated]] = heard.predicted[~repeated]
        tracks.repeat_rate[sensor] += (repeated - tracks.repeat_rate[sensor]) / np.minimum(
            tracks.count[sensor], _MEMORY
        )

        teaches = ~tracks.sick[sensor] & (self._progress(sensor) < _DOUBTFUL)
        rate = teaches / np.minimum(tracks.learnt[sensor] + 1, _MEMORY)
        is_shifted = tracks.shift[sensor] != 0
        tracks.pending_level[sensor] += np.where(is_shifted, 0.0, rate * (residual - tracks.pending_level[sensor]))
        tracks.shift[sensor] += is_shifted * teaches * residual / _SHIFT_MEMORY
        # While the level is still being found, residuals say too much of the spread, so the first ones fade sooner.
        early_rate = np.minimum(np.where(tracks.learnt[sensor] < _WARM_UP, 3 * rate, rate), 1)
        calm = np.clip(heard.residual, -_WILD * heard.std, _WILD * heard.std)
        calm = np.where(tracks.learnt[sensor] < _WARM_UP, residual, np.clip(calm, -bound, bound))
        spread = tracks.spread[sensor] + tracks.pending_spread[sensor]
        tracks.pending_spread[sensor] += early_rate * (calm**2 / heard.exposure - spread)
        now, before = np.clip([heard.residual / heard.std, tracks.residual[sensor]], -_LEARNT_CLIP, _LEARNT_CLIP)
        correlation = tracks.correlation[sensor] + tracks.pending_correlation[sensor]
        tracks.pending_correlation[sensor] += rate * (1 - (now - before) ** 2 / 2 - correlation)
        fast, slow = self._progress_by_pace(sensor)
        tracks.accept_pending(sensor[(fast < _QUIET_JUMP) & (slow < _QUIET_CREEP)])
        tracks.learnt[sensor] += teaches
        tracks.residual[sensor] = heard.residual / heard.std

        # A bias that has dwindled into the ordinary scatter is over.
        faded = sensor[is_shifted & teaches & (np.abs(tracks.shift[sensor]) < heard.allowed)]
        tracks.level[faded] += tracks.shift[faded]
        tracks.shift[faded] = 0

    def _follow_faults(self, heard: _Heard) -> None:
        tracks = self.tracks
        sick = tracks.sick[heard.sensor]
        if not sick.any():
            return
        stuck = self._stuck(heard)[sick]
        sensor, residual, std = heard.sensor[sick], heard.residual[sick], heard.allowed[sick]
        stuck |= (tracks.fault[sensor] == Fault.STUCK) & (tracks.repeats[sensor] > 0)
        faults.follow(tracks, sensor, residual, heard.predicted[sick], std**2)
        tracks.fault[sensor[stuck]] = Fault.STUCK

        score = (residual + tracks.shift[sensor]) / (std * tracks.unrest[sensor])
        is_over = faults.recovered(tracks, sensor, np.where(stuck, _WILD, score), self.x[sensor, self.time])
        for each in sensor[is_over].tolist():
            tracks.fault[each], tracks.shift[each] = Fault.OK, 0
            self.changes.append(Change(each, float(tracks.recovery_since[each]), faulty=False))
        for at in np.flatnonzero(faults.settled(tracks, sensor, std**2)).tolist():
            each = int(sensor[at])
            shift = float(tracks.shift[each] + tracks.mean_r[each])
            tracks.fault[each], tracks.shift[each] = Fault.OK, shift if abs(shift) > std[at] else 0
            self.changes.append(Change(each, float(self.x[each, self.time]), faulty=False, shift=shift))
