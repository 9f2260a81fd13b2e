"""The service's settings, and what a served model's spec can say beyond a model's."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from onlinekrig.design.study_spec import StudySpec
from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig.service.alerts.rules import AlertSettings, Rule
from onlinekrig.service.basemap import Basemap
from onlinekrig.service.origins import Origin
from onlinekrig.storage.spec import ModelSpec, Section, SpecWithFields

Cell = float | str  # a factor's value: a number, a level or a time
Unit = Annotated[str, Field(max_length=40)]


class Range(Section):
    start: Cell
    stop: Cell
    count: int = Field(ge=1)


class GridSpec(Section):
    """A map that is kept current. A time factor given as "now" follows the latest reading."""

    axes: dict[str, Range | list[Cell] | Cell] = Field(min_length=1)
    layers: list[str] | dict[str, str] | None = None
    include_noise: bool = False
    crs: Annotated[str, Field(max_length=10_000)] | int | None = Field(
        None, description="The reference system of the horizontal factors, such as EPSG:28992."
    )
    every: float = Field(1.0, ge=0, description="The least number of seconds between refreshes.")


class FormerPosition(Section):
    """Where a sensor stood before a move."""

    until: Cell = Field(description="The time of the move.")
    position: dict[str, Cell]


class ServedSpec(SpecWithFields):
    """The keys added here can change without a rebuild of the model."""

    sensors: dict[str, dict[str, Cell]] = Field(
        {}, description="For each sensor's id, the factors that its readings leave out."
    )
    former_positions: dict[str, list[FormerPosition]] = Field(
        {}, description="For each of the `sensors` that has moved, where it stood before, the earliest first."
    )
    retired_sensors: list[str] = Field([], description="Sensors that were deleted, and are no longer listed.")
    sensor_column: str = "sensor"
    sensor_health: bool = Field(True, description="Learn the offset and the health of each of the `sensors`.")
    stamp_on_arrival: bool = Field(False, description="Give a reading without a time the time of its arrival.")
    units: dict[str, Unit] = Field({}, description="The unit of each response and factor, as text to show.")
    anomaly_score: float = Field(4.0, gt=0)
    retention: float | str | None = Field(None, description="How long the log keeps a windowed model's history.")
    grids: dict[str, GridSpec] = Field({})
    alerts: dict[str, Rule] = Field({}, description="Rules by name.")

    @model_validator(mode="after")
    def _read_ids_from_the_sensor(self) -> Self:
        """`sensor` names the column of ids as well, so that it need not be said twice."""
        if self.sensor is not None and "sensor_column" not in self.model_fields_set:
            self.sensor_column = self.sensor
        return self

    def model_part(self) -> dict[str, Any]:
        """The keys that describe the model itself, which only a rebuild can change."""
        return self.model_dump(include=set(ModelSpec.model_fields))

    def _id_column(self) -> str:
        return self.sensor_column

    @property
    def retention_seconds(self) -> float | None:
        """The retention in seconds, or None if there is none. Raises `InputError` if it cannot apply."""
        if self.retention is None:
            return None
        seconds = times.seconds(self.retention) if isinstance(self.retention, str) else self.retention
        if self.window is None or seconds < 0:
            raise InputError("retention: it needs a model with a window, and cannot be negative")
        return seconds


class Limits(Section):
    body_bytes: int = Field(default=32 << 20, ge=1024, description="After decompression.")
    rows: int = Field(default=200_000, ge=1, description="In one request.")
    history_readings: int = Field(default=2_000_000, ge=1, description="Read from the log to answer one request.")
    queued_rows: int = Field(default=1_000_000, ge=1, description="Waiting for one model's writer.")
    queued_requests: int = Field(default=1000, ge=1)
    grid_nodes: int = Field(default=100_000_000, ge=1)
    map_values: int = Field(default=1 << 25, ge=1, description="In all bands of one GeoTIFF.")
    timed_map_nodes: int = Field(default=1 << 22, ge=1, description="Of a map that is computed for `?time=`.")
    grids: int = Field(default=32, ge=0, description="For one model.")
    alerts: int = Field(default=100, ge=0, description="Rules for one model.")
    models: int = Field(default=1000, ge=1)
    studies: int = Field(default=1000, ge=0)
    event_streams: int = Field(default=200, ge=1)


class MqttSettings(Section):
    host: str
    port: int = 1883
    topics: dict[str, str] = Field(min_length=1, description="From a topic filter to the model that it feeds.")
    client_id: str | None = Field(None, description="By default one that is made up, and kept in the data folder.")
    username: str | None = None
    password: str | None = Field(None, repr=False)
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class Settings(Section):
    """The config file. Tokens may come from the environment instead."""

    token: str | None = Field(None, min_length=8)
    read_token: str | None = Field(None, min_length=8)
    models: dict[str, ServedSpec] = Field({})
    studies: dict[str, StudySpec] = Field({})
    mqtt: MqttSettings | None = None
    basemap: Basemap | None = None
    allowed_origins: list[Origin] = Field([], description="Those whose pages may use the service from a browser.")
    alerts: AlertSettings = AlertSettings()
    limits: Limits = Limits()
