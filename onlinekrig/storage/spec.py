"""The declarative spec: one description of a model for TOML, JSON and saved files.

Other folders import from here. `documents` reads and checks a file, and `covariance_spec` has the terms.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Literal

from pydantic import Field

from onlinekrig.aliases import PathLike
from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.field import times
from onlinekrig.field.space import Space
from onlinekrig.fitting.policy import RefitPolicy
from onlinekrig.geo.crs import check_new_model, crs_text
from onlinekrig.storage.covariance_spec import TermSpec, Value, as_data, covariance_from, covariance_to, parameter_from
from onlinekrig.storage.documents import MAX_SPEC_BYTES, Section, read_document, under_key, validate
from onlinekrig.stream.constraints import Bound, SupportVectors
from onlinekrig.stream.state import State
from onlinekrig.tables.fields import NO_FIELDS, Fields

__all__ = [
    "MAX_SPEC_BYTES",
    "ModelSpec",
    "Section",
    "SpecWithFields",
    "TermSpec",
    "covariance_from",
    "covariance_to",
    "new_state",
    "read_document",
    "spec_of",
    "validate",
]

_DRIFT_FUNCTION = "()"  # stands in the drift's list for a function, which is not data


class NeighborhoodSpec(Section):
    count: int = 32
    radius: float | None = None
    sectors: int = 1
    per_site: int | None = None


class RefitSpec(Section):
    growth: float | Literal[False] | None = RefitPolicy.growth
    every: float | str | None = None
    evidence: float | Literal[False] | None = RefitPolicy.evidence
    background: bool = False


class BoundSpec(Section):
    lower: float | None = None
    upper: float | None = None
    slope: str | None = None
    response: str | None = None
    at: dict[str, list[float | str]] | None = None


class SupportVectorSpec(Section):
    C: float | list[float] | None = None
    epsilon: float | list[float] | None = None


Transform = float | Literal["log", "boxcox", "angle", "none"] | None
Assumption = float | Literal["auto", "none"] | None
ValidRange = list[float | Literal["none"] | None]


class ModelSpec(Section):
    """The arguments of `Model`. Where TOML has no null, "none", "all" and false stand for it."""

    factors: list[str] = Field(min_length=1)
    responses: str | list[str] = "y"
    covariance: TermSpec | list[TermSpec] | None = None
    drift: int | list[str] | Literal["auto", "none"] | None = "auto"
    mean: float | list[float] = 0.0
    noise: Value | list[Value] = None
    neighbors: int | Literal["auto", "all"] | NeighborhoodSpec | None = "auto"
    window: int | float | str | None = None
    lonlat: list[str] | None = None
    time: str | None = None
    timezone: str | None = None
    categories: list[str] | dict[str, list[str | int | float]] | None = None
    refit: RefitSpec | bool | None = True
    criterion: Literal["reml", "ml", "loo"] = "reml"
    transform: Transform | list[Transform] = None
    robust: bool | Literal["bisquare", "huber"] = False
    bounds: list[BoundSpec] = Field([])
    method: Literal["kriging", "nonnegative", "support_vectors"] | SupportVectorSpec = "kriging"
    sensor: str | None = None
    valid: ValidRange | list[ValidRange | None] | None = None
    rounding: Assumption | list[Assumption] = "auto"
    floor: Assumption | list[Assumption] = "auto"
    crs: str | int | None = None

    def new_state(self, **overrides: Any) -> State:
        """The state of a model with this spec and no observations yet."""
        return State.declare(**self.arguments() | overrides)

    def arguments(self) -> dict[str, Any]:
        """The arguments of `Model` that this spec states. An error names its key."""
        arguments: dict[str, Any] = {name: getattr(self, name) for name in ModelSpec.model_fields}
        if self.covariance is not None:
            arguments["covariance"] = covariance_from(self.covariance)
        if self.drift == "none":
            arguments["drift"] = None
        with under_key("noise"):
            arguments["noise"] = parameter_from(self.noise)
        with under_key("window"):
            if isinstance(self.window, str):
                arguments["window"] = times.seconds(self.window)
        with under_key("neighbors"):
            arguments["neighbors"] = self._neighborhood()
        with under_key("refit"):
            arguments["refit"] = self._refit_policy()
        with under_key("bounds"):
            arguments["bounds"] = [Bound(**dict(bound)) for bound in self.bounds]
        with under_key("method"):
            arguments["method"] = self._method()
        arguments["valid"] = _with_open_ends(self.valid)
        if isinstance(self.crs, int):
            arguments["crs"] = f"EPSG:{self.crs}"
        return arguments

    def _neighborhood(self) -> Neighborhood | str | None:
        if isinstance(self.neighbors, NeighborhoodSpec):
            return Neighborhood(**dict(self.neighbors))
        if isinstance(self.neighbors, int):
            return Neighborhood(self.neighbors)
        return None if self.neighbors == "all" else self.neighbors

    def _refit_policy(self) -> RefitPolicy | None:
        if self.refit is None or self.refit is False:
            return None
        stated = RefitSpec() if self.refit is True else self.refit
        rules: dict[str, Any] = {name: None if value is False else value for name, value in stated}
        return RefitPolicy(**rules | {"background": stated.background})

    def _method(self) -> SupportVectors | str:
        if isinstance(self.method, SupportVectorSpec):
            return SupportVectors(**dict(self.method))
        return SupportVectors() if self.method == "support_vectors" else self.method


class SpecWithFields(ModelSpec):
    """A model's spec as users write it, which may also say how their records are shaped."""

    fields: dict[str, str | list[str]] = Field(
        {}, description="Where a record holds a factor, a response, `sensor`, `noise` or `message_id`."
    )

    @property
    def field_paths(self) -> Fields:
        """What reads records by `fields`. Raises `InputError` if that names something unknown."""
        if not self.fields:
            return NO_FIELDS
        responses = [self.responses] if isinstance(self.responses, str) else self.responses
        return Fields(self.fields, self._factor_columns(), responses, self._id_column())

    def _factor_columns(self) -> list[str]:
        return self.factors

    def _id_column(self) -> str | None:
        return self.sensor


def _with_open_ends(valid: Any) -> Any:
    if isinstance(valid, list):
        return [_with_open_ends(each) for each in valid]
    return None if valid == "none" else valid


def new_state(spec: Mapping[str, Any] | PathLike) -> State:
    """The state of a new model, from a spec given as a mapping or as the path of a TOML or JSON file."""
    document = dict(spec) if isinstance(spec, Mapping) else read_document(spec)
    checked = validate(SpecWithFields, document)
    _ = checked.field_paths  # reading it checks it
    return check_new_model(checked.new_state(crs=crs_text(checked.crs)))


def spec_of(state: State) -> dict[str, Any]:
    """What the model was made with, as a spec. Drift functions, which are not data, appear as "()"."""
    setup = state.setup
    space = state.space
    has_transform = any(each is not None for each in setup.transform)
    return {
        "factors": list(space.names),
        "responses": setup.responses[0] if setup.single else list(setup.responses),
        "covariance": None if setup.covariance is None else covariance_to(setup.covariance),
        "drift": _drift_to(setup.drift),
        "mean": setup.mean.tolist(),
        "noise": as_data(setup.noise),
        "neighbors": asdict(setup.neighbors) if isinstance(setup.neighbors, Neighborhood) else setup.neighbors,
        "window": setup.window,
        "lonlat": as_data(space.lonlat),
        "time": space.time,
        "timezone": space.timezone,
        "categories": _categories_to(space),
        "refit": None if setup.refit is None else asdict(setup.refit),
        "criterion": setup.criterion,
        "transform": list(setup.transform) if has_transform else None,
        "robust": setup.robust or False,
        "bounds": [_bound_to(bound, space) for bound in setup.bounds],
        "method": _method_to(setup.method),
        "sensor": setup.sensor,
        "valid": _valid_to(setup.valid),
        "rounding": list(setup.rounding),
        "floor": list(setup.floor),
        "crs": setup.crs,
    }


def _valid_to(valid: tuple[tuple[float, float], ...] | None) -> list[list[float | None]] | None:
    """JSON has no infinity, so an open end is null."""
    if valid is None:
        return None
    return [[end if math.isfinite(end) else None for end in ends] for ends in valid]


def _drift_to(drift: Any) -> list[str] | int | str | None:
    if isinstance(drift, tuple):
        return [_DRIFT_FUNCTION if callable(term) else str(term) for term in drift]
    if drift is None or isinstance(drift, str):
        return drift
    return int(drift)


def _categories_to(space: Space) -> dict[str, list[str]] | None:
    """Each category's declared levels. An empty list allows any."""
    categories = {name: list(levels) if name in space.closed else [] for name, levels in space.levels.items()}
    return categories or None


def _bound_to(bound: Bound, space: Space) -> dict[str, Any]:
    stated = dict(vars(bound))
    if bound.at is not None:
        space, x = space.encode(bound.at)
        stated["at"] = {name: _column_to(column) for name, column in space.decode(x).items()}
    return stated


def _column_to(column: Any) -> Any:
    is_time = column.dtype.kind == "M"
    return (column.astype(str) if is_time else column).tolist()


def _method_to(method: SupportVectors | str) -> dict[str, Any] | str:
    if isinstance(method, str):
        return method
    return {key: as_data(value) for key, value in vars(method).items()}
