"""What users can ask of a predictor beyond kriging: bounds, and support-vector regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.errors import InputError


@dataclass(frozen=True)
class Bound:
    """The predicted mean, or with `slope` its derivative along that factor, stays within limits.

    It is enforced at the points `at`, or by default at 4,096 points over the box of the data.
    """

    lower: float | None = None
    upper: float | None = None
    slope: str | None = None
    response: str | None = None  # by default every response
    at: Any = None

    def __post_init__(self) -> None:
        ends = [end for end in (self.lower, self.upper) if end is not None]
        if (
            not ends
            or not all(isinstance(end, int | float | np.number) and np.isfinite(end) for end in ends)
            or ends != sorted(set(ends))
        ):
            raise InputError(
                f"a bound needs a finite lower or upper limit, with lower < upper, not {self.lower!r} and "
                f"{self.upper!r}"
            )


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
            listed = [] if given is None else np.atleast_1d(given).tolist()
            if not all(
                isinstance(value, int | float) and 0 <= value < np.inf and (value or name == "epsilon")
                for value in listed
            ):
                raise InputError(f"{name} must be positive and finite, not {given!r}")
            object.__setattr__(self, name, None if given is None else tuple(map(float, listed)))
