"""A sensible grid for a model, for users who give none or only part of one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.space import Space
from onlinekrig.maps.crs import CrsLike
from onlinekrig.maps.grid import Grid
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.screening import review
from onlinekrig.stream.state import State

_DIMENSIONS = 2  # of a map that can be looked at
# Spans further apart than this are probably in different units, so square cells would mean nothing.
_LARGEST_ASPECT = 10


def default_grid(
    state: State, given: Mapping[str, Any] | None = None, nodes: int = 250_000, crs: CrsLike | None = None
) -> Grid:
    """Complete the axes in `given` to a grid of about `nodes` nodes.

    It spans the data, strays aside, along two factors, with square cells if their spans are alike. The other
    factors are held: time at its latest, a category at its commonest, others at the median.
    """
    return Grid(default_axes(state, given, nodes), crs=crs)


def default_axes(
    state: State, given: Mapping[str, Any] | None, nodes: int = 250_000, sampled: Sequence[str] = ()
) -> dict[str, Any]:
    """The axes of `default_grid`, without the factors that are `sampled` from rasters."""
    space = state.space
    axes = dict(given or {})
    x = state.readings.all().x
    x = x[~review.are_strays(state, x)]
    observed = {name: x[:, column] for column, name in enumerate(space.names) if name not in (*axes, *sampled)}
    if observed and not len(x):
        raise InputError("the model holds no observations, so a grid must be given")

    given_dimensions = [name for name, axis in axes.items() if _is_dimension(axis)]
    missing_dimensions = max(_DIMENSIONS - len(given_dimensions), 0)
    spanned = _factors_to_span(space, observed)[:missing_dimensions]
    counts = _node_counts({name: float(np.ptp(observed[name])) for name in spanned}, nodes)
    for name, values in observed.items():
        if name in spanned:
            start, stop = space.decode_column(name, _extent(space, name, values))
            axes[name] = (start, stop, counts[name])
        else:
            axes[name] = space.decode_column(name, np.array([_held_value(state, name, values)]))[0]

    if not given_dimensions and not spanned:  # a grid needs a dimension, if only of one node
        first = space.names[0]
        axes[first] = [axes[first]]
    return axes


def _is_dimension(given: Any) -> bool:
    """Whether a factor is given as a range or a list, rather than as one value or a covariate."""
    return isinstance(given, tuple | list) or np.ndim(given) == 1


def _factors_to_span(space: Space, observed: dict[str, Floats]) -> list[str]:
    """The numeric factors that vary, best first: longitude and latitude lead, and time comes last."""
    varying = [name for name, values in observed.items() if np.ptp(values) != 0 and name not in space.levels]
    lonlat = space.lonlat or ()
    return sorted(varying, key=lambda name: (name not in lonlat, space.index(name) == space.time_index))


def _node_counts(spans: dict[str, float], nodes: int) -> dict[str, int]:
    """How many nodes lie along each spanned factor."""
    side = round(nodes**0.5)
    if len(spans) < _DIMENSIONS:
        return dict.fromkeys(spans, 2 * side)  # a single range is cheap, so it can be finer
    first, second = spans
    aspect = spans[first] / spans[second]
    if 1 / _LARGEST_ASPECT < aspect < _LARGEST_ASPECT:
        return {first: round((nodes * aspect) ** 0.5), second: round((nodes / aspect) ** 0.5)}
    return {first: side, second: side}


def _extent(space: Space, name: str, values: Floats) -> Floats:
    """The lowest and the highest value. Longitudes across the date line are counted from 0 to 360."""
    if space.lonlat and name == space.lonlat[0]:
        eastward = np.mod(values, 360.0)
        if np.ptp(eastward) < np.ptp(values) / 2:
            values = eastward
    return np.array([values.min(), values.max()])


def _held_value(state: State, name: str, values: Floats) -> float:
    """The value at which a factor is held if the grid does not span it."""
    space = state.space
    if name in space.levels:
        return float(np.bincount(values.astype(int)).argmax())
    if space.index(name) == space.time_index:
        return trusted_time(state)
    return float(np.median(values))
