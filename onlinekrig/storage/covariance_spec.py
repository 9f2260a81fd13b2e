"""A covariance as data. The families, and the keys that they take, are those of the registry."""

from dataclasses import fields
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import InitErrorDetails, PydanticKnownError

from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig.field.covariances import Coregional, Covariance, Estimate, Product, Sum, Term
from onlinekrig.field.covariances.registry import COMBINATIONS, FAMILIES
from onlinekrig.storage.documents import Section, under_key

_ESTIMATE = "estimate"  # stands for null, which TOML lacks


class EstimateSpec(Section):
    start: float | str | None = None
    bounds: list[float | str] | None = Field(None, min_length=2, max_length=2)


Value = float | str | EstimateSpec | None
"""A parameter. Text is a duration such as "2h", or "estimate"."""


def _kinds() -> dict[str, type[Covariance]]:
    """All that `family` may name. It is read at each use, as a family may be registered at any time."""
    return {**FAMILIES, **COMBINATIONS}


def _term_keys() -> list[str]:
    """The arguments of all registered families."""
    return list(dict.fromkeys(field.name for kind in FAMILIES.values() for field in fields(kind)))


def _lower_case(name: object) -> object:
    return name.lower() if isinstance(name, str) else name


def _known_family(name: object) -> str:
    if isinstance(name, str) and name in _kinds():
        return name
    *others, last = map(repr, _kinds())
    raise PydanticKnownError("literal_error", {"expected": f"{', '.join(others)} or {last}"})


def _describe_families(schema: dict[str, Any]) -> None:
    """List the registered families and their keys in the JSON schema of a term, and allow no others."""
    properties = schema["properties"]
    properties["family"]["enum"] = list(_kinds())
    for key in _term_keys():
        properties.setdefault(key, properties["variance"] | {"title": key.title()})
    schema["additionalProperties"] = False


class TermSpec(Section):
    # A further family's own parameter needs no field here: it is an extra, which takes a `Value`.
    model_config = ConfigDict(extra="allow", json_schema_extra=_describe_families)
    __pydantic_extra__: dict[str, Value] = Field(init=False)

    family: Annotated[str, BeforeValidator(_known_family), BeforeValidator(_lower_case)]  # the last runs first
    variance: Value = None
    scale: Value | list[Value] = None
    angle: Value | list[Value] = None
    nu: Value = None
    exponent: Value = None
    period: Value = None
    on: list[str] | None = None
    terms: "list[TermSpec] | None" = None
    matrix: list[list[float]] | None = None
    delay: dict[str, list[Value]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_keys_of_no_family(cls, stated: Any) -> Any:
        if isinstance(stated, dict):
            known = {*cls.model_fields, *_term_keys()}
            unknown = [key for key in stated if isinstance(key, str) and key not in known]
            if unknown:
                errors = [InitErrorDetails(type="extra_forbidden", loc=(key,), input=stated[key]) for key in unknown]
                raise ValidationError.from_exception_data(cls.__name__, errors)
        return stated

    def stated(self) -> dict[str, Any]:
        """The keys beside `family` that have a value."""
        values = {key: value for key, value in self if value is not None}
        del values["family"]
        return values


def covariance_from(spec: TermSpec | list[TermSpec], key: str = "covariance") -> Covariance:
    """The covariance that a term states, or the sum of a list of them. Errors begin with `key`."""
    if isinstance(spec, list):
        if not spec:
            raise InputError(f"{key}: the list of terms is empty")
        return Sum.of(*_each_from(spec, key))
    kind = _kinds()[spec.family]
    if issubclass(kind, Term):
        return _term_from(kind, spec, key)
    if issubclass(kind, Sum | Product):
        _check_keys(spec, ["terms"], key)
        terms = _children_from(spec, key)
        with under_key(key):
            return kind.of(*terms)
    return _coregional_from(spec, key)


def _term_from(kind: type[Term], spec: TermSpec, key: str) -> Term:
    _check_keys(spec, [field.name for field in fields(kind)], key)
    arguments = spec.stated()
    for name, value in arguments.items():
        if name == "angle" and value == _ESTIMATE:  # left out, an angle would be zero
            arguments[name] = Estimate()
        elif name != "on":
            with under_key(f"{key}.{name}"):
                arguments[name] = parameter_from(value)
    with under_key(key):
        return kind(**arguments)


def _coregional_from(spec: TermSpec, key: str) -> Coregional:
    _check_keys(spec, ["terms", "matrix", "delay"], key)
    terms = _children_from(spec, key)
    with under_key(key):
        delay = {name: parameter_from(values) for name, values in (spec.delay or {}).items()}
        return Coregional(Sum.of(*terms), spec.matrix, delay or None)


def _check_keys(spec: TermSpec, allowed: list[str], key: str) -> None:
    for name in spec.stated():
        if name not in allowed:
            raise InputError(f"{key}.{name}: {spec.family} has no such parameter; it takes {', '.join(allowed)}")


def _children_from(spec: TermSpec, key: str) -> list[Covariance]:
    if not spec.terms:
        raise InputError(f"{key}.terms: {spec.family} needs a list of terms")
    return _each_from(spec.terms, f"{key}.terms")


def _each_from(terms: list[TermSpec], key: str) -> list[Covariance]:
    return [covariance_from(term, f"{key}[{at}]") for at, term in enumerate(terms)]


def parameter_from(value: Value | list[Value]) -> Any:
    """A `Value`, or a list of them, as a covariance takes it."""
    if isinstance(value, list):
        return [parameter_from(each) for each in value]
    if isinstance(value, EstimateSpec):
        return Estimate(value.start, None if value.bounds is None else tuple(value.bounds))
    if isinstance(value, str):
        return None if value == _ESTIMATE else times.seconds(value)
    return value


def as_data(value: Any) -> Any:
    """A value as JSON holds it: tuples become lists, and an `Estimate` an object."""
    if isinstance(value, tuple | list):
        return [as_data(each) for each in value]
    if isinstance(value, Estimate):
        return {"start": value.start, "bounds": as_data(value.bounds)}
    return value


def covariance_to(covariance: Covariance) -> dict[str, Any]:
    """The data that `covariance_from` turns back into this covariance."""
    stated: dict[str, Any] = {"family": covariance.family}
    if isinstance(covariance, Term):
        return stated | {name: as_data(value) for name, value in covariance.given().items()}
    stated["terms"] = [covariance_to(child) for child in covariance.children]
    if isinstance(covariance, Coregional):
        delay = {name: as_data(values) for name, values in (covariance.delay or {}).items()}
        stated["matrix"] = as_data(covariance.matrix)
        stated["delay"] = delay or None
    return stated
