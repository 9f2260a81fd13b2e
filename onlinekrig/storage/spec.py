"""The declarative spec: one description of a model for TOML, JSON and saved files."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import times
from onlinekrig.field.covariances import FAMILIES, Coregional, Covariance, Estimate, Product, Sum, Term
from onlinekrig.field.space import Space
from onlinekrig.fitting.policy import RefitPolicy
from onlinekrig.stream.constraints import Bound, SupportVectors
from onlinekrig.stream.state import State
from onlinekrig.tables.text import decode, decode_loosely

MAX_SPEC_BYTES = 1 << 22
MAX_NESTING = 24


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


Checked = TypeVar("Checked", bound=Section)


class EstimateSpec(Section):
    start: float | str | None = None
    bounds: list[float | str] | None = Field(None, min_length=2, max_length=2)


# Text is a duration such as "2h", or "estimate", which stands for null where TOML has none.
Value = float | str | EstimateSpec | None
Family = Literal[
    "exponential",
    "gaussian",
    "matern",
    "spherical",
    "cubic",
    "wendland",
    "periodic",
    "power",
    "nugget",
    "sum",
    "product",
    "coregional",
]


class TermSpec(Section):
    family: Annotated[Family, BeforeValidator(lambda name: name.lower() if isinstance(name, str) else name)]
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


class NeighborhoodSpec(Section):
    count: int = 32
    radius: float | None = None
    sectors: int = 1
    per_site: int | None = None


class RefitSpec(Section):
    growth: float | Literal[False] | None = RefitPolicy.growth
    every: float | str | None = None
    evidence: float | Literal[False] | None = RefitPolicy.evidence


class BoundSpec(Section):
    lower: float | None = None
    upper: float | None = None
    slope: str | None = None
    response: str | None = None
    at: dict[str, list[float | str]] | None = None


class SupportVectorSpec(Section):
    C: float | list[float] | None = None
    epsilon: float | list[float] | None = None


Transform = float | Literal["log", "boxcox", "none"] | None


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

    def new_state(self, **overrides: Any) -> State:
        """The state of a model with this spec and no observations yet."""
        return State.declare(**self.arguments() | overrides)

    def arguments(self) -> dict[str, Any]:
        arguments: dict[str, Any] = {name: getattr(self, name) for name in ModelSpec.model_fields}
        if self.covariance is not None:
            arguments["covariance"] = covariance_from(self.covariance)
        if self.drift == "none":
            arguments["drift"] = None
        with _under("noise"):
            arguments["noise"] = _parameter(self.noise)
        with _under("window"):
            if isinstance(self.window, str):
                arguments["window"] = times.seconds(self.window)
        with _under("neighbors"):
            if isinstance(self.neighbors, Section):
                arguments["neighbors"] = Neighborhood(**dict(self.neighbors))
            elif self.neighbors != "auto":
                count = None if self.neighbors == "all" else self.neighbors
                arguments["neighbors"] = None if count is None else Neighborhood(int(count))
        with _under("refit"):
            refit = RefitSpec() if self.refit is True else self.refit
            rules = {name: None if value is False else value for name, value in refit or ()}
            arguments["refit"] = RefitPolicy(**rules) if refit else None
        with _under("bounds"):
            arguments["bounds"] = [Bound(**dict(bound)) for bound in self.bounds]
        with _under("method"):
            if self.method not in ("kriging", "nonnegative"):
                arguments["method"] = SupportVectors(**dict(self.method) if isinstance(self.method, Section) else {})
        return arguments


@contextmanager
def _under(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def covariance_from(spec: TermSpec | list[TermSpec], key: str = "covariance") -> Covariance:
    if isinstance(spec, list):
        if not spec:
            raise InputError(f"{key}: the list of terms is empty")
        return Sum.of(*(covariance_from(term, f"{key}[{at}]") for at, term in enumerate(spec)))
    given = {name: value for name, value in spec if value is not None and name != "family"}
    kind = FAMILIES.get(spec.family)
    allowed = (
        [f.name for f in fields(kind)] if kind else ["terms", *["matrix", "delay"] * (spec.family == "coregional")]
    )
    for name in given:
        if name not in allowed:
            raise InputError(f"{key}.{name}: {spec.family} has no such parameter; it takes {', '.join(allowed)}")
    if kind is None and not spec.terms:
        raise InputError(f"{key}.terms: {spec.family} needs a list of terms")
    terms = [covariance_from(term, f"{key}.terms[{at}]") for at, term in enumerate(spec.terms or ())]
    if spec.angle == "estimate":  # left out, an angle would be zero
        given["angle"] = Estimate()
    for name in [name for name in given if name not in ("on", "terms", "matrix", "delay")]:
        with _under(f"{key}.{name}"):
            given[name] = _parameter(given[name])
    with _under(key):
        if kind is not None:
            return kind(**given)
        if spec.family == "coregional":
            delay = {name: _parameter(values) for name, values in (spec.delay or {}).items()}
            return Coregional(Sum.of(*terms), spec.matrix, delay or None)
        return (Sum if spec.family == "sum" else Product).of(*terms)


def _parameter(value: Any) -> Any:
    if isinstance(value, list):
        return [_parameter(each) for each in value]
    if isinstance(value, EstimateSpec):
        return Estimate(value.start, None if value.bounds is None else (value.bounds[0], value.bounds[1]))
    if isinstance(value, str):
        return None if value == "estimate" else times.seconds(value)
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    return {"start": value.start, "bounds": _plain(value.bounds)} if isinstance(value, Estimate) else value


def covariance_to(covariance: Covariance) -> dict[str, Any]:
    if isinstance(covariance, Term):
        return {"family": covariance.family, **{name: _plain(value) for name, value in covariance.given().items()}}
    terms = [covariance_to(child) for child in covariance.children]
    if isinstance(covariance, Coregional):
        delay = {name: _plain(values) for name, values in (covariance.delay or {}).items()}
        return {"family": "coregional", "terms": terms, "matrix": _plain(covariance.matrix), "delay": delay or None}
    return {"family": "sum" if isinstance(covariance, Sum) else "product", "terms": terms}


def spec_of(state: State) -> dict[str, Any]:
    """What the model was made with. Drift functions, which are not data, appear as "()"."""
    setup, space, drift = state.setup, state.space, state.setup.drift
    return {
        "factors": list(space.names),
        "responses": setup.responses[0] if setup.single else list(setup.responses),
        "covariance": None if setup.covariance is None else covariance_to(setup.covariance),
        "drift": ["()" if callable(t) else str(t) for t in drift]
        if isinstance(drift, tuple)
        else drift
        if drift in (None, "auto")
        else int(drift),
        "mean": setup.mean.tolist(),
        "noise": _plain(setup.noise),
        "neighbors": asdict(setup.neighbors) if isinstance(setup.neighbors, Neighborhood) else setup.neighbors,
        "window": setup.window,
        "lonlat": _plain(space.lonlat),
        "time": space.time,
        "timezone": space.timezone,
        "categories": {name: list(levels) if name in space.closed else [] for name, levels in space.levels.items()}
        or None,
        "refit": None if setup.refit is None else asdict(setup.refit),
        "criterion": setup.criterion,
        "transform": list(setup.transform) if any(each is not None for each in setup.transform) else None,
        "robust": setup.robust or False,
        "bounds": [
            vars(bound) | {"at": None if bound.at is None else _points(space, bound.at)} for bound in setup.bounds
        ],
        "method": setup.method
        if isinstance(setup.method, str)
        else {key: _plain(value) for key, value in vars(setup.method).items()},
    }


def _points(space: Space, at: Any) -> dict[str, list[Any]]:
    space, x = space.encode(at)
    return {
        name: (column.astype(str) if column.dtype.kind == "M" else column).tolist()
        for name, column in space.decode(x).items()
    }


def read_document(path: str | Path) -> Any:
    """A TOML or JSON file, in any of the encodings that editors save."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_SPEC_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_SPEC_BYTES:
        raise InputError(f"{path} is larger than {MAX_SPEC_BYTES >> 20} MB, which no spec is")
    text = re.sub(r"\r\n?", "\n", decode_loosely(raw))
    is_json = bool(re.match(r"\s*(\{|\[\s*\{)", text))
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
        damaged = "\ufffd" in text and "\ufffd" in repr(document)  # in a comment it does no harm
    except RecursionError:
        raise InputError(f"{path} nests more than {MAX_NESTING} levels deep") from None
    except ValueError as error:
        raise InputError(
            f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}{_quoted(text, error)}"
        ) from None
    if damaged:
        decode(raw, str(path))
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold an object of keys, not a list")
    return document


def _quoted(text: str, error: ValueError) -> str:
    """The key on the line that a parser stopped at. Its value may be a secret."""
    found = re.search(r"line (\d+)", str(error))
    line = "".join(text.split("\n")[int(found[1]) - 1 :][:1]).strip(" \t") if found else ""
    hint = "; use straight quotes and plain spaces" * bool(re.search("[“”‘’\u00a0]", line))
    key = re.match(r"""[{\s"'“]*([\w.-]{1,80})["'”]?\s*[=:]""", line)
    return (f", at the key {key[1]!r}" if key else "") + hint


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(f"the key {max(keys, key=keys.count)!r} is given twice")
    return dict(pairs)


def validate(kind: type[Checked], document: Any) -> Checked:
    """Check a document against a schema. The error names the key."""
    level = [document]
    for _ in range(MAX_NESTING):
        level = [
            each for v in level if isinstance(v, dict | list) for each in (v.values() if isinstance(v, dict) else v)
        ]
    if level:
        raise InputError(f"the spec nests more than {MAX_NESTING} levels deep")
    try:
        return kind.model_validate(document)
    except ValidationError as failure:
        raise _explained(failure, document, kind) from None


def _explained(failure: ValidationError, document: Any, kind: type[Section]) -> InputError:
    """Each branch of a union reports an error; the one that got deepest says the most."""
    found = []
    for error in failure.errors():
        path = ""
        inside: Any = document
        for step in error["loc"]:
            present = step in inside if isinstance(inside, dict) else isinstance(inside, list) and isinstance(step, int)
            if present:
                path, inside = (f"{path}[{step}]" if isinstance(step, int) else f"{path}.{step}", inside[step])
        if error["type"] == "missing":
            path += f".{error['loc'][-1]}"
        found.append((error["type"] == "extra_forbidden", path.count(".") + path.count("["), path.lstrip("."), error))
    unknown, _, path, error = max(found, key=lambda each: each[:2])
    if unknown:
        schema = kind.model_json_schema()
        sections = [schema, *schema.get("$defs", {}).values()] if "." in path else [schema]
        keys = dict.fromkeys(key for section in sections for key in section.get("properties", ()))
        return InputError(
            f"{path}: {str(unknown_name('key', error['loc'][-1], keys)).split(' (there is')[0].rstrip('; ')}"
        )
    if error["type"] == "missing":
        return InputError(f"{path}: this key is required")
    wishes = dict.fromkeys(
        e["msg"].removeprefix("Input should be ").split(" or instance of")[0] for _, _, at, e in found if at == path
    )
    return InputError(
        f"{path or 'the spec'}: {str(error['input'])[:80]!r} does not fit; expected {' or '.join(wishes)}"
    )


def new_state(spec: Mapping[str, Any] | str | Path) -> State:
    """The state of a new model, from a spec given as a mapping or as the path of a TOML or JSON file."""
    return validate(ModelSpec, dict(spec) if isinstance(spec, Mapping) else read_document(spec)).new_state()
