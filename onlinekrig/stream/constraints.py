"""What users can ask of a predictor beyond kriging: bounds, and support-vector regression."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from onlinekrig.aliases import Table
from onlinekrig.errors import InputError

OneOrEach: TypeAlias = float | Sequence[float]
"""One number for all responses, or one for each."""

_LARGEST = 1e300  # leaves room to add and subtract without overflow


@dataclass(frozen=True)
class Bound:
    """Limits on the predicted mean, or on its slope along one factor. Pass it to `Model` as `bounds`.

    The mean becomes the most probable field, given the data, that keeps the limits. Where kriging
    keeps them already, nothing changes. `std` stays kriging's, so intervals can cross the limits.

    Bounds use the exact engine, and are solved afresh at the first prediction after each change.
    They do not combine with a neighbourhood, a transform or another `method`.

    Parameters
    ----------
    lower : float, optional
        The least value, in the response's units, or with `slope` in those units per unit of the factor.
    upper : float, optional
        The greatest value, above `lower`. At least one of the two must be given.
    slope : str, optional
        The factor along which the derivative is bounded. By default the value is bounded.
    response : str, optional
        The response to bound. By default it is every response.
    at : Table, optional
        The (n, factors) points where the bound is enforced; it holds nowhere else. By default these
        are the data and 4,096 points in their box (512 with one factor). Values elsewhere are then
        clipped, while a slope can break its limits slightly between the points and freely outside the box.

    Raises
    ------
    InputError
        If no limit is given, if one is not finite, or if `lower` is not below `upper`.

    Examples
    --------
    A curve that never falls below zero, although some readings do:

    >>> import onlinekrig as ok
    >>> covariance = ok.Matern(nu=2.5, variance=1.0, scale=2.0)
    >>> model = ok.Model(["x"], covariance=covariance, noise=0.01, bounds=ok.Bound(lower=0))
    >>> _ = model.observe([0.0, 1.0, 2.0, 3.0], [-0.1, -0.05, 0.5, 1.0])
    >>> bool(model.predict([0.0, 0.5, 1.0]).mean.min() >= 0)
    True
    """

    lower: float | None = None
    upper: float | None = None
    slope: str | None = None
    response: str | None = None
    at: Table | None = None

    def __post_init__(self) -> None:
        if not _are_limits(self.lower, self.upper):
            raise InputError(
                f"a bound needs a finite lower or upper limit, with lower < upper, not {self.lower!r} and "
                f"{self.upper!r}"
            )
        if not all(isinstance(name, str | None) for name in (self.slope, self.response)):
            raise InputError("a bound's slope is the name of one factor, and its response that of one response")
        if self.lower is not None:
            object.__setattr__(self, "lower", float(self.lower))
        if self.upper is not None:
            object.__setattr__(self, "upper", float(self.upper))
        object.__setattr__(self, "at", deepcopy(self.at))  # the caller may go on to change it


@dataclass(frozen=True)
class SupportVectors:
    """Support-vector regression with Vapnik's ε-insensitive loss. Pass it to `Model` as `method`.

    Errors up to `epsilon` are free, and larger ones cost `C` a unit, so a wild reading has a
    limited pull. The method gives no variance: `std`, intervals and exceedances are NaN.

    The first prediction after a change solves a quadratic program in O(n³), for at most 3,000
    readings. It does not combine with a neighbourhood, bounds, a transform or `robust`.

    Parameters
    ----------
    C : float or sequence of float, optional
        The cost of a unit of error, in 1 / the response's units: one positive number, or one for each
        response. By default it is 1.5 / σ, where σ is the standard deviation of a reading's noise.
        It must be given where there is no noise.
    epsilon : float or sequence of float, optional
        The largest error that is free, in the response's units: one number that is not negative, or
        one for each response. By default it is 0.61 σ, which is the most efficient on Gaussian noise.

    Raises
    ------
    InputError
        If a number is not finite or is out of its range.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> method = ok.SupportVectors(C=1.0, epsilon=0.05)
    >>> model = ok.Model(["x"], covariance=ok.Gaussian(variance=1.0, scale=5.0), noise=0.01, method=method)
    >>> _ = model.observe([0.0, 1.0, 2.0, 3.0, 4.0], [1.0, 1.0, 50.0, 1.0, 1.0])
    >>> bool(model.predict([2.0]).mean[0] < 2)
    True
    """

    C: OneOrEach | None = None
    epsilon: OneOrEach | None = None

    def __post_init__(self) -> None:
        if self.C is not None:
            costs = _finite_numbers(self.C)
            if not costs or min(costs) <= 0:
                raise InputError(f"C must be finite and above 0, not {self.C!r}")
            object.__setattr__(self, "C", costs)
        if self.epsilon is not None:
            margins = _finite_numbers(self.epsilon)
            if not margins or min(margins) < 0:
                raise InputError(f"epsilon must be finite and at least 0, not {self.epsilon!r}")
            object.__setattr__(self, "epsilon", margins)


def _are_limits(lower: Any, upper: Any) -> bool:
    if lower is None:
        return _is_finite(upper)
    if upper is None:
        return _is_finite(lower)
    return _is_finite(lower) and _is_finite(upper) and bool(lower < upper)


def _finite_numbers(given: Any) -> tuple[float, ...]:
    """One number or several as a tuple, which is empty if any of them is not a finite number."""
    listed = np.atleast_1d(np.array(given, dtype=object)).tolist()
    if not all(_is_finite(value) for value in listed):
        return ()
    return tuple(float(value) for value in listed)


def _is_finite(value: Any) -> bool:
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    return is_number and bool(abs(value) < _LARGEST)
