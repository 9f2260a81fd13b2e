"""What a study's runs are for: its goals, checked, as plain data and in words."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.settings.space import LARGEST_NUMBER, is_real
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.inference.variation.distributions import Distributions

DIRECTIONS = ("minimize", "maximize")
GOALS = (*DIRECTIONS, "explore", "max_variance")
SIDES = ("above", "below")
MAX_GOALS = 4  # with more, nearly every trial is on the front, and the hypervolume takes too many boxes
DEFAULT_RESPONSE = "value"


@dataclass(frozen=True, repr=False)
class Contour:
    """The goal of a `Study` that seeks where the response crosses a level.

    Parameters
    ----------
    level : float
        The level, in the response's units.
    distributions : mapping, optional
        By factor, as for `Model.sensitivity`. The runs then go where `Study.failure_probability` is most in
        doubt. The study's ranges should hold all but a small part of that probability.
    fails : {"above", "below"}, default "above"
        On which side of the level the response fails.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> study = ok.Study({"x": (0.0, 1.0)}, ok.Contour(0.25), noise=0, seed=0)
    >>> for _ in range(8):
    ...     (trial,) = study.ask()
    ...     _ = study.tell(trial, trial.params["x"] ** 2)
    >>> round(study.exceedance(), 1)  # the share of the space that is above the level
    0.5
    """

    level: float
    distributions: Distributions | None = field(default=None, hash=False)
    fails: str = "above"

    def __post_init__(self) -> None:
        if not is_real(self.level) or not np.isfinite(self.level):
            raise InputError(f"a contour's level must be a finite number, not {self.level!r}")
        if self.fails not in SIDES:
            raise InputError(f"a response fails 'above' or 'below' its contour, not {self.fails!r}")

    def __repr__(self) -> str:
        given = {"level": self.level} | _further_keys(self)
        return f"Contour({', '.join(f'{name}={value!r}' for name, value in given.items())})"


def _further_keys(contour: Contour) -> dict[str, Any]:
    """Those that are not at their defaults, so that a plain contour is stored as it always was."""
    keys: dict[str, Any] = {} if contour.distributions is None else {"distributions": contour.distributions}
    return keys if contour.fails == "above" else keys | {"fails": contour.fails}


@dataclass(frozen=True)
class Target:
    """The goal of a `Study` that seeks a run whose response comes as near as possible to a value.

    One such run is enough. To find all the places where the response has that value, use a `Contour`.

    Parameters
    ----------
    value : float
        The value, in the response's units.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> study = ok.Study({"x": (0.0, 1.0)}, ok.Target(0.25), noise=0, seed=0)
    >>> for _ in range(8):
    ...     (trial,) = study.ask()
    ...     _ = study.tell(trial, trial.params["x"] ** 2)
    >>> round(study.best.params["x"], 2)
    0.5
    """

    value: float

    def __post_init__(self) -> None:
        if not is_real(self.value) or not abs(self.value) < LARGEST_NUMBER:
            raise InputError(f"a target must be a finite number, not {self.value!r}")


Aim: TypeAlias = str | Target
"""What is wanted of one response: "minimize", "maximize" or a `Target`."""

Goal: TypeAlias = str | Contour | Target | Mapping[str, Aim]
"""The goal of a study, or an aim for each of several responses."""


def checked_goal(goal: object, response: str) -> tuple[Goal, str]:
    """The goal and the main response. A mapping names its responses, and with one entry it is a plain goal."""
    if isinstance(goal, Contour | Target) or (isinstance(goal, str) and goal in GOALS):
        return goal, response
    if not isinstance(goal, Mapping):
        raise InputError(f"{unknown_name('goal', goal, GOALS)}, or ok.Contour(level), ok.Target(value) or a mapping")
    if not 1 <= len(goal) <= MAX_GOALS:
        raise InputError(f"a study takes 1 to {MAX_GOALS} goals, not {len(goal)}; further responses can have limits")
    for name, aim in goal.items():
        if not isinstance(aim, Target) and not (isinstance(aim, str) and aim in DIRECTIONS):
            raise InputError(f"the goal of {name} must be 'minimize', 'maximize' or a target, not {aim!r}")
    first = next(iter(goal))
    if response not in (DEFAULT_RESPONSE, first):
        raise InputError(f"the goals name their responses, so leave out the response {response!r}")
    return (dict(goal) if len(goal) > 1 else goal[first]), first


def aims_of(goal: Goal, response: str) -> dict[str, Aim]:
    """What is wanted of each response. It is empty for a goal that seeks no best run."""
    if isinstance(goal, Mapping):
        return dict(goal)
    if isinstance(goal, Target) or (isinstance(goal, str) and goal in DIRECTIONS):
        return {response: goal}
    return {}


def cost_of(aim: Aim, values: Floats) -> Floats:
    """The values of a response, turned so that lower is better."""
    if isinstance(aim, Target):
        return np.abs(values - aim.value)
    return -values if aim == "maximize" else values


def goal_to_spec(goal: Goal) -> Any:
    """A goal as JSON."""
    if isinstance(goal, Contour):
        return {"contour": float(goal.level), **_further_keys(goal)}
    if isinstance(goal, Target):
        return {"target": float(goal.value)}
    if isinstance(goal, Mapping):
        return {name: goal_to_spec(aim) for name, aim in goal.items()}
    return goal


def goal_from_spec(spec: Any) -> Any:
    """The reverse of `goal_to_spec`. A response may be named "target", as its aim is never a number."""
    if not isinstance(spec, Mapping):
        return spec
    if is_real(spec.get("contour")):
        return Contour(spec["contour"], spec.get("distributions"), spec.get("fails", "above"))
    if is_real(spec.get("target")):
        return Target(spec["target"])
    return {name: goal_from_spec(aim) for name, aim in spec.items()}


def in_words(aims: Mapping[str, Aim]) -> str:
    """Such as "maximize yield, bring pH to 7"."""
    return ", ".join(
        f"bring {name} to {aim.value:.12g}" if isinstance(aim, Target) else f"{aim} {name}"
        for name, aim in aims.items()
    )
