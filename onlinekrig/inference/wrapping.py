"""Finding responses that wrap around, as directions and times of day do, though the model was not told so."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from onlinekrig.arrays import Floats
from onlinekrig.field.angles import FULL_TURN
from onlinekrig.stream.state import State

# Each period with its name, and what makes degrees of such values.
_PERIODS = (
    (FULL_TURN, "360", "Give"),
    (2 * np.pi, "2π", "Convert it to degrees, and give"),
    (24.0, "24", "Multiply it by 15 to make degrees, and give"),
)
_MOST_READINGS = 5000  # of the latest, which bounds the cost
_FEWEST_READINGS = 10
_NEIGHBOURS = 4
_SLACK = 0.002  # of the period: 2π may have been rounded up
_LEAST_AT_EACH_END = 2  # readings, as a single one may be a spike
_USUAL_STEP = 0.9  # the quantile of the steps between neighbours that still counts as usual
_BEYOND_CHANCE = 2.0  # standard errors


def warnings(state: State) -> Iterator[str]:
    """One for each response whose neighbouring readings jump by a whole period."""
    batch = state.readings.recent(_MOST_READINGS)
    is_point = ~batch.parts.any(axis=(1, 2))
    for position, response in enumerate(state.setup.responses):
        own = batch[is_point & batch.measured[:, position]]
        y = own.y[:, position]
        for period, name, remedy in _PERIODS:
            is_declared = period == FULL_TURN and state.setup.angular[position]
            if not is_declared and _fills(y, period) and _wraps(state.space.coordinates(own.x), y, period):
                yield (
                    f"{response} seems to wrap around every {name}, as an angle does: neighbouring readings lie at "
                    f"opposite ends of its range, and predictions between them are wrong. {remedy} transform='angle'."
                )


def _fills(y: Floats, period: float) -> bool:
    """Whether the values reach both ends of one period, which starts at zero or has zero in its middle."""
    if len(y) < _FEWEST_READINGS:
        return False
    start = 0.0 if y.min() >= 0 else -period / 2
    share = (y - start) / period
    at_each_end = min(np.count_nonzero(share < 1 / 4), np.count_nonzero(share > 3 / 4))
    return bool(share.min() >= -_SLACK and share.max() <= 1 + _SLACK and at_each_end >= _LEAST_AT_EACH_END)


def _wraps(places: Floats, y: Floats, period: float) -> bool:
    """Whether steps of nearly a period outnumber those of about half, which is so for no noise and no smooth field."""
    extent = np.ptp(places, axis=0)
    places = places / np.where(extent > 0, extent, 1.0)
    _, neighbours = cKDTree(places).query(places, _NEIGHBOURS + 1)
    steps = np.abs(y[neighbours[:, 1:]] - y[:, None]) / period
    whole = np.count_nonzero(steps > 2 / 3)
    half = np.count_nonzero(steps > 1 / 3) - whole
    if whole - half <= _BEYOND_CHANCE * np.sqrt(whole + half):
        return False
    # Taken the shorter way round, such steps are like any other if the values wrap, but not at a spike or a cliff.
    shorter = np.minimum(steps, np.abs(1 - steps))
    others = shorter[(steps <= 2 / 3) & (steps > 0)]
    return bool(len(others) and shorter[steps > 2 / 3].mean() <= 2 * np.quantile(others, _USUAL_STEP))
