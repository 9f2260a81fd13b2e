"""Asking with some factors held, and the best settings for such a context."""

from collections.abc import Mapping, Sequence
from typing import Any

from onlinekrig.design.bench.sheet_digits import Shortener
from onlinekrig.design.choosing.advisor import Advisor
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.trials import WAITING, Trial, with_status
from onlinekrig.errors import InputError, unknown_name


def held_for(
    advisor: Advisor,
    trials: Sequence[Trial],
    fixed: Mapping[str, Any] | None,
    same: str | Sequence[str],
    digits: int | None,
) -> Advisor:
    """The advisor for one ask. The factors in `same` are held as in the one run that it would choose next."""
    advisor = advisor.holding(fixed)
    names = _names(advisor.plan, same)
    first = advisor.suggest(trials, 1) if names else []
    if not first:
        return advisor
    params = Shortener(advisor.plan, digits).shortened(first[0].params, trials)
    return advisor.holding({name: params[name] for name in names})


def check_repeat(plan: StudyPlan, earlier: Sequence[Trial], fixed: Mapping[str, Any] | None) -> None:
    """Refuse a key that was used for other values. A trial that has ended may have been corrected since."""
    for trial in with_status(earlier, *WAITING):
        for name, value in plan.space.some_checked(fixed or {}).items():
            if trial.params[name] != value:
                raise InputError(
                    f"the key {trial.key!r} was used for trials with {name} = {trial.params[name]}; give another key"
                )


def fixed_in(texts: Sequence[str]) -> dict[str, str]:
    """The values by factor in texts such as "oven=135", as the shell and a URL give them."""
    fixed: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"write a fixed factor as NAME=VALUE, not {text!r}")
        if name in fixed:
            raise InputError(f"{name} is fixed twice")
        fixed[name] = value
    return fixed


def _names(plan: StudyPlan, same: str | Sequence[str]) -> list[str]:
    if not isinstance(same, str | list | tuple):
        raise InputError("same must name factors, as in ['oven']")
    names = [same] if isinstance(same, str) else list(same)
    for name in names:
        if name not in plan.space.names:
            raise unknown_name("factor", name, plan.space.names)
    return names
