"""Habits of instruments that show in the values. They are only named, as a true field could look the same."""

from collections.abc import Iterator

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.stream.state import State

_MOST_READINGS = 50_000  # of the latest, which bounds the cost
_FEWEST_DISTINCT = 15  # fewer values are grades or coarse steps, among which ties are usual

# A pile at the end of the range has so many places, such a share of them, and so many times as many as a value near it.
_LEAST_PILE = 5
_LEAST_PILE_SHARE = 0.02
_PILE_RATIO = 4
_VALUES_NEAR = 5

# A series is filled if this share of its readings repeat the last, while its changes are many times the finest one.
_LEAST_REPEAT_SHARE = 0.25
_STEPS_IN_A_CHANGE = 8


def warnings(state: State) -> Iterator[str]:
    """What the plain readings of each response suggest about their instrument."""
    batch = state.readings.recent(_MOST_READINGS)
    is_point = ~batch.parts.any(axis=(1, 2))
    along = 0 if batch.x.shape[1] == 1 else state.space.time_index
    for position, response in enumerate(state.setup.responses):
        own = is_point & batch.measured[:, position] & (batch.sides[:, position] == 0)
        rows = np.unique(np.column_stack([batch.x[own], batch.y[own, position]]), axis=0)
        x, y = rows[:, :-1], rows[:, -1]
        if len(np.unique(y)) >= _FEWEST_DISTINCT:
            yield from _piles(response, y)
            if along is not None:
                yield from _filled(response, x, y, along)


def _piles(response: str, y: Floats) -> Iterator[str]:
    """Many readings at exactly the greatest or the least value. Zeros are left to `floor`."""
    values, counts = np.unique(y, return_counts=True)
    ends = (
        (values[-1], counts[::-1], "greatest", "a sensor saturates", ">"),
        (values[0], counts, "least", "a detection limit stands", "<"),
    )
    for value, inwards, end, cause, sign in ends:
        needed = max(_LEAST_PILE, _LEAST_PILE_SHARE * len(y), _PILE_RATIO * inwards[1 : 1 + _VALUES_NEAR].max())
        if inwards[0] >= needed and value != 0:
            yield (
                f"{inwards[0]:,} of {len(y):,} readings of {response} are exactly {value:g}, the {end} value. "
                f"If {cause} there, the intervals near them are too narrow: write them as '{sign}{value:g}', or give "
                "censored=."
            )


def _filled(response: str, x: Floats, y: Floats, along: int) -> Iterator[str]:
    """Series that repeat a finely resolved value, as when a logger is polled more often than it measures."""
    places = np.delete(x, along, axis=1)
    order = np.lexsort([x[:, along], *places.T])
    places, y = places[order], y[order]
    # A field can truly rest at an end of its range, as rain does.
    counts = (places[1:] == places[:-1]).all(axis=1) & (y[1:] > y.min()) & (y[1:] < y.max())
    changes = np.abs(np.diff(y))[counts]
    repeats = np.count_nonzero(changes == 0)
    if repeats < _LEAST_REPEAT_SHARE * len(y) or repeats == len(changes):
        return
    if np.median(changes[changes > 0]) > _STEPS_IN_A_CHANGE * np.diff(np.unique(y)).min():
        yield (
            f"{repeats:,} of {len(y):,} readings of {response} repeat the one before them exactly. If values were "
            "filled forward, the intervals are too narrow: observe only the readings that change."
        )
