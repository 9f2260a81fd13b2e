"""InfluxDB line protocol: `measurement[,tag=value] field=value[,field=value] [timestamp]`."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from onlinekrig.errors import InputError

NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9}
NOT_TEXT = "the line is not UTF-8 text"
AUTO = "auto"  # the precision that goes by each timestamp's size
_UNITS = NANOSECONDS | {"m": 60 * 10**9, "h": 3600 * 10**9, AUTO: None}
_LATEST_GUESS = 5 * 10**18  # nanoseconds, in the year 2128; a timestamp that would be later is in a finer unit
Value = float | int | bool | str

# Possessive repeats never backtrack, so the cost is linear in the body.
_NAME = r"(?:\\[ ,=]|[^ ,=\r\n])++"
_NOTHING = re.compile(r"(?:\s++|#[^\n]*+)*+", re.ASCII)  # white space and comments
_MEASUREMENT = re.compile(r"(?:\\[ ,]|[^ ,\r\n])++")
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_FIELD = re.compile(rf'({_NAME})=("(?:\\.|[^"\\])*+"|[^ ,"\r\n]++)', re.DOTALL)
_SPACES = re.compile(" ++")
_END = re.compile(r"(?: ++(-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)")
_FLOAT = re.compile(r"[+-]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
_INTEGER = re.compile(r"-?[0-9]{1,19}i|[0-9]{1,20}u")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_TRUE = ("t", "T", "true", "True", "TRUE")
_FALSE = ("f", "F", "false", "False", "FALSE")
_TIMESTAMP_LIMIT = 2**63  # nanoseconds are a signed 64-bit number


class Point(NamedTuple):
    measurement: str
    tags: dict[str, str]
    fields: dict[str, Value]
    nanoseconds: int | None


def parse(body: bytes, precision: str = "ns") -> Iterator[tuple[str, Point | InputError]]:
    """Each line's text, with its point or with what is wrong. A bad line does not harm the next."""
    text = body.decode("utf-8-sig", "surrogateescape")
    start = _next_line(text, 0)
    while start < len(text):
        found: Point | InputError
        try:
            found, end = _point(text, start, _UNITS[precision])
        except InputError as error:
            found = error.with_traceback(None)  # a body can hold very many bad lines, and their frames add up
            newline = text.find("\n", start)
            end = len(text) if newline < 0 else newline + 1
        line = text[start:end].rstrip("\r\n")
        if _NOT_UTF8.search(line):
            line = line.encode(errors="surrogateescape").decode(errors="backslashreplace")
            found = InputError(NOT_TEXT)
        yield line, found
        start = _next_line(text, end)


def _next_line(text: str, at: int) -> int:
    """Where the next line begins that is neither empty nor a comment."""
    nothing = _NOTHING.match(text, at)
    return nothing.end() if nothing else at


def _point(text: str, start: int, unit: int | None) -> tuple[Point, int]:
    """The point that begins at `start`, and where its line ends. `unit` is the timestamp's, in nanoseconds."""
    measurement = _MEASUREMENT.match(text, start)
    if not measurement:
        raise InputError("the line must start with a measurement")
    tags, at = _tags(text, measurement.end())
    spaces = _SPACES.match(text, at)
    if not spaces:
        raise _expected("',tag=value', or a space and the fields", start, at)
    fields, at = _fields(text, start, spaces.end())
    end = _END.match(text, at)
    if not end:
        raise _expected("a timestamp in whole numbers, or the end of the line", start, at)
    nanoseconds = None if end[1] is None else _nanoseconds(int(end[1]), unit)
    if nanoseconds is not None and abs(nanoseconds) >= _TIMESTAMP_LIMIT:
        raise InputError("the timestamp is not between the years 1677 and 2262; is the precision right?")
    name = _unescaped(measurement[0], " ,")
    return Point(measurement=name, tags=tags, fields=fields, nanoseconds=nanoseconds), end.end()


def _nanoseconds(timestamp: int, unit: int | None) -> int:
    """Without a unit, take the coarsest of seconds and their thousandths that gives a likely date."""
    if unit is None:
        unit = max((each for each in NANOSECONDS.values() if abs(timestamp) * each < _LATEST_GUESS), default=1)
    return timestamp * unit


def _tags(text: str, at: int) -> tuple[dict[str, str], int]:
    """The tags from `at` on, and where they end."""
    tags = {}
    while tag := _TAG.match(text, at):
        tags[_unescaped(tag[1])] = _unescaped(tag[2])
        at = tag.end()
    return tags, at


def _fields(text: str, line_start: int, at: int) -> tuple[dict[str, Value], int]:
    """The fields from `at` on, of which there must be one, and where they end."""
    fields = {}
    while True:
        field = _FIELD.match(text, at)
        if not field:
            raise _expected("'field=value'", line_start, at)
        fields[_unescaped(field[1])] = _value(field[2])
        at = field.end()
        if not text.startswith(",", at):
            return fields, at
        at += 1


def _expected(what: str, line_start: int, at: int) -> InputError:
    return InputError(f"column {at - line_start + 1}: expected {what}")


def _unescaped(text: str, special: str = " ,=") -> str:
    """Without the backslashes before the `special` characters, which are given as a regular expression's set."""
    if "\\" not in text:
        return text
    return re.sub(rf"\\([{special}])", r"\1", text)


def _value(text: str) -> Value:
    if text.startswith('"'):
        return _unescaped(text[1:-1], r'"\\')
    if _FLOAT.fullmatch(text):
        number = float(text)
        if math.isfinite(number):
            return number
    if _INTEGER.fullmatch(text):
        return int(text[:-1])  # without its "i" or "u"
    if text in _TRUE:
        return True
    if text in _FALSE:
        return False
    raise InputError(f"{text[:80]!r} is not a finite number, a boolean or a quoted string")
