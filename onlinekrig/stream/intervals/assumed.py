"""Which floors and steps the readings show, where the user left that open, and the warnings that say so."""

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.field.covariances import is_free
from onlinekrig.field.limits import BELOW
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.lattice import Lattice, find_lattice
from onlinekrig.stream.intervals.ends import at_floor, ends_of
from onlinekrig.stream.intervals.kind import assuming
from onlinekrig.stream.intervals.propagation import from_the_others
from onlinekrig.stream.intervals.stand_ins import has_spread
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State

AUTO = "auto"

# Zeros are a pile if there are so many, they make up this share, and no other value comes near their number.
_FEWEST_ZEROS = 5
_LEAST_ZERO_SHARE = 0.05
_PILE_RATIO = 2
_FEWEST_POSITIVE_LEVELS = 5  # fewer are classes or small counts

# Where a reading's forecast has this variance, in steps squared, rounding errors are independent and pass for noise.
_BLURRED = 0.2
_LEAST_JUMP = 0.25  # in steps: a forecast that misses by so much shows an edge of the staircase
_JUMPS_ONE_IN = 10  # readings, which is enough even if there are more levels than that
_MOST_FORECAST = 2000  # values, of which the forecasts are looked at


def _is_left_open(state: State, batch: Batch, response: int) -> bool:
    """Whether the model estimates this response's noise, so that it may also assume how it was read."""
    has_model_noise = (batch.channel[batch.measured[:, response], response] >= 0).all()
    return state.setup.is_kriging and is_free(state.setup.noise[response]) and bool(has_model_noise)


def floors(state: State, batch: Batch) -> tuple[bool, ...]:
    """By response, whether its zeros are readings at a floor."""
    return tuple(_has_floor(state, batch, response) for response in range(len(state.setup.responses)))


def _has_floor(state: State, batch: Batch, response: int) -> bool:
    setup = state.setup
    if setup.floor[response] != AUTO:
        return setup.floor[response] is not None
    y = batch.y[:, response]
    zeros = np.count_nonzero(y == 0)
    if setup.transform[response] == "boxcox":  # which has no other way to take a zero
        return bool(zeros)
    has_non_detects = setup.transform[response] is None and _has_limits_near_zero(batch, response)
    if not has_non_detects and zeros < max(_FEWEST_ZEROS, _LEAST_ZERO_SHARE * np.count_nonzero(~np.isnan(y))):
        return False
    held = state.readings.all()  # the fit may see only some of them
    has_level = "1" in setup.drift if isinstance(setup.drift, tuple) else setup.drift is not None
    if (held.y[:, response] < 0).any() or held.parts.any() or not has_level or not _is_left_open(state, held, response):
        return False
    _, counts = np.unique(y[(y > 0) & (batch.sides[:, response] == 0)], return_counts=True)
    return has_non_detects or bool(len(counts) >= _FEWEST_POSITIVE_LEVELS and zeros >= _PILE_RATIO * counts.max())


def _has_limits_near_zero(batch: Batch, response: int) -> bool:
    """Whether readings lie below a positive limit from which the field's own spread would reach below zero."""
    y = batch.y[:, response]
    limits = y[(batch.sides[:, response] == BELOW) & (y > 0)]
    return bool(len(limits) and limits.min() < np.nanmax(y) - limits.min())


def breaks_floor(parameters: Parameters, batch: Batch) -> bool:
    """Whether new readings cannot be of a field with the floors that were assumed."""
    return bool(parameters.floored) and bool((batch.y[:, list(parameters.floored)] < 0).any() or batch.parts.any())


def given_lattices(state: State) -> tuple[Lattice | None, ...]:
    return tuple(Lattice.given(step) if isinstance(step, float) else None for step in state.setup.rounding)


def lattices_in_sight(state: State, batch: Batch, floored: tuple[bool, ...]) -> tuple[Lattice | None, ...]:
    """By response, the lattice that its readings lie on, if the step is to be found. It may not matter."""
    found: list[Lattice | None] = []
    for response, rounding in enumerate(state.setup.rounding):
        lattice = None
        if rounding == AUTO and _is_left_open(state, batch, response):
            values = batch.y[_could_be_rounded(batch)[:, response], response]
            if floored[response]:
                values = values[values > 0]
            lattice = find_lattice(values)
            if lattice is not None and _are_small_counts(values, lattice):
                lattice = None
        found.append(lattice)
    return tuple(found)


def _could_be_rounded(batch: Batch) -> Bools:
    return np.asarray(batch.measured & (batch.sides == 0) & ~np.reshape(batch.parts.any(axis=(1, 2)), (-1, 1)))


def _are_small_counts(values: Floats, lattice: Lattice) -> bool:
    """Counts of rare events vary by less than a step, but their mean is wanted, and they are no staircase."""
    return bool(np.isclose(lattice.step, 1) and values.min() == 0 and 2 * np.count_nonzero(values) < len(values))


def may_matter(parameters: Parameters, batch: Batch, response: int, lattice: Lattice) -> bool:
    """Whether the noise is small enough for this step to matter. It costs no forecast."""
    values = batch.y[_could_be_rounded(batch)[:, response], response]
    middle = np.median(values[values > 0] if parameters.floored and parameters.floored[response] else values)
    edges = np.array([middle, middle + lattice.step])
    if parameters.transform is not None:
        edges = parameters.transform[response](edges)
    return bool(parameters.variance_known[response] and parameters.noise[response] < _BLURRED * np.ptp(edges) ** 2)


def matters(state: State, response: int, lattice: Lattice) -> bool:
    """Whether the readings of a state that took them at face value form a staircase.

    They do if their forecasts are sharp against the step, and yet miss by much of it at the edges. The values of an
    exact function or of contour lines lie on a lattice too, but their neighbours foretell them.
    """
    batch, parameters = state.readings.all(), state.fitted_parameters
    lattices = tuple(lattice if each == response else None for each in range(batch.y.shape[1]))
    ends = ends_of(state.with_parameters(assuming(parameters, parameters.floored, lattices)), batch)
    if ends is None:
        return False
    rounded = np.flatnonzero(ends.is_interval & ~ends.is_open & (ends.rows.sites.response == response))
    chosen = np.zeros(len(ends.rows), bool)
    chosen[np.random.default_rng(0).permutation(rounded)[:_MOST_FORECAST]] = True
    field = from_the_others(state, batch, chosen)
    known = has_spread(field)
    if not known.any():
        return False
    width = (ends.high - ends.low)[known]
    misses = np.abs(ends.rows.y - field.mean)[known] / width
    spread = (field.variance[known] + parameters.noise[response]) / width**2
    jumps = np.mean(misses > _LEAST_JUMP) * len(rounded)
    levels = len(np.unique(batch.y[batch.measured][rounded]))
    return bool(np.median(spread) < _BLURRED and jumps >= min(levels, len(rounded) / _JUMPS_ONE_IN))


def warnings(state: State) -> list[str]:
    """What the parameters in use assume of the readings, that the user did not say."""
    parameters, setup = state.fitted_parameters, state.setup
    if not (parameters.floored or parameters.lattices or state.readings.may_hold("censored")):
        return []
    batch = state.readings.all()
    zeros = at_floor(parameters, batch)
    found = []
    for response, name in enumerate(setup.responses):
        count = np.count_nonzero(batch.measured[:, response])
        if parameters.floored and parameters.floored[response] and setup.floor[response] == AUTO:
            low = np.count_nonzero(zeros[:, response] | (batch.sides[:, response] == BELOW))
            found.append(
                f"{low:,} of {count:,} readings of {name} are zero or below a limit and none is negative, so zero is "
                "taken as a floor, below which no prediction goes. Give floor=0 to say so, or floor=None if the "
                "quantity can be negative."
            )
        lattice = parameters.lattices[response] if parameters.lattices else None
        if lattice is not None and setup.rounding[response] == AUTO:
            found.append(
                f"{name} comes in steps of {lattice.step:.4g}, which is coarse against its noise, so each reading is "
                "taken as rounded. Confirm the step with rounding=..., or give rounding=None if the values are exact."
            )
        limits = np.count_nonzero(batch.sides[batch.measured[:, response], response])
        if limits and count - limits < _FEWEST_POSITIVE_LEVELS:
            found.append(
                f"{limits:,} of {count:,} readings of {name} are beyond a limit, so the data hardly say how far beyond."
            )
    return found
