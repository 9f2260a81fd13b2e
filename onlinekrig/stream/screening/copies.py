"""Telling copies of a reading from true replicates that are equal by chance.

A *tie* is a reading with the place and the value of an earlier one. Ties are copies unless the replicates that
do differ show that rounding would give about as many.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.rows import CORRELATED, EXACT
from onlinekrig.field.space import Space
from onlinekrig.stream.readings import Batch

# Round-off, as a share of the largest number in a column.
_OF_ARITHMETIC = 1e-13
_OF_SINGLE_PRECISION = 1.2e-7
_OF_SIX_DIGITS = 5e-6
# A large offset, as of a date, must not make neighbours equal. So round-off is also below these shares.
_SHARE_OF_GAP = 0.01  # between a coordinate's values
_WIDE_GAP = 0.9  # the quantile of those gaps that is taken, as copies add tiny ones
_SHARE_OF_SPREAD = 1e-4  # of the values
_COARSEST_RETYPING = 0.1  # a value that was written again with fewer digits keeps this share of the spread
_MOST_DROPPED_DIGITS = 7  # finer roundings are within single precision

_NORMAL_PEAK = 0.269  # the density at zero of a normal difference whose median size is one
_RESOLVED_STEPS = 1.5  # replicates that differ by fewer steps do not show how often they would be equal
_EXCESS = 4  # times the expected ties; noise that varies from place to place gives more than a normal law does
_SIGNIFICANCE = 1e-3
_COMMON_SHARE = 0.1  # a value that so many readings have, such as no rain, is equal for a reason of its own
_FEWEST_FOR_REPEATED_FILE = 10  # distinct readings, which would not all come equally often by chance


class Copies(NamedTuple):
    """What was found in a batch. Values are numbered as in its flattened `y`."""

    pairs: Ints  # (copies, 2) each copy and its original, by rising copy
    has_chance_ties: bool  # whether equal readings were taken for true replicates


def place_tolerances(space: Space, x: Floats) -> Floats:
    """By coordinate, how far two places may differ by round-off alone."""
    tolerances = []
    for column in space.coordinates(x).T:
        gaps = np.diff(np.sort(column))
        size = np.abs(column).max(initial=0.0)
        gaps = gaps[gaps > _OF_ARITHMETIC * size]
        spacing = np.quantile(gaps, _WIDE_GAP) if len(gaps) else 0.0
        tolerances.append(max(min(_OF_SIX_DIGITS * size, _SHARE_OF_GAP * spacing), _OF_ARITHMETIC * size))
    return np.array(tolerances)


def grouped(columns: Iterable[tuple[Floats | Ints, float]], count: int) -> tuple[Ints, Ints]:
    """The rows that agree with another in every column, each to within its tolerance, and their groups' numbers."""
    rows = np.arange(count)
    group = np.zeros(count, np.int64)
    for column, tolerance in columns:
        if len(rows) < 2:
            return rows[:0], group[:0]
        values = column[rows]
        order = np.lexsort((values, group)) if group.any() else np.argsort(values)
        starts = (np.diff(group[order]) != 0) | (np.diff(values[order]) > tolerance)
        group = np.append(0, np.cumsum(starts))
        has_company = np.bincount(group)[group] > 1
        rows, group = rows[order][has_company], group[has_company]
    return rows, group


def find_copies(space: Space, batch: Batch, tolerances: Floats) -> Copies:
    """The copies among the values of a batch. The earliest of equal readings is the original."""
    parts = batch.parts.reshape(len(batch), batch.parts.shape[1] * batch.parts.shape[2])
    exact_columns = [(column, 0.0) for column in (batch.sensor, *parts.T)]
    rows, place = grouped([*zip(space.coordinates(batch.x).T, tolerances, strict=True), *exact_columns], len(batch))
    responses = batch.y.shape[1]
    found = [np.empty((0, 2), np.int64)]
    has_chance_ties = False
    for response in range(responses):
        channels = np.where(np.isnan(batch.y[rows, response]), EXACT, batch.channel[rows, response])
        # An exact reading's twin adds nothing as it is, and correlated errors say how alike two readings are.
        for channel in np.unique(channels[(channels != EXACT) & (channels > CORRELATED)]):
            own = channels == channel
            pairs, by_chance = _among_replicates(batch, response, rows[own], place[own])
            found.append(pairs * responses + response)
            has_chance_ties |= by_chance
    pairs = np.vstack(found)
    return Copies(pairs[np.argsort(pairs[:, 0])], has_chance_ties)


def _among_replicates(batch: Batch, response: int, rows: Ints, place: Ints) -> Copies:
    """The copies among these rows of one response and noise channel, as positions in the batch."""
    column = batch.y[:, response]
    every_value = np.sort(column[~np.isnan(column)])
    weight, side = batch.weight[rows, response], batch.sides[rows, response]
    order = np.lexsort((column[rows], weight, side, place))
    rows, place, y = rows[order], place[order], column[rows[order]]
    same_place = np.diff(place) == 0
    is_tie = same_place & (np.diff(weight[order]) == 0) & (np.diff(side[order]) == 0) & _are_equal(y, every_value)
    if not is_tie.any():
        return Copies(np.empty((0, 2), np.int64), has_chance_ties=False)

    # From here on, equal readings form a run, in the order in which they came.
    first = np.flatnonzero(np.append(True, ~is_tie))
    counts = np.diff(np.append(first, len(rows)))
    run = np.repeat(np.arange(len(first)), counts)
    rows = rows[np.lexsort((rows, run))]
    if len(rows) == len(every_value) and len(first) >= _FEWEST_FOR_REPEATED_FILE:
        counts = counts // np.gcd.reduce(counts)  # a whole file that came several times
    differences = np.abs(np.diff(y))[same_place & ~is_tie]
    kept = _true_replicates(y[first], counts, place[first], differences, every_value)

    rank = np.arange(len(rows)) - first[run]
    pairs = np.column_stack([rows, rows[first[run] + rank % kept[run]]])
    return Copies(pairs[rank >= kept[run]], has_chance_ties=bool(kept.max() > 1))


def _value_tolerance(every_value: Floats) -> float:
    size = np.abs(every_value).max()
    return float(max(min(_OF_SINGLE_PRECISION * size, _SHARE_OF_SPREAD * _spread(every_value)), _OF_ARITHMETIC * size))


def _spread(every_value: Floats) -> float:
    """The distance between the quartiles of sorted values."""
    return float(every_value[3 * len(every_value) // 4] - every_value[len(every_value) // 4])


def _are_equal(y: Floats, every_value: Floats) -> Bools:
    """For each value but the first, whether it is the one before it, but for round-off or dropped digits."""
    before, after = y[:-1], y[1:]
    tolerance = np.minimum(_value_tolerance(every_value), _OF_SINGLE_PRECISION * np.abs(after))
    equal = np.abs(after - before) <= np.maximum(tolerance, _OF_ARITHMETIC * _spread(every_value))
    if _spread(every_value) > 0:
        fewest = int(np.ceil(-np.log10(_COARSEST_RETYPING * _spread(every_value))))
        for decimals in range(fewest, fewest + _MOST_DROPPED_DIGITS):
            for long, short in ((before, after), (after, before)):
                # One digit fewer is only a trailing zero.
                equal |= (long.round(decimals) == short) & (long.round(decimals + 1) != long)
    return np.asarray(equal)


def _true_replicates(values: Floats, counts: Ints, place: Ints, differences: Floats, every_value: Floats) -> Ints:
    """How many readings to keep of each run of equal ones, given the `differences` of those that are not equal."""
    if not len(differences):  # nothing shows that a second reading can tell more than the first
        return np.ones_like(counts)
    tolerance = _value_tolerance(every_value)
    gaps = np.diff(every_value)
    step = gaps[gaps > tolerance].min(initial=np.inf)
    occurrences = every_value.searchsorted(values, "right") - every_value.searchsorted(values, "left")
    is_common = occurrences - counts > _COMMON_SHARE * len(every_value)

    # Sorted, the k readings of a place are about k / 2 times closer than two at random, and have k - 1 gaps.
    # So the chance that a gap rounds to nothing follows from the gaps themselves.
    typical = float(np.median(differences))
    if typical < _RESOLVED_STEPS * step:
        return counts
    gap_count = counts.sum() - len(np.unique(place))
    expected = gap_count * _NORMAL_PEAK * step / typical
    ties = int((counts - 1)[~is_common].sum())
    is_excess = ties > _EXCESS * expected and pdtrc(ties - 1, expected) < _SIGNIFICANCE
    return np.where(is_common, counts, 1) if is_excess else counts
