"""What `onlinekrig check` says of a model's sensors."""

import json
from typing import Any

from onlinekrig.model import Model, state_of

Sensors = list[dict[str, Any]]


def of(model: Model) -> Sensors | None:
    """Each sensor's `id` and the columns of `Model.sensors`, as JSON holds them. None if the model has no `sensor`."""
    if state_of(model).setup.sensor is None:
        return None
    frame = model.sensors().rename_axis("id").reset_index()
    return list(json.loads(frame.to_json(orient="records", date_format="iso")))


def as_keys(sensors: Sensors | None) -> dict[str, Sensors]:
    return {} if sensors is None else {"sensors": sensors}


def as_text(sensors: Sensors | None) -> str:
    """A paragraph to follow the report, with a line for each sensor that is not well."""
    if sensors is None:
        return ""
    sick = [sensor for sensor in sensors if sensor["status"] != "ok"]
    heading = f"Sensors: {len(sensors) - len(sick):,} of {len(sensors):,} are ok"
    return "\n".join(["", "", heading, *map(_line, sick)])


def _line(sensor: dict[str, Any]) -> str:
    line = f"  {sensor['id']}: {sensor['status']}"
    if sensor["since"] is not None:
        line += f" since {sensor['since']}"
    if sensor.get("offset") is not None:  # with several responses, each has its own column
        line += f", offset {sensor['offset']:+.3g}"
    return line
