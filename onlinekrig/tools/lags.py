"""Which earlier values of which series are the factors of a forecaster."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np

from onlinekrig.errors import InputError
from onlinekrig.field.space import MAX_FACTORS

Lags: TypeAlias = int | Sequence[int]
"""A list of lags in steps, such as [1, 24], or a count, where 2 means [1, 2]."""

MAX_LAG = 100_000  # a forecaster keeps this many steps, and copies them at each observation
RESPONSE_SERIES = 0  # the inputs follow it, in their order


class Lagged(NamedTuple):
    """One factor of a forecaster: the value of a series `lag` steps earlier."""

    name: str  # such as "y[-1]"
    series: int
    lag: int


def lagged_factors(response: str, lags: Lags, inputs: Mapping[str, Lags]) -> list[Lagged]:
    """The factors for these lags: first those of the response, then those of each input."""
    # The response at the same step is what is forecast, so its lags start at 1.
    own_lags = _listed(response, lags, least=1)
    if not own_lags and not inputs:
        raise InputError(f"{response} has no lags")
    factors = [Lagged(f"{response}[{-lag}]", RESPONSE_SERIES, lag) for lag in own_lags]
    for series, (name, given) in enumerate(inputs.items(), start=RESPONSE_SERIES + 1):
        input_lags = _listed(name, given, least=0)
        if not input_lags:
            raise InputError(f"{name} has no lags; the same step is the list [0]")
        factors += [Lagged(f"{name}[{-lag}]", series, lag) for lag in input_lags]
    return factors


def is_whole(value: object) -> TypeGuard[int]:
    """Whether this is an integer of Python or NumPy. True and False are not."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _listed(name: str, given: object, least: int) -> list[int]:
    """The lags of one series as a list, each at least `least`."""
    if is_whole(given) and 0 <= given <= MAX_FACTORS:
        return list(range(1, given + 1))
    if isinstance(given, list | tuple | range | np.ndarray) and all(
        is_whole(lag) and least <= lag <= MAX_LAG for lag in given
    ):
        return [int(lag) for lag in given]
    raise InputError(
        f"the lags of {name} must be a count up to {MAX_FACTORS}, or a list of whole numbers from "
        f"{least} to {MAX_LAG:,}"
    )
