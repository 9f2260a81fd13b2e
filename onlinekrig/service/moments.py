"""Times as requests write them: "now", "now+1h", ISO 8601 dates, and seconds or milliseconds since 1970."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig.field.columns import QUOTED_LENGTH
from onlinekrig.service.positions import is_dated
from onlinekrig.service.refusals import Refusal
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.state import State

HELP = "An ISO 8601 date, seconds or milliseconds since 1970, `now`, or the like of `now-2d` and `now+1h`."

_SPACE_FOR_PLUS = re.compile(r"(\d[T ]\d{2}:\d{2}(?::\d{2}(?:\.\d+)?)?) (\d{2}(?::?\d{2})?)$")  # as a query has it
_LONG_UNITS = re.compile(r"(\d{1,6})([My])")  # Grafana's months and years, which have no fixed length
_DAYS_IN = {"M": 30, "y": 365}
_EPOCH_SECONDS = (1e8, 1e11)  # from 1973 to 5138; a larger number counts milliseconds or less
_FINER_UNITS = (1e3, 1e6, 1e9)  # in a second
_LONGEST_TEXT = 100
_LARGEST_TIME = 1e100  # of a time factor that is a plain number
_DATES = (-62_135_596_800.0, 253_402_300_799.0)  # the years 1 to 9999


def resolved(rows: list[Any], state: State) -> list[Any]:
    """The records, with a time in place of each "now", "now+1h" and the like."""
    if state.space.time_index is None:
        return rows
    name = state.space.names[state.space.time_index]
    given = [row.get(name) if type(row) is dict else None for row in rows]
    texts = {text for text in given if type(text) is str}
    relative = {text: moment(state, text, name) for text in texts if times.NOW.fullmatch(text)}
    if not relative:
        return rows
    written: dict[str, Any] = relative
    # Dates cannot stand among numbers in a column, nor numbers among dates.
    if is_dated(state.space) and any(times.ISO_DATE.match(text) for text in texts):
        written = {text: f"{times.to_datetimes(np.array([time]))[0]}Z" for text, time in relative.items()}
    return [
        row | {name: written[text]} if type(text) is str and text in written else row
        for row, text in zip(rows, given, strict=True)
    ]


def now_of(state: State) -> float:
    """The latest time that the model trusts."""
    now = trusted_time(state)
    if now == -math.inf:
        raise Refusal(409, 'the model holds no reading, so it has no "now"')
    return now


def moment(state: State, given: str | float, name: str) -> float:
    """A time as the model encodes it. `name` says where it was given, for an error."""
    if state.space.time_index is None and state.space.settled:
        raise InputError(f"{name}: the model has no time factor")
    try:
        time = _read(state, str(given))
        lowest, highest = _DATES if is_dated(state.space) else (-_LARGEST_TIME, _LARGEST_TIME)
        if not lowest <= time <= highest:
            raise InputError("it is out of range")
    except InputError as error:
        raise InputError(f"{name}: {str(given)[:QUOTED_LENGTH]!r} is no time: {error}") from None
    return time


def duration(state: State, given: str) -> float:
    """A length of time such as "1h", in seconds. A time factor that is a plain number takes plain numbers too."""
    text = given.strip()
    if len(text) > _LONGEST_TEXT:
        raise InputError("the duration is too long a text")
    if long := _LONG_UNITS.fullmatch(text):
        text = f"{int(long[1]) * _DAYS_IN[long[2]]}d"
    length = None if is_dated(state.space) else _number(text)
    length = times.seconds(text) if length is None else length
    if not math.isfinite(length):
        raise InputError(f"{text!r} is not a duration such as '90s', '2h' or '7d'")
    return length


def _read(state: State, text: str) -> float:
    if len(text) > _LONGEST_TEXT:
        raise InputError("it is too long")
    if relative := times.NOW.fullmatch(text):
        sign, length = relative.groups()
        shift = 0.0 if length is None else duration(state, length)
        return now_of(state) + (-shift if sign == "-" else shift)
    number = _number(text)
    if number is not None:
        return _in_seconds(number) if _counts_seconds(state) else number
    if not times.ISO_DATE.match(text):
        raise InputError("give an ISO 8601 date, a number, 'now', or the like of 'now-2d'")
    if state.space.settled and not _counts_seconds(state):
        raise InputError("this model's time is a plain number")
    text = _SPACE_FOR_PLUS.sub(r"\1+\2", text.strip())
    try:
        return float(times.to_seconds(np.array([text], object), state.space.timezone, "it")[0])
    except InputError as error:
        raise InputError("it " + str(error).rpartition("' ")[2]) from None


def _counts_seconds(state: State) -> bool:
    """Whether the time factor counts seconds since 1970, as one of dates does."""
    return is_dated(state.space) or _EPOCH_SECONDS[0] < trusted_time(state) < _EPOCH_SECONDS[1]


def _in_seconds(number: float) -> float:
    """Seconds since 1970, from those or from milliseconds, microseconds or nanoseconds."""
    return next((number / unit for unit in (1.0, *_FINER_UNITS) if abs(number) / unit < _EPOCH_SECONDS[1]), number)


def _number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    return None
