"""The time zone that a table states above its rows: in a column's name, in a row of units, or in the preamble."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError
from onlinekrig.field.times import check_zone
from onlinekrig.tables import dates, split_dates
from onlinekrig.tables.style import Column, matched
from onlinekrig.tables.table import Table

# Hours east of Greenwich. Those with several common meanings, such as CST, IST and BST, are left out.
_ABBREVIATIONS = (
    {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
    | {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5}
    | {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
)
_OFFSET = re.compile(
    r"(?<![a-z/])(?:utc|gmt)(?![a-z])"
    r"(?: ?(?P<sign>[-+−]) ?(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d)|(?P<part>\.\d+))?)?",
    re.IGNORECASE,
)
_BARE_OFFSET = re.compile(r"(?<=[(\[:,=]) ?(?=[-+]\d\d?(?::\d\d)?[)\]\s,]*$)")  # as in "Time zone: -05:00"
_PLACE = re.compile(r"[A-Z][a-zA-Z]+(?:/[A-Za-z_]+[-+]?\d*)+")
_LOCAL = re.compile(r"(?<![A-Za-z])(?:LST|LDT|CST|IST|BST|AST|[Ll]ocal)(?![A-Za-z])")
_SPEAKS_OF_TIMES = re.compile(r"time[ _]?zone|\btz\b|zeitzone|\b(?:time|date|timestamp)s?\b", re.IGNORECASE)
_ONE_MOMENT = re.compile(r"(?<![-+−\d])\d\d?:\d\d")  # a line that has one tells when the file was made
_LARGEST_OFFSET = 14  # hours


class Stated(NamedTuple):
    """A zone, and the text that states it."""

    zone: tzinfo
    text: str

    @property
    def name(self) -> str | None:
        """Its name in the time zone database, which has offsets of whole hours only, with their signs reversed."""
        if isinstance(self.zone, ZoneInfo):
            return self.zone.key
        hours = (self.zone.utcoffset(None) or timedelta()) / timedelta(hours=1)
        return f"Etc/GMT{-int(hours):+d}" if hours % 1 == 0 and hours >= -12 else None


def _zone_in(text: str) -> tzinfo | None:
    for place in _PLACE.findall(text):
        with suppress(InputError):  # it may be the like of Date/Time
            check_zone(place)
            return ZoneInfo(place)
    found = list(_OFFSET.finditer(_BARE_OFFSET.sub(" UTC", text)))
    for offset in found:
        if offset["sign"]:
            hours = int(offset["hours"]) + int(offset["minutes"] or 0) / 60 + float(offset["part"] or 0)
            if hours <= _LARGEST_OFFSET:
                return timezone(timedelta(hours=hours if offset["sign"] == "+" else -hours))
            return None
    for word in re.findall("[A-Za-z]+", text):
        if word in _ABBREVIATIONS:
            return timezone(timedelta(hours=_ABBREVIATIONS[word]))
    return timezone(timedelta()) if found and not _LOCAL.search(text) else None


def _texts_about(table: Table, name: str) -> list[str]:
    """What the header says of a column of times, the nearest first."""
    indices = split_dates.parts_of(table.names, name) or list(matched(table.names, [name], "the table").values())
    texts = [table.names[index] for index in indices]
    texts += [table.units[index] for index in indices if index < len(table.units)]
    return texts + [line for line in table.preamble if _SPEAKS_OF_TIMES.search(line) and not _ONE_MOMENT.search(line)]


def placed(times: Array, table: Table, name: str, column: Column) -> Array:
    """ISO 8601 times, with the header's offset on those that have none. A zone that contradicts it is noted."""
    texts = _texts_about(table, name)
    stated = next((Stated(zone, text.strip()) for text in texts if (zone := _zone_in(text))), None)
    origin = table.origin
    if stated is None:
        local = next(filter(_LOCAL.search, texts), None)
        if local and column.zone is None:
            origin.notes.append(f"{origin.source}: {name} is read as UTC despite {local!r}; give the model's timezone")
        return times
    differs = False
    times = times.copy()
    for row, text in enumerate(times):
        if isinstance(text, str) and dates.ISO.fullmatch(text):
            try:
                local_time = datetime.fromisoformat(text)
            except ValueError:  # no such day, which the model will say
                continue
            if local_time.tzinfo is None:
                moment = local_time.replace(tzinfo=stated.zone)
                if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                    origin.notes.append(f"{origin.at(row, name)}: {text} is skipped or repeated by a clock change")
                times[row] = moment.isoformat()
                differs |= moment.utcoffset() != ZoneInfo(column.zone or "UTC").utcoffset(local_time)
    if differs and column.zone is not None:
        origin.notes.append(
            f"{origin.source}: {name} is read in the time zone that the table states, {stated.text!r}, "
            f"and not in the model's timezone, {column.zone}"
        )
    elif differs:
        origin.zone = stated.name
        if stated.name is None:
            origin.notes.append(
                f"{origin.source}: {name} is in the time zone of {stated.text!r}; times elsewhere that state none "
                "are read as UTC, unless you give the model's timezone"
            )
    return times
