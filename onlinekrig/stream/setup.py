"""What a model was told when it was made, checked."""

from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import permutations
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import times
from onlinekrig.field.columns import as_numbers, distinct_names
from onlinekrig.field.covariances import Covariance, Parameter, checked
from onlinekrig.fitting.policy import RefitPolicy
from onlinekrig.stream.constraints import Bound, SupportVectors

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
    transform: tuple[float | str | None, ...] = ()  # for each response: None, an exponent, or "boxcox" to estimate it
    robust: str | None = None
    bounds: tuple[Bound, ...] = ()
    method: str | SupportVectors = "kriging"

    @property
    def is_kriging(self) -> bool:
        return self.method == "kriging" and not self.bounds

    @property
    def needs_all_rows(self) -> bool:
        return bool(self.bounds) or isinstance(self.method, SupportVectors)

    def beyond_gaussian(self, transform: Any, robust: Any, bounds: Any, method: Any) -> "Setup":
        exponents = tuple(_exponent(each) for each in _for_each(transform, self.responses, "transform"))
        losses = {None: None, False: None, True: "bisquare", "bisquare": "bisquare", "huber": "huber"}
        if not isinstance(robust, str | bool | None) or robust not in losses:
            raise InputError(f"robust must be True, False, 'bisquare' or 'huber', not {robust!r}")
        listed = tuple(bounds) if isinstance(bounds, list | tuple) else () if bounds is None else (bounds,)
        if len(listed) > 32 or not all(isinstance(bound, Bound) for bound in listed):
            raise InputError("bounds must be an ok.Bound, or a list of up to 32")
        if not isinstance(method, SupportVectors) and not (
            isinstance(method, str) and method in ("kriging", "nonnegative")
        ):
            raise InputError(f"method must be 'kriging', 'nonnegative' or ok.SupportVectors(...), not {method!r}")
        setup = replace(self, transform=exponents, robust=losses[robust], bounds=listed, method=method)
        _check_combination(setup)
        return setup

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


def _exponent(given: Any) -> float | str | None:
    if given is None or (isinstance(given, str) and given in ("log", "boxcox", "none")):
        return {"log": 0.0, "boxcox": "boxcox"}.get(str(given))  # type: ignore[return-value]
    if isinstance(given, bool) or not isinstance(given, int | float | np.number) or not 0 <= given <= 2:
        raise InputError(f"transform must be 'log', 'boxcox', an exponent from 0 to 2, or None, not {given!r}")
    return float(given)


def _check_combination(setup: Setup) -> None:
    transformed, method, q = any(each is not None for each in setup.transform), setup.method, len(setup.responses)
    for bound in setup.bounds:
        if bound.response is not None and bound.response not in setup.responses:
            raise unknown_name("response", bound.response, setup.responses)
    for first, second in permutations(setup.bounds, 2):
        same = first.slope == second.slope and len({first.response, second.response} - {None}) < 2
        overlap = same and first.at is None and (second.at is None or first.slope is None)
        if overlap and _above(first.lower, second.upper) | _above(second.lower, first.upper):
            raise InputError("the bounds contradict each other: a lower limit is above an upper one")
    refusals = {
        "bounds combine with kriging alone, and not with a transform": setup.bounds
        and (transformed or method != "kriging"),
        "bounds and support vectors use every observation, so they take no neighbourhood": setup.needs_all_rows
        and isinstance(setup.neighbors, Neighborhood),
        "support vectors have no variance to transform back or to judge outliers by": isinstance(method, SupportVectors)
        and (transformed or setup.robust),
        f"C and epsilon take one value, or one for each of the {q} responses": isinstance(method, SupportVectors)
        and any(len(v or [0]) not in (1, q) for v in (method.C, method.epsilon)),
        "non-negative weights need one response, and a known or constant mean": method == "nonnegative"
        and (q > 1 or setup.drift not in (None, 0, "auto", ("1",))),
        (
            "a known mean or a given noise is on the transformed scale, so 'boxcox' needs them left out; give the "
            "exponent"
        ): "boxcox" in setup.transform
        and (setup.drift is None or any(isinstance(n, float) and n for n in setup.noise)),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)


def _above(lower: float | None, upper: float | None) -> bool:
    return lower is not None and upper is not None and lower > upper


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
