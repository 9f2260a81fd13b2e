"""The spread of data that come from a few sites far apart. The void between them says nothing of the field's scale."""

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.field.space import Space

LIKE_SPANS = 20  # factors whose spans are within this ratio may share a unit
_VOID = 100  # times all the narrower gaps together; the usual starts reach across lesser ones
_VALUES_PER_VOID = 6  # at least, on average; fewer are no sites


def occupied_ranges(space: Space, coordinates: Floats) -> Floats:
    """By coordinate, how far these places spread, without the voids between sites.

    A factor that is held near a few settings has voids too, but its scale is of their size. So they are closed only
    in a lone factor, on the sphere, or if what remains is about as wide as another factor.
    """
    ranges = np.ptp(coordinates, axis=0)
    closed = np.minimum([_without_voids(column) for column in coordinates.T], ranges)
    occupied: Floats = closed.copy()
    numbers = [axis.coordinates[0] for axis in space.axes if axis.kind == "number"]
    for column in numbers:
        others = closed[[other for other in numbers if other != column]]
        is_alike = (others < LIKE_SPANS * closed[column]) & (closed[column] < LIKE_SPANS * others)
        if len(space.axes) > 1 and not is_alike.any():
            occupied[column] = ranges[column]
    return occupied


def _without_voids(values: Floats) -> float:
    """The sum of the gaps between values that are no voids; infinite if there is no void."""
    gaps = np.diff(np.sort(values))
    gaps = np.sort(gaps[gaps > 0])
    first = len(gaps) - len(gaps) // _VALUES_PER_VOID
    narrower = np.cumsum(gaps)[first - 1 : -1]
    is_void = gaps[first:] > _VOID * narrower
    return float(narrower[is_void.argmax()]) if is_void.any() else np.inf
