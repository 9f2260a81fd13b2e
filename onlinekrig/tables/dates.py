"""Dates as people write them, respelt as ISO 8601."""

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
ISO = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ](?:[01]\d|2[0-3])(?::\d\d(?::\d\d(?:\.\d+)?)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?", re.ASCII
)
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_SPELT = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_PART}([-/., ]{{1,2}}){_PART}[-/., ]{{1,2}}(\d{{1,4}})"
    r"(?:(?:t|,? +)(\d{1,2})(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)


def readings(text: str) -> dict[str, str]:
    """The time under each order of day, month and year that the text allows."""
    found = _SPELT.fullmatch(text.replace("\u202f", " ").replace("\u00a0", " ").strip().lower())
    if not found:
        return {}
    first, mark, second, third, hour, minute, seconds, fraction, half, zone = found.groups()
    hours, times = int(hour or 0), {}
    if half and 1 <= hours <= 12:
        hours = hours % 12 + 12 * (half == "pm")
    elif half or int(minute or 0) > 59 or int(seconds or 0) > 59 or (hours, int(minute or 0)) > (24, 0):
        return {}
    clock = timedelta(
        hours=hours,
        minutes=int(minute or 0),
        seconds=int(seconds or 0),
        microseconds=int(f"{fraction or ''}000000"[:6]),
    )
    offset = "Z" if zone in ("z", "utc", "gmt") else zone or ""
    orders = {"dmy": (first, second, third), "mdy": (second, first, third), "ymd": (third, second, first)}
    if second.isalpha() and len(first) <= 2:  # 04-Mar-25, as spreadsheets write it
        del orders["ymd"]
    for order, (day, month, year) in orders.items():
        if len(year) in (2, 4) and len(day) <= 2 and (mark != " " or not month.isdigit()):
            with suppress(ValueError, OverflowError):
                full = int(year) if len(year) == 4 else datetime.strptime(year, "%y").year
                stamp = datetime(full, _month(month), int(day)) + clock
                times[order] = stamp.isoformat() + offset if hour else stamp.date().isoformat()
    return times


def _month(text: str) -> int:
    return next((number for number, name in enumerate(_MONTHS, 1) if name.startswith(text)), 0) or int(text)


def from_serial(days: float) -> str:
    """A spreadsheet's count of days, to the millisecond."""
    return (datetime(1899, 12, 30) + timedelta(milliseconds=round(days * 86_400_000))).isoformat()
