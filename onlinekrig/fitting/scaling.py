"""Keeping least squares and ratios well behaved, whatever the units of the data."""

import numpy as np

from onlinekrig.arrays import Floats

# Stands in for zero where it would be divided by or have its logarithm taken. It changes no ordinary number.
TINY = 1e-300

# Least squares ignores the directions of a basis that are this much weaker than the strongest.
RANK_TOLERANCE = 1e-9


def unit_columns(basis: Floats) -> Floats:
    """The basis with each column scaled to a largest magnitude of one, so that its rank can be judged."""
    return np.asarray(basis / np.maximum(np.abs(basis).max(axis=0), TINY))


def least_squares_fit(basis: Floats, y: Floats) -> Floats:
    """(n,) the part of `y` that the columns of `basis` explain."""
    return np.asarray(basis @ np.linalg.lstsq(basis, y, rcond=RANK_TOLERANCE)[0])
