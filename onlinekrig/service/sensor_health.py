"""Which served models follow their sensors' health, and what is said of each sensor."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.errors import unknown_name
from onlinekrig.field.columns import label
from onlinekrig.service import positions, records
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.writer import Draft
from onlinekrig.storage import entries
from onlinekrig.stream import changes
from onlinekrig.stream.sensor_ids import NO_SENSOR
from onlinekrig.stream.sensors.reporting import report
from onlinekrig.stream.state import State


def following(state: State, spec: ServedSpec) -> State:
    """The state that takes the next change: one that tells sensors apart, if the spec lists any.

    The switch is logged with that change, so all that came before it replays as it did.
    """
    if state.setup.sensor is not None or not spec.sensors or not spec.sensor_health:
        return state
    if spec.sensor_column in (*state.space.names, *state.setup.responses):  # there the id is part of the field
        return state
    return changes.with_sensor(state, spec.sensor_column)


def overrule(draft: Draft, spec: ServedSpec, sensor: str, verdict: str) -> None:
    """Add an operator's verdict on a sensor to a change."""
    state = _knowing(draft.state, spec, sensor)
    if state is not draft.state:  # a batch of no readings carries the new name into the log
        nothing = changes.Checked(state, state.readings.take(np.empty(0, int)))
        draft.record(changes.observe(*nothing)[0], entries.observed(draft.state, nothing))
    draft.record(changes.overrule(draft.state, sensor, verdict), entries.overruled(sensor, verdict))


def _knowing(state: State, spec: ServedSpec, sensor: str) -> State:
    """A state that knows this sensor, which may be listed and not have sent anything yet."""
    state = following(state, spec)
    if state.setup.sensor is None:
        raise Refusal(409, "this model does not follow its sensors' health; see sensor and sensors in its spec")
    if state.sensor_names.number_of(sensor) != NO_SENSOR:
        return state
    if sensor not in spec.sensors:
        raise Refusal(404, str(unknown_name("sensor", sensor, [*spec.sensors, *map(label, state.sensor_names)])))
    names, _ = state.sensor_names.encode(sensor, 1, spec.sensor_column)
    return replace(state, sensor_names=names)


def counts(state: State, spec: ServedSpec) -> Counter[str]:
    """How many of the sensors that the model has met, and that were not deleted, have each status."""
    if state.setup.sensor is None:
        return Counter()
    retired = set(spec.retired_sensors)
    statuses = zip(map(label, state.sensor_names), report(state)["status"], strict=True)
    return Counter(str(status) for sensor, status in statuses if sensor not in retired)


def listing(state: State, spec: ServedSpec) -> list[dict[str, Any]]:
    """An object for each sensor: the listed ones in their order, and then the others as they came."""
    state = following(state, spec)
    health: dict[str, dict[str, Any]] = {}
    unheard: dict[str, Any] = {"status": None}
    if state.setup.sensor is not None:
        columns = {name: _as_json(column) for name, column in report(state).items()}
        health = dict(zip(map(label, state.sensor_names), records.rows_of(columns), strict=True))
        unheard = dict.fromkeys(columns) | {"status": "silent", "readings": 0}
    places = _last_places(state) if health.keys() - spec.sensors.keys() else {}
    places |= positions.at_present(state, spec)
    retired = set(spec.retired_sensors) - spec.sensors.keys()
    return [
        {**places.get(sensor, {}), **health.get(sensor, unheard), "id": sensor}
        for sensor in dict.fromkeys([*spec.sensors, *health])
        if sensor not in retired
    ]


def _as_json(column: Array) -> Array:
    """Times in ISO 8601, as in an export, or None."""
    if column.dtype.kind != "M":
        return column
    return np.where(np.isnat(column), np.array(None), np.datetime_as_string(column, timezone="UTC"))


def _last_places(state: State) -> dict[str, dict[str, Any]]:
    """By sensor, the factors other than time of its last reading that is held. O(n)."""
    newest_first = state.readings.all()[::-1]
    numbers, rows = np.unique(newest_first.sensor, return_index=True)
    table = records.point_table(state, newest_first.x[rows])
    if state.space.time_index is not None:
        del table[state.space.names[state.space.time_index]]
    found = zip(numbers.tolist(), records.rows_of(table), strict=False)  # no rows if time is the only factor
    return {label(state.sensor_names[number]): place for number, place in found if number != NO_SENSOR}
