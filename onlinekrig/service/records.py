"""From records that arrive over a wire to a model's columns."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.engines.rows import EXACT, GIVEN
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import written
from onlinekrig.field.columns import is_number, label
from onlinekrig.field.limits import with_sides
from onlinekrig.field.times import ISO_DATE
from onlinekrig.service import device_times, positions
from onlinekrig.service.config import ServedSpec
from onlinekrig.stream import changes
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State
from onlinekrig.tables import wanted
from onlinekrig.tables.fields import NOISE
from onlinekrig.tables.style import Column

Record = Mapping[str, Any]


def wanted_columns(state: State, spec: ServedSpec) -> dict[str, Column]:
    """The columns that a table for this model may have, and how each is read."""
    return wanted.of_service(state.space, state.setup.responses, spec.sensor_column, spec.sensors)


def point_columns(records: Sequence[Record], state: State, spec: ServedSpec, stamp: bool = False) -> dict[str, Array]:
    """The factors. One that a record leaves out is taken from its sensor; with `stamp`, a missing time is now."""
    space = state.space
    for row, record in enumerate(records):
        if type(record) is not dict:
            raise InputError(f"row {row}: a point is an object with a key for each of {', '.join(space.names)}")
    columns = {}
    for column, name in enumerate(space.names):
        values = [record.get(name) for record in records]
        if None in values:
            default = device_times.as_time(state, time.time_ns()) if stamp and column == space.time_index else None
            for row, value in enumerate(values):
                if value is None:
                    values[row] = _from_sensor(records[row], row, name, spec, default)
        if not space.settled and name not in space.levels:
            _refuse_undeclared_levels(values, name, spec)
        columns[name] = _column(values, name, as_text=name in space.levels)
    return positions.place_by_time(columns, records, state, spec)


def checked(state: State, records: Sequence[Record], spec: ServedSpec) -> changes.Checked:
    """The records as a batch. Raises `InputError` if the model cannot take them."""
    records = device_times.with_times(records, state, spec)
    if spec.fields and set(map(type, records)) == {dict}:  # a join or a status is best described by what it lacks
        _check_some_response(records, state, spec)
    points = point_columns(records, state, spec, stamp=spec.stamp_on_arrival)
    noise = _noise(records, state)
    sensors = None if state.setup.sensor is None else _sensor_ids(records, spec.sensor_column)
    return changes.check(state, points, response_columns(records, state, spec), noise, sensor=sensors)


def _sensor_ids(records: Sequence[Record], column: str) -> Array:
    """As text, since every way in must name a sensor alike. A record without an id is of no sensor."""
    ids = _column([record.get(column) for record in records], column, as_text=True)
    return np.array([None if each is None else label(each) for each in ids.tolist()], object)


def _noise(records: Sequence[Record], state: State) -> Array | None:
    """(n, responses): a record's noise holds for all of its responses."""
    responses = state.setup.responses
    is_name_taken = NOISE in state.space.names or NOISE in responses
    if is_name_taken or all(record.get(NOISE) is None for record in records):
        return None
    column = _column([record.get(NOISE) for record in records], NOISE)
    return column[:, None].repeat(len(responses), axis=1)


def response_columns(records: Sequence[Record], state: State, spec: ServedSpec) -> dict[str, Array]:
    """The responses. A null is a missing reading."""
    names = state.setup.responses
    columns = {name: [record.get(name) for record in records] for name in names}
    if None in columns[names[0]]:
        _check_some_response(records, state, spec)
    return {name: _column(values, name) for name, values in columns.items()}


def _check_some_response(records: Sequence[Record], state: State, spec: ServedSpec) -> None:
    """Refuse a record that names no response, as a likely slip."""
    names = state.setup.responses
    for row, record in enumerate(records):
        if record.keys().isdisjoint(names):
            raise InputError(f"row {row}: {spec.field_paths.lacks(names[0], record)}")


def point_table(state: State, x: Floats) -> dict[str, Array]:
    """Columns by factor, with times in ISO 8601."""
    return {
        name: np.datetime_as_string(values, timezone="UTC") if values.dtype.kind == "M" else values
        for name, values in state.space.decode(x).items()
    }


def observation_table(state: State, batch: Batch, spec: ServedSpec) -> dict[str, Array]:
    """Observations as they can be sent again. `noise` is that of the first response, if it was given."""
    table: dict[str, Array] = {"id": batch.id}
    table |= point_table(state, batch.x)
    table |= dict(zip(state.setup.responses, map(with_sides, batch.y.T, batch.sides.T), strict=True))
    if NOISE not in table:
        channel = batch.channel[:, 0]
        table[NOISE] = np.select([channel == GIVEN, channel == EXACT], [1 / batch.weight[:, 0], 0.0], np.nan)
    if state.setup.sensor is not None and spec.sensor_column not in state.space.names:
        name = spec.sensor_column
        table[f"sensor_{name}" if name in table else name] = state.sensor_names.decode(batch.sensor)
    return table


def rows_of(table: dict[str, Array]) -> list[dict[str, Any]]:
    """A record of plain Python values for each row."""
    columns = [column.tolist() for column in table.values()]
    return [dict(zip(table, values, strict=True)) for values in zip(*columns, strict=True)]


def _refuse_undeclared_levels(values: list[Any], name: str, spec: ServedSpec) -> None:
    """The first rows fix each factor's kind for good, so one slip must not make a category of it."""
    declared = {sensor.get(name) for sensor in spec.sensors.values()}
    if written.form_of((value for value in values if isinstance(value, str)), name):
        return
    for row, value in enumerate(values):
        if isinstance(value, str) and not (is_number(value) or ISO_DATE.match(value) or value in declared):
            raise InputError(
                f"row {row}: {name} = {value[:80]!r} is not a number or a time; "
                f"if it is a level, list {name} under categories in the model's spec"
            )


def _from_sensor(record: Record, row: int, name: str, spec: ServedSpec, default: Any) -> Any:
    """The value of a factor that a record leaves out: its sensor's, or else `default` if there is one."""
    sensor = record.get(spec.sensor_column)
    position = {} if sensor is None else spec.sensors.get(label(sensor), {})
    if name in position:
        return position[name]
    if default is not None:
        return default
    if sensor is not None and not position and spec.sensors:
        raise InputError(f"row {row}: {unknown_name('sensor', sensor, spec.sensors)}")
    if name in record:
        raise InputError(f"row {row}: {name} is missing")
    fields = spec.field_paths
    is_sensors_part = sensor is None and any(name in each for each in spec.sensors.values())
    lacking = spec.sensor_column if is_sensors_part and spec.sensor_column in fields.paths else name
    raise InputError(f"row {row}: {fields.lacks(lacking, record)}")


def _column(values: list[Any], name: str, as_text: bool = False) -> Array:
    """Floats if all values are numbers. Anything else is left as objects, for the model to read."""
    kinds = set(map(type, values))
    if kinds <= {float, int} and not as_text:
        try:
            return np.array(values, float)
        except OverflowError:
            raise InputError(f"{name} holds a number that is too large") from None
    if kinds & {list, dict}:
        row = next(row for row, value in enumerate(values) if isinstance(value, list | dict))
        raise InputError(f"row {row}: {name} must be one value, not a list or an object")
    return np.array(values, object)
