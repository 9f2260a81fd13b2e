"""A sensible grid for a model, for users who give none or only part of one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from onlinekrig.errors import InputError
from onlinekrig.maps.grid import Grid
from onlinekrig.stream.state import State


def default_grid(state: State, given: Mapping[str, Any] | None = None, nodes: int = 250_000, crs: Any = None) -> Grid:
    """Span the data along two factors, with square cells if their spans are alike.

    The other factors are held: time at its latest, a category at its commonest, others at the
    median.
    """
    space, axes = state.space, dict(given or {})
    x = state.readings.all().x
    free = [column for column, name in enumerate(space.names) if name not in axes]
    if free and not len(x):
        raise InputError("the model holds no observations, so a grid must be given")
    spans = {column: float(np.ptp(x[:, column])) for column in free}
    varying = [c for c in free if spans[c] and space.names[c] not in space.levels]
    varying.sort(key=lambda column: (space.names[column] not in (space.lonlat or ()), column == space.time_index))
    spanned = varying[: max(2 - sum(map(_is_axis, axes.values())), 0)]
    counts = dict.fromkeys(spanned, round(nodes**0.5) * (2 if len(spanned) == 1 else 1))
    if len(spanned) == 2 and 1 / 10 < (ratio := spans[spanned[0]] / spans[spanned[1]]) < 10:
        counts = {spanned[0]: round((nodes * ratio) ** 0.5), spanned[1]: round((nodes / ratio) ** 0.5)}
    for column in free:
        name, values = space.names[column], x[:, column]
        if column in spanned:
            low, high = values.min(), values.max()
            turned = np.mod(values, 360.0)
            if space.lonlat and name == space.lonlat[0] and np.ptp(turned) < (high - low) / 2:  # across the date line
                low, high = turned.min(), turned.max()
            axes[name] = (*space.decode_column(name, np.array([low, high])), counts[column])
        else:
            held = (
                np.bincount(values.astype(int)).argmax()
                if name in space.levels
                else values.max()
                if column == space.time_index
                else np.median(values)
            )
            axes[name] = space.decode_column(name, np.array([held], float))[0]
    if not any(map(_is_axis, axes.values())):
        axes[space.names[0]] = [axes[space.names[0]]]
    return Grid(axes, crs=crs)


def _is_axis(given: Any) -> bool:
    return isinstance(given, tuple | list) or np.ndim(given) == 1
