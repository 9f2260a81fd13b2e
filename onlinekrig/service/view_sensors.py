"""The sensors as the page shows them: each with its health, its latest reading, and its place on a slice."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Ints
from onlinekrig.field.columns import label
from onlinekrig.service import records, sensor_health
from onlinekrig.service.config import ServedSpec
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensor_ids import NO_SENSOR
from onlinekrig.stream.state import State

MOST_LISTED = 5000  # sensors; beyond that the healthy ones give way
_NAMELESS_ROWS = 10_000  # the latest readings without an id, among which a sensor's are sought by its place
# In the listing these hide a factor of the same name.
_HEALTH_COLUMNS = ("id", "status", "offset", "offset_std", "noise", "readings", "last_seen", "since")
_NO_READING: dict[str, Any] = {"value": None, "side": 0, "time": None, "anomalous": False}

Sensor = dict[str, Any]


def sensors_of(
    state: State, spec: ServedSpec, response: int, until: float | None, anomalous: Sequence[int]
) -> list[Sensor]:
    """Each sensor's `id`, `status` and `place`, with its latest reading of a response.

    That reading is the latest up to the time `until`, or up to now. Health is always the present one.
    """
    listed = sensor_health.listing(state, spec)
    if len(listed) > MOST_LISTED:
        listed = sorted(listed, key=lambda row: row["status"] == "ok")[:MOST_LISTED]
    if not listed:
        return []
    space = state.space
    names = [name for column, name in enumerate(space.names) if column != space.time_index]
    by_id, by_place = _latest_readings(state, response, until, names, set(anomalous))
    sensors = []
    for row in listed:
        position = spec.sensors.get(row["id"], {})
        place = {name: position[name] if name in _HEALTH_COLUMNS else row[name] for name in names if name in position}
        reading = by_id.get(row["id"]) or by_place.get(_key(place, names)) or _NO_READING | {"place": {}}
        is_elsewhere = until is not None  # it may have moved since
        place = place | reading["place"] if is_elsewhere else reading["place"] | place
        seen = row.get("last_seen") if until is None else None
        sensors.append({"id": row["id"], "status": row["status"], "last_seen": seen, **reading, "place": place})
    return sensors


def _key(place: dict[str, Any], names: list[str]) -> tuple[str, ...]:
    return tuple(label(place.get(name)) for name in names)


def _latest_readings(
    state: State, response: int, until: float | None, names: list[str], anomalous: set[int]
) -> tuple[dict[str, Sensor], dict[tuple[str, ...], Sensor]]:
    """The latest reading by its sensor's id, and for those without one by its place. O(n)."""
    store = state.readings.store
    slots = store.live_slots()
    slots = slots[~np.isnan(store["y"][slots, response])]
    column = state.space.time_index
    order = store["id"][slots] if column is None else store["x"][slots, column]
    if column is not None:
        is_past = order <= (trusted_time(state) if until is None else until)
        slots, order = slots[is_past], order[is_past]
    numbers = store["sensor"][slots]
    is_named = numbers != NO_SENSOR
    named = state.readings.take(slots[is_named][_latest_of_each(numbers[is_named], order[is_named])])

    slots, order = slots[~is_named][-_NAMELESS_ROWS:], order[~is_named][-_NAMELESS_ROWS:]
    places = store["x"][slots][:, [state.space.index(name) for name in names]]
    numbers = np.unique(places, axis=0, return_inverse=True)[1].ravel() if names else np.zeros(len(slots), int)
    nameless = state.readings.take(slots[_latest_of_each(numbers, order)])

    ids = [label(state.sensor_names[number]) for number in named.sensor.tolist()]
    by_id = dict(zip(ids, _described(state, named, response, names, anomalous), strict=True))
    return by_id, {_key(each["place"], names): each for each in _described(state, nameless, response, names, anomalous)}


def _latest_of_each(groups: Ints, order: Array) -> Ints:
    """For each group that occurs, the position of its highest `order`."""
    highest = np.full(groups.max(initial=0) + 1, -np.inf)
    np.maximum.at(highest, groups, order.astype(float))
    candidates = np.flatnonzero(order == highest[groups])[::-1]
    return candidates[np.unique(groups[candidates], return_index=True)[1]]


def _described(state: State, batch: Batch, response: int, names: list[str], anomalous: set[int]) -> list[Sensor]:
    column = state.space.time_index
    points = records.rows_of(records.point_table(state, batch.x))
    values, sides = batch.y[:, response].tolist(), batch.sides[:, response].tolist()
    return [
        {
            "value": values[row],
            "side": sides[row],
            "time": None if column is None else float(batch.x[row, column]),
            "anomalous": int(batch.id[row]) in anomalous,
            "place": {name: point[name] for name in names},
        }
        for row, point in enumerate(points)
    ]
