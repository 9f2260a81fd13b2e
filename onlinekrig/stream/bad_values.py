"""Values that are no measurements: those outside `valid`, and the codes that loggers send for a missing one."""

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.field.codes import SMALLEST_CODE, is_conventional
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.set_aside import IS_CODE, IS_INVALID
from onlinekrig.stream.setup import Setup

_COMPARED = 1024  # how many of the latest readings show what is ordinary
_ORDINARY_SHARES = (0.02, 0.98)  # the quantiles between which they are, so that a few spikes hide no code
_FEWEST_TO_SHOW_SIGN = 20  # so many readings without a negative one show a quantity that has none


def find(setup: Setup, readings: Readings, batch: Batch, codes: bool = True) -> Ints | None:
    """For each of the (n, responses) values why it is set aside, or zero; None if none is."""
    why = None
    y = batch.y
    if setup.valid is not None:
        low, high = np.transpose(setup.valid)
        outside = (y < low) | (y > high)
        if np.count_nonzero(outside):
            why = outside * IS_INVALID
    if codes and setup.expects_faults and np.count_nonzero(np.abs(y) >= SMALLEST_CODE):
        is_code = _codes(setup, readings, y if why is None else np.where(why, np.nan, y))
        if is_code.any():
            why = np.where(is_code, IS_CODE, 0 if why is None else why)
    if why is None:
        return None
    why[batch.parts.any(axis=(1, 2))] = 0  # slopes and sums are in other units than values
    return why if why.any() else None


def _codes(setup: Setup, readings: Readings, y: Floats) -> Bools:
    """Which values are conventional codes, and far from the other readings too."""
    found = is_conventional(y)
    if setup.valid is not None:
        found[:, np.isfinite(setup.valid).all(axis=1)] = False  # the user has said what is possible
    if not found.any():
        return found
    others = np.vstack([readings.recent(_COMPARED).y, np.where(found, np.nan, y)])
    for response in np.flatnonzero(found.any(axis=0)):
        column = others[:, response]
        rows = found[:, response].copy()
        found[rows, response] = _is_far(y[rows, response], column[~np.isnan(column)])
    return found


def _is_far(values: Floats, others: Floats) -> Bools:
    """Whether each lies beyond the others by more than their range, and by more than half its own size."""
    if not len(others):
        return np.ones(len(values), bool)
    low, high = np.quantile(others, _ORDINARY_SHARES)
    distance = np.maximum(low - values, values - high)
    has_wrong_sign = (values < 0) & (low >= 0) & (len(others) >= _FEWEST_TO_SHOW_SIGN)
    return np.asarray(has_wrong_sign | (distance > np.maximum(high - low, np.abs(values) / 2)))
