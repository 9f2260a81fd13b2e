"""The covariance families as users write them. What is left out is estimated."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, TypeAlias

import numpy as np

from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig.field.columns import as_numbers, distinct_names

MAX_NU = 1000.0
MAX_EXPONENT = 16.0
MAX_TERMS = 64


@dataclass(frozen=True)
class Estimate:
    """A parameter to estimate, with an optional start and optional (lower, upper) bounds."""

    start: Any = None
    bounds: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        if self.start is not None:
            object.__setattr__(self, "start", _number(self.start, "an Estimate's start"))
        if self.bounds is None:
            return
        if np.shape(self.bounds) != (2,):
            raise InputError("an Estimate's bounds are a pair: (lower, upper)")
        low, high = (_number(bound, "an Estimate's bound") for bound in self.bounds)
        if not low < high or not (self.start is None or low <= self.start <= high):
            raise InputError(f"{self} needs lower < upper, with the start between them")
        object.__setattr__(self, "bounds", (low, high))


Parameter: TypeAlias = "float | Estimate | None"


def is_free(value: object) -> bool:
    return value is None or isinstance(value, Estimate)


def _number(value: Any, name: str) -> float:
    if times.is_duration(value):
        return times.seconds(value)
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not -1e200 <= value <= 1e200:
        raise InputError(f"{name} must be finite, not {value}")
    return float(value)


def checked(value: Any, name: str, least: float = 0.0, most: float = math.inf) -> Parameter:
    """A parameter whose numbers all lie in (least, most]."""
    if value is None:
        return None
    steered = isinstance(value, Estimate)
    given = [value.start, *(value.bounds or ())] if steered else [_number(value, name)]
    for number in given:
        if number is not None and not least < number <= most:
            limit = "" if most == math.inf else f" and at most {most:g}"
            raise InputError(f"{name} must be above {least:g}{limit}, not {number:g}")
    return value if steered else given[0]


def _checked_each(value: Any, name: str, least: float) -> Any:
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        return tuple(checked(each, name, least) for each in value)
    return checked(value, name, least)


class Covariance:
    """A covariance of the field. Terms combine with `+` and `*`."""

    def __add__(self, other: "Covariance") -> "Covariance":
        return Sum.of(self, other)

    def __mul__(self, other: "Covariance") -> "Covariance":
        return Product.of(self, other)

    def leaves(self) -> Iterator["Term"]:
        """The elementary terms, left to right."""
        if isinstance(self, Term):
            yield self
        for child in self.children:
            yield from child.leaves()

    @property
    def children(self) -> tuple["Covariance", ...]:
        return ()


@dataclass(frozen=True, repr=False)
class _Combination(Covariance):
    terms: tuple[Covariance, ...]

    def __post_init__(self) -> None:
        if sum(1 for _ in self.leaves()) > MAX_TERMS:
            raise InputError(f"a covariance can have at most {MAX_TERMS} terms")

    @classmethod
    def of(cls, *terms: Covariance) -> Covariance:
        for term in terms:
            if not isinstance(term, Covariance):
                raise InputError(f"a covariance combines with another covariance, not {term!r}")
        flat = [each for term in terms for each in (term.terms if type(term) is cls else [term])]
        return cls(tuple(flat)) if len(flat) > 1 else flat[0]

    @property
    def children(self) -> tuple[Covariance, ...]:
        return self.terms


class Sum(_Combination):
    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


class Product(_Combination):
    def __post_init__(self) -> None:
        super().__post_init__()
        if any(isinstance(leaf, Power) for leaf in self.leaves()):
            raise InputError("Power is intrinsic: it can be added to a covariance, not multiplied")

    def __repr__(self) -> str:
        return " * ".join(f"({t!r})" if isinstance(t, Sum) else repr(t) for t in self.terms)


@dataclass(frozen=True, repr=False)
class Term(Covariance):
    """One elementary term. `on` limits it to some factors."""

    family: ClassVar[str]
    is_intrinsic: ClassVar[bool] = False
    is_white: ClassVar[bool] = False
    _: KW_ONLY
    on: Sequence[str] | None = None

    def __post_init__(self) -> None:
        limits = {"nu": MAX_NU, "exponent": MAX_EXPONENT}
        for name, value in self.given().items():
            if name == "on":
                value = distinct_names(value, "the factors in `on`", 1000)
            elif name in ("scale", "angle"):
                value = _checked_each(value, name, 0.0 if name == "scale" else -math.inf)
            else:
                value = checked(value, name, most=limits.get(name, math.inf))
            object.__setattr__(self, name, value)

    def given(self) -> dict[str, Any]:
        """The arguments that were not left out."""
        ordered = sorted(fields(self), key=lambda each: bool(each.kw_only))
        return {f.name: getattr(self, f.name) for f in ordered if getattr(self, f.name) is not None}

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={_show(value)}" for name, value in self.given().items())
        return f"{type(self).__name__}({listed})"


@dataclass(frozen=True, repr=False)
class _Radial(Term):
    variance: Parameter = None
    scale: Any = None
    angle: Any = None


class Exponential(_Radial):
    """variance · exp(-r), with r = ‖h / scale‖."""

    family = "exponential"


class Gaussian(_Radial):
    """variance · exp(-r² / 2)."""

    family = "gaussian"


class Spherical(_Radial):
    """variance · (1 - 3r/2 + r³/2), zero from r = 1 on. Valid in up to three dimensions."""

    family = "spherical"


class Cubic(_Radial):
    """Once differentiable, zero from r = 1 on. Valid in up to three dimensions."""

    family = "cubic"


class Wendland(_Radial):
    """variance · (1 - r)^p (1 + p r), zero from r = 1 on; p is 4 up to 3-D, then ⌊d/2⌋ + 3."""

    family = "wendland"


@dataclass(frozen=True, repr=False)
class Matern(Term):
    """The Matérn family with argument √(2ν)·r. The field has derivatives of order below `nu`."""

    family = "matern"
    nu: Parameter = None
    variance: Parameter = None
    scale: Any = None
    angle: Any = None


@dataclass(frozen=True, repr=False)
class Power(Term):
    """The intrinsic ±r^θ (±r^θ log r for even θ). It needs a drift of degree ⌊θ/2⌋."""

    family = "power"
    is_intrinsic = True
    exponent: Parameter = None
    variance: Parameter = None
    scale: Any = None
    angle: Any = None


@dataclass(frozen=True, repr=False)
class Periodic(Term):
    """variance · exp(-2 sin²(π h / period) / scale²) on one factor; `scale` has no unit."""

    family = "periodic"
    period: Parameter = None
    variance: Parameter = None
    scale: Any = None


@dataclass(frozen=True, repr=False)
class Nugget(Term):
    """Variation of the field at zero distance. Unlike noise, it is not filtered out."""

    family = "nugget"
    is_white = True
    variance: Parameter = None


@dataclass(frozen=True, repr=False)
class Coregional(Covariance):
    """matrix[a, b] · term between responses a and b.

    `delay={"t": [0, 2.5]}` makes each response follow the shared field that much later.
    """

    term: Covariance
    matrix: Any = None
    delay: Mapping[str, Sequence[Any]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.term, Covariance):
            raise InputError(f"Coregional takes a covariance, not {self.term!r}")
        if has_coregional(self.term):
            raise InputError("a Coregional term cannot hold another")
        if self.matrix is not None:
            matrix = check_covariance_matrix(self.matrix, "the Coregional matrix")
            object.__setattr__(self, "matrix", tuple(map(tuple, matrix.tolist())))
        if self.delay is not None:
            lists = isinstance(self.delay, Mapping) and all(np.ndim(v) == 1 for v in self.delay.values())
            if not lists:
                raise InputError("delay maps a factor to one number for each response: {'t': [0, 2]}")
            delay = {name: _checked_each(v, "delay", -math.inf) for name, v in self.delay.items()}
            object.__setattr__(self, "delay", delay)

    @property
    def children(self) -> tuple[Covariance, ...]:
        return (self.term,)

    def __repr__(self) -> str:
        matrix = "" if self.matrix is None else f", matrix={_show(self.matrix)}"
        delays = ", ".join(f"{name!r}: {_show(v)}" for name, v in (self.delay or {}).items())
        return f"Coregional({self.term!r}{matrix}{f', delay={{{delays}}}' if delays else ''})"


FAMILIES: dict[str, type[Term]] = {
    kind.family: kind for kind in (Exponential, Gaussian, Matern, Spherical, Cubic, Wendland, Periodic, Power, Nugget)
}


def has_coregional(covariance: Covariance) -> bool:
    return isinstance(covariance, Coregional) or any(map(has_coregional, covariance.children))


def has_unknowns(covariance: Covariance) -> bool:
    """Whether anything is left to estimate."""
    if isinstance(covariance, Coregional):
        delays = [delay for listed in (covariance.delay or {}).values() for delay in listed]
        return covariance.matrix is None or any(map(is_free, delays)) or has_unknowns(covariance.term)
    if not isinstance(covariance, Term):
        return any(map(has_unknowns, covariance.children))
    optional = ("on", "angle")
    values = [getattr(covariance, f.name) for f in fields(covariance) if f.name not in optional]
    values.append(covariance.given().get("angle", 0.0))
    return any(is_free(each) for value in values for each in (value if isinstance(value, tuple) else [value]))


def check_covariance_matrix(given: Any, name: str) -> Any:
    """A float64 copy, if it is symmetric and positive semi-definite."""
    matrix = as_numbers(given, name)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be square and finite; its shape is {matrix.shape}")
    deviation = np.sqrt(np.abs(np.diag(matrix)))
    unit = matrix / np.outer(*[np.where(deviation > 0, deviation, 1.0)] * 2)
    if np.abs(unit - unit.T).max(initial=0) > 1e-9:
        raise InputError(f"{name} is not symmetric")
    if np.linalg.eigvalsh(unit).min(initial=0) < -1e-9:
        raise InputError(f"{name} is not positive semi-definite")
    return (matrix + matrix.T) / 2


def _show(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_show, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
