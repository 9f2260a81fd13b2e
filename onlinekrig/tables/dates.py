"""Dates as people write them, respelt as ISO 8601. An order of day, month and year is "dmy", "mdy" or "ymd"."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

# Not taken from the locale, so that a file reads alike everywhere.
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_OFFSET = r"[-+]\d\d(?::?\d\d)?"
_ISO_CLOCK = r"(?:[01]\d|2[0-3])(?::\d\d(?::\d\d(?:\.\d+)?)?)?"
ISO = re.compile(rf"\d{{4}}-\d\d-\d\d(?:[T ]{_ISO_CLOCK}(?:Z|{_OFFSET})?)?", re.ASCII)

_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_NUMBER_OR_MONTH = r"\d{1,4}|[a-z]{3,9}"
_ORDINAL = r"(?:st|nd|rd|th)?"
_BETWEEN = r"[-/., ]{1,2}"
_DAY = (
    rf"(?P<first>{_NUMBER_OR_MONTH}){_ORDINAL}(?P<mark>{_BETWEEN})"
    rf"(?P<second>{_NUMBER_OR_MONTH}){_ORDINAL}{_BETWEEN}(?P<third>\d{{1,4}})"
)
_CLOCK = (
    r"(?P<hours>\d{1,2})(?::(?P<minutes>\d\d)(?::(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    rf" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|{_OFFSET})?"
)
_SPELT = re.compile(rf"(?:{_WEEKDAY})?{_DAY}(?:(?:t|,? +){_CLOCK})?", re.ASCII)
# 20250304, perhaps with hours, minutes and seconds, from 1900 to 2099.
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _-]?(\d\d)(?::?(\d\d)(?::?(\d\d))?)?" rf"(Z|{_OFFSET})?)?", re.ASCII
)

# Two days before 1 January 1900, since spreadsheets count from one and believe in 29 February 1900.
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_MILLISECONDS_A_DAY = 86_400_000
_MICROSECOND_DIGITS = 6


def readings(text: str) -> dict[str, str]:
    """The time under each order of day, month and year that the text allows. It is empty if that is no date."""
    found = _SPELT.fullmatch(text.replace("\u202f", " ").replace("\u00a0", " ").strip().lower())
    if not found:
        time = None if text.strip().isdigit() else compact(text.strip())  # digits alone may be a number
        return {"ymd": time} if time else {}
    clock = _time_of_day(found)
    if clock is None:
        return {}
    zone = found["zone"] or ""
    offset = "Z" if zone in ("z", "utc", "gmt") else zone
    has_clock = found["hours"] is not None
    times = {}
    for order, (day, month, year) in _possible_orders(found).items():
        with suppress(ValueError, OverflowError):  # no such day
            stamp = datetime(full_year(year), month_number(month), int(day)) + clock
            times[order] = stamp.isoformat() + offset if has_clock else stamp.date().isoformat()
    return times


def compact(text: str) -> str | None:
    """The time that digits such as 20250304 or 202503041530 stand for, or None if they are none."""
    found = _COMPACT.fullmatch(text)
    if not found:
        return None
    year, month, day, hours, minutes, seconds, zone = found.groups()
    clock = f" {hours}:{minutes or '00'}:{seconds or '00'}{zone or ''}" if hours else ""
    return readings(f"{year}-{month}-{day}{clock}").get("ymd")


def _time_of_day(found: re.Match[str]) -> timedelta | None:
    """The time since midnight, which is zero for a bare date, or None if the clock is impossible."""
    hours = int(found["hours"] or 0)
    minutes = int(found["minutes"] or 0)
    seconds = int(found["seconds"] or 0)
    if minutes > 59 or seconds > 59:
        return None
    if found["half"]:
        if not 1 <= hours <= 12:
            return None
        hours %= 12
        if found["half"] == "pm":
            hours += 12
    elif (hours, minutes, seconds) > (24, 0, 0):  # loggers end a day with 24:00
        return None
    microseconds = int((found["fraction"] or "")[:_MICROSECOND_DIGITS].ljust(_MICROSECOND_DIGITS, "0"))
    return timedelta(hours=hours, minutes=minutes, seconds=seconds, microseconds=microseconds)


def _possible_orders(found: re.Match[str]) -> dict[str, tuple[str, str, str]]:
    """The texts of day, month and year under each order in which they have a likely form."""
    first, second, third = found.group("first", "second", "third")
    orders = {"dmy": (first, second, third), "mdy": (second, first, third), "ymd": (third, second, first)}
    if second.isalpha() and len(first) <= 2:  # 04-Mar-25, as spreadsheets write it
        del orders["ymd"]
    needs_named_month = found["mark"] == " "  # or "1 2 2025" would be a date
    return {
        order: (day, month, year)
        for order, (day, month, year) in orders.items()
        if len(year) in (2, 4) and len(day) <= 2 and not (needs_named_month and month.isdigit())
    }


def full_year(text: str) -> int:
    """Two digits mean a year from 1969 to 2068."""
    return int(text) if len(text) == 4 else datetime.strptime(text, "%y").year


def month_number(text: str) -> int:
    """The month's number, from the beginning of its name or from digits."""
    for number, name in enumerate(_MONTHS, 1):
        if name.startswith(text):
            return number
    return int(text)


def from_serial(days: float) -> str:
    """The time that a spreadsheet's count of days stands for, to the millisecond."""
    return (_SPREADSHEET_EPOCH + timedelta(milliseconds=round(days * _MILLISECONDS_A_DAY))).isoformat()
