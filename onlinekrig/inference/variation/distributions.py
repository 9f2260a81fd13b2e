"""The distribution of one factor, from any way of writing it. Text is parsed, and never evaluated."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np

from onlinekrig.aliases import Level
from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import is_number, label

Quantiles: TypeAlias = Callable[[Floats], Floats]
"""From probabilities to the values that have so much below them."""

Stored: TypeAlias = str | dict[str, float]
"""A distribution as JSON: its text, or the weight of each value."""


class Frozen(Protocol):
    """A frozen distribution of SciPy, such as `scipy.stats.norm(10, 2)`."""

    def ppf(self, q: Any, /) -> Any: ...


Distribution: TypeAlias = Frozen | tuple[float, float] | Level | date | Mapping[Any, float]
"""One of SciPy's, a text such as "normal(10, 2)", a pair (low, high), one value, or a weight for each value."""

Distributions: TypeAlias = Mapping[str, Distribution]
"""By factor."""

_CALL = re.compile(r"\s*([A-Za-z_][\w.]*)\s*\(([^()]*)\)\s*")
_LONGEST_TEXT = 20_000  # characters; enough for a weight for each of many levels
_PROBES = np.array([0.01, 0.5, 0.99])  # SciPy gives NaN at these for parameters that make no sense
_SCIPY = "scipy."
# Those whose quantiles are quick. Some others take seconds for each, and a request must not name them.
_SCIPY_NAMES = (
    *("bernoulli", "beta", "binom", "cauchy", "chi2", "expon", "gamma", "genextreme", "genpareto", "geom", "gumbel_l"),
    *("gumbel_r", "halfnorm", "invgamma", "laplace", "logistic", "lognorm", "loguniform", "norm", "pareto", "poisson"),
    *("randint", "rayleigh", "t", "trapezoid", "triang", "truncexpon", "truncnorm", "uniform", "weibull_max"),
    "weibull_min",
)


def _lognormal(mean: float, std: float) -> tuple[Any, ...]:
    spread = math.sqrt(math.log1p((std / mean) ** 2))
    return "lognorm", math.copysign(spread, std), 0, mean * math.exp(-(spread**2) / 2)


def _gumbel(mean: float, std: float) -> tuple[Any, ...]:
    scale = std * math.sqrt(6) / math.pi
    return "gumbel_r", mean - np.euler_gamma * scale, scale


# Each family's parameters, and from those SciPy's name and arguments.
_FAMILIES: dict[str, tuple[str, Callable[..., tuple[Any, ...]]]] = {
    "normal": ("mean, std", lambda mean, std: ("norm", mean, std)),
    "truncnormal": (
        "mean, std, low, high",
        lambda mean, std, low, high: ("truncnorm", (low - mean) / std, (high - mean) / std, mean, std),
    ),
    "lognormal": ("mean, std", _lognormal),
    "gumbel": ("mean, std", _gumbel),
    "weibull": ("shape, scale", lambda shape, scale: ("weibull_min", shape, 0, scale)),
    "uniform": ("low, high", lambda low, high: ("uniform", low, high - low)),
    "loguniform": ("low, high", lambda low, high: ("loguniform", low, high)),
    "triangular": ("low, mode, high", lambda low, mode, high: ("triang", (mode - low) / (high - low), low, high - low)),
}


@dataclass(frozen=True)
class Numbers:
    """A distribution over numbers. `stored` is None if no text describes it."""

    quantiles: Quantiles
    stored: Stored | None


@dataclass(frozen=True)
class Choices:
    """A distribution over a few values, which may be levels, numbers or times."""

    weights: dict[str, float]  # by the value's label; they need not sum to one

    @property
    def stored(self) -> Stored:
        return dict(self.weights)


def understood(given: object, levels: Collection[str] = ()) -> Numbers | Choices:
    """The distribution that a user means. A text that is among the factor's `levels` is that level."""
    if isinstance(given, Mapping):
        return _choices([(label(value), weight) for value, weight in given.items()])
    if isinstance(given, str) and given not in levels:
        return _from_text(given)
    if isinstance(given, str | int | float | date | np.generic):
        return Choices({label(given): 1.0})
    if isinstance(given, tuple) and len(given) == 2 and all(map(is_number, given)):
        return _from_call("uniform", [float(end) for end in given])
    quantiles = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if not callable(quantiles):
        raise InputError(
            "give a frozen distribution of SciPy, a text such as 'normal(10, 2)' or 'uniform(0, 1)', one value, "
            f"or a weight for each value; not {given!r:.80}"
        )
    return Numbers(_checked(quantiles, "its parameters give no distribution of one number"), _text_of(given))


def _from_text(text: str) -> Numbers | Choices:
    """From "normal(10, 2)", "a:0.7, b:0.3" or one value."""
    if len(text) > _LONGEST_TEXT:
        raise InputError(f"the text has more than {_LONGEST_TEXT:,} characters")
    call = _CALL.fullmatch(text)
    if call:
        arguments = [each.strip() for each in call[2].split(",")]
        if not all(map(is_number, arguments)):
            raise InputError(f"{text:.80}: write plain numbers between the brackets, as in normal(10, 2)")
        return _from_call(call[1], list(map(float, arguments)))
    pairs = [part.rpartition(":") for part in text.split(",")]
    if len(pairs) > 1 and all(colon for _, colon, _ in pairs):
        return _choices([(value.strip(), weight) for value, _, weight in pairs])
    return Choices({text.strip(): 1.0})


def _from_call(name: str, numbers: list[float]) -> Numbers:
    from scipy import stats  # it is slow to import

    text = _written(name, numbers)
    if name.startswith(_SCIPY):
        scipy_name, arguments = name.removeprefix(_SCIPY), numbers
        if scipy_name not in _SCIPY_NAMES:
            raise unknown_name("distribution of SciPy's for text", scipy_name, _SCIPY_NAMES)
        refusal = f"{text} is no distribution; give SciPy's shapes, then loc and scale"
    elif name in _FAMILIES:
        parameters, translate = _FAMILIES[name]
        refusal = f"{text} is no distribution; write {name}({parameters})"
        try:
            scipy_name, *arguments = translate(*numbers)
        except (TypeError, ArithmeticError):  # too few or too many numbers, or a spread of zero
            raise InputError(refusal) from None
    else:
        raise unknown_name("distribution", name, [*_FAMILIES, f"{_SCIPY}NAME"])
    return Numbers(_checked(partial(_quantiles_of, getattr(stats, scipy_name), arguments), refusal), text)


def _quantiles_of(family: Any, arguments: list[float], probabilities: Floats) -> Floats:
    return np.asarray(family.ppf(probabilities, *arguments))


def _checked(quantiles: Quantiles, refusal: str) -> Quantiles:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(quantiles(_PROBES), float)
            is_single = np.ndim(quantiles(_PROBES[0])) == 0
    except (TypeError, ValueError, ArithmeticError):
        raise InputError(refusal) from None
    if not is_single or not np.isfinite(values).all():
        raise InputError(refusal)
    return quantiles


def _choices(pairs: list[tuple[str, Any]]) -> Choices:
    weights = {value: float(weight) if is_number(weight) else math.nan for value, weight in pairs}
    if len(weights) < len(pairs):
        raise InputError("a value is given twice")
    if not all(weight >= 0 for weight in weights.values()) or not 0 < sum(weights.values()) < math.inf:
        raise InputError("weights must be numbers from zero up, and not all zero")
    return Choices(weights)


def _text_of(frozen: Any) -> str | None:
    """The text for a frozen distribution of SciPy, if there is one."""
    from scipy import stats  # it is slow to import

    family: Any = getattr(frozen, "dist", None)
    name = getattr(family, "name", "")
    if name not in _SCIPY_NAMES or type(family) is not type(getattr(stats, name)):
        return None
    order = [*(family.shapes or "").replace(",", " ").split(), "loc"]
    if isinstance(family, stats.rv_continuous):
        order.append("scale")
    arguments = {"loc": 0, "scale": 1} | dict(zip(order, frozen.args, strict=False)) | frozen.kwds
    return _written(_SCIPY + name, [float(arguments[each]) for each in order])


def _written(name: str, numbers: list[float]) -> str:
    return f"{name}({', '.join(repr(number).removesuffix('.0') for number in numbers)})"
