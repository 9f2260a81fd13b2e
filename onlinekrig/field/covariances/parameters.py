"""The parameters of a covariance: fixed numbers, or unknowns to estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from onlinekrig.aliases import Duration
from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig.field.columns import as_numbers

_LARGEST = 1e200  # leaves room to multiply and add parameters without overflow
_MATRIX_ROUND_OFF = 1e-9  # the asymmetry or negative eigenvalue that a correlation matrix may have

Quantity: TypeAlias = float | Duration
"""A number, or a span of time, which counts as its seconds."""


@dataclass(frozen=True, init=False)
class Estimate:
    """A parameter to estimate, from a given start or within given bounds.

    It goes wherever a covariance or `noise=` takes a number. Leaving the number out estimates it
    too, with two differences: `scale=Estimate()` is one scale for all factors, where a scale that
    is left out lets the fit choose the anisotropy; and an `angle` that is left out is zero.

    Parameters
    ----------
    start : float or duration, optional
        Where the search begins, in the parameter's own unit. By default it comes from the data.
    bounds : (lower, upper), optional
        The limits of the search, as numbers or durations, with `start` between them. By default
        they are wide, and come from the data.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> ok.Estimate("2h", bounds=("10min", "1d"))
    Estimate(start=7200.0, bounds=(600.0, 86400.0))
    >>> ok.Matern(nu=ok.Estimate(bounds=(0.5, 2.5)), scale=300)
    Matern(nu=Estimate(start=None, bounds=(0.5, 2.5)), scale=300)
    """

    start: float | None = None
    bounds: tuple[float, float] | None = None

    def __init__(self, start: Quantity | None = None, bounds: Sequence[Quantity] | None = None) -> None:
        object.__setattr__(self, "start", None if start is None else _number(start, "an Estimate's start"))
        object.__setattr__(self, "bounds", bounds)  # as they were written, for the message below
        if bounds is None:
            return
        if np.shape(np.asarray(bounds)) != (2,):
            raise InputError("an Estimate's bounds are a pair: (lower, upper)")
        low, high = (_number(bound, "an Estimate's bound") for bound in bounds)
        starts_outside = self.start is not None and not low <= self.start <= high
        if low >= high or starts_outside:
            raise InputError(f"{self} needs lower < upper, with the start between them")
        object.__setattr__(self, "bounds", (low, high))


Parameter: TypeAlias = float | Estimate | None
"""A number is fixed. An `Estimate` or None is estimated."""

Length: TypeAlias = Parameter | Duration
"""A parameter in the unit of a factor. Along a time factor it may be a duration."""

Scales: TypeAlias = Length | Sequence[Length] | Floats
"""One scale for all factors, or one for each."""

Angles: TypeAlias = Parameter | Sequence[Parameter] | Floats
"""One angle in degrees, or one for each plane that is turned."""


def is_free(value: object) -> bool:
    """Whether a parameter is to be estimated."""
    return value is None or isinstance(value, Estimate)


def _number(value: Any, name: str) -> float:
    if times.is_duration(value):
        return times.seconds(value)
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise InputError(f"{name} must be a number, not {value!r}")
    if isinstance(value, np.number):
        value = value.item()  # single precision cannot hold the limits below
    if not -_LARGEST <= value <= _LARGEST:
        raise InputError(f"{name} must be finite, not {value}")
    return float(value)


def checked(value: Any, name: str, least: float = 0.0, most: float = math.inf) -> Parameter:
    """A parameter with durations as seconds, after checking that its numbers lie in (least, most]."""
    if value is None:
        return None
    if not isinstance(value, Estimate):
        fixed = _number(value, name)
        _check_range(fixed, name, least, most)
        return fixed
    for number in (value.start, *(value.bounds or ())):
        if number is not None:
            _check_range(number, name, least, most)
    return value


def _check_range(number: float, name: str, least: float, most: float) -> None:
    if not least < number <= most:
        limit = "" if most == math.inf else f" and at most {most:g}"
        raise InputError(f"{name} must be above {least:g}{limit}, not {number:g}")


def checked_each(value: Any, name: str, least: float) -> Parameter | tuple[Parameter, ...]:
    """`checked`, for one parameter or for a list of them, which becomes a tuple."""
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        return tuple(checked(each, name, least) for each in value)
    return checked(value, name, least)


def check_covariance_matrix(given: Any, name: str) -> Floats:
    """A float64 copy of a matrix, after checking that it is symmetric and positive semi-definite."""
    matrix = as_numbers(given, name)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be square and finite; its shape is {matrix.shape}")
    # The checks are on the correlations, as the rows may be in very different units.
    deviation = np.sqrt(np.abs(np.diag(matrix)))
    unit = np.where(deviation > 0, deviation, 1.0)
    correlations = matrix / np.outer(unit, unit)
    if np.abs(correlations - correlations.T).max(initial=0) > _MATRIX_ROUND_OFF:
        raise InputError(f"{name} is not symmetric")
    if np.linalg.eigvalsh(correlations).min(initial=0) < -_MATRIX_ROUND_OFF:
        raise InputError(f"{name} is not positive semi-definite")
    return (matrix + matrix.T) / 2


def shown(value: object) -> str:
    """A parameter, or a tuple of them, as it appears in the repr of a covariance."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return repr(value)
