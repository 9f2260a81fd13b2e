"""From the options of `onlinekrig study` to a spec and to results.

Each function imports the library when it runs, since help must not wait for NumPy or pydantic.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from onlinekrig.cli.options import TableOptions, listed
from onlinekrig.errors import InputError, unknown_name

if TYPE_CHECKING:
    from onlinekrig.design.study_spec import StudySpec

# It has no leading zero, which marks a code such as 007, and no more digits than a float keeps.
_PLAIN_NUMBER = re.compile(r"[-+]?((0|[1-9][0-9]{0,14})(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")
# A response may be called "target" or "contour" too, so what follows the name decides.
_NAMED_GOAL = re.compile(r"(?!\s*(target|contour)\s*=).+=.*|.+=\s*(minimize|maximize|target\s*=.*)\s*")
_ORDERED = re.compile(r"(?P<levels>.*,.*?)\s*:\s*ordered(?P<log>\s*:\s*log)?")

DISTRIBUTION_HELP = "Repeat it: how a factor varies, as in 'x=normal(10, 2)', kind=a:0.7,b:0.3, or x=5 to hold it."


@dataclass
class StudyOptions(TableOptions):
    """The options of `onlinekrig study new`."""

    factor: Annotated[
        list[str] | None,
        Option(metavar="NAME=...", help="Repeat it: name=low:high[:log][:int][:step=5], or name=a,b,c[:ordered]."),
    ] = None
    fidelity: Annotated[
        str | None,
        Option(metavar="NAME=A:COST,B:COST", help="A cheap version and the real one, as in by=model:1,bench:10."),
    ] = None
    goal: Annotated[
        list[str] | None,
        Option(
            help="minimize (the default), maximize, explore, max_variance, contour=LEVEL or target=VALUE. "
            "For several goals repeat it, as in --goal yield=maximize --goal pH=target=7."
        ),
    ] = None
    response: Annotated[str | None, Option(metavar="NAME", help="What is measured. The default is value.")] = None
    noise: Annotated[
        float | None, Option(help="The variance of a result; 0 if runs repeat exactly. The default is to estimate it.")
    ] = None
    seed: Annotated[int | None, Option(help="Makes the suggestions repeatable.")] = None
    constraint: Annotated[
        list[str] | None, Option(metavar="TEXT", help="Repeat it: a linear rule such as 'a + 2*b <= 1'.")
    ] = None
    limit: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW:HIGH", help="Repeat it: another response and its bounds; one may be left out."),
    ] = None
    candidates: Annotated[str | None, Option(metavar="TABLE", help="Suggest only the rows of this table.")] = None
    initial: Annotated[int | None, Option(help="The number of space-filling trials at the start.")] = None
    expire_after: Annotated[
        str | None, Option(metavar="DURATION", help="Stop waiting for a pending trial after this long, as in 2d.")
    ] = None
    spec: Annotated[Path | None, Option(help="A TOML or JSON file that describes the study.")] = None
    distribution: Annotated[list[str] | None, Option(metavar="NAME=...", help=DISTRIBUTION_HELP)] = None
    fails_above: Annotated[
        float | None, Option(metavar="LEVEL", help="The goal is the probability of a response above this.")
    ] = None
    fails_below: Annotated[
        float | None, Option(metavar="LEVEL", help="The goal is the probability of a response below this.")
    ] = None


def spec_of(options: StudyOptions) -> "StudySpec":
    """The spec that the options and the --spec file make up together."""
    from onlinekrig.design.study_spec import StudySpec
    from onlinekrig.storage.spec import read_document, validate

    document: Any = {} if options.spec is None else read_document(options.spec)
    given = _given_keys(options)
    keys = list(given)
    if options.candidates is not None:
        keys.append("candidates")
    for key in keys:
        if key in document:
            raise InputError(f"{key} is given both in {options.spec} and as an option; keep one")
    try:
        spec = validate(StudySpec, document | given)
    except InputError as error:
        raise InputError(f"{options.spec}: {error}" if options.spec else str(error)) from None
    if options.candidates is not None:
        from onlinekrig.cli.study_candidates import with_candidates

        spec = with_candidates(spec, options.candidates, options.style())
    if spec.space is None and spec.candidates is None:
        raise InputError("a study needs --factor, --candidates, or a --spec file that has a space")
    return spec


def factors_of(texts: Sequence[str]) -> dict[str, Any]:
    """The factors that `--factor` options give, as `Study` takes them."""
    from onlinekrig.design.settings.factors import factor_from_spec

    return {name: factor_from_spec(_factor(name, text)) for name, text in _named(texts, "--factor").items()}


def values_of(texts: Sequence[str], responses: Sequence[str], flag: str = "--value") -> dict[str, float | str]:
    """From `--value 3.2`, which is the first response, `--value name=3.2` and `--value 'name=<0.5'`."""
    from onlinekrig.field.limits import speaks_of_limit

    is_named = ["=" in text and not text.startswith(("<", ">")) for text in texts]
    named = _named([text if has else f"{responses[0]}={text}" for text, has in zip(texts, is_named, strict=True)], flag)
    for name in named:
        if name not in responses:
            raise unknown_name("response", name, responses)
    return {name: text if speaks_of_limit(text) else _number(text, f"{flag} {name}") for name, text in named.items()}


def distributions_of(texts: Sequence[str] | None) -> dict[str, str]:
    """From `--distribution NAME=TEXT`."""
    return _named(texts, "--distribution")


def _given_keys(options: StudyOptions) -> dict[str, Any]:
    """The keys of a spec that options set, but for the candidates."""
    factors = {name: _factor(name, text) for name, text in _named(options.factor, "--factor").items()}
    if options.fidelity is not None:
        ((name, text),) = _named([options.fidelity], "--fidelity").items()
        if name in factors:
            raise InputError(f"{name} is named by both --factor and --fidelity")
        factors[name] = _fidelity(name, text)
    limits = {name: _limit(name, text) for name, text in _named(options.limit, "--limit").items()}
    keys: dict[str, Any] = {
        "space": factors or None,
        "limits": limits or None,
        "goal": _goals(options.goal) if options.goal else None,
        "constraints": options.constraint or None,
        "expire_after": None if options.expire_after is None else _numbers_or_texts([options.expire_after])[0],
        "response": options.response,
        "noise": options.noise,
        "seed": options.seed,
        "initial": options.initial,
    }
    keys["goal"] = _with_distributions(keys["goal"], options)
    return {key: value for key, value in keys.items() if value is not None}


def _with_distributions(goal: Any, options: StudyOptions) -> Any:
    """The goal, or the contour that the options about a probability of failure make."""
    levels = {"above": options.fails_above, "below": options.fails_below}
    sides = [side for side, level in levels.items() if level is not None]
    if not sides and not options.distribution:
        return goal
    is_contour = isinstance(goal, dict) and isinstance(goal.get("contour"), float)
    if len(sides) + (goal is not None) != 1 or (goal is not None and not is_contour):
        raise InputError(
            "for a probability of failure, give one of --fails-above, --fails-below and --goal contour=LEVEL"
        )
    contour = goal or {"contour": levels[sides[0]], "fails": sides[0]}
    return contour | {"distributions": distributions_of(options.distribution)}


def _named(texts: Sequence[str] | None, flag: str) -> dict[str, str]:
    """What follows the equals sign in each NAME=..., by name."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, equals, rest = (part.strip() for part in text.partition("="))
        if not name or not equals:
            raise InputError(f"{flag} {text}: write it as NAME=...")
        if name in found:
            raise InputError(f"{flag} names {name} twice")
        found[name] = rest
    return found


def _number(text: str, where: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{where}: {text!r} is not a number") from None


def _numbers_or_texts(texts: Sequence[Any]) -> list[Any]:
    """Numbers if all are written as plain numbers, and else the texts."""
    stripped = [str(text).strip() for text in texts]
    if not all(map(_PLAIN_NUMBER.fullmatch, stripped)):
        return stripped
    return [int(text) if text.lstrip("+-").isdigit() else float(text) for text in stripped]


def _factor(name: str, text: str) -> Any:
    """The spec of levels such as "a,b,c" or "1,2,5:ordered", or of a range such as "1:100:log"."""
    from onlinekrig.design.settings.factors import Ordered, Range, checked_factor, factor_spec

    ordered = _ORDERED.fullmatch(text)
    if "," in text and all(listed(text)) and not ordered:
        return _numbers_or_texts(listed(text))
    parts = [part.strip() for part in text.split(":")]
    steps = [part.removeprefix("step=") for part in parts[2:] if part.startswith("step=")]
    modifiers = {part for part in parts[2:] if not part.startswith("step=")}
    try:
        if ordered and all(listed(ordered["levels"])):
            levels = Ordered(_numbers_or_texts(listed(ordered["levels"])), log=bool(ordered["log"]))
            return factor_spec(checked_factor(name, levels))
        if "," not in text and len(parts) >= 2 and len(steps) <= 1 and modifiers <= {"log", "int"}:
            low, high, *step = (_number(part, text) for part in parts[:2] + steps)
            return factor_spec(Range(low, high, "log" in modifiers, "int" in modifiers, *step))
    except InputError as error:
        raise InputError(f"--factor {name}: {error}") from None
    raise InputError(
        f"--factor {name}={text}: write low:high, low:high:log, low:high:int, low:high:step=5, "
        "or levels as a,b,c or a,b,c:ordered"
    )


def _fidelity(name: str, text: str) -> dict[str, list[Any]]:
    """The spec of versions and their costs, such as "model:1,bench:10"."""
    parts = [part.rpartition(":") for part in listed(text)]
    if len(parts) != 2 or not all(version.strip() for version, _, _ in parts):
        raise InputError(f"--fidelity {name}={text}: write two versions with their costs, as in model:1,bench:10")
    versions, _, costs = zip(*parts, strict=True)
    return {"versions": _numbers_or_texts(versions), "costs": [_number(cost, f"--fidelity {name}") for cost in costs]}


def _limit(name: str, text: str) -> dict[str, float]:
    if text.count(":") != 1:
        raise InputError(f"--limit {name}={text}: write low:high, low: or :high")
    ends = zip(("low", "high"), text.split(":"), strict=True)
    return {end: _number(part, f"--limit {name}") for end, part in ends if part.strip()}


def _goals(texts: Sequence[str]) -> str | dict[str, Any]:
    """One plain goal, or else NAME=GOAL for each response."""
    named = [text for text in texts if _NAMED_GOAL.fullmatch(text)]
    if len(named) == len(texts):
        return {name: _goal(text) for name, text in _named(texts, "--goal").items()}
    goals = [_goal(text) for text in texts if text not in named]
    if len(set(texts)) > 1:
        raise InputError("each of several goals needs its response: --goal yield=maximize --goal pH=target=7")
    return goals[0]


def _goal(text: str) -> str | dict[str, float]:
    from onlinekrig.design.goals import GOALS

    kind, equals, number = (part.strip() for part in text.partition("="))
    if equals and kind in ("contour", "target"):
        return {kind: _number(number, f"--goal {kind}")}
    if text not in GOALS:
        raise unknown_name("goal", text, [*GOALS, "contour=LEVEL", "target=VALUE"])
    return text
