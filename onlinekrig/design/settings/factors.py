"""The kinds of factor: ranges with or without steps, ordered levels, and categories.

A checked factor is a `Range` if its values are numbers on a scale, and else a list of levels.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from onlinekrig.aliases import Level
from onlinekrig.arrays import Array, Floats
from onlinekrig.design.settings.axes import Axis, Listed, Stepped
from onlinekrig.design.settings.fidelity import Fidelity, Versions
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import as_numbers, is_number, label

MAX_LEVELS = 1000
LARGEST_NUMBER = 1e100  # squares and products of smaller numbers stay finite
_LARGEST_INTEGER = 2**53  # beyond it, a float skips whole numbers
_MOST_STEPS = 1e12  # from zero to an end of a range; finer steps would drown in round-off
_ROUND_OFF = 1e-13  # relative; a number this near to a setting is that setting


def is_real(value: object) -> bool:
    """Whether this is a number of Python or NumPy. Text that spells a number is not."""
    return isinstance(value, int | float | np.number)


@dataclass(frozen=True)
class Range:
    """A numeric factor of a `Study`, with both ends included.

    In a study's space, `(low, high)` is short for a continuous range and `range(...)` for an integer one.

    Parameters
    ----------
    low, high : float
        The least and the greatest value, in the factor's own units. `low` must be below `high`.
    log : bool, default False
        Search and model the factor on a logarithmic scale. `low` must then be positive.
    integer : bool, default False
        Suggest only whole numbers. Both ends must then be whole.
    step : float, optional
        Suggest only `low`, `low + step` and so on, as far as `high` allows. Results may lie between the steps.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> space = {"rate": ok.Range(1e-4, 1, log=True), "layers": ok.Range(1, 8, integer=True)}
    >>> (trial,) = ok.Study(space, seed=0).ask()
    >>> 1e-4 <= trial.params["rate"] <= 1, type(trial.params["layers"])
    (True, <class 'int'>)
    >>> sorted(trial.params["salt"] for trial in ok.Study({"salt": ok.Range(0.1, 0.4, step=0.1)}).ask(4))
    [0.1, 0.2, 0.3, 0.4]
    """

    low: float
    high: float
    log: bool = False
    integer: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        are_numbers = all(is_real(end) and abs(end) < LARGEST_NUMBER for end in (self.low, self.high))
        if not are_numbers or not self.low < self.high:
            raise InputError(f"a range needs finite numbers with low < high, not ({self.low!r}, {self.high!r})")
        if self.log and self.low <= 0:
            raise InputError(f"a log-scaled range must be positive, not from {self.low}")
        if self.integer and not all(end % 1 == 0 and abs(end) <= _LARGEST_INTEGER for end in (self.low, self.high)):
            raise InputError(f"an integer range needs whole ends, not ({self.low}, {self.high})")
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))
        if self.step is not None:
            _check_step(self, self.step)
            object.__setattr__(self, "step", float(self.step))

    def to_unit(self, values: Floats) -> Floats:
        """Map values of the factor to the unit interval, in which a study searches.

        Parameters
        ----------
        values : ndarray
            Values in the factor's own units, of any shape.

        Returns
        -------
        ndarray
            Of the same shape. An integer or a step maps to the middle of its share of [0, 1], and a value
            outside the range may map outside it.
        """
        return axis_of(self).to_unit(values)

    def from_unit(self, unit: Floats) -> Floats:
        """Map places in the unit interval to values of the factor.

        Parameters
        ----------
        unit : ndarray
            Places in [0, 1], of any shape. One outside it gives the nearer end.

        Returns
        -------
        ndarray
            Values within the range, of the same shape, and rounded if the factor is an integer or has a step.
        """
        return axis_of(self).from_unit(unit)


@dataclass(frozen=True)
class Ordered:
    """A factor of a `Study` whose levels have an order, so that a result also tells about the levels next to it.

    Parameters
    ----------
    levels : sequence of numbers, or of str
        From 2 to 1,000 levels. Numbers lie as far apart as their values, and constraints may name such a
        factor. Words lie evenly, in the order given.
    log : bool, default False
        Place positive numbers by their logarithms, which suits a series such as 0.01, 0.1, 1.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> space = {"dose": ok.Ordered([1, 2, 5, 10]), "speed": ok.Ordered(["low", "mid", "high"])}
    >>> sorted(trial.params["dose"] for trial in ok.Study(space).ask(4))
    [1, 2, 5, 10]
    """

    levels: Sequence[Level]
    log: bool = False

    def __post_init__(self) -> None:
        if not _is_listing(self.levels) or len(self.levels) < 2:
            raise InputError(f"ordered levels are a list of 2 to {MAX_LEVELS} numbers or words")
        levels = _distinct_levels(self.levels)
        if self.log and not (_are_numbers(levels) and min(levels) > 0):
            raise InputError("log-scaled levels must be positive numbers")
        object.__setattr__(self, "levels", tuple(levels))


@dataclass(frozen=True)
class ListedRange(Range):
    """What `Ordered` numbers are inside a study: a range that can be set only to some values."""

    values: tuple[float, ...] = ()  # ascending


class RankedLevels(list[Any]):
    """What `Ordered` words are inside a study: levels that the search places evenly, in their order."""


Factor: TypeAlias = Range | Ordered | Fidelity | tuple[float, float] | range | Sequence[Level | None] | Array
"""One factor of a study: a `Range`, `Ordered` levels, a pair, a `range`, a list of levels, or a `Fidelity`."""


def axis_of(factor: Range) -> Axis:
    """How a range lies on the unit interval."""
    if isinstance(factor, ListedRange):
        return Listed(factor.values, factor.log)
    if factor.step or factor.integer:
        return Stepped(factor.low, factor.high, factor.step or 1.0, factor.log)
    return Axis(factor.low, factor.high, factor.log)


def checked_factor(name: str, given: Any) -> Range | list[Any]:
    """A `Range`, or a list of levels, from any way of writing a factor."""
    if isinstance(given, Fidelity):
        given = list(given.costs)
    try:
        if isinstance(given, Range | RankedLevels):
            return given
        if isinstance(given, Ordered):
            levels: list[Any] = list(given.levels)
            if _are_numbers(levels):
                return ListedRange(min(levels), max(levels), given.log, values=tuple(sorted(levels)))
            return RankedLevels(levels)
        if isinstance(given, range) and len(given) > 1:
            low, high = sorted((given[0], given[-1]))
            return Range(low, high, integer=True, step=None if abs(given.step) == 1 else abs(given.step))
        if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], str):
            return Range(*given)
        if not _is_listing(given):
            raise InputError(f"give (low, high), an ok.Range, an ok.Ordered, or a list of 1 to {MAX_LEVELS} levels")
        return _distinct_levels(given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def factor_spec(factor: Range | list[Any]) -> Any:
    """A checked factor as JSON."""
    if isinstance(factor, ListedRange):
        return {"ordered": list(factor.values), "log": factor.log}
    if isinstance(factor, RankedLevels):
        return {"ordered": list(factor), "log": False}
    if isinstance(factor, Range):
        return {key: value for key, value in vars(factor).items() if value is not None}
    return factor


def factor_from_spec(spec: Any) -> Any:
    """The factor that `factor_spec` wrote."""
    if not isinstance(spec, Mapping):
        return spec
    if "costs" in spec:
        return Versions.factor_of(spec)
    return Ordered(spec["ordered"], spec["log"]) if "ordered" in spec else Range(**spec)


def checked_number(name: str, factor: Range, axis: Axis, value: Any) -> int | float:
    """A plain number. It may lie between the steps, or outside the range."""
    given = as_numbers(value, name)
    is_finite = given.ndim == 0 and abs(given) < LARGEST_NUMBER
    if not is_finite or (factor.log and given <= 0) or (factor.integer and given % 1 != 0):
        kind = "whole" if factor.integer else "finite"
        if factor.log:
            kind += ", positive"
        raise InputError(f"{name} = {str(value)[:80]} must be a {kind} number")
    number = float(given)
    if factor.integer:
        return int(number)
    if axis.count:  # 0.1 + 0.2 is the setting 0.3
        setting = float(axis.from_unit(axis.to_unit(given)))
        if math.isclose(number, setting, rel_tol=_ROUND_OFF):
            return axis.plain(setting)
    return number


def checked_level(name: str, levels: list[Any], value: Any) -> Any:
    """The level as it was declared, however the value spells it."""
    labels = [label(level) for level in levels]
    wanted = label(value)
    if wanted not in labels and is_number(value):  # a sheet may write the level 2.5 as "2.50"
        wanted = label(float(value))
    if wanted not in labels:
        raise unknown_name(f"level of {name}", value, labels)
    return levels[labels.index(wanted)]


def _check_step(factor: Range, step: Any) -> None:
    if not is_real(step) or not 0 < step < LARGEST_NUMBER:
        raise InputError(f"a step must be a positive number, not {step!r}")
    if factor.integer and step % 1 != 0:
        raise InputError(f"an integer range needs a whole step, not {step}")
    if not factor.integer and max(abs(factor.low), abs(factor.high)) > _MOST_STEPS * step:
        raise InputError(f"the step {step} is too fine for numbers of this size; leave it out")
    if Stepped(factor.low, factor.high, float(step), factor.log).count < 2:
        raise InputError(f"the step {step} is wider than the range from {factor.low:g} to {factor.high:g}")


def _is_listing(given: Any) -> bool:
    is_sequence = isinstance(given, list | tuple | range) or (isinstance(given, np.ndarray) and given.ndim > 0)
    return is_sequence and 1 <= len(given) <= MAX_LEVELS


def _distinct_levels(given: Any) -> list[Any]:
    levels = [level.item() if isinstance(level, np.generic) else level for level in given]
    if not all(map(_fits_json, levels)) or len(set(map(label, levels))) < len(levels):
        raise InputError("levels must be distinct texts or numbers")
    return levels


def _are_numbers(levels: list[Any]) -> bool:
    return all(type(level) in (int, float) for level in levels)


def _fits_json(level: object) -> bool:
    if isinstance(level, float):
        return math.isfinite(level)
    return level is None or isinstance(level, str | int)
