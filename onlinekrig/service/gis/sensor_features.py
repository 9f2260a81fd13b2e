"""A model's sensors as GeoJSON."""

import math
from typing import Any

import numpy as np

from onlinekrig.arrays import Ints
from onlinekrig.errors import InputError
from onlinekrig.field.angles import FULL_TURN
from onlinekrig.field.columns import label
from onlinekrig.service import records, sensor_health
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.placement import Placement
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State

Sensor = dict[str, Any]  # as `sensor_health.listing` gives it


def feature_collection(state: State, spec: ServedSpec, placement: Placement) -> dict[str, Any]:
    """A feature for each sensor, with its health and its latest values. O(n) in the readings held."""
    sensors = sensor_health.listing(state, spec)
    east, north = (
        np.array([_number(each.get(name)) for each in sensors]) for name in (placement.east, placement.north)
    )
    lon, lat = placement.to_lonlat(east, north)
    features = list(map(_feature, sensors, _latest(state, sensors), lon.tolist(), lat.tolist()))
    return {"type": "FeatureCollection", "features": features}


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _feature(sensor: Sensor, latest: dict[str, Any], lon: float, lat: float) -> dict[str, Any]:
    """The place is among the properties too, for dashboards that read only tables. A feature may have none."""
    geometry = None
    place: dict[str, Any] = {"longitude": None, "latitude": None}
    if math.isfinite(lon) and abs(lat) <= 90:
        place = {"longitude": math.remainder(lon, FULL_TURN), "latitude": lat}
        geometry = {"type": "Point", "coordinates": list(place.values())}
    return {"type": "Feature", "id": sensor["id"], "geometry": geometry, "properties": place | latest | sensor}


def _latest(state: State, sensors: list[Sensor]) -> list[dict[str, Any]]:
    """For each sensor, the newest held reading of each response. The plain keys are the first response's."""
    responses = state.setup.responses
    time = state.space.time_index
    held = state.readings.all()
    owners = _owners(state, held, sensors)
    newest_first = (np.arange(len(held)) if time is None else np.argsort(held.x[:, time], kind="stable"))[::-1]
    sides = held.sides
    found: list[dict[str, Any]] = [{} for _ in sensors]
    for column, name in enumerate(responses):
        rows = newest_first[(owners[newest_first] >= 0) & ~np.isnan(held.y[newest_first, column])]
        reporting, first = np.unique(owners[rows], return_index=True)
        rows = rows[first]
        table = {"value": held.y[rows, column], "censored": sides[rows, column]}
        if time is not None:
            table["value_time"] = records.point_table(state, held.x[rows])[state.space.names[time]]
        readings = dict(zip(reporting.tolist(), records.rows_of(table), strict=True))
        for position, latest in enumerate(found):
            reading = readings.get(position, dict.fromkeys(table))
            latest.setdefault(name, reading["value"])
            if column == 0:
                latest |= reading
            if len(responses) > 1:
                latest |= {f"{key}_{name}": value for key, value in reading.items()}
    return found


def _owners(state: State, held: Batch, sensors: list[Sensor]) -> Ints:
    """For each reading, its sensor's position in the list, or -1."""
    if state.setup.sensor is not None:
        positions = {sensor["id"]: position for position, sensor in enumerate(sensors)}
        by_number = np.array([*(positions.get(label(name), -1) for name in state.sensor_names), -1])
        return by_number[np.where(held.sensor >= 0, held.sensor, -1)]
    # Such a model keeps no ids, so a sensor's readings are those at its place.
    owners = np.full(len(held), -1)
    space = state.space
    for position, sensor in enumerate(sensors):
        rows = np.arange(len(held))
        for name in (names := [name for name in space.names if name in sensor]):
            try:
                _, (value,) = space.encode_column(name, np.array([sensor[name]], object))
            except InputError:  # no reading can be there
                value = math.nan
            rows = rows[held.x[rows, space.index(name)] == value]
        if names:
            owners[rows] = position
    return owners
