"""What a spec's `alerts` and the config file's `alerts` can say."""

import math
from typing import Any, Literal

from pydantic import Field, model_validator

from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig.service.alerts.machine import Waits
from onlinekrig.storage.documents import Section, under_key

Duration = float | str  # seconds, or text such as "5min"
EVEN_CHANCE = 0.5
_WAITS = ("fire_after", "clear_after")
_LEVEL_KEYS = ("at", "grid", "response", "chance", "ahead")
_KEYS_BY_KIND = {
    "above": ("above", *_LEVEL_KEYS),
    "below": ("below", *_LEVEL_KEYS),
    "sick_sensor": ("when", "sensors"),
    "silent_sensor": ("when", "sensors", "longer_than"),
    "silent_model": ("when", "longer_than"),
}


def seconds(duration: Duration | None) -> float:
    """The length of a duration; zero if there is none."""
    length = times.seconds(duration) if isinstance(duration, str) else duration or 0.0
    if not 0 <= length < math.inf:
        raise InputError(f"{duration!r} is not a duration from zero up")
    return length


class Patient(Section):
    fire_after: Duration = Field(default=60.0, description="For how long the condition must hold before it fires.")
    clear_after: Duration = Field(default=600.0, description="For how long it must be over before it resolves.")

    def waits(self) -> Waits:
        return Waits(fire=seconds(self.fire_after), clear=seconds(self.clear_after))

    def check_durations(self, path: str, *other_keys: str) -> None:
        for key in (*_WAITS, *other_keys):
            with under_key(f"{path}.{key}"):
                seconds(getattr(self, key))


class Rule(Patient):
    """It has one of `above`, `below` and `when`. A level needs `at` or `grid`."""

    above: float | None = None
    below: float | None = None
    at: dict[str, float | str] | None = Field(None, description="A place: every factor but the time.")
    grid: str | None = Field(None, description="Anywhere on the registered grid of this name.")
    response: str | None = Field(None, description="Needed if the model has several.")
    chance: float | None = Field(None, ge=0.01, le=0.99, description="From which it fires; by default 0.5.")
    ahead: Duration | None = Field(None, description="How long after the latest reading.")
    when: Literal["sick_sensor", "silent_sensor", "silent_model"] | None = None
    sensors: list[str] | None = Field(None, min_length=1, description="Their ids; by default all.")
    longer_than: Duration | None = Field(None, description="How long a silence may last, by the service's clock.")

    @property
    def kind(self) -> str:
        return self.when or ("below" if self.above is None else "above")

    @property
    def level(self) -> float | None:
        return self.below if self.above is None else self.above

    def check(self, path: str) -> None:
        """Refuse keys that do not go together. `path` names the rule in messages."""
        if self.when is None and self.level is None:
            raise InputError(f"{path}: a rule needs one of the keys above, below and when")
        for key in self.model_dump(exclude_none=True):
            if key not in (*_KEYS_BY_KIND[self.kind], *_WAITS):
                raise InputError(f"{path}.{key}: it does not go with {self.kind}")
        if self.level is not None and (self.at is None) == (self.grid is None):
            raise InputError(f"{path}: {self.kind} needs one of the keys at and grid")
        self.check_durations(path, "ahead", "longer_than")
        needs_length = self.when == "silent_model" or self.longer_than is not None
        if needs_length and not seconds(self.longer_than):
            raise InputError(f"{path}.longer_than: give the length of the silence, such as '10min'")


class AlertSettings(Patient):
    """Where alerts go, and the waits of those about the broker."""

    webhook: str | None = Field(default=None, repr=False)
    topic: str | None = None
    broker: bool = Field(default=True, description="Alert on a lost MQTT broker or session.")

    @model_validator(mode="before")
    @classmethod
    def _hide_a_misplaced_address(cls, given: Any) -> Any:
        """A value of the wrong type is quoted in the error, and this one may hold a secret."""
        if not isinstance(given, dict):
            return given if isinstance(given, cls) else "..."
        return given if isinstance(given.get("webhook"), str | None) else given | {"webhook": ["..."]}
