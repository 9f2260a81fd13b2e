"""From the options of `onlinekrig study` to a spec and to results."""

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

_PLAIN_NUMBER = re.compile(r"[-+]?((0|[1-9][0-9]{0,14})(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")


@dataclass
class StudyOptions(TableOptions):
    factor: Annotated[
        list[str] | None, Option(metavar="NAME=...", help="Repeat it: name=low:high[:log][:int], or name=a,b,c.")
    ] = None
    goal: Annotated[
        str | None, Option(help="minimize (the default), maximize, explore, max_variance or contour=LEVEL.")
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


def spec_of(options: StudyOptions) -> "StudySpec":
    from onlinekrig.design.study_spec import StudySpec
    from onlinekrig.storage.spec import read_document, validate

    document: Any = {} if options.spec is None else read_document(options.spec)
    flags: dict[str, Any] = {
        "space": {name: _factor(name, text) for name, text in _named(options.factor, "--factor").items()} or None,
        "limits": {name: _limit(name, text) for name, text in _named(options.limit, "--limit").items()} or None,
        "goal": options.goal and _goal(options.goal),
        "constraints": options.constraint or None,
        "expire_after": options.expire_after and _typed([options.expire_after])[0],
        **{key: getattr(options, key) for key in ("response", "noise", "seed", "initial")},
    }
    given = {key: value for key, value in flags.items() if value is not None}
    for key in [*given, *["candidates"] * (options.candidates is not None)]:
        if key in document:
            raise InputError(f"{key} is given both in {options.spec} and as an option; keep one")
    try:
        spec = validate(StudySpec, document | given)
    except InputError as error:
        raise InputError(f"{options.spec}: {error}" if options.spec else str(error)) from None
    if options.candidates is not None:
        spec = _with_candidates(options.candidates, spec, options)
    if spec.space is None and spec.candidates is None:
        raise InputError("a study needs --factor, --candidates, or a --spec file that has a space")
    return spec


def values_of(texts: Sequence[str], responses: Sequence[str]) -> dict[str, float]:
    """From `--value 3.2`, which is the first response, and `--value name=3.2`."""
    named = _named([text if "=" in text else f"{responses[0]}={text}" for text in texts], "--value")
    for name in named:
        if name not in responses:
            raise unknown_name("response", name, responses)
    return {name: _number(text, f"--value {name}") for name, text in named.items()}


def _named(texts: Sequence[str] | None, flag: str) -> dict[str, str]:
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


def _typed(texts: Sequence[Any]) -> list[Any]:
    """Numbers if all are written as plain numbers, which a code such as 007 is not."""
    stripped = [str(text).strip() for text in texts]
    if not all(map(_PLAIN_NUMBER.fullmatch, stripped)):
        return stripped
    return [int(text) if text.lstrip("+-").isdigit() else float(text) for text in stripped]


def _factor(name: str, text: str) -> Any:
    if "," in text and all(listed(text)):
        return _typed(listed(text))
    parts = [part.strip() for part in text.split(":")]
    if "," in text or len(parts) < 2 or not set(parts[2:]) <= {"log", "int"}:
        raise InputError(f"--factor {name}={text}: write low:high, low:high:log, low:high:int, or levels as a,b,c")
    low, high = (_number(part, f"--factor {name}") for part in parts[:2])
    from onlinekrig.design.space import Range

    try:
        return vars(Range(low, high, "log" in parts, "int" in parts))
    except InputError as error:
        raise InputError(f"--factor {name}: {error}") from None


def _limit(name: str, text: str) -> dict[str, float]:
    if text.count(":") != 1:
        raise InputError(f"--limit {name}={text}: write low:high, low: or :high")
    ends = zip(("low", "high"), text.split(":"), strict=True)
    return {end: _number(part, f"--limit {name}") for end, part in ends if part.strip()}


def _goal(text: str) -> Any:
    from onlinekrig.design.plan import GOALS

    if text.startswith("contour="):
        return {"contour": _number(text.removeprefix("contour="), "--goal contour")}
    if text not in GOALS:
        raise unknown_name("goal", text, [*GOALS, "contour=LEVEL"])
    return text


def _with_candidates(source: str, spec: "StudySpec", options: TableOptions) -> "StudySpec":
    """Without a space, every column is a factor, but for the responses and a sheet's own columns."""
    from onlinekrig.storage.spec import validate
    from onlinekrig.tables import numbers, reading
    from onlinekrig.tables.style import NUMBER, TEXT, Column, folded
    from onlinekrig.tables.values import Values

    others = set(map(folded, ("", "id", "status", "reason", spec.response, *spec.limits)))
    table = reading.open_table(source, dict.fromkeys(spec.space or (), Column()), options.style())
    wanted = dict.fromkeys(spec.space or [name for name in table.names if folded(name) not in others], TEXT)
    for name, cells in table.select(wanted).items():
        texts = [text for cell in cells if (text := str(cell).strip()).lower() not in numbers.MISSING]
        if all(numbers.readings(text) and not re.match(r"0\d|\d{16}", text) for text in texts):
            wanted[name] = NUMBER
    found, columns = Values(wanted, options.style()).read(table), {}
    reading.warn_of(table.origin)
    for name in wanted:
        if name not in found:
            raise table.lacks(name)
        columns[name] = found[name].tolist()
        for row, cell in enumerate(columns[name]):
            if cell is None or cell != cell:
                raise InputError(f"{table.origin.at(row)}: {name} is empty")
        written = table.select(wanted)[name]
        if wanted[name] == NUMBER and not any(re.search(r"[.,]\d{1,2}$|[eE]", str(cell)) for cell in written):
            columns[name] = [int(cell) if cell.is_integer() else cell for cell in columns[name]]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if not rows:
        raise InputError(f"{source} lists no candidate")
    space = spec.model_dump()["space"] or {name: _spanning(column) for name, column in columns.items()}
    return validate(type(spec), spec.model_dump() | {"space": space, "candidates": rows})


def _spanning(column: list[Any]) -> Any:
    """Unlike in `Study`, text is a level even where it could be read as a number."""
    if isinstance(column[0], str) or min(column) == max(column):
        return list(dict.fromkeys(column))
    return {"low": min(column), "high": max(column), "integer": all(isinstance(cell, int) for cell in column)}
