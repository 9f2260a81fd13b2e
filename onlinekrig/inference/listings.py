"""What a state knows about its stream, as data frames."""

from onlinekrig.errors import InputError
from onlinekrig.inference.exchange import DataFrame, as_frame
from onlinekrig.stream.sensor_ids import NO_SENSOR_COLUMN
from onlinekrig.stream.sensors.reporting import report
from onlinekrig.stream.state import State


def sensors(state: State) -> DataFrame:
    """Each sensor's health, indexed by its id."""
    if state.setup.sensor is None:
        raise InputError(NO_SENSOR_COLUMN)
    return as_frame(report(state), like=None).set_axis(list(state.sensor_names)).rename_axis(state.setup.sensor)


def set_aside(state: State) -> DataFrame:
    """The readings that are kept aside, as users gave them, with their reasons."""
    batch = state.aside.batch
    columns = state.space.decode(batch.x) | dict(zip(state.setup.responses, batch.y.T, strict=True))
    if state.setup.sensor is not None:
        columns[state.setup.sensor] = state.sensor_names.decode(batch.sensor)
    reason = "reason"
    while reason in columns:  # a factor or a response has that name
        reason += "_"
    frame = as_frame(columns | {reason: state.aside.reasons}, like=None)
    for name in state.space.datetimes if state.space.timezone else ():
        frame[name] = frame[name].dt.tz_localize("UTC")  # or `observe` would read them in the model's zone
    frame = frame.set_axis(batch.id.copy()).rename_axis("id")
    frame.attrs["counts"] = dict(state.aside.counts)
    return frame
