"""What a model was told when it was made, checked."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig.field.columns import as_numbers, distinct_names
from onlinekrig.field.covariances import Covariance, Parameter, checked
from onlinekrig.fitting.policy import RefitPolicy

MAX_RESPONSES = 64
CRITERIA = ("reml", "ml", "loo")


@dataclass(frozen=True)
class Setup:
    responses: tuple[str, ...]
    single: bool  # one response given as a name, so results are (n,)
    covariance: Covariance | None
    drift: Any
    mean: Floats
    noise: tuple[Parameter, ...]
    neighbors: Neighborhood | str | None
    window: int | float | None  # a count, or a span of the time factor
    refit: RefitPolicy | None
    criterion: str

    @classmethod
    def check(
        cls,
        responses: Any,
        covariance: Any,
        drift: Any,
        mean: Any,
        noise: Any,
        neighbors: Any,
        window: Any,
        refit: Any,
        criterion: Any,
    ) -> "Setup":
        names = distinct_names(responses, "responses", MAX_RESPONSES)
        if covariance is not None and not isinstance(covariance, Covariance):
            raise InputError(f"covariance must be one such as ok.Matern(), or None, not {covariance!r}")
        means = as_numbers(_for_each(mean, names, "mean"), "mean")
        if not np.isfinite(means).all():
            raise InputError(f"mean must be finite, not {mean!r}")
        if drift is not None and means.any():
            raise InputError("a known mean needs drift=None; with a drift the mean is estimated")
        noises = tuple(0.0 if _is_zero(each) else checked(each, "noise") for each in _for_each(noise, names, "noise"))
        if refit is not None and not isinstance(refit, RefitPolicy):
            raise InputError(f"refit must be an ok.RefitPolicy or None, not {refit!r}")
        if criterion not in CRITERIA:
            raise InputError(f"criterion must be one of {', '.join(CRITERIA)}, not {criterion!r}")
        drift = tuple(drift) if isinstance(drift, list) else drift
        return cls(
            names,
            isinstance(responses, str),
            covariance,
            drift,
            means,
            noises,
            _neighbors(neighbors),
            _window(window),
            refit,
            criterion,
        )


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and value == 0


def _for_each(value: Any, names: tuple[str, ...], what: str) -> list[Any]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return [value] * len(names)
    if len(value) != len(names):
        raise InputError(f"{what} takes one value, or one for each of the {len(names)} responses")
    return list(value)


def _neighbors(given: Any) -> Neighborhood | str | None:
    if given is None or isinstance(given, Neighborhood) or (isinstance(given, str) and given == "auto"):
        return given
    if isinstance(given, int | np.integer):
        return Neighborhood(given if isinstance(given, bool) else int(given))
    raise InputError(f"neighbors must be 'auto', None, a count or an ok.Neighborhood, not {given!r}")


def _window(given: Any) -> int | float | None:
    if given is None:
        return None
    size = times.seconds(given) if isinstance(given, str | timedelta | np.timedelta64) else given
    if isinstance(size, bool) or not isinstance(size, int | float | np.number) or not 0 < size < np.inf:
        raise InputError(f"window must be a positive count or duration, not {given!r}")
    return int(size) if isinstance(size, int | np.integer) else float(size)
