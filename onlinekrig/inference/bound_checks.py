"""Where a model's bounds are enforced: at given points, or at points that fill the box of the data."""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.field.sites import OWN_RESPONSE, Sites, part_width
from onlinekrig.field.space import Space
from onlinekrig.stream.constraints import Bound
from onlinekrig.stream.state import State

# Powers of two, at which Sobol points are balanced.
_FILLING_POINTS = 4096
_FILLING_POINTS_ON_A_LINE = 512

# The violation that is let pass, as a share of a functional's standard deviation. Points that fill the
# box only sample it, so they are held less tightly than points that the user gave.
_GIVEN_TOLERANCE = 1e-7
_FILLING_TOLERANCE = 1e-3

# As shares of the factor's span: from the gap between neighbouring points to a good part of the box.
_CHORD_LENGTHS = np.geomspace(1 / 128, 1 / 4, 11)


class Checks(NamedTuple):
    """m functionals, each with the limits that it must keep and the violation that is let pass."""

    sites: Sites
    lower: Floats
    upper: Floats
    tolerance: Floats


def checks_of(state: State) -> Checks:
    """The checks of all the state's bounds, of which there is at least one."""
    each = [_checks_of_bound(state, bound) for bound in state.setup.bounds]
    return Checks(
        sites=sum((checks.sites for checks in each[1:]), start=each[0].sites),
        lower=np.concatenate([checks.lower for checks in each]),
        upper=np.concatenate([checks.upper for checks in each]),
        tolerance=np.concatenate([checks.tolerance for checks in each]),
    )


def value_limits(state: State) -> tuple[Floats, Floats]:
    """By response, the lowest and the highest value that the bounds allow at every point."""
    lowest = np.full(len(state.setup.responses), -np.inf)
    highest = np.full(len(state.setup.responses), np.inf)
    for bound in state.setup.bounds:
        if bound.slope is None and bound.at is None:
            responses = _responses_of(state, bound)
            lower, upper = _limits_of(bound)
            lowest[responses] = np.maximum(lowest[responses], lower)
            highest[responses] = np.minimum(highest[responses], upper)
    return lowest, highest


def _responses_of(state: State, bound: Bound) -> list[int]:
    names = state.setup.responses
    return list(range(len(names))) if bound.response is None else [names.index(bound.response)]


def _limits_of(bound: Bound) -> tuple[float, float]:
    lower = -np.inf if bound.lower is None else bound.lower
    upper = np.inf if bound.upper is None else bound.upper
    return lower, upper


def _checks_of_bound(state: State, bound: Bound) -> Checks:
    space = state.space
    if bound.at is None:
        x = _filling_points(space, state.readings.all().x)
        tolerance = _FILLING_TOLERANCE
    else:
        _, x = space.encode(bound.at)
        tolerance = _GIVEN_TOLERANCE
    responses = _responses_of(state, bound)
    points = Sites.points(np.tile(x, (len(responses), 1)), np.repeat(responses, len(x)))
    sites = points
    if bound.slope is not None:
        along = space.index(bound.slope)
        sites = _slopes(points, along)
        if bound.at is None and len(points) and np.ptp(points.x[:, along]):
            sites = sites + _chords(points, along)
    lower, upper = _limits_of(bound)
    count = len(sites)
    return Checks(sites, lower=np.full(count, lower), upper=np.full(count, upper), tolerance=np.full(count, tolerance))


def _filling_points(space: Space, data: Floats) -> Floats:
    """The places of the data, and Sobol points in their box."""
    if not len(data):
        return data
    from scipy.stats import qmc  # slow to import

    factors = data.shape[1]
    count = _FILLING_POINTS if factors > 1 else _FILLING_POINTS_ON_A_LINE
    # Stretched a little and clipped, so that some points lie on the faces of the box.
    cube = np.clip(qmc.Sobol(factors, rng=0).random(count) * 1.02 - 0.01, 0, 1)
    x = data.min(axis=0) + cube * np.ptp(data, axis=0)
    for name in space.levels:  # a category has nothing between its levels, so it takes those of the data in turn
        column = space.index(name)
        x[:, column] = data[np.arange(count) % len(data), column]
    return np.unique(np.vstack([x, data]), axis=0)


def _slopes(points: Sites, along: int) -> Sites:
    """The derivative along a factor at each point."""
    slopes = _with_blank_parts(points, 1)
    slopes.weights[:] = 1
    slopes.orders[:, :, along] = 1
    return slopes


def _chords(points: Sites, along: int) -> Sites:
    """Mean slopes along a factor, from every other point. They stop a field from falling between the points."""
    places = points.x[:, along]
    starts = points[::2]
    lengths = np.ptp(places) * np.resize(_CHORD_LENGTHS, len(starts))
    leaves_the_box = starts.x[:, along] + lengths > places.max()
    lengths[leaves_the_box] *= -1
    chords = _with_blank_parts(starts, 2)  # (f(x + length) - f(x)) / length
    chords.weights[:, 0] = -1 / lengths
    chords.weights[:, 1] = 1 / lengths
    chords.offsets[:, 1, along] = lengths
    return chords


def _with_blank_parts(points: Sites, count: int) -> Sites:
    """Functionals at these points with `count` parts each, whose weights are still to be filled in."""
    parts = np.zeros((len(points), count, part_width(points.x.shape[1])))
    sites = Sites(points.x, points.response, parts)
    sites.name_responses(OWN_RESPONSE)
    return sites
