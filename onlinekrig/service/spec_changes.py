"""Changing part of a served model's spec: by a merge patch, or by an edit of the config file."""

from dataclasses import dataclass, field, fields
from typing import Any

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.covariances.registry import FAMILIES
from onlinekrig.service.config import ServedSpec
from onlinekrig.storage.documents import check_nesting
from onlinekrig.storage.spec import ModelSpec, validate
from onlinekrig.stream.state import State

Document = dict[str, Any]

# These keys of a model act only on what comes later, so its readings and its engine can stay.
KEYS_FOR_LATER = frozenset({"timezone", "refit"})
_KEYS_OF_COMBINATIONS = {"terms", "matrix", "delay"}


@dataclass(frozen=True)
class SpecChange:
    """What is to change in a spec. It is plain JSON, so the log can keep it."""

    patch: Document = field(default_factory=dict)  # merged as in RFC 7386
    whole: Document = field(default_factory=dict)  # keys that get just these values, even null
    moved: list[str] = field(default_factory=list)  # sensors whose new positions hold for logged readings too
    configured: Document | None = None  # what the config file says of the model, if that is the cause

    @classmethod
    def patching(cls, patch: Any) -> "SpecChange":
        """The change that the body of a PATCH asks for."""
        if not isinstance(patch, dict):
            raise InputError('a PATCH takes an object with the keys to change, such as {"window": "30d"}')
        check_nesting(patch)
        for key in patch:
            if key not in ServedSpec.model_fields:  # else a misspelt key with null would pass
                raise unknown_name("key", key, ServedSpec.model_fields)
        return cls(patch=patch)

    @property
    def keys(self) -> set[str]:
        return {*self.patch, *self.whole}

    def applied_to(self, spec: ServedSpec) -> ServedSpec:
        """The changed spec. What has not changed is the same object in both, by which maps know their grids."""
        document = stored(spec)
        if "covariance" in self.patch:
            document["covariance"] = _inherited(document["covariance"], self.patch["covariance"])
        document = _merged(document, self.patch) | self.whole
        if "sensor" in self.keys and "sensor_column" not in self.keys and document.get("sensor") is not None:
            del document["sensor_column"]  # it follows `sensor`
        changed = without_stale_sensors(validate(ServedSpec, document))
        changed.grids = {
            name: spec.grids[name] if spec.grids.get(name) == grid else grid for name, grid in changed.grids.items()
        }
        return spec.model_copy(update={key: getattr(changed, key) for key in differing(spec, changed)})


def stored(spec: ServedSpec) -> Document:
    """The spec as the log keeps it. Defaults are written out, so that new ones cannot change a stored model."""
    return spec.model_dump(mode="json")


def without_stale_sensors(spec: ServedSpec) -> ServedSpec:
    """Only a listed sensor has former positions, and one that is listed again is no longer retired."""
    former = {sensor: stays for sensor, stays in spec.former_positions.items() if stays and sensor in spec.sensors}
    retired = [sensor for sensor in spec.retired_sensors if sensor not in spec.sensors]
    return spec.model_copy(update={"former_positions": former, "retired_sensors": retired})


def differing(first: ServedSpec, second: ServedSpec) -> list[str]:
    """The keys whose values differ."""
    return [key for key in ServedSpec.model_fields if _differ(getattr(first, key), getattr(second, key))]


def _differ(first: Any, second: Any) -> bool:
    """Types matter too: a window of 500 is a count, and one of 500.0 a span."""
    return bool(first != second or type(first) is not type(second))


def keys_to_rebuild_for(state: State, before: ServedSpec, after: ServedSpec) -> list[str]:
    """The differing keys on which it depends what the model has made of its readings."""
    keys = [key for key in differing(before, after) if key in ModelSpec.model_fields and key not in KEYS_FOR_LATER]
    if before.sensor_health and not after.sensor_health and state.setup.sensor is not None:
        keys.append("sensor_health")
    if after.sensor_health and not before.sensor_health and state.sensor_names:  # the log has ids from earlier
        keys.append("sensor_health")
    return keys


def _merged(document: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    merged = dict(document) if isinstance(document, dict) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = _merged(merged.get(key), value)
    return merged


def _inherited(covariance: Any, patch: Any) -> Any:
    """What a patch is merged with. If it names a family, that is just the keys which the family takes."""
    if not isinstance(covariance, dict) or not isinstance(patch, dict) or "family" not in patch:
        return covariance
    kind = FAMILIES.get(str(patch["family"]).lower())
    taken = _KEYS_OF_COMBINATIONS if kind is None else {each.name for each in fields(kind)}
    return {key: value for key, value in covariance.items() if key in taken}


def _patch_between(before: Any, after: Any) -> Any:
    """The merge patch that leads from one document to the other."""
    if not isinstance(before, dict) or not isinstance(after, dict):
        return after
    patch = dict.fromkeys(before.keys() - after.keys())
    for key, value in after.items():
        if key not in before or _differ(before[key], value):
            patch[key] = _patch_between(before.get(key), value)
    return patch


def as_configured(spec: ServedSpec) -> Document:
    """What the config file says of a model: all that describes the model itself, and the further keys that it names."""
    return spec.model_dump(mode="json", include={*ModelSpec.model_fields, *spec.model_fields_set})


def from_config(spec: ServedSpec, last: Document | None, held: ServedSpec) -> SpecChange:
    """What was edited in the config file since it said `last`. All else stays as it is `held`.

    Sensors, grids and other named things count one by one. Without `last`, all that the file says counts.
    """
    now = as_configured(spec)
    if last is None:
        return SpecChange(whole=now, configured=now)
    # Defaults fill in the keys that a later release has added.
    before = stored(validate(ServedSpec, last))
    present = stored(held)
    patch, whole = {}, {}
    for key, value in now.items():
        if key in last and not _differ(before[key], value):
            continue
        if key in ModelSpec.model_fields:
            if _differ(before[key], value):
                whole[key] = value
        elif isinstance(value, dict) and isinstance(present[key], dict):
            edited = _patch_between(before[key] or {}, value)
            patch[key] = {name: _patch_between(present[key].get(name), value.get(name)) for name in edited}
        else:
            whole[key] = value
    return SpecChange(patch=patch, whole=whole, configured=now)
