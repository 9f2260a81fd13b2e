"""What a reader is told: how the table is written, and which columns are wanted."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.tables.text import check_encoding

SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}
CHOICES = {"separator": tuple(SEPARATORS), "decimal": ("point", "comma"), "dates": ("dmy", "mdy", "ymd", "excel")}
_SYNONYMS = {mark: name for name, mark in SEPARATORS.items()} | {".": "point", "\\t": "tab"}


class Ambiguous(InputError):
    """The table can be read in two ways. The message names the option that settles it."""


class TooLarge(InputError):
    """The table is past a limit."""


@dataclass
class Style:
    """What is None is detected. `in_query` makes messages name query parameters, not options."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: Sequence[str] = ()
    sheet: str | None = None
    in_query: bool = False

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            if (given := getattr(self, option)) is not None:
                setattr(self, option, choice := _SYNONYMS.get(given, given.lower()))
                if choice not in choices:
                    raise unknown_name(f"choice for {option}", given, choices)
        if self.encoding is not None:
            check_encoding(self.encoding)
        self.missing = [each.strip() for text in self.missing for each in text.split(",")]

    def option(self, name: str, *values: str) -> str:
        return " or ".join(f"?{name}={value}" if self.in_query else f"--{name} {value}" for value in values)


class Bounds(NamedTuple):
    size: int = 1 << 30  # bytes, before and after decompression
    rows: int = 20_000_000
    cells: int = 100_000_000

    def check(self, source: str, size: int = 0, rows: int = 0, cells: int = 0) -> None:
        for unit, count, most in zip(("bytes", "rows", "cells"), (size, rows, cells), self, strict=True):
            if count > most:
                raise TooLarge(f"{source} has more {unit} than the limit of {most:,}; use it in parts")


class Column(NamedTuple):
    """An `any` column is numbers, times or text, as its cells show. A `sensor` is text that TOA5 supplies."""

    kind: Literal["any", "number", "time", "text", "sensor"] = "any"
    words: Collection[str] = ()  # known levels, or words that may stand for a number
    is_clock: bool = False


Wanted = Mapping[str, Column]
NUMBER, TEXT = Column("number"), Column("text")


def folded(name: object) -> str:
    """A name without the differences that people do not mean."""
    text = unicodedata.normalize("NFKC", str(name)[:300]).casefold()
    return re.sub(r"[\s_]+", " ", text.strip(" \t\ufeff\u200b#")).strip()


def matched(names: Sequence[str], wanted: Collection[str], source: str) -> dict[str, int]:
    """Where each wanted name stands among `names`, if it does. The exact spelling wins."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        (exact.setdefault(name, []) if name in wanted else loose.setdefault(folded(name), [])).append(at)
    found: dict[str, int] = {}
    taken: dict[int, str] = {}
    for name in wanted:
        places = exact.get(name) or (loose.get(folded(name), []) if loose else [])
        if len(places) > 1:
            raise InputError(f"{source}: the header names {name[:80]!r} more than once")
        if places:
            if (other := taken.setdefault(places[0], name)) != name:
                raise InputError(f"{source}: the column {names[places[0]][:80]!r} could be {other!r} or {name!r}")
            found[name] = places[0]
    return found
