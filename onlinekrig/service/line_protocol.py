"""InfluxDB line protocol: `measurement[,tag=value] field=value[,field=value] [timestamp]`."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from onlinekrig.errors import InputError

NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9}
Value = float | int | bool | str

# Possessive repeats never backtrack, so the cost is linear in the body.
_NAME = r"(?:\\[ ,=]|[^ ,=\r\n])++"
_NOTHING = re.compile(r"(?:\s++|#[^\n]*+)*+", re.ASCII)
_MEASUREMENT = re.compile(r"(?:\\[ ,]|[^ ,\r\n])++")
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_FIELD = re.compile(rf'({_NAME})=("(?:\\.|[^"\\])*+"|[^ ,"\r\n]++)', re.DOTALL)
_SPACES = re.compile(" ++")
_END = re.compile(r"(?: ++(-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)")
_FLOAT = re.compile(r"[+-]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
_INTEGER = re.compile(r"-?[0-9]{1,19}i|[0-9]{1,20}u")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_TRUE, _FALSE = ("t", "T", "true", "True", "TRUE"), ("f", "F", "false", "False", "FALSE")


class Point(NamedTuple):
    measurement: str
    tags: dict[str, str]
    fields: dict[str, Value]
    nanoseconds: int | None


def parse(body: bytes, precision: str = "ns") -> Iterator[tuple[str, Point | InputError]]:
    """Each line's text, with its point or with what is wrong. A bad line does not harm the next."""
    text, start = body.decode("utf-8-sig", "surrogateescape"), 0
    while (nothing := _NOTHING.match(text, start)) and (start := nothing.end()) < len(text):
        found: Point | InputError
        try:
            found, end = _point(text, start, NANOSECONDS[precision])
        except InputError as error:
            found, end = error.with_traceback(None), text.find("\n", start) + 1 or len(text)
        line, start = text[start:end].rstrip("\r\n"), end
        if _NOT_UTF8.search(line):
            line = line.encode(errors="surrogateescape").decode(errors="backslashreplace")
            found = InputError("the line is not UTF-8 text")
        yield line, found


def _point(text: str, start: int, unit: int) -> tuple[Point, int]:
    if not (measurement := _MEASUREMENT.match(text, start)):
        raise InputError("the line must start with a measurement")
    at, tags, fields = measurement.end(), {}, {}
    while tag := _TAG.match(text, at):
        tags[_unescaped(tag[1])], at = _unescaped(tag[2]), tag.end()
    if not (spaces := _SPACES.match(text, at)):
        raise InputError(f"column {at - start + 1}: expected ',tag=value', or a space and the fields")
    at = spaces.end()
    while True:
        if not (field := _FIELD.match(text, at)):
            raise InputError(f"column {at - start + 1}: expected 'field=value'")
        fields[_unescaped(field[1])], at = _value(field[2]), field.end()
        if not text.startswith(",", at):
            break
        at += 1
    if not (end := _END.match(text, at)):
        raise InputError(f"column {at - start + 1}: expected a timestamp in whole numbers, or the end of the line")
    nanoseconds = None if end[1] is None else int(end[1]) * unit
    if nanoseconds is not None and abs(nanoseconds) >= 2**63:
        raise InputError("the timestamp is not between the years 1677 and 2262; is the precision right?")
    return Point(_unescaped(measurement[0], " ,"), tags, fields, nanoseconds), end.end()


def _unescaped(text: str, special: str = " ,=") -> str:
    return re.sub(rf"\\([{special}])", r"\1", text) if "\\" in text else text


def _value(text: str) -> Value:
    if text[0] == '"':
        return _unescaped(text[1:-1], r'"\\')
    if _FLOAT.fullmatch(text) and math.isfinite(number := float(text)):
        return number
    if _INTEGER.fullmatch(text):
        return int(text[:-1])
    if text in _TRUE or text in _FALSE:
        return text in _TRUE
    raise InputError(f"{text[:80]!r} is not a finite number, a boolean or a quoted string")
