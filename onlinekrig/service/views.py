"""A small slice through a model, for the page: a curve along one factor, or a map along two.

Factors are known here by their column, and values are the model's own numbers: a level is its
position in the list of levels, and a time is in seconds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.inference.finishing import finish, for_responses
from onlinekrig.maps.default_grid import default_grid
from onlinekrig.maps.nodes import Nodes
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.glance import usual_pace
from onlinekrig.service.placement import placement_of
from onlinekrig.service.view_earth import earth_of
from onlinekrig.service.view_sensors import sensors_of
from onlinekrig.status import Status
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.screening.strays import ordinary_extent
from onlinekrig.stream.state import State

_MAP_NODES = 4900  # 70 by 70
_FEWEST_NODES = 256  # 16 by 16
_CURVE_NODES = 500
_EXACT_WORK = 4e9  # nodes times rows², which keeps a slice of a large exact model quick
_SAMPLED_ROWS = 10_000  # so that the cost of a slice does not grow with the model
_MOST_MARKS = 1000  # drawn on a slice, besides the anomalous ones
_MOST_LEVELS = 500  # offered for a categorical factor
_NEAR = 0.1  # readings within this share of a held factor's span are drawn on the slice


Factor = dict[str, Any]
"""What the page is told of a factor: its name, its kind, its span or levels, and the value that it is held at."""


class Choice(NamedTuple):
    """The slice that a viewer asks for."""

    along: tuple[int, ...]  # the columns of its axes; empty for the default
    held: tuple[tuple[int, float], ...]  # (column, value) for factors that are not to be held at their default
    response: int


def view_of(state: State, spec: ServedSpec, choice: Choice, anomalous: Sequence[int]) -> dict[str, Any]:
    """The slice, with the model's `sensors` and, if it is a map of places, where it lies on the `earth`."""
    _check(state, choice)
    shown = slice_of(state, choice, anomalous)
    until = next((value for column, value in choice.held if column == state.space.time_index), None)
    names = [state.space.names[axis["factor"]] for axis in shown["axes"]]
    return shown | {
        "response": choice.response,
        "sensors": sensors_of(state, spec, choice.response, until, anomalous),
        "earth": earth_of(placement_of(state.space, spec.grids, state.setup.crs), names, shown["axes"]),
        "pace": usual_pace(state),
    }


def slice_of(state: State, choice: Choice, anomalous: Sequence[int]) -> dict[str, Any]:
    """Mean and std on at most about 5,000 nodes, last axis fastest, and the readings near them.

    `anomalous` has the ids of the readings to mark. Without parameters there are only the readings.
    `note` says why something is missing.
    """
    if not len(state.readings):
        return {"note": "No readings yet.", "factors": [], "axes": []}
    sample = _sample(state)
    sample = sample[~ordinary_extent(state.space, sample.x).excludes(state.space, sample.x)]
    if state.space.time_index is not None:  # a wrong clock must not stretch the slice, nor be its present
        is_ordinary = sample.x[:, state.space.time_index] <= trusted_time(state)
        sample = sample[is_ordinary] if is_ordinary.any() else sample
    # The sample sets the extent of the slice. The engine, and so the prediction, still rests on all rows.
    state = replace(state, readings=Readings.of(sample, state.space.time_index, False))
    factors = [_describe_factor(state, column, sample.x[:, column]) for column in range(sample.x.shape[1])]
    shown = {"version": state.version, "factors": factors, "near": _NEAR, "axes": []}
    along = _axis_columns(state, choice, factors)
    if not along:
        return shown | {"note": "There is nothing to draw until the readings differ in a numeric factor."}

    for column, value in choice.held:
        factors[column]["value"] = value
    held = {column: factor["value"] for column, factor in enumerate(factors) if column not in along}
    nodes = _nodes(state, along, held)
    shown["axes"] = [_describe_axis(state, nodes, column) for column in along]
    near = _near_slice(sample, factors, held, choice.response)
    shown["readings"] = _marks(near, along, state.space.time_index, choice.response, anomalous)
    return shown | _predicted(state, nodes, choice.response)


def _check(state: State, choice: Choice) -> None:
    space = state.space
    columns = [*choice.along, *(column for column, _ in choice.held)]
    if len(set(columns)) < len(columns) or not all(0 <= column < len(space.names) for column in columns):
        raise InputError(f"along and hold take columns from 0 to {len(space.names) - 1}, each at most once")
    if choice.response >= len(state.setup.responses):
        raise InputError(f"response must be below {len(state.setup.responses)}")
    for column, value in choice.held:
        name = space.names[column]
        is_unknown_level = name in space.levels and value not in range(len(space.levels[name]))
        if not np.isfinite(value) or is_unknown_level:
            raise InputError(f"{name} cannot be held at {value}")


def _sample(state: State) -> Batch:
    """The latest rows, and as many again spread over the rest, in the order of their ids."""
    slots = state.readings.store.live_slots()
    older, latest = slots[:-_SAMPLED_ROWS], slots[-_SAMPLED_ROWS:]
    stride = len(older) // _SAMPLED_ROWS + 1
    batch = state.readings.take(np.append(older[::stride], latest))
    return batch[np.argsort(batch.id)]


def _describe_factor(state: State, column: int, values: Floats) -> Factor:
    """By default a category is held at its commonest level, time at its latest, and any other at its median."""
    space = state.space
    name = space.names[column]
    if name in space.levels:
        commonest = int(np.bincount(values.astype(int)).argmax())
        level = commonest if commonest < _MOST_LEVELS else 0
        return {"name": name, "kind": "category", "levels": space.levels[name][:_MOST_LEVELS], "value": level}
    angles = dict(zip(space.lonlat or (), ("longitude", "latitude"), strict=False))
    is_time = column == space.time_index
    return {
        "name": name,
        "kind": "datetime" if name in space.datetimes else angles.get(name, "number"),
        "time": is_time,
        "low": float(values.min()),
        "high": float(values.max()),
        "value": float(values.max() if is_time else np.median(values)),
    }


def _span(factor: Factor) -> float:
    """The range of a factor's readings. A category has none."""
    if factor["kind"] == "category":
        return 0.0
    return float(factor["high"] - factor["low"])


def _axis_columns(state: State, choice: Choice, factors: list[Factor]) -> list[int]:
    """The columns that the slice runs along, the horizontal one first. Empty if no factor can be one."""
    varying = {column for column, factor in enumerate(factors) if _span(factor) > 0}
    if choice.along:
        if not set(choice.along) <= varying:
            raise InputError("along takes only numeric factors whose readings differ")
        return list(choice.along)
    free = varying - {column for column, _ in choice.held}
    if not free:
        return []
    # The default grid chooses among the free factors. Where the others are held does not matter for that.
    fixed = {name: 0.0 for column, name in enumerate(state.space.names) if column not in free}
    along = [state.space.index(name) for name in default_grid(state, fixed).dims]
    # Time runs across the page, and latitude up it.
    return sorted(along, key=lambda column: (not factors[column]["time"], factors[column]["kind"] == "latitude"))


def _nodes(state: State, along: list[int], held: dict[int, float]) -> Nodes:
    space = state.space
    count = _MAP_NODES
    if state.engine is not None and state.engine.uses_all_rows:
        affordable = _EXACT_WORK / max(len(state.engine), 1) ** 2
        count = int(np.clip(affordable, _FEWEST_NODES, _MAP_NODES))
    given: dict[str, Any] = {space.names[column]: value for column, value in held.items()}
    for name, levels in space.levels.items():  # a grid takes the level itself, not its position
        given[name] = levels[int(given[name])]
    nodes = Nodes.of(default_grid(state, given, count), space)
    axes = {space.names[column]: nodes.axes[space.names[column]] for column in along}
    if len(along) == 1:
        axes = {name: np.linspace(axis[0], axis[-1], min(count, _CURVE_NODES)) for name, axis in axes.items()}
    return replace(nodes, axes=axes)


def _describe_axis(state: State, nodes: Nodes, column: int) -> dict[str, Any]:
    axis = nodes.axes[state.space.names[column]]
    return {"factor": column, "low": axis[0], "high": axis[-1], "count": len(axis)}


def _predicted(state: State, nodes: Nodes, response: int) -> dict[str, Any]:
    """`mean` and `std` at the nodes, and for a curve its 95% `band`; or a `note` of why there are none."""
    if state.engine is None:
        return {"note": "Waiting for the first estimate of the parameters."}
    x = nodes.points(list(np.indices(nodes.shape).reshape(len(nodes.shape), -1)))
    parts = Sites.points(x).parts
    try:
        sites, shape = for_responses(state, x, parts, response)
        predicted = finish(state, sites, state.engine.predict(sites), shape)
    except InputError as error:
        return {"note": f"This slice cannot be predicted: {error}"}
    # A mean that rests on the variance is left blank, as it would take up the whole scale.
    # So is one for a time that no reading speaks for, which would pass for an estimate.
    blank = np.where(predicted.status & (Status.MEAN_FROM_VARIANCE | Status.OUTSIDE_TIME).value, np.nan, 0.0)
    band = {"band": [end + blank for end in predicted.interval(0.95)]} if len(nodes.shape) == 1 else {}
    return {"mean": predicted.mean + blank, "std": predicted.std + blank} | band


def _near_slice(sample: Batch, factors: list[Factor], held: dict[int, float], response: int) -> Batch:
    """The readings of a response that are close to the held value of every other factor."""
    near = ~np.isnan(sample.y[:, response])
    for column, value in held.items():
        near &= np.abs(sample.x[:, column] - value) <= _NEAR * _span(factors[column])
    return sample[near]


def _marks(
    readings: Batch, along: list[int], time: int | None, response: int, anomalous: Sequence[int]
) -> dict[str, Any]:
    """The marks to draw: on a map the latest reading at each place, and on a curve each reading."""
    newest_first = readings[::-1] if time is None else readings[np.argsort(readings.x[:, time], kind="stable")[::-1]]
    at = newest_first.x[:, along]
    flagged = np.isin(newest_first.id, anomalous)
    candidates = np.arange(len(newest_first))
    if len(along) == 2:
        _, newest_at_place, place = np.unique(at, axis=0, return_index=True, return_inverse=True)
        place = place.ravel()
        flagged = np.isin(place, place[flagged])  # a place is marked if any of its readings is
        candidates = np.sort(newest_at_place)
    stride = len(candidates) // _MOST_MARKS + 1
    kept = np.union1d(candidates[::stride], candidates[flagged[candidates]])
    return {
        "at": at[kept],
        "value": newest_first.y[kept, response],
        "anomalous": flagged[kept],
        "thinned": len(kept) < len(candidates),
    }
