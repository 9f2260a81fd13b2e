"""What a reader is told: how the table is written, how large it may be, and which columns are wanted."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.tables.text import check_encoding, excerpt

SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}
CHOICES = {"separator": tuple(SEPARATORS), "decimal": ("point", "comma"), "dates": ("dmy", "mdy", "ymd", "excel")}
# A user may type the character itself in place of its name.
_SYNONYMS = {mark: name for name, mark in SEPARATORS.items()} | {".": "point", "\\t": "tab"}
_COMPARED_CHARACTERS = 300  # of a name; a search for the header also meets cells that are whole paragraphs


class Ambiguous(InputError):
    """The table can be read in two ways. The message names the option that settles it."""


class TooLarge(InputError):
    """The table is past a limit."""


@dataclass
class Style:
    """The user's options for reading a table, as in docs/tables.md. What is None is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: Sequence[str] = ()  # further texts that mark a gap; each may list several, with commas
    sheet: str | None = None
    drops_codes: bool = False  # whether a response's sure missing-value codes are gaps without being named
    in_query: bool = False  # whether messages name HTTP query parameters rather than the command's options
    columns: Sequence[str] = ()  # the names of a table that has no header
    crs: str | None = None  # to which the points of a GIS file are reprojected

    def __post_init__(self) -> None:
        self.separator = _checked_choice("separator", self.separator)
        self.decimal = _checked_choice("decimal", self.decimal)
        self.dates = _checked_choice("dates", self.dates)
        if self.encoding is not None:
            check_encoding(self.encoding)
        self.missing = [marker for listed in self.missing for marker in _markers(listed)]

    def missing_in(self, name: str) -> list[str]:
        """The texts that mark a gap in this column: those for all columns, and those given as NAME=TEXT."""
        scoped = [marker.rpartition("=") for marker in self.missing]
        own = [text.strip() for column, _, text in scoped if column and folded(column) == folded(name)]
        return own + list(self.missing)

    def option(self, name: str, *values: str) -> str:
        """How the user would give an option one of these values, for a message."""
        return " or ".join(f"?{name}={value}" if self.in_query else f"--{name} {value}" for value in values)


def _markers(listed: str) -> list[str]:
    """The items of "-9,NA", or of "wave=99,999", in which a column's name holds for the items after it."""
    markers = []
    column = ""
    items = listed.split(",")
    if listed.count("=") == 1 and re.match(r"[^=]*[^\W\d][^=]*, [^=]*=", listed):  # a name such as "Temp, °C"
        name, _, texts = listed.partition("=")
        items = [f"{name}={text}" for text in texts.split(",")]
    for item in items:
        name, sign, text = item.rpartition("=")
        column = name.strip() + sign if sign else column
        markers.append(column + text.strip())
    return markers


def _checked_choice(option: str, given: str | None) -> str | None:
    """The usual name of the choice that was given for an option."""
    if given is None:
        return None
    choice = _SYNONYMS.get(given, given.lower())
    if choice not in CHOICES[option]:
        raise unknown_name(f"choice for {option}", given, CHOICES[option])
    return choice


class Bounds(NamedTuple):
    """The most that one table may hold. It is read into memory, at about 70 bytes a cell."""

    size: int = 1 << 30  # bytes, before and after decompression
    rows: int = 20_000_000
    cells: int = 100_000_000

    def check(self, source: str, size: int = 0, rows: int = 0, cells: int = 0) -> None:
        """Raise TooLarge if any of the counts is past its limit."""
        for unit, count, most in (("bytes", size, self.size), ("rows", rows, self.rows), ("cells", cells, self.cells)):
            if count > most:
                raise TooLarge(f"{source} has more {unit} than the limit of {most:,}; use it in parts")


class Column(NamedTuple):
    """How a wanted column is to be read.

    The kind "any" is numbers, times or text, as the cells show. The kind "sensor" is text, for
    which a TOA5 file may supply its station's name.
    """

    kind: Literal["any", "number", "time", "text", "sensor"] = "any"
    words: Collection[str] = ()  # known levels, or words that may stand for a number
    is_clock: bool = False  # whether it is the model's time factor
    takes_limits: bool = False  # whether a number may be a limit, as in "<0.5"
    is_spare: bool = False  # whether it may go unused, so that even a list or an object is read, as text
    takes_now: bool = False  # whether the like of "now+1h" is passed on, for the caller to judge
    form: str | None = None  # in which the model has read it so far, as in field/written.py
    is_counted: bool = False  # whether the model has taken it as numbers, so that it is never made a date
    zone: str | None = None  # the model's, for times that state none


Wanted: TypeAlias = Mapping[str, Column]
"""The columns that a reader looks for, by name."""

NUMBER = Column("number")
RESPONSE = Column("number", takes_limits=True)
TEXT = Column("text")


def folded(name: object) -> str:
    """A name without the differences that people do not mean: case, spacing, underscores and a leading #."""
    text = unicodedata.normalize("NFKC", str(name)[:_COMPARED_CHARACTERS]).casefold()
    return re.sub(r"[\s_]+", " ", text.strip(" \t\ufeff\u200b#")).strip()


def matched(names: Sequence[str], wanted: Collection[str], source: str) -> dict[str, int]:
    """The index in `names` of each wanted name that is there.

    The exact spelling wins over one that is only alike when folded. A name that fits two columns
    is refused, and so is a column that fits two names.
    """
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        if name in wanted:
            exact.setdefault(name, []).append(index)
        else:
            loose.setdefault(folded(name), []).append(index)

    name_at: dict[int, str] = {}
    for name in wanted:
        indices = exact.get(name)
        if indices is None and loose:  # folding is slow, and most headers need none
            indices = loose.get(folded(name))
        if indices is None:
            continue
        if len(indices) > 1:
            raise InputError(f"{source}: the header names {excerpt(name)!r} more than once")
        index = indices[0]
        earlier = name_at.setdefault(index, name)
        if earlier != name:
            raise InputError(f"{source}: the column {excerpt(names[index])!r} could be {earlier!r} or {name!r}")
    return {name: index for index, name in name_at.items()}
