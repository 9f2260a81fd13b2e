"""Which time a network has reached, judged by its readings alone. The wall clock plays no part."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensor_ids import NO_SENSOR

SHORTEST_RUN = 3  # of readings that confirm a jump in time; one or two can be a glitch
_RUN_THAT_SUFFICES = 5000  # whatever time it spans, so that waiting readings are taken before their room is full
_SHARE_OF_JUMP = 0.01  # a run must last so long, as a backlog under a wrong clock is likelier the farther it is
_SHARE_OF_LEAP = 0.25  # sensors whose last readings are within this of each other fell silent together
_SHARE_OF_BATCH = 0.25  # so large a part of a batch is no glitch, in whatever order its rows are

_SHARE_OF_WINDOW = 0.25  # by how much one sensor of a network may be ahead of the others
_STEPS_AHEAD = 1.5  # the next reading at the usual pace is never far ahead, however short the window
_STEPS_AHEAD_BY_COUNT = 20  # in a window by count, a reading that is ahead costs only its own place
_OUTERMOST_ONE_IN = 10  # the readings at each end that do not count towards a span, as they may be wild


@dataclass(frozen=True)
class Clock:
    """What is known of a windowed stream's time. Model files store its fields."""

    agreed: float = -np.inf  # the latest time that was confirmed; -inf until one is
    step: float = 0.0  # the usual time between readings; zero until it is known
    run_from: int = 0  # readings with a lower id belong to no run, as others contradicted them
    # A batch whose times lie between these two needs no judging.
    floor: float = -np.inf
    horizon: float = -np.inf


@dataclass(frozen=True)
class Timeline:
    """When some readings are dated, who sent them, and in which order they came."""

    time: Floats
    sender: Ints  # numbered from zero: its sensor, or without one its place
    id: Ints

    @classmethod
    def of(cls, batch: Batch, column: int) -> "Timeline":
        sender = batch.sensor.copy()
        unnamed = sender == NO_SENSOR
        if unnamed.any():
            places = np.delete(batch.x[unnamed], column, axis=1)
            sender[unnamed] = sender.max() + 1 + _numbered(places)
        return cls(batch.x[:, column], sender, batch.id)

    def __getitem__(self, which: Bools | Ints) -> "Timeline":
        return Timeline(self.time[which], self.sender[which], self.id[which])

    def __len__(self) -> int:
        return len(self.id)

    @cached_property
    def senders(self) -> Ints:
        return np.unique(self.sender)

    @cached_property
    def is_network(self) -> bool:
        """Whether several fixed senders report, rather than one logger, which may be at a new place each time."""
        senders = len(self.senders)
        return senders > 1 and (2 * senders <= len(self) or 2 * len(np.unique(self.time)) <= len(self))

    def reached_by(self, count: int) -> float:
        """The latest time that so many senders have reached; -inf if there are fewer."""
        if len(self.senders) < count:
            return -np.inf
        latest = np.full(self.senders[-1] + 1, -np.inf)
        np.maximum.at(latest, self.sender, self.time)
        return float(np.sort(latest)[-count])

    def distinct_times(self) -> Floats:
        """The times, rising. What one sender repeats counts once."""
        _, first = np.unique(_numbered(np.column_stack([self.sender, self.time])), return_index=True)
        return np.sort(self.time[first])

    def middle(self) -> float:
        """The median time, which no minority of wild ones can move."""
        return float(np.sort(self.time)[(len(self) - 1) // 2])


def _numbered(rows: Floats) -> Ints:
    """A number for each row, the same for equal ones."""
    if not rows.size:
        return np.zeros(len(rows), np.int64)
    order = np.lexsort(rows.T)
    ordered = rows[order]
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return numbers


def usual_step(times: Floats) -> float:
    """The median gap between distinct times; zero if there are too few to outvote a wild one."""
    gaps = np.diff(np.unique(times))
    return float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) >= SHORTEST_RUN else 0.0


def leap_allowed(line: Timeline, window: int | float | None, step: float) -> float:
    """How far beyond the agreed time a reading may be, and still be ordinary."""
    if isinstance(window, float):
        share = _SHARE_OF_WINDOW if line.is_network else 1.0
        return max(share * window, _STEPS_AHEAD * step)
    if not step:
        return np.inf
    return max(_span(line.time), _STEPS_AHEAD_BY_COUNT * step)


def _span(times: Floats) -> float:
    """The time that readings cover, without the outermost ones, and without gaps longer than all the rest."""
    left_out = len(times) // _OUTERMOST_ONE_IN
    gaps = np.sort(np.diff(np.sort(times)[left_out : len(times) - left_out]))
    covered = np.cumsum(gaps)
    return float(covered[gaps <= covered - gaps].max(initial=0))


def walked_on(line: Timeline, agreed: float, leap: float) -> float:
    """The time that readings have reached from `agreed` without a leap. One sensor of a network cannot lead it."""
    later = np.concatenate([[agreed], np.sort(line.time[line.time > agreed])])
    leaps = np.flatnonzero(np.diff(later) > leap)
    end = float(later[leaps[0] if len(leaps) else -1])
    reached = line[line.time <= end]
    if not reached.is_network:
        return end
    latest_senders = reached.sender[np.argsort(reached.id)[-max(SHORTEST_RUN, len(reached.senders)) :]]
    leader = reached.sender[reached.time.argmax()]
    others_fell_silent = (latest_senders == leader).all()
    return end if others_fell_silent else max(agreed, reached.reached_by(2))


def confirmed_jump(line: Timeline, agreed: float, leap: float, first_new: int, run_from: int) -> tuple[float, int]:
    """The latest time far beyond `agreed` that is confirmed, or else `agreed`; and the next `Clock.run_from`.

    `first_new` is the lowest id of the batch that is being judged.
    """
    is_far = line.time > agreed + leap
    if not is_far.any():
        return agreed, run_from
    far, ordinary = line[is_far], line[~is_far]
    active = len(ordinary[ordinary.time >= agreed - leap].senders) if ordinary.is_network else 1
    quorum = max(2, (active + 1) // 2)
    confirmed = [agreed]

    if active > 1:  # by half of the senders, each of which has sent nothing ordinary since
        last_ordinary = np.full(line.senders[-1] + 1, -1)
        np.maximum.at(last_ordinary, ordinary.sender, ordinary.id)
        confirmed.append(far[far.id > last_ordinary[far.sender]].reached_by(quorum))

    new = far[far.id >= first_new]
    large_part = max(SHORTEST_RUN, int(np.ceil(_SHARE_OF_BATCH * np.count_nonzero(line.id >= first_new))))
    if len(new) >= large_part and len(times := new.distinct_times()) >= large_part:
        confirmed.append(min(times[-large_part], new.reached_by(quorum if active > 1 else 1)))

    # Within a batch the order of different sensors' rows means nothing. Their times show whether others went on.
    left_at = ordinary.time[np.isin(ordinary.sender, far.senders)].max(initial=-np.inf)
    if active > 1 and (ordinary.time[ordinary.id >= first_new] > left_at + leap * _SHARE_OF_LEAP).any():
        run_from = int(line.id.max()) + 1
    run = far[far.id >= max(run_from, ordinary.id.max(initial=-1) + 1)].distinct_times()
    if len(run) >= max(SHORTEST_RUN, active):
        # One sensor's burst is no run: by its own clock, the others must have been silent for long.
        needed = max(leap, _SHARE_OF_JUMP * (run[0] - agreed))
        lasted = run[-SHORTEST_RUN] - run[0] >= needed or len(run) >= _RUN_THAT_SUFFICES
        if active <= 1 or lasted:
            confirmed.append(run[-SHORTEST_RUN])
    return float(max(confirmed)), run_from
