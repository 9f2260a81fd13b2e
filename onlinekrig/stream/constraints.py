"""What users can ask of a predictor beyond kriging: bounds, and support-vector regression."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.errors import InputError


@dataclass(frozen=True)
class Bound:
    """The predicted mean, or with `slope` its derivative along that factor, stays within limits.

    It is enforced at the points `at`, or by default at the data and at points that fill their box.
    """

    lower: float | None = None
    upper: float | None = None
    slope: str | None = None
    response: str | None = None  # by default every response
    at: Any = None

    def __post_init__(self) -> None:
        ends = [end for end in (self.lower, self.upper) if end is not None]
        if not ends or not all(_is_finite(end) for end in ends) or ends != sorted(set(ends)):
            raise InputError(
                f"a bound needs a finite lower or upper limit, with lower < upper, not {self.lower!r} and "
                f"{self.upper!r}"
            )
        if not all(isinstance(name, str | None) for name in (self.slope, self.response)):
            raise InputError("a bound's slope is the name of one factor, and its response that of one response")
        for name in ("lower", "upper"):
            object.__setattr__(self, name, None if getattr(self, name) is None else float(getattr(self, name)))
        object.__setattr__(self, "at", deepcopy(self.at))  # the caller may go on to change it


@dataclass(frozen=True)
class SupportVectors:
    """The ε-insensitive loss: errors up to `epsilon` are free, and larger ones cost `C` a unit.

    Each is one number or one for each response. Left out, they follow the noise's standard
    deviation σ: ε = 0.61 σ, which is the most efficient, and C = 1.5 / σ.
    """

    C: Any = None
    epsilon: Any = None

    def __post_init__(self) -> None:
        for name in ("C", "epsilon"):
            given = getattr(self, name)
            if given is None:
                continue
            listed = np.atleast_1d(np.array(given, dtype=object)).tolist()
            if not listed or not all(_is_finite(v) and (v > 0 if name == "C" else v >= 0) for v in listed):
                raise InputError(f"{name} must be finite and {'above' if name == 'C' else 'at least'} 0, not {given!r}")
            object.__setattr__(self, name, tuple(map(float, listed)))


def _is_finite(value: Any) -> bool:
    is_number = isinstance(value, int | float | np.integer | np.floating) and type(value) is not bool
    return is_number and bool(abs(value) < 1e300)
