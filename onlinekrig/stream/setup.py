"""The arguments that a model was made with, checked and brought to one form."""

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
from onlinekrig.field.covariances import Covariance, Parameter, checked, has_unknowns, is_free
from onlinekrig.fitting.policy import RefitPolicy
from onlinekrig.stream.constraints import Bound, SupportVectors
from onlinekrig.stream.observations.angle import ANGLE
from onlinekrig.stream.observations.kind import ReadingKind
from onlinekrig.stream.observations.registry import kinds_for
from onlinekrig.stream.observations.transform import Exponent

MAX_RESPONSES = 64
MAX_BOUNDS = 32
CRITERIA = ("reml", "ml", "loo")

_NAMED_EXPONENTS: dict[str, Exponent] = {"log": 0.0, "boxcox": "boxcox", ANGLE: ANGLE, "none": None}
_NAMED_ASSUMPTIONS = {None: None, "none": None, "auto": "auto"}
_LOSSES = {None: None, False: None, True: "bisquare", "bisquare": "bisquare", "huber": "huber"}
AT_MOST_CONSTANT_DRIFTS = (None, 0, "auto", ("1",))


@dataclass(frozen=True)
class Setup:
    """What never changes in a model's life, apart from its factors. `Model` explains each argument."""

    responses: tuple[str, ...]
    single: bool  # one response was given as a name, so results are (n,)
    covariance: Covariance | None
    drift: Any
    mean: Floats  # by response
    noise: tuple[Parameter, ...]  # by response
    neighbors: Neighborhood | str | None
    window: int | float | None  # a count, or a span of the time factor
    refit: RefitPolicy | None
    criterion: str
    bounds: tuple[Bound, ...]
    method: str | SupportVectors
    sensor: str | None  # the column that names each reading's instrument
    valid: tuple[tuple[float, float], ...] | None  # by response, the least and the greatest value; may be infinite
    rounding: tuple[float | str | None, ...]  # by response: a step, "auto" or None
    floor: tuple[float | str | None, ...]  # by response: 0.0, "auto" or None
    # `transform` and `robust` are kept as arguments for specs and model files. All else asks `kinds`.
    transform: tuple[Exponent, ...]
    robust: str | None
    kinds: tuple[ReadingKind, ...]
    crs: str | None = None  # of the factors that run east and north, as a code or WKT

    @classmethod
    def check(
        cls,
        responses: Any,
        *,
        covariance: Any,
        drift: Any,
        mean: Any,
        noise: Any,
        neighbors: Any,
        window: Any,
        refit: Any,
        criterion: Any,
        transform: Any,
        robust: Any,
        bounds: Any,
        method: Any,
        sensor: Any = None,
        valid: Any = None,
        rounding: Any = "auto",
        floor: Any = "auto",
        crs: str | None = None,
    ) -> "Setup":
        """The setup for a user's arguments. The first that is wrong raises `InputError`."""
        names = distinct_names(responses, "responses", MAX_RESPONSES)
        if covariance is not None and not isinstance(covariance, Covariance):
            raise InputError(f"covariance must be one such as ok.Matern(), or None, not {covariance!r}")
        means = _means(mean, names, drift)
        noises = tuple(_noise(each) for each in _for_each(noise, names, "noise"))
        if refit is not None and not isinstance(refit, RefitPolicy):
            raise InputError(f"refit must be an ok.RefitPolicy or None, not {refit!r}")
        if criterion not in CRITERIA:
            raise InputError(f"criterion must be one of {', '.join(CRITERIA)}, not {criterion!r}")
        neighbors = _neighbors(neighbors)
        window = _window(window)
        exponents = tuple(_exponent(each) for each in _for_each(transform, names, "transform"))
        loss = _loss(robust)
        steps = tuple(_rounding(each) for each in _for_each(rounding, names, "rounding"))
        floors = tuple(_floor(each) for each in _for_each(floor, names, "floor"))
        if "angle" in exponents:
            if any(isinstance(each, float) for each in steps + floors):
                raise InputError("a model with an angle takes neither rounding nor a floor")
            steps = floors = (None,) * len(names)
        setup = cls(
            responses=names,
            single=isinstance(responses, str),
            covariance=covariance,
            drift=tuple(drift) if isinstance(drift, list) else drift,
            mean=means,
            noise=noises,
            neighbors=neighbors,
            window=window,
            refit=refit,
            criterion=criterion,
            bounds=_bounds(bounds),
            method=_method(method),
            sensor=_sensor(sensor, names),
            valid=_valid(valid, names),
            rounding=steps,
            floor=floors,
            crs=crs,
            transform=exponents,
            robust=loss,
            kinds=kinds_for(names, exponents, loss, sensor, steps, floors),
        )
        _check_bounds_agree(setup)
        _check_combination(setup)
        _check_floors(setup)
        return setup

    @property
    def is_kriging(self) -> bool:
        """Whether predictions are the engine's own, without bounds or another method."""
        return self.method == "kriging" and not self.bounds

    @property
    def angular(self) -> tuple[bool, ...]:
        """Which responses are angles."""
        return tuple(each == ANGLE for each in self.transform)

    @property
    def expects_faults(self) -> bool:
        """Whether the arguments suggest a stream from instruments, in which missing-value codes are looked for."""
        return self.sensor is not None or self.robust is not None or self.window is not None

    def with_sensor(self, column: str) -> "Setup":
        """This setup for readings that name their sensor in a column."""
        sensor = _sensor(column, self.responses)
        return replace(
            self,
            sensor=sensor,
            kinds=kinds_for(self.responses, self.transform, self.robust, sensor, self.rounding, self.floor),
        )

    def without_floor(self) -> "Setup":
        """This setup with `floor=None`."""
        floor = (None,) * len(self.responses)
        kinds = kinds_for(self.responses, self.transform, self.robust, self.sensor, self.rounding, floor)
        return replace(self, floor=floor, kinds=kinds)

    @property
    def needs_all_rows(self) -> bool:
        """Whether the predictor cannot work from neighbourhoods."""
        return bool(self.bounds) or isinstance(self.method, SupportVectors)

    @property
    def has_unknowns(self) -> bool:
        """Whether any parameter was left to be estimated."""
        return (
            self.covariance is None
            or has_unknowns(self.covariance)
            or any(is_free(noise) for noise in self.noise)
            or any(kind.has_unknowns for kind in self.kinds)
        )


def _for_each(value: Any, names: tuple[str, ...], what: str) -> list[Any]:
    """One value for each response, from one for all or one for each."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return [value] * len(names)
    if len(value) != len(names):
        raise InputError(f"{what} takes one value, or one for each of the {len(names)} responses")
    return list(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def _means(given: Any, names: tuple[str, ...], drift: Any) -> Floats:
    means = as_numbers(_for_each(given, names, "mean"), "mean")
    if not np.isfinite(means).all():
        raise InputError(f"mean must be finite, not {given!r}")
    if drift is not None and means.any():
        raise InputError("a known mean needs drift=None; with a drift the mean is estimated")
    return means


def _noise(given: Any) -> Parameter:
    """Unlike the other variances, a noise may be zero."""
    if isinstance(given, int | float | np.number) and given == 0:
        return 0.0
    return checked(given, "noise")


def _neighbors(given: Any) -> Neighborhood | str | None:
    if given is None or isinstance(given, Neighborhood) or (isinstance(given, str) and given == "auto"):
        return given
    if isinstance(given, np.integer):
        return Neighborhood(int(given))
    if isinstance(given, int):
        return Neighborhood(given)
    raise InputError(f"neighbors must be 'auto', None, a count or an ok.Neighborhood, not {given!r}")


def _window(given: Any) -> int | float | None:
    if given is None:
        return None
    size = times.seconds(given) if isinstance(given, str | timedelta | np.timedelta64) else given
    if not _is_number(size) or not 0 < size < np.inf:
        raise InputError(f"window must be a positive count or duration, not {given!r}")
    return int(size) if isinstance(size, int | np.integer) else float(size)


def _exponent(given: Any) -> Exponent:
    if given is None:
        return None
    if isinstance(given, str) and given in _NAMED_EXPONENTS:
        return _NAMED_EXPONENTS[given]
    if not _is_number(given) or not 0 <= given <= 2:
        raise InputError(f"transform must be 'log', 'boxcox', an exponent from 0 to 2, 'angle' or None, not {given!r}")
    return float(given)


def _rounding(given: Any) -> float | str | None:
    if given is None or (isinstance(given, str) and given in _NAMED_ASSUMPTIONS):
        return _NAMED_ASSUMPTIONS[given]
    if not _is_number(given) or not 0 < given < np.inf:
        raise InputError(f"rounding must be 'auto', a positive step, or None, not {given!r}")
    return float(given)


def _floor(given: Any) -> float | str | None:
    if given is None or (isinstance(given, str) and given in _NAMED_ASSUMPTIONS):
        return _NAMED_ASSUMPTIONS[given]
    if not _is_number(given) or given != 0:
        raise InputError(f"floor must be 'auto', 0 or None, not {given!r}; give other limits as '<0.5' or by censored=")
    return 0.0


def _loss(robust: Any) -> str | None:
    if not isinstance(robust, str | bool | None) or robust not in _LOSSES:
        raise InputError(f"robust must be True, False, 'bisquare' or 'huber', not {robust!r}")
    return _LOSSES[robust]


def _sensor(given: Any, responses: tuple[str, ...]) -> str | None:
    if given is None:
        return None
    if not isinstance(given, str) or not given:
        raise InputError(f"sensor must be the name of a column, not {given!r}")
    if given in responses:
        raise InputError(f"sensor names a column of its own, but {given!r} is a response")
    return given


def _valid(given: Any, responses: tuple[str, ...]) -> tuple[tuple[float, float], ...] | None:
    """A range for each response, from one for all or one for each."""
    if given is None:
        return None
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple) or not any(isinstance(each, list | tuple) for each in given):
        return (_valid_range(given),) * len(responses)
    ranges = _for_each(given, responses, "valid")
    return tuple(_valid_range((None, None) if each is None else each) for each in ranges)


def _valid_range(given: Any) -> tuple[float, float]:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if not is_pair or not all(end is None or _is_number(end) for end in given):
        raise InputError(f"valid must be (low, high), with None for an open end, not {given!r}")
    low = -np.inf if given[0] is None else float(given[0])
    high = np.inf if given[1] is None else float(given[1])
    if not low < high:
        raise InputError(f"valid must have its low end below its high one, not {given!r}")
    return low, high


def _bounds(given: Any) -> tuple[Bound, ...]:
    if given is None:
        return ()
    bounds = tuple(given) if isinstance(given, list | tuple) else (given,)
    if len(bounds) > MAX_BOUNDS or not all(isinstance(bound, Bound) for bound in bounds):
        raise InputError(f"bounds must be an ok.Bound, or a list of up to {MAX_BOUNDS}")
    return bounds


def _method(given: Any) -> str | SupportVectors:
    if isinstance(given, SupportVectors) or (isinstance(given, str) and given in ("kriging", "nonnegative")):
        return given
    raise InputError(f"method must be 'kriging', 'nonnegative' or ok.SupportVectors(...), not {given!r}")


def _check_bounds_agree(setup: Setup) -> None:
    for bound in setup.bounds:
        if bound.response is not None and bound.response not in setup.responses:
            raise unknown_name("response", bound.response, setup.responses)
    for first, second in permutations(setup.bounds, 2):
        if _covers(first, second) and (_above(first.lower, second.upper) or _above(second.lower, first.upper)):
            raise InputError("the bounds contradict each other: a lower limit is above an upper one")


def _covers(first: Bound, second: Bound) -> bool:
    """Whether the first bound is sure to hold for the same quantity wherever the second is enforced."""
    same_response = first.response is None or second.response is None or first.response == second.response
    if first.slope != second.slope or not same_response or first.at is not None:
        return False
    # Without `at`, a bound on values holds everywhere, but one on a slope only at the default points.
    return first.slope is None or second.at is None


def _above(lower: float | None, upper: float | None) -> bool:
    return lower is not None and upper is not None and lower > upper


def _check_floors(setup: Setup) -> None:
    for floor, exponent in zip(setup.floor, setup.transform, strict=True):
        if floor != 0:
            continue
        if not setup.is_kriging:
            raise InputError("floor=0 combines with kriging alone, and not with bounds or another method")
        if exponent == 0:
            raise InputError("a logarithm never reaches a floor; with floor=0 use transform='boxcox', or none")
        if exponent is None and setup.drift is None:
            raise InputError("with floor=0 a known mean is on a Box-Cox scale, so give its exponent as transform")


def _check_combination(setup: Setup) -> None:
    """Refuse arguments that are valid alone, but not together."""
    method = setup.method
    responses = len(setup.responses)
    transformed = any(exponent is not None for exponent in setup.transform)
    if setup.bounds and (transformed or method != "kriging"):
        raise InputError("bounds combine with kriging alone, and not with a transform")
    if setup.needs_all_rows and isinstance(setup.neighbors, Neighborhood):
        raise InputError("bounds and support vectors use every observation, so they take no neighbourhood")
    if isinstance(method, SupportVectors):
        if transformed or setup.robust:
            raise InputError("support vectors have no variance to transform back or to judge outliers by")
        if any(given is not None and np.size(given) not in (1, responses) for given in (method.C, method.epsilon)):
            raise InputError(f"C and epsilon take one value, or one for each of the {responses} responses")
    if method == "nonnegative" and (responses > 1 or setup.drift not in AT_MOST_CONSTANT_DRIFTS):
        raise InputError("non-negative weights need one response, and a known or constant mean")
    if any(setup.angular) and method != "kriging":
        raise InputError("angles have no order for non-negative weights to keep; use method='kriging'")
    if any(setup.angular) and setup.drift is None:
        raise InputError("the mean direction of an angle is always estimated, so it takes no drift=None or known mean")
    noise_given = any(isinstance(noise, float) and noise != 0 for noise in setup.noise)
    if "boxcox" in setup.transform and (setup.drift is None or noise_given):
        raise InputError(
            "a known mean or a given noise is on the transformed scale, so 'boxcox' needs them left out; give the "
            "exponent"
        )
