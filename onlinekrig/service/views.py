"""A small slice through a model, for the page. Factors go by column and values by the model's numbers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.errors import InputError
from onlinekrig.inference.finishing import finish, for_responses
from onlinekrig.maps.default_grid import default_grid
from onlinekrig.maps.nodes import Nodes
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.state import State

_MAP_NODES, _FEWEST_NODES, _CURVE_NODES = 4900, 256, 500
_EXACT_WORK = 4e9  # nodes times rows², which keeps a slice of a large exact model quick
_SAMPLED_ROWS, _SENSORS, _LEVELS = 10_000, 1000, 500
_NEAR = 0.1  # readings within this share of a held factor's span are drawn on the slice


class Choice(NamedTuple):
    along: tuple[int, ...]  # empty for the default
    held: tuple[tuple[int, float], ...]
    response: int


def slice_of(state: State, choice: Choice, anomalous: Sequence[int]) -> dict[str, Any]:
    """Mean and std on at most about 5,000 nodes, last axis fastest, and the readings near them.

    Without parameters there are only the readings. `note` says why something is missing.
    """
    if not len(state.readings):
        return {"note": "No readings yet.", "factors": [], "axes": []}
    _check(state, choice)
    sample = _sample(state)
    state = replace(state, readings=Readings.of(sample, state.space.time_index, False))
    factors = [_factor(state, column, sample.x[:, column]) for column in range(sample.x.shape[1])]
    shown = {"version": state.version, "factors": factors, "response": choice.response, "axes": []}
    along = _along(state, choice, factors)
    if not along:
        return shown | {"note": "There is nothing to draw until the readings differ in a numeric factor."}
    for column, value in choice.held:
        factors[column]["value"] = value
    held = {column: factor["value"] for column, factor in enumerate(factors) if column not in along}
    nodes = _nodes(state, along, held)
    names = state.space.names
    axes = [nodes.axes[names[column]] for column in along]
    shown |= {
        "axes": [
            {"factor": column, "low": axis[0], "high": axis[-1], "count": len(axis)}
            for column, axis in zip(along, axes, strict=True)
        ],
        "sensors": _sensors(sample, factors, along, held, choice.response, anomalous),
    }
    if state.engine is None:
        return shown | {"note": "Waiting for the first estimate of the parameters."}
    x = nodes.points(list(np.indices(nodes.shape).reshape(len(along), -1)))
    parts = np.empty((len(x), 0, 2 + 3 * len(names)))
    try:
        sites, shape = for_responses(state, x, parts, choice.response)
        predicted = finish(state, sites, state.engine.predict(sites), shape)
    except InputError as error:
        return shown | {"note": f"This slice cannot be predicted: {error}"}
    return shown | {"mean": predicted.mean, "std": predicted.std}


def _check(state: State, choice: Choice) -> None:
    space, columns = state.space, [*choice.along, *(column for column, _ in choice.held)]
    if len(set(columns)) < len(columns) or not all(0 <= column < len(space.names) for column in columns):
        raise InputError(f"along and hold take columns from 0 to {len(space.names) - 1}, each at most once")
    if choice.response >= len(state.setup.responses):
        raise InputError(f"response must be below {len(state.setup.responses)}")
    for column, value in choice.held:
        name = space.names[column]
        if not np.isfinite(value) or (name in space.levels and value not in range(len(space.levels[name]))):
            raise InputError(f"{name} cannot be held at {value}")


def _sample(state: State) -> Batch:
    """The latest rows, and as many again spread over the rest."""
    slots = state.readings.store.live_slots()
    older = slots[:-_SAMPLED_ROWS]
    batch = state.readings.take(np.append(older[:: len(older) // _SAMPLED_ROWS + 1], slots[-_SAMPLED_ROWS:]))
    return batch[np.argsort(batch.id)]


def _factor(state: State, column: int, values: Floats) -> dict[str, Any]:
    space, name = state.space, state.space.names[column]
    if name in space.levels:
        commonest = int(np.bincount(values.astype(int)).argmax())
        levels = space.levels[name][:_LEVELS]
        return {"name": name, "kind": "category", "levels": levels, "value": commonest if commonest < _LEVELS else 0}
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


def _along(state: State, choice: Choice, factors: list[dict[str, Any]]) -> list[int]:
    varying = [column for column, factor in enumerate(factors) if factor.get("low") != factor.get("high")]
    if choice.along:
        if not set(choice.along) <= set(varying):
            raise InputError("along takes only numeric factors whose readings differ")
        return list(choice.along)
    free = set(varying) - dict(choice.held).keys()
    fixed = {name: 0.0 for column, name in enumerate(state.space.names) if column not in free}
    along = [state.space.index(name) for name in default_grid(state, fixed).dims] if free else []
    return sorted(along, key=lambda column: (not factors[column]["time"], factors[column]["kind"] == "latitude"))


def _nodes(state: State, along: list[int], held: dict[int, float]) -> Nodes:
    space, count = state.space, _MAP_NODES
    if isinstance(state.engine, ExactEngine):
        count = int(np.clip(_EXACT_WORK / max(len(state.engine), 1) ** 2, _FEWEST_NODES, count))
    given: dict[str, Any] = {space.names[column]: value for column, value in held.items()}
    given |= {name: levels[int(given[name])] for name, levels in space.levels.items()}
    nodes = Nodes.of(default_grid(state, given, count), space)
    axes = {space.names[column]: nodes.axes[space.names[column]] for column in along}
    if len(along) == 1:
        axes = {name: np.linspace(axis[0], axis[-1], min(count, _CURVE_NODES)) for name, axis in axes.items()}
    return replace(nodes, axes=axes)


def _sensors(
    sample: Batch,
    factors: list[dict[str, Any]],
    along: list[int],
    held: dict[int, float],
    response: int,
    anomalous: Sequence[int],
) -> dict[str, Any]:
    """On a map, the latest reading at each place; on a curve, each reading."""
    near = ~np.isnan(sample.y[:, response])
    for column, value in held.items():
        span = factors[column].get("high", 0) - factors[column].get("low", 0)
        near &= np.abs(sample.x[:, column] - value) <= _NEAR * span
    newest = sample[near][::-1]
    at, flagged, kept = newest.x[:, along], np.isin(newest.id, anomalous), np.arange(len(newest))
    if len(along) == 2:
        _, first, place = np.unique(at, axis=0, return_index=True, return_inverse=True)
        flagged, kept = np.isin(place.ravel(), place.ravel()[flagged]), np.sort(first)
    total = len(kept)
    kept = np.union1d(kept[:: total // _SENSORS + 1], kept[flagged[kept]])
    return {"at": at[kept], "value": newest.y[kept, response], "anomalous": flagged[kept], "thinned": len(kept) < total}
