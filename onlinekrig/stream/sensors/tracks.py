"""What is remembered of one response of each sensor."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.field.transform import BoxCox
from onlinekrig.stream.observations.kind import Memory, StateView
from onlinekrig.stream.sensors.table import Table

SCALE = "sensors.scale"  # (2, responses) the exponents and pivots of the transform that the tracks are on

_LARGEST_CORRELATION = 0.9  # an estimate nearer to one says little


class Fault(IntEnum):
    """Model files store these numbers, and users see the names in lower case."""

    OK = 0
    BIASED = 1
    DRIFTING = 2
    GAIN = 3
    NOISY = 4
    STUCK = 5


@dataclass
class Tracks(Table):
    """A residual is a value less its level and shift, less what the other sensors predict for that."""

    # The latest reading.
    count: Floats
    value: Floats
    nominal_noise: Floats  # what the model assumes, on the engine's scale
    interval: Floats  # since the one before
    variance: Floats  # of its residual by the model, on the engine's scale; zero if it was never predicted
    residual: Floats  # in standard deviations of the sensor's own
    wild: Floats  # 1 if it is no witness for others
    unrest: Floats  # by what factor the residuals around it are larger than usual

    # What is usual for the sensor.
    learnt: Floats  # from how many residuals
    level: Floats  # its mean above the network's, be that due to its place or to its offset
    spread: Floats  # the residuals' variance, for a reading as well surrounded as the typical one
    correlation: Floats  # between consecutive residuals
    recent: Floats  # its value over about the last day of readings
    swing: Floats  # the mean square of its departure from that, beyond the network's
    repeat_rate: Floats  # how often it repeats a value exactly

    # Evidence of a fault: cumulative sums (Page, 1954), and when they last left zero.
    jump_up: Floats
    jump_down: Floats
    creep_up: Floats
    creep_down: Floats
    scatter: Floats
    jump_since: Floats
    creep_since: Floats
    repeats: Floats  # of the latest value
    repeats_since: Floats
    repeats_from: Floats  # what was predicted for the first of them

    # The present fault, if there is one.
    fault: Floats  # a `Fault`
    since: Floats
    age: Floats  # readings since the alarm
    # Fading means of the residual r, the age a and the predicted value p since the alarm, and their covariances.
    mean_r: Floats
    mean_a: Floats
    mean_p: Floats
    cov_rr: Floats
    cov_aa: Floats
    cov_pp: Floats
    cov_ra: Floats
    cov_rp: Floats
    recovery: Floats  # a cumulative sum of evidence that it is over
    recovery_since: Floats

    # How its readings are corrected.
    shift: Floats  # a bias that began at `since` and has settled
    offset: Floats  # the part of the level that is the sensor's own
    offset_std: Floats
    stands_out: Floats  # 1 if that is far beyond the others'
    noise: Floats  # its own, on the engine's scale; zero until estimated
    extra_noise: Floats  # what is added to the model's, on the engine's scale
    is_noisy: Floats  # 1 if it has always been far noisier than the others
    count_at_offsets: Floats  # `count` when these were last estimated

    # What was learnt while there was evidence of a fault. It counts only once that evidence has gone.
    pending_level: Floats
    pending_spread: Floats
    pending_correlation: Floats

    longest_lull: Floats  # the most `recovery` that the present fault has shown before it came back
    withheld: Floats  # 1 if the latest reading is not used, as it adds to the evidence of a sudden fault

    @classmethod
    def of(cls, state: StateView, response: int, copy: bool = False) -> "Tracks":
        return cls.read(state.memory, tracks_key(response), len(state.sensor_names), copy)

    @property
    def sick(self) -> Bools:
        return np.asarray(self.fault != Fault.OK)

    @property
    def doubted(self) -> Bools:
        """Whose latest reading is not used, even without an alarm."""
        return np.asarray((self.wild > 0) | (self.withheld > 0))

    def persistence(self, which: Ints) -> Floats:
        """How many consecutive residuals are worth one independent one."""
        correlation = np.clip(self.correlation[which], 0, _LARGEST_CORRELATION)
        return np.asarray((1 + correlation) / (1 - correlation))

    def accept_pending(self, which: Ints) -> None:
        for usual, pending in (
            (self.level, self.pending_level),
            (self.spread, self.pending_spread),
            (self.correlation, self.pending_correlation),
        ):
            usual[which] += pending[which]
            pending[which] = 0

    def clear_evidence(self, which: Ints) -> None:
        for sums in (self.jump_up, self.jump_down, self.creep_up, self.creep_down, self.scatter):
            sums[which] = 0
        for pending in (self.pending_level, self.pending_spread, self.pending_correlation):
            pending[which] = 0


def tracks_key(response: int) -> str:
    return f"sensors.tracks.{response}"


def places_key(response: int) -> str:
    """Of the (sensors, factors) points of the latest readings."""
    return f"sensors.places.{response}"


@dataclass(frozen=True)
class Scale:
    """Tracks stay on the transform of the first fit, so that a later one does not void what they have learnt."""

    transform: BoxCox | None = None
    slope: float = 1.0  # of the engine's present scale against this one

    @classmethod
    def of(cls, state: StateView, response: int) -> "Scale":
        present = state.parameters.transform if state.parameters else None
        if present is None or np.isnan(present.exponent[response]):
            return cls()
        first = BoxCox(*state.memory[SCALE]) if SCALE in state.memory else present
        slope = (first.pivot[response] / present.pivot[response]) ** present.exponent[response]
        return cls(first[response], float(slope))

    @staticmethod
    def to_remember(state: StateView) -> Memory:
        present = state.fitted_parameters.transform
        if present is None or SCALE in state.memory:
            return {}
        return {SCALE: np.nan_to_num([present.exponent, present.pivot], nan=1.0)}

    @staticmethod
    def without_stale_tracks(state: StateView) -> Memory:
        """The memory, without what was learnt on another scale if a floor has since been assumed or given up."""
        if (state.fitted_parameters.transform is not None) == (SCALE in state.memory):
            return state.memory
        stale = {SCALE, *(tracks_key(response) for response in range(len(state.fitted_parameters.variance_known)))}
        return {name: array for name, array in state.memory.items() if name not in stale}

    def values(self, y: Floats) -> Floats:
        return y if self.transform is None else self.transform(y)

    def in_own_units(self, y: Floats, offset: Floats) -> Floats:
        """What must be taken off each value for it to fall by `offset` on this scale."""
        if self.transform is None:
            return offset
        return np.where(offset == 0, 0.0, y - self.transform.inverse(self.transform(y) - offset))
